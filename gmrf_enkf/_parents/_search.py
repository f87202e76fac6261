"""The searches for max-min orders and nearest earlier nodes: on a k-d tree, on an even lattice, and along paths.

SciPy's tree arranges the points. The searches are our own, since they prune by a value kept for each subtree: the
largest gap in it, or its earliest rank. The tree is implicit: node t has the children 2t and 2t + 1.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, inverse_of, offsets_of, rows_of
from gmrf_enkf._domains._space import tour_of
from gmrf_enkf._runtime._compile import inlined_kernel, kernel, wide
from gmrf_enkf._runtime._threads import spans, thread_map

_LEAF = 16


class KdTree(NamedTuple):
    """Points in tree order. Leaf l holds the points bounds[l]:bounds[l + 1], and is node leaves + l."""

    points: Floats
    numbers: Ints  # each point's number outside the tree
    bounds: Ints
    centre: Floats
    radius: Floats  # half of a node's box, along each axis
    period: Floats  # infinite on an axis that does not wrap


def build_tree(points: Floats, period: Floats, ties: Ints, *, nudged: bool = False) -> KdTree:
    """Arrange points in a k-d tree. `ties` lists them in the order that decides between equal ones.

    The tour halves the points as the leaves do only if no coordinates are equal, as a raster's are. `nudged` separates
    those, which makes searches for many parents quicker. It also changes which of the central points comes first.
    """
    n = len(points)
    nudges = 2.0**-45 * np.abs(points).max() * np.random.default_rng(0).random(points.shape) if nudged else 0
    index = ties[tour_of(points[ties] + nudges)].astype(np.int64)
    leaves = 1 << max(0, int(np.ceil(np.log2(n / _LEAF))))
    bounds = np.arange(leaves + 1) * n // leaves
    points = points[index]
    low, high = [np.minimum.reduceat(points, bounds[:-1])], [np.maximum.reduceat(points, bounds[:-1])]
    while len(low[0]) > 1:
        low.insert(0, np.minimum(low[0][::2], low[0][1::2]))
        high.insert(0, np.maximum(high[0][::2], high[0][1::2]))
    lowest, highest = np.concatenate([low[0], *low]), np.concatenate([high[0], *high])
    return KdTree(points, index, bounds, (lowest + highest) / 2, (highest - lowest) * (0.5 + 1e-9), period)


def maxmin_in_tree(tree: KdTree, ties: Ints, closest: float = 0.0) -> Ints:
    """Return the max-min order: the point nearest the centre, and then always the one farthest from those chosen.

    Ties, of which a lattice is full, are broken by a fixed scramble. Sweeping through them would favour a direction,
    and make long chains of dependence. If no two points are nearer than `closest`, gaps that small are final.
    """
    scramble = 1 - 1e-10 * np.random.default_rng(0).random(len(ties))[inverse_of(ties)[tree.numbers]]
    first = np.argmin(np.square(tree.points - tree.points.mean(axis=0)).sum(axis=1))
    gaps = np.full(len(ties), np.inf)
    order = _farthest_in_tree(tree, scramble, gaps, int(first), closest**2)
    rest = np.flatnonzero(gaps >= 0)
    return tree.numbers[np.append(order, rest[np.argsort(-gaps[rest], kind="stable")])].astype(np.int32)


def nearest_in_tree(tree: KdTree, order: Ints, k: int) -> tuple[Ints, Ints]:
    """Return, in CSR form, each point's k nearest among those before it: nearest first, and then earliest first."""
    rank = inverse_of(order)
    start = offsets_of(np.minimum(rank, k))
    parents = np.empty(start[-1], np.int32)
    ranks = rank[tree.numbers]
    earliest = [np.minimum.reduceat(ranks, tree.bounds[:-1])]
    while len(earliest[0]) > 1:
        earliest.insert(0, np.minimum(earliest[0][::2], earliest[0][1::2]))
    lowest = np.concatenate([earliest[0], *earliest])
    thread_map(lambda span: _search_tree(tree, ranks, lowest, start, parents, k, *span), spans(len(order), 4096))
    return start, order[parents]


@inlined_kernel
def _to_point(points: Floats, i: int, j: int, period: Floats) -> float:
    """Return the squared distance between two points, the short way round."""
    total = 0.0
    for axis in range(len(period)):
        gap = abs(points[i, axis] - points[j, axis])
        total += min(gap, period[axis] - gap) ** 2
    return total


