"""Estimating a Matérn field's parameters, by Fisher scoring on Vecchia's approximation of the restricted likelihood.

From the top down, this file holds the stages of the search, Fisher scoring, the likelihood with its derivatives, and
the table of the Matérn correlation.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._space import FLAT
from gmrf_enkf._parents._dag import Dag
from gmrf_enkf._parents._search import build_tree, maxmin_in_tree, nearest_in_tree
from gmrf_enkf._regression._tables import TableLayout, factor, gather, packed
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf._runtime._threads import checkpoint, spans, thread_map
from gmrf_enkf.linalg._lanes import WIDTH, load, splat, store

_ROUGH_PARENTS = 8  # for the first steps, which then cost a tenth as much
_ROUGH_GAIN = 1e-4  # the gain for each sample at which the first steps end. A judgement.
# The gain for each sample at which the search ends. With 10⁵ samples that is within a seventh of a standard error.
_LAST_GAIN = 1e-7
_DERIVATIVE_STEP = 1e-5  # the step in θ for the derivatives of the reported parameters


class Estimate(NamedTuple):
    """The best point of the search, and its parameters and standard errors in the user's terms.

    `scaling` takes a step between places to units of the range.
    """

    best: Evaluated
    scaling: Floats
    parameters: dict[str, float]
    errors: dict[str, float]


def estimate(samples: Samples, family: MaternFamily, extents: Floats, parents: int | Dag) -> Estimate:
    """Estimate the covariance, first roughly with few parents and then with all of them.

    Unless the parents are given, an anisotropic field has them chosen again under the metric of the rough estimate.
    """
    count = len(samples.points)
    again = not isinstance(parents, Dag) and len(family.basis) > 1
    dag = parents if isinstance(parents, Dag) else maxmin_parents(samples.points, _ROUGH_PARENTS if again else parents)
    rough, _ = fisher_scoring(samples, family, layouts_of(dag, _ROUGH_PARENTS), family.starts(), _ROUGH_GAIN * count)
    if again and not isinstance(parents, Dag):
        dag = maxmin_parents(samples.points @ family.root(rough.theta), parents)
    best, converged = fisher_scoring(samples, family, layouts_of(dag), [rough.theta], _LAST_GAIN * count)
    if not converged:
        warn("The search for the covariance's parameters did not converge. Try a given smoothness, or more parents.")

    def reported(logs: Floats) -> Floats:
        return np.array([*_described(family, extents, logs).values()])

    logs = np.append(np.log(best.variance), best.theta)
    free = np.append(True, ~on_bounds(best, family))
    slopes = np.array(
        [reported(logs + step) - reported(logs - step) for step in _DERIVATIVE_STEP * np.eye(len(logs))[free]]
    )
    information = best.information[np.ix_(free, free)]
    variances = (slopes * np.linalg.solve(information + 1e-12 * np.eye(free.sum()), slopes)).sum(axis=0)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan)) / (2 * _DERIVATIVE_STEP)
    parameters = _described(family, extents, logs)
    named = dict(zip(parameters, errors.tolist(), strict=True)) | ({} if free[1] else {"noise": np.nan})
    return Estimate(best, family.root(best.theta) / extents[:, None], parameters, named)


def maxmin_parents(points: Floats, count: int, known: int = 0) -> Dag:
    """Order points by max-min distance, and give each its `count` nearest earlier points as parents.

    The first `known` points come before all others, and get no parents.
    """
    _memory.require(40.0 * (len(points) - known) * min(count, len(points)), "Kriging", "Take fewer places or parents.")
    rounded, periods = FLAT.embed(points).rounded()
    ties = np.arange(len(points) - known)
    tree = build_tree(rounded[known:], periods, ties)
    order = np.append(np.arange(known), known + maxmin_in_tree(tree, ties)).astype(np.int32)
    tree = build_tree(rounded, periods, np.arange(len(points))) if known else tree
    return Dag(*nearest_in_tree(tree, order, min(count, len(points) - 1), known), order)


def _described(family: MaternFamily, extents: Floats, logs: Floats) -> dict[str, float]:
    """Return the parameters under the user's names. `logs` holds the log of the field's variance, and then θ."""
    axes, sizes, _ = np.linalg.svd(extents[:, None] * family.root(-logs[1:]))
    found = {"std": np.exp(logs[0] / 2), "range": sizes[0]}
    if len(family.basis) > 1:
        found |= {f"range_{number}": size for number, size in enumerate(sizes[1:], 2)}
        longest = axes[:, 0] * np.copysign(1, axes[0, 0])
        found["angle"] = np.degrees(np.arctan2(longest[1], longest[0]))
        if len(axes) == 3:
            found["dip"] = np.degrees(np.arcsin(longest[2]))
            found["roll"] = np.degrees(np.arctan(axes[2, 1] / (np.cross(longest, axes[:, 1])[2] or 1e-300)))
    found |= {"noise": np.exp(logs[:2].sum() / 2), "smoothness": family.nu(logs)}
    return {name: float(value) for name, value in found.items()}


# ----------------------------------------------------------------------------------------------------------------------
# The covariance's parameters, by Fisher scoring on the restricted likelihood. The trend and the scale are profiled.

LEAST_NUGGET = 1e-8  # of the field's variance. It is above the error of the cubics, and keeps every matrix definite.
SMOOTHNESS = 0.05, 10.0  # Beyond these a field is white noise, or all but Gaussian in its correlation.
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
    """The data to fit: places in units of their extent, the number of rows at each, and the means of those rows.

    A row holds the value and then the trend's columns. `scatter` sums the rows' products about their place's mean.
    """

    points: Floats
    repeats: Floats
    means: Floats
    scatter: Floats


class MaternFamily(NamedTuple):
    """The covariances to search among, as a function of the vector θ.

    θ holds the log of the nugget, which is the noise's variance over the field's. Then come the weights of the matrices
    in `basis`, whose sum is the log of the metric. The log of the smoothness ν comes last, unless `smoothness` is
    given.
    """

    basis: Floats
    smoothness: float | None

    @staticmethod
    def of(axes: int, anisotropic: bool, smoothness: float | None) -> MaternFamily:
        """Make the family. The first matrix of its basis scales the range, and the others have no trace."""
        eye = np.eye(axes)
        shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(eye, 2)]
        stretches = [np.diag(eye[0] - other) for other in eye[1:]]
        return MaternFamily(np.array([-2 * eye, *(stretches + shears) * anisotropic]), smoothness)

    def bounds(self) -> Floats:
        """Return the lower and the upper bounds of θ, as two rows."""
        ends = [np.log([LEAST_NUGGET, _MOST_NUGGET]), np.log(_RANGES)]
        ends += [np.array([-_MOST_STRETCH, _MOST_STRETCH])] * (len(self.basis) - 1)
        return np.transpose(ends + [np.log(SMOOTHNESS)] * (self.smoothness is None))

    def starts(self) -> list[Floats]:
        """Return the isotropic points of which the best starts the search."""
        rest = [1.0] * (len(self.basis) - 1) + [0.5] * (self.smoothness is None)
        return [np.log([_FIRST_NUGGET, reach, *rest]) for reach in _FIRST_RANGES]

    def nu(self, theta: Floats) -> float:
        """Return the smoothness ν."""
        return self.smoothness or float(np.exp(theta[-1]))

    def root(self, theta: Floats) -> Floats:
        """Return the metric's symmetric square root, which takes places to units of the range."""
        return scipy.linalg.expm(self._log_metric(theta) / 2)

    def changes(self, theta: Floats) -> Changes:
        """Return how the squared distances and the correlation change with each entry of θ."""
        inverse = self.root(-theta)
        forms = [inverse @ scipy.linalg.expm_frechet(self._log_metric(theta), each)[1] @ inverse for each in self.basis]
        return Changes(np.array(forms), np.empty((0, 5)) if self.smoothness else change_with_smoothness(self.nu(theta)))

    def _log_metric(self, theta: Floats) -> Floats:
        return np.tensordot(theta[1 : 1 + len(self.basis)], self.basis, 1)


