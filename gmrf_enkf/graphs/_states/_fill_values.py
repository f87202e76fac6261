"""Finding a file's fill value that only some members hold, which would pass for an enormous spread."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning
from gmrf_enkf.graphs._states._extent import Extent, Held

# How far the most extreme value must lie from all others, in units of their range. These are judgements.
_IF_USUAL = 1.0  # to be a fill value, if it is spelt as those are
_IF_WHOLE = 20.0  # to be a fill value, if it is a whole number among fractions
_WILD = 1e4  # to get a warning otherwise
_BLOWN_UP = 1000.0  # a prediction's distance from the median member's, over the usual one, the noise and the misfit
_USUAL = re.compile(r"-?(999[9.]*0*|3276[78]|[\d.]+e\+[23]\d)")
_LEAST_USUAL = 999  # the size of the smallest number that is spelt so
_KINDS = 4  # of fill value that one simulator may write, on either side. A judgement.


def find_fill(extent: Extent | None) -> Held | None:
    """Return the fill value of one variable's members, or a value that its attributes rule out, if there is one.

    Attributes that rule out most values are out of date, as after a change of units, and are not heeded.
    """
    if extent is None:
        return None
    if extent.invalid and extent.ruled_out <= extent.nodes * len(extent.invalid.counts) / 2:
        return extent.invalid
    inner = max(extent.highest.next - extent.lowest.next, 0)  # the range without both extremes, which may be fills
    for end, other in (extent.lowest, extent.highest), (extent.highest, extent.lowest):
        gap = abs(end.value - end.next)
        if _is_usual(end.value):
            is_fill = gap > _IF_USUAL * inner or end.value < 0 <= end.next
        else:
            rest = abs(other.value - end.next)
            is_fill = end.value.is_integer() and not end.next.is_integer() and gap > _IF_WHOLE * rest > 0
        if is_fill:
            return end.held
    return None


def describe_fill(extent: Extent, fill: Held, label: Callable[[int], Any]) -> str:
    """Say where a fill value lies and why it is one, for a message that has just named the member."""
    reason = (
        "which its own attributes mark as a fill value, or as outside the valid range"
        if fill is extent.invalid
        else "which is a fill value, to judge by its distance from all other values"
    )
    return f"is {fill.value:.7g} at node {label(fill.column)!r}, {reason}"


def failed_by_fill(extent: Extent | None, numbers: Ints, label: Callable[[int], Any]) -> Bools:
    """Mark the members that hold a fill value at every node, and refuse one that holds it at only some, as for NaN.

    `numbers` holds the user's number of each member.
    """
    if extent is None or (fill := find_fill(extent)) is None:
        return np.zeros(len(numbers), bool)
    if (failed := fill.counts == extent.nodes).any():
        return failed
    raise ValueError(
        f"Member {numbers[fill.member]} of ensemble {describe_fill(extent, fill, label)}. Give it a real value there, "
        "set the whole member to NaN to leave it out, or leave the node out of the graph, on a lattice with mask=."
        + " If the attributes are out of date, delete them."
        * (fill is extent.invalid)
    )


def warn_of_wild(extent: Extent | None, numbers: Ints, label: Callable[[int], Any]) -> None:
    """Warn of a value that is far from all others, and may yet be real, as in a state with very heavy tails."""
    for end, other in ((extent.lowest, extent.highest), (extent.highest, extent.lowest)) if extent else ():
        if abs(end.value - end.next) > _WILD * abs(other.value - end.next) > 0:
            warn(
                f"Member {numbers[end.held.member]} of ensemble is {end.value:.7g} at node {label(end.held.column)!r}, "
                "far from every other value. It is taken as real. If that member has blown up, set it to NaN.",
                OutlierWarning,
            )


def are_usual_fills(values: Floats) -> Bools:
    """Mark the values that are spelt as fill values are, such as −999 or 1e20."""
    marks = np.abs(values) >= _LEAST_USUAL
    marks[marks] = [_is_usual(value) for value in values[marks].tolist()]
    return marks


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
    return bool(_USUAL.fullmatch(f"{value:.6g}") or (value % 1 == 0 and _USUAL.fullmatch(f"{value:.0f}")))
