"""Neighbourhoods that follow from an ensemble: the filter's own default, and that of `Neighbourhood.learn`."""

from __future__ import annotations

import functools
import heapq
import zlib
from collections.abc import Hashable, Mapping
from typing import Literal, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of, rows_of, with_data
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._line_graph import LineGraph
from gmrf_enkf._domains._space import eastward, periodic_tree, undirected
from gmrf_enkf._moments import has_spread, moments, standardised_rows
from gmrf_enkf._parents._nearest import ChosenParents, Metric, hops_of, nearest, nearest_parents, path_lengths
from gmrf_enkf._parents._search import nearest_by_path
from gmrf_enkf._parents._structure import Distance, Structure
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo, spans

PARENTS = 12  # Measured: 6 and 24 score within 0.3% of it on the snapshot tests, and cost grows with their number.
_SAMPLE = 1_000  # edges that the stretch is learnt from. A judgement: it is rounded to a power of two anyway.
_FEWEST_EDGES = 20  # along a direction, for it to get a stretch of its own. A judgement.
_LONGEST = 7  # doublings of one direction beside another. A judgement: beyond 128, layers are as good as apart.


def default_structure(
    domain: Domain,
    members: Floats | None,
    varying: Bools,
    memo: Memo,
    designs: Mapping[Hashable, ChosenParents] | None = None,
) -> Structure:
    """Return the default neighbourhood: the nearest earlier nodes with spread, as the members measure distance.

    The variables that are named in `designs` keep those parents within themselves.
    """
    scales = learn_scales(domain, members, varying)
    graphs = _graphs_of(domain)
    measures = {part: _choose_measure(part, members, spans) for part, spans in graphs.items()}

    def metric(part: Domain) -> Metric:
        measure = measures[part]
        return Metric(part.has_barriers or measure != "straight", scales, hops_of(part) if measure == "hops" else None)

    def make() -> Structure:
        dag, detours = nearest_parents(domain, PARENTS, "maxmin", varying, metric, designs)
        main = domain.fields.get(domain.main) if isinstance(domain, Variables) else domain
        return Structure(domain, dag, Distance(detours, scales, by_hops=main is not None and measures[main] == "hops"))

    key = varying.tobytes(), None if scales is None else scales.tobytes(), [*measures.values()]
    return memo.get("default", make, key)


def _graphs_of(domain: Domain) -> dict[Domain, list[slice]]:
    """Return each distinct graph of a state's fields, with the columns of every variable that lies on it."""
    if not isinstance(domain, Variables):
        return {domain: [slice(0, len(domain))]}
    graphs: dict[Domain, list[slice]] = {}
    for name, part in domain.fields.items():
        graphs.setdefault(part, []).append(domain.spans[name])
    return graphs


def learn_scales(domain: Domain, members: Floats | None, varying: Bools) -> Floats | None:
    """Return a factor for each direction under which the members change about as fast along each, or None.

    It is a power of two over the direction's usual step. So units do not matter, and it seldom changes in a run.
    """
    embedding = domain.embedding() if domain.has_cells else None
    if embedding is None or embedding.directions[-1] == 0:
        return None

    def sample() -> tuple[Ints, Ints, Floats, Floats]:
        tails, heads = domain.edges()
        usual = embedding.usual_steps(tails, heads)
        lots = np.random.default_rng(0).random(len(domain))[inverse_of(domain.sorted_nodes())]
        chosen = np.argpartition((lots[tails] + lots[heads]) % 1, min(_SAMPLE, len(tails) - 1))[:_SAMPLE]
        return tails[chosen], heads[chosen], embedding.steps(tails[chosen], heads[chosen]) / usual, usual

    tails, heads, steps, usual = domain.memo.get("sample of edges", sample)
    telling = varying[tails] & varying[heads] & (steps.sum(axis=1) > 1e-6)
    if members is None or not telling.any():
        return usual[0] / usual
    return _stretch(_squared_differences(members, tails[telling], heads[telling]), steps[telling]) * usual[0] / usual


