"""Which coordinates of an xarray variable give its places, by chapters 4, 5 and 8 of the CF conventions."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._labels._cf import grid_mapping, named_in, valid_values
from gmrf_enkf._labels._coordinates import (
    ANGLE,
    EAST,
    GEOGRAPHIC,
    INDEX,
    LENGTH,
    NORTH,
    VERTICAL,
    Coordinate,
    describe,
    describe_variable,
    unit_of,
    words_of,
)
from gmrf_enkf.graphs._geometry._space import eastward

_WAY_OUT = "Name the right ones with from_xarray(..., coordinates=(longitude, latitude))."

Names = Sequence[Hashable]


class Chosen(NamedTuple):
    """The variables that give the places, and their descriptions, which go on with any level that was selected away.

    `across` lists the dimensions that the horizontal pair spans, if there is one that is not merely two axes.
    """

    variables: list[Any]
    described: list[Coordinate]
    spherical: bool
    across: list[Hashable]


def geographic(variable: Any) -> str:
    """EAST for a longitude, NORTH for a latitude, and otherwise empty."""
    found = describe(variable.name, variable.attrs)
    angular = not found.units or unit_of(found.units)[0] == ANGLE
    return found.role if found.quantity == GEOGRAPHIC and angular and variable.dtype.kind in "iuf" else ""


def first_of(part: Any, dims: Names) -> Any:
    """At the first member and time."""
    return part.reset_coords(drop=True).isel({dim: 0 for dim in part.dims if dim not in dims}, drop=True)


def is_fixed(part: Any, dims: Names) -> bool:
    """Whether it is the same for every member and at every time."""
    return bool(part.variable.broadcast_equals(first_of(part, dims).variable))


def choose_coordinates(array: Any, named: Names, dims: list[Hashable], others: Any) -> Chosen:
    """`dims` are those in space, and `others` the variables that a grid mapping may be among."""
    numeric = {
        name: first_of(valid_values(part), dims).assign_attrs(part.attrs)
        for name, part in array.coords.items()
        if set(part.dims) & set(dims) and part.dtype.kind in "iuf"
    }
    longitude, latitude = (_on_the_earth(role, numeric, named, array) for role in (EAST, NORTH))
    spherical = longitude is not None and latitude is not None
    pair = [longitude, latitude] if spherical else _scattered_pair(numeric, named, array)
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
    pair = pair if spherical else [_in_units_of(pair[0], part) for part in pair]
    found = [*pair, *levels] if spherical else [*levels, *pair]
    if moving := [part.name for part in found if part.name in numeric and not is_fixed(array[part.name], dims)]:
        raise ValueError(
            f"{moving[0]!r} differs between times or members, so it gives no one grid. Select one, or take their mean."
        )
    mapping = grid_mapping(array, others)
    described = [describe_variable(part, mapping) for part in found]
    described = [own if own.name in numeric else own._replace(quantity=INDEX, positive="") for own in described]
    return Chosen(found, [*described, *_selected(array, dims, described)], spherical, across)


def _on_the_earth(role: str, coordinates: dict[Hashable, Any], named: Names, array: Any) -> Any:
    """The longitude or the latitude in degrees, or None."""
    found = [part for part in coordinates.values() if geographic(part) == role]
    listed = named_in(array, "coordinates")
    lost = [name for name in listed if describe(name)[1:3] == (role, GEOGRAPHIC) and name not in array.coords]
    if lost and not any(part.name in (*named, *listed) for part in found):
        raise ValueError(
            f"{array.name or 'The array'} says that it lies at {lost[0]!r}, which it lacks. Pass the whole Dataset, or "
            f"attach that with assign_coords. Its coordinates are {list(array.coords)}. {_WAY_OUT}"
        )
    return _best([*map(in_degrees, found)], named, array, eastward)


def _best(found: list[Any], named: Names, array: Any, difference: Any) -> Any:
    """Of several, the user's names decide, and then the variable's own list.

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


def in_degrees(coordinate: Any) -> Any:
    measure, size = unit_of(describe_variable(coordinate).units)
    if measure != ANGLE or size == 1:
        return coordinate
    found = coordinate.copy(data=coordinate.values.astype(float) * size)
    found.attrs = {"units": "degrees_east" if geographic(coordinate) == EAST else "degrees_north"}
    return found


def _in_units_of(first: Any, coordinate: Any) -> Any:
    """Distances between scattered points mix their lengths."""
    units = describe_variable(first).units
    wanted, unit = unit_of(units)
    measure, size = unit_of(describe_variable(coordinate).units)
    if not wanted == measure == LENGTH or size == unit:
        return coordinate
    return coordinate.copy(data=coordinate.values * (size / unit)).assign_attrs(units=units)


def _scattered_pair(coordinates: dict[Hashable, Any], named: Names, array: Any) -> list[Any]:
    """An x and a y that lie along one dimension, as stations' and a mesh's do. Otherwise nothing."""
    lines = [part for part in coordinates.values() if part.ndim == 1]
    by_role = {role: [part for part in lines if describe_variable(part).role == role] for role in (EAST, NORTH)}
    shared = {part.dims for part in by_role[EAST]} & {part.dims for part in by_role[NORTH]}
    if shared:
        return [_best([part for part in own if part.dims in shared], named, array, np.abs) for own in by_role.values()]
    chosen = [coordinates[name] for name in named if name in coordinates and coordinates[name].ndim == 1]
    return next(([a, b] for i, a in enumerate(chosen) for b in chosen[i + 1 :] if a.dims == b.dims), [])


def _third_coordinate(coordinates: dict[Hashable, Any], pair: list[Any], named: Names) -> list[Any]:
    """The one that the user named, or else the vertical one if it tells apart points with the same x and y."""
    lines = [part for part in coordinates.values() if part.dims == pair[0].dims]
    repeated = len(np.unique(np.column_stack(pair), axis=0)) < pair[0].size
    vertical = [part for part in lines if describe_variable(part).role == VERTICAL and repeated]
    return ([part for part in lines if part.name in named] or vertical)[:1]


def _selected(array: Any, dims: Names, described: list[Coordinate]) -> list[Coordinate]:
    """The levels that are left as scalars, where no vertical coordinate remains."""
    if any(each.role == VERTICAL for each in described):
        return []
    scalars = [part for part in array.coords.values() if not set(part.dims) & set(dims) and part.dtype.kind in "iuf"]
    levels = [(describe_variable(part), np.unique(part.values)) for part in scalars]
    return [own._replace(selected=float(at[0])) for own, at in levels if own.role == VERTICAL and len(at) == 1]


def _along_each(numeric: dict[Hashable, Any], dims: Names, named: Names, listed: Names) -> dict[Hashable, Any]:
    """For each dimension: one that the user named, or its own, or those that lie along it if they are as many."""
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
    """With the coordinates of the map that a dimension was gathered from, as its `compress` says."""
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
    """What a dimension shares with its staggered twin: its role, or the start of its name, as in xi_u and xi_rho."""
    return describe_variable(array[dim]).role or (words_of(dim) or [""])[0]
