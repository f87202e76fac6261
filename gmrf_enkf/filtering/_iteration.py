"""One update of the members of a whole state or of a tile, up to where the two filters part.

`update_members` applies any transform, inflates the forecast, and writes it in control variables. It then calls
`default_update` or `gibbs_update`.
"""

import functools

import numpy as np

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._regression._balance import Balance, learn_balance
from gmrf_enkf._rules import RULES
from gmrf_enkf._runtime._threads import Memo, use_workers
from gmrf_enkf.filtering._calibration import Calibrated, InflatedForecast, Widening, calibrate, standardised
from gmrf_enkf.filtering._constraints import (
    Limits,
    Updated,
    find_constraints,
    restore_constraints,
    uncalibrated,
    within,
)
from gmrf_enkf.filtering._covariance import without_balance
from gmrf_enkf.filtering._default import TOLERANCE, default_update
from gmrf_enkf.filtering._gibbs import gibbs_update
from gmrf_enkf.filtering._inflation import NO_INFLATION, Widened, nodes_seen, scaled, widen_observed
from gmrf_enkf.filtering._placeless import crowded_parameters, regressed
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally
from gmrf_enkf.filtering._sites import Propagation, largest_observed
from gmrf_enkf.filtering._training import Archive, ControlVariables, to_control_variables
from gmrf_enkf.filtering._transforms import Transform, as_predictions, non_linear_rows
from gmrf_enkf.filtering._updates import Whitened
from gmrf_enkf.observations._data import LinearData, stacked
from gmrf_enkf.priors import AdaptivePrior

_STEPS = 4  # for values that a transform makes non-linear. Measured: in one, a log-normal field overshoots fourfold.
_SWEEPS = 5  # of expectation propagation, at most. Measured: beside one, they lower the CRPS of rain by a tenth.
_WORTH_THREADS = 10_000  # the fewest values in an ensemble for which the default filter gains by starting threads


