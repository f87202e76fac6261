"""Finding the cell that holds a place: in a mesh, in a lattice with real coordinates, or among scattered points."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._domain import Mesh
from gmrf_enkf._domains._grid import Grid, Places
from gmrf_enkf._domains._space import Space, beside, on_unit_sphere

_STEPS = 40  # of Newton's method. On a lattice each may also cross a cell.
_CONVERGED = 1e-7
_BEYOND_A_CELL = 0.5  # A place may lie outside a cell by this part of the cell's radius. A judgement.

# The corners' weights at local coordinates, and their derivatives, of the shape (places, coordinates, corners).
_Shape = Callable[[Floats], tuple[Floats, Floats]]


def box_corners(dimensions: int) -> Ints:
    """Return the corners of the unit box, in the shape (2ᵈ, d)."""
    return np.array(list(itertools.product((0, 1), repeat=dimensions)))


def _box(local: Floats) -> tuple[Floats, Floats]:
    """Return the multilinear weights of a box's corners at these local coordinates, and their derivatives."""
    corners = box_corners(local.shape[1])
    factors = np.where(corners, local[:, None], 1 - local[:, None])
    slopes = [np.delete(factors, axis, 2).prod(axis=2) * (2 * side - 1) for axis, side in enumerate(corners.T)]
    return factors.prod(axis=2), np.stack(slopes, axis=1)


def _simplex(local: Floats) -> tuple[Floats, Floats]:
    """Return the barycentric weights of a simplex's corners at these local coordinates, and their derivatives."""
    slopes = np.column_stack([-np.ones(local.shape[1]), np.eye(local.shape[1])])
    return np.column_stack([1 - local.sum(axis=1), local]), np.broadcast_to(slopes, (len(local), *slopes.shape))


def _newton_step(shape: _Shape, local: Floats, offsets: Floats) -> Floats:
    """Return Newton's step towards the local coordinates at which the corners' offsets from a place cancel."""
    weights, slopes = shape(local)
    jacobians = slopes @ offsets
    if local.shape[1] != 2:
        return -(weights[:, None] @ offsets @ np.linalg.pinv(jacobians, 1e-12))[:, 0]
    # On a surface, which is where most places lie, the normal equations are many times faster.
    (a, b), (_, d) = (jacobians @ jacobians.transpose(0, 2, 1)).transpose(1, 2, 0)
    first, second = np.einsum("pi,pki->kp", (weights[:, None] @ offsets)[:, 0], jacobians)
    ridge = 1e-15 * (a + d) + 1e-150
    determinants = (a + ridge) * (d + ridge) - b * b
    return (
        -np.column_stack([(d + ridge) * first - b * second, (a + ridge) * second - b * first]) / determinants[:, None]
    )


def _offsets(corners: Floats, places: Floats, spherical: bool) -> Floats:
    """Return the vectors from each place to its cell's corners. On the sphere they are as seen from above the place."""
    offsets = corners - places[:, None]
    if spherical:
        offsets[..., :3] -= (offsets[..., :3] @ places[:, :3, None]) * places[:, None, :3]
    return offsets


def _neutral(domain: Mesh | Grid, coordinates: Floats) -> Floats:
    """Map coordinates to a flat space in which the graph's usual step is about as long in each direction."""
    embedding = domain.space.embed(np.asarray(domain.coordinates))
    usual = embedding.usual_steps(*domain.edges())
    if domain.spherical:
        return on_unit_sphere(coordinates) * (usual[0] / usual)[embedding.directions]
    return (coordinates - embedding.points.min(axis=0)) / usual


