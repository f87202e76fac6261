"""Choosing an order, and each node's nearest earlier nodes as its parents."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats, inverse_of, offsets_of, padded_rows, rows_of, with_data
from gmrf_enkf._domains._composite import Variables, shared_columns
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._space import Embedding, undirected
from gmrf_enkf._parents._dag import Dag, gathered, isolate
from gmrf_enkf._parents._search import (
    build_tree,
    maxmin_by_path,
    maxmin_in_tree,
    nearest_by_path,
    nearest_in_tree,
    nearest_on_lattice,
)
from gmrf_enkf._runtime import _memory

_DETOUR = 1.25  # With nothing in its way, a path along a grid is up to about this much longer than a straight line.


class Metric(NamedTuple):
    """How nearness is measured: along paths or straight, and perhaps with a scale for each direction.

    `lengths` replaces the graph's own edges for the paths.
    """

    by_path: bool
    scales: Floats | None = None
    lengths: sp.csr_array | None = None


class ChosenParents(NamedTuple):
    """A DAG, and at (child, parent) how many times longer the path is than the straight line, where it is much so."""

    dag: Dag
    detours: sp.csr_array | None = None


def nearest(domain: Domain, k: int, order: str | Ints, wanted: Bools, metric: Metric) -> ChosenParents:
    """Choose the k nearest earlier nodes among the wanted ones. The others come last, and have no edges."""
    k = min(k, int(wanted.sum()) - 1)
    _memory.require(
        24.0 * len(domain) * k, f"A neighbourhood of {k:,} parents a node", "Filter with tiles=, or use fewer parents."
    )
    sequence = None if isinstance(order, str) else order[wanted[order]]
    space = None if metric.by_path else domain.search_points(metric.scales)
    if k < 0:
        found = ChosenParents(Dag(np.zeros(len(domain) + 1, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)))
    elif metric.lengths is not None:
        if sequence is None:
            sequence = maxmin_by_path(metric.lengths, wanted, domain.sorted_nodes(), scrambled=True)
        found = ChosenParents(Dag(*nearest_by_path(metric.lengths, sequence, k)[:2], sequence))
    elif space is None:
        found = _by_path(domain, k, sequence, wanted, metric.scales)
    else:
        found = ChosenParents(_straight(domain, space, k, sequence, wanted, metric.scales))
    whole = np.concatenate([found.dag.order, np.flatnonzero(~wanted)]).astype(np.int32)
    return found._replace(dag=found.dag._replace(order=whole))


def _straight(
    domain: Domain, space: tuple[Floats, Floats], k: int, sequence: Ints | None, wanted: Bools, scales: Floats | None
) -> Dag:
    """Return the DAG of the nearest earlier nodes by straight distance, in the given `sequence` or in max-min order."""
    columns = np.flatnonzero(wanted).astype(np.int32)
    among = (np.cumsum(wanted) - 1).astype(np.int32)
    nodes = domain.sorted_nodes()
    ties = among[nodes[wanted[nodes]]]
    tree = build_tree(space[0][columns], space[1], ties)
    even = isinstance(domain, Grid) and domain.places is None
    local = maxmin_in_tree(tree, ties, closest=1.0 * even) if sequence is None else among[sequence]
    if isinstance(domain, Grid) and even and not any(domain.periodic) and sequence is None:
        start, parents = nearest_on_lattice(domain.shape, domain.unit(scales), domain.cells[columns], local, k)
    else:
        start, parents = nearest_in_tree(tree, local, k)
    return Dag(start[offsets_of(wanted)], columns[parents], columns[local])


def path_lengths(domain: Domain, scales: Floats | None) -> tuple[sp.csr_array, Embedding | None, float]:
    """Return the steps that paths may take, the embedding that measured them if any, and the unit of their lengths."""
    shortcuts = domain.shortcuts()
    embedding = domain.embedding()
    if embedding is None or shortcuts is None:
        return domain.lengths, None, 1.0
    embedding = embedding.scaled(scales)
    tails, heads = np.hstack([domain.edges(), shortcuts])
    steps = embedding.lengths(tails, heads)
    unit = (steps.max(initial=0) or 1.0) / 2**24  # Whole numbers break ties alike in any units.
    return undirected(len(domain), tails, heads, np.rint(steps / unit) + 1), embedding, unit


def hops_of(domain: Domain) -> sp.csr_array:
    """Return the graph's edges, each with the length 1."""
    return with_data(domain.lengths, np.ones(domain.lengths.nnz))


