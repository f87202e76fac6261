"""The adaptive prior's tables, and their marginal likelihood. Here the lanes are nodes.

Both families are one formula. Over a node's parents and itself, the prior's matrix is κ C + diag(ridge), where C is a
Matérn correlation, or the identity in the decay family. Its Cholesky factor holds the kriging weights ζ, and its last
pivot is √(κ φ̄).

Where the parents have *attributes*, one behind a barrier is moved out to the length of its path, and those of each
other variable form a block of their own. Their ζ is then 0, and their strength is learnt apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._tables import TableLayout, factor, factor_envelope, gather, packed
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, splat, sqrt, store

TERMS = 6  # of the correlation's polynomial
INTERCEPT_PRECISION = 0.01  # the inverse of the paper's vague Σ = 100
_FAR = 40.0  # correlation lengths at which the correlation is taken as 0. It is below 1e-12 there.
_DEGREES = 2.0 ** np.arange(1.0, 8.1, 0.5)  # the values that ν may take. A judgement: from vague to all but fixed.
FIRST_STEP = 4  # the one among them that a search starts from


class PriorSettings(NamedTuple):
    """The prior's settings. Each field has a column for each lane, or for each level of the order."""

    strength: Floats  # κ
    correlated: Floats  # 1 − the nugget
    rate: Floats  # twice the rate of φ's prior, over φ̄
    polynomial: Floats  # the correlation is exp(−r) times this, by rising degree
    metric: Floats  # the matrix that maps coordinates to correlation lengths, row by row
    ridges: Floats  # for each rank of parent
    others: Floats  # the log strength of the parents in each other variable
    exponent: Floats  # of their rank, by which that strength grows

    @staticmethod
    def zeros(axes: int, ranks: int, variables: int) -> PriorSettings:
        """Allocate settings for a space with so many axes, ranks of parents and variables."""
        return PriorSettings(*(np.zeros((rows, WIDTH)) for rows in (1, 1, 1, TERMS, axes**2, ranks, variables, 1)))


class Attributes(NamedTuple):
    """What sets a parent apart, as lane arrays that match a `TableLayout`'s families. They are empty if none does."""

    detours: Floats  # a parent's path over its straight distance
    blocks: Floats  # 0 for a parent in the node's own variable
    variables: Floats
    ranks: Floats  # the log of a parent's rank in its block


class Surroundings(NamedTuple):
    """The attributes of each member of a `TableLayout`'s families, and its `gaps` in space from the node.

    The gaps have an entry for each axis, and one more that sets padding and other variables far from all else.
    `begins` holds the first member of the family that each can be correlated with, in any lane. With several variables
    most of the prior's matrix lies before that, and is 0.
    """

    first: Ints
    attributes: Attributes
    gaps: Floats
    begins: Ints


class Sample(NamedTuple):
    """The nodes that a class learns from, with their sums of products `grams` of `freedom` degrees of freedom each."""

    grams: Floats
    offsets: Ints
    around: Surroundings
    nodes: int
    freedom: int


@inlined_kernel
def _exp(x: Floats) -> Floats:
    """Return exp(x) in lanes, by a Taylor series that is squared six times. Its error is far below any nugget."""
    x *= 1 / 64
    square = x * x
    value = 1.0 + x + square * (0.5 + x * (1 / 6) + square * (1 / 24 + x * (1 / 120) + square * (1 / 720)))
    for _ in range(6):
        value *= value
    return value


@inlined_kernel
def _matern(distance: Floats, polynomial: Floats) -> Floats:
    """Return the Matérn correlation at these distances, which is exp(−r) times a polynomial in r."""
    near = if_above(distance, _FAR, _FAR, distance)
    value = load(polynomial, TERMS - 1)
    for degree in range(TERMS - 2, -1, -1):
        value = value * near + load(polynomial, degree)
    return if_above(distance, _FAR, 0.0, _exp(0.0 - near) * value)


@kernel
def measure_gaps(families: Ints, around: Surroundings, points: Floats) -> None:
    """Fill in the gaps, which start at 0. A parent behind a barrier is moved out to the length of its path."""
    first, attributes, gaps, _ = around
    axes = np.uint64(points.shape[1])
    for group in range(len(first) - 1):
        for lane in range(WIDTH):
            own = np.uint64(families[first[group + 1] - 1, lane])
            for i in range(np.uint64(first[group] + 1), np.uint64(first[group + 1])):
                if families[i, lane] < 0:
                    gaps[i, axes, lane] = 2 * _FAR * (i - first[group])
                    continue
                row = np.uint64(families[i, lane])
                detour = 1.0
                if len(attributes.detours):
                    detour = attributes.detours[i, lane]
                    gaps[i, axes, lane] = -2 * _FAR * attributes.blocks[i, lane]
                for axis in range(axes):
                    gaps[i, axis, lane] = detour * (points[row, axis] - points[own, axis])


