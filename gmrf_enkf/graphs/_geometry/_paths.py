"""Max-min orders and nearest earlier nodes by path length, and the lengths of paths."""

import heapq

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, inverse_of, offsets_of, rows_of
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf._runtime._threads import spans, thread_map


def maxmin_order(lengths: sp.csr_array, wanted: Bools, nodes: Ints, scrambled: bool) -> Ints:
    """The wanted nodes, each the farthest from those before it.

    Ties go to the node with the most neighbours, and then to the first in `nodes`. A grid is full of them, and
    there they are `scrambled`.
    """
    by_degree = nodes[np.argsort(-np.diff(lengths.indptr)[nodes], kind="stable")]
    by_degree = np.random.default_rng(0).permutation(by_degree) if scrambled else by_degree
    lengths = lengths[by_degree][:, by_degree]
    order = _farthest_first(*index_arrays(lengths), lengths.data, wanted[by_degree], int(wanted.sum()))
    return by_degree[order].astype(np.int32)


def nearest_earlier(lengths: sp.csr_array, order: Ints, k: int) -> tuple[Ints, Ints, Floats]:
    """In CSR form, each node's k nearest among those before it, and how far they are.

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
    thread_map(lambda span: _search(*graph, rank, found, far, *span), spans(n, max(1024, n // 64)))
    return offsets_of((found >= 0).sum(axis=1)), found[found >= 0], far[found >= 0]


def between(lengths: sp.csr_array, sources: Ints, targets: Ints) -> Floats:
    """The length of the shortest path for each pair, or infinity. One search serves all the pairs of a source."""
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
    """Dijkstra's search from each source, for as long as a target may still come nearer."""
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
def _farthest_first(indptr: Ints, indices: Ints, lengths: Floats, wanted: Bools, count: int) -> Ints:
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
def _search(
    indptr: Ints, indices: Ints, lengths: Floats, rank: Ints, found: Ints, far: Floats, first: int, stop: int
) -> None:
    """Dijkstra's search from each node. A node offers one edge at a time, shortest first, so that hubs cost little.

    It passes over an edge to a node that has had as good an offer.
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
