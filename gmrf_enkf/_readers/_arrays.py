"""Graphs from plain or labelled arrays: points, adjacency matrices, lattices, meshes, and libpysal's weights."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gmrf_enkf._arrays import Bools, Floats, Ints, as_count, as_csr, as_finite, as_floats, as_labels, rows_of, with_data
from gmrf_enkf._domains._domain import SIMPLICES, Domain, Mesh
from gmrf_enkf._domains._grid import Grid, Places, joined_points
from gmrf_enkf._domains._space import Space, as_coordinates, is_on_earth, undirected
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._containers import is_data_array, like, read
from gmrf_enkf._labels._coordinates import EAST, NORTH, describe_variable, in_degrees
from gmrf_enkf._labels._entries import in_dimensions, named_matrix, named_rows


def read_points(coordinates: Any, spherical: bool, labels: Any, neighbours: int) -> Domain:
    """Return the domain for `Graph.from_points`."""
    coordinates, labels, source, dimensions = named_rows(coordinates, labels, spherical)
    points = as_coordinates(coordinates, spherical)
    given = {"labels": _as_labels(labels, len(points)), "source": source, "dimensions": dimensions}
    return joined_points(points, spherical, as_count(neighbours, "neighbours"), **given)


def read_adjacency(matrix: Any, labels: Any = None, coordinates: Any = None) -> Domain:
    """Return the domain for `Graph.from_adjacency`."""
    if is_pysal(matrix):
        matrix, own = pysal_matrix(matrix)
        labels = own if labels is None else labels
    matrix, labels, coordinates, source = named_matrix(matrix, labels, coordinates)
    A = as_csr(matrix, "matrix")
    n = A.shape[0]
    if A.shape[1] != n:
        raise ValueError(f"matrix must be square, but has the shape {A.shape}")
    points = None if coordinates is None else as_coordinates(coordinates, False)
    if points is not None and len(points) != n:
        raise ValueError(f"coordinates has {len(points)} rows, but matrix has {n}")
    A.eliminate_zeros()
    lengths = undirected(n, rows_of(A.indptr), A.indices, np.ones(A.nnz))
    return Domain(lengths, _as_labels(labels, n), points, source=source, weights=A if (A.data != 1).any() else None)


def _as_labels(labels: Iterable[Hashable] | None, n: int) -> list[Hashable] | None:
    """Return the user's labels as a list, and refuse any but n distinct ones."""
    if labels is None:
        return None
    listed = as_labels(labels)
    if len(listed) != n or len(set(listed)) != n:
        raise ValueError(f"labels must hold {n} distinct labels, but has {len(set(listed))} among {len(listed)}")
    return listed


def read_grid(
    shape: Any,
    mask: Any = None,
    periodic: Any = False,
    spacing: Any = 1.0,
    coordinates: Any = None,
    spherical: bool = False,
) -> Grid:
    """Return the domain for `lattice`."""
    sizes = tuple(as_count(size, "Each entry of shape", 1) for size in np.atleast_1d(shape).tolist())
    if not sizes:
        raise ValueError("shape must have at least one axis")
    active, axes = (np.broadcast_to(True, sizes), ()) if mask is None else _read_mask(mask, sizes)
    steps, wraps = _per_axis(spacing, "spacing", len(sizes)), _per_axis(periodic, "periodic", len(sizes))
    if min(steps) <= 0:
        raise ValueError(f"spacing must be positive, not {spacing!r}")
    if coordinates is None and spherical:
        raise ValueError("spherical=True needs coordinates=, with the longitude and the latitude of each cell")
    if coordinates is not None and set(steps) != {1.0}:
        raise ValueError("Give either spacing or coordinates, not both")
    coordinates, axes, names = _labelled(coordinates, sizes, spherical, axes)
    places = None if coordinates is None else as_places(coordinates, active, spherical, axes)._replace(names=names)
    return Grid(active, tuple(map(bool, wraps)), steps, axes, places=places)


