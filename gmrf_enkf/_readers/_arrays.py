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
from gmrf_enkf._labels._containers import Labelled, is_data_array, like, read
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._entries import named_nodes
from gmrf_enkf._labels._places import own_places
from gmrf_enkf._labels._tables import Table, time_units


def read_points(coordinates: Any, spherical: bool, labels: Any, neighbours: int) -> Domain:
    """Return the domain for `Graph.from_points`."""
    coordinates, described = own_places(coordinates, bool(spherical))
    labels, _, coordinates = named_nodes(labels, places=coordinates)
    points = as_coordinates(coordinates, spherical)
    given = {"labels": _as_labels(labels, len(points)), "dimensions": _dimensions(described)}
    return joined_points(points, spherical, as_count(neighbours, "neighbours"), **given)


def read_adjacency(matrix: Any, labels: Any = None, coordinates: Any = None) -> Domain:
    """Return the domain for `Graph.from_adjacency`."""
    if is_pysal(matrix):
        matrix, own = pysal_matrix(matrix)
        labels = own if labels is None else labels
    coordinates, described = (None, []) if coordinates is None else own_places(coordinates, False)
    labels, matrix, coordinates = named_nodes(labels, matrix, coordinates)
    A = as_csr(matrix, "matrix")
    n = A.shape[0]
    if A.shape[1] != n:
        raise ValueError(f"matrix must be square, but has the shape {A.shape}")
    points = None if coordinates is None else as_coordinates(coordinates, False)
    if points is not None and len(points) != n:
        raise ValueError(f"coordinates has {len(points)} rows, but matrix has {n}")
    A.eliminate_zeros()
    lengths = undirected(n, rows_of(A.indptr), A.indices, np.ones(A.nnz))
    return Domain(
        lengths,
        _as_labels(labels, n),
        points,
        dimensions=_dimensions(described),
        weights=A if (A.data != 1).any() else None,
    )


def _dimensions(described: list[Coordinate]) -> Axes:
    """Return the axis that describes a graph's coordinates, unless nothing is known of them."""
    return (Axis.of(described),) if described else ()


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
    """Read a lattice's coordinates if they are labelled or hold dates, and describe them.

    Return them as plain arrays, with the lattice's axes and the coordinates' descriptions. The axes are the mask's, or
    else those of the coordinates that are DataArrays.
    """
    if is_data_array(coordinates) and coordinates.ndim == len(sizes) + 1:
        own = read(coordinates, "coordinates").axes
        places, described = own_places(coordinates, spherical)
        array = read(places, "coordinates").array.reshape(*coordinates.shape[:-1], -1)
        return (
            like(Labelled(array, (*own[:-1], Axis())), [(*axes, Axis())], "coordinates", "mask"),
            axes or own[:-1],
            _dimensions(described),
        )
    is_vector = not isinstance(coordinates, list | tuple) or (len(coordinates) > 0 and np.ndim(coordinates[0]) == 0)
    parts = [coordinates] if is_vector else coordinates
    if coordinates is None or not any(
        getattr(part, "name", None) or is_data_array(part) or time_units(part) for part in parts
    ):
        return coordinates, axes, ()
    names = [getattr(part, "name", None) for part in parts]
    if [*map(np.shape, parts)] == [(size,) for size in sizes]:
        own = tuple(read(part, "coordinates").axes[0] if is_data_array(part) else Axis() for part in parts)
        columns = [Table({name: part}).follow(0).column(0) for name, part in zip(names, parts, strict=True)]
        described = [column.coordinate for column in columns]
        return (
            [column.values for column in columns],
            axes or own * any(axis.name for axis in own),
            _dimensions(described),
        )
    if not all(map(is_data_array, parts)):
        return coordinates, axes, ()
    axes = axes or next((read(part, "coordinates").axes for part in parts if part.shape == sizes), ())
    are_named = None not in names and len(set(names)) == len(names)
    places, described = own_places(
        {name if are_named else i: part for i, (name, part) in enumerate(zip(names, parts, strict=True))}, spherical
    )
    grid = Labelled(places.array.reshape(*parts[0].shape, -1), (*read(parts[0], "coordinates").axes, Axis()))
    return like(grid, [(*axes, Axis())], "coordinates", "mask"), axes, _dimensions(described)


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
_SLIVER = 1e-6  # A cell whose angles have a smaller sine is flat but for rounding, and lies on neither side.
_FOLDED = 0.999  # the cosine between two cells of a surface, above which one is folded back onto the other


