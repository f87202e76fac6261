"""Vecchia's approximation: each node's regression on its parents, under a covariance function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, index_arrays, inverse_of, rows_of
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import spans, thread_map
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.graphs._geometry import _paths
from gmrf_enkf.graphs._parents._structure import Structure

Covariance = Callable[..., Any]

_PAIRS, _ROWS = 2**18, 2**12  # that are handled together
_SINGULAR = 1e-14  # A conditional variance below this share of the variance is rounding.


def regressions(structure: Structure, covariance: Covariance, by_path: bool) -> tuple[Floats, Floats]:
    """The weights and the conditional variances, arranged as `structure.rows()` is.

    Families overlap, so the function is called once for each pair that meets in any: the entries of Q.
    """
    domain, (start, parents, order) = structure.domain, structure.rows()
    indptr, indices = index_arrays(sp.csr_array(sp.tril(structure.pattern(), format="csr")).sorted_indices())
    known = indptr, indices, _evaluate(structure, covariance, rows_of(indptr), indices, by_path)
    weights, variances = np.empty(len(parents)), np.empty(len(order))
    thread_map(lambda span: _regress(known, start, parents, order, weights, variances, *span), spans(len(order), _ROWS))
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
    far, values = _paths.between(structure.domain.lengths, *ends), np.zeros(len(first))
    values[far < np.inf] = _for_each_pair(covariance, "d", far[far < np.inf])
    return values


def _for_each_pair(covariance: Covariance, names: str, *arguments: Floats) -> Floats:
    found, count = as_floats(covariance(*arguments), "The covariance"), len(arguments[0])
    if found.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"covariance({names}) must give a value for each pair of places. For arrays of the shape "
            f"{arguments[0].shape} that is the shape {(count,)}, but it gave {found.shape}."
        )
    return found.ravel()


@kernel
def _regress(
    known: tuple[Ints, Ints, Floats],
    start: Ints,
    parents: Ints,
    order: Ints,
    weights: Floats,
    variances: Floats,
    first: int,
    stop: int,
) -> None:
    """With the node last in its family, the factor's last row holds the regression. A variance of 0 marks a failure."""
    for row in range(first, stop):
        size = start[row + 1] - start[row]
        L = np.empty((size + 1, size + 1))
        for i in range(size + 1):
            a = order[parents[start[row] + i] if i < size else row]
            for j in range(i + 1):
                L[i, j] = _entry(known, a, order[parents[start[row] + j] if j < size else row])
        variances[row] = L[size, size] ** 2 if _factor(L) else 0.0
        for i in range(size - 1, -1, -1):
            weights[start[row] + i] = L[size, i] / L[i, i]
            for j in range(i):
                L[size, j] -= L[i, j] * weights[start[row] + i]


@kernel
def _entry(known: tuple[Ints, Ints, Floats], a: int, b: int) -> float:
    """By bisection, in a lower triangle."""
    indptr, indices, values = known
    low, high = indptr[max(a, b)], indptr[max(a, b) + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if indices[middle] < min(a, b) else (low, middle)
    return values[low]


@kernel
def _factor(L: Floats) -> bool:
    """Cholesky in place, unless the matrix is singular."""
    for i in range(len(L)):
        for j in range(i + 1):
            rest = L[i, j]
            for m in range(j):
                rest -= L[i, m] * L[j, m]
            if j == i and not rest > _SINGULAR * abs(L[i, i]):
                return False
            L[i, j] = rest / L[j, j] if j < i else np.sqrt(rest)
    return True