def _squared_differences(members: Floats, tails: Ints, heads: Ints) -> Floats:
    """Return the standardised members' mean squared change along each edge, which is 2 (1 − ρ)."""
    nodes, ends = np.unique(np.append(tails, heads), return_inverse=True)
    own = members.take(nodes, axis=1)
    mean, spread = moments(own)
    rows = standardised_rows(own, mean, 1 / spread, np.arange(len(nodes)))
    differences = rows[ends[: len(tails)]] - rows[ends[len(tails) :]]
    return np.einsum("em,em->e", differences, differences) / (len(members) - 1)


def _stretch(difference: Floats, steps: Floats) -> Floats:
    """Return a power of two for each direction, by regressing the log rate of change on each edge's direction."""
    squares = np.square(steps).sum(axis=1)
    rates = np.log2((difference + 1e-9) / squares) / 2
    shares = np.square(steps) / squares[:, None]
    known = shares.sum(axis=0) >= _FEWEST_EDGES
    doublings = np.linalg.lstsq(shares, rates - rates.mean(), rcond=None)[0] * known
    return 2.0 ** np.rint(np.clip(doublings - doublings[known.argmax()], -_LONGEST, _LONGEST) * known)


# ----------------------------------------------------------------------------------------------------------------------
# Choosing between straight and path distance, on a network that has coordinates.
#
# The coordinates may be real places, or only a layout for drawing. Even between real places, the state may follow the
# pipes. So each measure proposes the nearest nodes of a sample, and the members show which of those are more alike.

Measure = Literal["straight", "path", "hops"]
_MEASURES: tuple[Measure, ...] = "straight", "path", "hops"
_JUDGED_NODES = 64  # whose nearest nodes are compared. A judgement: a mere layout is then far beyond doubt.
_MOST_ALIKE = 0.99  # A higher squared correlation counts as this, so that no few copies decide. A judgement.


def _choose_measure(graph: Domain, members: Floats | None, spans: list[slice]) -> Measure:
    """Return whether nearness goes by the coordinates, by the edges' lengths, or by their number.

    A node's score is the mean of −log (1 − ρ²) over its nearest nodes, and over the variables in these `spans`. A later
    measure replaces an earlier one only if its scores are higher beyond doubt. Lengths that only follow from the
    coordinates come last, and otherwise the hops do. Lattices and meshes have true geometry, and go straight.
    """
    if members is None or graph.coordinates is None or graph.has_cells or graph.has_barriers or len(graph) <= PARENTS:
        return "straight"
    nodes, centres, nearest = graph.memo.get("nearest by each measure", lambda: _nearest_by_each_measure(graph))
    scores = np.zeros(nearest.shape[:2])
    for span in spans:
        own = members.take(span.start + nodes, axis=1)
        mean, spread = moments(own)
        inverse = np.divide(1, spread, out=np.zeros(len(nodes)), where=has_spread(own))
        rows = standardised_rows(own, mean, inverse, np.arange(len(nodes)))
        correlations = (rows[centres] @ rows.T)[np.arange(len(centres))[:, None], nearest] / (len(members) - 1)
        scores -= (np.log1p(-np.minimum(correlations**2, _MOST_ALIKE)) * (nearest != centres[:, None])).mean(axis=2)
    best = 0
    for rival in (2, 1) if graph.memo.get("drawn lengths", lambda: _has_drawn_lengths(graph)) else (1, 2):
        gains = scores[rival] - scores[best]
        best = rival if gains.mean() > BEYOND_DOUBT * gains.std(ddof=1) / np.sqrt(len(gains)) + 1e-9 else best
    return _MEASURES[best]


