"""Estimating a model's parameters by maximising its evidence, with standard errors from the curvature there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._messages import progress_bar, warn
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._gmrf import GMRF
from gmrf_enkf.linalg._symbolic_analysis import holding_analyses
from gmrf_enkf.observations._observation import Observations


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored):
    """A model at the parameters that `fit` found. It prints as a table.

    Attributes
    ----------
    parameters : dict of float
        The estimates, by name.
    standard_errors : dict of float
        From the curvature at the maximum. NaN for a parameter on a bound, and for all where there is no maximum.
    log_evidence : float
        The log evidence of the observations at the estimates, without any log prior.
    posterior : GMRF
        The field given the observations. It takes the estimates as known.
    converged : bool
        Whether the estimates are a maximum, perhaps on a bound.
    message : str
        What went wrong, or which parameters are on a bound. It is empty if all is well.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> obs = ge.Observation.at([0], [5.0], std=3.0)
    >>> ge.fit(lambda std: (ge.models.iid(1, std), obs), {"std": 1.0}).converged
    True
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_evidence: float
    posterior: GMRF
    converged: bool
    message: str

    def __repr__(self) -> str:
        rows = [(name, value, self.standard_errors[name]) for name, value in self.parameters.items()]
        return f"{as_table(rows, self.log_evidence)}\n{self.message}".rstrip()


def fit(
    build: Callable[..., tuple[GMRF, Observations]],
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log_prior: Callable[..., float] | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate a model's parameters, such as a range or a variance, by maximising the evidence.

    The field is integrated out, and the parameters are not. With `models.flat` for a trend, this is restricted maximum
    likelihood (REML). The search is local, by L-BFGS-B and then Newton's method. Ctrl-C gives the best so far.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns the field and its observations. The search avoids parameters at which that
        raises a ``ValueError``.
    start : dict of float
        A first value for each parameter. It also tells the parameter's scale.
    bounds : dict of (lower, upper), optional
        For any of the parameters, and None for an open end. The search stays just inside, so (0, None) suits a
        standard deviation.
    log_prior : callable, optional
        ``log_prior(**parameters)`` is added to the log evidence.
    progress : bool, default True
        Whether a terminal or a notebook shows a count of the evaluations.

    Returns
    -------
    Fit
        The estimates with their standard errors, and the posterior at them.

    Warns
    -----
    UserWarning
        If the search did not converge or was interrupted, or a parameter ended on a bound.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> obs = ge.Observation.at([0], [5.0], std=3.0)
    >>> found = ge.fit(lambda std: (ge.models.iid(1, std), obs), {"std": 1.0}, {"std": (0, None)})
    >>> round(found.parameters["std"], 2)  # 5² = 3² + 4²
    4.0
    """
    first, lower, upper = _read_parameters(start, {} if bounds is None else bounds)
    objective = _Objective(build, [*start], log_prior)
    with holding_analyses(), progress_bar(progress, None, " evaluations") as objective.advance:
        if not np.isfinite(value := objective.unguarded(_inside(first, lower, upper)[0])):
            raise ValueError(f"At the start, the log evidence and any log prior come to {value}")
        try:
            found = _maximise(objective, first, lower, upper)
            message = _describe(found, [*start], objective.failure)
        except KeyboardInterrupt:
            found = Maximum(objective.best(), np.full(len(first), np.nan), np.zeros(len(first), bool), False)
            message = "The fit was interrupted. This is the best point so far: give its parameters as start to go on."
        if message:
            warn(message)
        field, obs = _built(build, parameters := objective.named(found.x))
        try:
            posterior = field.posterior(obs)
        except ValueError as error:
            raise ValueError(
                f"The fit ended at {_listed(parameters)}, where the posterior is refused. {error}"
            ) from None
    evidence = objective.values[tuple(found.x)][0]
    return Fit(parameters, objective.named(found.errors), evidence, posterior, found.converged, message)


class _Objective:
    """The log evidence plus the log prior, as a function of the parameters' vector.

    `values` remembers both terms for each point, and `failure` describes the last error that the user's model raised.
    """

    def __init__(self, build: Callable[..., Any], names: list[str], log_prior: Callable[..., float] | None) -> None:
        self._build = build
        self._names = names
        self._log_prior = log_prior
        self.values: dict[tuple[float, ...], tuple[float, float]] = {}
        self.failure = ""
        self.advance: Callable[[int], object] = lambda _: None

    def __call__(self, x: Floats) -> float:
        """Return the objective, or −∞ if the model fails at these parameters."""
        try:
            with np.errstate(all="ignore"):
                return self.unguarded(x)
        except (ValueError, ArithmeticError, ConvergenceError) as error:
            self.failure = f" The model failed at {_listed(self.named(x))}: {error}"
            self.values[tuple(x)] = -np.inf, 0.0
            return -np.inf

    def unguarded(self, x: Floats) -> float:
        """Return the objective, and let any error of the model through."""
        if tuple(x) not in self.values:
            self.advance(1)
            prior = 0.0 if self._log_prior is None else float(self._log_prior(**self.named(x)))
            evidence = -np.inf
            if prior != -np.inf:
                field, obs = _built(self._build, self.named(x))
                evidence = field.log_evidence(obs)
            self.values[tuple(x)] = (evidence, prior) if np.isfinite(evidence + prior) else (-np.inf, 0.0)
        return sum(self.values[tuple(x)])

    def best(self) -> Floats:
        """Return the best point that has been evaluated."""
        return np.array(max(self.values, key=lambda x: sum(self.values[x])))

    def named(self, x: Floats) -> dict[str, float]:
        """Return the parameters as a dict by name."""
        return dict(zip(self._names, map(float, x), strict=True))


def _read_parameters(start: Any, bounds: Any) -> Floats:
    """Check the user's ``start`` and ``bounds``. Return the first values, the lower bounds and the upper."""
    if not (isinstance(start, Mapping) and start and isinstance(bounds, Mapping)):
        raise TypeError('start and bounds must be dicts by parameter, such as {"std": 1.0} and {"std": (0, None)}')
    if unknown := [name for name in bounds if name not in start]:
        raise ValueError(f"bounds names {unknown[0]!r}, but start has only {', '.join(map(repr, start))}")
    rows = []
    for name, value in start.items():
        ends: Any = (None, None) if bounds.get(name) is None else bounds[name]
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"start[{name!r}] must be a finite number, not {value!r}")
        if np.shape(ends) != (2,):
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {ends!r}")
        low = -np.inf if ends[0] is None else ends[0]
        high = np.inf if ends[1] is None else ends[1]
        if not (low <= float(value) <= high and low < high):
            raise ValueError(f"start[{name!r}] is {value:g}, which its bounds {tuple(ends)} leave no room around")
        rows.append((value, low, high))
    return np.array(rows, float).T


