"""Kriging under a linear trend, a Matérn field and noise: the public `krige` and `Kriging`, and their predictions.

`_kriging_input` reads the user's data, `_kriging_search` estimates the parameters, and `_latent` conditions the field
on the values.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, Seed, as_count, as_positive, inverse_of
from gmrf_enkf._domains._space import Space, as_coordinates, tour_of
from gmrf_enkf._ensembles._fill_values import are_absurd, are_usual_fills
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._entries import Prediction
from gmrf_enkf._parents._dag import Dag
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import serial_blas
from gmrf_enkf.errors import OutlierWarning
from gmrf_enkf.fields._covariates import involved, orthogonalise
from gmrf_enkf.fields._field import CANCELLED
from gmrf_enkf.fields._fit import as_table
from gmrf_enkf.fields._kriging_fit import Samples, maxmin_parents
from gmrf_enkf.fields._kriging_input import Geometry, KrigingInput, Trend
from gmrf_enkf.fields._kriging_search import USUAL_PARENTS, Rows, estimate
from gmrf_enkf.fields._latent import MODERATE_POINTS, DenseField, LatentField, Parents
from gmrf_enkf.fields._matern_table import Process, cubics
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of

_SMOOTHEST = 50.0  # Beyond that the Bessel function overflows.
_FEWEST_PLACES = 3
_DENSE_WORK = 3e11  # operations up to which a prediction is exact. They take about ten seconds.
_DENSE_POINTS = 6000  # beyond which a dense matrix takes too much memory


def krige(
    places: Any,
    values: Any,
    covariates: Any = None,
    smoothness: float | None = None,
    anisotropic: bool | None = None,
    parents: int | None = None,
    std: Any = None,
) -> Kriging:
    """Fit a linear trend, a Matérn field and noise to values at places, in order to predict at others.

    It maximises the restricted likelihood (REML). For up to 3,000 distinct places that is exact. For more it uses
    Vecchia's approximation, in a time that is linear in the places.

    Parameters
    ----------
    places : array_like of shape (places, dimensions), table, Graph or Neighbourhood
        They may repeat, and may be dates or a GeoDataFrame's points. Columns of longitude and latitude lie on the
        sphere, where distances are chords in units of the radius. A neighbourhood's parents are used in the fit.
    values : array_like of shape (places,)
        NaN marks those that are missing. On a lattice they may have its shape. An absurd value, such as −999 among
        temperatures, is left out with an `OutlierWarning`.
    covariates : array_like of shape (places, covariates), or table, optional
        The trend's terms. An intercept is always fitted, and comes before them. A categorical or text column gets an
        effect for each class but the first.
    smoothness : float, optional
        Matérn's ν, up to 50. At 0.5 the correlation is exp(−2 d / range). By default it is estimated, from 0.05 to 10,
        under a weak prior.
    anisotropic : bool, optional
        Whether the range varies with the direction, as an ellipse in two dimensions or an ellipsoid in three. By
        default it does if both the likelihood and the errors of prediction are clearly better so.
    parents : int, optional
        How many of its nearest earlier places each place is conditioned on, in Vecchia's approximation. By default
        there is no approximation for few places, and otherwise there are 30 or 60 parents.
    std : float or array_like of shape (places,), optional
        The known standard deviation of each value's noise. The fitted noise is added to it, in variance.

    Returns
    -------
    Kriging
        The estimates, with `predict` and `sample`.

    Raises
    ------
    ValueError
        If covariates are collinear, in which case it names them, or if most values are fill values.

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
    if anisotropic is not None and not isinstance(anisotropic, bool | np.bool_ | int):
        raise TypeError(f"anisotropic must be True, False or None, not {anisotropic!r}")
    parents = None if parents is None else as_count(parents, "parents", 1)
    given = KrigingInput(places)
    y = given.column(values, "values")
    known = np.zeros(len(y)) if std is None else given.column(np.full(len(y), std) if np.ndim(std) == 0 else std, "std")
    present = np.flatnonzero(~np.isnan(y))
    trend, X = given.trend(covariates, present)
    screened = _screened(y, X, known, present)
    kept = np.setdiff1d(present, screened)
    _check_rows(np.column_stack([y, known, X[:, 1:], given.coordinates]), kept, trend.terms)
    coordinates = as_coordinates(given.coordinates[kept], given.space.spherical, layered=True)
    geometry = Geometry(given.space, given.described, np.array([coordinates.min(axis=0), coordinates.max(axis=0)]))
    points = geometry.points(coordinates)
    origin = points.min(axis=0)

    with serial_blas():
        columns, mixing = _orthogonal_trend(np.column_stack([X[kept], y[kept]]), trend.terms)
        each = Rows(points - origin, np.arange(len(kept)), np.roll(columns, 1, axis=1), known[kept] ** 2)
        rows, originals = _by_place(each)
        families = geometry.families(points, smoothness, None if anisotropic is None else bool(anisotropic))
        if isinstance(places, Neighbourhood):
            found = estimate(each, families, _own_parents(places, kept))
            found = found._replace(nuggets=found.nuggets[np.unique(originals, return_index=True)[1]])
        else:
            found = estimate(rows, families, parents)

    best, of_trend = found.best, mixing[:-1, :-1]
    data = np.column_stack([rows.data @ np.append(1, -best.coefficients), rows.data[:, 1:]])
    pooled = Samples.of(rows.points @ found.scaling, rows.numbers, data, 1 / found.nuggets)
    root = np.linalg.cholesky(best.covariance).astype(float)
    of_value = np.full(len(y), -1)
    of_value[kept] = originals
    model = Kriging.__new__(Kriging)
    model.parameters, model.standard_errors, model.log_evidence = found.parameters, found.errors, best.value
    model.coefficients = of_trend @ best.coefficients - mixing[:-1, -1]
    model.coefficient_errors = np.linalg.norm(of_trend @ root, axis=1)
    model.screened = tuple(screened.tolist())
    fitted = Fitted(origin, found.scaling, pooled.points, 1 / pooled.weights, pooled.means, of_trend, root, parents)
    seen = Seen(y.copy(), of_value, rows.numbers, found.nuggets, data)
    vars(model).update(_geometry=geometry, _trend=trend, _fitted=fitted, _seen=seen)
    return model


