"""Any table as named columns: pandas, polars, Arrow, a structured array, a dict, or an xarray Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, as_floats
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._labels._cf import grid_mapping, valid_values
from gmrf_enkf._labels._containers import Labelled, frame_columns, is_data_array, is_dataset, read
from gmrf_enkf._labels._coordinates import VERTICAL, Coordinate, describe, is_spelt, unit_of
from gmrf_enkf._labels._matching import Column


class Table:
    """Its rows are those of the column that it is told to `follow`. A DataFrame's named index counts as columns."""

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
        found = [i for i, own in enumerate(self.names) if own == name]
        return self.one(found or [i for i, own in enumerate(self.names) if is_spelt(own, name)], repr(name), argument)

    def one(self, found: list[int], what: str, argument: str) -> int:
        if len(found) == 1:
            return found[0]
        fault = f"several columns for {what}: {[self.names[i] for i in found]}" if found else f"no column for {what}"
        hint = " It has only one: check its file's separator." * (len(self.names) == 1)
        raise ValueError(f"table has {fault}. Its columns are {self.names}. Name the right one with {argument}=.{hint}")

    def follow(self, column: int) -> Axis:
        """Return the rows' labels. A column of several dimensions is flattened in C order."""
        self._leader = self._columns[column]
        axes = read(self._leader, self._called(column)).axes
        return axes[0] if len(axes) == 1 else Axis()

    def coordinate(self, column: int, values: Floats | None = None) -> Coordinate:
        found = describe(self.names[column], self._attributes[column], values)
        return found if found.role == VERTICAL else found._replace(mapping=self._mapping)

    def column(self, column: int) -> Column:
        values = self.numbers(column)
        return Column(self.coordinate(column, values), values)

    def entries(self, column: int) -> Any:
        """One for each row."""
        shape = np.shape(self._leader) or (1,)
        array = read(self._aligned(column), self._called(column)).array
        if array.ndim and array.shape != shape:
            hint = " Give a Dataset, whose dimensions have names, or flatten them." * (len(shape) != array.ndim)
            raise ValueError(f"{self._called(column)} has the shape {array.shape}, unlike the values' {shape}.{hint}")
        return array.ravel() if array.ndim else np.ma.resize(array, np.prod(shape, dtype=int))

    def numbers(self, column: int) -> Floats:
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
        """Where the values' labels are in a column's. Labels that only count, or that all differ, say nothing."""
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
    """Places in named columns as a `Labelled` array, whose last axis describes them. Others come back untouched."""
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