def _built(build: Callable[..., Any], parameters: dict[str, float]) -> tuple[GMRF, Any]:
    """Call the user's ``build``, and check that it returns a field and its observations."""
    found = build(**parameters)
    if not (isinstance(found, tuple | list) and len(found) == 2 and isinstance(found[0], GMRF)):
        raise TypeError(
            f"build must return a field and its observations, as (field, obs), not a {type(found).__name__}"
        )
    return found[0], list(found[1]) if isinstance(found[1], Iterable) else found[1]


def _describe(found: Maximum, names: list[str], failure: str) -> str:
    """Word what went wrong in a fit, or which parameters ended on a bound. It is empty if all is well."""
    bounded = {name: value for name, value, on in zip(names, found.x, found.on_bound, strict=True) if on}
    message = f"The fit ended on a bound, at {_listed(bounded)}, where there is no standard error." * bool(bounded)
    if found.converged:
        return message
    if np.isnan(found.errors[~found.on_bound]).any():
        cause = "the evidence has no maximum there, or the data cannot tell some parameters apart"
    else:
        cause = "the evidence still rises, perhaps without end"
    advice = "Try another start, bounds or a log_prior."
    return f"The fit did not converge: {cause}. {advice} {message}".rstrip() + failure


def _listed(parameters: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in parameters.items())


# ----------------------------------------------------------------------------------------------------------------------
# The maximum of a smooth function of a few parameters within bounds, and its curvature there.

Function = Callable[[Floats], float]  # It is −∞ where the model fails, and it remembers its values.

# The function is a log density, so these are in its units. A step of one standard error costs ½.
_NO_GAIN = 1e-4  # the gain of a step of 0.015 standard errors, which counts as none
_LAST_STEP = 5e-3  # Newton's method has arrived with a step that would gain less. It is 0.1 standard errors.
_NO_LOSS = 1e-6  # A bound that is no lower than this is the maximum. A judgement.
_PROBES = 1e-4, 4.0  # the second differences that the curvature is measured over: above rounding, and still quadratic

# These are relative changes in a parameter.
_FIRST_PROBE = 3e-3  # the first step of the second differences, which suits from ten values to 10⁵
_NUDGE = 1e-6  # how far inside its bounds a parameter stays
_PRECISE = 1e-4  # With a shorter probe, the next search counts from the parameter's value, and not from 0.
_DETERMINED = 0.1  # With a smaller standard error, the function cannot merely be levelling off. A judgement.

# These are on the search's own scale, which is about logarithmic.
_SLOPE_STEP = 1e-5  # the step of the differences that give the slopes. A judgement.
_LEAST_SLOPE = 0.03  # Below this slope the search leaves the rest to Newton's method. A judgement.
_WITHIN = 0.98  # the share of the range of tanh that the bounds span, so that both lie at a finite place

_ROUNDS = 5  # the most searches, each in the scales of the last one's end. A judgement.
_NEWTON_STEPS = 4  # the most after each search. A judgement: it takes one or two.
_FLATTEST = 1e-6  # the least eigenvalue of a curvature with a unit diagonal that counts as a maximum. A judgement.


