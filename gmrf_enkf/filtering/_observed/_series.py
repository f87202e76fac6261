"""What simulated values say of each other: a gap's likely value, a spike in a series, and a series that is shifted.

The values at one place are a *series*. In units of the noise, and with the members' deviations Y / √(M − 1) as rows,
they have the precision W = (I + YᵀY)⁻¹. An error along the pattern c is estimated as cᵀW d / cᵀW c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning

_SHIFTED = 4.0  # standard deviations of a series' shift that are warned of. See docs/history.md for the measurement.
_MEDIAN_SIZE = 0.674  # of a standard normal number
_MANY = 5  # errors that it takes for their median to stand for their scale. A judgement.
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
        return np.split(order, np.flatnonzero(np.diff(self.places[order])) + 1)

    def without(self, numbers: Any) -> "Series":
        kept = ~np.isin(self.numbers, numbers)
        return Series(self.numbers[kept], self.places[kept], self.noise[kept], self.residuals[:, kept])


def spikes(series: Series, limit: float) -> list[int]:
    """The values that are further than `limit` from what the others at their place predict.

    A spike spoils the predictions of the others, so the worst goes first.
    """
    found = []
    for columns in series.groups():
        while len(columns) > 2:  # Two values cannot tell which of them is wrong.
            sizes = np.abs(_errors(series.residuals[:, columns], sp.eye_array(len(columns), format="csr"))[1])
            if sizes.max() <= limit:
                break
            found.append(int(series.numbers[columns[sizes.argmax()]]))
            columns = np.delete(columns, sizes.argmax())
    return found


def warn_of_shift(series: Series, label: Callable[[int], Any]) -> None:
    """Name the place whose whole series is off by a constant, beside what all other values predict."""
    places, groups, counts = np.unique(series.places, return_inverse=True, return_counts=True)
    tested = (places >= 0) & (counts > 1)
    if len(places) < 2 or not tested.any():
        return
    patterns = sp.csr_array((1 / series.noise, (np.arange(len(groups)), groups)))
    shifts, sizes = _errors(series.residuals, patterns)
    worst = np.argmax(np.abs(sizes) * tested)
    if abs(sizes[worst]) > _SHIFTED:
        warn(
            f"The {counts[worst]} values at {label(int(places[worst]))!r} lie {abs(shifts[worst]):.3g} "
            f"{'above' if shifts[worst] > 0 else 'below'} what the members predict from the other places, which is "
            f"{abs(sizes[worst]):.1f} standard deviations. Check their datum and their unit. NaN leaves a value out.",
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


def _errors(residuals: Floats, patterns: sp.csr_array) -> tuple[Floats, Floats]:
    """The error along each column of `patterns`, and the same as a standard normal number.

    Few members understate how far such an estimate is off. So its variance is the mean square of each member's own
    estimate under the others, plus the noise's part.
    """
    count = len(residuals)
    innovations = residuals.mean(axis=0)
    U, sizes, V = np.linalg.svd((residuals - innovations) / np.sqrt(count - 1), full_matrices=False)
    kept = 1 / (1 + sizes**2)
    along = V @ patterns
    beyond = V.shape[0] < V.shape[1]  # whether any direction lies outside the members' span
    outside = beyond * np.maximum(patterns.power(2).sum(axis=0) - np.square(along).sum(axis=0), 0)
    precisions = outside + kept @ along**2
    errors = beyond * (innovations - V @ innovations @ V) @ patterns + (kept * (V @ innovations)) @ along
    errors /= precisions

    room = np.maximum(1 - 1 / count - U**2 @ (1 - kept), 1e-14)[:, None]  # 1 less each member's leverage
    pulls = (U * sizes * kept) @ along
    held_out = np.sqrt(count - 1) * pulls / (room * precisions + pulls**2)
    variances = np.square(held_out).mean(axis=0) + (outside + kept**2 @ along**2) / precisions**2
    ratios = np.abs(errors) / np.sqrt(variances)
    if len(ratios) >= _MANY:  # If most are large, the truth is merely an extreme state.
        ratios /= max(np.median(ratios) / _MEDIAN_SIZE, 1)
    return errors, -special.ndtri(np.maximum(special.stdtr(count - 1, -ratios), 1e-300))