@kernel
def _find_begins(around: Surroundings) -> None:
    """Fill in `begins`. Two members of a family can be correlated only if their last gaps are equal."""
    first, _, gaps, begins = around
    for group in range(len(first) - 1):
        for i in range(first[group] + 1, first[group + 1]):
            earliest = i
            for lane in range(WIDTH):
                for j in range(first[group] + 1, earliest):
                    if gaps[j, -1, lane] == gaps[i, -1, lane]:
                        earliest = j
                        break
            begins[i] = earliest - first[group]


@kernel
def _fill_matrix(
    around: Surroundings, group: int, settings: PriorSettings, places: Floats, table: Floats, begins: Ints
) -> None:
    """Write κ C + diag(ridge) for one group of nodes, and the column at which each of its rows `begins`.

    `places` is room for a coordinate of each family member.
    """
    first, width = around.first[group], len(begins)
    correlated = False
    for lane in range(WIDTH):
        correlated |= settings.correlated[0, lane] > 0
    for i in range(width):
        begins[i] = around.begins[first + i] if correlated else i
    for p in range(packed(width)):
        store(table, p, 0.0)
    if correlated:
        _correlate(around.gaps[first : first + width], begins, settings, places, table)
    store(table, 0, INTERCEPT_PRECISION)
    for i in range(1, width):
        store(table, packed(i) + i, load(settings.strength, 0) + load(settings.ridges, i - 1) * min(width - 1 - i, 1))
    if len(settings.others):
        _weigh_others(around.attributes, first, begins, settings, places, table)


@kernel
def _weigh_others(
    attributes: Attributes, first: int, begins: Ints, settings: PriorSettings, ratios: Floats, table: Floats
) -> None:
    """Give each block of another variable its own strength, which grows with the parent's rank.

    Each row and column of the table is multiplied by the root of its strength over κ. `ratios` is room for those.
    """
    blocks, variables, ranks = attributes.blocks, attributes.variables, attributes.ranks
    others, own_strength, exponent = settings.others, load(settings.strength, 0), load(settings.exponent, 0)
    for i in range(1, len(begins)):
        for lane in range(WIDTH):
            ratios[i, lane] = others[np.uint64(variables[first + i, lane]), lane]
    for i in range(1, len(begins)):
        strength = _exp(load(ratios, i) + exponent * load(ranks, first + i))
        block, row = load(blocks, first + i), packed(i)
        store(ratios, i, if_above(block, 0.0, sqrt(strength / own_strength), 1.0))
        store(table, row + i, if_above(block, 0.0, strength, load(table, row + i)))
    for i in range(2, len(begins)):
        for j in range(begins[i], i):
            store(table, packed(i) + j, load(table, packed(i) + j) * load(ratios, j) * load(ratios, i))


@kernel
def _correlate(gaps: Floats, begins: Ints, settings: PriorSettings, places: Floats, table: Floats) -> None:
    """Write κ C below the diagonal of a table of zeros. Short passes let the processor overlap their steps."""
    width = len(gaps)
    axes = gaps.shape[1] - 1
    flat = gaps.reshape(-1, WIDTH)
    for axis in range(axes + 1):
        for i in range(1, width):
            place = load(flat, i * (axes + 1) + axes) * (1.0 if axis == axes else 0.0)
            for other in range(axes if axis < axes else 0):
                place += load(settings.metric, axis * axes + other) * load(flat, i * (axes + 1) + other)
            store(places, i, place)
            for j in range(begins[i], i):
                gap = place - load(places, j)
                store(table, packed(i) + j, load(table, packed(i) + j) + gap * gap)
    shared = load(settings.strength, 0) * load(settings.correlated, 0)
    polynomial = settings.polynomial
    for i in range(2, width):
        for p in range(packed(i) + begins[i], packed(i) + i):
            store(table, p, sqrt(load(table, p)))
    for i in range(2, width):
        for p in range(packed(i) + begins[i], packed(i) + i):
            store(table, p, shared * _matern(load(table, p), polynomial))


