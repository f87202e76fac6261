"""One update of the members of a whole state, or of a tile."""

import time
from collections.abc import Sequence

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._executors import Grouped, run_groups
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._threads import over_spans, use_workers
from gmrf_enkf.filtering._gibbs import Job, gibbs_job, steady_solves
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
from gmrf_enkf.filtering._updates._methods import StochasticMethod
from gmrf_enkf.filtering._updates._one_model import Outcome, Solves

_NOISY = 1.05  # the growth in spread that perturbed observations may give. Measured: 1.02 leaves Lorenz-96 too narrow.
_WORTH_THREADS = 10_000  # values in the ensemble. With fewer, starting threads costs about what they save.


def update_members(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Floats:
    """`forecast` holds the members, each followed by its predictions."""
    obs, inflation, count = iteration.obs, iteration.inflation, len(settings.domain)
    varying = has_spread(forecast)
    if not (varying[obs.H.indices].any() and varying[:count].any()):
        return np.array(forecast, order="C")
    prior = inflation.widen(forecast, varying)
    problem = to_control_variables(settings, prior, varying, obs, iteration.places)
    with use_workers(1 if settings.shared and forecast.size < _WORTH_THREADS else None):
        changes, widening = _changes(settings, problem, iteration.seed, tally)
    if problem.back is not None:
        changes = [np.ascontiguousarray((problem.back @ change.T).T) for change in changes]
    updated, *steady = (np.add(change, prior, out=change) for change in changes)
    if not settings.adaptive:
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


def _changes(
    settings: Settings, problem: ControlProblem, seed: np.random.SeedSequence, tally: Tally
) -> tuple[list[Floats], Widening]:
    """The change in each member's control variables, perhaps a steady one for the guard to judge, and its widening."""
    began, widening = (
        time.perf_counter(),
        Widening(most=_NOISY if isinstance(settings.update, StochasticMethod) else 1.0),
    )
    if not problem.varying[problem.obs.H.indices].any():
        return [np.zeros(problem.members.shape)], widening
    fitted = fit_prior(settings, problem)
    job: Solves | Job
    if settings.shared:
        job, radius, widening = shared_job(fitted, settings.update.tol)
    else:
        job, radius = gibbs_job(settings, fitted, seed), np.inf
    tally.fitted(fitted.learnt, job.blend.share if job.blend else 0.0, radius, time.perf_counter() - began)
    data, places, units = fitted.data, fitted.structure.places(), fitted.scale * problem.varying
    del fitted  # Its observations take much room.
    groups = _run(settings, job, tally)
    if isinstance(job, Solves):
        return [_by_members(groups, places, units, with_mean=True)], widening
    found = [np.hstack(groups) - data, *([steady_solves(job).everything()] if settings.adaptive else [])]
    return [_by_members([each], places, units, with_mean=False) for each in found], widening


def _by_members(groups: list[Floats], places: Ints, units: Floats, with_mean: bool) -> Floats:
    """Changes in lanes, in the state's order and units. `with_mean`, they are the deviations' and then the mean's."""
    change = np.empty((sum(group.shape[1] for group in groups) - with_mean, len(places)))

    def of_nodes(nodes: slice) -> None:
        lanes = np.concatenate([group[places[nodes]].T for group in groups], dtype=float)
        lanes = lanes[:-1] + (lanes[-1] - lanes[:-1].mean(axis=0)) if with_mean else lanes
        np.multiply(lanes, units[nodes], out=change[:, nodes])

    over_spans(of_nodes, len(places), 2 * len(change))
    return change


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
