"""The value behind `POMM`: a field with one regression for each node, and the two ways of making one from data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, index_arrays, inverse_of, rows_of
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._parents._search import path_distances
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._levels import centre_of, fit_adaptive
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import with_stand_ins
from gmrf_enkf._regression._tables import TableLayout, packed, regress, table_spans
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo, serial_blas, spans, thread_map
from gmrf_enkf.errors import NotPositiveDefiniteError, TooLargeError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Triangular, backward, every_row, gram, solve_forward, variances_at

_AGREED = 1e-6  # the relative error up to which the factor of Q serves for the variances


class Units(NamedTuple):
    """The map from a standardised model's x to the state: state + mixing (scale ∘ (x − origin)).

    `mixing` adds back what other variables explain of each one. None stands for the identity.
    """

    state: Floats
    origin: Floats
    scale: Floats
    mixing: sp.csr_array | None

    def to_state(self, x: Floats) -> Floats:
        change = self.scale * (x - self.origin)
        return self.state + (change if self.mixing is None else self.mixing @ change)

    def from_state(self, state: Floats) -> Floats:
        from scipy.sparse.linalg import spsolve

        change = state - self.state if self.mixing is None else spsolve(self.mixing, state - self.state)
        return self.origin + change / np.where(self.scale > 0, self.scale, np.inf)


class Sequential(Field):
    """A field in which node k, given its parents, is N(η_k + Σ_j A_kj x_j, φ_k).

    The parameters are arranged as `structure.rows()` is. The mean and the precision are computed when first needed.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Parameters,
        frame: Axes = (),
        mean: Floats | None = None,
        units: Units | None = None,
    ) -> None:
        self.structure, self.parameters, self.domain, self.frame = structure, parameters, structure.domain, frame
        self.constraints, self.ordering, self._memo, self._given_mean = None, "fill", Memo(), mean
        self.units = units

    @staticmethod
    def around(structure: Structure, mean: Floats, weights: Floats, phi: Floats, frame: Axes = ()) -> Sequential:
        """Return the model with this mean, by setting the intercepts to η = (I − A) μ."""
        start, parents, order = structure.rows()
        eta = mean[order] - np.bincount(rows_of(start), weights * mean[order[parents]], len(mean))
        return Sequential(structure, Parameters(eta, weights, phi), frame, mean)

    @functools.cached_property
    def row_of_node(self) -> Ints:
        """Each node's row in the kernels' numbering."""
        return inverse_of(self.structure.rows().order)

    @functools.cached_property
    def mean(self) -> Floats:  # type: ignore[override]
        return self.models().means()[self.row_of_node, 0] if self._given_mean is None else self._given_mean

    @functools.cached_property
    def precision(self) -> sp.csr_array:  # type: ignore[override]
        return gram(self.root_by_row(), self.structure.pattern())

    def models(self) -> Models:
        """Return this model in the form that the kernels take, with one lane in use."""
        return Models.of(self.structure, [self.parameters])

    def weights(self) -> sp.csr_array:
        """Return the sparse matrix A, with its rows and columns in the nodes' order."""
        start, parents, order = self.structure.rows()
        by_row = sp.csr_array((self.parameters.weights, order[parents], start), shape=(len(self), len(self)))
        return by_row[self.row_of_node].sorted_indices()

    def root_by_row(self) -> sp.csr_array:
        """Return G = Φ^-½ (I − A), with Q = GᵀG. Its rows are the kernels', and its columns the nodes."""
        (start, parents, order), scale = self.structure.rows(), self.parameters.phi**-0.5
        values = np.insert(-self.parameters.weights * np.repeat(scale, np.diff(start)), start[:-1], scale)
        columns = np.insert(order[parents], start[:-1], order)
        return sp.csr_array((values, columns, start + np.arange(len(start))), shape=(len(self), len(self)))

    def covary(self, rows: Floats) -> Floats:
        """Return rows Σ, where Σ = (I − A)⁻¹ Φ (I − A)⁻ᵀ. That takes two triangular solves, and no factor."""
        matrices, found, one = self.models().matrices, np.empty(rows.shape), _lanes.zeros(1) + 1
        for first, stop in spans(len(rows), _lanes.WIDTH):
            packed = _lanes.pack(rows[first:stop, self.structure.rows().order])
            backward(matrices, every_row(matrices), one, packed, _lanes.zeros(1))
            solve_forward(matrices, packed)
            found[first:stop] = packed[self.row_of_node, : stop - first].T
        return found

    def variances(self) -> Floats:
        """Return the marginal variances by selected inversion, or else by a solve over each node's ancestors."""
        if self.has_sound_factor():
            return super().variances()
        (start, parents, _), (_, weights, phi) = self.structure.rows(), self.parameters
        return variances_at(Triangular(start, parents, weights, phi), np.arange(len(self)), 0.0)[self.row_of_node]

    def has_sound_factor(self) -> bool:
        """Compare a solve by the factor with one by the regressions. Forming Q squares the condition number."""

        def agree() -> bool:
            probe = np.random.default_rng(0).standard_normal((1, len(self))) * np.sqrt(self.precision.diagonal())
            try:
                found = self.factor().solve_rows(probe)
            except NotPositiveDefiniteError:
                return False
            exact, units = self.covary(probe), np.sqrt(self.precision.diagonal())
            return bool(np.abs((found - exact) * units).max() < _AGREED * np.abs(exact * units).max())

        return self._memo.get("sound factor", agree)

    def logdet(self) -> float:
        return -float(np.log(self.parameters.phi).sum())

    def _colour(self, noise: Floats) -> Floats:
        matrices = self.models().matrices
        for first, stop in spans(len(noise), _lanes.WIDTH):
            packed = _lanes.pack(noise[first:stop] * np.sqrt(self.parameters.phi))
            solve_forward(matrices, packed)
            noise[first:stop] = packed[self.row_of_node, : stop - first].T
        return noise


