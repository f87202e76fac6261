"""Kernels on CSR matrices: filling a fixed pattern, products with an ensemble, and triangular solves in lanes."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, for_kernels, index_arrays, with_data
from gmrf_enkf._runtime._compile import inlined_kernel, kernel, span, wide
from gmrf_enkf._runtime._threads import checkpoint, over_spans, spans, thread_map
from gmrf_enkf.linalg._lanes import WIDTH, load, prefetch, store, zero_like


def gram(G: sp.csr_array, pattern: sp.csr_array) -> sp.csr_array:
    """Return GᵀG in `pattern`, which must hold all its entries."""
    T, data = G.T.tocsr(), np.empty(pattern.nnz)
    _fill_product((*index_arrays(T), T.data), (*index_arrays(G), G.data), (*index_arrays(pattern), data))
    return with_data(pattern, data)


@kernel
def _fill_product(A: tuple[Ints, Ints, Floats], B: tuple[Ints, Ints, Floats], C: tuple[Ints, Ints, Floats]) -> None:
    """Write the product A B into the data of C, whose pattern must hold all its entries."""
    (a_start, a_columns, a), (b_start, b_columns, b), (c_start, c_columns, c) = A, B, C
    row = np.zeros(len(c_start) - 1)
    for i in range(len(row)):
        for p in range(a_start[i], a_start[i + 1]):
            for q in range(b_start[a_columns[p]], b_start[a_columns[p] + 1]):
                row[np.uint32(b_columns[np.uint64(q)])] += a[p] * b[np.uint64(q)]
        for p in range(c_start[i], c_start[i + 1]):
            c[p], row[c_columns[p]] = row[c_columns[p]], 0.0


def positions_in(pattern: sp.csr_array, part: sp.csr_array) -> Ints:
    """Return the position in `pattern`'s data of each entry of `part`. The pattern must hold them all."""
    return _find_positions(*index_arrays(pattern), *index_arrays(part))


@kernel
def _find_positions(indptr: Ints, indices: Ints, part_indptr: Ints, part_indices: Ints) -> Ints:
    positions, of_column = np.empty(len(part_indices), np.int64), np.empty(len(indptr) - 1, np.int64)
    for i in range(len(of_column)):
        for p in range(indptr[i], indptr[i + 1]):
            of_column[indices[p]] = p
        for p in range(part_indptr[i], part_indptr[i + 1]):
            positions[p] = of_column[part_indices[p]]
    return positions


def is_symmetric(A: sp.csr_array) -> bool:
    """Return whether a square matrix with sorted rows is finite and exactly symmetric, in its pattern too."""
    return _mirrors(*index_arrays(A), A.data)


@kernel
def _mirrors(indptr: Ints, indices: Ints, data: Floats) -> bool:
    """Compare each entry with its mirror image, in one pass over the rows."""
    unmatched = indptr[:-1].copy()
    for i in range(len(unmatched)):
        for p in range(unmatched[i], indptr[i + 1]):
            j = indices[p]
            if unmatched[j] == indptr[j + 1] or indices[unmatched[j]] != i:
                return False
            if data[p] - data[unmatched[j]] != 0.0:  # NaN and infinity fail too.
                return False
            unmatched[j] += 1
    return True


# ----------------------------------------------------------------------------------------------------------------------
# Sparse matrices times an ensemble that has a row for each node, or for each member.


def times(K: Csr, x: Floats, factor: float = 1.0) -> Floats:
    """Return factor × K x, for x of the shape (columns of K, members). This is several times as fast as SciPy."""
    start, columns, entries = K
    out = np.zeros((len(start) - 1, x.shape[1]))

    def fill(rows: slice) -> None:
        _add_rows((start[rows.start :], columns, entries), x, factor, out[rows])

    over_spans(fill, len(out), x.shape[1])
    return out


@kernel
def _add_rows(K: Csr, x: Floats, factor: float, out: Floats) -> None:
    """Add factor × K x to `out`, three entries of K at a time, so that a row of `out` is seldom written."""
    start, columns, entries = K
    for i in range(len(out)):
        row = out[i]
        last = start[i + 1] - 1
        for p in range(start[i], last + 1, 3):
            q, r = min(p + 1, last), min(p + 2, last)
            a = factor * entries[p]
            b = factor * entries[q] * (q > p)
            c = factor * entries[r] * (r > q)
            first = x[columns[p]]
            second = x[columns[q]]
            third = x[columns[r]]
            for m in range(len(row)):
                row[m] += a * first[m] + b * second[m] + c * third[m]


