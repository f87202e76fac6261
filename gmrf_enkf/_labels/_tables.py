"""Any table as named columns, whose rows are aligned and whose entries are read as numbers, dates or classes.

A table is one of pandas, GeoPandas, polars or Arrow, a structured array, a dict, or an xarray Dataset.
"""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, as_array, as_floats
from gmrf_enkf._labels._axes import Axis, order_of
from gmrf_enkf._labels._containers import frame_columns, is_data_array, is_dataset, is_labelled, is_table, like, read
from gmrf_enkf._labels._coordinates import (
    DATES,
    EAST,
    NORTH,
    TIME,
    Coordinate,
    describe,
    grid_mapping,
    is_spelt,
    is_valid,
    ranges_of,
    ruled_out,
    unit_of,
    valid_values,
)
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import OutlierWarning


class Column(NamedTuple):
    """A coordinate with its values: a graph's at its nodes, or a table's in its rows."""

    coordinate: Coordinate
    values: Floats


class Table:
    """A user's table, whose rows are those of the column that it must `follow`.

    A named index, a Dataset's coordinates and the points of a geometry count as columns too. `own` lists the columns
    that give the places if the table holds nothing else: those of its points, or else its data.
    """

    def __init__(self, table: Any, units: Mapping[Hashable, str] | None = None) -> None:
        if (pairs := columns_of(table)) is None:
            raise TypeError(f"table must be a DataFrame or a dict of columns, not {type(table).__name__}")
        self.own = [*range(len(pairs))]
        if is_table(table):
            index = [(name, table.index.get_level_values(name)) for name in table.index.names if name is not None]
            pairs += [pair for pair in index if pair[0] not in table.columns]
        elif is_dataset(table):
            pairs += table.coords.items()
        self.names = [name for name, _ in pairs]
        self._columns = [column for _, column in pairs]
        self._attributes = [dict(column.attrs) if is_data_array(column) else {} for column in self._columns]
        mappings = (grid_mapping(each, table) for each in self._columns if is_data_array(each))
        self._mappings = [next(filter(None, mappings), ())] * len(pairs)
        self._leader: Any = None
        self._described: list[Coordinate] = []
        self.rows = Axis()
        self._add_points(table)
        if not isinstance(units, Mapping | None):
            raise TypeError(f'units must be a dict by column, such as {{"pressure": "hPa"}}, not {units!r}')
        for name, unit in (units or {}).items():
            if not unit_of(str(unit))[0]:
                raise ValueError(f"units gives {unit!r} for {name!r}, which is no known length, pressure or angle")
            self._attributes[self.find(name, "units")]["units"] = unit

    @staticmethod
    def of(columns: Sequence[Column]) -> Table:
        """Return the table of coordinates that are already described, such as a graph's."""
        table = Table(dict(enumerate(column.values for column in columns)))
        table.names = [column.coordinate.name for column in columns]
        table._described = [column.coordinate for column in columns]
        return table.follow(0)

    def _add_points(self, table: Any) -> None:
        """Add the two horizontal coordinates of a GeoDataFrame's points, with their reference system."""
        points = getattr(table, "geometry", None) if is_table(table) else None
        if not hasattr(points, "geom_type") or not (points.geom_type.dropna() == "Point").all():  # type: ignore[union-attr]
            return
        crs = points.crs  # type: ignore[union-attr]
        self.own = [len(self.names), len(self.names) + 1]
        for axis, name in zip("xy", ("lon", "lat") if crs and crs.is_geographic else "xy", strict=True):
            self.names.append(f"geometry_{name}" if any(is_spelt(name, own) for own in self.names) else name)
            self._columns.append(getattr(points, axis))
            self._attributes.append({"axis": axis, **({"units": _units_of(crs)} if crs else {})})
            self._mappings.append((("crs_wkt", crs.to_wkt()),) if crs else ())

    def find(self, name: Hashable, argument: str) -> int:
        """Return the number of the column with this name. Errors point to the user's `argument`."""
        found = [i for i, own in enumerate(self.names) if own == name]
        found = found or [i for i, own in enumerate(self.names) if is_spelt(own, name)]
        if len(found) != 1:
            raise self.error(found, repr(name), f"Name the right one with {argument}=.")
        return found[0]

    def error(self, found: list[int], what: str, way_out: str) -> ValueError:
        """Return the error for `what`, for which none or several columns were `found`."""
        fault = f"several columns for {what}: {[self.names[i] for i in found]}" if found else f"no column for {what}"
        hint = " It has only one: check its file's separator." * (len(self.names) == 1)
        return ValueError(f"The table has {fault}. Its columns are {self.names}. {way_out}{hint}")

    def follow(self, column: int) -> Table:
        """Take a column's `rows` as the table's, and return the table. Several dimensions are flattened in C order."""
        self._leader = self._columns[column]
        axes = read(self._leader, self._called(column)).axes
        self.rows = axes[0] if len(axes) == 1 else Axis()
        return self

    def coordinate(self, column: int, values: Floats | None = None) -> Coordinate:
        """Tell what a column is as a coordinate."""
        if self._described:
            return self._described[column]
        name = self.names[column]
        if units := time_units(self._columns[column]):
            return Coordinate("time" if name is None else name, TIME, units=units, declared=True)
        found = describe(name, self._attributes[column], values)
        return found._replace(mapping=self._mappings[column]) if found.role in (EAST, NORTH) else found

    def column(self, column: int) -> Column:
        """Return a column's numbers, or its times in days, together with what they are as a coordinate."""
        values = in_days(self.entries(column)) if time_units(self._columns[column]) else self.numbers(column)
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
        """Return a column as floats, and refuse text, shapes and times."""
        array = self.entries(column)
        if array.dtype.kind in "OUS" and (texts := [item for item in array.tolist() if isinstance(item, str | bytes)]):
            example = next((text for text in texts if not is_number(text)), texts[0])
            raise ValueError(
                f"{self._called(column)} holds text, such as {example!r}, and not numbers. In pandas.read_csv, give "
                'decimal="," for decimal commas, na_values= for marks of missing values, and parse_dates= for dates.'
            )
        if array.dtype.kind == "O" and any(hasattr(item, "geom_type") for item in array):
            raise ValueError(f"{self._called(column)} holds a geometry other than points. Take its centroid.")
        if time_units(array):
            raise ValueError(f"{self._called(column)} holds times, and not numbers")
        return as_floats(array, self._called(column))

    def _aligned(self, column: int) -> Any:
        """Return a column in the order of the column that is followed."""
        own, leader, name = self._columns[column], self._leader, self._called(column)
        own = within_its_range(own, name) if is_data_array(own) else own
        if is_data_array(own) and is_data_array(leader) and set(own.dims) <= set(leader.dims):
            for dim in [dim for dim in own.dims if dim in own.indexes and dim in leader.indexes]:
                own = own.isel({dim: _rows(own.indexes[dim], leader.indexes[dim], name)})
            if all(leader.sizes[dim] == size for dim, size in own.sizes.items()):
                return own.variable.set_dims(leader.sizes).values
        elif is_table(own) and is_table(leader):
            return own.iloc[_rows(own.index, leader.index, name)]
        elif is_labelled(own) and np.ndim(own) == 1:
            return like(own, [(self.rows,)], name.replace("The", "the", 1), "the values")
        return own

    def _called(self, column: int) -> str:
        return f"The column {self.names[column]!r}"


