"""One update of the members of a whole state, or of a tile."""

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._threads import use_workers
from gmrf_enkf.filtering._calibration._guard import Widening, guard
from gmrf_enkf.filtering._calibration._relations import find_relations
from gmrf_enkf.filtering._calibration._restore import restore
from gmrf_enkf.filtering._calibration._standardised import standardised
from gmrf_enkf.filtering._covariance._control import to_control_variables
from gmrf_enkf.filtering._cycle import Iteration
from gmrf_enkf.filtering._methods._interface import Proposal, Runner
from gmrf_enkf.filtering._settings import Settings
from gmrf_enkf.filtering._tally import Tally


def update_members(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Floats:
    """`forecast` holds the members, each followed by its predictions."""
    obs, inflation, count = iteration.obs, iteration.inflation, len(settings.domain)
    varying = has_spread(forecast)
    if not (varying[obs.H.indices].any() and varying[:count].any()):
        return np.array(forecast, order="C")
    prior = inflation.widen(forecast, varying)
    method = settings.method
    problem = to_control_variables(
        settings.domain, settings.among, method.balanced, prior, varying, obs, iteration.places
    )
    found = Proposal(np.zeros(problem.members.shape), Widening())
    if problem.varying[problem.obs.H.indices].any():
        with use_workers(1 if forecast.size < method.worth_threads else None):
            found = method.propose(
                problem, iteration.seed, Runner(settings.executor, settings.workers, settings.progress, tally)
            )
    changes, widening = [each for each in (found.changes, found.steady) if each is not None], found.widening
    if problem.back is not None:
        changes = [np.ascontiguousarray((problem.back @ change.T).T) for change in changes]
    updated, *steady = (np.add(change, prior, out=change) for change in changes)
    if not method.guarded:
        inflation.confine(updated, forecast, varying, obs)
        return updated
    before = standardised(prior, varying, problem.linear)
    members, relations = guard(before, updated, widening, *steady), find_relations(settings.domain, prior, varying)
    inflation.confine(members, forecast, varying, obs)
    restore(before, updated, members, relations, problem.derived)
    if relations and iteration.limits:
        iteration.limits.impose(state := members[:, :count])
        for each in relations:
            each.keep_within(state, prior[:, :count], before.spread[:count], iteration.limits)
    return members
