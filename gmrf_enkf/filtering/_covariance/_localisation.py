"""The radius within which the members' own covariance can be trusted, and the share that it gets there."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of
from gmrf_enkf._regression._texture import HEAVY
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.graphs._regions._overlap import Geography, balls, taper
from gmrf_enkf.linalg._triangular import Csr

_FILLED = 0.4  # the part of the members' spare dimensions that a region fills. Measured: 0.33 costs chaos up to 5%.
_MOST_SHARE = 0.75  # Measured on the chaotic models: 0.6 and 0.8 are within 3% of it.
_LEAST_SHARE = 0.15  # Regions are dear. Measured: dropping smaller shares moves scores by under 1%.
_MOST_USED = 0.2  # The share is 0 once the data use up this part of the members. Measured: 0.28 costs A1B 5%.
_CENTRES = 6  # of the sample regions. A judgement.
_CENTRE_MEMBERS = 300  # centres times members, at most. A judgement: many members need few, each at the cost M³.
_ROWS_A_MEMBER = 8  # that stand for a sample region. A judgement: their dimension then exceeds the members' by far.
_TAILS = 4096  # rows that the kurtosis is measured on. A judgement.
_RUNGS = 4  # radii that are tried in each doubling, so that the regions of one radius serve many steps
_AT_HALF_A_RADIUS = taper(0.5, 1.0)


class Localisation(NamedTuple):
    radius: float
    share: float


def effective_dimension(gram: Floats) -> Any:
    """(Σλ)² / Σλ² over the eigenvalues of each matrix."""
    return gram.trace(0, -2, -1) ** 2 / ((gram * gram).sum(axis=(-2, -1)) + 1e-300)


def useful_dimension(members: int) -> float:
    return 1 + _FILLED * (members - 2)


def whole_gram(data: Floats, counted: Bools) -> Floats:
    """The members' products over an even sample of the counted rows."""
    sample = _even_sample(data, counted, _CENTRES * _ROWS_A_MEMBER * data.shape[1])
    return sample.T @ sample


def _even_sample(data: Floats, counted: Bools, most: int) -> Floats:
    rows = np.flatnonzero(counted)
    return data[rows[:: 1 + len(rows) // most]]


def localise(training: Training, predicted: Floats) -> Localisation:
    """The largest radius at which neither the state nor the observations fill more than the `useful_dimension`.

    P holds each member itself, so where the observations use the members up it would collapse them. Its share falls as
    they do, and under heavy tails, where a few members rule P.
    """
    data, geography, target = training.states, training.structure.geography(), useful_dimension(predicted.shape[1])
    state = whole_gram(data, training.counted)
    dimension, radius, used = effective_dimension(state), np.inf, 0.0
    if dimension < target or geography.step == np.inf:
        dimension, used = _judged(state[None], (predicted.T @ predicted)[None])
    if dimension >= target and geography.step < np.inf:
        radius, used = _search(_Samples(training, geography, predicted), geography.step, target)
    squares = np.square(_even_sample(data, training.counted, _TAILS)).ravel()
    kurtosis = squares @ squares / len(squares) / (1 - 1 / data.shape[1]) ** 2
    share = _MOST_SHARE * max(1 - (used / _MOST_USED) ** 2, 0) * min(HEAVY / kurtosis, 1) ** 2
    return Localisation(radius, share * (share >= _LEAST_SHARE))


def _search(samples: "_Samples", step: float, target: float) -> tuple[float, float]:
    """Bracket the largest rung whose dimension is below the target. It ends sooner if no region can grow.

    Each guess takes the dimension to grow in proportion to the radius, or as it did between the last two guesses.
    """
    low, high, rung, slope, last = 0, np.inf, 2 * _RUNGS, 1.0, None
    judged = functools.cache(lambda rung: samples.judged(step * 2 ** (rung / _RUNGS)))
    while high - low > 1:
        lacking = _RUNGS * np.log2(target / max(judged(rung)[0], 1))
        low, high = (rung, high) if lacking > 0 else (low, rung)
        if lacking > 0 and samples.are_whole(step * 2 ** (rung / _RUNGS)):
            break
        slope = slope if last is None else max((last[1] - lacking) / (rung - last[0]), 0.1)
        last, rung = (rung, lacking), int(np.clip(rung + min(lacking / slope, 2 * _RUNGS), low + 1, high - 1))
    return step * 2 ** (low / _RUNGS), judged(low)[1]


def _judged(state: Floats, observed: Floats) -> tuple[float, float]:
    """From each sample region's Gram matrices: the larger mean dimension, and the part of the members that is used.

    An observed direction with the eigenvalue λ is used by λ / (1 + λ), which is how much of its variance goes.
    """
    identity = np.eye(count := observed.shape[1])
    unit = 1 + 1e-12 * np.einsum("kii->k", observed)[:, None, None]  # It keeps the matrices from being singular.
    used = identity - np.linalg.inv(identity + observed / unit)
    dimension = max(effective_dimension(state).sum(), effective_dimension(used).sum()) / len(used)
    return float(dimension), float(np.einsum("kii->", used) / (len(used) * (count - 1)))


class _Samples:
    """Regions around a few observations. Each observation lies at the node of its largest entry in K, or everywhere."""

    def __init__(self, training: Training, geography: Geography, predicted: Floats) -> None:
        (start, columns, entries), _ = training.obs.likelihood().by_rows(training.structure)
        largest, memo, nodes = _largest_entries(start, entries), training.structure.memo, len(geography.paths[0]) - 1
        places = np.where(largest < 0, -1, geography.hosts[columns[largest]])
        hosts = memo.get(
            "rows by host",
            lambda: _by_host(np.where(training.counted, geography.hosts, -1), nodes),
            training.counted.tobytes(),
        )
        placed = memo.get("observations by host", lambda: _by_host(places, nodes), places.tobytes())
        self._geography, self._rows = geography, ((*hosts, training.states), (*placed, predicted))
        self._everywhere = predicted[places < 0].T @ predicted[places < 0]
        places = places[placed[1]] if len(placed[1]) else geography.order
        count = min(max(_CENTRE_MEMBERS // predicted.shape[1], 2), _CENTRES)
        self._centres = places[(2 * np.arange(count) + 1) * len(places) // (2 * count)]
        self._known: dict[float, Csr] = memo.get("sample regions", dict, self._centres.tobytes())

    def _tapers(self, radius: float) -> Csr:
        """Each region's nodes and their weights. They are kept, since observations often stay where they are."""
        if radius not in self._known:
            start, nodes, distances = balls(self._geography, self._centres, 2 * radius)
            self._known[radius] = start, nodes, taper(distances, radius)
        return self._known[radius]

    def are_whole(self, radius: float) -> bool:
        return bool(self._tapers(radius)[2].min() > _AT_HALF_A_RADIUS)

    def judged(self, radius: float) -> tuple[float, float]:
        rows = (_sample(*self._tapers(radius), *each, _ROWS_A_MEMBER * len(self._everywhere)) for each in self._rows)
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
                    factor, row, out = np.sqrt(every * weights[p]), data[items[item]], found[ball, taken]
                    for m in range(len(row)):
                        out[m] = factor * row[m]
                    taken += 1
    return found
