"""The elimination tree of a symmetric pattern under an order, and the length of each column of the factor."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, inverse_of
from gmrf_enkf._runtime._compile import kernel, span


def elimination_tree(indptr: Ints, indices: Ints, order: Ints) -> tuple[Ints, Ints, Ints]:
    """An order with the same fill in which every subtree is consecutive, with each column's parent and length.

    Among siblings the longest column comes last, next to the parent that it is most likely to merge with.
    """
    parent = _parents(indptr, indices, order, inverse_of(order))
    order, parent, _ = _postordered(order, parent, np.arange(len(order)))
    counts = _column_counts(indptr, indices, order, inverse_of(order), parent)
    order, parent, moved = _postordered(order, parent, np.argsort(counts, kind="stable"))
    return order, parent, counts[moved]


def factor_density(indptr: Ints, indices: Ints, order: Ints, bins: int) -> Floats:
    """The number of the factor's entries in each cell of a bins × bins grid."""
    place = inverse_of(order)
    return _count_in_bins(indptr, indices, order, place, _parents(indptr, indices, order, place), bins)


def _postordered(order: Ints, parent: Ints, siblings: Ints) -> tuple[Ints, Ints, Ints]:
    places = _postorder_places(parent, siblings)
    moved = inverse_of(places)
    return order[moved], np.where(parent < 0, -1, places[parent]).astype(np.int32)[moved], moved


@kernel
def _parents(indptr: Ints, indices: Ints, order: Ints, place: Ints) -> Ints:
    """Liu's algorithm: column j becomes the parent of the root of each earlier subtree that its row touches."""
    parent, shortcut = np.empty_like(order), np.empty_like(order)
    for j in range(len(order)):
        parent[j] = shortcut[j] = -1
        for p in span(indptr[order[j]], indptr[order[j] + 1]):
            i = place[np.uint32(indices[p])]
            while 0 <= i < j:
                above, shortcut[np.uint32(i)] = shortcut[np.uint32(i)], j
                if above < 0:
                    parent[i] = j
                i = above
    return parent


@kernel
def _postorder_places(parent: Ints, siblings: Ints) -> Ints:
    """Each node's place in the postorder that visits siblings as they come in `siblings`."""
    n = len(parent)
    size = np.ones(n + 1, np.int64)
    before = np.zeros(n + 1, np.int64)
    places = np.empty_like(parent)
    for j in range(n):
        size[parent[j]] += size[j]  # A parent of -1 is the spare last slot, a root above all roots.
    for j in siblings:
        places[j] = before[parent[j]]
        before[parent[j]] += size[j]
    before[n] = 0
    for j in range(n - 1, -1, -1):
        before[j] = before[parent[j]] + places[j]
        places[j] = before[j] + size[j] - 1
    return places


@kernel
def _column_counts(indptr: Ints, indices: Ints, order: Ints, place: Ints, parent: Ints) -> Ints:
    """The method of Gilbert, Ng and Peyton (1994), whose time does not grow with the fill.

    Row i of the factor is a subtree. Scoring +1 at its leaves, -1 where consecutive leaves meet and -1 above its
    root makes the sum over any column's descendants the number of rows that hold that column.
    """
    n = len(order)
    counts = np.zeros(n + 1, np.int64)
    first = np.arange(n + 1)
    last_leaf = np.full(n, -1, np.int64)
    group = np.arange(n)
    for j in range(n):
        first[parent[j]] = min(first[parent[j]], first[j])
        counts[j] += first[j] == j
        counts[parent[j]] -= 1
        for p in span(indptr[order[j]], indptr[order[j] + 1]):
            i = place[np.uint32(indices[p])]
            if i > j and last_leaf[i] < first[j]:
                counts[j] += 1
                meeting, last_leaf[i] = last_leaf[i], j
                if meeting >= 0:
                    while group[meeting] != meeting:
                        group[meeting] = group[group[meeting]]
                        meeting = group[meeting]
                    counts[meeting] -= 1
        if parent[j] >= 0:
            group[j] = parent[j]
    for j in range(n):
        counts[parent[j]] += counts[j]
    return counts[:n]


@kernel
def _count_in_bins(indptr: Ints, indices: Ints, order: Ints, place: Ints, parent: Ints, bins: int) -> Floats:
    """Row i holds the columns on the tree's paths from its entries up to i."""
    n = len(order)
    counts = np.zeros((bins, bins))
    last_row = np.arange(n)
    bin_of = np.arange(n) * bins // n
    for i in range(n):
        counts[bin_of[i], bin_of[i]] += 1
        for p in span(indptr[order[i]], indptr[order[i] + 1]):
            j = place[np.uint32(indices[p])]
            while last_row[j] < i:
                counts[bin_of[i], bin_of[j]] += 1
                last_row[j], j = i, parent[j]
    return counts