def update_members(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Updated:
    """Update the members of a whole state or of one tile, and return them within their bounds.

    `forecast` has the shape (members, columns): each member's nodes, followed by its predictions.
    """
    if not (settings.transform or iteration.counts):
        return _gaussian_update(settings, forecast, iteration, tally)
    domain = settings.domain
    transform = Transform.of(settings.transform, domain, iteration.limits, np.arange(forecast.shape[1]))
    if not settings.transform:
        return _propagate(settings, forecast, forecast, transform, iteration, tally)
    transform.check(forecast, domain.label, "ensemble")
    transform = transform.fitted(forecast, domain, largest_observed(iteration.obs, iteration.counts, transform))
    if archive := iteration.archive:
        of_nodes = transform.at(slice(len(domain)))
        latent = functools.partial(_latent_archive, archive, of_nodes, domain)
        iteration = iteration._replace(archive=archive.memo.get("latent", latent, of_nodes.shift.tobytes()))
    if (non_linear := non_linear_rows(iteration.obs, transform)).any():
        members = _update_in_steps(settings, forecast, transform, non_linear, iteration, tally)
    else:
        members = _update_latent_state(settings, forecast, transform, iteration, tally)
    return _in_users_units(settings, forecast, members, transform, iteration)


def _update_in_steps(
    settings: Settings, forecast: Floats, transform: Transform, non_linear: Bools, iteration: Iteration, tally: Tally
) -> Floats:
    """Update a transformed state by ES-MDA, since the transform has made the marked values non-linear."""
    members = forecast
    for number, seed in enumerate(iteration.seed.spawn(_STEPS)):
        members, obs, nodes = as_predictions(members, iteration.obs.tempered(_STEPS), non_linear)
        step = iteration._replace(
            obs=obs,
            prediction_nodes=np.append(iteration.prediction_nodes, nodes),
            inflation=NO_INFLATION if number else iteration.inflation,
            seed=seed,
            ahead=iteration.ahead * _STEPS - number,
        )
        members = _update_latent_state(settings, members, transform.extended(len(nodes)), step, tally)
        members = members[:, : forecast.shape[1]]
    return members


def _update_latent_state(
    settings: Settings, forecast: Floats, transform: Transform, iteration: Iteration, tally: Tally
) -> Floats:
    """Transform the members, update them by Gaussian stand-ins for the observations, and transform them back."""
    domain = settings.domain
    latent = transform.latent(forecast, domain)
    iteration = iteration._replace(limits=transform.at(slice(len(domain))).latent_limits())
    updated = _propagate(settings, forecast, latent, transform, iteration, tally).members
    return transform.to_state(updated, latent, forecast, domain)


def _propagate(
    settings: Settings, forecast: Floats, latent: Floats, transform: Transform, iteration: Iteration, tally: Tally
) -> Updated:
    """Update the `latent` members by expectation propagation. Each sweep updates the same forecast, by better sites."""
    domain = settings.domain
    factors = iteration.inflation.at(domain, nodes_seen(iteration.obs, domain, iteration.prediction_nodes))
    sites = Propagation(iteration.obs, iteration.counts, transform, x=forecast, u=latent, inflation=factors)
    for sweep in range(1, _SWEEPS + 1):
        updated = _gaussian_update(settings, latent, iteration._replace(obs=sites.observations()), tally)
        if sweep == _SWEEPS or not sites.refit(updated.members):
            break
    return updated


def _latent_archive(archive: Archive, transform: Transform, domain: Domain) -> Archive:
    """Return the archive's latent states."""
    transform.check(archive.states, domain.label, "archive")
    return Archive(transform.latent(archive.states, domain), Memo())


def _in_users_units(
    settings: Settings, forecast: Floats, members: Floats, transform: Transform, iteration: Iteration
) -> Updated:
    """Restore the relations and the precise sums that are linear in the state itself, but not in the latent state."""
    count = len(settings.domain)
    obs = iteration.obs
    summing = (np.diff(obs.H.indptr) > 1) & (abs(obs.H[:, count:]).sum(axis=1) == 0)
    for each in iteration.counts:
        summing[each.among(obs.numbers)[0]] = False
    rows = np.flatnonzero(summing)
    limits = transform.at(slice(count)).within_reach(iteration.limits, members[:, :count])
    return with_relations(settings, forecast, members, limits, obs.only(rows, obs.H[rows][:, :count]), iteration.inner)


def with_relations(
    settings: Settings,
    forecast: Floats,
    members: Floats,
    limits: Limits | None,
    sums: LinearData | None = None,
    inner: Bools | None = None,
) -> Updated:
    """Give the `members` the forecast's exact relations back, in place, and make them meet any precise `sums`."""
    count = len(settings.domain)
    if not (settings.is_calibrated and settings.rules.constraints) or np.array_equal(members, forecast):
        return Updated(members)
    forecast, state = np.ascontiguousarray(forecast[:, :count]), members[:, :count]
    varying = has_spread(forecast)
    sums = stacked([], count) if sums is None else sums
    before = standardised(forecast, varying, sums)
    spreads = moments(state)[1] * before.inverse
    balance = _balance_of(settings, forecast, varying, inner)
    as_calibrated = Calibrated(state, spreads, before, updated=state, obs=sums, balance=balance)
    constraints = find_constraints(settings.domain, as_calibrated, limits)
    if constraints:
        # Every variable has had a sound update, so none follows the others. Each moves as its variance allows.
        constraints = constraints._replace(derived=np.zeros(len(constraints.nodes)))
        constraints.restore(state)
        within(limits, state, count)
    return Updated(members, constraints)


def _gaussian_update(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Updated:
    """Update the members by Gaussian observations.

    If the parameters without a place are too many for the members, simulated values move them by `regressed`. The
    linear values then follow in an update of their own.
    """
    count, obs = len(settings.domain), iteration.obs
    is_simulated = len(iteration.prediction_nodes) > 0 and settings.is_calibrated
    if not is_simulated or len(crowded := crowded_parameters(settings.domain, forecast)) == 0:
        return _inflate_and_update(settings, forecast, iteration, tally)
    simulated = abs(obs.H[:, count:]).sum(axis=1) > 0
    first = iteration._replace(obs=obs.only(np.flatnonzero(simulated)))
    has_others = len(crowded) < count
    members = _inflate_and_update(settings, forecast, first, tally).members if has_others else forecast.copy()
    factors = iteration.inflation.at(settings.domain, np.append(np.arange(count), iteration.prediction_nodes))
    inflated = scaled(forecast, has_spread(forecast), factors)
    members[:, crowded] = regressed(inflated[:, crowded], inflated, first.obs)
    within(iteration.limits, members, count)
    updated = with_relations(settings, forecast, members, iteration.limits, inner=iteration.inner)
    if simulated.all():
        return updated
    rows = np.flatnonzero(~simulated)
    linear = obs.only(rows, obs.H[rows][:, :count])
    second = iteration._replace(obs=linear, prediction_nodes=np.empty(0, np.int64), inflation=NO_INFLATION)
    members[:, :count] = _inflate_and_update(settings, members[:, :count].copy(), second, tally).members
    return Updated(members)


def _inflate_and_update(settings: Settings, members: Floats, iteration: Iteration, tally: Tally) -> Updated:
    """Inflate the members, and hand them to the default filter or to the sampler. All observations are Gaussian."""
    varying = has_spread(members)
    is_seen = varying[iteration.obs.H.indices].any()
    if not varying[: len(settings.domain)].any() or (iteration.inflation.is_none and not is_seen):
        return Updated(within(iteration.limits, np.array(members, order="C"), len(settings.domain)))
    inflated, widened = _inflate(settings, members, varying, iteration)
    forecast = InflatedForecast(inflated, varying, _balance_of(settings, inflated, varying, iteration.inner), widened)
    control = _control_variables(settings, forecast, iteration) if is_seen else None
    if control is None or not control.varying[control.obs.H.indices].any():
        return _without_update(settings, forecast, iteration)
    if settings.method == "gibbs":
        return gibbs_update(settings, forecast, control, iteration, tally)
    with use_workers(1 if members.size < _WORTH_THREADS else None):
        return default_update(settings, forecast, control, iteration, tally)


def _without_update(settings: Settings, forecast: InflatedForecast, iteration: Iteration) -> Updated:
    """Return an inflated forecast that no observation informs, as in an empty tile, with its constraints."""
    if not settings.is_calibrated:
        return uncalibrated(settings.domain, forecast, np.array(forecast.members, order="C"), iteration.limits)
    nothing = stacked([], len(forecast.varying))
    calibrated = calibrate(forecast, forecast.members, nothing, Widening(), settings.rules)
    return restore_constraints(settings.domain, calibrated, iteration.limits, settings.rules)


def _control_variables(settings: Settings, forecast: InflatedForecast, iteration: Iteration) -> ControlVariables:
    """Choose the neighbourhood, and write the forecast, the observations and any archive in control variables."""
    count = len(settings.domain)
    members, varying, balance, _ = forecast
    structure = settings.structure_for(members[:, :count], varying[:count] if balance is None else balance.varying)
    control = to_control_variables(structure, balance, members, varying, iteration.obs, iteration.prediction_nodes)
    if (archive := iteration.archive) is None:
        return control
    if len(iteration.prediction_nodes):
        raise ValueError(
            "An archive cannot be used with a non-linear observation, since it has no predictions. Under a transform, "
            "differences and values with correlated noise are non-linear too."
        )
    return control._replace(archive=without_balance(archive, balance, members, settings.domain) if balance else archive)


def _balance_of(settings: Settings, members: Floats, varying: Bools, inner: Bools | None) -> Balance | None:
    """Learn the balance between the variables, if there are several and the prior is adaptive."""
    domain = settings.domain
    if not (settings.rules.balance and isinstance(domain, Variables)):
        return None
    inner = np.ones(len(domain), bool) if inner is None else inner
    return learn_balance(domain, members[:, : len(domain)], varying[: len(domain)], inner)


def _inflate(
    settings: Settings, members: Floats, varying: Bools, iteration: Iteration
) -> tuple[Floats, Widened | None]:
    """Return the inflated members, and for a learnt inflation what it takes to give the unused part back."""
    domain, inflation = settings.domain, iteration.inflation
    if inflation.is_none:
        return members, None
    if inflation.learnt:

        def update(obs: LinearData) -> Floats:
            """Find the observed directions with the default filter, since the sampler's would be noisy and costly."""
            default = settings
            if settings.method == "gibbs":
                whitened = Whitened(tol=TOLERANCE)
                default = settings._replace(method="shared", prior=AdaptivePrior(), update=whitened, rules=RULES)
            plain = iteration._replace(obs=obs, inflation=NO_INFLATION, limits=None, ahead=1.0)
            return _inflate_and_update(default, members, plain, Tally()).members

        widened = widen_observed(inflation, members, varying, iteration.obs, domain, iteration.prediction_nodes, update)
        if widened and (widened.growth != 1).any():
            _restore_relations(settings, widened.members, members, varying, iteration)
        return widened.members if widened else members, widened
    factors = inflation.at(domain, np.append(np.arange(len(domain)), iteration.prediction_nodes))
    inflated = scaled(members, varying, factors)
    if isinstance(factors, np.ndarray):
        _restore_relations(settings, inflated, members, varying, iteration)
    return inflated, None


def _restore_relations(
    settings: Settings, inflated: Floats, forecast: Floats, varying: Bools, iteration: Iteration
) -> None:
    """Give members whose nodes were inflated unequally the forecast's exact relations and balances back, in place."""
    if not (settings.is_calibrated and settings.rules.constraints):
        return
    nothing = stacked([], len(varying))
    before = standardised(forecast, varying, nothing)
    widest = np.full(len(varying), (moments(inflated)[1] * before.inverse).max())
    balance = _balance_of(settings, forecast, varying, iteration.inner)
    as_calibrated = Calibrated(
        inflated, spreads=widest, forecast=before, updated=forecast, obs=nothing, balance=balance
    )
    if constraints := find_constraints(settings.domain, as_calibrated, None):
        constraints.restore(inflated)
