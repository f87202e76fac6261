"""The radius within which the sample covariance can be trusted, and the share that it gets there."""

import functools
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, inverse_of, offsets_of, rows_of
from gmrf_enkf._regression._texture import tail_ratio
from gmrf_enkf._rules import LEAST_SHARE, TAILS, Rules
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._covariance._predictions import Predictions
from gmrf_enkf.filtering._covariance._training import REGIONS, ROWS_A_STATE, Training, effective_dimension, evenly
from gmrf_enkf.graphs._regions._overlap import balls, taper
from gmrf_enkf.linalg._triangular import Csr

_MANY_STATES = 50  # Beyond so many, fewer regions are sampled, each at the cost M³. A judgement.
_IDLE = 1e-4  # A value with less signal than this is not sampled, so that it cannot change the sample.
_RADII_AN_OCTAVE = 4  # Radii are rounded, so that the regions of one radius serve many steps.
_AT_HALF_A_RADIUS = taper(0.5, 1.0)


class Localisation(NamedTuple):
    radius: float
    share: float


class _Filling(NamedTuple):
    """The effective dimension of a region's observations, and how many of the states' dimensions they use up."""

    dimension: float
    used: float


def localise(training: Training, predicted: Predictions, rules: Rules) -> Localisation:
    """The largest radius at which neither the state nor the observations fill too many of the states' dimensions.

    P holds each member itself, so where the observations use those dimensions up it would collapse the members. Its
    share falls as they do, and under heavy tails, where a few states rule P.
    """
    if not rules.regional_share:
        return Localisation(np.inf, 0.0)
    radius, used = _radius(training, predicted)
    share = rules.regional_share * max(1 - (used / training.most_dimensions / rules.saturation) ** 2, 0)
    if share and rules.heavy_tails:
        squares = np.square(training.states[training.sample])
        share *= min(TAILS / tail_ratio(np.vdot(squares, squares) / len(squares), squares.shape[1]), 1) ** 2
    share = max(share, rules.simulated_share * _simulated(training, predicted))
    return Localisation(radius, float(share) if share >= LEAST_SHARE else 0.0)


def _simulated(training: Training, predicted: Predictions) -> float:
    """The part of the signal that is in a simulator's predictions, whose tie to the state no sparse model knows."""
    if not training.has_predictions:
        return 0.0
    start, columns, _ = predicted.K
    simulated = np.bincount(rows_of(start), ~training.counted[columns], len(start) - 1) > 0
    return float(predicted.signal @ simulated / (predicted.signal.sum() + 1e-300))


def _radius(training: Training, predicted: Predictions) -> tuple[float, float]:
    """The radius, and the dimensions that are used there."""
    step = training.structure.geography().step
    most = training.most_dimensions
    if effective_dimension(training.gram) < most or step == np.inf:
        whole = _filling((predicted.deviations.T @ predicted.deviations)[None])
        if whole.dimension < most or step == np.inf:
            return np.inf, whole.used
    return _search(_Samples(training, predicted), step, most)


def _search(samples: "_Samples", step: float, most: float) -> tuple[float, float]:
    """Bracket the largest radius whose dimension is below `most`. It ends sooner if no region can grow.

    Each guess takes the dimension to grow in proportion to the radius, or as it did between the last two guesses.
    """

    def radius(number: int) -> float:
        return step * 2 ** (number / _RADII_AN_OCTAVE)

    filling = functools.cache(lambda number: _filling(samples.observed(radius(number))))
    low = 0
    high = np.inf
    guess = longest = 2 * _RADII_AN_OCTAVE
    last = None
    while high - low > 1:
        dimension = effective_dimension(samples.states(radius(guess))).mean()
        if dimension < most:
            dimension = max(dimension, filling(guess).dimension)
        room = _RADII_AN_OCTAVE * np.log2(most / max(dimension, 1))
        low, high = (guess, high) if room > 0 else (low, guess)
        if room > 0 and samples.are_whole(radius(guess)):
            break
        slope = 1.0 if last is None else max((last[1] - room) / (guess - last[0]), 0.1)
        last = guess, room
        guess = int(min(max(guess + min(room / slope, longest), low + 1), high - 1))
    return radius(low), filling(low).used


def _filling(observed: Floats) -> _Filling:
    """The means over regions, from the Gram matrices of their predictions.

    A direction with the eigenvalue λ is used by λ / (1 + λ), which is how much of its variance goes.
    """
    identity = np.eye(observed.shape[1])
    unit = 1 + 1e-12 * np.einsum("kii->k", observed)[:, None, None]  # It keeps the matrices from being singular.
    used = identity - np.linalg.inv(identity + observed / unit)
    return _Filling(float(effective_dimension(used).sum() / len(used)), float(np.einsum("kii->", used) / len(used)))


