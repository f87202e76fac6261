"""Edges and coordinates as plain arrays, and all arithmetic on periodic axes and on the sphere."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_finite

_POLE = 90.0001  # degrees, as far as radians in single precision may round it
_TWO_TURNS = 720.0  # degrees of longitude, beyond which a number is a fill value


def undirected(n: int, tails: Ints, heads: Ints, lengths: Floats) -> sp.csr_array:
    """Return the symmetric matrix of these edges' lengths, without loops. Of repeated edges, the shortest counts."""
    real = tails != heads
    ends = np.array([tails[real], heads[real]], np.int32)  # Older SciPy's graph routines take no wider type.
    rows = ends.ravel()
    columns = ends[::-1].ravel()
    lengths = np.tile(lengths[real], 2)
    matrix = sp.csr_array((lengths, (rows, columns)), shape=(n, n))
    if matrix.nnz < len(lengths):  # It has summed the repeated ones.
        keys = rows.astype(np.int64) * n + columns
        sorter = np.argsort(keys, kind="stable")
        matrix.data = np.minimum.reduceat(lengths[sorter], np.flatnonzero(np.diff(keys[sorter], prepend=-1)))
    return matrix


def as_coordinates(coordinates: Any, spherical: bool, layered: bool = False) -> Floats:
    """Return a checked copy of the shape (points, dimensions). If `layered`, a depth may follow the latitude."""
    points = np.array(as_finite(coordinates, "coordinates"), order="C")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"coordinates must have the shape (points, dimensions), not {points.shape}")
    if spherical and (points.shape[1] < 2 or (points.shape[1] > 2 and not layered) or not is_on_earth(points).all()):
        raise ValueError(
            "Spherical coordinates are rows of (longitude, latitude), with latitude within ±90 degrees and longitude "
            f"within ±720. These have the shape {points.shape}, and reach {np.abs(points).max(axis=0)[:3].tolist()}."
        )
    if spherical:
        points[:, 1] = np.clip(points[:, 1], -90, 90)
    return points


def is_on_earth(degrees: Floats) -> Bools:
    """Mark each (longitude, latitude) that is a real place, as a fill value such as −999 is not."""
    return (np.abs(degrees[..., 0]) <= _TWO_TURNS) & (np.abs(degrees[..., 1]) <= _POLE)


def on_unit_sphere(degrees: Floats) -> Floats:
    """Turn (longitude, latitude) in the last axis into unit vectors. Any further coordinates follow as they are."""
    longitude, latitude = np.radians(degrees[..., 0]), np.radians(degrees[..., 1])
    vectors = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return np.concatenate([np.stack(vectors, axis=-1), degrees[..., 2:]], axis=-1)


def degrees_apart(chords: Any) -> Any:
    """Return the angles that chords of the unit sphere span."""
    return np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))


def beside(places: Floats, centre: Any, periods: Any) -> Floats:
    """Move places by whole periods until they lie nearest to a centre. An infinite period moves nothing."""
    return places - np.where(np.isfinite(periods), periods, 0) * np.rint((places - centre) / periods)


def shortest(gaps: Floats, periods: Any) -> Floats:
    """Return gaps between 0 and the period as they are the short way round."""
    return np.minimum(gaps, np.abs(periods - gaps))


def eastward(degrees: Floats) -> Floats:
    """Bring differences of longitude into the range from −180 to 180."""
    return (degrees + 180) % 360 - 180


def in_one_period(points: Floats, periods: Floats) -> Floats:
    """Bring coordinates into the range from 0 to the period, along each axis that has one."""
    return np.where(finite := np.isfinite(periods), points % np.where(finite, periods, 1), points)


def periodic_tree(points: Floats, periods: Floats | None) -> Any:
    """Return SciPy's k-d tree of these points, on axes that wrap where their period is finite."""
    from scipy.spatial import cKDTree

    if periods is None:
        return cKDTree(points)
    return cKDTree(in_one_period(points, periods), boxsize=np.nan_to_num(periods, posinf=0))


def tour_of(points: Floats) -> Ints:
    """List the points as a balanced k-d tree does, which keeps close points close."""
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=8, compact_nodes=False).indices


