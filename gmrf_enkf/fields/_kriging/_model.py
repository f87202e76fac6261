"""The model that `krige` gives."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Seed, as_count
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._truth import Prediction
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.fields._inference._maximum import as_table
from gmrf_enkf.fields._kriging._estimate import Estimate
from gmrf_enkf.fields._kriging._input import Geometry, Places
from gmrf_enkf.fields._kriging._matern import Process, cubics
from gmrf_enkf.fields._kriging._scoring import LEAST_NUGGET
from gmrf_enkf.fields._kriging._targets import Targets, distinct
from gmrf_enkf.graphs._geometry._space import Space


class Fitted(NamedTuple):
    """What predicting needs. The trend has orthogonal columns, which are the given ones times `mixing`.

    `scaling` takes a place, less the `origin`, to units of the range. `data` holds the residuals, and then the trend.
    `root` is that of its coefficients' covariance.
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
    _INTERNAL = ("_geometry", "_names", "_fitted")

    def __init__(self) -> None:
        raise TypeError("A Kriging is made by gmrf_enkf.krige(places, values)")

    def predict(self, places: Any, covariates: Any = None, noise: bool = False) -> Prediction:
        """Give the mean and the standard deviation at new places. They allow for the coefficients' errors.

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
            How many. By default one is drawn, without an axis of its own.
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
        names = ["intercept", *(name if isinstance(name, str) else f"covariate {name}" for name in self._names)]
        return as_table(
            [*rows, *zip(names, self.coefficients, self.coefficient_errors, strict=True)], self.log_evidence
        )

    def _at(self, given: Any, covariates: Any) -> tuple[Targets, Any, Floats, Floats]:
        """The distinct targets and each place's among them; its mean; and a root of the trend's variance."""
        own = self._fitted
        places = Places(given)
        points, numbers = distinct((self._geometry.points(places.like(self._geometry)) - own.origin) @ own.scaling)
        trend = places.trend(covariates, self._names)[1]
        nuggets = np.append(own.nuggets, np.full(len(points), LEAST_NUGGET))
        process = Process(np.vstack([own.points, points]), nuggets, cubics(self.parameters["smoothness"]))
        targets = Targets(process, len(own.points), own.parents)
        kriged = targets.means(own.data).T[numbers]
        loadings = (trend @ own.mixing - kriged[:, 1:]) @ own.root
        return targets, numbers, trend @ self.coefficients + kriged[:, 0], loadings

    def _saved(self) -> dict[str, Any]:
        space, described, corners = self._geometry
        geometry = {"space": tuple(space), "described": [*map(tuple, described)], "corners": corners}
        return {**geometry, "names": self._names, "fitted": self._fitted._asdict()}

    def _load(self, value: dict[str, Any]) -> None:
        described = [Coordinate(*each) for each in value["described"]]
        self._geometry = Geometry(Space(*value["space"]), described, value["corners"])
        self._names: list[Hashable] = value["names"]
        self._fitted = Fitted(**value["fitted"])


def kriging_of(
    found: Estimate, coefficients: Floats, geometry: Geometry, names: list[Hashable], fitted: Fitted
) -> Kriging:
    model = Kriging.__new__(Kriging)
    model.parameters = found.parameters
    model.standard_errors = found.errors
    model.coefficients = coefficients
    model.coefficient_errors = np.linalg.norm(fitted.mixing @ fitted.root, axis=1)
    model.log_evidence = float(found.best.value)
    vars(model).update(_geometry=geometry, _names=names, _fitted=fitted)
    return model