def _has_drawn_lengths(graph: Domain) -> bool:
    """Return whether the edges' lengths are just the distances between their ends, so that a layout would set them."""
    network = graph.network() if isinstance(graph, LineGraph) else graph
    if network.coordinates is None:
        return False
    straight = network.space.embed(network.coordinates).lengths(
        rows_of(network.lengths.indptr), network.lengths.indices
    )
    return np.allclose(network.lengths.data, straight, rtol=1e-6, atol=0)


def _nearest_by_each_measure(graph: Domain) -> tuple[Ints, Ints, Ints]:
    """Sample the centres, and find the nearest nodes of each under every measure.

    Return all the nodes involved, and as indices into those the centres and their nearest, in the shape (measures,
    centres, PARENTS). A centre that reaches too few nodes is padded with itself.
    """
    centres = graph.sorted_nodes()[np.unique(np.linspace(0, len(graph) - 1, _JUDGED_NODES).astype(int))]
    points, periods = cast(tuple[Floats, Floats], graph.search_points())
    straight = periodic_tree(points, periods).query(points[centres], range(2, PARENTS + 2))[1]
    by_path = (
        [_nearest_along(edges, centre) for centre in centres.tolist()] for edges in (graph.lengths, hops_of(graph))
    )
    found = np.array([straight, *by_path])
    nodes = np.union1d(centres, found)
    return nodes, np.searchsorted(nodes, centres), np.searchsorted(nodes, found)


def _nearest_along(lengths: sp.csr_array, centre: int) -> list[int]:
    """List a node's PARENTS nearest by path length, by Dijkstra's search. It pads the list with the node itself."""
    found: list[int] = []
    frontier = [(0.0, centre)]
    while frontier and len(found) <= PARENTS:
        distance, node = heapq.heappop(frontier)
        if node not in found:
            found.append(node)
            edges = slice(*lengths.indptr[node : node + 2])
            steps = zip((distance + lengths.data[edges]).tolist(), lengths.indices[edges].tolist(), strict=True)
            for step in heapq.nsmallest(PARENTS + 1, steps):
                heapq.heappush(frontier, step)
    return found[1:] + [centre] * (PARENTS + 1 - len(found))


# ----------------------------------------------------------------------------------------------------------------------
# Learning from an ensemble how far apart nodes are.
#
# Choosing each node's parents by its own correlations would fit the noise of a few members. Instead, the correlations
# are pooled over all pairs of near nodes that lie alike, and become the lengths of edges. Paths average what noise is
# left.

_CANDIDATES = 48  # near nodes of each, which on a plane reach about 4 cells. A judgement.
_WEAKEST = 0.15  # Lower correlations count as this one. A judgement: with 25 members, a correlation's noise is 0.2.
_TIES = 0.3  # the weight of the geometry, which settles what the members leave open. A judgement.
_DOUBT = 20  # pairs. The mean of a group of this many is shrunk by half. A judgement.


def learn_structure(domain: Domain, members: Floats, k: int) -> Structure:
    """Return the k nearest earlier nodes under lengths that the members teach. Variables on one graph share those."""
    graphs = _graphs_of(domain)

    @functools.cache
    def metric(part: Domain) -> Metric:
        return Metric(True, None, _lengths(part, [members[:, span] for span in graphs[part]]))

    dag = nearest_parents(domain, k, "maxmin", np.ones(len(domain), bool), metric).dag
    distance = Distance(None, learn_scales(domain, members, has_spread(members)))
    return Structure(domain, dag, distance, training=(k, frozenset(map(_fingerprint, members))))


def without(structure: Structure, held_out: Floats, others: Floats) -> Structure:
    """Return the design as it would have been learnt from the `others`, if it has seen any held-out member."""
    k, seen = structure.training
    return structure if seen.isdisjoint(map(_fingerprint, held_out)) else learn_structure(structure.domain, others, k)


def _fingerprint(member: Floats) -> int:
    """Return a checksum by which a member can be recognised later."""
    return zlib.crc32(member.astype(np.float32).tobytes())


