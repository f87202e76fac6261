"""Reading observations from one table, which has a row for each value."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats
from gmrf_enkf._labels._containers import is_dataset, read
from gmrf_enkf._labels._meaning import is_spelt, matches, measure_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Number, Variables, part_of
from gmrf_enkf.graphs._operators._interpolation import interpolation_matrix
from gmrf_enkf.observations._reading import located, refuses
from gmrf_enkf.observations._unplaced import Unplaced


class _Table:
    """The columns of a DataFrame, a dict, a Dataset or a structured array. A DataFrame's named index counts too."""

    def __init__(self, table: Any) -> None:
        if hasattr(table, "iloc") and hasattr(table, "columns"):
            index = [(name, table.index.get_level_values(name)) for name in table.index.names if name is not None]
            pairs = [*table.items(), *(pair for pair in index if pair[0] not in table.columns)]
        elif isinstance(table, Mapping):
            pairs = [*(table.variables if is_dataset(table) else table).items()]  # type: ignore[attr-defined]
        elif getattr(getattr(table, "dtype", None), "names", None):
            pairs = [(name, table[name]) for name in table.dtype.names]
        else:
            raise TypeError(f"table must be a DataFrame or a dict of columns, not {type(table).__name__}")
        self.names, self._columns = [name for name, _ in pairs], [column for _, column in pairs]

    def find(self, name: Hashable, argument: str) -> int:
        found = [i for i, own in enumerate(self.names) if own == name]
        return self.one(found or [i for i, own in enumerate(self.names) if is_spelt(own, name)], repr(name), argument)

    def one(self, found: list[int], what: str, argument: str) -> int:
        if len(found) == 1:
            return found[0]
        fault = f"several columns for {what}: {[self.names[i] for i in found]}" if found else f"no column for {what}"
        hint = " It has only one: check its file's separator." * (len(self.names) == 1)
        raise ValueError(f"table has {fault}. Its columns are {self.names}. Name the right one with {argument}=.{hint}")

    def entries(self, column: int, count: int | None = None) -> Any:
        array = read(self._columns[column], f"The column {self.names[column]!r}").array
        if array.ndim > 1 or (count is not None and array.ndim and len(array) != count):
            raise ValueError(
                f"The column {self.names[column]!r} has the shape {array.shape}, unlike that of the values"
            )
        return np.ma.resize(array, count or array.size) if array.ndim == 0 else array

    def numbers(self, column: int, count: int | None = None) -> Floats:
        array = self.entries(column, count)
        if array.dtype.kind in "OUS" and (texts := [item for item in array.tolist() if isinstance(item, str | bytes)]):
            example = next((text for text in texts if not _is_number(text)), texts[0])
            raise ValueError(
                f"The column {self.names[column]!r} holds text, such as {example!r}, and not numbers. With decimal "
                'commas, read it with pandas.read_csv(..., decimal=","), and name marks for missing values in '
                "na_values=."
            )
        if array.dtype.kind in "Mm":
            raise ValueError(f"The column {self.names[column]!r} holds times, and not numbers")
        return as_floats(array, f"The column {self.names[column]!r}")


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def read_table(
    domain: Domain, given: Any, value: Hashable, std: Any, variable: Hashable, outside: str, coordinates: Any
) -> Unplaced:
    table, refuse = _Table(given), refuses(outside)
    values = table.numbers(table.find(value, "value"))
    noise = std if isinstance(std, Real) else table.numbers(table.find(std, "std"), len(values))
    numbers, entries = np.flatnonzero(~np.isnan(values)), [np.empty((3, 0))]
    for part, first, rows in _by_variable(domain, table, variable, numbers, len(values)):
        if isinstance(part, Number):
            own = sp.coo_array(np.ones((len(rows), 1)))
        else:
            places = [table.numbers(column, len(values))[rows] for column in _places(part, table, coordinates)]
            own = interpolation_matrix(part, np.column_stack(places), rows, refuse).tocoo()
        entries.append(np.array([np.searchsorted(numbers, rows[own.row]), first + own.col.astype(np.int64), own.data]))
    *ends, weights = np.hstack(entries)
    H = sp.csr_array((weights, tuple(np.array(ends, np.int64))), shape=(len(numbers), len(domain)))
    return located(values, {"std": noise}, H)


