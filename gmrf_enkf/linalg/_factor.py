"""The supernodal Cholesky factor: computing its values, solving with it, and selected inversion."""

from __future__ import annotations

import functools
import sys
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from gmrf_enkf._arrays import Floats, Ints, offsets_of, ranges, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import inlined_kernel, kernel, summing_kernel, wide
from gmrf_enkf._runtime._threads import checkpoint, serial_blas, thread_map, use_workers, worker_count
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.linalg._symbolic_analysis import FactorTask, Storage, Supernodes, Symbolic

_SUSPECT_PIVOT = 1e-4  # of its diagonal entry. A factor with no smaller one is not worth the solves.
_UNLUCKY = 1e-6  # A standard normal number is smaller than this less than once in a million draws.
_DOUBLE, _SINGLE = 2.0**-52, 2.0**-25
INTRINSIC = (
    "An intrinsic field, such as a graph Laplacian (ICAR) or a random walk, is singular: make it with "
    "gmrf_enkf.models.icar, random_walk or intrinsic, which constrain it."
)


def describe_row(row: int) -> str:
    """Word the error for a factorisation that has failed at this row."""
    return (
        f"The matrix is not positive definite: it is singular, or worse, at row {row}. "
        f"Check the entries of that row. {INTRINSIC}"
    )


class Factor:
    """The factorisation A[p][:, p] = L Lᵀ, whose `values` hold the supernodes' panels. `factorise` makes one."""

    def __init__(self, symbolic: Symbolic, values: Floats) -> None:
        self.symbolic = symbolic
        self.values = values
        self._nodes = symbolic.storage.supernodes

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.symbolic.pattern.shape

    @property
    def L(self) -> sp.csr_array:
        """The lower triangular factor of the permuted matrix."""
        nodes = self._nodes
        n = self.shape[0]
        width, below = np.diff(nodes.columns), np.diff(nodes.row_start)
        inside = np.repeat(nodes.columns[1:], width) - np.arange(n)
        beneath = np.repeat(below, width)
        indptr = offsets_of(inside + beneath)
        rows = np.empty(indptr[-1], np.int32)
        rows[ranges(indptr[:-1], inside)] = ranges(np.arange(n), inside)
        rows[ranges(indptr[:-1] + inside, beneath)] = nodes.rows[
            ranges(np.repeat(nodes.row_start[:-1], width), beneath)
        ]
        values = self.values[ranges(diagonal_positions(nodes), inside + beneath)]
        factor = sp.csc_array((values, rows, indptr), shape=self.shape).tocsr()
        factor.eliminate_zeros()
        return factor

    def logdet(self) -> float:
        """Return the natural logarithm of the determinant of A."""
        return 2 * float(np.log(self.values[diagonal_positions(self._nodes)]).sum())

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of A⁻¹ by selected inversion, in about twice the time of the factorisation."""
        return self._unpermuted(self._inverted()[diagonal_positions(self._nodes)])

    def inverse_on_pattern(self) -> sp.csr_array:
        """Return the entries of A⁻¹ in the pattern of A."""
        storage, pattern = self.symbolic.storage, self.symbolic.pattern
        values = np.zeros(pattern.nnz)
        count = storage.entry_start[-1]
        values[storage.source[:count]] = self._inverted()[storage.target[:count]]
        mirrored = with_data(pattern, values).T.tocsr().data
        return with_data(pattern, np.where(values != 0, values, mirrored))

    def _inverted(self) -> Floats:
        """Return the entries of A⁻¹ in the pattern of L, laid out as `values` is."""
        _memory.require(2 * self.symbolic.bytes, "Selected inversion", "Estimate the variances from samples.")
        inverse = self.values.copy()
        with serial_blas():
            invert_in_place(self._nodes, inverse, np.empty(self.symbolic.storage.workspace))
        return inverse

    def pivots(self) -> Floats:
        """Return the squares of L's diagonal, in the order of A's rows."""
        return self._unpermuted(self.values[diagonal_positions(self._nodes)]) ** 2

    def solve_rows(self, right: Floats) -> Floats:
        """Apply A⁻¹ along the last axis of `right`, without any checks."""
        vectors = np.ascontiguousarray(np.atleast_2d(right).take(self.symbolic.order, axis=1))
        solve_lower(self._nodes, self.values, vectors, np.empty(self.shape[0]))
        return self.solve_upper(vectors).reshape(right.shape)

    def solve_upper(self, vectors: Floats) -> Floats:
        """Apply Pᵀ L⁻ᵀ to each row, which is overwritten. That turns white noise into noise with the precision A."""
        solve_upper(self._nodes, self.values, vectors, np.empty(self.shape[0]))
        return self._unpermuted(vectors)

    def _unpermuted(self, vectors: Floats) -> Floats:
        """Put vectors that are in the order of elimination back into the order of A's rows."""
        return vectors.take(self.symbolic.position, axis=-1)


