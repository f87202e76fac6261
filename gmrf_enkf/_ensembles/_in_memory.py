"""Ensembles in memory, as users have them: checked and flattened on the way in, and given back in the same form."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._fill_values import Extent, describe_fill, extent_of, failed_by_fill, find_fill, warn_of_wild
from gmrf_enkf._ensembles._forms import ArrayLayout, Form, JointLayout, Layout, Part, check_counts, masked_grid
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._labels._containers import is_dataset, read
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.errors import FailedMemberWarning

FEWEST_MEMBERS = 3  # Once one is left out, the others must still have a variance.
ALL_FILL = "hold nothing but fill values in a variable"


class _ArrayPart(Part):
    """One array of an ensemble in memory."""

    def _take(self, array: Any) -> None:
        plain = self.arrangement.apply(array)
        self._masked = plain if isinstance(plain, np.ma.MaskedArray) and self.labelled is None else None
        self._array = as_floats(plain, self.name)
        if self._array.ndim == 0:
            raise ValueError(f"{self.name} is one number, but needs a value for each member")
        grid = masked_grid(self._array.shape, self.domain, self.name)
        self._cells = slice(None) if grid is None else grid.flat
        self._flat = self._array.reshape(len(self._array), math.prod(self._array.shape[1:]))

    def values(self) -> Floats:
        """Return the members' values at the active cells, in the shape (members, nodes)."""
        return self._flat[:, self._cells]

    def filled(self, values: Floats, working: Ints) -> Any:
        """Return the user's array with these values for the working members. Inactive cells pass through."""
        if values.shape != self._flat.shape:
            whole = np.array(self._flat if self._masked is None else self._masked.data, np.float64, order="C")
            whole = whole.reshape(self._flat.shape)
            for member, state in zip(working, values, strict=True):
                whole[member, self._cells] = state
            values = whole
        array = self.with_copies(self._array, np.ascontiguousarray(values).reshape(self._array.shape))
        if (masked := self._masked) is not None:
            array = np.ma.MaskedArray(array, np.ma.getmaskarray(masked).copy(), fill_value=masked.fill_value)
        return self.arrangement.undo(array)

    def as_state(self, state: Floats, is_difference: bool) -> Any:
        """Return a value for each node in the form of one member. Inactive cells are NaN, or masked."""
        flat = np.full(self._flat.shape[1], np.nan)
        flat[self._cells] = state
        found = super().as_state(flat.reshape(self._array.shape[1:]), is_difference)
        if self.labelled is None and found.ndim == 0:
            return found[()]
        return found if self._masked is None else np.ma.masked_invalid(found)


class AnyMembers(Form[_ArrayPart]):
    """An ensemble in memory: the `values` of its `working` members, of which there were `count` at first."""

    def __init__(
        self, ensemble: Any, domain: Domain, member_dim: str | None = None, layout: Layout | None = None
    ) -> None:
        super().__init__(ensemble, domain, member_dim, layout, _ArrayPart, lazily=False)
        parts = {key: part.values() for key, part in self.parts.items()}
        check_counts(parts)
        self.values: Floats = np.hstack(list(parts.values())) if len(parts) > 1 else next(iter(parts.values()))
        self.count, self.working = len(self.values), np.arange(len(self.values))

    def extents(self) -> list[Extent | None]:
        """Return the extent of each variable's members, which must be finite."""
        return [
            extent_of(self.values[:, span], span.start, self.validity_of(name))
            for name, span in spans_of(self.domain).items()
        ]

    def restore(self, values: Floats) -> Any:
        """Return the ensemble in the user's form, with these values for the working members."""
        return self.as_ensemble(self.filled(values))

    def filled(self, values: Floats) -> dict[Hashable, Any]:
        """Return each part's array with these values for the working members."""
        return {key: part.filled(values[:, part.columns], self.working) for key, part in self.parts.items()}

    def restore_state(self, state: Floats, *, is_difference: bool = False) -> Any:
        """Return one value for each node in the form of one member. A spread `is_difference`, and loses any offset."""
        return self.as_state(
            {key: state[part.columns] for key, part in self.parts.items()}, is_difference=is_difference
        )


