"""One update of the members of a whole state, or of a tile: a covariance, a Gaussian update, and calibration."""

import functools
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._regression._balance import Balance, learn_balance
from gmrf_enkf._runtime._threads import use_workers
from gmrf_enkf.filtering._calibration._constraints import Constraints, find_constraints
from gmrf_enkf.filtering._calibration._guard import Widening, guard, standardised
from gmrf_enkf.filtering._calibration._inflation import NO_INFLATION, Widened, scaled, widen_observed
from gmrf_enkf.filtering._calibration._transforms import Transform
from gmrf_enkf.filtering._covariance._archive import Archive, without_balance
from gmrf_enkf.filtering._covariance._control import to_control_variables
from gmrf_enkf.filtering._latent import latent_observations, non_linear_rows, with_predictions
from gmrf_enkf.filtering._methods._interface import Proposal, Runner
from gmrf_enkf.filtering._methods._shared import Shared, default_method
from gmrf_enkf.filtering._settings import Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.observations._data import LinearData, stacked

_STEPS = 4  # for values that a transform makes non-linear. Measured: in one, a log-normal field overshoots fourfold.


class Updated(NamedTuple):
    """The members, and what holds among their nodes."""

    members: Floats
    constraints: Constraints | None = None


def update_members(
    settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally, archive: Archive | None = None
) -> Updated:
    """`forecast` holds the members, each followed by its predictions. They come back within their bounds."""
    if not (settings.transform or iteration.counted):
        return _gaussian_update(settings, forecast, iteration, tally, archive)
    transform = Transform.of(settings.transform, settings.domain, iteration.limits, forecast.shape[1])
    transform.check(forecast, settings.domain.label, "ensemble")
    bent = non_linear_rows(iteration.obs, transform)
    if not bent.any():
        return _latent_update(settings, forecast, iteration, tally, archive)
    members = forecast
    for number, seed in enumerate(iteration.seed.spawn(_STEPS)):
        step = iteration._replace(
            obs=iteration.obs.tempered(_STEPS),
            inflation=NO_INFLATION if number else iteration.inflation,
            seed=seed,
            ahead=iteration.ahead * _STEPS - number,
        )
        members = _latent_update(settings, *with_predictions(members, step, bent), tally, archive).members
        members = members[:, : forecast.shape[1]]
    return Updated(members)


def _latent_update(
    settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally, archive: Archive | None
) -> Updated:
    domain = settings.domain
    transform = Transform.of(settings.transform, domain, iteration.limits, forecast.shape[1])
    latent = transform.latent(forecast, domain)
    iteration = iteration._replace(obs=latent_observations(iteration, domain, transform, forecast, latent))
    if not settings.transform:
        return _gaussian_update(settings, forecast, iteration, tally, archive)
    if archive:
        archive = archive.memo.get("latent", functools.partial(_latent_archive, archive, transform, domain))
    iteration = iteration._replace(limits=transform.at(slice(len(domain))).latent_limits())
    updated = _gaussian_update(settings, latent, iteration, tally, archive).members
    return Updated(np.where(updated == latent, forecast, transform.back(updated)))


def _latent_archive(archive: Archive, transform: Transform, domain: Domain) -> Archive:
    transform = transform.at(slice(len(domain)))
    transform.check(archive.states, domain.label, "archive")
    return archive._replace(states=transform.latent(archive.states, domain))


def _gaussian_update(
    settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally, archive: Archive | None
) -> Updated:
    domain, method = settings.domain, settings.method
    count = len(domain)

    def within_bounds(members: Floats) -> Floats:
        if iteration.limits:
            iteration.limits.impose(members[:, :count])
        return members

    varying = has_spread(forecast)
    if not varying[:count].any() or (iteration.inflation.is_none and not varying[iteration.obs.H.indices].any()):
        return Updated(within_bounds(np.array(forecast, order="C")))
    inflated, widened = _inflated(settings, forecast, varying, iteration, archive)
    balance = _balance_of(settings, inflated, varying, iteration)
    proposal, linear = _proposal(settings, balance, inflated, varying, iteration, tally, archive)
    updated = np.add(proposal.changes, inflated, out=proposal.changes)
    if not method.calibrated:
        if widened:
            widened.give_back(updated)
        return Updated(within_bounds(updated))

    prior = standardised(inflated, varying, linear)
    steady = updated if proposal.steady is None else proposal.steady + inflated
    slack = np.full(len(varying), 1.0 if method.rules.guard else np.inf)
    slack[:count] += proposal.filled
    members, spreads = guard(prior, updated, steady, slack, proposal.widening)
    if widened:
        widened.give_back(members)
    within_bounds(members)
    constraints = None
    if method.rules.constraints:
        constraints = find_constraints(domain, prior, balance, linear, updated, spreads, iteration.limits)
    if constraints:
        constraints.restore(members)
        within_bounds(members)
    return Updated(members, constraints)