@kernel
def fill_matrices(
    tables: Floats, offsets: Ints, around: Surroundings, by_level: PriorSettings, levels: Ints, settings: PriorSettings
) -> None:
    """Write L Lᵀ of the prior's tables. A node has the column levels[group, lane] of `by_level`.

    `settings` is room for those of one group.
    """
    widest = len(settings.ridges) + 1
    places = np.empty((widest, WIDTH))
    plain = np.empty((packed(widest), WIDTH))
    room = np.empty(widest, np.int64)
    for group in range(len(levels)):
        table = tables[offsets[group] : offsets[group + 1]]
        for lane in range(WIDTH):
            if group == 0 or levels[group, lane] != levels[group - 1, lane]:
                for field in range(len(settings)):
                    own = settings[field]
                    every = by_level[field]
                    for entry in range(len(own)):
                        own[entry, lane] = every[entry, levels[group, lane]]
        begins = room[: around.first[group + 1] - around.first[group]]
        _fill_matrix(around, group, settings, places, table, begins)
        for p in range(len(table)):
            store(plain, p, load(table, p))
        factor_envelope(plain, begins)
        last = len(table) - 1
        change = load(plain, last) * load(plain, last) * (load(settings.rate, 0) / load(settings.strength, 0) - 1.0)
        store(table, last, load(table, last) + change)


@kernel
def add_nuggets(tables: Floats, offsets: Ints, families: Ints, first: Ints, nuggets: Floats) -> None:
    """Add each row's nugget to its diagonal entry in every table that holds it."""
    for group in range(len(first) - 1):
        for i in range(1, first[group + 1] - first[group]):
            for lane in range(WIDTH):
                if families[first[group] + i, lane] >= 0:
                    tables[offsets[group] + packed(i) + i, lane] += nuggets[families[first[group] + i, lane]]


@kernel
def add_grams(grams: Floats, offsets: Ints, families: Ints, first: Ints, data: Floats) -> None:
    """Add the sums of products of each family's variables, over the members."""
    members = data.shape[1]
    widest = 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    block = np.empty((widest * members, WIDTH))
    for group in range(len(first) - 1):
        family, gram = families[first[group] : first[group + 1]], grams[offsets[group] : offsets[group + 1]]
        gather(family, data, block)
        for i in range(len(family)):
            for j in range(0, i + 1, 4):  # Four sums at a time keep the processor's pipeline full.
                own, r0 = i * members, j * members
                r1 = min(r0 + members, own)
                r2 = min(r0 + 2 * members, own)
                r3 = min(r0 + 3 * members, own)
                a = b = c = d = splat(0.0)
                for m in range(members):
                    value = load(block, own + m)
                    a, b = a + value * load(block, r0 + m), b + value * load(block, r1 + m)
                    c, d = c + value * load(block, r2 + m), d + value * load(block, r3 + m)
                for k, total in enumerate((a, b, c, d)):
                    if j + k <= i:
                        store(gram, packed(i) + j + k, load(gram, packed(i) + j + k) + total)


@kernel
def evidence(sample: Sample, settings: PriorSettings, step: int) -> tuple[float, int, float, float]:
    """Return the sample's log marginal likelihood under these settings, as `_best_variance_prior` gives it."""
    terms = np.empty((3, len(sample.offsets) - 1, WIDTH))
    _regression_terms(sample, settings, terms)
    return _best_variance_prior(terms, sample.nodes, sample.freedom, step)


@kernel
def _regression_terms(sample: Sample, settings: PriorSettings, terms: Floats) -> None:
    """Write three terms for each node: ½ log (|Σ⁻¹| / |Θ|), φ̄, and the residual sum of squares."""
    grams, offsets, around, _, _ = sample
    first = around.first
    widest = 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    places = np.empty((widest, WIDTH))
    prior = np.empty((packed(widest), WIDTH))
    posterior = np.empty((packed(widest), WIDTH))
    begins = np.empty(widest, np.int64)
    ratio = np.empty((1, WIDTH))
    logs = terms[0]
    variances = terms[1]
    squares = terms[2]
    for group in range(len(first) - 1):
        width = first[group + 1] - first[group]
        _fill_matrix(around, group, settings, places, prior, begins[:width])
        for p in range(packed(width)):
            store(posterior, p, load(prior, p) + load(grams, offsets[group] + p))
        factor_envelope(prior, begins[:width])
        factor(posterior, width)
        store(logs, group, 0.0)
        store(ratio, 0, 1.0)
        for i in range(width - 1):
            store(ratio, 0, load(ratio, 0) * load(prior, packed(i) + i) / load(posterior, packed(i) + i))
            if i % 32 == 31 or i == width - 2:  # Logarithms are slow, and a longer product could underflow.
                for lane in range(WIDTH):
                    logs[group, lane], ratio[0, lane] = logs[group, lane] + np.log(ratio[0, lane]), 1.0
        before, after = load(prior, packed(width) - 1), load(posterior, packed(width) - 1)
        store(variances, group, before * before / load(settings.strength, 0))
        store(squares, group, after * after - before * before)


