"""Counts, whose distribution depends on the state through the linear predictor η = H x."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gmrf_enkf._arrays import Floats, Ints

_NODES = 64  # of the Gauss-Hermite rule. Measured: a probability's mean is within 1e-5 up to a spread of 4 in η.


def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """The nodes and the weights that give a mean under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Counts(ABC):
    """Each of the `values` has a size: its exposure, or its trials. One of size 0 tells nothing."""

    values: Floats
    sizes: Floats
    name: ClassVar[str]
    arguments: ClassVar[tuple[str, str]]  # what users call the values and the sizes

    def check(self, numbers: Ints) -> None:
        """Errors name a value by its entry in `numbers`."""
        values, sizes = self.arguments
        whole = self.values == np.rint(self.values)
        faults = {
            f"{values} must be whole numbers of 0 or more, and not rates": ~(whole & (self.values >= 0)),
            f"{sizes} must be finite, and 0 or more": ~((self.sizes >= 0) & (self.sizes < np.inf)),
            **self._faults(),
        }
        for rule, wrong in faults.items():
            if wrong.any():
                at = wrong.argmax()
                raise ValueError(
                    f"{rule}, but observation {numbers[at]} has {values}={self.values[at]:g} and "
                    f"{sizes}={self.sizes[at]:g}. Make its {values} NaN to leave it out."
                )

    def only(self, kept: Ints) -> Self:
        return type(self)(*(field[kept] for field in vars(self).values()))

    def of_expected(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each expected count, where η is Gaussian with these."""
        nodes, weights = gauss_hermite(_NODES)
        expected = self.expected(mean + np.sqrt(variance) * nodes[:, None])
        return weights @ expected, weights @ np.square(expected - weights @ expected)

    @abstractmethod
    def _faults(self) -> dict[str, np.ndarray]:
        """Further rules, with the values that break each."""

    @abstractmethod
    def constant(self) -> float:
        """The part of the log density that does not depend on η."""

    @abstractmethod
    def log_densities(self, eta: Floats) -> Floats:
        """The rest of it, for each value along the last axis."""

    @abstractmethod
    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        """The log density's first derivative in each η, and minus its second."""

    @abstractmethod
    def guess(self) -> tuple[Floats, Floats]:
        """Each η as its own count alone tells it, with half a count added, and the precision of that."""

    @abstractmethod
    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each count, where η is Gaussian with these."""

    @abstractmethod
    def expected(self, eta: Floats) -> Floats: ...


class Poisson(Counts):
    """With the mean size × exp(η)."""

    name = "Poisson"
    arguments = ("counts", "exposure")

    def _faults(self) -> dict[str, np.ndarray]:
        return {"Without exposure there can be no counts": (self.sizes == 0) & (self.values > 0)}

    def constant(self) -> float:
        from scipy.special import gammaln, xlogy

        return float((xlogy(self.values, self.sizes) - gammaln(self.values + 1)).sum())

    def log_densities(self, eta: Floats) -> Floats:
        return self.values * eta - self.expected(eta)

    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        expected = self.expected(eta)
        return self.values - expected, expected

    def guess(self) -> tuple[Floats, Floats]:
        return np.log((self.values + 0.5) / np.where(self.sizes > 0, self.sizes, 1)), (self.values + 0.5) * (
            self.sizes > 0
        )

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected = self.expected(mean + variance / 2)
        return expected, expected - self.expected(2 * (mean + variance)) * self.sizes * np.expm1(-variance)

    def expected(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(eta + np.log(self.sizes))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """With the mean μ = size × exp(η), and the variance μ + μ² / dispersion."""

    dispersion: Floats
    name = "negative binomial"

    def _faults(self) -> dict[str, np.ndarray]:
        wrong = ~((self.dispersion > 0) & (self.dispersion < np.inf))
        return {"dispersion must be positive and finite": wrong, **super()._faults()}

    def constant(self) -> float:
        from scipy.special import betaln

        return -float((np.log(self.values + self.dispersion) + betaln(self.values + 1, self.dispersion)).sum())

    def log_densities(self, eta: Floats) -> Floats:
        odds = self._log_odds(eta)
        return -self.values * np.logaddexp(0, -odds) - self.dispersion * np.logaddexp(0, odds)

    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        rise, fall = _chance(self._log_odds(eta)), _chance(-self._log_odds(eta))
        return self.values * fall - self.dispersion * rise, (self.values + self.dispersion) * rise * fall

    def guess(self) -> tuple[Floats, Floats]:
        eta, precision = super().guess()
        return eta, precision / (1 + precision / self.dispersion)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected, total = super().moments(mean, variance)
        return expected, total + expected**2 * np.exp(variance) / self.dispersion

    def _log_odds(self, eta: Floats) -> Floats:
        """log (μ / dispersion), which stays finite without exposure."""
        return eta + np.log(np.maximum(self.sizes, 1e-300)) - np.log(self.dispersion)


class Binomial(Counts):
    """Of `sizes` trials, each of which succeeds with the probability 1 / (1 + exp(−η))."""

    name = "binomial"
    arguments = ("successes", "trials")

    def _faults(self) -> dict[str, np.ndarray]:
        return {
            "trials must be whole numbers": self.sizes != np.rint(self.sizes),
            "There cannot be more successes than trials": self.values > self.sizes,
        }

    def constant(self) -> float:
        from scipy.special import gammaln

        return float((gammaln(self.sizes + 1) - gammaln(self.values + 1) - gammaln(self.sizes - self.values + 1)).sum())

    def log_densities(self, eta: Floats) -> Floats:
        return -self.values * np.logaddexp(0, -eta) - (self.sizes - self.values) * np.logaddexp(0, eta)

    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        success, failure = _chance(eta), _chance(-eta)
        return self.values * failure - (self.sizes - self.values) * success, self.sizes * success * failure

    def guess(self) -> tuple[Floats, Floats]:
        successes = self.values + 0.5
        failures = self.sizes - self.values + 0.5
        return np.log(successes / failures), successes * failures / (self.sizes + 1) * (self.sizes > 0)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected, spread = self.of_expected(mean, variance)
        each = 1 / np.maximum(self.sizes, 1)
        return expected, expected * (1 - expected * each) + spread * (1 - each)

    def expected(self, eta: Floats) -> Floats:
        return self.sizes * _chance(eta)


def _chance(eta: Floats) -> Floats:
    from scipy.special import expit

    return expit(eta)


FAMILIES: dict[str, type[Counts]] = {family.name: family for family in (Poisson, NegativeBinomial, Binomial)}
