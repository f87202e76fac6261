"""One update of the members of a whole state, or of a tile."""

import time
from collections.abc import Sequence

import numpy as np

from gmrf_enkf._arrays import Floats, has_spread
from gmrf_enkf._runtime._executors import Grouped, run_groups
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf.filtering._gibbs import Job, gibbs_job
from gmrf_enkf.filtering._guard._relations import find_relations
from gmrf_enkf.filtering._guard._restore import restore, standardised
from gmrf_enkf.filtering._guard._step import Widening, guard
from gmrf_enkf.filtering._setup._control import ControlProblem, to_control_variables
from gmrf_enkf.filtering._setup._cycle import Iteration
from gmrf_enkf.filtering._setup._fit import fit_prior
from gmrf_enkf.filtering._setup._settings import Settings
from gmrf_enkf.filtering._setup._tally import Tally
from gmrf_enkf.filtering._shared._job import shared_job
from gmrf_enkf.filtering._updates._one_model import Outcome, Solves


def update_members(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Floats:
    """`forecast` holds the members, each followed by its predictions."""
    obs, inflation, count = iteration.obs, iteration.inflation, len(settings.domain)
    varying = has_spread(forecast)
    if not (varying[obs.H.indices].any() and varying[:count].any()):
        return np.array(forecast, order="C")
    prior = inflation.widen(forecast, varying)
    problem = to_control_variables(settings, prior, varying, obs, iteration.places)
    change, widening = _change(settings, problem, iteration.seed, tally)
    updated = prior + (change if problem.back is None else (problem.back @ change.T).T)
    if not settings.adaptive:
        inflation.confine(updated, forecast, varying, obs)
        return updated
    before = standardised(prior, varying, problem.linear)
    members, relations = guard(prior, updated, widening, before.obs), find_relations(settings.domain, prior, varying)
    inflation.confine(members, forecast, varying, obs)
    restore(before, updated, members, relations, problem.derived)
    if relations and iteration.limits:
        iteration.limits.impose(state := members[:, :count])
        for each in relations:
            each.keep_within(state, prior[:, :count], before.spread[:count], iteration.limits)
    return members


def _change(
    settings: Settings, problem: ControlProblem, seed: np.random.SeedSequence, tally: Tally
) -> tuple[Floats, Widening]:
    """The change in each member's control variables, and the widening that the guard should add."""
    began, widening = time.perf_counter(), Widening()
    if not problem.varying[problem.obs.H.indices].any():
        return np.zeros(problem.members.shape), widening
    fitted = fit_prior(settings, problem)
    job: Solves | Job
    if settings.shared:
        job, radius, widening = shared_job(fitted, settings.update.tol)
    else:
        job, radius = gibbs_job(settings, fitted, seed), np.inf
    tally.fitted(fitted.learnt, job.blend.share if job.blend else 0.0, radius, time.perf_counter() - began)
    rows = _run(settings, job, len(fitted.data), tally)
    if settings.shared:  # Its lanes hold the deviations' changes, and then the mean's.
        rows = rows[:-1] + (rows[-1] - rows[:-1].mean(axis=0))
    else:
        rows -= fitted.data.T
    return rows.take(fitted.structure.places(), axis=1) * (fitted.scale * problem.varying), widening


def _run(settings: Settings, job: Grouped, size: int, tally: Tally) -> Floats:
    """The results of all groups, with a row for each lane."""
    results = np.empty((job.groups()[-1][-1] + 1, size))

    def collect(lanes: Sequence[int], outcome: Outcome) -> None:
        results[lanes[0] : lanes[-1] + 1] = outcome.states.T
        tally.add(outcome.stats, outcome.seconds)
        advance(len(lanes))

    with bar(settings.progress, len(results), "member") as advance:
        run_groups(job, settings.executor, settings.workers, collect)
    return results
