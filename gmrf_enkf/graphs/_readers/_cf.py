"""Which coordinates of an xarray variable give its places, by chapters 4 and 5 of the CF conventions.

Many model files follow them only in part, so a name counts where the attributes say nothing.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gmrf_enkf._labels._meaning import LATITUDE, LONGITUDE, attribute, meaning_of, words_of
from gmrf_enkf.graphs._geometry._space import eastward

_UNITS = {"e": LONGITUDE, "east": LONGITUDE, "w": LONGITUDE, "west": LONGITUDE, "n": LATITUDE, "north": LATITUDE}
_WAY_OUT = "Name the right ones with from_xarray(..., coordinates=(longitude, latitude))."


def _units(variable: Any) -> str | None:
    """The word "radians", or what follows "degrees", as in degrees_east and degreeE. None if they are no angle's."""
    units = re.sub(r"[ _]", "", attribute(variable, "units"))
    if found := re.fullmatch(r"(?:degrees?|deg|°)(e|east|w|west|n|north)?|1?", units):
        return found[1] or ""
    return "radians" if units.startswith("rad") else None


def _marked(variable: Any) -> str | None:
    standard = attribute(variable, "standard_name")
    return standard if standard in (LONGITUDE, LATITUDE) else _UNITS.get(_units(variable) or "")


def geographic(variable: Any) -> str | None:
    """LONGITUDE, LATITUDE or None. A rotated grid's degrees are not the Earth's."""
    if variable.dtype.kind not in "iuf" or attribute(variable, "standard_name").startswith("grid_"):
        return None
    if marked := _marked(variable):
        return marked
    meaning, rotated = meaning_of(variable.name), str(variable.name).lower().startswith("grid_")
    return meaning if meaning in (LONGITUDE, LATITUDE) and _units(variable) is not None and not rotated else None


def listed_in(array: Any) -> list[str]:
    """The names in a variable's `coordinates` attribute, which xarray moves to its encoding."""
    return str(array.attrs.get("coordinates") or array.encoding.get("coordinates") or "").split()


def choose(meaning: str, coordinates: dict[Hashable, Any], named: Sequence[Hashable], array: Any) -> Any:
    """The longitude or the latitude in degrees, or None.

    Of several, the user's names decide, and then the variable's own list. Then true places go before a nominal axis,
    which has fewer dimensions, and then CF's marks before a mere name.
    """
    found, listed = [part for part in coordinates.values() if geographic(part) == meaning], listed_in(array)
    lost = [name for name in listed if meaning_of(name) == meaning and name not in array.coords]
    if lost and not any(part.name in (*named, *listed) for part in found):
        raise ValueError(
            f"{array.name or 'The array'} says that it lies at {lost[0]!r}, which it lacks. Pass the whole Dataset, or "
            f"attach that with assign_coords. Its coordinates are {list(array.coords)}. {_WAY_OUT}"
        )
    if not found:
        return None
    ranks = [(part.name in named, part.name in listed, part.ndim, bool(_marked(part))) for part in found]
    first, *others = (_in_degrees(part) for part, rank in zip(found, ranks, strict=True) if rank == max(ranks))
    if any(
        other.dims != first.dims or (np.abs(eastward(other.values - first.values)) > 1e-4).any() for other in others
    ):
        names = [part.name for part in (first, *others)]
        raise ValueError(f"{array.name or 'The array'} has several {meaning}s: {names}. {_WAY_OUT}")
    return first


def _in_degrees(coordinate: Any) -> Any:
    factor = {"radians": 180 / np.pi, "w": -1, "west": -1}.get(_units(coordinate) or "", 1)
    return type(coordinate)(
        coordinate.values.astype(float) * factor, dims=coordinate.dims, name=coordinate.name, attrs=coordinate.attrs
    )


def check_units(longitude: Any, latitude: Any) -> None:
    """Refuse places without units that fill the globe if they are radians."""
    if longitude.attrs.get("units") or longitude.name in longitude.dims:
        return
    (west, east), (south, north) = ((np.nanmin(part.values), np.nanmax(part.values)) for part in (longitude, latitude))
    within = west > -3.142 and east < 6.284 and south > -1.571 and north < 1.571
    if within and east - west > 1.8 * np.pi and north - south > 0.75 * np.pi:
        raise ValueError(
            f"{longitude.name!r} and {latitude.name!r} have no units, and look like radians. Set their attrs['units'] "
            "to 'radians' or 'degrees'."
        )


def check_none_ignored(array: Any, coordinates: dict[Hashable, Any], by_index: list[Hashable]) -> None:
    """Refuse to go by the index along a dimension that a longitude or a latitude lies along."""
    if ignored := [name for name, part in coordinates.items() if geographic(part) and set(part.dims) & set(by_index)]:
        raise ValueError(
            f"{ignored} of {array.name or 'the array'} cannot be used, for lack of a longitude and a latitude that "
            f"belong together. Its coordinates are {list(coordinates)}. {_WAY_OUT}"
        )


def direction_of(array: Any, dim: Hashable) -> str:
    """What a dimension shares with its staggered twin: CF's axis, or the start of its name, as in xu and x_stag."""
    axis, word = attribute(array[dim], "axis"), (words_of(dim) or [""])[0]
    return axis or (word[0] if len(word) == 2 and word[0] in "xyz" else word)
