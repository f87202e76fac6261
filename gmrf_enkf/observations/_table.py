"""Reading observations from one table, which has a row for each value."""

from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Ints
from gmrf_enkf._labels._matching import Column, candidates, paired
from gmrf_enkf._labels._tables import Table
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Number, Variables, part_of
from gmrf_enkf.graphs._operators._placing import weights_at
from gmrf_enkf.observations._reading import located, refuses
from gmrf_enkf.observations._unplaced import Unplaced


def read_table(
    domain: Domain,
    given: Any,
    value: Hashable,
    std: Any,
    variable: Hashable,
    outside: str,
    coordinates: Any,
    units: Mapping[Hashable, str] | None,
) -> Unplaced:
    table = Table(given, units)
    refuse = refuses(outside)
    data = [table.find(value, "value"), *([] if isinstance(std, Real) else [table.find(std, "std")])]
    table.follow(data[0])
    values = table.numbers(data[0])
    noise = std if isinstance(std, Real) else table.numbers(data[1])
    numbers = np.flatnonzero(~np.isnan(values))
    entries = [np.empty((3, 0))]
    for part, first, rows in _by_variable(domain, table, variable, numbers):
        if isinstance(part, Number):
            own = sp.coo_array(np.ones((len(rows), 1)))
        else:
            columns = (table.column(column) for column in _places(part, table, coordinates, data))
            places = [Column(column.coordinate, column.values[rows]) for column in columns]
            own = weights_at(part, places, rows, refuse, insisted=coordinates is not None).tocoo()
        entries.append(np.array([np.searchsorted(numbers, rows[own.row]), first + own.col.astype(np.int64), own.data]))
    *ends, weights = np.hstack(entries)
    H = sp.csr_array((weights, tuple(np.array(ends, np.int64))), shape=(len(numbers), len(domain)))
    return located(values, {"std": noise}, H)


def _by_variable(domain: Domain, table: Table, variable: Hashable, rows: Ints) -> Iterator[tuple[Domain, int, Ints]]:
    """For each variable that these rows see: its graph, its first column, and its rows."""
    known = [*domain.parts] if isinstance(domain, Variables) else []
    if variable is None and len(known) > 1:
        raise ValueError(
            f"Name the column that says which of {known} each row sees, with variable=. The columns are {table.names}."
        )
    if variable is None or (variable in known and variable not in table.names):
        names = [variable or next(iter(known), None)] * len(rows)
    else:
        names = table.entries(table.find(variable, "variable"))[rows].tolist()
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


def _places(domain: Domain, table: Table, coordinates: Any, data: list[int]) -> list[int]:
    """The column for each of a graph's coordinates, and then any that may hold its selected level.

    The columns in `data` hold the values and their noise, which may be a height or a pressure too.
    """
    if domain.width == 0:
        raise ValueError("A table's places need a graph with coordinates. Use Observation.at.")
    wanted = domain.described[: domain.width]
    if coordinates is None:
        pool = [column for column in range(len(table.names)) if column not in data]
    else:
        pool = [
            table.find(name, "coordinates") for name in ([coordinates] if isinstance(coordinates, str) else coordinates)
        ]
    columns = [table.coordinate(column) for column in pool]
    if coordinates is not None:
        if len(pool) < len(wanted):
            raise ValueError(f"coordinates names {len(pool)} columns, but the graph has {len(wanted)} coordinates")
        found = [pool[i] for i in paired(wanted, columns, from_last=not domain.spherical, ordered=True)]
    elif not any(each.name is not None or each.role for each in wanted):
        raise ValueError(
            "The graph's coordinates have no names, so say which columns hold them, in the graph's order, with "
            f"coordinates=. The columns are {table.names}."
        )
    else:
        found = [
            table.one(
                [pool[i] for i in candidates(each, columns)],
                f"the coordinate {each.name or each.kind!r}",
                "coordinates",
            )
            for each in wanted
        ]
    levels = [pool[i] for each in domain.described[domain.width :] for i in candidates(each, columns)]
    return found + [column for column in dict.fromkeys(levels) if column not in found]
