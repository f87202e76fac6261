"""Transforms between the user's state x, which has bounds, and the *latent* state u that the update acts on."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, rows_of, scaled_rows, with_data
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._constraints import Bounded, Limits
from gmrf_enkf.filtering._observed import Innovations
from gmrf_enkf.linalg._csr import times_each
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import LinearData, first_numbers
from gmrf_enkf.observations._unplaced import Unplaced

PLAIN, LOG, LOGIT, CENSORED = range(4)
_KINDS = {None: PLAIN, "log": LOG, "logit": LOGIT, "censored": CENSORED}
_EDGE = 1e-12  # A fraction is held this far from 0 and 1, where rounding may have put it.
_LARGEST = 690.0  # logarithm, whose exponential is a normal number with room to spare
_STEEPNESS = 0.6  # of a censored field beyond its bound, over its own slope. Measured: 1 costs noisy rain 5%.
_HOPS = 12  # from the nearest free node, beyond which a censored value sinks no further. A judgement.
_UNBOUNDED = Limits(np.array([-np.inf]), np.array([np.inf]))

Kinds = dict[Hashable, int]


def read_transform(transform: Any, domain: Domain) -> Kinds:
    """Check the user's ``transform=``, and return the kind of each variable that has one."""
    if not isinstance(transform, Mapping):
        transform = dict.fromkeys(spans_of(domain), transform)
    elif not isinstance(domain, Variables):
        raise ValueError("A dict of transforms needs a state of several variables")
    for name, kind in transform.items():
        if isinstance(domain, Variables):
            domain.span(name)
        if not isinstance(kind, Hashable) or kind not in _KINDS:
            raise ValueError(f'transform must be "log", "logit", "censored" or None, not {kind!r}')
    return {name: _KINDS[kind] for name, kind in transform.items() if kind is not None}


def with_default_bounds(bounded: Bounded | None, kinds: Kinds, domain: Domain) -> Bounded | None:
    """Add the bounds that transforms imply where the user gave none: 0 below, and for a logit 1 above."""
    parts = [*bounded.parts] if bounded else []
    for name, kind in kinds.items():
        span = spans_of(domain)[name]
        whole, own = next(((s, limits) for s, limits in parts if s.start <= span.start < s.stop), (span, _UNBOUNDED))
        lower, upper = (
            end[span.start - whole.start :][: span.stop - span.start] if len(end) > 1 else end for end in own
        )
        if kind != CENSORED or np.isinf(upper).all():
            lower = np.where(np.isinf(lower), 0, lower)
        if kind == LOGIT:
            upper = np.where(np.isinf(upper), 1, upper)
        if kind != CENSORED and (lower >= upper).all():
            raise ValueError(f"The transform's bounds are ({lower[0]:g}, {upper[0]:g}). Give both with bounds=.")
        parts.append((span, Limits(lower, upper)))
    return Bounded(parts) if parts else None


class Transform(NamedTuple):
    """The kind of transform and the two bounds of each column."""

    kinds: Ints
    lower: Floats
    upper: Floats

    @staticmethod
    def of(kinds: Kinds, domain: Domain, limits: Limits | None, columns: int) -> Transform:
        """Return the transforms of the domain's nodes, followed by further columns that have none."""
        found = Transform(np.full(columns, PLAIN), np.full(columns, -np.inf), np.full(columns, np.inf))
        found.lower[: len(domain)], found.upper[: len(domain)] = limits or _UNBOUNDED
        for name, span in spans_of(domain).items():
            found.kinds[span] = kinds.get(name, PLAIN)
        return found

    def at(self, columns: Any) -> Transform:
        """Return the transforms of these columns."""
        return Transform(*(field[columns] for field in self))

    def latent_limits(self) -> Limits:
        """Return the limits on u. A transformed column has none, since its transform keeps the bounds."""
        plain = self.kinds == PLAIN
        return Limits(np.where(plain, self.lower, -np.inf), np.where(plain, self.upper, np.inf))

    def forward(self, x: Floats) -> Floats:
        """Return u for the states x. A censored value stays on its bound here, and only `latent` moves it beyond."""
        u = x.copy()
        for kind, columns, lower, upper in self._parts(LOG, LOGIT):
            above = x[..., columns] - lower
            if kind == LOG:
                u[..., columns] = np.log(np.maximum(above, np.exp(-_LARGEST)))
            else:
                u[..., columns] = logit(np.clip(above / np.maximum(upper - lower, 1e-300), _EDGE, 1 - _EDGE))
        return u

    def back(self, u: Floats) -> Floats:
        """Return the states x, within their bounds, for the latent states u."""
        x = u.copy()
        for kind, columns, lower, upper in self._parts(LOG, LOGIT):
            if kind == LOG:
                above = np.exp(np.clip(u[..., columns], -_LARGEST, _LARGEST))
                x[..., columns] = lower + np.maximum(above, np.spacing(np.abs(lower)))
            else:
                x[..., columns] = lower + (upper - lower) * expit(u[..., columns])
        return np.clip(x, self.lower, self.upper, out=x)

    def _parts(self, *kinds: int) -> list[tuple[int, Any, Floats, Floats]]:
        """List each of these kinds that occurs, with its columns and their bounds."""
        masks = ((kind, self.kinds == kind) for kind in kinds)
        chosen = ((kind, slice(None) if mask.all() else mask) for kind, mask in masks if mask.any())
        return [(kind, columns, self.lower[columns], self.upper[columns]) for kind, columns in chosen]

    def check(self, states: Floats, label: Callable[[int], Any], name: str) -> None:
        """Refuse states that lie on the bound of a logarithm. A node without spread may, since it is not updated."""
        stuck = (self.kinds == LOG) & (states.min(axis=0) <= self.lower)
        if stuck.any() and (stuck := stuck & has_spread(states)).any():
            node = int(stuck.argmax())
            raise ValueError(
                f'transform="log" needs values above the bound {self.lower[node]:g}, but {name} has '
                f"{states[:, node].min():g} at node {label(node)!r}. Nodes with such a value: {stuck.sum():,}. For a "
                'state that can lie on its bound, such as rain or ice, use transform="censored".'
            )

    def latent(self, states: Floats, domain: Domain) -> Floats:
        """Return the latent states, in which a censored value on a bound lies beyond that bound.

        Its depth is 0.6 (d − ½) times the field's mean step along an edge, where d counts the hops to the nearest node
        that is not on the bound.
        """
        u = self.forward(states)
        for name, span in spans_of(domain).items():
            part = domain.fields.get(name) if isinstance(domain, Variables) else domain
            if self.kinds[span.start] == CENSORED and part is not None:
                own = np.ascontiguousarray(states[:, span].T)
                adjacency = sp.csr_array(part.adjacency(), dtype=np.float32)
                above = _depths(adjacency, own >= self.upper[span, None])
                below = _depths(adjacency, own <= self.lower[span, None])
                u[:, span] += _STEEPNESS * _slope(part, own) * (above - below).T
        return u