def _by_path(domain: Domain, k: int, sequence: Ints | None, wanted: Bools, scales: Floats | None) -> ChosenParents:
    """Choose the nearest earlier nodes by path length, and record the detours of those behind a barrier."""
    lengths, embedding, unit = path_lengths(domain, scales)
    if sequence is None:
        sequence = maxmin_by_path(lengths, wanted, domain.sorted_nodes(), scrambled=domain.has_cells)
    start, parents, far = nearest_by_path(lengths, sequence, k)
    if embedding is None:
        return ChosenParents(Dag(start, parents, sequence))
    children = rows_of(start)
    straight = embedding.lengths(children, parents)
    ratios = np.round(far / (straight / unit + 1), 2)
    long = ratios > _DETOUR
    detours = sp.csr_array((ratios[long], (children[long], parents[long])), shape=lengths.shape)
    return ChosenParents(Dag(start, parents, sequence), detours if long.any() else None)


def as_order(domain: Domain, order: str | Iterable[Any]) -> str | Ints:
    """Return the user's ``order=`` as columns, or as "maxmin", which can be made only once the metric is known."""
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


# ----------------------------------------------------------------------------------------------------------------------
# Neighbourhoods across variables.

# The other variables that a node has parents in. Any fixed number keeps the cost linear.
# Measured on a water network with four variables: 2 costs the heads 10%, and the flows 7%.
_PARTNERS = 3
_OWN_FOR_EACH = 3  # A node has one parent in each of those for this many in its own variable. A judgement.


