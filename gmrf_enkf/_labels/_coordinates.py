"""What a file says of its variables and a table of its columns, by the CF conventions or else by their names.

Chapter 4 of those conventions tells what a coordinate is.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

EAST = "east"
NORTH = "north"
VERTICAL = "vertical"
TIME = "time"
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
DATES = "days since 1970-01-01"  # the units that dates are converted to

_DEGREES = r"(?:(?:arc|angular|decimal)?deg(?:ree)?s?|°)"
_NUMBER_IN_FRONT = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)?[ *]*(.*)", re.DOTALL)
_UNITS = {
    LENGTH: {
        r"m|met(er|re)s?|gpm": 1.0,
        r"km|kilomet(er|re)s?": 1e3,
        r"cm|centimet(er|re)s?": 1e-2,
        r"mm|millimet(er|re)s?": 1e-3,
        r"dm|decimet(er|re)s?": 0.1,
        r"dam|de[ck]amet(er|re)s?": 10.0,
        r"in|inch(es)?": 0.0254,
        r"ft|foot|feet": 0.3048,
        r"yd|yards?": 0.9144,
        r"fathoms?": 1.8288,
        r"mi|miles?": 1609.344,
        r"nmi|nauticalmiles?": 1852.0,
        r"ussurveyf(oo|ee)t|ftus|usft": 1200 / 3937,
    },
    PRESSURE: {
        r"pa|pascals?": 1.0,
        r"hpa|hectopascals?|mb|mbars?|millibars?": 1e2,
        r"kpa|kilopascals?": 1e3,
        r"db|dbars?|decibars?": 1e4,
        r"bars?": 1e5,
        r"atm|atmospheres?": 101325.0,
        r"psi": 6894.757293168,
    },
    ANGLE: {
        rf"{_DEGREES}(e|east|n|north|lon|longitude|lat|latitude)?": 1.0,
        rf"{_DEGREES}(w|west|south)": -1.0,
        r"rads?|radians?": 180 / np.pi,
        r"grads?|gons?": 0.9,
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
    r"time|date|datetime": (TIME, ""),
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
    r"time": (TIME, ""),
    r"model_level_number|(atmosphere|ocean)_\w+_coordinate\w*": (VERTICAL, INDEX),
}
_AXES = {"x": EAST, "y": NORTH, "z": VERTICAL, "t": TIME}
# What a vertical length is measured from, by the words of its standard name or its name. The first match counts.
_ORIGINS = {
    r"floor": "the sea floor",
    r"agl|bgl|bgs|ground": "the ground",
    r"asl|a?msl|sea|geoid|geopotential|ellipsoid|alt(itude)?|elev(ation)?": "sea level",
    r"heights?": "the ground",
}


class Coordinate(NamedTuple):
    """What is known of one coordinate. Whatever is not known is empty, and `positive` is "up" or "down".

    `declared` is whether attributes gave its role, and not a mere name. `mapping` holds the items of its CF grid
    mapping. `selected` is the value of a level that was selected away, which is no column of a graph's coordinates.
    `origin` is what a height or a depth is measured from.
    """

    name: Hashable = None
    role: str = ""
    quantity: str = ""
    units: str = ""
    positive: str = ""
    declared: bool = False
    mapping: tuple[tuple[str, Any], ...] = ()
    selected: float | None = None
    origin: str = ""

    @property
    def kind(self) -> str:
        """The coordinate's meaning in words, such as "longitude"."""
        horizontal = {GEOGRAPHIC: "{}", ROTATED: "rotated {}", PROJECTED: "projected {1}", "": "{1}"}
        if self.role in (EAST, NORTH) and self.quantity in horizontal:
            return horizontal[self.quantity].format(*(("longitude", "x") if self.role == EAST else ("latitude", "y")))
        if not self.quantity:
            return {VERTICAL: "level", TIME: "time"}.get(self.role, "unknown")
        return "vertical distance" if self.quantity == LENGTH else self.quantity

    def __str__(self) -> str:
        direction = f" positive {self.positive}" if self.quantity in (HEIGHT, DEPTH) and self.positive else ""
        return (
            self.kind + f" in {self.units}" * bool(self.units) + direction + f" from {self.origin}" * bool(self.origin)
        )


ON_THE_SPHERE = Coordinate(None, EAST, GEOGRAPHIC, "degrees"), Coordinate(None, NORTH, GEOGRAPHIC, "degrees")


