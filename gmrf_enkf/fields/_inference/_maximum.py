"""The maximum of a smooth function of a few parameters within bounds, and its curvature there."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints

Function = Callable[[Floats], float]  # It is −∞ where it fails.

# The function is a log density, so these are in its units. A step of one standard error costs ½.
_CONVERGED = 1e-4  # what Newton's step may still gain, which leaves the parameters within 0.015 standard errors
_NO_LOSS = 1e-6  # A bound that is no lower than this is the maximum. A judgement.
_PROBE = 1e-3  # the second difference that the curvature is measured over: far above rounding, and still quadratic

_ROUNDS = 5  # searches, each in the scales of the last one's end. A judgement.
_ITERATIONS = 200  # in each. A judgement: it takes about 20.
_NUDGE = 1e-6  # the relative step of a gradient, and how far inside its bounds a parameter stays
_FLATTEST = 1e-6  # the least eigenvalue of a curvature with a unit diagonal that counts as a maximum. A judgement.


class Maximum(NamedTuple):
    """`errors` is NaN for a parameter that is `on_bound`, and for all if the curvature is not that of a maximum."""

    x: Floats
    errors: Floats
    on_bound: Bools
    converged: bool


def inside(start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """The bounds moved in a little, since a model may fail on one, and the start within those."""
    margin = _NUDGE * np.minimum(_typical(start, lower, upper), upper - lower)
    return np.clip(start, lower + margin, upper - margin), lower + margin, upper - margin


def _typical(start: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(start != 0, np.abs(start), np.minimum(upper - lower, 1.0))


def maximise(function: Function, start: Floats, lower: Floats, upper: Floats) -> Maximum:
    """It has converged if the curvature says so, whatever the search reports. No bound itself is ever tried."""
    typical = _typical(start, lower, upper)
    (x, lower, upper), scales = inside(start, lower, upper), typical
    value = -np.inf
    for _ in range(_ROUNDS):
        before = value
        x, value = _to_bounds(function, _search(function, x, scales, lower, upper), lower, upper)
        on_bound = (x == lower) | (x == upper)
        errors, gain = _curvature(function, x, value, np.flatnonzero(~on_bound), np.minimum(x - lower, upper - x))
        reach = np.where(on_bound, typical, errors)
        converged = gain < _CONVERGED and _stands_out(function, x, value, reach, lower, upper)
        if converged or value < before + _CONVERGED:
            break
        scales = np.where(on_bound | (x == 0), typical, np.fmax(np.abs(x), errors))
    return Maximum(x, errors, on_bound, converged)


def _search(function: Function, start: Floats, scales: Floats, lower: Floats, upper: Floats) -> Floats:
    """L-BFGS-B on asinh(4x / scale), which is a logarithm for large x and passes through 0."""
    from scipy.optimize import minimize

    first, low, high = (np.arcsinh(4 * each / scales) for each in (start, lower, upper))
    origin = function(start)

    def place(u: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(u <= low, lower, np.where(u >= high, upper, np.sinh(u) * scales / 4))

    def loss(u: Floats) -> Floats:
        """With its gradient after it. Where the function fails, it is far above the start's."""
        value, steps = function(place(u)), np.where(u + _NUDGE <= high, _NUDGE, -_NUDGE)
        near = np.array([function(place(u + step)) if value > -np.inf else value for step in np.diag(steps)])
        if not np.isfinite([value, *near]).all():
            return np.append(1.0 + abs(origin), 0 * u)
        return np.append(origin - value, (value - near) / steps)

    unit = max(float(np.linalg.norm(loss(first)[1:])), 1.0)  # The first step is as long as the gradient.
    options = {"ftol": _CONVERGED / 1000 / unit, "gtol": _CONVERGED / unit, "maxiter": _ITERATIONS}
    found = minimize(
        lambda u: np.split(loss(u) / unit, [1]),
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=[*zip(low, high, strict=True)],
        options=options,
    )
    return place(found.x) if function(place(found.x)) >= origin else start


def _to_bounds(function: Function, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float]:
    """A search only creeps towards a bound at which the function is flat, as for a standard deviation of 0."""
    value = function(x)
    for i, ends in enumerate(zip(lower, upper, strict=True)):
        end = min(ends, key=lambda each: abs(each - x[i]))
        moved = np.where(np.arange(len(x)) == i, end, x)
        if np.isfinite(end) and (there := function(moved)) >= value - _NO_LOSS:
            x, value = moved, there
    return x, value


def _stands_out(function: Function, x: Floats, value: float, reach: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether it is lower a standard error away, as it is not where it only levels off, and inside any bound."""
    for i, step in enumerate(np.diag(reach)):
        on_bound = x[i] in (lower[i], upper[i])
        for share in (1e-3, 1e-2, 0.1, 0.5) if on_bound else (1.0,):
            places = (x + sign * share * step for sign in (1, -1))
            if any(function(at) > value + _CONVERGED * on_bound for at in places if lower[i] < at[i] < upper[i]):
                return False
    return True


def _curvature(function: Function, x: Floats, value: float, free: Ints, room: Floats) -> tuple[Floats, float]:
    """The standard errors by central differences, and what Newton's step would gain."""
    errors, count = np.full(len(x), np.nan), len(free)
    steps, slopes, curvature = np.zeros((count, len(x))), np.zeros(count), np.zeros((count, count))
    for k, i in enumerate(free):
        steps[k, i], ahead, behind = _probe(function, x, value, i, room[i])
        if not 2 * value > ahead + behind > -np.inf:
            return errors, np.inf
        slopes[k], curvature[k, k] = (ahead - behind) / 2, 2 * value - ahead - behind
    for k, m in itertools.combinations(range(count), 2):
        along = 2 * value - function(x + steps[k] + steps[m]) - function(x - steps[k] - steps[m])
        curvature[k, m] = curvature[m, k] = (along - curvature[k, k] - curvature[m, m]) / 2
    sizes = np.sqrt(curvature.diagonal())
    if (
        not np.isfinite(curvature).all()
        or np.linalg.eigvalsh(curvature / np.outer(sizes, sizes)).min(initial=1) < _FLATTEST
    ):
        return errors, np.inf
    covariance = np.linalg.inv(curvature)
    errors[free] = np.sqrt(covariance.diagonal()) * steps.sum(axis=1)
    return errors, float(slopes @ covariance @ slopes) / 2


def _probe(function: Function, x: Floats, value: float, i: int, room: float) -> tuple[float, float, float]:
    """A step in one parameter over which the second difference is about `_PROBE`, and the values at both its ends."""
    step, direction = min(0.01 * abs(x[i]) or 0.01, room / 2), np.arange(len(x)) == i
    for attempt in range(8):
        ahead, behind = function(x + step * direction), function(x - step * direction)
        drop = abs(2 * value - ahead - behind)
        wanted = min(step * np.clip(np.sqrt(_PROBE / max(drop, 1e-300)), 0.03, 30), room / 2)
        if attempt == 7 or 1 / 3 < wanted / step < 3:
            break
        step = wanted
    return step, ahead, behind


def as_table(rows: list[tuple[str, float, float]], log_evidence: float) -> str:
    """Each row holds a name, an estimate and its standard error."""
    width = max(len("parameter"), *(len(name) for name, _, _ in rows))
    lines = [f"{'parameter':<{width}} {'estimate':>12} {'standard error':>15}"]
    for name, value, error in rows:
        lines.append(f"{name:<{width}} {value:>12.5g} {'none' if np.isnan(error) else f'{error:.3g}':>15}")
    return "\n".join([*lines, f"log evidence {log_evidence:,.3f}"])