def factorise(symbolic: Symbolic, data: Floats, describe: Callable[[int], str] = describe_row) -> Factor:
    """Factor the matrix that has these entries. `describe` words the error for a row at which that fails.

    Subtrees that do not depend on each other are factored side by side, and idle threads share the blocks of a large
    front. Each sum is taken in a fixed order, so the result does not depend on the number of threads.
    """
    storage, (tasks, offsets, kept, scratch) = symbolic.storage, symbolic.schedule
    waits_for = Counter(task.next for task in tasks)
    ready = sorted((number for number in range(len(tasks)) if not waits_for[number]), key=lambda k: -tasks[k].urgency)
    workers = worker_count()
    threads = min(workers, len(ready))
    values = np.empty(storage.supernodes.panel[-1])
    work = np.empty(kept + threads * scratch)
    free_scratch = [kept + thread * scratch for thread in range(threads)]
    storage = storage._replace(supernodes=storage.supernodes._replace(update=offsets.copy()))
    lock, failures = threading.Lock(), []

    def factor_task(task: FactorTask) -> int:
        for run, is_large in task.runs:
            if is_large:
                with use_workers(1 + len(free_scratch) + workers - threads):
                    failed = _factor_in_blocks(storage, data, values, work, int(run[0]))
            else:
                failed = factor_supernodes(storage, data, values, work, run)
            if failed >= 0:
                return failed
        return -1

    def climb(number: int) -> None:
        """Do a task, and then each one above it for which this was the last to be waited for."""
        start = free_scratch.pop()
        with serial_blas() if threads > 1 else nullcontext():
            while number >= 0:
                checkpoint()
                task = tasks[number]
                storage.supernodes.update[task.inner] += start
                if (failed := factor_task(task)) >= 0:
                    failures.append(failed)
                    break
                with lock:
                    waits_for[task.next] -= 1
                    number = -1 if waits_for[task.next] else task.next
        free_scratch.append(start)

    thread_map(climb, ready)
    if failures:
        raise NotPositiveDefiniteError(describe(int(symbolic.order[min(failures)])))
    return Factor(symbolic, values)


def checked(
    symbolic: Symbolic, A: sp.csr_array, describe: Callable[[int], str] = describe_row, *, rounding: float
) -> Factor:
    """Factor a user's matrix, and refuse it if it is singular within the `rounding` of its entries."""
    with serial_blas():
        factor = factorise(symbolic, A.data, describe)
        refuse_singular(factor, A, describe, rounding)
    return factor


def rounding_of(matrix: Any) -> float:
    """Return the relative error that the entries of a user's matrix may have, given their type."""
    return _SINGLE if getattr(matrix, "dtype", None) == np.float32 else _DOUBLE


def refuse_singular(
    factor: Factor, A: sp.csr_array, describe: Callable[[int], str], rounding: float, always: bool = False
) -> None:
    """Raise an error if A is singular. Rounding lets many singular matrices be factored without one.

    Inverse iteration finds the flattest direction v. A is singular if rounding its entries could explain vᵀAv.
    That does not depend on the units of the rows, nor on how large some of the eigenvalues are.
    """
    diagonal = A.diagonal()
    if not always and (factor.pivots() > _SUSPECT_PIVOT * diagonal).all():
        return
    root = np.sqrt(diagonal)
    scaled = np.random.default_rng(0).standard_normal(len(root))
    # With a unit diagonal, a singular A has an eigenvalue below this, since no entry exceeds 1.
    negligible = rounding * np.diff(A.indptr).max()
    for iteration in range(3):
        scaled = root * factor.solve_rows(root * scaled)
        # The first solve divides the start's standard normal component along each eigenvector by its eigenvalue.
        if iteration == 0 and np.linalg.norm(scaled) * negligible < _UNLUCKY:
            return
        scaled /= np.abs(scaled).max()
    v = scaled / root
    if not v @ (A @ v) > rounding * (np.abs(v) @ (abs(A) @ np.abs(v))):
        raise NotPositiveDefiniteError(describe(int(np.abs(scaled).argmax())))