def on_edges(structure: Structure, A: sp.csr_array) -> Floats:
    """Return a matrix's weight for each edge, arranged as `structure.rows()` is. Refuse one that is on no edge."""
    n, (start, parents, order) = len(structure), structure.rows()
    if A.shape != (n, n):
        raise ValueError(f"weights has the shape {A.shape}, but there are {n} nodes")
    stray = sp.coo_array((A != 0) > structure.matrix())
    if stray.nnz:
        child, other = structure.domain.labels_of(np.array([stray.row[0], stray.col[0]]))
        raise ValueError(
            f"weights has an entry for {other!r} in the row of {child!r}, but that is not one of its parents"
        )
    return np.asarray(A[order[rows_of(start)], order[parents]]).ravel() if len(parents) else np.empty(0)


# ----------------------------------------------------------------------------------------------------------------------
# One model of an ensemble, as `POMM.fit` gives it.

_NO_SPREAD = 1e-12  # the standard deviation, relative to the values, that stands for none: φ must be positive
_DRAWS = 2048  # They estimate a variance to √(2 / 2048), which is 3%.


def fit_sequential(structure: Structure, members: Floats, frame: Axes) -> Sequential:
    """Return the centre of the adaptive prior's posterior, rescaled to the members' means and variances."""
    (mean, std), (start, parents, order) = moments(members), structure.rows()
    weights, phi = _standardised_regressions(structure, members)
    variances = _variances(Sequential.around(structure, 0 * mean, weights, phi))
    std = np.where(std > 0, std, _NO_SPREAD * np.where(mean, np.abs(mean), 1.0))
    scale = (std / np.sqrt(variances))[order]
    return Sequential.around(structure, mean, weights * scale[rows_of(start)] / scale[parents], phi * scale**2, frame)


def _standardised_regressions(structure: Structure, members: Floats) -> tuple[Floats, Floats]:
    """Return the weights and the conditional variances that the standardised members give.

    The edges of a node without spread get the weight 0.
    """
    varying, (_, parents, order) = has_spread(members), structure.rows()
    if len(parents) == 0 or not varying.any():
        return np.zeros(len(parents)), np.ones(len(order))
    among = structure if varying.all() else structure.among(varying)
    with serial_blas():
        model = Sequential(among, centre_of(fit_adaptive(among, with_stand_ins(members, varying))))
    return on_edges(structure, model.weights()), model.parameters.phi[model.row_of_node[order]]


