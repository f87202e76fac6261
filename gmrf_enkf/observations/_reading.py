"""Checking an observation's arguments, for each of the ways in which its operator can be given.

Each `read_...` function serves one constructor of `Observation`, and returns an `Unplaced`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_array, as_csr, as_finite, as_flags, as_floats, as_labels, as_sequence
from gmrf_enkf._domains._composite import Number, Variables, part_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._interpolation import interpolation_matrix, weights_at
from gmrf_enkf._ensembles._alignment import as_state, one_variable
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._containers import Labelled, is_labelled, read
from gmrf_enkf._labels._entries import Entries, by_node, by_rows
from gmrf_enkf._labels._places import places_table
from gmrf_enkf._labels._tables import Table
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.observations._arguments import (
    GivenNoise,
    Predictor,
    join_mask,
    join_operator,
    join_values,
    numbered,
    observes_each_node,
)
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import LinearData, read_noise
from gmrf_enkf.observations._unplaced import Outside, Unplaced


def read_linear(values: Any, H: Any, noise: GivenNoise, variable: Hashable = None) -> Unplaced:
    """Read values that are seen through a matrix H, or through a dict of matrices by variable."""
    entries = Entries("values")
    given, noise = join_values(entries, values, noise)
    return _seen_through(H, entries, given, _read(given, noise), variable)


def read_counts(family: type[Counts], values: Any, H: Any, variable: Hashable, **settings: Any) -> Unplaced:
    """Read counts of one family. `settings` holds the family's further fields in order, such as the exposure."""
    entries = Entries(family.arguments[0])
    given, joined = join_values(entries, values, settings)
    data = _read(given, {"variance": 1.0})
    fields = []
    for name in settings:
        array = as_floats(joined[name], name)
        if array.size != 1 and array.shape not in (np.shape(given.array), (data.given,)):
            raise ValueError(f"{name} has the shape {array.shape}, but there are {data.given} observations")
        fields.append(np.broadcast_to(array.ravel(), data.given)[data.numbers])
    counts = family(data.values, *fields)
    counts.check(data.numbers)
    return replace(_seen_through(H, entries, given, data, variable), counts=counts)


def read_operator(H: Any, domain: Domain, frame: Axes) -> sp.csr_array:
    """Read an H that comes without values, as in a prediction, and return it with a column for each node."""
    if isinstance(H, Stored):
        raise TypeError(f"H must be a matrix or a dict of those, not {type(H).__name__}. See obs.on(graph).H.")
    matrices = [part for part in (H.values() if _is_by_variable(H) else [H]) if np.ndim(part) == 2]
    rows = next((read(part, "H").axes[:1] for part in matrices if is_labelled(part)), ())
    values = Labelled(np.zeros(np.shape(matrices[0])[0] if matrices else 1), rows, True)
    return read_linear(values, H, {"variance": 1.0}).on(domain, frame).H


def _is_by_variable(H: Any) -> bool:
    return isinstance(H, Mapping) and not sp.issparse(H)  # SciPy's dok format is a dict.


def _seen_through(H: Any, entries: Entries, given: Labelled, data: LinearData, variable: Hashable) -> Unplaced:
    """Give checked values their operator H, which is a matrix or a dict of matrices by variable."""
    if not _is_by_variable(H):
        return replace(_with_matrix(H, "H", entries, given, data, variable), labels=_labels_of(entries))
    if variable is not None or not H:
        raise ValueError("A dict H must hold a matrix for each variable that is seen, and leaves no use for variable=")
    terms = []
    for name, part in H.items():
        if data.given > 1 and np.shape(part) == (data.given,):  # one covariate
            part = as_floats(entries.join(part, f"H[{name!r}]"), f"H[{name!r}]")[:, None]
        terms.append(_with_matrix(part, f"H[{name!r}]", entries, given, data, name))
    return Unplaced(data, terms=tuple(terms), labels=_labels_of(entries))


def _labels_of(entries: Entries) -> Axes:
    """Return the axis that the first labelled argument gave to the values, if there was one."""
    return tuple(axis for axis in entries.known[::-1] if axis.labels is not None)[:1]


def _with_matrix(
    H: Any, name: str, entries: Entries, given: Labelled, data: LinearData, variable: Hashable
) -> Unplaced:
    """Align one matrix's rows with the values, and keep its columns' labels until a graph can order them."""
    H, columns = join_operator(entries, H, given)
    if not sp.issparse(H):
        H = np.atleast_2d(as_floats(H, name))
        if H.ndim == 2 and data.missing and len(H) == data.given:  # A missing value needs no covariates.
            H = np.where(np.isin(np.arange(len(H)), data.numbers)[:, None] | np.isfinite(H), H, 0.0)
    matrix = as_csr(H.reshape((1, -1)) if H.ndim == 1 else H, name)
    _check_count(data, matrix.shape[0], name, "rows")
    matrix.eliminate_zeros()
    data = replace(data, H=matrix[data.numbers] if data.missing else matrix)
    if given.axes and columns is None and observes_each_node(matrix):
        return Unplaced(data, variable, as_state=(numbered(given.array.shape, given.axes, given.table), matrix))
    return Unplaced(data, variable, columns=columns)


