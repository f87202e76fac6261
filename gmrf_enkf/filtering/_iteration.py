"""One update of the members of a whole state, or of a tile."""

import time
from collections.abc import Sequence

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._executors import Grouped, run_groups
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.filtering._gibbs import Job, gibbs_job
from gmrf_enkf.filtering._guard._relations import find_relations
from gmrf_enkf.filtering._guard._restore import restore
from gmrf_enkf.filtering._guard._standardised import standardised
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
    updated, widening = _change(settings, problem, iteration.seed, tally)
    updated = updated if problem.back is None else np.ascontiguousarray((problem.back @ updated.T).T)
    updated += prior
    if not settings.adaptive:
        inflation.confine(updated, forecast, varying, obs)
        return updated
    before = standardised(prior, varying, problem.linear)
    members, relations = guard(before, updated, widening), find_relations(settings.domain, prior, varying)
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
    data, places, units = fitted.data, fitted.structure.places(), fitted.scale * problem.varying
    del fitted  # Its observations take much room.
    groups, change = _run(settings, job, tally), np.empty(problem.members.shape)

    def of_nodes(nodes: slice) -> None:
        lanes = np.concatenate([group[places[nodes]].T for group in groups], dtype=float)
        if settings.shared:  # Its lanes hold the deviations' changes, and then the mean's.
            lanes = lanes[:-1] + (lanes[-1] - lanes[:-1].mean(axis=0))
        else:
            lanes -= data[places[nodes]].T
        np.multiply(lanes, units[nodes], out=change[:, nodes])

    over_spans(of_nodes, len(places), 2 * len(change))
    return change, widening


def _run(settings: Settings, job: Grouped, tally: Tally) -> list[Floats]:
    """The result of each group, with a column for each of its lanes."""
    results: dict[int, Floats] = {}

    def collect(lanes: Sequence[int], outcome: Outcome) -> None:
        results[lanes[0]] = outcome.states
        tally.add(outcome.stats, outcome.seconds)
        advance(len(lanes))

    with bar(settings.progress, job.groups()[-1][-1] + 1, "member") as advance:
        run_groups(job, settings.executor, settings.workers, collect)
    return [results[first] for first in sorted(results)]
