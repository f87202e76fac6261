"""Learning the adaptive prior's settings, for each level of the order and each class of roughness."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of
from gmrf_enkf._moments import moments, standardised_rows
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._evidence import (
    PriorSettings,
    Sample,
    Surroundings,
    add_grams,
    add_nuggets,
    fill_matrices,
    surroundings,
)
from gmrf_enkf._regression._families import FlatSpace, best_family, typical_distance
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._regression._posterior import Posterior, checked_members
from gmrf_enkf._regression._tables import TableLayout, factor_all, regress
from gmrf_enkf._rules import RULES, TAILS, Rules
from gmrf_enkf._runtime._compile import summing_kernel
from gmrf_enkf._runtime._threads import checkpoint, thread_map
from gmrf_enkf.linalg import _lanes

_GROWTH = 4  # from one level to the next. On a plane, the nodes' spacing then halves.
LEAVE_OUT = 0.5  # Measured on the snapshot tests: the spread over the error is 0.92 at 0, 0.96 here, and 1.01 at 1.
_LEARNT_PARENTS = 48  # The settings are learnt from this many at most, since the cost is their cube. A judgement.
_SAMPLE = 32  # nodes that a class learns from, and in the first level. Measured: 200 gain under 0.5% on real fields.
_VAGUE = 2.0  # the degrees of freedom ν of φ's prior at a row without parents, the least that any class may have
_IDENTICAL = 1e-6  # standard deviations, by which a copy of a node may differ from it. It allows for single precision.


class Level(NamedTuple):
    """What `AdaptivePrior` learnt for one class of nodes.

    Attributes
    ----------
    ranks : range
        The ranks in the sequential order that the class was taken from. Each variable has an order of its own.
    nodes : int
        How many nodes it has. They are of like roughness.
    family : {"kernel", "decay"}
        The family with the higher marginal likelihood.
    settings : dict
        The family's settings by name, which the manual's page on priors defines. Among several variables, "variable"
        names the class's.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
    >>> ge.AdaptivePrior().fit(nearest, p.ensemble).learnt[0].ranks
    range(0, 64)
    """

    ranks: range
    nodes: int
    family: str
    settings: dict[str, Any]


def fit_adaptive(structure: Structure, ensemble: Any, leave_out: float = LEAVE_OUT, rules: Rules = RULES) -> Posterior:
    """Standardise the members, learn the prior's settings from them, and return the regressions' posterior."""
    members = checked_members(structure, ensemble)
    offset, scale = moments(members)
    scale[scale < np.finfo(float).tiny] = 1.0
    data = standardised_rows(members, offset, 1 / scale, structure.rows().order)
    settings, learnt = _learn(structure, data, rules)
    return Posterior(structure, data, offset, scale, settings, learnt, leave_out)


def _learn(structure: Structure, data: Floats, rules: Rules) -> tuple[LearntSettings, tuple[Level, ...]]:
    """Find the best settings of each class. Return them for the kernels, and as a `Level` for each class."""
    rows = structure.rows()
    counts = np.diff(rows.start)
    space = structure.memo.get("flat space", lambda: _flat_space(structure, rows.order))
    roughness, nuggets = texture(structure, data, rules.nugget)
    nuggets *= data.shape[1] - 1  # The mean has used up one member.
    index = structure.domain.variable_index()
    tested = np.array([name != "predictions" for name in (index.names if index else ())], bool)
    error = 2 / np.sqrt(data.shape[1] - 1)  # of log (1 − ρ), which is nearly that of a ratio of two variances
    copies = _copies(structure, data) & (nuggets < _IDENTICAL)
    classes = [
        group._replace(variable=variable)
        for variable, sequence in _sequences(structure)
        for group in _classes(structure.row_of_node()[sequence], counts, roughness, copies, rules.classes, error)
    ]
    samples = _samples(structure, classes, data, nuggets, space.points)
    ranks = int(counts.max()) + 1
    fits = thread_map(lambda sample: best_family(*sample, space, ranks, tested), samples)
    of_row = np.empty(len(data), np.int64)
    for number, group in enumerate(classes):
        of_row[group.rows] = number
    # Without parents φ is a marginal variance, which is 1. A scale that was learnt from regressions says nothing of it.
    of_row[counts == 0] = len(fits)
    marginal = PriorSettings.zeros(len(space.axes), ranks, len(tested))
    marginal.strength[:] = 1.0
    marginal.rate[:] = _VAGUE
    # α is ν/2, less the half that the vague intercept gives back.
    alpha = (np.array([*(fit.described["degrees"] for fit in fits), _VAGUE])[of_row] - 1) / 2
    levels = (
        Level(group.ranks, len(group.rows), fit.family, {**group.variable, **fit.described})
        for group, fit in zip(classes, fits, strict=True)
    )
    fields = zip(*(fit.settings for fit in fits), marginal, strict=True)
    by_level = PriorSettings(*(np.hstack([lanes[:, :1] for lanes in field]) for field in fields))
    return LearntSettings(structure, space.points, by_level, of_row, alpha, nuggets), tuple(levels)


def _samples(
    structure: Structure, classes: list[_Class], data: Floats, nuggets: Floats, points: Floats
) -> list[tuple[Sample, float]]:
    """Return each class's sample and typical distance. They share one layout, in which each fills groups of lanes."""

    def laid_out() -> tuple[TableLayout, list[tuple[Ints, Surroundings, float]]]:
        padded = [
            np.append(group.sample, group.sample[-1:].repeat(-len(group.sample) % _lanes.WIDTH)) for group in classes
        ]
        layout = TableLayout(*structure.rows()[:2], np.concatenate(padded), _LEARNT_PARENTS)
        whole = surroundings(structure, layout, points)
        parts = []
        for a, b in pairwise(offsets_of(np.array([*map(len, padded)])) // _lanes.WIDTH):
            around = whole._replace(first=layout.first[a : b + 1])
            parts.append((layout.offsets[a : b + 1], around, typical_distance(around)))
        return layout, parts

    layout, parts = structure.memo.get("samples' layout", laid_out, [group.sample.tobytes() for group in classes])
    grams = _lanes.zeros(layout.offsets[-1])
    add_grams(grams, layout.offsets, layout.families, layout.first, data)
    add_nuggets(grams, layout.offsets, layout.families, layout.first, nuggets)
    return [
        (Sample(grams, offsets, around, len(group.sample), data.shape[1] - 1), unit)
        for group, (offsets, around, unit) in zip(classes, parts, strict=True)
    ]


class LearntSettings(NamedTuple):
    """The adaptive prior by rows: each one's place, class, α and nugget. Each class has a column of `by_level`.

    A last column serves the rows without parents.
    """

    structure: Structure
    points: Floats
    by_level: PriorSettings
    of_row: Ints
    alpha: Floats
    nuggets: Floats

    @property
    def standardised(self) -> bool:
        return True

    def matrices(self, layout: TableLayout, around: Surroundings) -> Floats:
        """Return the prior's tables in the form L Lᵀ, with the nuggets added."""
        tables = _lanes.zeros(layout.offsets[-1])
        room = PriorSettings.zeros(self.points.shape[1], int(layout.widths.max()) - 1, len(self.by_level.others))
        fill_matrices(tables, layout.offsets, around, self.by_level, self.of_row[layout.rows], room)
        add_nuggets(tables, layout.offsets, layout.families, layout.first, self.nuggets)
        return tables

    def tables(self, layout: TableLayout) -> Floats:
        """Return a new lane array with the prior's tables."""
        tables = self.matrices(layout, surroundings(self.structure, layout, self.points))
        factor_all(tables, layout.offsets, layout.widths)
        return tables


class _Class(NamedTuple):
    """The `rows` that share their settings, and the `sample` of them that the settings are learnt from."""

    ranks: range
    rows: Ints
    sample: Ints
    variable: Mapping[str, Any] = {}


def _flat_space(structure: Structure, order: Ints) -> FlatSpace:
    """Place the rows in a flat space. A sphere or a periodic axis is bent into one, so that every Matérn is valid."""
    domain = structure.domain
    embedding = structure.domain.embedding()
    if embedding is None or structure.distance.by_hops:  # A mere layout says nothing of the correlations.
        return FlatSpace(np.zeros((len(domain), 0)), np.zeros(0, np.int64), np.zeros(0))
    points, periods, directions = embedding.scaled(scales := structure.distance.scales)
    units = np.ones(len(periods)) if scales is None else 1 / scales[directions]
    if domain.spherical:  # The Earth's axis gets a range of its own.
        return FlatSpace(points[order], np.maximum(np.arange(len(periods)) - 1, 0), units[1:])
    return FlatSpace(*embedding._replace(points=points[order], periods=periods).bent(), units)


def _sequences(structure: Structure) -> list[tuple[dict[str, Any], Ints]]:
    """List each variable's nodes in the sequential order, under its name. Variables without a place share a list."""
    order = structure.dag.order
    kinds = structure.domain.variable_index()
    if kinds is None:
        return [({}, order)]
    numbers = np.where(kinds.everywhere, -1, kinds.numbers)[order]
    names = (*kinds.names, None)
    return [({"variable": names[number]}, order[numbers == number]) for number in np.unique(numbers)]


def level_ends(count: int, with_parents: int) -> list[int]:
    """Return where each level of an order starts, followed by where the last one ends."""
    cuts = [0]
    while 2 * (cut := max(_SAMPLE, _GROWTH * cuts[-1])) <= with_parents:
        cuts.append(cut)
    return [*cuts, count]


def levels_by_row(structure: Structure) -> Ints:
    """Number the levels of all variables, and return each row's number."""
    levels = np.empty(len(structure), np.int64)
    sequences = (structure.row_of_node()[sequence] for _, sequence in _sequences(structure))
    parts = (part for rows in sequences for part in np.split(rows, level_ends(len(rows), len(rows))[1:-1]))
    for number, rows in enumerate(parts):
        levels[rows] = number
    return levels


def _copies(structure: Structure, data: Floats) -> Bools:
    """Mark the rows that equal their nearest parent, or its negative, in every standardised member."""
    start, parents, _ = structure.rows()
    rows = np.flatnonzero(np.diff(start))
    first = np.abs(data[:, 0])
    rows = rows[np.abs(first[rows] - first[parents[start[rows]]]) < _IDENTICAL]  # One member rules out most.
    copies = np.zeros(len(data), bool)
    if len(rows) == 0:
        return copies
    own, nearest = data[rows], data[parents[start[rows]]]
    copies[rows] = np.minimum(np.abs(own - nearest).max(axis=1), np.abs(own + nearest).max(axis=1)) < _IDENTICAL
    return copies


def _classes(sequence: Ints, counts: Ints, roughness: Floats, copies: Bools, most: int, error: float) -> list[_Class]:
    """Cut the rows, given in the sequential order, into levels and those into classes.

    A level has one more class for each sampling `error` in the standard deviation of its roughness. Its `copies` form
    a class of their own, since their likelihood has no bound and would decide the settings for all.
    """

    def class_of(ranks: range, rows: Ints, pool: Ints) -> _Class:
        size = min(len(pool), _SAMPLE)
        return _Class(ranks, rows, pool[np.arange(size) * len(pool) // size])

    classes = []
    for first, stop in pairwise(level_ends(len(sequence), int(np.count_nonzero(counts[sequence])))):
        rows = sequence[first:stop]
        if len(copied := rows[copies[rows]]):
            classes.append(class_of(range(first, stop), copied, copied))
            if len(rows := rows[~copies[rows]]) == 0:
                continue
        telling = counts[rows] > 0 if counts[rows].any() else np.ones(len(rows), bool)
        own = roughness[rows[telling]]
        if (room := min(most, len(own) // (most * _SAMPLE))) < 2:
            classes.append(class_of(range(first, stop), rows, rows[telling]))
            continue
        borders = _borders(own, min(room, 1 + int(own.std() / error)))
        of_row = np.searchsorted(borders, roughness[rows])
        for number in range(len(borders) + 1):
            classes.append(class_of(range(first, stop), rows[of_row == number], rows[telling & (of_row == number)]))
    return classes


def _borders(values: Floats, most: int) -> Floats:
    """Return the borders between up to `most` clusters of these values, by k-means. None is too small to learn from."""
    ordered = np.sort(values) if most > 1 else values[:0]
    sums = np.append(0, np.cumsum(ordered))
    for count in range(most, 1, -1):
        ends = np.arange(count + 1) * len(values) // count
        for _ in range(20):
            centres = (sums[ends[1:]] - sums[ends[:-1]]) / (ends[1:] - ends[:-1])
            borders = (centres[1:] + centres[:-1]) / 2 + 1e-6  # The margin keeps rounding from splitting equal values.
            before, ends[1:-1] = ends.tolist(), np.searchsorted(ordered, borders, "right")
            if (smallest := (ends[1:] - ends[:-1]).min()) < _SAMPLE or ends.tolist() == before:
                break
        if smallest >= _SAMPLE:
            return borders
    return np.empty(0)


# ----------------------------------------------------------------------------------------------------------------------
# What an ensemble looks like around each node: how rough it is, and how far from Gaussian.

_ROUGH = 0.3  # 1 − the neighbours' correlation, below which the nugget fades to spare fine detail. A judgement.


class Texture(NamedTuple):
    """The roughness of each row, which is the mean of log (1 − correlation) over nearby edges, and its nugget.

    A node that is non-zero in one or two members, or that takes only two values, is nearly a copy of its neighbours,
    though in a new member it would not be. The nugget is a variance that the regressions add to such a node.
    """

    roughness: Floats
    nuggets: Floats


def texture(structure: Structure, data: Floats, nugget: float) -> Texture:
    """Measure the roughness and the nugget of standardised `data` by rows. `nugget` is the rule's constant."""
    edges = structure.edges()
    count, members = data.shape
    gaps = np.empty(len(edges.tails))
    fourth_powers = np.empty(count)
    _measure(data, edges.tails, edges.heads, gaps, fourth_powers)

    def around(by_edge: Floats) -> Floats:
        return edges.smoothed(edges.at_nodes(by_edge, by_edge) / np.maximum(edges.degrees, 1))

    ratios = tail_ratio(edges.smoothed(fourth_powers), members)
    excess = np.maximum(np.maximum(ratios, 1 / ratios) - TAILS, 0) * (_gaussian_kurtosis(members) - 1)
    fading = np.minimum(around(gaps) / (2 * (members - 1)) / _ROUGH, 1)
    return Texture(around(np.log(gaps + 1e-9)), nugget * np.minimum(excess / members, 1) * fading)


def tail_ratio(fourth_powers: Any, members: int) -> Any:
    """Return kurtosis − 1 over a Gaussian's, from Σz⁴ over standardised members. It is near 0 for two values."""
    kurtosis = fourth_powers * members / (members - 1) ** 2
    return (np.maximum(kurtosis - 1, 0) + 1e-6) / (_gaussian_kurtosis(members) - 1 + 1e-6)


def _gaussian_kurtosis(members: int) -> float:
    """Return the expected kurtosis of a Gaussian sample of this size."""
    return 3 * (members - 1) / (members + 1)


@summing_kernel
def _measure(data: Floats, tails: Ints, heads: Ints, gaps: Floats, fourth_powers: Floats) -> None:
    """Sum over the members the squared difference along each edge, and each row's fourth power."""
    for edge in range(len(tails)):
        total = 0.0
        for m in range(data.shape[1]):
            total += (data[tails[edge], m] - data[heads[edge], m]) ** 2
        gaps[edge] = total
    for row in range(len(data)):
        total = 0.0
        for m in range(data.shape[1]):
            total += (data[row, m] * data[row, m]) ** 2
        fourth_powers[row] = total


# ----------------------------------------------------------------------------------------------------------------------
# The one model at the centre of the regressions' posterior, under the adaptive prior.

_KEPT_ROWS = 2**14  # whose layouts serve later analyses too, at about 400 bytes each


def centre_of(posterior: Posterior) -> Parameters:
    """Return the model with the weights' posterior means, and with φ the inverse of the posterior mean of 1/φ."""
    structure = posterior.structure
    start, parents, _ = structure.rows()
    settings = posterior.settings
    data = posterior.data
    assert isinstance(settings, LearntSettings)
    weights, squares = np.empty(len(parents)), np.empty(len(data))

    def laid_out(span: tuple[int, int]) -> tuple[TableLayout, Surroundings]:
        layout = TableLayout(start, parents, np.arange(*span))
        return layout, surroundings(structure, layout, settings.points)

    def of_span(span: tuple[int, int]) -> None:
        checkpoint()
        kept = span[1] <= _KEPT_ROWS
        layout, around = structure.memo.get(f"layout {span}", lambda: laid_out(span)) if kept else laid_out(span)
        tables = settings.matrices(layout, around)
        add_grams(tables, layout.offsets, layout.families, layout.first, data)
        regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, squares)

    thread_map(of_span, posterior.spans())
    return Parameters(np.zeros(len(data)), weights, squares / (2 * settings.alpha + data.shape[1]))