def read_direct(nodes: Any, values: Any, noise: GivenNoise, variable: Hashable) -> Unplaced:
    """Read values at nodes, which are given by their labels or by a boolean mask."""
    given = as_sequence(nodes, "nodes")
    if (flags := as_flags(given)) is not None:
        mask, values, noise = join_mask(given, flags, values, noise)
        _check_count(data := _read(values, noise), int(flags.sum()), "nodes", "True entries")
        return Unplaced(data, variable, mask)
    entries = by_node(given) if any(map(is_labelled, (values, *noise.values()))) else Entries("nodes")
    _check_count(data := _read(*join_values(entries, values, noise)), len(given), "nodes", "labels")
    used = [given[i] for i in data.numbers] if isinstance(given, list) else as_array(given)[data.numbers]
    return Unplaced(data, variable, used, labels=_labels_of(entries))


def read_interpolated(
    domain: Domain, coordinates: Any, values: Any, noise: GivenNoise, outside: str, variable: Hashable
) -> Unplaced:
    """Read values at places between the nodes, and make the H that interpolates there."""
    domain = one_variable(domain, variable)[0] if isinstance(domain, Variables) else domain
    coordinates = by_rows(coordinates, values, "coordinates")
    table = places_table(coordinates, domain.width if np.size(values) == 1 else 1)
    entries = Entries("coordinates", *([table.rows] if table else []))
    if table is None:
        places = np.atleast_1d(as_floats(entries.join(coordinates, "coordinates"), "coordinates"))
    given, noise = join_values(entries, values, noise)
    array = np.atleast_1d(as_floats(given.array, "values"))
    count = len(table.entries(table.own[0])) if table else 1 if places.ndim == array.size == 1 else len(places)
    if count != array.size:
        raise ValueError(f"coordinates has {count} rows, but there are {array.size} values")
    numbers = np.flatnonzero(~np.isnan(array))
    if table:
        H = weights_at(domain, table, table.own, "places", numbers, _refuses_outside(outside))
    else:
        H = interpolation_matrix(domain, places.reshape(count, -1)[numbers], numbers, _refuses_outside(outside))
    return replace(_interpolated(array, noise, H), variable=variable, labels=_labels_of(entries))


def _refuses_outside(outside: str) -> bool:
    """Check the user's ``outside``, and return whether a place outside the graph is an error."""
    if outside not in ("raise", "drop"):
        raise ValueError(f'outside must be "raise" or "drop", not {outside!r}')
    return outside == "raise"


def _interpolated(values: Floats, noise: GivenNoise, H: sp.csr_array) -> Unplaced:
    """Make the observation of values that an H interpolates, and set aside those that lie outside the graph.

    H has a row for each value that is not NaN. That row is empty if the value's place lies outside.
    """
    inside = np.diff(H.indptr) > 0
    numbers = np.flatnonzero(~np.isnan(values))
    kept = values.copy()
    kept.flat[lost := numbers[~inside]] = np.nan
    data = replace(_read(Labelled(kept), noise), H=H[np.flatnonzero(inside)])
    if len(lost) == 0:
        return Unplaced(data, interpolated=True)
    try:
        std = np.sqrt(read_noise(~np.isnan(values), **noise).variance[~inside])
    except ValueError:  # A value that is not used needs no noise.
        std = np.full(len(lost), np.nan)
    return Unplaced(data, outside=Outside(lost, values.flat[lost], std), interpolated=True)


def read_nonlinear(values: Any, predict: Any, at: Any, noise: GivenNoise, variable: Hashable) -> Unplaced:
    """Read values that the user's own function predicts."""
    given, noise = join_values(Entries("values"), values, noise)
    return Unplaced(_read(given, noise), predictor=Predictor.of(predict, given, at, variable))


