"""An ensemble in memory, during an analysis."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import moments
from gmrf_enkf.filtering._controls._innovations import Innovations
from gmrf_enkf.filtering._controls._screen import Reach, compare_members
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._setup._augmented import Augmented
from gmrf_enkf.filtering._setup._cycle import Iteration
from gmrf_enkf.filtering._setup._settings import Settings
from gmrf_enkf.filtering._setup._tally import Tally, narrowing
from gmrf_enkf.filtering._tiling._tiled import update_tiles
from gmrf_enkf.graphs._domains._variables import spans_of
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.graphs._states._layout import Layout


class MembersInMemory:
    """See `Members`. While it waits for an update, each member is followed by its predictions."""

    def __init__(self, settings: Settings, ensemble: Any, member_dim: str | None, layout: Layout | None) -> None:
        self._settings, self._form = settings, (form := ArrayForm(ensemble, settings.domain, member_dim, layout))
        self._values, self.frame, bounded = form.values, form.layout.frame, settings.bounds(form.layout.frame)
        self._limits = bounded and bounded.at(np.arange(len(settings.domain)))
        if self._limits:
            self._limits.check(form.values, form.working, settings.domain.label)

    @property
    def failed(self) -> Ints:
        return np.setdiff1d(np.arange(self._form.count), self._form.working)

    def predict(self, observed: Augmented) -> None:
        self._values = observed.with_predictions(self._form, self._values)

    def compare(self, observed: Augmented) -> tuple[Innovations, Reach]:
        return compare_members(self._values, observed.obs, observed.kinds)

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        move = update_tiles if self._settings.tiles else update_members
        self._values = move(self._settings, self._values, iteration._replace(limits=self._limits), tally)[
            :, : len(self._settings.domain)
        ]
        if self._limits:
            self._limits.impose(self._values)

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        form, (mean, std) = self._form, moments(self._values)
        terms = narrowing(form.values, std)
        sums = {name: terms[:, span].sum(axis=1) for name, span in spans_of(form.domain).items()}
        return form.restore(self._values), form.restore_state(mean), form.restore_state(std, is_difference=True), sums
