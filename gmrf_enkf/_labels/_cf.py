"""What the CF conventions say of an xarray variable's values, and of the other variables that it names."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

RANGES = "valid_range", "valid_min", "valid_max"
_FILLS = "_FillValue", "missing_value"
# The attributes that name variables which only describe another, or its grid.
REFERENCES = "coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "mesh"
_OF_A_MESH = re.compile(r"\w+_(coordinates|connectivity)")


def attribute(variable: Any, key: str) -> Any:
    """xarray moves some to the encoding. None if there is none."""
    return variable.attrs.get(key, variable.encoding.get(key))


def named_in(variable: Any, *keys: str) -> list[str]:
    """The variables that these attributes name, by default all that do."""
    keys = keys or (*REFERENCES, *filter(_OF_A_MESH.fullmatch, map(str, variable.attrs)))
    texts = {key: str(attribute(variable, key) or "") for key in keys}
    if "cell_measures" in texts:
        texts["cell_measures"] = re.sub(r"\w+:", "", texts["cell_measures"])
    return " ".join(texts.values()).replace(":", " ").split()


def is_aid(variable: Any) -> bool:
    """Whether it says itself that it is a flag, a measure of cells, or a part of a grid's description."""
    standard = str(variable.attrs.get("standard_name", ""))
    marks = {"cf_role", "flag_values", "flag_masks", "flag_meanings", "grid_mapping_name"}
    return bool(marks & {*variable.attrs} or re.search(r"^cell_(area|volume)$|_binary_mask$|_flag$|\S \S", standard))


def grid_mapping(variable: Any, others: Mapping[Hashable, Any]) -> tuple[tuple[str, Any], ...]:
    """Its attributes, as plain items. Of several, it is the first that is not merely longitude and latitude."""
    found = [others[name].attrs for name in named_in(variable, "grid_mapping") if name in others]
    found = found or [part.attrs for part in variable.coords.values() if part.ndim == 0]
    for own in found:
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*own} and not is_geographic(own):
            return tuple((key, _plain(value)) for key, value in sorted(own.items()))
    return ()


def is_geographic(mapping: Mapping[str, Any]) -> bool:
    return bool(mapping.get("grid_mapping_name") == "latitude_longitude")


def _plain(value: Any) -> Any:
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
    """The limit, and the packing's scale. A limit of a packed variable is packed too, unless its type shows not."""
    if np.asarray(limit).dtype.kind == "f" and np.dtype(encoding.get("dtype", float)).kind != "f":
        return float(limit), 1.0
    scale = float(encoding.get("scale_factor", 1))
    return float(limit) * scale + float(encoding.get("add_offset", 0)), scale


def valid_values(variable: Any) -> Any:
    """A DataArray with NaN where it is not valid."""
    return variable.where(is_valid(variable)) if validity_of(variable) else variable
