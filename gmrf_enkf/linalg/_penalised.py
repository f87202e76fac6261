"""Direct solves with Q + KᵀK, for many Q with one pattern and one K."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebvander

from gmrf_enkf._arrays import Floats, Ints, sum_keeping_zeros, with_data
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.linalg._csr import positions_in, precise_sum
from gmrf_enkf.linalg._factor import Factor, factorise
from gmrf_enkf.linalg._symbolic_analysis import Symbolic, shared_analysis

_REFINEMENTS = 30
_CHEAP_PRODUCTS = 8  # Products replace some solves where the factor has this many times their entries.


class Solver:
    """A solver of (weight A + KᵀK) x = b + Kᵀd, given a Cholesky factor that lacks the rows `wide` of K.

    The wide rows enter by Woodbury's identity. Iterative refinement never adds A to KᵀK, so it recovers the digits of
    A that a large K pushed out of the factor. x may stack `parts` vectors that differ in scale.
    """

    def __init__(
        self,
        factor: Factor,
        A: sp.csr_array,
        K: sp.csr_array,
        wide: Floats,
        tol: float,
        weight: float = 1.0,
        parts: int = 1,
    ) -> None:
        self._factor = factor
        self._A = A
        self._weight = weight
        self._K = K
        self._wide = wide
        self._tol = tol
        self._parts = parts
        self._accurate = False
        if len(wide):
            self._solved = factor.solve_rows(wide)
            self._capacitance = scipy.linalg.lu_factor(np.eye(len(wide)) + wide @ self._solved.T)

    def solve(self, b: Floats, d: Floats | None = None) -> Floats:
        """Return x, refined until its relative error is below the tolerance."""
        x = self._rough(b if d is None else b + d @ self._K)
        if self._accurate and d is None:
            return x
        previous = np.inf
        for attempt in range(_REFINEMENTS):
            # After two steps, the residual's own rounding may be the limit.
            correction = self._rough(self._residual(x, b, d) if attempt < 2 else self._precise_residual(x, b, d))
            x += correction
            error = float((self._sizes(correction) / np.maximum(self._sizes(x), 1e-300)).max())
            if error <= self._tol / 100:
                self._accurate = attempt == 0 and error > 0
                return x
            if attempt > 2 and not error < 0.7 * previous:
                break
            previous = error
        if error <= 10 * self._tol or (d is not None and self._is_rounding(x, d)):
            return x
        raise ConvergenceError(f"rounding leaves a relative error of {error:.1e} in a Cholesky solve")

    @property
    def factor(self) -> Factor | None:
        """The Cholesky factor of A + KᵀK, or None if it lacks wide rows."""
        return None if len(self._wide) else self._factor

    def logdet(self) -> float:
        """Return the log determinant of A + KᵀK, with the wide rows included by the determinant lemma."""
        wide = np.log(np.abs(self._capacitance[0].diagonal())).sum() if len(self._wide) else 0.0
        return self._factor.logdet() + float(wide)

    def _residual(self, x: Floats, b: Floats, d: Floats | None) -> Floats:
        """Return b − weight A x + Kᵀ(d − K x)."""
        return b - self._weight * (self._A @ x) + ((0.0 if d is None else d) - self._K @ x) @ self._K

    def _precise_residual(self, x: Floats, b: Floats, d: Floats | None) -> Floats:
        """Return the same residual, with its sums in twice the precision of a double."""
        misfit = precise_sum(np.zeros(self._K.shape[0]) if d is None else d, (-1.0, self._K, x))
        return precise_sum(b, (-self._weight, self._A, x), (1.0, sp.csr_array(self._K.T), misfit))

    def _rough(self, b: Floats) -> Floats:
        """Solve once, without refinement."""
        x = self._factor.solve_rows(b)
        if len(self._wide):
            x -= scipy.linalg.lu_solve(self._capacitance, self._wide @ x, check_finite=False) @ self._solved
        return x

    def _is_rounding(self, x: Floats, d: Floats) -> bool:
        """Return whether x is 0 but for rounding, as it is where the terms of Kᵀd cancel."""
        return bool(np.abs(x).max() < 1e-13 * np.abs(self._rough(np.abs(d) @ abs(self._K))).max())

    def _sizes(self, x: Floats) -> Floats:
        """Return the largest absolute entry in each part of x."""
        return np.abs(x).reshape(self._parts, -1).max(axis=1)


class Penalised:
    """The system Q + KᵀK, as far as it does not depend on Q's values. `gram` is KᵀK without the rows `wide`.

    `describe` words the error for a row at which a factorisation fails.
    """

    def __init__(
        self, pattern: sp.csr_array, K: sp.csr_array, gram: sp.csr_array, wide: Ints, describe: Callable[[int], str]
    ) -> None:
        self.K = K
        self._wide = K[wide].toarray()
        self._describe = describe
        self._gram = sum_keeping_zeros(gram, with_data(pattern, np.zeros(pattern.nnz)))
        self._positions = positions_in(self._gram, pattern)
        self._size = pattern.shape[0]
        self._transposed = K.T

    @property
    def pattern(self) -> sp.csr_array:
        """A matrix with the pattern of what is factored."""
        return self._gram

    @functools.cached_property
    def symbolic(self) -> Symbolic:
        """The symbolic analysis of the system's pattern."""
        return shared_analysis(self._gram)

    def solver(self, Q: sp.csr_array, tol: float, weight: float = 1.0, symbolic: Symbolic | None = None) -> Solver:
        """Factor weight × Q + KᵀK, and return its solver. `symbolic` may give another order of elimination."""
        factor = factorise(symbolic or self.symbolic, weight * self._spread(Q) + self._gram.data, self._describe)
        return Solver(factor, Q, self.K, self._wide, tol, weight)

    def relative_root(self, Q: sp.csr_array, v: Floats, tol: float) -> Floats:
        """Return (Q⁻¹Q̃)^-½ v, where Q̃ = Q + KᵀK."""

        def resolvent_at(shift: float) -> Resolvent:
            solver = self.solver(Q, tol, 1 + shift)

            def resolvent(r: Floats) -> tuple[Floats, Floats]:
                solution = solver.solve(r)
                return solution, shift * (Q @ solution)

            return resolvent

        high = largest_eigenvalue(lambda x: self._total(Q, x), self._factor(Q).solve_rows, self._size, 14, 8.0)
        return apply_inverse_root(resolvent_at, Q @ v, 1.0, high, tol)

    def symmetric_root(self, Q: sp.csr_array, total: Solver, v: Floats, keep: Floats, tol: float) -> Floats:
        """Return B v, for the positive definite B with B S⁻¹ B = S̃⁻¹. `total` solves with Q̃ = Q + KᵀK.

        S and S̃ are the Schur complements of Q and Q̃ onto the rows where `keep` is 1 and not 0. They are never formed:
        with P = diag(keep), the kept part of a below is (S̃ + σS⁻¹)⁻¹ r, and nothing squares the conditioning.

            [ Q̃     √σ P ] [a]   [P r]
            [ √σ P   −Q  ] [b] = [ 0 ]
        """
        n = self._size
        symbolic, sources = self.symbolic.doubled
        values = self._spread(Q)
        K, wide = self._padded
        prior = with_data(symbolic.pattern, np.concatenate([values, -values, keep])[sources])
        values = np.concatenate([values + self._gram.data, -values, keep])[sources]
        coupling = np.flatnonzero(sources >= 2 * self._gram.nnz)
        coupled = values[coupling]

        def resolvent_at(shift: float) -> Resolvent:
            link = np.sqrt(shift) * keep
            values[coupling] = prior.data[coupling] = np.sqrt(shift) * coupled
            factor = factorise(symbolic, values, lambda row: self._describe(row % n))
            solver = Solver(factor, prior, K, wide, tol, parts=2)

            def resolvent(r: Floats) -> tuple[Floats, Floats]:
                x = solver.solve(np.concatenate([r, np.zeros(n)]))
                return keep * x[:n], link * x[n:]

            return resolvent

        def products(r: Floats) -> tuple[Floats, Floats]:
            image = Q @ r
            return image, self._total(Q, image)

        # A long polynomial gathers too much rounding for the tightest tolerances.
        cheap = keep.all() and symbolic.nnz > _CHEAP_PRODUCTS * (Q.nnz + K.nnz) and tol >= 1e-9
        low, high = self._spectrum(Q, total, keep)
        return apply_inverse_root(resolvent_at, keep * v, low, high, tol, products if cheap else None)

    def _spectrum(self, Q: sp.csr_array, total: Solver, keep: Floats) -> tuple[float, float]:
        """Bound the eigenvalues of S S̃. A Schur complement lies below its block, and its inverse is a block."""

        def block_of(matrix: Map) -> Map:
            return lambda x: keep * matrix(keep * x)

        inverse = largest_eigenvalue(block_of(self._factor(Q).solve_rows), block_of(total.solve), self._size, 11, 3.0)
        high = largest_eigenvalue(block_of(Q.dot), block_of(lambda x: self._total(Q, x)), self._size, 24, 2.0)
        return 1 / inverse, high

    def _total(self, Q: sp.csr_array, x: Floats) -> Floats:
        """Return (Q + KᵀK) x."""
        return Q @ x + self._transposed @ (self.K @ x)

    @functools.cached_property
    def _padded(self) -> tuple[sp.csr_array, Floats]:
        """K and its wide rows, with zero columns added for the second half of the doubled system."""
        K = self.K
        padded = sp.csr_array((K.data, K.indices, K.indptr), shape=(K.shape[0], 2 * self._size))
        return padded, np.hstack([self._wide, np.zeros_like(self._wide)])

    def _factor(self, Q: sp.csr_array) -> Factor:
        """Return the Cholesky factor of Q alone, on the system's pattern."""
        return factorise(self.symbolic, self._spread(Q), self._describe)

    def _spread(self, Q: sp.csr_array) -> Floats:
        """Return Q's values in the system's pattern."""
        values = np.zeros(self._gram.nnz)
        values[self._positions] = Q.data
        return values