class ArrayForm(AnyMembers):
    """An ensemble in memory that a filter can use: failed members are set aside, and the others are checked.

    `first_extents` holds each variable's extent in the members that were given.
    """

    def __init__(self, ensemble: Any, domain: Domain, member_dim: str | None, layout: Layout | None = None) -> None:
        super().__init__(ensemble, domain, member_dim, layout)
        # A run that crashed has lost its fields, though its parameters may still be known.
        lost = {name: np.isnan(self.values[:, span]).all(axis=1) for name, span in spans_of(domain).items()}
        self._aside: dict[int, Floats] = {}
        self.leave_out(*all_nan(lost))
        self.first_extents = self.extents()
        while (failed := filled_members(self.first_extents, self.working, domain.label)).any():
            self.leave_out(failed, ALL_FILL)
            self.first_extents = self.extents()

    def holding(self, values: Floats, working: Ints) -> ArrayForm:
        """Return the same form with other values, and with only these members at work."""
        form = copy.copy(self)
        form.values = values
        form.working = working
        return form

    def only_working(self) -> Any:
        """Return the working members alone, in the user's form."""
        whole = self.restore(self.values)
        if is_dataset(whole):
            name, part = next(iter(self.parts.items()))
            return whole.isel({whole[name].dims[part.arrangement.dims[0]]: self.working})
        if None in self.parts and not isinstance(whole, Mapping):
            return self.parts[None].of_members(whole, self.working)
        return whole | {name: part.of_members(whole[name], self.working) for name, part in self.parts.items()}

    def filled(self, values: Floats) -> dict[Hashable, Any]:
        """Return each part's array, in which members that failed on the way are as they were when they failed."""
        if not self._aside:
            return super().filled(values)
        numbers = np.append(self.working, [*self._aside])
        order = np.argsort(numbers)
        values = np.vstack([values, *self._aside.values()])[order]
        return {key: part.filled(values[:, part.columns], numbers[order]) for key, part in self.parts.items()}

    def leave_out(self, failed: Bools, fault: str, present: Floats | None = None) -> None:
        """Set aside some of the working members, of which `fault` is true, perhaps with their `present` values."""
        numbers = self.working[failed]
        if present is not None:
            self._aside = self._aside | dict(zip(numbers.tolist(), present[failed], strict=True))
        if len(numbers):
            self.values, self.working = self.values[~failed], self.working[~failed]
        check_enough(self.working, numbers, fault)
        check_finite(self.values, self.working, self.domain.label)
        warn_of_failed(numbers, fault)


def all_nan(lost: Mapping[Hashable, Any]) -> tuple[Bools, str]:
    """Mark the members that are all NaN in some variable, and describe that fault. `lost` marks them by variable."""
    for name, own in lost.items():
        if len(lost) > 1 and own.all():
            raise ValueError(f"The variable {name!r} is NaN in every member")
    return np.any(list(lost.values()), axis=0), "are all NaN" + " in a variable" * (len(lost) > 1)


def filled_members(extents: list[Extent | None], numbers: Ints, label: Callable[[int], Any]) -> Bools:
    """Mark the members that hold a fill value all over the first variable that has one. Refuse any other fill value."""
    for extent in extents:
        if (failed := failed_by_fill(extent, numbers, label)).any():
            return failed
    for extent in extents:
        warn_of_wild(extent, numbers, label)
    return np.zeros(len(numbers), bool)


def check_enough(working: Ints, failed: Ints, fault: str) -> None:
    """Refuse to go on with too few working members, and say why the `failed` ones were left out."""
    if len(working) < FEWEST_MEMBERS:
        once = f", once the {len(failed)} that {fault} are left out" if len(failed) else ""
        raise ValueError(f"ensemble needs at least {FEWEST_MEMBERS} members, but has {len(working)}{once}")


def warn_of_failed(numbers: Ints, fault: str) -> None:
    """Warn that these members, of which `fault` is true, are left out."""
    if len(numbers):
        warn(f"The members {numbers.tolist()} {fault}. They are left out, and stay as they are.", FailedMemberWarning)


def check_finite(values: Floats, numbers: Ints, label: Callable[[int], Any]) -> None:
    """Refuse members that are NaN or infinite anywhere. `numbers` holds the user's number of each member."""
    finite = np.isfinite(values)
    if not finite.all():
        member, column = np.unravel_index(finite.argmin(), finite.shape)
        advice = (
            "Fill that value in, or set the whole member to NaN to leave it out."
            if finite[:, column].any()
            else "So is every other member there: leave the node out of the graph, on a lattice with mask=."
        )
        raise ValueError(
            f"Member {numbers[member]} of ensemble is {values[member, column]} (or masked) at node "
            f"{label(int(column))!r}. {advice}"
        )


# ----------------------------------------------------------------------------------------------------------------------
# An archive of states as the user has it, aligned with the ensemble that it serves.

Opened = TypeVar("Opened")


def laid_out_as(
    given: Any, domain: Domain, frame: Axes, member_dim: str | None = None, name: str = "ensemble"
) -> Layout:
    """Return the layout of further states, which lie as the members of an ensemble with this `frame` do."""
    if isinstance(domain, Variables) and isinstance(given, Mapping):
        return JointLayout(given, domain, member_dim, frame)
    return ArrayLayout(read(given, name, lazily=True), domain, member_dim, name, frame)


class GivenArchive:
    """The user's archive, which is read once. Its `memo` keeps what is learnt from it for as long as it lasts."""

    def __init__(self, given: Any, domain: Domain) -> None:
        self.given = given
        self._domain = domain
        self.memo = Memo()

    def opened(self, frame: Axes, form: Callable[[Layout], Opened]) -> Opened:
        """Lay the archive out as members with this frame lie, and return what `form` makes of that layout."""
        try:
            return form(laid_out_as(self.given, self._domain, frame, name="archive"))
        except ValueError as error:
            raise ValueError(
                f"archive must hold states in the ensemble's own form, and is read as that is: {error}"
            ) from None

    def states(self, frame: Axes) -> Floats:
        """Return the checked archive, of the shape (states, nodes)."""

        def make() -> Floats:
            states = self.opened(frame, lambda layout: AnyMembers(self.given, self._domain, None, layout))
            check_archive(states.values, self._domain.label)
            refuse_fills(states.extents(), self._domain.label)
            return np.array(states.values)

        return self.memo.get("states", make)


def check_archive(states: Floats, label: Callable[[int], Any]) -> None:
    """Refuse an archive that has too few states, or values that are not finite."""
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
