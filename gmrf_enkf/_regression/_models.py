"""Partially ordered Markov models as arrays in the order of `structure.rows()`, and drawing them from a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._tables import packed
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Triangular, solve_forward
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, load_column, splat, sqrt, store


class Parameters(NamedTuple):
    """One model: each row's intercept η, each edge's weight, and each row's conditional variance φ."""

    eta: Floats
    weights: Floats
    phi: Floats


class Models:
    """Up to eight models on one structure, in lanes, of which the first `count` are used. All may be one `shared`."""

    def __init__(
        self, structure: Structure, count: int, shared: Parameters | None = None, dtype: Any = np.float64
    ) -> None:
        start, parents, order = structure.rows()
        self.structure, self.count, self.order, self._shared = structure, count, order, shared
        own = (_lanes.zeros(len(each)) for each in (order, parents, order))
        arrays: list[Floats] = list(own) if shared is None else [each.astype(dtype, copy=False) for each in shared]
        self.intercepts, weights, phi = arrays
        self.matrices = Triangular(start, parents, weights, phi)

    @staticmethod
    def of(structure: Structure, each: Sequence[Parameters]) -> Models:
        """Return the lanes that hold these models."""
        models = Models(structure, len(each))
        models.assign(each)
        return models

    def assign(self, each: Sequence[Parameters]) -> None:
        """Overwrite the lanes with these models."""
        self.intercepts[:], self.matrices.weights[:], self.matrices.diagonal[:] = map(
            _lanes.pack, zip(*each, strict=True)
        )

    def means(self) -> Floats:
        """Return each model's mean (I − A)⁻¹ η, as a lane array."""
        means = _lanes.zeros(len(self.order))
        means[:] = self.intercepts
        solve_forward(self.matrices, means)
        return means

    def parameters(self, lane: int) -> Parameters:
        """Return one lane's model."""
        arrays = self.intercepts, self.matrices.weights, self.matrices.diagonal
        return self._shared or Parameters(*(array[:, lane].copy() for array in arrays))

    def to_nodes(self, rows: Floats) -> Floats:
        """Reorder values from the kernels' rows to the graph's nodes."""
        values = np.empty_like(rows)
        values[self.order] = rows
        return values


# ----------------------------------------------------------------------------------------------------------------------
# Drawing each node's regression for eight members at once.
#
# A node's table L holds all members. For one member, its own values p leave and the auxiliary state's values q enter.
# After whitening by L, that is I + qqᵀ − ppᵀ, whose inverse square root is two rank-one terms. So a draw costs three
# triangular solves and no factorisation. Here the lanes are members, and each node's table is read as scalars.

_CANCELLED = 1e-6  # A difference this small, relative to its terms, has lost too many digits.


@kernel
def draw_rows(
    tables: tuple[Floats, Ints, Ints],
    rows: Ints,
    states: tuple[Floats, Floats],
    noise: tuple[Floats, Floats, Ints],
    intercepts: Floats,
    matrices: Triangular,
    chosen: Floats,
) -> None:
    """Draw the regressions of `rows`, in the lanes where `chosen` is 1. A variance of NaN marks a failed downdate.

    `noise` has a row for each lane: normal variates, gamma variates, and the first row of the DAG that they serve.
    """
    (values, offsets, widths), (normals, gammas, origin) = tables, noise
    start, parents, weights, variances = matrices
    widest = 0
    for width in widths:
        widest = max(widest, width)
    p, q, w = np.empty((widest, WIDTH)), np.empty((widest, WIDTH)), np.empty((widest, WIDTH))
    wanted = load(chosen, 0)
    for index in range(len(rows)):
        row, (group, lane) = rows[index], divmod(index, WIDTH)
        size, base, last = start[row + 1] - start[row] + 1, offsets[group], offsets[group] + packed(widths[group] - 1)
        for i in range(1, size + 1):
            node = parents[start[row] + i - 1] if i < size else row
            store(p, i, load(states[0], node))
            store(q, i, load(states[1], node))
        store(p, 0, load(chosen, 1))
        store(q, 0, load(chosen, 1))
        _whiten(values, base, last, widths[group], lane, size, p, q)
        first_normal = start[row] + row - start[origin[0]] - origin[0]
        for i in range(size):
            store(w, i, load_column(normals, first_normal + i))
        scale = _perturb(p, q, w, size, 2.0 * load_column(gammas, row - origin[0]))
        store(w, size, scale)
        _unwhiten(values, base, last, widths[group], lane, size, w)
        std = 1.0 / load(w, size)  # w is now the node's row of (−c, G).
        store(variances, row, if_above(wanted, 0.0, std * std, load(variances, row)))
        store(intercepts, row, if_above(wanted, 0.0, (0.0 - std) * load(w, 0), load(intercepts, row)))
        for i in range(1, size):
            edge = start[row] + i - 1
            store(weights, edge, if_above(wanted, 0.0, (0.0 - std) * load(w, i), load(weights, edge)))