@inlined_kernel
def _to_box(points: Floats, i: int, centre: Floats, radius: Floats, node: int, period: Floats) -> float:
    """Return the squared distance from a point to the box of one of the tree's nodes."""
    total = 0.0
    for axis in range(len(period)):
        gap = abs(points[i, axis] - centre[node, axis])
        total += max(min(gap, period[axis] - gap) - radius[node, axis], 0.0) ** 2
    return total


@kernel
def _farthest_in_tree(tree: KdTree, scramble: Floats, gap: Floats, chosen: int, least: float) -> Ints:
    """Choose points until no squared `gap` to a chosen one exceeds `least`. A chosen point's gap becomes −1."""
    points, _, bounds, centre, radius, period = tree
    leaves = len(bounds) - 1
    widest = np.full(2 * leaves, np.inf)
    order = np.empty(len(points), np.int64)
    stack = np.empty(192, np.int64)
    for rank in range(len(points)):
        order[rank], gap[chosen] = chosen, -1.0
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            if node < 0:  # Both children are done.
                widest[-node] = max(widest[-2 * node], widest[-2 * node + 1])
            elif _to_box(points, chosen, centre, radius, node, period) > widest[node] * (1 + 1e-9) + 1e-20:
                continue
            elif node < leaves:
                stack[top], stack[top + 1], stack[top + 2] = -node, 2 * node, 2 * node + 1
                top += 3
            else:
                widest[node] = -1.0
                for j in range(bounds[node - leaves], bounds[node - leaves + 1]):
                    gap[j] = min(gap[j], scramble[j] * _to_point(points, chosen, j, period))
                    widest[node] = max(widest[node], gap[j])
        if widest[1] <= least:
            return order[: rank + 1]
        node = 1
        while node < leaves:
            node = 2 * node + (widest[2 * node] < widest[2 * node + 1])
        chosen = bounds[node - leaves]
        while gap[chosen] < widest[node]:
            chosen += 1
    return order


@kernel
def _search_tree(
    tree: KdTree, ranks: Ints, earliest: Ints, start: Ints, out: Ints, k: int, first: int, stop: int
) -> None:
    """Write the ranks of the nearest earlier points, for the points first:stop."""
    points, index, bounds, centre, radius, period = tree
    leaves = len(bounds) - 1
    stack = np.empty(128, np.int64)
    reach = np.empty(128)
    distances = np.empty(k)
    for i in range(first, stop):
        best = out[start[index[i]] : start[index[i] + 1]]
        last = len(best) - 1
        for p in range(len(best)):
            distances[p] = np.inf
        stack[0], reach[0], top = 1, 0.0, min(len(best), 1)
        while top:
            top -= 1
            node = stack[top]
            if earliest[node] >= ranks[i] or reach[top] > distances[last]:
                continue
            if reach[top] == distances[last] and earliest[node] > best[last]:  # It could only lose a tie.
                continue
            if node < leaves:
                left = _to_box(points, i, centre, radius, 2 * node, period)
                right = _to_box(points, i, centre, radius, 2 * node + 1, period)
                left_first = left < right or (left == right and earliest[2 * node] < earliest[2 * node + 1])
                stack[top], reach[top] = 2 * node + left_first, max(left, right)
                stack[top + 1], reach[top + 1] = 2 * node + 1 - left_first, min(left, right)
                top += 2
                continue
            for j in range(bounds[node - leaves], bounds[node - leaves + 1]):
                if ranks[j] < ranks[i]:
                    keep_if_nearer(distances, best, _to_point(points, i, j, period), ranks[j])


@inlined_kernel
def keep_if_nearer(distances: Floats, ranks: Ints, distance: float, rank: int) -> None:
    """Insert a candidate in lists that are sorted by distance and then by rank, and drop their last entry."""
    p = len(ranks)
    while p > 0 and (distance < distances[p - 1] or (distance == distances[p - 1] and rank < ranks[p - 1])):
        if p < len(ranks):
            distances[p], ranks[p] = distances[p - 1], ranks[p - 1]
        p -= 1
    if p < len(ranks):
        distances[p], ranks[p] = distance, rank


# ----------------------------------------------------------------------------------------------------------------------
# Nearest earlier cells on an evenly spaced lattice, by looking at the cells around each, nearest first.
#
# In a max-min order the cell of rank r finds k of them within about k n / r cells, which sums to k n log n.

_PAST = np.iinfo(np.int32).max  # the rank of a cell that is in no order


