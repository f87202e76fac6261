"""The updates that move one prior state to the posterior, given a field."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering._updates._conditioner import Conditioner
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._penalised import Penalised
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._likelihood import Likelihood


@dataclass(frozen=True)
class Scheme(ABC):
    """An update as the filter runs it. `name` and `tol` are the user's."""

    name: str
    tol: float
    is_ours: ClassVar[bool] = True

    def apply(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        if obs.H.nnz == 0:
            return x
        try:
            with serial_blas():
                return self.move(field, x, obs, rng)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{self.name} could not reach tol={self.tol:g}: {error}\n"
                "Try a larger tol, the Whitened update, or a field that is less close to singular."
            ) from error

    @abstractmethod
    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats: ...

    def require_memory(self, structure: Structure, obs: LinearData, threads: int) -> None:  # noqa: B027
        """Refuse, before any model is drawn, what would not fit."""


class LaneScheme(Scheme):
    """An update that needs no factorisation of a POMM, and moves a group of members at once."""

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        if not isinstance(field, Sequential):
            return self.move_directly(field, x, obs.likelihood(), rng)
        models = field.models()
        states = _lanes.pack([x[models.order]])
        self.move_lanes(Conditioner(models, obs.likelihood()), states, [rng])
        return models.to_nodes(states[:, 0])

    @abstractmethod
    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None: ...


class WhitenedScheme(LaneScheme):
    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats:
        Q = field.precision
        shift = gain(field, likelihood, likelihood.d - likelihood.K @ field.mean, self.tol)
        return field.mean + shift + likelihood.system(Q, field.domain).relative_root(Q, x - field.mean, self.tol)

    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        conditioner.transform(states, self.tol)


class StochasticScheme(LaneScheme):
    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats:
        misfit = likelihood.d + rng.standard_normal(len(likelihood.d)) - likelihood.K @ x
        return x + gain(field, likelihood, misfit, self.tol)

    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        conditioner.perturb(states, rngs, self.tol)


class OptimalScheme(Scheme):
    def require_memory(self, structure: Structure, obs: LinearData, threads: int) -> None:
        """Each thread holds a factor of Q̃, and one of twice the rows."""
        symbolic = obs.likelihood().system(structure.pattern(), structure.domain).symbolic
        _memory.require(
            5 * threads * symbolic.bytes,
            f"The Optimal update of {len(structure):,} nodes on {threads} threads",
            "Use the Whitened or the Block update, tiles=, or fewer workers.",
        )

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        likelihood = obs.likelihood()
        Q = field.precision
        misfit = likelihood.d - likelihood.K @ field.mean
        system = likelihood.system(Q, field.domain)
        return field.mean + transport(system, Q, x - field.mean, misfit, np.ones(len(x)), self.tol)


def gain(field: Field, likelihood: Likelihood, misfit: Floats, tol: float) -> Floats:
    """Q̃⁻¹Kᵀ misfit, by Cholesky."""
    Q = field.precision
    return likelihood.system(Q, field.domain).solver(Q, tol).solve(np.zeros(len(field)), misfit)


def transport(
    system: Penalised, Q: sp.csr_array, deviation: Floats, misfit: Floats, keep: Floats, tol: float
) -> Floats:
    """μ̃ − μ + B (x − μ), for the field that is left when the nodes where `keep` is 0 are marginalised."""
    posterior = system.solver(Q, tol)
    shift = posterior.solve(np.zeros(len(keep)), misfit)
    return shift + system.symmetric_root(Q, posterior, deviation, keep, tol)
