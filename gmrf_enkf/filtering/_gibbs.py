"""The paper's filter, for a group of members: the leave-one-out Gibbs sampler, and then the update."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._models import Models
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import thread_map, worker_count
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering._setup._fit import Fitted
from gmrf_enkf.filtering._setup._settings import Settings
from gmrf_enkf.filtering._shared._averages import with_narrow_averages
from gmrf_enkf.filtering._shared._held_out import held_out_share
from gmrf_enkf.filtering._shared._surprise import extra_variances, predictions
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._conditioner import Conditioner
from gmrf_enkf.filtering._updates._methods import LaneMethod, Method
from gmrf_enkf.filtering._updates._one_model import Outcome, Solves
from gmrf_enkf.linalg import _lanes

_EXPLODED = 1e6  # A draw this many times the ensemble's largest value comes from an unstable model. A judgement.
_FURTHEST = 6.0  # standard deviations, beyond which an auxiliary state would outweigh all the members. A judgement.
_GIBBS_STREAM, _UPDATE_STREAM = range(2)


@dataclass(frozen=True)
class Job:
    """All that a worker needs."""

    fitted: Fitted
    update: Method
    iterations: int
    tol: float
    seed: np.random.SeedSequence
    blend: Blend | None = None

    def groups(self) -> list[list[int]]:
        """The members, in even groups that each fit the lanes. They do not depend on the workers."""
        count = self.fitted.data.shape[1]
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
        models, states = Models(self.fitted.structure, len(members)), _lanes.pack(self.fitted.data.T[members])
        conditioner = Conditioner(models, self.fitted.obs.likelihood(), self.blend, members)
        self._sample_models(models, members, states, conditioner)
        sampled = time.perf_counter()
        self._update(models, members, states, conditioner)
        seconds = {"gibbs": sampled - began, "update": time.perf_counter() - sampled}
        return Outcome(states[:, : len(members)], conditioner.stats, seconds)

    def _sample_models(self, models: Models, members: Sequence[int], own: Floats, conditioner: Conditioner) -> None:
        """Draw each member's θ given the other members and y, by alternating θ | x and x | θ, y."""
        rngs = self._streams(members, _GIBBS_STREAM)
        x = _lanes.zeros(len(own))
        np.subtract(self.fitted.data.sum(axis=1, keepdims=True), own, out=x)
        x /= self.fitted.data.shape[1] - 1
        self._draw_models(models, members, own, x, rngs)
        for _ in range(self.iterations - 1):
            self._draw_states(models, conditioner, x, rngs)
            self._draw_models(models, members, own, x, rngs)
        if not self.fitted.standardised:
            self._check_stable(models, models.means())

    def _draw_states(
        self, models: Models, conditioner: Conditioner, x: Floats, rngs: Sequence[np.random.Generator]
    ) -> None:
        conditioner.draw(x, rngs)
        if not self.fitted.standardised:  # Standardised models are held steady as they are drawn.
            self._check_stable(models, x)
        conditioner.perturb(x, rngs, self.tol)
        if self.fitted.standardised:
            np.clip(x, -_FURTHEST, _FURTHEST, out=x)

    def _draw_models(
        self, models: Models, members: Sequence[int], own: Floats, x: Floats, rngs: Sequence[np.random.Generator]
    ) -> None:
        if isinstance(prior := self.fitted.prior, Posterior):
            prior.draw_into(models, members, own, x, rngs, prior.leave_out)
        else:
            models.assign([prior.draw(member, models.to_nodes(x[:, i]), rngs[i]) for i, member in enumerate(members)])

    def _update(self, models: Models, members: Sequence[int], states: Floats, conditioner: Conditioner) -> None:
        rngs = self._streams(members, _UPDATE_STREAM)
        if isinstance(self.update, LaneMethod):
            return self.update.move_lanes(conditioner, states, rngs)

        def update_one(lane: int) -> None:
            field = Sequential(self.fitted.structure, models.parameters(lane), units=self.fitted.units)
            x = models.to_nodes(states[:, lane])
            states[:, lane] = self.update.apply(field, x, self.fitted.obs, rngs[lane])[models.order]

        thread_map(update_one, range(len(members)))

    def _streams(self, members: Sequence[int], purpose: int) -> list[np.random.Generator]:
        """A stream for each member. The update's is apart from the sampler's, so every update sees the same θ."""
        keys = [(*self.seed.spawn_key, member, purpose) for member in members]
        return [
            np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed.entropy, spawn_key=key)))
            for key in keys
        ]

    def _check_stable(self, models: Models, x: Floats) -> None:
        limit = _EXPLODED * max(self.fitted.data.max(), -self.fitted.data.min(), 1.0)
        if not -limit < x.min() <= x.max() < limit:
            node = self.fitted.structure.domain.label(models.order[np.argmin((np.abs(x) < limit).all(axis=1))])
            raise ConvergenceError(
                f"A drawn model is unstable: its values explode at node {node!r}. The prior is too vague for this "
                "ensemble. Use AdaptivePrior, a max-min order, more members or fewer parents."
            )


def gibbs_job(settings: Settings, fitted: Fitted, seed: np.random.SeedSequence) -> Job:
    """Under the adaptive prior, the updates that work in lanes get a blend with the other members' covariance."""
    blend = None
    if fitted.standardised and settings.update.is_ours:
        predicted = predictions(fitted)
        if isinstance(settings.update, LaneMethod):
            blend = Blend(fitted.data, held_out_share(fitted), extra_variances(fitted, predicted))
        fitted = with_narrow_averages(fitted, predicted, blend.share if blend else 0.0)
    if settings.executor is None:
        settings.update.require_memory(fitted.structure, fitted.obs, min(worker_count(), fitted.data.shape[1]))
        if isinstance(fitted.prior, Posterior):
            fitted.prior.chunks()
    blend = blend if blend and (blend.share or blend.extra.any()) else None
    return Job(fitted, settings.update, settings.rounds, settings.tol, seed, blend)


def steady_solves(job: Job) -> Solves:
    """The deviations' update under the model at the posterior's centre, which has none of the sampler's noise."""
    fitted, likelihood = job.fitted, job.fitted.obs.likelihood()
    centre, members = centre_of(cast(Posterior, fitted.prior)), np.arange(fitted.data.shape[1])
    nothing = np.empty((0, len(likelihood.d)))
    return Solves(fitted.structure, centre, likelihood, fitted.data, nothing, job.update.tol, job.blend, members)
