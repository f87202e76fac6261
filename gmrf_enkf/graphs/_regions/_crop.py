"""A part of a graph as a graph of the same kind, whose size does not depend on the whole's."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._geometry._space import beside


class _Walled(Domain):
    """A part of a product, which is no product itself, but whose paths must still keep to its edges."""

    has_barriers = True


def crop(domain: Domain, columns: Ints, centre: Floats, keep_origin: bool) -> tuple[Domain, Ints]:
    """The graph of these sorted columns, and the order in which it has them.

    A lattice is cut to a box. Its coordinates run on across a seam, on the side of `centre`. One that has only a
    spacing starts again from 0, unless it must `keep_origin`.
    """
    if isinstance(domain, Grid):
        return _crop_lattice(domain, columns, centre, keep_origin)
    if isinstance(domain, Mesh):
        cells = (
            np.searchsorted(columns, own[np.isin(own, columns).all(axis=1)]) for own in (domain.simplices, domain.quads)
        )
        return Mesh(np.asarray(domain.coordinates)[columns], next(cells), next(cells), domain.spherical), np.arange(
            len(columns)
        )
    part = domain.subdomain(columns)
    if domain.has_barriers:
        part = _Walled(part.lengths, part.labels, part.coordinates, part.space)
    return part, np.arange(len(columns))


def _crop_lattice(grid: Grid, columns: Ints, centre: Floats, keep_origin: bool) -> tuple[Grid, Ints]:
    cells = grid.cells_of(columns)
    axes, periodic = zip(*map(_run, cells.T, grid.shape, grid.periodic), strict=True)
    inner = (cells - [axis[0] for axis in axes]) % grid.shape
    mask, order = np.zeros([*map(len, axes)], bool), np.lexsort(inner.T[::-1])
    mask[tuple(inner.T)] = True
    edited = None if grid.edited is None else grid.edited[columns[order]][:, columns[order]].sorted_indices()
    if grid.places is None and not keep_origin:
        return Grid(mask, periodic, grid.spacing, edited=edited), order
    if grid.places is None:
        places = Places(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) * np.array(grid.spacing), False)
    else:
        places = Places(grid.places.grid[np.ix_(*axes)], grid.spherical)
    whole = places.periods(periodic)
    for axis, period in enumerate(() if grid.space.periods is None else grid.space.periods):
        if period < np.inf and (whole is None or whole[axis] == np.inf):
            places.grid[..., axis] = beside(places.grid[..., axis], centre[axis - grid.width], period)
    return Grid(mask, periodic, (1.0,) * mask.ndim, edited=edited, places=places), order


def _run(indices: Ints, size: int, periodic: bool) -> tuple[Ints, bool]:
    """The shortest run along an axis that holds these indices, and whether it goes all round."""
    used = np.unique(indices)
    gaps = np.diff(used, prepend=used[-1] - size)
    first = int(gaps.argmax()) if periodic else 0
    return (used[first] + np.arange(size + 1 - gaps[first])) % size, periodic and len(used) == size
