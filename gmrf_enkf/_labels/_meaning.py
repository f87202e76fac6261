"""What the name of a coordinate or of a table's column says that it is."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

LONGITUDE, LATITUDE, LEVEL = "longitude", "latitude", "level"

# A word of the name, perhaps with a model's prefix or suffix for its staggered points: XLONG, geolat, clon, ULAT.
_WORDS = {
    LONGITUDE: re.compile(r"(geo|[xtuvce])?(lon|long|lng|longitude)[stuvcqh]?|lon(cell|edge|vertex)"),
    LATITUDE: re.compile(r"(geo|[xytuvce])?(lat|latitude)[stuvcqh]?|lat(cell|edge|vertex)"),
    LEVEL: re.compile(r"p?lev(el)?s?|depth[tuvw]?|height|alt(itude)?|pres(sure)?|isobaric|z[tlw]?"),
}


def words_of(name: Hashable) -> list[str]:
    """In lower case. They end at anything but a letter, and where a capital follows a small letter."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def meaning_of(name: Hashable) -> str | None:
    words = words_of(name)
    return next((meaning for meaning, usual in _WORDS.items() if any(map(usual.fullmatch, words))), None)


def matches(wanted: Sequence[Hashable], columns: Sequence[Hashable], spherical: bool) -> list[list[int]]:
    """For each of a graph's coordinates, the columns that may hold it: those of its name, or else of its meaning.

    On the sphere the first two are the longitude and the latitude, whatever they are called.
    """
    found = []
    for place, name in enumerate(wanted):
        meaning = (LONGITUDE, LATITUDE, LEVEL)[min(place, 2)] if spherical else meaning_of(name)
        named = [i for i, column in enumerate(columns) if name is not None and is_spelt(column, name)]
        meant = [i for i, column in enumerate(columns) if meaning is not None and meaning_of(column) == meaning]
        plain = [i for i in meant if len(words_of(columns[i])) == 1]  # "lat" goes before "lat_error"
        axes = [i for i, column in enumerate(columns) if spherical and place < 2 and is_spelt(column, "xy"[place])]
        found.append(named or plain or meant or axes)
    return found


def measure_of(name: Hashable) -> str | None:
    """What a level's name says that it measures, if anything."""
    measures = {
        "depth": "depth",
        "height": "height",
        "alt": "height",
        "pres": "pressure",
        "plev": "pressure",
        "isobar": "pressure",
    }
    return next(
        (measure for start, measure in measures.items() for word in words_of(name) if word.startswith(start)), None
    )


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
    marked = attribute(coordinate, "axis") == "t" or attribute(coordinate, "standard_name") == "time"
    return coordinate.dtype.kind in "Mm" or marked or " since " in attribute(coordinate, "units")


def attribute(variable: Any, key: str) -> str:
    """That of an xarray variable, in lower case. It is empty if there is none."""
    return str(variable.attrs.get(key, "")).strip().lower()
