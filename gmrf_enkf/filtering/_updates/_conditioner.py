"""Conditioning a group of models on one observation, by Krylov steps or by Cholesky, whichever costs less."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._models import Models
from gmrf_enkf._regression._posterior import standard_normals
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError, TooLargeError
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._covariance import Additions
from gmrf_enkf.linalg._krylov import Krylov
from gmrf_enkf.linalg._triangular import add_product, solve_forward
from gmrf_enkf.observations._likelihood import Likelihood

_MOST_STEPS = 20_000
# What one entry costs in a Krylov step for a whole group, and in assembling one member's system, in units of a
# Cholesky operation. They are constants and not timings, so that the choice is the same in every run.
_STEP_COST, _ASSEMBLY_COST = 50, 2_000


class SolverStats(NamedTuple):
    """The most Krylov steps of any solve, the largest residual left, and the solves that fell back to Cholesky."""

    steps: int
    residual: float
    fallbacks: int

    def joined(self, other: "SolverStats") -> "SolverStats":
        return SolverStats(max(self[0], other[0]), max(self[1], other[1]), self.fallbacks + other.fallbacks)


class Conditioner:
    """Moves lanes of states towards an observation, each under its own model in `models` and its part of `blend`.

    It works in the models' precision. In single precision there is no Cholesky to fall back on.
    """

    def __init__(
        self,
        models: Models,
        likelihood: Likelihood,
        blend: Blend | None = None,
        members: Sequence[int] = (),
        spare: int = 0,
    ) -> None:
        self._models = models
        self._likelihood = likelihood
        self._blend = blend
        self._members = members
        self._dtype = models.matrices.diagonal.dtype
        self._K = likelihood.by_rows(models.structure, self._dtype)
        self._additions = blend.additions(self._K, members) if blend else Additions.none(self._dtype)
        self._krylov = Krylov(self._K, len(models.order), self._additions, spare)
        self._d = likelihood.d[:, None]
        self._misfit = _lanes.zeros(len(likelihood.d), self._dtype)
        self._stalled = False
        self._fallbacks = 0
        self._direct_failure: Exception | None = None

    @property
    def stats(self) -> SolverStats:
        return SolverStats(self._krylov.steps, self._krylov.residual, self._fallbacks)

    def room(self) -> Floats:
        """Lanes of zeros for `changes`. In single precision no Cholesky reads them again, so the result's serve."""
        return self._krylov.result if self._dtype == np.float32 else _lanes.zeros(len(self._models.order))

    def draw(self, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        """x ← a draw from the prior."""
        np.sqrt(self._models.matrices.diagonal, out=states)
        states *= standard_normals(rngs, len(states)).T
        states += self._models.intercepts
        solve_forward(self._models.matrices, states)
        if self._blend:
            states *= np.sqrt(self._additions.scale)
            roots = zip(map(self._blend.root, self._members), rngs, strict=True)
            states += self._blend.columns() @ _lanes.pack(
                [root @ rng.standard_normal(root.shape[1]) for root, rng in roots]
            )

    def perturb(self, states: Floats, rngs: Sequence[np.random.Generator], tol: float) -> None:
        """x ← x + Q̃⁻¹HᵀR (y + ε − Hx), which turns a draw from the prior into one from the posterior."""
        np.add(standard_normals(rngs, len(self._misfit)).T, self._d, out=self._misfit)
        add_product(self._K, states, -1.0, self._misfit, self._misfit)
        states += self._solve(states, 0, tol)

    def transform(self, states: Floats, tol: float) -> None:
        """x ← μ̃ + (Q⁻¹Q̃)^-½ (x − μ)"""
        means = self._models.means() * np.sqrt(self._additions.scale)
        states -= means
        states += self.changes(states, np.empty((0, len(self._d))), tol)
        self._misfit[:] = self._d
        add_product(self._K, means, -1.0, self._misfit, self._misfit)
        states += means
        states += self._solve(states, 0, tol)

    def changes(self, deviations: Floats, innovations: Floats, tol: float) -> Floats:
        """How the whitened update changes each lane's deviation z, in an array that the next solve overwrites.

        The last lanes that count take one of the whitened `innovations` d instead, and get Q̃⁻¹Kᵀd.
        """
        count = self._models.count
        roots, self._misfit[:] = count - len(innovations) if len(innovations) else self._misfit.shape[1], 0.0
        if roots:
            add_product(self._K, deviations, 1.0, self._misfit, self._misfit)
        self._misfit[:, roots:count] = innovations.T
        return self._solve(deviations, roots, tol)

    def _solve(self, deviations: Floats, roots: int, tol: float) -> Floats:
        """Once Krylov steps have stalled, the group stays with Cholesky.

        If rounding defeats that, it goes back to the steps, however many they take.
        """
        while True:
            if self._stalled and self._direct_failure is None:
                try:
                    return self._by_cholesky(deviations, roots, tol)
                except (ConvergenceError, NotPositiveDefiniteError, TooLargeError) as error:
                    self._direct_failure = error
            try:
                change, hidden, *_ = self._krylov.solve(self._models.matrices, self._misfit, roots, tol, self._patience)
            except ConvergenceError as error:
                if self._dtype == np.float32:
                    raise
                if self._direct_failure:
                    raise ConvergenceError(
                        f"A solve with the posterior precision failed: {error}. The fallback failed too: "
                        f"{self._direct_failure}\n"
                        "Give very precise observations a larger variance, thin dense ones, or use more members."
                    ) from self._direct_failure
                self._stalled = True
                continue
            if self._blend:
                self._blend.add_to(change, hidden)
            return change

    def _by_cholesky(self, deviations: Floats, roots: int, tol: float) -> Floats:
        """The unknowns are the sparse model's nodes, and then the white noise behind the blend's."""
        models = self._models
        blend = self._blend
        domain = self._models.structure.domain

        def solve(lane: int) -> Floats:
            Q = Sequential(models.structure, models.parameters(lane)).precision
            likelihood = self._likelihood
            both = sp.eye_array(len(domain), format="csr")
            if blend:
                hidden = blend.columns()[models.structure.places()] @ blend.root(self._members[lane])
                Q = sp.csr_array(sp.block_diag([Q / self._additions.scale[0, lane], sp.eye_array(hidden.shape[1])]))
                likelihood = likelihood.through(both := sp.csr_array(sp.hstack([both, hidden])))
            system = likelihood.system(Q, domain)
            given = np.zeros(Q.shape[0])
            if lane >= roots:
                return both @ system.solver(Q, tol).solve(given, self._misfit[:, lane])
            given[models.order] = deviations[:, lane]
            return both @ (system.relative_root(Q, given, tol) - given)

        changes = _lanes.pack([change[models.order] for change in thread_map(solve, range(models.count))])
        self._fallbacks += models.count
        return changes

    def _patience(self) -> int:
        """The number of Krylov steps that cost as much as a factorisation for each member."""
        models = self._models
        if self._dtype == np.float32:
            return 0
        if self._direct_failure:
            return _MOST_STEPS
        try:
            pattern = models.structure.pattern()
            symbolic = self._likelihood.system(pattern, models.structure.domain).symbolic
        except TooLargeError:
            return _MOST_STEPS
        if 2 * symbolic.bytes > _memory.capacity():
            return _MOST_STEPS
        # The members' own directions are dense columns, in the steps and in the direct system alike.
        dense = self._additions.values.shape[1]
        observed = len(self._misfit)
        assembly = _ASSEMBLY_COST * (symbolic.pattern.nnz + dense * len(models.order))
        direct = models.count * (symbolic.flops + assembly + _STEP_COST * observed * dense**2)
        step = _STEP_COST * (len(models.matrices.columns) + len(self._K[1]) + dense * observed + len(models.order))
        return min(int(direct / step), _MOST_STEPS)
