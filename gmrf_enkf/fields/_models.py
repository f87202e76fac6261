"""Building the standard fields."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import Floats, as_count, as_finite, as_positive, scaled_rows, sum_keeping_zeros
from gmrf_enkf.fields._constraints import MET, Constraints, require_room
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, gmrf_of, read_precision
from gmrf_enkf.fields._inference._covariates import orthogonalise
from gmrf_enkf.fields._spde import matern_field
from gmrf_enkf.fields._weights import weighted
from gmrf_enkf.graphs._constructors import lattice
from gmrf_enkf.graphs._domains._domain import Domain, without_edges
from gmrf_enkf.graphs._graph import as_graph, domain_of, graph_of, is_graph
from gmrf_enkf.graphs._readers._arrays import read_adjacency
from gmrf_enkf.graphs._states._alignment import as_state, at_each_node
from gmrf_enkf.linalg._supernodal._factor import checked, rounding_of


def iid(graph_or_size: Any, std: ArrayLike = 1.0) -> GMRF:
    """Make independent Gaussians: noise at each node, or coefficients with a prior.

    Parameters
    ----------
    graph_or_size : Graph, networkx.Graph, int or sequence of hashable
        The nodes, their number, or their labels. With a table's columns as the labels, an H is matched by their names.
    std : float or array_like of shape (nodes,), default 1.0
        The standard deviation.

    Returns
    -------
    GMRF
        With the mean 0. Given a number, its labels count from 0.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.iid(2, [1.0, 4.0]).variances()
    array([ 1., 16.])
    """
    domain = _nodes(graph_or_size, "graph_or_size")
    spread = at_each_node(domain, std, "std")
    if not ((spread > 1e-150) & (spread < 1e150)).all():
        raise ValueError(
            f"std must be positive, and from 1e-150 to 1e150, but reaches from {spread.min():g} to {spread.max():g}"
        )
    return gmrf_of(Field(domain, np.zeros(len(domain)), sp.csr_array(sp.diags_array(spread**-2))))


def flat(size: Any) -> GMRF:
    """Make coefficients that have no prior, such as a trend's. Their precision is 0, and their density 1.

    It has no variances and no samples until it has met data, which must tell of every coefficient.

    Parameters
    ----------
    size : int, sequence of hashable, Graph or networkx.Graph
        Their number, or their labels. With a table's columns as the labels, an H is matched by their names.

    Returns
    -------
    GMRF
        For `stack`, or for `posterior`.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.flat(2).posterior(ge.Observation([1.0, 3.0], [[1, 0], [1, 1]], std=1.0)).mean.round(12)
    array([1., 2.])
    """
    domain = _nodes(size, "size")
    return gmrf_of(Field(domain, np.zeros(len(domain)), 0 * sp.eye_array(len(domain), format="csr")))


def car(graph: Any, rho: float, precision: float = 1.0) -> GMRF:
    """Make the proper conditional autoregression, with the precision matrix Q = precision (D − rho W).

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or square matrix
        The neighbours. W holds the edges' weights, which are 1 unless given, and the diagonal matrix D its row sums.
    rho : float
        The dependence, strictly between −1 and 1.
    precision : float, default 1.0
        The factor on Q. A node without neighbours is independent, with this precision.

    Returns
    -------
    GMRF
        With the mean 0.

    References
    ----------
    H. Rue and L. Held, "Gaussian Markov Random Fields: Theory and Applications", 2005.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.car(ge.lattice(2), 0.5).precision.toarray()
    array([[ 1. , -0.5],
           [-0.5,  1. ]])
    """
    rho = _as_correlation(rho, " For rho = 1 use icar.")
    domain, W = weighted(graph)
    precision = as_positive(precision, "precision")
    sums = W.sum(axis=1)
    return GMRF(0.0, precision * _with_diagonal(-rho * W, np.where(sums > 0, sums, 1.0)), graph=graph_of(domain))


def icar(graph: Any, precision: float = 1.0, scaled: bool = False) -> GMRF:
    """Make the intrinsic conditional autoregression, with Q = precision (D − W). Each connected component sums to zero.

    Parameters
    ----------
    graph : Graph, networkx.Graph, libpysal weights or square matrix
        The neighbours. W holds the edges' weights, which are 1 unless given, and the diagonal matrix D its row sums.
    precision : float, default 1.0
        The factor on Q.
    scaled : bool, default False
        Whether to scale each component so that its variances have the geometric mean 1 / precision. A node without
        neighbours is then independent with that variance. Otherwise it is 0.

    Returns
    -------
    GMRF
        With the mean 0, and a constraint for each component.

    References
    ----------
    A. Freni-Sterrantino, M. Ventrucci and H. Rue, "A note on intrinsic conditional autoregressive models for
    disconnected graphs", 2018.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.icar(ge.lattice(2)).covariance([0, 1]).round(12)
    array([[ 0.25, -0.25],
           [-0.25,  0.25]])
    """
    domain, W = weighted(graph)
    precision = as_positive(precision, "precision")
    sums = W.sum(axis=1)
    component = connected_components(W, directed=False)[1]
    free = (sums == 0) & bool(scaled)
    _, firsts = np.unique(np.where(free, -1, component), return_index=True)
    firsts = firsts[~free[firsts]]
    require_room(len(firsts), len(domain))
    Q = _with_diagonal(-W, sums + free)
    pins = np.zeros(len(domain))
    pins[firsts] = np.where(sums > 0, sums, 1.0)[firsts]
    rows = 1.0 * (component[firsts, None] == component)
    factors = np.full(len(domain), precision)
    if scaled:
        logs = np.log(Field(domain, np.zeros(len(domain)), Q, Constraints(rows, pins)).variances())
        factors *= np.exp(np.bincount(component, logs) / np.bincount(component))[component]
    Q = scaled_rows(Q, factors)
    return gmrf_of(Field(domain, np.zeros(len(domain)), Q, Constraints(rows, pins * factors)))


def matern(graph: Any, range: float, std: float = 1.0) -> GMRF:
    """Make a Matérn field, as the solution of (κ² − Δ) x = white noise. In d dimensions its smoothness is ν = 2 − d/2.

    Within a range of the border the variance is above std²: twice along a side, four times in a corner, and about
    range / width times in a narrow channel or a thin slab. So let the graph reach a range beyond the data.

    Parameters
    ----------
    graph : Graph
        A lattice or a mesh, in up to three dimensions or on the sphere.
    range : float
        The distance √(8ν) / κ, at which the correlation is about 0.14. It is in the coordinates' unit, and on the
        sphere in radians.
    std : float, default 1.0
        The standard deviation, far from any border.

    Returns
    -------
    GMRF
        With the mean 0. Its pattern is the same for every range.

    Raises
    ------
    TypeError
        If the graph is neither a lattice nor a mesh.

    References
    ----------
    F. Lindgren, H. Rue and J. Lindström, "An explicit link between Gaussian fields and Gaussian Markov random fields:
    the stochastic partial differential equation approach", 2011.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.matern(ge.lattice(50, periodic=True), 5.0, std=2.0).variances()[:2].round(3)
    array([4., 4.])
    """
    return gmrf_of(matern_field(domain_of(as_graph(graph)), as_positive(range, "range"), as_positive(std, "std")))


def ar1(length: int, rho: float, std: float = 1.0) -> GMRF:
    """Make the stationary first-order autoregression, whose covariance is std² rho^k at a lag of k steps.

    Parameters
    ----------
    length : int
        The number of steps.
    rho : float
        The correlation of consecutive steps, strictly between −1 and 1.
    std : float, default 1.0
        The standard deviation.

    Returns
    -------
    GMRF
        With the mean 0, on ``lattice(length)``.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.ar1(3, 0.5).covariance([0, 1, 2])[0].round(12)
    array([1.  , 0.5 , 0.25])
    """
    graph = lattice(as_count(length, "length", 1))
    rho = _as_correlation(rho)
    W = sp.csr_array(graph.adjacency().astype(float))
    Q = _with_diagonal(-rho * W, 1 + rho**2 * (W.sum(axis=1) - 1))
    return GMRF(0.0, Q / (as_positive(std, "std") ** 2 * (1 - rho**2)), graph=graph)


def random_walk(length: int, std: float = 1.0, order: int = 1, cyclic: bool = False, scaled: bool = False) -> GMRF:
    """Make the intrinsic random walk, whose differences of some order are independent.

    The differences say nothing of its level, nor at order 2 of its slope. So it is constrained to have none: it sums
    to zero, and at order 2 its least-squares line is flat. To learn those from data, `stack` it with a `flat` trend.

    Parameters
    ----------
    length : int
        The number of steps, which is more than `order`.
    std : float, default 1.0
        The standard deviation of each difference.
    order : {1, 2}, default 1
        Whether the differences are x[t] − x[t−1], or x[t] − 2 x[t−1] + x[t−2], which gives a smooth curve.
    cyclic : bool, default False
        Whether the first step follows the last, as the weeks of a year do. It then only sums to zero.
    scaled : bool, default False
        Whether std² is instead the geometric mean of the variances, which does not depend on the length.

    Returns
    -------
    GMRF
        With the mean 0, on ``lattice(length, periodic=cyclic)``.

    Raises
    ------
    NotPositiveDefiniteError
        If it is so long that rounding would swamp its slowest changes. At order 2 that is about 15,000 steps,
        and at 10,000 its variances are right to 1%.

    References
    ----------
    H. Rue and L. Held, "Gaussian Markov Random Fields: Theory and Applications", 2005.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.random_walk(3, 2.0).predict([-1, 1, 0])[1].round(12)
    array([2.])
    """
    if as_count(order, "order", 1) > 2:
        raise ValueError(f"order must be 1 or 2, not {order}")
    n = as_count(length, "length", order + 1)
    precision = as_positive(std, "std") ** -2
    D = eye = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = (eye[np.roll(np.arange(n), -1)] @ D if cyclic else D[1:]) - (D if cyclic else D[:-1])
    Q = sp.csr_array(D.T @ D).sorted_indices()
    domain = domain_of(lattice(n, periodic=bool(cyclic)))
    rows = np.vander(np.linspace(-1, 1, n), 1 if cyclic else order).T
    message = f"Rounding swamps a random walk of order {order} with {n:,} steps. Take fewer, and interpolate."
    if scaled:
        precision *= np.exp(np.log(_constrained(domain, Q, rows, message, rounding_of(Q)).variances()).mean())
    return gmrf_of(_constrained(domain, precision * Q, rows, message, rounding_of(Q)))


def intrinsic(precision: Any, null_space: ArrayLike, graph: Any = None) -> GMRF:
    """Make a field from a singular precision matrix Q. It is constrained to have no part in Q's null space.

    Parameters
    ----------
    precision : array_like or sparse matrix of shape (nodes, nodes)
        Q, which is symmetric and positive semidefinite.
    null_space : array_like of shape (nodes, directions) or (nodes,)
        Columns that span the vectors v with Q v = 0.
    graph : Graph or networkx.Graph, optional
        The graph that labels the nodes. By default the labels are 0, 1, 2, and so on.

    Returns
    -------
    GMRF
        With the mean 0. Its covariance is the pseudo-inverse of Q.

    Raises
    ------
    ValueError
        If the columns are not in the null space, are not independent, or do not span it.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.intrinsic([[1.0, -1.0], [-1.0, 1.0]], [1.0, 1.0]).variances().round(12)
    array([0.25, 0.25])
    """
    domain, Q, rounding = read_precision(precision, graph)
    given = null_space.toarray() if sp.issparse(null_space) else null_space  # type: ignore[union-attr]
    if np.ndim(given) not in (1, 2) or len(given) != len(domain) or np.size(given) == 0:  # type: ignore[arg-type]
        raise ValueError(f"null_space must have the shape ({len(domain)}, directions), not {np.shape(given)}")
    rows = as_finite(as_state(domain, np.transpose(given), "null_space", ()), "null_space").reshape(-1, len(domain))
    require_room(len(rows), len(domain))
    if (stray := np.abs(rows @ Q).max(axis=1) > MET * (np.abs(rows) @ abs(Q)).max(axis=1)).any():
        raise ValueError(f"Column {stray.argmax()} of null_space is not in the null space: precision times it is not 0")
    if not (spanning := orthogonalise(rows.T)[0].T).any(axis=1).all():
        raise ValueError(f"Column {spanning.any(axis=1).argmin()} of null_space is 0, or depends on the earlier ones")
    message = "The precision is indefinite, or singular in more directions than null_space has columns."
    return gmrf_of(_constrained(domain, _with_diagonal(Q, np.zeros(len(domain))), spanning, message, rounding))


def _constrained(domain: Domain, Q: sp.csr_array, rows: Floats, message: str, rounding: float) -> Field:
    """The rows span Q's null space. The pins go where they differ most."""
    pinned = scipy.linalg.qr(rows / np.linalg.norm(rows, axis=1)[:, None], mode="r", pivoting=True)[1][: len(rows)]
    pins = np.zeros(len(domain))
    pins[pinned] = np.where(Q.diagonal() > 0, Q.diagonal(), 1.0)[pinned]
    field = Field(domain, np.zeros(len(domain)), Q, Constraints(rows, pins))
    factor = checked(field.analysis(Q), field.definite(), lambda _: message, rounding=rounding)
    return field.with_precision(Q, field.mean, factor)


def _nodes(given: Any, name: str) -> Domain:
    """From their number, their labels or a graph."""
    if isinstance(given, Real):
        return without_edges(as_count(given, name, 1))
    if is_graph(given) or isinstance(given, str) or np.ndim(given) != 1:
        return domain_of(given)
    return read_adjacency(sp.csr_array((len(given),) * 2), given)


def _with_diagonal(W: sp.csr_array, diagonal: Floats) -> sp.csr_array:
    """Zeros are stored, so that the pattern does not depend on the parameters."""
    nodes = np.arange(len(diagonal) + 1)
    return sum_keeping_zeros(W, sp.csr_array((diagonal, nodes[:-1], nodes)))


def _as_correlation(rho: Any, hint: str = "") -> float:
    if not isinstance(rho, Real) or not -1 < float(rho) < 1:
        raise ValueError(f"rho must lie strictly between -1 and 1, not {rho!r}.{hint}")
    return float(rho)
