"""The adaptive prior's tables, and their marginal likelihood. Here the lanes are nodes.

Both families are one formula. Over a node's parents and itself, the prior's matrix is κ C + diag(ridge), where C is a
Matérn correlation, or the identity in the decay family. Its Cholesky factor holds the kriging weights ζ, and its last
pivot is √(κ φ̄).

Where the parents have *attributes*, one behind a barrier is moved out to the length of its path, and those of each
other variable form a block of their own. Their ζ is then 0, and their strength is learnt apart.
"""

import math
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._tables import factor, gather, packed
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, splat, sqrt, store

# A vector of settings holds κ, 1 − the nugget, 2 rate / φ̄, the correlation's polynomial, the exponent and the log
# strengths for parents of other variables, the matrix that maps coordinates to correlation lengths, and then the ridge
# for each rank of parent.
STRENGTH, SHARE, RATE, POLYNOMIAL, EXPONENT, OTHERS, MAP = 0, 1, 2, 3, 9, 10, 18
# The attributes of a parent: its detour, its block (0 is the node's own), its block's strength, and its log rank there.
DETOUR, BLOCK, SLOT, RANK = range(4)

INTERCEPT_PRECISION = 0.01  # the inverse of the paper's vague Σ = 100
_FAR = 40.0  # correlation lengths at which the correlation is taken as 0. It is below 1e-12 there.
_DEGREES = 2.0 ** np.arange(1.0, 8.1, 0.5)  # the values that ν may take. A judgement: from vague to all but fixed.
FIRST_STEP = 4  # the one among them that a search starts from


class Sample(NamedTuple):
    """So many `nodes` as a `TableLayout` has them, with their `grams`, of `freedom` degrees of freedom each."""

    grams: Floats
    offsets: Ints
    families: Ints
    first: Ints
    attributes: Floats
    points: Floats
    nodes: int
    freedom: int


@inlined_kernel
def _matern(distance: Floats, settings: Floats) -> Floats:
    """exp(−r) times a polynomial. The exponential is a Taylor series, squared six times, so that it runs in lanes."""
    near = if_above(distance, _FAR, _FAR, distance)
    x, value = near * (-1 / 64), splat(1.0)
    for degree in range(9, 0, -1):
        value = 1.0 + value * (x * (1 / degree))
    for _ in range(6):
        value *= value
    polynomial = splat(0.0)
    for degree in range(5, -1, -1):
        polynomial = polynomial * near + load(settings, POLYNOMIAL + degree)
    return if_above(distance, _FAR, 0.0, value * polynomial)


@kernel
def _place(family: Ints, attributes: Floats, points: Floats, settings: Floats, places: Floats) -> None:
    """Each variable's position relative to the node, in correlation lengths. Padding lies far from all else."""
    axes, width = points.shape[1], len(family)
    for i in range(1, width):
        for lane in range(WIDTH):
            row, own = family[i, lane], family[width - 1, lane]
            for axis in range(axes):
                places[axis, lane] = points[row, axis] - points[own, axis]
            places[i * (axes + 1) + axes, lane] = 0.0 if row >= 0 else 2 * _FAR * i
            if len(attributes) and row >= 0:
                places[i * (axes + 1) + axes, lane] = -2 * _FAR * attributes[i, BLOCK, lane]
                for axis in range(axes):
                    places[axis, lane] *= attributes[i, DETOUR, lane]
        for axis in range(axes):
            total = splat(0.0)
            for other in range(axes):
                total += load(settings, MAP + axis * axes + other) * load(places, other)
            store(places, i * (axes + 1) + axis, total)


@kernel
def _fill_matrix(
    family: Ints, attributes: Floats, points: Floats, settings: Floats, places: Floats, table: Floats, correlated: bool
) -> None:
    axes, width, strength = points.shape[1], len(family), load(settings, STRENGTH)
    for p in range(packed(width)):
        store(table, p, 0.0)
    store(table, 0, INTERCEPT_PRECISION)
    for i in range(1, width):
        store(table, packed(i) + i, strength + load(settings, MAP + axes * axes + i - 1) * min(width - 1 - i, 1))
    if correlated:
        _place(family, attributes, points, settings, places)
        _correlate(width, axes, settings, places, table)
    if len(attributes):
        _weigh_others(attributes, settings, table)


