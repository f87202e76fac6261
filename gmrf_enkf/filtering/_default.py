"""The default filter, whose five steps `default_update` takes in the order of docs/method.md."""

import functools
import time

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._levels import fit_adaptive
from gmrf_enkf._regression._posterior import Posterior, with_stand_ins
from gmrf_enkf._rules import Rules
from gmrf_enkf.filtering._calibration import InflatedForecast, Widening, calibrate
from gmrf_enkf.filtering._constraints import Updated, restore_constraints
from gmrf_enkf.filtering._covariance import Covariance, gaussian_update, hybrid_covariance, sparse_model
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally
from gmrf_enkf.filtering._solve import gather_increments
from gmrf_enkf.filtering._training import ControlVariables, training_of
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of
from gmrf_enkf.priors import AdaptivePrior, posterior_of

TOLERANCE = 0.03  # of the update's solves, in spreads of the analysis. Measured: 1e-6 changes no score by 1%.
_FULL_SHARE = 0.4  # of the regions, from which on their inbreeding is in full. Measured: 0.7 costs turbulence a tenth.


def default_update(
    settings: Settings, forecast: InflatedForecast, control: ControlVariables, iteration: Iteration, tally: Tally
) -> Updated:
    """Update the M members of a forecast under one hybrid covariance, and calibrate the result.

    Steps 1 to 3 act on the `control` variables, standardised by the members' mean and spread. Steps 4 and 5 act on the
    state itself. Nothing is drawn at random.
    """
    rules, structure = settings.rules, control.structure
    began = time.perf_counter()

    # 1. A sparse model S: regress each node on its parents, under a prior that is learnt from the members.
    regressions = _fit_regressions(settings, control)
    model = sparse_model(training_of(regressions, control.of_state), rules, control.archive)

    # 2. The sample covariance P joins it within regions: C = (1 − b) D S D + b L ∘ P + E.
    obs = control.obs_in_units(regressions.offset, regressions.scale)
    covariance = hybrid_covariance(model, obs, rules, ahead=iteration.ahead)
    seconds = time.perf_counter() - began

    # 3. One Gaussian update. With T = I + K C Kᵀ, the mean moves by C Kᵀ T⁻¹ d, and each anomaly z by
    #    −C Kᵀ (T + T^½)⁻¹ K z. If cross-validation then gives P a global share g, C includes it and this is done again.
    run = functools.partial(settings.run_groups, tally=tally)
    covariance, lanes = gaussian_update(covariance, obs, rules, tol=settings.tol, run=run)
    tally.fitted(regressions.learnt, float(np.mean(covariance.share)), covariance.radius, seconds)
    tally.archive = model.archive_weight
    widening = _against_inbreeding(covariance, rules)
    hole_weights = model.hole_weights[structure.row_of_node()[: len(settings.domain)]]
    units = regressions.scale * control.varying
    del regressions, model, covariance, obs  # Together they take several times the ensemble's memory.
    updated = control.to_state(gather_increments(lanes, structure, units, with_mean=True))
    updated += forecast.members
    del lanes

    # 4. Calibration: shorten the step where the members contradict the model, and widen them against inbreeding.
    calibrated = calibrate(forecast, updated, control.linear, widening, rules, hole_weights=hole_weights)

    # 5. One projection restores the precise sums, the relations and the bounds.
    return restore_constraints(settings.domain, calibrated, iteration.limits, rules)


def _fit_regressions(settings: Settings, control: ControlVariables) -> Posterior:
    """Return the posterior of each node's regression under `AdaptivePrior`, or under a prior that forwards to it."""
    structure, states = control.structure, with_stand_ins(control.members, control.varying)
    if type(settings.prior) is AdaptivePrior:
        return fit_adaptive(structure, states, rules=settings.rules)
    found = posterior_of(settings.prior.fit(neighbourhood_of(structure), states))
    if found is None or not (found.settings.standardised and found.was_fitted_to(structure, states)):
        raise ValueError(
            f'method="shared" cannot take prior={type(settings.prior).__name__}(...), whose fit does not return '
            'AdaptivePrior().fit of the ensemble that it was given. Use method="gibbs".'
        )
    return found


def _against_inbreeding(covariance: Covariance, rules: Rules) -> Widening:
    """Return the widening that makes up for a gain that was estimated from the very members that it updates."""
    training = covariance.training
    root = np.sqrt(training.states.shape[1])  # √M

    def by_node(name: str) -> Floats | float:
        by_row = covariance.by_row(name)
        return by_row[training.structure.row_of_node()] if isinstance(by_row, np.ndarray) else by_row

    whole = by_node("whole")  # g
    regional = (1 - whole) * by_node("regional")  # b′ = (1 − g) b
    of_regions = np.minimum(regional / _FULL_SHARE, 1)  # s
    return Widening(
        linear=rules.regional_inbreeding * of_regions / root,
        steep=rules.sparse_inbreeding * (1 - regional - whole) / root,
        chance=rules.chance_inbreeding * (1 - of_regions) * (1 - whole),
        overall=np.minimum(np.sqrt(1 + regional * by_node("shortfall")), 1 + 1 / root),
        archive_weight=covariance.model.archive_weight,
    )