class Space(NamedTuple):
    """What coordinates mean. On the sphere the first two are (longitude, latitude) in degrees.

    `periods` is None if no coordinate wraps, and otherwise infinite for those that do not.
    """

    spherical: bool = False
    periods: Floats | None = None

    def flat(self, coordinates: Floats) -> Floats:
        """Return the coordinates as points of a flat space. On the sphere their distances are then chords."""
        return on_unit_sphere(coordinates) if self.spherical else coordinates

    def embed(self, coordinates: Floats) -> "Embedding":
        """Return the points of a flat space, with each column's period and direction."""
        points = self.flat(coordinates)
        periods = np.full(points.shape[1], np.inf) if self.periods is None else self.periods
        return Embedding(points, periods, np.maximum(np.arange(points.shape[1]) - 2 * self.spherical, 0))

    def steps(self, tails: Floats, heads: Floats) -> Floats:
        """Return each step from tail to head, the short way round. On the sphere it is in degrees east and north."""
        steps = heads - tails
        if self.spherical:
            steps[:, 0] = eastward(steps[:, 0]) * np.cos(np.radians(heads[:, 1] + tails[:, 1]) / 2)
        return steps if self.periods is None else beside(steps, 0, self.periods)

    def within(self, columns: slice) -> "Space":
        """Return the space of some of the coordinates."""
        return Space(self.spherical, None if self.periods is None else self.periods[columns])


FLAT = Space()


class Embedding(NamedTuple):
    """The nodes in a flat space, with each column's period and *direction*. The sphere's three share a direction."""

    points: Floats
    periods: Floats
    directions: Ints

    def scaled(self, scales: Floats | None) -> "Embedding":
        """Return the embedding with each direction multiplied by its scale."""
        if scales is None:
            return self
        factors = scales[self.directions]
        return Embedding(self.points * factors, self.periods * factors, self.directions)

    def bent(self) -> tuple[Floats, Ints]:
        """Return the points with each periodic axis bent into a circle in two columns, and each column's axis."""
        columns = []
        for values, period in zip(self.points.T, self.periods, strict=True):
            radius = period / (2 * np.pi)
            columns += [radius * wave(values / radius) for wave in (np.cos, np.sin)] if period < np.inf else [values]
        return np.column_stack(columns), np.repeat(np.arange(len(self.periods)), 1 + np.isfinite(self.periods))

    def steps(self, tails: Ints, heads: Ints) -> Floats:
        """Return the length of each edge along each direction, the short way round."""
        parts = (self.directions == direction for direction in range(self.directions[-1] + 1))
        along = (Embedding(self.points[:, part], self.periods[part], self.directions[part]) for part in parts)
        return np.array([each.lengths(tails, heads) for each in along]).T

    def lengths(self, tails: Ints, heads: Ints) -> Floats:
        """Return the lengths of these edges, the short way round."""
        squares = np.zeros(len(tails))
        for column, period in zip(np.ascontiguousarray(self.points.T), self.periods, strict=True):
            gaps = column.take(tails) - column.take(heads)
            squares += np.square(gaps if period == np.inf else shortest(np.abs(gaps), period))
        return np.sqrt(squares, out=squares)

    def longest_edges(self, tails: Ints, heads: Ints) -> Floats:
        """Return the length of the longest of these edges at each node."""
        longest = np.zeros(len(self.points))
        np.maximum.at(longest, np.append(tails, heads), np.tile(self.lengths(tails, heads), 2))
        return longest

    def usual_steps(self, tails: Ints, heads: Ints) -> Floats:
        """Return, for each direction, the step of a typical edge that goes that way, or 1 if none does."""
        usual = np.ones(self.directions[-1] + 1)
        for direction, steps in enumerate(self.steps(tails, heads).T):
            if steps.any():  # An edge counts by its step, so that those which hardly go this way hardly count.
                steps = np.sort(steps)
                usual[direction] = steps[np.searchsorted(np.cumsum(steps), 0.4999 * steps.sum())]
        return usual

    def rounded(self) -> tuple[Floats, Floats]:
        """Return the points and the periods in whole numbers, so that equal distances stay equal in any units."""
        points = self.points - self.points.min(axis=0)
        if np.isinf(self.periods).all():
            return np.rint(points * (2.0**40 / (points.max() or 1.0))), self.periods
        unit = np.ldexp(1.0, np.frexp(points.max())[1] - 40)
        return np.rint(points / unit), np.rint(self.periods / unit)
