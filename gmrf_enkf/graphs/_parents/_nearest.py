"""Choosing an order, and each node's nearest earlier nodes as its parents."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, rows_of
from gmrf_enkf._runtime import _memory
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._geometry import _kdtree, _paths, _scan
from gmrf_enkf.graphs._geometry._space import Embedding, undirected
from gmrf_enkf.graphs._parents._dag import Dag

_DETOUR = 1.25  # With nothing in its way, a path along a grid is up to about this much longer than a straight line.


class Metric(NamedTuple):
    """How nearness is measured: along paths or straight, and perhaps with a scale for each direction.

    `lengths` replaces the graph's own edges for the paths.
    """

    by_path: bool
    scales: Floats | None = None
    lengths: sp.csr_array | None = None


class Chosen(NamedTuple):
    """A DAG, and at (child, parent) how many times longer the path is than the straight line, where it is much so."""

    dag: Dag
    detours: sp.csr_array | None = None


def nearest(domain: Domain, k: int, order: str | Ints, wanted: Bools, metric: Metric) -> Chosen:
    """The k nearest earlier nodes, among the wanted ones. The others come last, and have no edges."""
    k = min(k, int(wanted.sum()) - 1)
    _memory.require(
        24.0 * len(domain) * k, f"A neighbourhood of {k:,} parents a node", "Filter with tiles=, or use fewer parents."
    )
    sequence = None if isinstance(order, str) else order[wanted[order]]
    space = None if metric.by_path else domain.search_points(metric.scales)
    if k < 0:
        found = Chosen(Dag(np.zeros(len(domain) + 1, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)))
    elif metric.lengths is not None:
        if sequence is None:
            sequence = _paths.maxmin_order(metric.lengths, wanted, domain.sorted_nodes(), scrambled=True)
        found = Chosen(Dag(*_paths.nearest_earlier(metric.lengths, sequence, k)[:2], sequence))
    elif space is None:
        found = _by_path(domain, k, sequence, wanted, metric.scales)
    else:
        found = Chosen(_straight(domain, space, k, sequence, wanted, metric.scales))
    whole = np.concatenate([found.dag.order, np.flatnonzero(~wanted)]).astype(np.int32)
    return found._replace(dag=found.dag._replace(order=whole))


def _straight(
    domain: Domain, space: tuple[Floats, Floats], k: int, sequence: Ints | None, wanted: Bools, scales: Floats | None
) -> Dag:
    columns = np.flatnonzero(wanted).astype(np.int32)
    among = (np.cumsum(wanted) - 1).astype(np.int32)
    nodes = domain.sorted_nodes()
    ties = among[nodes[wanted[nodes]]]
    tree = _kdtree.build(space[0][columns], space[1], ties)
    even = isinstance(domain, Grid) and domain.places is None
    local = _kdtree.maxmin_order(tree, ties, closest=1.0 * even) if sequence is None else among[sequence]
    if isinstance(domain, Grid) and even and not any(domain.periodic) and sequence is None:
        start, parents = _scan.nearest_earlier(domain.shape, domain.unit(scales), domain.cells[columns], local, k)
    else:
        start, parents = _kdtree.nearest_earlier(tree, local, k)
    return Dag(start[offsets_of(wanted)], columns[parents], columns[local])


def path_lengths(domain: Domain, scales: Floats | None) -> tuple[sp.csr_array, Embedding | None, float]:
    """The steps that paths may take. Where these are measured in an embedding: that, and the lengths' unit."""
    shortcuts = domain.shortcuts()
    embedding = domain.embedding()
    if embedding is None or shortcuts is None:
        return domain.lengths, None, 1.0
    embedding = embedding.scaled(scales)
    tails, heads = np.hstack([domain.edges(), shortcuts])
    steps = embedding.lengths(tails, heads)
    unit = (steps.max(initial=0) or 1.0) / 2**24  # Whole numbers break ties alike in any units.
    return undirected(len(domain), tails, heads, np.rint(steps / unit) + 1), embedding, unit


def _by_path(domain: Domain, k: int, sequence: Ints | None, wanted: Bools, scales: Floats | None) -> Chosen:
    lengths, embedding, unit = path_lengths(domain, scales)
    if sequence is None:
        sequence = _paths.maxmin_order(lengths, wanted, domain.sorted_nodes(), scrambled=domain.has_cells)
    start, parents, far = _paths.nearest_earlier(lengths, sequence, k)
    if embedding is None:
        return Chosen(Dag(start, parents, sequence))
    children = rows_of(start)
    straight = embedding.lengths(children, parents)
    ratios = np.round(far / (straight / unit + 1), 2)
    long = ratios > _DETOUR
    detours = sp.csr_array((ratios[long], (children[long], parents[long])), shape=lengths.shape)
    return Chosen(Dag(start, parents, sequence), detours if long.any() else None)


def as_order(domain: Domain, order: str | Iterable[Any]) -> str | Ints:
    """The columns in order, or "maxmin", which depends on the metric."""
    if not isinstance(order, str):
        columns = domain.distinct(order, "order")
        if len(columns) < len(domain):
            lacking = domain.label(int(np.setdiff1d(np.arange(len(domain)), columns)[0]))
            raise ValueError(f"order must hold every node, but lacks {lacking!r}")
        return columns
    if order == "maxmin":
        return order
    if order == "natural":
        return np.arange(len(domain))
    if order in ("rcm", "band"):
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        return reverse_cuthill_mckee(domain.adjacency(), symmetric_mode=True)
    raise ValueError(f'order must be "maxmin", "natural", "rcm" (or "band") or a sequence of labels, not {order!r}')
