"""Checking a user's points and cells, and telling what kind the cells are."""

import itertools
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, as_floats
from gmrf_enkf._labels._entries import named_rows
from gmrf_enkf.graphs._domains._mesh import SIMPLICES, Mesh
from gmrf_enkf.graphs._geometry._space import Space, as_coordinates

_ROUNDS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])  # the ways to go round four corners


def read_mesh(points: Any, cells: Any, spherical: bool) -> Mesh:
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
    """A row for each cell, which ends in −1 where it has fewer corners than others."""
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
    for place in range(corners.shape[1] - 1, 2, -1):  # Some formats pad a cell by repeating a corner.
        repeated = (corners[:, place, None] == corners[:, :place]).any(axis=1) & (corners[:, place + 1 :] < 0).all(
            axis=1
        )
        corners[(corners[:, place] < 0) | repeated, place] = -1
    wrong = (corners != np.rint(corners)) | (corners >= count) | (corners < 0) & (np.arange(corners.shape[1]) < 3)
    if wrong.any():
        cell, hint = int(wrong.any(axis=1).argmax()), " Subtract 1 if they count from 1." * bool(corners.max() == count)
        raise ValueError(
            f"Cell {cell} has the corner {corners[wrong][0]:g}, but the points are numbered 0 to {count - 1}.{hint}"
        )
    return corners.astype(np.int64)


def _without_polygons(corners: Ints, points: Floats) -> Ints:
    """Rows of four. A cell with more becomes a fan of triangles, from the corner that makes its thinnest the widest."""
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
    """Four corners in three dimensions may also lie on a surface. Such cells are flat, or share no three corners."""
    if points.shape[1] != 3 or (corners < 0).any():
        return False
    sides = (points[corners[:, 1:]] - points[corners[:, :1]]) / np.maximum(np.ptp(points, axis=0), 1e-300)
    if (np.abs(np.linalg.det(sides)) <= 1e-9 * np.linalg.norm(sides, axis=2).prod(axis=1)).all():
        return False
    faces = np.unique(np.sort(corners, axis=1), axis=0)[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3)
    return len(corners) <= 2 or len(np.unique(faces, axis=0)) < len(faces)
