"""The covariance's parameters, by Fisher scoring on the restricted likelihood. The trend and the scale are profiled."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._regression._tables import TableLayout
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.fields._inference._search import bounded_step
from gmrf_enkf.fields._kriging._likelihood import Changes, sums_of
from gmrf_enkf.fields._kriging._matern import Process, change_with_smoothness, cubics
from gmrf_enkf.graphs._parents._dag import Dag

LEAST_NUGGET = 1e-8  # of the field's variance. It is above the error of the cubics, and keeps every matrix definite.
SMOOTHNESS = 0.05, 10.0  # Beyond these a field is white noise, or all but Gaussian in its correlation.
_MOST_NUGGET = 1e6
_RANGES = 1e-6, 100.0  # times the data's extent. Beyond the last, only the ratio of the variance to the range counts.
_MOST_STRETCH = 7.0  # the largest entry in the log of the metric's shape. That is a ratio of ranges of about 1000.
_FIRST_RANGES = 0.02, 0.1, 0.5  # times the extent, of which the search starts from the best. A judgement.
_FIRST_NUGGET = 0.1
_LONGEST_STEP = 1.5  # in each logarithm. A judgement.
_STEPS = 100  # A judgement: it takes about ten.
_HALVINGS = 8
_FLATTEST = 0.01  # of the information: the least curvature that a step may show. A judgement.
_NO_INFORMATION = 0.01  # on a logarithm, whose standard error is then 10
_ROWS = 2**12  # that are handled together


class Samples(NamedTuple):
    """Places in units of their extent, how many rows of data lie at each, and the means of those.

    The data are the values and then the trend's columns. `scatter` sums their products about each place's mean.
    """

    points: Floats
    repeats: Floats
    means: Floats
    scatter: Floats


class Family(NamedTuple):
    """θ holds the log of the nugget, the weights of `basis` in the log of the metric, and perhaps the log of ν."""

    basis: Floats
    smoothness: float | None

    @staticmethod
    def of(axes: int, anisotropic: bool, smoothness: float | None) -> "Family":
        """The first of the basis scales the range, and the others have no trace."""
        eye = np.eye(axes)
        shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(eye, 2)]
        stretches = [np.diag(eye[0] - other) for other in eye[1:]]
        return Family(np.array([-2 * eye, *(stretches + shears) * anisotropic]), smoothness)

    def bounds(self) -> Floats:
        ends = [np.log([LEAST_NUGGET, _MOST_NUGGET]), np.log(_RANGES)]
        ends += [np.array([-_MOST_STRETCH, _MOST_STRETCH])] * (len(self.basis) - 1)
        return np.transpose(ends + [np.log(SMOOTHNESS)] * (self.smoothness is None))

    def starts(self) -> list[Floats]:
        rest = [1.0] * (len(self.basis) - 1) + [0.5] * (self.smoothness is None)
        return [np.log([_FIRST_NUGGET, reach, *rest]) for reach in _FIRST_RANGES]

    def nu(self, theta: Floats) -> float:
        return self.smoothness or float(np.exp(theta[-1]))

    def root(self, theta: Floats) -> Floats:
        """The symmetric matrix that takes places to units of the range."""
        return scipy.linalg.expm(self._log_metric(theta) / 2)

    def changes(self, theta: Floats) -> Changes:
        inverse = self.root(-theta)
        forms = [inverse @ scipy.linalg.expm_frechet(self._log_metric(theta), each)[1] @ inverse for each in self.basis]
        return Changes(np.array(forms), np.empty((0, 5)) if self.smoothness else change_with_smoothness(self.nu(theta)))

    def _log_metric(self, theta: Floats) -> Floats:
        return np.tensordot(theta[1 : 1 + len(self.basis)], self.basis, 1)


class Evaluated(NamedTuple):
    """The log evidence at θ, and its gradient. The `information` has the log of the field's `variance` first.

    `covariance` is that of the trend's `coefficients`.
    """

    theta: Floats
    value: float
    gradient: Floats
    information: Floats
    variance: float
    coefficients: Floats
    covariance: Floats


def layouts_of(dag: Dag, most: int | None = None) -> list[TableLayout]:
    return [TableLayout(dag.start, dag.parents, np.arange(*span), most) for span in spans(len(dag.order), _ROWS)]


def evaluate(samples: Samples, family: Family, layouts: list[TableLayout], theta: Floats) -> Evaluated:
    """The values at one place differ from their mean by the noise alone."""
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


def maximise(
    samples: Samples, family: Family, layouts: list[TableLayout], starts: list[Floats], tolerance: float
) -> tuple[Evaluated, bool]:
    """The best point, and whether the next step would gain less than `tolerance`."""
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


def _step(at: Evaluated, last: Evaluated, family: Family) -> Floats:
    """Fisher's step within the bounds. The nugget's is a relative change, since the covariance is linear in it.

    The information is not the restricted likelihood's, and at long ranges it is far too large. So near the maximum,
    the curvature along the last step is the measured one.
    """
    scale = at.information[1:, 0]
    curvature = at.information[1:, 1:] - np.outer(scale, scale) / at.information[0, 0]
    moved = at.theta - last.theta
    if 0 < (expected := moved @ curvature @ moved) < 1:
        share = np.clip(moved @ (last.gradient - at.gradient) / expected, _FLATTEST, 1)
        curvature -= (1 - share) / expected * np.outer(curvature @ moved, curvature @ moved)
    ends = np.clip(family.bounds() - at.theta, -_LONGEST_STEP, _LONGEST_STEP)
    ends[:, 0] = np.expm1(2 * ends[:, 0]).clip(*np.expm1(family.bounds()[:, 0] - at.theta[0]))
    return bounded_step(curvature, at.gradient, ends)


def on_bounds(at: Evaluated, family: Family) -> Bools:
    """The parameters that have reached a bound. A nugget that is too small to matter has reached 0."""
    creeping = (np.arange(len(at.theta)) == 0) & (at.information[1, 1] < _NO_INFORMATION)
    return creeping | (np.abs(family.bounds() - at.theta).min(axis=0) < 1e-6)
