"""Gaussian stand-ins for likelihoods that are not Gaussian: the *sites* of expectation propagation (Minka, 2001).

A value's linear predictor η has the members' Gaussian marginal. Its site is the Gaussian observation of η that gives
the same posterior mean and variance as its true likelihood does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._observed._innovations import Innovations
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import first_numbers
from gmrf_enkf.observations._unplaced import Unplaced

_POINTS = 40  # of the quadrature's grid
_REACH = 6.0  # standard deviations that it covers
_FEWEST = 10  # points that must hold the mass. At that spacing a Gaussian's moments are right to five digits.
_ZOOMS = 20  # at most. Each narrows the grid at least threefold.
_FAINTEST = 1e-12  # the least part of the variance that a site removes

# For a grid of η with a column for each of these rows, the log likelihood.
LogLikelihood = Callable[[Floats, Ints], Floats]


class Counted(NamedTuple):
    """Counts, and their numbers among all the values that were given."""

    numbers: Ints
    counts: Counts

    def among(self, numbers: Ints) -> tuple[Ints, "Counted"]:
        """Where those of them that are among these numbers lie there, and those alone."""
        _, rows, kept = np.intersect1d(numbers, self.numbers, assume_unique=True, return_indices=True)
        return rows, Counted(self.numbers[kept], self.counts.only(kept))


def counted_in(parts: list[Unplaced]) -> tuple[Counted, ...]:
    firsts = first_numbers(part.data for part in parts)
    return tuple(
        Counted(first + part.data.numbers, part.counts)
        for first, part in zip(firsts, parts, strict=False)
        if part.counts
    )


def with_counts(innovations: Innovations, numbers: Ints, counted: tuple[Counted, ...]) -> Innovations:
    """The innovation of a count is that of its site."""
    differences = innovations.differences.copy()
    noise = innovations.noise.copy()
    for rows, (_, counts) in (each.among(numbers) for each in counted):
        mean = innovations.predicted[rows]

        def log_likelihood(eta: Floats, chosen: Ints, counts: Counts = counts) -> Floats:
            return counts.only(chosen).log_densities(eta)

        values, variances = sites(log_likelihood, mean, innovations.spread[rows], counts.guess()[0])
        differences[rows], noise[rows] = values - mean, np.sqrt(variances)
    return innovations._replace(differences=differences, noise=noise)


def sites(log_likelihood: LogLikelihood, mean: Floats, std: Floats, peaks: Floats) -> tuple[Floats, Floats]:
    """Each site's value and variance. `peaks` holds an η at which the likelihood is near its largest."""
    std = np.maximum(std, 1e-9 * np.abs(mean) + 1e-100)
    shift, left = _tilted(lambda z, rows: log_likelihood(mean[rows] + std[rows] * z, rows), (peaks - mean) / std)
    # A likelihood that is not log-concave may move the mean and yet not narrow. Its site must not pass for an outlier.
    removed = np.maximum(1 - left, np.clip(shift**2, _FAINTEST, 1 / BEYOND_DOUBT**2))
    return mean + std * shift / removed, std**2 * np.minimum(left, 1 - removed + _FAINTEST) / removed


def _tilted(log_likelihood: LogLikelihood, peaks: Floats) -> Floats:
    """The mean and the variance of a standard normal z under the likelihood, on a grid that zooms in on the mass."""
    found = np.empty((2, len(peaks)))
    low, high = np.minimum(peaks, 0) - _REACH, np.maximum(peaks, 0) + _REACH
    rows = np.arange(len(peaks))
    for _ in range(_ZOOMS):
        z = np.vstack([np.linspace(low, high, _POINTS), np.clip(peaks[rows], low, high)])
        with np.errstate(over="ignore"):
            logs = np.maximum(log_likelihood(z, rows) - z**2 / 2, -1e300)
        weights = np.exp(logs[:-1] - logs[:-1].max(axis=0))
        weights /= weights.sum(axis=0)
        mean = (weights * z[:-1]).sum(axis=0)
        step = z[1] - z[0]
        found[:, rows] = mean, np.maximum((weights * (z[:-1] - mean) ** 2).sum(axis=0), (step / _POINTS) ** 2)
        held = logs >= logs.max(axis=0) - _REACH**2 / 2
        coarse = held.sum(axis=0) < _FEWEST
        low = (np.where(held, z, np.inf).min(axis=0) - step)[coarse]
        high = (np.where(held, z, -np.inf).max(axis=0) + step)[coarse]
        rows = rows[coarse]
        if len(rows) == 0:
            break
    return found
