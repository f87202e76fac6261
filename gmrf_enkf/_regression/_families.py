"""The adaptive prior's two families, and the search for their best settings.

The search moves a point x. In the *decay* family ζ = 0, the prior precision of a parent's weight is a × rank^b, and x
is (the log of that at rank 4, b).

In the *kernel* family ζ and φ̄ are those of kriging, and x is (log κ, log range, smoothness − ½, log nugget, 2 × hole,
shear, axis ratios…). Between half-integers the smoothness mixes two Matérn correlations. The hole h adds h r C'(r) / d
in d dimensions, which takes the share h of the power from the largest scales, as earlier observations do. Both keep C
positive definite.

With parents in other variables, x goes on with their exponent and a log strength for each variable.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._regression._evidence import (
    BLOCK,
    EXPONENT,
    FIRST_STEP,
    MAP,
    OTHERS,
    POLYNOMIAL,
    RATE,
    SHARE,
    SLOT,
    STRENGTH,
    Sample,
    evidence,
)
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf._runtime._threads import checkpoint

# A Matérn correlation of smoothness ½, 1½, … is exp(−r) times one of these polynomials.
_MATERN = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [1, 1, 0, 0, 0, 0],
        [1, 1, 1 / 3, 0, 0, 0],
        [1, 1, 2 / 5, 1 / 15, 0, 0],
        [1, 1, 3 / 7, 2 / 21, 1 / 105, 0],
    ]
)
_PRIOR_STD = 4.0  # of a weak prior around the search's start, which settles small samples. A judgement.
_LEAST_EVIDENCE = 3.0  # the log likelihood that parents in another variable must gain: a Bayes factor of 20
_LEAST_GAIN = 0.05  # A smaller gain in log likelihood is none, so that rounding cannot steer the search. A judgement.
_ENOUGH = 5.0  # A sweep that gains less log likelihood ends a search. Measured: 0.3 changes no score by 0.5%.
_GRID = 0.25  # that the search stays on, so that data that differ by rounding give the same point
_MOST_TRIALS = 1024  # points that one search tries


class FlatSpace(NamedTuple):
    """The nodes as points of a flat space, and the axis of the graph that each of its columns belongs to.

    `units` holds the length, in the graph's coordinates, of a unit along each axis.
    """

    points: Floats
    axes: Ints
    units: Floats


class Family(NamedTuple):
    """The first `own` entries of x are the family's. `slots` lists the other variables, and `unit` scales the range."""

    correlated: bool
    own: int
    limits: Floats  # the rows are the search's start, and x's lowest and highest values
    slots: Ints
    axes: Ints
    ranks: int
    unit: float


class Fit(NamedTuple):
    """A family at its best: the log likelihood, the kernels' vector of settings, and the same in words."""

    family: str
    log_likelihood: float
    vector: Floats
    settings: dict[str, Any]


def _family(correlated: bool, slots: Ints, axes: Ints, ranks: int, unit: float) -> Family:
    """The starts and the limits are judgements: a typical field's settings, and what keeps the tables definite."""
    limits = [(0.0, -14.0, 10.0), (2.0, 0.0, 8.0)]
    if correlated:
        shear = 8.0 if axes.tolist() == [0, 1] else 0.0
        limits = [(3, -3, 8), (1.5, -3, 8), (1, 0, 3.5), (-7, -15, -0.25), (0, 0, 2), (0, -shear, shear)]
        limits += [(0, -24, 24)] * int(axes.max())
    others = [(1, 0, 6)] * (len(slots) > 0) + [(4, -8, 20)] * len(slots)
    return Family(correlated, len(limits), np.array(limits + others, float).T.copy(), slots, axes, ranks, unit)


