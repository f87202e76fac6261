"""Nested dissection: finding the small sets of nodes that cut a graph in two, again and again.

Eliminating both halves before their *separator* keeps the fill of each half within that half and its border. A graph
is cut in four steps:

1. Breadth-first searches give the hop distances from six nodes that lie far apart.
2. Sixteen combinations of those distances, most of them smoothed, serve as *keys*. They act as coordinates would.
3. For each key, the cut at the threshold t has the boundary b(t), and leaves n₁ and n₂ nodes on its two sides. The cut
   with the least b / √(n₁ n₂) is taken.
4. Bipartite matching moves that boundary for as long as it gets smaller (Ashcraft and Liu, 1998).

A *hub*, which has far more neighbours than most, would make every distance short. Hubs take no part in steps 1 to 3.
"""

from __future__ import annotations

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._compile import kernel, span, wide
from gmrf_enkf._runtime._threads import checkpoint
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import if_above, load, store, zero_like

Adjacency = tuple[Ints, Ints]  # where each node's neighbours start, and the neighbours, without the node itself

_LEFT, _RIGHT, _SEPARATOR = range(3)
# The next six numbers were chosen on lattices, meshes, networks and products with time. Over those, the factor has 0.96
# times the entries that it has under METIS's order, as a geometric mean.
_LEAF = 200  # nodes, up to which a part is left to minimum degree
_DEEPEST = 64  # A part of under 1 / 64 of the nodes is left to it too.
_SWEEPS = 10  # of the smoothing
_SMALLER_SIDE = 0.2  # the least part of the nodes on either side of a cut
_BUCKETS = 512  # thresholds that are tried for each key
_TRIED = 3  # keys whose cuts are improved, before the best is taken

_HUB = 4.0  # times the mean degree. A judgement: lattices and meshes have no such node.

# The keys, as weights on the distances from the nodes a to f, with the weight of the smoothing last. The first three
# pairs act as axes. Unsmoothed distances find the diagonal cuts of a lattice, which are smaller than its straight ones.
_KEYS = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 0],
        [1, -1, 0, 0, 0, 0, 1],
        [0, 0, 1, -1, 0, 0, 1],
        [0, 0, 0, 0, 1, -1, 1],
        [1, -1, 1, -1, 0, 0, 1],
        [1, -1, -1, 1, 0, 0, 1],
        [1, -1, 0, 0, 1, -1, 1],
        [1, -1, 0, 0, -1, 1, 1],
        [0, 0, 1, -1, 1, -1, 1],
        [0, 0, 1, -1, -1, 1, 1],
        [1, 0, -1, 0, 0, 0, 1],
        [0, 1, -1, 0, 0, 0, 1],
        [1, 0, 0, -1, 0, 0, 1],
        [0, 1, 0, -1, 0, 0, 1],
    ],
    np.float32,
)


def separators(graph: Adjacency) -> Ints:
    """Return the nodes of all the separators, each set after those within the two halves that it parts."""
    count = len(graph[0]) - 1
    found = [np.empty(0, np.int32)]
    waiting = [(graph, np.arange(count, dtype=np.int32))]
    while waiting:
        checkpoint()
        part, nodes = waiting.pop()
        sides = _bisect(part)
        found.append(nodes[sides == _SEPARATOR])
        for half in sides == _LEFT, sides == _RIGHT:
            if max(_LEAF, count / _DEEPEST) < np.count_nonzero(half) < len(nodes):
                waiting.append((subgraph(*part, half), nodes[half]))
    return np.concatenate(found[::-1])


