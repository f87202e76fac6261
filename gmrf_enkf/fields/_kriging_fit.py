"""The family of Matérn covariances, and Fisher scoring on Vecchia's approximation of the noisy values' likelihood.

That likelihood has a cheap gradient, so it brings the search near its end. From the top down, this file holds the
family, Fisher scoring, and the likelihood with its derivatives.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._space import FLAT
from gmrf_enkf._parents._dag import Dag
from gmrf_enkf._parents._search import build_tree, maxmin_in_tree, nearest_in_tree
from gmrf_enkf._regression._tables import TableLayout, factor, gather, packed
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import checkpoint, spans, thread_map
from gmrf_enkf.fields._matern_table import (
    LEAST_NUGGET,
    Process,
    change_with_smoothness,
    correlations,
    cubics,
    look_up,
    regressions,
)
from gmrf_enkf.linalg._lanes import WIDTH, load, splat, store


def maxmin_parents(points: Floats, count: int) -> Dag:
    """Order points by max-min distance, and give each its `count` nearest earlier points as parents."""
    _memory.require(60.0 * len(points) * min(count, len(points)), "Kriging", "Take fewer places or parents.")
    ties = np.arange(len(points))
    tree = build_tree(*FLAT.embed(points).rounded(), ties, nudged=True)
    order = maxmin_in_tree(tree, ties)
    return Dag(*nearest_in_tree(tree, order, min(count, len(points) - 1)), order)


# ----------------------------------------------------------------------------------------------------------------------
# The covariance's parameters, by Fisher scoring on the restricted likelihood. The trend and the scale are profiled.

SMOOTHNESS = 0.05, 10.0  # Beyond these a field is white noise, or all but Gaussian in its correlation.
# The median and the logarithm's standard deviation of the prior on an estimated smoothness. Measured: without it, the
# 95% intervals from 40 values hold 5 points less of the field.
_USUAL_SMOOTHNESS = 0.8, 0.7
_MOST_NUGGET = 1e6
_RANGES = 1e-6, 100.0  # times the data's extent. Beyond the last, only the ratio of the variance to the range counts.
_MOST_STRETCH = 7.0  # the largest entry in the log of the metric's shape. That is a ratio of ranges of about 1000.
_FIRST_RANGES = 0.02, 0.1, 0.5  # times the extent, of which the search starts from the best. A judgement.
_FIRST_NUGGET = 0.1
_LONGEST_STEP = 1.5  # in each logarithm. A judgement.
_STEPS = 100  # the most steps of Fisher scoring. A judgement: it takes about ten.
_HALVINGS = 8
_FLATTEST = 0.01  # of the information: the least curvature that a step may show. A judgement.
_NO_INFORMATION = 0.01  # With this information on a logarithm, its standard error is 10.
_ROWS = 2**12  # the nodes in one batch


class Samples(NamedTuple):
    """Rows of data, pooled by place. A row holds the value and then the trend's columns, and has a weight.

    `weights` holds the sum of the weights at each place, and `means` the weighted means. `scatter` sums the rows'
    weighted products about their place's mean. `logdet` is what pooling adds to the log determinant of the covariance.
    """

    points: Floats
    weights: Floats
    means: Floats
    scatter: Floats
    rows: int
    logdet: float

    @staticmethod
    def of(points: Floats, numbers: Ints, data: Floats, weights: Floats) -> Samples:
        """Pool the rows of `data`, each of which lies at the point with its number."""
        totals = np.bincount(numbers, weights).astype(float)
        means = sp.csr_array((weights / totals[numbers], (numbers, np.arange(len(numbers))))) @ data
        anomalies = (data - means[numbers]) * (np.bincount(numbers) > 1)[numbers, None]
        scatter = anomalies.T @ (weights[:, None] * anomalies)
        return Samples(points, totals, means, scatter, len(data), np.log(totals).sum() - np.log(weights).sum())

    def subset(self, most: int) -> Samples:
        """Return the means at no more than `most` places, which are drawn at random."""
        if len(self.points) <= most:
            return self
        kept = np.sort(np.random.default_rng(0).choice(len(self.points), most, replace=False))
        return Samples(self.points[kept], self.weights[kept], self.means[kept], 0 * self.scatter, most, 0.0)


class MaternFamily(NamedTuple):
    """The covariances to search among, as a function of the vector θ.

    `frame` takes places to axes on which the data have an extent of about 1. Those share one scale, but for the last
    ones, which are named in `further` and have a range each. Along the first `shaped` axes the range varies with the
    direction.

    θ holds the log of the nugget, which is the noise's variance over the field's. Then come the weights of the matrices
    in `basis`, whose sum is the log of the metric. The log of the smoothness ν comes last, unless `smoothness` is
    given.
    """

    frame: Floats
    shaped: int
    further: tuple[str, ...]
    smoothness: float | None

    @property
    def shared(self) -> int:
        """The number of axes that share one scale."""
        return len(self.frame) - len(self.further)

    @property
    def basis(self) -> Floats:
        """The matrices that scale the ranges, followed by those without a trace that shape them."""
        eye = np.eye(len(self.frame))
        scales = [-2 * np.diag(each) for each in (eye[: self.shared].sum(axis=0), *eye[self.shared :])]
        stretches = [np.diag(eye[0] - other) for other in eye[1 : self.shaped]]
        shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(eye[: self.shaped], 2)]
        return np.array(scales + stretches + shears)

    def bounds(self) -> Floats:
        """Return the lower and the upper bounds of θ, as two rows."""
        ends = [np.log([LEAST_NUGGET, _MOST_NUGGET])]
        ends += [np.log(_RANGES) if each.trace() else _MOST_STRETCH * np.array([-1, 1]) for each in self.basis]
        return np.transpose(ends + [np.log(SMOOTHNESS)] * (self.smoothness is None))

    def starts(self) -> list[Floats]:
        """Return the points without any shape, of which the best starts the search."""
        last = [_USUAL_SMOOTHNESS[0]] * (self.smoothness is None)
        ranges = ([reach if each.trace() else 1.0 for each in self.basis] for reach in _FIRST_RANGES)
        return [np.log([_FIRST_NUGGET, *own, *last]) for own in ranges]

    def like(self, other: MaternFamily, theta: Floats) -> Floats:
        """Return the point of this family that is nearest to another family's θ."""
        root = np.linalg.solve(self.frame, other.scaling(theta))
        sizes, axes = np.linalg.eigh(root @ root.T)
        weights = np.linalg.lstsq(
            self.basis.reshape(len(self.basis), -1).T, ((axes * np.log(sizes)) @ axes.T).ravel(), rcond=None
        )[0]
        return np.clip([theta[0], *weights, *[np.log(other.nu(theta))] * (self.smoothness is None)], *self.bounds())

    def log_prior(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """Return the log prior of θ, its gradient and its curvature. Only an estimated smoothness has a prior."""
        median, spread = _USUAL_SMOOTHNESS
        curvature = (np.arange(len(theta)) == len(theta) - 1) * (self.smoothness is None) / spread**2
        offset = theta - np.log(median)
        return -curvature @ offset**2 / 2, -curvature * offset, np.diag(curvature)

    def scaling(self, theta: Floats) -> Floats:
        """Return the matrix that takes a step between places to units of the range."""
        return self.frame @ self.root(theta)

    def nu(self, theta: Floats) -> float:
        """Return the smoothness ν."""
        return self.smoothness or float(np.exp(theta[-1]))

    def root(self, theta: Floats) -> Floats:
        """Return the metric's symmetric root, which takes the frame's axes to units of the range."""
        return scipy.linalg.expm(self._log_metric(theta) / 2)

    def changes(self, theta: Floats) -> Changes:
        """Return how the squared distances and the correlation change with each entry of θ."""
        inverse = self.root(-theta)
        forms = [inverse @ scipy.linalg.expm_frechet(self._log_metric(theta), each)[1] @ inverse for each in self.basis]
        return Changes(np.array(forms), np.empty((0, 5)) if self.smoothness else change_with_smoothness(self.nu(theta)))

    def _log_metric(self, theta: Floats) -> Floats:
        return np.tensordot(theta[1 : 1 + len(self.basis)], self.basis, 1)


class Evaluated(NamedTuple):
    """The log restricted likelihood plus the log prior at θ, and its gradient.

    The variance and the trend are profiled out. `information` is Fisher's, for the log of the field's `variance` and
    then θ.
    """

    theta: Floats
    value: float
    gradient: Floats
    information: Floats
    variance: float


def layouts_of(dag: Dag, most: int | None = None) -> list[TableLayout]:
    """Split the nodes into batches for the kernels. Each node keeps at `most` so many parents."""
    return [TableLayout(dag.start, dag.parents, np.arange(*span), most) for span in spans(len(dag.order), _ROWS)]


def evaluate(samples: Samples, family: MaternFamily, layouts: list[TableLayout], theta: Floats) -> Evaluated:
    """Evaluate the restricted likelihood at θ, with its gradient and its Fisher information.

    The values at one place differ from their mean by the noise alone, so only the means enter Vecchia's approximation.
    """
    nugget = np.exp(theta[0])
    process = Process(samples.points @ family.scaling(theta), nugget / samples.weights, cubics(family.nu(theta)))
    grams, logdets, information = sums_of(process, family.changes(theta), layouts, samples.means)
    spare = samples.rows - len(samples.points)
    grams[:2] += np.multiply.outer([1, -1], samples.scatter / nugget)
    logdets[:2] += spare * theta[0] + samples.logdet, spare
    information[0, 0] += spare / 2

    found = restricted(grams[0], logdets[0], samples.rows)
    residual = np.append(1, -found.coefficients)
    slopes = grams[1:] @ residual @ residual + (grams[1:, 1:, 1:] * found.covariance).sum(axis=(1, 2))
    prior, pull, curvature = family.log_prior(theta)
    whole = np.block([[samples.rows / 2, logdets[1:] / 2], [logdets[1:, None] / 2, information + curvature]])
    return Evaluated(
        theta, found.value + prior, pull - (slopes / found.variance + logdets[1:]) / 2, whole, found.variance
    )


class Restricted(NamedTuple):
    """The log restricted likelihood, the field's variance σ², and the trend's coefficients with their covariance."""

    value: float
    variance: float
    coefficients: Floats
    covariance: Floats


def restricted(gram: Floats, logdet: float, count: int, variance: float | None = None) -> Restricted:
    """Return the restricted likelihood of n = `count` values y with the covariance σ²C and p trend columns X.

    `gram` is [y X]ᵀC⁻¹[y X], and `logdet` is log det C. With s as the least (y − Xβ)ᵀC⁻¹(y − Xβ), minus twice the log
    likelihood is (n − p) log 2πσ² + s/σ² + log det C + log det XᵀC⁻¹X. Unless it is given, σ² = s / (n − p).
    """
    if not np.isfinite(gram).all():
        return Restricted(-np.inf, 1.0, np.zeros(len(gram) - 1), np.eye(len(gram) - 1))
    inverse = np.linalg.inv(gram[1:, 1:])
    coefficients = inverse @ gram[1:, 0]
    squares, freedom = gram[0, 0] - gram[0, 1:] @ coefficients, count - len(coefficients)
    variance = variance or squares / freedom
    with np.errstate(invalid="ignore"):
        deviance = freedom * np.log(2 * np.pi * variance) + squares / variance + logdet - np.linalg.slogdet(inverse)[1]
    return Restricted(float(np.nan_to_num(-deviance / 2, nan=-np.inf)), variance, coefficients, variance * inverse)


def kriged_in_turn(
    samples: Samples, family: MaternFamily, dag: Dag, theta: Floats
) -> tuple[Restricted, Floats, Floats]:
    """Krige each place's value from its parents' values. Return the likelihood, the errors and their variances."""
    nugget = np.exp(theta[0])
    process = Process(samples.points @ family.scaling(theta), nugget / samples.weights, cubics(family.nu(theta)))
    weights, variances = regressions(process, dag.start, dag.parents)
    errors = samples.means - sp.csr_array((weights, dag.parents, dag.start), (len(variances),) * 2) @ samples.means
    logdet = np.log(variances).sum() + (samples.rows - len(variances)) * theta[0] + samples.logdet
    found = restricted(errors.T @ (errors / variances[:, None]) + samples.scatter / nugget, logdet, samples.rows)
    return found, errors @ np.append(1, -found.coefficients), variances


def fisher_scoring(
    samples: Samples, family: MaternFamily, layouts: list[TableLayout], starts: list[Floats], tolerance: float
) -> tuple[Evaluated, bool]:
    """Climb from the best of the `starts`. Return the last point, and whether it converged.

    It has converged when the next step would gain less than `tolerance`.
    """
    best = max((evaluate(samples, family, layouts, theta) for theta in starts), key=lambda each: each.value)
    last = best
    for _ in range(_STEPS):
        step = _step(best, last, family)
        for _ in range(_HALVINGS):
            if best.gradient @ step < 2 * tolerance:
                return best, True
            theta = best.theta + np.append(np.log1p(step[0]), step[1:])
            if (tried := evaluate(samples, family, layouts, theta)).value > best.value:
                break
            step /= 2
        else:
            break
        last, best = best, tried
    return best, False


def _step(at: Evaluated, last: Evaluated, family: MaternFamily) -> Floats:
    """Return Fisher's step within the bounds. The nugget's is a relative change, as the covariance is linear in it.

    The information is that of the full likelihood and not of the restricted one, and at long ranges it is far too
    large. So near the maximum, the curvature along the last step is replaced by the measured one.
    """
    scale = at.information[1:, 0]
    curvature = at.information[1:, 1:] - np.outer(scale, scale) / at.information[0, 0]
    moved = at.theta - last.theta
    if 0 < (expected := moved @ curvature @ moved) < 1:
        share = np.clip(moved @ (last.gradient - at.gradient) / expected, _FLATTEST, 1)
        curvature -= (1 - share) / expected * np.outer(curvature @ moved, curvature @ moved)
    ends = np.clip(family.bounds() - at.theta, -_LONGEST_STEP, _LONGEST_STEP)
    ends[:, 0] = np.expm1(2 * ends[:, 0]).clip(*np.expm1(family.bounds()[:, 0] - at.theta[0]))
    return _bounded_step(curvature, at.gradient, ends)


def _bounded_step(curvature: Floats, slopes: Floats, ends: Floats) -> Floats:
    """Return the maximum of a quadratic between the lower and the upper bounds in the two rows of `ends`."""
    from scipy.optimize import lsq_linear

    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(sizes, 1e-12))
    return lsq_linear((axes * roots).T, slopes @ axes / roots, ends, "bvls").x