@kernel
def _weigh_others(attributes: Floats, settings: Floats, table: Floats) -> None:
    """Give each block of another variable its own strength, which grows with the parent's rank."""
    for lane in range(WIDTH):
        for i in range(1, len(attributes) - 1):
            if attributes[i, BLOCK, lane]:
                level = settings[OTHERS + int(attributes[i, SLOT, lane]), lane]
                strength = np.exp(level + settings[EXPONENT, lane] * attributes[i, RANK, lane])
                factor, table[packed(i) + i, lane] = np.sqrt(strength / settings[STRENGTH, lane]), strength
                for j in range(1, len(attributes)):
                    if j != i:
                        table[packed(max(i, j)) + min(i, j), lane] *= factor


@kernel
def _correlate(width: int, axes: int, settings: Floats, places: Floats, table: Floats) -> None:
    shared = load(settings, STRENGTH) * load(settings, SHARE)
    for i in range(2, width):
        for j in range(1, i):
            squares = splat(0.0)
            for axis in range(axes + 1):
                gap = load(places, i * (axes + 1) + axis) - load(places, j * (axes + 1) + axis)
                squares += gap * gap
            store(table, packed(i) + j, shared * _matern(sqrt(squares), settings))


@kernel
def fill_matrices(
    tables: Floats,
    offsets: Ints,
    families: Ints,
    first: Ints,
    attributes: Floats,
    points: Floats,
    by_level: Floats,
    levels: Ints,
    nuggets: Floats,
) -> None:
    """Write L Lᵀ of the prior's tables. Node `lane` of a group has the settings by_level[levels[group, lane]]."""
    settings = np.empty((by_level.shape[1], WIDTH))
    places = np.empty(((by_level.shape[1] + 2) * (points.shape[1] + 1), WIDTH))
    plain = np.empty((packed(by_level.shape[1] + 2), WIDTH))
    for group in range(len(levels)):
        family, table = families[first[group] : first[group + 1]], tables[offsets[group] : offsets[group + 1]]
        correlated = False
        for lane in range(WIDTH):
            for entry in range(MAP + points.shape[1] ** 2 + len(family) - 1):
                settings[entry, lane] = by_level[levels[group, lane], entry]
            correlated |= settings[SHARE, lane] > 0
        _fill_matrix(family, attributes[first[group] : first[group + 1]], points, settings, places, table, correlated)
        for p in range(len(table)):
            store(plain, p, load(table, p))
        factor(plain, len(family))
        last = len(table) - 1
        change = load(plain, last) * load(plain, last) * (load(settings, RATE) / load(settings, STRENGTH) - 1.0)
        store(table, last, load(table, last) + change)
        _add_nuggets(family, nuggets, table)


@kernel
def _add_nuggets(family: Ints, nuggets: Floats, table: Floats) -> None:
    for i in range(1, len(family)):
        for lane in range(WIDTH):
            if family[i, lane] >= 0:
                table[packed(i) + i, lane] += nuggets[family[i, lane]]


@kernel
def add_grams(grams: Floats, offsets: Ints, families: Ints, first: Ints, data: Floats, nuggets: Floats) -> None:
    """Add the sums of products of each family's variables, over the members, and any nuggets."""
    members, widest = data.shape[1], 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    block = np.empty((widest * members, WIDTH))
    for group in range(len(first) - 1):
        family, gram = families[first[group] : first[group + 1]], grams[offsets[group] : offsets[group + 1]]
        gather(family, data, block)
        for i in range(len(family)):
            for j in range(0, i + 1, 4):  # Four sums at a time keep the processor's pipeline full.
                own, r0 = i * members, j * members
                r1, r2, r3 = min(r0 + members, own), min(r0 + 2 * members, own), min(r0 + 3 * members, own)
                a = b = c = d = splat(0.0)
                for m in range(members):
                    value = load(block, own + m)
                    a, b = a + value * load(block, r0 + m), b + value * load(block, r1 + m)
                    c, d = c + value * load(block, r2 + m), d + value * load(block, r3 + m)
                for k, total in enumerate((a, b, c, d)):
                    if j + k <= i:
                        store(gram, packed(i) + j + k, load(gram, packed(i) + j + k) + total)
        if len(nuggets):
            _add_nuggets(family, nuggets, gram)