@kernel
def _whiten(values: Floats, base: int, last: int, width: int, lane: int, size: int, p: Floats, q: Floats) -> None:
    """Set p ← L⁻¹p and q ← L⁻¹q, where L is one node's table."""
    for i in range(size + 1):
        row = base + packed(i) if i < size else last
        left, right = load(p, i), load(q, i)
        for j in range(i):
            entry = values[np.uint64(row + j), np.uint64(lane)]
            left -= entry * load(p, j)
            right -= entry * load(q, j)
        inverse = 1.0 / values[row + (i if i < size else width - 1), lane]
        store(p, i, left * inverse)
        store(q, i, right * inverse)


@kernel
def _unwhiten(values: Floats, base: int, last: int, width: int, lane: int, size: int, w: Floats) -> None:
    """Set w ← L⁻ᵀw, where L is one node's table."""
    for i in range(size, -1, -1):
        row = base + packed(i) if i < size else last
        value = load(w, i) * (1.0 / values[row + (i if i < size else width - 1), lane])
        store(w, i, value)
        for j in range(i - 1, -1, -1):
            store(w, j, load(w, j) - values[np.uint64(row + j), np.uint64(lane)] * value)


@kernel
def _perturb(p: Floats, q: Floats, w: Floats, size: int, chi_square: Floats) -> Floats:
    """Turn the normal variates w into a draw from the table of I + qqᵀ − ppᵀ, and return the draw's last entry."""
    pp = pq = qq = pw = qw = splat(0.0)
    for i in range(size):
        pp += load(p, i) * load(p, i)
        pq += load(p, i) * load(q, i)
        qq += load(q, i) * load(q, i)
        pw += load(p, i) * load(w, i)
        qw += load(q, i) * load(w, i)
    # Adding q: (I + qqᵀ)^-½ = I − a qqᵀ.
    shrink = 1.0 / (1.0 + qq)
    a = 1.0 / (1.0 + qq + sqrt(1.0 + qq))
    added = 1.0 + load(q, size) * load(q, size) * shrink
    # Removing p, which that has turned into p' = p − a (p·q) q: (I − p'p'ᵀ)^-½ = I + b p'p'ᵀ.
    slack = 1.0 - pp + pq * pq * shrink
    b = 1.0 / (slack + sqrt(slack))
    residual = load(p, size) - pq * load(q, size) * shrink
    squares = added - residual * residual / slack
    scale = if_above(squares * slack, _CANCELLED * added, sqrt(chi_square / squares), np.nan)
    scale = if_above(slack, _CANCELLED, scale, np.nan)
    along_p = b * (pw - a * pq * qw) + scale * residual / slack
    along_q = a * qw + (along_p * pq + scale * load(q, size)) * shrink
    for i in range(size):
        store(w, i, load(w, i) + along_p * load(p, i) - along_q * load(q, i))
    return scale


# ----------------------------------------------------------------------------------------------------------------------
# Measuring a drawn model's spread, and holding it near the ensemble's. The lanes are members.

PROBES = 6  # draws that estimate a variance. A judgement: that tells a factor of 6 from 1, and they fit in registers.
_WIDEST = 6.25  # the variance, in the ensemble's, above which a node is held back. A judgement: 2.5 times its spread.


@kernel
def limit_variances(matrices: Triangular, intercepts: Floats, probes: Floats) -> None:
    """Estimate each node's variance from a few draws, and shrink the regression of a node that is too wide.

    Parents come first, so a node sees them as they were shrunk, and no excess can grow down a chain. `probes` is room
    for the draws.
    """
    start, columns, weights, diagonal = matrices
    bits, total = np.uint64(1), np.empty((1, WIDTH))
    for i in range(len(intercepts)):
        a = b = c = d = e = f = splat(0.0)
        for p in range(start[i], start[i + 1]):
            weight, j = load(weights, p), PROBES * np.int64(columns[np.uint64(p)])
            a, b, c = a + weight * load(probes, j), b + weight * load(probes, j + 1), c + weight * load(probes, j + 2)
            d, e = d + weight * load(probes, j + 3), e + weight * load(probes, j + 4)
            f += weight * load(probes, j + 5)
        variance = load(diagonal, i) + (a * a + b * b + c * c + d * d + e * e + f * f) * (1 / PROBES)
        store(total, 0, variance)
        wide = False
        for lane in range(WIDTH):
            wide |= total[0, lane] > _WIDEST

        factor, std = splat(1.0), sqrt(load(diagonal, i))
        if wide:
            factor = if_above(variance, _WIDEST, sqrt(_WIDEST / variance), 1.0)
            store(diagonal, i, load(diagonal, i) * factor * factor)
            store(intercepts, i, load(intercepts, i) * factor)
            for p in range(start[i], start[i + 1]):
                store(weights, p, load(weights, p) * factor)
        # Random signs serve as the noise. Knuth's linear congruential generator gives them in its top bits.
        bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        for probe, value in enumerate((a, b, c, d, e, f)):
            sign = 1.0 - 2.0 * ((bits >> np.uint64(63 - probe)) & np.uint64(1))
            store(probes, PROBES * i + probe, factor * (value + sign * std))
