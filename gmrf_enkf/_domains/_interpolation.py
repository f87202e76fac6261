"""Weights that interpolate a graph's nodes at other places."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._domains._composite import Product
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid, Layers, Places
from gmrf_enkf._domains._locating import Located, box_corners, in_lattice, in_mesh, in_space, on_sphere, straight_axes
from gmrf_enkf._domains._space import as_coordinates, degrees_apart, is_on_earth, on_unit_sphere
from gmrf_enkf._labels._coordinates import (
    VERTICAL,
    Coordinate,
    is_spelt,
    unit_factor,
    words_of,
)
from gmrf_enkf._labels._places import LENGTHS, Offer, converted, matched
from gmrf_enkf._labels._tables import Column, Table
from gmrf_enkf._runtime._threads import spans

_SLACK = 1e-9  # A smaller weight is rounding.
_FURTHEST = 2.0  # A place among scattered points may be this many local spacings from the nearest. A judgement.


def interpolation_matrix(domain: Domain, coordinates: Any, numbers: Ints, refuse: bool) -> sp.csr_array:
    """Return a row of weights that sum to 1 for each place. Errors name a place by its entry in `numbers`.

    A place far from the nodes is an error if `refuse`, and otherwise has an empty row.
    """
    if domain.coordinates is None:
        raise ValueError("Interpolation needs a graph with coordinates. Use Observation.at, or give H.")
    if len(numbers) == 0:
        return sp.csr_array((0, len(domain)))
    given = as_floats(coordinates, "coordinates")
    unplaced = np.isnan(given).reshape(len(given), -1).sum(axis=1) > 0
    if domain.spherical and given.ndim == 2:  # A latitude that could be a longitude is more likely in the wrong column.
        unplaced |= (np.abs(given[:, :2]) > 720).any(axis=1)
    known = np.where(unplaced.reshape(-1, *[1] * (given.ndim - 1)), 0.0, given)
    places = as_coordinates(known, domain.spherical, domain.width > 2)
    if places.shape[1] != domain.coordinates.shape[1]:
        raise ValueError(f"coordinates has {places.shape[1]} columns, but the graph has {domain.coordinates.shape[1]}")
    columns, weights = _weights(domain, places)
    weights[unplaced] = 0.0
    if refuse and len(lost := np.flatnonzero(~weights.any(axis=1))):
        place = tuple(np.ravel(given[lost[0]]).tolist())
        fault = "has no place" if unplaced[lost[0]] else _describe_lost(domain, places[lost[0]])
        more = f"{len(lost) - 1:,} more are outside too. " * (len(lost) > 1)
        raise ValueError(
            f'Observation {numbers[lost[0]]}, at {place}, {fault}. {more}To leave such values out, use outside="drop".'
        )
    rows, slots = np.nonzero(weights)
    values = weights[rows, slots] / weights.sum(axis=1)[rows]
    return sp.csr_array((values, (rows, columns[rows, slots])), shape=(len(places), len(domain)))


def _weights(domain: Domain, places: Floats) -> tuple[Ints, Floats]:
    """Return some nodes and their weights for each place. The weights are 0 if it lies outside."""
    if isinstance(domain, Product):
        return _in_product(domain, places)
    inside = np.ones(len(places), bool)
    if isinstance(domain, Grid):
        axis = domain.memo.get("axis of its columns", lambda: _axis_of_columns(domain))
        columns, weights = _multilinear(domain, places) if axis is None else _in_terrain(domain, axis, places)
        inside = inside if axis is not None else _level_beyond(domain, places) < 0
    elif isinstance(domain, Layers):
        columns, weights = _in_layers(domain, places)
    else:
        columns, weights = in_mesh(domain, places) if isinstance(domain, Mesh) else _scattered(domain, places)
    return columns, np.where((weights > _SLACK) & inside[:, None], weights, 0.0)


def _in_product(product: Product, places: Floats) -> tuple[Ints, Floats]:
    """Interpolate in each factor, and multiply the weights."""
    first, second = (
        _weights(part, places[:, own].copy()) for part, own in zip(product.factors, product.columns(), strict=True)
    )
    columns = first[0][:, :, None].astype(np.int64) * len(product.factors[1]) + second[0][:, None]
    return columns.reshape(len(places), -1), (first[1][:, :, None] * second[1][:, None]).reshape(len(places), -1)


def _level_beyond(domain: Domain, places: Floats) -> Ints:
    """Return, for each place, a coordinate in which it lies beyond the graph's levels, or −1."""
    found = np.full(len(places), -1)
    for column in _level_columns(domain):
        low, high = level_range(np.unique(np.asarray(domain.coordinates)[:, column])[None])
        found[(places[:, column] < low) | (places[:, column] > high)] = column
    return found


