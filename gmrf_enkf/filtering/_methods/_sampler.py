"""The paper's method, which draws a model for each member."""

import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._posterior import Posterior, members_by_rows, with_stand_ins
from gmrf_enkf._runtime._threads import worker_count
from gmrf_enkf.fields._sequential import Units
from gmrf_enkf.filtering._calibration._guard import Widening
from gmrf_enkf.filtering._covariance._control import ControlProblem
from gmrf_enkf.filtering._covariance._hybrid import learn_covariance, update
from gmrf_enkf.filtering._covariance._training import training_of
from gmrf_enkf.filtering._methods._gibbs import Gibbs, UsersPrior
from gmrf_enkf.filtering._methods._interface import Method, Proposal, Runner, by_members
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.filtering._updates._schemes import LaneScheme, StochasticScheme
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.priors._protocols import Reporting
from gmrf_enkf.priors._regressions import posterior_of

_NOISY = 1.05  # the growth in spread that perturbed observations may give. Measured: 1.02 leaves Lorenz-96 too narrow.


@dataclass(frozen=True)
class Sampler(Method):
    """`rounds` and `tol` are those of the Gibbs sampler."""

    rounds: int
    tol: float
    name = "gibbs"
    worth_threads = 0
    lanes = _lanes.WIDTH
    models = 1

    def propose(self, problem: ControlProblem, seed: np.random.SeedSequence, run: Runner) -> Proposal:
        began = time.perf_counter()
        structure = problem.structure
        job, units, learnt = self._job(problem, seed)
        steady = None
        if isinstance(job.prior, Posterior) and job.standardised and self.scheme.is_ours:
            job, groups = self._with_hybrid(job, job.prior, problem)
            steady = by_members(groups, structure.places(), units, with_mean=True)
        if run.executor is None:
            self.scheme.require_memory(structure, job.obs, min(worker_count(), len(problem.members)))
            if isinstance(job.prior, Posterior):
                job.prior.chunks()
        run.tally.fitted(learnt, job.blend.share if job.blend else 0.0, np.inf, time.perf_counter() - began)
        changes = by_members([np.hstack(run.groups(job)) - job.members], structure.places(), units, with_mean=False)
        return Proposal(changes, Widening(most=_NOISY if isinstance(self.scheme, StochasticScheme) else 1.0), steady)

    def _with_hybrid(self, job: Gibbs, prior: Posterior, problem: ControlProblem) -> tuple[Gibbs, list[Floats]]:
        """Add the parts of the default's covariance that drawn models can take. Also return the update under it."""
        rules = replace(self.rules, hole_sweeps=0, regional_share=0, groups=False)
        if not isinstance(self.scheme, LaneScheme):
            rules = replace(rules, cross_validation=0, outlier_weight=0)
        covariance = learn_covariance(training_of(prior, problem.counted), job.obs, rules)
        covariance, groups = update(covariance, job.members, job.obs, rules, self.scheme.tol, Solves.on_threads)
        blend = covariance.for_solves()[1] if covariance.share or covariance.extra.any() else None
        return replace(job, obs=covariance.weighed(job.obs), blend=blend), groups

    def _job(self, problem: ControlProblem, seed: np.random.SeedSequence) -> tuple[Gibbs, Floats, tuple]:
        """Fit the prior. Also return each node's unit in the job, and what the prior learnt."""
        structure = problem.structure
        values = with_stand_ins(problem.members, problem.varying)
        neighbourhood = neighbourhood_of(structure)
        fitted = self.prior.fit(neighbourhood, values)
        prior: Posterior | UsersPrior | None = posterior_of(fitted)
        if isinstance(prior, Posterior) and prior.was_fitted_to(structure, values):
            members = prior.data
            offset = prior.offset
            scale = prior.scale
        else:
            prior = UsersPrior(fitted, neighbourhood)
            members = members_by_rows(structure, values)
            offset = np.zeros(len(structure))
            scale = np.ones(len(structure))
        units = scale * problem.varying
        for_users = None if self.scheme.is_ours else _units(problem, members[structure.places(), 0], units)
        obs = problem.obs_in_units(offset, scale)
        job = Gibbs(structure, members, obs, prior, for_users, self.scheme, self.rounds, self.tol, seed)
        return job, units, tuple(fitted.learnt) if isinstance(fitted, Reporting) else ()


def _units(problem: ControlProblem, first: Floats, scale: Floats) -> Units:
    """They take the `first` member's data to its state. The components of predictions are only rescaled."""
    count = len(problem.first)
    mixing = None
    if problem.back is not None:
        mixing = sp.csr_array(sp.vstack([problem.back[:count], sp.eye_array(len(first), format="csr")[count:]]))
    return Units(np.append(problem.first, problem.members[0, count:]), first, scale, mixing)
