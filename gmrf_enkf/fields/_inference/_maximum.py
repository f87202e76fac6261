"""The maximum of a smooth function of a few parameters within bounds, and its curvature there."""

import itertools
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf.fields._inference._search import Function, search

# The function is a log density, so these are in its units. A step of one standard error costs ½.
_NO_GAIN = 1e-4  # which is that of 0.015 standard errors
_LAST_STEP = 5e-3  # Newton's method has arrived with a step that would gain less. It is 0.1 standard errors.
_NO_LOSS = 1e-6  # A bound that is no lower than this is the maximum. A judgement.
_PROBES = 1e-4, 4.0  # the second differences that the curvature is measured over: above rounding, and still quadratic

# These are relative changes in a parameter.
_FIRST_PROBE = 3e-3  # which suits from ten values to 10⁵
_NUDGE = 1e-6  # how far inside its bounds a parameter stays
_PRECISE = 1e-4  # With a shorter probe, the next search counts from the parameter's value, and not from 0.
_DETERMINED = 0.1  # With a smaller standard error, the function cannot merely be levelling off. A judgement.

_ROUNDS = 5  # searches, each in the scales of the last one's end. A judgement.
_NEWTON_STEPS = 4  # after each. A judgement: it takes one or two.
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
    scales = typical = _typical(start, lower, upper)
    origins = np.zeros(len(start))
    x, lower, upper = inside(start, lower, upper)
    value = -np.inf
    for _ in range(_ROUNDS):
        before = value
        x = _to_bounds(function, search(function, x, origins, scales, lower, upper), lower, upper)
        on_bound = (x == lower) | (x == upper)
        steps = _FIRST_PROBE * np.where(x == 0, 1.0, np.abs(x))
        x, errors, arrived = _newton(function, x, np.flatnonzero(~on_bound), steps, lower, upper)
        higher = _higher_nearby(function, x, np.where(on_bound, typical, errors), lower, upper)
        found = Maximum(x, errors, on_bound, arrived and higher is x)
        x = higher
        value = function(x)
        if found.converged or value < before + _NO_GAIN:
            break
        precise = ~on_bound & (steps < _PRECISE * np.abs(x))
        origins = np.where(precise, x, 0.0)
        scales = np.select([precise, on_bound | (x == 0)], [steps / _FIRST_PROBE, typical], np.fmax(np.abs(x), errors))
    return found


def _to_bounds(function: Function, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """A search only creeps towards a bound at which the function is flat, as for a standard deviation of 0."""
    for i, ends in enumerate(zip(lower, upper, strict=True)):
        end = min(ends, key=lambda each: abs(each - x[i]))
        moved = np.where(np.arange(len(x)) == i, end, x)
        if np.isfinite(end) and function(moved) >= function(x) - _NO_LOSS:
            x = moved
    return x


def _newton(
    function: Function, x: Floats, free: Ints, steps: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, bool]:
    """The point after Newton's steps, its standard errors, and whether it arrived. It adapts the probes' `steps`."""
    errors = np.full(len(x), np.nan)
    for _ in range(_NEWTON_STEPS):
        if (found := _derivatives(function, x, free, steps, np.minimum(x - lower, upper - x))) is None:
            return x, np.full(len(x), np.nan), False
        slopes, covariance = found
        errors[free] = np.sqrt(covariance.diagonal()) * steps[free]
        moved = x.copy()
        moved[free] += covariance @ slopes * steps[free]
        gains = ((lower < moved) & (moved < upper))[free].all() and function(moved) > function(x)
        x = moved if gains else x
        if (arrived := bool(slopes @ covariance @ slopes / 2 < _LAST_STEP)) or not gains:
            break
    return x, errors, arrived


def _higher_nearby(function: Function, x: Floats, reach: Floats, lower: Floats, upper: Floats) -> Floats:
    """A higher point a standard error away, as where the function only levels off, or inside a bound. Or else x."""
    for i in np.flatnonzero((reach > _DETERMINED * np.abs(x)) | (x == lower) | (x == upper)):
        on_bound = x[i] in (lower[i], upper[i])
        for share, sign in itertools.product((0.5, 0.1, 1e-2, 1e-3) if on_bound else (1.0,), (1, -1)):
            at = x + sign * share * reach[i] * (np.arange(len(x)) == i)
            if lower[i] < at[i] < upper[i] and function(at) > function(x) + _NO_GAIN * on_bound:
                return at
    return x


def _derivatives(
    function: Function, x: Floats, free: Ints, steps: Floats, room: Floats
) -> tuple[Floats, Floats] | None:
    """The slopes and the inverse curvature in units of the `steps`. None if it is no maximum's."""
    for i in free:
        steps[i] = _probe(function, x, i, steps[i], room[i])
    moves = np.diag(steps)[free]
    drops = np.zeros((len(free), len(free)))
    for k, m in itertools.combinations_with_replacement(range(len(free)), 2):
        drops[k, m] = drops[m, k] = _drop(function, x, moves[k] + moves[m] * (k != m))
    own = drops.diagonal()
    if not (np.isfinite(drops).all() and (own > 0).all()):
        return None
    curvature = (drops - np.add.outer(own, own)) / 2
    np.fill_diagonal(curvature, own)
    if np.linalg.eigvalsh(curvature / np.sqrt(np.outer(own, own))).min(initial=1) < _FLATTEST:
        return None
    return np.array([(function(x + move) - function(x - move)) / 2 for move in moves]), np.linalg.inv(curvature).astype(
        float
    )


def _probe(function: Function, x: Floats, i: int, step: float, room: float) -> float:
    """A step in one parameter over which the second difference is within `_PROBES`."""
    step = min(step, room / 2)
    for _ in range(8):
        drop = abs(_drop(function, x, step * (np.arange(len(x)) == i)))
        aim = 10 * _PROBES[0] if drop < _PROBES[0] else _PROBES[1] / 100
        wanted = min(step * np.clip(np.sqrt(aim / max(drop, 1e-300)), 1e-3, 30), room / 2)
        if _PROBES[0] <= drop <= _PROBES[1] or wanted == step:
            break
        step = wanted
    return step


def _drop(function: Function, x: Floats, move: Floats) -> float:
    return 2 * function(x) - function(x + move) - function(x - move)


def as_table(rows: list[tuple[str, float, float]], log_evidence: float) -> str:
    """Each row holds a name, an estimate and its standard error."""
    width = max(len("parameter"), *(len(name) for name, _, _ in rows))
    lines = [f"{'parameter':<{width}} {'estimate':>12} {'standard error':>15}"]
    for name, value, error in rows:
        lines.append(f"{name:<{width}} {value:>12.5g} {'none' if np.isnan(error) else f'{error:.3g}':>15}")
    return "\n".join([*lines, f"log evidence {log_evidence:,.3f}"])
