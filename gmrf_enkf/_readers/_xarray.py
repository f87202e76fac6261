"""Reading a graph off an xarray object: its variables, their masks, and how their cells are joined."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats, as_sequence
from gmrf_enkf._domains._composite import in_one_space
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid, Layers, Places, are_copies, cut_in, goes_round, surface_of
from gmrf_enkf._domains._space import Space, eastward, on_unit_sphere
from gmrf_enkf._labels._axes import Axes, Axis, node_labels
from gmrf_enkf._labels._containers import is_data_array, is_dataset, like, named_members, read
from gmrf_enkf._labels._coordinates import (
    EAST,
    GEOGRAPHIC,
    INDEX,
    NORTH,
    RANGES,
    VERTICAL,
    Coordinate,
    describe,
    describe_variable,
    geographic,
    grid_mapping,
    in_units,
    is_aid,
    is_time,
    is_valid,
    named_in,
    ranges_of,
    ruled_out,
    valid_values,
    words_of,
)
from gmrf_enkf._readers._arrays import as_places, read_mesh
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import OutlierWarning


def read_xarray(array: Any, member_dim: str | None, coordinates: Any, mask: Any) -> Domain:
    """Return the domain for `Graph.from_xarray`."""
    if not (is_data_array(array) or is_dataset(array)):
        raise TypeError(
            f"Expected an xarray DataArray or Dataset, not {type(array).__name__}. For an array use lattice."
        )
    if member_dim is not None and member_dim not in array.dims:
        raise ValueError(f"member_dim is {member_dim!r}, but the dimensions are {tuple(array.dims)}")
    named = (
        ()
        if coordinates is None
        else (coordinates,)
        if isinstance(coordinates, str)
        else tuple(as_sequence(coordinates, "coordinates"))
    )
    known = list(array.variables if is_dataset(array) else array.coords)
    if unknown := [name for name in named if not isinstance(name, Hashable) or name not in known]:
        raise ValueError(f"coordinates must name some of {known}, not {unknown[0]!r}")
    if is_dataset(array):
        return _of_dataset(array, member_dim, named, mask)
    if not (dims := _in_space(array, member_dim)):
        raise ValueError(f"The array has no dimension in space, but only {array.dims}")
    return _of_array(array, array.coords.to_dataset(), named, dims, mask)


def _in_space(array: Any, member_dim: str | None) -> list[Hashable]:
    """List an array's dimensions that hold neither members nor times."""
    return [dim for dim in array.dims if not (dim == member_dim or named_members((Axis(dim),)) or is_time(array, dim))]


def _of_dataset(dataset: Any, member_dim: str | None, named: Names, mask: Any) -> Domain:
    """Read a Dataset's variables. What lacks the members' dimension or only describes the grid is left out."""
    members = {dim for dim in dataset.dims if dim == member_dim or named_members((Axis(dim),))}
    aids = {name for part in dataset.variables.values() for name in named_in(part)}
    listed: set[Hashable] = {name for part in dataset.data_vars.values() for name in named_in(part, "coordinates")}
    listed |= {*named, *mesh_coordinates(dataset)}
    places = [
        name
        for name, part in dataset.data_vars.items()
        if name in listed or (_is_horizontal(part, bool(members)) and is_fixed(part, _in_space(part, member_dim)))
    ]
    dataset = with_centres(dataset.set_coords(places))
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
    """Return whether a data variable may hold places. Without members to tell, a bare name such as x may be a state."""
    found = describe(part.name, part.attrs)
    return found.role in (EAST, NORTH) and bool(found.quantity or found.declared or (among_members and part.ndim == 1))


def _masks(mask: Any, state: dict[Hashable, Any], dims: dict[Hashable, list[Hashable]]) -> Mapping[Hashable, Any]:
    """Return each variable's mask. One mask serves each variable that has its dimensions, or else its last sizes."""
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
    """Put each variable's dimensions in one order for all, in which those that a surface lacks come first."""
    most = max(dims.values(), key=len)
    twins = {name: _twins(dataset, own, most) for name, own in dims.items()}
    order = sorted(most, key=lambda dim: sum(dim in own.values() for own in twins.values()))
    return {name: [dim for other in order for dim in own if own[dim] == other] for name, own in twins.items()}


