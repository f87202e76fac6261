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

from gmrf_enkf._arrays import Floats, Ints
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
from gmrf_enkf._regression._tables import TableLayout
from gmrf_enkf._runtime._compile import kernel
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
_MOST_TRIALS = 1024  # points that one search tries


class FlatSpace(NamedTuple):
    """The nodes as points of a flat space, and the axis of the graph that each of its columns belongs to.

    `units` holds the length, in the graph's coordinates, of a unit along each axis.
    """

    points: Floats
    axes: Ints
    units: Floats


class Fit(NamedTuple):
    """A family at its best: the log likelihood, the kernels' vector of settings, and the same in words."""

    family: str
    log_likelihood: float
    vector: Floats
    settings: dict[str, Any]


class Family(NamedTuple):
    """The first `own` entries of x are the family's. `slots` lists the other variables, and `unit` scales the range."""

    correlated: bool
    own: int
    limits: Floats  # the rows are the search's start, and x's lowest and highest values
    slots: Ints
    axes: Ints
    ranks: int
    unit: float


def _family(correlated: bool, slots: Ints, axes: Ints, ranks: int, unit: float) -> Family:
    """The starts and the limits are judgements: a typical field's settings, and what keeps the tables definite."""
    limits = [(0.0, -14.0, 10.0), (2.0, 0.0, 8.0)]
    if correlated:
        shear = 8.0 if axes.tolist() == [0, 1] else 0.0
        limits = [(3, -3, 8), (1.5, -3, 8), (1, 0, 3.5), (-7, -15, -0.25), (0, 0, 2), (0, -shear, shear)]
        limits += [(0, -24, 24)] * int(axes.max())
    others = [(1, 0, 6)] * (len(slots) > 0) + [(4, -8, 20)] * len(slots)
    return Family(correlated, len(limits), np.array(limits + others, float).T.copy(), slots, axes, ranks, unit)


def best_family(sample: Sample, layout: TableLayout, space: FlatSpace, ranks: int, doubted: Ints) -> Fit:
    """The family and settings with the highest marginal likelihood. Parents in `doubted` slots must prove useful."""
    slots = np.unique(sample.attributes[:, SLOT][sample.attributes[:, BLOCK] > 0]).astype(np.int64)
    families = [_family(False, slots, space.axes, ranks, 1.0)]
    if len(space.axes):
        families.append(
            _family(True, slots, space.axes, ranks, _typical_distance(layout, sample.attributes, space.points))
        )
    fits = []
    for family in families:
        checkpoint()
        x = _pruned(sample, family, _climb(sample, family), doubted)
        value, _, degrees, level = evidence(sample, vector := _vector(family, x), FIRST_STEP)
        vector[RATE], settings = (
            degrees * level,
            {**_described(family, x, space), "degrees": degrees, "variance": level},
        )
        fits.append(Fit("kernel" if family.correlated else "decay", value, vector, settings))
    return max(fits, key=lambda found: found.log_likelihood)


def _pruned(sample: Sample, family: Family, x: Floats, doubted: Ints) -> Floats:
    """Without the variables whose worth is not proved.

    Weights that are too faint to detect still add up, over many nodes, to much false knowledge of a shared parent.
    """
    for entry in family.own + 1 + np.flatnonzero(np.isin(family.slots, doubted)) if len(family.slots) else ():
        trial = np.where(np.arange(len(x)) == entry, family.limits[2], x)
        without, present = (evidence(sample, _vector(family, point), FIRST_STEP)[0] for point in (trial, x))
        x = trial if without > present - _LEAST_EVIDENCE else x
    return x


def _described(family: Family, x: Floats, space: FlatSpace) -> dict[str, Any]:
    others = {"others": tuple(np.exp(x[family.own + 1 :]).tolist())} if len(family.slots) else {}
    if not family.correlated:
        return {"ridge": float(np.exp(x[0]) / 4 ** x[1]), "exponent": float(x[1]), **others}
    ranges = (_range(x[: family.own], axis, family.unit) * float(unit) for axis, unit in enumerate(space.units))
    return {
        "ranges": tuple(ranges),
        "smoothness": float(x[2] + 0.5),
        "nugget": float(np.exp(x[3])),
        "hole": float(x[4] / 2),
        "shear": float(x[5] / 2),
        "strength": float(np.exp(x[0])),
        **others,
    }


def _typical_distance(layout: TableLayout, attributes: Floats, points: Floats) -> float:
    """From a node to its nearest parent of the same variable that is not at the same place."""
    own = np.repeat(layout.rows, layout.widths, axis=0)
    distances = np.linalg.norm(points[layout.families] - points[own], axis=2)
    distances *= attributes[:, BLOCK] == 0 if len(attributes) else 1
    nearest = np.minimum.reduceat(
        np.where((layout.families >= 0) & (distances > 0), distances, np.inf), layout.first[:-1]
    )
    return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 1.0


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
    """The points that were tried, and then in `state` their number, the best one's, and the step of its ν."""

    tried: Floats
    state: Ints
    best: Floats


@kernel
def _climb(sample: Sample, family: Family) -> Floats:
    """Hooke and Jeeves's pattern search. It stays on a grid, so data that differ by rounding give the same point."""
    size = family.limits.shape[1]
    search = _Search(np.empty((_MOST_TRIALS + 1, size)), np.zeros(3, np.int64), np.full(1, -np.inf))
    change, step = np.zeros(size), 1.0
    search.state[2] = FIRST_STEP
    for entry in range(size):
        search.tried[0, entry] = family.limits[0, entry]
    _move(sample, family, search, change)
    while step >= 0.25:
        origin = search.state[1]
        for entry in range(size):
            for sign in (1.0, -1.0):
                change[entry] = sign * step
                if _move(sample, family, search, change):
                    break
            change[entry] = 0.0
        step /= 2 if search.state[1] == origin else 1
        for entry in range(size):
            change[entry] = search.tried[search.state[1], entry] - search.tried[origin, entry]
        while _move(sample, family, search, change):
            pass
        for entry in range(size):
            change[entry] = 0.0
    return search.tried[search.state[1]]


@kernel
def _move(sample: Sample, family: Family, search: _Search, change: Floats) -> bool:
    """Go from the best point by `change`, if that is new and better."""
    (tried, state, best), (count, size), penalty = search, (search.state[0], len(change)), 0.0
    for entry in range(size):
        value = min(max(tried[state[1], entry] + change[entry], family.limits[1, entry]), family.limits[2, entry])
        tried[count, entry], penalty = value, penalty + (value - family.limits[0, entry]) ** 2 / (2 * _PRIOR_STD**2)
    for earlier in range(count):
        entry = 0
        while entry < size and tried[earlier, entry] == tried[count, entry]:
            entry += 1
        if entry == size or count == _MOST_TRIALS:
            return False
    value, state[2], _, _ = evidence(sample, _vector(family, tried[count]), state[2])
    state[0] += 1
    if not value - penalty > best[0] + _LEAST_GAIN:
        return False
    state[1], best[0] = count, value - penalty
    return True