# ----------------------------------------------------------------------------------------------------------------------
# The multifrontal factorisation A = L S Lᵀ.
#
# S is the identity for a positive definite matrix. For a quasi-definite one it is -1 on the later columns of each
# supernode, and no pivoting is needed.

_LEAF = 8  # Columns that are factored by plain loops. Wider panels are halved, so that dgemm does their work.
_BLOCK = 256  # Columns of a large front that one thread takes at a time. Measured: 192 and 384 are within 5%.
_LOST = 2.0**-50  # A pivot that has shrunk to this share of its diagonal entry is rounding error.


@kernel
def factor_supernodes(storage: Storage, data: Floats, L: Floats, work: Floats, supernodes: Ints) -> int:
    """Factor these supernodes into L, in turn. Return the first column whose pivot fails, or -1.

    A supernode's *front* is the matrix's own entries in its columns C and its rows R, plus its children's updates. Its
    panel is L_CC = chol(F_CC) and L_RC = F_RC L_CC⁻ᵀ, and its own update is F_RR − L_RC L_RCᵀ.
    """
    nodes = storage.supernodes
    widest = 0
    for s in supernodes:
        widest = max(widest, nodes.columns[s + 1] - nodes.columns[s])
    floor = np.empty(widest)
    for s in supernodes:
        panel, width, height = _panel_of(nodes, L, s)
        _start_panel(storage, data, L, s, floor)
        _add_children(nodes, s, work, panel, wide(0), width, wide(0), height)
        plus = wide(nodes.positive[s])
        failed = _factor_columns(panel, height, wide(0), plus, 1.0, floor)
        if failed < 0 and plus < width:
            _update_columns(panel, height, wide(0), plus, plus, width, 1.0)
            failed = _factor_columns(panel, height, plus, width, -1.0, floor)
        if failed >= 0:
            return nodes.columns[s] + failed
        if height > width:
            _form_update(nodes, L, work, s, width, height)
    return -1


def _factor_in_blocks(storage: Storage, data: Floats, L: Floats, work: Floats, s: int) -> int:
    """Factor one large supernode as `factor_supernodes` does, with its blocks of columns shared among threads.

    In each round, the block that was finished last updates all later ones. The next block is then finished at once,
    while the other threads are still updating.
    """
    nodes = storage.supernodes
    panel, width, height = _panel_of(nodes, L, s)
    plus, floor = int(nodes.positive[s]), np.empty(width)
    blocks = list(pairwise([*range(0, plus, _BLOCK), *range(plus, width, _BLOCK), width]))
    signs = [1.0 if first < plus else -1.0 for first, _ in blocks]

    def advance(done: int, number: int) -> int:
        with serial_blas():
            if done < 0:
                _add_children(nodes, s, work, panel, *blocks[number], 0, height)
            else:
                _update_columns(panel, height, *blocks[done], *blocks[number], signs[done])
            return _factor_columns(panel, height, *blocks[number], signs[number], floor) if number == done + 1 else -1

    def form_update(first: int) -> None:
        with serial_blas():
            _form_update(nodes, L, work, s, first, min(first + _BLOCK, height))

    _start_panel(storage, data, L, s, floor)
    for done in range(-1, len(blocks) - 1):
        checkpoint()
        if (failed := thread_map(functools.partial(advance, done), range(done + 1, len(blocks)))[0]) >= 0:
            return int(nodes.columns[s]) + failed
    thread_map(form_update, range(width, height, _BLOCK))
    return -1


@inlined_kernel
def _panel_of(nodes: Supernodes, L: Floats, s: int) -> tuple[Floats, int, int]:
    """Return a supernode's panel, with its numbers of columns and rows."""
    width = wide(nodes.columns[s + 1] - nodes.columns[s])
    return L[nodes.panel[s] : nodes.panel[s + 1]], width, width + nodes.row_start[s + 1] - nodes.row_start[s]


