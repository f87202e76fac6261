"""A fill-reducing ordering: approximate minimum degree on the quotient graph.

Eliminating a node joins its neighbours into a clique. The quotient graph keeps that clique as one *element*, so it
never outgrows the matrix. Degrees are the bounds of Amestoy, Davis and Duff (1996). The choice of pivot also favours
a variable that stands for many nodes, which gives wide stencils a few per cent less fill.
"""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Ints
from gmrf_enkf._runtime._compile import kernel, span, wide
from gmrf_enkf.linalg._dissection import Adjacency, subgraph

# A node that no element has reached counts one more for each 16 neighbours, since none of them are joined yet.
_UNTOUCHED = 16  # Measured: 8% less fill on the paper's stencil than without.


class _Quotient(NamedTuple):
    """The quotient graph. In `pool` a variable lists its elements and then its variables, and an element its clique."""

    pool: Ints
    start: Ints
    length: Ints
    elements: Ints  # how many of a variable's entries are elements
    weight: Ints  # how many nodes a variable stands for; 0 once it is merged or eliminated
    degree: Ints  # of a variable, a bound on its neighbours' weight; of an element, its weight, or -1 once absorbed
    seen: Ints  # the last pivot that met this node
    outside: Ints  # the weight of an element, or of a variable's neighbours, outside the pivot's clique
    follower: Ints  # the next node in a circular list of nodes that are eliminated together
    held: Bools  # marks the variables that are never eliminated here, and so are in no bucket


class _Buckets(NamedTuple):
    """Doubly linked lists of variables by score."""

    head: Ints
    after: Ints
    before: Ints
    score: Ints


class Core(NamedTuple):
    """The part of a pattern that needs ordering. Trees hang on it, and go `first`. Nearly full rows go `last`."""

    first: Ints
    nodes: Ints
    last: Ints
    graph: Adjacency  # among its `nodes`

    def whole(self, order: Ints) -> Ints:
        """Return the order of all the rows, given that of the core's graph."""
        return np.concatenate([self.first, self.nodes[order], self.last]).astype(np.int32)


def core_of(indptr: Ints, indices: Ints) -> Core:
    """Set aside the nodes that add no fill, leaf by leaf, and the rows that would slow every ordering down."""
    order, degree = np.zeros((2, len(indptr) - 1), np.int32)
    peeled = _peel(indptr, indices, order, degree)
    crowded = degree > max(16, 10 * np.sqrt(len(order)))
    inside = (degree > 1) & ~crowded
    return Core(order[:peeled], np.flatnonzero(inside), np.flatnonzero(crowded), subgraph(indptr, indices, inside))


