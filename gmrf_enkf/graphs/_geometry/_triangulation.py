"""Finding places in the Delaunay triangulation of distinct points, in flat space or on the sphere."""

import itertools
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints

_FLAT = 1e-9  # Points that are this thin beside their extent lie on a line or in a plane.
_PATCH = 1e-3  # radians across which the sphere's curvature is too slight for a convex hull


class Located(NamedTuple):
    """Each place's simplex and its barycentric weights, which are 0 where there is none.

    `spacings` holds for each point the longest edge of its smallest simplex, or 0.
    """

    corners: Ints
    weights: Floats
    spacings: Floats | float


def _nowhere(count: int, width: int) -> Located:
    return Located(np.zeros((count, width), np.int64), np.zeros((count, width)), 0.0)


def _spacings(points: Floats, simplices: Ints) -> Floats:
    sides = (points[a] - points[b] for a, b in itertools.combinations(simplices.T, 2))
    longest = np.max([np.linalg.norm(side, axis=1) for side in sides], axis=0)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, simplices.ravel(), longest.repeat(simplices.shape[1]))
    return np.nan_to_num(least, posinf=0)


def in_space(points: Floats, places: Floats) -> Located:
    """Points on a line or in a plane are triangulated within it."""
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
    """For unit vectors. The triangles are the faces of their convex hull, as seen from the centre."""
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
    faces, weights = _walk(points, places, hull.simplices, hull.neighbors, heights > _FLAT)
    inside = faces >= 0
    found.corners[inside], found.weights[inside] = hull.simplices[faces[inside]], weights[inside]
    return found._replace(spacings=_spacings(points, hull.simplices[heights > _FLAT]))


def _walk(points: Floats, places: Floats, faces: Ints, neighbours: Ints, real: Bools) -> tuple[Ints, Floats]:
    """From a face near each place, cross the edge that it lies beyond until there is none. −1 is off the faces."""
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
    """Each place as a sum of its three corners, by Cramer's rule on differences, which keeps small triangles exact."""
    offsets = corners - places[:, None]
    a, b, c = corners.transpose(1, 0, 2)
    volumes = np.einsum("pi,pki->pk", places, np.cross(np.roll(offsets, -1, 1), np.roll(offsets, -2, 1)))
    return volumes / np.einsum("pi,pi->p", a, np.cross(b - a, c - a))[:, None]
