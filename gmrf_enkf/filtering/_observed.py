"""The observed values of an analysis: gathered into one operator, compared with the members, and screened.

A non-linear observation is treated as a direct observation of further columns, which hold the members' predictions.
That is state augmentation.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from gmrf_enkf._arrays import Bools, Floats, Ints, as_positive, index_arrays, offsets_of, rows_of
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._fill_values import Extent, are_usual_fills, without_fills
from gmrf_enkf._ensembles._forms import private_copy
from gmrf_enkf._ensembles._in_memory import ArrayForm
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import OutlierWarning
from gmrf_enkf.filtering._series import MEDIAN_SIZE, Series, best_offsets, spikes
from gmrf_enkf.linalg._csr import times_each
from gmrf_enkf.observations._data import LinearData, stacked
from gmrf_enkf.observations._unplaced import Unplaced, placed_on


class Augmented:
    """All observations as one, `obs`, whose H has a column for each node and then one for each prediction.

    `prediction_nodes` holds the node of each prediction, or −1. `spans` holds the columns of each non-linear
    observation's predictions. `series` is set once the members have made them.
    """

    def __init__(self, parts: list[Unplaced], domain: Domain, frame: Axes, iterations: int) -> None:
        self._domain = domain
        self.series: Series | None = None
        self.freed: tuple[int, ...] = ()  # the nodes whose series have an unknown offset
        self._predicted = [(part.predictor, part.data) for part in parts if part.predictor is not None]
        if iterations > 1 and not all(callable(predictor.source) for predictor, _ in self._predicted):
            raise ValueError(
                f"iterations={iterations} needs fresh predictions, so predict must be a function. With an outside "
                f"simulator, use HistoryMatch(..., rounds={iterations})."
            )
        nodes = [predictor.columns(domain)[data.numbers] for predictor, data in self._predicted]
        self.prediction_nodes: Ints = np.concatenate([np.empty(0, np.int64), *nodes])
        ends = len(domain) + offsets_of(np.array([*map(len, nodes)], np.int64))
        self.spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        total = len(domain) + len(self.prediction_nodes)
        self._ends = np.append([span.stop for span in spans_of(domain).values()], ends[1:])
        linear = iter(placed_on([part for part in parts if part.predictor is None], domain, frame))
        firsts = iter(ends)
        placed = []
        for part in parts:
            if part.predictor is not None:
                direct = sp.eye_array(len(part.data), total, k=next(firsts), format="csr")
                placed.append(replace(part.data, H=direct))
            else:
                placed.append(next(linear).moved(0, total) if len(self.prediction_nodes) else next(linear))
        self.obs = stacked(placed, total)
        self.interpolated = np.repeat([part.interpolated for part in parts], np.array([*map(len, placed)], int)).astype(
            bool
        )

    def kinds(self, columns: Ints) -> Ints:
        """Number these columns so that those with one unit agree: a variable's, or one observation's predictions."""
        return np.searchsorted(self._ends, columns, "right")

    def with_predictions(self, form: ArrayForm, members: Floats) -> Floats:
        """Return the members, each followed by its predictions. Members without finite predictions are left out."""
        if len(self.prediction_nodes) == 0:
            return members
        parts = []
        for predictor, data in self._predicted:
            ensemble = private_copy(form.restore(members)) if callable(predictor.source) else None
            found = predictor(ensemble, form.members, form.count)[form.working]
            parts.append(found[:, data.numbers] if predictor.is_clean else simulated(found, data))
            require_predictions(parts[-1], data.numbers)
        predictions = np.hstack(parts)
        failed = np.isnan(predictions.sum(axis=1))
        form.leave_out(failed, "have predictions that are not finite, or are fill values", members)
        rows = rows_of(self.obs.H.indptr)[self.obs.H.indices >= len(self._domain)]
        noise = np.sqrt(self.obs.variance[rows])
        residuals = (self.obs.values[rows] - predictions[~failed]) / noise
        self.series = Series(self.obs.numbers[rows], self.prediction_nodes, noise, residuals)
        return np.hstack([members, predictions])[~failed]

    def with_offsets(self, members: Floats, numbers: Ints) -> Floats:
        """Return members and predictions in which each freed series has, in every member, the offset that fits best.

        The series' level then says nothing of the state. Only the values with these `numbers` count.
        """
        if self.series is None or not self.freed:
            return members
        used = np.isin(self.series.numbers, numbers)
        members = members.copy()
        offsets = best_offsets(self.series.without(self.series.numbers[~used]), self.freed)
        members[:, len(self._domain) + np.flatnonzero(used)] += offsets
        return members

    def by_variable(self, obs: LinearData) -> dict[Hashable, Bools]:
        """Mark, for each variable, the values of `obs` that see it or lie at one of its nodes."""
        if not isinstance(self._domain, Variables):
            return {}
        nodes = obs.H.indices.astype(np.int64)
        rows = rows_of(obs.H.indptr)
        predicted = nodes >= len(self._domain)
        nodes[predicted] = self.prediction_nodes[nodes[predicted] - len(self._domain)]
        return {
            name: np.bincount(rows, (nodes >= span.start) & (nodes < span.stop) & (obs.H.data != 0), len(obs)) > 0
            for name, span in self._domain.spans.items()
        }


def simulated(predictions: Floats, data: LinearData) -> Floats:
    """Return a simulator's predictions of the values that are not missing, with NaN for fill values and blow-ups."""
    return without_fills(predictions[:, data.numbers], data.values, np.sqrt(data.variance))