def _twins(dataset: Any, dims: list[Hashable], others: list[Hashable]) -> dict[Hashable, Hashable]:
    """Pair each dimension with the other that runs the same way: by name, by direction, or counting from the last."""
    found = {dim: dim for dim in dims if dim in others}
    for dim in dims:
        free = [other for other in others if other not in found.values()]
        alike = [other for other in free if direction_of(dataset, other) == direction_of(dataset, dim)]
        if dim not in found and len(alike) == 1:
            found[dim] = alike[0]
    free = [other for other in others if other not in found.values()]
    return found | {dim: free.pop() for dim in reversed(dims) if dim not in found}


def _alike(first: Domain | None, second: Domain | None) -> bool:
    """Return whether two variables lie on the same cells, so that they can share one domain."""
    if first is None or second is None or (first.source, first.dimensions) != (second.source, second.dimensions):
        return False
    return np.array_equal(np.asarray(first.coordinates), np.asarray(second.coordinates))


def _of_array(array: Any, dataset: Any, named: Names, dims: list[Hashable], given_mask: Any) -> Domain:
    """Read one array's graph. `dims` are its dimensions in space, in order, and `dataset` holds what it may name."""
    active = _active(array, dims)
    given = read(active, "array")
    mask = np.ascontiguousarray(np.ma.filled(given.array, False))
    if given_mask is not None:
        mask = mask & _as_mask(given_mask, given.axes, mask.shape)
    if not mask.any():
        raise ValueError(f"{array.name or 'The array'} is NaN (or False, or masked) everywhere, so it has no node")
    chosen = choose_coordinates(with_gathered_places(array, dataset), named, dims, dataset)
    grids = [as_floats(part.variable.set_dims(active.sizes).values, str(part.name)) for part in chosen.variables]
    places = as_places(np.stack(grids, axis=-1), mask, chosen.spherical, ())
    places = places._replace(names=(Axis.of(chosen.described),))
    across = sorted(active.dims.index(dim) for dim in chosen.across)
    if len(across) == 1:
        return _scattered(mask, places, given.axes, across[0], cells_along(dataset, chosen.across[0]))
    if meshed := [dim for dim in dims if not across and cells_along(dataset, dim) is not None]:
        raise ValueError(f"The mesh along {meshed[0]!r} has no places. Pass a Dataset that holds its node_coordinates.")
    if across:
        state = as_floats(first_of(array, dims).values, "array")
        places = places._replace(copies=repeated_cells(places.grid, mask, state, across))
        mask = mask.copy()
        mask.flat[[] if places.copies is None else places.copies[0]] = False
    return _gridded(mask, places, given.axes, across, chosen)


def _active(array: Any, dims: list[Hashable]) -> Any:
    """Mark the cells that are valid in some member, and warn of a valid range that the values contradict."""
    others = [dim for dim in array.dims if dim not in dims]
    if array.dtype == bool:
        return array.any(others)
    valid = is_valid(array)
    active = valid.any(others).compute()
    if limits := ranges_of(array):
        name = array.name or "The array"
        outside = ruled_out(array)
        # Land may be most of a map, but it is held as one value.
        if outside.sum() > valid.sum() and (
            not active.any() or array.where(outside).min() < array.where(outside).max()
        ):
            warn(f"{name} lies mostly outside its {limits}, so that is out of date and is not heeded. Delete it.")
            return (valid | outside).any(others).compute()
        if count := int((array.notnull() & ~valid & active).sum()):
            warn(
                f"{name} has {count:,} values outside its {limits}, at cells that other members hold. A filter "
                "treats them as NaN: mend them, or leave those cells out with mask=.",
                OutlierWarning,
            )
    return active