def on_bounds(theta: Floats, information: Floats, family: MaternFamily) -> Bools:
    """Return a mask of the parameters that reached a bound. A nugget that is too small to matter has reached 0."""
    creeping = (np.arange(len(theta)) == 0) & (information[1, 1] < _NO_INFORMATION)
    return creeping | (np.abs(family.bounds() - theta).min(axis=0) < 1e-6)


# ----------------------------------------------------------------------------------------------------------------------
# Vecchia's likelihood, with its gradient and its Fisher information, in one pass over the nodes (Guinness, 2021).
#
# Let L Lᵀ be the matrix of a family, with the node last, and e the last unit vector. Then g = L⁻ᵀ e is the node's row
# of the root of the precision. For a change C′ in the matrix, put u = L⁻¹ C′ g. The log of the node's conditional
# variance changes by eᵀu, and g by −L⁻ᵀ (u − e eᵀu / 2). Two changes have the information u₁ᵀu₂ − eᵀu₁ eᵀu₂ / 2.


class Changes(NamedTuple):
    """The derivatives of the correlation in the metric's parameters and in the smoothness.

    A parameter of the metric changes the squared length of a step h by hᵀ F h, where F is its matrix in `forms`.
    `smoothness` holds the cubics of the derivative in log ν, and has no rows if ν is given.
    """

    forms: Floats
    smoothness: Floats


