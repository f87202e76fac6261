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
from gmrf_enkf._regression._evidence import FIRST_STEP, TERMS, PriorSettings, Sample, Surroundings, evidence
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
    """One family's space of settings. The first `own` entries of x are its own, and the rest are for other variables.

    `others` lists those variables, and `unit` scales the range. `settings` holds the kernels' settings at the last x
    that was tried, in every lane.
    """

    correlated: bool
    own: int
    limits: Floats  # the rows are the search's start, and x's lowest and highest values
    others: Ints
    axes: Ints
    unit: float
    settings: PriorSettings


class FamilyFit(NamedTuple):
    """A family at its best: the log likelihood, its settings for the kernels, and the same by their public names."""

    family: str
    log_likelihood: float
    settings: PriorSettings
    described: dict[str, Any]


def _family(correlated: bool, others: Ints, axes: Ints, unit: float, settings: PriorSettings) -> Family:
    """Return the kernel family if `correlated`, and otherwise the decay family.

    The starts and the limits are judgements: a typical field's settings, and what keeps the tables definite.
    """
    limits = [(0.0, -14.0, 10.0), (2.0, 0.0, 8.0)]
    if correlated:
        shear = 8.0 if axes.tolist() == [0, 1] else 0.0
        limits = [(3, -3, 8), (1.5, -3, 8), (1, 0, 3.5), (-7, -15, -0.25), (0, 0, 2), (0, -shear, shear)]
        limits += [(0, -24, 24)] * int(axes.max())
    further = [(1, 0, 6)] * (len(others) > 0) + [(4, -8, 20)] * len(others)
    return Family(correlated, len(limits), np.array(limits + further, float).T.copy(), others, axes, unit, settings)


def best_family(sample: Sample, unit: float, space: FlatSpace, ranks: int, tested: Bools) -> FamilyFit:
    """Search both families, and return the one with the highest marginal likelihood at its best settings.

    `unit` is the sample's `typical_distance`. `tested` marks each variable whose nodes count as parents in another only
    if they prove useful.
    """
    first, attributes = sample.around[:2]
    span = slice(first[0], first[-1])
    others = np.unique(attributes.variables[span][attributes.blocks[span] > 0]).astype(np.int64)
    fits = []
    shut = np.flatnonzero(tested[others])
    for correlated in (False, True)[: 1 + (len(space.axes) > 0)]:
        checkpoint()
        family = _family(correlated, others, space.axes, unit, PriorSettings.zeros(len(space.axes), ranks, len(tested)))
        x, value, degrees, level = _best(sample, family, shut)
        described = {**_described(family, x, space), "degrees": degrees, "variance": level}
        fits.append(FamilyFit("kernel" if correlated else "decay", value, family.settings, described))
    return fits[-1] if fits[-1].log_likelihood > fits[0].log_likelihood + _LEAST_GAIN else fits[0]


@kernel
def _best(sample: Sample, family: Family, tested: Ints) -> tuple[Floats, float, float, float]:
    """Return the best x, its log likelihood, and ν and the scale of φ's prior. The family keeps the settings at x.

    The other variables that are `tested` are shut out unless their worth is proved. Weights that are too faint to
    detect still add up, over many nodes, to much false knowledge of a shared parent.
    """
    x, (likelihood, _, degrees, level) = _climb(sample, family)
    for other in tested:
        entry = family.own + 1 + other
        before, x[entry] = x[entry], family.limits[2, entry]
        without = evidence(sample, _settings_at(family, x), wide(FIRST_STEP))
        if without[0] > likelihood - _LEAST_EVIDENCE:
            likelihood, _, degrees, level = without
        else:
            x[entry] = before
    store(_settings_at(family, x).rate, 0, degrees * level)
    return x, likelihood, degrees, level


def _described(family: Family, x: Floats, space: FlatSpace) -> dict[str, Any]:
    """Translate the point x into the settings that `Level` shows."""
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