def times_each(K: Csr, members: Floats) -> Floats:
    """Apply K to members of the shape (members, columns of K), and return the shape (members, rows of K)."""
    members, out = for_kernels(members), np.empty((len(members), len(K[0]) - 1))
    over_spans(lambda fours: _by_fours(K, members, out, fours.start, fours.stop), -(-len(out) // 4), len(K[1]))
    return out


@kernel
def _by_fours(K: Csr, members: Floats, out: Floats, first: int, stop: int) -> None:
    """Apply K to four members at a time, so that each of its entries is read once for all four."""
    start, columns, entries = K
    last = len(members) - 1
    for four in range(4 * first, 4 * stop, 4):
        k = min(four + 1, last)
        m = min(four + 2, last)
        n = min(four + 3, last)
        w = members[four]
        x = members[k]
        y = members[m]
        z = members[n]
        for i in range(len(start) - 1):
            a = b = c = d = 0.0
            for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                j = np.uint64(columns[p])
                entry = entries[p]
                a = a + entry * w[j]
                b = b + entry * x[j]
                c = c + entry * y[j]
                d = d + entry * z[j]
            out[four, i], out[k, i], out[m, i], out[n, i] = a, b, c, d


# ----------------------------------------------------------------------------------------------------------------------
# Sparse products and triangular solves on lane arrays: many problems with one pattern.

Csr = tuple[Ints, Ints, Floats]

CACHED_ROWS = 2**15  # of a lane array, which is 2 MiB. Measured: below that, looking ahead costs a quarter.
AHEAD = 24  # rows of a matrix. Measured at a million nodes: it halves the time of a product.


_ROWS_AT_ONCE = 2**13  # whose variances one thread finds before it looks for Ctrl-C


class Triangular(NamedTuple):
    """The covariance S = (I − A)⁻¹ D (I − A)⁻ᵀ, with A strictly lower triangular in CSR form and D diagonal.

    `weights` and `diagonal` are lane arrays, or vectors if all lanes share one matrix.
    """

    start: Ints
    columns: Ints
    weights: Floats
    diagonal: Floats


@inlined_kernel
def look_ahead(start: Ints, columns: Ints, row: int, x: Floats) -> None:
    """Fetch the lanes of x that a matrix's row will soon touch. They are too scattered for the cache to foresee."""
    for p in range(start[row], start[row + 1]):
        prefetch(x, columns[np.uint64(p)])


def every_row(matrices: Triangular) -> Ints:
    """Return the numbers of all rows."""
    return np.arange(len(matrices.diagonal), dtype=np.int32)


@kernel
def rows_seen(matrices: Triangular, K: Csr) -> Ints:
    """Return the columns of K and their ancestors, in order. K S Kᵀ depends on no other row."""
    start, columns, _, diagonal = matrices
    seen = np.zeros(len(diagonal), np.bool_)
    rows = np.empty(len(diagonal), np.int32)
    first = len(diagonal)
    for column in K[1]:
        seen[column] = True
    for i in range(len(seen) - 1, -1, -1):
        if seen[i]:
            first -= 1
            rows[first] = i
            for p in range(start[i], start[i + 1]):
                seen[columns[p]] = True
    return rows[first:]


def solve_forward(matrices: Triangular, x: Floats) -> None:
    """Set x ← (I − A)⁻¹ x."""
    forward(matrices, every_row(matrices), x)


@kernel
def forward(matrices: Triangular, rows: Ints, x: Floats) -> None:
    """Set x ← (I − A)⁻¹ x in these rows, which must include their own ancestors."""
    start, columns, weights, _ = matrices
    for i in rows:
        total = load(x, i)
        for p in range(start[i], start[i + 1]):
            total += load(weights, p) * load(x, columns[np.uint64(p)])
        store(x, i, total)


@kernel
def backward(matrices: Triangular, rows: Ints, scale: Floats, x: Floats, form: Floats) -> None:
    """Set form ← scale xᵀSx, and then x ← scale D (I − A)⁻ᵀ x, in these rows. `scale` and `form` have one row."""
    start, columns, weights, diagonal = matrices
    squares = zero_like(x)
    for position in range(len(rows) - 1, -1, -1):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, wide(rows[max(position - AHEAD, 0)]), x)
        i = rows[position]
        value = load(x, i)
        store(x, i, value * load(diagonal, i) * load(scale, 0))
        squares += value * load(x, i)
        for p in range(start[i + 1] - 1, start[i] - 1, -1):
            j = columns[np.uint64(p)]
            store(x, j, load(x, j) + load(weights, p) * value)
    store(form, 0, squares)


def variances_at(matrices: Triangular, rows: Ints, faint: float) -> Floats:
    """Return these entries of S's diagonal, each by a solve over the row's ancestors.

    An ancestor whose weight is below `faint` passes nothing on. That bounds the work for a row where weights decay.
    """
    found = np.empty(len(rows))

    def of_span(part: tuple[int, int]) -> None:
        checkpoint()
        _sum_over_ancestors(matrices, rows[slice(*part)], faint, found[slice(*part)])

    thread_map(of_span, spans(len(rows), _ROWS_AT_ONCE))
    return found


@kernel
def _sum_over_ancestors(matrices: Triangular, rows: Ints, faint: float, out: Floats) -> None:
    """Write xᵀD x for x = (I − A)⁻ᵀ e, where e is each row's unit vector. Neighbouring rows share the lanes.

    The ancestors wait in a heap, and are visited from the last to the first.
    """
    start, columns, weights, diagonal = matrices
    x, total = np.zeros((rows.max() + 1, WIDTH)), np.empty((1, WIDTH))
    is_waiting = np.zeros(len(x), np.bool_)
    for first in range(0, len(rows), WIDTH):
        own = rows[first : first + WIDTH]
        for lane, row in enumerate(own):
            x[row, lane], is_waiting[row] = 1.0, True
        heap = [-wide(row) for row in own]
        heapq.heapify(heap)
        squares = zero_like(x)
        while heap:
            i = -heapq.heappop(heap)
            value, largest = load(x, i), 0.0
            squares += value * value * diagonal[i]
            for lane in range(WIDTH):
                largest = max(largest, abs(x[i, lane]))
            store(x, i, 0.0)
            is_waiting[i] = False
            for p in range(start[i], start[i + 1] if largest > faint else 0):
                j = wide(columns[p])
                store(x, j, load(x, j) + weights[p] * value)
                if not is_waiting[j]:
                    is_waiting[j] = True
                    heapq.heappush(heap, -j)
        store(total, 0, squares)
        for lane in range(len(own)):
            out[first + lane] = total[0, lane]


@kernel
def add_product(K: Csr, x: Floats, scale: float, base: Floats, out: Floats) -> None:
    """Set out ← base + scale K x, with one K for all lanes."""
    start, columns, data = K
    for i in range(len(out)):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, min(i + AHEAD, len(out) - 1), x)
        total = zero_like(x)
        for p in range(start[i], start[i + 1]):
            total += data[np.uint64(p)] * load(x, columns[np.uint64(p)])
        store(out, i, load(base, i) + scale * total)


