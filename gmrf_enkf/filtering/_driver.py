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
from gmrf_enkf.filtering._observed._screen import beyond_limit, screen
from gmrf_enkf.filtering._observed._series import shifted, warn_of_shifts
from gmrf_enkf.filtering._observed._sites import counted_in, with_counts
from gmrf_enkf.filtering._report import table_of
from gmrf_enkf.filtering._settings import Cycle, Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.observations._observation import Observations, unwrapped
from gmrf_enkf.observations._unplaced import Unplaced, selected


def run_analysis(
    settings: Settings, ensemble: Any, obs: Observations, member_dim: str | None, cycle: Cycle
) -> Analysis:
    """Update an ensemble that is in the user's form."""
    if not (settings.tiles and is_chunked(ensemble)):
        form = ArrayForm(ensemble, settings.domain, member_dim, cycle.layout)
        return _analyse(settings, Tally(), MembersInMemory(settings, form, cycle.archive), obs, cycle)
    from gmrf_enkf.filtering._tiling._chunked import MembersInChunks  # These need Dask, which is optional.
    from gmrf_enkf.filtering._tiling._cluster import explaining_losses

    with explaining_losses():
        tally = Tally()
        members = MembersInChunks(settings, ensemble, member_dim, cycle.layout, cycle.archive)
        return _analyse(settings, tally, members, obs, cycle)


class Assimilation:
    """Members that have been compared with the observations, and that then take them in by one step or by several.

    If an earlier round has screened the observations, `left_out` holds its verdict.
    """

    def __init__(
        self,
        settings: Settings,
        members: Members,
        parts: list[Unplaced],
        cycle: Cycle,
        left_out: tuple[int, ...] | None = None,
    ) -> None:
        self._settings = settings
        self._members = members
        self._cycle = cycle
        used = selected(parts, lambda part: not part.withheld)
        self.observed = observed = Augmented(used, settings.domain, members.frame, cycle.iterations)
        members.predict(observed)
        self.innovations, reach = members.compare(observed)
        self._counted = counted_in(used)
        if self._counted:
            self.innovations = with_counts(self.innovations, observed.obs.numbers, self._counted)
        factor = cycle.inflation.factor
        is_first = left_out is None
        if left_out is None:
            left_out = beyond_limit(observed.obs, self.innovations.normalised(factor), observed.series, settings.screen)
        self.seen = screen(observed.obs, self.innovations, reach if is_first else None, factor, left_out)
        self.inflation = cycle.learn(self.seen.innovations)
        self.shifts: dict[int, float] = {}
        self._look_for_shifts()

    def predict_again(self) -> None:
        self._members.predict(self.observed)
        self._look_for_shifts()

    def _look_for_shifts(self) -> None:
        """One that the prior's spread hides shows when the other places have narrowed it."""
        if self.observed.series is not None and not self.shifts:
            self.shifts = shifted(self.observed.series.without(self.seen.left_out))
            warn_of_shifts(self.shifts, self._settings.domain.label)

    def update(self, number: int, step: float, remaining: float, tally: Tally) -> None:
        """Take in the part `step` of the likelihood, out of the part that is `remaining`."""
        widening = Fixed(1.0) if number else self.inflation
        obs = self.seen.obs.tempered(1 / step)
        seed = self._cycle.streams(number)
        iteration = Iteration(obs, self.observed.places, widening, seed, ahead=remaining / step, counted=self._counted)
        with use_workers(self._settings.workers), serial_blas(), self.seen.blaming_outliers():
            self._members.update(iteration, tally, last=remaining <= step)


def _analyse(settings: Settings, tally: Tally, members: Members, obs: Observations, cycle: Cycle) -> Analysis:
    parts = unwrapped(obs)
    work = Assimilation(settings, members, parts, cycle)
    before = [(work.observed.obs.numbers, work.innovations.predicted, work.innovations.spread)]
    if any(part.withheld for part in parts):
        before += members.predicted(selected(parts, lambda part: part.withheld))()
    for number in range(cycle.iterations):
        if number:
            work.predict_again()
        work.update(number, *equal_step(number, cycle.iterations), tally)
    ensemble, mean, std, sums = members.result()
    missing = sum(part.data.missing for part in parts)
    found = diagnose(members.failed, missing, sums, work.observed, work.seen, work.inflation, tally)
    analysis = Analysis(
        ensemble=ensemble, mean=mean, std=std, diagnostics=found, step=cycle.step, inflation=work.inflation.state
    )
    after = members.predicted(parts)
    return with_table(analysis, functools.partial(table_of, parts, work.seen.left_out, before, after))


def equal_step(number: int, count: int) -> tuple[float, float]:
    """The part of the likelihood that one of so many updates takes in, and the part that remains before it."""
    return 1 / count, (count - number) / count