def _labelled(coordinates: Any, sizes: tuple[int, ...], spherical: bool, axes: Axes) -> tuple[Any, Axes, Axes]:
    """Take the lattice's axes from coordinates that are DataArrays, unless a mask gave them. Return names too."""
    if is_data_array(coordinates) and coordinates.ndim == len(sizes) + 1:
        data = read(in_dimensions(coordinates, spherical), "coordinates")
        array = like(data, [(*axes, data.axes[-1])], "coordinates", "mask")
        return array, axes or data.axes[:-1], data.axes[-1:] if data.axes[-1].labels else ()
    parts = [coordinates] if is_data_array(coordinates) else coordinates
    if not (isinstance(parts, list | tuple) and parts and all(map(is_data_array, parts))):
        return coordinates, axes, ()
    if [part.shape for part in parts] == [(size,) for size in sizes]:
        own = tuple(read(part, "coordinates").axes[0] for part in parts)

        return coordinates, axes or own, _names(parts)
    if spherical and [describe_variable(part).role for part in parts[:2]] == [NORTH, EAST]:
        parts = [parts[1], parts[0], *parts[2:]]
    if spherical:
        parts = [*map(in_degrees, parts[:2]), *parts[2:]]
    fitting = (read(part, "coordinates").axes for part in parts if part.shape == sizes)
    return tuple(parts), axes or next(fitting, ()), _names(parts)


def _names(parts: Any) -> Axes:
    """Return an axis that describes these DataArrays, if each has a name of its own."""
    names = [part.name for part in parts]
    return (Axis.of([*map(describe_variable, parts)]),) if None not in names and len(set(names)) == len(names) else ()


def _read_mask(mask: Any, sizes: tuple[int, ...]) -> tuple[Bools, Axes]:
    """Return a lattice's mask as booleans, and its labelled axes."""
    given = read(mask, "mask")
    flags = np.ma.filled(given.array, 0)
    flags = flags if flags.dtype == bool else as_floats(flags, "mask")
    if flags.shape != sizes:
        raise ValueError(f"mask has the shape {flags.shape}, but the lattice has {sizes}")
    if not np.isfinite(flags).all() or not flags.any():
        raise ValueError("mask must be True on the active cells, of which there must be one, and False elsewhere")
    return np.array(flags, bool, order="C"), given.axes


def _per_axis(value: Any, name: str, dimensions: int) -> tuple[float, ...]:
    """Return a setting with one value for each axis."""
    array = as_finite(value, name)
    if array.shape not in ((), (dimensions,)):
        raise ValueError(f"{name} must be one value, or one for each of the {dimensions} axes, not {value!r}")
    return tuple(np.broadcast_to(array, dimensions).tolist())


def as_places(coordinates: Any, mask: Bools, spherical: bool, axes: Axes) -> Places:
    """Check a lattice's coordinates, which are one array, an array for each dimension, or a vector for each axis."""
    shape = mask.shape
    if (
        isinstance(coordinates, list | tuple)
        and not spherical
        and [*map(np.shape, coordinates)] == [(n,) for n in shape]
    ):
        grid = np.stack(np.meshgrid(*(as_floats(part, "coordinates") for part in coordinates), indexing="ij"), -1)
    elif isinstance(coordinates, tuple) and {*map(np.shape, coordinates)} <= {shape, shape[::-1]}:
        grid = np.stack(
            [as_floats(like(part, [axes], "coordinates", "mask"), "coordinates") for part in coordinates], -1
        )
    else:
        grid = np.array(as_floats(coordinates, "coordinates"))
    grid = grid[:, None] if grid.ndim == len(shape) == 1 else grid
    if grid.shape[:-1] != shape:
        raise ValueError(
            f"coordinates has the shape {grid.shape}, but must have ({', '.join(map(str, shape))}, dimensions). "
            "Stack an array for each dimension with np.stack([...], axis=-1)."
        )
    known = np.isfinite(grid).all(axis=-1)
    if (lacking := mask & ~known).any():
        raise ValueError(f"coordinates is not finite at the active cell {tuple(np.argwhere(lacking)[0].tolist())}")
    grid[mask] = as_coordinates(grid[mask], spherical, layered=True)
    grid[~known | (np.abs(grid) > 1e19).any(axis=-1)] = np.nan  # A file's fill value, on land.
    if spherical:
        grid[~is_on_earth(grid)] = np.nan
    return Places(grid, bool(spherical))


