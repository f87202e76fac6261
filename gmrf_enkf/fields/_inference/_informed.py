"""Conditioning a field on observations with Gaussian noise."""

import numpy as np

from gmrf_enkf._arrays import Floats, sum_keeping_zeros
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.fields._constraints import Correction
from gmrf_enkf.fields._field import Field
from gmrf_enkf.observations._likelihood import Likelihood

_TOLERANCE = 1e-6  # of the solves, which are refined to a hundredth of it where rounding allows


class Informed:
    """A field that has met Gaussian observations, through one factorisation. `shift` is the change in its mean."""

    def __init__(self, prior: Field, likelihood: Likelihood) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self._correction = None
        with serial_blas():
            Q = prior.definite()
            self._solver = solver = likelihood.system(Q, prior.domain).solver(Q, _TOLERANCE)
            if prior.constraints is not None:
                self._correction = Correction(
                    prior.constraints, lambda rows: np.array([solver.solve(row) for row in rows])
                )
            self.shift = self.response(innovation := likelihood.d - likelihood.K @ prior.mean)
        self.misfit = innovation - likelihood.K @ self.shift

    def response(self, innovation: Floats) -> Floats:
        """The change in the mean that a whitened innovation makes."""
        shift = self._solver.solve(np.zeros(len(self.prior)), innovation)
        return shift if self._correction is None else self._correction.settle(shift)

    def posterior(self) -> Field:
        prior = self.prior
        precision = sum_keeping_zeros(prior.precision, self.likelihood.information())
        return prior.with_precision(
            precision, prior.mean + self.shift, self._solver.factor if prior.ordered_by_fill else None
        )

    def log_joint(self) -> float:
        """The log evidence, less half the prior's log determinant."""
        logdet = self._solver.logdet() + (self._correction.logdet if self._correction else 0.0)
        squares = self.shift @ (self.prior.precision @ self.shift) + self.misfit @ self.misfit
        return float(self.likelihood.logdet() - logdet - len(self.misfit) * np.log(2 * np.pi) - squares) / 2
