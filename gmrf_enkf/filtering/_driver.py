"""One analysis as its named steps, for members in memory and in chunks alike."""

import functools
from typing import Any

from gmrf_enkf._labels._containers import is_chunked
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import use_workers
from gmrf_enkf.filtering._analysis import Analysis, diagnose, with_table
from gmrf_enkf.filtering._calibration._inflation import Fixed
from gmrf_enkf.filtering._in_memory import MembersInMemory
from gmrf_enkf.filtering._members import Members
from gmrf_enkf.filtering._observed._augmented import Augmented
from gmrf_enkf.filtering._observed._screen import screen
from gmrf_enkf.filtering._report import table_of
from gmrf_enkf.filtering._settings import Cycle, Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.observations._observation import Observations, listed
from gmrf_enkf.observations._unplaced import selected


def run_analysis(
    settings: Settings, ensemble: Any, obs: Observations, member_dim: str | None, cycle: Cycle
) -> Analysis:
    """Update an ensemble that is in the user's form."""
    if not (settings.tiles and is_chunked(ensemble)):
        return _analyse(settings, Tally(), MembersInMemory(settings, ensemble, member_dim, cycle.layout), obs, cycle)
    from gmrf_enkf.filtering._tiling._chunked import MembersInChunks  # These need Dask, which is optional.
    from gmrf_enkf.filtering._tiling._cluster import explaining_losses

    with explaining_losses():
        return _analyse(settings, Tally(), MembersInChunks(settings, ensemble, member_dim, cycle.layout), obs, cycle)


def _analyse(settings: Settings, tally: Tally, members: Members, obs: Observations, cycle: Cycle) -> Analysis:
    parts = listed(obs)
    observed = Augmented(
        selected(parts, lambda part: not part.withheld), settings.domain, members.frame, cycle.iterations
    )
    members.predict(observed)
    innovations, reach = members.compare(observed)
    before = [(observed.obs.numbers, innovations.predicted, innovations.spread)]
    if any(part.withheld for part in parts):
        before += members.predicted(selected(parts, lambda part: part.withheld))()
    seen = screen(observed.obs, innovations, reach, cycle.inflation.factor, settings.screen)
    inflation, tempered = cycle.learn(seen.innovations), seen.obs.tempered(cycle.iterations)
    for number in range(cycle.iterations):
        if number:
            members.predict(observed)
        widening, seed = Fixed(1.0) if number else inflation, cycle.streams(number)
        iteration = Iteration(tempered, observed.places, widening, seed)
        with use_workers(settings.workers), serial_blas(), seen.blaming_outliers():
            members.update(iteration, tally, last=number == cycle.iterations - 1)
    ensemble, mean, std, sums = members.result()
    missing = sum(part.data.missing for part in parts)
    found = diagnose(members.failed, missing, sums, observed, seen, inflation, tally)
    analysis = Analysis(
        ensemble=ensemble, mean=mean, std=std, diagnostics=found, step=cycle.step, inflation=inflation.state
    )
    return with_table(analysis, functools.partial(table_of, parts, seen.left_out, before, members.predicted(parts)))
