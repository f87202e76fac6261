"""The standard fields, and `stack` and `separable`, which join fields. `gmrf_enkf.models` publishes them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import (
    Bools,
    Floats,
    Ints,
    as_count,
    as_finite,
    as_positive,
    offsets_of,
    ranges,
    rows_of,
    scaled_rows,
    sum_keeping_zeros,
    with_data,
)
from gmrf_enkf._domains._composite import Variables, product
from gmrf_enkf._domains._domain import Domain, without_edges
from gmrf_enkf._ensembles._alignment import as_state, at_each_node
from gmrf_enkf._labels._axes import Axes, Frames
from gmrf_enkf._readers._arrays import read_adjacency, unstandardised
from gmrf_enkf._runtime import _memory
from gmrf_enkf.fields._constraints import MET, Constraints, require_room
from gmrf_enkf.fields._covariates import orthogonalise
from gmrf_enkf.fields._field import Basis, Field, Rebased, inner_of
from gmrf_enkf.fields._gmrf import GMRF, field_of, gmrf_of, read_precision
from gmrf_enkf.fields._spde import matern_field
from gmrf_enkf.graphs._graph import as_graph, domain_of, graph_of, is_graph, lattice
from gmrf_enkf.linalg._factor import checked, rounding_of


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
        The field, with the mean 0. Given a number, its labels count from 0.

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

    The field has no variances and no samples until it has met data, which must determine every coefficient.

    Parameters
    ----------
    size : int, sequence of hashable, Graph or networkx.Graph
        Their number, or their labels. With a table's columns as the labels, an H is matched by their names.

    Returns
    -------
    GMRF
        The field, to `stack` with others or to take the `posterior` of.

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
        The field, with the mean 0.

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
    domain, W = _weighted_graph(graph)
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
        The field, with the mean 0, and a constraint for each component.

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
    domain, W = _weighted_graph(graph)
    precision = as_positive(precision, "precision")
    sums = W.sum(axis=1)
    component = connected_components(W, directed=False)[1]
    free = (sums == 0) & bool(scaled)
    Q = _with_diagonal(-W, sums + free)
    factors = np.full(len(domain), precision)
    if scaled:
        logs = np.log(_summing_to_zero(domain, Q, component, free).variances())
        factors *= np.exp(np.bincount(component, logs) / np.bincount(component))[component]
    return gmrf_of(_summing_to_zero(domain, scaled_rows(Q, factors), component, free))


_DENSE_SUMS = 16  # components whose sums are dense constraints, of which each costs two solves. A judgement.


def _summing_to_zero(domain: Domain, Q: sp.csr_array, component: Ints, free: Bools) -> Field:
    """Return the field with the precision Q in which each component sums to zero, but for the `free` nodes.

    The largest components get a constraint each. The others, of which there may be thousands, are written in a sparse
    basis whose vectors all sum to zero.
    """
    n = len(domain)
    sizes = np.bincount(component, ~free)
    firsts = np.unique(component, return_index=True)[1][sizes > 0]
    pins = np.zeros(n)
    pins[firsts] = np.where(Q.diagonal() > 0, Q.diagonal(), 1.0)[firsts]
    sums = sp.csr_array((np.ones(n), (component, np.arange(n))))
    largest, others = np.split(np.argsort(-sizes, kind="stable")[: len(firsts)], [_DENSE_SUMS])
    rows = sums[np.sort(largest)].toarray()
    if len(others) == 0:
        return Field(domain, np.zeros(n), Q, Constraints(rows, pins))
    plain = np.flatnonzero(~np.isin(component, others))
    T = sp.csr_array(sp.hstack([sp.eye_array(n, format="csc")[:, plain], _haar_basis(sums[others])]))
    size = T.shape[1]
    own = Constraints(rows @ T, np.append(pins[plain], np.zeros(size - len(plain))))
    within = sp.csr_array(T.T @ Q @ T)
    inner = Field(without_edges(size), np.zeros(size), sp.csr_array((within + within.T) / 2).sorted_indices(), own)
    return Rebased(inner, Basis(T, sp.csr_array(T.T), sums[others], pins), domain, Q)


def _haar_basis(sets: sp.csr_array) -> sp.csc_array:
    """Return orthonormal columns that span the vectors which sum to zero on each of the disjoint `sets`, its rows.

    Each column is the contrast between the two halves of a set, or of a half, and so on down to pairs.
    """
    low, high = sets.indptr[:-1].astype(np.int64), sets.indptr[1:].astype(np.int64)
    levels = [sp.csc_array((sets.shape[1], 0))]
    while (wide := high - low > 1).any():
        low, high = low[wide], high[wide]
        middle = (low + high) // 2
        halves = np.column_stack([middle - low, high - middle])
        values = np.sqrt(halves[:, ::-1] / halves / (high - low)[:, None]) * [1, -1]
        entries = values.ravel().repeat(halves.ravel()), sets.indices[ranges(low, high - low)], offsets_of(high - low)
        levels.append(sp.csc_array(entries, shape=(sets.shape[1], len(low))))
        low, high = np.append(low, middle), np.append(middle, high)
    return sp.hstack(levels, format="csc")


def matern(graph: Any, range: float, std: float = 1.0) -> GMRF:
    """Make a Matérn field, as the solution of (κ² − Δ) x = white noise. In d dimensions its smoothness is ν = 2 − d/2.

    On a lattice the variance is about std² everywhere, up to the border and in a thin slab too. A mesh has the border
    that INLA and sdmTMB use, within a range of which the variance is higher: twice along a side, and four times in a
    corner. So let a mesh reach a range beyond the data.

    Parameters
    ----------
    graph : Graph
        A lattice or a mesh, in up to three dimensions or on the sphere.
    range : float
        The distance √(8ν) / κ, at which the correlation is about 0.14. It is in the coordinates' unit, and on the
        sphere in radians.
    std : float, default 1.0
        The standard deviation. On a mesh it holds far from any border.

    Returns
    -------
    GMRF
        The field, with the mean 0. Its pattern is the same for every range.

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
        The field, with the mean 0, on ``lattice(length)``.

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
        The field, with the mean 0, on ``lattice(length, periodic=cyclic)``.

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
        The field, with the mean 0. Its covariance is the pseudo-inverse of Q.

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
    """Return the field with a singular Q, under constraints whose `rows` span Q's null space.

    A pivoted QR factorisation chooses the nodes to pin, so that the pins are as independent as they can be.
    """
    pinned = scipy.linalg.qr(rows / np.linalg.norm(rows, axis=1)[:, None], mode="r", pivoting=True)[1][: len(rows)]
    pins = np.zeros(len(domain))
    pins[pinned] = np.where(Q.diagonal() > 0, Q.diagonal(), 1.0)[pinned]
    field = Field(domain, np.zeros(len(domain)), Q, Constraints(rows, pins))
    factor = checked(field.analysis(Q), field.definite(), lambda _: message, rounding=rounding)
    return field.with_precision(Q, field.mean, factor)


