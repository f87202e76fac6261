"""Matching a table's columns with a graph's coordinates.

What the metadata settles is converted, and a conflict is refused. Where they say too little to tell, the numbers are
taken as they are, with a warning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._coordinates import (
    ANGLE,
    DEPTH,
    EAST,
    GEOGRAPHIC,
    HEIGHT,
    INDEX,
    LENGTH,
    NORTH,
    PRESSURE,
    PROJECTED,
    ROTATED,
    VERTICAL,
    Coordinate,
    is_spelt,
    unit_of,
    words_of,
)
from gmrf_enkf._runtime._warn import warn

_LENGTHS = HEIGHT, DEPTH, LENGTH
_HIGHEST_HPA = 1100.0  # The pressure at sea level has never reached it.


class Column(NamedTuple):
    """A coordinate with its values: a graph's at its nodes, or a table's in its rows."""

    coordinate: Coordinate
    values: Floats


def candidates(wanted: Coordinate, columns: Sequence[Coordinate]) -> list[int]:
    """The columns that suit a coordinate best: by its name, or else by its role. What is unknown has only its name.

    Among those of a role, a like quantity goes first, and "lat" before "lat_error".
    """
    named = [i for i, column in enumerate(columns) if wanted.name is not None and is_spelt(column.name, wanted.name)]
    ranks = {
        i: (_are_alike(wanted, column), bool(column.quantity), len(words_of(column.name)) == 1, column.declared)
        for i, column in enumerate(columns)
        if wanted.role and column.role == wanted.role
    }
    return named or [i for i, rank in ranks.items() if rank == max(ranks.values())]


def paired(wanted: Sequence[Coordinate], columns: Sequence[Coordinate], from_last: bool, ordered: bool) -> list[int]:
    """A column for each coordinate, where the user has chosen the columns. Those that names do not place go in order.

    Spare columns are the first ones if `from_last`. Unless the user has `ordered` them, going by order is warned of.
    """
    found = [own[0] if len(own := candidates(each, columns)) == 1 else -1 for each in wanted]
    found = [column if column < 0 or found.count(column) == 1 else -1 for column in found]
    open_places = [place for place, column in enumerate(found) if column < 0]
    rest = [i for i in range(len(columns)) if i not in found]
    spare = [i for i in rest if columns[i].role == VERTICAL][: len(rest) - len(open_places)]
    rest = [i for i in rest if i not in spare]
    for place, column in zip(open_places, rest[len(rest) - len(open_places) :] if from_last else rest, strict=False):
        found[place] = column
    guessed = [(wanted[place], columns[found[place]]) for place in open_places]
    if not ordered and sum(bool(own.role or own.name) and isinstance(other.name, str) for own, other in guessed) > 1:
        pairs = ", ".join(f"{other.name!r} for {_called(own)}" for own, other in guessed)
        warn(f"The columns' names do not tell, so they go in order: {pairs}. Rename them, or pass a plain array.")
    return found


def converted(graph: Sequence[Column], table: Sequence[Column], insisted: bool) -> Floats:
    """The table's columns, one for each of the graph's, in the graph's quantities, units and directions.

    If the user has `insisted` on these columns, a conflict of levels is only warned of.
    """
    table = list(table)
    roles = [column.coordinate.role for column in graph]
    if roles.count(EAST) == roles.count(NORTH) == 1:
        pair = roles.index(EAST), roles.index(NORTH)
        table[pair[0]], table[pair[1]] = _projected([graph[i] for i in pair], [table[i] for i in pair])
    return np.column_stack([_in_units_of(own, other, insisted) for own, other in zip(graph, table, strict=True)])


def _in_units_of(graph: Column, table: Column, insisted: bool) -> Floats:
    own, other = graph.coordinate, table.coordinate
    measure, size = unit_of(own.units)
    other_measure, other_size = unit_of(other.units)
    same_name = is_spelt(own.name, other.name)
    if own.quantity in (GEOGRAPHIC, ROTATED) and not measure:
        measure = ANGLE
    numbered = own.quantity == INDEX or (own.role == VERTICAL and not own.quantity and _are_counts(graph.values))
    if numbered and ((other.quantity not in ("", INDEX, PROJECTED) and not same_name) or other_measure):
        hint = "Give the graph true places, with from_xarray(..., coordinates=)."
        return _conflict(graph, table, insisted, f"{_called(own)} are only numbered. {hint}")
    different = own.role and other.role and own.role != other.role
    if different or (not numbered and own.quantity and other.quantity and not _are_alike(own, other)):
        return _conflict(graph, table, insisted and not different, f"{_called(own)} are a {own}.")
    if own.units and other.units and (measure != other_measure or not (measure or is_spelt(own.units, other.units))):
        return _conflict(graph, table, insisted, f"{_called(own)} are a {own}.")
    if own.role == VERTICAL and other.quantity and not (own.quantity or same_name or insisted):
        warn(
            f"The column {other.name!r} holds a {other}, and is taken as the graph's {own.name or 'level'!r}, which "
            "does not say what it is. Give that its attrs['units'], or confirm with from_table(..., coordinates=)."
        )
    if size == 1 and measure == PRESSURE and not other.units and _look_like_hectopascals(graph.values, table.values):
        raise ValueError(
            f"The column {other.name!r} has no units, and looks like hPa where {_called(own)} are in {own.units}. Say "
            f"which with from_table(..., units={{{other.name!r}: 'hPa'}}), or end the column's name in them."
        )
    return table.values * (_direction(graph, table) * (other_size / size if measure and other_measure else 1))


def _conflict(graph: Column, table: Column, insisted: bool, fault: str) -> Floats:
    message = f"The column {table.coordinate.name!r} holds a {table.coordinate}, but {fault}"
    if not insisted:
        raise ValueError(
            f"{message} Convert it, give its units=, or name another with from_table(..., coordinates=). "
            "`interpolate` takes a plain array as it is."
        )
    warn(f"{message} It is taken as it is, since coordinates= names it.")
    return table.values


def _direction(graph: Column, table: Column) -> int:
    """−1 between a depth and a height. Levels that do not say, and are not negative, run as the table's do."""
    own, other = graph.coordinate, table.coordinate
    if own.quantity == LENGTH and other.positive == "down" and (graph.values < 0).any():
        raise ValueError(
            f"The column {other.name!r} holds a {other}, but {_called(own)} do not say which way they grow. Set their "
            "attrs['positive'] to 'up' or 'down'."
        )
    return -1 if {own.positive, other.positive} == {"up", "down"} else 1