def require_predictions(predictions: Floats, numbers: Ints) -> None:
    """Refuse predictions of the shape (members, values) in which some value is NaN in every member."""
    if (never := np.isnan(predictions).all(axis=0)).any():
        first, *others = numbers[never].tolist()
        more = f" The same holds for {len(others):,} more, up to value {others[-1]}." if others else ""
        raise ValueError(
            f"No member has a finite prediction for value {first} of a non-linear "
            f"observation, but for fill values.{more} Mend the simulator, or make such a value NaN to leave it out."
        )


# ----------------------------------------------------------------------------------------------------------------------
# The innovations: each observed value less the members' mean prediction of it.


class Innovations(NamedTuple):
    """The innovation of each value, with the two standard deviations that explain its size."""

    raw: Floats  # y − H x̄
    predicted: Floats  # H x̄
    spread: Floats  # the members' standard deviation of H x
    noise: Floats  # the noise's standard deviation

    def normalised(self, factor: Floats | float = 1.0) -> Floats:
        """Return the innovations over their expected size, once the ensemble's spread is multiplied by `factor`."""
        with np.errstate(over="ignore"):  # A fill value may be the largest number that there is.
            return self.raw / np.hypot(factor * self.spread, self.noise)

    def only(self, kept: Ints) -> Innovations:
        """Return the innovations of these values."""
        return Innovations(*(field[kept] for field in self))


def innovations_of(members: Floats, obs: LinearData) -> Innovations:
    """Compare members of the shape (members, columns) with the observed values."""
    mean, spread = moments(times_each((*index_arrays(obs.H), obs.H.data), members))
    return Innovations(obs.values - mean, mean, spread, np.sqrt(obs.variance))


# The numbers of some values among all that were given, and the mean and the spread of the members' predictions of them.
Predicted = tuple[Ints, Floats, Floats]


# ----------------------------------------------------------------------------------------------------------------------
# Screening: which observed values an analysis leaves out, which can have no effect, and which make it refuse.

_SUSPECT = 10.0  # a normalised innovation that needs a second look. A judgement: no Gaussian value is that far off.
_ABSURD = 300.0  # one that needs less. A judgement: a shower on a node that is nearly dry can reach 100.
# A value is a sound peak if it is within 5 latent standard deviations, and under 30 times the largest member. Both are
# judgements. The second limit is for states with a floor, whose latent spread is huge.
_PEAK = 5.0
_PEAK_OVER_MEMBERS = 30.0
_FEWEST = 3  # values that it takes to show a wrong unit, or an ensemble that is too narrow. A judgement.
_MANY = 10  # observations, of which it is no accident if `screen=` leaves most out. A judgement.
_NAMED = 8  # observations that a message lists
_CHANCE = 1e-3  # of a false alarm, in the tests that go by a quantile. A judgement.
_ROUNDING = 1e-6  # of a prediction. With more spread than this, it sees a node that varies.
# A constant cell may be land if it is this far from the cells beside it. Both are judgements.
_JUMP_IN_SPREADS = 5.0
_JUMP_IN_RANGES = 0.1  # of the variable's whole range, which a smooth field does not cover from one cell to the next


