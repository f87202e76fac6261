"""Any table as named columns, and the matching of those with a graph's coordinates.

A table is one of pandas, polars or Arrow, a structured array, a dict, or an xarray Dataset.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, as_floats
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._labels._containers import Labelled, frame_columns, is_data_array, is_dataset, read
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
    describe,
    grid_mapping,
    is_spelt,
    unit_of,
    valid_values,
    words_of,
)
from gmrf_enkf._runtime._messages import warn


class Table:
    """A user's table, whose rows are those of the column that it must `follow`. A named index counts as columns."""

    def __init__(self, table: Any, units: Mapping[Hashable, str] | None = None) -> None:
        if (pairs := _columns_of(table)) is None:
            raise TypeError(f"table must be a DataFrame or a dict of columns, not {type(table).__name__}")
        self.names = [name for name, _ in pairs]
        self._columns = [column for _, column in pairs]
        self._attributes = [dict(column.attrs) if is_data_array(column) else {} for column in self._columns]
        self._mapping = next(
            filter(None, (grid_mapping(each, table) for each in self._columns if is_data_array(each))), ()
        )
        self._leader: Any = None
        if not isinstance(units, Mapping | None):
            raise TypeError(f'units must be a dict by column, such as {{"pressure": "hPa"}}, not {units!r}')
        for name, unit in (units or {}).items():
            if not unit_of(str(unit))[0]:
                raise ValueError(f"units gives {unit!r} for {name!r}, which is no known length, pressure or angle")
            self._attributes[self.find(name, "units")]["units"] = unit

    def find(self, name: Hashable, argument: str) -> int:
        """Return the number of the column with this name. Errors point to the user's `argument`."""
        found = [i for i, own in enumerate(self.names) if own == name]
        return self.one(found or [i for i, own in enumerate(self.names) if is_spelt(own, name)], repr(name), argument)

    def one(self, found: list[int], what: str, argument: str) -> int:
        """Return the one column that was `found` for `what`, and refuse none or several."""
        if len(found) == 1:
            return found[0]
        fault = f"several columns for {what}: {[self.names[i] for i in found]}" if found else f"no column for {what}"
        hint = " It has only one: check its file's separator." * (len(self.names) == 1)
        raise ValueError(f"table has {fault}. Its columns are {self.names}. Name the right one with {argument}=.{hint}")

    def follow(self, column: int) -> Axis:
        """Take a column's rows as the table's, and return their labels. Several dimensions are flattened in C order."""
        self._leader = self._columns[column]
        axes = read(self._leader, self._called(column)).axes
        return axes[0] if len(axes) == 1 else Axis()

    def coordinate(self, column: int, values: Floats | None = None) -> Coordinate:
        """Tell what a column is as a coordinate."""
        found = describe(self.names[column], self._attributes[column], values)
        return found if found.role == VERTICAL else found._replace(mapping=self._mapping)

    def column(self, column: int) -> Column:
        """Return a column's numbers together with what they are as a coordinate."""
        values = self.numbers(column)
        return Column(self.coordinate(column, values), values)

    def entries(self, column: int) -> Any:
        """Return a column's entry for each row. A single value is repeated."""
        shape = np.shape(self._leader) or (1,)
        array = read(self._aligned(column), self._called(column)).array
        if array.ndim and array.shape != shape:
            hint = " Give a Dataset, whose dimensions have names, or flatten them." * (len(shape) != array.ndim)
            raise ValueError(f"{self._called(column)} has the shape {array.shape}, unlike the values' {shape}.{hint}")
        return array.ravel() if array.ndim else np.ma.resize(array, np.prod(shape, dtype=int))

    def numbers(self, column: int) -> Floats:
        """Return a column as floats, and refuse text and times."""
        array = self.entries(column)
        if array.dtype.kind in "OUS" and (texts := [item for item in array.tolist() if isinstance(item, str | bytes)]):
            example = next((text for text in texts if not _is_number(text)), texts[0])
            raise ValueError(
                f"{self._called(column)} holds text, such as {example!r}, and not numbers. With decimal commas, read "
                'it with pandas.read_csv(..., decimal=","), and name marks for missing values in na_values=.'
            )
        if array.dtype.kind in "Mm":
            raise ValueError(f"{self._called(column)} holds times, and not numbers")
        return as_floats(array, self._called(column))

    def _aligned(self, column: int) -> Any:
        """Return a column in the order of the column that is followed."""
        own = self._columns[column]
        leader = self._leader
        own = valid_values(own) if is_data_array(own) else own
        if is_data_array(own) and is_data_array(leader) and set(own.dims) <= set(leader.dims):
            for dim in [dim for dim in own.dims if dim in own.indexes and dim in leader.indexes]:
                own = own.isel({dim: self._rows(column, own.indexes[dim], leader.indexes[dim])})
            if all(leader.sizes[dim] == size for dim, size in own.sizes.items()):
                return own.variable.set_dims(leader.sizes).values
        elif hasattr(own, "iloc") and hasattr(leader, "iloc"):
            return own.iloc[self._rows(column, own.index, leader.index)]
        return own

    def _rows(self, column: int, index: Any, wanted: Any) -> Any:
        """Return where the values' labels are in a column's index.

        Labels that only count the rows say nothing about the order, and neither do labels that all differ.
        """
        if index.equals(wanted):
            return slice(None)
        if index.is_unique and (rows := index.get_indexer(wanted)).min(initial=0) >= 0:
            return rows
        if any(type(each).__name__ == "RangeIndex" for each in (index, wanted)) or not wanted.isin(index).any():
            return slice(None)
        fault = f"lacks {wanted[~wanted.isin(index)][0]!r}" if index.is_unique else "repeats labels"
        raise ValueError(
            f"{self._called(column)} cannot be aligned with the values: its index {fault}. Join them first."
        )

    def _called(self, column: int) -> str:
        return f"The column {self.names[column]!r}"


