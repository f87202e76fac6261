"""The public partially ordered Markov model. It checks its input and wraps a `Sequential`."""

from __future__ import annotations

from typing import Any, Literal

import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, as_csr, read_only
from gmrf_enkf._ensembles._alignment import at_each_node, by_nodes, one_state
from gmrf_enkf._ensembles._in_memory import ArrayForm
from gmrf_enkf._labels._axes import axes_from, plain_axes
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, gmrf_of
from gmrf_enkf.fields._sequential import (
    CovarianceFunction,
    Sequential,
    Units,
    fit_sequential,
    on_edges,
    vecchia_regressions,
)
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of, structure_of


class POMM(GMRF):
    """A partially ordered Markov model: a `GMRF` that is given by one regression for each node.

    Given its parents, node k is Gaussian with the mean η_k + Σ_j A_kj x_j and the variance φ_k. With G = Φ^-½ (I − A)
    the precision is GᵀG, so drawing needs no factorisation.

    Parameters
    ----------
    neighbourhood : Neighbourhood
        The parents of each node.
    intercepts : float or array_like of shape (nodes,)
        The intercepts η.
    weights : array_like or sparse matrix of shape (nodes, nodes)
        A, whose row k is non-zero only on the parents of node k.
    conditional_variances : float or array_like of shape (nodes,)
        The variances φ, which must be positive.

    Raises
    ------
    ValueError
        If a weight lies on a node that is no parent.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import numpy as np
    >>> import gmrf_enkf as ge
    >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
    >>> walk = ge.POMM(chain, 1.0, np.eye(4, k=-1), 1.0)
    >>> walk.mean, walk.variances().round(12)
    (array([1., 2., 3., 4.]), array([1., 2., 3., 4.]))
    """

    _INTERNAL = ("_field", "_public_graph", "_cholesky", "_public_neighbourhood")
    _field: Sequential

    def __init__(
        self, neighbourhood: Neighbourhood, intercepts: ArrayLike, weights: Any, conditional_variances: ArrayLike
    ) -> None:
        structure = structure_of(neighbourhood)
        domain, order = structure.domain, structure.rows().order
        eta = at_each_node(domain, intercepts, "intercepts")
        if (phi := at_each_node(domain, conditional_variances, "conditional_variances")).min() <= 0:
            raise ValueError(
                f"conditional_variances must be positive, but is {phi.min():g} at {domain.label(int(phi.argmin()))!r}"
            )
        A = as_csr(by_nodes(domain, weights, "weights"), "weights")
        self._hold(Sequential(structure, Parameters(eta[order], on_edges(structure, A), phi[order])))

    @staticmethod
    def from_covariance(
        neighbourhood: Neighbourhood,
        covariance: CovarianceFunction,
        *,
        mean: ArrayLike = 0.0,
        distance: Literal["path"] | None = None,
    ) -> POMM:
        """Approximate a Gaussian process by Vecchia's method. That is exact if every earlier node is a parent.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node.
        covariance : callable
            ``covariance(a, b)`` gets two arrays of coordinates of shape (pairs, dimensions), and returns each pair's
            covariance. With ``distance="path"`` it is ``covariance(d)``, and gets a vector of lengths.
        mean : float or array_like of shape (nodes,), default 0.0
            The mean.
        distance : {"path"}, optional
            Take the length of the shortest path along the graph's edges, in the place of the coordinates. Nodes that no
            path joins are independent. An exponential is a valid covariance on any tree, such as a river network.

        Returns
        -------
        POMM
            The model in which each node has the process's own regression on its parents.

        Raises
        ------
        NotPositiveDefiniteError
            If the covariance of a node and its parents is singular.

        References
        ----------
        A. V. Vecchia, "Estimation and model identification for continuous spatial processes", 1988.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> process = ge.POMM.from_covariance(chain, lambda a, b: 0.5 ** abs(a - b).sum(axis=-1))
        >>> process.covariance([0, 2]).round(12)
        array([[1.  , 0.25],
               [0.25, 1.  ]])
        """
        if not (distance is None or (isinstance(distance, str) and distance == "path")):
            raise ValueError(f'distance must be "path", or None for a function of the coordinates, not {distance!r}')
        structure = structure_of(neighbourhood)
        centre = at_each_node(structure.domain, mean, "mean")
        return pomm_of(
            Sequential.around(structure, centre, *vecchia_regressions(structure, covariance, distance == "path"))
        )

    @staticmethod
    def fit(neighbourhood: Neighbourhood, ensemble: Any, *, member_dim: str | None = None) -> POMM:
        """Fit one model to an ensemble, to draw more members from or to look at.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".

        Returns
        -------
        POMM
            A model with the ensemble's means and variances. Its correlations are those of the regressions' posterior
            mean under `AdaptivePrior`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.POMM.fit(nearest, p.ensemble).sample(100, rng=0).shape
        (100, 64)
        """
        structure = structure_of(neighbourhood)
        form = ArrayForm(ensemble, structure.domain, member_dim)
        return pomm_of(fit_sequential(structure, form.values, form.layout.frame))

    @property
    def neighbourhood(self) -> Neighbourhood:
        """The directed acyclic graph of the regressions."""
        return self._public_neighbourhood

    @property
    def intercepts(self) -> Floats:
        """The intercepts η, with a value for each node."""
        return read_only(self._field.parameters.eta[self._field.row_of_node])

    @property
    def conditional_variances(self) -> Floats:
        """Each node's variance φ, given its parents."""
        return read_only(self._field.parameters.phi[self._field.row_of_node])

    @property
    def weights(self) -> sp.csr_array:
        """The sparse matrix A, whose row k holds the weights of the parents of node k."""
        return self._field.weights()

    @property
    def root(self) -> sp.csr_array:
        """The sparse matrix G = Φ^-½ (I − A), with Q = GᵀG. It is triangular in the sequential order."""
        return self._field.root_by_row()[self._field.row_of_node].sorted_indices()

    def unstandardise(self, x: ArrayLike) -> Floats:
        """Turn a state of this model into the ensemble's own units.

        The model that a filter gives your own `Update` is in standardised units, and among several variables it
        describes each less what the others explain. This undoes both. Any other model leaves a state as it is.

        Parameters
        ----------
        x : array_like of shape (nodes,)
            A state in the model's units.

        Returns
        -------
        numpy.ndarray of shape (nodes,)
            The same state in the ensemble's units. Nodes that the filter added for non-linear observations come last.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> class Positive:
        ...     def apply(self, field, x, obs, rng=None):
        ...         moved = field.unstandardise(ge.Whitened().apply(field, x, obs))
        ...         return field.standardise(np.maximum(moved, 0))
        """
        state, units = one_state(self._field.domain, x, "x"), self._field.units
        return state if units is None else units.to_state(state)

    def standardise(self, state: ArrayLike) -> Floats:
        """Turn a state in the ensemble's own units into this model's. It undoes `unstandardise`.

        Parameters
        ----------
        state : array_like of shape (nodes,)
            A state in the ensemble's units.

        Returns
        -------
        numpy.ndarray of shape (nodes,)
            The same state in the model's units. A node in which the members do not differ cannot be changed.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.POMM(ge.Neighbourhood.nearest(ge.lattice(1), 0), 0.0, [[0.0]], 1.0).standardise([3.0])
        array([3.])
        """
        given, units = one_state(self._field.domain, state, "state"), self._field.units
        return given if units is None else units.from_state(given)

    def _hold(self, field: Field) -> None:
        super()._hold(field)
        self._public_neighbourhood = neighbourhood_of(self._field.structure)

    def _saved(self) -> dict[str, Any]:
        state = {
            name: getattr(self, name) for name in ("neighbourhood", "intercepts", "weights", "conditional_variances")
        }
        return {
            **state,
            "mean": self._field.mean,
            "frame": plain_axes(self._field.frame),
            "units": self._field.units and tuple(self._field.units),
        }

    def _load(self, value: dict[str, Any]) -> None:
        structure = structure_of(value["neighbourhood"])
        eta, phi = (value[name][structure.rows().order] for name in ("intercepts", "conditional_variances"))
        parameters = Parameters(eta, on_edges(structure, value["weights"]), phi)
        units = Units(*value["units"]) if value.get("units") else None
        self._hold(Sequential(structure, parameters, axes_from(value["frame"]), value["mean"], units))


def pomm_of(model: Sequential) -> POMM:
    """Wrap a sequential model in a public `POMM`, without checking it again."""
    return gmrf_of(model, POMM)