def _by_variable(
    domain: Domain, table: _Table, variable: Hashable, rows: Ints, count: int
) -> Iterator[tuple[Domain, int, Ints]]:
    """For each variable that these rows see: its graph, its first column, and its rows."""
    known = [*domain.parts] if isinstance(domain, Variables) else []
    if variable is None and len(known) > 1:
        raise ValueError(
            f"Name the column that says which of {known} each row sees, with variable=. The columns are {table.names}."
        )
    if variable is None or (variable in known and variable not in table.names):
        names = [variable or next(iter(known), None)] * len(rows)
    else:
        names = table.entries(table.find(variable, "variable"), count)[rows].tolist()
        names = [name.strip() if isinstance(name, str) and name not in known else name for name in names]
    codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
    if not known and len(codes) > 1:
        raise ValueError(f"table holds the variables {list(codes)}, but the graph has only one. Select its rows.")
    of_row = np.array([codes[name] for name in names])
    for name, code in codes.items():
        if known and name not in known:
            raise ValueError(f"Row {rows[of_row == code][0]} of table sees {name!r}, but the state has only {known}")
        part, span = part_of(domain, name) if known else (domain, slice(0, None))
        yield part, span.start, rows[of_row == code]


def _places(domain: Domain, table: _Table, coordinates: Any) -> list[int]:
    """The column for each of a graph's coordinates."""
    if domain.width == 0:
        raise ValueError("A table's places need a graph with coordinates. Use Observation.at.")
    known = domain.dimensions[0].labels if domain.dimensions and domain.dimensions[0].firm else None
    wanted: Sequence[Hashable] = known or [None] * domain.width
    if coordinates is not None:
        return _named_places(domain, wanted, table, [coordinates] if isinstance(coordinates, str) else [*coordinates])
    if not (known or domain.spherical):
        raise ValueError(
            "The graph's coordinates have no names, so say which columns hold them, in the graph's order, with "
            f"coordinates=. The columns are {table.names}."
        )
    found, usual = matches(wanted, table.names, domain.spherical), ["longitude", "latitude", *["level"] * domain.width]
    columns = [
        table.one(own, f"the coordinate {wanted[i] or usual[i]!r}", "coordinates") for i, own in enumerate(found)
    ]
    for place, column in enumerate(columns):
        _check_measure(np.asarray(domain.coordinates)[:, place], wanted[place], table.names[column])
    return columns


def _check_measure(values: Floats, name: Hashable, column: Hashable) -> None:
    """A depth is no pressure, and no number of a model's level."""
    if (given := measure_of(column)) is None or given == measure_of(name):
        return
    levels = np.unique(values)
    counts = levels[0] in (0, 1) and bool((np.diff(levels) == 1).all())
    if counts or measure_of(name):
        raise ValueError(
            f"The column {column!r} holds a {given}, but the graph's levels {name!r} are "
            f"{'only numbered' if counts else f'a {measure_of(name)}'}. Convert it, or insist with coordinates=."
        )


def _named_places(domain: Domain, wanted: Sequence[Hashable], table: _Table, names: list[Hashable]) -> list[int]:
    """The names go by their meaning where they have one, and else by position. A surface leaves out the level."""
    if len(names) < len(wanted):
        raise ValueError(f"coordinates names {len(names)} columns, but the graph has {len(wanted)} coordinates")
    found = matches(wanted, names, domain.spherical)
    taken = [own[0] for own in found if len(own) == 1]
    rest, count = [i for i in range(len(names)) if i not in taken], len(wanted) - len(taken)
    free = iter(rest if domain.spherical else rest[len(rest) - count :])
    return [table.find(names[own[0] if len(own) == 1 else next(free)], "coordinates") for own in found]