@functools.lru_cache(1024)
def unit_of(text: str) -> tuple[str, float]:
    """Return what a unit measures, and its size in metres, pascals or degrees. An unknown unit gives ("", 1).

    The unit is matched whole and in any letter case. It may have a number in front, as in "100 Pa".
    """
    number, plain = _NUMBER_IN_FRONT.fullmatch(text.strip().lower()).groups()  # type: ignore[union-attr]
    is_in_doubt = text.strip().endswith(("degS", "degreeS"))  # The S may mark the plural or the south.
    for measure, sizes in _UNITS.items():
        for spelling, size in sizes.items():
            if re.fullmatch(spelling, _plain(plain)) and float(number or 1) and not is_in_doubt:
                return measure, size * float(number or 1)
    return "", 1.0


def unit_factor(units: str, wanted: str) -> float:
    """Return the factor that converts between two units. It is 1 unless both are known and measure the same."""
    (measure, size), (wanted_measure, wanted_size) = unit_of(units), unit_of(wanted)
    return size / wanted_size if measure == wanted_measure else 1.0


def describe(name: Hashable, attributes: Mapping[Any, Any] = {}, values: Any = None) -> Coordinate:
    """Tell what a coordinate is, by its attributes and then by its name. `values` only tell the sign of a depth."""
    standard, axis, positive = (_text(attributes, key) for key in ("standard_name", "axis", "positive"))
    words, named_units = _split(name)
    units = str(attributes.get("units", "")).strip() or named_units
    measure = unit_of(units)[0]
    named = _by_name(words)
    role, quantity = _first_match(_STANDARD_NAMES, [standard]) or _by_units(units) or ("", "")
    role = role or (VERTICAL if positive in ("up", "down") else _AXES.get(axis, ""))
    declared = bool(role)
    role = role or named[0]
    quantity = quantity or (named[1] if named[0] == role else "")
    if role == VERTICAL:
        counts = _plain(units) in _COUNTING or ("formula_terms" in attributes and not measure)
        quantity, positive = _vertical(INDEX if counts else quantity, measure, positive, values)
    elif role in (EAST, NORTH) and measure == LENGTH:
        quantity = PROJECTED
    units = units if measure or _plain(units) not in (*_COUNTING, "none", "unknown", "-") else ""
    telling = standard.split("_") if _first_match(_STANDARD_NAMES, [standard]) else words
    origin = _first_match(_ORIGINS, telling) if quantity in (HEIGHT, DEPTH) else None
    return Coordinate(name, role, quantity, units, positive * (role == VERTICAL), declared, origin=origin or "")


def describe_variable(variable: Any, mapping: tuple[tuple[str, Any], ...] = ()) -> Coordinate:
    """Tell what an xarray variable is as a coordinate."""
    found = describe(variable.name, variable.attrs)
    if found.role == VERTICAL and variable.dtype.kind in "iuf":
        return describe(variable.name, variable.attrs, variable.values)
    return found._replace(mapping=mapping) if found.role in (EAST, NORTH) else found


def geographic(variable: Any) -> str:
    """Return EAST for a longitude, NORTH for a latitude, and otherwise an empty string. Refuse an unknown unit."""
    found = describe(variable.name, variable.attrs)
    if found.quantity != GEOGRAPHIC or variable.dtype.kind not in "iuf":
        return ""
    if not found.units or unit_of(found.units)[0] == ANGLE:
        return found.role
    if found.declared or len(words_of(found.name)) == 1:
        raise ValueError(
            f"{found.name!r} is a {found.kind}, but its units {found.units!r} are no known angle. Set its "
            "attrs['units'] to 'degrees' or 'radians'."
        )
    return ""


def in_units(variable: Any, units: str) -> Any:
    """Return an xarray coordinate in these units, or as it is if its own do not measure the same."""
    found = describe_variable(variable)
    if (factor := unit_factor(found.units, units)) == 1:
        return variable
    converted = variable.copy(data=variable.values.astype(float) * factor)
    kept = {key: value for key, value in variable.attrs.items() if key not in RANGES}
    converted.attrs = {**kept, "units": f"degrees_{found.role}" if found.quantity == GEOGRAPHIC else units}
    return converted


def _vertical(quantity: str, measure: str, positive: str, values: Any) -> tuple[str, str]:
    """Return a vertical coordinate's quantity, and the direction in which it grows."""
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
    """Return the role and the quantity that a unit alone settles, or None."""
    measure = unit_of(units)[0]
    if measure == ANGLE and (side := re.search(r"(?:deg(?:ree)?+s?+|°)((e|w|lon)|n|outh|south|lat)", _plain(units))):
        return EAST if side[2] else NORTH, GEOGRAPHIC
    return (VERTICAL, PRESSURE) if measure == PRESSURE else None


def _by_name(words: list[str]) -> tuple[str, str]:
    """Return the role and the quantity that a name's words suggest, which are empty if they suggest none."""
    role, quantity = _first_match(_WORDS, words) or ("", "")
    is_rotated = "rotated" in words or words in (["grid", "longitude"], ["grid", "latitude"])
    return role, ROTATED if quantity == GEOGRAPHIC and is_rotated else quantity


