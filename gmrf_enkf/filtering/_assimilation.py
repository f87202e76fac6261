"""The course of one analysis: compare the members with the observations, screen those, update, and report.

The same code serves members in memory and members in Dask's chunks, through the protocol `Members`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, index_arrays, with_data
from gmrf_enkf._domains._composite import spans_of
from gmrf_enkf._ensembles._fill_values import extent_of
from gmrf_enkf._ensembles._forms import Layout, private_copy
from gmrf_enkf._ensembles._in_memory import ArrayForm, GivenArchive
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._containers import is_chunked
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import serial_blas, use_workers
from gmrf_enkf.filtering._analysis import Analysis, diagnose, predicted_by, table_of, with_table
from gmrf_enkf.filtering._constraints import Bounded, GivenAndFound, found_bounds
from gmrf_enkf.filtering._inflation import NO_INFLATION, Learning, nodes_seen
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._observed import (
    Augmented,
    MembersAgainstValues,
    Predicted,
    acting_rows,
    check_coast,
    coast_of,
    innovations_of,
    screened,
    simulated,
    to_leave_out,
    warn_of_idle,
)
from gmrf_enkf.filtering._past import Past
from gmrf_enkf.filtering._series import shifted, warn_of_shifts
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally, check_forecast, narrowing
from gmrf_enkf.filtering._sites import Likelihoods, check_links, counts_in
from gmrf_enkf.filtering._tiles import update_tiles
from gmrf_enkf.filtering._training import Archive
from gmrf_enkf.filtering._transforms import Means, Transform
from gmrf_enkf.linalg._csr import times_each
from gmrf_enkf.observations._arguments import Predictor
from gmrf_enkf.observations._data import LinearData, first_numbers, stacked
from gmrf_enkf.observations._observation import Observations, unwrapped
from gmrf_enkf.observations._unplaced import Unplaced, placed_on, selected


def run_analysis(
    settings: Settings,
    ensemble: Any,
    obs: Observations,
    *,
    step: int,
    learning: Learning,
    seed: np.random.SeedSequence,
    iterations: int,
    member_dim: str | None,
    archive: GivenArchive | None,
    layout: Layout | None = None,
    past: tuple[Any, ...] = (),
) -> tuple[Analysis, Learning]:
    """Analyse an ensemble that is in the user's form, at one step of a run.

    `learning` is what earlier steps have taught of the inflation, and is returned with this step added. In a run,
    `layout` is that of the first ensemble. `past` holds the earlier ensembles to smooth.
    """
    with ExitStack() as stack:
        tally = Tally()
        members: Members
        if settings.tiles and is_chunked(ensemble):
            from gmrf_enkf.filtering._dask import MembersInChunks, explaining_losses

            stack.enter_context(explaining_losses())
            members = MembersInChunks(settings, ensemble, member_dim, layout, archive)
        else:
            form = ArrayForm(ensemble, settings.domain, member_dim, layout)
            members = in_memory = MembersInMemory(settings, form, archive)
            earlier = Past(settings, past, form, member_dim) if past else None

        parts = unwrapped(obs)
        work = Assimilation(settings, members, parts, learning, seed, step=step, iterations=iterations)
        before = [(work.observed.obs.numbers, work.innovations.predicted, work.innovations.spread)]
        if any(part.withheld for part in parts):
            before += members.predicted(selected(parts, lambda part: part.withheld))()

        for number in range(iterations):
            if number:
                work.predict_again()
            work.update(number, *equal_weight(number, iterations), tally)

        if past and earlier:
            past = earlier.updated(in_memory.values, work.learning.inflation, in_memory.found)
        ensemble, mean, std, sums = members.result()
        after = members.predicted(parts)
    diagnostics = diagnose(
        work.observed,
        work.seen,
        tally,
        innovations=work.normalised_innovations(),
        failed=members.failed,
        missing=sum(part.data.missing for part in parts),
        sums=sums,
    )
    inflation = work.learning.as_array()
    analysis = Analysis(
        ensemble=ensemble, mean=mean, std=std, diagnostics=diagnostics, step=step, inflation=inflation, past=past
    )
    table = functools.partial(table_of, parts, work.seen.left_out, work.seen.ignored, before, after)
    return with_table(analysis, table), work.learning


def equal_weight(number: int, count: int) -> tuple[float, float]:
    """Return the ES-MDA weight 1/α of one of `count` equal iterations, and the weight that remains before it."""
    return 1 / count, (count - number) / count


class Assimilation:
    """Members that have been compared with the observations, and that then take them in by one or more iterations.

    Making one screens the values, looks for floors and ceilings, and learns the inflation. If an earlier round of a
    history match has screened the values already, `left_out` holds its verdict, and `conflicts` the nodes whose series
    it found to be shifted.
    """

    def __init__(
        self,
        settings: Settings,
        members: Members,
        parts: list[Unplaced],
        learning: Learning,
        seed: np.random.SeedSequence,
        *,
        step: int = 0,
        iterations: int = 1,
        left_out: tuple[int, ...] | None = None,
        conflicts: tuple[int, ...] = (),
    ) -> None:
        self._settings = settings
        self._members = members
        self._seed = seed
        self._step = step

        # Compare the members with the observed values.
        used = selected(parts, lambda part: not part.withheld)
        self.observed = observed = Augmented(used, settings.domain, members.frame, iterations)
        members.predict(observed)
        comparison = members.compare(observed)
        self._counts = counts_in(used)
        if self._counts or settings.transform:
            comparison = self._with_sites(comparison)
        self.innovations = comparison.innovations

        # Leave out the values that are absurd, or beyond the user's limit.
        is_first = left_out is None
        if left_out is None:
            factors = self._factors(learning, observed.obs)
            left_out = to_leave_out(observed.obs, comparison, factors, observed.series, settings.screen)
        self.seen = screened(observed.obs, comparison, left_out)
        if is_first:
            warn_of_idle(self.seen)

        # Learn from the values that are kept.
        if found := found_bounds(settings.domain, comparison.extents, members.bounded, self.seen):
            members.keep_within(found)
        nodes = nodes_seen(self.seen.obs, settings.domain, observed.prediction_nodes)
        self.learning = learning.after(self.seen.innovations, nodes, members.count, step)
        self.conflicts = conflicts
        self._look_for_shifts()

    def _with_sites(self, comparison: MembersAgainstValues) -> MembersAgainstValues:
        """Give counts the innovations of their Gaussian sites, and add the innovations on the latent scale."""
        obs, domain = self.observed.obs, self._settings.domain
        entries = Transform.of(self._settings.transform, domain, self._members.bounded, obs.H.indices)
        curved = with_data(obs.H, entries.is_curved * np.abs(obs.H.data)).sum(axis=1) > 0
        check_links(obs, self._counts, comparison, curved)
        plain = comparison.innovations
        if self._counts:
            as_given = Means.of(obs, Transform.of({}, domain, None, obs.H.indices))
            plain = Likelihoods(obs, self._counts, as_given).innovations(plain, plain.predicted, plain.spread)
        if not curved.any():
            return comparison._replace(innovations=plain)
        means = Means.of(obs, entries)
        latent = Likelihoods(obs, self._counts, means).innovations(plain, *self._members.latent_moments(obs, means))
        return comparison._replace(innovations=plain, latent=latent)

    def _factors(self, learning: Learning, obs: LinearData) -> Floats | float:
        """Return the inflation's factor on the predictions of each value."""
        if (inflation := learning.inflation).is_none:
            return 1.0
        return inflation.at(
            self._settings.domain, nodes_seen(obs, self._settings.domain, self.observed.prediction_nodes)
        )

    def normalised_innovations(self) -> Floats:
        """Return the innovations of the values that are kept, over their expected size under this step's inflation."""
        return self.seen.innovations.normalised(self._factors(self.learning, self.seen.obs))

    def predict_again(self) -> None:
        """Give the members fresh predictions before a further iteration."""
        self._members.predict(self.observed)
        if self.seen.idle.any() and self.observed.series is not None:  # The new predictions may differ among members.
            series = self.observed.series
            acting = np.isin(self.seen.obs.numbers, series.numbers[has_spread(series.residuals)])
            self.seen = self.seen._replace(idle=self.seen.idle & ~acting)
        self._look_for_shifts()

    def _look_for_shifts(self) -> None:
        """Give biased series an unknown offset. Test in each iteration, since a wide forecast can hide a bias at first.

        If most series are biased, the members are more likely to be wrong than the data, and no series gets one.
        """
        if self.observed.series is None:
            return
        series = self.observed.series.without(self.seen.left_out)
        shifts = shifted(series, self.conflicts)
        new = {node: shift for node, shift in shifts.items() if node not in self.conflicts}
        self.conflicts = tuple(shifts)
        are_few = len(self.conflicts) <= len(series.groups()) / 2
        self.observed.freed = self.conflicts if are_few else ()
        warn_of_shifts(new, are_few, self._settings.domain.label)

    def update(self, number: int, weight: float, remaining: float, tally: Tally) -> None:
        """Make iteration `number`, which takes in the likelihood to the power `weight`, out of what is `remaining`."""
        stream = (self._step, number) if number else (self._step,)  # Each step and iteration has its own.
        iteration = Iteration(
            obs=self.seen.obs.tempered(1 / weight),
            prediction_nodes=self.observed.prediction_nodes,
            inflation=NO_INFLATION if number else self.learning.inflation,
            seed=np.random.SeedSequence(self._seed.entropy, spawn_key=(*self._seed.spawn_key, *stream)),
            ahead=remaining / weight,
            counts=self._counts,
        )
        with use_workers(self._settings.workers), serial_blas():
            self._members.update(iteration, tally, last=remaining <= weight)