@kernel
def evidence(sample: Sample, vector: Floats, step: int) -> tuple[float, int, float, float]:
    """The marginal likelihood of the nodes under a vector of settings, as `_best_variance_prior` returns it."""
    settings, terms = np.empty((len(vector), WIDTH)), np.empty((3, len(sample.first) - 1, WIDTH))
    for entry in range(len(vector)):
        store(settings, entry, vector[entry])
    _regression_terms(sample, settings, terms)
    return _best_variance_prior(terms, sample.nodes, sample.freedom, step)


@kernel
def _regression_terms(sample: Sample, settings: Floats, terms: Floats) -> None:
    """For each node: ½ log |Σ⁻¹| / |Θ|, and φ̄, and the residual sum of squares."""
    grams, offsets, families, first, attributes, points, _, _ = sample
    places = np.empty(((len(settings) + 2) * (points.shape[1] + 1), WIDTH))
    longest = 0
    for group in range(len(first) - 1):
        longest = max(longest, offsets[group + 1] - offsets[group])
    prior, posterior, ratio = np.empty((longest, WIDTH)), np.empty((longest, WIDTH)), np.empty((1, WIDTH))
    logs, variances, squares = terms[0], terms[1], terms[2]
    for group in range(len(first) - 1):
        family = families[first[group] : first[group + 1]]
        width = len(family)
        _fill_matrix(
            family, attributes[first[group] : first[group + 1]], points, settings, places, prior, settings[SHARE, 0] > 0
        )
        for p in range(packed(width)):
            store(posterior, p, load(prior, p) + load(grams, offsets[group] + p))
        factor(prior, width)
        factor(posterior, width)
        store(logs, group, 0.0)
        store(ratio, 0, 1.0)
        for i in range(width - 1):
            store(ratio, 0, load(ratio, 0) * load(prior, packed(i) + i) / load(posterior, packed(i) + i))
            if i % 32 == 31 or i == width - 2:  # Logarithms are slow, and a longer product could underflow.
                for lane in range(WIDTH):
                    logs[group, lane], ratio[0, lane] = logs[group, lane] + np.log(ratio[0, lane]), 1.0
        before, after = load(prior, packed(width) - 1), load(posterior, packed(width) - 1)
        store(variances, group, before * before / load(settings, STRENGTH))
        store(squares, group, after * after - before * before)


@kernel
def _best_variance_prior(terms: Floats, count: int, freedom: int, step: int) -> tuple[float, int, float, float]:
    """Maximise the marginal likelihood over φ ~ InvGamma(ν/2, rate ν s φ̄/2), climbing from ν = _DEGREES[step].

    Return the log likelihood without its constant, the step, ν and s.
    """
    logs, variances, squares = terms[0].ravel(), terms[1].ravel(), terms[2].ravel()
    ratios, shared, level = np.empty(count), 0.0, 0.0
    for k in range(count):
        ratios[k] = max(squares[k], 1e-10) / variances[k]
        shared += logs[k] - freedom / 2 * np.log(variances[k])
        level += ratios[k] / (count * freedom)
    best, level = _best_level(ratios, freedom, _DEGREES[step], level)
    for direction in (1, -1):
        origin = step
        while 0 <= step + direction < len(_DEGREES):
            value, trial = _best_level(ratios, freedom, _DEGREES[step + direction], level)
            if not value > best:
                break
            best, level, step = value, trial, step + direction
        if step != origin:
            break
    return shared + best, step, _DEGREES[step], level


@kernel
def _best_level(ratios: Floats, freedom: int, degrees: float, level: float) -> tuple[float, float]:
    """Newton's method on log s, in which the log likelihood is concave."""
    rate, count, total = degrees * level, len(ratios), degrees + freedom
    for _ in range(60):
        slope, curvature = count * degrees, 0.0
        for ratio in ratios:
            share = rate / (rate + ratio)
            slope, curvature = slope - total * share, curvature + total * share * (1 - share)
        change = min(max(slope / curvature, -1.0), 1.0)
        rate *= np.exp(change)
        if abs(change) < 1e-7:
            break
    value = count * (math.lgamma(total / 2) - math.lgamma(degrees / 2) + degrees / 2 * np.log(rate))
    for ratio in ratios:
        value -= total / 2 * np.log(rate + ratio)
    return value, rate / degrees
