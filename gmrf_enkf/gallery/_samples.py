"""Fields to try a filter on: real temperatures, and random fields that are far from Gaussian.

The real fields are the UK Met Office's, under the Open Government Licence. The `iris-sample-data` package holds them.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Seed, as_count
from gmrf_enkf.graphs._graph import Lattice, lattice


class Snapshots(NamedTuple):
    """A real field at many times.

    Attributes
    ----------
    graph : Lattice
        Its axes are latitude and longitude, and it is masked where there are no data.
    values : numpy.ndarray of shape (times, nodes)
        The field.
    latitude : numpy.ndarray
        The latitude of each row, in degrees.
    longitude : numpy.ndarray
        The longitude of each column, in degrees.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> graph, values, latitude, longitude = ge.gallery.air_temperature()
    """

    graph: Lattice
    values: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray


def sea_temperature() -> Snapshots:
    """Read OSTIA's monthly sea surface temperature in the tropics (UK Met Office, Open Government Licence).

    Returns
    -------
    Snapshots
        54 months on 5,721 ocean cells, in kelvins.

    Raises
    ------
    ImportError
        Without the "examples" extra, which holds the data.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.sea_temperature().values.shape
    (54, 5721)
    """
    return _read("ostia_monthly.nc", "surface_temperature", periodic=True)


def air_temperature() -> Snapshots:
    """Read a climate model's annual air temperature over North America (UK Met Office, Open Government Licence).

    Returns
    -------
    Snapshots
        240 years under the scenario A1B, in kelvins.

    Raises
    ------
    ImportError
        Without the "examples" extra, which holds the data.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.air_temperature().graph.shape
    (37, 49)
    """
    return _read("A1B_north_america.nc", "air_temperature", periodic=False)


def _read(name: str, variable: str, periodic: bool) -> Snapshots:
    """Read one variable from a file of the sample data, and mask the cells that hold its fill value."""
    try:
        import h5py
        import iris_sample_data
    except ImportError as error:
        raise ImportError('The sample data need the "examples" extra: pip install ".[examples]" in a clone') from error
    with h5py.File(Path(iris_sample_data.path) / name, "r") as file:
        values, latitude, longitude = (file[key][:].astype(float) for key in (variable, "latitude", "longitude"))
    active = (np.abs(values) < 1e10).all(axis=0)  # Land holds a huge fill value.
    return Snapshots(
        lattice(active.shape, mask=active, periodic=(False, periodic)), values[:, active], latitude, longitude
    )


# ----------------------------------------------------------------------------------------------------------------------
# Random fields that are far from Gaussian, as many real states are.

_LENGTH = 4.0  # the Matérn field's length, in cells
_MARGIN = 40  # the extra cells that keep the periodic draws from wrapping round

_Recipe = Callable[[int, int, np.random.Generator], Floats]


def awkward_fields(kind: str, size: int = 24, count: int = 26, *, rng: Seed = None) -> Floats:
    """Draw random fields that are far from Gaussian, as many real states are.

    Each is made from a Matérn field z of smoothness 3/2, with variance 1 and a length of 4 cells.

    Parameters
    ----------
    kind : {"gaussian", "rain", "front", "facies", "log-normal", "plume", "storm"}
        "gaussian" is z itself. "rain" is 5 max(z − 1, 0), which is mostly 0. "front" is a step from 0 to 1 across the
        middle row, 0.7 cells wide and displaced by 2z. "facies" is 1 where z > ½, and 0 elsewhere. "log-normal" is
        exp(1.5 z). "plume" is a bump 2 cells wide, whose centre has a standard deviation of 3 cells. "storm" is one
        pattern 5 max(z, 0), which each draw rolls along the rows by 0 to 8 cells.
    size : int, default 24
        The side of the square lattice, in cells.
    count : int, default 26
        The number of draws.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    numpy.ndarray of shape (count, size²)
        The draws.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrf_enkf as ge
    >>> np.unique(ge.gallery.awkward_fields("facies", rng=0))
    array([0., 1.])
    """
    if kind not in _RECIPES:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _RECIPES))}, not {kind!r}")
    size, count = as_count(size, "size", 1), as_count(count, "count", 1)
    return _RECIPES[kind](size, count, np.random.default_rng(rng)).reshape(count, -1)


def matern_fields(shape: tuple[int, int], count: int, rng: np.random.Generator, wrap: bool = False) -> Floats:
    """Draw Matérn fields z exactly, by embedding their covariance in a larger torus.

    With `wrap`, the last axis is periodic.
    """
    torus = shape[0] + _MARGIN, shape[1] + (0 if wrap else _MARGIN)
    rows, columns = (np.minimum(np.arange(side), side - np.arange(side)) for side in torus)
    distance = np.hypot(rows[:, None], columns) * np.sqrt(3) / _LENGTH
    amplitude = np.sqrt(np.maximum(np.fft.rfft2((1 + distance) * np.exp(-distance)).real, 0))
    draws = np.fft.irfft2(amplitude * np.fft.rfft2(rng.standard_normal((count, *torus))), torus)
    return draws[:, : shape[0], : shape[1]]


def _of_z(function: Callable[[Floats], Floats]) -> _Recipe:
    """Return the recipe that applies a function to draws of the Matérn field z."""
    return lambda size, count, rng: function(matern_fields((size, size), count, rng))


def _front(z: Floats) -> Floats:
    """Return a step across the middle row, displaced by 2z."""
    rows = np.arange(z.shape[1])[:, None] - z.shape[1] / 2
    return 0.5 + 0.5 * np.tanh((rows + 2 * z) / 0.7)


def _plume(size: int, count: int, rng: np.random.Generator) -> Floats:
    """Draw Gaussian bumps whose centres are random."""
    rows, columns = np.exp(-((np.arange(size) - rng.normal(size / 2, 3, (2, count, 1))) ** 2) / 8)
    return rows[:, :, None] * columns[:, None, :]


def _storm(size: int, count: int, rng: np.random.Generator) -> Floats:
    """Draw one pattern of rain, rolled along the rows by a random distance each time."""
    spectrum = np.fft.rfft(matern_fields((size, size), 1, rng, wrap=True))
    turns = rng.uniform(0, 8, (count, 1, 1)) * np.fft.rfftfreq(size)
    return 5 * np.maximum(np.fft.irfft(spectrum * np.exp(-2j * np.pi * turns), size), 0)


_RECIPES: dict[str, _Recipe] = {
    "gaussian": _of_z(lambda z: z),
    "rain": _of_z(lambda z: 5 * np.maximum(z - 1, 0)),
    "front": _of_z(_front),
    "facies": _of_z(lambda z: np.where(z > 0.5, 1.0, 0.0)),
    "log-normal": _of_z(lambda z: np.exp(1.5 * z)),
    "plume": _plume,
    "storm": _storm,
}
