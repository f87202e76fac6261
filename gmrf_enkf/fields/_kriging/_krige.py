"""The public function `krige`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, as_count, as_positive
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.fields._inference._covariates import involved, orthogonalise
from gmrf_enkf.fields._kriging._estimate import estimate
from gmrf_enkf.fields._kriging._input import Geometry, Places, means_by_place
from gmrf_enkf.fields._kriging._model import Fitted, Kriging, kriging_of
from gmrf_enkf.fields._kriging._scoring import Family, Samples
from gmrf_enkf.fields._kriging._targets import distinct
from gmrf_enkf.graphs._geometry._space import as_coordinates
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of
from gmrf_enkf.graphs._parents._dag import Dag

_SMOOTHEST = 50.0  # Beyond that the Bessel function overflows.
_FEWEST_PLACES = 3


def krige(
    places: Any,
    values: Any,
    covariates: Any = None,
    smoothness: float | None = 0.5,
    anisotropic: bool = False,
    parents: int = 30,
) -> Kriging:
    """Fit a linear trend, a Matérn field and noise to values at places, in order to predict at others.

    It maximises Vecchia's approximation of the restricted likelihood (REML), in a time that is linear in the places.

    Parameters
    ----------
    places : array_like of shape (places, dimensions), table, Graph or Neighbourhood
        They may repeat. A spherical graph has chords as its distances, in units of the radius. A neighbourhood's
        parents are used in the fit.
    values : array_like of shape (places,)
        NaN marks those that are missing. On a lattice they may have its shape.
    covariates : array_like of shape (places, covariates), or table, optional
        The trend's terms. An intercept is always fitted, and comes before them.
    smoothness : float or None, default 0.5
        Matérn's ν, up to 50. At 0.5 the correlation is exp(−2 d / range). None estimates it, from 0.05 to 10.
    anisotropic : bool, default False
        Whether the range varies with the direction, as an ellipse in two dimensions or an ellipsoid in three.
    parents : int, default 30
        How many of its nearest earlier places each is conditioned on. With all of them the result is exact.

    Returns
    -------
    Kriging
        The estimates, with `predict` and `sample`.

    Raises
    ------
    ValueError
        If covariates are collinear. It names them.

    References
    ----------
    J. Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", 2021.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> model = ge.krige(range(7), [0.0, 0.8, 0.9, 0.1, -0.8, -1.0, -0.3], smoothness=2.5)
    >>> model.predict([1.5]).mean.round(1)
    array([1.])
    """
    if smoothness is not None and (smoothness := as_positive(smoothness, "smoothness")) > _SMOOTHEST:
        raise ValueError(f"smoothness must be at most {_SMOOTHEST:g}, or None to estimate it, not {smoothness:g}")
    parents = as_count(parents, "parents", 1)
    given = Places(places)
    y = given.column(values, "values")
    names, X = given.trend(covariates)
    kept = np.flatnonzero(~np.isnan(y))
    _check_rows(np.column_stack([y, X[:, 1:], given.coordinates]), kept, names)
    coordinates = as_coordinates(given.coordinates[kept], given.space.spherical)
    geometry = Geometry(given.space, given.described, np.array([coordinates.min(axis=0), coordinates.max(axis=0)]))
    points = geometry.points(coordinates)
    if anisotropic and not (points.shape[1] == coordinates.shape[1] <= 3 and np.ptp(points, axis=0).all()):
        raise ValueError("anisotropic=True needs places that vary along up to three flat axes, none of them periodic")

    with serial_blas():
        columns, mixing = _orthogonal_trend(np.column_stack([X[kept], y[kept]]), names)
        data = np.roll(columns, 1, axis=1)
        origin = points.min(axis=0)
        extents = np.ptp(points, axis=0)
        extents = extents if anisotropic else np.full(len(extents), np.linalg.norm(extents))
        sites, numbers = distinct(points - origin)
        if len(sites) < _FEWEST_PLACES:
            raise ValueError(f"Kriging needs values at {_FEWEST_PLACES} distinct places, but has {len(sites)}")
        samples = Samples(sites / extents, *means_by_place(data, numbers))
        family = Family.of(len(extents), bool(anisotropic), smoothness)
        if isinstance(places, Neighbourhood):
            each = Samples((points - origin) / extents, np.ones(len(data)), data, 0 * samples.scatter)
            found = estimate(each, family, extents, _own_parents(places, kept))
        else:
            found = estimate(samples, family, extents, parents)

    best = found.best
    of_trend = mixing[:-1, :-1]
    residuals = samples.means[:, 0] - samples.means[:, 1:] @ best.coefficients
    fitted = Fitted(
        origin,
        found.scaling,
        sites @ found.scaling,
        np.exp(best.theta[0]) / samples.repeats,
        np.column_stack([residuals, samples.means[:, 1:]]),
        of_trend,
        np.linalg.cholesky(best.covariance).astype(float),
        parents,
    )
    return kriging_of(found, of_trend @ best.coefficients - mixing[:-1, -1], geometry, names, fitted)


def _own_parents(design: Neighbourhood, kept: Any) -> Dag:
    structure = structure_of(design)
    return structure.cropped(structure.domain, kept).dag


def _check_rows(table: Floats, kept: Any, names: list[Hashable]) -> None:
    if len(kept) < len(names) + 3:
        raise ValueError(f"Kriging with {len(names)} covariates needs {len(names) + 3} values, but has {len(kept)}")
    if not (finite := np.isfinite(table[kept])).all():
        row, column = np.argwhere(~finite)[0]
        what = ["the value", *(f"the covariate {name!r}" for name in names), "a coordinate"][
            min(column, len(names) + 1)
        ]
        raise ValueError(
            f"In row {kept[row]}, {what} is {table[kept[row], column]}. Make its value NaN to leave it out."
        )


def _orthogonal_trend(table: Floats, names: list[Hashable]) -> tuple[Floats, Floats]:
    """The last column is the values."""
    columns, mixing = orthogonalise(table)
    called = ["the intercept", *(f"covariate {name!r}" for name in names)]
    for column in np.flatnonzero(~columns.any(axis=0)).tolist():
        if column == len(called):
            raise ValueError("The values are constant, or the trend explains them exactly, so there is no field to fit")
        others = [called[i] for i in involved(table, mixing, column)[:-1]]
        fault = f"collinear with {' and '.join(others)}" if others else "0 at every value"
        raise ValueError(f"The {called[column]} is {fault}. Leave it out. An intercept is always fitted.")
    return columns, mixing
