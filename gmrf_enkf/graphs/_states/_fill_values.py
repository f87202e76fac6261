"""Noticing a file's fill value that only some members hold, which would pass for an enormous spread."""

import re
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning

# How far the most extreme value must lie from all others, in units of their range. These are judgements.
_IF_USUAL = 1.0  # if it is spelt as fill values are
_IF_REPEATED = 20.0  # if it occurs more than once
_OTHERWISE = 1e4
_BLOWN_UP = 1000.0  # a prediction's distance from the median member's, over the usual one, the noise and the misfit
_USUAL = re.compile(r"-?(999[9.]*0*|3276[78]|[\d.]+e\+[23]\d)")
_KINDS = 4  # of fill value that one simulator may write, on either side. A judgement.
_SAMPLE = 1000  # values that give a first, quick answer


class Fill(NamedTuple):
    member: int
    column: int
    value: float


def find_fill(values: Floats) -> Fill | None:
    """`values` holds the members of one variable. A node that has the value in every member does no harm."""
    if values.size == 0:
        return None
    extremes = float(values.max()), float(values.min())
    if not _suspects(values[:, :: 1 + values.size // _SAMPLE], extremes, hasty=True):
        return None
    for value, gap in _suspects(values, extremes, hasty=False):
        held = values == value
        least = _IF_USUAL if _is_usual(value) else _IF_REPEATED if held.sum() > 1 else _OTHERWISE
        if gap > least and (mixed := held.any(axis=0) & ~held.all(axis=0)).any():
            return Fill(int(held[:, mixed.argmax()].argmax()), int(mixed.argmax()), value)
    return None


def without_fills(predictions: Floats, values: Floats, noise: Floats) -> Floats:
    """With NaN for what is no prediction of these observed values: a fill value, or a number that has blown up."""
    found = np.where(np.isfinite(predictions), predictions, np.nan)
    suspects = _are_usual(found)
    others = np.vstack([np.where(suspects, np.nan, found), values - noise, values + noise])
    low = np.fmin.reduce(others)
    high = np.fmax.reduce(others)
    found[suspects & (np.fmax(low - found, found - high) > _IF_USUAL * (high - low))] = np.nan
    median = _median(found)
    distances = np.abs(found - median)
    usual = np.max([_median(distances), noise, np.abs(values - median)], axis=0)
    found[distances / _BLOWN_UP > usual] = np.nan
    return found


def _median(values: Floats) -> Floats:
    """Of each column's numbers, and the lower one of two. It is NaN if there are none."""
    middle = (np.count_nonzero(~np.isnan(values), axis=0) - 1) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def _are_usual(values: Floats) -> Bools:
    """Only the most extreme few can be fill values, and the spelling is checked for those."""
    ordered = np.unique(values[~np.isnan(values)])
    extremes = [*ordered[:_KINDS], *ordered[-_KINDS:]]
    return np.isin(values, [value for value in extremes if _is_usual(value)])


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.6g}") or _USUAL.fullmatch(f"{value:.1f}"))


def _suspects(values: Floats, extremes: tuple[float, float], hasty: bool) -> list[tuple[float, float]]:
    """The extremes that stand apart, each with its gap. A `hasty` look suspects both where it cannot tell."""
    others = values[(values < extremes[0]) & (values > extremes[1])]
    high, low = (float(others.max()), float(others.min())) if len(others) else (0.0, 0.0)
    if high == low:
        return [(value, np.inf) for value in extremes] * hasty
    gaps = (extremes[0] - high) / (high - low), (low - extremes[1]) / (high - low)
    return [(value, gap) for value, gap in zip(extremes, gaps, strict=True) if gap > _IF_USUAL]


def warn_of_fill(member: int, node: Any, value: float) -> None:
    warn(
        f"Member {member} of ensemble is {value:.7g} at node {node!r}, far from every other value. If that is a fill "
        "value, it will spoil the analysis: mask such nodes in the graph, or give them real values.",
        OutlierWarning,
    )