# ----------------------------------------------------------------------------------------------------------------------
# Checking a user's points and cells, and telling what kind the cells are.

_ROUNDS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])  # the ways to go round four corners


def read_mesh(points: Any, cells: Any, spherical: bool) -> Mesh:
    """Return the domain for `Graph.from_mesh`."""
    points, _, source, dimensions = named_rows(points, None, spherical)
    if np.ndim(points) == 2 and np.shape(points)[1] > 3:
        raise ValueError(f"points has the shape {np.shape(points)}, but needs a row for each vertex. Transpose it.")
    points = as_coordinates(points, spherical)
    corners, space = _as_cells(cells, len(points)), Space(spherical).flat(points)
    polygons = corners.shape[1] > 4
    corners = _without_polygons(corners, space) if polygons else corners
    if corners.shape[1] < 4 or (not (spherical or polygons) and _are_tetrahedra(points, corners)):
        simplices, quads = corners, np.empty((0, 4), np.int64)
    else:
        simplices, quads = corners[corners[:, 3] < 0, :3], corners[corners[:, 3] >= 0]
        ways = quads[:, _ROUNDS]  # The shortest way round a convex cell does not cross itself.
        rims = np.linalg.norm(space[ways] - space[np.roll(ways, 1, axis=2)], axis=3).sum(axis=2)
        quads = ways[np.arange(len(quads)), (rims * [1, 1 + 1e-9, 1 + 1e-9]).argmin(axis=1)]
    return Mesh(points, simplices, quads, bool(spherical), source=source, dimensions=dimensions)


def _as_cells(cells: Any, count: int) -> Ints:
    """Return a row of corners for each cell, which ends in −1 where the cell has fewer corners than others."""
    if (
        isinstance(cells, list | tuple)
        and min(sizes := {len(cell) if np.ndim(cell) else 0 for cell in cells}, default=0) > 2
    ):
        cells = [[*cell, *[-1] * (max(sizes) - len(cell))] for cell in cells] if len(sizes) > 1 else cells
    corners = np.nan_to_num(as_floats(cells, "cells"), nan=-1)
    if corners.ndim != 2 or corners.shape[1] < 2 or len(corners) == 0:
        raise ValueError(f"cells must have a row of 3 or more corners for each cell, not the shape {corners.shape}")
    firsts = np.sort(corners[:, :3], axis=1)
    if corners.shape[1] > 4 and len(corners) in SIMPLICES and (np.diff(firsts) == 0).any():
        raise ValueError(
            f"cells must have a row of corners for each cell, not the shape {corners.shape}. Transpose it."
        )
    for corner_number in range(corners.shape[1] - 1, 2, -1):  # Some formats pad a cell by repeating a corner.
        repeated = (corners[:, corner_number, None] == corners[:, :corner_number]).any(axis=1) & (
            corners[:, corner_number + 1 :] < 0
        ).all(axis=1)
        corners[(corners[:, corner_number] < 0) | repeated, corner_number] = -1
    wrong = (corners != np.rint(corners)) | (corners >= count) | (corners < 0) & (np.arange(corners.shape[1]) < 3)
    if wrong.any():
        cell, hint = int(wrong.any(axis=1).argmax()), " Subtract 1 if they count from 1." * bool(corners.max() == count)
        raise ValueError(
            f"Cell {cell} has the corner {corners[wrong][0]:g}, but the points are numbered 0 to {count - 1}.{hint}"
        )
    return corners.astype(np.int64)


