"""Keeping the members within bounds: those that the user gave, and those that the members themselves show."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._labels._axes import Axes, own_frame
from gmrf_enkf._labels._containers import Labelled, labelled_from, plain_labelled, read
from gmrf_enkf.filtering._observed._screen import Screened, range_of_rows
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables, part_of, spans_of
from gmrf_enkf.graphs._states._alignment import as_one_state
from gmrf_enkf.graphs._states._extent import End, Extent

_SINGLE = 1e-6  # A prior may overstep a bound by this share of its node's size: a few roundings in single precision.
_DOUBLE = 1e-12  # Or by this share of its variable's largest value, as sums in double precision do.
# The members that must hold a variable's lowest or highest value, at any nodes, for it to be a bound. Both are
# judgements. Duplicated members or rounded values can give a few ties, and a continuous distribution gives none.
_FEWEST_ON_A_BOUND = 3
_SHARE_ON_A_BOUND = 0.2
_NEVER = 5.0  # standard deviations of the noise, which chance exceeds on one side once in three million values


class Limits(NamedTuple):
    """The least and the greatest value of each node. An end that is the same at all nodes may have one entry."""

    lower: Floats
    upper: Floats

    def at(self, columns: Ints) -> "Limits":
        return Limits(*(end if len(end) == 1 else end[columns] for end in self))

    def check(self, members: Floats, numbers: Ints, label: Callable[[int], Any], largest: float = 0.0) -> None:
        """Refuse a prior that lies outside by more than rounding. `numbers` holds the user's number of each member.

        `largest` is the size of the largest value in the rest of the variable.
        """
        extremes = np.array([members.min(axis=0), members.max(axis=0)])
        outside = ~is_rounding(self.excess(extremes).max(axis=0), np.abs(extremes).max(initial=largest))
        if outside.any():
            node = int(outside.argmax())
            lower, upper = (np.broadcast_to(end, outside.shape)[node] for end in self)
            member = np.maximum(lower - members[:, node], members[:, node] - upper).argmax()
            raise ValueError(
                f"Member {numbers[member]} of ensemble is {members[member, node]:.7g} at node {label(node)!r}, "
                f"outside the bounds ({lower:.7g}, {upper:.7g}). Nodes with such a value: "
                f"{outside.sum():,}. Check the bounds and their unit, or clip the forecast if your model oversteps."
            )

    def excess(self, members: Floats) -> Floats:
        """How far each value oversteps, beyond a few roundings at its own node. It is 0 where a value is not finite."""
        finite = np.isfinite(members)
        members = np.where(finite, members, 0)
        slack = _SINGLE * np.abs(members).max(axis=0)
        return np.where(finite, np.maximum(np.maximum(self.lower - members, members - self.upper) - slack, 0), 0)

    def impose(self, members: Floats) -> None:
        """Clip the members, in place. That moves their mean, so shift them back by as much and clip again.

        Clipping alone would add a drizzle to every dry node.
        """
        wanted = np.clip(members.mean(axis=0), self.lower, self.upper)
        crossed = (members.min(axis=0) < self.lower) | (members.max(axis=0) > self.upper)
        np.clip(members, self.lower, self.upper, out=members)
        members += crossed * (wanted - members.mean(axis=0))
        np.clip(members, self.lower, self.upper, out=members)


class Bounded(NamedTuple):
    """The limits of each variable that has any, and its columns."""

    parts: list[tuple[slice, Limits]]

    def at(self, columns: Ints) -> Limits:
        ends = np.full((2, len(columns)), [[-np.inf], [np.inf]])
        for span, limits in self.parts:
            inside = (columns >= span.start) & (columns < span.stop)
            ends[0, inside], ends[1, inside] = limits.at(columns[inside] - span.start)
        return Limits(*(end[:1].copy() if (end == end[:1]).all() else end for end in ends))


class Bounds(NamedTuple):
    """The user's limits at some nodes, and the floors and ceilings that were `found` in the members."""

    given: Limits | None
    found: Limits | None = None

    def on(self, forecast: Floats) -> Limits | None:
        """Return both as one, for a forecast of the shape (members, nodes).

        A found bound spares a node that lies beyond it already, such as land with a fill value in every member.
        """
        if self.found is None:
            return self.given
        lower, upper = self.found
        if (below := forecast.min(axis=0) < lower).any():
            lower = np.where(below, -np.inf, lower)
        if (above := forecast.max(axis=0) > upper).any():
            upper = np.where(above, np.inf, upper)
        if self.given is None:
            return Limits(lower, upper)
        return Limits(np.maximum(lower, self.given.lower), np.minimum(upper, self.given.upper))