def read_mesh(points: Any, cells: Any, spherical: bool) -> Mesh:
    """Return the domain for `Graph.from_mesh`."""
    points, described = own_places(points, bool(spherical))
    labels, _, points = named_nodes(None, places=points)
    if np.ndim(points) == 2 and np.shape(points)[1] > 3:
        raise ValueError(f"points has the shape {np.shape(points)}, but needs a row for each vertex. Transpose it.")
    points = as_coordinates(points, spherical)
    corners, space = _as_cells(cells, len(points)), Space(spherical).flat(points)
    corners = corners[np.sort(np.unique(np.sort(corners, axis=1), axis=0, return_index=True)[1])]
    polygons = corners.shape[1] > 4
    corners = _without_polygons(corners, space) if polygons else corners
    if corners.shape[1] < 4 or (not (spherical or polygons) and _are_tetrahedra(points, corners)):
        simplices, quads = corners, np.empty((0, 4), np.int64)
    else:
        simplices, quads = corners[corners[:, 3] < 0, :3], corners[corners[:, 3] >= 0]
        ways = quads[:, _ROUNDS]  # The shortest way round a convex cell does not cross itself.
        rims = np.linalg.norm(space[ways] - space[np.roll(ways, 1, axis=2)], axis=3).sum(axis=2)
        quads = ways[np.arange(len(quads)), (rims * [1, 1 + 1e-9, 1 + 1e-9]).argmin(axis=1)]
    _refuse_overlaps(space, simplices, quads)
    return Mesh(points, simplices, quads, bool(spherical), labels=labels, dimensions=_dimensions(described))


def _refuse_overlaps(points: Floats, simplices: Ints, quads: Ints) -> None:
    """Refuse two cells that share a side, or a face, and lie on the same side of it."""
    points = np.pad(points - points.mean(axis=0), ((0, 0), (0, 3 - points.shape[1])))
    if len(quads):  # Each counts as two triangles. In a dart, only one of the two diagonals lies inside.
        a, b, c, d = points[quads.T]
        is_inside = (np.cross(b - a, c - a) * np.cross(c - a, d - a)).sum(axis=1) > 0
        turned = np.where(is_inside[:, None], quads, np.roll(quads, 1, axis=1))
        simplices = np.vstack([simplices, turned[:, :3], turned[:, [0, 2, 3]]])
    if simplices.shape[1] < 3:
        return
    cells = np.sort(simplices, axis=1)
    sides = np.vstack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
    order = np.lexsort(sides.T)
    sides, tips = sides[order], cells.T.ravel()[order]
    edges = points[sides[:, 1:]] - points[sides[:, :1]]
    reach = points[tips] - points[sides[:, 0]]
    # A triangle's normal, or a tetrahedron's signed volume, points the same way for cells on the same side.
    normals = np.cross(edges[:, 0], reach)
    normals = normals if cells.shape[1] == 3 else (normals * edges[:, 1]).sum(axis=1, keepdims=True)
    sizes = np.linalg.norm(normals, axis=1)
    is_solid = sizes > _SLIVER * np.linalg.norm(edges, axis=2).prod(axis=1) * np.linalg.norm(reach, axis=1)
    for lag in 1, 2:  # Of three cells at one side, some two lie on the same side.
        is_shared = (sides[lag:] == sides[:-lag]).all(axis=1) & is_solid[lag:] & is_solid[:-lag]
        is_folded = is_shared & ((normals[lag:] * normals[:-lag]).sum(axis=1) > _FOLDED * sizes[lag:] * sizes[:-lag])
        if is_folded.any():
            first = is_folded.argmax()
            raise ValueError(
                f"The cells overlap: two that share the corners {sides[first].tolist()} lie on the same side of those, "
                f"towards {tips[first]} and {tips[first + lag]}. Check the numbering of the corners, and give "
                "spherical=True for a mesh on the globe."
            )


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
    is_counted = corners[:, 0] == (corners[:, 1:] >= 0).sum(axis=1)
    if is_counted.all() and (corners[:, 1:] == corners[:, :1]).any() and len(corners) > 1:
        raise ValueError(
            "The first column of cells holds each cell's number of corners, as in VTK's layout. Pass cells[:, 1:]."
        )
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
