"""An ensemble in memory, during an analysis."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, index_arrays
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime import _memory
from gmrf_enkf.filtering._calibration._bounds import Bounded, Bounds
from gmrf_enkf.filtering._calibration._transforms import Transform
from gmrf_enkf.filtering._covariance._archive import Archive
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._members import Predicted
from gmrf_enkf.filtering._observed._augmented import Augmented, simulated
from gmrf_enkf.filtering._observed._innovations import innovations_of
from gmrf_enkf.filtering._observed._screen import Comparison, acting_rows, check_coast, coast_of
from gmrf_enkf.filtering._report import predicted_by
from gmrf_enkf.filtering._settings import Iteration, Settings
from gmrf_enkf.filtering._tally import Tally, narrowing
from gmrf_enkf.filtering._tiling._tiled import update_tiles, without_inflation
from gmrf_enkf.graphs._domains._variables import spans_of
from gmrf_enkf.graphs._states._archive import GivenArchive
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.graphs._states._extent import extent_of
from gmrf_enkf.graphs._states._layout import private_copy
from gmrf_enkf.graphs._states._predictions import Predictor
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._data import LinearData, first_numbers, stacked
from gmrf_enkf.observations._unplaced import Unplaced, placed_on, selected


class MembersInMemory:
    """See `Members`. While it waits for an update, each member is followed by its predictions."""

    def __init__(self, settings: Settings, form: ArrayForm, archive: GivenArchive | None = None) -> None:
        self._settings = settings
        self._form = form
        self.values = form.values
        self.frame = form.layout.frame
        self.bounded = settings.bounds(form.layout.frame)
        self._limits = self.bounded and self.bounded.at(np.arange(len(settings.domain)))
        self._updated = False
        for span in spans_of(settings.domain).values() if self._limits else ():  # Each has its own rounding.
            self._check_bounds(span)
        if settings.transform:
            transform = Transform.of(settings.transform, settings.domain, self._limits, len(settings.domain))
            transform.check(form.values, settings.domain.label, "ensemble")
        self._archive = Archive(archive.states(self.frame), archive.memo) if archive else None

    def _check_bounds(self, span: slice) -> None:
        assert self._limits is not None
        label = self._settings.domain.label
        limits = self._limits.at(np.arange(span.start, span.stop))
        limits.check(self.values[:, span], self._form.working, lambda column: label(span.start + column))

    @property
    def failed(self) -> Ints:
        return np.flatnonzero(np.bincount(self._form.working, minlength=self._form.count) == 0)

    @property
    def count(self) -> int:
        return len(self.values)

    def predict(self, observed: Augmented) -> None:
        self.values = observed.with_predictions(self._form, self.values)

    def compare(self, observed: Augmented) -> Comparison:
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
        comparison = Comparison(innovations, acting, extents, observed.kinds(obs.H.indices), self.count)
        if observed.interpolated.any():
            check_coast(obs, observed.interpolated, coast_of(obs.H, self.values), comparison)
        return comparison

    def keep_within(self, found: Bounded) -> None:
        count = len(self._settings.domain)
        self._limits = Bounds(self._limits, found.at(np.arange(count))).on(self.values[:, :count])

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        obs = iteration.obs
        count = len(self._settings.domain)
        iteration = iteration._replace(limits=self._limits)
        if not iteration.inflation.is_none and not has_spread(self.values)[obs.H.indices].any():
            iteration = without_inflation(iteration)
        if self._settings.tiles:
            updated = update_tiles(self._settings, self.values, iteration, tally, self._archive)
        else:
            updated = update_members(self._settings, self.values, iteration, tally, self._archive).members
        self.values = updated[:, :count]
        self._updated = True

    def predicted(self, parts: list[Unplaced]) -> Callable[[], list[Predicted]]:
        """Linear predictions are made at once, since the user may change the members. A simulator gets a copy later.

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
    """`others` holds the number of an observation's first value among all, its predictor, and its values."""
    for first, predictor, data in others:
        predictions = simulated(predictor(private_copy(ensemble), members, count)[working], data)
        found = [*found, predicted_by(predictions, first + data.numbers)]
    return found
