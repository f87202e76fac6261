"""What a coordinate of a file, or a column of a table, is: by chapter 4 of the CF conventions, or else by its name."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

EAST = "east"
NORTH = "north"
VERTICAL = "vertical"
# Quantities. A LENGTH is vertical but does not say which way it grows, and an INDEX only counts cells or levels.
GEOGRAPHIC = "geographic"
ROTATED = "rotated"
PROJECTED = "projected"
HEIGHT = "height"
DEPTH = "depth"
LENGTH = "length"
PRESSURE = "pressure"
INDEX = "index"
ANGLE = "angle"

_UNITS = {
    LENGTH: {
        r"m|met(er|re)s?|gpm": 1.0,
        r"km|kilomet(er|re)s?": 1e3,
        r"cm|centimet(er|re)s?": 1e-2,
        r"mm|millimet(er|re)s?": 1e-3,
        r"ft|foot|feet": 0.3048,
        r"ussurveyf(oo|ee)t|ftus|usft": 1200 / 3937,
    },
    PRESSURE: {
        r"pa|pascals?": 1.0,
        r"hpa|hectopascals?|mb|mbars?|millibars?": 1e2,
        r"kpa|kilopascals?": 1e3,
        r"db|dbars?|decibars?": 1e4,
        r"bars?": 1e5,
        r"atm|atmospheres?": 101325.0,
    },
    ANGLE: {
        r"(degrees?|deg|°)(e|east|n|north|lon|longitude|lat|latitude)?": 1.0,
        r"(degrees?|deg|°)(w|west|s|south)": -1.0,
        r"rad|radians?": 180 / np.pi,
    },
}
_COUNTING = "1", "level", "levels", "layer", "sigmalevel", "nondimensional"
# A word of the name, perhaps with a model's prefix or suffix for its staggered points: XLONG, geolat, clon, ULAT.
_WORDS = {
    r"rlon": (EAST, ROTATED),
    r"rlat": (NORTH, ROTATED),
    r"(geo|[xtuvce])?(lon|long|lng|longitude)[stuvcqh]?": (EAST, GEOGRAPHIC),
    r"(geo|[xytuvce])?(lat|latitude)[stuvcqh]?": (NORTH, GEOGRAPHIC),
    r"eastings?": (EAST, PROJECTED),
    r"northings?": (NORTH, PROJECTED),
    r"plev(el)?s?|pres(s|sure)?|isobaric": (VERTICAL, PRESSURE),
    r"depths?|depth[tuvw]": (VERTICAL, DEPTH),
    r"heights?|alt(itude)?|elev(ation)?": (VERTICAL, HEIGHT),
    r"sigma": (VERTICAL, INDEX),
    r"z[tlwc]?": (VERTICAL, LENGTH),
    r"lev(el)?s?": (VERTICAL, ""),
    r"x[ctuvhq]?|east": (EAST, ""),
    r"y[ctuvhq]?|north": (NORTH, ""),
}
_STANDARD_NAMES = {
    r"longitude": (EAST, GEOGRAPHIC),
    r"latitude": (NORTH, GEOGRAPHIC),
    r"grid_longitude": (EAST, ROTATED),
    r"grid_latitude": (NORTH, ROTATED),
    r"projection_x_(angular_)?coordinate": (EAST, PROJECTED),
    r"projection_y_(angular_)?coordinate": (NORTH, PROJECTED),
    r"(air|sea_water)_pressure(_due_to_sea_water)?": (VERTICAL, PRESSURE),
    r"depth(_below_\w+)?": (VERTICAL, DEPTH),
    r"altitude|(geopotential_)?height(_above_\w+)?": (VERTICAL, HEIGHT),
    r"model_level_number|(atmosphere|ocean)_\w+_coordinate\w*": (VERTICAL, INDEX),
}
_AXES = {"x": EAST, "y": NORTH, "z": VERTICAL}


class Coordinate(NamedTuple):
    """Whatever is not known of it is empty. `positive` is "up" or "down".

    `declared` is whether attributes gave its role, and not a mere name. `mapping` holds the items of its CF grid
    mapping. `selected` is the value of a level that was selected away, which is no column of a graph's coordinates.
    """

    name: Hashable = None
    role: str = ""
    quantity: str = ""
    units: str = ""
    positive: str = ""
    declared: bool = False
    mapping: tuple[tuple[str, Any], ...] = ()
    selected: float | None = None

    @property
    def kind(self) -> str:
        """In words."""
        horizontal = {GEOGRAPHIC: "{}", ROTATED: "rotated {}", PROJECTED: "projected {1}", "": "{1}"}
        if self.role in (EAST, NORTH) and self.quantity in horizontal:
            return horizontal[self.quantity].format(*(("longitude", "x") if self.role == EAST else ("latitude", "y")))
        return {LENGTH: "vertical distance", "": "level" if self.role else "unknown"}.get(self.quantity, self.quantity)

    def __str__(self) -> str:
        direction = f" positive {self.positive}" if self.quantity in (HEIGHT, DEPTH) and self.positive else ""
        return self.kind + f" in {self.units}" * bool(self.units) + direction


ON_THE_SPHERE = Coordinate(None, EAST, GEOGRAPHIC, "degrees"), Coordinate(None, NORTH, GEOGRAPHIC, "degrees")


def unit_of(text: str) -> tuple[str, float]:
    """What a unit measures and its size, in metres, pascals or degrees. It is ("", 1) if it is not known."""
    plain = _plain(text)
    found = (
        (kind, size) for kind, sizes in _UNITS.items() for word, size in sizes.items() if re.fullmatch(word, plain)
    )
    return next(found, ("", 1.0))


def describe(name: Hashable, attributes: Mapping[Any, Any] = {}, values: Any = None) -> Coordinate:
    """Attributes go before the name. The `values` only tell whether a depth or a z is negative under the surface."""
    standard, axis, positive = (_text(attributes, key) for key in ("standard_name", "axis", "positive"))
    units = str(attributes.get("units", "")).strip() or _units_in(name)
    measure = unit_of(units)[0]
    named = _by_name(name)
    role, quantity = _first_match(_STANDARD_NAMES, [standard]) or _by_units(units) or ("", "")
    role = role or (VERTICAL if positive in ("up", "down") else _AXES.get(axis, ""))
    declared = bool(role)
    role = role or named[0]
    quantity = quantity or (named[1] if named[0] == role else "")
    if role == VERTICAL:
        counts = _plain(units) in _COUNTING or ("formula_terms" in attributes and not measure)
        quantity, positive = _vertical(INDEX if counts else quantity, measure, positive, values)
    elif role and measure == LENGTH:
        quantity = PROJECTED
    units = units if measure or _plain(units) not in (*_COUNTING, "none", "unknown", "-") else ""
    return Coordinate(name, role, quantity, units, positive * (role == VERTICAL), declared)


def describe_variable(variable: Any, mapping: tuple[tuple[str, Any], ...] = ()) -> Coordinate:
    """That of an xarray variable."""
    found = describe(variable.name, variable.attrs)
    if found.role == VERTICAL and variable.dtype.kind in "iuf":
        return describe(variable.name, variable.attrs, variable.values)
    return found._replace(mapping=mapping) if found.role in (EAST, NORTH) else found


def _vertical(quantity: str, measure: str, positive: str, values: Any) -> tuple[str, str]:
    """The quantity and its direction."""
    if measure == PRESSURE:
        quantity = PRESSURE
    elif measure == LENGTH and quantity not in (HEIGHT, DEPTH):
        quantity = LENGTH
    if quantity not in (HEIGHT, DEPTH, LENGTH):
        return quantity, ""
    below = values is not None and bool((values < 0).any() and not (values > 0).any())
    if positive not in ("up", "down"):
        positive = "up" if below or quantity == HEIGHT else "down" if quantity == DEPTH else ""
    return {"up": HEIGHT, "down": DEPTH}.get(positive, LENGTH) if quantity == LENGTH else quantity, positive


def _by_units(units: str) -> tuple[str, str] | None:
    measure = unit_of(units)[0]
    if measure == ANGLE and (side := re.fullmatch(r"(?:degrees?+|deg(?!r)|°)((e|w|lon)|n|s|lat)\w*", _plain(units))):
        return EAST if side[2] else NORTH, GEOGRAPHIC
    return (VERTICAL, PRESSURE) if measure == PRESSURE else None


def _by_name(name: Hashable) -> tuple[str, str]:
    words = words_of(name)
    role, quantity = _first_match(_WORDS, words) or ("", "")
    return role, ROTATED if quantity == GEOGRAPHIC and words[0] in ("grid", "rotated") else quantity


def _first_match(patterns: dict[str, tuple[str, str]], words: list[str]) -> tuple[str, str] | None:
    return next((found for usual, found in patterns.items() if any(re.fullmatch(usual, word) for word in words)), None)


def _units_in(name: Hashable) -> str:
    """Those that end a name, as in "depth_m" and "Pressure (hPa)". Models end names in a capital M for other ends."""
    found = re.search(r".[ _(\[]+([a-z]{1,2}|\w{3,}|Pa)[)\]]?$", str(name).strip())
    return found[1] if found and unit_of(found[1])[0] else ""


def _plain(units: str) -> str:
    return re.sub(r"[ _-]", "", units.lower())


def _text(attributes: Mapping[Any, Any], key: str) -> str:
    return str(attributes.get(key, "")).strip().lower()


def words_of(name: Hashable) -> list[str]:
    """In lower case, without any units. They end at anything but a letter, and where a capital follows a small one."""
    text = str(name).strip().rstrip(")]").removesuffix(_units_in(name))
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def is_spelt(column: Hashable, name: Hashable) -> bool:
    """Capitals and the spaces around a name do not count."""
    return str(column).strip().lower() == str(name).strip().lower()


def is_time(array: Any, dim: Hashable) -> bool:
    """Whether a dimension of an xarray object holds times, in any calendar."""
    if str(dim).lower() in ("t", "step") or "time" in words_of(dim):
        return True
    along = [part for name, part in array.coords.items() if name == dim or (part.dims == (dim,) and part.size == 1)]
    return any(map(_holds_times, along))


def _holds_times(coordinate: Any) -> bool:
    if coordinate.dtype.kind == "O":
        return bool(coordinate.size) and hasattr(coordinate.values.flat[0], "timetuple")
    axis, standard, units = (_text(coordinate.attrs, key) for key in ("axis", "standard_name", "units"))
    return coordinate.dtype.kind in "Mm" or axis == "t" or standard == "time" or " since " in units
