"""Products with C = s S + E + Σ_r V_r Ω_r V_rᵀ, in lanes.

S is `Triangular`, and E is diagonal and mostly 0. Each V_r has a few columns, whose weights Ω_r are diagonal. The steps
of a solve see V_r only through K V_r, which has few rows. So C Kᵀ p is held in two parts: a vector for the first two
terms, and the coefficients h_r of each V_r.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import load, store, zero_like
from gmrf_enkf.linalg._triangular import AHEAD, CACHED_ROWS, Csr, Triangular, backward, forward, look_ahead

_ROWS_AT_ONCE = 64  # of K V_r, so that they stay in the first cache


class Additions(NamedTuple):
    """What C has beside S. The rows of K V_r are rows[start[r]:start[r + 1]], and `values` holds them."""

    scale: Floats  # s, as a lane array of one row
    extra_rows: Ints
    extra: Floats  # E on those rows
    start: Ints
    rows: Ints
    values: Floats
    weights: Floats  # the Ω_r one after another, as a lane array

    @staticmethod
    def none(dtype: Any = np.float64) -> "Additions":
        rows = np.empty(0, np.int32)
        values = np.empty((0, 0), dtype)
        scale = _lanes.zeros(1, dtype) + 1
        weights = _lanes.zeros(0, dtype)
        return Additions(scale, rows, np.empty(0, dtype), np.zeros(1, np.int64), rows, values, weights)


class Lifted(NamedTuple):
    """C Kᵀ p = vector + Σ_r V_r h_r, with the h_r one after another in `hidden`. `spare` is room for E's part.

    `squares` is a lane array of one row, which holds pᵀ K C Kᵀ p.
    """

    vector: Floats
    hidden: Floats
    spare: Floats
    squares: Floats

    @staticmethod
    def room(size: int, additions: Additions) -> "Lifted":
        counts = size, len(additions.weights), len(additions.extra), 1
        return Lifted(*(_lanes.zeros(count, additions.scale.dtype) for count in counts))


@kernel
def lift(matrices: Triangular, additions: Additions, K: Csr, rows: Ints, p: Floats, out: Lifted) -> None:
    """out ← C Kᵀ p, in these rows, which must hold `rows_seen`."""
    start, columns, data = K
    x, hidden, spare, total = out
    for j in additions.extra_rows:
        store(x, j, 0.0)
    for j in rows:
        store(x, j, 0.0)
    for i in range(len(p)):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, min(i + AHEAD, len(p) - 1), x)
        value = load(p, i)
        for entry in range(start[i], start[i + 1]):
            j = columns[np.uint64(entry)]
            store(x, j, load(x, j) + load(data, entry) * value)
    squares = _project(additions, p, hidden)
    for k, j in enumerate(additions.extra_rows):
        store(spare, k, load(additions.extra, k) * load(x, j))
        squares += load(spare, k) * load(x, j)
    backward(matrices, rows, additions.scale, x, total)
    forward(matrices, rows, x)
    for k, j in enumerate(additions.extra_rows):
        store(x, j, load(x, j) + load(spare, k))
    store(total, 0, load(total, 0) + squares)


@kernel
def _project(additions: Additions, p: Floats, hidden: Floats) -> Floats:
    """h_r ← Ω_r (K V_r)ᵀ p, two entries at a time. Return the lanes of Σ_r pᵀ K V_r h_r."""
    start, rows, values, weights = additions[3:]
    count = values.shape[1]
    squares = zero_like(p)
    for r in range(len(start) - 1):
        h = hidden[r * count : (r + 1) * count]
        for m in range(count):
            store(h, m, 0.0)
        for first in range(start[r], start[r + 1], _ROWS_AT_ONCE):
            for m in range(0, count, 2):
                n = min(m + 1, count - 1)
                a, b = load(h, m), load(h, n)
                for k in range(np.uint64(first), np.uint64(min(first + _ROWS_AT_ONCE, start[r + 1]))):
                    value = load(p, rows[k])
                    a, b = a + values[k, np.uint64(m)] * value, b + values[k, np.uint64(n)] * value
                store(h, m, a)
                store(h, n, b)
        for m in range(count):
            squares += load(h, m) * load(h, m) * load(weights, r * count + m)
            store(h, m, load(h, m) * load(weights, r * count + m))
    return squares


@kernel
def add_hidden(start: Ints, rows: Ints, values: Floats, hidden: Floats, scale: Floats, out: Floats) -> None:
    """out ← out + scale Σ_r (K V_r) h_r, two rows at a time. `scale` is a lane array of one row."""
    count = values.shape[1]
    for r in range(len(start) - 1):
        for k in range(start[r], start[r + 1], 2):
            n = min(k + 1, start[r + 1] - 1)
            a = zero_like(out)
            b = zero_like(out)
            for m in range(count):
                h = load(hidden, r * count + m)
                a, b = a + values[np.uint64(k), np.uint64(m)] * h, b + values[np.uint64(n), np.uint64(m)] * h
            a, b = load(out, rows[k]) + load(scale, 0) * a, load(out, rows[n]) + load(scale, 0) * b
            store(out, rows[k], a)
            store(out, rows[n], b)
