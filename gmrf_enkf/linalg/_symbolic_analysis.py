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
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gmrf_enkf._arrays import Floats, Ints, index_arrays, inverse_of, offsets_of, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel, span, wide
from gmrf_enkf.linalg._dissection import Adjacency, separators
from gmrf_enkf.linalg._ordering import core_of, minimum_degree

_REMEMBERED_ENTRIES = 4_000_000  # of the patterns whose analyses `shared_analysis` keeps
_WORTH_THREADS = 1e8  # operations, which take a few milliseconds
_TASKS = 24  # A task is closed once it has this part of the work. A judgement: enough to keep several threads busy.
_LONGEST_TASK = 4e9  # operations, so that Ctrl-C is noticed between tasks
_LARGE_FRONT = 4e8  # operations, from which on threads share one front. A judgement: it then takes about 10 ms.
_FRONT_OVERHEAD = 60  # A column takes as long as if it were this much longer. A judgement, from small supernodes.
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


class FactorTask(NamedTuple):
    """Supernodes that one thread factors in turn, once the tasks that hold their other descendants have ended."""

    runs: list[tuple[Ints, bool]]  # the supernodes in runs, each marked if it is a single large front
    inner: Ints  # the supernodes whose update matrices stay within the task
    next: int  # the task that waits for this one, or -1
    urgency: float = 0.0


class Schedule(NamedTuple):
    """The tasks, and the workspace that they need.

    The update matrices that pass between tasks lie in its first `kept` entries. After those, each thread has `scratch`
    entries for the others. `offsets` holds each matrix's start within its part.
    """

    tasks: list[FactorTask]
    offsets: Ints
    kept: int
    scratch: int


class Symbolic:
    """An elimination order and its cost. The storage layout is worked out when a factorisation first needs it.

    `order` is the kernels' own. `asked` is the order that the user named, which differs from it only between columns
    that do not depend on each other, and so has the same factor.
    """

    def __init__(
        self, pattern: sp.csr_array, order: Ints, columns: Ints, counts: Ints, positive: Ints, asked: Ints | None = None
    ) -> None:
        self.pattern = with_data(pattern, np.ones(pattern.nnz, bool))
        self.order = order
        self.asked = order if asked is None else asked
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
        entries = _map_entries(nodes, indptr, indices, self.order, self.position)
        return Storage(nodes, *entries, _stack_updates(nodes, np.arange(len(update)), update))

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The tasks into which the factorisation is split. They depend on the pattern alone, not on the threads."""
        nodes = self.storage.supernodes
        count = len(nodes.child)
        if self.flops < _WORTH_THREADS:
            tasks = [FactorTask([(np.arange(count), False)], np.arange(count), -1)]
            return Schedule(tasks, nodes.update, kept=0, scratch=self.storage.workspace)
        work = np.add.reduceat(np.square(self.counts + _FRONT_OVERHEAD, dtype=float), self.columns[:-1])
        task_of, parents = _split_into_tasks(nodes, work, min(work.sum() / _TASKS, _LONGEST_TASK))
        is_last = (task_of[parents] != task_of) & (parents >= 0)  # Its update matrix goes to another task.
        is_large = work > _LARGE_FRONT
        offsets = np.zeros(count, np.int64)
        ends = offsets_of(self._below[is_last] ** 2)
        tasks, scratch = [], 0
        for own in np.split(np.argsort(task_of, kind="stable"), np.cumsum(np.bincount(task_of))[:-1]):
            scratch = max(scratch, _stack_updates(nodes, inner := own[~is_last[own]], offsets))
            cuts = np.flatnonzero(is_large[own[1:]] | is_large[own[:-1]]) + 1
            runs = [(run, bool(is_large[run[0]])) for run in np.split(own, cuts)]
            tasks.append(FactorTask(runs, inner, int(task_of[parents[own[-1]]]) if is_last[own[-1]] else -1))
        offsets[is_last] = ends[:-1]
        ahead = np.bincount(task_of, work)  # the work from the start of each task to the end of all
        for number in reversed(range(len(tasks))):
            ahead[number] += ahead[tasks[number].next] * (tasks[number].next >= 0)
        tasks = [task._replace(urgency=own) for task, own in zip(tasks, ahead.tolist(), strict=True)]
        return Schedule(tasks, offsets, kept=int(ends[-1]), scratch=scratch)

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
    if isinstance(ordering, str) and ordering == "fill":
        asked, tree = None, _cheapest_tree(indptr, indices)
    else:
        asked = _given_order(pattern, ordering)
        tree = elimination_tree(indptr, indices, asked)
    order, parent, moved = _postordered(tree.order, tree.parent, np.argsort(tree.counts, kind="stable"))
    # Among siblings the longest column now comes last, next to the parent that it is most likely to merge with.
    columns = _find_supernodes(parent, tree.counts[moved])
    return Symbolic(pattern, order, columns, tree.counts[moved], np.diff(columns), asked)


def _given_order(pattern: sp.csr_array, ordering: Any) -> Ints:
    """Return the permutation that the user's `ordering` names or is."""
    n = pattern.shape[0]
    if not isinstance(ordering, str):
        order = np.asarray(ordering)
        if order.shape != (n,) or order.dtype.kind not in "iu" or not np.array_equal(np.sort(order), np.arange(n)):
            raise ValueError(f"ordering must hold each of the indices 0 to {n - 1} once")
        return order.astype(np.int32)
    if ordering == "natural":
        return np.arange(n, dtype=np.int32)
    if ordering not in _ORDERINGS:
        raise ValueError(
            'ordering must be "fill", "degree", "dissection", "natural", "rcm" (or "band") or a permutation, '
            f"not {ordering!r}"
        )
    core = core_of(*index_arrays(pattern))
    return core.whole(_ORDERINGS[ordering](core.graph) if len(core.nodes) else core.nodes)