def best_family(sample: Sample, space: FlatSpace, ranks: int, doubted: Ints) -> Fit:
    """The family and settings with the highest marginal likelihood. Parents in `doubted` slots must prove useful."""
    span = slice(sample.around.first[0], sample.around.first[-1])
    attributes, unit = sample.around.attributes[span], _typical_distance(sample.around.gaps[span], sample.around.first)
    slots, fits = np.unique(attributes[:, SLOT][attributes[:, BLOCK] > 0]).astype(np.int64), []
    doubts = (slots[:, None] == doubted).any(axis=1)
    for correlated in (False, True)[: 1 + (len(space.axes) > 0)]:
        checkpoint()
        family = _family(correlated, slots, space.axes, ranks, unit)
        x, vector, value, degrees, level = _best(sample, family, doubts)

        settings = {**_described(family, x, vector, space), "degrees": degrees, "variance": level}
        fits.append(Fit("kernel" if correlated else "decay", value, vector, settings))
    return max(fits, key=lambda found: found.log_likelihood)


@kernel
def _best(sample: Sample, family: Family, doubts: Bools) -> tuple[Floats, Floats, float, float, float]:
    """The best x, its vector, its log likelihood, and ν and the scale of φ's prior.

    The variables with `doubts` are shut out unless their worth is proved. Weights that are too faint to detect still
    add up, over many nodes, to much false knowledge of a shared parent.
    """
    x = _climb(sample, family)
    value, step, degrees, level = evidence(sample, _vector(family, x), wide(FIRST_STEP))
    for slot in range(len(doubts)):
        entry = family.own + 1 + slot
        found, x[entry] = x[entry], family.limits[2, entry]
        without = evidence(sample, _vector(family, x), step)
        if doubts[slot] and without[0] > value - _LEAST_EVIDENCE:
            value, step, degrees, level = without
        else:
            x[entry] = found
    vector = _vector(family, x)
    vector[RATE] = degrees * level
    return x, vector, value, degrees, level


def _described(family: Family, x: Floats, vector: Floats, space: FlatSpace) -> dict[str, Any]:
    others = {"others": tuple(np.exp(x[family.own + 1 :]).tolist())} if len(family.slots) else {}
    if not family.correlated:
        return {"ridge": float(np.exp(x[0]) / 4 ** x[1]), "exponent": float(x[1]), **others}
    rates = vector[MAP + np.searchsorted(family.axes, np.arange(len(space.units))) * (len(family.axes) + 1)]
    return {
        "ranges": tuple(((1 + 2 * x[2]) / rates * space.units).tolist()),
        "smoothness": float(x[2] + 0.5),
        "nugget": float(np.exp(x[3])),
        "hole": float(x[4] / 2),
        "shear": float(x[5] / 2),
        "strength": float(np.exp(x[0])),
        **others,
    }


