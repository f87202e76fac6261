"""The Laplace approximation, which has a posterior's curvature at its mode, and a correction for its mean."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, offsets_of, scaled_rows, sum_keeping_zeros, with_data
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._variances import row_variances
from gmrf_enkf.linalg._csr import gram, places_in
from gmrf_enkf.linalg._supernodal._factor import factorise
from gmrf_enkf.observations._counts import Counts, gauss_hermite
from gmrf_enkf.observations._data import LinearData, Placed, stacked
from gmrf_enkf.observations._likelihood import pattern_of_gram
from gmrf_enkf.observations._noise import independent

# These are changes in the linear predictors η.
_CONVERGED = 1e-8  # The curvature is then right to this share, which leaves the evidence smooth enough to maximise.
_ROUNDING = 1e-4  # A step below this that is no shorter than the last is rounding.
_SAFE = 0.5  # The curvature changes by under exp(0.5) < 2 over such a step, so Newton's step gains.
_NEAR = 0.1  # After such a step the last factor still gains a digit with each solve, at far less cost than a new one.
_WIDEST = 3.0  # the largest spread to average over. Measured: unlimited, it gives a count of 0 the mean −30 for −16.

_NODES = 9  # of the Gauss-Hermite rule. Measured: up to that spread, the mean of exp(η) is within 0.3%.
_STEPS = 200  # A judgement: it takes about ten.
_LONGER = 1.5  # Far above its mode, a rate's logarithm falls by only 1 in Newton's step. A judgement.
_ARMIJO = 1e-4  # the share of its first-order gain that a step must reach: Nocedal and Wright's choice
_FAINTEST = 1e-30  # the precision that stands for none, in a count that tells nothing


class Laplace:
    """A field that has met counts, and perhaps Gaussian observations.

    The mean is the mode under the log likelihood averaged over each predictor's spread (van Niekerk and Rue, 2024).
    """

    def __init__(self, prior: Field, parts: list[Placed]) -> None:
        self._prior = prior
        self._parts = parts
        self._counts = [counts for _, counts in parts if counts]
        self._gaussian = stacked([data for data, counts in parts if not counts], len(prior)).likelihood()
        self._H = sp.csr_array(sp.vstack([data.H for data, counts in parts if counts], "csr"))
        self._base = sum_keeping_zeros(prior.precision, self._gaussian.information(), pattern_of_gram(self._H))
        self._symbolic = prior.analysis(self._base)
        self._diagonal = places_in(self._base, sp.eye_array(len(prior), format="csr"))
        self._rule = np.zeros((1, 1)), np.ones(1)  # the offsets of η to average over, and their weights
        with serial_blas():
            guess, weights = np.hstack([counts.guess() for counts in self._counts])
            curved = self._with_curvature(weights)
            pull = weights * (guess - self._H @ prior.mean) @ self._H + self._misfit(0.0) @ self._gaussian.K
            self._mode, self._curved = self._find_mode(curved.covary(pull), curved, exact=True)
        self._weights = self._slopes(self._mode)[1]
        self._peak = self._objective(self._mode)

    def posterior(self) -> Field:
        return self._curved.at(self._prior.mean + self._shift)

    def log_joint(self) -> float:
        """The log evidence, less half the prior's log determinant."""
        constant = (self._gaussian.logdet() - len(self._gaussian.d) * np.log(2 * np.pi)) / 2
        return self._peak + constant + sum(counts.constant() for counts in self._counts) - self._curved.logdet() / 2

    def as_gaussian(self) -> list[LinearData]:
        """For each part, the values with Gaussian noise that give this posterior."""
        variances = 1 / np.maximum(self._weights, _FAINTEST)
        values = self._H @ (self._prior.mean + self._shift) + self._slopes(self._shift)[0] * variances
        working = zip(self._split(values), map(independent, self._split(variances)), strict=True)
        return [_with_values(data, *next(working)) if counts else data for data, counts in self._parts]

    @functools.cached_property
    def _shift(self) -> Floats:
        nodes, weights = gauss_hermite(_NODES)
        spreads = np.minimum(np.sqrt(row_variances(self._curved, self._H)), _WIDEST)
        self._rule = np.outer(nodes, spreads), weights
        with serial_blas():
            return self._find_mode(self._mode, self._curved, exact=False)[0]

    def _find_mode(self, shift: Floats, curved: Field, exact: bool) -> tuple[Floats, Field]:
        """Newton's method. If it is `exact`, it ends with a factor that was made at the mode."""
        last = np.inf
        refactor = True
        for _ in range(_STEPS):
            slopes, weights = self._slopes(shift)
            if not np.isfinite(weights).all():
                break
            try:
                curved = self._with_curvature(weights) if refactor else curved
            except NotPositiveDefiniteError:  # The first factor was sound, so the curvature has run away.
                break
            gradient = slopes @ self._H + self._misfit(shift) @ self._gaussian.K - self._prior.precision @ shift
            step = curved.covary(gradient)
            size = float(np.abs(self._H @ step).max())
            arrived = size <= _CONVERGED or last <= size < _ROUNDING
            shift = shift + self._search(shift, step, size, step @ gradient) * step
            if arrived and (refactor or not exact):
                return shift, curved
            last = size
            refactor = arrived or size > _NEAR
        raise ConvergenceError(
            "Newton's method did not find the posterior's mode. Check that H x is the logarithm of a rate, or the log "
            "odds, and that the field's mean and variance suit that scale. Under models.flat there is no mode if a "
            "covariate picks out only zeros, or only successes: give that one a prior with models.iid."
        )

    def _search(self, shift: Floats, step: Floats, size: float, gain: float) -> float:
        """The share of the step to take. It is halved until it gains enough, or else lengthened while it gains more."""
        if not size > _SAFE:
            return 1.0
        along = functools.cache(lambda share: self._objective(shift + share * step))
        share = 1.0
        while share * size > _SAFE and not along(share) >= along(0.0) + _ARMIJO * share * gain:
            share /= 2
        while share >= 1 and along(_LONGER * share) > along(share):
            share *= _LONGER
        return share

    def _objective(self, shift: Floats) -> float:
        """The log likelihood without its constant, less half the prior's quadratic form."""
        squares = np.square(self._misfit(shift)).sum() + shift @ (self._prior.precision @ shift)
        return float(self._averaged(shift, lambda counts, eta: counts.log_densities(eta)).sum() - squares / 2)

    def _slopes(self, shift: Floats) -> Floats:
        return self._averaged(shift, lambda counts, eta: counts.slopes(eta))

    def _misfit(self, shift: Floats | float) -> Floats:
        return self._gaussian.d - self._gaussian.K @ (self._prior.mean + shift)

    def _averaged(self, shift: Floats, function: Callable[[Counts, Floats], Any]) -> Floats:
        offsets, weights = self._rule
        predictors = self._split(self._H @ (self._prior.mean + shift) + offsets)
        return np.einsum("k,...kv->...v", weights, np.concatenate([*map(function, self._counts, predictors)], axis=-1))

    def _split(self, values: Floats) -> list[Floats]:
        return np.split(values, offsets_of(np.array([len(counts.values) for counts in self._counts]))[1:-1], axis=-1)

    def _with_curvature(self, weights: Floats) -> Field:
        """The field with Hᵀ diag(weights) H added to its precision, factored under the one analysis."""
        prior = self._prior
        values = self._base.data + gram(scaled_rows(self._H, np.sqrt(weights)), self._base).data
        pinned = values.copy()
        pinned[self._diagonal] += prior.constraints.pins if prior.constraints else 0.0
        factor = factorise(self._symbolic, pinned, prior.describe)
        return prior.with_precision(with_data(self._base, values), prior.mean, factor)


def _with_values(data: LinearData, values: Floats, noise: Any) -> LinearData:
    return replace(data, values=values, noise=noise)
