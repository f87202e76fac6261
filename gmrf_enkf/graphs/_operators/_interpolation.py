"""Weights that interpolate a graph's nodes at other places."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats
from gmrf_enkf._labels._meaning import LEVEL, meaning_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._product import Product
from gmrf_enkf.graphs._geometry._space import as_coordinates, degrees_apart, on_unit_sphere
from gmrf_enkf.graphs._geometry._triangulation import Located, in_space, on_sphere
from gmrf_enkf.graphs._operators._cells import box_corners, in_lattice, in_mesh

_SLACK = 1e-9  # A smaller weight is rounding.
_ROUNDED = 1e-3  # the part of a step by which a level may lie beyond the last
_AT_SURFACE = 0.75  # steps from 0, within which a level is the middle of a layer that ends there. A judgement.
_REACH = 2.0  # A place outside the triangulation may be this many spacings from its nearest node. A judgement.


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
    places = as_coordinates(np.nan_to_num(given, posinf=np.inf, neginf=-np.inf), domain.spherical, domain.width > 2)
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
    if isinstance(domain, Grid):
        columns, weights = _multilinear(domain, places)
    elif isinstance(domain, Layers):
        columns, weights = _in_layers(domain, places)
    else:
        columns, weights = in_mesh(domain, places) if isinstance(domain, Mesh) else _scattered(domain, places)
    return columns, np.where((weights > _SLACK) & (_level_beyond(domain, places) < 0)[:, None], weights, 0.0)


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
        low, high = _level_range(domain, column)
        found[(places[:, column] < low) | (places[:, column] > high)] = column
    return found


def _level_columns(domain: Domain) -> list[int]:
    """The coordinates that are levels: those after the latitude, or else one with the name of a level."""
    if domain.array is None or domain.array.places is None or domain.width < 3:
        return []
    names = (domain.dimensions[0].labels if domain.dimensions else None) or ()
    return (
        [*range(2, domain.width)]
        if domain.spherical
        else [i for i, name in enumerate(names) if meaning_of(name) == LEVEL]
    )


def _level_range(domain: Domain, column: int) -> tuple[float, float]:
    """A field changes fast with the level, so none lies beyond the last. But a layer at the surface reaches to 0."""
    levels = np.unique(np.asarray(domain.coordinates)[:, column])
    ends = levels[[0, -1]]
    steps = np.diff(levels)[[0, -1]] if len(levels) > 1 else np.abs(ends) + 1
    at_surface = (np.abs(ends) <= _AT_SURFACE * steps) & (len(levels) > 1)
    low, high = np.where(at_surface, [min(ends[0], 0), max(ends[1], 0)], ends) + _ROUNDED * steps * [-1, 1]
    return float(low), float(high)


def _in_layers(layers: Layers, places: Floats) -> tuple[Ints, Floats]:
    """Among the cells as among scattered points, and linear along each cell's own levels."""
    grid, (used, surface) = layers.array, layers.surface
    assert grid.places is not None
    nearest, weights = _scattered(Domain(sp.csr_array((len(used),) * 2), None, surface, layers.space), places[:, :2])
    cells = np.zeros((*weights.shape, len(grid.shape)), np.int64)
    cells[..., layers.axis] = used[nearest]
    for column, axis in enumerate((axis for axis in range(len(grid.shape)) if axis != layers.axis), 2):
        lines = np.moveaxis(grid.places.grid[..., column], axis, -1)[*np.moveaxis(np.delete(cells, axis, -1), -1, 0)]

        gaps = np.nan_to_num(lines - places[:, None, None, column], nan=np.inf)
        sides = np.where(gaps <= 0, -gaps, np.inf), np.where(gaps > 0, gaps, np.inf)
        below, above = (np.minimum(side.min(axis=-1), 1e300) for side in sides)
        cells, weights = (
            np.hstack([cells, cells]),
            np.hstack([weights * above, weights * below] / np.maximum(below + above, 1e-300)),
        )
        cells[..., axis] = np.hstack([side.argmin(axis=-1) for side in sides])
    columns = grid.at(cells.reshape(-1, len(grid.shape))).reshape(weights.shape)
    return columns, weights * (columns >= 0)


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
        distance, hint = f"{degrees_apart(chord):.4g} degrees", "(longitude, latitude)"
        hint += " and then a level within the lattice's" * (len(place) > 2)
    else:
        gaps = domain.space.steps(place[None], points)
        distance, hint = f"{np.linalg.norm(gaps, axis=1).min():.4g}", "in the graph's order and units"
    where = "the mesh's cells" if isinstance(domain, Mesh) else "the graph's points"
    if domain.array is not None:
        where = "the lattice or among masked cells"
        hint = "a lattice's indices times its spacing" if domain.array.places is None else hint
    return f"is outside {where}: its distance to the nearest node is {distance}. Check that the coordinates are {hint}"


def _multilinear(grid: Grid, places: Floats) -> tuple[Ints, Floats]:
    """The corners of each place's cell. A place up to half a cell beyond the border takes the border's value."""
    position = places / grid.spacing if grid.places is None else in_lattice(grid, grid.places, places)
    shape, found = np.array(grid.shape), ~np.isnan(position)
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
    points, nodes = np.asarray(domain.coordinates), np.arange(len(domain))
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
            points, nodes = np.vstack([points, points - shift, points + shift]), np.tile(nodes, 3)
    # Coincident points, such as a grid's at a pole, count once.
    distinct = np.sort(np.unique(np.rint(points * (2.0**44 / (np.abs(points).max() or 1))) + 0.0, True, axis=0)[1])
    points, nodes = points[distinct], nodes[distinct]
    columns, weights = _completed(points, places, (on_sphere if domain.spherical else in_space)(points, places))
    return nodes[columns], weights


def _completed(points: Floats, places: Floats, located: Located) -> tuple[Ints, Floats]:
    from scipy.spatial import cKDTree

    columns, weights, among, spacing = located
    if among.all():
        return columns, weights
    tree, rest, count = cKDTree(points), np.flatnonzero(~among), min(columns.shape[1], len(points))
    distances, nearest = tree.query(places[rest], range(1, count + 1))
    lacking = ~weights[rest].any(axis=1)
    columns[rest[lacking], :count] = nearest[lacking]
    weights[rest[lacking], :count] = np.square((distances[:, :1] + 1e-150) / (distances + 1e-150))[lacking]
    if len(points) > 1:
        local = tree.query(points[nearest[:, 0]], [min(2 * columns.shape[1] - 1, len(points))])[0][:, 0]
        weights[rest[distances[:, 0] > _REACH * np.maximum(local, spacing)]] = 0.0
    return columns, weights
