"""The observed values of an analysis: gathered into one operator, compared with the members, and screened.

A non-linear observation is treated as a direct observation of further columns, which hold the members' predictions.
That is state augmentation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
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
        raise ValueError(
            f"No member has a finite prediction for value {numbers[never.argmax()]} of a non-linear observation, but "
            "for fill values. Mend the simulator, or make that value NaN to leave it out."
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
_MEDIAN_SIZE = 0.674  # the median of |z| for a standard normal z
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
    """

    innovations: Innovations
    acting: Bools
    extents: list[Extent | None]
    kinds: Ints
    members: int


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
    lowest, highest, _ = _reach(obs, comparison)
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
    numbers = _beyond_limit(obs, sizes, series, limit)
    if numbers:
        sizes[np.isin(obs.numbers, numbers)] = 0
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
    innovations, idle = comparison.innovations, ~comparison.acting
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


def _reach(obs: LinearData, comparison: MembersAgainstValues) -> tuple[Floats, Floats, Floats]:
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
    lowest, highest, widest = _reach(obs, comparison)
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
        scaled = sizes / max(np.median(plausible) / _MEDIAN_SIZE, 1)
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


# ----------------------------------------------------------------------------------------------------------------------
# What simulated values say of each other: a gap's likely value, a spike in a series, and a series that is shifted.
#
# The values at one place are a *series*.

_FALSE_SHIFT = 1e-4  # that any sound series is called shifted. See docs/history.md for what that finds.
_NAMED_SERIES = 3  # that a warning names
_SWEEPS = 3  # over the gaps, since each is filled from members that may have gaps themselves. A judgement.


class Series(NamedTuple):
    """The simulated values of an analysis, which fall into a series at each node."""

    numbers: Ints  # of the values, among all that were given
    nodes: Ints  # at which they lie, or −1
    noise: Floats  # their standard deviations
    residuals: Floats  # y − h(x) in units of the noise, of the shape (members, values)

    def groups(self) -> list[Ints]:
        """Return the columns of each series. The values without a node form one."""
        order = np.argsort(self.nodes, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.nodes[order])) + 1) if len(order) else []

    def without(self, numbers: Any) -> Series:
        """Return the series without the values that have these numbers."""
        kept = ~np.isin(self.numbers, numbers)
        return Series(self.numbers[kept], self.nodes[kept], self.noise[kept], self.residuals[:, kept])


def spikes(series: Series, limit: float) -> list[int]:
    """Return the numbers of the values that are over `limit` standard deviations from what their series predicts.

    A spike spoils the predictions of the others, so suspects go one by one, from the worst down. If the rest are
    also further off than expected, the truth is merely an extreme state, and the suspects are judged on that scale.
    """
    found = []
    least = -special.stdtrit(len(series.residuals) - 1, special.ndtr(-limit))  # The variance is itself an estimate.
    for columns in series.groups():
        if len(columns) <= 2:  # Two values cannot tell which of them is wrong.
            continue
        suspects = {}
        fewest = max(len(columns) // 2, 2)
        while (sizes := _surprises(series.residuals[:, columns])).max() > least and len(columns) > fewest:
            suspects[int(series.numbers[columns[sizes.argmax()]])] = sizes.max()
            columns = np.delete(columns, sizes.argmax())
        scale = max(np.median(sizes) / _MEDIAN_SIZE, 1)
        found += [number for number, size in suspects.items() if size > scale * least]
    return found


def shifted(series: Series) -> dict[int, float]:
    """Return the offset of each series whose mean lies beyond doubt outside the members', by node and worst first."""
    groups = [columns for columns in series.groups() if len(columns) > 1 and series.nodes[columns[0]] >= 0]
    if not groups:
        return {}
    means = np.array([series.residuals[:, columns].mean(axis=1) for columns in groups])
    sizes = np.abs(means.mean(axis=1)) / np.hypot(means.std(axis=1, ddof=1), 1)  # The noise may be a common bias.
    limit = -special.stdtrit(means.shape[1] - 1, _FALSE_SHIFT / (2 * len(groups)))
    worst = [groups[number] for number in np.argsort(-sizes) if sizes[number] > limit]
    return {int(series.nodes[own[0]]): float(np.mean(series.residuals[:, own] * series.noise[own])) for own in worst}


def warn_of_shifts(shifts: dict[int, float], label: Callable[[int], Any]) -> None:
    """Warn of the series that `shifted` has found."""
    if shifts:
        named = ", ".join(f"{label(node)!r} by {shift:+.3g}" for node, shift in [*shifts.items()][:_NAMED_SERIES])
        warn(
            f"The whole series of values conflicts with the members' predictions at {named}"
            f"{', and at more nodes' * (len(shifts) > _NAMED_SERIES)}. Matching it would distort the state, so "
            "check its datum and its unit, and whether the prior is too narrow. NaN leaves a value out.",
            OutlierWarning,
        )


def without_gaps(series: Series) -> Floats:
    """Return the residuals, with each NaN replaced by what that member's other values in the series predict."""
    gaps = np.isnan(series.residuals)
    filled = np.where(gaps, np.nanmean(series.residuals, axis=0), series.residuals)
    for columns in series.groups():
        block, holes = filled[:, columns], gaps[:, columns]
        for member in np.tile(np.flatnonzero(holes.any(axis=1)), _SWEEPS):
            block[member, holes[member]] = _kriged(np.delete(block, member, axis=0), block[member], holes[member])
        filled[:, columns] = block
    return filled


def _kriged(others: Floats, own: Floats, holes: Bools) -> Floats:
    """Predict one member's `holes` from its other values, by a ridge regression over the other members."""
    mean = others.mean(axis=0)
    anomalies = others - mean
    U, sizes, V = np.linalg.svd(anomalies[:, ~holes], full_matrices=False)
    weights = U @ (sizes / (1 + sizes**2) * (V @ (own - mean)[~holes]))
    return mean[holes] + weights @ anomalies[:, holes]


def _surprises(residuals: Floats) -> Floats:
    """Return how far each value of a series is from what its other values predict, in standard deviations.

    With the members' anomalies over √(M − 1) as the rows of Y, the values have the precision W = (I + YᵀY)⁻¹, and
    value i is off by (W d)ᵢ / Wᵢᵢ. Few members understate the variance of that. So it is taken as the mean square of
    each member's own error under the other members, plus the noise's part.
    """
    count = len(residuals)
    d = residuals.mean(axis=0)
    U, sizes, V = np.linalg.svd((residuals - d) / np.sqrt(count - 1), full_matrices=False)
    kept = 1 / (1 + sizes**2)
    beyond = len(V) < len(d)  # whether any direction lies outside the members' span
    outside = beyond * np.maximum(1 - np.square(V).sum(axis=0), 0)
    diagonal = outside + kept @ V**2
    errors = (beyond * (d - V @ d @ V) + kept * (V @ d) @ V) / diagonal

    room = np.maximum(1 - 1 / count - U**2 @ (1 - kept), 1e-14)[:, None]  # 1 less each member's leverage
    pulls = (U * sizes * kept) @ V
    held_out = np.sqrt(count - 1) * pulls / (room * diagonal + pulls**2)
    variances = np.square(held_out).mean(axis=0) + (outside + kept**2 @ V**2) / diagonal**2
    return np.abs(errors) / np.sqrt(variances)
