"""Reading a graph off an xarray object: its dimensions, coordinates and mask."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gmrf_enkf._arrays import as_floats
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._labels._containers import is_data_array, is_dataset, named_members, read
from gmrf_enkf._labels._meaning import LATITUDE, LONGITUDE, is_time
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._places import cut_in, goes_round
from gmrf_enkf.graphs._domains._variables import in_one_space
from gmrf_enkf.graphs._readers import _cf
from gmrf_enkf.graphs._readers._arrays import as_places, read_points

_AIDS = "bounds", "grid_mapping"  # the attributes that name a variable which only describes the grid

Names = Sequence[Hashable]


def read_xarray(array: Any, member_dim: str | None, coordinates: Any) -> Domain:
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
        return _of_dataset(array, member_dim, named)
    if (domain := _of_array(array, member_dim, named, _in_space(array, member_dim))) is None:
        raise ValueError(f"The array has no dimension in space, but only {array.dims}")
    return domain


def _in_space(array: Any, member_dim: str | None) -> list[Hashable]:
    return [dim for dim in array.dims if not (dim == member_dim or named_members((Axis(dim),)) or is_time(array, dim))]


def _of_dataset(dataset: Any, member_dim: str | None, named: Names) -> Domain:
    """What lacks the members' dimension is no part of the state. Nor are places, bounds or a mesh's topology."""
    members = {dim for dim in dataset.dims if dim == member_dim or named_members((Axis(dim),))}
    bounds = {{**part.encoding, **part.attrs}.get(key) for part in dataset.variables.values() for key in _AIDS}
    listed = {name for part in dataset.data_vars.values() for name in _cf.listed_in(part)}
    places = [
        name
        for name, part in dataset.data_vars.items()
        if name in named or name in listed or (_cf.geographic(part) and _is_fixed(part, _in_space(part, member_dim)))
    ]
    state = {
        name: part
        for name, part in dataset.set_coords(places).data_vars.items()
        if members <= set(part.dims) and part.dtype.kind in "iuf" and name not in bounds and "cf_role" not in part.attrs
    }
    if not state:
        raise ValueError("The Dataset has no variable that could be part of a state")
    orders = _joined(dataset, {name: _in_space(part, member_dim) for name, part in state.items()})
    domains: dict[Hashable, Domain | None] = {}
    for name, part in state.items():
        domain = _of_array(part, member_dim, named, orders[name])
        domains[name] = next((other for other in domains.values() if _alike(domain, other)), domain)
    return in_one_space(domains)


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
    if first is None or second is None or first.source != second.source:
        return False
    return np.array_equal(np.asarray(first.coordinates), np.asarray(second.coordinates))


def _is_fixed(part: Any, dims: list[Hashable]) -> bool:
    """Whether it is the same for every member and at every time."""
    return bool(part.variable.broadcast_equals(_first(part, dims).variable))


def _first(part: Any, dims: list[Hashable]) -> Any:
    return part.reset_coords(drop=True).isel({dim: 0 for dim in part.dims if dim not in dims}, drop=True)


def _of_array(array: Any, member_dim: str | None, named: Names, dims: list[Hashable]) -> Domain | None:
    """`dims` are those in space, in the order that their coordinates get."""
    if not dims:
        return None
    active = (array if array.dtype == bool else array.notnull()).any([dim for dim in array.dims if dim not in dims])
    given = read(active, "array")
    mask = np.ascontiguousarray(np.ma.filled(given.array, False))
    if not mask.any():
        raise ValueError(f"{array.name or 'The array'} is NaN (or False) everywhere, so it has no node")
    longitude, sphere, coordinates = _coordinates(array, named, dims)
    grids = [as_floats(part.variable.set_dims(active.sizes).values, str(part.name)) for part in coordinates]
    places = as_places(np.stack(grids, axis=-1), mask, sphere, ())
    places = places._replace(names=(Axis(None, [part.name for part in coordinates]),))
    if sphere and len(along := {*coordinates[0].dims, *coordinates[1].dims}) == 1:
        if mask.ndim == 1 and mask.all():
            return read_points(places.grid, True, None, source=given.axes, dimensions=places.names)
        cells = Grid(mask, (False,) * mask.ndim, (1.0,) * mask.ndim, given.axes, places=places)
        return Layers(cells, active.dims.index(*along))
    around = [grid for grid, part in zip(grids, coordinates, strict=True) if part.name == longitude]
    periodic = tuple(
        any(goes_round(grid, axis) or (sphere and cut_in(grid, axis) is not None) for grid in around)
        for axis in range(mask.ndim)
    )
    return Grid(mask, periodic, (1.0,) * mask.ndim, given.axes, places=places)


def _coordinates(array: Any, named: Names, dims: list[Hashable]) -> tuple[Hashable, bool, list[Any]]:
    """The longitude's name or None, whether the places are on the sphere, and the coordinates that give them."""
    numeric = {
        name: _first(part, dims)
        for name, part in array.coords.items()
        if set(part.dims) & set(dims) and part.dtype.kind in "iuf"
    }
    longitude, latitude = (_cf.choose(meaning, numeric, named, array) for meaning in (LONGITUDE, LATITUDE))
    sphere = [] if longitude is None or latitude is None else [longitude, latitude]
    if sphere:
        _cf.check_units(*sphere)
    rest = [dim for dim in dims if not any(dim in part.dims for part in sphere)]
    usable = {name: part for name, part in numeric.items() if not (sphere and _cf.geographic(part))}
    others = _other_coordinates(usable, rest, named, _cf.listed_in(array))
    _cf.check_none_ignored(array, numeric, [dim for dim in rest if dim not in others])
    found = [*sphere, *(others.get(dim, array.drop_vars(dim, errors="ignore")[dim]) for dim in rest)]
    if moving := [part.name for part in found if part.name in numeric and not _is_fixed(array[part.name], dims)]:
        raise ValueError(f"{moving[0]!r} differs between times or members, so it gives no one grid. Select one.")
    return getattr(longitude, "name", None), bool(sphere), found


def _other_coordinates(
    numeric: dict[Hashable, Any], dims: list[Hashable], named: Names, listed: Names
) -> dict[Hashable, Any]:
    """For each dimension: one that the user named, or its own, or those that lie along it if they are as many."""
    found: dict[Hashable, Any] = {}
    for name in sorted((name for name in named if name in numeric), key=lambda name: numeric[name].ndim):
        if free := [dim for dim in dims if dim in numeric[name].dims and dim not in found]:
            found[free[0]] = numeric[name]
    found |= {dim: numeric[dim] for dim in dims if dim in numeric and dim not in found}
    bare = [dim for dim in dims if dim not in found]
    spare = [part for name, part in numeric.items() if name not in (*part.dims, *named) and set(part.dims) & set(bare)]
    for chosen in [part for part in spare if part.name in listed], spare:
        if len(chosen) == len(bare) and {dim for part in chosen for dim in part.dims} >= set(bare):
            chosen = sorted(chosen, key=lambda part: bare.index(part.dims[0]) if part.ndim == 1 else len(bare))
            return found | dict(zip(bare, chosen, strict=True))
    return found