def _lengths(domain: Domain, ensembles: list[Floats]) -> sp.csr_array:
    """Return the matrix of learnt lengths between near nodes, which is √(−log |ρ|) with a little of the geometry."""
    pairs = near_pairs(domain, _CANDIDATES, learn_scales(domain, ensembles[0], has_spread(ensembles[0])))
    correlations = np.clip(np.abs(np.tanh(_shrunk(pairs, ensembles))), _WEAKEST, 1 - 1e-12)
    # In a smooth field, −log ρ grows as the square of the distance.
    lengths = np.sqrt(-np.log(correlations)) * (1 + _TIES * pairs.distances)
    return undirected(len(domain), pairs.tails, pairs.heads, lengths)


def _shrunk(pairs: Pairs, ensembles: list[Floats]) -> Floats:
    """Return Fisher's z of each pair: the mean of the pairs that lie alike, plus a part of its own departure.

    That part is as large as the two halves of the ensemble agree on such departures, so it assumes no distribution.
    """
    half = len(ensembles[0]) // 2
    z, first, second = (
        _fisher(pairs, [members[part] for members in ensembles])
        for part in (slice(None), slice(half), slice(half, None))
    )
    expected = _means(z, pairs.rings, 0)
    expected += _means(z - expected, pairs.offsets, _DOUBT)
    first, second = (own - _means(own, pairs.offsets, 0) for own in (first, second))
    agreed = _means(first * second, pairs.offsets, _DOUBT)
    trust = np.clip(agreed / np.maximum(_means(np.square(first + second) / 4, pairs.offsets, 0), 1e-12), 0, 1)
    return expected + trust * np.nan_to_num(z - expected)


def _means(values: Floats, groups: Ints, zeros: int) -> Floats:
    """Return, for each value, the mean of its group without any NaN, and with so many zeros added."""
    known = np.isfinite(values)
    return (np.bincount(groups, np.where(known, values, 0)) / np.maximum(np.bincount(groups, known) + zeros, 1))[groups]


def _fisher(pairs: Pairs, ensembles: list[Floats]) -> Floats:
    """Return artanh of each pair's correlation, averaged over the ensembles. It is NaN where a node has no spread."""
    total, counts = np.zeros((2, len(pairs.tails)))
    for members in ensembles if len(ensembles[0]) > 2 else ():
        mean, std = moments(members)
        unit = (members - mean) / np.where(has_spread(members), std * np.sqrt(len(members) - 1), np.nan)
        unit = np.ascontiguousarray(unit.T)
        for first, stop in spans(len(total), 2**14):
            rho = np.einsum("ij,ij->i", unit[pairs.tails[first:stop]], unit[pairs.heads[first:stop]])
            total[first:stop] += np.arctanh(np.clip(np.nan_to_num(rho), -1 + 1e-12, 1 - 1e-12))
            counts[first:stop] += np.isfinite(rho)
    return total / np.where(counts, counts, np.nan)


# ----------------------------------------------------------------------------------------------------------------------
# The pairs of nodes that lie near each other, and which of them lie alike.

_RINGS_A_DOUBLING = 4  # A judgement: the pairs in a ring differ in distance by under a fifth.
_BINS_A_DISTANCE = 3  # along each axis, in the median distance of scattered pairs. A judgement.


class Pairs(NamedTuple):
    """Pairs of near nodes, each once, with their distances over the median distance.

    Pairs in one of the `rings` are about as far apart. Those with one of the `offsets` also run the same way.
    """

    tails: Ints
    heads: Ints
    distances: Floats
    rings: Ints
    offsets: Ints


