"""Estimating a model's parameters by its evidence."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._gmrf import GMRF
from gmrf_enkf.fields._inference._maximum import Maximum, as_table, inside, maximise
from gmrf_enkf.linalg._supernodal._symbolic import holding_analyses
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
        That of the observations at the estimates, without any log prior.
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
    likelihood (REML). The search is local, by BFGS and then Newton's method. Ctrl-C gives the best so far.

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
    with holding_analyses(), bar(progress, None, " evaluations") as objective.advance:
        if not np.isfinite(value := objective.unguarded(inside(first, lower, upper)[0])):
            raise ValueError(f"At the start, the log evidence and any log prior come to {value}")
        try:
            found = maximise(objective, first, lower, upper)
            message = _describe(found, [*start], objective.failure)
        except KeyboardInterrupt:
            found = Maximum(objective.best(), np.full(len(first), np.nan), np.zeros(len(first), bool), False)
            message = "The fit was interrupted. This is the best point so far: give its parameters as start to go on."
        if message:
            warn(message)
        field, obs = _built(build, parameters := objective.named(found.x))
        posterior = field.posterior(obs)
    evidence = objective.values[tuple(found.x)][0]
    return Fit(parameters, objective.named(found.errors), evidence, posterior, found.converged, message)


class _Objective:
    """The log evidence plus the log prior. `values` holds both by point, and `failure` tells of the last error."""

    def __init__(self, build: Callable[..., Any], names: list[str], log_prior: Callable[..., float] | None) -> None:
        self._build = build
        self._names = names
        self._log_prior = log_prior
        self.values: dict[tuple[float, ...], tuple[float, float]] = {}
        self.failure = ""
        self.advance: Callable[[int], object] = lambda _: None

    def __call__(self, x: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                return self.unguarded(x)
        except (ValueError, ArithmeticError, ConvergenceError) as error:
            self.failure = f" The model failed at {_listed(self.named(x))}: {error}"
            self.values[tuple(x)] = -np.inf, 0.0
            return -np.inf

    def unguarded(self, x: Floats) -> float:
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
        return np.array(max(self.values, key=lambda x: sum(self.values[x])))

    def named(self, x: Floats) -> dict[str, float]:
        return dict(zip(self._names, map(float, x), strict=True))


def _read_parameters(start: Any, bounds: Any) -> Floats:
    """The first values, the lower bounds and the upper bounds."""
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
    found = build(**parameters)
    if not (isinstance(found, tuple | list) and len(found) == 2 and isinstance(found[0], GMRF)):
        raise TypeError(
            f"build must return a field and its observations, as (field, obs), not a {type(found).__name__}"
        )
    return found[0], list(found[1]) if isinstance(found[1], Iterable) else found[1]


def _describe(found: Maximum, names: list[str], failure: str) -> str:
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
