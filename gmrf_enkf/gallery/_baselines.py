"""The filters that ours is judged by: the exact Kalman filter, and the LETKF."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf import scores
from gmrf_enkf._arrays import Floats, as_finite, as_positive, with_data
from gmrf_enkf._domains._regions import taper
from gmrf_enkf._domains._space import in_one_period, periodic_tree
from gmrf_enkf._ensembles._alignment import as_it_came, as_state, frame_of
from gmrf_enkf._ensembles._in_memory import AnyMembers
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.gallery._twins import Problem
from gmrf_enkf.graphs._graph import Graph, as_graph, domain_of
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._observation import Observations, combine

_NODES_AT_ONCE = 1024


class Marginals(NamedTuple):
    """The Gaussian distribution of each node, as `kalman_filter` gives it.

    Attributes
    ----------
    mean : numpy.ndarray of shape (nodes,)
        The means. With twins there is a row for each problem.
    std : numpy.ndarray of shape (nodes,)
        The standard deviations.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> next(ge.gallery.kalman_filter(p)).std.shape
    (64,)
    """

    mean: np.ndarray
    std: np.ndarray

    def crps(self, truth: ArrayLike) -> float:
        """Return the continuous ranked probability score, averaged over the nodes, as `scores.crps` does.

        Parameters
        ----------
        truth : array_like of shape (nodes,)
            The true state.

        Returns
        -------
        float
            The score, in the state's units.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> round(ge.gallery.Marginals(np.zeros(1), np.ones(1)).crps([0.0]), 4)
        0.2337
        """
        mean, std, values = np.broadcast_arrays(self.mean, self.std, truth)
        return scores.crps(scores.Prediction(mean, std), values)


def kalman_filter(problem: Problem, *twins: Problem) -> Iterator[Marginals]:
    """Run the exact Kalman filter on a linear problem. It holds dense covariance matrices.

    Parameters
    ----------
    problem : Problem
        A problem with a ``covariance`` and ``transitions``.
    *twins : Problem
        The same problem under other seeds. They share its covariances, so they cost little.

    Yields
    ------
    Marginals
        The filtering distribution at each step.

    Raises
    ------
    TooLargeError
        If the covariance matrix would not fit in memory.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> len(list(ge.gallery.kalman_filter(p)))
    2
    """
    if problem.covariance is None or problem.transitions is None:
        raise ValueError("The Kalman filter needs a linear problem, with a covariance and transitions")
    n = len(problem.graph)
    _memory.require(48.0 * n * n, f"The Kalman filter on {n:,} nodes", "Use a smaller problem.")
    mean = np.zeros((n, 1 + len(twins)))
    covariance = problem.covariance.toarray()
    for step, obs in enumerate(problem.observations):
        if step > 0:
            transition = problem.transitions[step - 1]
            mean = transition @ mean
            covariance = transition @ (transition @ covariance).T
        likelihood = combine(obs, domain_of(problem.graph)).likelihood()
        others = [combine(twin.observations[step], domain_of(problem.graph)).likelihood() for twin in twins]
        if any(other.K.shape != likelihood.K.shape or (other.K != likelihood.K).nnz for other in others):
            raise ValueError(
                f"twins must observe what the problem does, with the same noise, but differ at step {step}"
            )
        innovations = np.column_stack([each.d for each in (likelihood, *others)]) - likelihood.K @ mean
        seen = likelihood.K @ covariance
        total = likelihood.K @ seen.T
        total[np.diag_indices_from(total)] += 1
        root = scipy.linalg.cholesky(total.T, lower=True, overwrite_a=True)
        seen = scipy.linalg.solve_triangular(root, seen, lower=True, overwrite_b=True)
        mean = mean + seen.T @ scipy.linalg.solve_triangular(root, innovations, lower=True)
        covariance -= seen.T @ seen
        yield Marginals(mean.T if twins else mean[:, 0], np.sqrt(covariance.diagonal()))


def gaspari_cohn(distance: ArrayLike, radius: float) -> Floats:
    """Return Gaspari and Cohn's compactly supported correlation.

    Parameters
    ----------
    distance : array_like
        The distances.
    radius : float
        The half-width, in the same unit. The correlation reaches 0 at twice that.

    Returns
    -------
    numpy.ndarray
        The correlation at each distance.

    References
    ----------
    G. Gaspari and S. Cohn, "Construction of correlation functions in two and three dimensions", 1999.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.gaspari_cohn([0, 1, 2], 1.0).round(3)
    array([1.   , 0.208, 0.   ])
    """
    return taper(distance, radius)


class LETKF(Stored):
    """The local ensemble transform Kalman filter, in plain NumPy, as a baseline.

    Each node has its own analysis, in which an observation's precision is tapered by `gaspari_cohn`. An observation
    lies at the centre of its row of H. A global parameter is not localised.

    Parameters
    ----------
    graph : Graph or networkx.Graph
        The graph of the state, which must have coordinates.
    radius : float
        The taper's half-width, in the coordinates' unit, and on the sphere in degrees.
    inflation : float, default 1.0
        The factor on the members' anomalies, before each update.

    References
    ----------
    B. Hunt, E. Kostelich and I. Szunyogh, "Efficient data assimilation for spatiotemporal chaos: a local ensemble
    transform Kalman filter", 2007.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> letkf = ge.gallery.LETKF(ge.lattice(40, periodic=True), 8, inflation=1.04)
    """

    _INTERNAL = ("_domain", "_points", "_periods", "_global")

    def __init__(self, graph: Any, radius: float, *, inflation: float = 1.0) -> None:
        self.graph: Graph = as_graph(graph)
        self.radius = as_positive(radius, "radius")
        self.inflation = as_positive(inflation, "inflation")
        self._load({})

    def _load(self, value: dict[str, Any]) -> None:
        self._domain = domain = domain_of(self.graph)
        if (embedding := domain.embedding()) is None:
            raise ValueError("The LETKF localises by distance, so it needs a graph with coordinates")
        points = np.degrees(embedding.points) if domain.spherical else embedding.points
        index = domain.variable_index()
        self._periods = embedding.periods
        self._points = in_one_period(points, self._periods)
        self._global = np.zeros(len(domain), bool) if index is None else index.everywhere

    def analyse(self, ensemble: ArrayLike, obs: Observations, *, keep_form: bool = False) -> Any:
        """Update an ensemble with observations.

        Parameters
        ----------
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.
        obs : Observation or None
            Linear observations with independent noise.
        keep_form : bool, default False
            Whether the members come back in the container and the shape in which they came, as from `EnKF.analyse`.

        Returns
        -------
        numpy.ndarray of shape (members, nodes), or the form of `ensemble`
            The updated members.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> ge.gallery.LETKF(p.graph, 3).analyse(p.ensemble, p.observations[0]).shape
        (25, 64)
        """
        if keep_form:
            form = AnyMembers(ensemble, self._domain)
            data = combine(obs, self._domain, form.layout.frame)
            return form.restore(self._update(as_finite(form.values, "ensemble"), data))
        forecast = as_finite(as_state(self._domain, ensemble, "ensemble"), "ensemble")
        analysis = self._update(forecast, combine(obs, self._domain, frame_of(self._domain, ensemble, "ensemble")))
        return as_it_came(self._domain, ensemble, analysis, "ensemble")

    def _update(self, forecast: Floats, obs: LinearData) -> Floats:
        """Return the analysis of a forecast of the shape (members, nodes), by one eigendecomposition per node."""
        if obs.noise.precision.nnz > len(obs):
            raise ValueError("The LETKF needs observations with independent noise")
        if len(obs) == 0:
            return forecast.copy()
        count = len(forecast)
        mean = forecast.mean(axis=0)
        size = 8.0 * count**2 * (len(obs) + 4 * min(len(mean), _NODES_AT_ONCE))
        _memory.require(size, f"The LETKF with {count:,} members", "Use fewer members or observations.")
        anomalies = self.inflation * (forecast - mean).T
        seen = (obs.H @ anomalies) / np.sqrt(obs.variance)[:, None]
        innovation = (obs.values - obs.H @ mean) / np.sqrt(obs.variance)
        products = (seen[:, :, None] * seen[:, None, :]).reshape(len(obs), -1)
        places = periodic_tree(self._places(obs.H), self._periods)
        analysis = np.empty_like(anomalies)
        for first, stop in spans(len(mean), _NODES_AT_ONCE):
            weights = self._taper(places, self._points[first:stop])
            if self._global[first:stop].any():
                weights = weights.maximum(sp.csr_array(np.outer(self._global[first:stop], np.ones(len(obs)))))
            values, vectors = np.linalg.eigh(
                (weights @ products).reshape(-1, count, count) + (count - 1) * np.eye(count)
            )
            along = np.einsum("nm,nmk->nk", anomalies[first:stop], vectors)
            pull = np.einsum("nm,nmk->nk", weights @ (seen * innovation[:, None]), vectors)
            analysis[first:stop] = np.einsum("nk,nmk->nm", along * np.sqrt((count - 1) / values), vectors)
            analysis[first:stop] += (mean[first:stop] + (along * pull / values).sum(axis=1))[:, None]
        return analysis.T

    def run(self, problem: Problem) -> Iterator[Floats]:
        """Forecast and analyse through a problem.

        Parameters
        ----------
        problem : Problem
            The first members, the model and the observations.

        Yields
        ------
        numpy.ndarray of shape (members, nodes)
            The updated members at each step.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> len(list(ge.gallery.LETKF(p.graph, 3).run(p)))
        2
        """
        ensemble = problem.ensemble
        for step, obs in enumerate(problem.observations):
            ensemble = self.analyse(problem.forecast(ensemble, step) if step else ensemble, obs)
            yield ensemble

    def _places(self, H: sp.csr_array) -> Floats:
        """Return the centre of each row of H. Along a periodic axis that is a circular mean."""
        weights = with_data(H, np.abs(H.data))
        places = (weights @ self._points) / np.maximum(weights.sum(axis=1), 1e-300)[:, None]
        for axis in np.flatnonzero(np.isfinite(self._periods)):
            turn = self._periods[axis] / (2 * np.pi)
            angle = np.angle(weights @ np.exp(1j * self._points[:, axis] / turn))
            places[:, axis] = (angle * turn + self._periods[axis]) % self._periods[axis]
        return places

    def _taper(self, places: Any, points: Floats) -> sp.csr_array:
        """Return the weight of each observation for each of these nodes, as a sparse matrix."""
        pairs = periodic_tree(points, self._periods).sparse_distance_matrix(
            places, 2 * self.radius, output_type="ndarray"
        )
        return sp.csr_array((gaspari_cohn(pairs["v"], self.radius), (pairs["i"], pairs["j"])), (len(points), places.n))