def read_equations(A: Any, values: Any, domain: Domain, frame: Axes) -> tuple[sp.csr_array, Floats]:
    """Read the constraints A x = values as an observation is read, and return A and the values.

    One number in `values` serves every row. A single row of A may also be given in the shape of a state.
    """
    grid = domain.shape if isinstance(domain, Grid) else (len(domain),)
    if isinstance(A, Mapping) or (
        not sp.issparse(A) and (np.ndim(A) == 1 or np.shape(A)[-len(grid) :] == grid != (len(domain),))
    ):
        A = np.atleast_2d(as_state(domain, A, "A", frame))
    if (given := as_finite(values, "values")).ndim == 0:
        values = np.full(np.shape(A)[0] if np.ndim(A) == 2 else 1, given)
    try:
        exact = read_linear(values, A, {"variance": 1.0}).on(domain, frame)
    except ValueError as error:
        raise ValueError(f"A and values must be like an observation's H and values, but {error}") from None
    return exact.H, exact.values


def read_groups(groups: Any, parts: list[Unplaced]) -> Ints:
    """Number the groups of the values in use, from a label for each of those or for each value that was given."""
    given: list[tuple[Hashable, bool]] = []  # each value's own label, and whether that is firm
    used: list[int] = []
    for part in parts:
        own = (
            part.labels[0]
            if part.labels and part.labels[0].labels is not None
            else Axis(None, range(part.data.given), False)
        )
        used += [] if part.withheld else (len(given) + part.data.numbers).tolist()
        given += [(label, own.firm) for label in own.labels or ()]
    groups = as_sequence(groups, "groups")
    if len(groups) not in (len(given), len(used)) and np.size(groups) != len(given):
        raise ValueError(
            f"groups has {len(groups)} labels, but there are {len(given)} values, of which {len(used)} are used"
        )
    rows = [given[number] for number in used] if len(groups) == len(used) else given
    axis = Axis(None, [label for label, _ in rows], all(firm for _, firm in rows))
    groups = Entries("the values", axis).join(groups, "groups")
    labels = as_labels(groups if len(groups) == len(rows) else np.ravel(groups))
    labels = labels if len(labels) == len(used) else [labels[number] for number in used]
    if lacking := [number for number, label in zip(used, labels, strict=True) if label is None or label != label]:
        raise ValueError(f"groups has no label for observation {lacking[0]}")
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels], np.int64)


def _read(values: Labelled, noise: GivenNoise) -> LinearData:
    """Return the values that are not missing and their noise, with an H that has no columns yet."""
    array = np.atleast_1d(as_floats(values.array, "values"))
    if np.isinf(array).any():
        raise ValueError(f"Observation {np.isinf(array).argmax()} is infinite. Make it NaN to leave it out.")
    used = ~np.isnan(array)
    H = sp.csr_array((int(used.sum()), 0))
    return LinearData(array[used], H, read_noise(used, **noise), np.flatnonzero(used), int((~used).sum()))


def _check_count(data: LinearData, count: int, name: str, items: str) -> None:
    """Refuse an argument that does not have one item for each value."""
    if count != data.given:
        raise ValueError(f"{name} has {count} {items}, but there are {data.given} values")


# ----------------------------------------------------------------------------------------------------------------------
# Reading observations from one table, which has a row for each value.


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
    """Read a table's values, noise and places, and make the H that interpolates each row's variable there."""
    table = Table(given, units)
    refuse = _refuses_outside(outside)
    data = [table.find(value, "value"), *([] if isinstance(std, Real) else [table.find(std, "std")])]
    table.follow(data[0])
    values = table.numbers(data[0])
    noise = std if isinstance(std, Real) else table.numbers(data[1])
    numbers = np.flatnonzero(~np.isnan(values))
    if coordinates is None:  # An observed value may be a height or a pressure too, but it is never a coordinate.
        pool = [column for column in range(len(table.names)) if column not in data]
    else:
        names = [coordinates] if isinstance(coordinates, str) else as_sequence(coordinates, "coordinates")
        pool = [table.find(name, "coordinates") for name in names]
    entries = [np.empty((3, 0))]  # the rows, the columns and the weights of H
    for part, first, rows in _by_variable(domain, table, variable, numbers):
        if isinstance(part, Number):
            own = sp.coo_array(np.ones((len(rows), 1)))
        else:
            own = weights_at(part, table, pool, "table" if coordinates is None else "named", rows, refuse).tocoo()
        entries.append(np.array([np.searchsorted(numbers, rows[own.row]), first + own.col.astype(np.int64), own.data]))
    *ends, weights = np.hstack(entries)
    H = sp.csr_array((weights, tuple(np.array(ends, np.int64))), shape=(len(numbers), len(domain)))
    return replace(_interpolated(values, {"std": noise}, H), labels=(table.rows,))


def _by_variable(domain: Domain, table: Table, variable: Hashable, rows: Ints) -> Iterator[tuple[Domain, int, Ints]]:
    """Yield, for each variable that these rows see, its graph, its first column in the state, and its rows."""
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
