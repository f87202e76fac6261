"""A search for a maximum that spends few evaluations: BFGS within bounds, on differences.

It starts from the measured curvature of each parameter. With seven parameters, SciPy's L-BFGS-B and COBYQA both took
about twice as many evaluations.
"""

from collections.abc import Callable

import numpy as np

from gmrf_enkf._arrays import Floats

Function = Callable[[Floats], float]  # It is −∞ where it fails, and it remembers its values.

_LEAST_GAIN = 1e-3  # in the log density, below which the search leaves the rest to Newton's method
_SLOPE_STEP = 1e-5  # on the search's scale, as the next two are. All three are judgements.
_CURVATURE_STEP = 0.1
_LONGEST_STEP = 1.5
_WITHIN = 0.98  # of the range of tanh, so that both bounds lie at a finite place
_DAMPING = 0.2  # the least share of its curvature that a direction keeps in one update: Powell's choice
_STEPS = 200  # A judgement: it takes about 12.
_TRIALS = 20  # along one step. A judgement: it takes one or two.


def search(function: Function, start: Floats, origins: Floats, scales: Floats, lower: Floats, upper: Floats) -> Floats:
    """It runs on asinh(4 (x − origin) / scale), a logarithm that passes through 0, or on atanh between two bounds."""
    between = np.isfinite(upper - lower) & (origins == 0)
    centre = origins + (np.where(between, lower, 0) + np.where(between, upper, 0)) / 2
    unit = np.where(between, (upper - lower) / (2 * _WITHIN), scales / 4)
    ends = (np.array([start, lower, upper]) - centre) / unit
    first, low, high = np.where(between, np.arctanh(np.where(between, ends, 0)), np.arcsinh(ends))

    def place(u: Floats) -> Floats:
        with np.errstate(over="ignore"):
            x = centre + unit * np.where(between, np.tanh(u), np.sinh(u))
        return np.select([u == first, u <= low, u >= high], [start, lower, upper], x)

    return place(_climb(lambda u: function(place(u)), first, low, high))


def _climb(function: Function, u: Floats, low: Floats, high: Floats) -> Floats:
    slopes = _differences(function, u, _SLOPE_STEP, high)
    bends = 2 * (slopes - _differences(function, u, _CURVATURE_STEP, high)) / _CURVATURE_STEP
    curvature = np.diag(np.maximum(np.abs(bends), np.abs(slopes)) + 1e-9)
    for _ in range(_STEPS):
        step = bounded_step(curvature, slopes, np.clip([low - u, high - u], -_LONGEST_STEP, _LONGEST_STEP))
        if slopes @ step < _LEAST_GAIN:
            break
        before = u
        u = _along(function, u, step, float(slopes @ step), low, high)
        if u is before:
            break
        change = slopes - (slopes := _differences(function, u, _SLOPE_STEP, high))
        curvature = _updated(curvature, u - before, change)
    return u


def bounded_step(curvature: Floats, slopes: Floats, ends: Floats) -> Floats:
    """The maximum of a quadratic between the two rows of `ends`."""
    from scipy.optimize import lsq_linear

    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(sizes, 1e-12))
    return lsq_linear((axes * roots).T, slopes @ axes / roots, ends, "bvls").x


def _differences(function: Function, u: Floats, size: float, high: Floats) -> Floats:
    """One-sided slopes. They are 0 where the function fails."""
    steps = np.where(u + size <= high, size, -size)
    return np.nan_to_num([function(u + step) - function(u) for step in np.diag(steps)], neginf=0) / steps


def _along(function: Function, u: Floats, step: Floats, slope: float, low: Floats, high: Floats) -> Floats:
    """The best point on a line, by parabolas, or `u` itself if none is better."""
    best = u
    share = 1.0
    for _ in range(_TRIALS):
        tried = np.clip(u + share * step, low, high)
        if function(tried) > function(best):
            best = tried
        elif best is not u:
            break
        shortfall = 1 - (function(tried) - function(u)) / (slope * share)
        factor = np.clip(1 / (2 * max(shortfall, 1e-9)), 0.1, 4)
        if best is not u and 0.7 < factor < 1.4:
            break
        share *= factor
    return best


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS's update, scaled down as Oren and Luenberger do, and damped as Powell does, which keeps it definite."""
    if 0 < (ratio := float(step @ change / (step @ curvature @ step))) < 1:
        curvature = curvature * max(ratio, _DAMPING)
    expected = curvature @ step
    if (ratio := float(step @ change / (step @ expected))) < _DAMPING:
        change = expected + (change - expected) * (1 - _DAMPING) / (1 - ratio)
    return curvature - np.outer(expected, expected) / (step @ expected) + np.outer(change, change) / (step @ change)