def _variances(model: Sequential) -> Floats:
    """Return the variances of a model with the mean 0. If its factor is too large, estimate them from draws."""
    try:
        return model.variances()
    except TooLargeError:
        draws = (model.sample(_lanes.WIDTH, np.random.default_rng(seed)) for seed in range(_DRAWS // _lanes.WIDTH))
        return np.asarray(sum(np.square(group).sum(axis=0) for group in draws)) / _DRAWS


# ----------------------------------------------------------------------------------------------------------------------
# Vecchia's approximation: each node's regression on its parents, under a covariance function.

CovarianceFunction = Callable[..., Any]

_PAIRS = 2**18  # the pairs of places in one call of the covariance function
_SINGULAR = 1e-14  # A conditional variance below this share of the variance is rounding.


def vecchia_regressions(structure: Structure, covariance: CovarianceFunction, by_path: bool) -> tuple[Floats, Floats]:
    """Return the weights and the conditional variances, arranged as `structure.rows()` is.

    A family is a node with its parents. Families overlap, so the covariance function is called only once for each pair
    of nodes that meets in any family. Those pairs are the entries of Q.
    """
    domain = structure.domain
    start, parents, order = structure.rows()
    indptr, indices = index_arrays(sp.csr_array(sp.tril(structure.pattern(), format="csr")).sorted_indices())
    known = indptr, indices, _evaluate(structure, covariance, rows_of(indptr), indices, by_path)
    weights, variances = np.empty(len(parents)), np.empty(len(order))

    def of_span(span: tuple[int, int]) -> None:
        layout = TableLayout(start, parents, np.arange(*span))
        tables = _lanes.zeros(layout.offsets[-1])
        _fill(known, order, layout.families, layout.first, layout.offsets, tables)
        floors = _SINGULAR * np.abs(tables[layout.diagonal()])
        regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, variances)
        sound = np.logical_and.reduceat(tables[layout.diagonal()] ** 2 > floors, layout.first[:-1])
        variances[layout.rows[~sound]] = 0

    thread_map(of_span, table_spans(start))
    if not (variances > 0).all():
        node = domain.label(int(order[np.argmin(variances > 0)]))
        raise NotPositiveDefiniteError(
            f"The covariance of node {node!r} and its parents is singular, or not positive definite. Check that it "
            "is valid, and that no two nodes coincide. A very smooth one needs a small nugget at distance 0."
        )
    return weights, variances


def _evaluate(structure: Structure, covariance: CovarianceFunction, first: Ints, second: Ints, by_path: bool) -> Floats:
    """Return the user's covariance for each pair of nodes, and refuse any that is not finite."""
    if not callable(covariance):
        raise TypeError(f"covariance must be a function covariance(a, b), not {type(covariance).__name__}")
    values = (_of_paths if by_path else _of_places)(structure, covariance, first, second)
    if not np.isfinite(values).all():
        entry = np.argmin(np.isfinite(values))
        a, b = structure.domain.labels_of(np.array([first[entry], second[entry]]))
        raise ValueError(f"The covariance of the nodes {a!r} and {b!r} is {values[entry]}. Check it at distance 0 too.")
    return values


def _of_places(structure: Structure, covariance: CovarianceFunction, first: Ints, second: Ints) -> Floats:
    """Evaluate a covariance function of two places for each pair, after checking its symmetry on a few."""
    if (points := structure.domain.coordinates) is None:
        raise ValueError('from_covariance needs a graph with coordinates, or else distance="path"')

    def between(a: Ints, b: Ints) -> Floats:
        return _for_each_pair(covariance, "a, b", points[a], points[b])

    few = np.arange(0, len(first), -(-len(first) // 64))
    forth, back = between(first[few], second[few]), between(second[few], first[few])
    if (np.abs(forth - back) > 1e-6 * np.abs(forth).max()).any():
        raise ValueError("covariance(a, b) must equal covariance(b, a)")
    return np.concatenate([between(first[a:b], second[a:b]) for a, b in spans(len(first), _PAIRS)])


def _of_paths(structure: Structure, covariance: CovarianceFunction, first: Ints, second: Ints) -> Floats:
    """Evaluate a covariance function of the shortest path's length. Nodes that no path joins are independent."""
    rank = inverse_of(structure.dag.order)  # Each search starts from the later node, whose partners lie nearer.
    ends = np.where(rank[first] > rank[second], [first, second], [second, first])
    far = path_distances(structure.domain.lengths, *ends)
    values = np.zeros(len(first))
    values[far < np.inf] = _for_each_pair(covariance, "d", far[far < np.inf])
    return values


def _for_each_pair(covariance: CovarianceFunction, names: str, *arguments: Floats) -> Floats:
    """Call the user's covariance function, and check that it gives one value for each pair."""
    found = as_floats(covariance(*arguments), "The covariance")
    count = len(arguments[0])
    if found.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"covariance({names}) must give a value for each pair of places. For arrays of the shape "
            f"{arguments[0].shape} that is the shape {(count,)}, but it gave {found.shape}."
        )
    return found.ravel()


@kernel
def _fill(
    known: tuple[Ints, Ints, Floats], order: Ints, families: Ints, first: Ints, offsets: Ints, out: Floats
) -> None:
    """Write each family's covariance matrix into its lane of the packed tables. Padding gets the identity."""
    for group in range(len(first) - 1):
        for lane in range(_lanes.WIDTH):
            family = families[first[group] : first[group + 1], lane]
            table = out[offsets[group] :, lane]
            for i in range(len(family)):
                for j in range(i + 1):
                    real = family[i] >= 0 and family[j] >= 0
                    table[packed(i) + j] = _entry(known, order[family[i]], order[family[j]]) if real else i == j


@kernel
def _entry(known: tuple[Ints, Ints, Floats], a: int, b: int) -> float:
    """Look up the covariance of two nodes in a lower triangle in CSR form, by bisection."""
    indptr, indices, values = known
    low = indptr[max(a, b)]
    high = indptr[max(a, b) + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if indices[middle] < min(a, b) else (low, middle)
    return values[low]
