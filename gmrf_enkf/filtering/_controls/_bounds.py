"""Keeping the members within bounds."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._labels._axes import Axes, own_frame
from gmrf_enkf._labels._containers import Labelled, labelled_from, plain_labelled, read
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables, part_of
from gmrf_enkf.graphs._states._alignment import as_one_state

_SINGLE = 1e-6  # A prior may overstep a bound by this share of its node's size: a few roundings in single precision.
_DOUBLE = 1e-12  # Or by this share of the largest value anywhere, as sums in double precision do.


class Limits(NamedTuple):
    """The least and the greatest value of each node."""

    lower: Floats
    upper: Floats

    def at(self, columns: Ints) -> "Limits":
        """Those of some nodes. An end that is the same at all of them takes no room in a task."""
        ends = (end[columns] for end in self)
        return Limits(*(end[:1] if (end == end[:1]).all() else end for end in ends))

    def check(self, members: Floats, numbers: Ints, label: Callable[[int], Any]) -> None:
        """Refuse a prior that lies outside. `numbers` holds the user's number of each member."""
        outside = self.outside(np.array([members.min(axis=0), members.max(axis=0)])).any(axis=0)
        if outside.any():
            node = int(outside.argmax())
            lower, upper = (np.broadcast_to(end, outside.shape)[node] for end in self)
            member = np.maximum(lower - members[:, node], members[:, node] - upper).argmax()
            raise ValueError(
                f"Member {numbers[member]} of ensemble is {members[member, node]:.7g} at node {label(node)!r}, "
                f"outside the bounds ({lower:.7g}, {upper:.7g}). Nodes with such a value: "
                f"{outside.sum():,}. Check the bounds and their unit, or clip the forecast if your model oversteps."
            )

    def outside(self, members: Floats) -> Bools:
        """Where the members overstep by more than rounding. NaN does not."""
        sizes = np.abs(np.nan_to_num(members)).max(axis=0)
        slack = _SINGLE * sizes + _DOUBLE * sizes.max(initial=0)
        return (members < self.lower - slack) | (members > self.upper + slack)

    def impose(self, members: Floats) -> None:
        """Clip the members, in place. That moves their mean, so shift them back by as much and clip again.

        Clipping alone would add a drizzle to every dry node.
        """
        wanted = np.clip(members.mean(axis=0), self.lower, self.upper)
        crossed = (members.min(axis=0) < self.lower) | (members.max(axis=0) > self.upper)
        np.clip(members, self.lower, self.upper, out=members)
        members += crossed * (wanted - members.mean(axis=0))
        np.clip(members, self.lower, self.upper, out=members)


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


def bounds_on(ends: Ends | None, domain: Domain, frame: Axes) -> Limits | None:
    if ends is None:
        return None
    if isinstance(ends, dict):
        whole = np.full((2, len(domain)), [[-np.inf], [np.inf]])
        for name, pair in ends.items():
            part, span = part_of(domain, name)
            whole[:, span] = bounds_on(pair, part, own_frame(frame, name)) or whole[:, span]
        return Limits(*whole)
    found = Limits(
        _at_nodes(ends[0], domain, frame, "The lower bound"), _at_nodes(ends[1], domain, frame, "The upper bound")
    )
    if (empty := (found.lower > found.upper) | (found.lower == np.inf) | (found.upper == -np.inf)).any():
        node = int(empty.argmax())
        raise ValueError(
            f"bounds must be (lower, upper), but are ({found.lower[node]:g}, {found.upper[node]:g}) at node "
            f"{domain.label(node)!r}"
        )
    return found


def _at_nodes(end: Labelled, domain: Domain, frame: Axes, name: str) -> Floats:
    values = np.full(len(domain), end.array) if end.array.ndim == 0 else as_one_state(domain, end, name, frame)
    if np.isnan(values).any():
        node = domain.label(int(np.isnan(values).argmax()))
        raise ValueError(f"{name} is NaN (or masked) at node {node!r}. Make it infinite where there is none.")
    return values
