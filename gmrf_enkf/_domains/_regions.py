"""Balls of nodes by path length, and overlapping regions that are made of them."""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from gmrf_enkf._arrays import Floats, Ints, index_arrays
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf.linalg._csr import Csr

_SEPARATION = 0.6  # radii between centres. Measured on turbulence: 0.8 costs 4%, and 0.5 gains nothing.
_REACH = 1.05  # radii at which a region's weight ends. A judgement: the regions then act much as the `taper` does.
_MOST_OVERLAP = 128  # A ball covers at least one in so many of its nodes, which only binds around a hub.
_POWER = 1.5  # of that weight. A judgement, for the same reason.


class Geography(NamedTuple):
    """The paths of a structure's largest variable, and for each row the node there that it goes with, or −1.

    `shortest` is the length of each node's shortest edge, and `step` a typical edge's. `order` lists that variable's
    nodes in the sequential order.
    """

    paths: Csr
    shortest: Floats
    step: float
    hosts: Ints
    order: Ints

    def lengths(self) -> sp.csr_array:
        """Return the paths as a square matrix of the edges' lengths."""
        indptr, indices, lengths = self.paths
        narrow = indices.astype(np.int32), indptr.astype(np.int32)  # Older SciPy's graph routines take no wider type.
        return sp.csr_array((lengths, *narrow), (len(indptr) - 1,) * 2)


def geography_of(domain: Domain, lengths_of: Callable[[Domain], sp.csr_array], rows: Ints, order: Ints) -> Geography:
    """Gather the paths that `lengths_of` gives.

    `rows` lists the node of each row, and `order` is the sequential order.
    """
    hosts = np.arange(len(domain))
    while (found := domain.collocation()) is not None and found.base is not domain:
        domain = found.base
        hosts = np.where(hosts < 0, -1, found.hosts[hosts])
    hosts = np.full(len(hosts), -1) if found is not None else hosts  # There is no field.
    lengths = lengths_of(domain)
    step = float(np.median(steps)) if len(steps := lengths.data[lengths.data > 0]) else np.inf
    indptr, indices = index_arrays(lengths)
    shortest = np.minimum.reduceat(np.append(lengths.data, np.inf), indptr[:-1])
    return Geography((indptr, indices, lengths.data), shortest, step, hosts[rows], hosts[order][hosts[order] >= 0])


def balls(geography: Geography, centres: Ints, reach: float, separation: float = -1.0) -> Csr:
    """Return, in CSR form, the nodes within `reach` of each centre and their distances, nearest first.

    A centre is passed over if an earlier one lies within `separation`.
    """
    return _balls(geography.paths, geography.shortest, centres.astype(np.int64), reach, separation)


def regions_of(geography: Geography, radius: float) -> sp.csr_array:
    """Return a column of weights for each region, whose squares sum to 1 in each row. A global row lies in all."""
    hosts = geography.hosts
    count = len(geography.paths[0]) - 1
    start, nodes, distances = balls(geography, geography.order, _REACH * radius, _SEPARATION * radius)
    weights = sp.csr_array(
        ((1 - (distances / (_REACH * radius)) ** 2) ** _POWER, nodes, start), (len(start) - 1, count)
    )
    by_row = sp.vstack([weights.T, np.ones((1, weights.shape[0]))], "csr")[np.where(hosts < 0, count, hosts)]
    return sp.csr_array(sp.diags_array(1 / np.sqrt(by_row.multiply(by_row) @ np.ones(by_row.shape[1]))) @ by_row)


def sectors_of(geography: Geography, count: int) -> Ints:
    """Split the domain around `count` nodes that are far apart, and return each row's sector.

    The rows without a place get the number `count`.
    """
    order = geography.order
    distances = np.full((count, len(geography.shortest)), np.inf)
    for sector in range(count if len(order) else 0):
        farthest = order[distances.min(axis=0)[order].argmax()]
        distances[sector] = dijkstra(geography.lengths(), indices=farthest)
    return np.append(distances.argmin(axis=0), count)[geography.hosts]


@kernel
def _balls(paths: Csr, shortest: Floats, centres: Ints, reach: float, separation: float) -> Csr:
    """Run Dijkstra's search from each centre. It does not look through a node at the rim, since that may be a hub."""
    indptr, indices, lengths = paths
    far = np.zeros(len(shortest))
    visitor = np.zeros(len(shortest), np.int64)
    covered = np.zeros(len(shortest), np.int64)
    start = [0]
    nodes = [0][:0]
    distances = [0.0][:0]
    for centre in centres:
        if covered[centre] and separation >= 0:
            continue
        frontier = [(0.0, centre)]
        far[centre] = 0.0
        visitor[centre] = len(start)
        while frontier:
            distance, node = heapq.heappop(frontier)
            if distance > far[node]:
                continue
            nodes.append(node)
            distances.append(distance)
            for p in range(indptr[node], indptr[node + 1] if distance + shortest[node] < reach else 0):
                head = wide(indices[p])
                if distance + lengths[p] < (far[head] if visitor[head] == len(start) else reach):
                    far[head] = distance + lengths[p]
                    visitor[head] = len(start)
                    heapq.heappush(frontier, (far[head], head))
        due = (len(nodes) - start[-1]) // _MOST_OVERLAP
        for position in range(start[-1], len(nodes)):
            if not covered[nodes[position]] and (distances[position] <= separation or due > 0):
                covered[nodes[position]] = 1
                due -= 1
        start.append(len(nodes))
    return np.array(start), np.array(nodes), np.array(distances)


def taper(distance: Any, radius: float) -> Floats:
    """Return Gaspari and Cohn's correlation, which reaches 0 at twice the radius."""
    r = np.abs(np.asarray(distance, float)) / radius
    inner = np.minimum(r, 1)
    outer = np.clip(r, 1, 2)
    near = 1 + inner**2 * (-5 / 3 + inner * (5 / 8 + inner * (1 / 2 - inner / 4)))
    return np.where(r <= 1, near, (2 - outer) ** 4 * (outer**2 + 2 * outer - 1 / 2) / (12 * outer))
