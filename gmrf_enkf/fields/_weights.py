"""A graph with symmetric edge weights, from the forms in which users have them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Ints, rows_of, with_data
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.graphs._readers._arrays import read_adjacency
from gmrf_enkf.graphs._readers._pysal import unstandardised


def weighted(given: Any) -> tuple[Domain, sp.csr_array]:
    """From anything that stands for a graph, or from a square matrix."""
    is_matrix = sp.issparse(given) or hasattr(given, "__array__") or isinstance(given, list)
    domain = read_adjacency(given) if is_matrix else domain_of(given)
    if domain.weights is None:
        return domain, sp.csr_array(domain.adjacency().astype(float))
    return domain, _symmetric(domain, domain.weights)


def _symmetric(domain: Domain, given: sp.csr_array) -> sp.csr_array:
    """An edge that goes one way gets its weight both ways. Loops are dropped. Symmetric weights stay as they are."""
    rows, sums = rows_of(given.indptr), given.sum(axis=1)
    loops = rows == given.indices
    if (wrong := ~loops & ~((given.data >= 0) & np.isfinite(given.data))).any():
        edge = tuple(domain.labels_of(np.array([rows[wrong][0], given.indices[wrong][0]])))
        raise ValueError(f"The edge {edge!r} has the weight {given.data[wrong][0]:g}, but needs a number of 0 or more")
    W = with_data(given, np.where(loops, 0.0, given.data)).copy()
    W.eliminate_zeros()
    if np.allclose(sums[sums > 0], 1, rtol=1e-5) and (_disagreement(W) is not None or ((W > 0) != (W.T > 0)).nnz):
        W = unstandardised(W)
    if (ends := _disagreement(W)) is not None:
        (i, j), edge = ends, tuple(domain.labels_of(ends))
        raise ValueError(
            f"The edge {edge!r} has the weight {given[i, j]:g} one way and {given[j, i]:g} the other. "
            "Make the weights symmetric, as (W + W.T) / 2 does."
        )
    return sp.csr_array(W.maximum(W.T))


def _disagreement(W: sp.csr_array) -> Ints | None:
    """The ends of an edge that has two different weights."""
    ratios = sp.coo_array(W.multiply(with_data(W, 1 / W.data).T))
    unequal = np.flatnonzero(np.abs(ratios.data - 1) > 1e-5)
    return np.array([ratios.row[unequal[0]], ratios.col[unequal[0]]]) if len(unequal) else None