class Sums(NamedTuple):
    """The sums over all nodes that make the likelihood, for the data D and the approximate precision Q.

    `grams` holds Dᵀ Q D, and `logdets` holds −log det Q. In both, the derivatives in θ follow along the first axis.
    """

    grams: Floats
    logdets: Floats
    information: Floats


def sums_of(process: Process, changes: Changes, layouts: list[TableLayout], data: Floats) -> Sums:
    """Return the likelihood's sums over all the nodes, with the batches on separate threads."""
    count = 1 + len(changes.forms) + (len(changes.smoothness) > 0)

    def of_layout(layout: TableLayout) -> Sums:
        checkpoint()
        rows = np.empty((layout.rows.size // WIDTH, 1 + count, data.shape[1], WIDTH))
        pivots = np.empty((len(rows), 1 + count, WIDTH))
        products = np.empty((len(rows), count * count, WIDTH))
        _whiten(process, changes, layout.families, layout.first, data, rows, pivots, products)
        rows, pivots, products = (_by_node(each)[..., : layout.count] for each in (rows, pivots, products))
        grams = rows @ rows[0].T
        grams[1:] += grams[1:].swapaxes(1, 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            pivots[0] = 2 * np.log(pivots[0])
        return Sums(
            grams, pivots.sum(axis=1), products.sum(axis=1).reshape(count, count) - pivots[1:] @ pivots[1:].T / 2
        )

    return Sums(*(np.sum(parts, axis=0) for parts in zip(*thread_map(of_layout, layouts), strict=True)))


def _by_node(by_group: Floats) -> Floats:
    """Turn an array of the shape (groups, ..., lanes) into one of the shape (..., nodes)."""
    return np.moveaxis(by_group, 0, -2).reshape(*by_group.shape[1:-1], -1)


@kernel
def _whiten(
    process: Process,
    changes: Changes,
    families: Ints,
    first: Ints,
    data: Floats,
    rows: Floats,
    pivots: Floats,
    products: Floats,
) -> None:
    """Compute the terms of the likelihood for each group of families, with one family in each lane.

    `rows` gets gᵀ times the data, and then its derivatives. `pivots` gets L's last pivot, and then each eᵀu. `products`
    gets the inner products of the u.
    """
    count = pivots.shape[1] - 1
    widest = 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    matrices = np.empty((4, packed(widest), WIDTH))
    L = matrices[0]
    squares = matrices[1]
    slopes = matrices[2]
    change = matrices[3]
    places = np.empty((widest * process.points.shape[1], WIDTH))
    block = np.empty((widest * data.shape[1], WIDTH))
    vectors = np.empty((1 + count, widest, WIDTH))
    for group in range(len(first) - 1):
        family = families[first[group] : first[group + 1]]
        last = len(family) - 1
        correlations(process, family, places, squares, L, slopes)
        factor(L, len(family))
        store(pivots[group], 0, load(L, packed(last) + last))
        g = vectors[0]
        for i in range(len(family)):
            store(g, i, 1.0 * (i == last))
            for lane in range(WIDTH):
                vectors[1, i, lane] = process.nuggets[max(family[i, lane], 0)]
        _solve_upper(L, g, last)
        for i in range(len(family)):
            store(vectors[1], i, load(vectors[1], i) * load(g, i))
        for k in range(len(changes.forms)):
            _change_with_metric(changes.forms[k], places, slopes, change, len(family))
            _multiply(change, g, vectors[2 + k], len(family))
        if len(changes.smoothness):
            look_up(changes.smoothness, squares[: packed(len(family))], change, slopes)
            _multiply(change, g, vectors[count], len(family))
        _differentiate(L, vectors, last, pivots[group], products[group])
        gather(family, data, block)
        for k in range(1 + count):
            _apply(vectors[k], block, len(family), rows[group, k])


@kernel
def _differentiate(L: Floats, vectors: Floats, last: int, pivots: Floats, products: Floats) -> None:
    """Turn each vector after the first from C′ g into u, and then into the change in g."""
    count = len(vectors) - 1
    for k in range(count):
        u = vectors[1 + k]
        for i in range(last + 1):
            total = load(u, i)
            for j in range(i):
                total -= load(L, packed(i) + j) * load(u, j)
            store(u, i, total / load(L, packed(i) + i))
        store(pivots, 1 + k, load(u, last))
        for m in range(k + 1):
            total = splat(0.0)
            for i in range(last + 1):
                total += load(u, i) * load(vectors[1 + m], i)
            store(products, k * count + m, total)
            store(products, m * count + k, total)
    for k in range(count):
        u = vectors[1 + k]
        for i in range(last + 1):
            store(u, i, load(u, i) * (-0.5 if i == last else -1.0))
        _solve_upper(L, u, last)


@kernel
def _solve_upper(L: Floats, x: Floats, last: int) -> None:
    """Replace x with L⁻ᵀ x, where L is packed and has the rows up to `last`."""
    for i in range(last, -1, -1):
        value = load(x, i) / load(L, packed(i) + i)
        store(x, i, value)
        for j in range(i):
            store(x, j, load(x, j) - load(L, packed(i) + j) * value)


@kernel
def _change_with_metric(form: Floats, places: Floats, slopes: Floats, out: Floats, width: int) -> None:
    """Write the derivative of a family's packed matrix in the metric's parameter with this `form`."""
    axes = len(form)
    for i in range(width):
        for j in range(i + 1):
            total = splat(0.0)
            for a in range(axes):
                gap = load(places, i * axes + a) - load(places, j * axes + a)
                for b in range(axes):
                    total += form[a, b] * gap * (load(places, i * axes + b) - load(places, j * axes + b))
            store(out, packed(i) + j, total * load(slopes, packed(i) + j))


@kernel
def _multiply(matrix: Floats, x: Floats, out: Floats, width: int) -> None:
    """Write matrix x into `out`, where the matrix is packed and symmetric, and its diagonal is 0."""
    for i in range(width):
        total = splat(0.0)
        for j in range(i):
            entry = load(matrix, packed(i) + j)
            total += entry * load(x, j)
            store(out, j, load(out, j) + entry * load(x, i))
        store(out, i, total)


@kernel
def _apply(weights: Floats, block: Floats, width: int, out: Floats) -> None:
    """Write the weighted sum of a family's rows of data into `out`."""
    for column in range(len(out)):
        total = splat(0.0)
        for i in range(width):
            total += load(weights, i) * load(block, i * len(out) + column)
        store(out, column, total)