def _columns_of(table: Any) -> list[tuple[Hashable, Any]] | None:
    """Return a table's columns with their names, or None if it is no table."""
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        index = [(name, table.index.get_level_values(name)) for name in table.index.names if name is not None]
        return [*table.items(), *(pair for pair in index if pair[0] not in table.columns)]
    if isinstance(table, Mapping):
        return [(name, table[name]) for name in (table.variables if is_dataset(table) else table)]  # type: ignore[attr-defined]
    if getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in table.dtype.names]
    return frame_columns(table)


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def read_places(coordinates: Any) -> Any:
    """Read places in named columns as a `Labelled` array, whose last axis describes them. Others stay untouched."""
    if isinstance(coordinates, Labelled) and coordinates.axes and coordinates.axes[-1].described:
        return coordinates
    if isinstance(coordinates, Mapping) or getattr(getattr(coordinates, "dtype", None), "names", None):
        table = Table(coordinates)
        chosen = [table.names.index(name) for name in (coordinates if is_dataset(coordinates) else table.names)]
        chosen = chosen or [i for i in range(len(table.names)) if table.coordinate(i).role]
        if not chosen:
            raise ValueError("coordinates has no column")
        rows = table.follow(chosen[0])
        described, values = zip(*map(table.column, chosen), strict=True)
        return Labelled(np.column_stack(values), (rows, Axis.of(described)), True)
    data = read(coordinates, "coordinates")
    if len(data.axes) < 2 or not (data.axes[-1].firm and data.axes[-1].labels):
        return data if data.axes else coordinates
    shared = {"units": coordinates.attrs.get("units", "")} if is_data_array(coordinates) else {}
    values = as_floats(data.array, "coordinates")
    columns = [describe(name, shared, values[..., i]) for i, name in enumerate(data.axes[-1].labels)]
    return Labelled(values, (*data.axes[:-1], Axis.of(columns)._replace(name=data.axes[-1].name)), data.table)


# ----------------------------------------------------------------------------------------------------------------------
# Matching a table's columns with a graph's coordinates.
#
# What the metadata settles is converted, and a conflict is refused. Where they say too little to tell, the numbers are
# taken as they are, with a warning.

_LENGTHS = HEIGHT, DEPTH, LENGTH
_HIGHEST_HPA = 1100.0  # The pressure at sea level has never reached it.


class Column(NamedTuple):
    """A coordinate with its values: a graph's at its nodes, or a table's in its rows."""

    coordinate: Coordinate
    values: Floats