# ----------------------------------------------------------------------------------------------------------------------
# Sums of products in twice the precision of a double, by the compensated dot product of Ogita, Rump and Oishi (2005).
# A number is held as a double and its rounding error. NumPy's long double is a plain double on some platforms.

_SPLITTER = 2.0**27 + 1  # It cuts a double into two halves, whose products are exact (Dekker, 1971).


def precise_sum(start: Floats, *terms: tuple[float, sp.csr_array, Floats]) -> Floats:
    """Return start + Σ weight A x, over the terms (weight, A, x). Only the result is rounded to a double."""
    total, error = np.array(start, float), np.zeros(len(start))
    for weight, A, x in terms:
        _add_precisely(*index_arrays(A), A.data, np.ascontiguousarray(x), float(weight), total, error)
    return total + error


@inlined_kernel
def _add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """Return the rounded total + a b, and `error` plus the rounding errors of that product and that sum."""
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    error += a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    rounded = total + product
    added = rounded - total
    return rounded, error + ((total - (rounded - added)) + (product - added))


@kernel
def _add_precisely(
    indptr: Ints, indices: Ints, data: Floats, x: Floats, weight: float, total: Floats, error: Floats
) -> None:
    """Add weight A x to the totals, and every rounding error to `error`."""
    for i in range(len(total)):
        row = lost = 0.0
        for p in span(indptr[i], indptr[i + 1]):
            row, lost = _add_product(row, lost, data[p], x[indices[p]])
        total[i], error[i] = _add_product(total[i], error[i] + weight * lost, weight, row)
