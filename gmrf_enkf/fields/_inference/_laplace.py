"""The Laplace approximation: the Gaussian that has a posterior's mode, and its curvature there."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, offsets_of, scaled_rows, sum_keeping_zeros, with_data
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._inference._informed import Informed
from gmrf_enkf.linalg._csr import gram, places_in
from gmrf_enkf.linalg._supernodal._factor import factorise
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import Placed, stacked
from gmrf_enkf.observations._likelihood import pattern_of_gram

# These are changes in the linear predictors η.
_CONVERGED = 1e-8  # The curvature is then right to this share, which leaves the evidence smooth enough to maximise.
_ROUNDING = 1e-4  # A step below this that is no shorter than the last is rounding.
_SAFE = 0.5  # The curvature changes by under exp(0.5) < 2 over such a step, so Newton's step gains.
_NEAR = 0.1  # After such a step the last factor still gains a digit with each solve, at far less cost than a new one.

_STEPS = 200  # A judgement: it takes about ten.
_LONGER = 1.5  # Far above its mode, a rate's logarithm falls by only 1 in Newton's step. A judgement.
_ARMIJO = 1e-4  # the share of its first-order gain that a step must reach: Nocedal and Wright's choice


class Laplace:
    """A field that has met counts, and perhaps Gaussian observations, which it takes first and exactly."""

    def __init__(self, field: Field, parts: list[Placed]) -> None:
        gaussian = [data for data, counts in parts if counts is None and len(data)]
        self._first = Informed(field, stacked(gaussian, len(field)).likelihood()) if gaussian else None
        self._prior = prior = self._first.posterior() if self._first else field
        self._counts = [counts for _, counts in parts if counts]
        self._H = sp.csr_array(sp.vstack([data.H for data, counts in parts if counts], "csr"))
        self._offset = self._H @ prior.mean
        self._base = sum_keeping_zeros(prior.precision, pattern_of_gram(self._H))
        self._symbolic = prior.analysis(self._base)
        self._diagonal = places_in(self._base, sp.eye_array(len(prior), format="csr"))
        with serial_blas():
            self._shift, self._curved = self._find_mode()

    def posterior(self) -> Field:
        return self._curved.at(self._prior.mean + self._shift)

    def log_evidence(self) -> float:
        own = self._objective(self._shift) + (self._prior.logdet() - self._curved.logdet()) / 2
        own += sum(counts.constant() for counts in self._counts)
        return own + (self._first.log_evidence() if self._first else 0.0)

    def _find_mode(self) -> tuple[Floats, Field]:
        """Newton's method, from the fit to each count's own guess. It ends with a factor that was made at the mode."""
        guess, weights = np.hstack([counts.guess() for counts in self._counts])
        curved = self._with_curvature(weights)
        shift, last, refactor = curved.covary(weights * (guess - self._offset) @ self._H), np.inf, True
        for _ in range(_STEPS):
            slopes, weights = np.hstack(self._each(shift, lambda counts, eta: counts.slopes(eta)))
            if not np.isfinite(weights).all():
                break
            curved = self._with_curvature(weights) if refactor else curved
            gradient = slopes @ self._H - self._prior.precision @ shift
            step = curved.covary(gradient)
            size = float(np.abs(self._H @ step).max())
            arrived = size <= _CONVERGED or last <= size < _ROUNDING
            shift = shift + self._search(shift, step, size, step @ gradient) * step
            if arrived and refactor:
                return shift, curved
            last, refactor = size, arrived or size > _NEAR
        raise ConvergenceError(
            "Newton's method did not find the posterior's mode. Check that H x is the logarithm of a rate, or the log "
            "odds, and that the field's mean and variance suit that scale."
        )

    def _search(self, shift: Floats, step: Floats, size: float, gain: float) -> float:
        """The share of the step to take. It is halved until it gains enough, or else lengthened while it gains more."""
        if not size > _SAFE:
            return 1.0
        along, share = functools.cache(lambda share: self._objective(shift + share * step)), 1.0
        while share * size > _SAFE and not along(share) >= along(0.0) + _ARMIJO * share * gain:
            share /= 2
        while share >= 1 and along(_LONGER * share) > along(share):
            share *= _LONGER
        return share

    def _objective(self, shift: Floats) -> float:
        """The log likelihood of the counts without its constant, less half the prior's quadratic form."""
        fits = self._each(shift, lambda counts, eta: counts.log_densities(eta).sum())
        return float(sum(fits) - shift @ (self._prior.precision @ shift) / 2)

    def _each(self, shift: Floats, function: Callable[[Counts, Floats], Any]) -> list[Any]:
        cuts = offsets_of(np.array([len(counts.values) for counts in self._counts]))[1:-1]
        return [*map(function, self._counts, np.split(self._offset + self._H @ shift, cuts))]

    def _with_curvature(self, weights: Floats) -> Field:
        """The field with the precision Q + Hᵀ diag(weights) H, factored under the one analysis."""
        prior = self._prior
        values = self._base.data + gram(scaled_rows(self._H, np.sqrt(weights)), self._base).data
        pinned = values.copy()
        pinned[self._diagonal] += prior.constraints.pins if prior.constraints else 0.0
        factor = factorise(self._symbolic, pinned, prior.describe)
        return prior.with_precision(with_data(self._base, values), prior.mean, factor)


def inform(field: Field, parts: list[Placed]) -> Informed | Laplace:
    """The field after observations of any kind."""
    if any(counts and len(data) for data, counts in parts):
        return Laplace(field, parts)
    return Informed(field, stacked([data for data, _ in parts], len(field)).likelihood())
