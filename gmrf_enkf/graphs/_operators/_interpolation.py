"""Weights that interpolate a graph's nodes at other places."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats
from gmrf_enkf._labels._coordinates import VERTICAL
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._domains._product import Product
from gmrf_enkf.graphs._geometry._space import as_coordinates, degrees_apart, on_unit_sphere
from gmrf_enkf.graphs._geometry._triangulation import Located, in_space, on_sphere
from gmrf_enkf.graphs._operators._cells import box_corners, in_lattice, in_mesh, straight_axes
from gmrf_enkf.graphs._operators._columns import in_columns, level_range

_SLACK = 1e-9  # A smaller weight is rounding.
_REACH = 2.0  # A place among scattered points may be this many local spacings from the nearest. A judgement.


def interpolation_matrix(domain: Domain, coordinates: Any, numbers: Ints, refuse: bool) -> sp.csr_array:
    """A row of weights that sum to 1 for each place. Errors name a place by its entry in `numbers`.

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
    """For each place some nodes and their weights, which are 0 if it lies outside."""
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
    """The products of each factor's weights."""
    first, second = (
        _weights(part, places[:, own].copy()) for part, own in zip(product.factors, product.columns(), strict=True)
    )
    columns = first[0][:, :, None].astype(np.int64) * len(product.factors[1]) + second[0][:, None]
    return columns.reshape(len(places), -1), (first[1][:, :, None] * second[1][:, None]).reshape(len(places), -1)


def _level_beyond(domain: Domain, places: Floats) -> Ints:
    """For each place, a coordinate in which it lies beyond the levels, or −1."""
    found = np.full(len(places), -1)
    for column in _level_columns(domain):
        low, high = level_range(np.unique(np.asarray(domain.coordinates)[:, column])[None])
        found[(places[:, column] < low) | (places[:, column] > high)] = column
    return found


def _level_columns(domain: Domain) -> list[int]:
    """The coordinates that are levels: those after the latitude, or else one with the name of a level."""
    if domain.array is None or domain.array.places is None or domain.width < 3:
        return []
    roles = [each.role for each in domain.described[: domain.width]]
    return [*range(2, domain.width)] if domain.spherical else [i for i, role in enumerate(roles) if role == VERTICAL]


def _axis_of_columns(grid: Grid) -> int | None:
    """In a curved grid whose levels stand upright over each other, the axis that they lie along."""
    if grid.places is None or len(grid.shape) != 3 or len(levels := _level_columns(grid)) != 1 or grid.width != 3:
        return None
    across = np.delete(grid.places.grid, levels, axis=-1)
    upright = [axis for axis in range(3) if not (np.abs(np.diff(across, axis=axis)) > 0).any()]
    return upright[0] if len(upright) == 1 and straight_axes(grid, grid.places) is None else None


def _in_terrain(grid: Grid, axis: int, places: Floats) -> tuple[Ints, Floats]:
    """Across the map first, and then within each column."""
    assert grid.places is not None
    (level,) = _level_columns(grid)
    across = np.fmax.reduce(np.delete(grid.places.grid, level, axis=-1), axis=axis)
    periodic = tuple(np.delete(grid.periodic, axis).tolist())
    wet = np.asarray((grid.column_grid >= 0).any(axis=axis))
    surface = Grid(wet, periodic, (1.0, 1.0), places=Places(across, grid.spherical))
    corners, weights = _multilinear(surface, np.delete(places, level, axis=1))
    return in_columns(grid, np.insert(surface.cells[corners], axis, 0, axis=-1), weights, {level: axis}, places)


def _in_layers(layers: Layers, places: Floats) -> tuple[Ints, Floats]:
    """On the surface first, and then within each column."""
    indices, surface = layers.surface
    corners, weights = _weights(surface, places[:, layers.horizontal])
    cells = np.zeros((*weights.shape, len(layers.array.shape)), np.int64)
    cells[..., layers.axes] = indices[corners]
    coordinates = [column for column in range(layers.width) if column not in layers.horizontal]
    axes = [axis for axis in range(cells.shape[-1]) if axis not in layers.axes]
    return in_columns(layers.array, cells, weights, dict(zip(coordinates, axes, strict=True)), places)


def _describe_lost(domain: Domain, place: Floats) -> str:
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
    """The corners of each place's cell. A place up to half a cell beyond the border takes the border's value."""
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
    """Linear within a simplex, by inverse squared distance slightly outside them, and nothing further out."""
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
        weights[gaps > _REACH * spacings[columns].max(axis=1, where=weights != 0, initial=0)] = 0.0
    return columns, weights
