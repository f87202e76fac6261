"""Reading a graph off an xarray object: its variables, their masks, and how their cells are joined."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Bools, as_floats
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._cf import RANGES, is_aid, is_valid, named_in
from gmrf_enkf._labels._containers import is_data_array, is_dataset, like, named_members, read
from gmrf_enkf._labels._coordinates import EAST, NORTH, describe, is_time
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import OutlierWarning
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers, surface_of
from gmrf_enkf.graphs._domains._places import Places, cut_in, goes_round
from gmrf_enkf.graphs._domains._variables import in_one_space
from gmrf_enkf.graphs._geometry._space import Space
from gmrf_enkf.graphs._readers import _cf, _ugrid
from gmrf_enkf.graphs._readers._arrays import as_places
from gmrf_enkf.graphs._readers._cf import Chosen, Names, first_of
from gmrf_enkf.graphs._readers._meshes import read_mesh
from gmrf_enkf.graphs._readers._topology import is_broken, repeated_cells


def read_xarray(array: Any, member_dim: str | None, coordinates: Any, mask: Any) -> Domain:
    if not (is_data_array(array) or is_dataset(array)):
        raise TypeError(
            f"Expected an xarray DataArray or Dataset, not {type(array).__name__}. For an array use lattice."
        )
    if member_dim is not None and member_dim not in array.dims:
        raise ValueError(f"member_dim is {member_dim!r}, but the dimensions are {tuple(array.dims)}")
    named = () if coordinates is None else (coordinates,) if isinstance(coordinates, str) else tuple(coordinates)
    known = list(array.variables if is_dataset(array) else array.coords)
    if unknown := [name for name in named if not isinstance(name, Hashable) or name not in known]:
        raise ValueError(f"coordinates must name some of {known}, not {unknown[0]!r}")
    if is_dataset(array):
        return _of_dataset(array, member_dim, named, mask)
    if not (dims := _in_space(array, member_dim)):
        raise ValueError(f"The array has no dimension in space, but only {array.dims}")
    return _of_array(array, array.coords.to_dataset(), named, dims, mask)


def _in_space(array: Any, member_dim: str | None) -> list[Hashable]:
    return [dim for dim in array.dims if not (dim == member_dim or named_members((Axis(dim),)) or is_time(array, dim))]


def _of_dataset(dataset: Any, member_dim: str | None, named: Names, mask: Any) -> Domain:
    """What lacks the members' dimension is no part of the state. Nor is what only describes it or its grid."""
    members = {dim for dim in dataset.dims if dim == member_dim or named_members((Axis(dim),))}
    aids = {name for part in dataset.variables.values() for name in named_in(part)}
    listed: set[Hashable] = {name for part in dataset.data_vars.values() for name in named_in(part, "coordinates")}
    listed |= {*named, *_ugrid.mesh_coordinates(dataset)}
    places = [
        name
        for name, part in dataset.data_vars.items()
        if name in listed or (_is_horizontal(part, bool(members)) and _cf.is_fixed(part, _in_space(part, member_dim)))
    ]
    dataset = _ugrid.with_centres(dataset.set_coords(places))
    state = {
        name: part
        for name, part in dataset.data_vars.items()
        if members <= set(part.dims) and part.dtype.kind in "iuf" and name not in aids and not is_aid(part)
    }
    if not state:
        raise ValueError("The Dataset has no variable that could be part of a state")
    orders = _joined(dataset, {name: _in_space(part, member_dim) for name, part in state.items()})
    masks = _masks(mask, state, {name: _in_space(part, member_dim) for name, part in state.items()})
    domains: dict[Hashable, Domain | None] = {}
    for name, part in state.items():
        domain = _of_array(part, dataset, named, orders[name], masks.get(name)) if orders[name] else None
        domains[name] = next((other for other in domains.values() if _alike(domain, other)), domain)
    return in_one_space(domains)


