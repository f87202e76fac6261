"""Conditioning a field on observations: exactly for Gaussian noise, and by the Laplace approximation for counts.

`Inference` chooses between the two, and gives the posterior and the evidence.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, offsets_of, scaled_rows, sum_keeping_zeros, with_data
from gmrf_enkf._runtime._threads import serial_blas
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError
from gmrf_enkf.fields._conflicts import ShiftTest, refuse_conflicts
from gmrf_enkf.fields._constraints import Correction
from gmrf_enkf.fields._covariates import with_orthogonal_covariates
from gmrf_enkf.fields._field import Field, Rebased, inner_of, row_variances
from gmrf_enkf.linalg._csr import gram, positions_in
from gmrf_enkf.linalg._factor import factorise
from gmrf_enkf.observations._counts import Counts, gauss_hermite
from gmrf_enkf.observations._data import Likelihood, LinearData, Placed, independent_noise, pattern_of_gram, stacked


class Inference:
    """A prior field that has met observations of any kind.

    The work is done on `inner`, which is the prior in its own basis, with any covariates made orthogonal. `method`
    holds the Gaussian or the Laplace inference on that.
    """

    def __init__(self, prior: Field, parts: list[Placed]) -> None:
        self._prior = prior
        self._parts = parts = [part for part in parts if len(part.data)]
        self.inner, self._basis = inner_of(prior)
        if self.inner is not prior:
            parts = _through(parts, self._basis.matrix)
        if better := with_orthogonal_covariates(self.inner, parts):
            self.inner, change = better
            self._basis = self._basis.then(change)
            parts = _through(parts, change.matrix)
        self._seen = parts
        self.method: GaussianInference | LaplaceInference
        if any(counts for _, counts in parts):
            self.method = LaplaceInference(self.inner, parts)
        else:
            self.method = GaussianInference(
                self.inner, stacked([data for data, _ in parts], len(self.inner)).likelihood()
            )

    def log_evidence(self) -> float:
        """Return the log density of the observed values, with the field integrated out."""
        return self.method.log_joint() + self._prior.logdet() / 2

    def posterior(self, checked: bool = True) -> Field:
        """Return the posterior in the user's basis. If `checked`, refuse data that contradict the prior."""
        prior = self._prior
        found = self.method.posterior()
        data = stacked(self.as_gaussian, len(self.inner))
        own = replace(data, H=stacked([part.data for part in self._parts], len(prior)).H)
        if checked:
            refuse_conflicts(prior, ShiftTest(self.inner, found, data.likelihood(), self._seen, own))
        if self.inner is prior:
            return found
        precision = sum_keeping_zeros(prior.precision, own.likelihood().information())
        return Rebased(found, self._basis, prior.domain, precision, prior.frame)

    @functools.cached_property
    def as_gaussian(self) -> list[LinearData]:
        """The observations of `inner`, with counts replaced by the Gaussian values that have their effect."""
        return (
            self.method.as_gaussian() if isinstance(self.method, LaplaceInference) else [data for data, _ in self._seen]
        )


def _through(parts: list[Placed], T: sp.csr_array) -> list[Placed]:
    """Return the observations of z, where x = T z, by replacing each H with H T."""
    return [Placed(replace(data, H=sp.csr_array(data.H @ T).sorted_indices()), counts) for data, counts in parts]


# ----------------------------------------------------------------------------------------------------------------------
# Conditioning a field on observations with Gaussian noise.

_TOLERANCE = 1e-6  # the solves' tolerance. They are refined to a hundredth of it where rounding allows.