# ----------------------------------------------------------------------------------------------------------------------
# Inverse square roots of sparse pencils, from a few factorisations that are each used many times.
#
# For positive definite A and M, let X be the positive definite solution of X A X = M⁻¹. With t the eigenvalues of M⁻¹A,
# X is t^-½ M⁻¹, and a rational approximation of t^-½ turns X v into solves with A + σM. Zolotarev's has the fewest
# terms, but needs a factorisation for each. Here a few shifts σ each carry a Chebyshev series in u = σ / (t + σ):
#
#     t^-½ ≈ Σ_σ  σ^½ / (t + σ)  Σ_p  c_σp T_p(2u − 1)
#
# Where products with M⁻¹A cost far less than solves, a Chebyshev series in t itself serves the top of the spectrum.

Map = Callable[[Floats], Floats]
# For one shift σ, maps r to a = (A + σM)⁻¹ r and σ M a.
Resolvent = Callable[[Floats], tuple[Floats, Floats]]

_DECADES_A_SHIFT = 2.6  # It balances the cost of factorisations and solves on two-dimensional graphs.
_POLYNOMIAL_DECADES = 3.3


class _Expansion(NamedTuple):
    """The shifts σ and the Chebyshev coefficients that approximate t^-½."""

    shifts: Floats
    rational: Floats  # a row of coefficients for each shift
    polynomial: Floats