def _depths(adjacency: sp.csr_array, bound: np.ndarray) -> Floats:
    """Return d − ½ at the values marked as `bound`, where d counts the hops to a node of that state that is not."""
    hops = np.zeros(bound.shape, np.int8)
    for _ in range(_HOPS if bound.any() else 0):
        hops += bound
        bound = bound & (adjacency @ (~bound).astype(np.float32) == 0)
    return np.maximum(hops - 0.5, 0)


def _slope(domain: Domain, values: Floats) -> float:
    """Return the mean size of the field's steps along the edges, among those that are not 0."""
    tails, heads = domain.edges()
    steps = np.abs(values[tails] - values[heads])
    return float(steps.sum() / max(np.count_nonzero(steps), 1))


# ----------------------------------------------------------------------------------------------------------------------
# Counts, and observations of a transformed state, as Gaussian observations of the latent state.

_INSIDE = 0.01  # of the noise: a value beyond a bound is as likely from this far inside as from anywhere


def non_linear_rows(obs: LinearData, transform: Transform) -> Bools:
    """Mark the values that see transformed nodes and are no mean of like nodes, so that no site can stand for them."""
    return (abs(obs.H) @ (transform.kinds != PLAIN) > 0) & ~_means(obs, transform)[0]


def as_predictions(forecast: Floats, obs: LinearData, non_linear: Bools) -> tuple[Floats, LinearData, Ints]:
    """Turn the marked values into non-linear observations.

    Return the members with their predictions as further columns, the observations on those columns, and the node that
    each new prediction sees most.
    """
    own = sp.eye_array(len(obs), format="csc")[:, non_linear]
    H = sp.hstack([scaled_rows(obs.H, (~non_linear).astype(float)), own], format="csr")
    H.eliminate_zeros()
    members = np.hstack([forecast, forecast @ obs.H[non_linear].T])
    return members, replace(obs, H=H), abs(obs.H[non_linear]).argmax(axis=1)


def latent_observations(
    obs: LinearData,
    numbered: tuple[NumberedCounts, ...],
    transform: Transform,
    *,
    x: Floats,
    u: Floats,
    inflation: Floats | float,
) -> LinearData:
    """Return Gaussian observations of the latent state that stand for the counts and for values of a transformed state.

    `x` holds the members and `u` their latent states, each of the shape (members, columns). `inflation` is the factor
    on each value's predictions. A row of H that is a multiple of a *mean* of like nodes sees the same mean of u,
    through the transform. What that misses in the members becomes an offset and further noise.
    """
    H = obs.H
    is_mean, link, sums = _means(obs, transform)
    latent = scaled_rows(H, 1 / sums)

    seen = times_each((*index_arrays(H), H.data), x) / sums
    linear = times_each((*index_arrays(latent), latent.data), u)
    exact = np.where(link.back(linear) == seen, linear, link.forward(seen))  # The first keeps a censored value's depth.
    offsets, misses = moments(exact - linear)
    mean, spread = moments(exact)
    spread *= inflation

    values = obs.values.copy()
    variances = obs.variance.copy()
    for chosen, counts in _likelihoods(obs, numbered, is_mean):

        def log_likelihood(eta: Floats, some: Ints, chosen: Ints = chosen, counts: Counts | None = counts) -> Floats:
            own = chosen[some]
            predicted = sums[own] * link.at(own).back(eta)
            if counts is None:
                return -np.square(predicted - obs.values[own]) / (2 * obs.variance[own])
            return counts.only(some).log_densities(predicted) / obs.variance[own]

        best = (obs.values[chosen] if counts is None else counts.guess()[0]) / sums[chosen]
        margin = np.sqrt(obs.variance[chosen]) / np.abs(sums[chosen]) * _INSIDE
        peaks = link.at(chosen).forward(np.clip(best, link.lower[chosen] + margin, link.upper[chosen] - margin))
        values[chosen], variances[chosen] = sites(log_likelihood, mean[chosen], spread[chosen], peaks)
    return replace(obs, H=latent, values=values - offsets).tempered((variances + misses**2) / obs.variance)


