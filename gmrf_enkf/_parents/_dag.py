"""Directed acyclic graphs on integer columns: from stencils and from edges, and numbered for the kernels."""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, as_finite, inverse_of, offsets_of, ranges, rows_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._space import shortest, tour_of
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel


class Dag(NamedTuple):
    """A directed acyclic graph. Node i has the parents[start[i]:start[i + 1]], nearest first and earlier in `order`."""

    start: Ints
    parents: Ints
    order: Ints


def from_stencil(domain: Grid, offsets: Any) -> Dag:
    """Take the cells at fixed offsets as parents, in C order. One that wraps round to a later cell becomes a child."""
    steps = _checked_offsets(offsets, len(domain.shape))
    n = len(domain)
    _memory.require(24.0 * n * len(steps), f"A stencil of {len(steps):,} parents", "Use a smaller stencil.")
    steps = steps[np.argsort(np.square(steps * domain.spacing).sum(axis=1), kind="stable")]
    columns = np.empty((n, len(steps)), np.int32)
    own = np.arange(n, dtype=np.int32)
    for slot, step in enumerate(steps):
        columns[:, slot] = domain.at(domain.cells + step)
    real = (columns >= 0) & (columns != own[:, None])
    start = offsets_of(real.sum(axis=1))
    parents = columns[real]
    if not any(domain.periodic):
        return Dag(start, parents, own)
    children = rows_of(start)
    return from_edges(domain, np.minimum(parents, children), np.maximum(parents, children), own)


def _checked_offsets(offsets: Any, dimensions: int) -> Ints:
    """Return the distinct offsets in the shape (offsets, axes), and refuse any that does not point backwards."""
    steps = as_finite(list(offsets), "offsets")
    steps = steps.reshape(-1, dimensions) if steps.size == 0 or dimensions == steps.ndim == 1 else steps
    if steps.shape[1:] != (dimensions,) or (steps != np.rint(steps)).any():
        raise ValueError(f"Each of the offsets must be {dimensions} whole numbers, one for each axis of the lattice")
    distinct = list(dict.fromkeys(map(tuple, steps.astype(int).tolist())))
    for step in distinct:
        if step >= (0,) * dimensions:
            raise ValueError(
                f"The offset {step} points forward, or at the cell itself. A parent must come earlier in C order: "
                "the first non-zero entry of each offset must be negative."
            )
    return np.array(distinct, np.int64).reshape(-1, dimensions)


def from_edges(domain: Domain, parents: Ints, children: Ints, order: Ints, ranks: Floats | None = None) -> Dag:
    """Return the DAG with these edges, each once.

    A node's parents are sorted by the edges' `ranks`, then by distance, and else keep the order in which they come.
    """
    firsts = np.sort(np.unique(children.astype(np.int64) * len(domain) + parents, return_index=True)[1])
    parents, children = parents[firsts], children[firsts]
    distances = np.zeros(len(parents))
    if (space := domain.search_points()) is not None:
        for axis, period in zip(space[0].T, space[1], strict=True):
            distances += shortest(np.abs(axis[parents] - axis[children]), period) ** 2
    start = offsets_of(np.bincount(children, minlength=len(domain)))
    keys = (distances, children) if ranks is None else (distances, ranks[firsts], children)
    return Dag(start, parents[np.lexsort(keys)].astype(np.int32), order)


def isolate(dag: Dag, wanted: Bools) -> Dag:
    """Return the DAG without the edges of the nodes that are not wanted."""
    kept = wanted[dag.parents] & wanted[rows_of(dag.start)]
    return Dag(offsets_of(kept)[dag.start], dag.parents[kept], dag.order)


def renumbered(domain: Domain, dag: Dag, scales: Floats | None) -> Dag:
    """Return the DAG on rows that are numbered so that parents come first. Row r is the node `order[r]`.

    A max-min order would scatter neighbours over memory. The rows instead tour the graph, as far as the edges allow.
    """
    space = domain.search_points(scales)
    in_order = bool((dag.parents < rows_of(dag.start)).all())
    visits = np.arange(len(domain)) if space is None or in_order else tour_of(space[0])
    work = np.empty((2, len(domain)), np.int32)
    order = list_ancestors(
        dag.start, dag.parents, visits.astype(np.int64), np.zeros(len(domain), np.int32), work
    ).copy()
    counts = np.diff(dag.start)[order]
    return Dag(offsets_of(counts), inverse_of(order)[dag.parents[ranges(dag.start[order], counts)]], order)


@kernel
def list_ancestors(start: Ints, parents: Ints, nodes: Ints, visits: Ints, work: Ints) -> Ints:
    """List these nodes and their ancestors, parents first, in a row of `work`. `visits` must start at 0."""
    order, path = work[0], work[1]
    done = 0
    for root in nodes:
        path[0] = root
        depth = -1 if visits[root] else 0
        while depth >= 0:
            node = path[depth]
            unread = start[node] + visits[node]
            visits[node] += 1
            if unread == start[node + 1]:
                order[done] = node
                done += 1
                depth -= 1
            elif not visits[parents[unread]]:
                depth += 1
                path[depth] = parents[unread]
    return order[:done]


def gathered(count: int, edges: list[tuple[Ints, Ints]], order: Ints) -> Dag:
    """Return the DAG of these pairs (children, parents), in which each node's parents keep the order they come in."""
    children, parents = np.hstack([np.empty((2, 0), np.int32), *edges])
    start = offsets_of(np.bincount(children, minlength=count))
    return Dag(start, parents[np.argsort(children, kind="stable")].astype(np.int32), order.astype(np.int32))