def nearest_parents(
    domain: Domain,
    k: int,
    order: str | Ints,
    wanted: Bools,
    metric: Callable[[Domain], Metric],
    designs: Mapping[Hashable, ChosenParents] | None = None,
) -> ChosenParents:
    """Choose the parents on any graph. Among variables a node also gets a few of the others', and every global.

    A variable that is named in `designs` keeps that order and those parents within itself.
    """
    if not isinstance(domain, Variables):
        return nearest(domain, k, order, wanted, metric(domain))
    own = _within(domain, k, order, wanted, metric)
    for name, design in (designs or {}).items():
        kept, steps = wanted[domain.spans[name]], design.dag.order
        own[name] = design._replace(
            dag=isolate(design.dag, kept)._replace(order=steps[np.argsort(~kept[steps], kind="stable")])
        )
    sequence = _interleaved(domain, own, wanted) if isinstance(order, str) else order[wanted[order]]
    sequence = np.concatenate([sequence, np.flatnonzero(~wanted)]).astype(np.int32)
    rank, edges = inverse_of(sequence), []
    for name, (dag, _) in own.items():
        first = domain.spans[name].start
        edges.append((first + rows_of(dag.start), first + dag.parents))
        for other in _partners(domain, name):
            edges.append(_across(domain, name, other, own[other].dag, rank, wanted, -(-k // _OWN_FOR_EACH)))
    for column in np.flatnonzero(domain.variable_index().everywhere & wanted) if k else ():
        children = np.flatnonzero(wanted & (rank > rank[column]))
        edges.append((children, np.full(len(children), column)))
    detours = [
        sp.csr_array((span.stop - span.start,) * 2)
        if name not in own or own[name].detours is None
        else own[name].detours
        for name, span in domain.spans.items()
    ]
    whole = sp.csr_array(sp.block_diag(detours))
    return ChosenParents(gathered(len(domain), edges, sequence), whole if whole.nnz else None)


def _within(
    state: Variables, k: int, order: str | Ints, wanted: Bools, metric: Callable[[Domain], Metric]
) -> dict[Hashable, ChosenParents]:
    """Choose each variable's own neighbourhood. Variables on one graph share theirs."""
    made: dict[object, ChosenParents] = {}
    found = {}
    for name, part in state.fields.items():
        span, (by_path, scales, lengths) = state.spans[name], metric(part)
        own = order if isinstance(order, str) else order[(order >= span.start) & (order < span.stop)] - span.start
        if scales is not None:  # They are the whole state's, and on the sphere two coordinates share one.
            columns = shared_columns(state, part)
            scales = scales[: columns.stop - 1] if state.spherical else scales[columns]
        key = id(part), wanted[span].tobytes(), np.asarray(own).tobytes()
        if key not in made:
            made[key] = nearest(part, k, own, wanted[span], Metric(by_path, scales, lengths))
        found[name] = made[key]
    return found


def _interleaved(state: Variables, own: dict[Hashable, ChosenParents], wanted: Bools) -> Ints:
    """Order the globals first, then surfaces, then volumes. Variables of one kind go from coarse to fine together."""
    keys = np.zeros(len(state))
    for name, (dag, _) in own.items():
        span = state.spans[name]
        keys[span] = state.depth(name) + inverse_of(dag.order) / max(wanted[span].sum(), 1)
    columns = np.flatnonzero(wanted)
    return columns[np.argsort(keys[columns], kind="stable")]


def _partners(state: Variables, name: Hashable) -> list[Hashable]:
    """List the variables that precede this one, going round, among those with no more dimensions."""
    names = [other for other in state.fields if state.depth(other) <= state.depth(name)]
    position = names.index(name)
    return [names[position - back] for back in range(1, min(_PARTNERS + 1, len(names)))]


def _across(
    state: Variables, name: Hashable, other: Hashable, theirs: Dag, rank: Ints, wanted: Bools, count: int
) -> tuple[Ints, Ints]:
    """Give each node `count` earlier parents, from the other variable's node at its place and that node's parents.

    On a network, an edge first takes its two ends, and a node the edges that meet at it.
    """
    span, first, hosts = state.spans[name], state.spans[other].start, state.anchors(name, other)
    children = np.flatnonzero((hosts >= 0) & wanted[span])
    hosts, children = hosts[children, None], children + span.start
    edges = theirs.start[hosts] + np.arange(2 * count)
    real = np.column_stack([np.ones(len(hosts), bool), edges < theirs.start[hosts + 1]])
    candidates = first + np.column_stack([hosts, np.append(theirs.parents, 0)[np.minimum(edges, len(theirs.parents))]])
    if (touching := state.incidence(name, other)) is not None:
        beside = padded_rows(touching, count)[children - span.start]
        real &= (candidates[:, :, None] != first + beside[:, None]).all(axis=2)
        candidates, real = np.hstack([first + beside, candidates]), np.hstack([beside >= 0, real])
    real &= rank[candidates] < rank[children, None]
    real &= np.cumsum(real, axis=1) <= count
    return np.repeat(children, real.sum(axis=1)), candidates[real]


# ----------------------------------------------------------------------------------------------------------------------
# The nearest earlier nodes under a user's own matrix of distances, whose row i says how far each node is from i.


def nearest_by_matrix(domain: Domain, k: int, order: str | Ints, given: Any) -> Dag:
    """Return the DAG of the k nearest earlier nodes. A pair that is not stored, or is infinitely far, is not joined."""
    matrix = sp.csr_array(given, dtype=float) if sp.issparse(given) else as_floats(given, "distance")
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
    """Refuse distances between two nodes that are negative or NaN."""
    if len(wrong := np.flatnonzero(~(values >= 0) & (rows != columns))):
        first, second = domain.labels_of(np.array([rows[wrong[0]], columns[wrong[0]]]))
        raise ValueError(
            f"The distance from {first!r} to {second!r} is {values[wrong[0]]:g}, but must be 0 or more. "
            "Make it infinite for a pair that is not to be joined."
        )


def _farthest_first(matrix: Floats) -> Ints:
    """Return the max-min order under a dense matrix of distances."""
    order = np.empty(len(matrix), np.int32)
    gaps = np.full(len(matrix), np.inf)
    for rank in range(len(matrix)):
        order[rank] = node = gaps.argmax()
        gaps[node] = -1.0
        np.fmin(gaps, matrix[:, node], out=gaps)
    return order


def _among_all(matrix: Floats, k: int, order: Ints) -> Dag:
    """Return the DAG of the k nearest earlier nodes under a dense matrix."""
    edges = []
    for rank in range(1, len(order) if k else 0):
        row = matrix[order[rank], order[:rank]]
        near = np.flatnonzero((row <= np.partition(row, min(k, rank) - 1)[min(k, rank) - 1]) & (row < np.inf))
        parents = order[near[np.argsort(row[near], kind="stable")[:k]]]
        edges.append((np.full(len(parents), order[rank]), parents))
    return gathered(len(order), edges, order)


def _among_stored(entries: sp.coo_array, k: int, order: str | Ints) -> Dag:
    """Return the DAG under a sparse matrix. A stored pair counts both ways, and the order follows chains of pairs."""
    n = entries.shape[0]
    real = entries.row != entries.col
    rows, columns, values = (part[real] for part in (entries.row, entries.col, entries.data))
    if isinstance(order, str):
        order = maxmin_by_path(undirected(n, rows, columns, values), np.ones(n, bool), np.arange(n), scrambled=False)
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