class Evaluated(NamedTuple):
    """The log restricted likelihood at θ and its gradient, with the variance and the trend profiled out.

    `information` is Fisher's, for the log of the field's `variance` and then θ. `covariance` is that of the trend's
    `coefficients`.
    """

    theta: Floats
    value: float
    gradient: Floats
    information: Floats
    variance: float
    coefficients: Floats
    covariance: Floats


def layouts_of(dag: Dag, most: int | None = None) -> list[TableLayout]:
    """Split the nodes into batches for the kernels. Each node keeps at `most` so many parents."""
    return [TableLayout(dag.start, dag.parents, np.arange(*span), most) for span in spans(len(dag.order), _ROWS)]


def evaluate(samples: Samples, family: MaternFamily, layouts: list[TableLayout], theta: Floats) -> Evaluated:
    """Evaluate the restricted likelihood at θ, with its gradient and its Fisher information.

    The values at one place differ from their mean by the noise alone, so only the means enter Vecchia's approximation.
    """
    nugget = np.exp(theta[0])
    count = samples.repeats.sum()
    process = Process(samples.points @ family.root(theta), nugget / samples.repeats, cubics(family.nu(theta)))
    grams, logdets, information = sums_of(process, family.changes(theta), layouts, samples.means)
    spare = count - len(samples.repeats)
    grams[:2] += np.multiply.outer([1, -1], samples.scatter / nugget)
    logdets[:2] += spare * theta[0] + np.log(samples.repeats).sum(), spare
    information[0, 0] += spare / 2

    inverse = np.linalg.inv(grams[0, 1:, 1:])
    coefficients = inverse @ grams[0, 1:, 0]
    residual = np.append(1, -coefficients)
    squares = grams @ residual @ residual
    freedom = count - len(coefficients)
    variance = squares[0] / freedom
    with np.errstate(invalid="ignore"):
        value = -(freedom * (np.log(2 * np.pi * variance) + 1) + logdets[0] - np.linalg.slogdet(inverse)[1]) / 2
    gradient = -(squares[1:] / variance + logdets[1:] + (grams[1:, 1:, 1:] * inverse).sum(axis=(1, 2))) / 2
    whole = np.block([[count / 2, logdets[1:] / 2], [logdets[1:, None] / 2, information]])
    return Evaluated(
        theta, np.nan_to_num(value, nan=-np.inf), gradient, whole, variance, coefficients, variance * inverse
    )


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