def _balance_of(settings: Settings, members: Floats, varying: Bools, iteration: Iteration) -> Balance | None:
    domain = settings.domain
    if not (settings.method.rules.balance and isinstance(domain, Variables)):
        return None
    inner = np.ones(len(domain), bool) if iteration.inner is None else iteration.inner
    return learn_balance(domain, members[:, : len(domain)], varying[: len(domain)], inner)


def _inflated(
    settings: Settings, forecast: Floats, varying: Bools, iteration: Iteration, archive: Archive | None
) -> tuple[Floats, Widened | None]:
    """Return the inflated forecast, and for a learnt inflation what it takes to give the unused part back."""
    domain, inflation = settings.domain, iteration.inflation
    if inflation.is_none:
        return forecast, None
    if inflation.learnt:

        def update(obs: LinearData) -> Floats:
            """The default filter finds the observed directions, since the sampler's would be noisy and dear."""
            own = settings if isinstance(settings.method, Shared) else settings._replace(method=default_method())
            plain = iteration._replace(obs=obs, inflation=NO_INFLATION, limits=None, ahead=1.0)
            return _gaussian_update(own, forecast, plain, Tally(), archive).members

        widened = widen_observed(inflation, forecast, varying, iteration.obs, domain, iteration.places, update)
        if widened and (widened.growth != 1).any():
            _restore_relations(settings, widened.members, forecast, varying, iteration)
        return widened.members if widened else forecast, widened
    factors = inflation.at(domain, np.append(np.arange(len(domain)), iteration.places))
    members = scaled(forecast, varying, factors)
    if isinstance(factors, np.ndarray):
        _restore_relations(settings, members, forecast, varying, iteration)
    return members, None


def _restore_relations(
    settings: Settings, inflated: Floats, forecast: Floats, varying: Bools, iteration: Iteration
) -> None:
    """Give members whose nodes were inflated unequally the forecast's exact relations and balances back, in place."""
    if not (settings.method.calibrated and settings.method.rules.constraints):
        return
    nothing = stacked([], len(varying))
    prior = standardised(forecast, varying, nothing)
    balance = _balance_of(settings, forecast, varying, iteration)
    widest = np.full(len(varying), (moments(inflated)[1] * prior.inverse).max())
    if constraints := find_constraints(settings.domain, prior, balance, nothing, forecast, widest, None):
        constraints.restore(inflated)


def _proposal(
    settings: Settings,
    balance: Balance | None,
    members: Floats,
    varying: Bools,
    iteration: Iteration,
    tally: Tally,
    archive: Archive | None,
) -> tuple[Proposal, LinearData]:
    """The method's change in the state and its predictions, and the observations that are linear in the state."""
    count = len(settings.domain)

    def no_change() -> tuple[Proposal, LinearData]:
        return Proposal(np.zeros(members.shape), Widening()), stacked([], len(varying))

    if not varying[iteration.obs.H.indices].any():
        return no_change()
    structure = settings.among(members[:, :count], varying[:count] if balance is None else balance.varying)
    problem = to_control_variables(structure, balance, members, varying, iteration.obs, iteration.places)
    if archive and len(iteration.places):
        raise ValueError(
            "An archive cannot be used with a non-linear observation, since it has no predictions. Under a transform, "
            "differences and values with correlated noise are non-linear too."
        )
    if archive and balance:
        archive = without_balance(archive, balance, members, settings.domain)
    problem = problem._replace(ahead=iteration.ahead, archive=archive)
    if not problem.varying[problem.obs.H.indices].any():
        return no_change()
    runner = Runner(settings.executor, settings.workers, settings.progress, tally)
    with use_workers(1 if members.size < settings.method.worth_threads else None):
        proposal = settings.method.propose(problem, iteration.seed, runner)
    return proposal if problem.back is None else proposal.through(problem.back), problem.linear