def near_pairs(domain: Domain, count: int, scales: Floats | None) -> Pairs:
    """Pair each node with its `count` nearest, round any barriers."""
    count = min(count, len(domain) - 1)
    _memory.require(100.0 * len(domain) * count, f"Learning on {len(domain):,} nodes", "Use Neighbourhood.nearest.")
    space = None if domain.has_barriers else domain.search_points(scales)
    edges = _pairs_by_path(domain, count, scales) if space is None else _pairs_in_space(domain, count, scales, *space)
    tails = rows_of(edges.indptr)
    tails, heads, distances = (part[tails < edges.indices] for part in (tails, edges.indices, edges.data))
    distances = distances / (np.median(distances[distances > 0]) if distances.any() else 1.0)
    rings = _numbered(np.rint(_RINGS_A_DOUBLING * np.log2(np.maximum(distances, 1e-3)))[:, None])
    steps = _steps(domain, tails, heads, scales) if len(tails) else None
    return Pairs(tails, heads, distances, rings, rings if steps is None else _numbered(steps))


def _pairs_in_space(domain: Domain, count: int, scales: Floats | None, points: Floats, periods: Floats) -> sp.csr_array:
    """Join each point to its nearest, and join clusters that lie apart by the edges of a tree."""
    n, tree = len(domain), periodic_tree(points, periods)
    far, heads = tree.query(tree.data, range(1, count + 2))
    tails = np.repeat(np.arange(n), count + 1)
    edges = undirected(n, tails, heads.ravel(), far.ravel())
    clusters, cluster = connected_components(with_data(edges, np.ones(edges.nnz)), directed=False)
    if clusters == 1:
        return edges
    start, parents, _ = nearest(domain, 1, "maxmin", np.ones(n, bool), Metric(False, scales)).dag
    bridges = np.array([rows_of(start), parents])[:, cluster[rows_of(start)] != cluster[parents]]
    lengths = np.linalg.norm(points[bridges[0]] - points[bridges[1]], axis=1)
    return undirected(n, np.append(tails, bridges[0]), np.append(heads, bridges[1]), np.append(far, lengths))


def _pairs_by_path(domain: Domain, count: int, scales: Floats | None) -> sp.csr_array:
    """Join each node to its nearest by path, which are among its nearest earlier and its nearest later nodes."""
    n, lengths = len(domain), path_lengths(domain, scales)[0]
    found = [nearest_by_path(lengths, order, count) for order in (np.arange(n), np.arange(n)[::-1])]
    tails, heads, far = map(np.concatenate, zip(*((rows_of(start), *rest) for start, *rest in found), strict=True))
    order = np.lexsort((far, tails))
    kept = order[np.arange(len(order)) - np.searchsorted(tails[order], tails[order]) < count]
    return undirected(n, tails[kept], heads[kept], far[kept])


def _steps(domain: Domain, tails: Ints, heads: Ints, scales: Floats | None) -> Ints | None:
    """Return each pair's step in whole numbers, up to its sign, or None. On the sphere the steps go east and north."""
    if isinstance(domain, Grid):
        steps = domain.offsets(tails, heads)
    elif domain.coordinates is None:
        return None
    else:
        gaps = domain.coordinates[heads] - domain.coordinates[tails]
        if domain.spherical:
            east = eastward(gaps[:, 0]) * np.cos(np.radians(domain.coordinates[tails, 1]))
            gaps = np.column_stack([east, gaps[:, 1]])
        elif scales is not None:
            gaps *= scales
        usual = np.median(np.linalg.norm(gaps, axis=1)) or 1.0
        steps = np.rint(np.clip(gaps * _BINS_A_DISTANCE / usual, -99, 99)).astype(np.int64)
    return steps * np.sign(steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)])[:, None]


def _numbered(rows: Floats | Ints) -> Ints:
    """Number the rows so that equal rows get one number."""
    numbers = np.zeros(len(rows), np.int64)
    for column in rows.T.astype(np.int64):
        column = column - column.min(initial=0)
        numbers = numbers * (column.max(initial=0) + 1) + column
        numbers = (np.cumsum(np.bincount(numbers) > 0) - 1)[numbers]
    return numbers
