"""What simulated values say of each other: a gap's likely value, a spike in a series, and a series that is shifted.

The values at one place are a *series*.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import OutlierWarning

MEDIAN_SIZE = 0.674  # the median of |z| for a standard normal z
# The chance that any sound series is called shifted, in one iteration. A false alarm costs little, and a later
# iteration may take it back. Measured on the aquifer of docs/history.md: 0.001 leaves an offset of 1 m 15% more
# harmful.
_FALSE_SHIFT = 0.01
_STILL_SHIFTED = 2.5  # standard errors, above which a series keeps its offset. A judgement.
_NAMED_SERIES = 3  # that a warning names
_BATCHES = 50  # into which a long series is divided, as its spikes are taken out. A judgement.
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

    def offsets(self, columns: Ints) -> Floats:
        """Return each member's mean residual in one series, weighted by the precisions and in the values' units."""
        unit = 1 / self.noise[columns]
        return self.residuals[:, columns] @ unit / (unit @ unit)

    def without(self, numbers: Any) -> Series:
        """Return the series without the values that have these numbers."""
        kept = ~np.isin(self.numbers, numbers)
        return Series(self.numbers[kept], self.nodes[kept], self.noise[kept], self.residuals[:, kept])


def spikes(series: Series, limit: float) -> list[int]:
    """Return the numbers of the values that are over `limit` standard deviations from what their series predicts.

    A spike spoils the predictions of the others, so suspects go in small batches, from the worst down. If the rest are
    also further off than expected, the truth is merely an extreme state, and the suspects are judged on that scale.
    """
    found = []
    least = -special.stdtrit(len(series.residuals) - 1, special.ndtr(-limit))  # The variance is itself an estimate.
    for columns in series.groups():
        if len(columns) <= 2:  # Two values cannot tell which of them is wrong.
            continue
        suspects: dict[int, float] = {}
        fewest = max(len(columns) // 2, 2)
        while (sizes := _surprises(series.residuals[:, columns])).max() > least and len(columns) > fewest:
            worst = _next_batch(sizes, least)
            suspects |= zip(series.numbers[columns[worst]].tolist(), sizes[worst], strict=True)
            columns = np.delete(columns, worst)
        scale = max(np.median(sizes) / MEDIAN_SIZE, 1)
        found += [number for number, size in suspects.items() if size > scale * least]
    return found


def shifted(series: Series, known: Collection[int] = ()) -> dict[int, float]:
    """Return the offset of each series that no member explains without one, by node.

    The first test compares a series' mean with the members'. The second estimates its offset by generalised least
    squares, under the members' covariance of all values. That also finds an offset within the members' range, if the
    series' shape or the other series go with another level. One offset spoils the estimates of the others, so they
    are found from the worst down. If all estimates are large, they are judged on that scale.

    A series that is `known` from an earlier iteration stays, unless the narrower members now show it to be sound.
    """
    groups = {int(series.nodes[own[0]]): own for own in series.groups()}
    units = {node: 1 / series.noise[own] for node, own in groups.items() if node >= 0 and len(own) > 1}
    biases = {node: np.mean(unit**2) ** -0.5 for node, unit in units.items()}  # The noise may be a common bias.
    limit = -special.stdtrit(len(series.residuals) - 1, _FALSE_SHIFT / (2 * max(len(units), 1)))
    found: dict[int, float] = {}

    def by_least_squares(nodes: list[int]) -> tuple[Floats, Floats]:
        columns = np.sort(np.concatenate([own for node, own in groups.items() if node not in found]))
        spread = _Spread(series.residuals[:, columns])
        offsets, errors = np.transpose([spread.offset(np.searchsorted(columns, groups[n]), units[n]) for n in nodes])
        return offsets, np.abs(offsets) / np.hypot(errors, [biases[node] for node in nodes])

    if earlier := [node for node in known if node in units]:
        estimates = zip(earlier, *by_least_squares(earlier), strict=True)
        found = {node: float(offset) for node, offset, size in estimates if size > _STILL_SHIFTED}
    for node in units:
        means = series.offsets(groups[node])
        if abs(means.mean()) > limit * np.hypot(means.std(ddof=1), biases[node]):
            found[node] = float(means.mean())
    while len(rest := [node for node in units if node not in found]) > len(units) / 2:
        offsets, sizes = by_least_squares(rest)
        scale = max(np.median(np.append(sizes, np.zeros(2))) / MEDIAN_SIZE, 1)
        if len(worst := _next_batch(sizes, scale * limit)) == 0:
            break
        found |= {rest[each]: float(offsets[each]) for each in worst}
    return found


def _next_batch(sizes: Floats, limit: float) -> Ints:
    """Return the few largest sizes that are above the limit. Taking them in batches bounds the number of passes."""
    worst = np.argsort(-sizes)[: max(len(sizes) // _BATCHES, 1)]
    return worst[sizes[worst] > max(limit, sizes.max() / 2)]


def warn_of_shifts(shifts: dict[int, float], are_freed: bool, label: Callable[[int], Any]) -> None:
    """Warn of the series that `shifted` has found, and say whether their levels are left out."""
    if shifts:
        named = ", ".join(f"{label(node)!r} by {shift:+.3g}" for node, shift in [*shifts.items()][:_NAMED_SERIES])
        outcome = (
            "Such a series gets an unknown offset, so that only its changes are matched."
            if are_freed
            else "So do most of the series, and they are matched as they are."
        )
        warn(
            f"The whole series of values conflicts with the members' predictions at {named}"
            f"{', and at more nodes' * (len(shifts) > _NAMED_SERIES)}. {outcome} Check its datum and its unit, and "
            "whether the prior is too narrow.",
            OutlierWarning,
        )


def best_offsets(series: Series, nodes: Collection[int]) -> Floats:
    """Return what each member must add to its predictions, for its series at these nodes to have the observed mean."""
    found = np.zeros(series.residuals.shape)
    for own in series.groups():
        if series.nodes[own[0]] in nodes:
            found[:, own] = series.offsets(own)[:, None]
    return found


def without_gaps(series: Series) -> Floats:
    """Return the residuals, with each NaN replaced by what that member's other values in the series predict."""
    gaps = np.isnan(series.residuals)
    filled = np.where(gaps, np.nanmean(series.residuals, axis=0), series.residuals)
    for columns in series.groups():
        block, holes = filled[:, columns], gaps[:, columns]
        for _ in range(_SWEEPS * holes.any()):
            spread = _Spread(block, scale=1.0)
            for member in np.flatnonzero(holes.any(axis=1)).tolist():
                block[member, holes[member]] += spread.correction(member, holes[member])
        filled[:, columns] = block
    return filled


