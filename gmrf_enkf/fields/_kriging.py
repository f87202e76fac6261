"""Kriging under a linear trend, a Matérn field and noise: the public `krige` and `Kriging`, and their predictions.

Both the fit and the predictions use Vecchia's approximation, in which each place is conditioned on its nearest earlier
ones. `_kriging_fit` estimates the parameters.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, Seed, as_count, as_positive, inverse_of
from gmrf_enkf._domains._space import Space, as_coordinates, tour_of
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._entries import Prediction
from gmrf_enkf._parents._dag import Dag, list_ancestors
from gmrf_enkf._regression._tables import TableLayout, regress, table_spans
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import checkpoint, serial_blas, spans, thread_map
from gmrf_enkf.fields._covariates import involved, orthogonalise
from gmrf_enkf.fields._fit import as_table
from gmrf_enkf.fields._kriging_fit import (
    LEAST_NUGGET,
    Estimate,
    MaternFamily,
    Process,
    Samples,
    cubics,
    estimate,
    fill,
    maxmin_parents,
)
from gmrf_enkf.fields._kriging_input import Geometry, KrigingInput, Trend
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Triangular, backward, forward
from gmrf_enkf.linalg._lanes import WIDTH, store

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
    given = KrigingInput(places)
    y = given.column(values, "values")
    kept = np.flatnonzero(~np.isnan(y))
    trend, X = given.trend(covariates, kept)
    names = trend.terms
    _check_rows(np.column_stack([y, X[:, 1:], given.coordinates]), kept, names)
    coordinates = as_coordinates(given.coordinates[kept], given.space.spherical, layered=True)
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
        distinct_points, numbers = distinct(points - origin)
        if len(distinct_points) < _FEWEST_PLACES:
            raise ValueError(
                f"Kriging needs values at {_FEWEST_PLACES} distinct places, but has {len(distinct_points)}"
            )
        samples = Samples(distinct_points / extents, *means_by_place(data, numbers))
        family = MaternFamily.of(len(extents), bool(anisotropic), smoothness)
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
        distinct_points @ found.scaling,
        np.exp(best.theta[0]) / samples.repeats,
        np.column_stack([residuals, samples.means[:, 1:]]),
        of_trend,
        np.linalg.cholesky(best.covariance).astype(float),
        parents,
    )
    return kriging_of(found, of_trend @ best.coefficients - mixing[:-1, -1], geometry, trend, fitted)


def _own_parents(design: Neighbourhood, kept: Any) -> Dag:
    """Return the parents that the user's neighbourhood gives to the nodes that have a value."""
    structure = structure_of(design)
    return structure.cropped(structure.domain, kept).dag


def _check_rows(table: Floats, kept: Any, names: list[Hashable]) -> None:
    """Refuse too few values, or one whose row is not finite. The table holds values, covariates and places."""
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
    parents: int


class Kriging(Stored):
    """A trend, a Matérn field and noise, as `krige` fitted them. It prints as a table.

    Attributes
    ----------
    parameters : dict of float
        The field's "std", "range" and "smoothness", and the standard deviation "noise". Under anisotropy "range" is the
        longest, and "range_2" and "range_3" follow. "angle" is the longest's, in degrees from the first coordinate
        towards the second. In three dimensions "dip" is its angle towards the third, and "roll" the turn about it.
    standard_errors : dict of float
        From the Fisher information. NaN for a parameter that was given, or that ended on a bound, as a noise of 0 does.
    coefficients, coefficient_errors : numpy.ndarray
        The intercept and then each covariate's, and their standard errors.
    log_evidence : float
        The restricted log likelihood. It compares covariances and designs, under the same covariates.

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
    _INTERNAL = ("_geometry", "_trend", "_fitted")

    def __init__(self) -> None:
        raise TypeError("A Kriging is made by gmrf_enkf.krige(places, values)")

    def predict(self, places: Any, covariates: Any = None, noise: bool = False) -> Prediction:
        """Return the mean and the standard deviation at new places. They allow for the coefficients' errors.

        The places condition on each other, so the result at one depends a little on the others that are asked for.

        Parameters
        ----------
        places, covariates : array_like, table or Graph
            As for `krige`. Named columns are matched by name. A covariate that is NaN gives NaN.
        noise : bool, default False
            Whether to predict a new measurement, and not the trend and the field alone.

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
        targets, numbers, mean, loadings = self._at(places, covariates)
        variance = self.parameters["std"] ** 2 * targets.variances()[numbers] + np.square(loadings).sum(axis=1)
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
        targets, numbers, mean, loadings = self._at(places, covariates)
        _memory.require(32.0 * count * len(mean), f"A sample of {count:,} states", "Draw fewer at a time.")
        draws = mean + self.parameters["std"] * targets.noise(count, generator)[:, numbers]
        draws += generator.standard_normal((count, loadings.shape[1])) @ loadings.T
        return draws[0] if size is None else draws

    def __repr__(self) -> str:
        rows = [(name, value, self.standard_errors[name]) for name, value in self.parameters.items()]
        names = ["intercept", *(name if isinstance(name, str) else f"covariate {name}" for name in self._trend.terms)]
        return as_table(
            [*rows, *zip(names, self.coefficients, self.coefficient_errors, strict=True)], self.log_evidence
        )

    def _at(self, given: Any, covariates: Any) -> tuple[Targets, Any, Floats, Floats]:
        """Prepare predictions at the user's places.

        Return the field at the distinct places, each given place's index among those, its mean, and its row of a root
        of the covariance that the coefficients' errors add.
        """
        own = self._fitted
        places = KrigingInput(given, self._geometry)
        points, numbers = distinct((self._geometry.points(places.coordinates) - own.origin) @ own.scaling)
        trend = places.trend(covariates, slice(None), self._trend)[1]
        nuggets = np.append(own.nuggets, np.full(len(points), LEAST_NUGGET))
        process = Process(np.vstack([own.points, points]), nuggets, cubics(self.parameters["smoothness"]))
        targets = Targets(process, len(own.points), own.parents)
        kriged = targets.means(own.data).T[numbers]
        loadings = (trend @ own.mixing - kriged[:, 1:]) @ own.root
        return targets, numbers, trend @ self.coefficients + kriged[:, 0], loadings

    def _saved(self) -> dict[str, Any]:
        space, described, corners = self._geometry
        geometry = {"space": tuple(space), "described": [*map(tuple, described)], "corners": corners}
        return {**geometry, **self._trend._asdict(), "fitted": self._fitted._asdict()}

    def _load(self, value: dict[str, Any]) -> None:
        described = [Coordinate(*each) for each in value["described"]]
        self._geometry = Geometry(Space(*value["space"]), described, value["corners"])
        self._trend = Trend(value["names"], value.get("classes", {}))
        self._fitted = Fitted(**value["fitted"])


