"""A neighbourhood with further nodes, which come before the state's fields and are parents of the nodes near them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of, rows_of
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._extended import Extended
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._geometry._space import periodic_tree
from gmrf_enkf.graphs._parents._dag import gathered
from gmrf_enkf.graphs._parents._structure import Distance, Structure

_NEAREST = 4  # further nodes that are parents of a node. A judgement: about those of the cell that it lies in.
_FIRST_NODES = 32  # of the order, which stand for wide regions. They are the adaptive prior's first level.
_FOR_THE_FIRST = 24  # further nodes that are parents of each of those. A judgement: twice the default parents.
_MOST_PATHS = 5e7  # nodes times further nodes, up to which nearness goes round barriers


def extended(structure: Structure, places: Ints, varying: Bools) -> Structure:
    """The state's global nodes come first, then the further nodes, and the rest. Those without a place have only the
    global nodes as parents, and no children.

    `places` is sorted. Only the first few at a place have children, so that a node's parents are not all at one.
    """
    base = structure.domain
    start, parents, order = structure.dag
    detours, scales = structure.distance
    domain = Extended(base, places)
    count = len(base)
    leading = np.logical_and.accumulate(domain.variable_index().everywhere[order])
    main = np.arange(len(places)) - np.searchsorted(places, places) < _NEAREST
    unplaced = count + np.flatnonzero(places < 0)
    placed, minor = (count + np.flatnonzero((places >= 0) & kind) for kind in (main, ~main))
    placed = placed[np.argsort(inverse_of(order)[domain.hosts[placed]], kind="stable")]
    placed = np.random.default_rng(0).permutation(placed)
    sequence = np.concatenate([order[leading], unplaced, placed, minor, order[~leading]])
    rank = inverse_of(sequence)
    wanted = np.append(varying, np.ones(len(places), bool))
    edges = [(rows_of(start), parents)]
    if len(placed):
        near = placed[_nearest(base, domain.hosts[placed], min(_FOR_THE_FIRST, len(placed)), scales)][domain.hosts]
        first = rank < leading.sum() + len(places) + _FIRST_NODES * (
            len(base.fields) if isinstance(base, Variables) else 1
        )
        real = (rank[near] < rank[:, None]) & (wanted & ~domain.variable_index().everywhere)[:, None]
        real &= np.cumsum(real, axis=1) <= np.where(first, _FOR_THE_FIRST, _NEAREST)[:, None]
        edges.append((np.nonzero(real)[0], near[real]))
    for column in order[leading & varying[order]]:
        edges.append((count + np.arange(len(places)), np.full(len(places), column)))
    if detours is not None:
        detours = sp.csr_array(sp.block_diag([detours, sp.csr_array((len(places),) * 2)]))
    return Structure(domain, gathered(len(domain), edges, sequence), distance=Distance(detours, scales))


def _nearest(domain: Domain, sources: Ints, k: int, scales: Floats | None) -> Ints:
    """For each node, the numbers of the k nearest sources."""
    space = domain.search_points(scales)
    if space is not None and not (domain.has_barriers and len(domain) * len(sources) <= _MOST_PATHS):
        points, periods = space
        return periodic_tree(points[sources], periods if np.isfinite(periods).any() else None).query(
            points, range(1, k + 1)
        )[1]
    distances = np.empty((len(domain), 0))
    nearest = np.empty((len(domain), 0), np.int64)
    for first, stop in spans(len(sources), _FOR_THE_FIRST):
        distances = np.hstack([distances, dijkstra(domain.lengths, indices=sources[first:stop]).T])
        nearest = np.hstack([nearest, np.broadcast_to(np.arange(first, stop), (len(domain), stop - first))])
        kept = np.argsort(distances, axis=1, kind="stable")[:, :k]
        distances, nearest = np.take_along_axis(distances, kept, 1), np.take_along_axis(nearest, kept, 1)
    return nearest