def _nodes(given: Any, name: str) -> Domain:
    """Return the domain of nodes that the user gave as a number, as labels, or as a graph."""
    if isinstance(given, Real):
        return without_edges(as_count(given, name, 1))
    if is_graph(given) or isinstance(given, str) or np.ndim(given) != 1:
        return domain_of(given)
    return read_adjacency(sp.csr_array((len(given),) * 2), given)


def _with_diagonal(W: sp.csr_array, diagonal: Floats) -> sp.csr_array:
    """Return W plus a diagonal. Zeros are stored, so that the pattern does not depend on the parameters."""
    nodes = np.arange(len(diagonal) + 1)
    return sum_keeping_zeros(W, sp.csr_array((diagonal, nodes[:-1], nodes)))


def _as_correlation(rho: Any, hint: str = "") -> float:
    """Check that the user's ``rho`` lies strictly between −1 and 1."""
    if not isinstance(rho, Real) or not -1 < float(rho) < 1:
        raise ValueError(f"rho must lie strictly between -1 and 1, not {rho!r}.{hint}")
    return float(rho)


# ----------------------------------------------------------------------------------------------------------------------
# Fields that are made of other fields.

_SMALLER = "Take smaller factors."


def stack(fields: Mapping[Hashable, GMRF]) -> GMRF:
    """Join independent fields as the variables of one, such as a trend and a spatial effect.

    An observation then sees their sum through an H by variable. Each field's constraints carry over.

    Parameters
    ----------
    fields : dict of GMRF
        The fields, by name. Their graphs need have nothing in common.

    Returns
    -------
    GMRF
        The joint field. It has the nodes of each field in turn, labelled (name, label).

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> model = ge.models.stack({"level": ge.models.flat(1), "time": ge.models.random_walk(2)})
    >>> obs = ge.Observation([4.0, 6.0], {"level": [[1], [1]], "time": [[1, 0], [0, 1]]}, std=0.01)
    >>> model.posterior(obs).mean.round(2)
    array([ 5., -1.,  1.])
    """
    if not isinstance(fields, Mapping) or not fields:
        raise TypeError('stack takes a dict with a field for each name, such as {"trend": flat(3), "space": field}')
    for name, field in fields.items():
        if not isinstance(field, GMRF):
            raise TypeError(f"stack takes fields, but {name!r} is a {type(field).__name__}")
        if name is None or isinstance(field_of(field).domain, Variables):
            raise TypeError(
                f"{name!r} cannot be a variable: each needs a name, and none of its own. Put all in one dict."
            )
    parts = {name: field_of(field) for name, field in fields.items()}
    domain = Variables({name: part.domain for name, part in parts.items()})
    frame = Frames({name: part.frame for name, part in parts.items()})
    if not any(isinstance(part, Rebased) for part in parts.values()):
        return gmrf_of(_joined([*parts.values()], domain, frame))
    inners, bases = zip(*map(inner_of, parts.values()), strict=True)
    *matrices, pins = zip(*bases, strict=True)
    inner = _joined(inners, Variables({name: part.domain for name, part in zip(parts, inners, strict=True)}), ())
    basis = Basis._make([*map(_block_diagonal, matrices), np.concatenate(pins)])
    return gmrf_of(Rebased(inner, basis, domain, _block_diagonal([part.precision for part in parts.values()]), frame))


