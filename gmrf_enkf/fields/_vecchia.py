"""Vecchia's approximation: each node's regression on its parents, under a covariance function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, index_arrays, inverse_of, rows_of
from gmrf_enkf._regression._tables import TableLayout, packed, regress, table_spans
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import spans, thread_map
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.graphs._geometry import _paths
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes

Covariance = Callable[..., Any]

_PAIRS = 2**18  # that are handled together
_SINGULAR = 1e-14  # A conditional variance below this share of the variance is rounding.


def regressions(structure: Structure, covariance: Covariance, by_path: bool) -> tuple[Floats, Floats]:
    """The weights and the conditional variances, arranged as `structure.rows()` is.

    Families overlap, so the function is called once for each pair that meets in any: the entries of Q.
    """
    domain = structure.domain
    start, parents, order = structure.rows()
    indptr, indices = index_arrays(sp.csr_array(sp.tril(structure.pattern(), format="csr")).sorted_indices())
    known = indptr, indices, _evaluate(structure, covariance, rows_of(indptr), indices, by_path)
    weights, variances = np.empty(len(parents)), np.empty(len(order))

    def of_span(span: tuple[int, int]) -> None:
        layout = TableLayout(start, parents, np.arange(*span))
        tables = _lanes.zeros(layout.offsets[-1])
        _fill(known, order, layout.families, layout.first, layout.offsets, tables)
        floors = _SINGULAR * np.abs(tables[layout.diagonal()])
        regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, variances)
        sound = np.logical_and.reduceat(tables[layout.diagonal()] ** 2 > floors, layout.first[:-1])
        variances[layout.rows[~sound]] = 0

    thread_map(of_span, table_spans(start))
    if not (variances > 0).all():
        node = domain.label(int(order[np.argmin(variances > 0)]))
        raise NotPositiveDefiniteError(
            f"The covariance of node {node!r} and its parents is singular, or not positive definite. Check that it "
            "is valid, and that no two nodes coincide. A very smooth one needs a small nugget at distance 0."
        )
    return weights, variances


def _evaluate(structure: Structure, covariance: Covariance, first: Ints, second: Ints, by_path: bool) -> Floats:
    if not callable(covariance):
        raise TypeError(f"covariance must be a function covariance(a, b), not {type(covariance).__name__}")
    values = (_of_paths if by_path else _of_places)(structure, covariance, first, second)
    if not np.isfinite(values).all():
        entry = np.argmin(np.isfinite(values))
        a, b = structure.domain.labels_of(np.array([first[entry], second[entry]]))
        raise ValueError(f"The covariance of the nodes {a!r} and {b!r} is {values[entry]}. Check it at distance 0 too.")
    return values


def _of_places(structure: Structure, covariance: Covariance, first: Ints, second: Ints) -> Floats:
    if (points := structure.domain.coordinates) is None:
        raise ValueError('from_covariance needs a graph with coordinates, or else distance="path"')

    def between(a: Ints, b: Ints) -> Floats:
        return _for_each_pair(covariance, "a, b", points[a], points[b])

    few = np.arange(0, len(first), -(-len(first) // 64))
    forth, back = between(first[few], second[few]), between(second[few], first[few])
    if (np.abs(forth - back) > 1e-6 * np.abs(forth).max()).any():
        raise ValueError("covariance(a, b) must equal covariance(b, a)")
    return np.concatenate([between(first[a:b], second[a:b]) for a, b in spans(len(first), _PAIRS)])


def _of_paths(structure: Structure, covariance: Covariance, first: Ints, second: Ints) -> Floats:
    """Nodes that no path joins are independent. A search starts from the later node, whose partners lie nearer."""
    rank = inverse_of(structure.dag.order)
    ends = np.where(rank[first] > rank[second], [first, second], [second, first])
    far = _paths.between(structure.domain.lengths, *ends)
    values = np.zeros(len(first))
    values[far < np.inf] = _for_each_pair(covariance, "d", far[far < np.inf])
    return values


def _for_each_pair(covariance: Covariance, names: str, *arguments: Floats) -> Floats:
    found = as_floats(covariance(*arguments), "The covariance")
    count = len(arguments[0])
    if found.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"covariance({names}) must give a value for each pair of places. For arrays of the shape "
            f"{arguments[0].shape} that is the shape {(count,)}, but it gave {found.shape}."
        )
    return found.ravel()


@kernel
def _fill(
    known: tuple[Ints, Ints, Floats], order: Ints, families: Ints, first: Ints, offsets: Ints, out: Floats
) -> None:
    """Each family's covariance matrix. Padding is independent."""
    for group in range(len(first) - 1):
        for lane in range(_lanes.WIDTH):
            family = families[first[group] : first[group + 1], lane]
            table = out[offsets[group] :, lane]
            for i in range(len(family)):
                for j in range(i + 1):
                    real = family[i] >= 0 and family[j] >= 0
                    table[packed(i) + j] = _entry(known, order[family[i]], order[family[j]]) if real else i == j


@kernel
def _entry(known: tuple[Ints, Ints, Floats], a: int, b: int) -> float:
    """By bisection, in a lower triangle."""
    indptr, indices, values = known
    low = indptr[max(a, b)]
    high = indptr[max(a, b) + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if indices[middle] < min(a, b) else (low, middle)
    return values[low]
