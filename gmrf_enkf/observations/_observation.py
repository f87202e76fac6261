"""The public `Observation`, and the functions that turn a user's ``obs`` argument into the library's own values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, read_only
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.observations._arguments import GivenNoise, Mask
from gmrf_enkf.observations._counts import Binomial, NegativeBinomial, Poisson, family_of
from gmrf_enkf.observations._data import LinearData, Noise, Placed, stacked
from gmrf_enkf.observations._reading import (
    read_counts,
    read_direct,
    read_interpolated,
    read_linear,
    read_nonlinear,
    read_table,
)
from gmrf_enkf.observations._unplaced import Unplaced, placed_on, selected


class Observation(Stored):
    """Observed values y = H x + noise, where x is the state and the noise is Gaussian.

    Labelled arguments are aligned with each other, and later with the graph and the ensemble. `at`, `interpolate` and
    `nonlinear` make one without a matrix, and `poisson`, `negative_binomial` and `binomial` one of counts.

    Parameters
    ----------
    values : array_like of shape (values,)
        The observed values y. Those that are NaN or masked are left out.
    H : array_like or sparse matrix of shape (values, nodes), or a dict of those by variable
        The observation operator. On a masked lattice it may have a column for every cell. With a dict, each value sees
        the sum over those variables, such as ``{"trend": X, "space": H}``. A vector there is a single covariate.
    variance, std : float or array_like of shape (values,), optional
        The variance or the standard deviation of independent noise, in the values' units. Give exactly one of these two
        and the next two.
    covariance, precision : float, array_like or sparse matrix, optional
        The same, or a matrix of shape (values, values) for correlated noise. A precision is an inverse covariance.
    variable : hashable, optional
        In a state of several variables, the one that is observed.

    Raises
    ------
    ValueError
        If the shapes disagree, a value is infinite, or the noise is not positive.
    NotPositiveDefiniteError
        If a matrix of noise is indefinite or singular.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrf_enkf as ge
    >>> ge.Observation([1.0, np.nan], [[0.5, 0.5], [1.0, 0.0]], std=0.1)
    Observation of 1 value (1 missing), with independent noise
    """

    _INTERNAL = ("_given",)

    def __init__(
        self,
        values: ArrayLike,
        H: Any,
        *,
        variance: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: Any = None,
        precision: Any = None,
        variable: Hashable = None,
    ) -> None:
        self._given = read_linear(values, H, _named(variance, std, covariance, precision), variable)

    @classmethod
    def at(
        cls,
        nodes: Iterable[Any],
        values: ArrayLike,
        *,
        variance: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: Any = None,
        precision: Any = None,
        variable: Hashable = None,
    ) -> Observation:
        """Observe nodes directly.

        Parameters
        ----------
        nodes : iterable of hashable, or array_like of bool
            A node's label for each value, or a mask that is True where there is a value. A node may come more than
            once.
        values : array_like of shape (values,)
            The observed values y. Those that are NaN or masked are left out.
        variance, std : float or array_like of shape (values,), optional
            The variance or the standard deviation of independent noise, in the values' units. Give exactly one of these
            two and the next two.
        covariance, precision : float, array_like or sparse matrix, optional
            The same, or a matrix of shape (values, values) for correlated noise. A precision is an inverse covariance.
        variable : hashable, optional
            In a state of several variables, the one that is observed.

        Returns
        -------
        Observation
            An observation by labels. It gets its H when it meets a graph.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.at([(0, 1), (2, 2)], [3.1, 2.7], std=0.2)
        Observation of 2 values, with independent noise
        """
        return _wrapped(cls, read_direct(nodes, values, _named(variance, std, covariance, precision), variable))

    @classmethod
    def interpolate(
        cls,
        graph: Any,
        coordinates: ArrayLike,
        values: ArrayLike,
        *,
        variance: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: Any = None,
        precision: Any = None,
        outside: Literal["raise", "drop"] = "raise",
        variable: Hashable = None,
    ) -> Observation:
        """Observe places between the nodes.

        H is multilinear in the active corners of a lattice's cell, follows a mesh's own cells, and is linear on a
        triangulation of scattered points or of the sphere. A place slightly outside takes the nearest nodes.

        The field is taken to be smooth between the nodes. So do not krige by interpolating between the data's own
        nodes: that leaves out the variance between them, and the standard errors come out too small by a third or more.
        Make the targets nodes too, or use a mesh whose cells are far smaller than the range.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state, which must have coordinates.
        coordinates : array_like of shape (values, dimensions)
            The places, in the order and the units of the graph's coordinates. Named columns are matched and converted,
            as by `from_table`.
        values : array_like of shape (values,)
            The observed values y. Those that are NaN or masked are left out.
        variance, std : float or array_like of shape (values,), optional
            The variance or the standard deviation of independent noise, in the values' units. Give exactly one of these
            two and the next two.
        covariance, precision : float, array_like or sparse matrix, optional
            The same, or a matrix of shape (values, values) for correlated noise. A precision is an inverse covariance.
        outside : {"raise", "drop"}, default "raise"
            Whether a place far outside the graph is an error, or is left out as a missing value is.
        variable : hashable, optional
            In a state of several variables, the one that is observed.

        Returns
        -------
        Observation
            An observation whose H holds the interpolation's weights, so that each row sums to 1.

        Raises
        ------
        ValueError
            If a place is far outside the graph, and `outside` is "raise".

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.interpolate(ge.lattice(3), [[0.25]], [1.0], std=0.1).H.toarray()
        array([[0.75, 0.25, 0.  ]])
        """
        noise = _named(variance, std, covariance, precision)
        return _wrapped(cls, read_interpolated(domain_of(graph), coordinates, values, noise, outside, variable))

    @classmethod
    def from_table(
        cls,
        graph: Any,
        table: Any,
        value: Hashable = "value",
        std: Hashable | float = "std",
        variable: Hashable = None,
        outside: Literal["raise", "drop"] = "raise",
        *,
        coordinates: Iterable[Hashable] | None = None,
        units: Mapping[Hashable, str] | None = None,
    ) -> Observation:
        """Observe the places in a table, which has a row for each value.

        The rows are interpolated as by `interpolate`, and keep their order in `Analysis.table`. Other columns are
        ignored.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state, which must have coordinates.
        table : pandas, GeoPandas, polars or Arrow table, dict of columns, or xarray.Dataset
            The places are in the columns with the names or the roles of the graph's coordinates, and are converted to
            its units and directions. A row without a place lies outside, unless it sees a global variable. Values of
            several dimensions, such as profiles by levels, are flattened in C order.
        value : str, default "value"
            The column of the values. Rows where it is NaN are left out.
        std : str or float, default "std"
            The column of the noise's standard deviation, or one number for all rows.
        variable : str, optional
            In a state of several variables, the column that names each row's. Or the one variable that all rows see.
        outside : {"raise", "drop"}, default "raise"
            Whether a place outside the graph is an error, or is left out.
        coordinates : sequence of str, optional
            The columns of the places, in the order of the graph's coordinates. Give it where their names do not tell,
            or to confirm that columns without units are in the graph's own terms.
        units : dict, optional
            The units of columns that do not say, such as ``{"pressure": "hPa"}``.

        Returns
        -------
        Observation
            An observation with a value for each row, and independent noise.

        Raises
        ------
        ValueError
            If a column is missing, ambiguous or text, or holds another quantity than the graph's coordinate. Also if a
            place is outside and `outside` is "raise".

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> stations = ge.Graph.from_points([[10, 50], [11, 50], [10, 51]], spherical=True)
        >>> table = {"lat": [50.0, 51.0], "lon": [11.0, 10.0], "value": [3.2, 2.9], "std": [0.1, 0.2]}
        >>> ge.Observation.from_table(stations, table).H.indices.tolist()
        [1, 2]
        """
        return _wrapped(cls, read_table(domain_of(graph), table, value, std, variable, outside, coordinates, units))

    @classmethod
    def nonlinear(
        cls,
        values: ArrayLike,
        predict: Callable[[Any], ArrayLike] | ArrayLike | None,
        at: Iterable[Any] | None = None,
        *,
        variance: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: Any = None,
        precision: Any = None,
        variable: Hashable = None,
    ) -> Observation:
        """Observe y = h(x) + noise, for any function h. Only the filter can use this.

        Parameters
        ----------
        values : array_like of shape (values,)
            The observed values y. Those that are NaN or masked are left out.
        predict : callable, array_like of shape (members, values), or None
            ``predict(ensemble)`` gets a copy of the ensemble in your own form, and returns h of each member. It may
            also be that array itself, or None for a `HistoryMatch` that is told them. A member with a NaN or a fill
            value among its predictions has failed, and is left out.
        at : iterable of hashable, optional
            The label of the node at which each value lies, or None for one that has no place. By default none has.
        variance, std : float or array_like of shape (values,), optional
            The variance or the standard deviation of independent noise, in the values' units. Give exactly one of these
            two and the next two.
        covariance, precision : float, array_like or sparse matrix, optional
            The same, or a matrix of shape (values, values) for correlated noise. A precision is an inverse covariance.
        variable : hashable, optional
            In a state of several variables, the one that the labels in `at` belong to.

        Returns
        -------
        Observation
            An observation that is known through its predictions, and has no H.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.nonlinear([4.0], lambda members: members[:, :1] ** 2, at=[(0,)], std=0.1)
        Observation of 1 value, with independent noise and a non-linear operator
        """
        noise = _named(variance, std, covariance, precision)
        return _wrapped(cls, read_nonlinear(values, predict, at, noise, variable))

    @classmethod
    def poisson(
        cls,
        counts: ArrayLike,
        H: Any,
        exposure: ArrayLike = 1.0,
        *,
        variable: Hashable = None,
        link: Literal["log", "identity"] = "log",
    ) -> Observation:
        """Observe counts that are Poisson, with the mean exposure × exp(H x), or else exposure × H x.

        Parameters
        ----------
        counts : array_like of shape (values,)
            Whole numbers of 0 or more. Those that are NaN or masked are left out.
        H : array_like or sparse matrix of shape (values, nodes), or a dict of those by variable
            What gives the linear predictor η = H x, as for `Observation`.
        exposure : float or array_like of shape (values,), default 1.0
            What multiplies each rate, such as a population or an expected count. It is not on the log scale.
        variable : hashable, optional
            In a state of several variables, the one that is observed.
        link : {"log", "identity"}, default "log"
            With "log", H x is the logarithm of the rate. With "identity" it is the rate itself, as when the state holds
            numbers of cases. Only `EnKF` takes "identity".

        Returns
        -------
        Observation
            `GMRF.posterior` and `GMRF.log_evidence` take it by the Laplace approximation, and `EnKF` takes it too.

        Raises
        ------
        ValueError
            If a count is negative or no whole number, or is above 0 without exposure.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> obs = ge.Observation.poisson([30, 10], [[1], [1]], exposure=[15, 5])
        >>> ge.models.flat(1).posterior(obs).mean.round(1)  # log 2
        array([0.7])
        """
        return _wrapped(cls, read_counts(family_of(Poisson.name, link), counts, H, variable, exposure=exposure))

    @classmethod
    def binomial(cls, successes: ArrayLike, H: Any, trials: ArrayLike, *, variable: Hashable = None) -> Observation:
        """Observe successes among trials, each with the probability 1 / (1 + exp(−H x)).

        Parameters
        ----------
        successes : array_like of shape (values,)
            Whole numbers from 0 to `trials`. Those that are NaN or masked are left out.
        H : array_like or sparse matrix of shape (values, nodes), or a dict of those by variable
            What gives the linear predictor η = H x, as for `Observation`.
        trials : int or array_like of shape (values,)
            The number of trials. It is 1 for outcomes of yes or no.
        variable : hashable, optional
            In a state of several variables, the one that is observed.

        Returns
        -------
        Observation
            `GMRF.posterior` and `GMRF.log_evidence` take it by the Laplace approximation, and `EnKF` takes it too.

        Raises
        ------
        ValueError
            If a number is negative or not whole, or there are more successes than trials.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.models.flat(1).posterior(ge.Observation.binomial([30], [[1]], 40)).mean.round(1)  # log 3
        array([1.1])
        """
        return _wrapped(cls, read_counts(Binomial, successes, H, variable, trials=trials))

    @classmethod
    def negative_binomial(
        cls,
        counts: ArrayLike,
        H: Any,
        dispersion: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        variable: Hashable = None,
        link: Literal["log", "identity"] = "log",
    ) -> Observation:
        """Observe counts with the mean μ = exposure × exp(H x), and the variance μ + μ² / dispersion.

        Parameters
        ----------
        counts, H : array_like
            As for `poisson`.
        dispersion : float or array_like of shape (values,)
            A positive number. The larger it is, the nearer the counts are to Poisson.
        exposure, variable, link : optional
            As for `poisson`. With ``link="identity"`` the mean is μ = exposure × H x.

        Returns
        -------
        Observation
            Counts that a field's posterior and `EnKF` both take, as they take those of `poisson`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.negative_binomial([30, 0], [[1], [1]], dispersion=4)
        Observation of 2 values, with negative binomial counts
        """
        return _wrapped(
            cls,
            read_counts(
                family_of(NegativeBinomial.name, link), counts, H, variable, exposure=exposure, dispersion=dispersion
            ),
        )

    @property
    def values(self) -> Floats:
        """The values y that are used, as a read-only vector."""
        return read_only(self._given.data.values)

    @property
    def H(self) -> sp.csr_array:
        """A copy of the sparse H, with a row for each value in use. By label or by variable, it needs `on` first."""
        if self._given.predictor is not None:
            raise AttributeError("A non-linear observation has no H")
        if self._given.nodes is not None or self._given.terms:
            raise AttributeError(
                "An observation by label or by variable has no H until it meets a graph. Use obs.on(graph).H."
            )
        return self._given.data.H.copy()

    @property
    def precision(self) -> sp.csr_array:
        """A copy of the noise's sparse precision matrix R, which is the inverse of its covariance."""
        return self._noise().precision.copy()

    @property
    def variance(self) -> Floats:
        """The variance of each used value's noise."""
        return read_only(self._noise().variance)

    @property
    def missing(self) -> int:
        """The number of values that were left out: as NaN or masked, or by ``outside="drop"``."""
        return self._given.data.missing

    def on(self, graph: Any) -> Observation:
        """Place the observation on a graph.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.

        Returns
        -------
        Observation
            The same values, with an H that has a column for each node.

        Raises
        ------
        ValueError
            If a label is no node's, or H has the wrong number of columns.
        TypeError
            If the observation is non-linear.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.at([(1,)], [3.1], std=0.2).on(ge.lattice(3)).H.toarray()
        array([[0., 1., 0.]])
        """
        given = self._given
        if (data := given.on(domain_of(graph), ())) is given.data:
            return self
        labelled = any(each.columns or each.as_state or isinstance(each.nodes, Mask) for each in (given, *given.terms))
        placed = object.__new__(type(self))
        vars(placed).update(
            vars(self),
            _given=Unplaced(
                data,
                origin=given if labelled else None,
                outside=given.outside,
                withheld=given.withheld,
                counts=given.counts,
                interpolated=given.interpolated,
                labels=given.labels,
            ),
        )
        return placed

    def withheld(self) -> Observation:
        """Keep these values out of the analysis, to check it by.

        Returns
        -------
        Observation
            The same values. A filter reports them in `Analysis.table`, and nothing assimilates them.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Observation.at([(0,)], [1.0], std=0.1).withheld()
        Observation of 1 value, withheld, with independent noise
        """
        held = object.__new__(type(self))
        vars(held).update(vars(self), _given=replace(self._given, withheld=True))
        return held

    def predict(self, graph: Any, ensemble: Any) -> Floats:
        """Return what each member would have observed, without the noise.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.
        ensemble : array_like, dict or xarray.Dataset
            The members, in any form that `EnKF.analyse` takes.

        Returns
        -------
        numpy.ndarray of shape (members, values)
            A column for each of `values`, so none for those that are missing or outside. For counts, these are the
            expected counts.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> line = ge.lattice(2)
        >>> ge.Observation.interpolate(line, [[0.5]], [1.0], std=0.1).predict(line, [[0, 2], [4, 6]]).tolist()
        [[1.0], [5.0]]
        """
        return self._given.predictions(domain_of(graph), ensemble)

    def __len__(self) -> int:
        return len(self._given.data)

    def __repr__(self) -> str:
        missing = f" ({self.missing:,} missing)" if self.missing else ""
        kind = "independent" if self._given.data.noise.is_independent else "correlated"
        kind += " noise and a non-linear operator" if self._given.predictor else " noise"
        kind = f"{self._given.counts.name} counts" if self._given.counts else kind
        kind += " and the identity link" * bool(self._given.counts and self._given.counts.link == "identity")
        missing += ", withheld" * self._given.withheld
        return f"Observation of {len(self):,} value{'s' * (len(self) != 1)}{missing}, with {kind}"

    def _noise(self) -> Noise:
        """Return the Gaussian noise, and refuse counts, which have none."""
        if self._given.counts:
            raise AttributeError(f"The noise of {self._given.counts.name} counts depends on the state")
        return self._given.data.noise

    def _saved(self) -> dict[str, Any]:
        return self._given.plain()

    def _load(self, value: dict[str, Any]) -> None:
        self._given = Unplaced.from_plain(value)


