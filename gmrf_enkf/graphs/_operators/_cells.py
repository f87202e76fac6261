"""Finding places in the cells of a mesh, or of a lattice with real coordinates."""

import itertools
from collections.abc import Callable

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._geometry._space import Space, beside, on_unit_sphere

_STEPS = 40  # of Newton's method. On a lattice each may also cross a cell.
_CONVERGED = 1e-7
_REACH = 0.5  # A place may lie outside a cell by this part of the cell's radius. A judgement.

# The corners' weights at local coordinates, and their derivatives, of the shape (places, coordinates, corners).
_Shape = Callable[[Floats], tuple[Floats, Floats]]


def box_corners(dimensions: int) -> Ints:
    return np.array(list(itertools.product((0, 1), repeat=dimensions)))


def _box(local: Floats) -> tuple[Floats, Floats]:
    corners = box_corners(local.shape[1])
    factors = np.where(corners, local[:, None], 1 - local[:, None])
    slopes = [np.delete(factors, axis, 2).prod(axis=2) * (2 * side - 1) for axis, side in enumerate(corners.T)]
    return factors.prod(axis=2), np.stack(slopes, axis=1)


def _simplex(local: Floats) -> tuple[Floats, Floats]:
    slopes = np.column_stack([-np.ones(local.shape[1]), np.eye(local.shape[1])])
    return np.column_stack([1 - local.sum(axis=1), local]), np.broadcast_to(slopes, (len(local), *slopes.shape))


def _newton_step(shape: _Shape, local: Floats, offsets: Floats) -> Floats:
    """Towards the local coordinates at which the corners' offsets from a place cancel."""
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
    """From each place to its cell's corners. On the sphere, as seen from above the place."""
    offsets = corners - places[:, None]
    if spherical:
        offsets[..., :3] -= (offsets[..., :3] @ places[:, :3, None]) * places[:, None, :3]
    return offsets


def _neutral(domain: Mesh | Grid, coordinates: Floats) -> Floats:
    """Coordinates in a flat space in which the usual step is about as long in each direction."""
    embedding = domain.space.embed(np.asarray(domain.coordinates))
    usual = embedding.usual_steps(*domain.edges())
    if domain.spherical:
        return on_unit_sphere(coordinates) * (usual[0] / usual)[embedding.directions]
    return (coordinates - embedding.points.min(axis=0)) / usual


def in_mesh(mesh: Mesh, places: Floats) -> tuple[Ints, Floats]:
    """The corners of each place's cell and their weights. A place slightly outside takes the nearest cell's rim."""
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
        misses[misses > _REACH * radii] = np.inf
        order = np.lexsort((misses, which))
        chosen = order[np.diff(which[order], prepend=-1) > 0]
        chosen = chosen[misses[chosen] < best[which[chosen]]]
        rows = which[chosen]
        width = cells.shape[1]
        best[rows], columns[rows, :width], weights[rows, :width] = misses[chosen], cells[cell[chosen]], found[chosen]
    return columns, weights


def _near(corners: Floats, places: Floats) -> tuple[Ints, Ints, Floats]:
    """Each pair of a place and a cell that may hold it, with the cell's radius. Cells are searched size by size."""
    from scipy.spatial import cKDTree

    centres = corners.mean(axis=1)
    tree = cKDTree(places)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    sizes = np.frexp(radii)[1]
    pairs = []
    for size in np.unique(sizes):
        cells = np.flatnonzero(sizes == size)
        found = tree.sparse_distance_matrix(cKDTree(centres[cells]), np.ldexp(1 + _REACH, size), output_type="ndarray")
        found = found[found["v"] <= (1 + _REACH) * radii[cells[found["j"]]]]
        pairs.append([found["i"], cells[found["j"]]])
    which, cell = np.hstack(pairs)
    return which, cell, radii[cell]


def in_lattice(grid: Grid, known: Places, places: Floats) -> Floats:
    """Each place as fractional indices, which are NaN where it is far from every active cell."""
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
    """For each coordinate, the one axis along which it changes and its values there, if the grid is like that."""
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
    """Fractional indices on a monotonic line, which goes on for one more step at each end."""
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
    """Newton's method from the nearest node. Where a cell's corners have no places, that node serves if it is near."""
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
    between = (position >= 0) & (position <= np.subtract(grid.shape, 1))
    return np.asarray((between | np.isfinite(position) & grid.periodic).all(axis=1))


def _walk(grid: Grid, points: Floats, periods: Floats, places: Floats, starts: Ints, distances: Floats) -> Floats:
    """Fractional indices from these cells on, or NaN. `distances` are those from the places to their nearest nodes."""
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
