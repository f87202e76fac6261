"""Stencils: the offsets from a lattice cell to its parents. Each offset points to an earlier cell in C order."""

import itertools
import math

from gmrf_enkf._arrays import as_count, as_positive
from gmrf_enkf._runtime import _memory

__all__ = ["TEN", "ball", "box"]

_Stencil = tuple[tuple[int, ...], ...]


def box(radius: int | tuple[int, ...], ndim: int | None = None) -> _Stencil:
    """List the offsets to the earlier half of a box of cells.

    Parameters
    ----------
    radius : int or tuple of int
        How many cells the box reaches, along every axis or along each.
    ndim : int, optional
        The number of axes, if `radius` is one number. The default is 2.

    Returns
    -------
    tuple of tuple of int
        The offsets, nearest first.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.stencils.box(1)
    ((-1, 0), (0, -1), (-1, -1), (-1, 1))
    """
    radii = [as_count(reach, "radius") for reach in _per_axis(radius, ndim)]
    count = math.prod(2.0 * reach + 1 for reach in radii) / 2
    _memory.require(  # One cell's regression holds a number for each pair of its parents.
        8.0 * count * count, f"A stencil of {count:.3g} offsets", "The radius is in cells, not in units of distance."
    )
    offsets = itertools.product(*(range(-reach, reach + 1) for reach in radii))
    earlier = [offset for offset in offsets if offset < (0,) * len(radii)]
    return tuple(sorted(earlier, key=lambda offset: sum(step**2 for step in offset)))


def ball(radius: float | tuple[float, ...], ndim: int | None = None) -> _Stencil:
    """List the offsets to the earlier half of a ball of cells.

    Parameters
    ----------
    radius : float or tuple of float
        In cells. A radius for each axis makes an ellipsoid.
    ndim : int, optional
        The number of axes, if `radius` is one number. The default is 2.

    Returns
    -------
    tuple of tuple of int
        The offsets, nearest first.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.stencils.ball(1, ndim=3)
    ((-1, 0, 0), (0, -1, 0), (0, 0, -1))
    """
    radii = [as_positive(reach, "radius") for reach in _per_axis(radius, ndim)]
    return tuple(
        offset
        for offset in box(tuple(int(reach) for reach in radii))
        if sum((step / reach) ** 2 for step, reach in zip(offset, radii, strict=True)) <= 1 + 1e-12
    )


def _per_axis(radius: float | tuple[float, ...], ndim: int | None) -> tuple[float, ...]:
    if not hasattr(radius, "__len__"):
        return (radius,) * as_count(2 if ndim is None else ndim, "ndim", 1)  # type: ignore[return-value]
    radii = tuple(radius)  # type: ignore[arg-type]
    if ndim not in (None, len(radii)):
        raise ValueError(f"radius has {len(radii)} entries, but ndim is {ndim}")
    return radii


TEN: _Stencil = ((-1, 0), (0, -1), (-1, -1), (-1, 1), (-2, 0), (0, -2), (-2, -1), (-2, 1), (-1, -2), (-1, 2))
"""The ten neighbours of Gryvill and Tjelmeland, as (row, column) offsets."""
