"""The earlier ensembles of a lagged smoother: checked before an analysis, and updated after it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._ensembles._in_memory import FEWEST_MEMBERS, ArrayForm, laid_out_as
from gmrf_enkf._labels._axes import order_of_members
from gmrf_enkf._labels._containers import is_chunked
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._threads import serial_blas
from gmrf_enkf.errors import FailedMemberWarning
from gmrf_enkf.filtering._constraints import Bounded, GivenAndFound, within
from gmrf_enkf.filtering._inflation import Inflation, scaled
from gmrf_enkf.filtering._iteration import with_relations
from gmrf_enkf.filtering._settings import Settings, check_forecast
from gmrf_enkf.filtering._smoother import smoothed
from gmrf_enkf.filtering._transforms import Transform


def as_past(past: Any, ensemble: Any, is_wanted: bool = False) -> tuple[Any, ...]:
    """Check that the user's ``past=`` lists ensembles, and that no ensemble of a smoother is in chunks."""
    if not isinstance(past, list | tuple | None):
        raise TypeError(
            f"past must be a list of earlier ensembles, newest first, not a {type(past).__name__}. Put a single one in "
            "a list too."
        )
    past = tuple(past or ())
    for each in (ensemble, *past) if past or is_wanted else ():
        if any(map(is_chunked, each.values() if isinstance(each, Mapping) else [each])):
            raise ValueError("The smoother needs ensembles that are in memory, not in chunks. Call compute() first.")
    return past


class Past:
    """Earlier ensembles, whose nodes and members have been aligned with those of the `present` one."""

    def __init__(self, settings: Settings, given: tuple[Any, ...], present: ArrayForm, member_dim: str | None) -> None:
        self._settings = settings
        self._present = present
        bounded = settings.bounds_in(present.layout.frame)
        self._columns = np.arange(len(settings.domain))
        self._limits = bounded and bounded.at(self._columns)
        self._forms: list[ArrayForm] = []
        self._numbers: list[Ints] = []  # for each form, the number in the present ensemble of each working member
        for lag, each in enumerate(given):
            try:
                self._add(each, member_dim)
            except ValueError as error:
                raise ValueError(f"past[{lag}] must be an ensemble like today's, and is read as one: {error}") from None

    def _add(self, given: Any, member_dim: str | None) -> None:
        domain, present = self._settings.domain, self._present
        with warnings.catch_warnings(action="ignore", category=FailedMemberWarning):  # They were named in their step.
            form = ArrayForm(given, domain, member_dim, laid_out_as(given, domain, present.layout.frame, member_dim))
        if form.count != present.count:
            raise ValueError(f"it has {form.count} members, but today's has {present.count}")
        check_forecast(self._settings, form, self._limits)
        order = order_of_members(form.members, present.members, "its members", "today's")
        self._forms.append(form)
        self._numbers.append(form.working if order is None else np.argsort(order)[form.working])

    def updated(self, analysis: Floats, inflation: Inflation, found: Bounded | None) -> tuple[Any, ...]:
        """Return the earlier ensembles in their own forms, given the `analysis` of the present one's working members.

        A member that has failed, now or in an earlier ensemble, stays as it is in that ensemble. `found` holds the
        floors and ceilings that today's members showed.
        """
        forecast, working = self._present.values, self._present.working
        results: dict[int, Floats] = {}
        pairs = [np.intersect1d(working, numbers, return_indices=True)[1:] for numbers in self._numbers]
        for key in () if np.array_equal(analysis, forecast) else dict.fromkeys(rows.tobytes() for rows, _ in pairs):
            lags = [lag for lag, (rows, _) in enumerate(pairs) if rows.tobytes() == key]
            if len(rows := pairs[lags[0]][0]) >= FEWEST_MEMBERS:
                earlier = [_taken(self._forms[lag].values, pairs[lag][1]) for lag in lags]
                moved = self._smoothed(_taken(forecast, rows), _taken(analysis, rows), earlier, inflation, found)
                with serial_blas():
                    for lag, each in zip(lags, moved, strict=True):
                        results[lag] = self._forms[lag].values.copy()
                        results[lag][pairs[lag][1]] = each
        forms = enumerate(self._forms)
        return tuple(form.restore(results.pop(lag) if lag in results else form.values.copy()) for lag, form in forms)

    def _smoothed(
        self, forecast: Floats, analysis: Floats, earlier: list[Floats], inflation: Inflation, found: Bounded | None
    ) -> Iterator[Floats]:
        """Smooth on the latent scale, and then restore each ensemble's bounds and relations."""
        settings, domain = self._settings, self._settings.domain
        transform = Transform.of(settings.transform, domain, self._limits, self._columns)
        latent = earlier
        if settings.transform:
            transform = transform.fitted(
                forecast, domain, np.max([x.max(axis=0) for x in (analysis, *earlier)], axis=0)
            )
            forecast, analysis, *latent = map(transform.forward, (forecast, analysis, *earlier))
        if not (inflation.learnt or inflation.is_none):  # A fixed inflation in the increments would reach the past.
            forecast = scaled(forecast, has_spread(forecast), inflation.at(domain, self._columns))
        for x, u, members in zip(
            earlier, latent, smoothed(domain, forecast, analysis, latent, settings.memo), strict=True
        ):
            limits = GivenAndFound(self._limits, found and found.at(self._columns)).on(x)
            if settings.transform:
                members = transform.to_state(members, u, x, domain)
                limits = transform.within_reach(limits, members)
            yield with_relations(settings, x, within(limits, members, len(domain)), limits).members


def _taken(members: Floats, rows: Ints) -> Floats:
    """Return these members, without a copy if they are all of them in order."""
    return members if np.array_equal(rows, np.arange(len(members))) else members[rows]