def _level_columns(domain: Domain) -> list[int]:
    """List the coordinates that are levels: those after the latitude, or else one with the name of a level."""
    if domain.array is None or domain.array.places is None or domain.width < 3:
        return []
    roles = [each.role for each in domain.described[: domain.width]]
    return [*range(2, domain.width)] if domain.spherical else [i for i, role in enumerate(roles) if role == VERTICAL]


def _axis_of_columns(grid: Grid) -> int | None:
    """Return the vertical axis of a curved grid whose levels stand upright over each other, or else None."""
    if grid.places is None or len(grid.shape) != 3 or len(levels := _level_columns(grid)) != 1 or grid.width != 3:
        return None
    across = np.delete(grid.places.grid, levels, axis=-1)
    upright = [axis for axis in range(3) if not (np.abs(np.diff(across, axis=axis)) > 0).any()]
    return upright[0] if len(upright) == 1 and straight_axes(grid, grid.places) is None else None


def _in_terrain(grid: Grid, axis: int, places: Floats) -> tuple[Ints, Floats]:
    """Interpolate on levels that follow the terrain: across the map first, and then within each column."""
    assert grid.places is not None
    (level,) = _level_columns(grid)
    across = np.fmax.reduce(np.delete(grid.places.grid, level, axis=-1), axis=axis)
    periodic = tuple(np.delete(grid.periodic, axis).tolist())
    wet = np.asarray((grid.column_grid >= 0).any(axis=axis))
    surface = Grid(wet, periodic, (1.0, 1.0), places=Places(across, grid.spherical))
    corners, weights = _multilinear(surface, np.delete(places, level, axis=1))
    return in_columns(grid, np.insert(surface.cells[corners], axis, 0, axis=-1), weights, {level: axis}, places)


def _in_layers(layers: Layers, places: Floats) -> tuple[Ints, Floats]:
    """Interpolate on listed cells with levels: on the surface first, and then within each column."""
    indices, surface = layers.surface
    corners, weights = _weights(surface, places[:, layers.horizontal])
    cells = np.zeros((*weights.shape, len(layers.array.shape)), np.int64)
    cells[..., layers.axes] = indices[corners]
    coordinates = [column for column in range(layers.width) if column not in layers.horizontal]
    axes = [axis for axis in range(cells.shape[-1]) if axis not in layers.axes]
    return in_columns(layers.array, cells, weights, dict(zip(coordinates, axes, strict=True)), places)


def _describe_lost(domain: Domain, place: Floats) -> str:
    """Say why a place is outside the graph, and what the user should check."""
    if isinstance(domain, Product):
        pairs = zip(("first", "second"), domain.factors, (place[own] for own in domain.columns()), strict=True)
        name, part, own = next(each for each in pairs if not _weights(each[1], each[2][None].copy())[1].any())
        return f"which is {tuple(own.tolist())} in the {name} factor, {_describe_lost(part, own)}"
    points = np.asarray(domain.coordinates)
    if (level := _level_beyond(domain, place[None])[0]) >= 0:
        return f"is outside the graph's levels, which run from {points[:, level].min():g} to {points[:, level].max():g}"
    if domain.spherical:
        chord = np.linalg.norm(on_unit_sphere(points[:, :2]) - on_unit_sphere(place[:2]), axis=1).min()
        distance = f"{degrees_apart(chord):.4g} degrees"
        hint = "(longitude, latitude)"
        hint += " and then a level within the lattice's" * (len(place) > 2)
    else:
        gaps = domain.space.steps(place[None], points)
        distance = f"{np.linalg.norm(gaps, axis=1).min():.4g}"
        hint = "in the graph's order and units"
    where = "the mesh's cells" if isinstance(domain, Mesh) else "the graph's points"
    if domain.array is not None:
        where = "the lattice or among masked cells"
        where += ", or beyond its column's levels" * bool(_level_columns(domain))
        hint = "a lattice's indices times its spacing" if domain.array.places is None else hint
    return f"is outside {where}: its distance to the nearest node is {distance}. Check that the coordinates are {hint}"


