"""Conjugate gradients on T = I + K C Kᵀ, for lanes of right-hand sides, and a matrix function from the same steps.

T has a row for each row of K, and shares its eigenvalues above 1 with W = I + C^½ KᵀK C^½. A residual r leaves an
error of at most |r| in C Kᵀ T⁻¹ b, measured in the norm of C⁻¹ + KᵀK, however large K is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import checkpoint
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import (
    AHEAD,
    CACHED_ROWS,
    Csr,
    Triangular,
    add_product,
    backward,
    every_row,
    forward,
    look_ahead,
    rows_seen,
)
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, splat, store, zero_like

Patience = Callable[[], int]

_FREE_STEPS = 400  # taken before `patience` is asked
_ENTRIES_BETWEEN_CHECKPOINTS = 2e7
_PEAK = 10.0  # times the tolerance: the most that any one entry of the residual may be
_KEPT_BYTES, _KEPT_STEPS = 2**27, 128  # of the first residuals
_FEWEST_KEPT = 16  # Residuals are stored only if at least this many fit. Otherwise they are computed again.
_FEW_ROWS, _ENTRIES_A_ROW = 1024, 64  # Beyond both, keeping the residuals orthogonal would cost too much.
_ROUNDING = 1e-11  # The true residual need not fall below this share of the right-hand side.


class Krylov:
    """A solver for functions of T. It raises `ConvergenceError` rather than take more than `patience()` steps.

    It works in the precision of K's entries. `steps` and `residual` hold the most steps that a solve has taken, and the
    largest residual that one has left. All the matrices that it is given must have one pattern. `spare`
    bytes may be spent on saving time, and never change a result.
    """

    def __init__(self, K: Csr, columns: int, additions: Additions | None = None, spare: int = 0) -> None:
        self._K = K
        self._additions = additions or Additions.none(K[2].dtype)
        self._r, self._p, self._y = (_lanes.zeros(len(K[0]) - 1, K[2].dtype) for _ in range(3))
        self._lifted = Lifted.room(columns, self._additions)
        self._minus = _lanes.zeros(1, K[2].dtype) - 1
        self._spare = spare
        self.result = self._lifted.vector  # where each solve leaves its vector
        self._rows: Ints | None = None
        self.steps = 0
        self.residual = 0.0

    def solve(self, matrices: Triangular, b: Floats, roots: int, tol: float, patience: Patience) -> Lifted:
        """Return C Kᵀ f(T) b for b of the shape (rows of K, lanes), in arrays that the next solve overwrites.

        In the first `roots` lanes f(t) = −1 / (t + √t): for b = K v, adding the result to v gives C^½ W^-½ C^-½ v. In
        the others f(t) = 1 / t. The first is a sum over the residuals of conjugate gradients. Where they are too many
        to keep, a second pass forms them again.
        """
        kept = self._room(matrices, roots)
        history, target = self._converge(matrices, b, tol, patience, kept)
        if roots:
            gains = _gains(history, roots)
            solutions = self._y[:, roots:].copy()
            if len(gains) * len(b) <= len(kept):
                _combine(gains, kept, self._y)
            else:
                self._start(b)
                for first in range(0, len(gains), self._stride(matrices)):
                    self._advance(matrices, history, target, (first, len(gains)), (gains, self._r, kept))
            self._y[:, roots:] = solutions
        lift(matrices, self._additions, self._K, every_row(matrices), self._y, self._lifted)
        return self._lifted

    def _room(self, matrices: Triangular, roots: int) -> Floats:
        """Allocate room for the first residuals, if they are to be kept orthogonal or summed later."""
        short = self._is_short(matrices)
        steps = min((_KEPT_BYTES if short else max(_KEPT_BYTES, self._spare)) // max(self._r.nbytes, 1), _KEPT_STEPS)
        steps *= short or (roots > 0 and steps >= _FEWEST_KEPT)
        return np.empty((steps * len(self._r), self._r.shape[1]), self._r.dtype)

    def _converge(
        self, matrices: Triangular, b: Floats, tol: float, patience: Patience, kept: Floats
    ) -> tuple[Floats, Floats]:
        """Solve T y = b. The first residuals are `kept`, as far as there is room.

        Return each step's α, β, squared residual and size, and the size aimed at. A size is the squared residual, or
        more if that has a peak: among many observations, one could otherwise be missed by far.
        """
        initial = self._start(b)
        # For a large b, aim at `tol` in each entry and not relative to b.
        scale = np.clip(initial, np.sqrt(np.finfo(b.dtype).tiny), len(b))
        target = (tol**2 * scale).astype(b.dtype)[None]
        history = np.zeros((4, _FREE_STEPS + 1, b.shape[1]), b.dtype)
        steps = 0
        limit = _FREE_STEPS
        history[2:, 0] = initial
        while (history[3, steps] > target).any():
            if steps == limit:
                limit = self._extended(history[3], target[0], patience())
                history = np.concatenate([history, np.zeros((4, limit - steps, b.shape[1]), b.dtype)], axis=1)
            steps = self._advance(matrices, history, target, (steps, limit), (history[0], self._p, kept))
        lift(matrices, self._additions, self._K, self._seen(matrices), self._y, self._lifted)
        np.subtract(b, self._y, out=self._r)
        add_product(self._K, self._lifted.vector, -1.0, self._r, self._r)
        add_hidden(*self._additions[3:6], self._lifted.hidden, self._minus, self._r)
        left = np.einsum("ij,ij->j", self._r, self._r)
        if not (np.isfinite(left) & (left <= np.maximum(100 * target, _ROUNDING**2 * initial))).all():
            raise ConvergenceError(f"rounding stopped conjugate gradients at a residual of {np.sqrt(left.max()):.1e}")
        self.steps, self.residual = max(self.steps, steps), max(self.residual, float(np.sqrt((left / scale).max())))
        return np.ascontiguousarray(history[:, : steps + 1]), target

    def _extended(self, squares: Floats, target: Floats, patience: int) -> int:
        """Return a higher limit on the steps, if the progress so far promises to reach the target in time."""
        steps = len(squares) - 1
        late = squares[-1] > target
        gained = np.log(squares[:, late].max(axis=0) / squares[steps // 2 :, late].min(axis=0))
        needed = np.log(squares[:, late].max(axis=0) / target[late])
        if steps >= patience or (needed * steps > 2 * patience * gained).any():
            raise ConvergenceError(f"conjugate gradients had not converged after {steps:,} steps")
        return min(2 * steps, patience)

    def _start(self, b: Floats) -> Floats:
        """Begin a solve from y = 0, and return each lane's squared residual."""
        self._r[:], self._p[:], self._y[:] = b, 0.0, 0.0
        return np.einsum("ij,ij->j", b, b)

    def _seen(self, matrices: Triangular) -> Ints:
        """Return the rows that K sees and their ancestors, which are all that the steps need."""
        if self._rows is None:
            self._rows = rows_seen(matrices, self._K)
        return self._rows

    def _is_short(self, matrices: Triangular) -> bool:
        """Return whether T has so few rows that keeping the residuals orthogonal costs little."""
        return len(self._r) <= max(_FEW_ROWS, len(matrices.columns) / _ENTRIES_A_ROW)

    def _stride(self, matrices: Triangular) -> int:
        """Return the number of steps to take between two checks for Ctrl-C."""
        entries = len(matrices.columns) + len(self._K[1]) + len(matrices.diagonal) + self._additions.values.size
        return 1 + int(_ENTRIES_BETWEEN_CHECKPOINTS / entries)

    def _advance(
        self, matrices: Triangular, history: Floats, target: Floats, span: tuple[int, int], sums: tuple[Floats, ...]
    ) -> int:
        """Take up to one stride of the steps in `span`, and return the number of the next step."""
        checkpoint()
        system = (matrices, self._additions, self._K, self._seen(matrices))
        vectors = (self._r, self._p, self._y)
        steps = span[0], min(span[0] + self._stride(matrices), span[1])
        return _iterate(system, vectors, self._lifted, tuple(history), target, steps, sums, self._is_short(matrices))