def _first_match(patterns: dict[str, Any], words: list[str]) -> Any:
    """Return the entry of the first pattern that one of the words matches in full, or None."""
    return next((found for usual, found in patterns.items() if any(re.fullmatch(usual, word) for word in words)), None)


def _split(name: Hashable) -> tuple[list[str], str]:
    """Split a name into its words in lower case and its unit, as in "DepthFeet", "depth_ft_bgs" or "Pressure (hPa)".

    A word ends at a non-letter, or before a capital. What stands in brackets is a unit even if it is not a known one.
    """
    text = "" if name is None else str(name).strip()
    spans = [found.span() for found in re.finditer(r"°|(?<![A-Za-z\d.])\d[\d.]*|[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)]
    words = [text[first:stop].lower() for first, stop in spans]
    # WRF's XLONG_M lies at the mass points, and "in" is a unit only at the end.
    no_units = {"m"} if _by_name(words)[1] == GEOGRAPHIC else set()
    for first, stop in sorted(itertools.combinations(range(1, len(words) + 1), 2), key=lambda ends: -ends[1]):
        units = text[spans[first][0] : spans[stop - 1][1]]
        is_label = words[first][0].isdigit() and not text[: spans[first][0]].endswith(("(", "["))  # as in height_2m
        if (
            unit_of(units)[0]
            and not is_label
            and units.lower() not in no_units | ({"in"} if stop < len(words) else set())
        ):
            return [word for word in words[:first] + words[stop:] if word.isalpha()], units
    bracket = re.search(r".[(\[](.+)[)\]]$", text)
    if bracket and not re.fullmatch(r"wgs ?84|dd", bracket[1], re.IGNORECASE):
        return _split(text[: bracket.start() + 1])[0], bracket[1]
    return [word for word in words if word.isalpha()], ""


def _plain(units: str) -> str:
    """Return a unit in lower case and without separators. An S that stands apart is the south, and not a plural."""
    return re.sub(r"[ _-]", "", re.sub(r"(?<=[ _°s-])s$", "south", units.lower()))


def _text(attributes: Mapping[Any, Any], key: str) -> str:
    return str(attributes.get(key, "")).strip().lower()


def words_of(name: Hashable) -> list[str]:
    """Return the words of a name in lower case, without any unit."""
    return _split(name)[0]


def is_spelt(column: Hashable, name: Hashable) -> bool:
    """Return whether two names are the same, but for capitals and the spaces around them."""
    return str(column).strip().lower() == str(name).strip().lower()


def is_time(array: Any, dim: Hashable) -> bool:
    """Return whether a dimension of an xarray object holds times, in any calendar."""
    if str(dim).lower() in ("t", "step") or "time" in words_of(dim):
        return True
    along = [part for name, part in array.coords.items() if name == dim or (part.dims == (dim,) and part.size == 1)]
    return any(map(_holds_times, along))


def _holds_times(coordinate: Any) -> bool:
    if coordinate.dtype.kind == "O":
        return bool(coordinate.size) and hasattr(coordinate.values.flat[0], "timetuple")
    axis, standard, units = (_text(coordinate.attrs, key) for key in ("axis", "standard_name", "units"))
    return coordinate.dtype.kind in "Mm" or axis == "t" or standard == "time" or " since " in units


# ----------------------------------------------------------------------------------------------------------------------
# What the CF conventions say of an xarray variable's values, and of the other variables that it names.

RANGES = "valid_range", "valid_min", "valid_max"
_FILLS = "_FillValue", "missing_value"
# The attributes that name variables which only describe another, or its grid.
REFERENCES = "coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "mesh"
# The standard names of such variables. Those after a space are the modifiers of the conventions' appendix C.
_OF_AN_AID = re.compile(
    r"^cell_(area|volume)$|_binary_mask$|_flag$| (detection_minimum|number_of_observations|standard_error)$"
)
_OF_A_MESH = re.compile(r"\w+_(coordinates|connectivity)")


def attribute(variable: Any, key: str) -> Any:
    """Return a variable's attribute, which xarray may have moved to its encoding, or None."""
    return variable.attrs.get(key, variable.encoding.get(key))


def named_in(variable: Any, *keys: str) -> list[str]:
    """List the variables that these attributes name, or by default that any attribute names."""
    keys = keys or (*REFERENCES, *filter(_OF_A_MESH.fullmatch, map(str, variable.attrs)))
    texts = {key: str(attribute(variable, key) or "") for key in keys}
    if "cell_measures" in texts:
        texts["cell_measures"] = re.sub(r"\w+:", "", texts["cell_measures"])
    return " ".join(texts.values()).replace(":", " ").split()


def is_aid(variable: Any) -> bool:
    """Return whether a variable says that it is a flag, a measure of cells, or a part of a grid's description."""
    standard = str(variable.attrs.get("standard_name", ""))
    marks = {"cf_role", "flag_values", "flag_masks", "flag_meanings", "grid_mapping_name"}
    return bool(marks & {*variable.attrs} or _OF_AN_AID.search(standard.strip()))


def grid_mapping(variable: Any, others: Mapping[Hashable, Any]) -> tuple[tuple[str, Any], ...]:
    """Return the attributes of a variable's grid mapping as plain items. Of several, a true projection goes first."""
    found = [others[name].attrs for name in named_in(variable, "grid_mapping") if name in others]
    found = found or [part.attrs for part in variable.coords.values() if part.ndim == 0]
    found = [own for own in found if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*own}]
    best: dict[str, Any] = min(found, key=is_geographic, default={})
    return tuple((key, _plain_attribute(value)) for key, value in sorted(best.items()))


def is_geographic(mapping: Mapping[str, Any]) -> bool:
    """Return whether a grid mapping is merely longitude and latitude, on some datum."""
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    text = str(mapping.get("crs_wkt") or mapping.get("spatial_ref"))
    return text.startswith("GEOG") and "DERIVINGCONVERSION" not in text


def _plain_attribute(value: Any) -> Any:
    value = np.asarray(value).tolist()
    return tuple(value) if isinstance(value, list) else value


class Validity(NamedTuple):
    """What a variable's attributes say of its values: its undecoded fill values, and the ends of its valid range."""

    fills: tuple[Any, ...]
    lowest: float
    highest: float

    def allows(self, values: Any) -> Any:
        """Mark the values, in an array or a DataArray, that are neither NaN nor a fill value, and are in range."""
        valid = (values >= self.lowest) & (values <= self.highest)
        for fill in self.fills:
            valid = valid & (values != fill)
        return valid


def validity_of(variable: Any) -> Validity | None:
    """Read a DataArray's fill values and valid range. Return None if it states neither, or holds no numbers."""
    attrs = variable.attrs
    if variable.dtype.kind not in "iuf" or not {*RANGES, *_FILLS} & {*attrs}:
        return None
    limits = [-np.inf, np.inf]
    ends = np.ravel(attrs["valid_range"]) if "valid_range" in attrs else [attrs.get(key) for key in RANGES[1:]]
    for is_upper, end in zip((False, True), ends, strict=False):
        if np.asarray(end).dtype.kind in "iuf":
            limit, scale = _unpacked(end, variable.encoding)
            is_upper ^= scale < 0  # Unpacking with a negative scale swaps the ends.
            limits[is_upper] = limit + (1e-6 if is_upper else -1e-6) * max(abs(limit), abs(scale))
    fills = [fill for key in _FILLS for fill in np.ravel(attrs.get(key, ())) if isinstance(fill, np.number)]
    if variable.dtype.kind == "f":  # They are compared with values that were rounded to the variable's type.
        fills = [variable.dtype.type(fill) for fill in fills]
    return Validity(tuple(fills), *limits)


def is_valid(variable: Any) -> Any:
    """Mark where a DataArray is not NaN, no undecoded fill value, and within its valid range."""
    validity = validity_of(variable)
    return validity.allows(variable) if validity else variable.notnull()


def _unpacked(limit: Any, encoding: Mapping[str, Any]) -> tuple[float, float]:
    """Return a limit in unpacked units, and the packing's scale. A limit is packed unless its type shows otherwise."""
    if np.asarray(limit).dtype.kind == "f" and np.dtype(encoding.get("dtype", float)).kind != "f":
        return float(limit), 1.0
    stored = np.dtype(encoding.get("dtype", np.asarray(limit).dtype))
    if str(encoding.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
        limit = int(limit) % 2 ** (8 * stored.itemsize)  # The file has only signed types, for its attributes too.
    scale = float(encoding.get("scale_factor", 1))
    return float(limit) * scale + float(encoding.get("add_offset", 0)), scale


def ruled_out(variable: Any) -> Any:
    """Mark where a DataArray holds a value, and no fill value, that lies outside its valid range."""
    validity = validity_of(variable) or Validity((), -np.inf, np.inf)
    return validity._replace(lowest=-np.inf, highest=np.inf).allows(variable) & ~validity.allows(variable)


def ranges_of(variable: Any) -> dict[str, Any]:
    """Return those of a DataArray's attributes that state its valid range."""
    return {key: variable.attrs[key] for key in RANGES if key in variable.attrs}


def valid_values(variable: Any) -> Any:
    """Return a DataArray with NaN where it is not valid."""
    return variable.where(is_valid(variable)) if validity_of(variable) else variable
