"""Max-min orders and nearest earlier points, on a k-d tree.

SciPy's tree arranges the points. The searches are our own, since they prune by a value kept for each subtree: the
largest gap in it, or its earliest rank. The tree is implicit: node t has the children 2t and 2t + 1.
"""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, inverse_of, offsets_of
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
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


def tour(points: Floats) -> Ints:
    """The points as a balanced tree lists them, which keeps close points close."""
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=_LEAF // 2, compact_nodes=False).indices


def build(points: Floats, period: Floats, ties: Ints) -> KdTree:
    """`ties` lists the points in the order that decides between equal ones."""
    n = len(points)
    index = ties[tour(points[ties])].astype(np.int64)
    leaves = 1 << max(0, int(np.ceil(np.log2(n / _LEAF))))
    bounds = np.arange(leaves + 1) * n // leaves
    points = points[index]
    low, high = [np.minimum.reduceat(points, bounds[:-1])], [np.maximum.reduceat(points, bounds[:-1])]
    while len(low[0]) > 1:
        low.insert(0, np.minimum(low[0][::2], low[0][1::2]))
        high.insert(0, np.maximum(high[0][::2], high[0][1::2]))
    lowest, highest = np.concatenate([low[0], *low]), np.concatenate([high[0], *high])
    return KdTree(points, index, bounds, (lowest + highest) / 2, (highest - lowest) * (0.5 + 1e-9), period)


def maxmin_order(tree: KdTree, ties: Ints, closest: float = 0.0) -> Ints:
    """Start nearest the centre. Each next point is the farthest from those chosen.

    Ties, of which a lattice is full, are broken by a fixed scramble. Sweeping through them would favour a direction,
    and make long chains of dependence. If no two points are nearer than `closest`, gaps that small are final.
    """
    scramble = 1 - 1e-10 * np.random.default_rng(0).random(len(ties))[inverse_of(ties)[tree.numbers]]
    first = np.argmin(np.square(tree.points - tree.points.mean(axis=0)).sum(axis=1))
    gaps = np.full(len(ties), np.inf)
    order = _farthest_first(tree, scramble, gaps, int(first), closest**2)
    rest = np.flatnonzero(gaps >= 0)
    return tree.numbers[np.append(order, rest[np.argsort(-gaps[rest], kind="stable")])].astype(np.int32)


def nearest_earlier(tree: KdTree, order: Ints, k: int, skipped: int = 0) -> tuple[Ints, Ints]:
    """In CSR form, each point's k nearest among those before it: nearest first, and then earliest first.

    The first `skipped` in the order get none.
    """
    rank = inverse_of(order)
    start = offsets_of(np.minimum(rank, k) * (rank >= skipped))
    parents = np.empty(start[-1], np.int32)
    ranks = rank[tree.numbers]
    earliest = [np.minimum.reduceat(ranks, tree.bounds[:-1])]
    while len(earliest[0]) > 1:
        earliest.insert(0, np.minimum(earliest[0][::2], earliest[0][1::2]))
    lowest = np.concatenate([earliest[0], *earliest])
    thread_map(lambda span: _search(tree, ranks, lowest, start, parents, k, *span), spans(len(order), 4096))
    return start, order[parents]


@inlined_kernel
def _to_point(points: Floats, i: int, j: int, period: Floats) -> float:
    total = 0.0
    for axis in range(len(period)):
        gap = abs(points[i, axis] - points[j, axis])
        total += min(gap, period[axis] - gap) ** 2
    return total


@inlined_kernel
def _to_box(points: Floats, i: int, centre: Floats, radius: Floats, node: int, period: Floats) -> float:
    total = 0.0
    for axis in range(len(period)):
        gap = abs(points[i, axis] - centre[node, axis])
        total += max(min(gap, period[axis] - gap) - radius[node, axis], 0.0) ** 2
    return total


@kernel
def _farthest_first(tree: KdTree, scramble: Floats, gap: Floats, chosen: int, least: float) -> Ints:
    """The order until no squared `gap` is above `least`. A chosen point's is −1."""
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
def _search(tree: KdTree, ranks: Ints, earliest: Ints, start: Ints, out: Ints, k: int, first: int, stop: int) -> None:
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
            if node < leaves:
                left = _to_box(points, i, centre, radius, 2 * node, period)
                right = _to_box(points, i, centre, radius, 2 * node + 1, period)
                stack[top], reach[top] = 2 * node + (left <= right), max(left, right)
                stack[top + 1], reach[top + 1] = 2 * node + (left > right), min(left, right)
                top += 2
                continue
            for j in range(bounds[node - leaves], bounds[node - leaves + 1]):
                if ranks[j] < ranks[i]:
                    keep_if_nearer(distances, best, _to_point(points, i, j, period), ranks[j])


@inlined_kernel
def keep_if_nearer(distances: Floats, ranks: Ints, distance: float, rank: int) -> None:
    """Insert it in lists that go by distance, and then by rank."""
    p = len(ranks)
    while p > 0 and (distance < distances[p - 1] or (distance == distances[p - 1] and rank < ranks[p - 1])):
        if p < len(ranks):
            distances[p], ranks[p] = distances[p - 1], ranks[p - 1]
        p -= 1
    if p < len(ranks):
        distances[p], ranks[p] = distance, rank