@kernel
def _iterate(
    system: tuple[Triangular, Additions, Csr, Ints],
    vectors: tuple[Floats, ...],
    lifted: Lifted,
    history: tuple[Floats, ...],
    target: Floats,
    steps: tuple[int, int],
    sums: tuple[Floats, ...],
    orthogonal: bool,
) -> int:
    """Take these steps, each adding gains[step] × terms to y. A lane that has converged stands still."""
    matrices, additions, K, rows = system
    r, p, _ = vectors
    alphas, betas, squares, sizes = history
    gains, terms, kept = sums
    minus_alpha = np.empty_like(target)
    for step in range(*steps):
        moving = False
        for lane in range(target.shape[1]):
            moving |= sizes[step, lane] > target[0, lane]
        if not moving:
            return step
        curvature = _extend(r, betas[max(step - 1, 0) :], p)
        lift(matrices, additions, K, rows, p, lifted)
        curvature += load(lifted.squares, 0)
        alpha = if_above(load(sizes, step), load(target, 0), load(squares, step) / curvature, 0.0)
        store(alphas, step, alpha)
        store(minus_alpha, 0, 0.0 - alpha)
        keeping = (step + 1) * len(p) <= len(kept)
        slot = kept[step * len(p) : (step + keeping) * len(p)]
        after, peak = _descend(K, vectors, lifted.vector, minus_alpha, gains[step:], terms, slot)
        if len(additions.rows) or (orthogonal and keeping):
            add_hidden(additions.start, additions.rows, additions.values, lifted.hidden, minus_alpha, r)
            if orthogonal and keeping:
                _orthogonalise(r, kept, squares[: step + 1], alphas[step:])
            after, peak = _measure(r)
        store(betas, step, if_above(load(sizes, step), load(target, 0), after / load(squares, step), 0.0))
        store(squares, step + 1, after)
        peak *= if_above(load(squares, 0), len(r), len(r), load(squares, 0)) * (1 / _PEAK**2)
        store(sizes, step + 1, if_above(peak, after, peak, after))
    return steps[1]


