"""How a user's ensemble lies on a graph, and the way back to its container.

A run keeps the layout of its first ensemble, since plain arrays forget their labels.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf._domains._composite import Number, Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid, are_copies
from gmrf_enkf._ensembles._alignment import Entry, entries_of, member_axes, onto, spare_axes, state_shapes
from gmrf_enkf._labels._axes import Axes, Axis, Frames, arrange, order_of_members, own_frame
from gmrf_enkf._labels._containers import (
    Labelled,
    is_chunked,
    is_data_array,
    is_dataset,
    is_labelled,
    is_table,
    like_a_member,
    read,
    rearranged,
    refilled,
    without_references,
)
from gmrf_enkf._labels._coordinates import Validity, named_in, validity_of


class ArrayLayout:
    """The layout of an ensemble that is one array. Given a `frame`, it lies as another ensemble does."""

    def __init__(
        self, data: Labelled, domain: Domain, member_dim: Any, name: str = "ensemble", frame: Axes = ()
    ) -> None:
        further = {axis.name for axis in data.axes} - {axis.name for axis in frame}
        if frame and len(further) == 1:
            (member_dim,) = further
        members = _member_axis(data, domain, member_dim, name) if data.axes else 0
        leading = [members, *spare_axes(domain, data, [members])]
        self.shape = data.array.shape
        self.arrangement = onto(domain, data, leading, name, frame)
        self.frame: Axes = data.axes and self.arrangement.of_axes(data.axes)[len(leading) :]
        self._axes = tuple(Axis(axis.name) if dim == members else axis for dim, axis in enumerate(data.axes))

    def part(self, key: Hashable) -> ArrayLayout:
        """Return this layout, which serves every part."""
        return self

    def conform(self, ensemble: Any, step: int, what: str = "") -> Any:
        """Return what the user's model gave, with its dimensions and labels in this layout's order, or refuse it."""
        name = f"the forecast{what} at step {step}"
        if self._axes and is_labelled(ensemble):
            data = read(ensemble, name, lazily=True)
            if isinstance(ensemble, list | tuple) and len(data.axes) == len(self._axes):
                data = data._replace(axes=(self._axes[self.arrangement.dims[0]], *data.axes[1:]))
            arrangement = arrange(data.axes, (), [self._axes], name, "the ensemble")
            ensemble = rearranged(ensemble if is_data_array(ensemble) else data, arrangement)
        if ensemble is None or isinstance(ensemble, Mapping) or np.shape(ensemble) != self.shape:
            found = "None" if ensemble is None else "variables" if isinstance(ensemble, Mapping) else None
            raise ValueError(
                f"forecast returned {found or f'the shape {np.shape(ensemble)}'}{what} at step {step}, but must return "
                f"an ensemble of shape {self.shape}"
            )
        return ensemble

    def as_ensemble(self, given: Any, parts: dict[Hashable, Any]) -> Any:
        return parts[None]

    as_state = as_ensemble


class JointLayout:
    """The layout of an ensemble that is a dict or a Dataset, with an `ArrayLayout` for each variable."""

    def __init__(self, ensemble: Mapping[Any, Any], state: Variables, member_dim: str | None, frame: Axes = ()) -> None:
        entries = entries_of(state, ensemble, "ensemble")
        self._state = state
        for part, values, _ in entries.values():  # A global variable has no other dimension than the members'.
            if member_dim is None and isinstance(part, Number) and is_dataset(ensemble) and values.ndim == 1:
                member_dim = values.dims[0]
        self.parts = {
            key: ArrayLayout(read(values, name, lazily=True), part, member_dim, name, own_frame(frame, key))
            for key, (part, values, name) in entries.items()
        }
        self.frame: Axes = Frames({key: layout.frame for key, layout in self.parts.items()})

    def part(self, key: Hashable) -> ArrayLayout:
        """Return one variable's layout."""
        return self.parts[key]

    def conform(self, ensemble: Any, step: int) -> Any:
        """Return what the user's model gave, with every variable in this layout's order, or refuse it."""
        if not isinstance(ensemble, Mapping):
            raise ValueError(
                f"forecast returned {type(ensemble).__name__} at step {step}, but must return every variable"
            )
        entries = entries_of(self._state, ensemble, f"The forecast at step {step}")
        parts = {key: self.parts[key].conform(entry[1], step, f" for {key!r}") for key, entry in entries.items()}
        if not is_dataset(ensemble):
            return {**ensemble, **parts}
        orders = {dim: part[dim] for part in parts.values() for dim in part.dims if dim in part.indexes}
        moved = {dim: order for dim, order in orders.items() if not order.equals(ensemble[dim])}
        return ensemble.sel(moved).assign({key: part.variable for key, part in parts.items()})  # type: ignore[attr-defined]

    def as_ensemble(self, given: Any, parts: dict[Hashable, Any]) -> Any:
        """Put the variables into a copy of the user's dict or Dataset. Other entries pass through."""
        return given.assign(parts) if is_dataset(given) else {**given, **parts}

    def as_state(self, given: Any, parts: dict[Hashable, Any]) -> Any:
        """Gather one state's variables. A Dataset also gets what they name, if that is the same for all members."""
        if not is_dataset(given):
            return parts
        state = type(given)(parts, attrs=given.attrs)
        members = {dim for name, part in parts.items() for dim in given[name].dims if dim not in part.dims}
        lost: set[Hashable] = set()
        while names := {name for part in state.variables.values() for name in named_in(part)} - {
            *state.variables,
            *lost,
        }:
            for name in sorted(names):
                whole = given.variables.get(name)
                own = None if whole is None else whole.isel(dict.fromkeys(members, 0), missing_dims="ignore")
                if own is None or not (own.dims == whole.dims or whole.broadcast_equals(own)):
                    lost.add(name)
                else:
                    state = state.assign_coords({name: own}) if name in given.coords else state.assign({name: own})
        for variable in parts:
            without_references(state.variables[variable], lost)
        return state


