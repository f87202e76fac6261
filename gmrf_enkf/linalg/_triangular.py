"""Sparse products and triangular solves on lane arrays: eight problems with one pattern."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._compile import kernel
from gmrf_enkf.linalg._lanes import load, splat, store

Csr = tuple[Ints, Ints, Floats]


class Triangular(NamedTuple):
    """Eight matrices C = (I − A)⁻¹ D (I − A)⁻ᵀ, with A strictly lower triangular in CSR form, and D diagonal."""

    start: Ints
    columns: Ints
    weights: Floats
    diagonal: Floats


@kernel
def solve_forward(matrices: Triangular, x: Floats) -> None:
    """x ← (I − A)⁻¹ x"""
    start, columns, weights, _ = matrices
    for i in range(len(x)):
        total = load(x, i)
        for p in range(start[i + 1] - 1, start[i] - 1, -1):  # A row's first entries tend to be the last computed.
            total += load(weights, p) * load(x, columns[np.uint64(p)])
        store(x, i, total)


@kernel
def solve_backward(matrices: Triangular, x: Floats) -> None:
    """x ← D (I − A)⁻ᵀ x"""
    start, columns, weights, diagonal = matrices
    for i in range(len(x) - 1, -1, -1):
        value = load(x, i)
        store(x, i, value * load(diagonal, i))
        for p in range(start[i], start[i + 1]):
            j = columns[np.uint64(p)]
            store(x, j, load(x, j) + load(weights, p) * value)


@kernel
def add_product(K: Csr, x: Floats, scale: float, base: Floats, out: Floats) -> None:
    """out ← base + scale K x, with one K for all lanes."""
    start, columns, data = K
    for i in range(len(out)):
        total = splat(0.0)
        for p in range(start[i], start[i + 1]):
            total += data[np.uint64(p)] * load(x, columns[np.uint64(p)])
        store(out, i, load(base, i) + scale * total)


@kernel
def lift(matrices: Triangular, K: Csr, y: Floats, out: Floats) -> None:
    """out ← C Kᵀ y"""
    start, columns, data = K
    for j in range(len(out)):
        store(out, j, 0.0)
    for i in range(len(y)):
        value = load(y, i)
        for p in range(start[i], start[i + 1]):
            j = columns[np.uint64(p)]
            store(out, j, load(out, j) + data[np.uint64(p)] * value)
    solve_backward(matrices, out)
    solve_forward(matrices, out)
