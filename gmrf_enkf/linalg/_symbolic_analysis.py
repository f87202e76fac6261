"""Symbolic analysis: everything about a Cholesky factor that follows from the pattern alone."""

from __future__ import annotations

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays, inverse_of, offsets_of, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel, span, wide
from gmrf_enkf.linalg._ordering import minimum_degree

_REMEMBERED_ENTRIES = 4_000_000  # of the patterns whose analyses `shared_analysis` keeps
_HELD = 16  # patterns, which is more than one evaluation of a model has. A judgement.


class Supernodes(NamedTuple):
    """Runs of columns with one pattern, each stored as a dense column-major panel. Children precede parents."""

    columns: Ints  # supernode s has the columns columns[s]:columns[s + 1]
    positive: Ints  # how many of them have a positive pivot; the negative ones follow
    row_start: Ints  # its rows below those columns are rows[row_start[s]:row_start[s + 1]]
    rows: Ints
    relative: Ints  # for each of those rows, its position in the parent's panel
    panel: Ints  # where its panel starts among the factor's values
    update: Ints  # where its update matrix starts in the workspace
    child: Ints  # its first child, or -1
    sibling: Ints


class Storage(NamedTuple):
    """The supernodes, and where the matrix's entries go in them."""

    supernodes: Supernodes
    entry_start: Ints  # supernode s takes the entries entry_start[s]:entry_start[s + 1] of the next two
    source: Ints
    target: Ints
    workspace: int


class Symbolic:
    """An elimination order and its cost. The storage layout is worked out when a factorisation first needs it."""

    def __init__(self, pattern: sp.csr_array, order: Ints, columns: Ints, counts: Ints, positive: Ints) -> None:
        self.pattern = with_data(pattern, np.ones(pattern.nnz, bool))
        self.order = order
        self.columns = columns
        self.counts = counts
        self.positive = positive
        self.position = inverse_of(order)
        self.nnz = int(counts.sum())
        self.flops = float(np.square(counts, dtype=float).sum())
        self._width = np.diff(columns)
        self._below = counts[columns[1:] - 1] - 1
        self.bytes = 8.0 * (self._width * (self._width + self._below)).sum() + 24.0 * self._below.max(initial=0) ** 2

    @functools.cached_property
    def storage(self) -> Storage:
        """The layout of the factor's values. Making it refuses a factor that would not fit in memory."""
        _memory.require(
            self.bytes,
            f"A Cholesky factor with {self.nnz:,} entries, for {len(self.order):,} unknowns,",
            "Use the Whitened or the Block update, which need no such factor, or fewer parents.",
        )
        indptr, indices = index_arrays(self.pattern)
        row_start = offsets_of(self._below)
        rows, relative = np.empty(row_start[-1], np.int32), np.empty(row_start[-1], np.int32)
        update, child, sibling = (np.full(len(self._width), -1) for _ in range(3))
        panel = offsets_of(self._width * (self._width + self._below))
        nodes = Supernodes(self.columns, self.positive, row_start, rows, relative, panel, update, child, sibling)
        _find_rows(nodes, indptr, indices, self.order, self.position)
        return Storage(nodes, *_map_entries(nodes, indptr, indices, self.order, self.position), _stack_updates(nodes))

    @functools.cached_property
    def doubled(self) -> tuple[Symbolic, Ints]:
        """The analysis of [[A, D], [D, -B]], where A and B have this pattern and D is diagonal.

        Each supernode doubles: its columns of A, then its columns of B. With the analysis comes, for each entry of
        the doubled matrix, its position in the concatenated values of A, -B and D.
        """
        n = len(self.order)
        nnz = self.pattern.nnz
        first, second = (with_data(self.pattern, np.arange(nnz) + shift) for shift in (1, nnz + 1))
        diagonal = sp.csr_array((np.arange(n) + 2 * nnz + 1, np.arange(n), np.arange(n + 1)))
        pattern = sp.csr_array(sp.bmat([[first, diagonal], [diagonal, second]], format="csr"))
        top = np.arange(n) + np.repeat(self.columns[:-1], self._width)
        order = np.empty(2 * n, np.int32)
        order[top], order[top + np.repeat(self._width, self._width)] = self.order, self.order + n
        counts = np.repeat(2 * (self.columns[1:] + self._below), 2 * self._width) - np.arange(2 * n)
        return Symbolic(pattern, order, 2 * self.columns, counts, self._width), pattern.data - 1


def analyse_pattern(pattern: sp.csr_array, ordering: Any = "fill") -> Symbolic:
    """Analyse a symmetric pattern under a named ordering or a permutation."""
    indptr, indices = index_arrays(pattern)
    order, parent, counts = elimination_tree(indptr, indices, choose_order(pattern, ordering))
    columns = _find_supernodes(parent, counts)
    return Symbolic(pattern, order, columns, counts, np.diff(columns))


