"""The distributions of counts, which depend on the state x through the linear predictor η = H x."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gmrf_enkf._arrays import Floats, Ints

# The nodes of the Gauss-Hermite rule. Measured: a probability's mean is within 1e-5 up to a spread of 4 in η.
_QUADRATURE_NODES = 64


def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of the Gauss-Hermite rule for a mean under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Counts(ABC):
    """Observed counts and their distribution given η. Every array has the shape (values,).

    Each count has a size, which is its exposure or its number of trials. A count of size 0 holds no information.
    """

    values: Floats
    sizes: Floats
    name: ClassVar[str]
    link: ClassVar[str] = "log"  # η is the log of a rate or of the odds. Under "identity" it is the rate itself.
    arguments: ClassVar[tuple[str, str]]  # what users call the values and the sizes

    def check(self, numbers: Ints) -> None:
        """Refuse impossible counts and sizes. The error names a count by its entry in `numbers`."""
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
        """Return the counts at these indices."""
        return type(self)(*(field[kept] for field in vars(self).values()))

    def of_expected(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each expected count, where η ~ N(mean, variance)."""
        nodes, weights = gauss_hermite(_QUADRATURE_NODES)
        expected = self.expected(mean + np.sqrt(variance) * nodes[:, None])
        return weights @ expected, weights @ np.square(expected - weights @ expected)

    @abstractmethod
    def _faults(self) -> dict[str, np.ndarray]:
        """Return this family's own rules for valid input, each with a mask of the counts that break it."""

    @abstractmethod
    def constant(self) -> float:
        """Return the part of the total log density that does not depend on η."""

    @abstractmethod
    def log_densities(self, eta: Floats) -> Floats:
        """Return the part of each count's log density that depends on η. The last axis holds the counts."""

    @abstractmethod
    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the first derivative of each log density in η, and minus the second derivative."""

    @abstractmethod
    def guess(self) -> tuple[Floats, Floats]:
        """Estimate each η from its own count alone, with half a count added. Return it and its precision."""

    @abstractmethod
    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each count, where η ~ N(mean, variance)."""

    @abstractmethod
    def expected(self, eta: Floats) -> Floats:
        """Return the mean of each count, given η."""


class Poisson(Counts):
    """Poisson counts with the mean size × exp(η)."""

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
        padded, exposed = self.values + 0.5, self.sizes > 0
        return np.log(padded / np.where(exposed, self.sizes, 1)), padded * exposed

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected = self.expected(mean + variance / 2)
        return expected, expected - self.expected(2 * (mean + variance)) * self.sizes * np.expm1(-variance)

    def expected(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(eta + np.log(self.sizes))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """Negative binomial counts with the mean μ = size × exp(η), and the variance μ + μ² / dispersion."""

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
        rise, fall = _logistic(self._log_odds(eta)), _logistic(-self._log_odds(eta))
        return self.values * fall - self.dispersion * rise, (self.values + self.dispersion) * rise * fall

    def guess(self) -> tuple[Floats, Floats]:
        eta, precision = super().guess()
        return eta, precision / (1 + precision / self.dispersion)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected, total = super().moments(mean, variance)
        return expected, total + expected**2 * np.exp(variance) / self.dispersion

    def _log_odds(self, eta: Floats) -> Floats:
        """Return log(μ / dispersion). It stays finite where the exposure is 0."""
        return eta + np.log(np.maximum(self.sizes, 1e-300)) - np.log(self.dispersion)


class _Identity(Poisson):
    """Turns the mean of a family from size × exp(η) into size × η. An η below 0 counts as 0."""

    link = "identity"

    def log_densities(self, eta: Floats) -> Floats:
        return self._of_logarithm().log_densities(np.log(np.maximum(eta, 1e-300)))

    def guess(self) -> tuple[Floats, Floats]:
        logs, precision = self._of_logarithm().guess()
        return np.exp(logs), precision * np.exp(-2 * logs)

    def of_expected(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return self.expected(mean), self.sizes**2 * variance

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected, spread = self.of_expected(mean, variance)
        return expected, expected + spread + (expected**2 + spread) / getattr(self, "dispersion", np.inf)

    def expected(self, eta: Floats) -> Floats:
        return self.sizes * np.maximum(eta, 0)

    def _of_logarithm(self) -> Counts:
        return FAMILIES[self.name, "log"](*vars(self).values())


class IdentityPoisson(_Identity):
    """Poisson counts with the mean size × η."""


class IdentityNegativeBinomial(_Identity, NegativeBinomial):
    """Negative binomial counts with the mean size × η."""


class Binomial(Counts):
    """The successes in `sizes` trials, each of which succeeds with the probability 1 / (1 + exp(−η))."""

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
        success, failure = _logistic(eta), _logistic(-eta)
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
        return self.sizes * _logistic(eta)


def _logistic(eta: Floats) -> Floats:
    """Return the logistic function 1 / (1 + exp(−η))."""
    from scipy.special import expit

    return expit(eta)


FAMILIES: dict[tuple[str, str], type[Counts]] = {
    (family.name, family.link): family
    for family in (Poisson, NegativeBinomial, Binomial, IdentityPoisson, IdentityNegativeBinomial)
}


def family_of(name: str, link: Any) -> type[Counts]:
    """Check the user's ``link=``, and return the family of this name that has it."""
    if not isinstance(link, str) or link not in ("log", "identity"):
        raise ValueError(f'link must be "log" or "identity", not {link!r}')
    return FAMILIES[name, link]