def _surprises(residuals: Floats) -> Floats:
    """Return how far each value of a series is from what its other values predict, in standard deviations.

    With d the mean residuals, value i is off by (W d)ᵢ / Wᵢᵢ. Few members understate the variance of that. So it is
    taken as the mean square of each member's own error under the other members, plus the noise's part.
    """
    spread = _Spread(residuals)
    V, kept = spread.V, spread.kept
    outside = spread.is_wide * np.maximum(1 - np.square(V).sum(axis=0), 0)
    diagonal = outside + kept @ V**2
    held_out = spread.scale * spread.pulls / (spread.room[:, None] * diagonal + spread.pulls**2)
    variances = np.square(held_out).mean(axis=0) + (outside + kept**2 @ V**2) / diagonal**2
    return np.abs(spread.weighted_mean / diagonal) / np.sqrt(variances)


class _Spread:
    """The precision W = (I + YᵀY)⁻¹ of a series, where the rows of Y are the members' anomalies over `scale`.

    One singular value decomposition Y = U diag(s) V serves every member. Without member m the precision is
    W + p pᵀ / r, by Sherman and Morrison's formula. Here p = W yₘ is its row of `pulls`, and r is its `room`.
    """

    def __init__(self, residuals: Floats, scale: float | None = None) -> None:
        count = len(residuals)
        self.mean = residuals.mean(axis=0)
        self.scale = scale or np.sqrt(count - 1)
        U, sizes, self.V = np.linalg.svd((residuals - self.mean) / self.scale, full_matrices=False)
        self.kept = 1 / (1 + sizes**2)
        self.is_wide = len(self.V) < len(self.mean)  # whether any direction lies outside the members' span
        self.pulls = (U * sizes * self.kept) @ self.V
        self.room = np.maximum(1 - 1 / count - U**2 @ (1 - self.kept), 1e-14)  # 1 less each member's leverage
        along = self.V @ self.mean
        self.weighted_mean = self.is_wide * (self.mean - along @ self.V) + (self.kept * along) @ self.V  # W d

    def offset(self, columns: Ints, unit: Floats) -> tuple[float, float]:
        """Return the multiple of a vector e that best explains the mean d, eᵀW d / eᵀW e, and its standard error.

        e is `unit` at these columns, and 0 elsewhere. The error comes from each member's own estimate under the other
        members, and from the noise.
        """
        squares = np.square(self.V[:, columns] @ unit)
        outside = self.is_wide * max(unit @ unit - squares.sum(), 0)
        precision, along = outside + self.kept @ squares, self.pulls[:, columns] @ unit
        held_out = self.scale * along / (self.room * precision + along**2)
        of_noise = (outside + self.kept**2 @ squares) / precision**2
        return self.weighted_mean[columns] @ unit / precision, np.sqrt(np.square(held_out).mean() + of_noise)

    def correction(self, member: int, holes: Bools) -> Floats:
        """Return the change that takes a member's values in the `holes` to what its other values predict."""
        U, sizes, _ = np.linalg.svd(self.V[:, holes].T * np.sqrt(1 - self.kept), full_matrices=False)
        pull = self.pulls[member, holes]
        solved = pull + U @ (sizes**2 / np.maximum(1 - sizes**2, 1e-14) * (pull @ U))  # by W's block at the holes
        return -self.scale * solved / (self.room[member] + pull @ solved)