def _bisect(graph: Adjacency) -> Ints:
    """Return the side of each node: left, right, or in the separator."""
    degrees = np.diff(graph[0])
    plain = degrees <= _HUB * degrees.mean()
    inner = graph if plain.all() else subgraph(*graph, plain)
    hops = _hops_from(*inner, 0)
    if hops.min() >= 0:
        cuts = _cuts(inner, hops)
    else:
        pieces = _pieces(*inner)
        sizes = np.bincount(pieces)
        if sizes.max() < (1 - _SMALLER_SIDE) * len(pieces):  # The pieces need only be dealt out, largest first.
            sides = np.argsort(np.argsort(-sizes, kind="stable")) % 2
            cuts = [sides[pieces].astype(np.int8)]
        else:
            plain[plain] = pieces == sizes.argmax()
            inner = subgraph(*graph, plain)
            cuts = _cuts(inner, _hops_from(*inner, 0))
    found = []
    for cut in cuts:
        sides = np.where(degrees > _HUB * degrees.mean(), _SEPARATOR, _LEFT).astype(np.int8)
        sides[plain] = cut
        found.append((_improve(*graph, sides), sides))
    return min(found, key=lambda each: each[0])[1]


def _cuts(graph: Adjacency, hops: Ints) -> list[Ints]:
    """Return the sides of a connected graph's nodes under each of the best keys. `hops` are from any one node."""
    distances = np.empty((len(hops), 6), np.float32)
    nearest = np.full(len(hops), len(hops), np.int32)
    for number in range(6):  # Each pair starts far from all the earlier ones, and ends far from its own start.
        hops = _hops_from(*graph, int((nearest if number in (2, 4) else hops).argmax()))
        distances[:, number] = hops
        np.minimum(nearest, hops, out=nearest)
    keys, lowest, highest = (_lanes.zeros(len(hops), np.float32) for _ in range(3))
    np.matmul(distances, _KEYS[:, :6].T, out=keys)
    _smooth(*graph, keys, np.ascontiguousarray(_KEYS[None, :, 6]))
    buckets = min(_BUCKETS, len(hops))
    _scale(keys, buckets)
    _ranges(*graph, keys, lowest, highest)
    costs, thresholds, on_left = _sweep(keys, lowest, highest, buckets)
    cuts = []
    for key in np.argsort(costs, kind="stable")[:_TRIED]:
        left = keys[:, key] < thresholds[key]
        boundary = (
            left & (highest[:, key] >= thresholds[key]) if on_left[key] else ~left & (lowest[:, key] < thresholds[key])
        )
        cuts.append(np.where(boundary, _SEPARATOR, ~left).astype(np.int8))
    return cuts


@kernel
def subgraph(indptr: Ints, indices: Ints, wanted: Bools) -> Adjacency:
    """Return the graph among the wanted nodes, in their order and without any loops."""
    number = np.full(len(wanted), -1, np.int32)
    count = room = 0
    for node in range(len(wanted)):
        if wanted[node]:
            number[node] = count
            count += 1
            room += indptr[node + 1] - indptr[node]
    start, neighbours = np.zeros(count + 1, np.int64), np.empty(room + 1, np.int32)
    filled = 0
    for node in range(len(wanted)):
        if wanted[node]:
            for p in span(indptr[node], indptr[node + 1]):
                neighbours[np.uint64(filled)] = other = number[np.uint32(indices[p])]
                filled += (other >= 0) & (other != number[node])
            start[number[node] + 1] = filled
    return start, neighbours[:filled]


@kernel
def _search(indptr: Ints, indices: Ints, source: int, hops: Ints, queue: Ints) -> int:
    """Search breadth first among the nodes whose `hops` are −1, and return how many it lists in `queue`."""
    hops[source], queue[0] = 0, source
    done, count = 0, 1
    while done < count:
        node = np.uint32(queue[done])
        done += 1
        for p in span(indptr[node], indptr[node + 1]):
            if hops[np.uint32(indices[p])] < 0:
                hops[np.uint32(indices[p])], queue[count] = hops[node] + 1, indices[p]
                count += 1
    return count


@kernel
def _hops_from(indptr: Ints, indices: Ints, source: int) -> Ints:
    """Return each node's number of edges from the source, or −1 if no path leads there."""
    hops = np.full(len(indptr) - 1, -1, np.int32)
    _search(indptr, indices, source, hops, np.empty_like(hops))
    return hops