def _typical_distance(gaps: Floats, first: Ints) -> float:
    """From a node to its nearest parent of the same variable that is not at the same place."""
    squares = np.square(gaps[:, :-1]).sum(axis=1)
    nearest = np.minimum.reduceat(np.where((gaps[:, -1] == 0) & (squares > 0), squares, np.inf), first[:-1] - first[0])
    nearest = np.sort(nearest[nearest < np.inf])
    return float(np.sqrt(nearest[len(nearest) // 2])) if len(nearest) else 1.0


@kernel
def _range(x: Floats, axis: int, unit: float) -> float:
    total = 0.0
    for entry in range(6, len(x)):
        total += x[entry]
    return unit * np.exp(x[1] + ((x[5 + axis] if axis else 0.0) - total / (len(x) - 5)) / 2)


@kernel
def _vector(family: Family, x: Floats) -> Floats:
    """The settings as `_evidence` reads them."""
    columns = len(family.axes)
    vector = np.zeros(MAP + columns**2 + family.ranks)
    if family.correlated:
        _fill_kernel(vector, x[: family.own], family.axes, family.unit)
    else:
        vector[STRENGTH] = 1e-8
        for rank in range(family.ranks):
            vector[MAP + columns**2 + rank] = np.exp(x[0] + x[1] * np.log((rank + 1) / 4))
    for entry in range(len(family.slots)):
        vector[EXPONENT], vector[OTHERS + family.slots[entry]] = x[family.own], x[family.own + 1 + entry]
    for slot in range(MAP - OTHERS if len(family.slots) else 0):  # A variable that the sample lacks gets the weakest.
        listed, weakest = False, -np.inf
        for entry in range(len(family.slots)):
            listed, weakest = listed or family.slots[entry] == slot, max(weakest, x[family.own + 1 + entry])
        vector[OTHERS + slot] = vector[OTHERS + slot] if listed else weakest
    return vector


@kernel
def _fill_kernel(vector: Floats, x: Floats, axes: Ints, unit: float) -> None:
    columns, whole = len(axes), int(x[2])
    vector[STRENGTH], vector[SHARE] = np.exp(x[0]), 1 - np.exp(x[3])
    lower, hole = 0.0, x[4] / 2 / columns
    for degree in range(EXPONENT - POLYNOMIAL):
        coefficient = (1 + whole - x[2]) * _MATERN[whole, degree] + (x[2] - whole) * _MATERN[whole + 1, degree]
        vector[POLYNOMIAL + degree], lower = coefficient * (1 + hole * degree) - hole * lower, coefficient
    for column in range(columns):
        vector[MAP + column * (columns + 1)] = (1 + 2 * x[2]) / _range(x, axes[column], unit)
    if x[5]:
        vector[MAP + 1] = x[5] / 2 * vector[MAP + 3]


class _Search(NamedTuple):
    """The points that were tried, and their values. `state` holds their number, the best one's, and its ν's step."""

    tried: Floats
    values: Floats
    state: Ints


@kernel
def _climb(sample: Sample, family: Family) -> Floats:
    """Sweep through the entries of x, and after each sweep go on in its direction, as Hooke and Jeeves do."""
    size, state = family.limits.shape[1], np.zeros(3, np.int64)
    search, change = _Search(np.empty((_MOST_TRIALS + 1, size)), np.empty(_MOST_TRIALS + 1), state), np.empty(size)
    for entry in range(size):
        search.tried[0, entry], change[entry], state[2] = family.limits[0, entry], 0.0, FIRST_STEP
    _move(sample, family, search, change)
    while True:
        origin = state[1]
        for entry in range(size):
            _along(sample, family, search, change, entry)
        if not search.values[state[1]] > search.values[origin] + _ENOUGH:
            return search.tried[state[1]]
        for entry in range(size):
            change[entry] = search.tried[state[1], entry] - search.tried[origin, entry]
        while _move(sample, family, search, change) > _LEAST_GAIN:
            pass
        for entry in range(size):
            change[entry] = 0.0


@kernel
def _along(sample: Sample, family: Family, search: _Search, change: Floats, entry: int) -> None:
    """Take whole steps along one entry while they gain. If none does, try the top of the parabola through them."""
    up = down = 0.0
    for sign in (1.0, -1.0):
        change[entry] = sign
        up, down = down, _move(sample, family, search, change)
        if down > _LEAST_GAIN:
            while _move(sample, family, search, change) > _LEAST_GAIN:
                pass
            break
    if down <= _LEAST_GAIN and (up - down) ** 2 > -8 * _LEAST_GAIN * (up + down) > 0:
        change[entry] = np.rint((down - up) / (2 * (up + down)) / _GRID) * _GRID
        change[entry] *= -1 if up == 0 or down == 0 else 1  # One step met a limit, so try half of the other.
        _move(sample, family, search, change)
    change[entry] = 0.0


@kernel
def _move(sample: Sample, family: Family, search: _Search, change: Floats) -> float:
    """The gain in going from the best point by `change`, within the limits. A point that gains becomes the best."""
    (tried, values, state), (count, size), penalty = search, (search.state[0], len(change)), 0.0
    for entry in range(size):
        value = min(max(tried[state[1], entry] + change[entry], family.limits[1, entry]), family.limits[2, entry])
        tried[count, entry], penalty = (
            value,
            penalty + (value - family.limits[0, entry]) ** 2 / (2 * _PRIOR_STD**2),
        )
    for earlier in range(count):
        entry = 0
        while entry < size and tried[earlier, entry] == tried[count, entry]:
            entry += 1
        if entry == size or count == _MOST_TRIALS:
            return min(values[earlier] - values[state[1]], 0.0)
    value, state[2], _, _ = evidence(sample, _vector(family, tried[count]), state[2])
    values[count] = value - penalty if value > -np.inf else -1e100  # Rounding may have made a table indefinite.
    gain = values[count] - values[state[1]]
    state[0], state[1] = count + 1, count if gain > _LEAST_GAIN else state[1]
    return gain
