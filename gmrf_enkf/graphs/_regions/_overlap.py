"""Balls of nodes by path length, and overlapping regions that are made of them."""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.linalg._triangular import Csr

_SEPARATION = 0.6  # radii between centres. Measured on turbulence: 0.8 costs 4%, and 0.5 gains nothing.
_REACH = 1.05  # radii at which a region's weight ends. A judgement: the regions then act much as the `taper` does.
_POWER = 1.5  # of that weight. A judgement, for the same reason.


class Geography(NamedTuple):
    """The paths of a structure's largest variable, and for each row the node there that it goes with, or −1.

    `step` is a typical edge's length, and `order` lists that variable's nodes in the sequential order.
    """

    paths: Csr
    step: float
    hosts: Ints
    order: Ints


def geography_of(domain: Domain, lengths_of: Callable[[Domain], sp.csr_array], rows: Ints, order: Ints) -> Geography:
    """`rows` lists the node of each row, and `order` the nodes in the sequential order."""
    hosts = np.arange(len(domain))
    while (found := domain.collocation()) is not None and found.base is not domain:
        domain, hosts = found.base, np.where(hosts < 0, -1, found.hosts[hosts])
    hosts = np.full(len(hosts), -1) if found is not None else hosts  # There is no field.
    lengths = lengths_of(domain)
    step = float(np.median(steps)) if len(steps := lengths.data[lengths.data > 0]) else np.inf
    return Geography((*index_arrays(lengths), lengths.data), step, hosts[rows], hosts[order][hosts[order] >= 0])


def balls(geography: Geography, centres: Ints, reach: float, separation: float = -1.0) -> Csr:
    """For each centre, the nodes within `reach` and their distances, nearest first.

    A centre is passed over if an earlier one lies within `separation`.
    """
    return _balls(*geography.paths, centres.astype(np.int64), reach, separation)


def regions_of(geography: Geography, radius: float) -> sp.csr_array:
    """A column of weights for each region, whose squares sum to 1 in each row. A row without a place is in all."""
    hosts, count = geography.hosts, len(geography.paths[0]) - 1
    if radius == np.inf:
        return sp.csr_array(np.ones((len(hosts), 1)))
    start, nodes, distances = balls(geography, geography.order, _REACH * radius, _SEPARATION * radius)
    weights = sp.csr_array(
        ((1 - (distances / (_REACH * radius)) ** 2) ** _POWER, nodes, start), (len(start) - 1, count)
    )
    by_row = sp.vstack([weights.T, np.ones((1, weights.shape[0]))], "csr")[np.where(hosts < 0, count, hosts)]
    return sp.csr_array(sp.diags_array(1 / np.sqrt(by_row.multiply(by_row) @ np.ones(by_row.shape[1]))) @ by_row)


@kernel
def _balls(indptr: Ints, indices: Ints, lengths: Floats, centres: Ints, reach: float, separation: float) -> Csr:
    """Dijkstra's search from each centre."""
    far, covered = np.full(len(indptr) - 1, np.inf), np.zeros(len(indptr) - 1, np.bool_)
    start, nodes, distances = [0], [0][:0], [0.0][:0]
    for centre in centres:
        if covered[centre]:
            continue
        frontier, far[centre] = [(0.0, centre)], 0.0
        while frontier:
            distance, node = heapq.heappop(frontier)
            if distance == far[node]:
                nodes.append(node)
                distances.append(distance)
                covered[node] |= distance <= separation
                for p in range(indptr[node], indptr[node + 1]):
                    if distance + lengths[p] < min(far[indices[p]], reach):
                        far[indices[p]] = distance + lengths[p]
                        heapq.heappush(frontier, (distance + lengths[p], wide(indices[p])))
        for place in range(start[-1], len(nodes)):
            far[nodes[place]] = np.inf
        start.append(len(nodes))
    return np.array(start), np.array(nodes), np.array(distances)


def taper(distance: Any, radius: float) -> Floats:
    """Gaspari and Cohn's correlation, which reaches 0 at twice the radius."""
    r = np.abs(np.asarray(distance, float)) / radius
    inner, outer = np.minimum(r, 1), np.clip(r, 1, 2)
    near = 1 + inner**2 * (-5 / 3 + inner * (5 / 8 + inner * (1 / 2 - inner / 4)))
    return np.where(r <= 1, near, (2 - outer) ** 4 * (outer**2 + 2 * outer - 1 / 2) / (12 * outer))