def kriging_of(found: Estimate, coefficients: Floats, geometry: Geometry, trend: Trend, fitted: Fitted) -> Kriging:
    """Wrap the result of a fit in a public `Kriging`."""
    model = Kriging.__new__(Kriging)
    model.parameters = found.parameters
    model.standard_errors = found.errors
    model.coefficients = coefficients
    model.coefficient_errors = np.linalg.norm(fitted.mixing @ fitted.root, axis=1)
    model.log_evidence = float(found.best.value)
    vars(model).update(_geometry=geometry, _trend=trend, _fitted=fitted)
    return model


def means_by_place(data: Floats, numbers: Any) -> tuple[Floats, Floats, Floats]:
    """Return the number of rows at each place, their means, and the sum of products about those means.

    Rows that are mere copies of each other count once, since they say nothing about the noise.
    """
    repeats = np.bincount(numbers).astype(float)
    means = sp.csr_array((1 / repeats[numbers], (numbers, np.arange(len(numbers))))) @ data
    anomalies = data - means[numbers]
    scatter = anomalies.T @ anomalies
    if scatter.trace() < 1e-24 * np.square(data).sum():
        return np.ones(len(means)), means, 0 * scatter
    return repeats, means, scatter


# ----------------------------------------------------------------------------------------------------------------------
# The field at new places, given the samples. They come after those in the order, and may be each other's parents.


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """Return the distinct points, ordered so that near ones are near in memory, and each point's index in them."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    found = points[order[is_new]]
    tour = tour_of(found)
    return found[tour], inverse_of(tour)[np.cumsum(is_new) - 1][inverse_of(order)]


class Targets:
    """The field at the points after the first `known`, given the known values y: x = A x + B y + noise."""

    def __init__(self, process: Process, known: int, parents: int) -> None:
        start, columns, order = maxmin_parents(process.points, parents, known)
        weights, variances = np.empty(len(columns)), np.empty(len(order))

        def of_span(span: tuple[int, int]) -> None:
            checkpoint()
            layout = TableLayout(start, columns, known + np.arange(*span))
            tables = _lanes.zeros(layout.offsets[-1])
            fill(process, layout.families, layout.first, layout.offsets, tables)
            regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, variances)

        thread_map(of_span, table_spans(start[known:]))
        both = sp.csr_array((weights, columns, start[known:]), shape=(len(order) - known, len(order)))
        self._B = both[:, :known]
        A = both[:, known:]
        self._matrices = Triangular(A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data, variances[known:])
        self._order = order[known:] - known

    def means(self, data: Floats) -> Floats:
        """Return (I − A)⁻¹ B y for each column y of `data`, in the shape (columns, targets)."""
        return self._solve((self._B @ data).T)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the field's errors at the targets, in the shape (count, targets) and for a variance of 1."""
        return self._solve(rng.standard_normal((count, len(self._order))) * np.sqrt(self._matrices.diagonal))

    def variances(self) -> Floats:
        """Return the variance of each target's error, for a field of variance 1."""
        found = np.empty(len(self._order))
        thread_map(lambda span: _fill_variances(self._matrices, *span, found), spans(len(found), 2**13))
        return found

    def _solve(self, rows: Floats) -> Floats:
        """Replace each row b with (I − A)⁻¹ b."""
        for first, stop in spans(len(rows), WIDTH):
            packed = _lanes.pack(rows[first:stop])
            forward(self._matrices, self._order, packed)
            rows[first:stop] = packed[:, : stop - first].T
        return rows


@kernel
def _fill_variances(matrices: Triangular, first: int, stop: int, out: Floats) -> None:
    """Write the variances of the targets from `first` to `stop` into `out`.

    Each takes a solve over the target's ancestors alone. Near targets share most of theirs, and so they share the
    lanes.
    """
    start, parents, _, _ = matrices
    x = np.zeros((len(out), WIDTH))
    one = np.ones((1, WIDTH))
    form = np.empty((1, WIDTH))
    work = np.empty((2, len(out)), np.int32)
    visits = np.zeros(len(out), np.int32)
    for group in range(first, stop, WIDTH):
        nodes = np.arange(group, min(group + WIDTH, stop))
        for node in nodes:
            x[node, node - group] = 1.0
        rows = list_ancestors(start, parents, nodes, visits, work)
        backward(matrices, rows, one, x, form)
        for node in nodes:
            out[node] = form[0, node - group]
        for row in rows:
            store(x, row, 0.0)
            visits[row] = 0