def _screened(y: Floats, X: Floats, known: Floats, present: Ints) -> Ints:
    """Return the rows of the absurd values, and warn of them. A value that its trend or its noise explains is sound."""
    present = present[np.isfinite(y[present]) & np.isfinite(X[present]).all(axis=1)]
    absurd = are_absurd(y[present])
    suspects, sound = present[absurd], present[~absurd]
    if len(suspects) == 0 or (len(sound) == 0 and np.ptp(y[present]) < np.abs(y[present]).min()):
        return suspects[:0]
    if len(suspects) > len(sound):
        raise ValueError(
            f"Most values are absurd beside the others, such as {y[suspects[0]]:g} in row {suspects[0]}. Give missing "
            "values as NaN, and check that all are in the same units."
        )
    misfits = np.abs(y[suspects] - X[suspects] @ np.linalg.lstsq(X[sound], y[sound], rcond=None)[0])
    explained = np.fmax(np.abs(y[suspects] - np.median(y[sound])) / 2, BEYOND_DOUBT * known[suspects])
    if len(suspects := suspects[misfits > explained]):
        others = f", and so are {len(suspects) - 1:,} more" * (len(suspects) > 1)
        warn(
            f"The value {y[suspects[0]]:g} in row {suspects[0]} is absurd beside the others{others}. Such values are "
            "left out, and listed in the model's screened. Look for a fill value or a wrong unit.",
            OutlierWarning,
        )
    return suspects


