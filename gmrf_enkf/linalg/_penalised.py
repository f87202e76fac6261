"""Direct solves with Q + KᵀK, for many Q with one pattern and one K."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, sum_keeping_zeros, with_data
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.linalg._csr import places_in
from gmrf_enkf.linalg._roots import Map, Resolvent, apply_inverse_root, largest_eigenvalue
from gmrf_enkf.linalg._supernodal._factor import Factor, factorise
from gmrf_enkf.linalg._supernodal._symbolic import Symbolic, shared_analysis

_REFINEMENTS = 30
_CHEAP_PRODUCTS = 8  # Products replace some solves where the factor has this many times their entries.


class Solver:
    """Solves (A + KᵀK) x = b + Kᵀd, given a factor that lacks the rows `wide` of K.

    The wide rows enter by Woodbury's identity. Iterative refinement never adds A to KᵀK, so it recovers the digits of
    A that a large K pushed out of the factor. x may stack `parts` vectors that differ in scale.
    """

    def __init__(
        self, factor: Factor, A: Callable[[Floats], Floats], K: sp.csr_array, wide: Floats, tol: float, parts: int = 1
    ) -> None:
        self._factor = factor
        self._A = A
        self._K = K
        self._wide = wide
        self._tol = tol
        self._parts = parts
        self._accurate = False
        if len(wide):
            self._solved = factor.solve_rows(wide)
            self._capacitance = scipy.linalg.lu_factor(np.eye(len(wide)) + wide @ self._solved.T)

    def solve(self, b: Floats, d: Floats | None = None) -> Floats:
        x = self._rough(b if d is None else b + d @ self._K)
        if self._accurate and d is None:
            return x
        previous = np.inf
        for attempt in range(_REFINEMENTS):
            exact: Any = (
                x.astype(np.longdouble) if attempt > 1 else x
            )  # By then the residual's own rounding may be the limit.
            residual = b - self._A(exact) + ((0.0 if d is None else d) - self._K @ exact) @ self._K
            correction = self._rough(residual.astype(float))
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
        """That of A + KᵀK, unless it lacks wide rows."""
        return None if len(self._wide) else self._factor

    def logdet(self) -> float:
        """That of A + KᵀK."""
        wide = np.log(np.abs(self._capacitance[0].diagonal())).sum() if len(self._wide) else 0.0
        return self._factor.logdet() + float(wide)

    def _rough(self, b: Floats) -> Floats:
        x = self._factor.solve_rows(b)
        if len(self._wide):
            x -= scipy.linalg.lu_solve(self._capacitance, self._wide @ x, check_finite=False) @ self._solved
        return x

    def _is_rounding(self, x: Floats, d: Floats) -> bool:
        """Whether x is 0, as it is where the terms of Kᵀd cancel."""
        return bool(np.abs(x).max() < 1e-13 * np.abs(self._rough(np.abs(d) @ abs(self._K))).max())

    def _sizes(self, x: Floats) -> Floats:
        return np.abs(x).reshape(self._parts, -1).max(axis=1)


class Penalised:
    """What Q + KᵀK needs that does not depend on Q's values. `gram` is KᵀK without the rows `wide`.

    `describe` words the error for a row at which a factorisation fails.
    """

    def __init__(
        self, pattern: sp.csr_array, K: sp.csr_array, gram: sp.csr_array, wide: Ints, describe: Callable[[int], str]
    ) -> None:
        self.K = K
        self._wide = K[wide].toarray()
        self._describe = describe
        self._gram = sum_keeping_zeros(gram, with_data(pattern, np.zeros(pattern.nnz)))
        self._places = places_in(self._gram, pattern)
        self._size = pattern.shape[0]
        self._transposed = K.T

    @functools.cached_property
    def symbolic(self) -> Symbolic:
        return shared_analysis(self._gram)

    def solver(self, Q: sp.csr_array, tol: float, weight: float = 1.0) -> Solver:
        """Solves with weight × Q + KᵀK."""
        factor = factorise(self.symbolic, weight * self._spread(Q) + self._gram.data, self._describe)
        return Solver(factor, lambda x: weight * (Q @ x), self.K, self._wide, tol)

    def relative_root(self, Q: sp.csr_array, v: Floats, tol: float) -> Floats:
        """(Q⁻¹Q̃)^-½ v, where Q̃ = Q + KᵀK."""

        def resolvent_at(shift: float) -> Resolvent:
            solver = self.solver(Q, tol, 1 + shift)

            def resolvent(r: Floats) -> tuple[Floats, Floats]:
                solution = solver.solve(r)
                return solution, shift * (Q @ solution)

            return resolvent

        high = largest_eigenvalue(lambda x: self._total(Q, x), self._factor(Q).solve_rows, self._size, 14, 8.0)
        return apply_inverse_root(resolvent_at, Q @ v, 1.0, high, tol)

    def symmetric_root(self, Q: sp.csr_array, total: Solver, v: Floats, keep: Floats, tol: float) -> Floats:
        """B v, where B is the positive definite solution of B S⁻¹ B = S̃⁻¹. `total` solves with Q̃ = Q + KᵀK.

        S and S̃ are the Schur complements of Q and Q̃ onto the rows where `keep` is 1 and not 0. They are never formed:
        with P = diag(keep), the kept part of a below is (S̃ + σS⁻¹)⁻¹ r, and nothing squares the conditioning.

            [ Q̃     √σ P ] [a]   [P r]
            [ √σ P   −Q  ] [b] = [ 0 ]
        """
        n = self._size
        symbolic, sources = self.symbolic.doubled
        values = self._spread(Q)
        K, wide = self._padded
        values = np.concatenate([values + self._gram.data, -values, keep])[sources]
        coupling = np.flatnonzero(sources >= 2 * self._gram.nnz)
        coupled = values[coupling]

        def resolvent_at(shift: float) -> Resolvent:
            link = np.sqrt(shift) * keep
            values[coupling] = np.sqrt(shift) * coupled

            def multiply(x: Floats) -> Floats:
                return np.concatenate([Q @ x[:n] + link * x[n:], link * x[:n] - Q @ x[n:]])

            solver = Solver(factorise(symbolic, values, lambda row: self._describe(row % n)), multiply, K, wide, tol, 2)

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
        """Bounds on the eigenvalues of S S̃. A Schur complement lies below its block, and its inverse is a block."""

        def block_of(matrix: Map) -> Map:
            return lambda x: keep * matrix(keep * x)

        inverse = largest_eigenvalue(block_of(self._factor(Q).solve_rows), block_of(total.solve), self._size, 11, 3.0)
        high = largest_eigenvalue(block_of(Q.dot), block_of(lambda x: self._total(Q, x)), self._size, 24, 2.0)
        return 1 / inverse, high

    def _total(self, Q: sp.csr_array, x: Floats) -> Floats:
        return Q @ x + self._transposed @ (self.K @ x)

    @functools.cached_property
    def _padded(self) -> tuple[sp.csr_array, Floats]:
        K = self.K
        padded = sp.csr_array((K.data, K.indices, K.indptr), shape=(K.shape[0], 2 * self._size))
        return padded, np.hstack([self._wide, np.zeros_like(self._wide)])

    def _factor(self, Q: sp.csr_array) -> Factor:
        return factorise(self.symbolic, self._spread(Q), self._describe)

    def _spread(self, Q: sp.csr_array) -> Floats:
        values = np.zeros(self._gram.nnz)
        values[self._places] = Q.data
        return values