@kernel
def _start_panel(storage: Storage, data: Floats, L: Floats, s: int, floor: Floats) -> None:
    """Put the matrix's own entries into a panel, and write the `floor` that each of its pivots must stay above."""
    nodes, entry_start, source, target, _ = storage
    panel, width, height = _panel_of(nodes, L, s)
    for p in range(len(panel)):
        panel[p] = 0.0
    for p in range(entry_start[s], entry_start[s + 1]):
        L[target[p]] = data[source[p]]
    for j in range(width):
        floor[j] = _LOST * abs(panel[j * height + j])


@kernel
def _form_update(nodes: Supernodes, L: Floats, work: Floats, s: int, first: int, stop: int) -> None:
    """Write the columns first:stop of a finished supernode's front into its update, F_RR − L_RC S L_RCᵀ."""
    panel, width, height = _panel_of(nodes, L, s)
    below, plus, count = height - width, wide(nodes.positive[s]), stop - first
    update = work[nodes.update[s] :]
    block = update[(first - width) * (below + 1) :]
    for begin, inner, sign, kept in ((0, plus, -1.0, 0.0), (plus, width - plus, 1.0, 1.0)):
        if inner or not kept:
            own = panel[begin * height + first :]
            dsyrk((LOWER, PLAIN, count, inner, sign, own, height, kept, block, below))
            if stop < height:
                rows, out = height - stop, block[count:]
                dgemm((PLAIN, TRANSPOSED, rows, count, inner, sign, own[count:], height, own, height, kept, out, below))
    _add_children(nodes, s, work, update, first, stop, width, below)


@kernel
def _add_children(
    nodes: Supernodes, s: int, work: Floats, out: Floats, first: int, stop: int, corner: int, lead: int
) -> None:
    """Add the children's updates to the columns first:stop of the front of s.

    `out` holds the front from the row and column `corner` on, with `lead` entries in each column.
    """
    _, _, row_start, _, relative, _, updates, child, sibling = nodes
    c = child[s]
    while c >= 0:
        positions = relative[row_start[c] : row_start[c + 1]]
        size = len(positions)
        for j in range(size):
            if first <= positions[j] < stop:
                column, shift = updates[c] + j * size, (positions[j] - corner) * lead - corner
                for i in range(j, size):  # Unsigned indices spare numba's test for negative ones.
                    out[np.uint64(shift + positions[np.uint64(i)])] += work[np.uint64(column + i)]
        c = sibling[c]


@kernel
def _factor_columns(panel: Floats, height: int, first: int, stop: int, sign: float, floor: Floats) -> int:
    """Factor the columns first:stop of a panel, whose pivots have this sign. Return the column that fails, or -1."""
    for j in range(first, stop, _LEAF):
        end = min(j + _LEAF, stop)
        failed = _factor_leaf(panel, height, j, end, sign, floor)
        if failed >= 0:
            return failed
        # The order of a recursive halving: 2^k finished leaves update the next 2^k.
        leaves = (end - first) // _LEAF
        reach = _LEAF * (leaves & -leaves)
        if end < stop:
            _update_columns(panel, height, end - reach, end, end, min(end + reach, stop), sign)
    return -1


@kernel
def _update_columns(panel: Floats, height: int, begin: int, end: int, first: int, stop: int, sign: float) -> None:
    """Apply the finished columns begin:end, whose pivots have this sign, to the later columns first:stop."""
    done, pending = panel[begin * height + first :], panel[first * height + first :]
    rows, columns, inner = height - first, stop - first, end - begin
    dgemm((PLAIN, TRANSPOSED, rows, columns, inner, -sign, done, height, done, height, 1.0, pending, height))


@summing_kernel
def _factor_leaf(panel: Floats, height: int, first: int, stop: int, sign: float, floor: Floats) -> int:
    """Factor the columns first:stop of a panel by plain loops. Return the column that fails, or -1."""
    for j in range(first, stop):
        column = panel[j * height + j : (j + 1) * height]
        for k in range(first, j):
            earlier = panel[k * height + j : (k + 1) * height]
            weight = sign * earlier[0]
            for i in range(len(column)):
                column[i] -= weight * earlier[i]
        if not floor[j] < sign * column[0] < np.inf:
            return j
        scale = sign / np.sqrt(sign * column[0])
        for i in range(len(column)):
            column[i] *= scale
    return -1