def _multilinear(grid: Grid, places: Floats) -> tuple[Ints, Floats]:
    """Return the corners of each place's cell and their weights. Half a cell beyond the border counts as on it."""
    position = places / grid.spacing if grid.places is None else in_lattice(grid, grid.places, places)
    shape = np.array(grid.shape)
    found = ~np.isnan(position)
    inside = (found & grid.periodic | (np.abs(position - (shape - 1) / 2) <= shape / 2 + _SLACK)).all(axis=1)
    position = np.where(found, position, 0.0)
    position = np.where(grid.periodic, position % shape, np.clip(position, 0, shape - 1))
    low = np.floor(position).astype(np.int64)
    corners = box_corners(len(shape))
    columns = np.column_stack([grid.at(low + corner) for corner in corners])
    weights = np.column_stack([(1 - np.abs(position - low - corner)).prod(axis=1) for corner in corners])
    return columns, weights * (columns >= 0) * inside[:, None]


def _scattered(domain: Domain, places: Floats) -> tuple[Ints, Floats]:
    """Interpolate among points: linearly in a simplex, by inverse squared distance just outside, and not beyond."""
    points = np.asarray(domain.coordinates)
    nodes = np.arange(len(domain))
    if domain.spherical and domain.width > 2:
        raise ValueError(
            "Scattered points on the sphere with a further coordinate cannot be interpolated. Use Observation.at."
        )
    if domain.spherical:
        points, places = on_unit_sphere(points), on_unit_sphere(places)
    else:  # Map coordinates have a large origin, beside which their digits would be lost.
        points, places = points - points.min(axis=0), places - points.min(axis=0)
    for axis, period in enumerate(() if domain.space.periods is None else domain.space.periods):
        if period < np.inf:  # Copies on both sides join the seam.
            shift, places[:, axis] = period * np.eye(points.shape[1])[axis], places[:, axis] % period
            points = np.vstack([points, points - shift, points + shift])
            nodes = np.tile(nodes, 3)
    # Coincident points, such as a grid's at a pole, count once.
    distinct = np.sort(np.unique(np.rint(points * (2.0**44 / (np.abs(points).max() or 1))) + 0.0, True, axis=0)[1])
    points, nodes = points[distinct], nodes[distinct]
    columns, weights = _completed(points, places, (on_sphere if domain.spherical else in_space)(points, places))
    return nodes[columns], weights


def _completed(points: Floats, places: Floats, located: Located) -> tuple[Ints, Floats]:
    """Give weights to the places that lie in no simplex, and take them from places in a gap between the points."""
    from scipy.spatial import cKDTree

    columns, weights, spacings = located
    tree = cKDTree(points)
    count = min(columns.shape[1], len(points))
    lacking = ~weights.any(axis=1)
    distances, nearest = tree.query(places[lacking], range(1, count + 1))
    columns[lacking, :count] = nearest
    weights[lacking, :count] = np.square((distances[:, :1] + 1e-150) / (distances + 1e-150))
    if len(points) > 1:  # A place in a gap, such as an island among an ocean's cells, is outside.
        spacings = np.maximum(spacings, tree.query(points, [min(2 * columns.shape[1] - 1, len(points))])[0][:, 0])
        gaps = np.linalg.norm(points[columns] - places[:, None], axis=2).min(axis=1, where=weights != 0, initial=np.inf)
        weights[gaps > _FURTHEST * spacings[columns].max(axis=1, where=weights != 0, initial=0)] = 0.0
    return columns, weights


