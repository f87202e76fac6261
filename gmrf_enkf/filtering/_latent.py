"""Counts, and observations of a transformed state, as Gaussian observations of the latent state."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, rows_of, scaled_rows, with_data
from gmrf_enkf._moments import moments
from gmrf_enkf.filtering._calibration._inflation import nodes_seen
from gmrf_enkf.filtering._calibration._transforms import PLAIN, Transform
from gmrf_enkf.filtering._observed._sites import Counted, sites
from gmrf_enkf.filtering._settings import Iteration
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import LinearData

_INSIDE = 0.01  # of the noise: a value beyond a bound is as likely from this far inside as from anywhere


def non_linear_rows(obs: LinearData, transform: Transform) -> Bools:
    """The values that see transformed nodes, and cannot have a site."""
    return (abs(obs.H) @ (transform.kinds != PLAIN) > 0) & ~_means(obs, transform)[0]


def with_predictions(forecast: Floats, iteration: Iteration, bent: Bools) -> tuple[Floats, Iteration]:
    """The `bent` values become non-linear observations, each at the node that it sees most."""
    obs = iteration.obs
    own = sp.eye_array(len(obs), format="csc")[:, bent]
    H = sp.hstack([scaled_rows(obs.H, (~bent).astype(float)), own], format="csr")
    H.eliminate_zeros()
    places = np.append(iteration.places, abs(obs.H[bent]).argmax(axis=1))
    members = np.hstack([forecast, forecast @ obs.H[bent].T])
    return members, iteration._replace(obs=replace(obs, H=H), places=places)


def latent_observations(iteration: Iteration, domain: Domain, transform: Transform, x: Floats, u: Floats) -> LinearData:
    """`x` holds the members, and `u` their latent states.

    A row of H that is a multiple of a *mean* of like nodes sees the same mean of u, through the transform. What that
    misses in the members becomes an offset and noise.
    """
    obs = iteration.obs
    H = obs.H
    is_mean, link, sums = _means(obs, transform)
    latent = scaled_rows(H, 1 / sums)

    seen = times_each((*index_arrays(H), H.data), x) / sums
    linear = times_each((*index_arrays(latent), latent.data), u)
    exact = np.where(link.back(linear) == seen, linear, link.forward(seen))  # The first keeps a censored value's depth.
    offsets, misses = moments(exact - linear)
    mean, spread = moments(exact)
    spread *= iteration.inflation.at(domain, nodes_seen(obs, domain, iteration.places))

    values = obs.values.copy()
    variances = obs.variance.copy()
    for chosen, counts in _likelihoods(obs, iteration.counted, is_mean):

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
    """The rows that are multiples of a mean and have noise of their own, each row's transform, and its multiple.

    Other rows have no transform, and the multiple 1.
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


def _likelihoods(obs: LinearData, counted: tuple[Counted, ...], is_mean: Bools) -> list[tuple[Ints, Counts | None]]:
    """The rows of each set of counts, and then the Gaussian rows that see the latent state through a transform.

    The noise of counts holds the factor by which their likelihood is tempered.
    """
    found: list[tuple[Ints, Counts | None]] = []
    gaussian = is_mean.copy()
    for rows, own in (each.among(obs.numbers) for each in counted):
        found.append((rows, own.counts))
        gaussian[rows] = False
    return [*found, (np.flatnonzero(gaussian), None)]