def diagonal_positions(nodes: Supernodes) -> Ints:
    """Return the positions of L's diagonal entries among its values."""
    width = np.diff(nodes.columns)
    within = np.arange(nodes.columns[-1]) - np.repeat(nodes.columns[:-1], width)
    return np.repeat(nodes.panel[:-1], width) + within * np.repeat(width + np.diff(nodes.row_start) + 1, width)


# ----------------------------------------------------------------------------------------------------------------------
# Solves with a supernodal factor.
#
# They are bound by reading L. Taking four columns at a time saves passes over the vector.


@summing_kernel
def solve_lower(nodes: Supernodes, L: Floats, vectors: Floats, front: Floats) -> None:
    """Replace each row x of `vectors` by S L⁻¹ x."""
    columns, positive, row_start, rows, _, panels, _, _, _ = nodes
    for s in range(len(positive)):
        first, width, below = columns[s], columns[s + 1] - columns[s], row_start[s + 1] - row_start[s]
        height = width + below
        for v in range(len(vectors)):
            for i in range(height):
                front[i] = vectors[v, first + i] if i < width else 0.0
            for j in range(0, width, 4):
                _eliminate(L, panels[s], height, j, min(j + 4, width), front)
            for j in range(width):
                vectors[v, first + j] = front[j] if j < positive[s] else -front[j]
            for i in range(below):
                vectors[v, np.uint32(rows[np.uint64(row_start[s] + i)])] += front[np.uint64(width + i)]


