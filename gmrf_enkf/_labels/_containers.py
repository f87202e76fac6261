"""Users' containers as an array and its axes, and back. pandas and xarray are recognised without importing them."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmrf_enkf._arrays import as_array
from gmrf_enkf._labels._axes import Arrangement, Axes, Axis, arrange, axes_from, order_of, plain_axes
from gmrf_enkf._labels._coordinates import RANGES, REFERENCES, is_valid, named_in

_MEMBER_NAMES = {"member", "members", "ensemble", "ens", "ensemble_member", "realization", "realisation", "number"}
# What a file said of the values that it held. A reader would hide the new values that lie outside such a range.
_STALE_ATTRIBUTES = {*RANGES, "actual_range"}
_KEPT_ENCODING = {*REFERENCES, "zlib", "complevel", "shuffle"}  # The rest is packing and chunking, which do not fit.


class Labelled(NamedTuple):
    """An array with its labelled `axes`, which are empty if it had none. `table` tells whether it came from pandas."""

    array: NDArray[Any]
    axes: Axes = ()
    table: bool = False

    def transposed(self) -> "Labelled":
        return Labelled(self.array.T, self.axes[::-1], self.table)

    def arranged(self, arrangement: Arrangement) -> "Labelled":
        return Labelled(arrangement.apply(self.array), self.axes and arrangement.of_axes(self.axes), self.table)


def plain_labelled(data: Labelled) -> tuple[Any, ...]:
    """Describe a labelled array by builtin types and an array, for a pickle."""
    return data.array, plain_axes(data.axes), data.table


def labelled_from(plain: tuple[Any, ...]) -> Labelled:
    """Make a labelled array again from what `plain_labelled` returned."""
    return Labelled(plain[0], axes_from(plain[1]), plain[2])


def is_data_array(values: Any) -> bool:
    return "xarray" in sys.modules and isinstance(values, sys.modules["xarray"].DataArray)


def is_dataset(values: Any) -> bool:
    return "xarray" in sys.modules and isinstance(values, sys.modules["xarray"].Dataset)


def is_table(values: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def frame_columns(frame: Any) -> list[tuple[Hashable, Any]] | None:
    """Return the columns of a polars or an Arrow table with their names, or None for anything else."""
    if not _is_frame(frame):
        return None
    if hasattr(frame, "column_names"):
        return [*zip(frame.column_names, frame.columns, strict=True)]
    return [(column.name, column) for column in frame.lazy().collect()]


def _is_frame(values: Any) -> bool:
    kind = type(values)
    return kind.__module__.startswith(("polars", "pyarrow")) and kind.__name__.endswith(("Frame", "Table", "Batch"))


def is_labelled(values: Any) -> bool:
    """Return whether something is a DataArray or a table, is a list of those, or has been read from one."""
    if isinstance(values, Labelled):
        return bool(values.axes)
    if isinstance(values, list | tuple):
        return len(values) > 0 and all(is_data_array(part) or is_table(part) for part in values)
    return is_data_array(values) or is_table(values) or _is_frame(values)


def is_chunked(values: Any) -> bool:
    """Return whether something is a dask array, a DataArray of one, or a dict or a Dataset that holds one."""
    if isinstance(values, Mapping):
        return any(map(is_chunked, values.values()))
    array = values.data if is_data_array(values) and values.chunks else values
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


def read(values: Any, name: str, lazily: bool = False) -> Labelled:
    """Read any container as an array and its axes. A dask array is computed, unless `lazily`.

    The array keeps its type and its mask, and may be the caller's own.
    """
    if isinstance(values, Labelled):
        return values
    if isinstance(values, list | tuple) and is_labelled(values):
        first = read(values[0], name)
        parts = [like(part, [first.axes], f"entry {i} of {name}", "the first") for i, part in enumerate(values)]
        return Labelled(_array(parts, name), (Axis("member"), *first.axes), first.table)
    if (columns := frame_columns(values)) is not None:
        array = np.column_stack([as_array(column) for _, column in columns])
        return Labelled(array, (Axis(None, range(len(array)), False), Axis(None, [name for name, _ in columns])), True)
    if is_table(values):
        array = values.to_numpy()
        array = values.to_numpy(object, na_value=np.nan) if array.dtype == object else array
        return Labelled(array, tuple(map(_of_index, values.axes)), True)
    axes = tuple(_of_dimension(values, dim) for dim in values.dims) if is_data_array(values) else ()
    if lazily and is_chunked(values) and not isinstance(values, Mapping):
        return Labelled(values.data if is_data_array(values) else values, axes)
    return Labelled(_array(values, name), axes)


def _array(values: Any, name: str) -> NDArray[Any]:
    try:
        return as_array(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _of_index(index: Any) -> Axis:
    """Return the axis of a pandas index. A default RangeIndex is not firm."""
    if isinstance(index, sys.modules["pandas"].RangeIndex) and (index.start, index.step, index.name) == (0, 1, None):
        return Axis(index.name, range(len(index)), firm=False)
    return Axis(index.name, index.tolist(), levels=tuple(index.names) if index.nlevels > 1 else ())


def _of_dimension(array: Any, dim: Any) -> Axis:
    """Return the axis of a DataArray's dimension. Its labels are its coordinate, or else names that lie along it."""
    if dim in array.coords:
        index = array[dim].to_index()
        return _of_index(index)._replace(name=dim, labels=index.tolist(), firm=True)
    for coordinate in array.coords.values():
        names = coordinate.values.tolist() if coordinate.dims == (dim,) else []
        if names and isinstance(names[0], str) and len(set(names)) == len(names):
            return Axis(dim, names)
    return Axis(dim)


