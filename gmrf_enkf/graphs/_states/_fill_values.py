"""Noticing a file's fill value that only some members hold, which would pass for an enormous spread."""

import re
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning

# How far the most extreme value must lie from all others, in units of their range. These are judgements.
_IF_USUAL = 1.0  # if it is spelt as fill values are
_IF_REPEATED = 20.0  # if it occurs more than once
_OTHERWISE = 1e4
_USUAL = re.compile(r"-?(999[9.]*0*|3276[78]|[\d.]+e\+[23]\d)")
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
        least = (
            _IF_USUAL
            if _USUAL.fullmatch(f"{value:.6g}") or _USUAL.fullmatch(f"{value:.1f}")
            else _IF_REPEATED
            if held.sum() > 1
            else _OTHERWISE
        )
        if gap > least and (mixed := held.any(axis=0) & ~held.all(axis=0)).any():
            return Fill(int(held[:, mixed.argmax()].argmax()), int(mixed.argmax()), value)
    return None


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