def nearest_on_lattice(shape: tuple[int, ...], unit: Floats, cells: Ints, order: Ints, k: int) -> tuple[Ints, Ints]:
    """Do as `nearest_in_tree` does, for these cells of a lattice that does not wrap. A step is its axis's `unit`."""
    steps, squares = _stencil(shape, unit, 4 * np.sqrt(k * np.prod(shape)))
    margins = np.abs(steps).max(axis=0)
    padded = np.add(shape, 2 * margins)
    strides = padded.prod() // np.cumprod(padded)
    flat = (cells + margins) @ strides
    ranks = np.full(padded.prod(), _PAST, np.int32)
    ranks[flat] = inverse_of(order)
    start = offsets_of(np.minimum(ranks[flat], k))
    found = np.empty(start[-1], np.int32)
    search = ranks, steps @ strides, squares, cells[order] * unit, found, k
    thread_map(lambda span: _scan(flat[slice(*span)], start[span[0] :], *search), spans(len(cells), 16384))
    return start, order[found]


def _stencil(shape: tuple[int, ...], unit: Floats, size: float) -> tuple[Ints, Floats]:
    """Return the steps within the least ball whose box has this size, shortest first, and their squared lengths."""
    radius = unit.min()
    limits = np.subtract(shape, 1)
    while (
        np.prod(2 * (reach := np.minimum(radius // unit, limits).astype(int)) + 1.0) < size and (reach < limits).any()
    ):
        radius *= 1.2
    steps = np.argwhere(np.ones(2 * reach + 1, bool)) - reach
    squares = np.square(steps * unit).sum(axis=1).astype(np.float32).astype(float)  # Rounding must not break ties.
    order = np.argsort(squares, kind="stable")
    order = order[squares[order] < radius**2 * (1 - 1e-6) if (reach < limits).any() else slice(None)]
    return steps[order], squares[order]


@kernel
def _scan(
    flat: Ints, start: Ints, ranks: Ints, offsets: Ints, squares: Floats, points: Floats, out: Ints, k: int
) -> None:
    """Walk the stencil around each cell. If it holds too few earlier cells, compare with all, which are then few."""
    distances = np.empty(k)
    for i in range(len(flat)):
        own = flat[i]
        rank = ranks[own]
        best = out[start[i] : start[i + 1]]
        seen = 0
        for p in range(k):
            distances[p] = np.inf
        for step in range(len(offsets) if len(best) else 0):
            other = ranks[np.uint64(own + offsets[step])]
            if other < rank:
                if squares[step] > distances[len(best) - 1]:
                    break
                keep_if_nearer(distances, best, squares[step], wide(other))
                seen += 1
        if seen >= len(best):
            continue
        for p in range(k):
            distances[p] = np.inf
        for earlier in range(rank):
            total = 0.0
            for axis in range(points.shape[1]):
                total += (points[earlier, axis] - points[rank, axis]) ** 2
            keep_if_nearer(distances, best, np.float64(np.float32(total)), wide(earlier))


# ----------------------------------------------------------------------------------------------------------------------
# Max-min orders and nearest earlier nodes by path length, and the lengths of paths.


def maxmin_by_path(lengths: sp.csr_array, wanted: Bools, nodes: Ints, scrambled: bool) -> Ints:
    """Order the wanted nodes so that each is the farthest, by path length, from those before it.

    Ties go to the node with the most neighbours, and then to the first in `nodes`. A grid is full of them, and
    there they are `scrambled`.
    """
    by_degree = nodes[np.argsort(-np.diff(lengths.indptr)[nodes], kind="stable")]
    by_degree = np.random.default_rng(0).permutation(by_degree) if scrambled else by_degree
    lengths = lengths[by_degree][:, by_degree]
    order = _farthest_by_path(*index_arrays(lengths), lengths.data, wanted[by_degree], int(wanted.sum()))
    return by_degree[order].astype(np.int32)


def nearest_by_path(lengths: sp.csr_array, order: Ints, k: int) -> tuple[Ints, Ints, Floats]:
    """Return, in CSR form, each node's k nearest among those before it, and how far away they are.

    Paths may cross nodes that are not in the order.
    """
    n = lengths.shape[0]
    rank = np.full(n, n)
    rank[order] = np.arange(len(order))
    indptr, indices = index_arrays(lengths)
    edges = np.lexsort((rank[indices], lengths.data, rows_of(indptr)))
    graph = (indptr, indices[edges], lengths.data[edges])
    found = np.full((n, k), -1, np.int32)
    far = np.empty((n, k))
    thread_map(lambda span: _search_paths(*graph, rank, found, far, *span), spans(n, max(1024, n // 64)))
    return offsets_of((found >= 0).sum(axis=1)), found[found >= 0], far[found >= 0]


def path_distances(lengths: sp.csr_array, sources: Ints, targets: Ints) -> Floats:
    """Return the length of the shortest path for each pair, or infinity. One search serves each source."""
    n = lengths.shape[0]
    pairs = np.argsort(sources, kind="stable")
    wanted = (offsets_of(np.bincount(sources, minlength=n)), targets[pairs].astype(np.int64))
    far = np.empty(len(pairs))
    graph = (*index_arrays(lengths), lengths.data)
    thread_map(lambda span: _reach(*graph, *wanted, far, *span), spans(n, max(1024, n // 64)))
    return far[inverse_of(pairs)]


@kernel
def _reach(
    indptr: Ints, indices: Ints, lengths: Floats, start: Ints, targets: Ints, far: Floats, first: int, stop: int
) -> None:
    """Run Dijkstra's search from each source, for as long as one of its targets may still come nearer."""
    n = len(start) - 1
    visitor = np.full(n, -1, np.int64)
    reached = np.empty(n)
    for source in range(first, stop):
        visitor[source], reached[source], frontier = source, 0.0, [(0.0, source)]
        for pair in range(start[source], start[source + 1]):
            target = targets[pair]
            while frontier and (visitor[target] != source or frontier[0][0] < reached[target]):
                distance, i = heapq.heappop(frontier)
                for p in range(indptr[i], indptr[i + 1] if distance == reached[i] else 0):
                    j = wide(indices[p])
                    if visitor[j] != source or distance + lengths[p] < reached[j]:
                        visitor[j], reached[j] = source, distance + lengths[p]
                        heapq.heappush(frontier, (reached[j], j))
            far[pair] = reached[target] if visitor[target] == source else np.inf


@kernel
def _farthest_by_path(indptr: Ints, indices: Ints, lengths: Floats, wanted: Bools, count: int) -> Ints:
    """Choose `count` of the wanted nodes. After each, Dijkstra's search shortens the gaps around it."""
    gap = np.full(len(wanted), np.inf)
    order = np.empty(count, np.int64)
    waiting = [(-np.inf, node) for node in range(len(wanted)) if wanted[node]]
    for rank in range(count):
        claimed, node = heapq.heappop(waiting)
        while -claimed > gap[node]:  # Gaps only shrink, so an entry is corrected when it reaches the top.
            heapq.heappush(waiting, (-gap[node], node))
            claimed, node = heapq.heappop(waiting)
        order[rank], gap[node] = node, 0.0
        frontier = [(0.0, node)]
        while frontier:
            distance, i = heapq.heappop(frontier)
            if distance == gap[i]:
                for p in range(indptr[i], indptr[i + 1]):
                    if distance + lengths[p] < gap[indices[p]]:
                        gap[indices[p]] = distance + lengths[p]
                        heapq.heappush(frontier, (distance + lengths[p], wide(indices[p])))
    return order


@kernel
def _search_paths(
    indptr: Ints, indices: Ints, lengths: Floats, rank: Ints, found: Ints, far: Floats, first: int, stop: int
) -> None:
    """Run Dijkstra's search from each node. A node offers one edge at a time, shortest first, so hubs cost little.

    The search passes over an edge to a node that has had as good an offer.
    """
    n, k = found.shape
    visitor = np.full(n, -1, np.int64)
    offered = np.full(n, -1, np.int64)
    reached = np.empty(n)
    for source in range(first, stop):
        if rank[source] == n:
            continue
        visitor[source], offered[source], reached[source], count = source, source, 0.0, 0
        frontier = [(0.0, rank[source], indptr[source], source) for _ in range(0)]
        _offer((indptr, indices, lengths), rank, offered, reached, frontier, indptr[source], source)
        while frontier and count < min(k, rank[source]):
            distance, _, edge, tail = heapq.heappop(frontier)
            _offer((indptr, indices, lengths), rank, offered, reached, frontier, edge + 1, tail)
            node = wide(indices[edge])
            if visitor[node] != source:
                visitor[node] = source
                _offer((indptr, indices, lengths), rank, offered, reached, frontier, indptr[node], node)
                if rank[node] < rank[source]:
                    found[source, count], far[source, count] = node, distance
                    count += 1


@kernel
def _offer(
    graph: tuple[Ints, Ints, Floats],
    rank: Ints,
    offered: Ints,
    reached: Floats,
    frontier: list[tuple[float, int, int, int]],
    first: int,
    tail: int,
) -> None:
    """Queue the tail's next useful edge. `offered` marks the nodes for which `reached` belongs to this search."""
    indptr, indices, lengths = graph
    for edge in range(first, indptr[tail + 1]):
        head = indices[edge]
        distance = reached[tail] + lengths[edge]
        if offered[head] != offered[tail] or distance < reached[head]:
            offered[head], reached[head] = offered[tail], distance
            heapq.heappush(frontier, (distance, rank[head], edge, tail))
            return