def apply_inverse_root(
    resolvent_at: Callable[[float], Resolvent],
    v: Floats,
    low: float,
    high: float,
    tol: float,
    products: Resolvent | None = None,
) -> Floats:
    """Return X v, given that the eigenvalues of M⁻¹A lie between `low` and `high`.

    `resolvent_at(σ)` factors A + σM. If products are cheap, `products` maps r to M⁻¹r and A M⁻¹r.
    """
    if not 0 < low <= high < 1e60 * low:
        raise ConvergenceError(f"the eigenvalues range from {low:.1e} to {high:.1e}, which is too wide")
    decades = max(1, int(np.ceil(2 * np.log10(high / low)))) / 2
    series, result = _fit_series(decades, tol, products is not None), np.zeros_like(v)
    for shift, coefficients in zip(low * series.shifts, series.rational, strict=True):
        result += np.sqrt(shift) * _sum_series(resolvent_at(shift), 1.0, coefficients, v)
    if products is not None:
        result += _sum_series(products, low * 10**decades, series.polynomial, v) / np.sqrt(low * 10**decades)
    return result


def _sum_series(step: Resolvent, largest: float, coefficients: Floats, v: Floats) -> Floats:
    """Return Σ c_p F T_p(2U / largest − 1) v by Chebyshev's recurrence, where `step` maps r to F r and U r."""
    total, term, previous = np.zeros_like(v), v, v
    for degree, coefficient in enumerate(coefficients):
        output, image = step(term)
        total += coefficient * output
        mapped = 2 / largest * image - term
        term, previous = (2 * mapped - previous if degree else mapped), term
    return total