# ----------------------------------------------------------------------------------------------------------------------
# What an analysis needs of an ensemble, wherever that is kept.


class Members(Protocol):
    """An ensemble during an analysis. It has been checked, and `update` replaces it."""

    @property
    def frame(self) -> Axes:
        """The axes of one member."""

    @property
    def bounded(self) -> Bounded | None:
        """The user's bounds, and those that a transform implies."""

    @property
    def failed(self) -> Ints:
        """The numbers of the members that are left out."""

    @property
    def count(self) -> int:
        """How many members are at work."""

    def predict(self, observed: Augmented) -> None:
        """Give each member fresh predictions of the non-linear observations."""

    def compare(self, observed: Augmented) -> MembersAgainstValues:
        """Compare the members with the observed values. Refuse an interpolation that mixes in land."""

    def latent_moments(self, obs: LinearData, means: Means) -> Floats:
        """Return `Means.latent_moments` of the members."""

    def keep_within(self, found: Bounded) -> None:
        """Let every update keep these floors and ceilings, beside the user's bounds."""

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        """Update the members once, within their bounds."""

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        """Return the ensemble, its mean and its spread in the user's form, and each variable's sums of `narrowing`."""

    def predicted(self, parts: list[Unplaced]) -> Callable[[], list[Predicted]]:
        """Return a function that gives the present members' predictions of these values. They are made on demand."""


