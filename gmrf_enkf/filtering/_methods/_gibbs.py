"""The paper's filter, for a group of members: the leave-one-out Gibbs sampler, and then the update."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._gmrf import field_of
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.fields._sequential import Sequential, Units
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._conditioner import Conditioner
from gmrf_enkf.filtering._updates._one_model import Outcome
from gmrf_enkf.filtering._updates._schemes import LaneScheme, Scheme
from gmrf_enkf.graphs._neighbourhood import Neighbourhood
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.priors._protocols import FittedPrior

_EXPLODED = 1e6  # A draw this many times the ensemble's largest value comes from an unstable model. A judgement.
_FURTHEST = 6.0  # standard deviations, beyond which an auxiliary state would outweigh all the members. A judgement.
_GIBBS_STREAM, _UPDATE_STREAM = range(2)


class UsersPrior(NamedTuple):
    """A fitted prior that draws through its public method, and the neighbourhood that it was given."""

    fitted: FittedPrior
    neighbourhood: Neighbourhood

    def draw(self, member: int, auxiliary: Floats, rng: np.random.Generator) -> Parameters:
        drawn = self.fitted.draw(member, auxiliary, rng)
        if not (isinstance(drawn, POMM) and drawn.neighbourhood is self.neighbourhood):
            raise TypeError("A fitted prior's draw must return a POMM on the neighbourhood that fit was given")
        return cast(Sequential, field_of(drawn)).parameters


@dataclass(frozen=True)
class Gibbs:
    """All that a worker needs. `members` has the rows of `structure.rows()`, and `obs` is in its units.

    `prior` is a `Posterior` if that was fitted to these very members, and can so draw for a group of them at once. A
    user's own update gets `units`.
    """

    structure: Structure
    members: Floats
    obs: LinearData
    prior: Posterior | UsersPrior
    units: Units | None
    update: Scheme
    iterations: int
    tol: float
    seed: np.random.SeedSequence
    blend: Blend | None = None

    @property
    def standardised(self) -> bool:
        """Whether every node has mean 0 and variance 1, as under `AdaptivePrior`."""
        return isinstance(self.prior, Posterior) and self.prior.settings.standardised

    def groups(self) -> list[list[int]]:
        """The members, in even groups that each fit the lanes. They do not depend on the workers."""
        count = self.members.shape[1]
        return [group.tolist() for group in np.array_split(np.arange(count), -(-count // _lanes.WIDTH))]

    def run(self, members: Sequence[int]) -> Outcome:
        """Update a group of members."""
        try:
            with serial_blas():
                return self._run(members)
        except Exception as error:
            error.add_note(f"This happened while updating the members {members[0]} to {members[-1]}.")
            raise

    def _run(self, members: Sequence[int]) -> Outcome:
        began = time.perf_counter()
        models = Models(self.structure, len(members))
        states = _lanes.pack(self.members.T[members])
        conditioner = Conditioner(models, self.obs.likelihood(), self.blend, members)
        self._sample_models(models, members, states, conditioner)
        sampled = time.perf_counter()
        self._update(models, members, states, conditioner)
        seconds = {"gibbs": sampled - began, "update": time.perf_counter() - sampled}
        return Outcome(states[:, : len(members)], conditioner.stats, seconds)

    def _sample_models(self, models: Models, members: Sequence[int], own: Floats, conditioner: Conditioner) -> None:
        """Draw each member's θ given the other members and y, by alternating θ | x and x | θ, y."""
        rngs = self._streams(members, _GIBBS_STREAM)
        x = _lanes.zeros(len(own))
        np.subtract(self.members.sum(axis=1, keepdims=True), own, out=x)
        x /= self.members.shape[1] - 1
        self._draw_models(models, members, own, x, rngs)
        for _ in range(self.iterations - 1):
            self._draw_states(models, conditioner, x, rngs)
            self._draw_models(models, members, own, x, rngs)
        if not self.standardised:
            self._check_stable(models, models.means())

    def _draw_states(
        self, models: Models, conditioner: Conditioner, x: Floats, rngs: Sequence[np.random.Generator]
    ) -> None:
        conditioner.draw(x, rngs)
        if not self.standardised:  # Standardised models are held steady as they are drawn.
            self._check_stable(models, x)
        conditioner.perturb(x, rngs, self.tol)
        if self.standardised:
            np.clip(x, -_FURTHEST, _FURTHEST, out=x)

    def _draw_models(
        self, models: Models, members: Sequence[int], own: Floats, x: Floats, rngs: Sequence[np.random.Generator]
    ) -> None:
        if isinstance(prior := self.prior, Posterior):
            prior.draw_into(models, members, own, x, rngs, prior.leave_out)
        else:
            models.assign([prior.draw(member, models.to_nodes(x[:, i]), rngs[i]) for i, member in enumerate(members)])

    def _update(self, models: Models, members: Sequence[int], states: Floats, conditioner: Conditioner) -> None:
        rngs = self._streams(members, _UPDATE_STREAM)
        if isinstance(self.update, LaneScheme):
            return self.update.move_lanes(conditioner, states, rngs)

        def update_one(lane: int) -> None:
            field = Sequential(self.structure, models.parameters(lane), units=self.units)
            x = models.to_nodes(states[:, lane])
            states[:, lane] = self.update.apply(field, x, self.obs, rngs[lane])[models.order]

        thread_map(update_one, range(len(members)))

    def _streams(self, members: Sequence[int], purpose: int) -> list[np.random.Generator]:
        """A stream for each member. The update's is apart from the sampler's, so every update sees the same θ."""
        keys = [(*self.seed.spawn_key, member, purpose) for member in members]
        return [
            np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed.entropy, spawn_key=key)))
            for key in keys
        ]

    def _check_stable(self, models: Models, x: Floats) -> None:
        limit = _EXPLODED * max(self.members.max(), -self.members.min(), 1.0)
        if not -limit < x.min() <= x.max() < limit:
            node = self.structure.domain.label(models.order[np.argmin((np.abs(x) < limit).all(axis=1))])
            raise ConvergenceError(
                f"A drawn model is unstable: its values explode at node {node!r}. The prior is too vague for this "
                "ensemble. Use AdaptivePrior, a max-min order, more members or fewer parents."
            )