Layout = ArrayLayout | JointLayout


def laid_out(ensemble: Any, domain: Domain, member_dim: str | None, lazily: bool) -> tuple[Any, Layout]:
    """Return the ensemble and its layout. It becomes an array, unless it is a dict or an xarray object."""
    if isinstance(domain, Variables) and isinstance(ensemble, Mapping):
        return ensemble, JointLayout(ensemble, domain, member_dim)
    data = read(ensemble, "ensemble", lazily)
    return ensemble if is_data_array(ensemble) else data.array, ArrayLayout(data, domain, member_dim)


def private_copy(ensemble: Any) -> Any:
    """Return a copy to hand to a user's function: an xarray object, a dict, or else an array with any mask.

    Dask's own copy shares its chunks, so each is copied as it is read.
    """
    if is_dataset(ensemble):
        lazy = {key: private_copy(part).variable for key, part in ensemble.items() if is_chunked(part)}
        return copy.deepcopy(ensemble).assign(lazy)
    if is_data_array(ensemble):
        return ensemble.copy(data=private_copy(ensemble.data)) if is_chunked(ensemble) else copy.deepcopy(ensemble)
    if isinstance(ensemble, Mapping):
        return {key: private_copy(part) if hasattr(part, "__array__") else part for key, part in ensemble.items()}
    if is_chunked(ensemble):
        return ensemble.map_blocks(copy.deepcopy, meta=ensemble)
    return read(ensemble, "ensemble").array.copy("K")


def own_copy(ensemble: Any) -> Any:
    """Return a copy to keep, which has all its labels and depends on no file."""
    if is_dataset(ensemble) or is_data_array(ensemble):
        return copy.deepcopy(ensemble.compute())
    if isinstance(ensemble, Mapping):
        return {key: own_copy(part) if hasattr(part, "__array__") else part for key, part in ensemble.items()}
    return copy.deepcopy(ensemble) if is_labelled(ensemble) else read(ensemble, "ensemble").array.copy("K")


def _member_axis(data: Labelled, domain: Domain, member_dim: str | None, name: str) -> int:
    """Return the axis that holds the members, or refuse if that cannot be told."""
    dims = tuple(axis.name for axis in data.axes)
    if member_dim is not None and not data.table:
        if member_dim not in dims:
            raise ValueError(f"member_dim is {member_dim!r}, but {name} has the dimensions {dims}")
        return dims.index(member_dim)
    if len(candidates := member_axes(domain, data)) == 1:
        return candidates[0]
    raise ValueError(
        f"Cannot tell which of the dimensions {dict(zip(dims, data.array.shape, strict=True))} holds the members of a "
        f"state of the shape {state_shapes(domain)[0]}. Give its name as member_dim=."
    )


# ----------------------------------------------------------------------------------------------------------------------
# What a user's ensemble has in common, in memory and in chunks: its arrays, and the way back to its container.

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
        order = order_of_members(self.members, members, f"the members of {self.name}", "the other variables")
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
        """Put an array that has the user's axes into the user's container."""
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
        """Select these members from what `as_ensemble` returned. A pandas table gets its labels back."""
        axis, order = self.arrangement.dims[0], self.arrangement.orders[0]
        rows = members if order is None else order[members]
        if self.labelled is not None:
            return whole.isel({whole.dims[axis]: rows})
        if self._table is not None:
            whole = type(self._table)(whole, *self._table.axes)
        return whole.take(rows, axis)

    def with_copies(self, before: Any, after: Any) -> Any:
        """Make the halo cells that equalled their nodes `before` the update equal them `after` it too."""
        grid = self.domain.array
        if grid is None or grid.copies is None or grid.mask.size != math.prod(self._shape[1:]):
            return after
        sources = np.arange(grid.mask.size)
        sources[grid.copies[0]] = grid.copies[1]
        old, new = (each.reshape(-1, grid.mask.size) for each in (before, after))
        return np.where(are_copies(old, old[:, sources]), new[:, sources], new).reshape(after.shape)

    def as_state(self, state: Any, is_difference: bool) -> Any:
        """Turn one arranged state into the form of one of the user's members."""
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
        """Put an array for each part, with the user's axes, into the user's container. Other entries pass through."""
        parts = {key: part.as_ensemble(arrays[key]) for key, part in self.parts.items()}
        return self.layout.as_ensemble(self._given, parts)

    def as_state(self, states: Mapping[Hashable, Any], *, is_difference: bool = False) -> Any:
        """Turn an arranged state for each part into the form of one member."""
        parts = {key: part.as_state(states[key], is_difference) for key, part in self.parts.items()}
        return self.layout.as_state(self._given, parts)