def in_mesh(mesh: Mesh, places: Floats) -> tuple[Ints, Floats]:
    """Return the corners of each place's cell and their weights. A place just outside takes the nearest cell's rim."""
    points = _neutral(mesh, np.asarray(mesh.coordinates))
    places = _neutral(mesh, places)
    columns = np.zeros((len(places), 4), np.int64)
    weights = np.zeros((len(places), 4))
    best = np.full(len(places), np.inf)
    for cells, shape in ((mesh.simplices, _simplex), (mesh.quads[:, [0, 1, 3, 2]], _box)):
        if len(cells) == 0:
            continue
        which, cell, radii = _near(points[cells], places)
        offsets = _offsets(points[cells[cell]], places[which], mesh.spherical)
        local = np.full((len(cell), 2), 0.5) if shape is _box else np.zeros((len(cell), cells.shape[1] - 1))
        for _ in range(_STEPS // 4 if shape is _box else 1):
            local = np.clip(local + _newton_step(shape, local, offsets), -1, 2)
        found = np.maximum(shape(np.clip(local, 0, 1) if shape is _box else local)[0], 0)
        found /= found.sum(axis=1, keepdims=True)
        misses = np.linalg.norm((found[:, None] @ offsets)[:, 0], axis=1)
        misses[misses > _BEYOND_A_CELL * radii] = np.inf
        order = np.lexsort((misses, which))
        chosen = order[np.diff(which[order], prepend=-1) > 0]
        chosen = chosen[misses[chosen] < best[which[chosen]]]
        rows = which[chosen]
        width = cells.shape[1]
        best[rows], columns[rows, :width], weights[rows, :width] = misses[chosen], cells[cell[chosen]], found[chosen]
    return columns, weights


def _near(corners: Floats, places: Floats) -> tuple[Ints, Ints, Floats]:
    """Pair each place with the cells that may hold it, and return the cells' radii too. Cells are searched by size."""
    from scipy.spatial import cKDTree

    centres = corners.mean(axis=1)
    tree = cKDTree(places)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    sizes = np.frexp(radii)[1]
    pairs = []
    for size in np.unique(sizes):
        cells = np.flatnonzero(sizes == size)
        found = tree.sparse_distance_matrix(
            cKDTree(centres[cells]), np.ldexp(1 + _BEYOND_A_CELL, size), output_type="ndarray"
        )
        found = found[found["v"] <= (1 + _BEYOND_A_CELL) * radii[cells[found["j"]]]]
        pairs.append([found["i"], cells[found["j"]]])
    which, cell = np.hstack(pairs)
    return which, cell, radii[cell]


def in_lattice(grid: Grid, known: Places, places: Floats) -> Floats:
    """Return each place as fractional indices, which are NaN where it is far from every active cell."""
    axes = straight_axes(grid, known)
    if axes is None:
        return _on_curved(grid, known, places)
    position = np.zeros((len(places), len(grid.shape)))
    for column, (axis, line) in enumerate(axes):
        period = 360.0 if known.spherical and column == 0 else np.inf
        period = period if grid.space.periods is None else grid.space.periods[column]
        position[:, axis] = found = _along(
            line, places[:, column], period, grid.periodic[axis] and axis not in grid.cuts
        )
        if axis in grid.cuts:  # Its ends lie in the middle of the array.
            inside = np.abs(found - (len(line) - 1) / 2) <= len(line) / 2
            position[:, axis] = np.where(inside, np.clip(found, 0, len(line) - 1) + (grid.cuts[axis] + 1), np.nan)
    return position


def straight_axes(lattice: Grid, known: Places) -> list[tuple[int, Floats]] | None:
    """Return, for each coordinate, the one axis along which it changes and its values. A curved grid gives None."""
    grid = lattice.in_one_piece(known.grid)
    found = []
    for column in range(grid.shape[-1]):
        for axis in range(grid.ndim - 1):
            rows = np.moveaxis(grid[..., column], axis, 0).reshape(grid.shape[axis], -1)
            line = np.fmax.reduce(rows, axis=1)
            straight = np.array_equal(line, np.fmin.reduce(rows, axis=1))
            line = np.unwrap(line, period=360) if known.spherical and column == 0 else line
            if straight and len(line) > 1 and abs(np.sign(np.diff(line)).sum()) == len(line) - 1:
                found.append((axis, line))
                break
        else:
            return None
    return found if sorted(axis for axis, _ in found) == [*range(grid.ndim - 1)] else None


def _along(line: Floats, values: Floats, period: float, wraps: bool) -> Floats:
    """Return the fractional indices of values on a monotonic line, which goes on for one more step at each end."""
    line, values = (line, values) if line[1] > line[0] else (-line, -values)
    first = 2 * line[0] - line[1]
    last = 2 * line[-1] - line[-2]
    if period < np.inf:
        start = (line[0] + line[-1] - period) / 2
        values = start + (values - start) % period
        if wraps and line[-1] - line[0] < period:
            first, last = line[-1] - period, line[0] + period
    return np.interp(values, [first, *line, last], np.arange(-1, len(line) + 1), np.nan, np.nan)


def _on_curved(grid: Grid, known: Places, places: Floats) -> Floats:
    """Locate places by Newton's method from the nearest node. That node serves if its cells lack coordinates."""
    from scipy.spatial import cKDTree

    points = _neutral(grid, known.grid)
    places = _neutral(grid, places)
    periods = np.full(points.shape[-1], np.inf)
    if grid.space.periods is not None:
        periods = grid.space.periods * (_neutral(grid, np.asarray(grid.coordinates).min(axis=0, keepdims=True) + 1))[0]
    wraps = np.isfinite(periods)
    places[:, wraps] %= periods[wraps]
    distances, nearest = cKDTree(points[grid.mask]).query(places)
    position = _walk(grid, points, periods, places, grid.cells[nearest], distances)
    if grid.copies is not None:  # A place beyond a fold lies beside its node's copy.
        twins = grid.flat.copy()
        twins[grid.columns_of(grid.copies[1])] = grid.copies[0]
        beyond = np.flatnonzero(~_is_within(grid, position))
        starts = np.column_stack(np.unravel_index(twins[nearest[beyond]], grid.shape))
        again = _walk(grid, points, periods, places[beyond], starts, distances[beyond])
        position[beyond[_is_within(grid, again)]] = again[_is_within(grid, again)]
    longest = Space(False, periods).embed(points[grid.mask]).longest_edges(*grid.edges())
    near = np.isnan(position[:, 0]) & (distances <= np.sqrt(len(grid.shape)) / 2 * longest[nearest])
    position[near] = grid.cells[nearest[near]]
    return position


def _is_within(grid: Grid, position: Floats) -> Bools:
    """Mark the fractional indices that lie within the lattice."""
    between = (position >= 0) & (position <= np.subtract(grid.shape, 1))
    return np.asarray((between | np.isfinite(position) & grid.periodic).all(axis=1))


def _walk(grid: Grid, points: Floats, periods: Floats, places: Floats, starts: Ints, distances: Floats) -> Floats:
    """Run Newton's method from these cells, and return fractional indices or NaN.

    `distances` holds each place's distance to its nearest node.
    """
    shape = np.array(grid.shape)
    corners = box_corners(len(shape))
    position = starts.astype(float)
    settled = np.zeros(len(places), bool)
    moving = np.arange(len(places))
    for _ in range(_STEPS):
        low = np.floor(position[moving]).astype(np.int64)
        low = np.where(grid.periodic, low, np.clip(low, 0, np.maximum(shape - 2, 0)))
        cell = points[tuple(np.moveaxis((low[:, None] + corners) % shape, -1, 0))]
        offsets = _offsets(cell, places[moving], grid.spherical)
        offsets = offsets if np.isinf(periods).all() else beside(offsets, 0, periods)
        whole = np.isfinite(offsets).all(axis=(1, 2))
        for axis, cut in grid.cuts.items():
            whole &= low[:, axis] % shape[axis] != cut
        moving = moving[whole]
        offsets = offsets[whole]
        step = _newton_step(_box, position[moving] - low[whole], offsets)
        position[moving] += np.clip(step, -1, 1)
        arrived = np.abs(step).max(axis=1, initial=0) < _CONVERGED
        # The far side of the sphere looks the same from above, and so does a place high over a surface.
        width = np.linalg.norm(np.ptp(offsets[arrived], axis=1), axis=1)
        settled[moving[arrived]] = distances[moving[arrived]] <= width
        if len(moving := moving[~arrived]) == 0:
            break
    return np.where(settled[:, None], position, np.nan)


# ----------------------------------------------------------------------------------------------------------------------
# Finding places in the Delaunay triangulation of distinct points, in flat space or on the sphere.

_FLAT = 1e-9  # Points that are this thin beside their extent lie on a line or in a plane.
_PATCH = 1e-3  # radians across which the sphere's curvature is too slight for a convex hull


class Located(NamedTuple):
    """The corners of each place's simplex and their barycentric weights, which are 0 where there is no simplex.

    `spacings` holds for each point the longest edge of its smallest simplex, or 0.
    """

    corners: Ints
    weights: Floats
    spacings: Floats | float


def _nowhere(count: int, width: int) -> Located:
    """Return the result for places that lie in no simplex."""
    return Located(np.zeros((count, width), np.int64), np.zeros((count, width)), 0.0)


def _spacings(points: Floats, simplices: Ints) -> Floats:
    """Return, for each point, the longest edge of its smallest simplex, or 0."""
    sides = (points[a] - points[b] for a, b in itertools.combinations(simplices.T, 2))
    longest = np.max([np.linalg.norm(side, axis=1) for side in sides], axis=0)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, simplices.ravel(), longest.repeat(simplices.shape[1]))
    return np.nan_to_num(least, posinf=0)


