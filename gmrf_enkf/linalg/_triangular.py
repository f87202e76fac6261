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
        for p in range(start[i], start[i + 1]):
            total += load(weights, p) * load(x, columns[np.uint64(p)])
        store(x, i, total)


@kernel
def solve_backward(matrices: Triangular, x: Floats) -> Floats:
    """x ← D (I − A)⁻ᵀ x. Return the lanes of xᵀCx, for the x that came in."""
    start, columns, weights, diagonal = matrices
    squares = splat(0.0)
    for i in range(len(x) - 1, -1, -1):
        value = load(x, i)
        store(x, i, value * load(diagonal, i))
        squares += value * load(x, i)
        for p in range(start[i + 1] - 1, start[i] - 1, -1):
            j = columns[np.uint64(p)]
            store(x, j, load(x, j) + load(weights, p) * value)
    return squares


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
def extend_and_lift(matrices: Triangular, K: Csr, r: Floats, beta: Floats, p: Floats, out: Floats) -> Floats:
    """p ← r + βp, and then out ← C Kᵀ p. Return the lanes of pᵀ(I + K C Kᵀ)p.

    Memory traffic is what these steps cost, so the update of p rides along with the product.
    """
    start, columns, data = K
    squares = splat(0.0)
    for j in range(len(out)):
        store(out, j, 0.0)
    for i in range(len(p)):
        value = load(r, i) + beta * load(p, i)
        store(p, i, value)
        squares += value * value
        for entry in range(start[i], start[i + 1]):
            j = columns[np.uint64(entry)]
            store(out, j, load(out, j) + data[np.uint64(entry)] * value)
    squares += solve_backward(matrices, out)
    solve_forward(matrices, out)
    return squares


@kernel
def lift(matrices: Triangular, K: Csr, y: Floats, out: Floats) -> None:
    """out ← C Kᵀ y"""
    extend_and_lift(matrices, K, y, splat(0.0), y, out)
