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
from gmrf_enkf._regression._evidence import FIRST_STEP, TERMS, Sample, Settings, evidence
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf._runtime._threads import checkpoint
from gmrf_enkf.linalg._lanes import store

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
    """The first `own` entries of x are the family's. `others` lists the other variables, and `unit` scales the range.

    `settings` holds those of the last x that was tried, in every lane.
    """

    correlated: bool
    own: int
    limits: Floats  # the rows are the search's start, and x's lowest and highest values
    others: Ints
    axes: Ints
    unit: float
    settings: Settings


class Fit(NamedTuple):
    """A family at its best: the log likelihood, its settings for the kernels, and the same by their public names."""

    family: str
    log_likelihood: float
    settings: Settings
    described: dict[str, Any]


def _family(correlated: bool, others: Ints, axes: Ints, unit: float, settings: Settings) -> Family:
    """The starts and the limits are judgements: a typical field's settings, and what keeps the tables definite."""
    limits = [(0.0, -14.0, 10.0), (2.0, 0.0, 8.0)]
    if correlated:
        shear = 8.0 if axes.tolist() == [0, 1] else 0.0
        limits = [(3, -3, 8), (1.5, -3, 8), (1, 0, 3.5), (-7, -15, -0.25), (0, 0, 2), (0, -shear, shear)]
        limits += [(0, -24, 24)] * int(axes.max())
    further = [(1, 0, 6)] * (len(others) > 0) + [(4, -8, 20)] * len(others)
    return Family(correlated, len(limits), np.array(limits + further, float).T.copy(), others, axes, unit, settings)


def best_family(sample: Sample, space: FlatSpace, ranks: int, tested: Bools) -> Fit:
    """The family and settings with the highest marginal likelihood.

    `tested` marks each variable whose nodes count as parents in another only if they prove useful.
    """
    first, attributes, gaps = sample.around
    span = slice(first[0], first[-1])
    unit = _typical_distance(gaps[span], first)
    others = np.unique(attributes.variables[span][attributes.blocks[span] > 0]).astype(np.int64)
    fits = []
    for correlated in (False, True)[: 1 + (len(space.axes) > 0)]:
        checkpoint()
        family = _family(correlated, others, space.axes, unit, Settings.zeros(len(space.axes), ranks, len(tested)))
        x, value, degrees, level = _best(sample, family, tested[others])
        described = {**_described(family, x, space), "degrees": degrees, "variance": level}
        fits.append(Fit("kernel" if correlated else "decay", value, family.settings, described))
    return max(fits, key=lambda found: found.log_likelihood)


@kernel
def _best(sample: Sample, family: Family, tested: Bools) -> tuple[Floats, float, float, float]:
    """The best x, its log likelihood, and ν and the scale of φ's prior. The family is left with its settings.

    The other variables that are `tested` are shut out unless their worth is proved. Weights that are too faint to
    detect still add up, over many nodes, to much false knowledge of a shared parent.
    """
    x = _climb(sample, family)
    value, step, degrees, level = evidence(sample, _settings_at(family, x), wide(FIRST_STEP))
    for other in range(len(tested)):
        entry = family.own + 1 + other
        found = x[entry]
        x[entry] = family.limits[2, entry]
        without = evidence(sample, _settings_at(family, x), step)
        if tested[other] and without[0] > value - _LEAST_EVIDENCE:
            value, step, degrees, level = without
        else:
            x[entry] = found
    store(_settings_at(family, x).rate, 0, degrees * level)
    return x, value, degrees, level


def _described(family: Family, x: Floats, space: FlatSpace) -> dict[str, Any]:
    others = {"others": tuple(np.exp(x[family.own + 1 :]).tolist())} if len(family.others) else {}
    if not family.correlated:
        return {"ridge": float(np.exp(x[0]) / 4 ** x[1]), "exponent": float(x[1]), **others}
    rates = family.settings.metric[
        np.searchsorted(family.axes, np.arange(len(space.units))) * (len(family.axes) + 1), 0
    ]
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
def _settings_at(family: Family, x: Floats) -> Settings:
    """The family's own `settings`, overwritten with those at x."""
    settings = family.settings
    if family.correlated:
        _fill_kernel(settings, x[: family.own], family.axes, family.unit)
    else:
        store(settings.strength, 0, 1e-8)
        for rank in range(len(settings.ridges)):
            store(settings.ridges, rank, np.exp(x[0] + x[1] * np.log((rank + 1) / 4)))
    if len(family.others):
        store(settings.exponent, 0, x[family.own])
        strengths = x[family.own + 1 :]
        tightest = strengths[0]
        for strength in strengths:
            tightest = max(tightest, strength)
        for variable in range(len(settings.others)):  # One that the sample lacks counts least.
            store(settings.others, variable, tightest)
        for entry in range(len(strengths)):
            store(settings.others, family.others[entry], strengths[entry])
    return settings


@kernel
def _fill_kernel(settings: Settings, x: Floats, axes: Ints, unit: float) -> None:
    store(settings.strength, 0, np.exp(x[0]))
    store(settings.correlated, 0, 1 - np.exp(x[3]))
    whole = int(x[2])
    hole = x[4] / 2 / len(axes)
    lower = 0.0
    for degree in range(TERMS):
        coefficient = (1 + whole - x[2]) * _MATERN[whole, degree] + (x[2] - whole) * _MATERN[whole + 1, degree]
        store(settings.polynomial, degree, coefficient * (1 + hole * degree) - hole * lower)
        lower = coefficient
    for column in range(len(axes)):
        store(settings.metric, column * (len(axes) + 1), (1 + 2 * x[2]) / _range(x, axes[column], unit))
    if len(axes) == 2:
        store(settings.metric, 1, x[5] / 2 * settings.metric[3, 0])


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
    value, state[2], _, _ = evidence(sample, _settings_at(family, tried[count]), state[2])
    values[count] = value - penalty if value > -np.inf else -1e100  # Rounding may have made a table indefinite.
    gain = values[count] - values[state[1]]
    state[0], state[1] = count + 1, count if gain > _LEAST_GAIN else state[1]
    return gain