def typical_distance(around: Surroundings) -> float:
    """Return the median distance from a node to its nearest parent of the same variable at another place."""
    first = around.first
    gaps = around.gaps[first[0] : first[-1]]
    squares = np.square(gaps[:, :-1]).sum(axis=1)
    nearest = np.minimum.reduceat(np.where((gaps[:, -1] == 0) & (squares > 0), squares, np.inf), first[:-1] - first[0])
    nearest = np.sort(nearest[nearest < np.inf])
    return float(np.sqrt(nearest[len(nearest) // 2])) if len(nearest) else 1.0


@kernel
def _range(x: Floats, axis: int, unit: float) -> float:
    """Return the correlation length along one axis. The axis ratios in x leave the lengths' geometric mean as it is."""
    total = 0.0
    for entry in range(6, len(x)):
        total += x[entry]
    return unit * np.exp(x[1] + ((x[5 + axis] if axis else 0.0) - total / (len(x) - 5)) / 2)


@kernel
def _settings_at(family: Family, x: Floats) -> PriorSettings:
    """Overwrite the family's `settings` with those at the point x, and return them."""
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
def _fill_kernel(settings: PriorSettings, x: Floats, axes: Ints, unit: float) -> None:
    """Write the kernel family's strength, nugget, polynomial and metric at the point x."""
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


# What a step of the search is: a whole one either way along an entry, a part of one, or along the last sweep.
_UP, _DOWN, _PARABOLA, _REPEATED = range(4)


@kernel
def _climb(sample: Sample, family: Family) -> tuple[Floats, tuple[float, int, float, float]]:
    """Search as Hooke and Jeeves do, sweeping through x and then going on that way.

    Return the best x and its `evidence`. A step that gains is repeated. Where no whole step along an entry gains, it
    tries the top of their parabola.
    """
    size = family.limits.shape[1]
    tried = np.empty((_MOST_TRIALS + 1, size))
    values = np.empty(_MOST_TRIALS + 1)
    change = np.zeros(size + 1)
    count = best = origin = wide(0)
    entry = size
    kind = _REPEATED
    step = wide(FIRST_STEP)
    up = likelihood = degrees = level = 0.0
    while count < _MOST_TRIALS:
        trial, penalty = _next_point(family.limits, tried, count, best, change)
        if trial == count:
            found = evidence(sample, _settings_at(family, tried[trial]), step)
            values[trial] = found[0] - penalty if found[0] > -np.inf else -1e100  # Rounding made a table indefinite.
            count += 1
            if trial == 0 or values[trial] > values[best] + _LEAST_GAIN:
                likelihood, step, degrees, level = found
                best = trial
                if trial and kind != _PARABOLA:
                    kind = _REPEATED
                    continue
        gain = min(values[trial] - values[best], _LEAST_GAIN)
        if kind == _UP:
            up = gain
            kind = _DOWN
            change[entry] = -1.0
        elif kind == _DOWN and _vertex(up, gain):
            kind = _PARABOLA
            change[entry] = _vertex(up, gain)
        elif entry == size - 1:
            if not values[best] > values[origin] + _ENOUGH:
                break
            entry = size
            kind = _REPEATED
            for each in range(size):
                change[each] = tried[best, each] - tried[origin, each]
        else:
            origin = best if entry == size else origin
            entry = (entry + 1) % (size + 1)
            kind = _UP
            for each in range(size):
                change[each] = each == entry
    return tried[best].copy(), (likelihood, step, degrees, level)


@kernel
def _next_point(limits: Floats, tried: Floats, count: int, best: int, change: Floats) -> tuple[int, float]:
    """Write the next point, within the limits. Return the first tried point that equals it, and minus its log prior."""
    penalty = 0.0
    for entry in range(tried.shape[1]):
        value = tried[best, entry] + change[entry] if count else limits[0, entry]
        tried[count, entry] = min(max(value, limits[1, entry]), limits[2, entry])
        penalty += (tried[count, entry] - limits[0, entry]) ** 2 / (2 * _PRIOR_STD**2)
    for earlier in range(count):
        entry = 0
        while entry < tried.shape[1] and tried[earlier, entry] == tried[count, entry]:
            entry += 1
        if entry == tried.shape[1]:
            return earlier, penalty
    return count, penalty


@kernel
def _vertex(up: float, down: float) -> float:
    """Return the step to the top of the parabola through the gains of ±1, or 0 if that promises too little."""
    if not (up - down) ** 2 > -8 * _LEAST_GAIN * (up + down) > 0:
        return 0.0
    step = np.rint((down - up) / (2 * (up + down)) / _GRID) * _GRID
    return -step if up == 0 or down == 0 else step  # One step met a limit, so try half of the other.