def minimum_degree(graph: Adjacency, last: Ints | None = None) -> Ints:
    """Return an order of elimination. The nodes in `last` end it as listed, and count in the others' degrees."""
    indptr, indices = graph
    n = len(indptr) - 1
    last = np.empty(0, np.int32) if last is None else last

    def filled(value: int, size: int = n) -> Ints:
        return np.full(size, value, np.int32)

    held = np.zeros(n, bool)
    held[last] = True
    degree, alone = np.diff(indptr).astype(np.int32), np.arange(n, dtype=np.int32)
    pool = np.concatenate([indices, filled(0, len(indices) // 2 + 2 * n)]).view(np.uint32)
    quotient = _Quotient(
        pool, indptr[:-1].copy(), degree.copy(), filled(0), filled(1), degree, filled(-1), filled(0), alone, held
    )
    buckets = _Buckets(filled(-1, n + 1), filled(-1), filled(-1), filled(0))
    order = filled(0, n - len(last))
    _eliminate_all(quotient, buckets, len(indices), order, filled(-1), filled(-1), filled(-1))
    return np.append(order, last)


@kernel
def _peel(indptr: Ints, indices: Ints, order: Ints, degree: Ints) -> int:
    """Start the order with the nodes that are or become leaves, which add no fill, and return their number.

    `degree` gets each node's number of neighbours among the others.
    """
    count = done = 0
    for i in range(len(order)):
        for p in span(indptr[i], indptr[i + 1]):
            degree[i] += indices[p] != i
        if degree[i] <= 1:
            order[count] = i
            count += 1
    while done < count:
        for p in span(indptr[order[done]], indptr[order[done] + 1]):
            if degree[indices[p]] > 1:
                degree[indices[p]] -= 1
                if degree[indices[p]] == 1:
                    order[count] = indices[p]
                    count += 1
        done += 1
    return count


@kernel
def _eliminate_all(g: _Quotient, buckets: _Buckets, free: int, order: Ints, bins: Ints, chain: Ints, tag: Ints) -> None:
    """Eliminate the variable with the lowest score, over and over, and write the nodes into `order`."""
    n = len(g.start)
    for i in range(n):
        if not g.held[i]:
            _insert(
                buckets.head,
                buckets.after,
                buckets.before,
                buckets.score,
                i,
                min(g.degree[i] + g.degree[i] // _UNTOUCHED, n),
            )
    done = 0
    lowest = wide(0)
    while done < len(order):
        while buckets.head[lowest] < 0:
            lowest += 1
        pivot = wide(buckets.head[lowest])
        if free + n > len(g.pool):
            free = _compact(g)
        clique = _form_element(g, buckets, pivot, free)
        free += len(clique)
        _measure_overlaps(g, pivot, clique)
        _prune_lists(g, pivot, clique, buckets.score)
        _merge_twins(g, clique, buckets.score, bins, chain, tag)
        node = pivot
        while True:
            order[done] = node
            done += 1
            node = g.follower[node]
            if node == pivot:
                break
        lowest = min(lowest, _rescore(g, buckets, pivot, clique, n - done))


@kernel
def _insert(head: Ints, after: Ints, before: Ints, scores: Ints, node: int, score: int) -> None:
    """Put a variable at the head of the bucket for its score."""
    scores[node], before[node], after[node] = score, -1, head[score]
    if head[score] >= 0:
        before[head[score]] = node
    head[score] = node


@kernel
def _compact(g: _Quotient) -> int:
    """Close the gaps that dead lists left in the pool, and return where its free part starts."""
    old = g.pool.copy()
    free = 0
    for i in range(len(g.start)):
        for p in range(g.length[i]):
            g.pool[free + p] = old[g.start[i] + p]
        g.start[i] = free
        free += g.length[i]
    return free


@kernel
def _form_element(g: _Quotient, buckets: _Buckets, pivot: int, free: int) -> Ints:
    """Turn the pivot into an element that absorbs its own, and take its clique out of the buckets."""
    pool, start, length, elements, weight, degree, seen, _, _, held = g
    head, after, before, score = buckets
    head[score[pivot]] = after[pivot]
    if after[pivot] >= 0:
        before[after[pivot]] = -1
    weight[pivot], end, total = 0, free, 0
    for k in range(elements[pivot] + 1):
        if k < elements[pivot]:
            element = pool[start[pivot] + k]
            first = start[element]
            stop = start[element] + length[element]
            length[element], degree[element] = 0, -1
        else:
            first = start[pivot] + k
            stop = start[pivot] + length[pivot]
        for p in span(first, stop):
            i = pool[p]
            if weight[i] and seen[i] != pivot:
                seen[i], pool[end] = pivot, i
                end += 1
                total += weight[i]
                if held[i]:
                    continue
                if after[i] >= 0:
                    before[after[i]] = before[i]
                if before[i] >= 0:
                    after[before[i]] = after[i]
                else:
                    head[score[i]] = after[i]
    start[pivot], length[pivot], degree[pivot] = free, end - free, total
    return pool[free:end]


@kernel
def _measure_overlaps(g: _Quotient, pivot: int, clique: Ints) -> None:
    """Find the weight that each neighbouring element has outside the clique."""
    pool, start, _, elements, weight, degree, seen, outside, _, _ = g
    for i in clique:
        for p in span(start[i], start[i] + elements[i]):
            element = pool[p]
            if seen[element] != pivot:
                seen[element], outside[element] = pivot, degree[element]
            outside[element] -= weight[i]


@kernel
def _prune_lists(g: _Quotient, pivot: int, clique: Ints, digest: Ints) -> None:
    """Drop from the clique's lists what the new element covers, and add that element. Hash each list."""
    pool, start, length, elements, weight, degree, seen, outside, follower, held = g
    for i in clique:
        first = end = start[i]
        reach = total = 0
        for p in span(first, first + elements[i]):
            element = pool[p]
            if outside[element] > 0:
                pool[np.uint64(end)] = element
                end += 1
                reach += outside[element]
                total += element
            else:
                length[element], degree[element] = 0, -1
        middle = end
        for p in span(first + elements[i], first + length[i]):
            j = pool[p]
            if weight[j] and seen[j] != pivot:
                pool[np.uint64(end)] = j
                end += 1
                reach += weight[j]
                total += j
        if reach == 0 and not held[i]:  # It has no neighbour but the clique, so it goes with the pivot at no cost.
            degree[pivot] -= weight[i]
            weight[i] = length[i] = 0
            follower[i], follower[pivot] = follower[pivot], follower[i]
            continue
        pool[end] = pool[middle]  # There is room: the pivot, or an element that it absorbed, has left this list.
        pool[middle] = pivot
        elements[i], length[i] = middle - first + 1, end - first + 1
        outside[i], digest[i] = min(reach, degree[i]), total % len(start)


@kernel
def _merge_twins(g: _Quotient, clique: Ints, digest: Ints, bins: Ints, chain: Ints, tag: Ints) -> None:
    """Merge the clique's variables that have equal lists."""
    pool, start, length, elements, weight, _, _, _, follower, held = g
    for i in clique:
        if weight[i]:
            chain[i], bins[digest[i]] = bins[digest[i]], i
    for i in clique:
        if not weight[i]:
            continue
        bins[digest[i]] = -1
        j = chain[i]
        if j < 0:
            continue
        for p in span(start[i], start[i] + length[i]):
            tag[pool[p]] = i
        while j >= 0:
            if weight[j] and length[j] == length[i] and elements[j] == elements[i] and held[j] == held[i]:
                p = start[j]
                stop = start[j] + length[j]
                while p < stop and tag[pool[p]] == i:
                    p += 1
                if p == stop:
                    weight[i] += weight[j]
                    weight[j] = length[j] = 0
                    follower[i], follower[j] = follower[j], follower[i]
            j = chain[j]
        for p in span(start[i], start[i] + length[i]):
            tag[pool[p]] = -1


@kernel
def _rescore(g: _Quotient, buckets: _Buckets, pivot: int, clique: Ints, remaining: int) -> int:
    """Put the clique's variables back in the buckets, and return the lowest score among them."""
    _, _, length, _, weight, degree, _, outside, _, held = g
    head, after, before, scores = buckets
    lowest = len(weight)
    kept = 0
    for i in clique:
        if weight[i]:
            degree[i] = min(outside[i] + degree[pivot], remaining) - weight[i]
            if not held[i]:
                score = max(degree[i] - weight[i] // 2, 0)
                _insert(head, after, before, scores, wide(i), score)
                lowest = min(lowest, score)
            clique[kept] = i
            kept += 1
    length[pivot] = kept
    return lowest