def candidates(wanted: Coordinate, columns: Sequence[Coordinate]) -> list[int]:
    """List the columns that suit a coordinate best: by its name, or else by its role if that is known.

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
    """Assign one of the user's chosen columns to each coordinate. Those that names do not settle go in order.

    Spare columns are the first ones if `from_last`. Unless the user has `ordered` them, going by order is warned of.
    """
    found = [own[0] if len(own := candidates(each, columns)) == 1 else -1 for each in wanted]
    found = [column if column < 0 or found.count(column) == 1 else -1 for column in found]
    unmatched = [position for position, column in enumerate(found) if column < 0]
    rest = [i for i in range(len(columns)) if i not in found]
    spare = [i for i in rest if columns[i].role == VERTICAL][: len(rest) - len(unmatched)]
    rest = [i for i in rest if i not in spare]
    for position, column in zip(unmatched, rest[len(rest) - len(unmatched) :] if from_last else rest, strict=False):
        found[position] = column
    guessed = [(wanted[position], columns[found[position]]) for position in unmatched]
    if not ordered and sum(bool(own.role or own.name) and isinstance(other.name, str) for own, other in guessed) > 1:
        pairs = ", ".join(f"{other.name!r} for {_called(own)}" for own, other in guessed)
        warn(f"The columns' names do not tell, so they go in order: {pairs}. Rename them, or pass a plain array.")
    return found


def converted(graph: Sequence[Column], table: Sequence[Column], insisted: bool) -> Floats:
    """Convert the table's columns, one for each of the graph's, to the graph's quantities, units and directions.

    If the user has `insisted` on these columns, a conflict of levels is only warned of.
    """
    table = list(table)
    roles = [column.coordinate.role for column in graph]
    if roles.count(EAST) == roles.count(NORTH) == 1:
        pair = roles.index(EAST), roles.index(NORTH)
        table[pair[0]], table[pair[1]] = _projected([graph[i] for i in pair], [table[i] for i in pair])
    return np.column_stack([_in_units_of(own, other, insisted) for own, other in zip(graph, table, strict=True)])


def _in_units_of(graph: Column, table: Column, insisted: bool) -> Floats:
    """Convert one column to the graph's coordinate, or refuse if their metadata conflict."""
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
    return table.values * (_sign_between(graph, table) * (other_size / size if measure and other_measure else 1))


def _conflict(graph: Column, table: Column, insisted: bool, fault: str) -> Floats:
    """Refuse a column that conflicts with the graph's coordinate, or only warn if the user has `insisted` on it."""
    message = f"The column {table.coordinate.name!r} holds a {table.coordinate}, but {fault}"
    if not insisted:
        raise ValueError(
            f"{message} Convert it, give its units=, or name another with from_table(..., coordinates=). "
            "`interpolate` takes a plain array as it is."
        )
    warn(f"{message} It is taken as it is, since coordinates= names it.")
    return table.values


def _sign_between(graph: Column, table: Column) -> int:
    """Return −1 between a depth and a height, and else 1. Levels that do not say run as the table's do."""
    own, other = graph.coordinate, table.coordinate
    if own.quantity == LENGTH and other.positive == "down" and (graph.values < 0).any():
        raise ValueError(
            f"The column {other.name!r} holds a {other}, but {_called(own)} do not say which way they grow. Set their "
            "attrs['positive'] to 'up' or 'down'."
        )
    return -1 if {own.positive, other.positive} == {"up", "down"} else 1


def _projected(graph: list[Column], table: list[Column]) -> list[Column]:
    """Convert the table's east and north to the graph's map, if they are on another."""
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
    """Return a coordinate's unit in the units of its reference system, which it is taken to have if it does not say."""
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
    """Return whether levels are merely numbered from 0 or 1."""
    levels = np.unique(values)
    return levels[0] in (0, 1) and bool((np.diff(levels) == 1).all())


def _look_like_hectopascals(levels: Floats, values: Floats) -> bool:
    """Return whether values without a unit seem to be in hPa, beside levels that are in Pa."""
    return bool(levels.max() > 10 * _HIGHEST_HPA and 0 < np.fmax.reduce(values, initial=0) < _HIGHEST_HPA)


def _called(coordinate: Coordinate) -> str:
    what = "levels" if coordinate.role == VERTICAL else "coordinates"
    return f"the graph's {what}" + f" {coordinate.name!r}" * (coordinate.name is not None)