def _joined(parts: Sequence[Field], domain: Domain, frame: Axes) -> Field:
    """Return the joint field of independent parts, whose precisions and constraints are block diagonal."""
    rows, pins = zip(*(part.all_constraints() for part in parts), strict=True)
    require_room(sum(map(len, rows)), len(domain))
    constraints = Constraints(scipy.linalg.block_diag(*rows), np.concatenate(pins))
    mean = np.concatenate([part.mean for part in parts])
    field = Field(domain, mean, _block_diagonal([part.precision for part in parts]), constraints, frame=frame)
    field.terms = [(1, part) for part in parts]
    return field


def _block_diagonal(blocks: Sequence[sp.csr_array]) -> sp.csr_array:
    return sp.csr_array(sp.block_diag(blocks, "csr"))


def separable(first: GMRF, second: GMRF) -> GMRF:
    """Make the field on pairs of nodes whose covariance is the Kronecker product of two fields', such as time by space.

    The means add, and each field's constraints hold at every node of the other.

    Parameters
    ----------
    first, second : GMRF
        The two factors.

    Returns
    -------
    GMRF
        A state of it reshapes to (len(first), len(second)). Two lattices give a lattice with the axes of both, and
        other graphs give the labels (first's, second's). The coordinates are the first's and then the second's, but a
        longitude and a latitude always lead. Interpolation follows each factor's own cells.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.separable(ge.models.ar1(3, 0.5), ge.models.car(ge.lattice((4, 5)), 0.9)).graph.shape
    (3, 4, 5)
    """
    if not (isinstance(first, GMRF) and isinstance(second, GMRF)):
        raise TypeError(f"separable takes two fields, not {type(first).__name__} and {type(second).__name__}")
    one, two = field_of(first), field_of(second)
    if one.flat().any() or two.flat().any():
        raise ValueError("separable multiplies covariances, and a flat prior has none. Use models.iid in its place.")
    _memory.require(200.0 * len(one) * len(two), f"A field on {len(one) * len(two):,} pairs of nodes", _SMALLER)
    domain = product(one.domain, two.domain)
    if one.constraints is None and two.constraints is None:
        return gmrf_of(_product(one, two, domain))
    which = min((0, 1), key=lambda i: (len((one, two)[i]), (one, two)[i].constraints is None))
    if (one, two)[which].constraints is None or 0 in (one.dimensions, two.dimensions):
        return gmrf_of(_product(one, two, domain))
    field = _in_free_directions(one, two, which, domain)
    return gmrf_of(field.at(np.add.outer(one.mean, two.mean).ravel()) if one.mean.any() or two.mean.any() else field)


def _in_free_directions(first: Field, second: Field, which: int, domain: Domain) -> Rebased:
    """Return the product of two fields, with factor `which` in a basis that meets its constraints.

    A factor's constraints hold at every node of the other, so those of the shorter factor would be repeated most often.
    The basis is that of the shorter precision's eigenvectors within the directions that are free.
    """
    fields = [first, second]
    short = fields[which]
    rows = short.all_constraints().rows
    free = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
    precisions, axes = np.linalg.eigh(free.T @ (short.precision @ free))
    fields[which] = Field(without_edges(len(precisions)), 0 * precisions, sp.diags_array(precisions, format="csr"))
    fields[1 - which] = other = fields[1 - which].at(np.zeros(len(fields[1 - which])))

    def repeated(block: Floats) -> sp.csr_array:
        return _kronecker(*[sp.csr_array(block), sp.eye_array(len(other))][:: 1 - 2 * which])

    inner = _product(fields[0], fields[1], without_edges(len(precisions) * len(other)))
    basis = Basis(repeated(free @ axes), repeated((free @ axes).T), repeated(rows), _pins(first, second))
    return Rebased(inner, basis, domain, _kronecker(first.precision, second.precision))