def _by_place(each: Rows) -> tuple[Rows, Ints]:
    """Number the distinct places. Return the rows that count, and for each given row its index among those.

    If the rows at every place are mere copies of each other, they count once, since they say nothing about the noise.
    """
    points, numbers = _distinct(each.points)
    if len(points) < _FEWEST_PLACES:
        raise ValueError(f"Kriging needs values at {_FEWEST_PLACES} distinct places, but has {len(points)}")
    rows = each._replace(points=points, numbers=numbers)
    if each.known.any() or rows.pooled(np.ones(len(numbers))).scatter.trace() > 1e-24 * np.square(each.data).sum():
        return rows, each.numbers
    firsts = np.unique(numbers, return_index=True)[1]
    return Rows(points, np.arange(len(points)), each.data[firsts], each.known[firsts]), numbers


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """Return the distinct points, ordered so that near ones are near in memory, and each point's index in them."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    found = points[order[is_new]]
    tour = tour_of(found)
    return found[tour], inverse_of(tour)[np.cumsum(is_new) - 1][inverse_of(order)]


def _own_parents(design: Neighbourhood, kept: Any) -> Dag:
    """Return the parents that the user's neighbourhood gives to the nodes that have a value."""
    structure = structure_of(design)
    return structure.cropped(structure.domain, kept).dag


def _check_rows(table: Floats, kept: Any, names: list[Hashable]) -> None:
    """Refuse too few values, or one whose row is not sound. The table holds values, noise, covariates and places."""
    if len(kept) < len(names) + 3:
        raise ValueError(f"Kriging with {len(names)} covariates needs {len(names) + 3} values, but has {len(kept)}")
    called = ["the value", "std", *(f"the covariate {name!r}" for name in names), "a coordinate"]
    faults = ~np.isfinite(table[kept])
    faults[:, 1] |= table[kept, 1] < 0
    for column in range(2, table.shape[1]) if not faults.any() else ():
        own = table[kept, column]
        if (fills := are_usual_fills(own)).any() and len(np.unique(own[~fills])) > len(kept) ** 0.5:
            faults[:, column] = fills & are_absurd(own)
    if faults.any():
        row, column = np.argwhere(faults)[0]
        what = called[min(column, len(called) - 1)]
        raise ValueError(
            f"In row {kept[row]}, {what} is {table[kept[row], column]}. Make its value NaN to leave it out."
        )


def _orthogonal_trend(table: Floats, names: list[Hashable]) -> tuple[Floats, Floats]:
    """Orthogonalise the trend's columns and then the values, which come last. Refuse collinear ones."""
    columns, mixing = orthogonalise(table)
    called = ["the intercept", *(f"covariate {name!r}" for name in names)]
    for column in np.flatnonzero(~columns.any(axis=0)).tolist():
        if column == len(called):
            raise ValueError("The values are constant, or the trend explains them exactly, so there is no field to fit")
        others = [called[i] for i in involved(table, mixing, column)[:-1]]
        fault = f"collinear with {' and '.join(others)}" if others else "0 at every value"
        raise ValueError(f"The {called[column]} is {fault}. Leave it out. An intercept is always fitted.")
    return columns, mixing


# ----------------------------------------------------------------------------------------------------------------------
# The model that `krige` gives.


class Fitted(NamedTuple):
    """What a prediction needs from the fit. Each array of data has a row for each distinct place.

    `scaling` takes a place, less the `origin`, to units of the range, and `points` holds the samples in those units.
    `nuggets` is each one's noise variance over the field's. `data` holds the residuals, and then the trend's orthogonal
    columns, which are the user's times `mixing`. `root` is the Cholesky factor of their coefficients' covariance.
    """

    origin: Floats
    scaling: Floats
    points: Floats
    nuggets: Floats
    data: Floats
    mixing: Floats
    root: Floats
    parents: int | None


class Seen(NamedTuple):
    """What cross-validation needs: the `values` as given, and for each its row among those that were used, or −1.

    Each row has the number of its place, its nugget, and its `data` as in `Fitted`.
    """

    values: Floats
    rows: Ints
    numbers: Ints
    nuggets: Floats
    data: Floats