@kernel
def _extend(r: Floats, beta: Floats, p: Floats) -> Floats:
    """Set p ← r + βp, and return the lanes of pᵀp."""
    squares = zero_like(p)
    for i in range(len(p)):
        store(p, i, load(r, i) + load(beta, 0) * load(p, i))
        squares += load(p, i) * load(p, i)
    return squares


@kernel
def _descend(
    K: Csr, vectors: tuple[Floats, ...], x: Floats, minus_alpha: Floats, gain: Floats, terms: Floats, kept: Floats
) -> tuple[Floats, Floats]:
    """Set y ← y + gain × terms and r ← r − α (p + K x) in one pass, and return what `_measure` would."""
    start, columns, data = K
    r, p, y = vectors
    squares = peak = zero_like(x)
    for i in range(len(p)):
        if len(x) > CACHED_ROWS:
            look_ahead(start, columns, min(i + AHEAD, len(p) - 1), x)
        image = load(p, i)
        for entry in range(start[i], start[i + 1]):
            image += load(data, entry) * load(x, columns[np.uint64(entry)])
        if len(kept):
            store(kept, i, load(r, i))
        store(y, i, load(y, i) + load(gain, 0) * load(terms, i))
        store(r, i, load(r, i) + load(minus_alpha, 0) * image)
        square = load(r, i) * load(r, i)
        squares = squares + square
        peak = if_above(square, peak, square, peak)
    return squares, peak


@kernel
def _measure(r: Floats) -> tuple[Floats, Floats]:
    """Return the lanes of the sum of r's squares, and of its largest square."""
    squares, peak = zero_like(r), zero_like(r)
    for i in range(len(r)):
        square = load(r, i) * load(r, i)
        squares = squares + square
        peak = if_above(square, peak, square, peak)
    return squares, peak


@kernel
def _combine(gains: Floats, kept: Floats, y: Floats) -> None:
    """Set y to the sum of the kept residuals, each times its gain."""
    for i in range(len(y)):
        total = zero_like(y)
        for step in range(len(gains)):
            total += load(gains, step) * load(kept, step * len(y) + i)
        store(y, i, total)


@kernel
def _orthogonalise(r: Floats, kept: Floats, squares: Floats, alpha: Floats) -> None:
    """Take the earlier residuals out of r, in the lanes that move.

    Rounding lets them creep back. That costs steps, and lets a result vary with rounding by as much as the tolerance.
    """
    for step in range(len(squares)):
        overlap = zero_like(r)
        for i in range(len(r)):
            overlap += load(r, i) * load(kept, step * len(r) + i)
        share = if_above(load(alpha, 0), 0.0, overlap / load(squares, step), 0.0)
        for i in range(len(r)):
            store(r, i, load(r, i) - share * load(kept, step * len(r) + i))