def choose_order(pattern: sp.csr_array, ordering: Any) -> Ints:
    """Return the permutation that the user's `ordering` names or is."""
    n = pattern.shape[0]
    if not isinstance(ordering, str):
        order = np.asarray(ordering)
        if order.shape != (n,) or order.dtype.kind not in "iu" or not np.array_equal(np.sort(order), np.arange(n)):
            raise ValueError(f"ordering must hold each of the indices 0 to {n - 1} once")
        return order.astype(np.int32)
    if ordering == "fill":
        return minimum_degree(*index_arrays(pattern))
    if ordering == "natural":
        return np.arange(n, dtype=np.int32)
    if ordering in ("rcm", "band"):
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        return reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int32)
    raise ValueError(f'ordering must be "fill", "natural", "rcm" (or "band") or a permutation, not {ordering!r}')


_remembered: OrderedDict[bytes, Symbolic] = OrderedDict()
_lock = threading.Lock()
_held: ContextVar[int] = ContextVar("held", default=0)  # how many are remembered, whatever their size


@contextmanager
def holding_analyses() -> Iterator[None]:
    """Remember the symbolic analyses of one evaluation of a model for the next, however large they are."""
    token = _held.set(_HELD)
    try:
        yield
    finally:
        _held.reset(token)
        with _lock:
            _forget()


def _forget() -> None:
    """Drop the oldest remembered analyses until few and small enough ones are left."""
    while len(_remembered) > _held.get() and (
        len(_remembered) > 256 or sum(kept.pattern.nnz for kept in _remembered.values()) > _REMEMBERED_ENTRIES
    ):
        _remembered.popitem(last=False)


def shared_analysis(pattern: sp.csr_array) -> Symbolic:
    """Analyse a pattern, or recall a recent analysis of it, so that members, blocks and time steps share one."""
    digest = hashlib.sha256()
    for array in index_arrays(pattern):
        digest.update(np.ascontiguousarray(array).data)
    with _lock:
        symbolic = _remembered.pop(digest.digest(), None) or analyse_pattern(pattern)
        _forget()
        _remembered[digest.digest()] = symbolic
    return symbolic


@kernel
def _find_supernodes(parent: Ints, counts: Ints) -> Ints:
    """Cut the columns into runs. A run joins its parent's when BLAS gains more than the stored zeros cost."""
    n = len(parent)
    columns = np.zeros(n + 1, np.int64)
    runs = entries = j = 0
    while j < n:
        stop = j + 1
        own = counts[j]
        while stop < n and parent[stop - 1] == stop and counts[stop - 1] == counts[stop] + 1:
            own += counts[stop]
            stop += 1
        width = stop - columns[max(runs - 1, 0)]
        stored = width * (counts[stop - 1] - 1) + width * (width + 1) // 2
        share = 0.6 if width <= 8 else 0.3 if width <= 32 else 0.12 if width <= 96 else 0.04
        if j > 0 and j <= parent[j - 1] < stop and stored - entries - own <= share * stored:
            entries += own
        else:
            runs = runs + 1
            entries = own
        columns[runs] = j = stop
    return columns[: runs + 1].copy()


@kernel
def _find_rows(nodes: Supernodes, indptr: Ints, indices: Ints, order: Ints, position: Ints) -> None:
    """Fill in each supernode's rows, sorted, and link the tree.

    Row i lies in every supernode on the paths from its entries up to its own, so one pass in row order sorts all.
    """
    columns, _, row_start, rows, _, _, _, child, sibling = nodes
    count = len(child)
    owner = np.empty_like(order)
    filled = row_start[:-1].copy()
    parent, last_row = np.full(count, -1, np.int64), np.full(count, -1, np.int64)
    for own in range(count):
        for i in range(columns[own], columns[own + 1]):
            owner[i], last_row[own] = own, i
            for p in span(indptr[order[i]], indptr[order[i] + 1]):
                if position[np.uint32(indices[p])] >= columns[own]:
                    continue
                s = wide(owner[position[np.uint32(indices[p])]])
                while last_row[s] != i:
                    last_row[s], rows[filled[s]] = i, i
                    filled[s] += 1
                    if parent[s] < 0:
                        parent[s], sibling[s], child[own] = own, child[own], s
                    s = parent[s]