class Kriging(Stored):
    """A trend, a Matérn field and noise, as `krige` fitted them. It prints as a table.

    Attributes
    ----------
    parameters : dict of float
        The field's "std", "range" and "smoothness", and the standard deviation "noise". Under anisotropy "range" is the
        longest, and "range_2" and "range_3" follow. "angle" is the longest's, in degrees from the first coordinate
        towards the second. In three dimensions "dip" is its angle towards the third, and "roll" the turn about it. On
        the sphere the angle runs from the east towards the north. A date beside other coordinates, or a third
        coordinate beside the sphere, has a range of its own, such as "range_of_time". Dates count in days.
    standard_errors : dict of float
        From the Fisher information. NaN for a parameter that was given, or that ended on a bound, as a noise of 0 does.
    coefficients, coefficient_errors : numpy.ndarray
        The intercept and then each covariate's, and their standard errors.
    log_evidence : float
        The restricted log likelihood. It compares covariances and designs, under the same covariates.
    screened : tuple of int
        The rows of the values that were left out as absurd.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> list(ge.krige(range(6), [1.0, 2.0, 4.0, 3.0, 3.0, 1.0]).parameters)
    ['std', 'range', 'noise', 'smoothness']
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    coefficients: Floats
    coefficient_errors: Floats
    log_evidence: float
    screened: tuple[int, ...] = ()
    _INTERNAL = ("_geometry", "_trend", "_fitted", "_seen")

    def __init__(self) -> None:
        raise TypeError("A Kriging is made by gmrf_enkf.krige(places, values)")

    def predict(self, places: Any, covariates: Any = None, noise: bool = False) -> Prediction:
        """Return the mean and the standard deviation at new places. They allow for the coefficients' errors.

        The result is exact while a dense calculation takes only seconds. Beyond that it is Vecchia's approximation, and
        the result at one place depends a little on the others that are asked for.

        Parameters
        ----------
        places, covariates : array_like, table or Graph
            As for `krige`. Named columns are matched by name. A covariate that is NaN gives NaN.
        noise : bool, default False
            Whether to predict a new measurement, and not the trend and the field alone. It has the fitted noise only.

        Returns
        -------
        mean, std : numpy.ndarray of shape (places,)
            The pair is a `scores.Prediction`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.krige(range(6), [1.0, 2.0, 4.0, 3.0, 3.0, 1.0]).predict([2.5, 9.0]).std.shape
        (2,)
        """
        with serial_blas():
            field, numbers, mean, loadings = self._at(places, covariates, jointly=False)
            variance = self.parameters["std"] ** 2 * field.variances()[numbers] + np.square(loadings).sum(axis=1)
        return Prediction(mean, np.sqrt(variance + bool(noise) * self.parameters["noise"] ** 2))

    def sample(self, places: Any, size: int | None = None, covariates: Any = None, rng: Seed = None) -> Floats:
        """Draw the trend and the field at new places, given the data.

        Parameters
        ----------
        places : array_like, table or Graph
            As for `predict`.
        size : int, optional
            The number of draws. By default one is drawn, without an axis of its own.
        covariates : array_like or table, optional
            As for `predict`.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.

        Returns
        -------
        numpy.ndarray of shape (size, places) or (places,)
            The draws, which have no noise.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.krige(range(6), [1.0, 2.0, 4.0, 3.0, 3.0, 1.0]).sample([2.5, 9.0], 4, rng=0).shape
        (4, 2)
        """
        count = 1 if size is None else as_count(size, "size")
        generator = np.random.default_rng(rng)
        with serial_blas():
            field, numbers, mean, loadings = self._at(places, covariates, jointly=True)
            _memory.require(32.0 * count * len(mean), f"A sample of {count:,} states", "Draw fewer at a time.")
            draws = mean + self.parameters["std"] * field.errors(count, generator)[:, numbers]
        draws += generator.standard_normal((count, loadings.shape[1])) @ loadings.T
        return draws[0] if size is None else draws

    def leave_one_out(self) -> Prediction:
        """Predict each value from all the others, for cross-validation.

        The trend's coefficients are estimated without that value. The covariance's parameters stay as they were fitted.

        Returns
        -------
        mean, std : numpy.ndarray of shape (places,)
            The prediction of each value itself, with its noise, in the order of the places. Both are NaN where the
            value was missing or screened. A value that is the only evidence on a coefficient has NaN and infinity.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.krige(range(6), [1.0, 2.0, 4.0, 3.0, 3.0, 1.0]).leave_one_out().mean.shape
        (6,)
        """
        if (seen := self._seen) is None:
            raise ValueError("This model was stored by a release that did not keep the values. Fit it again.")
        own, variance = self._fitted, self.parameters["std"] ** 2
        with serial_blas():
            field = self._field(own.points[:0], jointly=False)
            solved, precisions = field.kriged(own.data).solved[seen.numbers], field.precisions()[seen.numbers]
        # C⁻¹ of the rows follows from that of their places' means, in which each row has its share.
        shares = own.nuggets[seen.numbers] / seen.nuggets
        solved = (seen.data - own.data[seen.numbers]) * (shares < 1 - 1e-12)[:, None] / seen.nuggets[:, None] + shares[
            :, None
        ] * solved
        precisions = np.where(shares < 1 - 1e-12, 1 - shares, 0) / seen.nuggets + shares**2 * precisions
        left = precisions - np.square(solved[:, 1:] @ own.root).sum(axis=1) / variance
        left = np.where(left > CANCELLED * precisions, left, np.nan)
        errors, spreads = (
            np.append(solved[:, 0] / left, np.nan),
            np.append(np.nan_to_num(variance / left, nan=np.inf), np.nan),
        )
        return Prediction(seen.values - errors[seen.rows], np.sqrt(spreads[seen.rows]))

    def __repr__(self) -> str:
        rows = [(name, value, self.standard_errors[name]) for name, value in self.parameters.items()]
        names = ["intercept", *(name if isinstance(name, str) else f"covariate {name}" for name in self._trend.terms)]
        return as_table(
            [*rows, *zip(names, self.coefficients, self.coefficient_errors, strict=True)], self.log_evidence
        )

    def _at(self, given: Any, covariates: Any, jointly: bool) -> tuple[DenseField | LatentField, Ints, Floats, Floats]:
        """Prepare predictions at the user's places.

        Return the field at the distinct places, each given place's index among those, its mean, and its row of a root
        of the covariance that the coefficients' errors add.
        """
        own = self._fitted
        places = KrigingInput(given, self._geometry)
        points, numbers = _distinct((self._geometry.points(places.coordinates) - own.origin) @ own.scaling)
        trend = places.trend(covariates, slice(None), self._trend)[1]
        field = self._field(points, jointly)
        kriged = field.kriged(own.data).means[numbers]
        loadings = (trend @ own.mixing - kriged[:, 1:]) @ own.root
        return field, numbers, trend @ self.coefficients + kriged[:, 0], loadings

    def _field(self, targets: Floats, jointly: bool) -> DenseField | LatentField:
        """Condition the field on the samples. It is exact if the work allows, for the targets alone or `jointly`."""
        own = self._fitted
        samples = Process(own.points, own.nuggets, cubics(self.parameters["smoothness"]))
        dense, total = len(own.points) + jointly * len(targets), len(own.points) + len(targets)
        is_affordable = dense <= _DENSE_POINTS and dense**2 * (dense / 3 + len(targets)) <= _DENSE_WORK
        if is_affordable and (own.parents or total) >= total - 1:
            with suppress(np.linalg.LinAlgError):  # The nugget may be lost in rounding.
                return DenseField(samples, targets)
        parents = own.parents or USUAL_PARENTS * (
            1 + (total <= MODERATE_POINTS)
        )  # Measured: twice as many quarter the error.
        return LatentField(samples, targets, Parents.of(maxmin_parents(np.vstack([own.points, targets]), parents)))

    def _saved(self) -> dict[str, Any]:
        space, described, corners = self._geometry
        geometry = {"space": tuple(space), "described": [*map(tuple, described)], "corners": corners}
        return {
            **geometry,
            **self._trend._asdict(),
            "fitted": self._fitted._asdict(),
            "seen": self._seen and tuple(self._seen),
        }

    def _load(self, value: dict[str, Any]) -> None:
        described = [Coordinate(*each) for each in value["described"]]
        self._geometry = Geometry(Space(*value["space"]), described, value["corners"])
        self._trend = Trend(value["names"], value.get("classes", {}))
        self._fitted = Fitted(**value["fitted"])
        self._seen = Seen(*value["seen"]) if value.get("seen") else None
