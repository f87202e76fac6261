"""The public Gaussian Markov random field. It checks its input and wraps a `Field`."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Ints, Seed, as_count, as_finite, as_flags, as_symmetric, read_only, rows_of
from gmrf_enkf._domains._domain import Domain, without_edges
from gmrf_enkf._domains._space import undirected
from gmrf_enkf._ensembles._alignment import as_state, at_each_node, at_nodes, by_nodes, frame_of
from gmrf_enkf._labels._axes import axes_from, plain_axes
from gmrf_enkf._labels._containers import is_labelled
from gmrf_enkf._labels._entries import Prediction, named_nodes
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.fields._constraints import Constraints
from gmrf_enkf.fields._cross_validation import leave_out
from gmrf_enkf.fields._field import Basis, Field, Rebased, inner_of, row_variances
from gmrf_enkf.fields._inference import Inference
from gmrf_enkf.fields._screening import absurd_values, screened_posterior, without
from gmrf_enkf.graphs._graph import Graph, domain_of, graph_of
from gmrf_enkf.linalg._cholesky import Cholesky
from gmrf_enkf.linalg._factor import rounding_of
from gmrf_enkf.observations._arguments import join_mask
from gmrf_enkf.observations._data import Placed
from gmrf_enkf.observations._observation import Observation, Observations, placed_parts, unwrapped
from gmrf_enkf.observations._reading import read_equations, read_groups, read_operator


class GMRF(Stored):
    """A Gaussian Markov random field: a Gaussian distribution with a sparse precision matrix Q.

    A field never changes: each operation returns a new one.

    Parameters
    ----------
    mean : float or array_like of shape (nodes,)
        The mean μ. On a lattice it may have the lattice's shape.
    precision : array_like or sparse matrix of shape (nodes, nodes)
        Q, which is the inverse of the covariance matrix.
    graph : Graph or networkx.Graph, optional
        The graph that labels the nodes. By default the labels are a table's own index, or else 0, 1, 2, and so on.
    ordering : str or array_like of int, default "fill"
        The order of elimination, as for `linalg.cholesky`. It serves the factor of Q, and those of its posteriors.

    Attributes
    ----------
    screened : tuple of int
        In a `posterior`, the numbers of the observed values that were left out as absurd.

    Raises
    ------
    NotPositiveDefiniteError
        If Q is indefinite or singular. It is factored at once.

    References
    ----------
    H. Rue and L. Held, "Gaussian Markov Random Fields: Theory and Applications", 2005.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
    >>> field.condition([0], [1.0]).mean.round(12)
    array([0.5])
    """

    screened: tuple[int, ...] = ()
    _INTERNAL: ClassVar[tuple[str, ...]] = ("_field", "_public_graph", "_cholesky")

    def __init__(self, mean: ArrayLike, precision: Any, *, graph: Any = None, ordering: Any = "fill") -> None:
        domain, Q, rounding = read_precision(precision, graph)
        centre = at_each_node(domain, mean, "mean")
        frame = frame_of(domain, mean, "mean") if np.ndim(mean) else ()
        self._hold(field := Field(domain, centre, Q, None, copy.copy(ordering), frame))
        field.refuse_singular(rounding)

    @property
    def mean(self) -> Floats:
        """The mean μ, as a read-only vector with a value for each node."""
        return read_only(self._field.mean)

    @property
    def precision(self) -> sp.csr_array:
        """A copy of the sparse precision matrix Q."""
        return self._field.precision.copy()

    @property
    def graph(self) -> Graph:
        """The graph that labels the nodes."""
        return self._public_graph

    def cholesky(self) -> Cholesky:
        """Return the Cholesky factor of Q, without the constraints. It is made only once.

        Returns
        -------
        Cholesky
            The factor.

        Raises
        ------
        NotPositiveDefiniteError
            If the field is intrinsic, so that Q is singular.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.cholesky().nnz
        3
        """
        return self._cholesky

    def variances(self) -> Floats:
        """Return each node's marginal variance, by selected inversion.

        Returns
        -------
        numpy.ndarray of shape (nodes,)
            The diagonal of the covariance matrix, which is never formed.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.variances().round(3)
        array([0.667, 0.667])
        """
        return self._field.variances()

    def covariance(self, nodes: Iterable[Any]) -> Floats:
        """Return the covariance matrix of some nodes. It takes one solve for each.

        Parameters
        ----------
        nodes : iterable of hashable, or array_like of bool
            The labels of k nodes, or a mask.

        Returns
        -------
        numpy.ndarray of shape (k, k)
            The covariances, with the nodes in the order given, or for a set in the graph's order.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.covariance([0, 1]).round(3)
        array([[0.667, 0.333],
               [0.333, 0.667]])
        """
        return self._field.covariance(self.graph.indices(nodes))

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density of states.

        Under constraints it is the density within their plane, and −∞ for a state that breaks them.

        Parameters
        ----------
        x : array_like of shape (..., nodes)
            One state, or several. On a lattice each may have the lattice's shape.

        Returns
        -------
        float or numpy.ndarray of shape (...)
            The natural logarithm of the density at each.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> round(float(ge.GMRF(0.0, [[1.0]]).logpdf([0.0])), 4)
        -0.9189
        """
        return self._field.logpdf(as_finite(as_state(self._field.domain, x, "x", self._field.frame), "x"))

    def sample(self, size: int | None = None, rng: Seed = None) -> Floats:
        """Draw states.

        Parameters
        ----------
        size : int, optional
            The number of draws. By default one is drawn, without an axis of its own.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.

        Returns
        -------
        numpy.ndarray of shape (size, nodes) or (nodes,)
            The draws.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.sample(5, rng=0).shape
        (5, 2)
        """
        draws = self._field.sample(1 if size is None else as_count(size, "size"), np.random.default_rng(rng))
        return draws[0] if size is None else draws

    def condition(self, nodes: Iterable[Any], values: ArrayLike) -> GMRF:
        """Fix some nodes at exact values.

        Parameters
        ----------
        nodes : iterable of hashable, or array_like of bool
            The labels of k distinct nodes, or a mask.
        values : float or array_like of shape (k,)
            Their values.

        Returns
        -------
        GMRF
            The field on the other nodes, in their order.

        Raises
        ------
        ValueError
            If no node is left, or the values contradict a constraint.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.condition([0], [1.0]).mean.round(12)
        array([0.5])
        """
        nodes = self._field.domain.listed(nodes) if np.ndim(values) == 0 else nodes
        known = self._columns(nodes)
        given = as_finite(at_nodes(self._field.domain, nodes, known, values, self._field.frame), "values")
        if given.shape not in ((), known.shape):
            raise ValueError(f"values has the shape {given.shape}, but there are {len(known)} nodes")
        if len(rest := np.setdiff1d(np.arange(len(self)), known)) == 0:
            raise ValueError("nodes holds every node, so no field is left")
        return gmrf_of(self._field.condition(known, given, rest))

    def constrain(self, A: Any, values: ArrayLike = 0.0) -> GMRF:
        """Make linear equations A x = values hold exactly.

        Q stays as it is, and each equation costs one solve.

        Parameters
        ----------
        A : array_like or sparse matrix of shape (equations, nodes)
            The left-hand sides. A single one may have the shape of a state.
        values : float or array_like of shape (equations,), default 0.0
            The right-hand sides.

        Returns
        -------
        GMRF
            The field given the equations.

        Raises
        ------
        ValueError
            If the equations contradict each other.

        References
        ----------
        H. Rue and L. Held, "Gaussian Markov Random Fields: Theory and Applications", 2005.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> ge.GMRF(0.0, np.eye(2)).constrain([1.0, 1.0], 4.0).mean.round(12)
        array([2., 2.])
        """
        return gmrf_of(self._field.constrain(*read_equations(A, values, self._field.domain, self._field.frame)))

    def marginal(self, nodes: Iterable[Any]) -> GMRF:
        """Integrate all but some nodes out.

        Q fills in only around the nodes that are removed. It is dense, though, if a constraint touches one of those.

        Parameters
        ----------
        nodes : iterable of hashable, or array_like of bool
            The labels of the nodes to keep, or a mask.

        Returns
        -------
        GMRF
            The field on these nodes, in the order given.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> field = ge.GMRF(0.0, [[2.0, -1.0], [-1.0, 2.0]])
        >>> field.marginal([1]).precision.toarray().round(12)
        array([[1.5]])
        """
        if len(kept := self._columns(self._field.domain.listed(nodes))) == 0:
            raise ValueError("nodes must hold at least one node to keep")
        return gmrf_of(self._field.marginal(kept))

    def posterior(self, obs: Observation | Iterable[Observation] | None) -> GMRF:
        """Condition on noisy observations.

        With R the noise's precision, the result has the precision Q̃ = Q + HᵀRH and the mean μ + Q̃⁻¹HᵀR (y − Hμ). With
        counts it is a Gaussian with the posterior's curvature at its mode, and with a mean that allows for its skew.

        Parameters
        ----------
        obs : Observation, list of Observation, or None
            The observations. Those in a list have independent noise.

        Returns
        -------
        GMRF
            The posterior, on the same nodes.

        Raises
        ------
        ValueError
            If the data contradict a constraint or the prior of a coefficient beyond doubt, or most values are absurd.

        Warns
        -----
        OutlierWarning
            If an absurd value, such as −999, was left out. The posterior's `screened` lists those.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
        >>> prior.posterior(obs).mean.round(12)
        array([1.])
        """
        field, screened = screened_posterior(self._field, self._placed(obs))
        posterior = gmrf_of(field)
        posterior.screened = screened
        return posterior

    def log_evidence(self, obs: Observation | Iterable[Observation] | None) -> float:
        """Return the log density of the observed values, with the field integrated out. `fit` maximises it.

        With counts it is the Laplace approximation. Values that are absurd beside the others are left out.

        Parameters
        ----------
        obs : Observation, list of Observation, or None
            The observations. Those in a list have independent noise.

        Returns
        -------
        float
            The natural logarithm of p(y).

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
        >>> round(prior.log_evidence(obs), 4)  # 2 is drawn from N(0, 2)
        -2.2655
        """
        parts = self._placed(obs)
        return Inference(self._field, without(parts, absurd_values(self._field, parts))).log_evidence()

    def predict(self, H: Any) -> Prediction:
        """Return the mean and the standard deviation of linear functions H x of the field, without any noise.

        They come from selected inversion or from solves, and the covariance matrix is never formed. To predict at new
        places, make those nodes of the field, or use `krige`.

        Parameters
        ----------
        H : array_like or sparse matrix of shape (rows, nodes), or a dict of those by variable
            As for `Observation`.

        Returns
        -------
        mean, std : numpy.ndarray of shape (rows,)
            The mean and the standard deviation of each row's H x. The pair is a `scores.Prediction`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.models.iid(4, 3.0).predict([[1, 1, 1, 1]])
        Prediction(mean=array([0.]), std=array([6.]))
        """
        matrix = read_operator(H, self._field.domain, self._field.frame)
        return Prediction(matrix @ self._field.mean, np.sqrt(row_variances(self._field, matrix)))

    def leave_one_out(self, obs: Observation | Iterable[Observation] | None, groups: Any = None) -> Prediction:
        """Predict each observed value from all the others, for cross-validation. Call it on the prior.

        With Gaussian noise it is exact, and takes one factorisation. A count is predicted from the
        posterior, with that count's own term taken out. A large group takes a factorisation of its own.

        Parameters
        ----------
        obs : Observation, list of Observation, or None
            The observations. Those in a list have independent noise.
        groups : array_like of shape (values,), optional
            A label for each value, such as its station. All values with one label are left out together. The labels may
            follow the values as they were given, with the missing ones, or follow ``obs.values``.

        Returns
        -------
        mean, std : numpy.ndarray of shape (values,)
            The prediction of each value itself, with its noise. They follow ``obs.values``, so missing and withheld
            values have none. A value that is the only evidence on a flat coefficient has NaN and infinity.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> mean, std = ge.models.iid(1).leave_one_out(ge.Observation([2.0, 4.0], [[1], [1]], std=1.0))
        >>> mean.round(12), (std**2).round(12)
        (array([2., 1.]), array([1.5, 1.5]))
        """
        obs = [*obs] if isinstance(obs, Iterable) else obs
        numbers = None if groups is None else read_groups(groups, unwrapped(obs))
        mean, variance = leave_out(self._field, self._placed(obs), numbers)
        return Prediction(mean, np.sqrt(variance))

    def __len__(self) -> int:
        return len(self._field)

    def __repr__(self) -> str:
        count = len(self) - self._field.dimensions
        constraints = f" and {count:,} constraint{'s' * (count > 1)}" * (count > 0)
        size = f"{self._field.precision.nnz:,} entries in its precision{constraints}"
        return f"{type(self).__name__} with {size}, on a {self.graph!r}"

    @functools.cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky(self._field.unpinned_factor())

    def _placed(self, obs: Observations) -> list[Placed]:
        """Place the user's observations on this field's nodes."""
        return placed_parts(obs, self._field.domain, self._field.frame)

    def _columns(self, nodes: Any) -> Ints:
        """Return the columns of distinct nodes. A labelled mask keeps its own order, as the values beside it do."""
        if is_labelled(nodes) and (flags := as_flags(nodes)) is not None:
            mask = join_mask(nodes, flags, (), {})[0]
            return mask.columns(self._field.domain, self._field.frame, np.arange(flags.sum()))
        return self._field.domain.distinct(nodes, "nodes")

    def _hold(self, field: Field) -> None:
        """Make this object the public face of a field."""
        self._field = field
        self._public_graph = graph_of(field.domain)

    def _saved(self) -> dict[str, Any]:
        own = self._field
        inner, basis = inner_of(own)
        state = {"graph": self.graph, "frame": plain_axes(own.frame), "mean": inner.mean, "precision": inner.precision}
        state |= {"ordering": inner.ordering, "constraints": inner.constraints and tuple(inner.constraints)}
        return state if inner is own else {**state, "rebased": (tuple(basis), own.precision)}

    def _load(self, value: dict[str, Any]) -> None:
        domain = domain_of(value["graph"])
        frame = axes_from(value["frame"])
        constraints = value["constraints"] and Constraints(*value["constraints"])
        labels = domain if len(domain) == len(value["mean"]) else without_edges(len(value["mean"]))
        field = Field(labels, value["mean"], value["precision"], constraints, value["ordering"], frame)
        if "rebased" in value:
            basis, precision = value["rebased"]
            field = Rebased(field, Basis(*basis), domain, precision, frame)
        self._hold(field)


def read_precision(precision: Any, graph: Any) -> tuple[Domain, sp.csr_array, float]:
    """Check a precision matrix. Return its domain, Q in the nodes' order, and its entries' relative rounding."""
    if graph is None:
        labels, precision, _ = named_nodes(None, precision, name="precision")
        Q = as_symmetric(precision, "precision")
        domain = Domain(undirected(Q.shape[0], rows_of(Q.indptr), Q.indices, np.ones(Q.nnz)), labels)
    else:
        precision = by_nodes(domain := domain_of(graph), precision, "precision")
        Q = as_symmetric(precision, "precision")
    if len(domain) != Q.shape[0]:
        raise ValueError(f"precision has {Q.shape[0]} rows, but the graph has {len(domain)} nodes")
    return domain, Q, rounding_of(precision)


def gmrf_of(field: Field, kind: type[GMRF] = GMRF) -> Any:
    """Wrap a field in a public object of this class, without checking it again."""
    (public := kind.__new__(kind))._hold(field)  # noqa: SLF001
    return public


def field_of(given: GMRF) -> Field:
    """Return the field inside a public `GMRF`."""
    return given._field  # noqa: SLF001