def _is_horizontal(part: Any, among_members: bool) -> bool:
    """Whether a data variable may be a place. Without members to tell, a bare name such as x may be a model's state."""
    found = describe(part.name, part.attrs)
    return found.role in (EAST, NORTH) and bool(found.quantity or found.declared or (among_members and part.ndim == 1))


def _masks(mask: Any, state: dict[Hashable, Any], dims: dict[Hashable, list[Hashable]]) -> Mapping[Hashable, Any]:
    """One mask serves each variable that has its dimensions, or without names its last sizes."""
    if mask is None:
        return {}
    if isinstance(mask, Mapping):
        if unknown := [name for name in mask if name not in state]:
            raise ValueError(f"mask names {unknown[0]!r}, but the state has only {list(state)}")
        return mask

    def fits(name: Hashable) -> bool:
        if is_data_array(mask):
            return {dim for dim in _in_space(mask, None) if mask.sizes[dim] > 1} <= set(dims[name])
        return np.shape(mask) == tuple(state[name].sizes[dim] for dim in dims[name])[-np.ndim(mask) :]

    if not (names := [name for name in state if dims[name] and fits(name)]):
        raise ValueError(f"mask, of the shape {np.shape(mask)}, fits none of the variables' dimensions {dims}")
    return dict.fromkeys(names, mask)


def _joined(dataset: Any, dims: dict[Hashable, list[Hashable]]) -> dict[Hashable, list[Hashable]]:
    """Each variable's dimensions in one order for all, in which those that a surface lacks come first."""
    most = max(dims.values(), key=len)
    twins = {name: _twins(dataset, own, most) for name, own in dims.items()}
    order = sorted(most, key=lambda dim: sum(dim in own.values() for own in twins.values()))
    return {name: [dim for other in order for dim in own if own[dim] == other] for name, own in twins.items()}


def _twins(dataset: Any, dims: list[Hashable], others: list[Hashable]) -> dict[Hashable, Hashable]:
    """For each dimension the other that runs the same way: by its name, by its direction, or counting from the last."""
    found = {dim: dim for dim in dims if dim in others}
    for dim in dims:
        free = [other for other in others if other not in found.values()]
        alike = [other for other in free if _cf.direction_of(dataset, other) == _cf.direction_of(dataset, dim)]
        if dim not in found and len(alike) == 1:
            found[dim] = alike[0]
    free = [other for other in others if other not in found.values()]
    return found | {dim: free.pop() for dim in reversed(dims) if dim not in found}


def _alike(first: Domain | None, second: Domain | None) -> bool:
    if first is None or second is None or (first.source, first.dimensions) != (second.source, second.dimensions):
        return False
    return np.array_equal(np.asarray(first.coordinates), np.asarray(second.coordinates))


def _of_array(array: Any, dataset: Any, named: Names, dims: list[Hashable], given_mask: Any) -> Domain:
    """`dims` are those in space, in the order that their coordinates get. `dataset` holds what the array may name."""
    active = _active(array, dims)
    given = read(active, "array")
    mask = np.ascontiguousarray(np.ma.filled(given.array, False))
    if given_mask is not None:
        mask = mask & _as_mask(given_mask, given.axes, mask.shape)
    if not mask.any():
        raise ValueError(f"{array.name or 'The array'} is NaN (or False, or masked) everywhere, so it has no node")
    chosen = _cf.choose_coordinates(_cf.with_gathered_places(array, dataset), named, dims, dataset)
    grids = [as_floats(part.variable.set_dims(active.sizes).values, str(part.name)) for part in chosen.variables]
    places = as_places(np.stack(grids, axis=-1), mask, chosen.spherical, ())
    places = places._replace(names=(Axis.of(chosen.described),))
    across = sorted(active.dims.index(dim) for dim in chosen.across)
    if len(across) == 1:
        return _scattered(mask, places, given.axes, across[0], _ugrid.cells_along(dataset, chosen.across[0]))
    if across:
        state = as_floats(first_of(array, dims).values, "array")
        places = places._replace(copies=repeated_cells(places.grid, mask, state, across))
        mask = mask.copy()
        mask.flat[[] if places.copies is None else places.copies[0]] = False
    return _gridded(mask, places, given.axes, across, chosen)