def named_members(axes: Axes) -> list[int]:
    """List the axes that have a usual name for the members."""
    return [dim for dim, axis in enumerate(axes) if str(axis.name).lower() in _MEMBER_NAMES]


def like(values: Any, references: Iterable[Axes], name: str, other: str) -> Any:
    """Return labelled values as an array that is arranged as the references are. Other values come back untouched."""
    if not is_labelled(values):
        return values.array if isinstance(values, Labelled) else values
    data = read(values, name)
    return arrange(data.axes, (), references, name, other).apply(data.array)


def square(matrix: Any, references: list[Axis], name: str, other: str, listed: Sequence[Axis] = ()) -> tuple[Any, Axis]:
    """Order a matrix's rows as the references are, and its columns as its rows. Also return the labels of both."""
    if not is_labelled(matrix) or len((data := read(matrix, name)).axes) != 2:
        return matrix, Axis()
    rows, columns = data.axes
    rows, columns = rows if rows.labels and rows.firm else columns, columns if columns.labels and columns.firm else rows
    order = order_of(rows, references, name, other, listed)
    rows = rows.taken(order)
    orders = order, order_of(columns, [rows], f"the columns of {name}", "its rows")
    return Arrangement((0, 1), orders).apply(data.array), rows._replace(name=None)


def rearranged(values: Any, arrangement: Arrangement) -> Any:
    """Apply an arrangement to values. A DataArray stays one, and anything else becomes an array."""
    if not is_data_array(values):
        return arrangement.apply(read(values, "values").array)
    dims = [values.dims[dim] for dim in arrangement.dims]
    orders = {dim: order for dim, order in zip(dims, arrangement.orders, strict=True) if order is not None}
    return values.transpose(*dims).isel(orders)


def refilled(template: Any, array: NDArray[Any], active: Any = True) -> Any:
    """Return a DataArray like `template`, with new values that it will save as they are.

    It loses its valid range, so what that marked as missing, outside the `active` cells, becomes NaN.
    """
    if active is not True and set(RANGES) & set(template.attrs):
        array = np.where(is_valid(template).data | active, array, np.nan)
    result = template.copy(data=array)
    result.attrs = {key: value for key, value in result.attrs.items() if key not in _STALE_ATTRIBUTES}
    result.encoding = {key: value for key, value in result.encoding.items() if key in _KEPT_ENCODING}
    return result


def like_a_member(ensemble: Any, member_axis: int, array: NDArray[Any], is_difference: bool) -> Any:
    """Return one state as a DataArray like one of the ensemble's members."""
    result = refilled(ensemble.isel({ensemble.dims[member_axis]: 0}, drop=True), array)
    if is_difference:  # An array that was opened without decoding still carries its file's offset.
        result.attrs.pop("add_offset", None)
    return without_references(result, set(ensemble.coords) - set(result.coords))


def without_references(variable: Any, lost: set[Hashable]) -> Any:
    """Remove these names from a variable's lists of other variables, in place, and return it."""
    for held in variable.attrs, variable.encoding:
        for key in {"coordinates", "ancillary_variables"} & {*held}:
            if names := [name for name in named_in(variable, key) if name not in lost]:
                held[key] = " ".join(names)
            elif held[key]:
                del held[key]
    return variable
