"""What a file says of its variables and a table of its columns, by the CF conventions or else by their names.

Chapter 4 of those conventions tells what a coordinate is.
"""

from __future__ import annotations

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
    """What is known of one coordinate. Whatever is not known is empty, and `positive` is "up" or "down".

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
        """The coordinate's meaning in words, such as "longitude"."""
        horizontal = {GEOGRAPHIC: "{}", ROTATED: "rotated {}", PROJECTED: "projected {1}", "": "{1}"}
        if self.role in (EAST, NORTH) and self.quantity in horizontal:
            return horizontal[self.quantity].format(*(("longitude", "x") if self.role == EAST else ("latitude", "y")))
        return {LENGTH: "vertical distance", "": "level" if self.role else "unknown"}.get(self.quantity, self.quantity)

    def __str__(self) -> str:
        direction = f" positive {self.positive}" if self.quantity in (HEIGHT, DEPTH) and self.positive else ""
        return self.kind + f" in {self.units}" * bool(self.units) + direction


ON_THE_SPHERE = Coordinate(None, EAST, GEOGRAPHIC, "degrees"), Coordinate(None, NORTH, GEOGRAPHIC, "degrees")


def unit_of(text: str) -> tuple[str, float]:
    """Return what a unit measures, and its size in metres, pascals or degrees. An unknown unit gives ("", 1)."""
    plain = _plain(text)
    found = (
        (kind, size) for kind, sizes in _UNITS.items() for word, size in sizes.items() if re.fullmatch(word, plain)
    )
    return next(found, ("", 1.0))


def describe(name: Hashable, attributes: Mapping[Any, Any] = {}, values: Any = None) -> Coordinate:
    """Tell what a coordinate is, by its attributes and then by its name. `values` only tell the sign of a depth."""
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
    """Tell what an xarray variable is as a coordinate."""
    found = describe(variable.name, variable.attrs)
    if found.role == VERTICAL and variable.dtype.kind in "iuf":
        return describe(variable.name, variable.attrs, variable.values)
    return found._replace(mapping=mapping) if found.role in (EAST, NORTH) else found


def geographic(variable: Any) -> str:
    """Return EAST for a longitude, NORTH for a latitude, and otherwise an empty string."""
    found = describe(variable.name, variable.attrs)
    angular = not found.units or unit_of(found.units)[0] == ANGLE
    return found.role if found.quantity == GEOGRAPHIC and angular and variable.dtype.kind in "iuf" else ""


def in_degrees(coordinate: Any) -> Any:
    """Return an angular coordinate in degrees east or north."""
    measure, size = unit_of(describe_variable(coordinate).units)
    if measure != ANGLE or size == 1:
        return coordinate
    found = coordinate.copy(data=coordinate.values.astype(float) * size)
    found.attrs = {"units": "degrees_east" if geographic(coordinate) == EAST else "degrees_north"}
    return found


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
    if measure == ANGLE and (side := re.fullmatch(r"(?:degrees?+|deg(?!r)|°)((e|w|lon)|n|s|lat)\w*", _plain(units))):
        return EAST if side[2] else NORTH, GEOGRAPHIC
    return (VERTICAL, PRESSURE) if measure == PRESSURE else None


def _by_name(name: Hashable) -> tuple[str, str]:
    """Return the role and the quantity that a name suggests, which are empty if it suggests none."""
    words = words_of(name)
    role, quantity = _first_match(_WORDS, words) or ("", "")
    return role, ROTATED if quantity == GEOGRAPHIC and words[0] in ("grid", "rotated") else quantity


def _first_match(patterns: dict[str, tuple[str, str]], words: list[str]) -> tuple[str, str] | None:
    return next((found for usual, found in patterns.items() if any(re.fullmatch(usual, word) for word in words)), None)


def _units_in(name: Hashable) -> str:
    """Return the unit that ends a name, as in "depth_m" and "Pressure (hPa)". A capital M there is no unit."""
    found = re.search(r".[ _(\[]+([a-z]{1,2}|\w{3,}|Pa)[)\]]?$", str(name).strip())
    return found[1] if found and unit_of(found[1])[0] else ""


def _plain(units: str) -> str:
    return re.sub(r"[ _-]", "", units.lower())


def _text(attributes: Mapping[Any, Any], key: str) -> str:
    return str(attributes.get(key, "")).strip().lower()


def words_of(name: Hashable) -> list[str]:
    """Split a name into words in lower case, without any unit. A word ends at a non-letter, or before a capital."""
    text = str(name).strip().rstrip(")]").removesuffix(_units_in(name))
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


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
    return bool(marks & {*variable.attrs} or re.search(r"^cell_(area|volume)$|_binary_mask$|_flag$|\S \S", standard))


def grid_mapping(variable: Any, others: Mapping[Hashable, Any]) -> tuple[tuple[str, Any], ...]:
    """Return the attributes of a variable's grid mapping as plain items: the first that is a true projection."""
    found = [others[name].attrs for name in named_in(variable, "grid_mapping") if name in others]
    found = found or [part.attrs for part in variable.coords.values() if part.ndim == 0]
    for own in found:
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*own} and not is_geographic(own):
            return tuple((key, _plain_attribute(value)) for key, value in sorted(own.items()))
    return ()


def is_geographic(mapping: Mapping[str, Any]) -> bool:
    """Return whether a grid mapping is merely longitude and latitude."""
    return bool(mapping.get("grid_mapping_name") == "latitude_longitude")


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
    scale = float(encoding.get("scale_factor", 1))
    return float(limit) * scale + float(encoding.get("add_offset", 0)), scale


def valid_values(variable: Any) -> Any:
    """Return a DataArray with NaN where it is not valid."""
    return variable.where(is_valid(variable)) if validity_of(variable) else variable