def found_bounds(domain: Domain, extents: list[Extent | None], given: Bounded | None, seen: Screened) -> Bounded | None:
    """Return the floors and ceilings on which many members lie exactly, as members of rain do on 0.

    A variable for which the user has `given` bounds gets none. Nor is a bound kept that the observed values contradict.
    """
    parts = []
    for span, extent in zip(spans_of(domain).values(), extents, strict=False):
        if extent is None or (given and any(own.start <= span.start < own.stop for own, _ in given.parts)):
            continue
        lower, upper = -np.inf, np.inf
        if _is_bound(extent.lowest) and not _is_contradicted(span, extent.lowest.value, upper, seen):
            lower = extent.lowest.value
        if _is_bound(extent.highest) and not _is_contradicted(span, -np.inf, extent.highest.value, seen):
            upper = extent.highest.value
        if (lower, upper) != (-np.inf, np.inf):
            parts.append((span, Limits(np.array([lower]), np.array([upper]))))
    return Bounded(parts) if parts else None


def _is_bound(end: End) -> bool:
    counts = end.held.counts
    return int(np.count_nonzero(counts)) >= max(_FEWEST_ON_A_BOUND, _SHARE_ON_A_BOUND * len(counts))


def _is_contradicted(span: slice, lower: float, upper: float, seen: Screened) -> bool:
    """Whether values lie further beyond these bounds on a variable's columns than their noise explains.

    At worst the truth is on the bound. A value's squared excess, in units of its noise, then has the mean ½ and the
    variance 5/4. Both the largest excess and the sum of the squares are tested.
    """
    H, innovations = seen.obs.H, seen.innovations
    inside = (H.indices >= span.start) & (H.indices < span.stop)
    least, greatest = range_of_rows(H, np.where(inside, lower, -np.inf), np.where(inside, upper, np.inf))
    values = innovations.predicted + innovations.differences
    excess = (np.maximum(least - values, values - greatest) / innovations.noise)[~seen.idle]
    squares = np.square(np.maximum(excess[np.isfinite(excess)], 0))
    in_all = _NEVER**2 + len(squares) / 2 + _NEVER * np.sqrt(1.25 * len(squares))
    return bool(squares.max(initial=0) > _NEVER**2 or squares.sum() > in_all)


def is_rounding(excess: Floats, largest: float) -> Bools:
    """Whether an `excess` is no more than sums in double precision leave, in a variable with values this large."""
    return excess <= _DOUBLE * largest


Pair = tuple[ArrayLike | None, ArrayLike | None]
Ends = tuple[Labelled, Labelled] | dict[Hashable, Any]


def read_bounds(bounds: Any, domain: Domain) -> Ends | None:
    """A copy of the user's pair. Labelled ends are checked only once the ensemble shows how they lie."""
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        if not isinstance(domain, Variables):
            raise ValueError("bounds must be a pair (lower, upper). A dict of them needs a state of several variables.")
        return {name: read_bounds(pair, part_of(domain, name)[0]) for name, pair in bounds.items()}
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None), not {bounds!r}") from None
    ends = _read_end(-np.inf if lower is None else lower), _read_end(np.inf if upper is None else upper)
    if not any(end.axes for end in ends):
        bounds_on(ends, domain, ())
    return ends


def _read_end(end: Any) -> Labelled:
    data = read(end, "bounds")
    return data._replace(array=np.array(as_floats(data.array, "bounds")))


def plain_ends(ends: Ends | None) -> Any:
    """In builtin types and arrays, for a pickle."""
    if isinstance(ends, dict):
        return {name: plain_ends(pair) for name, pair in ends.items()}
    return ends and [plain_labelled(end) for end in ends]


def ends_from(plain: Any) -> Ends | None:
    if isinstance(plain, dict):
        return {name: ends_from(pair) for name, pair in plain.items()}
    return plain and (labelled_from(plain[0]), labelled_from(plain[1]))


def bounds_on(ends: Ends | None, domain: Domain, frame: Axes) -> Bounded | None:
    if not isinstance(ends, dict):
        return ends and Bounded([(slice(0, len(domain)), _limits_on(ends, domain, frame))])
    parts = ((*part_of(domain, name), pair, own_frame(frame, name)) for name, pair in ends.items() if pair)
    return Bounded([(span, _limits_on(pair, part, own)) for part, span, pair, own in parts])


def _limits_on(ends: tuple[Labelled, Labelled], domain: Domain, frame: Axes) -> Limits:
    found = Limits(
        _at_nodes(ends[0], domain, frame, "The lower bound"), _at_nodes(ends[1], domain, frame, "The upper bound")
    )
    lower, upper = np.broadcast_arrays(*found)
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        node = int(empty.argmax())
        raise ValueError(
            f"bounds must be (lower, upper), but are ({lower[node]:g}, {upper[node]:g}) at node {domain.label(node)!r}"
        )
    return found


def _at_nodes(end: Labelled, domain: Domain, frame: Axes, name: str) -> Floats:
    values = end.array.reshape(1) if end.array.ndim == 0 else as_one_state(domain, end, name, frame)
    if np.isnan(values).any():
        node = domain.label(int(np.isnan(values).argmax()))
        raise ValueError(f"{name} is NaN (or masked) at node {node!r}. Make it infinite where there is none.")
    return values