def _active(array: Any, dims: list[Hashable]) -> Any:
    """The cells that are valid in some member."""
    others = [dim for dim in array.dims if dim not in dims]
    if array.dtype == bool:
        return array.any(others)
    valid = is_valid(array)
    active = valid.any(others).compute()
    if limits := {key: array.attrs[key] for key in RANGES if key in array.attrs}:
        name = array.name or "The array"
        if not active.any() and (present := array.notnull().any(others).compute()).any():
            warn(f"{name} lies wholly outside its {limits}, which is taken to be out of date. Delete that.")
            return present
        if count := int((array.notnull() & ~valid & active).sum()):
            warn(
                f"{name} has {count:,} values outside its {limits}, at cells that other members hold. They will be "
                "taken as they are: mend them, or leave those cells out with mask=.",
                OutlierWarning,
            )
    return active


def _as_mask(mask: Any, axes: Axes, shape: tuple[int, ...]) -> Bools:
    """It may lack dimensions, as a coast lacks the levels."""
    names = [axis.name for axis in axes]
    if is_data_array(mask):
        mask = mask.squeeze([dim for dim in mask.dims if dim not in names and mask.sizes[dim] == 1])
        if not set(mask.dims) <= set(names):
            raise ValueError(f"mask has the dimensions {mask.dims}, but those in space are {tuple(names)}")
        own = like(mask, [tuple(axis for axis in axes if axis.name in mask.dims)], "mask", "the array")
        mask = np.expand_dims(own, [place for place, name in enumerate(names) if name not in mask.dims])
    flags = np.nan_to_num(as_floats(mask, "mask"))
    if flags.ndim > len(shape) or any(
        own not in (1, size) for own, size in zip(flags.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"mask has the shape {flags.shape}, but the dimensions {tuple(names)} have {shape}")
    return np.broadcast_to(flags != 0, shape)


def _scattered(mask: Bools, places: Places, source: Axes, axis: int, cells: Any) -> Domain:
    """Places along one axis, with or without levels. `cells` are those of a mesh among them."""
    flat = Grid(mask, (False,) * mask.ndim, (1.0,) * mask.ndim, source, places=places)
    if cells is not None and cells.shape[1] > 2:
        mesh = read_mesh(Layers(flat, (axis,)).cell_places, cells, places.spherical)
        cells = np.vstack([np.pad(mesh.simplices, ((0, 0), (0, 1)), constant_values=-1), mesh.quads])
    if mask.ndim > 1 or not mask.all():
        return Layers(flat, (axis,), cells)
    return surface_of(places.grid, cells, places.spherical, source=source, dimensions=places.names)


def _gridded(mask: Bools, places: Places, source: Axes, across: list[int], chosen: Chosen) -> Domain:
    """A lattice, unless neighbours in the array are not neighbours on the map."""
    longitudes = [places.grid[..., i] for i, part in enumerate(chosen.variables) if _cf.geographic(part) == EAST]
    cut = [chosen.spherical and cut_in(longitudes[0], axis) is not None for axis in range(mask.ndim)]
    periodic = tuple(cut[axis] or any(goes_round(grid, axis) for grid in longitudes) for axis in range(mask.ndim))
    if across and max(part.ndim for part in chosen.variables[:2]) > 1:
        points = Space(True).flat(places.grid[..., :2])
        if len(across) > 2 or any(is_broken(points, mask, axis) for axis in across if not cut[axis]):
            flat = Grid(mask, (False,) * mask.ndim, (1.0,) * mask.ndim, source, places=places)
            return Layers(flat, tuple(across))
    return Grid(mask, periodic, (1.0,) * mask.ndim, source, places=places)
