"""The nearest earlier nodes under a user's own matrix of distances, whose row i says how far each node is from i."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, inverse_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry import _paths
from gmrf_enkf.graphs._geometry._space import undirected
from gmrf_enkf.graphs._parents._dag import Dag, gathered
from gmrf_enkf.graphs._states._alignment import by_nodes


def nearest_by_matrix(domain: Domain, k: int, order: str | Ints, given: Any) -> Dag:
    """A pair that a sparse matrix does not store, or that is infinitely far apart, is never joined."""
    matrix = (
        sp.csr_array(given, dtype=float)
        if sp.issparse(given)
        else as_floats(by_nodes(domain, given, "distance"), "distance")
    )
    if matrix.shape != (len(domain), len(domain)):
        raise ValueError(
            f'distance must be "straight", "path" or a matrix with a row and a column for each of the {len(domain)} '
            f"nodes, but has the shape {matrix.shape}." + " Expand it with scipy's squareform." * (matrix.ndim == 1)
        )
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        _check(domain, entries.row, entries.col, entries.data)
        return _among_stored(entries, k, order)
    rows, columns = np.nonzero(~(matrix >= 0))
    _check(domain, rows, columns, matrix[rows, columns])
    if np.tril(matrix, -1).any() != np.triu(matrix, 1).any():
        raise ValueError("distance is 0 throughout one triangle. Give both, or a sparse matrix.")
    return _among_all(matrix, k, _farthest_first(matrix) if isinstance(order, str) else order)


def _check(domain: Domain, rows: Any, columns: Any, values: Floats) -> None:
    if len(wrong := np.flatnonzero(~(values >= 0) & (rows != columns))):
        first, second = domain.labels_of(np.array([rows[wrong[0]], columns[wrong[0]]]))
        raise ValueError(
            f"The distance from {first!r} to {second!r} is {values[wrong[0]]:g}, but must be 0 or more. "
            "Make it infinite for a pair that is not to be joined."
        )


def _farthest_first(matrix: Floats) -> Ints:
    order = np.empty(len(matrix), np.int32)
    gaps = np.full(len(matrix), np.inf)
    for rank in range(len(matrix)):
        order[rank] = node = gaps.argmax()
        gaps[node] = -1.0
        np.fmin(gaps, matrix[:, node], out=gaps)
    return order


def _among_all(matrix: Floats, k: int, order: Ints) -> Dag:
    edges = []
    for rank in range(1, len(order) if k else 0):
        row = matrix[order[rank], order[:rank]]
        near = np.flatnonzero((row <= np.partition(row, min(k, rank) - 1)[min(k, rank) - 1]) & (row < np.inf))
        parents = order[near[np.argsort(row[near], kind="stable")[:k]]]
        edges.append((np.full(len(parents), order[rank]), parents))
    return gathered(len(order), edges, order)


def _among_stored(entries: sp.coo_array, k: int, order: str | Ints) -> Dag:
    """A pair that is stored one way counts both ways. The max-min order follows chains of stored pairs."""
    n = entries.shape[0]
    real = entries.row != entries.col
    rows, columns, values = (part[real] for part in (entries.row, entries.col, entries.data))
    if isinstance(order, str):
        order = _paths.maxmin_order(
            undirected(n, rows, columns, values), np.ones(n, bool), np.arange(n), scrambled=False
        )
    rank = inverse_of(order)
    children = np.append(rows, columns)
    parents = np.append(columns, rows)
    once = np.unique(children.astype(np.int64) * n + parents, return_index=True)[1]
    children = children[once]
    parents = parents[once]
    values = np.tile(values, 2)[once]
    ranked = np.lexsort((rank[parents], values, children))
    ranked = ranked[((rank[parents] < rank[children]) & (values < np.inf))[ranked]]
    kept = ranked[np.arange(len(ranked)) - np.searchsorted(children[ranked], children[ranked]) < k]
    return gathered(n, [(children[kept], parents[kept])], order)
