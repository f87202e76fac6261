"""The value behind `GMRF`, and its algebra on subsets of nodes."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, sum_keeping_zeros
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import Memo, spans
from gmrf_enkf.errors import TooLargeError
from gmrf_enkf.fields._constraints import (
    Constraints,
    Correction,
    dense_precision,
    independent_rows,
    require_room,
    unconstrained,
)
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.linalg._schur import schur_complement, submatrix
from gmrf_enkf.linalg._supernodal._factor import Factor, checked, factorise, refuse_singular, rounding_of
from gmrf_enkf.linalg._supernodal._symbolic import Symbolic, analyse_pattern, shared_analysis
from gmrf_enkf.observations._likelihood import describe_breakdown

DENSE_ENTRIES = 2**22  # of the columns of the covariance that are found together


class Field:
    """A Gaussian with a sparse precision Q. `frame` holds the axes that labelled states follow.

    Fields that differ only in their means may share a `memo`. If it is made of other fields, their log determinants
    may add up to its own: `terms` then holds each with its factor.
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
        """That of Q itself, which knows of no constraints."""
        if self.constraints is None or not self.constraints.pins.any():
            return self.factor()
        Q = self.precision
        return self._memo.get("unpinned", lambda: checked(self.analysis(Q), Q, self.describe, rounding=rounding_of(Q)))

    def variances(self) -> Floats:
        """The marginal variance of each node, by selected inversion."""
        variances = self.factor().inverse_diagonal()
        if self.constraints is None:
            return variances
        return np.maximum(variances + self.correction().change_in_variances(sp.eye_array(len(self), format="csr")), 0)

    def logpdf(self, states: Floats) -> Any:
        deviation = states - self.mean
        rows = deviation.reshape(-1, len(self))
        squares = np.einsum("ij,ji->i", rows, self.precision @ rows.T).reshape(deviation.shape[:-1])
        density = (self.logdet() - self.dimensions * np.log(2 * np.pi) - squares) / 2
        if self.constraints is None:
            return density
        return np.where(self.correction().admits(deviation, self.mean), density, -np.inf)[()]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        _memory.require(24.0 * count * len(self), f"A sample of {count:,} states", "Draw fewer at a time.")
        noise = self._colour(rng.standard_normal((count, len(self))))
        return self.mean + (self.correction().colour(noise, rng) if self.constraints else noise)

    def condition(self, known: Ints, values: Floats, rest: Ints) -> Field:
        moved = values - self.mean[known]
        gaps = np.empty(0)
        constraints = None
        if old := self.constraints:
            sizes = np.abs(old.rows[:, known]) @ (np.abs(moved) + np.abs(self.mean[known]))
            rows, gaps = independent_rows(old.rows, -old.rows[:, known] @ moved, sizes, old.units(self.precision), rest)
            constraints = Constraints(rows, old.pins[rest])
        field = self._on(rest, submatrix(self.precision, rest, rest), constraints)
        return field.shifted(-field.factor().solve_rows(submatrix(self.precision, rest, known) @ moved), gaps)

    def constrain(self, matrix: sp.csr_array, values: Floats) -> Field:
        old = self.all_constraints()
        require_room(len(old.rows) + len(values), len(self))
        rows = np.vstack([old.rows, matrix.toarray()])
        gaps = np.append(np.zeros(len(old.rows)), values - matrix @ self.mean)
        sizes = np.abs(rows) @ np.abs(self.mean) + np.abs(gaps)
        rows, gaps = independent_rows(rows, gaps, sizes, old.units(self.precision), np.arange(len(self)))
        (memo := Memo()).get("factor", self.factor)
        field = Field(
            self.domain, self.mean, self.precision, Constraints(rows, old.pins), self.ordering, self.frame, memo
        )
        return field.shifted(np.zeros(len(self)), gaps)

    def marginal(self, kept: Ints) -> Field:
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
        """With its mean shifted, and then moved to meet any constraints, which ask for A δ = `gaps`."""
        return self.at(self.mean + (self.correction().settle(shift, gaps) if self.constraints else shift))

    def at(self, mean: Floats) -> Field:
        """With another mean. Any constraints move with it."""
        return Field(self.domain, mean, self.precision, self.constraints, self.ordering, self.frame, self._memo)

    def _on(self, columns: Ints, precision: sp.csr_array, constraints: Constraints | None) -> Field:
        ordering = self.ordering if isinstance(self.ordering, str) else "fill"
        return Field(self.domain.subdomain(columns), self.mean[columns], precision, constraints, ordering)

    def __len__(self) -> int:
        return len(self.domain)

    @property
    def dimensions(self) -> int:
        """How many directions the constraints leave free."""
        return len(self) - (len(self.constraints.rows) if self.constraints else 0)

    def all_constraints(self) -> Constraints:
        """Without any, they have no rows."""
        return self.constraints or unconstrained(len(self))

    def flat(self) -> Bools:
        """The nodes that have no prior."""
        return self.precision.diagonal() + (self.constraints.pins if self.constraints else 0) == 0

    def seen_through(self, H: sp.csr_array) -> tuple[Field, sp.csr_array]:
        """The field to work with in place of this one, and H for its states."""
        return self, H

    @property
    def ordered_by_fill(self) -> bool:
        return isinstance(self.ordering, str) and self.ordering == "fill"

    def analysis(self, pattern: sp.csr_array) -> Symbolic:
        """Of Q's pattern or a larger one, under this field's ordering."""
        return shared_analysis(pattern) if self.ordered_by_fill else analyse_pattern(pattern, self.ordering)

    def describe(self, column: int) -> str:
        if self.flat()[column]:
            return (
                f"The node {self.domain.label(column)!r} has a flat prior, so it has no distribution until data tell "
                "of it. Work with the posterior, or give it a prior with models.iid."
            )
        return describe_breakdown(self.domain.label, column)

    def definite(self) -> sp.csr_array:
        """Q with any pins. Its pattern is Q's."""
        return self.constraints.definite(self.precision) if self.constraints else self.precision

    def factor(self) -> Factor:
        with serial_blas():
            return self._memo.get(
                "factor", lambda: factorise(self.analysis(self.precision), self.definite().data, self.describe)
            )

    def refuse_singular(self, rounding: float) -> None:
        with contextlib.suppress(TooLargeError):  # It can still be conditioned, or updated in blocks.
            refuse_singular(self.factor(), self.precision, self.describe, rounding, always=True)

    def correction(self) -> Correction:
        constraints = self.constraints
        assert constraints is not None
        return self._memo.get("correction", lambda: Correction(constraints, self.factor().solve_rows))

    def logdet(self) -> float:
        """That of Q, in the directions that any constraints leave free. A flat node has the density 1."""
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
        """The rows times the covariance."""
        solved = self.factor().solve_rows(rows)
        return self.correction().settle(solved) if self.constraints else solved

    def covariance(self, columns: Ints) -> Floats:
        count = len(columns)
        _memory.require(48.0 * count**2, f"The covariance of {count:,} nodes", "Take fewer, or work with samples.")
        found = np.empty((count, count))
        for first, stop in spans(count, max(DENSE_ENTRIES // len(self), 1)):
            found[first:stop] = self.covary(1.0 * (columns[first:stop, None] == np.arange(len(self))))[:, columns]
        return (found + found.T) / 2

    def with_precision(self, precision: sp.csr_array, mean: Floats, factor: Factor | None = None) -> Field:
        """Under the same constraints. `factor` is that of its `definite` matrix, if that is known."""
        memo = Memo()
        if factor is not None:
            memo.get("factor", lambda: factor)
        return Field(self.domain, mean, precision, self.constraints, self.ordering, self.frame, memo)
