"""Gaussian stand-ins for likelihoods that are not Gaussian: the *sites* of expectation propagation (Minka, 2001).

A count is not Gaussian in the state, and a Gaussian value of a transformed state is not Gaussian in the latent state.
Each depends on the latent state through one number, its *predictor* η. The *cavity* of a value is the Gaussian
distribution of η given all the other values. The site is the Gaussian observation of η that turns the cavity into the
same mean and variance as the true likelihood does.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, offsets_of, ranges, rows_of, scaled_rows
from gmrf_enkf._moments import moments
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._observed import Innovations, MembersAgainstValues, reach
from gmrf_enkf.filtering._transforms import Means, Transform
from gmrf_enkf.linalg._csr import times_each
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import LinearData, first_numbers
from gmrf_enkf.observations._unplaced import Unplaced

_INSIDE = 0.01  # of the noise: a value beyond a bound is as likely from this far inside as from anywhere
_DAMPING = 0.6  # the part of its change that a site takes in one sweep. A judgement: undamped sites can oscillate.
_SETTLED = 0.1  # posterior spreads, by which further sweeps would typically move the predictors. A judgement.
# Noise is relative if log (noise / value) varies less than this part as much as log value does. Noise of a fixed size
# has 1, noise that grows as the root of the value has 0.5, and a fixed percentage has 0.
_RELATIVE = 0.7
_FEWEST_RELATIVE = 3  # values that it takes to show that. A judgement.
_VAGUER = 2.0  # times the median relative error, above which a value is too near its bound for its log. A judgement.
_FURTHEST = 3.0  # of its own spreads, by which a cavity may lie from the posterior. A judgement.
_MISREAD = 5.0  # in the log of an expected count: the members are 150 times too high. A judgement.


class NumberedCounts(NamedTuple):
    """The counts of one observation, and their numbers among all the values that were given."""

    numbers: Ints
    counts: Counts

    def among(self, numbers: Ints) -> tuple[Ints, NumberedCounts]:
        """Return the positions at which these counts occur in `numbers`, and the counts that do occur there."""
        _, rows, kept = np.intersect1d(numbers, self.numbers, assume_unique=True, return_indices=True)
        return rows, NumberedCounts(self.numbers[kept], self.counts.only(kept))


def counts_in(parts: list[Unplaced]) -> tuple[NumberedCounts, ...]:
    """Return the counts among the observations, with their numbers."""
    firsts = first_numbers(part.data for part in parts)
    return tuple(
        NumberedCounts(first + part.data.numbers, part.counts)
        for first, part in zip(firsts, parts, strict=False)
        if part.counts
    )


class _Kind(NamedTuple):
    """The rows of one set of counts, or of the Gaussian values. They come in pools, which have these `sizes`."""

    rows: Ints
    counts: Counts | None
    starts: Ints
    sizes: Ints

    @staticmethod
    def of(rows: Ints, counts: Counts | None, keys: np.ndarray) -> _Kind:
        """Pool the rows that have equal keys."""
        order = np.argsort(keys, kind="stable")
        _, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
        return _Kind(rows[order], counts and counts.only(order), starts, sizes)

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each row over each pool."""
        return np.add.reduceat(values, self.starts)