@kernel
def _map_entries(
    nodes: Supernodes, indptr: Ints, indices: Ints, order: Ints, position: Ints
) -> tuple[Ints, Ints, Ints]:
    """Place the matrix's lower triangle in the panels, and each supernode's rows in its parent's panel."""
    columns, _, row_start, rows, relative, panel, _, child, sibling = nodes
    entry_start = np.zeros(len(columns), np.int64)
    source = np.empty((len(indices) + len(order)) // 2, np.int64)
    target = np.empty_like(source)
    local = np.empty_like(order)
    count = 0
    for s in range(len(child)):
        width = columns[s + 1] - columns[s]
        height = width + row_start[s + 1] - row_start[s]
        for k in range(height):
            local[columns[s] + k if k < width else rows[row_start[s] + k - width]] = k
        for j in range(columns[s], columns[s + 1]):
            for p in span(indptr[order[j]], indptr[order[j] + 1]):
                i = position[np.uint32(indices[p])]
                if i >= j:
                    source[count], target[count] = p, panel[s] + (j - columns[s]) * height + local[i]
                    count += 1
        entry_start[s + 1] = count
        c = child[s]
        while c >= 0:
            for p in span(row_start[c], row_start[c + 1]):
                relative[p] = local[rows[p]]
            c = sibling[c]
    return entry_start, source, target


@kernel
def _stack_updates(nodes: Supernodes) -> int:
    """Give each update matrix its offset in the workspace, and return the workspace's size.

    Two stacks serve alternate depths of the tree, so a parent's update is built where it stays.
    """
    _, _, row_start, _, _, _, update, child, sibling = nodes
    side = np.zeros(len(child), np.int64)
    top = np.zeros(2, np.int64)
    peak = np.zeros(2, np.int64)
    for s in range(len(child) - 1, -1, -1):
        c = child[s]
        while c >= 0:
            side[c], c = 1 - side[s], sibling[c]
    for s in range(len(child)):
        update[s] = top[side[s]]
        top[side[s]] += (row_start[s + 1] - row_start[s]) ** 2
        peak[side[s]] = max(peak[side[s]], top[side[s]])
        c = child[s]
        while c >= 0:
            top[side[c]], c = min(top[side[c]], update[c]), sibling[c]
    for s in range(len(child)):
        update[s] += side[s] * peak[0]
    return peak[0] + peak[1]


# ----------------------------------------------------------------------------------------------------------------------
# The elimination tree of a symmetric pattern under an order, and the length of each column of the factor.


def elimination_tree(indptr: Ints, indices: Ints, order: Ints) -> tuple[Ints, Ints, Ints]:
    """Reorder so that every subtree is consecutive, at the same fill. Also return each column's parent and length.

    Among siblings the longest column comes last, next to the parent that it is most likely to merge with.
    """
    parent = _parents(indptr, indices, order, inverse_of(order))
    order, parent, _ = _postordered(order, parent, np.arange(len(order)))
    counts = _column_counts(indptr, indices, order, inverse_of(order), parent)
    order, parent, moved = _postordered(order, parent, np.argsort(counts, kind="stable"))
    return order, parent, counts[moved]


def factor_density(indptr: Ints, indices: Ints, order: Ints, bins: int) -> Floats:
    """Count the Cholesky factor's entries in each cell of a bins × bins grid, without forming the factor."""
    position = inverse_of(order)
    return _count_in_bins(indptr, indices, order, position, _parents(indptr, indices, order, position), bins)


def _postordered(order: Ints, parent: Ints, siblings: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the order and the parents after a postorder, and the old position of each column."""
    positions = _postorder_positions(parent, siblings)
    moved = inverse_of(positions)
    return order[moved], np.where(parent < 0, -1, positions[parent]).astype(np.int32)[moved], moved


@kernel
def _parents(indptr: Ints, indices: Ints, order: Ints, position: Ints) -> Ints:
    """Find each column's parent by Liu's algorithm: j adopts the root of each earlier subtree that its row touches."""
    parent, shortcut = np.empty_like(order), np.empty_like(order)
    for j in range(len(order)):
        parent[j] = shortcut[j] = -1
        for p in span(indptr[order[j]], indptr[order[j] + 1]):
            i = position[np.uint32(indices[p])]
            while 0 <= i < j:
                above, shortcut[np.uint32(i)] = shortcut[np.uint32(i)], j
                if above < 0:
                    parent[i] = j
                i = above
    return parent


@kernel
def _postorder_positions(parent: Ints, siblings: Ints) -> Ints:
    """Return each node's position in the postorder that visits siblings as they come in `siblings`."""
    n = len(parent)
    size = np.ones(n + 1, np.int64)
    before = np.zeros(n + 1, np.int64)
    positions = np.empty_like(parent)
    for j in range(n):
        size[parent[j]] += size[j]  # A parent of -1 is the spare last slot, a root above all roots.
    for j in siblings:
        positions[j] = before[parent[j]]
        before[parent[j]] += size[j]
    before[n] = 0
    for j in range(n - 1, -1, -1):
        before[j] = before[parent[j]] + positions[j]
        positions[j] = before[j] + size[j] - 1
    return positions


@kernel
def _column_counts(indptr: Ints, indices: Ints, order: Ints, position: Ints, parent: Ints) -> Ints:
    """Count each column's entries by the method of Gilbert, Ng and Peyton (1994), in a time free of the fill.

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
            i = position[np.uint32(indices[p])]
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
def _count_in_bins(indptr: Ints, indices: Ints, order: Ints, position: Ints, parent: Ints, bins: int) -> Floats:
    """Count the factor's entries by bins. Row i holds the columns on the tree's paths from its entries up to i."""
    n = len(order)
    counts = np.zeros((bins, bins))
    last_row = np.arange(n)
    bin_of = np.arange(n) * bins // n
    for i in range(n):
        counts[bin_of[i], bin_of[i]] += 1
        for p in span(indptr[order[i]], indptr[order[i] + 1]):
            j = position[np.uint32(indices[p])]
            while last_row[j] < i:
                counts[bin_of[i], bin_of[j]] += 1
                last_row[j], j = i, parent[j]
    return counts
