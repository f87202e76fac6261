"""The model that all members share, and the solves that update them under it."""

import time
from dataclasses import dataclass
from typing import cast

import numpy as np

from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._posterior import Posterior, with_stand_ins
from gmrf_enkf.filtering._calibration._guard import Widening
from gmrf_enkf.filtering._covariance._averages import with_narrow_averages
from gmrf_enkf.filtering._covariance._control import ControlProblem
from gmrf_enkf.filtering._covariance._held_out import held_out_share
from gmrf_enkf.filtering._covariance._localisation import localise
from gmrf_enkf.filtering._covariance._surprise import extra_variances, predictions, shortfall
from gmrf_enkf.filtering._covariance._training import training_of
from gmrf_enkf.filtering._methods._interface import Method, Proposal, Runner, by_members
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of
from gmrf_enkf.graphs._regions._overlap import regions_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.priors._regressions import posterior_of

# The members were in the fit, so the update narrows them too much. These mend that, over the root of their number.
_SPARSE_INBREEDING = 1.1  # Measured: with 10 members it takes the spread over the error from 0.8 to 1 on real fields.
_OWN_INBREEDING = 0.7  # Measured on Lorenz-96: 0 costs a third with 7 members, and 0.9 costs 3% with 20.


@dataclass(frozen=True)
class Shared(Method):
    name = "shared"
    worth_threads = 10_000

    def propose(self, problem: ControlProblem, seed: np.random.SeedSequence, run: Runner) -> Proposal:
        began = time.perf_counter()
        run.require_memory(problem, _lanes.width_of(np.float32), 0)
        structure, count = problem.structure, len(problem.members)
        fitted = self.prior.fit(neighbourhood_of(structure), with_stand_ins(problem.members, problem.varying))
        training = training_of(problem, cast(Posterior, posterior_of(fitted)))
        centre = centre_of(training.prior)
        predicted = predictions(training)
        (radius, local), whole = localise(training, predicted), held_out_share(training)
        radius, local = (np.inf, 0.0) if whole > local else (radius, local)
        regions = (
            structure.memo.get("regions", lambda: regions_of(structure.geography(), radius), radius) if local else None
        )
        blend = Blend(training.states, local or whole, extra_variances(training, predicted), regions)
        likelihood = with_narrow_averages(training, predicted, blend.share, centre).obs.likelihood()
        members = np.append(np.arange(count), -1)
        solves = Solves(
            structure, centre, likelihood, training.states, likelihood.d[None], self.scheme.tol, blend, members
        )
        linear, steep = _OWN_INBREEDING * local, _SPARSE_INBREEDING * (1 - blend.share)
        lacking = local * shortfall(training, predicted) if local else 0.0
        run.tally.fitted(training.prior.learnt, blend.share, radius, time.perf_counter() - began)
        changes = by_members(run(solves), structure.places(), training.scale * problem.varying, with_mean=True)
        return Proposal(changes, Widening(linear / np.sqrt(count), steep / np.sqrt(count), 1 + lacking))