class GaussianInference:
    """A field that has met Gaussian observations, through one factorisation of Q + KᵀK.

    `shift` is the change in the mean, and `misfit` is what remains of the whitened innovation d − K μ after it.
    """

    def __init__(self, prior: Field, likelihood: Likelihood) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self._correction = None
        with serial_blas():
            Q = prior.definite()
            system = likelihood.system(Q, prior.domain)
            self._solver = solver = system.solver(Q, _TOLERANCE, symbolic=prior.analysis(system.pattern))
            if prior.constraints is not None:
                self._correction = Correction(
                    prior.constraints, lambda rows: np.array([solver.solve(row) for row in rows])
                )
            self.shift = self.response(innovation := likelihood.d - likelihood.K @ prior.mean)
        self.misfit = innovation - likelihood.K @ self.shift

    def response(self, innovation: Floats) -> Floats:
        """Return (Q + KᵀK)⁻¹Kᵀ innovation, the change in the mean that a whitened innovation makes."""
        shift = self._solver.solve(np.zeros(len(self.prior)), innovation)
        return shift if self._correction is None else self._correction.settle(shift)

    def posterior(self) -> Field:
        """Return the posterior, whose precision is Q + KᵀK. It reuses the factor if it can."""
        prior = self.prior
        precision = sum_keeping_zeros(prior.precision, self.likelihood.information())
        return prior.with_precision(precision, prior.mean + self.shift, self._solver.factor)

    def log_joint(self) -> float:
        """Return the log evidence, less half the prior's log determinant."""
        logdet = self._solver.logdet() + (self._correction.logdet if self._correction else 0.0)
        return float(self.likelihood.logdet() - logdet - len(self.misfit) * np.log(2 * np.pi) - self.squares()) / 2

    def squares(self) -> float:
        """Return (y − Hμ)ᵀC⁻¹(y − Hμ), where C is the values' covariance. Its expectation is their number."""
        return float(self.shift @ (self.prior.precision @ self.shift) + self.misfit @ self.misfit)


# ----------------------------------------------------------------------------------------------------------------------
# The Laplace approximation, which has a posterior's curvature at its mode, and a correction for its mean.

# These are changes in the linear predictors η.
_CONVERGED = 1e-8  # The curvature is then right to this share, which leaves the evidence smooth enough to maximise.
_ROUNDING = 1e-4  # A step below this that is no shorter than the last is rounding.
_SAFE = 0.5  # The curvature changes by under exp(0.5) < 2 over such a step, so Newton's step gains.
_NEAR = 0.1  # After such a step the last factor still gains a digit with each solve, at far less cost than a new one.
_WIDEST = 3.0  # the largest spread to average over. Measured: unlimited, it gives a count of 0 the mean −30 for −16.

_NODES = 9  # the Gauss-Hermite rule's nodes. Measured: up to that spread, the mean of exp(η) is within 0.3%.
_STEPS = 200  # the most steps of Newton's method. A judgement: it takes about ten.
_LONGER = 1.5  # Far above its mode, a rate's logarithm falls by only 1 in Newton's step. A judgement.
_ARMIJO = 1e-4  # the share of its first-order gain that a step must reach: Nocedal and Wright's choice
_FAINTEST = 1e-30  # the precision that stands for none, in a count that tells nothing