# ----------------------------------------------------------------------------------------------------------------------
# An ensemble in memory, during an analysis.


class MembersInMemory:
    """The `Members` of an ensemble in memory. `values` holds each member's nodes, and then any predictions."""

    def __init__(self, settings: Settings, form: ArrayForm, archive: GivenArchive | None = None) -> None:
        self._settings = settings
        self._form = form
        self.values = form.values
        self.frame = form.layout.frame
        self.bounded = settings.bounds_in(form.layout.frame)
        self._limits = self.bounded and self.bounded.at(np.arange(len(settings.domain)))
        self._updated = False
        self.found: Bounded | None = None
        check_forecast(settings, form, self._limits)
        self._archive = Archive(archive.states(self.frame), archive.memo) if archive else None

    @property
    def failed(self) -> Ints:
        return np.flatnonzero(np.bincount(self._form.working, minlength=self._form.count) == 0)

    @property
    def count(self) -> int:
        return len(self.values)

    def predict(self, observed: Augmented) -> None:
        self._observed = observed
        self.values = observed.with_predictions(self._form, self.values)

    def compare(self, observed: Augmented) -> MembersAgainstValues:
        self._compared = observed.obs
        if self._settings.tiles:
            size = 8.0 * len(self.values) * (3 * self.values.shape[1] + len(observed.obs))
            _memory.require(size, "An analysis of an ensemble in memory", "Give it as a dask array, in chunks.")
        else:
            self._settings.require_memory(len(self.values), len(observed.obs))
        obs = observed.obs
        innovations = innovations_of(self.values, obs)
        extents = self._form.first_extents + [extent_of(self.values[:, span]) for span in observed.spans]
        acting = acting_rows(obs.H, self.values, innovations)
        comparison = MembersAgainstValues(innovations, acting, extents, observed.kinds(obs.H.indices), self.count)
        if observed.interpolated.any():
            check_coast(obs, observed.interpolated, coast_of(obs.H, self.values), comparison)
        return comparison

    def latent_moments(self, obs: LinearData, means: Means) -> Floats:
        return means.latent_moments(obs.H, self.values)

    def keep_within(self, found: Bounded) -> None:
        count = len(self._settings.domain)
        self.found = found
        self._limits = GivenAndFound(self._limits, found.at(np.arange(count))).on(self.values[:, :count])

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        obs = iteration.obs
        count = len(self._settings.domain)
        self.values = self._observed.with_offsets(self.values, obs.numbers)
        iteration = iteration._replace(limits=self._limits, archive=self._archive)
        if not iteration.inflation.is_none and not has_spread(self.values)[obs.H.indices].any():
            iteration = iteration._replace(inflation=NO_INFLATION)  # Where there is no update, nothing is inflated.
        if self._settings.tiles:
            updated = update_tiles(self._settings, self.values, iteration, tally)
        else:
            updated = update_members(self._settings, self.values, iteration, tally).members
        self.values = updated[:, :count]
        self._updated = True

    def predicted(self, parts: list[Unplaced]) -> Callable[[], list[Predicted]]:
        """Make the linear predictions now, since the user may change the members, and keep a copy for any simulator.

        Predictions that came as an array say nothing of members that have moved.
        """
        form = self._form
        values = self.values[:, : len(self._settings.domain)]
        updated = self._updated
        linear = self._compared
        if any(part.withheld or part.predictor for part in parts):
            wanted = selected(parts, lambda part: part.predictor is None)
            linear = stacked(placed_on(wanted, form.domain, self.frame), len(form.domain))
        found = [(linear.numbers, *moments(times_each((*index_arrays(linear.H), linear.H.data), values)))]
        firsts = first_numbers(part.data for part in parts)
        others = [
            (first, part.predictor, part.data)
            for first, part in zip(firsts, parts, strict=False)
            if part.predictor is not None and (callable(part.predictor.source) or not updated)
        ]
        ensemble = private_copy(form.restore(values)) if others else None
        return functools.partial(_with_simulated, found, others, ensemble, form.members, form.count, form.working)

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        form = self._form
        mean, std = moments(self.values)
        terms = narrowing(form.values, std)
        sums = {name: terms[:, span].sum(axis=1) for name, span in spans_of(form.domain).items()}
        return form.restore(self.values), form.restore_state(mean), form.restore_state(std, is_difference=True), sums


def _with_simulated(
    found: list[Predicted],
    others: list[tuple[int, Predictor, LinearData]],
    ensemble: Any,
    members: Axis,
    count: int,
    working: Ints,
) -> list[Predicted]:
    """Add the predictions of the non-linear observations to those that were `found` already.

    `others` holds, for each such observation, the number of its first value among all, its predictor, and its values.
    """
    for first, predictor, data in others:
        predictions = simulated(predictor(private_copy(ensemble), members, count)[working], data)
        found = [*found, predicted_by(predictions, first + data.numbers)]
    return found