def in_space(points: Floats, places: Floats) -> Located:
    """Locate places among points of a flat space. Points on a line or in a plane are triangulated within it."""
    from scipy.spatial import Delaunay, QhullError

    found = _nowhere(len(places), points.shape[1] + 1)
    centre = points.mean(axis=0)
    _, extents, directions = np.linalg.svd(points - centre, full_matrices=False)
    rank = int(np.count_nonzero(extents > _FLAT * extents[0]))
    basis = directions[:rank].T if rank < points.shape[1] else np.eye(rank)
    points, places = (points - centre) @ basis, (places - centre) @ basis
    if rank == 0:
        return found
    if rank == 1:
        sorter = np.argsort(points[:, 0])
        position = np.interp(places[:, 0], points[sorter, 0], np.arange(len(points)))
        ends = np.minimum(position.astype(np.int64), len(points) - 2)[:, None] + [0, 1]
        found.corners[:, :2], found.weights[:, :2] = sorter[ends], 1 - np.abs(position[:, None] - ends)
        spacings = _spacings(points, np.column_stack([sorter[:-1], sorter[1:]]))
    else:
        try:
            mesh = Delaunay(points)
        except QhullError:
            return found
        simplex = mesh.find_simplex(places, tol=_FLAT)
        inside = simplex >= 0
        spacings = _spacings(points, mesh.simplices)
        transform = mesh.transform[simplex[inside]]
        partial = np.einsum("pij,pj->pi", transform[:, :rank], places[inside] - transform[:, rank])
        found.corners[inside, : rank + 1] = mesh.simplices[simplex[inside]]
        found.weights[inside, : rank + 1] = np.column_stack([partial, 1 - partial.sum(axis=1)])
    return found._replace(spacings=spacings)


