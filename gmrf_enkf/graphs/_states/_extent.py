"""The extent of one variable's members: their lowest and highest values, and which members hold them.

It shows a file's fill value, a floor such as that of rain, and which observed values are absurd. Only the nodes at
which the members differ count, so land that has one value in every member does not.
The extents of chunks can be joined.
"""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, for_kernels
from gmrf_enkf._labels._cf import Validity
from gmrf_enkf._runtime._compile import kernel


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
    """`nodes` counts the nodes at which the members differ, and `widest` is the members' greatest range at one of them.

    `invalid` stands for the values that the variable's own attributes rule out, at nodes where other members are valid.
    `ruled_out` counts all such values, at any node where the members differ.
    """

    lowest: End
    highest: End
    widest: float
    nodes: int
    invalid: Held | None
    ruled_out: int

    def at(self, columns: Ints) -> "Extent":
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
