"""How far the sample covariance can be trusted: its radius and its share b within regions, and its global share g."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of, offsets_of, ranges, rows_of
from gmrf_enkf._domains._regions import balls, sectors_of, taper
from gmrf_enkf._regression._levels import tail_ratio
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._rules import BEYOND_DOUBT, LEAST_SHARE, TAILS, Rules
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._training import (
    FEWEST_ROWS,
    REGIONS,
    ROWS_A_STATE,
    Predictions,
    Training,
    effective_dimension,
    evenly,
)
from gmrf_enkf.linalg._csr import Csr, times

_MANY_STATES = 50  # Beyond so many, fewer regions are sampled, each at the cost M³. A judgement.
_IDLE = 1e-4  # A value with less signal than this is not sampled, so that it cannot change the sample.
_RADII_AN_OCTAVE = 4  # Radii are rounded, so that the regions of one radius serve many steps.
_AT_HALF_A_RADIUS = taper(0.5, 1.0)


class Localisation(NamedTuple):
    """The radius c of the regions, and the share b that the sample covariance gets within them."""

    radius: float
    share: float


class _Usage(NamedTuple):
    """The effective dimension of a region's observations, and how many of the states' dimensions they use up."""

    dimension: float
    used: float


def localise(training: Training, predicted: Predictions, rules: Rules) -> Localisation:
    """Choose the largest radius at which neither the state nor the observations fill too many dimensions, and b.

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
    """Return the part of the signal that lies in a simulator's predictions, whose link to the state S cannot know."""
    if not training.has_predictions:
        return 0.0
    start, columns, _ = predicted.K
    simulated = np.bincount(rows_of(start), ~training.of_state[columns], len(start) - 1) > 0
    return float(predicted.signal @ simulated / (predicted.signal.sum() + 1e-300))


def _radius(training: Training, predicted: Predictions) -> tuple[float, float]:
    """Return the radius, and how many dimensions the observations use up within it."""
    step = training.structure.geography().step
    most = training.most_dimensions
    if effective_dimension(training.gram) < most or step == np.inf:
        whole = _usage((predicted.anomalies.T @ predicted.anomalies)[None])
        if whole.dimension < most or step == np.inf:
            return np.inf, whole.used
    return _search(_SampledRegions(training, predicted), step, most)


def _search(samples: _SampledRegions, step: float, most: float) -> tuple[float, float]:
    """Bracket the largest radius whose dimension is below `most`. It ends sooner if no region can grow.

    Each guess takes the dimension to grow in proportion to the radius, or as it did between the last two guesses.
    """

    def radius(number: int) -> float:
        return step * 2 ** (number / _RADII_AN_OCTAVE)

    usage = functools.cache(lambda number: _usage(samples.observed(radius(number))))
    low = 0
    high = np.inf
    guess = longest = 2 * _RADII_AN_OCTAVE
    last = None
    while high - low > 1:
        dimension = effective_dimension(samples.states(radius(guess))).mean()
        if dimension < most:
            dimension = max(dimension, usage(guess).dimension)
        room = _RADII_AN_OCTAVE * np.log2(most / max(dimension, 1))
        low, high = (guess, high) if room > 0 else (low, guess)
        if room > 0 and samples.are_whole(radius(guess)):
            break
        slope = 1.0 if last is None else max((last[1] - room) / (guess - last[0]), 0.1)
        last = guess, room
        guess = int(min(max(guess + min(room / slope, longest), low + 1), high - 1))
    return radius(low), usage(low).used


_MANY_MEMBERS = 256  # Beyond so many, an inverse costs more than the few eigenvalues that are not 0. A judgement.


def _usage(observed: Floats) -> _Usage:
    """Average the usage over regions, given the Gram matrices YᵀY of their predictions, of the shape (regions, M, M).

    A direction with the eigenvalue λ is used by λ / (1 + λ), which is how much of its variance goes.
    """
    if observed.shape[1] > _MANY_MEMBERS:
        shares = [values / (1 + values) for values, _ in map(_spectrum, observed)]
        dimensions = [each.sum() ** 2 / (each @ each + 1e-300) for each in shares]
        return _Usage(float(np.mean(dimensions)), float(np.mean([each.sum() for each in shares])))
    identity = np.eye(observed.shape[1])
    unit = 1 + 1e-12 * np.einsum("kii->k", observed)[:, None, None]  # It keeps the matrices from being singular.
    used = identity - np.linalg.inv(identity + observed / unit)
    return _Usage(float(effective_dimension(used).sum() / len(used)), float(np.einsum("kii->", used) / len(used)))