class Coast(NamedTuple):
    """How the constant nodes and the varying nodes differ, for each value that mixes both. Other values have 0.

    `jump` is the mean of the varying nodes less the constant, and `spread` is the varying nodes'. `shift` is what the
    prediction would gain if the constant nodes had that mean. A node counts as constant only if no member has its
    value at the varying nodes. So land that is held as 0 counts, and a dry cell beside showers does not.
    """

    jump: Floats
    spread: Floats
    shift: Floats


class MembersAgainstValues(NamedTuple):
    """The members' innovations, and what else screening needs to know of the members.

    `acting` marks the values that see a node with spread. `extents` has an entry for each *kind* of column: each
    variable, and then the predictions of each non-linear observation. `kinds` holds that of each entry of H.
    Under a transform, `latent` holds the innovations on the scale on which the update acts.
    """

    innovations: Innovations
    acting: Bools
    extents: list[Extent | None]
    kinds: Ints
    members: int
    latent: Innovations | None = None


class Screened(NamedTuple):
    """The observations to use and their innovations, and the user's numbers of those that were `left_out`.

    `idle` marks the values among `obs` that can have no effect, since all members agree at every node that they see.
    """

    obs: LinearData
    innovations: Innovations
    left_out: tuple[int, ...]
    idle: Bools

    @property
    def ignored(self) -> tuple[int, ...]:
        """The user's numbers of the idle values."""
        return tuple(self.obs.numbers[self.idle].tolist())


def as_limit(screen: Any) -> float | None:
    """Check the user's ``EnKF(screen=)``."""
    if isinstance(screen, bool):
        raise ValueError(f"screen must be a positive number of standard deviations, such as 5, or None, not {screen}")
    return (
        screen
        if screen is None or (isinstance(screen, float) and screen == math.inf)
        else as_positive(screen, "screen")
    )


def acting_rows(H: sp.csr_array, members: Floats, innovations: Innovations) -> Bools:
    """Mark the rows of H that see a node with spread. The members are read only where a prediction has next to none."""
    acting = innovations.spread > _ROUNDING * np.abs(innovations.predicted) + 1e-280
    if not acting.all():
        doubtful = abs(H[np.flatnonzero(~acting)])
        columns = np.unique(doubtful.indices)
        acting[~acting] = doubtful[:, columns] @ has_spread(members[:, columns]) > 0
    return acting


def coast_of(H: sp.csr_array, members: Floats) -> Coast:
    """Compare the constant and the varying nodes in each row of H, whose weights are those of an interpolation."""
    count = H.shape[0]
    varying = has_spread(members)[H.indices]
    if varying.all():
        return Coast(*np.zeros((3, count)))
    rows = rows_of(H.indptr)
    constants = np.full(count, np.nan)
    constants[rows[~varying]] = members[0, H.indices[~varying]]
    entries = np.flatnonzero(varying & ~np.isnan(constants[rows]))
    beside, own = members[:, H.indices[entries]], rows[entries]
    counts = np.bincount(own, minlength=count)
    mixed = (counts > 0) & (np.bincount(own, (beside == constants[own]).any(axis=0), count) == 0)
    mean, spread = (np.bincount(own, each, count) / np.maximum(counts, 1) for each in moments(beside))
    jump = np.where(mixed, mean - constants, 0)
    return Coast(jump, spread * mixed, jump * np.bincount(rows, H.data * ~varying, count))


def check_coast(obs: LinearData, interpolated: Bools, coast: Coast, comparison: MembersAgainstValues) -> None:
    """Refuse interpolations that mix in cells without data, such as land that is held as 0.

    A fixed boundary value is constant too, but is real. It shows by lying close to the cells beside it, or else by
    observed values that agree better with the mixture than with the varying cells alone.
    """
    if len(mixed := np.flatnonzero(interpolated & (coast.jump != 0))) == 0:
        return
    lowest, highest, _ = reach(obs, comparison)
    least = np.maximum(_JUMP_IN_SPREADS * coast.spread, _JUMP_IN_RANGES * (highest - lowest))
    steep = mixed[np.abs(coast.jump[mixed]) > least[mixed]]
    own = comparison.innovations.only(steep)
    without = own._replace(raw=own.raw - coast.shift[steep])
    is_land = np.abs(without.normalised()).sum() < np.abs(own.normalised()).sum()
    if not is_land and len(steep) == len(mixed):
        return
    named = obs.numbers[steep if is_land else np.setdiff1d(mixed, steep)]
    others = f" and {len(named) - 1:,} more are" if len(named) > 1 else " is"
    fault = f"Observation {named[0]}{others} interpolated in part from cells that are the same in every member"
    if is_land:
        raise ValueError(
            f"{fault}, and far from the cells beside them, as land that is held as 0 is. Leave those cells out of the "
            "graph with mask=. If they do hold data, give the interpolation's matrix to Observation(values, H) instead."
        )
    warn(f"{fault}. If those hold no data, as with land held as 0, leave them out of the graph with mask=.")