def _product(first: Field, second: Field, domain: Domain) -> Field:
    """Return the Kronecker product of two fields, with their constraints repeated at every node of the other.

    At most one of them has constraints, so the repeated rows are independent. Or else one of them fixes every node.
    """
    require_room(len(domain) - first.dimensions * second.dimensions, len(domain))
    of_first = _kronecker(sp.csr_array(first.all_constraints().rows), sp.eye_array(len(second)))
    of_second = _kronecker(sp.eye_array(len(first)), sp.csr_array(second.all_constraints().rows))
    varies = first.dimensions and second.dimensions
    constraints = Constraints(
        sp.vstack([of_first, of_second]).toarray() if varies else np.eye(len(domain)), _pins(first, second)
    )
    mean = np.add.outer(first.mean, second.mean).ravel()
    field = Field(domain, mean, _kronecker(first.precision, second.precision), constraints)
    field.terms = [(second.dimensions, first), (first.dimensions, second)]
    return field


def _pins(first: Field, second: Field) -> Floats:
    """Return the pins of a product: a pair of nodes is pinned if either of them is."""
    one, two = first.all_constraints(), second.all_constraints()
    units = np.outer(one.units(first.precision), two.units(second.precision))
    return ((np.add.outer(one.pins, two.pins) > 0) / units**2).ravel()


def _kronecker(first: sp.sparray, second: sp.sparray) -> sp.csr_array:
    """Return the Kronecker product with exactly the products of the stored entries. SciPy's may store more."""
    a, b = sp.coo_array(first), sp.coo_array(second)
    shape = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]
    _memory.require(48.0 * a.nnz * b.nnz, f"A field on {max(shape):,} pairs of nodes", _SMALLER)
    rows = np.add.outer(a.row.astype(np.int64) * b.shape[0], b.row).ravel()
    columns = np.add.outer(a.col.astype(np.int64) * b.shape[1], b.col).ravel()
    return sp.csr_array((np.outer(a.data, b.data).ravel(), (rows, columns)), shape=shape)


# ----------------------------------------------------------------------------------------------------------------------
# A graph with symmetric edge weights, from the forms in which users have them.


def _weighted_graph(given: Any) -> tuple[Domain, sp.csr_array]:
    """Return the domain and the symmetric edge weights W of a graph in any form, or of a square matrix."""
    is_matrix = sp.issparse(given) or hasattr(given, "__array__") or isinstance(given, list)
    domain = read_adjacency(given) if is_matrix else domain_of(given)
    if domain.weights is None:
        return domain, sp.csr_array(domain.adjacency().astype(float))
    return domain, _symmetric(domain, domain.weights)


def _symmetric(domain: Domain, given: sp.csr_array) -> sp.csr_array:
    """Make edge weights symmetric, or refuse them. Loops are dropped, and row standardisation is undone.

    An edge that goes only one way gets its weight both ways.
    """
    rows, sums = rows_of(given.indptr), given.sum(axis=1)
    loops = rows == given.indices
    if (wrong := ~loops & ~((given.data >= 0) & np.isfinite(given.data))).any():
        edge = tuple(domain.labels_of(np.array([rows[wrong][0], given.indices[wrong][0]])))
        raise ValueError(f"The edge {edge!r} has the weight {given.data[wrong][0]:g}, but needs a number of 0 or more")
    W = with_data(given, np.where(loops, 0.0, given.data)).copy()
    W.eliminate_zeros()
    if np.allclose(sums[sums > 0], 1, rtol=1e-5) and (_disagreement(W) is not None or ((W > 0) != (W.T > 0)).nnz):
        W = unstandardised(W)
    if (ends := _disagreement(W)) is not None:
        (i, j), edge = ends, tuple(domain.labels_of(ends))
        raise ValueError(
            f"The edge {edge!r} has the weight {given[i, j]:g} one way and {given[j, i]:g} the other. "
            "Make the weights symmetric, as (W + W.T) / 2 does."
        )
    return sp.csr_array(W.maximum(W.T))


def _disagreement(W: sp.csr_array) -> Ints | None:
    """Return the ends of an edge whose two directions have different weights, or None."""
    ratios = sp.coo_array(W.multiply(with_data(W, 1 / W.data).T))
    unequal = np.flatnonzero(np.abs(ratios.data - 1) > 1e-5)
    return np.array([ratios.row[unequal[0]], ratios.col[unequal[0]]]) if len(unequal) else None