def check_counts(parts: Mapping[Hashable, Any]) -> None:
    """Refuse variables that have different numbers of members."""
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


# ----------------------------------------------------------------------------------------------------------------------
# A dask-backed ensemble as chunks that each hold all members, and back in the form in which it came.


class ChunkedPart(Part):
    """One dask array of an ensemble. `array` is arranged as the graph is, with all members in each chunk."""

    def _take(self, given: Any) -> None:
        import dask.array as da  # Dask is optional.

        source = da.asanyarray(given)
        name = self.name
        if source.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, not {source.dtype}")
        self.array: Any = self.arrangement.apply(source)
        self._grid = masked_grid(self.array.shape, self.domain, name)
        self._chunks = source.chunks

    def cut(self, side: int) -> None:
        """Choose the chunks. A lattice's are boxes of this side."""
        boxed = isinstance(self.domain, Grid) and self.array.shape[-len(self.domain.shape) :] == self.domain.shape
        self.array = self.array.rechunk({0: -1, **dict.fromkeys(range(1, self.array.ndim), side if boxed else "auto")})
        self._ends = [np.append(0, np.cumsum(sizes)) for sizes in self.array.chunks[1:]]

    def pieces(self, columns: Ints) -> Iterator[tuple[tuple[int, ...], Ints, Ints]]:
        """Yield, for each chunk with some of these columns, its index, their offsets in it, and their positions."""
        positions = np.flatnonzero((columns >= self.columns.start) & (columns < self.columns.stop))
        nodes = columns[positions] - self.columns.start
        cells = np.unravel_index(nodes if self._grid is None else self._grid.flat_of(nodes), self.array.shape[1:])
        blocks = [np.searchsorted(ends, own, "right") - 1 for ends, own in zip(self._ends, cells, strict=True)]
        offsets = np.zeros(len(nodes), np.int64)
        for ends, block, own in zip(self._ends, blocks, cells, strict=True):
            offsets = offsets * (ends[block + 1] - ends[block]) + own - ends[block]
        numbers = np.ravel_multi_index(tuple(blocks), self.array.numblocks[1:])
        order = np.argsort(numbers, kind="stable")
        for run in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
            yield tuple(int(block[run[0]]) for block in blocks), offsets[run], positions[run]

    def nodes_in(self, index: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Return the offsets of a chunk's active cells, and their columns in the state."""
        box = np.ix_(*(np.arange(ends[i], ends[i + 1]) for ends, i in zip(self._ends, index, strict=True)))
        nodes = np.ravel_multi_index(box, self.array.shape[1:]).ravel()
        nodes = nodes if self._grid is None else self._grid.columns_of(nodes)
        return np.flatnonzero(nodes >= 0), nodes[nodes >= 0].astype(np.int64) + self.columns.start

    def as_given(self, array: Any) -> Any:
        """Give a dask array that lies as `array` does the axes and the chunks that the user's had."""
        return self.arrangement.undo(self.with_copies(self.array, array)).rechunk(self._chunks)  # type: ignore[attr-defined]

    def as_state(self, state: Any, is_difference: bool) -> Any:
        """Return one state in the form, and in the chunks, that a member came in."""
        dim = self.arrangement.dims[0]
        found = super().as_state(state, is_difference)
        chunks = self._chunks[:dim] + self._chunks[dim + 1 :]
        return found.rechunk(chunks) if self.labelled is None else found.copy(data=found.data.rechunk(chunks))


def chunked_form(
    ensemble: Any, domain: Domain, member_dim: str | None, layout: Layout | None, side: int
) -> Form[ChunkedPart]:
    """Read a dask-backed ensemble without computing it, and cut a lattice into chunks of this side."""
    if isinstance(domain, Variables) and not isinstance(ensemble, Mapping):
        raise ValueError("A chunked ensemble of several variables must be a dict or a Dataset")
    form = Form(ensemble, domain, member_dim, layout, ChunkedPart, lazily=True)
    check_counts({key: part.array for key, part in form.parts.items()})
    for part in form.parts.values():
        part.cut(side)
    return form