@summing_kernel
def solve_upper(nodes: Supernodes, L: Floats, vectors: Floats, front: Floats) -> None:
    """Replace each row x of `vectors` by L⁻ᵀ x."""
    columns, positive, row_start, rows, _, panels, _, _, _ = nodes
    for s in range(len(positive) - 1, -1, -1):
        first, width, below = columns[s], columns[s + 1] - columns[s], row_start[s + 1] - row_start[s]
        for v in range(len(vectors)):
            for j in range(width):
                front[j] = vectors[v, first + j]
            for i in range(below):
                front[np.uint64(width + i)] = vectors[v, np.uint32(rows[np.uint64(row_start[s] + i)])]
            for j in range((width - 1) // 4 * 4, -1, -4):
                _substitute(L, panels[s], width + below, j, min(j + 4, width), front)
            for j in range(width):
                vectors[v, first + j] = front[j]


@summing_kernel
def _four_columns(panel: int, height: int, first: int, stop: int) -> tuple[np.uint64, ...]:
    """Return where each of the columns first:stop starts. The last is repeated to make four."""
    start, last = panel + first * height, panel + (stop - 1) * height
    return (
        np.uint64(start),
        np.uint64(min(start + height, last)),
        np.uint64(min(start + 2 * height, last)),
        np.uint64(last),
    )


@summing_kernel
def _eliminate(L: Floats, panel: int, height: int, first: int, stop: int, x: Floats) -> None:
    """Take up to four columns of a panel through the forward substitution."""
    for j in range(first, stop):
        x[j] /= L[panel + j * height + j]
        for i in range(j + 1, stop):
            x[i] -= L[panel + j * height + i] * x[j]
    a, b, c, d = _four_columns(panel, height, first, stop)
    xa = x[first]
    xb = x[first + 1] if first + 1 < stop else 0.0
    xc = x[first + 2] if first + 2 < stop else 0.0
    xd = x[first + 3] if first + 3 < stop else 0.0
    for i in range(np.uint64(stop), np.uint64(height)):
        x[i] -= L[a + i] * xa + L[b + i] * xb + L[c + i] * xc + L[d + i] * xd


@summing_kernel
def _substitute(L: Floats, panel: int, height: int, first: int, stop: int, x: Floats) -> None:
    """Take up to four columns of a panel through the backward substitution."""
    a, b, c, d = _four_columns(panel, height, first, stop)
    sa = sb = sc = sd = 0.0
    for i in range(np.uint64(stop), np.uint64(height)):
        sa, sb, sc, sd = sa + L[a + i] * x[i], sb + L[b + i] * x[i], sc + L[c + i] * x[i], sd + L[d + i] * x[i]
    sums = sa, sb, sc, sd
    for j in range(stop - 1, first - 1, -1):
        total = x[j] - sums[j - first]
        for i in range(j + 1, stop):
            total -= L[panel + j * height + i] * x[i]
        x[j] = total / L[panel + j * height + j]


# ----------------------------------------------------------------------------------------------------------------------
# Selected inversion: the entries of A⁻¹ on the pattern of its factor, by Takahashi's recursion.


@kernel
def invert_in_place(nodes: Supernodes, Z: Floats, work: Floats) -> None:
    """Overwrite the factor Z with the inverse's entries.

    With a supernode's columns C, its rows R and Y = L_RC L_CC⁻¹:  Z_RC = -Z_RR Y  and  Z_CC = (L_CC L_CCᵀ)⁻¹ - Yᵀ Z_RC.
    Z_RR lies where the factorisation kept the supernode's update, and its parent has put it there.
    """
    columns, _, row_start, _, _, panels, updates, _, _ = nodes
    status = np.zeros(1, np.int64)
    for s in range(len(updates) - 1, -1, -1):
        width, below = columns[s + 1] - columns[s], row_start[s + 1] - row_start[s]
        height, panel, trailing = width + below, Z[panels[s] : panels[s + 1]], work[updates[s] :]
        if below:
            dtrsm((RIGHT, LOWER, PLAIN, NON_UNIT, below, width, 1.0, panel, height, panel[width:], height))
        dpotri((LOWER, width, panel, height, status))
        if below:
            Y = panel[width:].copy()
            dsymm((LEFT, LOWER, below, width, -1.0, trailing, below, Y, height, 0.0, panel[width:], height))
            dgemm((TRANSPOSED, PLAIN, width, width, below, -1.0, Y, height, panel[width:], height, 1.0, panel, height))
        _hand_to_children(nodes, s, panel, work)


@kernel
def _hand_to_children(nodes: Supernodes, s: int, panel: Floats, work: Floats) -> None:
    """Copy to each child of supernode s the block Z_RR that it needs, from the front of s."""
    columns, _, row_start, _, relative, _, updates, child, sibling = nodes
    width, below = columns[s + 1] - columns[s], row_start[s + 1] - row_start[s]
    c = child[s]
    while c >= 0:
        positions = relative[row_start[c] : row_start[c + 1]]
        for j in range(len(positions)):
            if positions[j] < width:
                source, shift = panel, positions[j] * (width + below)
            else:
                source, shift = work, updates[s] + (positions[j] - width) * below - width
            for i in range(j, len(positions)):
                work[updates[c] + j * len(positions) + i] = source[shift + positions[i]]
        c = sibling[c]


# ----------------------------------------------------------------------------------------------------------------------
# SciPy's BLAS and LAPACK, callable from cached numba kernels.
#
# A matrix is a flat array that starts at its first entry, in column-major order, with a leading dimension. The routines
# are linked by name, since an address would change between processes and forbid caching.
#
# SciPy may be built with 32-bit or with 64-bit integers. Every integer here has 64 bits, and its low bytes come first
# in memory, so it serves both, and serves as a character too.

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = map(ord, "LLRNTN")

if sys.byteorder != "little":
    raise ImportError("gmrf_enkf needs a little-endian processor")


def _routine(library: str, name: str) -> Any:
    """Return a BLAS routine as a function of one tuple, the Fortran arguments, all of which pass by reference."""
    symbol = f"gmrf_enkf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            pointer = context.make_array(kind)(context, builder, value).data
        else:
            target = types.float64 if isinstance(kind, types.Float) else types.int64
            pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
        return builder.bitcast(pointer, cgutils.voidptr_t)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        pointers = [reference(context, builder, kind, value) for kind, value in arguments]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    def call(_: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return intrinsic(call)


dgemm = _routine("blas", "dgemm")
dsymm = _routine("blas", "dsymm")
dsyrk = _routine("blas", "dsyrk")
dtrsm = _routine("blas", "dtrsm")
dpotri = _routine("lapack", "dpotri")
