"""The default method: one covariance for all members, and one Gaussian update."""

import time
from dataclasses import dataclass

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._levels import fit_adaptive
from gmrf_enkf._regression._posterior import Posterior, with_stand_ins
from gmrf_enkf._rules import RULES
from gmrf_enkf.filtering._calibration._guard import Widening
from gmrf_enkf.filtering._covariance._archive import fit_archive
from gmrf_enkf.filtering._covariance._control import ControlProblem
from gmrf_enkf.filtering._covariance._hybrid import Covariance, learn_covariance, update
from gmrf_enkf.filtering._covariance._training import training_of
from gmrf_enkf.filtering._methods._interface import Method, Proposal, Runner, by_members
from gmrf_enkf.filtering._updates._public import Whitened, scheme_of
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.priors._adaptive import AdaptivePrior
from gmrf_enkf.priors._regressions import posterior_of

TOLERANCE = 0.03  # of the update's solves, in spreads of the analysis. Measured: 1e-6 changes no score by 1%.
_FULL_SHARE = 0.4  # of the regions, from which on their inbreeding is in full. Measured: 0.7 costs turbulence a tenth.


@dataclass(frozen=True)
class Shared(Method):
    """It needs the regressions of `AdaptivePrior`, from that or from a prior that forwards to it."""

    name = "shared"
    worth_threads = 10_000
    lanes = _lanes.width_of(np.float32)
    models = 0

    def propose(self, problem: ControlProblem, seed: np.random.SeedSequence, run: Runner) -> Proposal:
        began = time.perf_counter()
        prior = self._fit(problem.structure, with_stand_ins(problem.members, problem.varying))
        obs = problem.obs_in_units(prior.offset, prior.scale)
        archived = problem.archive and fit_archive(problem.archive, problem.structure, self.rules)
        covariance = learn_covariance(training_of(prior, problem.counted), obs, self.rules, problem.ahead, archived)
        seconds = time.perf_counter() - began
        covariance, groups = update(covariance, prior.data, obs, self.rules, self.scheme.tol, run.groups)
        run.tally.fitted(prior.learnt, float(np.mean(covariance.share)), covariance.radius, seconds)
        run.tally.archive = covariance.borrowed
        places = problem.structure.places()
        widening = self._widening(covariance)
        filled = covariance.filled[places[: len(problem.first)]]
        del covariance, obs  # They take much room.
        return Proposal(by_members(groups, places, prior.scale * problem.varying, True), widening, filled=filled)

    def _fit(self, structure: Structure, states: Floats) -> Posterior:
        if type(self.prior) is AdaptivePrior:
            return fit_adaptive(structure, states, rules=self.rules)
        found = posterior_of(self.prior.fit(neighbourhood_of(structure), states))
        if found is None or not (found.settings.standardised and found.was_fitted_to(structure, states)):
            raise ValueError(
                f'method="shared" cannot take prior={type(self.prior).__name__}(...), whose fit does not return '
                'AdaptivePrior().fit of the ensemble that it was given. Use method="gibbs".'
            )
        return found

    def _widening(self, covariance: Covariance) -> Widening:
        """The gain was estimated from the members that it updates, so their spread comes out too small."""
        training = covariance.training
        root = np.sqrt(training.states.shape[1])

        def by_node(name: str) -> Floats | float:
            by_row = covariance.by_row(name)
            return by_row[training.structure.places()] if isinstance(by_row, np.ndarray) else by_row

        whole, lacking = by_node("whole"), by_node("lacking")
        regional = (1 - whole) * by_node("regional")
        of_regions = np.minimum(regional / _FULL_SHARE, 1)
        return Widening(
            linear=self.rules.regional_inbreeding * of_regions / root,
            steep=self.rules.sparse_inbreeding * (1 - regional - whole) / root,
            chance=self.rules.chance_inbreeding * (1 - of_regions) * (1 - whole),
            overall=np.minimum(np.sqrt(1 + regional * lacking), 1 + 1 / root),
            borrowed=covariance.borrowed,
        )


def default_method() -> Shared:
    """Return the method of ``EnKF(graph)``."""
    return Shared(AdaptivePrior(), scheme_of(Whitened(tol=TOLERANCE)), RULES, calibrated=True)
