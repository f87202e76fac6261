"""Symbolic analysis: everything about a Cholesky factor that follows from the pattern alone."""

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

from gmrf_enkf._arrays import Ints, index_arrays, inverse_of, offsets_of, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel, span, wide
from gmrf_enkf.linalg._supernodal._etree import elimination_tree
from gmrf_enkf.linalg._supernodal._ordering import minimum_degree

_REMEMBERED_ENTRIES = 4_000_000  # of the patterns whose analyses `shared_analysis` keeps
_HELD = 16  # patterns, which is more than one evaluation of a model has. A judgement.


class Supernodes(NamedTuple):
    """Runs of columns with one pattern, each stored as a dense column-major panel. Children precede parents."""

    columns: Ints  # supernode s has the columns columns[s]:columns[s + 1]
    positive: Ints  # how many of them have a positive pivot; the negative ones follow
    row_start: Ints  # its rows below those columns are rows[row_start[s]:row_start[s + 1]]
    rows: Ints
    relative: Ints  # for each of those rows, its place in the parent's panel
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
        self.place = inverse_of(order)
        self.nnz = int(counts.sum())
        self.flops = float(np.square(counts, dtype=float).sum())
        self._width = np.diff(columns)
        self._below = counts[columns[1:] - 1] - 1
        self.bytes = 8.0 * (self._width * (self._width + self._below)).sum() + 24.0 * self._below.max(initial=0) ** 2

    @functools.cached_property
    def storage(self) -> Storage:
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
        _find_rows(nodes, indptr, indices, self.order, self.place)
        return Storage(nodes, *_map_entries(nodes, indptr, indices, self.order, self.place), _stack_updates(nodes))

    @functools.cached_property
    def doubled(self) -> tuple["Symbolic", Ints]:
        """The analysis of [[A, D], [D, -B]], where A and B have this pattern and D is diagonal.

        Each supernode doubles: its columns of A, then its columns of B. With the analysis comes, for each entry of
        the doubled matrix, its place in the concatenated values of A, -B and D.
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
    """The permutation that `ordering` names or is."""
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
    """Keep those of one evaluation of a model for the next, however large they are."""
    token = _held.set(_HELD)
    try:
        yield
    finally:
        _held.reset(token)
        with _lock:
            _forget()


def _forget() -> None:
    while len(_remembered) > _held.get() and (
        len(_remembered) > 256 or sum(kept.pattern.nnz for kept in _remembered.values()) > _REMEMBERED_ENTRIES
    ):
        _remembered.popitem(last=False)


def shared_analysis(pattern: sp.csr_array) -> Symbolic:
    """`analyse`, remembering recent patterns, so that members, blocks and time steps share one analysis."""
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
def _find_rows(nodes: Supernodes, indptr: Ints, indices: Ints, order: Ints, place: Ints) -> None:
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
                if place[np.uint32(indices[p])] >= columns[own]:
                    continue
                s = wide(owner[place[np.uint32(indices[p])]])
                while last_row[s] != i:
                    last_row[s], rows[filled[s]] = i, i
                    filled[s] += 1
                    if parent[s] < 0:
                        parent[s], sibling[s], child[own] = own, child[own], s
                    s = parent[s]


@kernel
def _map_entries(nodes: Supernodes, indptr: Ints, indices: Ints, order: Ints, place: Ints) -> tuple[Ints, Ints, Ints]:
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
                i = place[np.uint32(indices[p])]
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
    """Give each update matrix a place, and return the workspace's size.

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