def _without_polygons(corners: Ints, points: Floats) -> Ints:
    """Return rows of four corners. A larger cell becomes the fan of triangles whose thinnest is the widest."""
    corners = np.take_along_axis(corners, np.argsort(corners < 0, axis=1, kind="stable"), axis=1)
    sizes, points = (corners >= 0).sum(axis=1), np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    found = [corners[sizes <= 4, :4]]
    for size in np.unique(sizes[sizes > 4]):
        cells = np.flatnonzero(sizes == size)
        fan = np.array([(0, corner, corner + 1) for corner in range(1, size - 1)])
        fans = corners[cells][:, (np.arange(size)[:, None, None] + fan) % size]
        sides = points[fans[..., 1:]] - points[fans[..., :1]]
        normals = np.cross(sides[..., 0, :], sides[..., 1, :])
        thinnest = (normals * normals.sum(axis=2, keepdims=True)).sum(axis=3).min(axis=2)
        if (crossed := (thinnest.max(axis=1) <= 0) | (np.diff(np.sort(corners[cells, :size])) == 0).any(axis=1)).any():
            raise ValueError(
                f"The {size} corners of cell {cells[crossed.argmax()]} do not go round a polygon that a fan of "
                f"triangles can fill. cells has the shape {corners.shape}."
                + " Transpose it."
                * (len(corners) in SIMPLICES)
            )
        triangles = fans[np.arange(len(cells)), thinnest.argmax(axis=1)].reshape(-1, 3)
        found.append(np.pad(triangles, ((0, 0), (0, 1)), constant_values=-1))
    return np.vstack(found)


def _are_tetrahedra(points: Floats, corners: Ints) -> bool:
    """Tell tetrahedra from quadrilaterals on a surface, which are flat or never share three corners."""
    if points.shape[1] != 3 or (corners < 0).any():
        return False
    sides = (points[corners[:, 1:]] - points[corners[:, :1]]) / np.maximum(np.ptp(points, axis=0), 1e-300)
    if (np.abs(np.linalg.det(sides)) <= 1e-9 * np.linalg.norm(sides, axis=2).prod(axis=1)).all():
        return False
    faces = np.unique(np.sort(corners, axis=1), axis=0)[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3)
    return len(corners) <= 2 or len(np.unique(faces, axis=0)) < len(faces)


# ----------------------------------------------------------------------------------------------------------------------
# libpysal's weights, and weights whose rows were standardised.


def is_pysal(given: Any) -> bool:
    """Return whether something is libpysal's `W`, `WSP` or `Graph`."""
    return hasattr(given, "id_order") or hasattr(given, "unique_ids")


def pysal_matrix(given: Any) -> tuple[sp.csr_array, list[Any] | None]:
    """Return libpysal's weights as they were before any standardising, and their labels unless those count from 0."""
    ids = given.id_order if hasattr(given, "id_order") else given.unique_ids
    labels, W = [] if ids is None else list(ids), as_csr(given.sparse, "The weights")
    if str(getattr(given, "transform" if hasattr(given, "id_order") else "transformation", "")).upper() == "R":
        W.eliminate_zeros()
        W = unstandardised(W)
    return W, None if labels == [*range(len(labels))] else labels


def unstandardised(W: sp.csr_array) -> sp.csr_array:
    """Undo the division of each row by its sum. The weights of each component get the mean 1, as binary ones had."""
    ratios = sp.csr_array(W.multiply(with_data(W, 1 / W.data).T))
    _, component = connected_components(ratios, directed=False)
    roots = np.unique(component, return_index=True)[1]
    tree = sp.csr_matrix((ratios.data, ratios.indices, ratios.indptr), ratios.shape)  # It narrows the indices' type.
    depth, parent, _ = dijkstra(tree, indices=roots, unweighted=True, return_predecessors=True, min_only=True)
    children = np.flatnonzero(parent >= 0)
    sums: Floats = np.ones(len(depth))
    sums[children] = ratios[parent[children], children] if len(children) else []
    for child in children[np.argsort(depth[children])]:
        sums[child] *= sums[parent[child]]
    rows = rows_of(W.indptr)
    weights, of_edge = W.data * sums[rows], component[rows]
    return with_data(W, weights * np.bincount(of_edge)[of_edge] / np.bincount(of_edge, weights)[of_edge])