class Likelihoods:
    """The likelihood of each value as a function of its predictor η, and the sites that stand for it.

    The variance of a count's noise holds the factor by which its likelihood is tempered. If the values are `pooled`,
    those of one kind with the same predictor get one site for their joint likelihood. `repeats` counts them.
    """

    def __init__(
        self, obs: LinearData, numbered: tuple[NumberedCounts, ...], means: Means, *, pooled: bool = False
    ) -> None:
        self._obs = obs
        self._means = means
        kinds: list[tuple[Ints, Counts | None]] = []
        self.likeliest = obs.values / means.multiples  # the mean of the state at which each likelihood is largest
        gaussian = means.marked.copy()
        for rows, own in (each.among(obs.numbers) for each in numbered):
            kinds.append((rows, own.counts))
            self.likeliest[rows] = own.counts.guess()[0] / means.multiples[rows]
            gaussian[rows] = False
        self._noise = np.sqrt(obs.variance) / np.abs(means.multiples)
        heights = self.likeliest - means.link.lower
        self._relative = _are_relative(heights, self._noise, gaussian & means.link.is_logarithm)
        kinds.append((np.flatnonzero(gaussian & ~self._relative), None))
        self.fitted = np.concatenate([rows for rows, _ in kinds])  # the rows whose sites depend on the cavity

        # Equal rows of H, and no others, have equal products with a random vector.
        keys = np.arange(len(obs), dtype=float)
        if pooled:
            keys = obs.H @ np.random.default_rng(0).random(obs.H.shape[1]) / means.multiples
        self._kinds = [_Kind.of(rows, counts, keys[rows]) for rows, counts in kinds if len(rows)]
        self.repeats = np.ones(len(obs))
        for kind in self._kinds:
            self.repeats[kind.rows] = kind.sizes.repeat(kind.sizes)

    def sites(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Return the value and the variance of each site, given the mean and the spread of its cavity.

        A value y with a relative error σ / y has the site log y ± σ / y, which is the delta method.
        """
        values, variances = self._obs.values.copy(), self._obs.variance.copy()
        for kind in self._kinds:
            first = kind.rows[kind.starts]
            link = self._means.link.at(first)
            precision = kind.sums(self._noise[kind.rows] ** -2)
            best = kind.sums(self.likeliest[kind.rows] * self._noise[kind.rows] ** -2) / precision
            margin: Floats | float = 0.0
            information = None
            if kind.counts is None:
                slopes = (link.back(mean[first] + std[first]) - link.back(mean[first] - std[first])) / 2
                margin, information = _INSIDE / np.sqrt(precision), slopes**2 * precision
            peaks = link.forward(np.clip(best, link.lower + margin, link.upper - margin))
            found = sites(functools.partial(self._log_likelihood, kind), mean[first], std[first], peaks, information)
            values[kind.rows], variances[kind.rows] = np.repeat(found, kind.sizes, axis=1)
        rows = np.flatnonzero(self._relative)
        values[rows] = self._means.link.at(rows).forward(self.likeliest[rows])
        variances[rows] = np.square(self._noise[rows] * np.exp(-values[rows]))
        return values, variances

    def _log_likelihood(self, kind: _Kind, eta: Floats, pools: Ints) -> Floats:
        """Return the log likelihood of these pools of values, on a grid of η with a column for each."""
        sizes = kind.sizes[pools]
        positions = ranges(kind.starts[pools], sizes)
        rows = kind.rows[positions]
        predicted = self._means.multiples[rows] * self._means.link.at(rows).back(eta.repeat(sizes, axis=1))
        if kind.counts is None:
            logs = -np.square(predicted - self._obs.values[rows]) / 2
        else:
            logs = kind.counts.only(positions).log_densities(predicted)
        return np.add.reduceat(logs / self._obs.variance[rows], offsets_of(sizes)[:-1], axis=1)

    def innovations(self, plain: Innovations, mean: Floats, spread: Floats) -> Innovations:
        """Return the `plain` innovations, with those of counts and of curved transforms replaced by their sites'.

        `mean` and `spread` are those of the members' predictors. A value that lies beyond a bound keeps its plain
        innovation, since it has no place on the latent scale.
        """
        values, variances = self.sites(mean, spread)
        link = self._means.link
        replaced = link.is_curved & (self.likeliest > link.lower) & (self.likeliest < link.upper)
        for kind in self._kinds:
            replaced[kind.rows] |= kind.counts is not None
        of_sites = values - mean, mean, spread, np.sqrt(variances)
        return Innovations(*(np.where(replaced, new, old) for new, old in zip(of_sites, plain, strict=True)))


def _are_relative(heights: Floats, noise: Floats, among: Bools) -> Bools:
    """Mark the values whose noise is in proportion to their `heights` above the bound.

    Someone who gives 30% of each value as its noise means an error in its logarithm. A Gaussian likelihood with that
    noise would instead let a high value come from a state near 0, and pull far harder on a low one.
    """
    rows = np.flatnonzero(among & (heights > 0))
    found = np.zeros(len(heights), bool)
    if len(rows) >= _FEWEST_RELATIVE:
        errors = np.log(noise[rows] / heights[rows])
        if errors.std() < _RELATIVE * np.log(heights[rows]).std():
            found[rows] = errors <= np.median(errors) + np.log(_VAGUER)
    return found


def largest_observed(obs: LinearData, numbered: tuple[NumberedCounts, ...], transform: Transform) -> Floats:
    """Return, for each column, the largest mean of the state that a value sees there, or −∞."""
    means = Means.of(obs, transform.at(obs.H.indices))
    found = np.full(obs.H.shape[1], -np.inf)
    values = np.where(means.marked, Likelihoods(obs, numbered, means).likeliest, -np.inf)
    np.maximum.at(found, obs.H.indices, values[rows_of(obs.H.indptr)])
    return found


def check_links(
    obs: LinearData, numbered: tuple[NumberedCounts, ...], comparison: MembersAgainstValues, curved: Bools
) -> None:
    """Refuse counts that take the state for a logarithm or a log odds, where it is plainly in its own units.

    That is so if a count sees a variable with a `curved` transform. It is also so if no member is ever negative, and
    the members are about as large as the counts, but far larger than the counts' logarithms.
    """
    for rows, (numbers, counts) in (each.among(obs.numbers) for each in numbered):
        if counts.link == "identity" or len(rows) == 0:
            continue
        predicted, implied = comparison.innovations.predicted[rows], counts.guess()[0]
        misread = np.median(predicted - implied) > _MISREAD and (reach(obs, comparison)[0][rows] >= 0).all()
        misread = misread and abs(np.median(np.log(np.maximum(predicted, 1e-300)) - implied)) < 1
        if misread or curved[rows].any():
            first = curved[rows].argmax()
            raise ValueError(
                f"Observation {numbers[first]} is a {counts.name} count of {counts.values[first]:g}, which takes H x "
                f"for a logarithm. But the state there is in its own units, with a mean of {predicted[first]:.4g}. "
                'If the expected count is exposure × H x, use poisson or negative_binomial with link="identity".'
            )


class Propagation:
    """The sites of one update, which each sweep fits again to the members that the sweep before it gave.

    `x` holds the forecast's members and `u` their latent states, each of the shape (members, columns). `inflation` is
    the factor on each value's predictions. A row of H that is a mean of like nodes sees the same mean of u. What that
    misses in the members becomes an offset and further noise.
    """

    def __init__(
        self,
        obs: LinearData,
        numbered: tuple[NumberedCounts, ...],
        transform: Transform,
        *,
        x: Floats,
        u: Floats,
        inflation: Floats | float,
    ) -> None:
        means = Means.of(obs, transform.at(obs.H.indices))
        self._obs = replace(obs, H=scaled_rows(obs.H, 1 / means.multiples))
        self._likelihoods = Likelihoods(obs, numbered, means, pooled=True)
        seen, linear = self._predictors(x), self._predictors(u)
        exact = np.where(means.link.back(linear) == seen, linear, means.link.forward(seen))  # The first keeps a depth.
        self._offsets, self._misses = moments(exact - linear)
        self._mean, spread = moments(exact)
        self._spread = spread * inflation
        self._values, self._variances = self._likelihoods.sites(self._mean, self._spread)

    def _predictors(self, members: Floats) -> Floats:
        return times_each((*index_arrays(self._obs.H), self._obs.H.data), members)

    def observations(self) -> LinearData:
        """Return the present sites, as Gaussian observations of the latent state."""
        obs = replace(self._obs, values=self._values - self._offsets)
        return obs.tempered((self._variances + self._misses**2) * self._likelihoods.repeats / obs.variance)

    def refit(self, updated: Floats) -> bool:
        """Move the sites towards those that fit the `updated` latent members. Return False if they fit already."""
        rows = self._likelihoods.fitted
        if len(rows) == 0:
            return False
        after, spread = moments(self._predictors(updated))
        after += self._offsets
        mean, std = self._cavities(after, spread)
        values, variances = self._likelihoods.sites(mean, std)

        # Estimate what the new sites would change, in posterior spreads. The spread depends on the neighbours' sites
        # too, and those change much as a value's own does.
        old, new = 1 / (self._variances + self._misses**2), 1 / (variances + self._misses**2)
        in_mean = spread * (new * (values - after) - old * (self._values - after))
        removed = 1 - np.minimum(spread / (self._spread + 1e-300), 1) ** 2
        in_spread = removed * (new - old) / (new + old)
        if all(np.sqrt(np.mean(np.square(change[rows]))) < _SETTLED for change in (in_mean, in_spread)):
            return False
        old, new = (1 - _DAMPING) / self._variances[rows], _DAMPING / variances[rows]
        self._values[rows] = (old * self._values[rows] + new * values[rows]) / (old + new)
        self._variances[rows] = 1 / (old + new)
        return True

    def _cavities(self, after: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Divide each site out of the updated predictor's distribution, and return the mean and the spread.

        Calibration makes the members wider than the sites alone would. Where that leaves a cavity that is no narrower
        than the forecast, the forecast stands for it. A precise site magnifies the update's small errors, so the cavity
        is kept near the posterior.
        """
        own = spread**2 / (self._variances + self._misses**2)  # the site's part of the posterior's precision
        narrower = (spread > 0) & (spread**2 < (1 - own) * self._spread**2)
        left = np.where(narrower, 1 - own, 1)
        std = np.where(narrower, spread / np.sqrt(left), self._spread)
        moved = np.clip(own / left * (after - self._values), -_FURTHEST * std, _FURTHEST * std)
        return np.where(narrower, after + moved, self._mean), std


# ----------------------------------------------------------------------------------------------------------------------
# One site, by quadrature.

_POINTS = 40  # of the quadrature's grid
_REACH = 6.0  # standard deviations that it covers
_FEWEST = 10  # points that must hold the mass. At that spacing a Gaussian's moments are right to five digits.
_ZOOMS = 20  # at most. Each narrows the grid at least threefold.
_WEAK = 0.1  # A weak site changes the variance by a smaller part than this. A judgement.
_FAINTEST = 1e-12  # the least part of the variance that a site removes

# For a grid of η with a column for each of these rows, the log likelihood.
LogLikelihood = Callable[[Floats, Ints], Floats]


def sites(
    log_likelihood: LogLikelihood, mean: Floats, std: Floats, peaks: Floats, information: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the value and the variance of each site, given the `mean` and the `std` of its cavity.

    If the likelihood turns the moments (m, v) into (m′, v′), the site has the precision 1/v′ − 1/v. `peaks` holds an η
    at which each likelihood is near its largest.

    A likelihood that is not log-concave may widen the cavity, which no site can. Many weak values would then seem
    strong, since only those that narrow it would count. So a weak value gets its Fisher `information`, which is given
    in units of the cavity's precision.
    """
    std = np.maximum(std, 1e-9 * np.abs(mean) + 1e-100)
    shift, left = _tilted(lambda z, rows: log_likelihood(mean[rows] + std[rows] * z, rows), (peaks - mean) / std)
    if information is not None:
        left = np.where((information < _WEAK) & (np.abs(1 - left) < _WEAK), 1 / (1 + information), left)
    # A site that moves the mean and yet hardly narrows lies far off. It must not pass for an outlier.
    removed = np.maximum(1 - left, np.clip(shift**2, _FAINTEST, 1) / BEYOND_DOUBT**2)
    return mean + std * shift / removed, std**2 * np.minimum(left, 1 - removed + _FAINTEST) / removed


def _tilted(log_likelihood: LogLikelihood, peaks: Floats) -> Floats:
    """Return the mean and the variance of a standard normal z under each likelihood, on a grid that zooms in."""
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