def _cheapest_tree(indptr: Ints, indices: Ints) -> Tree:
    """Return the elimination tree of the order with the fewest operations, among those that are worth trying.

    Minimum degree comes first. Another order is tried only if the best factor so far would take longer than that.
    """
    core = core_of(indptr, indices)
    best = elimination_tree(indptr, indices, core.whole(minimum_degree(core.graph)))
    for order_of, by_row, by_entry in _CANDIDATES:
        if len(core.nodes) and best.flops > by_row * len(core.nodes) + by_entry * len(indices):
            tried = elimination_tree(indptr, indices, core.whole(order_of(core.graph)))
            best = tried if tried.flops < best.flops else best
    return best


def _as_listed(graph: Adjacency) -> Ints:
    """Return the nodes' own order, which is often a band, as in a field over time."""
    return np.arange(len(graph[0]) - 1)


def _band(graph: Adjacency) -> Ints:
    """Return the reverse Cuthill-McKee order."""
    matrix = sp.csr_array((np.ones(len(graph[1]), bool), graph[1], graph[0].astype(np.int32)), (len(graph[0]) - 1,) * 2)
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)


def _dissected(graph: Adjacency) -> Ints:
    """Return the nested dissection order. Minimum degree orders the parts that are left between the separators."""
    return minimum_degree(graph, last=separators(graph))


_ORDERINGS = {"degree": minimum_degree, "dissection": _dissected, "rcm": _band, "band": _band}
# An order is tried if the factor has more operations than this, for each row and for each entry of the matrix. So
# many take about as long as trying the order does, as measured on the shapes of the benchmark.
_CANDIDATES = (_as_listed, 20_000, 1500), (_band, 40_000, 3000), (_dissected, 60_000, 2000)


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


def shared_analysis(pattern: sp.csr_array, ordering: Any = "fill") -> Symbolic:
    """Analyse a pattern, or recall a recent analysis of it, so that members, blocks and time steps share one."""
    digest = hashlib.sha256(repr((np.shape(ordering), np.asarray(ordering).dtype)).encode())
    for array in *index_arrays(pattern), np.asarray(ordering):
        digest.update(np.ascontiguousarray(array).data)
    with _lock:
        symbolic = _remembered.pop(digest.digest(), None) or analyse_pattern(pattern, ordering)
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
def _stack_updates(nodes: Supernodes, chosen: Ints, update: Ints) -> int:
    """Write an offset in a workspace for each chosen supernode's update matrix, and return the workspace's size.

    Two stacks serve alternate depths of the tree, so a parent's update is built where it stays.
    """
    _, _, row_start, _, _, _, _, child, sibling = nodes
    side = np.full(len(child), -1, np.int8)
    top = np.zeros(2, np.int64)
    peak = np.zeros(2, np.int64)
    for s in chosen:
        side[s] = 0
    for s in chosen[::-1]:
        c = child[s]
        while c >= 0:
            side[c], c = (1 - side[s] if side[c] >= 0 else -1), sibling[c]
    for s in chosen:
        update[s] = top[side[s]]
        top[side[s]] += (row_start[s + 1] - row_start[s]) ** 2
        peak[side[s]] = max(peak[side[s]], top[side[s]])
        c = child[s]
        while c >= 0:
            if side[c] >= 0:
                top[side[c]] = min(top[side[c]], update[c])
            c = sibling[c]
    for s in chosen:
        update[s] += side[s] * peak[0]
    return peak[0] + peak[1]


@kernel
def _split_into_tasks(nodes: Supernodes, work: Floats, enough: float) -> tuple[Ints, Ints]:
    """Return each supernode's task and its parent. A task has a higher number than those that it waits for.

    Going up the tree, the subtrees under one parent join a batch, which becomes a task once it has `enough` work. What
    is left of a batch stays with the parent.
    """
    count = len(work)
    parents = np.full(count, -1, np.int64)
    for s in range(count):
        c = nodes.child[s]
        while c >= 0:
            parents[c], c = s, nodes.sibling[c]
    batch = np.zeros(count + 1)  # the work in each parent's open batch. The last slot is that of the roots.
    latest, earlier = np.full(count + 1, -1, np.int64), np.full(count, -1, np.int64)  # a linked list of each batch
    task_of = np.full(count, -1, np.int64)
    tasks = 0
    for s in range(count):
        batch[parents[s]] += batch[s] + work[s]
        earlier[s], latest[parents[s]] = latest[parents[s]], s
        if batch[parents[s]] >= enough or s == count - 1:
            c = s
            while c >= 0:
                task_of[c], c = tasks, earlier[c]
            batch[parents[s]], latest[parents[s]] = 0.0, -1
            tasks += 1
    for s in range(count - 1, -1, -1):
        task_of[s] = task_of[parents[s]] if task_of[s] < 0 else task_of[s]
    return task_of, parents


# ----------------------------------------------------------------------------------------------------------------------
# The elimination tree of a symmetric pattern under an order, and the length of each column of the factor.


class Tree(NamedTuple):
    """An order in which every subtree is consecutive, with each column's parent and its number of entries in L."""

    order: Ints
    parent: Ints
    counts: Ints

    @property
    def flops(self) -> float:
        """The factorisation's floating-point operations."""
        return float(np.square(self.counts, dtype=float).sum())


def elimination_tree(indptr: Ints, indices: Ints, order: Ints) -> Tree:
    """Return the tree of an order. It reorders columns that do not depend on each other, which keeps the fill."""
    parent = _parents(indptr, indices, order, inverse_of(order))
    order, parent, _ = _postordered(order, parent, np.arange(len(order)))
    return Tree(order, parent, _column_counts(indptr, indices, order, inverse_of(order), parent))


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