Observations = Observation | Iterable[Observation | None] | None


def observation_of(data: LinearData) -> Observation:
    """Wrap linear data as a public `Observation`, for a user's own update."""
    return _wrapped(Observation, Unplaced(data))


def gaussian_parts(obs: Observations) -> list[Unplaced]:
    """Unwrap the user's observations, and refuse any counts among them."""
    for part in (parts := unwrapped(obs)):
        if part.counts:
            raise TypeError(
                f"This needs Gaussian noise, so it cannot use {part.counts.name} counts. Those are for EnKF.analyse, "
                "EnKF.run and a field's posterior."
            )
    return parts


def placed_parts(obs: Observations, domain: Domain, frame: Axes) -> list[Placed]:
    """Place the user's observations of any kind on a domain. Withheld values become missing ones."""
    parts = selected(unwrapped(obs), lambda part: not part.withheld)
    if any(part.counts and part.counts.link == "identity" for part in parts):
        raise ValueError(
            'Only EnKF takes counts with link="identity", since a Gaussian field can be negative. Let the field be the '
            "logarithm of the rate, and use the default link."
        )
    return [Placed(data, part.counts) for part, data in zip(parts, placed_on(parts, domain, frame), strict=True)]


def unwrapped(obs: Observations) -> list[Unplaced]:
    """Return the value inside each of the user's observations, which may be None, one, or several."""
    parts = [obs] if obs is None or not isinstance(obs, Iterable) else list(obs)
    for part in parts:
        if part is not None and not isinstance(part, Observation):
            raise TypeError(
                f"obs must be an Observation, a list of them or None, but holds a {type(part).__name__}. "
                "Wrap values in Observation(values, H, variance=...) or Observation.at(nodes, values, variance=...)."
            )
    return [part._given for part in parts if part is not None]  # noqa: SLF001


def combine(obs: Observations, domain: Domain, frame: Axes = ()) -> LinearData:
    """Place the user's Gaussian observations on a domain, and stack them. Withheld values become missing ones."""
    return stacked(placed_on(selected(gaussian_parts(obs), lambda part: not part.withheld), domain, frame), len(domain))


def _wrapped(kind: type[Observation], given: Unplaced) -> Observation:
    """Make a public observation of this class around a value that is already checked."""
    obs = kind.__new__(kind)
    obs._given = given  # noqa: SLF001
    return obs


def _named(variance: Any, std: Any, covariance: Any, precision: Any) -> GivenNoise:
    """Collect the four ways of giving the noise, under their arguments' names."""
    return {"variance": variance, "std": std, "covariance": covariance, "precision": precision}
