"""Exact linear constraints, as a correction of low rank to a field with a sparse precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, root_sum_of_squares, sum_keeping_zeros
from gmrf_enkf._runtime import _memory
from gmrf_enkf.errors import NotPositiveDefiniteError

_DEPENDENT = 1e-10  # Rows that differ by less than this share say the same.
_ROUNDING = 1e-14  # of the largest equation, which a decomposition spreads to all the others
MET = 1e-6  # A constraint is met up to this share of its terms, so that values in single precision pass.


class Constraints(NamedTuple):
    """The exact constraints A (x − μ) = 0, where the `rows` of A are independent and dense.

    Q need only be definite in the directions that the constraints leave free. `pins` is a diagonal, mostly 0, that
    makes Q definite in all directions. It lets Q be factored, and `Correction` takes it out again exactly.
    """

    rows: Floats
    pins: Floats

    def definite(self, Q: sp.csr_array) -> sp.csr_array:
        """Return Q with the pins added to its diagonal."""
        return sum_keeping_zeros(Q, sp.diags_array(self.pins, format="csr")) if self.pins.any() else Q

    def units(self, Q: sp.csr_array) -> Floats:
        """Return each node's standard deviation given the others, or 1 if it is flat.

        Rows are compared in these units, so that no decision depends on the units of a node.
        """
        diagonal = Q.diagonal() + self.pins
        return np.where(diagonal > 0, diagonal, 1.0) ** -0.5

    def within(self, kept: Ints, units: Floats) -> Floats:
        """Return the combinations of the rows that touch only the `kept` nodes."""
        scaled = np.linalg.qr((self.rows * units).T)[0].T
        others = np.linalg.qr(np.delete(scaled, kept, axis=1).T, mode="r")
        _, sizes, combinations = np.linalg.svd(others)
        return combinations[np.count_nonzero(sizes > _DEPENDENT) :] @ scaled[:, kept] / units[kept]


def unconstrained(nodes: int) -> Constraints:
    """Return constraints with no rows and no pins."""
    return Constraints(np.empty((0, nodes)), np.zeros(nodes))


def require_room(count: int, nodes: int) -> None:
    """Refuse so many dense constraints that they would not fit in memory."""
    _memory.require(48.0 * count * nodes, f"A field with {count:,} constraints", "Fix single nodes with condition.")


def independent_rows(
    rows: Floats, gaps: Floats, sizes: Floats, stated: Floats, units: Floats, free: Ints
) -> tuple[Floats, Floats]:
    """Reduce the equations `rows` δ = `gaps` to independent ones on the `free` nodes. Return both sides.

    Equations that contradict each other by more than rounding are refused. Each contradiction is judged by its own
    terms alone: the `sizes` of the nodes' values in it, and the magnitudes that the user `stated` in its equations.
    """
    lengths = root_sum_of_squares(rows * units)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd((rows * units)[:, free] / lengths[:, None], full_matrices=False)
    rank = np.count_nonzero(singular > _DEPENDENT)
    along = (gaps / lengths) @ left[:, :rank]
    if rank < len(rows):
        cancelling = (np.eye(len(rows)) - left[:, :rank] @ left[:, :rank].T) / lengths  # combinations free of δ
        terms = np.abs(cancelling @ rows) @ sizes + np.abs(cancelling) @ stated
        rounding = _ROUNDING * ((np.abs(rows) @ sizes + stated) / lengths).max()
        if (np.abs(unmet := cancelling @ gaps) > MET * terms + rounding + _DEPENDENT).any():
            raise ValueError(
                "No state meets all the constraints and the given values: they contradict each other by "
                f"{np.abs(unmet * lengths).max():.3g}"
            )
    return right[:rank] / units[free], along / singular[:rank]


class Correction:
    """The correction that turns S, the inverse of the pinned Q, into the constrained covariance Σ.

        Σ = S − V G⁻¹Vᵀ + W M⁻¹Wᵀ

    The second term conditions on the constraints, with V = S Aᵀ and G = A V. The third takes the pins D out again: W
    holds the pinned nodes' columns of S − V G⁻¹Vᵀ, and M is D⁻¹ less W's rows at those nodes. `solve` applies S.
    Vectors are stored as rows.
    """

    def __init__(self, constraints: Constraints, solve: Callable[[Floats], Floats]) -> None:
        self._A = constraints.rows
        self._pinned = np.flatnonzero(constraints.pins)
        units = np.zeros((len(self._pinned), self._A.shape[1]))
        units[np.arange(len(units)), self._pinned] = 1.0
        self._V, at_pins = np.split(solve(np.vstack([self._A, units])), [len(self._A)])
        root = _root(self._A @ self._V.T)
        self._reach = root_sum_of_squares(root)
        self._whiten = np.linalg.inv(root)
        self._V = self._whiten @ self._V
        lengths = scipy.linalg.qr(self._A.T, mode="r")[0].diagonal()
        self.logdet = 2 * np.log(root.diagonal() / np.abs(lengths)).sum()
        self._W: Floats = np.empty((0, self._A.shape[1]))
        self._release: Any = np.empty((0, 0))
        if len(self._pinned):
            pins = constraints.pins[self._pinned]
            columns = self._project(at_pins, 0.0)
            root = _root(np.diag(1 / pins) - columns[:, self._pinned])
            self._release = np.linalg.inv(root)
            self._W = self._release @ columns
            self.logdet += 2 * np.log(root.diagonal()).sum() + np.log(pins).sum()

    def settle(self, shifts: Floats, gaps: Floats | float = 0.0) -> Floats:
        """Turn a quadratic's minimiser under the pinned Q into that under Q itself, given A δ = `gaps`."""
        shifts = self._project(shifts, gaps)
        return shifts + shifts[..., self._pinned] @ self._release.T @ self._W

    def colour(self, noise: Floats, rng: np.random.Generator) -> Floats:
        """Turn noise with the covariance S into noise with Σ."""
        return self._project(noise, 0.0) + rng.standard_normal((len(noise), len(self._W))) @ self._W

    def change_in_variances(self, H: sp.csr_array) -> Floats:
        """Return the diagonal of H (Σ − S) Hᵀ."""
        return np.square(H @ self._W.T).sum(axis=1) - np.square(H @ self._V.T).sum(axis=1)

    def admits(self, anomalies: Floats, mean: Floats) -> Bools:
        """Return whether each of these anomalies x − μ meets the constraints, up to rounding."""
        slack = MET * ((np.abs(anomalies) + np.abs(mean)) @ np.abs(self._A).T) + _DEPENDENT * self._reach
        return np.asarray((np.abs(anomalies @ self._A.T) <= slack).all(axis=-1))

    def _project(self, shifts: Floats, gaps: Floats | float) -> Floats:
        """Condition each row δ on A δ = `gaps`, by adding V G⁻¹ (gaps − A δ)."""
        for _ in range(2):  # The second pass removes the rounding of the first.
            shifts = shifts + (gaps - shifts @ self._A.T) @ self._whiten.T @ self._V
        return shifts


def _root(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a small dense matrix, or refuse the constraints that made it singular."""
    try:
        return scipy.linalg.cholesky((matrix + matrix.T) / 2, lower=True)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError(
            "Rounding defeats these constraints: under this field, some of them all but follow from the others. "
            "Leave those out."
        ) from None


def dense_precision(covariance: Floats, rows: Floats, units: Floats) -> sp.csr_array:
    """Return a definite precision that inverts a covariance in the directions that the `rows` leave free."""
    fixed = np.linalg.qr((rows * units).T)[0]
    inverse = np.linalg.inv(covariance / np.outer(units, units) + fixed @ fixed.T)
    return sp.csr_array((inverse + inverse.T) / (2 * np.outer(units, units)))