@kernel
def _pieces(indptr: Ints, indices: Ints) -> Ints:
    """Number the connected pieces, and return each node's number."""
    hops = np.full(len(indptr) - 1, -1, np.int32)
    queue, pieces = np.empty_like(hops), np.empty_like(hops)
    count = 0
    for node in range(len(hops)):
        if hops[node] < 0:
            for reached in queue[: _search(indptr, indices, node, hops, queue)]:
                pieces[reached] = count
            count += 1
    return pieces


@kernel
def _smooth(indptr: Ints, indices: Ints, keys: Floats, weights: Floats) -> None:
    """Move each node's keys towards its neighbours' mean by their `weights`, sweeping forwards and backwards."""
    for sweep in range(_SWEEPS):
        for step in range(len(keys)):
            node = len(keys) - 1 - step if sweep % 2 else step
            total = own = load(keys, node)
            for p in span(indptr[node], indptr[node + 1]):
                total += load(keys, indices[p])
            store(keys, node, own + load(weights, 0) * (total / (indptr[node + 1] - indptr[node] + 1) - own))


@kernel
def _scale(keys: Floats, buckets: int) -> None:
    """Shift and scale each key so that it runs from 0 to just under the number of buckets."""
    low = high = load(keys, 0)
    for node in range(len(keys)):
        low = if_above(low, load(keys, node), load(keys, node), low)
        high = if_above(load(keys, node), high, load(keys, node), high)
    factor = zero_like(keys) + (buckets - 0.5) / (high - low + 1e-6)
    for node in range(len(keys)):
        store(keys, node, (load(keys, node) - low) * factor)


@kernel
def _ranges(indptr: Ints, indices: Ints, keys: Floats, lowest: Floats, highest: Floats) -> None:
    """Write the lowest and the highest value of each key among each node and its neighbours."""
    for node in range(len(keys)):
        low = high = load(keys, node)
        for p in span(indptr[node], indptr[node + 1]):
            other = load(keys, indices[p])
            low, high = if_above(low, other, other, low), if_above(other, high, other, high)
        store(lowest, node, low)
        store(highest, node, high)


@kernel
def _sweep(keys: Floats, lowest: Floats, highest: Floats, buckets: int) -> tuple[Floats, Floats, Bools]:
    """Return each key's least cost, its threshold, and whether the left side's boundary is the smaller one there.

    With K(t), H(t) and L(t) the numbers of nodes whose key, highest and lowest lie below t, the left side's boundary
    has K − H nodes, and the right side's L − K.
    """
    count, width = keys.shape
    tallies = np.zeros((width, 3, buckets), np.int32)
    for node in range(count):
        for key in range(width):
            tallies[key, 0, np.uint32(keys[node, key])] += 1
            tallies[key, 1, np.uint32(highest[node, key])] += 1
            tallies[key, 2, np.uint32(lowest[node, key])] += 1
    costs, thresholds, on_left = np.full(width, np.inf), np.zeros(width), np.zeros(width, np.bool_)
    for key in range(width):
        below = inside = touched = 0
        for bucket in range(buckets):
            below += tallies[key, 0, bucket]
            inside += tallies[key, 1, bucket]
            touched += tallies[key, 2, bucket]
            cost = min(_cost(inside, count - below, count), _cost(below, count - touched, count))
            if cost < costs[key]:
                costs[key], thresholds[key] = cost, bucket + 1
                on_left[key] = cost == _cost(inside, count - below, count)
    return costs, thresholds, on_left


@kernel
def _cost(left: int, right: int, count: int) -> float:
    """Return b / √(n₁ n₂) for a cut that leaves so many of `count` nodes on each side. A lopsided cut costs more."""
    lopsided = max(_SMALLER_SIDE * (left + right) / (min(left, right) + 1e-9), 1.0)
    return (count - left - right + 1e-3) * lopsided / np.sqrt(left * right + 1e-9)