# ----------------------------------------------------------------------------------------------------------------------
# Interpolating in the vertical, where each column of a grid may have levels of its own.

_BEYOND_A_LEVEL = 1e-3  # the part of a step by which a level may lie beyond the last
_AT_SURFACE = 0.75  # steps from 0, within which a level is the middle of a layer that ends there. A judgement.
_NO_LEVEL = 1e150  # the distance to a level that is not there
_AT_ONCE = 2**10  # places, whose columns then stay in the cache


def level_range(levels: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest value that each row of sorted levels serves. A row may end in NaN.

    A field changes fast with the level, so the levels serve nothing beyond them. But a layer at the surface reaches 0.
    """
    last = np.maximum(np.isfinite(levels).sum(axis=1, keepdims=True) - 1, 0)
    ends = np.take_along_axis(levels, np.hstack([0 * last, last]), 1)
    inner = np.take_along_axis(levels, np.hstack([np.minimum(last, 1), np.maximum(last - 1, 0)]), 1)
    steps = np.where(last > 0, np.abs(inner - ends), np.abs(ends) + 1)
    at_surface = (np.abs(ends) <= _AT_SURFACE * steps) & (last > 0)
    low = np.where(at_surface[:, 0], np.minimum(ends[:, 0], 0), ends[:, 0])
    high = np.where(at_surface[:, 1], np.maximum(ends[:, 1], 0), ends[:, 1])
    return low - _BEYOND_A_LEVEL * steps[:, 0], high + _BEYOND_A_LEVEL * steps[:, 1]


def in_columns(grid: Grid, cells: Ints, weights: Floats, levels: dict[int, int], places: Floats) -> tuple[Ints, Floats]:
    """Interpolate within the columns around each place. `levels` gives the axis of each vertical coordinate.

    `cells` has the shape (places, columns, axes), and `weights` holds the horizontal weights. Return nodes and weights.
    """
    assert grid.places is not None
    found = []
    for first, stop in spans(len(places), _AT_ONCE):
        own, parts = cells[first:stop], weights[first:stop]
        for coordinate, axis in levels.items():
            others = np.moveaxis(np.delete(own, axis, -1), -1, 0)
            lines = np.moveaxis(grid.places.grid[..., coordinate], axis, -1)[*others]
            indices, parts = _between_levels(lines, parts, places[first:stop, coordinate])
            own = np.hstack([own, own])
            own[..., axis] = indices
        columns = grid.at(own.reshape(-1, len(grid.shape))).reshape(parts.shape)
        found.append((columns, parts * (columns >= 0)))
    return np.vstack([columns for columns, _ in found]), np.vstack([parts for _, parts in found])


def _between_levels(lines: Floats, weights: Floats, targets: Floats) -> tuple[Ints, Floats]:
    """Return the levels on both sides of each target in each column, and their weights.

    Where a column does not reach so far, as on a slope, all take the levels at the place itself. Beyond those it is
    outside. Either way a field that is linear in the places is met exactly.
    """
    levels, gaps = _on_both_sides(lines, targets)
    short = ((gaps == _NO_LEVEL).any(axis=0) & (weights != 0)).any(axis=1)
    known = weights[short, :, None] * np.isfinite(lines[short])
    with np.errstate(invalid="ignore"):
        at_place = (known * np.nan_to_num(lines[short])).sum(axis=1) / known.sum(axis=1)
    levels[:, short], gaps[:, short] = _on_both_sides(at_place[:, None], targets[short])
    low, high = level_range(np.sort(at_place))
    inside = ~short
    inside[short] = (low <= targets[short]) & (targets[short] <= high)
    shares = weights * inside[:, None] * gaps[::-1] / gaps.sum(axis=0)
    return np.hstack([*levels]), np.hstack([*shares])


def _on_both_sides(lines: Floats, targets: Floats) -> tuple[Ints, Floats]:
    """Return the nearest levels below and above, and their distances, each in the shape (2, places, columns)."""
    gaps = lines - targets[:, None, None]
    sides = np.where(gaps <= 0, -gaps, _NO_LEVEL), np.where(gaps >= 0, gaps, _NO_LEVEL)
    levels = np.array([side.argmin(axis=-1) for side in sides])
    nearest = [np.take_along_axis(side, own[..., None], -1)[..., 0] for side, own in zip(sides, levels, strict=True)]
    return levels, np.maximum(nearest, 1 / _NO_LEVEL)


# ----------------------------------------------------------------------------------------------------------------------
# Interpolating at a table's places, after converting them and leaving out what is no place.

_NEAR_SURFACE = 10.0  # metres. A judgement: a level within it stands for the layer at the surface, as a 2 m one does.
_SAME_LEVEL = 1e-3  # the part of a selected level by which a row may differ from it


def weights_at(domain: Domain, table: Table, pool: list[int], offer: Offer, rows: Ints, refuse: bool) -> sp.csr_array:
    """Return the `interpolation_matrix` for these `rows` of a table, whose `pool` and `offer` are as for `matched`."""
    if domain.width == 0:
        raise ValueError("Interpolation needs a graph with coordinates. Use Observation.at, or give H.")
    graph, named = domain.described_columns(), offer == "named"
    columns = matched(graph, table, pool, offer)
    places = converted(graph, [Column(own, values[rows]) for own, values in columns], named)
    if domain.spherical:
        places[~is_on_earth(places)] = np.nan
    levels = domain.described[domain.width :]
    spare = [column for column in pool if table.names[column] not in [own.name for own, _ in columns]]
    for column in spare:
        if (level := _level_of(table.coordinate(column), levels)) is None:
            if offer == "places" and table.coordinate(column).role == VERTICAL and not levels:
                raise ValueError(f"coordinates has the column {table.names[column]!r}, but the graph has no such level")
            continue
        own, values = table.column(column)
        if (off := _is_off(level, Column(own, values[rows]), named)).any() and refuse:
            raise ValueError(
                f"Observation {rows[off.argmax()]} has {own.name} = {values[rows][off.argmax()]:g}, but the graph "
                f'lies at {level.name} = {level.selected:g}, a {level}. Leave such rows out with outside="drop", or '
                "name the horizontal columns alone with coordinates=."
            )
        places[off] = np.nan
    return interpolation_matrix(domain, places, rows, refuse)


def _level_of(column: Coordinate, levels: Sequence[Coordinate]) -> Coordinate | None:
    """Return the level, among those that were selected away, that a column must agree with. Refuse an unlike one.

    A column such as "bottom_depth" gives no level. Nor does the elevation of a station that measures at the surface.
    """
    if named := [level for level in levels if is_spelt(level.name, column.name)]:
        return named[0]
    if not levels or column.role != VERTICAL or not (column.declared or len(words_of(column.name)) == 1):
        return None
    is_low = any(level.origin == "the ground" or _is_at_surface(level) for level in levels)
    if column.origin == "sea level" and (is_low or words_of(column.name) in (["elev"], ["elevation"])):
        return None
    for level in levels:
        quantities = {column.quantity, level.quantity}
        if len(quantities) == 1 or quantities <= {*LENGTHS} or "" in quantities:
            return level
    raise ValueError(
        f"The graph lies at {levels[0].name} = {levels[0].selected:g}, a {levels[0]}, and the column {column.name!r}, "
        f"a {column}, cannot be compared with that. Select the rows at that level, and name the horizontal columns "
        "alone with coordinates=."
    )


def _is_at_surface(level: Coordinate) -> bool:
    return level.quantity in LENGTHS and abs(level.selected or 0) * unit_factor(level.units, "m") <= _NEAR_SURFACE


def _is_off(level: Coordinate, column: Column, named: bool) -> Bools:
    """Mark the rows that lie at another level than the graph's. A row that does not say is taken to lie at it."""
    at = float(level.selected or 0)
    values = converted([Column(level, np.array([at, at + 0.5]))], [column], named)[:, 0]
    allowed = max(abs(at), unit_factor("m", level.units)) if _is_at_surface(level) else _SAME_LEVEL * abs(at)
    return np.abs(values - at) > allowed
