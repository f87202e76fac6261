"""The paper's filter, which draws a model for each member with a leave-one-out Gibbs sampler."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import Posterior, members_by_rows, with_stand_ins
from gmrf_enkf._rules import Rules
from gmrf_enkf._runtime._threads import serial_blas, thread_map, worker_count
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._gmrf import field_of
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.fields._sequential import Sequential, Units
from gmrf_enkf.filtering._calibration import InflatedForecast, Widening, calibrate
from gmrf_enkf.filtering._constraints import Updated, restore_constraints, uncalibrated
from gmrf_enkf.filtering._covariance import gaussian_update, hybrid_covariance, sparse_model
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally
from gmrf_enkf.filtering._solve import Blend, Conditioner, Outcome, Solves, gather_increments
from gmrf_enkf.filtering._training import ControlVariables, Training, training_of
from gmrf_enkf.filtering._updates import LaneScheme, Scheme, StochasticScheme, scheme_of
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.priors import FittedPrior, Reporting, posterior_of

_NOISY = 1.05  # the growth in spread that perturbed observations may give. Measured: 1.02 leaves Lorenz-96 too narrow.


def gibbs_update(
    settings: Settings, forecast: InflatedForecast, control: ControlVariables, iteration: Iteration, tally: Tally
) -> Updated:
    """Draw a sparse model for each member with the Gibbs sampler, and update the member under that model.

    Under `AdaptivePrior` and a built-in update, the models get parts of the default's covariance, and the result is
    calibrated as the default's is. Otherwise this is the paper's filter.
    """
    began = time.perf_counter()
    structure = control.structure
    job, units, learnt = _fit_prior(settings, control, iteration.seed)
    steady = None
    if isinstance(job.prior, Posterior) and job.standardised and job.update.is_built_in:
        job, lanes = _with_hybrid(job, training_of(job.prior, control.of_state), settings.rules)
        steady = control.to_state(gather_increments(lanes, structure, units, with_mean=True)) + forecast.members
    if settings.executor is None:
        job.update.require_memory(structure, job.obs, min(worker_count(), len(control.members)))
        if isinstance(job.prior, Posterior):
            job.prior.chunks()  # Factor the regressions once, on all threads, before the groups ask for them.
    tally.fitted(learnt, job.blend.share if job.blend else 0.0, np.inf, time.perf_counter() - began)

    lanes = [np.hstack(settings.run_groups(job, tally)) - job.members]
    widening = Widening(most=_NOISY if isinstance(job.update, StochasticScheme) else 1.0)
    del job  # It takes several times the ensemble's memory.
    updated = control.to_state(gather_increments(lanes, structure, units, with_mean=False))
    updated += forecast.members
    del lanes
    if not settings.is_calibrated:
        return uncalibrated(settings.domain, forecast, updated, iteration.limits)
    calibrated = calibrate(forecast, updated, control.linear, widening, settings.rules, steady=steady)
    return restore_constraints(settings.domain, calibrated, iteration.limits, settings.rules)


def _fit_prior(
    settings: Settings, control: ControlVariables, seed: np.random.SeedSequence
) -> tuple[Gibbs, Floats, tuple[Any, ...]]:
    """Fit the prior to the members. Return the sampler's job, each node's unit in it, and what the prior learnt."""
    structure, scheme = control.structure, scheme_of(settings.update)
    values = with_stand_ins(control.members, control.varying)
    neighbourhood = neighbourhood_of(structure)
    fitted = settings.prior.fit(neighbourhood, values)
    prior: Posterior | UsersPrior | None = posterior_of(fitted)
    if isinstance(prior, Posterior) and prior.was_fitted_to(structure, values):
        members, offset, scale = prior.data, prior.offset, prior.scale
    else:
        prior = UsersPrior(fitted, neighbourhood)
        members, offset, scale = members_by_rows(structure, values), np.zeros(len(structure)), np.ones(len(structure))
    units = scale * control.varying
    job = Gibbs(
        structure,
        members,
        obs=control.obs_in_units(offset, scale),
        prior=prior,
        units=None if scheme.is_built_in else _users_units(control, members[structure.row_of_node(), 0], units),
        update=scheme,
        iterations=settings.gibbs_rounds,
        tol=settings.gibbs_tol,
        seed=seed,
    )
    return job, units, tuple(fitted.learnt) if isinstance(fitted, Reporting) else ()


def _with_hybrid(job: Gibbs, training: Training, rules: Rules) -> tuple[Gibbs, list[Floats]]:
    """Give the job those parts of the default's covariance that drawn models can take: g, E and the narrow averages.

    Also return the increments under that covariance, which are free of the draws' noise.
    """
    rules = replace(rules, hole_sweeps=0, regional_share=0, groups=False)
    if not isinstance(job.update, LaneScheme):
        rules = replace(rules, cross_validation=0, outlier_weight=0)
    covariance = hybrid_covariance(sparse_model(training, rules), job.obs, rules)
    covariance, lanes = gaussian_update(covariance, job.obs, rules, tol=job.update.tol, run=Solves.on_threads)
    blend = covariance.for_solves()[1] if covariance.share or covariance.extra.any() else None
    return replace(job, obs=covariance.weighed(job.obs), blend=blend), lanes


def _users_units(control: ControlVariables, first: Floats, scale: Floats) -> Units:
    """Return the map from the sampler's units to the user's, which `POMM.unstandardise` offers to a user's update.

    It takes `first`, the first member in the sampler's units, to that member's state. The control variables that stand
    for predictions are only rescaled.
    """
    count = len(control.first_member)
    mixing = None
    if control.back is not None:
        mixing = sp.csr_array(sp.vstack([control.back[:count], sp.eye_array(len(first), format="csr")[count:]]))
    return Units(np.append(control.first_member, control.members[0, count:]), first, scale, mixing)


# ----------------------------------------------------------------------------------------------------------------------
# The work on one group of members: sampling their models, and updating each member under its own.

_EXPLODED = 1e6  # A draw this many times the ensemble's largest value comes from an unstable model. A judgement.
_FURTHEST = 6.0  # standard deviations, beyond which an auxiliary state would outweigh all the members. A judgement.
_GIBBS_STREAM, _UPDATE_STREAM = range(2)


class UsersPrior(NamedTuple):
    """A fitted prior that draws through its public method, and the neighbourhood that it was given."""

    fitted: FittedPrior
    neighbourhood: Neighbourhood

    def draw(self, member: int, auxiliary: Floats, rng: np.random.Generator) -> Parameters:
        """Draw one member's model, and check that it is a POMM on the right neighbourhood."""
        drawn = self.fitted.draw(member, auxiliary, rng)
        if not (isinstance(drawn, POMM) and drawn.neighbourhood is self.neighbourhood):
            raise TypeError("A fitted prior's draw must return a POMM on the neighbourhood that fit was given")
        return cast(Sequential, field_of(drawn)).parameters