@kernel
def _improve(indptr: Ints, indices: Ints, sides: Ints) -> float:
    """Move the separator towards one side and then the other, while that lowers the cost. Return the last cost."""
    sizes = np.zeros(3, np.int64)
    for side in sides:
        sizes[side] += 1
    separator = np.flatnonzero(sides == _SEPARATOR)
    partner = np.full(len(sides), -1, np.int32)
    visits = np.zeros(len(sides), np.int32)
    towards, failures = wide(sizes[_RIGHT] > sizes[_LEFT]), 0
    while failures < 2:
        leaving, entering = _shrinkable(indptr, indices, sides, separator, towards, partner, visits)
        shrunk, grown = sizes[towards] - len(entering), sizes[1 - towards] + len(leaving)
        failures += 1
        if _cost(shrunk, grown, len(sides)) < _cost(sizes[_LEFT], sizes[_RIGHT], len(sides)):
            for node in leaving:
                sides[node] = 1 - towards
            for node in entering:
                sides[node] = _SEPARATOR
            sizes[towards], sizes[1 - towards] = shrunk, grown
            separator = np.flatnonzero(sides == _SEPARATOR)
            failures = 0
        towards = 1 - towards
    return _cost(sizes[_LEFT], sizes[_RIGHT], len(sides))


@kernel
def _shrinkable(
    indptr: Ints, indices: Ints, sides: Ints, separator: Ints, towards: int, partner: Ints, visits: Ints
) -> tuple[Ints, Ints]:
    """Return the part of the separator that has the fewest neighbours on one side for its size, and those neighbours.

    Swapping the two gives a smaller separator. Take a maximum matching between the separator and that side. By König's
    theorem, the part is all that alternating paths reach from the separator's unmatched nodes. It is found in rounds of
    depth-first searches that share their marks, and the round that adds no pair has marked it. `partner` and `visits`
    are room for those, and are left as they were found.
    """
    path, edges = np.empty(len(separator) + 1, np.int64), np.empty(len(separator) + 1, np.int64)
    rounds, grew = 0, True
    while grew:
        rounds, grew = rounds + 1, False
        for root in separator:
            if partner[root] < 0:
                grew |= _augment(indptr, indices, sides, towards, root, partner, visits, rounds, path, edges)
    leaving, entering = [0][:0], [0][:0]
    for node in separator:
        other = partner[node]
        if other < 0 or visits[other] == rounds:
            leaving.append(node)
        if other >= 0:
            if visits[other] == rounds:
                entering.append(wide(other))
            partner[node] = partner[other] = -1
            visits[other] = 0
    return np.array(leaving), np.array(entering)


@kernel
def _augment(
    indptr: Ints,
    indices: Ints,
    sides: Ints,
    towards: int,
    root: int,
    partner: Ints,
    visits: Ints,
    mark: int,
    path: Ints,
    edges: Ints,
) -> bool:
    """Search for an alternating path from an unmatched node of the separator, and match along it if there is one."""
    depth, path[0], edges[0] = 0, root, -1
    while depth >= 0:
        node = path[depth]
        if edges[depth] < 0:  # On arriving, look for a free neighbour before going deeper.
            edges[depth] = indptr[node]
            for p in span(indptr[node], indptr[node + 1]):
                other = wide(indices[p])
                if sides[other] == towards and partner[other] < 0:
                    for step in range(depth, -1, -1):
                        released = wide(partner[path[step]])
                        partner[path[step]], partner[other] = other, path[step]
                        other = released
                    return True
        if edges[depth] == indptr[node + 1]:
            depth -= 1
            continue
        other = wide(indices[edges[depth]])
        edges[depth] += 1
        if sides[other] == towards and visits[other] != mark:
            visits[other] = mark
            depth += 1
            path[depth], edges[depth] = partner[other], -1
    return False