def columns_of(table: Any) -> list[tuple[Hashable, Any]] | None:
    """Return a table's columns of data with their names, or None if it is no table."""
    if isinstance(table, Mapping) or (is_table(table) and table.ndim == 2):
        return [*table.items()]
    if getattr(getattr(table, "dtype", None), "names", None):
        return [(name, table[name]) for name in table.dtype.names]
    return frame_columns(table)


def _rows(index: Any, wanted: Any, name: str) -> Any:
    """Return where the values' labels are in a column's pandas index, which may hold further labels."""
    if index.equals(wanted):
        return slice(None)
    if index.is_unique and (rows := index.get_indexer(wanted)).min(initial=0) >= 0:
        return rows
    own, theirs = (read(each.to_series(), name).axes[0] for each in (index, wanted))
    return (
        slice(None)
        if (order := order_of(own, [theirs], name.replace("The", "the", 1), "the values")) is None
        else order
    )


def within_its_range(column: Any, name: str) -> Any:
    """Return a DataArray with NaN where it is not valid. Refuse a valid range that rules out most of its values."""
    if (limits := ranges_of(column)) and (count := int(ruled_out(column).sum())):
        if count > int(is_valid(column).sum()):
            raise ValueError(
                f"{name} lies mostly outside its {limits}. If that is out of date, as after a change of units, delete "
                "it from the column's attrs. Otherwise make those values NaN."
            )
        warn(f"{name} has {count:,} values outside its {limits}, which count as missing.", OutlierWarning)
    return valid_values(column)


def _units_of(crs: Any) -> str:
    """Return the unit of a pyproj reference system's axes, as a multiple of degrees or of metres."""
    size = crs.axis_info[0].unit_conversion_factor * (180 / np.pi if crs.is_geographic else 1)
    return f"{size:.15g} " * (abs(size - 1) > 1e-12) + ("degrees" if crs.is_geographic else "m")


def is_number(text: Any) -> bool:
    """Return whether a text spells a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def time_units(column: Any) -> str:
    """Return the units that `in_days` gives to a column of dates or of durations, or "" for any other column."""
    array = column if getattr(getattr(column, "dtype", None), "kind", "O") != "O" else as_array(column)
    if array.dtype.kind == "O":
        return DATES * any(isinstance(item, datetime.date) for item in array.flat)
    return {"M": DATES, "m": "days"}.get(array.dtype.kind, "")


def in_days(times: Any) -> Floats:
    """Turn an array of durations into days, and one of dates into days since 1970. A time zone is converted to UTC."""
    if times.dtype.kind == "O":
        times = np.array([*map(_in_utc, times.flat)], "M8[us]").reshape(times.shape)
    if times.dtype.kind == "M":
        times = times.astype("M8[us]") - np.datetime64("1970-01-01")
    return np.ma.filled(times / np.timedelta64(1, "D"), np.nan)


def _in_utc(item: Any) -> Any:
    """Return a date as NumPy takes it, in UTC and without a time zone, or None if it is missing."""
    if item is None or item != item:
        return None
    return item.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(item, "tzinfo", None) else item