@dataclass(frozen=True)
class Gibbs:
    """The sampler's job, which holds all that a worker needs to update any group of members.

    `members` has the shape (rows, members), and `obs` is in its units. `prior` is a `Posterior` if that was fitted to
    these very members, and can so draw for a whole group at once. A user's own update gets `units`.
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
        """Split the members into even groups that each fit the lanes. The groups do not depend on the workers."""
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
        """Sample the group's models, and update each member under its own."""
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
        """Draw each lane's auxiliary state x given its model θ and the observations, in place."""
        conditioner.draw(x, rngs)
        if not self.standardised:  # Standardised models are held steady as they are drawn.
            self._check_stable(models, x)
        conditioner.perturb(x, rngs, self.tol)
        if self.standardised:
            np.clip(x, -_FURTHEST, _FURTHEST, out=x)

    def _draw_models(
        self, models: Models, members: Sequence[int], own: Floats, x: Floats, rngs: Sequence[np.random.Generator]
    ) -> None:
        """Draw each lane's model θ given the ensemble, in which the auxiliary state x replaces its `own` member."""
        if isinstance(prior := self.prior, Posterior):
            prior.draw_into(models, members, own, x, rngs, prior.leave_out)
        else:
            models.assign([prior.draw(member, models.to_nodes(x[:, i]), rngs[i]) for i, member in enumerate(members)])

    def _update(self, models: Models, members: Sequence[int], states: Floats, conditioner: Conditioner) -> None:
        """Move each lane's member to the posterior under its model, in place."""
        rngs = self._streams(members, _UPDATE_STREAM)
        if isinstance(self.update, LaneScheme):
            return self.update.move_lanes(conditioner, states, rngs)

        def update_one(lane: int) -> None:
            field = Sequential(self.structure, models.parameters(lane), units=self.units)
            x = models.to_nodes(states[:, lane])
            states[:, lane] = self.update.apply(field, x, self.obs, rngs[lane])[models.order]

        thread_map(update_one, range(len(members)))

    def _streams(self, members: Sequence[int], purpose: int) -> list[np.random.Generator]:
        """Return a generator for each member. The update's streams are not the sampler's, so all updates see one θ."""
        keys = [(*self.seed.spawn_key, member, purpose) for member in members]
        return [
            np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed.entropy, spawn_key=key)))
            for key in keys
        ]

    def _check_stable(self, models: Models, x: Floats) -> None:
        """Refuse drawn models whose states x have exploded."""
        limit = _EXPLODED * max(self.members.max(), -self.members.min(), 1.0)
        if not -limit < x.min() <= x.max() < limit:
            node = self.structure.domain.label(models.order[np.argmin((np.abs(x) < limit).all(axis=1))])
            raise ConvergenceError(
                f"A drawn model is unstable: its values explode at node {node!r}. The prior is too vague for this "
                "ensemble. Use AdaptivePrior, a max-min order, more members or fewer parents."
            )
