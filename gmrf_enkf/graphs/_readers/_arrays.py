"""Graphs from plain or labelled arrays: points, adjacency matrices, and a lattice's shape, mask and coordinates."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Bools, as_count, as_csr, as_finite, as_floats, as_labels, rows_of
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._containers import is_data_array, like, read
from gmrf_enkf._labels._coordinates import EAST, NORTH, describe_variable
from gmrf_enkf._labels._entries import in_dimensions, named_matrix, named_rows
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import joined_points
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._geometry._space import as_coordinates, is_on_earth, undirected
from gmrf_enkf.graphs._readers._cf import in_degrees
from gmrf_enkf.graphs._readers._pysal import is_pysal, pysal_matrix


def read_points(coordinates: Any, spherical: bool, labels: Any, neighbours: int) -> Domain:
    coordinates, labels, source, dimensions = named_rows(coordinates, labels, spherical)
    points = as_coordinates(coordinates, spherical)
    given = {"labels": _as_labels(labels, len(points)), "source": source, "dimensions": dimensions}
    return joined_points(points, spherical, as_count(neighbours, "neighbours"), **given)


def read_adjacency(matrix: Any, labels: Any = None, coordinates: Any = None) -> Domain:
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
    """Coordinates that are DataArrays tell the lattice's axes, unless a mask has, and their own names."""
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
    names = [part.name for part in parts]
    return (Axis.of([*map(describe_variable, parts)]),) if None not in names and len(set(names)) == len(names) else ()


def _read_mask(mask: Any, sizes: tuple[int, ...]) -> tuple[Bools, Axes]:
    given = read(mask, "mask")
    flags = np.ma.filled(given.array, 0)
    flags = flags if flags.dtype == bool else as_floats(flags, "mask")
    if flags.shape != sizes:
        raise ValueError(f"mask has the shape {flags.shape}, but the lattice has {sizes}")
    if not np.isfinite(flags).all() or not flags.any():
        raise ValueError("mask must be True on the active cells, of which there must be one, and False elsewhere")
    return np.array(flags, bool, order="C"), given.axes


def _per_axis(value: Any, name: str, dimensions: int) -> tuple[float, ...]:
    array = as_finite(value, name)
    if array.shape not in ((), (dimensions,)):
        raise ValueError(f"{name} must be one value, or one for each of the {dimensions} axes, not {value!r}")
    return tuple(np.broadcast_to(array, dimensions).tolist())


def as_places(coordinates: Any, mask: Bools, spherical: bool, axes: Axes) -> Places:
    """Checked places, from one array, from an array for each dimension, or from a vector for each axis."""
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