@kernel
def _best_variance_prior(terms: Floats, count: int, freedom: int, step: int) -> tuple[float, int, float, float]:
    """Maximise the marginal likelihood over φ ~ InvGamma(ν/2, rate ν s φ̄/2), climbing from ν = _DEGREES[step].

    Return the log likelihood without its constant, the step, ν and s.
    """
    logs = terms[0].ravel()
    variances = terms[1].ravel()
    squares = terms[2].ravel()
    ratios = np.empty(count)
    shared = 0.0
    level = 0.0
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
            best = value
            level = trial
            step = step + direction
        if step != origin:
            break
    return shared + best, step, _DEGREES[step], level


@kernel
def _best_level(ratios: Floats, freedom: int, degrees: float, level: float) -> tuple[float, float]:
    """Maximise the log likelihood over the scale s, by Newton's method on log s. Return both."""
    rate = degrees * level
    count = len(ratios)
    total = degrees + freedom
    for _ in range(60):
        slope = count * degrees
        curvature = 0.0
        for ratio in ratios:
            share = rate / (rate + ratio)
            slope = slope - total * share
            curvature = curvature + total * share * (1 - share)
        change = min(max(slope / curvature, -1.0), 1.0)
        rate *= np.exp(change)
        if abs(change) < 1e-7:
            break
    value = count * (math.lgamma(total / 2) - math.lgamma(degrees / 2) + degrees / 2 * np.log(rate))
    for ratio in ratios:
        value -= total / 2 * np.log(rate + ratio)
    return value, rate / degrees


# ----------------------------------------------------------------------------------------------------------------------
# What the adaptive prior knows of each parent beside its rank: its place, its detour, and its variable.


def surroundings(structure: Structure, layout: TableLayout, points: Floats) -> Surroundings:
    """Describe the parents of the layout's rows. `points` holds the place of each row in a flat space."""
    gaps = _lanes.zeros(len(layout.families) * (points.shape[1] + 1)).reshape(len(layout.families), -1, WIDTH)
    around = Surroundings(layout.first, _attributes(structure, layout), gaps, np.zeros(len(gaps), np.int64))
    measure_gaps(layout.families, around, points)
    _find_begins(around)
    return around


def _attributes(structure: Structure, layout: TableLayout) -> Attributes:
    """Look up each parent's detour, its block and its rank in the block. All are empty on a plain graph."""
    detours = structure.distance.detours
    index = structure.domain.memo.get("variable index", structure.domain.variable_index)
    if detours is None and index is None:
        return Attributes(*np.empty((4, 0, WIDTH)))
    order = structure.rows().order
    children = order[np.repeat(layout.rows, layout.widths, axis=0)]
    parents = order[layout.families]
    found = Attributes(*np.zeros((4, *parents.shape)))
    if detours is not None:
        found.detours[:] = np.asarray(detours[children.ravel(), parents.ravel()]).reshape(parents.shape)
    np.maximum(found.detours, 1, out=found.detours)
    if index is not None:
        kinds = index.numbers[parents]
        other = (kinds != index.numbers[children]) & (layout.families >= 0)
        within = np.arange(len(parents)) - np.repeat(layout.first[:-1], layout.widths)
        found.blocks[:] = other * np.where(index.loose[parents], len(index.names) + within[:, None], kinds + 1)
        found.variables[:] = kinds
        found.ranks[:] = np.log1p(_ranks_in_runs(np.where(other, kinds, -1)))
    return found


def _ranks_in_runs(values: Ints) -> Ints:
    """Count, for each entry, how many equal values come right before it in its column."""
    positions = np.arange(len(values))[:, None]
    return positions - np.maximum.accumulate(positions * (np.diff(values, axis=0, prepend=-2) != 0))
