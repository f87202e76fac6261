"""What a user's ensemble has in common, in memory and in chunks: its arrays, and the way back to its container."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf._labels._axes import Axis, order_of
from gmrf_enkf._labels._cf import Validity, validity_of
from gmrf_enkf._labels._containers import Labelled, is_data_array, is_table, like_a_member, read, refilled
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._places import are_copies
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._states._alignment import Entry, entries_of, state_shapes
from gmrf_enkf.graphs._states._layout import ArrayLayout, JointLayout, Layout

OnePart = TypeVar("OnePart", bound="Part")


class Part(ABC):
    """One array of an ensemble, whose nodes are the state's `columns`.

    Under `arrangement` its members come first and follow the axis `members`, and the rest lies as the domain does.
    """

    def __init__(self, entry: Entry, data: Labelled, layout: ArrayLayout, members: Axis, columns: slice) -> None:
        self.domain, given, self.name = entry
        self.columns = columns
        arrangement = layout.arrangement
        self.members = data.axes[arrangement.dims[0]] if data.axes else Axis()
        order = order_of(self.members, [members], f"the members of {self.name}", "the other variables")
        self.arrangement = arrangement._replace(orders=(order, *arrangement.orders[1:])[: data.array.ndim])
        self.labelled = given if is_data_array(given) else None
        described = given[0] if isinstance(given, list | tuple) and given else given
        self.validity = validity_of(described) if is_data_array(described) else None
        self._table = given if is_table(given) else None
        self._shape = tuple(data.array.shape[dim] for dim in self.arrangement.dims)
        self._take(data.array)

    @abstractmethod
    def _take(self, array: Any) -> None:
        """Check and keep the user's array."""

    def as_ensemble(self, array: Any) -> Any:
        """An array with the user's axes, in the user's container."""
        if self.labelled is None:
            return array
        grid = self.domain.array
        if grid is None or not grid.has_barriers or grid.mask.size != math.prod(self._shape[1:]):
            return refilled(self.labelled, array)
        return refilled(
            self.labelled,
            array,
            np.expand_dims(
                self.arrangement.of_one().undo(grid.mask.reshape(self._shape[1:])), self.arrangement.dims[0]
            ),
        )

    def of_members(self, whole: Any, members: Ints) -> Any:
        """These members of what `as_ensemble` gave. A pandas table gets its labels back."""
        axis, order = self.arrangement.dims[0], self.arrangement.orders[0]
        rows = members if order is None else order[members]
        if self.labelled is not None:
            return whole.isel({whole.dims[axis]: rows})
        if self._table is not None:
            whole = type(self._table)(whole, *self._table.axes)
        return whole.take(rows, axis)

    def with_copies(self, before: Any, after: Any) -> Any:
        """Arranged states, in which the halo cells that equalled their nodes `before` do so again."""
        grid = self.domain.array
        if grid is None or grid.copies is None or grid.mask.size != math.prod(self._shape[1:]):
            return after
        sources = np.arange(grid.mask.size)
        sources[grid.copies[0]] = grid.copies[1]
        old, new = (each.reshape(-1, grid.mask.size) for each in (before, after))
        return np.where(are_copies(old, old[:, sources]), new[:, sources], new).reshape(after.shape)

    def as_state(self, state: Any, is_difference: bool) -> Any:
        """An arranged state, as one of the user's members."""
        array = self.arrangement.of_one().undo(self.with_copies(np.zeros_like(state), state))
        if self.labelled is None:
            return array
        return like_a_member(self.labelled, self.arrangement.dims[0], array, is_difference)


class Form(Generic[OnePart]):
    """A user's ensemble as `parts`: one for each variable by name, or else one called None."""

    def __init__(
        self,
        ensemble: Any,
        domain: Domain,
        member_dim: str | None,
        layout: Layout | None,
        kind: type[OnePart],
        lazily: bool,
    ) -> None:
        self._given = ensemble
        self.domain = domain
        self.members = Axis()
        self.parts = dict[Hashable, OnePart]()
        if isinstance(domain, Variables) and isinstance(ensemble, Mapping):
            layout = layout or JointLayout(ensemble, domain, member_dim)
            entries = entries_of(domain, ensemble, "ensemble")
            spans = domain.spans
        else:
            entries = {None: (domain, ensemble, "ensemble")}
            spans = {None: slice(0, len(domain))}
        for key, entry in entries.items():
            data = read(*entry[1:], lazily)
            self.layout = layout or ArrayLayout(data, domain, member_dim)
            self.parts[key] = part = kind(entry, data, self.layout.part(key), self.members, spans[key])
            self.members = self.members if self.members.labels and self.members.firm else part.members

    def validity_of(self, name: Hashable) -> Validity | None:
        """Return what the attributes of a variable's array say of its values."""
        return self.parts[name if name in self.parts else None].validity

    def as_ensemble(self, arrays: Mapping[Hashable, Any]) -> Any:
        """An array for each part, with the user's axes, in the user's container. Other entries pass through."""
        parts = {key: part.as_ensemble(arrays[key]) for key, part in self.parts.items()}
        return self.layout.as_ensemble(self._given, parts)

    def as_state(self, states: Mapping[Hashable, Any], *, is_difference: bool = False) -> Any:
        """An arranged state for each part, in the form of one member."""
        parts = {key: part.as_state(states[key], is_difference) for key, part in self.parts.items()}
        return self.layout.as_state(self._given, parts)


def check_counts(parts: Mapping[Hashable, Any]) -> None:
    if len({len(values) for values in parts.values()}) > 1:
        counts = ", ".join(f"{len(values)} in {key!r}" for key, values in parts.items())
        raise ValueError(f"Every variable of ensemble needs the same number of members, but there are {counts}")


def masked_grid(shape: tuple[int, ...], domain: Domain, name: str) -> Grid | None:
    """Check an ensemble's shape. Return the lattice, if the members hold its inactive cells too."""
    shapes = state_shapes(domain)
    if any(shape[first:] in shapes and set(shape[1:first]) <= {1} for first in range(1, len(shape) + 1)):
        return domain.array if math.prod(shape[1:]) > len(domain) else None
    expected = " or ".join(f"({', '.join(map(str, ('members', *option)))})" for option in dict.fromkeys(shapes[:2]))
    if shape[:-1] in shapes:
        hint = " It looks transposed: move the members to the first axis, with np.moveaxis(ensemble, -1, 0)."
    else:
        hint = " It looks like a single state." if shape in shapes else ""
    raise ValueError(f"{name} has the shape {shape}, but this graph needs {expected}.{hint}")
