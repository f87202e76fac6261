"""The extent of each variable's members, and the fill values that it shows.

A file's fill value that only some members hold would pass for an enormous spread.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, for_kernels
from gmrf_enkf._labels._coordinates import Validity
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import OutlierWarning

# How far the most extreme value must lie from all others, in units of their range. These are judgements.
_IF_USUAL = 1.0  # to be a fill value, if it is spelt as those are
_IF_WHOLE = 20.0  # to be a fill value, if it is a whole number among fractions
_IF_ABSURD = 100.0  # for an observed value to be absurd. A release at a few radiation gauges lies 20 away.
_WILD = 1e4  # to get a warning otherwise
_BLOWN_UP = 1000.0  # a prediction's distance from the median member's, over the usual one, the noise and the misfit
_AGREED = 0.01  # of the noise: a smaller usual distance means that most members agree. A judgement.
_USUAL = re.compile(r"-?(999[9.]*0*|3276[78]|[\d.]+e\+[23]\d)")
_LEAST_USUAL = 999  # the size of the smallest number that is spelt so
_FEW_ABSURD = 0.05  # the share of the observed values that their size alone can show to be absurd. A judgement.
_FEWEST_OTHERS = 5  # whose range shows that. A judgement.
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
    sizes = np.abs(np.nan_to_num(values))
    leading = sizes / 10 ** np.floor(np.log10(sizes + 1))
    marks = (sizes >= _LEAST_USUAL) & (
        (leading > 9.98) | (leading < 1) | (np.abs(sizes - 32767.5) < 1) | (sizes > 1e19)
    )
    marks[marks] = [_is_usual(value) for value in values[marks].tolist()]
    return marks


def are_absurd(values: Floats) -> Bools:
    """Mark the observed values of one kind that cannot be right, to judge by the others alone.

    Such a value is spelt as a fill value and lies well outside the others. Or it is among the few that lie over a
    hundred times the others' range away from them. With no others to judge by, a value that is spelt so is marked.
    """
    fills = are_usual_fills(values)
    others = values[~fills]
    if len(others) == 0:
        return fills
    distances = np.abs(others - np.median(others))
    ordered = np.sort(distances)
    first = max(len(others) - max(int(_FEW_ABSURD * len(others)), 1), _FEWEST_OTHERS)
    jumps = first + np.flatnonzero(
        (ordered[first:] > 2 * _IF_ABSURD * ordered[first - 1 : -1]) & (ordered[first - 1 : -1] > 0)
    )
    sound = others[distances < ordered[jumps[0]]] if len(jumps) else others
    gaps = np.maximum(sound.min() - values, values - sound.max())
    return (gaps > _IF_USUAL * np.ptp(sound)) | (fills & (values < 0) & (sound.min() >= 0))


def without_fills(predictions: Floats, values: Floats, noise: Floats) -> Floats:
    """Replace by NaN what is no prediction of these observed values: a fill value, or a number that has blown up."""
    found = np.where(np.isfinite(predictions), predictions, np.nan)
    suspects = _are_usual(found)
    others = np.vstack([np.where(suspects, np.nan, found), values - noise, values + noise])
    low = np.fmin.reduce(others)
    high = np.fmax.reduce(others)
    found[suspects & (np.fmax(low - found, found - high) > _IF_USUAL * (high - low))] = np.nan
    median = _median(found)
    distances = np.abs(found - median)
    scatter = _median(distances) / noise
    # Where most members agree, as before a breakthrough, they show nothing of how far a sound run may go.
    scales = np.where(scatter < _AGREED, _BLOWN_UP, 1)
    usual = np.maximum(noise * np.maximum(scales, scatter.max(initial=0)), np.abs(values - median))
    found[distances / _BLOWN_UP > usual] = np.nan
    return found


def _median(values: Floats) -> Floats:
    """Return the median of each column's numbers, or the lower one of two. It is NaN if a column has none."""
    middle = (np.count_nonzero(~np.isnan(values), axis=0) - 1) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def _are_usual(values: Floats) -> Bools:
    """Mark the entries that are spelt as fill values. Only the most extreme few can be, so only those are checked."""
    ordered = np.unique(values[~np.isnan(values)])
    extremes = [*ordered[:_KINDS], *ordered[-_KINDS:]]
    return np.isin(values, [value for value in extremes if _is_usual(value)])


def _is_usual(value: float) -> bool:
    """Return whether a number is spelt as fill values are."""
    return bool(_USUAL.fullmatch(f"{value:.6g}") or (value % 1 == 0 and _USUAL.fullmatch(f"{value:.0f}")))


# ----------------------------------------------------------------------------------------------------------------------
# The extent of one variable's members: their lowest and highest values, and which members hold them.
#
# It shows a file's fill value, a floor such as that of rain, and which observed values are absurd. Only the nodes at
# which the members differ count, so land that has one value in every member does not. The extents of chunks can be
# joined.