def to_leave_out(
    obs: LinearData,
    comparison: MembersAgainstValues,
    factors: Floats | float,
    series: Series | None,
    limit: float | None,
) -> tuple[int, ...]:
    """Return the user's numbers of the values that are beyond the user's `limit`, or absurd.

    `factors` is the inflation of each value's predictions. A warning names the absurd values, and if most are absurd
    the analysis is refused.
    """
    sizes = np.abs(comparison.innovations.normalised(factors))
    latent = sizes if comparison.latent is None else np.abs(comparison.latent.normalised(factors))
    numbers = _beyond_limit(obs, latent, series, limit)
    if numbers:
        sizes[np.isin(obs.numbers, numbers)] = 0
    if comparison.latent is not None:  # The peak of a skewed field is far from the members, but not in its logarithm.
        values = comparison.innovations.predicted + comparison.innovations.raw
        is_peak = (latent < _PEAK) & (values < _PEAK_OVER_MEMBERS * reach(obs, comparison)[1])
        sizes[is_peak & ~are_usual_fills(obs.values)] = 0
    absurd = _absurd(obs, comparison, sizes, only_fills=limit == math.inf)
    if len(absurd):
        warn(
            f"{_describe(obs, comparison.innovations, absurd, sizes)} "
            f"{'They are' if len(absurd) > 1 else 'It is'} left out, and listed in diagnostics.screened. Look for a "
            "fill value or a wrong unit. If such values are real, use EnKF(..., screen=math.inf).",
            OutlierWarning,
        )
    return tuple(sorted(numbers + obs.numbers[absurd].tolist()))


def screened(obs: LinearData, comparison: MembersAgainstValues, left_out: tuple[int, ...]) -> Screened:
    """Leave out the values with these numbers, and mark those of the rest that can have no effect."""
    innovations, idle = comparison.latent or comparison.innovations, ~comparison.acting
    if left_out:
        kept = np.flatnonzero(~np.isin(obs.numbers, left_out))
        obs, innovations, idle = obs.only(kept), innovations.only(kept), idle[kept]
    if idle.any() and not obs.noise.is_independent:  # A value of a known node still tells of the noise that it shares.
        idle &= np.diff(obs.noise.precision.indptr) == 1
    return Screened(obs, innovations, left_out, idle)


def warn_of_idle(seen: Screened) -> None:
    """Warn if values that can have no effect disagree with the members, since then information is lost."""
    if len(idle := np.flatnonzero(seen.idle)) == 0:
        return
    sizes = np.abs(seen.innovations.only(idle).normalised())
    if count := np.count_nonzero(sizes > -special.ndtri(_CHANCE / (2 * len(idle)))):
        worst = idle[sizes.argmax()]
        others = f", and so do {count - 1:,} more" if count > 1 else ""
        warn(
            f"Observation {seen.obs.numbers[worst]} is {seen.obs.values[worst]:.6g}, and contradicts a part of the "
            f"state in which all members agree{others}. Such a value can have no effect, and has the status "
            '"ignored". Give the members some spread there.',
            OutlierWarning,
        )