def _as_mask(mask: Any, axes: Axes, shape: tuple[int, ...]) -> Bools:
    """Broadcast the user's mask over the array's cells. It may lack dimensions, as a coast lacks the levels."""
    names = [axis.name for axis in axes]
    if is_data_array(mask):
        mask = mask.squeeze([dim for dim in mask.dims if dim not in names and mask.sizes[dim] == 1])
        if not set(mask.dims) <= set(names):
            raise ValueError(f"mask has the dimensions {mask.dims}, but those in space are {tuple(names)}")
        own = like(mask, [tuple(axis for axis in axes if axis.name in mask.dims)], "mask", "the array")
        mask = np.expand_dims(own, [position for position, name in enumerate(names) if name not in mask.dims])
    flags = np.nan_to_num(as_floats(mask, "mask"))
    if flags.ndim > len(shape) or any(
        own not in (1, size) for own, size in zip(flags.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"mask has the shape {flags.shape}, but the dimensions {tuple(names)} have {shape}")
    return np.broadcast_to(flags != 0, shape)


def _scattered(mask: Bools, places: Places, source: Axes, axis: int, cells: Any) -> Domain:
    """Return the graph of places along one axis, with or without levels. `cells` are those of a mesh among them."""
    flat = Grid(mask, (False,) * mask.ndim, (1.0,) * mask.ndim, source, places=places)
    if cells is not None and cells.shape[1] > 2:
        mesh = read_mesh(Layers(flat, (axis,)).cell_places, cells, places.spherical)
        cells = np.vstack([np.pad(mesh.simplices, ((0, 0), (0, 1)), constant_values=-1), mesh.quads])
    if mask.ndim > 1 or not mask.all():
        return Layers(flat, (axis,), cells)
    labels = node_labels(source)
    source = source if labels is None else (Axis(source[0].name),)
    return surface_of(places.grid, cells, places.spherical, labels=labels, source=source, dimensions=places.names)


def _gridded(mask: Bools, places: Places, source: Axes, across: list[int], chosen: ChosenCoordinates) -> Domain:
    """Return a lattice, or else listed cells if neighbours in the array are not neighbours on the map."""
    longitudes = [places.grid[..., i] for i, part in enumerate(chosen.variables) if geographic(part) == EAST]
    cut = [chosen.spherical and cut_in(longitudes[0], axis) is not None for axis in range(mask.ndim)]
    periodic = tuple(cut[axis] or any(goes_round(grid, axis) for grid in longitudes) for axis in range(mask.ndim))
    if across and max(part.ndim for part in chosen.variables[:2]) > 1:
        points = Space(True).flat(places.grid[..., :2])
        if len(across) > 2 or any(is_broken(points, mask, axis) for axis in across if not cut[axis]):
            flat = Grid(mask, (False,) * mask.ndim, (1.0,) * mask.ndim, source, places=places)
            return Layers(flat, tuple(across))
    return Grid(mask, periodic, (1.0,) * mask.ndim, source, places=places)


# ----------------------------------------------------------------------------------------------------------------------
# Which coordinates of an xarray variable give its places, by chapters 4, 5 and 8 of the CF conventions.

_WAY_OUT = "Name the right ones with from_xarray(..., coordinates=(longitude, latitude))."

Names = Sequence[Hashable]


class ChosenCoordinates(NamedTuple):
    """The variables that give the places, and their descriptions, which go on with any level that was selected away.

    `across` lists the dimensions that the horizontal pair spans, if there is one that is not merely two axes.
    """

    variables: list[Any]
    described: list[Coordinate]
    spherical: bool
    across: list[Hashable]


def first_of(part: Any, dims: Names) -> Any:
    """Select the first entry along every dimension but `dims`, which is the first member at the first time."""
    return part.reset_coords(drop=True).isel({dim: 0 for dim in part.dims if dim not in dims}, drop=True)


def is_fixed(part: Any, dims: Names) -> bool:
    """Return whether a variable is the same for every member and at every time."""
    return bool(part.variable.broadcast_equals(first_of(part, dims).variable))


def choose_coordinates(array: Any, named: Names, dims: list[Hashable], others: Any) -> ChosenCoordinates:
    """Choose the coordinates that give an array's places, and describe them.

    `named` holds the user's choice, `dims` the dimensions in space, and `others` the variables among which a grid
    mapping may be.
    """
    numeric = {
        name: first_of(valid_values(part), dims).assign_attrs(part.attrs)
        for name, part in array.coords.items()
        if set(part.dims) & set(dims) and part.dtype.kind in "iuf"
    }
    across_named = [
        numeric[name] for name in named if name in numeric and describe_variable(numeric[name]).role != VERTICAL
    ]
    if len(across_named) > 1 and not any(map(geographic, across_named)):  # The user chose the grid's own axes.
        numeric = {name: part for name, part in numeric.items() if describe_variable(part).quantity != GEOGRAPHIC}
        longitude = latitude = None
    else:
        longitude, latitude = (_on_the_earth(role, numeric, named, array) for role in (EAST, NORTH))
    spherical = longitude is not None and latitude is not None
    pair: list[Any] = [longitude, latitude] if spherical else _scattered_pair(numeric, named, array)
    if spherical:
        _check_units(*pair)
    across = [dim for dim in dims if any(dim in part.dims for part in pair)]
    rest = [dim for dim in dims if dim not in across]
    taken = [part.name for part in pair]
    usable = {name: part for name, part in numeric.items() if name not in taken and not (pair and geographic(part))}
    along = _along_each(usable, rest, named, named_in(array, "coordinates"))
    _check_none_ignored(array, numeric, [dim for dim in rest if dim not in along])
    levels = [along.get(dim, array.drop_vars(dim, errors="ignore")[dim]) for dim in rest]
    if pair and not (spherical or rest):  # Points in a volume, such as the screens of wells.
        pair += _third_coordinate(usable, pair, named)
    pair = (
        pair if spherical else [in_units(part, describe_variable(pair[0]).units) for part in pair]
    )  # Distances mix them.
    found = [*pair, *levels] if spherical else [*levels, *pair]
    if moving := [part.name for part in found if part.name in numeric and not is_fixed(array[part.name], dims)]:
        raise ValueError(
            f"{moving[0]!r} differs between times or members, so it gives no one grid. Select one, or take their mean."
        )
    mapping = grid_mapping(array, others)
    described = [describe_variable(part, mapping) for part in found]
    described = [own if own.name in numeric else own._replace(quantity=INDEX, positive="") for own in described]
    return ChosenCoordinates(found, [*described, *_selected(array, dims, described)], spherical, across)


def _on_the_earth(role: str, coordinates: dict[Hashable, Any], named: Names, array: Any) -> Any:
    """Return the longitude or the latitude in degrees, as `role` says, or None if the array has none."""
    found = [part for part in coordinates.values() if geographic(part) == role]
    listed = named_in(array, "coordinates")
    lost = [name for name in listed if describe(name)[1:3] == (role, GEOGRAPHIC) and name not in array.coords]
    if lost and not any(part.name in (*named, *listed) for part in found):
        raise ValueError(
            f"{array.name or 'The array'} says that it lies at {lost[0]!r}, which it lacks. Pass the whole Dataset, or "
            f"attach that with assign_coords. Its coordinates are {list(array.coords)}. {_WAY_OUT}"
        )
    return _best_coordinate([in_units(part, "degrees") for part in found], named, array, eastward)


def _best_coordinate(found: list[Any], named: Names, array: Any, difference: Any) -> Any:
    """Choose one of several like coordinates: by the user's names first, and then by the variable's own list.

    Then true places go before a nominal axis, which has fewer dimensions, and then CF's marks before a mere name.
    """
    if not found:
        return None
    listed = named_in(array, "coordinates")
    ranks = [(part.name in named, part.name in listed, part.ndim, describe_variable(part).declared) for part in found]
    first, *others = (part for part, rank in zip(found, ranks, strict=True) if rank == max(ranks))
    if any(own.dims != first.dims or (np.abs(difference(own.values - first.values)) > 1e-4).any() for own in others):
        names = [part.name for part in (first, *others)]
        kind = describe_variable(first).kind
        raise ValueError(f"{array.name or 'The array'} has several {kind}s: {names}. {_WAY_OUT}")
    return first


def _scattered_pair(coordinates: dict[Hashable, Any], named: Names, array: Any) -> list[Any]:
    """Return an x and a y that lie along one dimension, as those of stations and meshes do, or else nothing."""
    lines = [part for part in coordinates.values() if part.ndim == 1]
    by_role = {role: [part for part in lines if describe_variable(part).role == role] for role in (EAST, NORTH)}
    shared = {part.dims for part in by_role[EAST]} & {part.dims for part in by_role[NORTH]}
    if shared:
        return [
            _best_coordinate([part for part in own if part.dims in shared], named, array, np.abs)
            for own in by_role.values()
        ]
    chosen = [coordinates[name] for name in named if name in coordinates and coordinates[name].ndim == 1]
    return next(([a, b] for i, a in enumerate(chosen) for b in chosen[i + 1 :] if a.dims == b.dims), [])


def _third_coordinate(coordinates: dict[Hashable, Any], pair: list[Any], named: Names) -> list[Any]:
    """List the third coordinate that the user named, or a vertical one if it tells apart points with one x and y."""
    lines = [part for part in coordinates.values() if part.dims == pair[0].dims]
    repeated = len(np.unique(np.column_stack(pair), axis=0)) < pair[0].size
    vertical = [part for part in lines if describe_variable(part).role == VERTICAL and repeated]
    return ([part for part in lines if part.name in named] or vertical)[:1]


def _selected(array: Any, dims: Names, described: list[Coordinate]) -> list[Coordinate]:
    """Describe the levels that are left as scalars, if no vertical coordinate remains."""
    if any(each.role == VERTICAL for each in described):
        return []
    scalars = [part for part in array.coords.values() if not set(part.dims) & set(dims) and part.dtype.kind in "iuf"]
    levels = [(describe_variable(part), np.unique(part.values)) for part in scalars]
    return [own._replace(selected=float(at[0])) for own, at in levels if own.role == VERTICAL and len(at) == 1]


def _along_each(numeric: dict[Hashable, Any], dims: Names, named: Names, listed: Names) -> dict[Hashable, Any]:
    """Choose each dimension's coordinate: one that the user named, its own, or one of as many that lie along them."""
    found: dict[Hashable, Any] = {}
    chosen = [numeric[name] for name in named if name in numeric]
    for part in sorted(chosen, key=lambda part: (part.ndim, describe_variable(part).role == EAST)):
        if free := [dim for dim in dims if dim in part.dims and dim not in found]:
            found[free[0]] = part
    found |= {dim: numeric[dim] for dim in dims if dim in numeric and dim not in found}
    bare = [dim for dim in dims if dim not in found]
    spare = [part for name, part in numeric.items() if name not in (*part.dims, *named) and set(part.dims) & set(bare)]
    placed = [part for part in spare if describe_variable(part).role]
    for chosen in [part for part in spare if part.name in listed], spare, placed:
        if len(chosen) == len(bare) and {dim for part in chosen for dim in part.dims} >= set(bare):
            chosen = sorted(chosen, key=lambda part: bare.index(part.dims[0]) if part.ndim == 1 else len(bare))
            return found | dict(zip(bare, chosen, strict=True))
    return found


def _check_units(longitude: Any, latitude: Any) -> None:
    """Refuse places without units that fill the globe if they are radians."""
    if describe_variable(longitude).units or longitude.name in longitude.dims:
        return
    (west, east), (south, north) = ((np.nanmin(part.values), np.nanmax(part.values)) for part in (longitude, latitude))
    within = west > -3.142 and east < 6.284 and south > -1.571 and north < 1.571
    if within and east - west > 1.8 * np.pi and north - south > 0.75 * np.pi:
        raise ValueError(
            f"{longitude.name!r} and {latitude.name!r} have no units, and look like radians. Set their attrs['units'] "
            "to 'radians' or 'degrees'."
        )


def _check_none_ignored(array: Any, coordinates: dict[Hashable, Any], by_index: list[Hashable]) -> None:
    """Refuse to go by the index along a dimension that a longitude or a latitude lies along."""
    if ignored := [name for name, part in coordinates.items() if geographic(part) and set(part.dims) & set(by_index)]:
        raise ValueError(
            f"{ignored} of {array.name or 'the array'} cannot be used, for lack of a longitude and a latitude that "
            f"belong together. Its coordinates are {list(coordinates)}. {_WAY_OUT}"
        )


def with_gathered_places(array: Any, others: Any) -> Any:
    """Give an array the coordinates of the map that a dimension was gathered from, as its `compress` says."""
    for dim in [dim for dim in array.dims if dim in array.coords and "compress" in array[dim].attrs]:
        names = str(array[dim].attrs["compress"]).split()
        own = [name for name, part in array.coords.items() if part.dims == (dim,) and describe_variable(part).role]
        if len(own) < 2 and not set(names) <= set(others.dims):
            raise ValueError(f"{dim!r} is gathered from {names}, which the array lacks. Pass the whole Dataset.")
        if len(names) > 2:
            raise ValueError(f"{dim!r} is gathered from {names}, which are more than a map. Unstack it first.")
        if len(own) < 2:
            cells = np.unravel_index(array[dim].values.astype(int), [others.sizes[name] for name in names])
            rows = {name: type(array)(index, dims=dim) for name, index in zip(names, cells, strict=True)}
            found = [name for name, part in others.coords.items() if part.dims and set(part.dims) <= set(names)]
            array = array.assign_coords(
                {name: others[name].isel(rows, missing_dims="ignore").variable for name in found}
            )
    return array


def direction_of(array: Any, dim: Hashable) -> str:
    """Return what a dimension shares with its staggered twin: its role, or its name's start, as in xi_u and xi_rho."""
    return describe_variable(array[dim]).role or (words_of(dim) or [""])[0]


# ----------------------------------------------------------------------------------------------------------------------
# Checking an array's adjacency against its places: cells that repeat others, and rows that do not go on.

_SAME_PLACE = 1e-4  # degrees, which is more than single precision rounds a longitude by


def repeated_cells(places: Floats, active: Bools, state: Floats, across: list[int]) -> Ints | None:
    """Find the cells that hold the place and the value of another, such as halos. Return both as flat indices.

    `places` holds longitudes and latitudes, which vary along the axes `across`. Of equal cells the innermost stays.
    """
    index: Ints = np.moveaxis(np.arange(active.size).reshape(active.shape), across, range(len(across)))
    shape = index.shape[: len(across)]
    index = index.reshape(int(np.prod(shape)), -1)
    live = active.ravel()[index]
    used = np.flatnonzero(live.any(axis=1))
    degrees = places.reshape(active.size, -1)[index[used, live[used].argmax(axis=1)], :2]
    steps = np.rint(degrees / _SAME_PLACE).astype(np.int64)
    keys = steps[:, 0] % round(360 / _SAME_PLACE) * round(400 / _SAME_PLACE) + steps[:, 1]
    cells = np.column_stack(np.unravel_index(used, shape))
    inside = np.minimum(np.minimum(cells, np.subtract(shape, 1) - cells), 3).sum(axis=1)
    order = np.lexsort((-inside, keys))
    firsts = order[np.searchsorted(keys[order], keys[order])]
    copies, originals = index[used[order[order != firsts]]], index[used[firsts[order != firsts]]]
    equal = are_copies(*(np.where(active.ravel()[each], state.ravel()[each], np.nan) for each in (copies, originals)))
    kept = equal.all(axis=1, keepdims=True) & active.ravel()[copies]
    return np.array([copies[kept], originals[kept]]) if kept.any() else None


def is_broken(points: Floats, active: Bools, axis: int) -> bool:
    """Return whether at some index along an axis most rows turn by over 60°, as between the faces of a cube."""
    steps = np.diff(np.moveaxis(np.where(active[..., None], points, np.nan), axis, 0), axis=0)
    lengths = np.linalg.norm(steps, axis=-1)
    known = np.minimum(lengths[1:], lengths[:-1]) > 1e-6 * np.nanmax(lengths, initial=0)
    turning = known & (np.einsum("...i,...i->...", steps[1:], steps[:-1]) < 0.5 * lengths[1:] * lengths[:-1])
    others = tuple(range(1, known.ndim))
    return bool((turning.sum(axis=others) > np.maximum(known.sum(axis=others), known[:1].size / 4) / 2 + 1).any())


# ----------------------------------------------------------------------------------------------------------------------
# The meshes that a Dataset declares by the UGRID conventions.


def _meshes(dataset: Any) -> list[Any]:
    """List the variables that describe a mesh's topology."""
    return [part for part in dataset.variables.values() if part.attrs.get("cf_role") == "mesh_topology"]


def mesh_coordinates(dataset: Any) -> list[str]:
    """List the variables that place a mesh's nodes, edges and faces."""
    keys = "node_coordinates", "edge_coordinates", "face_coordinates"
    return [name for mesh in _meshes(dataset) for name in named_in(mesh, *keys) if name in dataset.variables]


def with_centres(dataset: Any) -> Any:
    """Mark each mesh's first two coordinates as its x and y, and place the faces and edges that have no places."""
    for mesh in _meshes(dataset):
        held = {
            kind: [name for name in named_in(mesh, f"{kind}_coordinates") if name in dataset.variables]
            for kind in ("node", "edge", "face")
        }
        for names in held.values():
            if not any(describe_variable(dataset[name]).role for name in names):
                marked = {name: dataset[name].assign_attrs(axis=axis) for name, axis in zip(names, "XY", strict=False)}
                dataset = dataset.assign_coords({name: part.variable for name, part in marked.items()})
        nodes = [dataset[name] for name in held["node"]]
        for kind in "face", "edge":
            if nodes and len(held[kind]) < 2 and (found := _corners(dataset, mesh, kind)):
                centres = _centres(nodes, found[1])
                dataset = dataset.assign_coords(
                    {f"{name}_of_{kind}s": (found[0], *own) for name, own in centres.items()}
                )
    return dataset


def _centres(nodes: list[Any], corners: Ints) -> dict[Hashable, tuple[Floats, Any]]:
    """Return the mean of each cell's corners in each of the nodes' coordinates, with its attributes.

    On the sphere that is the mean of unit vectors, so that a cell may lie across the date line or at a pole.
    """
    nodes = [in_units(part, "degrees") if geographic(part) else part for part in nodes]
    values = np.column_stack([first_of(part, part.dims[-1:]).values for part in nodes])
    at_corners = np.where(corners[..., None] >= 0, values[corners], np.nan)
    means = np.nanmean(at_corners, axis=1)
    if {EAST, NORTH} <= {*(roles := [*map(geographic, nodes)])}:
        east, north = roles.index(EAST), roles.index(NORTH)
        x, y, z = np.nanmean(on_unit_sphere(at_corners[..., [east, north]]), axis=1).T
        first = at_corners[:, 0, east]
        means[:, east] = first + eastward(np.degrees(np.arctan2(y, x)) - first)
        means[:, north] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    kept = [{key: value for key, value in part.attrs.items() if key not in RANGES} for part in nodes]
    return {part.name: (mean, attrs) for part, mean, attrs in zip(nodes, means.T, kept, strict=True)}


def cells_along(dataset: Any, dim: Hashable) -> Ints | None:
    """Return what joins the entries of a dimension, in rows padded with −1, or None if no mesh lies along it.

    Nodes are joined by the faces, or in a network by the edges. Faces are joined in pairs that share a side.
    """
    for mesh in _meshes(dataset):
        faces = _corners(dataset, mesh, "face")
        nodes = [dataset[name].dims for name in named_in(mesh, "node_coordinates") if name in dataset.variables]
        if any(dim in own for own in nodes) and (found := faces or _corners(dataset, mesh, "edge")):
            return found[1]
        if faces and faces[0] == dim:
            return _sharing_a_side(faces[1])
    return None


def _corners(dataset: Any, mesh: Any, kind: str) -> tuple[Hashable, Ints] | None:
    """Return the dimension of the faces or the edges, and each one's nodes counted from 0, or None."""
    if (name := mesh.attrs.get(f"{kind}_node_connectivity")) not in dataset.variables:
        return None
    table = dataset[name]
    dim = mesh.attrs.get(f"{kind}_dimension", table.dims[-2])
    corners = first_of(valid_values(table), table.dims[-2:]).transpose(dim, ...).values
    corners = np.nan_to_num(corners.astype(float) - int(table.attrs.get("start_index", 0)), nan=-1)
    return dim, np.maximum(corners, -1).astype(np.int64)


def _sharing_a_side(corners: Ints) -> Ints:
    """Return the pairs of faces that share a side."""
    following = np.roll(corners, -1, axis=1)
    following = np.where(following < 0, corners[:, :1], following)
    is_side = (corners >= 0) & (corners != following)  # Some formats pad a face by repeating a corner.
    faces = np.nonzero(is_side)[0]
    sides = np.sort(np.column_stack([corners[is_side], following[is_side]]), axis=1)
    order = np.lexsort(sides.T)
    shared = (sides[order[1:]] == sides[order[:-1]]).all(axis=1)
    return np.column_stack([faces[order[:-1]], faces[order[1:]]])[shared]