class _SampledRegions:
    """Regions around a few observed values, which stand for all regions while the radius is chosen.

    A value lies at the node of its largest entry in K, or everywhere if it sees only nodes without a place. Nodes go by
    the sequential order, and values at one node by their variance, so that no numbering matters.
    """

    def __init__(self, training: Training, predicted: Predictions) -> None:
        structure = training.structure
        memo = structure.memo.get(f"samples of group {training.group}", Memo)
        self._geography = geography = structure.geography()
        count = len(geography.paths[0]) - 1
        start, columns, entries = predicted.K
        hosts = geography.hosts[columns[_largest_entries(start, entries * (geography.hosts >= 0)[columns])]]
        telling = predicted.variances > _IDLE
        everywhere = predicted.anomalies[telling & (hosts < 0)]
        self._everywhere = everywhere.T @ everywhere
        hosts = np.where(telling, hosts, -1)

        def rows() -> tuple[Ints, Ints]:
            in_order = structure.row_of_node()[structure.dag.order]
            return _by_host(np.where(training.of_state, geography.hosts, -1), in_order, count)

        state = memo.get("rows by host", rows, training.of_state.tobytes())
        first, values = memo.get(
            "values by host", lambda: _by_host(hosts, np.arange(len(hosts)), count), hosts.tobytes()
        )
        shared = np.flatnonzero(np.repeat(np.diff(first) > 1, np.diff(first)))
        values = values.copy()
        values[shared] = values[shared][np.lexsort((predicted.variances[values[shared]], hosts[values[shared]]))]
        self._states = *state, training.states
        self._observed = first, values, predicted.anomalies
        nodes, self._ranks = structure.memo.get("hosts in order", lambda: _in_order(geography.order, count))
        seen = nodes[np.diff(first)[nodes] > 0]
        centres = min(max(REGIONS * _MANY_STATES // training.states.shape[1], 2), REGIONS)
        self._centres = evenly(seen if len(seen) else nodes, centres)
        self._known: dict[float, Csr] = memo.get("sample regions", dict, self._centres.tobytes())

    def _tapers(self, radius: float) -> Csr:
        """Return each region's nodes and their Gaspari-Cohn weights. They are cached, since gauges often stay put."""
        if radius not in self._known:
            start, nodes, distances = balls(self._geography, self._centres, 2 * radius)
            order = np.lexsort((self._ranks[nodes], distances, rows_of(start)))
            self._known[radius] = start, nodes[order], taper(distances[order], radius)
        return self._known[radius]

    def are_whole(self, radius: float) -> bool:
        """Return whether every region holds all that it can reach, well within this radius."""
        return bool(self._tapers(radius)[2].min() > _AT_HALF_A_RADIUS)

    def states(self, radius: float) -> Floats:
        """Return each region's tapered Gram matrix ZᵀZ of the states."""
        return self._grams(radius, self._states)

    def observed(self, radius: float) -> Floats:
        """Return each region's tapered Gram matrix YᵀY of the predictions."""
        return self._grams(radius, self._observed) + self._everywhere

    def _grams(self, radius: float, items: tuple[Ints, Ints, Floats]) -> Floats:
        """Return each region's tapered Gram matrix of these items, of the shape (regions, M, M)."""
        regions = _sample(*self._tapers(radius), *items, ROWS_A_STATE * len(self._everywhere))
        return np.array([rows.T @ rows for rows in regions])


def _in_order(hosts: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the nodes in the order in which they first occur among `hosts`, and the rank of each."""
    firsts = np.full(count, len(hosts))
    np.minimum.at(firsts, hosts, np.arange(len(hosts)))
    nodes = np.argsort(firsts, kind="stable")
    return nodes, inverse_of(nodes)


def _by_host(hosts: Ints, order: Ints, count: int) -> tuple[Ints, Ints]:
    """Group the items by their node, in CSR form and in this order. Items whose node is −1 are left out."""
    order = order[hosts[order] >= 0].astype(np.int64)
    return offsets_of(np.bincount(hosts[order], minlength=count)), order[np.argsort(hosts[order], kind="stable")]


@kernel
def _largest_entries(start: Ints, entries: Floats) -> Ints:
    """Return the position of each row's largest entry, or −1 for an empty row. Rounding does not break ties."""
    positions = np.full(len(start) - 1, -1, np.int64)
    for i in range(len(positions)):
        for p in range(start[i], start[i + 1]):
            positions[i] = (
                p if positions[i] < 0 or abs(entries[p]) > (1 + 1e-6) * abs(entries[positions[i]]) else positions[i]
            )
    return positions


@kernel
def _sample(start: Ints, nodes: Ints, weights: Floats, first: Ints, items: Ints, data: Floats, most: int) -> Floats:
    """Take up to `most` rows of `data` from each ball, scaled so that their products estimate the tapered sum."""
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


# ----------------------------------------------------------------------------------------------------------------------
# The global share g: the weight of the sample covariance without localisation, by leave-one-out cross-validation.
#
# Some states lie nearly in the span of the other members, as a storm of a few parameters does. Two numbers tell, and
# both follow from M × M matrices, for all members at once:
#
# - ε is the part of a member that the others do not span, after the sparse model has whitened it.
# - q is the variance that an update with g = 0 leaves, over the error of an estimate from the other members alone. Both
#   are means over nodes in standardised units, to which no node can add much more than 1.
#
# The rest of the covariance keeps the share ε / (1 + (q / ε)ᵏ). Too large a g does much harm. So a variable or a sector
# of the domain can lower it, if the members span that part less than they span the whole.

_ROWS = 512  # of the sample that ε and q are taken from, which they give to a few per cent
_LEAST_REST = 5e-4  # of the covariance, so that it has full rank, and a precise observation is met
_SECTORS = 4  # Measured: with 1, a field that shares its lattice with zones loses 3% more.
_UNLIKE = 1.2  # times the ε of all, from which a part is of another kind. Measured: 1 overlooks ties between layers.
_DOUBT = 2.0  # standard errors that are taken off the ε of a variable or a sector. Measured: 0 costs the plume 3%.


def global_share(
    training: Training, gram: Floats, model: Parameters, increments: list[Floats], regional: float, sharpness: float
) -> float:
    """Return g, from 0 to 1, for the rows that `training` samples.

    `gram` is YᵀY, for the whitened predictions Y. `increments` holds the increments of an update with g = 0, in groups
    of lanes. `regional` is the share b within regions, and `sharpness` is k.
    """
    # Members that fill their own dimensions say little of each other, beyond what regions take. Fading saves time.
    fading = min(3 - 2 * (1 + regional) * effective_dimension(training.gram) / training.most_dimensions, 1)
    if fading <= 0:
        return 0.0
    chosen = evenly(np.arange(len(training.sample)), _ROWS)
    rows = training.sample[chosen]
    states = training.states[rows]
    count = states.shape[1]
    updated = states + np.hstack([lanes[rows] for lanes in increments])[:, :count]
    left = np.square(updated).sum(axis=1) / (count - 1)
    errors = _errors_from_the_others(states, gram)
    outside = _outside_the_span(_whitened_residuals(training, model, training.sample), chosen)

    by_chance = count / len(training.sample)  # What the others span by chance counts as outside.

    def share_of(part: Bools | slice, unspanned: float) -> float:
        ratio = float(left[part].sum() / (errors[part].sum() + 1e-300))  # q
        rest = unspanned / (1 + min(ratio / unspanned, 1e9) ** sharpness)
        return min(max(1 - rest / (1 - max(regional, LEAST_SHARE)), 0.0), 1 - _LEAST_REST)

    overall = min(float(outside.mean()) + by_chance, 1.0)  # ε
    if not (share := share_of(slice(None), overall)):
        return 0.0
    parts = _parts(training, rows)
    by_member = parts @ outside / parts.sum(axis=1, keepdims=True)
    certain = by_member.mean(axis=1) - _DOUBT * by_member.std(axis=1, ddof=1) / np.sqrt(count)
    for part, unspanned in zip(parts, np.minimum(certain + by_chance, 1).tolist(), strict=True):
        if unspanned > _UNLIKE * overall:
            share = min(share, share_of(part, unspanned))
    return fading * share


def _parts(training: Training, rows: Ints) -> Bools:
    """Mark, among these rows, each variable and each sector of the domain that holds enough of them to be judged.

    The result has the shape (parts, rows).
    """
    structure = training.structure

    def make() -> Bools:
        sectors = structure.memo.get("sectors", lambda: sectors_of(structure.geography(), _SECTORS))
        parts = np.vstack(
            [np.unique(labels)[:, None] == labels for labels in (training.variables[rows], sectors[rows])]
        )
        return parts[parts.sum(axis=1) >= FEWEST_ROWS]

    return structure.memo.get(f"parts of group {training.group}", make, rows.tobytes())


def _errors_from_the_others(states: Floats, gram: Floats) -> Floats:
    """Return each row's mean square error when a member is observed, and estimated under the others' covariance.

    With A = (I + YᵀY)⁻¹ on anomalies, the error of member m is Z A e_m / A_mm. The noise adds Z A (I − A) Zᵀ / (M − 1).
    """
    count = states.shape[1]
    values, vectors = _spectrum(gram)
    kept = 1 / (1 + values)
    along = states @ vectors
    missed = _left_out(states, vectors, kept, 1.0)
    return np.square(missed).sum(axis=1) * (count - 1) / count**2 + along**2 @ (kept * (1 - kept)) / (count - 1)


def _whitened_residuals(training: Training, model: Parameters, rows: Ints) -> Floats:
    """Return these rows of the sparse model's residuals (I − A) Z, each scaled to the length 1.

    Dividing by the model's own √φ would let a few rows outweigh all others, such as those at the edge of a zone.
    """
    start, parents, _ = training.structure.rows()
    counts = start[rows + 1] - start[rows]
    edges = ranges(start[rows], counts)
    expected = times((offsets_of(counts), parents[edges], model.weights[edges]), training.states)
    residuals = training.states[rows] - expected
    return residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)


def _outside_the_span(residuals: Floats, chosen: Ints) -> Floats:
    """Return, for the `chosen` rows and each member, the squared error of its best fit by the others over all rows.

    With W the inverse of the Gram matrix on anomalies, that error is Z W e_m / W_mm. It is scaled so that its mean is
    about 1 for members that span nothing of each other.
    """
    count = residuals.shape[1]
    values, vectors = _spectrum_of_root(residuals.T) if len(residuals) < count else _spectrum(residuals.T @ residuals)
    ridge = 1e-12 * values.max(initial=0) + 1e-100
    missed = _left_out(residuals[chosen], vectors, 1 / (values + ridge), 1 / ridge)
    return np.square(missed) * (count - 1) ** 2 / count


def _left_out(rows: Floats, vectors: Floats, values: Floats, elsewhere: float) -> Floats:
    """Return Z A e_m / A_mm for each member m, where Z is the `rows` of anomalies.

    A has these eigenvectors and eigenvalues, and the eigenvalue `elsewhere` on all other anomalies.
    """
    count, rank = vectors.shape
    elsewhere *= rank < count - 1
    excess = values - elsewhere
    return (elsewhere * rows + (rows @ vectors * excess) @ vectors.T) / (
        elsewhere * (1 - 1 / count) + vectors**2 @ excess
    )


def _spectrum(gram: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of a Gram matrix of anomalies that exceed rounding, and their eigenvectors.

    A pivoted Cholesky factor stops at the rank r. So M members cost M r², however many they are.
    """
    factor, pivots, rank, _ = dpstrf(gram.T, lower=True)
    return _spectrum_of_root(np.tril(factor[:, :rank])[np.argsort(pivots)])


def _spectrum_of_root(root: Floats) -> tuple[Floats, Floats]:
    """Do as `_spectrum` does for the Gram matrix root rootᵀ, where `root` has a row for each member."""
    vectors, lengths, _ = np.linalg.svd(root - root.mean(axis=0), full_matrices=False)
    real = lengths**2 > len(root) * np.finfo(float).eps * lengths.max(initial=0) ** 2
    return lengths[real] ** 2, vectors[:, real]


# ----------------------------------------------------------------------------------------------------------------------
# Groups of variables that the members show to be unrelated to each other.
#
# The radius and the shares of the sample covariance are chosen for each observed group by itself, and the sample
# covariance joins no two such groups. So a variable is analysed about as it would be alone, whatever unrelated
# variables stand beside it. Weak relations between them are left to the balance and to the sparse model's parents,
# which pool their evidence over all nodes.

_SURELY_RELATED = 0.5  # an RV coefficient that counts even where the members are too few to prove it. A judgement.


class Group(NamedTuple):
    """Related variables, of which at least one is observed.

    `training` counts and samples the group's own rows alone. `rows` marks them, together with the rows of variables
    that are too small to judge, such as a global parameter. `reached` also marks the variables of groups that are not
    observed, which the localised sample covariance may still inform. Both are None if the group is the whole state.
    """

    training: Training
    rows: Bools | None = None
    reached: Bools | None = None

    def own(self, predicted: Predictions) -> Predictions:
        """Return the predictions of the values that see this group."""
        if self.rows is None:
            return predicted
        start, columns, _ = predicted.K
        return predicted.only(np.bincount(rows_of(start), self.training.of_state[columns], len(start) - 1) > 0)


def observed_groups(training: Training, predicted: Predictions) -> list[Group]:
    """Split the state into groups of related variables, and return those that are observed.

    A value that sees two variables relates them, and a simulator may see all.
    """
    everything = [Group(training)]
    if training.has_predictions or training.structure.domain.variable_index() is None:
        return everything
    variables = training.variables
    sampled = variables[training.sample]
    judged = np.bincount(sampled, minlength=variables.max() + 1) >= FEWEST_ROWS
    if judged.sum() < 2:
        return everything
    start, columns, _ = predicted.K
    sees = np.zeros((len(start) - 1, len(judged)), bool)
    sees[rows_of(start), variables[columns]] = True
    sees = sees[:, judged]
    samples = [training.states[training.sample[sampled == variable]] for variable in np.flatnonzero(judged)]
    related = _are_related(np.array([states.T @ states for states in samples])) | (sees.T @ sees)
    labels = _components(related)
    if not labels.any() or not sees.any():
        return everything
    observed = np.unique(labels[sees.any(axis=0)])
    groups = []
    for number, label in enumerate(observed, start=1):
        inside, reached = ~judged, ~judged
        inside[judged] = labels == label
        reached[judged] = (labels == label) | ~np.isin(labels, observed)
        groups.append(Group(training.only(inside[variables], number), inside[variables], reached[variables]))
    return groups


def _components(related: Bools) -> Ints:
    """Label each variable with the first one that a chain of relations joins it to.

    SciPy's function for this takes longer to check its input than a small analysis takes to solve.
    """
    joined = related | np.eye(len(related), dtype=bool)
    for _ in range(len(related).bit_length()):
        joined = joined @ joined
    return joined.argmax(axis=1)


def _are_related(grams: Floats) -> Bools:
    """Test each pair of variables for a linear relation, given the M × M Gram matrix of each one's anomalies.

    The statistic is an RV coefficient: the cosine between two Gram matrices, once each has lost the multiple of the
    identity that it has on average. Between independent Gaussian variables its mean is 0, and its variance is
    2 / ((M − 2)(M + 1)).
    """
    count = grams.shape[1]
    identity = (np.eye(count) - 1 / count) / (count - 1)  # on the anomalies, with the trace 1
    shapes = (grams - np.einsum("kii->k", grams)[:, None, None] * identity).reshape(len(grams), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    by_chance = np.sqrt(2 / ((count - 2) * (count + 1)))
    return shapes @ shapes.T > min(BEYOND_DOUBT * by_chance, _SURELY_RELATED)