def on_sphere(points: Floats, places: Floats) -> Located:
    """Locate unit vectors among others. The triangles are the faces of their convex hull, as seen from the centre."""
    from scipy.spatial import ConvexHull, QhullError

    if np.linalg.norm(points - points[0], axis=1).max() < _PATCH:
        plane = np.linalg.svd(points[:1])[2][1:].T
        return in_space(points @ plane, places @ plane)
    found = _nowhere(len(places), 3)
    try:
        hull = ConvexHull(np.vstack([points, np.zeros(3)]))
    except QhullError:  # They lie on one great circle.
        return found
    heights = -hull.equations[:, 3]  # the cosine of each circumcircle's radius, and 0 for a face through the centre
    faces, weights = _walk_faces(points, places, hull.simplices, hull.neighbors, heights > _FLAT)
    inside = faces >= 0
    found.corners[inside], found.weights[inside] = hull.simplices[faces[inside]], weights[inside]
    return found._replace(spacings=_spacings(points, hull.simplices[heights > _FLAT]))


def _walk_faces(points: Floats, places: Floats, faces: Ints, neighbours: Ints, real: Bools) -> tuple[Ints, Floats]:
    """Walk from a face near each place, across the edge that it lies beyond, until it is inside. −1 is outside all."""
    from scipy.spatial import cKDTree

    touching = np.full(len(points), -1)
    touching[faces[real]] = np.flatnonzero(real)[:, None]
    used = np.flatnonzero(touching >= 0)
    current = touching[used[cKDTree(points[used]).query(places)[1]]]
    weights = np.zeros((len(places), 3))
    moving = np.arange(len(places))
    for _ in range(len(faces)):  # On a Delaunay triangulation such a walk never returns to a face.
        found = _along_corners(points[faces[current[moving]]], places[moving])
        arrived = found.min(axis=1) >= -_FLAT
        weights[moving[arrived]] = found[arrived] / found[arrived].sum(axis=1, keepdims=True)
        moving, beyond = moving[~arrived], neighbours[current[moving[~arrived]], found[~arrived].argmin(axis=1)]
        current[moving] = np.where(real[beyond], beyond, -1)
        if len(moving := moving[real[beyond]]) == 0:
            break
    current[moving] = -1
    return current, weights


def _along_corners(corners: Floats, places: Floats) -> Floats:
    """Write each place as a sum of three corners, by Cramer's rule on differences, to keep small triangles exact."""
    offsets = corners - places[:, None]
    a, b, c = corners.transpose(1, 0, 2)
    volumes = np.einsum("pi,pki->pk", places, np.cross(np.roll(offsets, -1, 1), np.roll(offsets, -2, 1)))
    return volumes / np.einsum("pi,pi->p", a, np.cross(b - a, c - a))[:, None]
