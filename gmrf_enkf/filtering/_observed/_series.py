"""What simulated values say of each other: a gap's likely value, a spike in a series, and a series that is shifted.

The values at one place are a *series*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning

_CHANCE = 1e-4  # that any sound series is called shifted. See docs/history.md for what that finds.
_NAMED = 3  # places in a warning
_MEDIAN_SIZE = 0.674  # of a standard normal number
_SWEEPS = 3  # over the gaps, since each is filled from members that may have gaps themselves. A judgement.


class Series(NamedTuple):
    """Each value's number, its node or −1, its noise's spread, and in that unit each member's y − h(x)."""

    numbers: Ints
    places: Ints
    noise: Floats
    residuals: Floats

    def groups(self) -> list[Ints]:
        """The columns at each place. Those without one go together."""
        order = np.argsort(self.places, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.places[order])) + 1) if len(order) else []

    def without(self, numbers: Any) -> "Series":
        kept = ~np.isin(self.numbers, numbers)
        return Series(self.numbers[kept], self.places[kept], self.noise[kept], self.residuals[:, kept])


def spikes(series: Series, limit: float) -> list[int]:
    """The values that are further than `limit` from what the others at their place predict.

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
    """By how much each series is off, if on average it lies beyond doubt outside the members'. The worst is first."""
    groups = [columns for columns in series.groups() if len(columns) > 1 and series.places[columns[0]] >= 0]
    if not groups:
        return {}
    means = np.array([series.residuals[:, columns].mean(axis=1) for columns in groups])
    sizes = np.abs(means.mean(axis=1)) / np.hypot(means.std(axis=1, ddof=1), 1)  # The noise may be a common bias.
    limit = -special.stdtrit(means.shape[1] - 1, _CHANCE / (2 * len(groups)))
    worst = [groups[number] for number in np.argsort(-sizes) if sizes[number] > limit]
    return {int(series.places[own[0]]): float(np.mean(series.residuals[:, own] * series.noise[own])) for own in worst}


def warn_of_shifts(shifts: dict[int, float], label: Callable[[int], Any]) -> None:
    if shifts:
        named = ", ".join(f"{label(place)!r} by {shift:+.3g}" for place, shift in [*shifts.items()][:_NAMED])
        warn(
            f"The whole series of values conflicts with the members' predictions at {named}"
            f"{', and at more places' * (len(shifts) > _NAMED)}. Matching it would distort the state, so check its "
            "datum and its unit, and whether the prior is too narrow. NaN leaves a value out.",
            OutlierWarning,
        )


def without_gaps(series: Series) -> Floats:
    """The residuals, in which each NaN is what that member's other values at the place predict."""
    gaps = np.isnan(series.residuals)
    filled = np.where(gaps, np.nanmean(series.residuals, axis=0), series.residuals)
    for columns in series.groups():
        block, holes = filled[:, columns], gaps[:, columns]
        for member in np.tile(np.flatnonzero(holes.any(axis=1)), _SWEEPS):
            block[member, holes[member]] = _kriged(np.delete(block, member, axis=0), block[member], holes[member])
        filled[:, columns] = block
    return filled


def _kriged(others: Floats, own: Floats, holes: Bools) -> Floats:
    """A ridge regression over the other members, which counts what is far below the noise as unknown."""
    mean = others.mean(axis=0)
    deviations = others - mean
    U, sizes, V = np.linalg.svd(deviations[:, ~holes], full_matrices=False)
    weights = U @ (sizes / (1 + sizes**2) * (V @ (own - mean)[~holes]))
    return mean[holes] + weights @ deviations[:, holes]


def _surprises(residuals: Floats) -> Floats:
    """How far each value is from what the others predict, in standard deviations.

    With the members' deviations over √(M − 1) as the rows of Y, the values have the precision W = (I + YᵀY)⁻¹, and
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