class _Samples:
    """Regions around a few observations. Each lies at its largest entry in K that has a place, or else everywhere.

    Nodes go by the sequential order, and values at one node by their variance, so that no numbering matters.
    """

    def __init__(self, training: Training, predicted: Predictions) -> None:
        structure = training.structure
        memo = structure.memo.get(f"samples of group {training.group}", Memo)
        self._geography = geography = structure.geography()
        count = len(geography.paths[0]) - 1
        start, columns, entries = predicted.K
        hosts = geography.hosts[columns[_largest_entries(start, entries * (geography.hosts >= 0)[columns])]]
        telling = predicted.variances > _IDLE
        everywhere = predicted.deviations[telling & (hosts < 0)]
        self._everywhere = everywhere.T @ everywhere
        hosts = np.where(telling, hosts, -1)

        def rows() -> tuple[Ints, Ints]:
            in_order = structure.places()[structure.dag.order]
            return _by_host(np.where(training.counted, geography.hosts, -1), in_order, count)

        state = memo.get("rows by host", rows, training.counted.tobytes())
        first, values = memo.get(
            "values by host", lambda: _by_host(hosts, np.arange(len(hosts)), count), hosts.tobytes()
        )
        shared = np.flatnonzero(np.repeat(np.diff(first) > 1, np.diff(first)))
        values = values.copy()
        values[shared] = values[shared][np.lexsort((predicted.variances[values[shared]], hosts[values[shared]]))]
        self._states = *state, training.states
        self._observed = first, values, predicted.deviations
        nodes, self._ranks = structure.memo.get("hosts in order", lambda: _in_order(geography.order, count))
        seen = nodes[np.diff(first)[nodes] > 0]
        centres = min(max(REGIONS * _MANY_STATES // training.states.shape[1], 2), REGIONS)
        self._centres = evenly(seen if len(seen) else nodes, centres)
        self._known: dict[float, Csr] = memo.get("sample regions", dict, self._centres.tobytes())

    def _tapers(self, radius: float) -> Csr:
        """Each region's nodes and their weights. They are kept, since observations often stay where they are."""
        if radius not in self._known:
            start, nodes, distances = balls(self._geography, self._centres, 2 * radius)
            order = np.lexsort((self._ranks[nodes], distances, rows_of(start)))
            self._known[radius] = start, nodes[order], taper(distances[order], radius)
        return self._known[radius]

    def are_whole(self, radius: float) -> bool:
        return bool(self._tapers(radius)[2].min() > _AT_HALF_A_RADIUS)

    def states(self, radius: float) -> Floats:
        return self._grams(radius, self._states)

    def observed(self, radius: float) -> Floats:
        return self._grams(radius, self._observed) + self._everywhere

    def _grams(self, radius: float, items: tuple[Ints, Ints, Floats]) -> Floats:
        """Each region's tapered products between the states."""
        regions = _sample(*self._tapers(radius), *items, ROWS_A_STATE * len(self._everywhere))
        return np.array([rows.T @ rows for rows in regions])


def _in_order(hosts: Ints, count: int) -> tuple[Ints, Ints]:
    """Each node once, as they first come among these, and the rank of each."""
    firsts = np.full(count, len(hosts))
    np.minimum.at(firsts, hosts, np.arange(len(hosts)))
    nodes = np.argsort(firsts, kind="stable")
    return nodes, inverse_of(nodes)


def _by_host(hosts: Ints, order: Ints, count: int) -> tuple[Ints, Ints]:
    """In CSR form, the items that go with each node, in this order."""
    order = order[hosts[order] >= 0].astype(np.int64)
    return offsets_of(np.bincount(hosts[order], minlength=count)), order[np.argsort(hosts[order], kind="stable")]


@kernel
def _largest_entries(start: Ints, entries: Floats) -> Ints:
    """The place of each row's largest entry, or −1 if it has none. Rounding does not decide between equal ones."""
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
        seen = 0
        taken = 0
        every = max(counts[ball] / most, 1.0)
        for p in range(start[ball], start[ball + 1]):
            for item in range(first[nodes[p]], first[nodes[p] + 1] if weights[p] > 0 else 0):
                seen += 1
                if seen >= (taken + 0.5) * every:
                    factor = np.sqrt(every * weights[p])
                    row = data[items[item]]
                    out = found[ball, taken]
                    for m in range(len(row)):
                        out[m] = factor * row[m]
                    taken += 1
    return found