def _projected(graph: list[Column], table: list[Column]) -> list[Column]:
    """The table's east and north, on the graph's map if they are on another."""
    own, other = graph[0].coordinate, table[0].coordinate
    source = () if other.quantity == GEOGRAPHIC else other.mapping
    target = () if own.quantity == GEOGRAPHIC else own.mapping
    if own.quantity == GEOGRAPHIC and own.mapping and not other.quantity and other.role:
        raise ValueError(
            f"The column {other.name!r} may hold a longitude or the grid's own x. Name it 'lon', or give its units=."
        )
    if source == target or not (source or other.quantity == GEOGRAPHIC) or not (target or own.quantity == GEOGRAPHIC):
        if other.quantity == GEOGRAPHIC and own.quantity in (ROTATED, PROJECTED):
            raise ValueError(
                f"The column {other.name!r} holds a longitude, but {_called(own)} are a {own} without a grid mapping. "
                "Make the graph from a Dataset that holds its grid_mapping, or give the table the grid's coordinates."
            )
        return table
    try:
        import pyproj
    except ImportError:
        raise ValueError(
            f"Turning {other.name!r} into the graph's {own.name!r} needs pyproj. Install it, or gmrf_enkf's extra "
            '"projections".'
        ) from None
    try:
        systems = [pyproj.CRS.from_cf(dict(mapping)) if mapping else None for mapping in (source, target)]
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"pyproj cannot read the grid mapping {dict(target or source)}: {error!r}") from None
    earth = next(filter(None, systems)).geodetic_crs
    assert earth is not None
    start, end = (system or (earth.source_crs if earth.is_derived else earth) for system in systems)
    x, y = (column.values * _size(column.coordinate, start) for column in table)
    found = pyproj.Transformer.from_crs(start, end, always_xy=True).transform(x, y)
    east, north = (np.where(np.isfinite(values), values, np.nan) for values in found)
    if own.quantity == ROTATED:
        middle = np.nanmedian(graph[0].values) * _size(own, end)
        east = middle + (east - middle + 180) % 360 - 180
    return [
        Column(column.coordinate, values / _size(column.coordinate, end))
        for column, values in zip(graph, (east, north), strict=True)
    ]


def _size(coordinate: Coordinate, system: object) -> float:
    """A coordinate's unit in those of its reference system, which it is taken to have if it does not say."""
    measure, size = unit_of(coordinate.units)
    if system.is_geographic:  # type: ignore[attr-defined]
        return size
    if coordinate.units and measure != LENGTH:
        raise ValueError(
            f"{coordinate.name!r} is in {coordinate.units}, but its grid mapping gives lengths. Convert it."
        )
    return size / system.axis_info[0].unit_conversion_factor if measure else 1.0  # type: ignore[attr-defined]


def _are_alike(first: Coordinate, second: Coordinate) -> bool:
    return first.quantity == second.quantity or (first.quantity in _LENGTHS and second.quantity in _LENGTHS)


def _are_counts(values: Floats) -> bool:
    levels = np.unique(values)
    return levels[0] in (0, 1) and bool((np.diff(levels) == 1).all())


def _look_like_hectopascals(levels: Floats, values: Floats) -> bool:
    return bool(levels.max() > 10 * _HIGHEST_HPA and 0 < np.fmax.reduce(values, initial=0) < _HIGHEST_HPA)


def _called(coordinate: Coordinate) -> str:
    what = "levels" if coordinate.role == VERTICAL else "coordinates"
    return f"the graph's {what}" + f" {coordinate.name!r}" * (coordinate.name is not None)