def range_of_rows(H: sp.csr_array, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of each row of H x, given those of x at each entry of H."""
    rows = rows_of(H.indptr)
    ends = (np.where(H.data > 0, a, np.where(H.data < 0, b, 0)) for a, b in ((lowest, highest), (highest, lowest)))
    least, greatest = (np.bincount(rows, H.data * end, H.shape[0]) for end in ends)
    return least.astype(float), greatest.astype(float)


def reach(obs: LinearData, comparison: MembersAgainstValues) -> tuple[Floats, Floats, Floats]:
    """Return each value's least and greatest prediction, and the widest range of predictions among the members.

    All three hold if each node could be as any node of its kind is. A kind without any spread sets no limit.
    """
    by_kind = [
        (each.lowest.value, each.highest.value, each.widest) if each else (-np.inf, np.inf, np.inf)
        for each in comparison.extents
    ]
    lowest, highest, widest = np.array(by_kind)[comparison.kinds].T
    return *range_of_rows(obs.H, lowest, highest), range_of_rows(abs(obs.H), widest, widest)[0]


def _beyond_limit(obs: LinearData, sizes: Floats, series: Series | None, limit: float | None) -> list[int]:
    """Return the numbers of the values whose normalised innovations, of these `sizes`, exceed the user's limit."""
    if limit is None or limit == math.inf:
        return []
    numbers = obs.numbers[sizes > limit].tolist()
    if series is not None:
        numbers += spikes(series.without(numbers), limit)
    if len(obs) >= _MANY and len(numbers) > len(obs) / 2:
        warn(
            f"screen={limit:g} left out {len(numbers):,} of {len(obs):,} observations. Either they are in the wrong "
            "unit, or the ensemble has lost the truth.",
            OutlierWarning,
        )
    return numbers


def _absurd(obs: LinearData, comparison: MembersAgainstValues, sizes: Floats, only_fills: bool) -> Ints:
    """Return the rows of the absurd values, from the worst down. Refuse if they are most of a kind's values.

    A shower on a node that every member has dry is far outside the ensemble, and yet is sound. So a large normalised
    innovation is not enough. The value must also be further off than the members are from each other at any node, or
    lie outside all that they hold at any node.
    """
    fills = sizes > BEYOND_DOUBT
    if not fills.any():
        return np.empty(0, np.int64)
    fills[fills] = are_usual_fills(obs.values[fills])
    if not (fills.any() or (sizes > _SUSPECT).any()):
        return np.empty(0, np.int64)
    innovations = comparison.innovations
    lowest, highest, widest = reach(obs, comparison)
    values = innovations.predicted + innovations.raw  # A count stands here as its Gaussian site.
    outside = (values < lowest) | (values > highest)
    # Few members show little of their own range, so it is stretched as Student's t stretches a normal quantile.
    stretch = special.stdtrit(comparison.members - 1, _CHANCE / 2) / special.ndtri(_CHANCE / 2)
    far = np.abs(innovations.raw) > stretch * widest
    well_outside = np.maximum(lowest - values, values - highest) > (stretch - 1) * widest
    absurd = fills & (outside | (sizes > _ABSURD))
    kinds = np.append(comparison.kinds, -1)[obs.H.indptr[:-1]]
    for kind in () if only_fills else np.unique(kinds):
        own = kinds == kind
        # If the plausible values are far off too, the ensemble is too narrow, and all are judged on that scale.
        plausible = np.append(sizes[own & comparison.acting & ~outside], np.zeros(_FEWEST))
        scaled = sizes / max(np.median(plausible) / MEDIAN_SIZE, 1)
        absurd |= own & ((scaled > _SUSPECT) & far | (scaled > _ABSURD) & well_outside)
        _refuse_if_most(obs, innovations, absurd, own & comparison.acting, sizes)
    return _worst_first(absurd, sizes)


def _refuse_if_most(obs: LinearData, innovations: Innovations, absurd: Bools, among: Bools, sizes: Floats) -> None:
    """Refuse the analysis if most of the values marked by `among` are absurd, which points to a wrong unit."""
    rows = _worst_first(absurd & among, sizes)
    if len(rows) >= _FEWEST and len(rows) > among.sum() / 2:
        raise ValueError(
            f"{len(rows):,} of {among.sum():,} like observations are absurdly far from the members. "
            f"{_describe(obs, innovations, rows[:1], sizes)} Check that the observations and the ensemble are in the "
            "same units, and give missing values as NaN. If the values are real, use EnKF(..., screen=math.inf)."
        )


def _worst_first(marked: Bools, sizes: Floats) -> Ints:
    return np.flatnonzero(marked)[np.argsort(-sizes[marked], kind="stable")]


def _describe(obs: LinearData, innovations: Innovations, absurd: Ints, sizes: Floats) -> str:
    """Describe the first of the `absurd` rows for a message, and list the others."""
    worst = absurd[0]
    others = ""
    if len(absurd) > 1:
        numbers = ", ".join(map(str, np.sort(obs.numbers[absurd[1:]])[:_NAMED])) + ", …" * (len(absurd) > _NAMED + 1)
        others = f" Of the others, {len(absurd) - 1:,} cannot be right either ({numbers})."
    return (
        f"Observation {obs.numbers[worst]} is {obs.values[worst]:.6g}, which is {sizes[worst]:.3g} standard "
        f"deviations from the members' {innovations.predicted[worst]:.6g} ± {innovations.spread[worst]:.3g}.{others}"
    )
