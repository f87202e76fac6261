"""libpysal's weights, and weights whose rows were standardised."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gmrf_enkf._arrays import Floats, as_csr, rows_of, with_data


def is_pysal(given: Any) -> bool:
    """Whether this is libpysal's `W`, `WSP` or `Graph`."""
    return hasattr(given, "id_order") or hasattr(given, "unique_ids")


def pysal_matrix(given: Any) -> tuple[sp.csr_array, list[Any] | None]:
    """The weights as they were before any standardising, and the labels unless they count from 0."""
    ids = given.id_order if hasattr(given, "id_order") else given.unique_ids
    labels, W = [] if ids is None else list(ids), as_csr(given.sparse, "The weights")
    if str(getattr(given, "transform" if hasattr(given, "id_order") else "transformation", "")).upper() == "R":
        W.eliminate_zeros()
        W = unstandardised(W)
    return W, None if labels == [*range(len(labels))] else labels


def unstandardised(W: sp.csr_array) -> sp.csr_array:
    """Undo the division of each row by its sum. The weights of each component get the mean 1, as binary ones had."""
    ratios = sp.csr_array(W.multiply(with_data(W, 1 / W.data).T))
    _, component = connected_components(ratios, directed=False)
    roots = np.unique(component, return_index=True)[1]
    tree = sp.csr_matrix((ratios.data, ratios.indices, ratios.indptr), ratios.shape)  # It narrows the indices' type.
    depth, parent, _ = dijkstra(tree, indices=roots, unweighted=True, return_predecessors=True, min_only=True)
    children = np.flatnonzero(parent >= 0)
    sums: Floats = np.ones(len(depth))
    sums[children] = ratios[parent[children], children] if len(children) else []
    for child in children[np.argsort(depth[children])]:
        sums[child] *= sums[parent[child]]
    rows = rows_of(W.indptr)
    weights, of_edge = W.data * sums[rows], component[rows]
    return with_data(W, weights * np.bincount(of_edge)[of_edge] / np.bincount(of_edge, weights)[of_edge])