class LaplaceInference:
    """A field that has met counts, and perhaps Gaussian observations too.

    The posterior's precision is the curvature of the log posterior at its mode. Its mean is the mode under a log
    likelihood that is averaged over each predictor's posterior spread (van Niekerk and Rue, 2024). All shifts are from
    the prior's mean.
    """

    def __init__(self, prior: Field, parts: list[Placed]) -> None:
        self._prior = prior
        self._parts = parts
        self._counts = [counts for _, counts in parts if counts]
        self._gaussian = stacked([data for data, counts in parts if not counts], len(prior)).likelihood()
        self._H = sp.csr_array(sp.vstack([data.H for data, counts in parts if counts], "csr"))
        self._base = sum_keeping_zeros(prior.precision, self._gaussian.information(), pattern_of_gram(self._H))
        self._symbolic = prior.analysis(self._base)
        self._diagonal = positions_in(self._base, sp.eye_array(len(prior), format="csr"))
        self._rule = np.zeros((1, 1)), np.ones(1)  # the offsets of η to average over, and their weights
        with serial_blas():
            guess, weights = np.hstack([counts.guess() for counts in self._counts])
            curved = self._with_curvature(weights)
            pull = weights * (guess - self._H @ prior.mean) @ self._H + self._misfit(0.0) @ self._gaussian.K
            self._mode, self._curved = self._find_mode(curved.covary(pull), curved, exact=True)
        self._weights = self._slopes(self._mode)[1]
        self._peak = self._objective(self._mode)

    def posterior(self) -> Field:
        """Return the Gaussian that approximates the posterior."""
        return self._curved.at(self._prior.mean + self._shift)

    def log_joint(self) -> float:
        """Return the Laplace approximation of the log evidence, less half the prior's log determinant."""
        constant = (self._gaussian.logdet() - len(self._gaussian.d) * np.log(2 * np.pi)) / 2
        return self._peak + constant + sum(counts.constant() for counts in self._counts) - self._curved.logdet() / 2

    def as_gaussian(self) -> list[LinearData]:
        """Return, for each part, the values with Gaussian noise that would give this posterior."""
        variances = 1 / np.maximum(self._weights, _FAINTEST)
        values = self._H @ (self._prior.mean + self._shift) + self._slopes(self._shift)[0] * variances
        working = zip(self._split(values), map(independent_noise, self._split(variances)), strict=True)
        return [_with_values(data, *next(working)) if counts else data for data, counts in self._parts]

    @functools.cached_property
    def _shift(self) -> Floats:
        """The change in the mean, with the correction for the posterior's skew."""
        nodes, weights = gauss_hermite(_NODES)
        spreads = np.minimum(np.sqrt(row_variances(self._curved, self._H)), _WIDEST)
        self._rule = np.outer(nodes, spreads), weights
        with serial_blas():
            return self._find_mode(self._mode, self._curved, exact=False)[0]

    def _find_mode(self, shift: Floats, curved: Field, exact: bool) -> tuple[Floats, Field]:
        """Find the mode by Newton's method. Return its shift, and the field with the last curvature.

        If `exact` is set, that curvature is the one at the mode itself. Otherwise an earlier factor may have been
        reused.
        """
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
        """Return the share of Newton's step to take.

        The step is halved until it gains enough, or else it is lengthened for as long as it gains more.
        """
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
        """Return the log likelihood without its constant, less half the prior's quadratic form."""
        squares = np.square(self._misfit(shift)).sum() + shift @ (self._prior.precision @ shift)
        return float(self._averaged(shift, lambda counts, eta: counts.log_densities(eta)).sum() - squares / 2)

    def _slopes(self, shift: Floats) -> Floats:
        """Return each count's first derivative in η, and minus its second, as two rows."""
        return self._averaged(shift, lambda counts, eta: counts.slopes(eta))

    def _misfit(self, shift: Floats | float) -> Floats:
        """Return the whitened misfit of the Gaussian observations."""
        return self._gaussian.d - self._gaussian.K @ (self._prior.mean + shift)

    def _averaged(self, shift: Floats, function: Callable[[Counts, Floats], Any]) -> Floats:
        """Evaluate a function of the counts and η, averaged over the present quadrature rule."""
        offsets, weights = self._rule
        predictors = self._split(self._H @ (self._prior.mean + shift) + offsets)
        return np.einsum("k,...kv->...v", weights, np.concatenate([*map(function, self._counts, predictors)], axis=-1))

    def _split(self, values: Floats) -> list[Floats]:
        """Split an array with an entry for each count into one for each set of counts."""
        return np.split(values, offsets_of(np.array([len(counts.values) for counts in self._counts]))[1:-1], axis=-1)

    def _with_curvature(self, weights: Floats) -> Field:
        """Return the field with Hᵀ diag(weights) H added to its precision, and factored."""
        prior = self._prior
        values = self._base.data + gram(scaled_rows(self._H, np.sqrt(weights)), self._base).data
        pinned = values.copy()
        pinned[self._diagonal] += prior.constraints.pins if prior.constraints else 0.0
        factor = factorise(self._symbolic, pinned, prior.describe)
        return prior.with_precision(with_data(self._base, values), prior.mean, factor)


def _with_values(data: LinearData, values: Floats, noise: Any) -> LinearData:
    return replace(data, values=values, noise=noise)
