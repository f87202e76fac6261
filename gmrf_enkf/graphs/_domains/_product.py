"""The Cartesian product of two graphs."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._geometry._space import FLAT, Space


class Product(Domain):
    """A node for each pair of two graphs' nodes, labelled by both. It keeps its `factors`, and so their geometry."""

    def __init__(self, first: Domain, second: Domain, weights: sp.csr_array | None = None) -> None:
        self.factors, points, space = (first, second), None, FLAT
        self.has_barriers, self.has_cells = first.has_barriers or second.has_barriers, False
        if first.width and second.width and not (first.spherical and second.spherical):
            points = _paired(np.asarray(first.coordinates), np.asarray(second.coordinates), second.spherical)
            periods = np.full(points.shape[1], np.inf)
            for part, columns in zip(self.factors, self.columns(), strict=True):
                periods[columns] = np.inf if part.space.periods is None else part.space.periods
            space = Space(first.spherical or second.spherical, periods if np.isfinite(periods).any() else None)
            self.has_cells = first.has_cells and second.has_cells
        lengths = sp.csr_array(sp.kronsum(second.lengths, first.lengths, "csr"))
        labels = list(itertools.product(_labels(first), _labels(second)))
        super().__init__(lengths, labels, points, space, weights=weights)

    @property
    def is_mesh(self) -> bool:
        return any(part.is_mesh for part in self.factors)

    def columns(self) -> tuple[slice, slice]:
        """Which of the coordinates are each factor's."""
        first, second = self.factors
        return factor_columns(first.width, second.width, second.spherical)

    def shortcuts(self) -> tuple[Ints, Ints] | None:
        """Each factor's, at every node of the other."""
        first, second = (part.shortcuts() for part in self.factors)
        if first is None or second is None:
            return None
        nodes = np.arange(len(self)).reshape([*map(len, self.factors)])
        return np.append(nodes[first[0]], nodes[:, second[0]]), np.append(nodes[first[1]], nodes[:, second[1]])


def factor_columns(first: int, second: int, swapped: bool) -> tuple[slice, slice]:
    """For factors with this many coordinates. See `_paired`."""
    return (slice(second, None), slice(second)) if swapped else (slice(first), slice(first, None))


def product(first: Domain, second: Domain) -> Domain:
    """A node for each pair, with the second's running fastest. Two lattices give a lattice with the axes of both."""
    if isinstance(first, Grid) and isinstance(second, Grid):
        mask, places = np.multiply.outer(first.mask, second.mask), None
        if first.places is not None or second.places is not None:
            points = _paired(_places(first), _places(second), second.spherical)
            places = Places(points.reshape(*mask.shape, -1), first.spherical or second.spherical)
        spacing = first.spacing + second.spacing if places is None else (1.0,) * mask.ndim
        return Grid(mask, first.periodic + second.periodic, spacing, places=places)
    return Product(first, second)


def _places(grid: Grid) -> Floats:
    """Those of every cell, masked or not."""
    if grid.places is None:
        return np.argwhere(np.ones(grid.shape)) * np.array(grid.spacing)
    return grid.places.grid.reshape(grid.mask.size, -1)


def _paired(first: Floats, second: Floats, swapped: bool) -> Floats:
    """A longitude and a latitude must come first, so the columns may be `swapped`."""
    parts = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    return np.hstack(parts[::-1] if swapped else parts)


def _labels(domain: Domain) -> list[Any]:
    """The cells of a line go by their plain index."""
    return domain.flat.tolist() if isinstance(domain, Grid) and len(domain.shape) == 1 else domain.nodes
