"""The radius within which the members' own covariance can be trusted, and the share that it gets there."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of
from gmrf_enkf._regression._texture import HEAVY
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.filtering._setup._fit import Fitted
from gmrf_enkf.graphs._regions._overlap import Geography, balls, taper

_FILLED = 0.4  # the part of the members' spare dimensions that a region fills. Measured: 0.33 costs chaos up to 5%.
_MOST_SHARE = 0.75  # Measured on the chaotic models: 0.6 and 0.8 are within 3% of it.
_MOST_USED = 0.2  # the part of the members used up by the data, at which it is 0. Measured: 0.28 costs A1B 5%.
_CENTRES = 6  # of the sample regions. A judgement.
_ROWS_A_MEMBER = 8  # that stand for a sample region. A judgement: their dimension then exceeds the members' by far.
_RUNGS = 4  # radii that are tried in each doubling, so that the regions of one radius serve many steps


class Localisation(NamedTuple):
    radius: float
    share: float


def effective_dimension(gram: Floats) -> Any:
    """(Σλ)² / Σλ² over the eigenvalues of each matrix."""
    return np.einsum("...ii", gram) ** 2 / np.maximum(np.einsum("...ij,...ij", gram, gram), 1e-300)


def useful_dimension(members: int) -> float:
    return 1 + _FILLED * (members - 2)


def whole_gram(data: Floats, counted: Bools) -> Floats:
    """The members' products over an even sample of the counted rows."""
    rows = np.flatnonzero(counted)
    sample = data[rows[:: 1 + len(rows) // (_CENTRES * _ROWS_A_MEMBER * data.shape[1])]]
    return sample.T @ sample


def localise(fitted: Fitted, predicted: Floats) -> Localisation:
    """The largest radius at which neither the state nor the observations fill more than the `useful_dimension`.

    P holds each member itself, so where the observations use the members up it would collapse them. Its share falls as
    they do, and under heavy tails, where a few members rule P.
    """
    data, geography, target = fitted.data, fitted.structure.geography(), useful_dimension(predicted.shape[1])
    dimension, used = _judged(whole_gram(data, fitted.counted)[None], (predicted.T @ predicted)[None])
    radius = np.inf
    if dimension >= target and geography.step < np.inf:
        radius, used = _search(_Samples(fitted, geography, predicted), geography.step, target)
    kurtosis = (
        np.mean(np.square(np.square(data[fitted.counted][:: 1 + len(data) // 4096]))) / (1 - 1 / data.shape[1]) ** 2
    )
    return Localisation(radius, _MOST_SHARE * max(1 - (used / _MOST_USED) ** 2, 0) * min(HEAVY / kurtosis, 1) ** 2)


def _search(samples: "_Samples", step: float, target: float) -> tuple[float, float]:
    """Double the radius until it is too large, and then bisect. It ends sooner if no region can grow."""
    judged = functools.cache(lambda rung: samples.judged(step * 2 ** (rung / _RUNGS)))
    low, high = 0, 2 * _RUNGS
    while judged(high)[0] < target:
        if samples.are_whole(step * 2 ** (high / _RUNGS)):
            return step * 2 ** (high / _RUNGS), judged(high)[1]
        low, high = high, high + _RUNGS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if judged(middle)[0] < target else (low, middle)
    return step * 2 ** (low / _RUNGS), judged(low)[1]


def _judged(state: Floats, observed: Floats) -> tuple[float, float]:
    """From each sample region's Gram matrices: the larger mean dimension, and the part of the members that is used.

    An observed direction with the eigenvalue λ is used by λ / (1 + λ), which is how much of its variance goes.
    """
    eigenvalues = np.maximum(np.linalg.eigvalsh(observed), 0)
    used = eigenvalues / (1 + eigenvalues)
    dimensions = effective_dimension(state), used.sum(axis=1) ** 2 / np.maximum(np.square(used).sum(axis=1), 1e-300)
    return float(np.mean(dimensions, axis=1).max()), float(used.sum(axis=1).mean() / (used.shape[1] - 1))


class _Samples:
    """Regions around a few observations. Each observation lies at the node of its largest entry in K, or everywhere."""

    def __init__(self, fitted: Fitted, geography: Geography, predicted: Floats) -> None:
        (start, columns, entries), _ = fitted.obs.likelihood().by_rows(fitted.structure)
        places = np.append(geography.hosts[columns], -1)[_largest_entries(start, entries)]
        self._geography, nodes = geography, len(geography.paths[0]) - 1
        self._state = *_by_host(np.where(fitted.counted, geography.hosts, -1), nodes), fitted.data
        self._observed = *_by_host(places, nodes), predicted
        self._everywhere = predicted[places < 0].T @ predicted[places < 0]
        places = np.sort(places[places >= 0]) if places.max() >= 0 else geography.order
        self._centres = places[(2 * np.arange(_CENTRES) + 1) * len(places) // (2 * _CENTRES)]
        self._reach, self._balls = 0.0, balls(geography, self._centres, 0.0)

    def are_whole(self, radius: float) -> bool:
        return bool(self._balls[2].max() < radius / 2)

    def judged(self, radius: float) -> tuple[float, float]:
        if 2 * radius > self._reach:
            self._reach, self._balls = 2 * radius, balls(self._geography, self._centres, 2 * radius)
        weights, most = taper(self._balls[2], radius), _ROWS_A_MEMBER * self._state[2].shape[1]
        rows = (_sample(*self._balls[:2], weights, *each, most) for each in (self._state, self._observed))
        state, observed = (each.transpose(0, 2, 1) @ each for each in rows)
        return _judged(state, observed + self._everywhere)


def _by_host(hosts: Ints, count: int) -> tuple[Ints, Ints]:
    """In CSR form, the items that go with each node."""
    order = np.argsort(hosts, kind="stable")[np.count_nonzero(hosts < 0) :]
    return offsets_of(np.bincount(hosts[order], minlength=count)), order


@kernel
def _largest_entries(start: Ints, entries: Floats) -> Ints:
    """The place of each row's largest entry, or −1. Rounding does not decide between equal ones."""
    places = np.full(len(start) - 1, -1, np.int64)
    for i in range(len(places)):
        for p in range(start[i], start[i + 1]):
            places[i] = p if places[i] < 0 or abs(entries[p]) > (1 + 1e-6) * abs(entries[places[i]]) else places[i]
    return places


@kernel
def _sample(start: Ints, nodes: Ints, weights: Floats, first: Ints, items: Ints, data: Floats, most: int) -> Floats:
    """For each ball, up to `most` of the rows in it, scaled so that their products estimate the tapered sum."""
    counts = np.zeros(len(start) - 1, np.int64)
    largest = 1
    for ball in range(len(counts)):
        for p in range(start[ball], start[ball + 1]):
            counts[ball] += (first[nodes[p] + 1] - first[nodes[p]]) * (weights[p] > 0)
        largest = max(largest, min(counts[ball], most))
    found = np.zeros((len(counts), largest, data.shape[1]))
    for ball in range(len(counts)):
        seen, taken, every = 0, 0, max(counts[ball] / most, 1.0)
        for p in range(start[ball], start[ball + 1]):
            for item in range(first[nodes[p]], first[nodes[p] + 1] if weights[p] > 0 else 0):
                seen += 1
                if seen >= (taken + 0.5) * every:
                    for m in range(data.shape[1]):
                        found[ball, taken, m] = np.sqrt(every * weights[p]) * data[items[item], m]
                    taken += 1
    return found
