"""The search for a kriging model's covariance: choosing its family, and maximising the restricted likelihood.

`estimate` takes three steps. Fisher scoring on the noisy values' own Vecchia likelihood fits each candidate family. The
errors of prediction choose among those. That likelihood cannot average heavy noise away, so the winner is then polished
on the exact likelihood, or for many places on that of the latent field.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, inverse_of
from gmrf_enkf._parents._dag import Dag
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError
from gmrf_enkf.fields._kriging_fit import (
    Evaluated,
    MaternFamily,
    Restricted,
    Samples,
    evaluate,
    fisher_scoring,
    kriged_in_turn,
    layouts_of,
    maxmin_parents,
    on_bounds,
    restricted,
)
from gmrf_enkf.fields._latent import DenseField, LatentField, Parents
from gmrf_enkf.fields._matern_table import LEAST_NUGGET, Process, cubics

DENSE_PLACES = 3000  # up to which the fit is exact. A judgement: it then takes a few seconds.
USUAL_PARENTS = 30
_ROUGH_PARENTS = 8  # for the first steps, which then cost a tenth as much
_ROUGH_GAIN = 1e-4  # the gain for each sample at which the first steps end. A judgement.
# The gain for each sample at which Fisher scoring ends. With 10⁵ samples that is within a seventh of a standard error.
_LAST_GAIN = 1e-7
_POLISHED_GAIN = 1e-5  # the same for the polish, whose steps cost far more
# The gap for each sample between the two likelihoods, below which the noise is too light to need a polish. A judgement.
_SAME_LIKELIHOOD = 1e-3
_LEAST_CURVATURE = 0.25  # that the polish starts from, so that its first step is not far too long. A judgement.
_POLISH_STEP = 1e-3  # the step of its finite differences, in standard errors
_POLISH_STEPS = 50  # A judgement: it takes from one to ten.
_CURVATURE_STEP = 0.02  # the step in each logarithm for the likelihood's second differences
_DERIVATIVE_STEP = 1e-5  # the step in θ for the derivatives of the reported parameters
_CHOOSING_PLACES = 20_000  # that choose the anisotropy. A judgement: a gain of 1% in the error then shows.
_CONVINCING = 1.645  # standard errors by which squared errors must be lower: a one-sided test at 5%
_FIRST_SCALE = 300  # places at the start of the order that count about alike, since fewer would be noise. A judgement.
_SAFE_SMOOTHNESS = 0.5  # that of the exponential covariance, which is the usual choice for real data


class Rows(NamedTuple):
    """The data to fit: the distinct `points`, and for each value its point's number, its row and its `known` noise.

    A row of `data` holds the value and then the trend's columns. `known` is a variance, in the values' units squared.
    """

    points: Floats
    numbers: Ints
    data: Floats
    known: Floats

    def pooled(self, weights: Floats) -> Samples:
        """Pool the rows at each place under these weights."""
        return Samples.of(self.points, self.numbers, self.data, weights)

    def nuggets(self, theta: Floats, variance: float | None) -> Floats:
        """Return each value's whole noise variance, over the field's `variance`."""
        return np.exp(theta[0]) + self.known / (variance or 1)


class Estimate(NamedTuple):
    """The fitted covariance, with its parameters and standard errors in the user's terms.

    `scaling` takes a step between places to units of the range. `nuggets` is as for `Rows.nuggets`.
    """

    best: Restricted
    scaling: Floats
    nuggets: Floats
    parameters: dict[str, float]
    errors: dict[str, float]


class _Candidate(NamedTuple):
    """A family with the point that Fisher scoring reached, and the parents that it used."""

    family: MaternFamily
    at: Evaluated
    dag: Dag
    converged: bool


def estimate(rows: Rows, families: list[MaternFamily], parents: int | Dag | None) -> Estimate:
    """Choose among the `families`, of which a second is anisotropic, and estimate the parameters.

    `parents` is their number, the user's own design, or None for an exact fit where the places are few enough.
    """
    known = rows.known + np.median(rows.known[rows.known > 0]) if rows.known.any() else np.ones(len(rows.data))
    samples = rows.pooled(np.median(known) / known)
    is_small = len(rows.points) <= DENSE_PLACES
    family, at, dag, converged = _best_candidate(samples, families, USUAL_PARENTS if parents is None else parents)

    likelihood = _Likelihood(rows, family, None if parents is None and is_small else dag)
    logs, information = np.append(np.log(at.variance), at.theta), at.information
    if isinstance(parents, Dag) and not rows.known.any():
        best = kriged_in_turn(samples, family, dag, at.theta)[0]
    else:
        gap = abs(likelihood.objective(logs) - at.value)
        if rows.known.any() or not gap < _SAME_LIKELIHOOD * len(rows.data) * (not is_small):
            logs, converged = _polished(likelihood, logs, information, family)
            information = evaluate(samples, family, layouts_of(dag), logs[1:]).information
        best = likelihood.at(logs)
        logs[0] = np.log(best.variance)
        information = _curvature(likelihood.objective, logs) if rows.known.any() else information
    if not converged:
        warn("The search for the covariance's parameters did not converge. Try a given smoothness, or more parents.")
    nuggets = rows.nuggets(logs[1:], best.variance)
    return Estimate(
        best, family.scaling(logs[1:]), nuggets, _described(family, logs), _errors(family, logs, information)
    )


def _best_candidate(samples: Samples, families: list[MaternFamily], parents: int | Dag) -> _Candidate:
    """Choose the anisotropy and then the smoothness, and finish the winner's Fisher scoring.

    With many places the candidates are fitted with few parents, and the anisotropy is chosen on a subset.
    """
    count = len(samples.points)
    most = None if count <= DENSE_PLACES else _ROUGH_PARENTS
    few = samples if isinstance(parents, Dag) else samples.subset(_CHOOSING_PLACES)

    def dag_for(own: Samples, family: MaternFamily, theta: Floats, most: int | None) -> Dag:
        if isinstance(parents, Dag):
            return parents
        return maxmin_parents(own.points @ family.scaling(theta), min(parents, most or parents))

    def scored(own: Samples, family: MaternFamily, dag: Dag, starts: list[Floats], most: int | None) -> _Candidate:
        gain = (_LAST_GAIN if most is None else _ROUGH_GAIN) * len(own.points)
        at, converged = fisher_scoring(own, family, layouts_of(dag, most), starts, gain)
        return _Candidate(family, at, dag, converged)

    fits: list[_Candidate] = []
    for family in families:
        starts = family.starts() + [family.like(each.family, each.at.theta) for each in fits]
        theta = scored(few, family, dag_for(few, family, starts[0], _ROUGH_PARENTS), starts, _ROUGH_PARENTS).at.theta
        fits.append(scored(few, family, dag_for(few, family, theta, most), [theta], most))  # under its own metric
    # The likelihood alone can rest on one or two extreme values, so the errors must fall too.
    penalty = (len(fits[-1].at.theta) - len(fits[0].at.theta)) * np.log(few.rows) / 2  # Schwarz's criterion
    is_likelier = fits[-1].at.value - fits[0].at.value > penalty
    best = fits[-1] if is_likelier and _predicts_better(few, fits[-1], fits[0], relative=True) else fits[0]
    if most:
        best = scored(samples, best.family, dag_for(samples, best.family, best.at.theta, None), [best.at.theta], most)
    # The likelihood is decided by the shortest distances. Where a field is smooth at those, yet varies at all scales, a
    # smooth fit gets a short range and cannot bridge a gap.
    if best.family.smoothness is None and best.family.nu(best.at.theta) > _SAFE_SMOOTHNESS:
        family = best.family._replace(smoothness=_SAFE_SMOOTHNESS)
        rough = scored(samples, family, best.dag, [best.at.theta[:-1]], most)
        best = rough if _predicts_better(samples, rough, best, relative=False) else best
    return scored(samples, best.family, best.dag, [best.at.theta], None) if most else best


def _predicts_better(samples: Samples, first: _Candidate, second: _Candidate, relative: bool) -> bool:
    """Judge whether the first candidate's squared errors are below the second's beyond doubt, over all scales.

    Each place is predicted from earlier ones in the max-min order, so the early places test long distances and the late
    ones short distances. The weight 1 / rank gives each halving of the distance the same say. If `relative`, each
    error counts in units of its expected size. Otherwise the long distances count most, since their errors are largest.
    """
    _, errors, variances = kriged_in_turn(samples, first.family, first.dag, first.at.theta)
    _, others, other_variances = kriged_in_turn(samples, second.family, first.dag, second.at.theta)
    usual = variances * first.at.variance + other_variances * second.at.variance if relative else 1.0
    gains = (others**2 - errors**2) / (usual * (inverse_of(first.dag.order) + _FIRST_SCALE))
    return bool(gains.sum() > _CONVINCING * np.linalg.norm(gains - gains.mean()))


class _Likelihood:
    """The restricted likelihood of the rows: exact, or through the latent field on a `dag`.

    It is a function of `logs`, which holds the log of the field's variance and then θ. Without any known noise, that
    variance is profiled out, and the first entry is ignored.
    """

    def __init__(self, rows: Rows, family: MaternFamily, dag: Dag | None) -> None:
        self._rows, self._family = rows, family
        self._parents = dag and Parents.of(dag)
        self._complete: bool | None = None
        self.is_profiled = not rows.known.any()
        self.count = len(rows.data)
        self._cached = functools.cache(self._evaluate)

    def at(self, logs: Floats) -> Restricted:
        """Return the likelihood with the variance and the trend."""
        return self._cached(None if self.is_profiled else np.exp(logs[0]), tuple(logs[1:]))

    def objective(self, logs: Floats) -> float:
        """Return the log likelihood plus the log prior."""
        return self.at(logs).value + self._family.log_prior(logs[1:])[0]

    def _evaluate(self, variance: float | None, point: tuple[float, ...]) -> Restricted:
        theta, family = np.array(point), self._family
        samples = self._rows.pooled(1 / self._rows.nuggets(theta, variance))
        process = Process(samples.points @ family.scaling(theta), 1 / samples.weights, cubics(family.nu(theta)))
        field: DenseField | LatentField
        try:
            if self._parents is None:
                field = DenseField(process, process.points[:0])
            else:
                field = LatentField(process, process.points[:0], self._parents, self._complete)
                self._complete = field.complete
            gram = field.kriged(samples.means).gram
        except (np.linalg.LinAlgError, ConvergenceError, NotPositiveDefiniteError):  # The nugget is lost in rounding.
            return restricted(np.full_like(samples.scatter, np.nan), 0, self.count)
        return restricted(gram + samples.scatter, field.logdet() + samples.logdet, self.count, variance)


def _polished(likelihood: _Likelihood, logs: Floats, information: Floats, family: MaternFamily) -> tuple[Floats, bool]:
    """Maximise the likelihood from a nearby point. Return the best point, and whether the search converged.

    The quasi-Newton search works in units in which Fisher's information is the identity, so its first step is Fisher's.
    """
    from scipy.optimize import LinearConstraint, minimize

    lower, upper = np.insert(family.bounds(), 0, logs[0] + np.log([LEAST_NUGGET, 1 / LEAST_NUGGET]), axis=1)
    while likelihood.objective(logs) == -np.inf and logs[1] < 0:
        logs = logs + np.eye(len(logs))[1]
        lower[1] = logs[1]
    first = int(likelihood.is_profiled)
    if first:
        information = information[1:, 1:] - np.outer(information[0, 1:], information[0, 1:]) / information[0, 0]
    sizes, axes = np.linalg.eigh(information)
    units = np.pad(axes / np.sqrt(np.maximum(sizes, _LEAST_CURVATURE)), ((first, 0), (0, 0)))

    def moved(z: Floats) -> Floats:
        return np.clip(logs + units @ z, lower, upper)

    start = likelihood.objective(logs)
    found = minimize(
        lambda z: min(start - likelihood.objective(moved(z)), likelihood.count),
        np.zeros(len(sizes)),
        method="SLSQP",
        constraints=LinearConstraint(units[first:], (lower - logs)[first:], (upper - logs)[first:]),
        options={"eps": _POLISH_STEP, "ftol": _POLISHED_GAIN * likelihood.count, "maxiter": _POLISH_STEPS},
    )
    return moved(found.x) if found.fun < 0 else logs, found.nit < _POLISH_STEPS


def _curvature(function: Callable[[Floats], float], x: Floats) -> Floats:
    """Return minus the Hessian of a function, by second differences along each axis and each sum of two."""
    steps = _CURVATURE_STEP * np.eye(len(x))

    def along(step: Floats) -> float:
        return (2 * function(x) - function(x + step) - function(x - step)) / _CURVATURE_STEP**2

    own = [along(step) for step in steps]
    found = np.diag(own)
    for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
        found[i, j] = found[j, i] = (along(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return np.nan_to_num(found, posinf=0, neginf=0)


def _errors(family: MaternFamily, logs: Floats, information: Floats) -> dict[str, float]:
    """Return the standard errors of the reported parameters, by the delta method. They are NaN on a bound."""

    def reported(logs: Floats) -> Floats:
        return np.array([*_described(family, logs).values()])

    free = np.append(True, ~on_bounds(logs[1:], information, family))
    slopes = np.array(
        [reported(logs + step) - reported(logs - step) for step in _DERIVATIVE_STEP * np.eye(len(logs))[free]]
    )
    information = information[np.ix_(free, free)] + 1e-12 * np.eye(free.sum())
    variances = (slopes * np.linalg.solve(information, slopes)).sum(axis=0)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan)) / (2 * _DERIVATIVE_STEP)
    return dict(zip(_described(family, logs), errors.tolist(), strict=True)) | ({} if free[1] else {"noise": np.nan})


def _described(family: MaternFamily, logs: Floats) -> dict[str, float]:
    """Return the parameters under the user's names. `logs` holds the log of the field's variance, and then θ."""
    # Its columns are the semi-axes of the ellipsoid of ranges, along the frame's axes and in the user's units.
    reach = family.root(-logs[1:]) / np.linalg.norm(family.frame, axis=0)[:, None]
    shaped = max(family.shaped, 1)
    axes, sizes, _ = np.linalg.svd(reach[:shaped, :shaped])
    found = {"std": np.exp(logs[0] / 2), "range": sizes[0]}
    if shaped > 1:
        found |= {f"range_{number}": size for number, size in enumerate(sizes[1:], 2)}
        longest = axes[:, 0] * np.copysign(1, axes[0, 0])
        found["angle"] = np.degrees(np.arctan2(longest[1], longest[0]))
        if shaped == 3:
            found["dip"] = np.degrees(np.arcsin(longest[2]))
            found["roll"] = np.degrees(np.arctan(axes[2, 1] / (np.cross(longest, axes[:, 1])[2] or 1e-300)))
    found |= {
        f"range_of_{name}": size for name, size in zip(family.further, reach.diagonal()[family.shared :], strict=True)
    }
    found |= {"noise": np.exp(logs[:2].sum() / 2), "smoothness": family.nu(logs)}
    return {name: float(value) for name, value in found.items()}
