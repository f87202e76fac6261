"""Sparse products and triangular solves on lane arrays: many problems with one pattern."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._compile import inlined_kernel, kernel, wide
from gmrf_enkf.linalg._lanes import load, prefetch, store, zero_like

Csr = tuple[Ints, Ints, Floats]

CACHED_ROWS = 2**15  # of a lane array, which is 2 MiB. Measured: below that, looking ahead costs a quarter.
AHEAD = 24  # rows of a matrix. Measured at a million nodes: it halves the time of a product.


class Triangular(NamedTuple):
    """S = (I − A)⁻¹ D (I − A)⁻ᵀ, with A strictly lower triangular in CSR form, and D diagonal.

    `weights` and `diagonal` are lane arrays, or vectors if all lanes share one matrix.
    """

    start: Ints
    columns: Ints
    weights: Floats
    diagonal: Floats


@inlined_kernel
def look_ahead(start: Ints, columns: Ints, row: int, x: Floats) -> None:
    """Fetch the lanes of x that a row of a matrix is soon to touch. They are too scattered for the cache to foresee."""
    for p in range(start[row], start[row + 1]):
        prefetch(x, columns[np.uint64(p)])


def every_row(matrices: Triangular) -> Ints:
    return np.arange(len(matrices.diagonal), dtype=np.int32)


@kernel
def rows_seen(matrices: Triangular, K: Csr) -> Ints:
    """The columns of K and their ancestors, in order. K S Kᵀ depends on no other row."""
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
    """x ← (I − A)⁻¹ x"""
    forward(matrices, every_row(matrices), x)


@kernel
def forward(matrices: Triangular, rows: Ints, x: Floats) -> None:
    start, columns, weights, _ = matrices
    for i in rows:
        total = load(x, i)
        for p in range(start[i], start[i + 1]):
            total += load(weights, p) * load(x, columns[np.uint64(p)])
        store(x, i, total)


@kernel
def backward(matrices: Triangular, rows: Ints, scale: Floats, x: Floats, form: Floats) -> None:
    """x ← scale D (I − A)⁻ᵀ x. form ← scale xᵀSx, for the x that came in. `scale` and `form` have one row."""
    start, columns, weights, diagonal = matrices
    squares = zero_like(x)
    for place in range(len(rows) - 1, -1, -1):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, wide(rows[max(place - AHEAD, 0)]), x)
        i = rows[place]
        value = load(x, i)
        store(x, i, value * load(diagonal, i) * load(scale, 0))
        squares += value * load(x, i)
        for p in range(start[i + 1] - 1, start[i] - 1, -1):
            j = columns[np.uint64(p)]
            store(x, j, load(x, j) + load(weights, p) * value)
    store(form, 0, squares)


@kernel
def add_product(K: Csr, x: Floats, scale: float, base: Floats, out: Floats) -> None:
    """out ← base + scale K x, with one K for all lanes."""
    start, columns, data = K
    for i in range(len(out)):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, min(i + AHEAD, len(out) - 1), x)
        total = zero_like(x)
        for p in range(start[i], start[i + 1]):
            total += data[np.uint64(p)] * load(x, columns[np.uint64(p)])
        store(out, i, load(base, i) + scale * total)