def _means(obs: LinearData, transform: Transform) -> tuple[Bools, Transform, Floats]:
    """Mark the rows of H that are multiples of a mean of like nodes and have independent noise.

    Also return each row's transform and its multiple. Other rows have no transform, and the multiple 1.
    """
    H = obs.H.copy()
    H.eliminate_zeros()
    independent = np.diff(obs.noise.precision.indptr) == 1
    rows = rows_of(H.indptr)
    count = H.shape[0]
    sums = H.sum(axis=1)
    kinds = np.full(count, PLAIN)
    kinds[rows] = transform.kinds[H.indices]
    unlike = (transform.kinds[H.indices] != kinds[rows]) | (H.data * sums[rows] <= 0)
    is_mean = independent & (kinds != PLAIN) & (np.bincount(rows, unlike, count) == 0)
    sums = np.where(is_mean, sums, 1)
    weights = with_data(H, np.abs(H.data / sums[rows]))
    lower = np.where(is_mean, weights @ transform.lower, -np.inf)
    upper = np.where(is_mean, weights @ transform.upper, np.inf)
    return is_mean, Transform(kinds * is_mean, lower, upper), sums


def _likelihoods(
    obs: LinearData, numbered: tuple[NumberedCounts, ...], is_mean: Bools
) -> list[tuple[Ints, Counts | None]]:
    """List the rows of each set of counts, and then the Gaussian rows that see the latent state through a transform.

    The noise of counts holds the factor by which their likelihood is tempered.
    """
    found: list[tuple[Ints, Counts | None]] = []
    gaussian = is_mean.copy()
    for rows, own in (each.among(obs.numbers) for each in numbered):
        found.append((rows, own.counts))
        gaussian[rows] = False
    return [*found, (np.flatnonzero(gaussian), None)]


# ----------------------------------------------------------------------------------------------------------------------
# Gaussian stand-ins for likelihoods that are not Gaussian: the *sites* of expectation propagation (Minka, 2001).
#
# A value's linear predictor η has the members' Gaussian marginal. Its site is the Gaussian observation of η that gives
# the same posterior mean and variance as its true likelihood does.

_POINTS = 40  # of the quadrature's grid
_REACH = 6.0  # standard deviations that it covers
_FEWEST = 10  # points that must hold the mass. At that spacing a Gaussian's moments are right to five digits.
_ZOOMS = 20  # at most. Each narrows the grid at least threefold.
_FAINTEST = 1e-12  # the least part of the variance that a site removes

# For a grid of η with a column for each of these rows, the log likelihood.
LogLikelihood = Callable[[Floats, Ints], Floats]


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


def with_counts(innovations: Innovations, numbers: Ints, numbered: tuple[NumberedCounts, ...]) -> Innovations:
    """Return the innovations, with that of each count replaced by that of its Gaussian site."""
    raw = innovations.raw.copy()
    noise = innovations.noise.copy()
    for rows, (_, counts) in (each.among(numbers) for each in numbered):
        mean = innovations.predicted[rows]

        def log_likelihood(eta: Floats, chosen: Ints, counts: Counts = counts) -> Floats:
            return counts.only(chosen).log_densities(eta)

        values, variances = sites(log_likelihood, mean, innovations.spread[rows], counts.guess()[0])
        raw[rows], noise[rows] = values - mean, np.sqrt(variances)
    return innovations._replace(raw=raw, noise=noise)


def sites(log_likelihood: LogLikelihood, mean: Floats, std: Floats, peaks: Floats) -> tuple[Floats, Floats]:
    """Return the value and the variance of each site, given the `mean` and `std` of η among the members.

    If the likelihood turns the moments (m, v) into (m′, v′), the site has the precision 1/v′ − 1/v. `peaks` holds an η
    at which each likelihood is near its largest.
    """
    std = np.maximum(std, 1e-9 * np.abs(mean) + 1e-100)
    shift, left = _tilted(lambda z, rows: log_likelihood(mean[rows] + std[rows] * z, rows), (peaks - mean) / std)
    # A likelihood that is not log-concave may move the mean and yet not narrow. Its site must not pass for an outlier.
    removed = np.maximum(1 - left, np.clip(shift**2, _FAINTEST, 1 / BEYOND_DOUBT**2))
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
