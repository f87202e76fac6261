"""How a user's ensemble lies on a graph. A run keeps its first layout, since arrays forget their labels."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmrf_enkf._labels._axes import Axes, Axis, Frames, arrange, own_frame
from gmrf_enkf._labels._cf import named_in
from gmrf_enkf._labels._containers import (
    Labelled,
    is_chunked,
    is_data_array,
    is_dataset,
    is_labelled,
    read,
    rearranged,
    without_references,
)
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Number, Variables
from gmrf_enkf.graphs._states._alignment import entries_of, member_axes, onto, spare_axes, state_shapes


class ArrayLayout:
    """That of one array. With a `frame` it lies as another ensemble does."""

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

    def part(self, key: Hashable) -> "ArrayLayout":
        return self

    def conform(self, ensemble: Any, step: int, what: str = "") -> Any:
        """A forecast, with its dimensions and labels in this order."""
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
    """That of a dict or a Dataset."""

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
        return self.parts[key]

    def conform(self, ensemble: Any, step: int) -> Any:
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
        """Other entries pass through."""
        return given.assign(parts) if is_dataset(given) else {**given, **parts}

    def as_state(self, given: Any, parts: dict[Hashable, Any]) -> Any:
        """A Dataset also gets what its variables name, such as a grid mapping, if that is the same for all members."""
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
    """The ensemble, read if it is no dict and no xarray object, and its layout."""
    if isinstance(domain, Variables) and isinstance(ensemble, Mapping):
        return ensemble, JointLayout(ensemble, domain, member_dim)
    data = read(ensemble, "ensemble", lazily)
    return ensemble if is_data_array(ensemble) else data.array, ArrayLayout(data, domain, member_dim)


def private_copy(ensemble: Any) -> Any:
    """A copy to hand to a user's function: an xarray object, a dict, or else an array with any mask.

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
    """A copy to keep: it has all its labels, and depends on no file."""
    if is_dataset(ensemble) or is_data_array(ensemble):
        return copy.deepcopy(ensemble.compute())
    if isinstance(ensemble, Mapping):
        return {key: own_copy(part) if hasattr(part, "__array__") else part for key, part in ensemble.items()}
    return copy.deepcopy(ensemble) if is_labelled(ensemble) else read(ensemble, "ensemble").array.copy("K")


def _member_axis(data: Labelled, domain: Domain, member_dim: str | None, name: str) -> int:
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