@functools.cache
def _fit_series(decades: float, tol: float, with_polynomial: bool) -> _Expansion:
    """Fit the shortest series whose relative error is under tol / 2, for t from 1 to 10^decades."""
    top = min(decades, _POLYNOMIAL_DECADES) * with_polynomial
    count = int(np.ceil((decades - top) / _DECADES_A_SHIFT))
    shifts = 10 ** ((decades - top) * (np.arange(count) + 0.5) / max(count, 1))

    def basis(terms: int, density: int) -> Floats:
        """Evaluate each term times √t, on grids that crowd towards their ends as the error does."""
        degree = int(np.ceil(terms * 10 ** (top / 2 - _DECADES_A_SHIFT / 4))) * with_polynomial
        spread, even = (np.sin(np.linspace(0, np.pi / 2, density * size + 9)) ** 2 for size in (count * terms, degree))
        t = np.concatenate([10 ** (decades * spread), 1 + (10**decades - 1) * even])[:, None]
        u, x = shifts / (t + shifts), t / 10**decades
        rational = chebvander(2 * u - 1, terms - 1) * (u * np.sqrt(t / shifts))[..., None]
        return np.hstack([rational.reshape(len(t), -1), chebvander(2 * x[:, 0] - 1, degree)[:, :degree] * np.sqrt(x)])

    terms = max(1, int(-np.log10(tol)))
    while terms < 80:
        fitted = basis(terms, 4)
        # Cutting off small singular values keeps the coefficients small, so that they do not magnify rounding.
        series = np.linalg.lstsq(fitted, np.ones(len(fitted)), rcond=max(tol / 100, 1e-15))[0].astype(float)
        excess = np.abs(basis(terms, 15) @ series - 1).max() / (tol / 2)
        if excess < 1:
            return _Expansion(shifts, series[: count * terms].reshape(count, terms), series[count * terms :])
        terms += max(1, int(np.log(excess)))
    raise ConvergenceError(f"no rational approximation reaches {tol:g} over {decades:g} decades")


def largest_eigenvalue(first: Map, second: Map, size: int, steps: int, margin: float) -> float:
    """Return an upper estimate of the largest eigenvalue of a product of two positive definite maps.

    Power iteration falls short by more than the margin only if its random start holds less than margin^(2 − 2 steps)
    of the eigenvector, in the squared norm of `first`.
    """
    v = np.random.default_rng(0).standard_normal(size)
    for _ in range(steps):
        middle = first(v)
        image = second(middle)
        estimate = (middle @ image) / (middle @ v)
        v = image / np.abs(image).max()
    return margin * float(estimate)
