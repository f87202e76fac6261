"""The value behind `GMRF`: a Gaussian with a sparse precision, its algebra on subsets of nodes, and its variances."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, sum_keeping_zeros
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo, serial_blas, spans
from gmrf_enkf.errors import TooLargeError
from gmrf_enkf.fields._constraints import (
    MET,
    Constraints,
    Correction,
    dense_precision,
    independent_rows,
    require_room,
    unconstrained,
)
from gmrf_enkf.linalg._csr import Csr
from gmrf_enkf.linalg._factor import Factor, checked, factorise, refuse_singular, rounding_of
from gmrf_enkf.linalg._schur import schur_complement, submatrix
from gmrf_enkf.linalg._symbolic_analysis import Symbolic, shared_analysis
from gmrf_enkf.observations._data import describe_breakdown, pattern_of_gram

DENSE_ENTRIES = 2**22  # the most entries in the columns of the covariance that are solved for together


class Field:
    """A Gaussian with the sparse precision matrix Q, perhaps under exact linear constraints.

    `frame` holds the labelled axes that users' states follow. Fields that differ only in their means may share a
    `memo`, which caches the factor. A field that is made of others may list them in `terms`, as pairs (c, field) such
    that its log determinant is Σ c logdet(field). That saves factoring it.
    """

    terms: Sequence[tuple[int, Field]] = ()

    def __init__(
        self,
        domain: Domain,
        mean: Floats,
        precision: sp.csr_array,
        constraints: Constraints | None = None,
        ordering: Any = "fill",
        frame: Axes = (),
        memo: Memo | None = None,
    ) -> None:
        self.domain = domain
        self.mean = mean
        self.precision = precision
        self.ordering = ordering
        self.frame = frame
        self.constraints = constraints if constraints and len(constraints.rows) else None
        self._memo = memo or Memo()

    def unpinned_factor(self) -> Factor:
        """Return the Cholesky factor of Q, without the constraints."""
        if self.constraints is None or not self.constraints.pins.any():
            return self.factor()
        Q = self.precision
        return self._memo.get("unpinned", lambda: checked(self.analysis(Q), Q, self.describe, rounding=rounding_of(Q)))

    def variances(self) -> Floats:
        """Return the marginal variance of each node, by selected inversion."""
        variances = self.factor().inverse_diagonal()
        if self.constraints is None:
            return variances
        eye = sp.eye_array(len(self), format="csr")
        return _mended(self, eye, variances + self.correction().change_in_variances(eye), variances)

    def has_sound_factor(self) -> bool:
        """Return whether the factor of Q keeps the digits that `covary` has, so that selected inversion may serve."""
        return True

    def logpdf(self, states: Floats) -> Any:
        """Return the log density of states of the shape (..., nodes). It is −∞ where they break a constraint."""
        anomaly = states - self.mean
        rows = anomaly.reshape(-1, len(self))
        squares = np.einsum("ij,ji->i", rows, self.precision @ rows.T).reshape(anomaly.shape[:-1])
        density = (self.logdet() - self.dimensions * np.log(2 * np.pi) - squares) / 2
        if self.constraints is None:
            return density
        return np.where(self.correction().admits(anomaly, self.mean), density, -np.inf)[()]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` states, in the shape (count, nodes)."""
        _memory.require(24.0 * count * len(self), f"A sample of {count:,} states", "Draw fewer at a time.")
        noise = self._colour(rng.standard_normal((count, len(self))))
        return self.mean + (self.correction().colour(noise, rng) if self.constraints else noise)

    def condition(self, known: Ints, values: Floats, rest: Ints) -> Field:
        """Return the field on the `rest` of the nodes, given exact values at the `known` ones.

        With r for the rest and k for the known, its precision is Q_rr, and its mean is μ_r − Q_rr⁻¹ Q_rk (values −
        μ_k).
        """
        moved = values - self.mean[known]
        gaps = np.empty(0)
        constraints = None
        if old := self.constraints:
            sizes, gaps = np.abs(self.mean), -old.rows[:, known] @ moved
            sizes[known] += np.abs(moved)
            rows, gaps = independent_rows(old.rows, gaps, sizes, 0 * gaps, old.units(self.precision), rest)
            constraints = Constraints(rows, old.pins[rest])
        field = self._on(rest, submatrix(self.precision, rest, rest), constraints)
        return field.shifted(-field.factor().solve_rows(submatrix(self.precision, rest, known) @ moved), gaps)

    def constrain(self, matrix: sp.csr_array, values: Floats) -> Field:
        """Return the field given that matrix x = values holds exactly. Q and its factor stay as they are."""
        old = self.all_constraints()
        require_room(len(old.rows) + len(values), len(self))
        rows = np.vstack([old.rows, matrix.toarray()])
        gaps = np.append(np.zeros(len(old.rows)), values - matrix @ self.mean)
        stated = np.append(np.zeros(len(old.rows)), abs(matrix) @ np.abs(self.mean)) + np.abs(gaps)
        units = old.units(self.precision)
        rows, gaps = independent_rows(rows, gaps, np.abs(self.mean), stated, units, np.arange(len(self)))
        (memo := Memo()).get("factor", self.factor)
        field = Field(
            self.domain, self.mean, self.precision, Constraints(rows, old.pins), self.ordering, self.frame, memo
        )
        return field.shifted(np.zeros(len(self)), gaps)

    def marginal(self, kept: Ints) -> Field:
        """Return the field on the `kept` nodes, with the others integrated out.

        Its precision is the Schur complement, unless a constraint touches a node that goes. It is then dense.
        """
        if (old := self.constraints) is None:
            with serial_blas():
                return self._on(kept, schur_complement(self.precision, kept, self.describe), None)
        units = old.units(self.precision)
        rows = old.within(kept, units)
        pins = old.pins[kept]
        if len(rows) == len(old.rows) and np.count_nonzero(pins) == np.count_nonzero(old.pins):
            return self._on(kept, schur_complement(self.precision, kept, self.describe), Constraints(rows, pins))
        return self._on(kept, dense_precision(self.covariance(kept), rows, units[kept]), Constraints(rows, 0 * pins))

    def shifted(self, shift: Floats, gaps: Floats) -> Field:
        """Shift the mean, and then correct the whole change δ so that it meets the constraints A δ = `gaps`."""
        return self.at(self.mean + (self.correction().settle(shift, gaps) if self.constraints else shift))

    def at(self, mean: Floats) -> Field:
        """Return this field with another mean. Any constraints move with the mean."""
        return Field(self.domain, mean, self.precision, self.constraints, self.ordering, self.frame, self._memo)

    def _on(self, columns: Ints, precision: sp.csr_array, constraints: Constraints | None) -> Field:
        """Return a field on some of the nodes, with their present means and this precision."""
        ordering = self.ordering if isinstance(self.ordering, str) else "fill"
        return Field(self.domain.subdomain(columns), self.mean[columns], precision, constraints, ordering)

    def __len__(self) -> int:
        return len(self.domain)

    @property
    def dimensions(self) -> int:
        """The number of directions that the constraints leave free."""
        return len(self) - (len(self.constraints.rows) if self.constraints else 0)

    def all_constraints(self) -> Constraints:
        """Return the constraints, which have no rows if the field has none."""
        return self.constraints or unconstrained(len(self))

    def flat(self) -> Bools:
        """Return a mask of the nodes that have a flat prior, which is a precision of 0."""
        return self.precision.diagonal() + (self.constraints.pins if self.constraints else 0) == 0

    def seen_through(self, H: sp.csr_array) -> tuple[Field, sp.csr_array]:
        """Return the field in which to compute H x, and H for that field's states. `Rebased` changes both."""
        return self, H

    def analysis(self, pattern: sp.csr_array) -> Symbolic:
        """Return the symbolic factorisation of Q's pattern, or of a larger one, under this field's ordering."""
        return shared_analysis(pattern, self.ordering)

    def describe(self, column: int) -> str:
        """Word the error for a factorisation that met a pivot that is not positive at this column."""
        if self.flat()[column]:
            return (
                f"The node {self.domain.label(column)!r} has a flat prior, so it has no distribution until data tell "
                "of it. Work with the posterior, or give it a prior with models.iid."
            )
        return describe_breakdown(self.domain.label, column)

    def definite(self) -> sp.csr_array:
        """Return Q plus the pins of any constraints, which is positive definite and has Q's pattern."""
        return self.constraints.definite(self.precision) if self.constraints else self.precision

    def factor(self) -> Factor:
        """Return the Cholesky factor of the `definite` matrix. It is made only once."""
        with serial_blas():
            return self._memo.get(
                "factor", lambda: factorise(self.analysis(self.precision), self.definite().data, self.describe)
            )

    def refuse_singular(self, rounding: float) -> None:
        """Raise an error if Q is singular, to within this relative rounding of its entries."""
        with contextlib.suppress(TooLargeError):  # It can still be conditioned, or updated in blocks.
            refuse_singular(self.factor(), self.precision, self.describe, rounding, always=True)

    def correction(self) -> Correction:
        """Return the low-rank correction that imposes the constraints. It is made only once."""
        constraints = self.constraints
        assert constraints is not None
        return self._memo.get("correction", lambda: Correction(constraints, self.factor().solve_rows))

    def logdet(self) -> float:
        """Return the log determinant of Q in the directions that the constraints leave free.

        A flat node counts as having the density 1.
        """
        if self.terms:
            return sum(factor * field.logdet() for factor, field in self.terms)
        if (flat := self.flat()).any():
            proper = sum_keeping_zeros(self.precision, sp.diags_array(2 * np.pi * flat, format="csr"))
            return self.with_precision(proper, self.mean).logdet()
        return self.factor().logdet() + (self.correction().logdet if self.constraints else 0.0)

    def _colour(self, noise: Floats) -> Floats:
        """Turn rows of white noise into noise with the precision Q."""
        return self.factor().solve_upper(noise)

    def covary(self, rows: Floats) -> Floats:
        """Return rows Σ, where Σ is the covariance matrix and `rows` has the shape (..., nodes)."""
        solved = self.factor().solve_rows(rows)
        return self.correction().settle(solved) if self.constraints else solved

    def covariance(self, columns: Ints) -> Floats:
        """Return the dense covariance matrix of the nodes in these columns, by a solve for each."""
        count = len(columns)
        _memory.require(48.0 * count**2, f"The covariance of {count:,} nodes", "Take fewer, or work with samples.")
        found = np.empty((count, count))
        for first, stop in spans(count, max(DENSE_ENTRIES // len(self), 1)):
            found[first:stop] = self.covary(1.0 * (columns[first:stop, None] == np.arange(len(self))))[:, columns]
        return (found + found.T) / 2

    def with_precision(self, precision: sp.csr_array, mean: Floats, factor: Factor | None = None) -> Field:
        """Return a field with the same constraints. `factor` is that of its `definite` matrix, if known."""
        memo = Memo()
        if factor is not None:
            memo.get("factor", lambda: factor)
        return Field(self.domain, mean, precision, self.constraints, self.ordering, self.frame, memo)


# ----------------------------------------------------------------------------------------------------------------------
# The variances of linear functions of a field.

_FEW = 16  # For so few rows, solves cost less than a selected inversion. A judgement.
_WIDEST = 1024  # the most entries in a row whose pairs are looked up. A judgement: more cost more than a solve.
_SOLVE = 10  # Measured: a solve takes as long as about this many of an inversion's operations for each entry of L.
CANCELLED = 1e-7  # A sum below this share of its terms has lost half its digits, and is found another way.


def row_variances(field: Field, H: sp.csr_array) -> Floats:
    """Return the variance of each row's H x, which is the diagonal of H Σ Hᵀ."""
    field, H = field.seen_through(H)
    return _mended(field, H, *summed_variances(field, H))


def _mended(field: Field, H: sp.csr_array, variances: Floats, terms: Floats) -> Floats:
    """Find again, by a solve for each, the variances that have lost their digits in a sum of these absolute terms."""
    doubtful = np.flatnonzero(variances < CANCELLED * terms)
    variances[doubtful] = _by_solves(field, H[doubtful])
    return np.maximum(variances, 0)


def summed_variances(field: Field, H: sp.csr_array) -> tuple[Floats, Floats]:
    """Return the diagonal of H Σ Hᵀ, and the sum of each entry's absolute terms, which shows cancellation."""
    variances, terms = np.zeros((2, H.shape[0]))
    narrow = np.flatnonzero(np.diff(H.indptr) <= _WIDEST)
    with serial_blas():
        if (factor := _factor_with_pairs(field, rows := H[narrow])) is None:
            narrow = narrow[:0]
        else:
            S = factor.inverse_on_pattern()
            rows.sum_duplicates()
            variances[narrow], terms[narrow] = _quadratic_forms(
                (*index_arrays(S), S.data), (*index_arrays(rows), rows.data)
            )
            if field.constraints:
                variances[narrow] += field.correction().change_in_variances(rows)
        rest = np.setdiff1d(np.arange(H.shape[0]), narrow)
        variances[rest] = _by_solves(field, H[rest])
    return variances, terms


def _factor_with_pairs(field: Field, H: sp.csr_array) -> Factor | None:
    """Factor Q with a stored entry for every pair of nodes that share a row of H.

    Selected inversion then gives the covariance of each such pair. Return None if a solve for each row costs less.
    """
    if H.shape[0] <= _FEW or not field.has_sound_factor():
        return None
    Q = sum_keeping_zeros(field.definite(), pattern_of_gram(H))
    own = field.analysis(field.precision)
    symbolic = own if Q.nnz == field.precision.nnz else field.analysis(Q)
    if symbolic.flops > _SOLVE * own.nnz * H.shape[0]:
        return None
    return field.factor() if symbolic is own else factorise(symbolic, Q.data, field.describe)


@kernel
def _quadratic_forms(S: Csr, H: Csr) -> Floats:
    """Return h S hᵀ for each row h of H, and the same sum of absolute terms.

    S is symmetric, and the rows of both matrices are sorted.
    """
    s_start, s_columns, s = S
    h_start, h_columns, h = H
    found = np.zeros((2, len(h_start) - 1))
    for row in range(len(h_start) - 1):
        for p in range(h_start[row], h_start[row + 1]):
            at = s_start[h_columns[p]]
            stop = s_start[h_columns[p] + 1]
            for q in range(p, h_start[row + 1]):
                if s_columns[at] != h_columns[q]:
                    at += np.searchsorted(s_columns[at:stop], h_columns[q])
                term = (1 + (q > p)) * h[p] * h[q] * s[at]
                found[0, row] += term
                found[1, row] += abs(term)
                at += 1
    return found


def _by_solves(field: Field, H: sp.csr_array) -> Floats:
    """Return the diagonal of H Σ Hᵀ by one solve for each row."""
    blocks = (H[first:stop].toarray() for first, stop in spans(H.shape[0], max(DENSE_ENTRIES // len(field), 1)))
    return np.concatenate([[], *(np.einsum("ij,ij->i", rows, field.covary(rows)) for rows in blocks)])


# ----------------------------------------------------------------------------------------------------------------------
# A field that is worked with in another basis, x = T z, in which it has fewer constraints or loses fewer digits.


class Basis(NamedTuple):
    """A change of basis x = T z that keeps volumes. `matrix` is T, and `inverse` is its left inverse.

    Every T z meets the constraints in `fixed` by construction. `pins` holds the pins of x, as in `Constraints`.
    """

    matrix: sp.csr_array
    inverse: sp.csr_array
    fixed: sp.csr_array
    pins: Floats

    def then(self, inner: Basis) -> Basis:
        """Compose this basis with a further change of z, which fixes no further constraint."""
        return self._replace(matrix=self.matrix @ inner.matrix, inverse=inner.inverse @ self.inverse)


class Rebased(Field):
    """The field of x = T z, which is computed through `inner`, the field of z.

    Operations on subsets of nodes, such as conditioning, use the precision and the constraints of x itself.
    """

    def __init__(self, inner: Field, basis: Basis, domain: Domain, precision: sp.csr_array, frame: Axes = ()) -> None:
        self.inner = inner
        self.basis = basis
        self.domain = domain
        self.mean = basis.matrix @ inner.mean
        self.precision = precision
        self.ordering = "fill"
        self.frame = frame
        self._memo = Memo()

    @functools.cached_property
    def constraints(self) -> Constraints | None:  # type: ignore[override]
        if self.dimensions == len(self):
            return None
        require_room(len(self) - self.dimensions, len(self))
        rows = self.inner.all_constraints().rows @ self.basis.inverse
        return Constraints(np.vstack([rows, self.basis.fixed.toarray()]), self.basis.pins)

    @property
    def dimensions(self) -> int:
        return self.inner.dimensions

    def seen_through(self, H: sp.csr_array) -> tuple[Field, sp.csr_array]:
        return self.inner, sp.csr_array(H @ self.basis.matrix)

    def variances(self) -> Floats:
        return row_variances(self.inner, self.basis.matrix)

    def covary(self, rows: Floats) -> Floats:
        return self.inner.covary(rows @ self.basis.matrix) @ self.basis.matrix.T

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.inner.sample(count, rng) @ self.basis.matrix.T

    def logdet(self) -> float:
        return self.inner.logdet()

    def logpdf(self, states: Floats) -> Any:
        rows = states.reshape(-1, len(self))
        fixed = self.basis.fixed.T
        met = (np.abs(rows @ fixed) <= MET * (np.abs(rows) + np.abs(self.mean)) @ abs(fixed)).all(axis=1)
        return np.where(met, self.inner.logpdf(rows @ self.basis.inverse.T), -np.inf).reshape(states.shape[:-1])[()]


def inner_of(field: Field) -> tuple[Field, Basis]:
    """Return the field of z and the basis. Unless the field is `Rebased`, these are itself and the identity."""
    if isinstance(field, Rebased):
        return field.inner, field.basis
    eye = sp.eye_array(len(field), format="csr")
    return field, Basis(eye, eye, eye[:0], field.all_constraints().pins)