class Held(NamedTuple):
    """A `value`, the number of nodes at which each member holds it, and one `member` and `column` that do."""

    value: float
    counts: Ints
    member: int
    column: int


class End(NamedTuple):
    """The lowest or the highest value, and the `next` distinct one."""

    held: Held
    next: float

    @property
    def value(self) -> float:
        """The extreme value itself."""
        return self.held.value


class Extent(NamedTuple):
    """How far the members differ: the number of `nodes` at which they do, and their `widest` range at one of those.

    `invalid` stands for the values that the variable's own attributes rule out, at nodes where other members are valid.
    `ruled_out` counts all such values, at any node where the members differ.
    """

    lowest: End
    highest: End
    widest: float
    nodes: int
    invalid: Held | None
    ruled_out: int

    def at(self, columns: Ints) -> Extent:
        """Return the same extent with its nodes numbered anew: node i becomes columns[i]."""

        def moved(held: Held) -> Held:
            return held._replace(column=int(columns[held.column]))

        lowest, highest = (end._replace(held=moved(end.held)) for end in (self.lowest, self.highest))
        return self._replace(lowest=lowest, highest=highest, invalid=self.invalid and moved(self.invalid))


def extent_of(values: Floats, first: int = 0, validity: Validity | None = None) -> Extent | None:
    """Return the extent of finite `values` of the shape (members, nodes), or None if the members are all equal.

    The nodes are numbered from `first` on.
    """
    if values.size == 0:
        return None
    values = for_kernels(values)
    lows, highs = values[0].copy(), values[0].copy()
    _widen(values, lows, highs)
    varying = np.flatnonzero(lows < highs)
    if len(varying) == 0:
        return None
    lows, highs = lows[varying], highs[varying]

    def end(extremes: Floats, sign: float) -> End:
        counts = np.zeros(len(values), np.int64)
        member, node, following = _holders(values, varying, extremes, sign, counts)
        return End(Held(float(values[member, node]), counts, member, first + node), following)

    invalid, ruled_out = None, 0
    if validity and (validity.fills or not (validity.allows(lows).all() and validity.allows(highs).all())):
        marks = ~validity.allows(values[:, varying])
        ruled_out = int(marks.sum())
        if (marks := marks & ~marks.all(axis=0)).any():
            member, place = divmod(int(marks.argmax()), len(varying))
            node = int(varying[place])
            invalid = Held(float(values[member, node]), marks.sum(axis=1), member, first + node)
    widest = 2 * float((highs / 2 - lows / 2).max())  # A fill value may be the largest number that there is.
    return Extent(end(lows, 1.0), end(highs, -1.0), widest, len(varying), invalid, ruled_out)


@kernel
def _widen(values: Floats, lows: Floats, highs: Floats) -> None:
    """Widen each node's range from `lows` to `highs`, in place, until it holds every member."""
    for row in values:
        for node in range(len(row)):
            lows[node] = min(lows[node], row[node])
            highs[node] = max(highs[node], row[node])


@kernel
def _holders(values: Floats, nodes: Ints, extremes: Floats, sign: float, counts: Ints) -> tuple[int, int, float]:
    """Count, for each member, the `nodes` at which it holds the lowest value, or for the `sign` −1 the highest.

    `extremes` holds each node's own such value. Return a member and a node that hold it, and the next distinct value.
    """
    least = following = np.inf
    for extreme in extremes:
        least = min(least, sign * extreme)
    member = node = 0
    for place in range(len(nodes) - 1, -1, -1):
        if sign * extremes[place] > least:
            following = min(following, sign * extremes[place])
            continue
        for m in range(len(values) - 1, -1, -1):
            value = sign * values[m, nodes[place]]
            if value > least:
                following = min(following, value)
            else:
                counts[m] += 1
                member, node = m, nodes[place]
    return member, node, sign * following


def joined(first: Extent | None, second: Extent | None) -> Extent | None:
    """Return the extent of two sets of nodes together, for the same members."""
    if first is None or second is None:
        return first or second

    def both(a: Held, b: Held) -> Held:
        return a._replace(counts=a.counts + b.counts)

    def end(a: End, b: End, sign: int) -> End:
        a, b = sorted((a, b), key=lambda each: sign * each.value)
        if a.value == b.value:
            return End(both(a.held, b.held), sign * min(sign * a.next, sign * b.next))
        return End(a.held, sign * min(sign * a.next, sign * b.value))

    return Extent(
        end(first.lowest, second.lowest, 1),
        end(first.highest, second.highest, -1),
        max(first.widest, second.widest),
        first.nodes + second.nodes,
        both(first.invalid, second.invalid) if first.invalid and second.invalid else first.invalid or second.invalid,
        first.ruled_out + second.ruled_out,
    )
