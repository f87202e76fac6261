"""One analysis as its named steps, for members in memory and in chunks alike."""

import functools
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._containers import is_chunked
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import use_workers
from gmrf_enkf.filtering._analysis import Analysis, diagnose, with_table
from gmrf_enkf.filtering._calibration._adaptive import Learning
from gmrf_enkf.filtering._calibration._bounds import found_bounds
from gmrf_enkf.filtering._calibration._inflation import NO_INFLATION, nodes_seen
from gmrf_enkf.filtering._in_memory import MembersInMemory
from gmrf_enkf.filtering._members import Members
from gmrf_enkf.filtering._observed._augmented import Augmented
from gmrf_enkf.filtering._observed._screen import screened, to_leave_out, warn_of_idle
from gmrf_enkf.filtering._observed._series import shifted, warn_of_shifts
from gmrf_enkf.filtering._observed._sites import counted_in, with_counts
from gmrf_enkf.filtering._report import table_of
from gmrf_enkf.filtering._settings import Cycle, Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._observation import Observations, unwrapped
from gmrf_enkf.observations._unplaced import Unplaced, selected


def run_analysis(
    settings: Settings, ensemble: Any, obs: Observations, member_dim: str | None, cycle: Cycle
) -> tuple[Analysis, Learning]:
    """Update an ensemble that is in the user's form. Also return what the innovations have taught up to this step."""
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
        comparison = members.compare(observed)
        self._counted = counted_in(used)
        if self._counted:
            of_sites = with_counts(comparison.innovations, observed.obs.numbers, self._counted)
            comparison = comparison._replace(innovations=of_sites)
        self.innovations = comparison.innovations
        is_first = left_out is None
        if left_out is None:
            factors = self._factors(cycle.learning, observed.obs)
            left_out = to_leave_out(observed.obs, comparison, factors, observed.series, settings.screen)
        self.seen = screened(observed.obs, comparison, left_out)
        if is_first:
            warn_of_idle(self.seen)
        if found := found_bounds(settings.domain, comparison.extents, members.bounded, self.seen):
            members.keep_within(found)
        nodes = nodes_seen(self.seen.obs, settings.domain, observed.places)
        self.learning = cycle.learning.after(self.seen.innovations, nodes, members.count, cycle.step)
        self.shifts: dict[int, float] = {}
        self._look_for_shifts()

    def _factors(self, learning: Learning, obs: LinearData) -> Floats | float:
        """Return the inflation's factor on the predictions of each value."""
        if (inflation := learning.inflation).is_none:
            return 1.0
        return inflation.at(self._settings.domain, nodes_seen(obs, self._settings.domain, self.observed.places))

    def normalised_innovations(self) -> Floats:
        """Return the innovations of the values that are kept, over their expected size under this step's inflation."""
        return self.seen.innovations.normalised(self._factors(self.learning, self.seen.obs))

    def predict_again(self) -> None:
        self._members.predict(self.observed)
        if self.seen.idle.any() and self.observed.series is not None:  # The new predictions may differ among members.
            series = self.observed.series
            acting = np.isin(self.seen.obs.numbers, series.numbers[has_spread(series.residuals)])
            self.seen = self.seen._replace(idle=self.seen.idle & ~acting)
        self._look_for_shifts()

    def _look_for_shifts(self) -> None:
        """One that the prior's spread hides shows when the other places have narrowed it."""
        if self.observed.series is not None and not self.shifts:
            self.shifts = shifted(self.observed.series.without(self.seen.left_out))
            warn_of_shifts(self.shifts, self._settings.domain.label)

    def update(self, number: int, step: float, remaining: float, tally: Tally) -> None:
        """Take in the part `step` of the likelihood, out of the part that is `remaining`."""
        widening = NO_INFLATION if number else self.learning.inflation
        obs = self.seen.obs.tempered(1 / step)
        seed = self._cycle.streams(number)
        iteration = Iteration(obs, self.observed.places, widening, seed, ahead=remaining / step, counted=self._counted)
        with use_workers(self._settings.workers), serial_blas():
            self._members.update(iteration, tally, last=remaining <= step)


def _analyse(
    settings: Settings, tally: Tally, members: Members, obs: Observations, cycle: Cycle
) -> tuple[Analysis, Learning]:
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
    found = diagnose(members.failed, missing, sums, work.observed, work.seen, work.normalised_innovations(), tally)
    analysis = Analysis(
        ensemble=ensemble, mean=mean, std=std, diagnostics=found, step=cycle.step, inflation=work.learning.as_array()
    )
    after = members.predicted(parts)
    return with_table(
        analysis, functools.partial(table_of, parts, work.seen.left_out, work.seen.ignored, before, after)
    ), work.learning


def equal_step(number: int, count: int) -> tuple[float, float]:
    """The part of the likelihood that one of so many updates takes in, and the part that remains before it."""
    return 1 / count, (count - number) / count