class Maximum(NamedTuple):
    """The end of a search, with the standard error of each parameter.

    `errors` is NaN for a parameter that is `on_bound`, and for all of them if the curvature is not that of a maximum.
    """

    x: Floats
    errors: Floats
    on_bound: Bools
    converged: bool


def _inside(start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """Move the bounds in a little, since a model may fail on one. Return the start within them, and both bounds."""
    margin = _NUDGE * np.minimum(_typical(start, lower, upper), upper - lower)
    return np.clip(start, lower + margin, upper - margin), lower + margin, upper - margin


def _typical(start: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return each parameter's scale, which is its start's size unless that is 0."""
    return np.where(start != 0, np.abs(start), np.minimum(upper - lower, 1.0))


def _maximise(function: Function, start: Floats, lower: Floats, upper: Floats) -> Maximum:
    """Maximise a log density within bounds, by rounds of L-BFGS-B and then Newton's method.

    The measured curvature decides whether it has converged, whatever the search reports. No bound itself is ever tried.
    """
    scales = typical = _typical(start, lower, upper)
    origins = np.zeros(len(start))
    x, lower, upper = _inside(start, lower, upper)
    value = -np.inf
    for _ in range(_ROUNDS):
        before = value
        x = _to_bounds(function, _search(function, x, origins, scales, lower, upper), lower, upper)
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
    """Move each parameter onto its nearer bound, if the function is no lower there.

    A search only creeps towards a bound at which the function is flat, as it is for a standard deviation of 0.
    """
    for i, ends in enumerate(zip(lower, upper, strict=True)):
        end = min(ends, key=lambda each: abs(each - x[i]))
        moved = np.where(np.arange(len(x)) == i, end, x)
        if np.isfinite(end) and function(moved) >= function(x) - _NO_LOSS:
            x = moved
    return x


def _newton(
    function: Function, x: Floats, free: Ints, steps: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, bool]:
    """Take Newton's steps in the `free` parameters. Return the point, its standard errors, and whether it arrived.

    `steps` holds the step of each parameter's finite differences, and is adapted in place.
    """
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
    """Return a higher point a standard error away or just inside a bound, or else `x` itself.

    This tells a maximum from a function that only levels off.
    """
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
    """Return the slopes and the inverse curvature in units of the `steps`, or None if there is no maximum."""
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
    slopes = np.array([(function(x + move) - function(x - move)) / 2 for move in moves])
    return slopes, np.linalg.inv(curvature).astype(float)


def _probe(function: Function, x: Floats, i: int, step: float, room: float) -> float:
    """Return a step in parameter i over which the second difference lies within `_PROBES`."""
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
    """Return minus the second difference of the function along `move`."""
    return 2 * function(x) - function(x + move) - function(x - move)


def as_table(rows: list[tuple[str, float, float]], log_evidence: float) -> str:
    """Format estimates as a table. Each row holds a name, an estimate and its standard error."""
    width = max(len("parameter"), *(len(name) for name, _, _ in rows))
    lines = [f"{'parameter':<{width}} {'estimate':>12} {'standard error':>15}"]
    for name, value, error in rows:
        lines.append(f"{name:<{width}} {value:>12.5g} {'none' if np.isnan(error) else f'{error:.3g}':>15}")
    return "\n".join([*lines, f"log evidence {log_evidence:,.3f}"])


def _search(function: Function, start: Floats, origins: Floats, scales: Floats, lower: Floats, upper: Floats) -> Floats:
    """Climb from `start` by SciPy's L-BFGS-B, on a scale on which the parameters are alike. Return the best point.

    That scale is u = asinh(4 (x − origin) / scale), which is a logarithm that passes through 0. A parameter with two
    bounds is on the scale of atanh instead.
    """
    from scipy.optimize import Bounds, minimize

    between = np.isfinite(upper - lower) & (origins == 0)
    centre = origins + (np.where(between, lower, 0) + np.where(between, upper, 0)) / 2
    unit = np.where(between, (upper - lower) / (2 * _WITHIN), scales / 4)
    ends = (np.array([start, lower, upper]) - centre) / unit
    first, low, high = np.where(between, np.arctanh(np.where(between, ends, 0)), np.arcsinh(ends))

    def parameters(u: Floats) -> Floats:
        with np.errstate(over="ignore"):
            x = centre + unit * np.where(between, np.tanh(u), np.sinh(u))
        return np.select([u == first, u <= low, u >= high], [start, lower, upper], x)

    def loss(u: Floats) -> float:
        drop = function(start) - function(parameters(u))
        return drop if np.isfinite(drop) else 1.0  # Where the model fails, any loss above the start's turns it back.

    options = {"eps": _SLOPE_STEP, "ftol": 0.0, "gtol": _LEAST_SLOPE}
    return parameters(minimize(loss, first, method="L-BFGS-B", bounds=Bounds(low, high), options=options).x)
