"""Checking an observation's arguments, for each of the ways in which its operator can be given."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, as_array, as_csr, as_finite, as_flags, as_floats
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._labels._containers import Labelled, is_labelled, read
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._entries import Entries, by_node, by_rows
from gmrf_enkf._labels._matching import Column, paired
from gmrf_enkf._labels._tables import read_places
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._operators._interpolation import interpolation_matrix
from gmrf_enkf.graphs._operators._placing import weights_at
from gmrf_enkf.graphs._states._alignment import as_state, one_variable
from gmrf_enkf.graphs._states._observed import (
    GivenNoise,
    join_mask,
    join_operator,
    join_values,
    numbered,
    observes_each_node,
)
from gmrf_enkf.graphs._states._predictions import Predictor
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._noise import read_noise
from gmrf_enkf.observations._unplaced import Outside, Unplaced


def read_linear(values: Any, H: Any, noise: GivenNoise, variable: Hashable = None) -> Unplaced:
    entries = Entries("values")
    given, noise = join_values(entries, values, noise)
    return _seen_through(H, entries, given, _read(given, noise), variable)


def read_counts(family: type[Counts], values: Any, H: Any, variable: Hashable, **settings: Any) -> Unplaced:
    """`settings` holds the family's further fields, in order, under the user's names for them."""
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
    """An observation's H without its values, with a column for each node. A table's rows stand for the values'."""
    if isinstance(H, Stored):
        raise TypeError(f"H must be a matrix or a dict of those, not {type(H).__name__}. See obs.on(graph).H.")
    matrices = [part for part in (H.values() if _is_by_variable(H) else [H]) if np.ndim(part) == 2]
    rows = next((read(part, "H").axes[:1] for part in matrices if is_labelled(part)), ())
    values = Labelled(np.zeros(np.shape(matrices[0])[0] if matrices else 1), rows, True)
    return read_linear(values, H, {"variance": 1.0}).on(domain, frame).H


def _is_by_variable(H: Any) -> bool:
    return isinstance(H, Mapping) and not sp.issparse(H)  # SciPy's dok format is a dict.


def _seen_through(H: Any, entries: Entries, given: Labelled, data: LinearData, variable: Hashable) -> Unplaced:
    if not _is_by_variable(H):
        return _with_matrix(H, "H", entries, given, data, variable)
    if variable is not None or not H:
        raise ValueError("A dict H must hold a matrix for each variable that is seen, and leaves no use for variable=")
    terms = []
    for name, part in H.items():
        if data.given > 1 and np.shape(part) == (data.given,):  # one covariate
            part = as_floats(entries.join(part, f"H[{name!r}]"), f"H[{name!r}]")[:, None]
        terms.append(_with_matrix(part, f"H[{name!r}]", entries, given, data, name))
    return Unplaced(data, terms=tuple(terms))


def _with_matrix(
    H: Any, name: str, entries: Entries, given: Labelled, data: LinearData, variable: Hashable
) -> Unplaced:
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
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        raise TypeError(f"nodes must be a sequence of labels, not {nodes!r}. Put a single label in a list.")
    given: Any = nodes if hasattr(nodes, "__array__") else list(nodes)
    if (flags := as_flags(given)) is not None:
        mask, values, noise = join_mask(given, flags, values, noise)
        _check_count(data := _read(values, noise), int(flags.sum()), "nodes", "True entries")
        return Unplaced(data, variable, mask)
    entries = by_node(given) if any(map(is_labelled, (values, *noise.values()))) else Entries("nodes")
    _check_count(data := _read(*join_values(entries, values, noise)), len(given), "nodes", "labels")
    used = [given[i] for i in data.numbers] if isinstance(given, list) else as_array(given)[data.numbers]
    return Unplaced(data, variable, used)


def read_interpolated(
    domain: Domain, coordinates: Any, values: Any, noise: GivenNoise, outside: str, variable: Hashable
) -> Unplaced:
    domain = one_variable(domain, variable)[0] if isinstance(domain, Variables) else domain
    entries = Entries("coordinates")
    coordinates = read_places(by_rows(coordinates, values, "coordinates"))
    described = coordinates.axes[-1].described if isinstance(coordinates, Labelled) and coordinates.axes else ()
    places = np.atleast_1d(as_floats(entries.join(coordinates, "coordinates"), "coordinates"))
    given, noise = join_values(entries, values, noise)
    array = np.atleast_1d(as_floats(given.array, "values"))
    places = places[None] if places.ndim == array.size == 1 else places
    if len(places) != array.size:
        raise ValueError(f"coordinates has {len(places)} rows, but there are {array.size} values")
    numbers = np.flatnonzero(~np.isnan(array))
    if domain.width and domain.width <= len(described) <= len(domain.described):
        columns = [Coordinate(*each) for each in described]
        order = paired(domain.described[: domain.width], columns, from_last=False, ordered=False)
        order += [column for column in range(len(columns)) if column not in order]
        table = [Column(columns[column], places[numbers, column]) for column in order]
        H = weights_at(domain, table, numbers, refuses(outside), insisted=False)
    else:
        H = interpolation_matrix(domain, places[numbers], numbers, refuses(outside))
    return replace(located(array, noise, H), variable=variable)


def refuses(outside: str) -> bool:
    if outside not in ("raise", "drop"):
        raise ValueError(f'outside must be "raise" or "drop", not {outside!r}')
    return outside == "raise"


def located(values: Floats, noise: GivenNoise, H: sp.csr_array) -> Unplaced:
    """H has a row for each value that is not NaN, which is empty where that lies outside."""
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
    given, noise = join_values(Entries("values"), values, noise)
    return Unplaced(_read(given, noise), predictor=Predictor.of(predict, given, at, variable))


def read_equations(A: Any, values: Any, domain: Domain, frame: Axes) -> tuple[sp.csr_array, Floats]:
    """The two sides of A x = values, which are read as an observation's are. One value serves every row."""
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


def _read(values: Labelled, noise: GivenNoise) -> LinearData:
    """The values that are not missing and their noise, with an H that has no columns yet."""
    array = np.atleast_1d(as_floats(values.array, "values"))
    if np.isinf(array).any():
        raise ValueError(f"Observation {np.isinf(array).argmax()} is infinite. Make it NaN to leave it out.")
    used = ~np.isnan(array)
    H = sp.csr_array((int(used.sum()), 0))
    return LinearData(array[used], H, read_noise(used, **noise), np.flatnonzero(used), int((~used).sum()))


def _check_count(data: LinearData, count: int, name: str, items: str) -> None:
    if count != data.given:
        raise ValueError(f"{name} has {count} {items}, but there are {data.given} values")
