"""The real coordinates of a lattice's cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf.graphs._geometry._space import eastward

_CUT = 2.5  # times any other step in longitude, above which a step is a gap in the grid. A judgement.


class Places(NamedTuple):
    """`grid` has the shape (*shape, dimensions), and may be NaN on masked cells. `names` labels its last axis.

    `copies` has two rows of flat indices: the cells that repeat others, such as halos, and those others.
    """

    grid: Floats
    spherical: bool
    names: Axes = ()
    copies: Ints | None = None

    def periods(self, periodic: tuple[bool, ...]) -> Floats | None:
        """A coordinate has a period if it jumps at a seam. It does not round a ring, or on the sphere."""
        periods = np.full(self.grid.shape[-1], np.inf)
        for axis in np.flatnonzero(periodic) if not self.spherical else ():
            rows = np.moveaxis(self.grid, axis, 0).reshape(self.grid.shape[axis], -1, len(periods))
            if len(rows) < 2:
                continue
            step = (rows[1] - rows[0] + rows[-1] - rows[-2]) / 2
            known = np.isfinite(step).all(axis=1)
            if known.any():
                jump = np.abs(np.median((rows[-1] - rows[0] + step)[known], axis=0))
                if jump.max() > 1.5 * np.median(np.linalg.norm(step[known], axis=1)):
                    periods[jump.argmax()] = jump.max()
        return periods if np.isfinite(periods).any() else None


def are_copies(first: Floats, second: Floats) -> Bools:
    """Whether values are equal but for single precision's rounding."""
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


def goes_round(longitude: Floats, axis: int) -> bool:
    """Whether the rows along an axis lack no more than a step of the full circle."""
    steps = eastward(np.diff(np.moveaxis(longitude, axis, 0), axis=0))
    if len(steps) < 2:
        return False
    reach = np.abs(steps.sum(axis=0)) + 1.5 * np.abs(steps[[0, -1]]).max(axis=0)
    return bool((reach >= 360).sum() > np.isfinite(reach).sum() / 2)


def cut_in(longitude: Floats, axis: int) -> int | None:
    """The index after which a region's east end meets its west end, if it was cropped across the array's seam."""
    rows = np.moveaxis(longitude, axis, 0).reshape(longitude.shape[axis], -1)
    if len(rows) < 3 or len(known := np.flatnonzero(np.isfinite(rows).all(axis=0))) == 0:
        return None
    line = rows[:, known[len(known) // 2]]
    steps = np.roll(line, -1) - line
    steps = (steps * np.sign(np.median(eastward(steps)))) % 360
    second, widest = np.sort(steps)[-2:]
    return int(steps.argmax()) if widest > _CUT * second and steps.sum() < 361 and steps[-1] < widest else None