def on_bounds(at: Evaluated, family: MaternFamily) -> Bools:
    """Return a mask of the parameters that reached a bound. A nugget that is too small to matter has reached 0."""
    creeping = (np.arange(len(at.theta)) == 0) & (at.information[1, 1] < _NO_INFORMATION)
    return creeping | (np.abs(family.bounds() - at.theta).min(axis=0) < 1e-6)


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


# ----------------------------------------------------------------------------------------------------------------------
# The Matérn correlation as a table of cubics in the squared distance, and a family's matrices under it.
#
# A cubic's number is the leading bits of the squared distance, so a kernel needs no root, logarithm or Bessel function.

_SHIFT = 46  # leaves 64 cubics an octave, whose error is below 1e-9
_FIRST, _LAST = (int(np.float64(square).view(np.int64)) >> _SHIFT for square in (2.0**-70, 2.0**10))
_KNOTS = (np.arange(_FIRST, _LAST + 2) << _SHIFT).view(np.float64)
_SMOOTHNESS_STEP = 1e-3  # the step in log ν for the correlation's derivative


@functools.lru_cache(4)
def cubics(smoothness: float) -> Floats:
    """Tabulate the Matérn correlation as Hermite cubics in the squared distance, in the shape (knots, 5).

    A row holds the knot, and the cubic's four Taylor coefficients there. With t = √(8ν) d for the distance d in ranges,
    the correlation is 2^(1 − ν) t^ν K_ν(t) / Γ(ν).
    """
    from scipy.special import gammaln, kv

    t = np.sqrt(8 * smoothness * _KNOTS)
    power = np.exp((1 - smoothness) * np.log(2) + smoothness * np.log(t) - gammaln(smoothness))
    with np.errstate(invalid="ignore"):  # A smooth correlation is 1 to rounding where K overflows.
        values = np.nan_to_num(power * kv(smoothness, t), nan=1, posinf=1)
        slopes = np.nan_to_num(-power * kv(smoothness - 1, t) * t / (2 * _KNOTS), neginf=0)
    widths = np.diff(_KNOTS)
    early, late = (np.diff(values) / widths - each for each in (slopes[:-1], slopes[1:]))
    terms = [_KNOTS[:-1], values[:-1], slopes[:-1], (2 * early + late) / widths, -(early + late) / widths**2]
    table = np.column_stack(terms)
    table[0, 1:] = 1, 0, 0, 0
    table[-1, 1:] = 0
    return table


