"""An archive of states as the user has it, aligned with the ensemble that it serves."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._labels._containers import read
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._states._ensemble import FEWEST_MEMBERS, AnyMembers
from gmrf_enkf.graphs._states._extent import Extent
from gmrf_enkf.graphs._states._fill_values import describe_fill, find_fill
from gmrf_enkf.graphs._states._layout import ArrayLayout, JointLayout, Layout

Opened = TypeVar("Opened")


class GivenArchive:
    """It is read once, and its `memo` lasts as long as it does."""

    def __init__(self, given: Any, domain: Domain) -> None:
        self.given = given
        self._domain = domain
        self.memo = Memo()

    def opened(self, frame: Axes, form: Callable[[Layout], Opened]) -> Opened:
        """What `form` makes of the layout under which it lies as the members do."""
        try:
            if isinstance(self._domain, Variables) and isinstance(self.given, Mapping):
                return form(JointLayout(self.given, self._domain, None, frame))
            return form(ArrayLayout(read(self.given, "archive", lazily=True), self._domain, None, "archive", frame))
        except ValueError as error:
            raise ValueError(
                f"archive must hold states in the ensemble's own form, and is read as that is: {error}"
            ) from None

    def states(self, frame: Axes) -> Floats:
        def make() -> Floats:
            states = self.opened(frame, lambda layout: AnyMembers(self.given, self._domain, None, layout))
            check_archive(states.values, self._domain.label)
            refuse_fills(states.extents(), self._domain.label)
            return np.array(states.values)

        return self.memo.get("states", make)


def check_archive(states: Floats, label: Callable[[int], Any]) -> None:
    if len(states) < FEWEST_MEMBERS:
        raise ValueError(f"archive needs at least {FEWEST_MEMBERS} states, but has {len(states)}")
    if not (finite := np.isfinite(states)).all():
        state, column = np.unravel_index(finite.argmin(), finite.shape)
        raise ValueError(
            f"State {state} of archive is {states[state, column]} (or masked) at node {label(int(column))!r}. Fill "
            "that value in, or leave the state out."
        )


def refuse_fills(extents: list[Extent | None], label: Callable[[int], Any]) -> None:
    """Refuse an archive in which some states hold a fill value, given each variable's extent."""
    for extent in extents:
        if extent and (fill := find_fill(extent)):
            raise ValueError(
                f"State {fill.member} of archive {describe_fill(extent, fill, label)}. Fill that value in, or leave "
                "the state out."
            )