def _gains(history: Floats, roots: int) -> Floats:
    """Return the `_root_gains` of the first `roots` lanes, which are computed in double precision."""
    gains = np.zeros((history.shape[1] - 1, history.shape[2]), history.dtype)
    for first in range(0, roots, WIDTH):
        gains[:, first : first + WIDTH] = _root_gains(*history[:2, :, first : first + WIDTH].astype(float, order="C"))
    return gains


@kernel
def _root_gains(alphas: Floats, betas: Floats) -> Floats:
    """Return each residual's weight in f(T) b, where f(t) = −1 / (t + √t) = −(2/π) ∫ dτ / ((1 + τ²)(t + τ²)).

    The trapezoid rule in ln τ is exact to rounding. Each shifted solve follows from α and β by recurrences with
    positive terms alone, so they stay accurate where an eigendecomposition would lose the small eigenvalues.
    """
    steps = len(alphas) - 1
    spacing = 0.25
    gains = np.zeros((steps, WIDTH))
    ratios = np.zeros((steps, WIDTH))
    lengths = np.zeros((steps, WIDTH))
    for node in range(-140, 141):
        tau = np.exp(node * spacing)
        shift = splat(tau * tau)
        length = splat(-2 / np.pi * spacing * tau / (1 + tau * tau))
        for k in range(steps):
            ratio = 1.0 / (1.0 + load(alphas, k) * shift)
            store(ratios, k, ratio)
            store(lengths, k, length)
            shift = tau * tau + load(betas, k) * shift * ratio
            length = if_above(length * ratio, -1e-200, 0.0, length * ratio)  # Subnormal numbers are slow.
        tail = splat(0.0)
        for k in range(steps - 1, -1, -1):
            ratio = load(ratios, k)
            tail = ratio * (load(alphas, k) + load(betas, k) * ratio * tail)
            store(gains, k, load(gains, k) + load(lengths, k) * tail)
    return gains


# ----------------------------------------------------------------------------------------------------------------------
# Products with C = s S + E + Σ_r V_r Ω_r V_rᵀ, in lanes.
#
# S is `Triangular`, and E is diagonal and mostly 0. Each V_r has a few columns, whose weights Ω_r are diagonal. The
# steps of a solve see V_r only through K V_r, which has few rows. So C Kᵀ p is held in two parts: a vector for the
# first two terms, and the coefficients h_r of each V_r.

_ROWS_AT_ONCE = 64  # of K V_r, so that they stay in the first cache


class Additions(NamedTuple):
    """The terms of C beside S. The rows of K V_r are rows[start[r]:start[r + 1]], and `values` holds them."""

    scale: Floats  # s, as a lane array of one row
    extra_rows: Ints
    extra: Floats  # E on those rows
    start: Ints
    rows: Ints
    values: Floats
    weights: Floats  # the Ω_r one after another, as a lane array

    @staticmethod
    def none(dtype: Any = np.float64) -> Additions:
        """Return the additions under which C = S."""
        rows = np.empty(0, np.int32)
        values = np.empty((0, 0), dtype)
        scale = _lanes.zeros(1, dtype) + 1
        weights = _lanes.zeros(0, dtype)
        return Additions(scale, rows, np.empty(0, dtype), np.zeros(1, np.int64), rows, values, weights)


class Lifted(NamedTuple):
    """The product C Kᵀ p = vector + Σ_r V_r h_r, with the h_r one after another in `hidden`.

    `spare` is room for E's part. `squares` is a lane array of one row, which holds pᵀ K C Kᵀ p.
    """

    vector: Floats
    hidden: Floats
    spare: Floats
    squares: Floats

    @staticmethod
    def room(size: int, additions: Additions) -> Lifted:
        """Allocate the arrays for a state with `size` rows."""
        counts = size, len(additions.weights), len(additions.extra), 1
        return Lifted(*(_lanes.zeros(count, additions.scale.dtype) for count in counts))


@kernel
def lift(matrices: Triangular, additions: Additions, K: Csr, rows: Ints, p: Floats, out: Lifted) -> None:
    """Set out ← C Kᵀ p in these rows, which must include those of `rows_seen`."""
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
    """Set h_r ← Ω_r (K V_r)ᵀ p, two entries at a time, and return the lanes of Σ_r pᵀ K V_r h_r."""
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
    """Set out ← out + scale Σ_r (K V_r) h_r, two rows at a time. `scale` is a lane array of one row."""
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