def change_with_smoothness(smoothness: float) -> Floats:
    """Tabulate the correlation's derivative in log ν, as `cubics` tabulates the correlation."""
    table = (cubics(smoothness * np.exp(_SMOOTHNESS_STEP)) - cubics(smoothness * np.exp(-_SMOOTHNESS_STEP))) / (
        2 * _SMOOTHNESS_STEP
    )
    table[:, 0] = _KNOTS[:-1]
    return table


class Process(NamedTuple):
    """A Matérn field with noise: points in units of the range, their nuggets, and the table of `cubics`."""

    points: Floats
    nuggets: Floats
    table: Floats


@kernel
def correlations(process: Process, family: Ints, places: Floats, squares: Floats, out: Floats, slopes: Floats) -> None:
    """Write a group of families' packed matrices to `out`, and their derivatives in d² to `slopes`.

    It also leaves the squared distances d² in `squares`, and the coordinates in `places`, which has a row for each
    member of a family and each axis. Padding lies so far away that it is independent.
    """
    points, nuggets, table = process
    axes = points.shape[1]
    for i in range(len(family)):
        for lane in range(WIDTH):
            for axis in range(axes):
                places[i * axes + axis, lane] = points[family[i, lane], axis] if family[i, lane] >= 0 else 1e9 * (i + 1)
        for j in range(i + 1):
            total = splat(0.0)
            for axis in range(axes):
                gap = load(places, i * axes + axis) - load(places, j * axes + axis)
                total += gap * gap
            store(squares, packed(i) + j, total)
    look_up(table, squares[: packed(len(family))], out, slopes)
    for i in range(len(family)):
        for lane in range(WIDTH):
            out[packed(i) + i, lane] += nuggets[max(family[i, lane], 0)]


@kernel
def look_up(table: Floats, squares: Floats, values: Floats, slopes: Floats) -> None:
    """Evaluate the tabulated cubics and their slopes at these squared distances."""
    bits = squares.view(np.int64)
    for entry in range(len(squares)):
        for lane in range(WIDTH):
            row = np.uint64(min(max(bits[entry, lane] >> _SHIFT, _FIRST), _LAST) - _FIRST)
            values[entry, lane], slopes[entry, lane] = _cubic(table, row, squares[entry, lane] - table[row, 0])


@inlined_kernel
def _cubic(table: Floats, row: Any, x: float) -> tuple[float, float]:
    """Return the value and the slope of one row's cubic, at the distance x from its knot."""
    value = table[row, 1] + x * (table[row, 2] + x * (table[row, 3] + x * table[row, 4]))
    return value, table[row, 2] + x * (2 * table[row, 3] + 3 * x * table[row, 4])


@kernel
def fill(process: Process, families: Ints, first: Ints, offsets: Ints, tables: Floats) -> None:
    """Write the packed matrices of all the groups in a layout into `tables`."""
    for group in range(len(first) - 1):
        family, table = families[first[group] : first[group + 1]], tables[offsets[group] : offsets[group + 1]]
        places = np.empty((len(family) * process.points.shape[1], WIDTH))
        correlations(process, family, places, np.empty_like(table), table, np.empty_like(table))
