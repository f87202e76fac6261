"""Step 5 of the default filter: restoring what holds among several nodes, after calibration has acted on each alone.

Precise sums, relations and exact balances are all rows of one system G x = t, for each member x in standardised units.
Each row is scaled so that it may be missed by 1.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import (
    Bools,
    Floats,
    Ints,
    as_floats,
    index_arrays,
    rows_of,
    scaled_rows,
    sum_keeping_zeros,
    with_data,
)
from gmrf_enkf._domains._composite import Variables, part_of, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._alignment import as_one_state
from gmrf_enkf._ensembles._fill_values import End, Extent
from gmrf_enkf._labels._axes import Axes, own_frame
from gmrf_enkf._labels._containers import Labelled, labelled_from, plain_labelled, read
from gmrf_enkf._moments import standardised_rows
from gmrf_enkf._regression._relations import Relations, find_relations, find_totals
from gmrf_enkf._rules import BEYOND_DOUBT, Rules
from gmrf_enkf.errors import NotPositiveDefiniteError, TooLargeError
from gmrf_enkf.filtering._calibration import Calibrated, InflatedForecast, Standardised
from gmrf_enkf.filtering._observed import Screened, range_of_rows
from gmrf_enkf.linalg._csr import gram, times_each
from gmrf_enkf.linalg._factor import factorise
from gmrf_enkf.linalg._symbolic_analysis import Symbolic, shared_analysis
from gmrf_enkf.observations._data import LinearData, pattern_of_gram

_OF_THE_NOISE = 0.03  # by which a sum may be missed, as in the update itself
_NEGLIGIBLE = 0.03  # of the analysis's spread, by which the forecast may miss a relation. It is the update's tolerance.
_FREE = 1e4  # forecast variances or spreads, which stands for no restraint


class Updated(NamedTuple):
    """The result of one update: members of the shape (members, columns), and the constraints that hold among them."""

    members: Floats
    constraints: NodeConstraints | None = None


def restore_constraints(domain: Domain, calibrated: Calibrated, limits: Limits | None, rules: Rules) -> Updated:
    """Bring the calibrated members within their limits, and restore their precise sums and relations, in place."""
    members = within(limits, calibrated.members, len(domain))
    constraints = find_constraints(domain, calibrated, limits) if rules.constraints else None
    if constraints:
        constraints.restore(members)
        within(limits, members, len(domain))
    return Updated(members, constraints)


def uncalibrated(domain: Domain, forecast: InflatedForecast, updated: Floats, limits: Limits | None) -> Updated:
    """Finish an update that is taken as it is, in place: give back any unused inflation, and impose the limits."""
    if forecast.widened:
        forecast.widened.give_back(updated)
    return Updated(within(limits, updated, len(domain)))


class NodeConstraints(NamedTuple):
    """The system G x = t on the `nodes` that it involves, each of which is as free to move as its variance says.

    A node that is `derived` from others gets that much more: it follows them, as far as its own observation allows.
    """

    standardised: Standardised
    nodes: Ints
    G: sp.csr_array
    targets: Floats
    variances: Floats
    derived: Floats
    lower: Floats
    upper: Floats

    def restore(self, members: Floats) -> None:
        """Move the members, in place, until the constraints hold within the bounds. No node's spread grows."""
        state = self._rows(members)
        freedom = self.variances + self.derived
        project(state, self.G, self.targets, freedom, self.lower, self.upper, np.sqrt(np.maximum(self.variances, 1)))
        members[:, self.nodes] = self.standardised.mean[self.nodes] + self.standardised.spread[self.nodes] * state.T

    def weighted(self, forecast: Floats, members: Floats, weights: Floats) -> Floats:
        """Return a tile's increments times its `weights`, corrected so that the tiles' sum meets the constraints.

        The tile gives its part of each row's increment, and takes its part of the room that the bounds leave.
        """
        own = weights[self.nodes]
        origin = self._rows(forecast)
        increments = self._rows(members) - origin
        unit = origin.std(axis=1, keepdims=True)  # Tiles agree on the forecast's spread, but not on the inflated one.
        below = np.clip(origin - self.lower, ROUNDING * unit, _FREE * unit)
        above = np.clip(self.upper - origin, ROUNDING * unit, _FREE * unit)
        targets = self.G @ increments
        targets *= _parts(self.G, own, targets > 0, below, above)
        increments *= own[:, None]
        freedom = own * self.variances + self.derived * (own > 0)
        lower = np.where(np.isinf(self.lower), -np.inf, -below * own[:, None])
        upper = np.where(np.isinf(self.upper), np.inf, above * own[:, None])
        project(increments, self.G, targets, freedom, lower, upper, np.full(len(own), np.inf))
        found = (members - forecast) * weights
        found[:, self.nodes] = self.standardised.spread[self.nodes] * increments.T
        return found

    def _rows(self, members: Floats) -> Floats:
        """Return the standardised members at the nodes involved, in the shape (nodes, members)."""
        return standardised_rows(members, self.standardised.mean, self.standardised.inverse, self.nodes)


def find_constraints(domain: Domain, calibrated: Calibrated, limits: Limits | None) -> NodeConstraints | None:
    """Collect the relations, totals, exact balances and precise sums into one system. Return None if there are none."""
    _, spreads, forecast, updated, obs, balance = calibrated
    varying = forecast.spread > 0
    derived = np.zeros(len(varying))
    follows = np.zeros(len(varying), bool)  # marks the nodes that an exact balance derives from others
    if balance is not None:
        follows[: len(domain)] = varying[: len(domain)] & ~balance.varying
    found = [find_relations(domain, forecast.members, forecast.mean, forecast.inverse * ~follows)]
    for column, total in find_totals(domain, forecast.members, forecast.mean, forecast.spread):
        derived[column] = 1 / (1 / _FREE + forecast.precisions[column])
        found.append(total)
    exact = [_negligible(relations, spreads) for relations in found if relations]
    if balance is not None and (columns := np.flatnonzero(follows)).size:
        derived[columns] = 1 / (1 / _FREE + forecast.precisions[columns])
        rows = balance.inverse_rows(columns)
        entries = rows.data * forecast.spread[rows.indices]
        rows = sp.csr_array((entries, rows.indices, rows.indptr), (len(columns), len(varying)))
        exact.append(Relations(scaled_rows(rows, rows.power(2).sum(axis=1) ** -0.5), np.zeros(len(columns))))
    # A relation may be missed as far as the forecast misses it. Otherwise relations that repeat each other but for the
    # rounding in their weights would leave no increment possible.
    blocks = [scaled_rows(rows, 1 / np.maximum(misses, ROUNDING)) for rows, misses in exact if rows.nnz]
    increments = [np.zeros((rows.shape[0], len(updated))) for rows in blocks]
    if sums := _precise_sums(forecast, obs, updated, np.maximum(spreads, derived > 0)):
        blocks.append(sums[0])
        increments.append(sums[1])
    if not blocks:
        return None
    G = sp.csr_array(sp.vstack(blocks, "csr"))
    nodes = np.flatnonzero(np.bincount(G.indices, G.data != 0))
    G = G[:, nodes]
    targets = np.vstack(increments) + G @ standardised_rows(forecast.members, forecast.mean, forecast.inverse, nodes)
    ends = (-np.inf, np.inf) if limits is None else limits.at(nodes)
    lower, upper = (((end - forecast.mean[nodes]) * forecast.inverse[nodes])[:, None] for end in ends)
    return NodeConstraints(forecast, nodes, G, targets, spreads[nodes] ** 2 + ROUNDING**2, derived[nodes], lower, upper)


def _negligible(relations: Relations, spreads: Floats) -> Relations:
    """Keep the relations that the forecast misses by far less than the `spreads` that the update has left.

    A relation is found by being tiny beside the forecast's spread. But so is the relief of a field whose common level
    is very uncertain, and observations that fix the level must be free to change that relief.
    """
    rows, misses = relations
    kept = np.flatnonzero(misses <= _NEGLIGIBLE * np.sqrt(rows.power(2) @ spreads**2))
    return Relations(rows[kept], misses[kept])


def _precise_sums(
    forecast: Standardised, obs: LinearData, updated: Floats, spreads: Floats
) -> tuple[sp.csr_array, Floats] | None:
    """Return rows of G for the precise values, and the increment that each member should have in each.

    A value is precise if nodes with these `spreads` could miss it by several times its noise. Its increment is as a
    rule the one that the update gave. But if that leaves it wider than its own observation alone would, it is nearer to
    what that would give. So a total in which all members agree is kept, although the sparse model is unsure of it.
    """
    noise = np.sqrt(obs.variance)
    reach = with_data(obs.H, np.abs(obs.H.data)) @ (spreads * forecast.spread) / noise
    rows = np.flatnonzero(reach > BEYOND_DOUBT)
    if len(rows) == 0:
        return None
    K = scaled_rows(obs.H[rows], 1 / noise[rows])
    before, after = (times_each((*index_arrays(K), K.data), each) for each in (forecast.members, updated))
    mean = before.mean(axis=0)
    left = 1 / (1 + before.var(axis=0, ddof=1))
    alone = mean + (1 - left) * (obs.values[rows] / noise[rows] - mean) + np.sqrt(left) * (before - mean)
    trust = np.minimum((1 - left) / (after.var(axis=0, ddof=1) + 1e-300), 1)
    scales = 1 / (_OF_THE_NOISE + ROUNDING * reach[rows])
    G = scaled_rows(with_data(K, K.data * forecast.spread[K.indices]), scales)
    return G, (scales * (alone + trust * (after - alone) - before)).T


def _parts(G: sp.csr_array, weights: Floats, rising: Bools, below: Floats, above: Floats) -> Floats:
    """Return a tile's part of each row's increment: its mean weight, with each node counted by its room to move.

    So if the bounds allow a row's whole increment, they allow each tile's part.
    """
    positive = with_data(G, np.maximum(G.data, 0))
    negative = with_data(G, np.maximum(-G.data, 0))

    def total(below: Floats, above: Floats) -> Floats:
        return np.where(rising, positive @ above + negative @ below, positive @ below + negative @ above)

    return total(below * weights[:, None], above * weights[:, None]) / total(below, above)


# ----------------------------------------------------------------------------------------------------------------------
# The least change in each member that satisfies linear equations, within limits on its values and their spread.

ROUNDING = 1e-10  # of a spread, by which anything may be missed.
_RIDGE = 1e-14  # of the diagonal, which lets equations repeat each other but for rounding
_CLOSE = 0.1  # of the miss that is allowed, to which the equations are solved, so that misses do not grow over a run
_HELD = 1e-4  # A value that meets a limit keeps this part of its freedom.
_ROUNDS = 30  # of the limits. Only demands that conflict need so many.
_MOST_STEPS = 1000  # of conjugate gradients in each round, likewise
_TRIAL_STEPS = 25  # after which a better preconditioner is made. A judgement: making and using one costs about as much.
_FASTER = 25  # times, that a factor's dense operations are beside sparse products. A judgement.
_FACTOR_RIDGE = 1e-12  # of the diagonal, which keeps the factor's pivots above their rounding


def project(
    state: Floats, G: sp.csr_array, targets: Floats, freedom: Floats, lower: Floats, upper: Floats, widest: Floats
) -> None:
    """Make G state = targets hold to within 1, in place. `state` has the shape (nodes, members).

    With W the diagonal of each node's `freedom`, the change is W Gᵀ (G W Gᵀ + I)⁻¹ (targets − G state). Values that
    then lie beyond `lower` or `upper`, or are wider than `widest`, are put back and held, and the others move again.
    """
    W = np.tile(freedom[:, None], state.shape[1])
    last = np.inf
    solver = _Solver(G)
    for _ in range(_ROUNDS):
        gaps = targets - G @ state
        worst = np.abs(gaps).max(initial=0)
        if worst <= 1 or worst > last / 2:
            break
        state += solver.least_correction(W, gaps)
        last = np.inf if _limit(state, W, lower, upper, widest) else worst


def _limit(state: Floats, freedom: Floats, lower: Floats, upper: Floats, widest: Floats) -> bool:
    """Clip and narrow in place, and take the freedom of what was changed. Return whether anything was, beyond rounding.

    A node is narrowed by twice its excess, which leaves room for the next correction.
    """
    beyond = np.maximum(lower - state, state - upper)
    np.clip(state, lower, upper, out=state)
    freedom[beyond > 0] *= _HELD
    excess = state.std(axis=1, ddof=1) / widest
    wide = np.flatnonzero(excess > 1)
    mean = state[wide].mean(axis=1, keepdims=True)
    state[wide] = mean + (state[wide] - mean) / excess[wide, None] ** 2
    freedom[wide] *= _HELD
    return bool(max(beyond.max(initial=0), excess.max(initial=0) - 1) > ROUNDING)


class _Solver:
    """Conjugate gradients on G W Gᵀ + I, for all members at once, each of which has its own diagonal W.

    Jacobi's preconditioner serves rows that hardly overlap. But the rows of a network's junctions form long chains,
    along which it would take a step for each link. Then a Cholesky factor under the members' mean W takes over.
    A member whose W is far from that, because bounds hold many of its values, gets a factor of its own.
    """

    def __init__(self, G: sp.csr_array) -> None:
        self._G = G
        self._transposed = G.T
        self._is_chained = False

    def least_correction(self, W: Floats, gaps: Floats) -> Floats:
        """Return W Gᵀ (G W Gᵀ + I)⁻¹ gaps. W has the shape (nodes, members), and `gaps` (rows, members)."""
        diagonal = self._G.power(2) @ W
        ridge = 1 + _RIDGE * diagonal
        diagonal += ridge
        correction = np.zeros(W.shape)
        if not self._is_chained:
            gaps = self._iterate(W, ridge, gaps, correction, lambda left: left / diagonal, _TRIAL_STEPS)
            self._is_chained = bool(np.abs(gaps).max(initial=0) > _CLOSE)
        if self._is_chained:
            gaps = self._iterate(W, ridge, gaps, correction, self._by_factor(W.mean(axis=1), diagonal), _TRIAL_STEPS)
            for member in np.flatnonzero(np.abs(gaps).max(axis=0) > _CLOSE):
                own = np.s_[:, member : member + 1]
                precondition = self._by_factor(W[:, member], diagonal[own])
                self._iterate(W[own], ridge[own], gaps[own], correction[own], precondition, _MOST_STEPS)
        return correction

    def _iterate(
        self,
        W: Floats,
        ridge: Floats,
        gaps: Floats,
        correction: Floats,
        precondition: Callable[[Floats], Floats],
        most: int,
    ) -> Floats:
        """Take up to `most` steps, add them to the `correction`, and return the gaps that are left."""
        direction = np.zeros(gaps.shape)
        last = np.inf
        for _ in range(most):
            moving = np.abs(gaps).max(axis=0, initial=0) > _CLOSE
            if not moving.any():
                break
            scaled = precondition(gaps)
            squares = np.einsum("ij,ij->j", gaps, scaled) + 1e-300
            direction = scaled + moving * squares / last * direction
            change = W * (self._transposed @ direction)
            image = self._G @ change + ridge * direction
            step = moving * squares / (np.einsum("ij,ij->j", direction, image) + 1e-300)
            correction += step * change
            gaps = gaps - step * image
            last = squares
        return gaps

    @functools.cached_property
    def _factored(self) -> tuple[Ints, sp.csr_array, Symbolic | None]:
        """The rows of G that a factor serves, their transpose, and the analysis, unless Jacobi's steps cost less.

        A row that spans much of the state, such as a total, would fill the factor. It keeps Jacobi's preconditioner.
        """
        narrow = np.flatnonzero(np.diff(self._G.indptr) <= max(64, np.sqrt(self._G.shape[1])))
        columns = self._G[narrow].T.tocsr()
        with suppress(TooLargeError):
            pattern = sum_keeping_zeros(pattern_of_gram(columns), sp.eye_array(len(narrow), format="csr"))
            if len(narrow) and (symbolic := shared_analysis(pattern)).flops < _MOST_STEPS * self._G.nnz * _FASTER:
                return narrow, columns, symbolic
        return narrow, columns, None

    def _by_factor(self, freedom: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Return the preconditioner that solves with a factor of G diag(freedom) Gᵀ + I, where there is one."""
        narrow, columns, symbolic = self._factored
        factor = None
        if symbolic is not None:
            matrix = gram(scaled_rows(columns, np.sqrt(freedom)), symbolic.pattern)
            own = matrix.indices == rows_of(matrix.indptr)
            with suppress(TooLargeError, NotPositiveDefiniteError):
                factor = factorise(symbolic, np.where(own, 1 + (1 + _FACTOR_RIDGE) * matrix.data, matrix.data))

        def precondition(gaps: Floats) -> Floats:
            scaled = gaps / diagonal
            if factor is not None:
                scaled[narrow] = factor.solve_rows(gaps[narrow].T).T
            return scaled

        return precondition


# ----------------------------------------------------------------------------------------------------------------------
# Keeping the members within bounds: those that the user gave, and those that the members themselves show.

_SINGLE = 1e-6  # A forecast may overstep a bound by this part of its node's size, which is single rounding.
_DOUBLE = 1e-12  # Or by this share of its variable's largest value, as sums in double precision do.
# The members that must hold a variable's lowest or highest value, at any nodes, for it to be a bound. Both are
# judgements. Duplicated members or rounded values can give a few ties, and a continuous distribution gives none.
_FEWEST_ON_A_BOUND = 3
_SHARE_ON_A_BOUND = 0.2
_NEVER = 5.0  # standard deviations of the noise, which chance exceeds on one side once in three million values


class Limits(NamedTuple):
    """The least and the greatest value of each node. An end that is the same at all nodes may have one entry."""

    lower: Floats
    upper: Floats

    def at(self, columns: Ints) -> Limits:
        """Return the limits of these columns."""
        return Limits(*(end if len(end) == 1 else end[columns] for end in self))

    def check(self, members: Floats, numbers: Ints, label: Callable[[int], Any], largest: float = 0.0) -> None:
        """Refuse a forecast that lies outside by more than rounding. `numbers` holds the user's number of each member.

        `largest` is the size of the largest value in the rest of the variable.
        """
        extremes = np.array([members.min(axis=0), members.max(axis=0)])
        outside = ~is_rounding(self.excess(extremes).max(axis=0), np.abs(extremes).max(initial=largest))
        if outside.any():
            node = int(outside.argmax())
            lower, upper = (np.broadcast_to(end, outside.shape)[node] for end in self)
            member = np.maximum(lower - members[:, node], members[:, node] - upper).argmax()
            raise ValueError(
                f"Member {numbers[member]} of ensemble is {members[member, node]:.7g} at node {label(node)!r}, "
                f"outside the bounds ({lower:.7g}, {upper:.7g}). Nodes with such a value: "
                f"{outside.sum():,}. Check the bounds and their unit, or clip the forecast if your model oversteps."
            )

    def excess(self, members: Floats) -> Floats:
        """Return how far each value oversteps, beyond a few roundings at its own node, and 0 where it is not finite."""
        finite = np.isfinite(members)
        members = np.where(finite, members, 0)
        slack = _SINGLE * np.abs(members).max(axis=0)
        return np.where(finite, np.maximum(np.maximum(self.lower - members, members - self.upper) - slack, 0), 0)

    def impose(self, members: Floats) -> None:
        """Clip the members, in place. That moves their mean, so shift them back by as much and clip again.

        Clipping alone would add a drizzle to every dry node.
        """
        wanted = np.clip(members.mean(axis=0), self.lower, self.upper)
        crossed = (members.min(axis=0) < self.lower) | (members.max(axis=0) > self.upper)
        np.clip(members, self.lower, self.upper, out=members)
        members += crossed * (wanted - members.mean(axis=0))
        np.clip(members, self.lower, self.upper, out=members)


def within(limits: Limits | None, members: Floats, nodes: int) -> Floats:
    """Impose any limits on the first `nodes` columns of the members, in place, and return the members."""
    if limits:
        limits.impose(members[:, :nodes])
    return members


class Bounded(NamedTuple):
    """The limits of each variable that has any, and its columns."""

    parts: list[tuple[slice, Limits]]

    def at(self, columns: Ints) -> Limits:
        """Return the limits of these columns of the state, which are infinite where a variable has none."""
        ends = np.full((2, len(columns)), [[-np.inf], [np.inf]])
        for span, limits in self.parts:
            inside = (columns >= span.start) & (columns < span.stop)
            ends[0, inside], ends[1, inside] = limits.at(columns[inside] - span.start)
        return Limits(*(end[:1].copy() if (end == end[:1]).all() else end for end in ends))


class GivenAndFound(NamedTuple):
    """The user's limits at some nodes, and the floors and ceilings that were `found` in the members."""

    given: Limits | None
    found: Limits | None = None

    def on(self, forecast: Floats) -> Limits | None:
        """Return both as one, for a forecast of the shape (members, nodes).

        A found bound spares a node that lies beyond it already, such as land with a fill value in every member.
        """
        if self.found is None:
            return self.given
        lower, upper = self.found
        if (below := forecast.min(axis=0) < lower).any():
            lower = np.where(below, -np.inf, lower)
        if (above := forecast.max(axis=0) > upper).any():
            upper = np.where(above, np.inf, upper)
        if self.given is None:
            return Limits(lower, upper)
        return Limits(np.maximum(lower, self.given.lower), np.minimum(upper, self.given.upper))


def found_bounds(domain: Domain, extents: list[Extent | None], given: Bounded | None, seen: Screened) -> Bounded | None:
    """Return the floors and ceilings on which many members lie exactly, as members of rain do on 0.

    A variable for which the user has `given` bounds gets none. Nor is a bound kept that the observed values contradict.
    """
    parts = []
    for span, extent in zip(spans_of(domain).values(), extents, strict=False):
        if extent is None or (given and any(own.start <= span.start < own.stop for own, _ in given.parts)):
            continue
        lower, upper = -np.inf, np.inf
        if _is_bound(extent.lowest) and not _is_contradicted(span, extent.lowest.value, upper, seen):
            lower = extent.lowest.value
        if _is_bound(extent.highest) and not _is_contradicted(span, -np.inf, extent.highest.value, seen):
            upper = extent.highest.value
        if (lower, upper) != (-np.inf, np.inf):
            parts.append((span, Limits(np.array([lower]), np.array([upper]))))
    return Bounded(parts) if parts else None


def _is_bound(end: End) -> bool:
    """Return whether enough members hold a variable's extreme value for it to be a floor or a ceiling."""
    counts = end.held.counts
    return int(np.count_nonzero(counts)) >= max(_FEWEST_ON_A_BOUND, _SHARE_ON_A_BOUND * len(counts))


def _is_contradicted(span: slice, lower: float, upper: float, seen: Screened) -> bool:
    """Return whether values lie further beyond these bounds on a variable's columns than their noise explains.

    At worst the truth is on the bound. A value's squared excess, in units of its noise, then has the mean ½ and the
    variance 5/4. Both the largest excess and the sum of the squares are tested.
    """
    H, innovations = seen.obs.H, seen.innovations
    inside = (H.indices >= span.start) & (H.indices < span.stop)
    least, greatest = range_of_rows(H, np.where(inside, lower, -np.inf), np.where(inside, upper, np.inf))
    values = innovations.predicted + innovations.raw
    excess = (np.maximum(least - values, values - greatest) / innovations.noise)[~seen.idle]
    squares = np.square(np.maximum(excess[np.isfinite(excess)], 0))
    in_all = _NEVER**2 + len(squares) / 2 + _NEVER * np.sqrt(1.25 * len(squares))
    return bool(squares.max(initial=0) > _NEVER**2 or squares.sum() > in_all)


def is_rounding(excess: Floats, largest: float) -> Bools:
    """Mark where an `excess` is no more than sums in double precision leave, in a variable with values this large."""
    return excess <= _DOUBLE * largest


Pair = tuple[ArrayLike | None, ArrayLike | None]
Ends = tuple[Labelled, Labelled] | dict[Hashable, Any]


def read_bounds(bounds: Any, domain: Domain) -> Ends | None:
    """Check and copy the user's ``bounds=``. Labelled ends are checked only once an ensemble shows how they lie."""
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        if not isinstance(domain, Variables):
            raise ValueError("bounds must be a pair (lower, upper). A dict of them needs a state of several variables.")
        return {name: read_bounds(pair, part_of(domain, name)[0]) for name, pair in bounds.items()}
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None), not {bounds!r}") from None
    ends = _read_end(-np.inf if lower is None else lower), _read_end(np.inf if upper is None else upper)
    if not any(end.axes for end in ends):
        bounds_on(ends, domain, ())
    return ends


def _read_end(end: Any) -> Labelled:
    data = read(end, "bounds")
    return data._replace(array=np.array(as_floats(data.array, "bounds")))


def plain_ends(ends: Ends | None) -> Any:
    """Describe the bounds by builtin types and arrays, for a pickle."""
    if isinstance(ends, dict):
        return {name: plain_ends(pair) for name, pair in ends.items()}
    return ends and [plain_labelled(end) for end in ends]


def ends_from(plain: Any) -> Ends | None:
    """Make the bounds again from what `plain_ends` returned."""
    if isinstance(plain, dict):
        return {name: ends_from(pair) for name, pair in plain.items()}
    return plain and (labelled_from(plain[0]), labelled_from(plain[1]))


def bounds_on(ends: Ends | None, domain: Domain, frame: Axes) -> Bounded | None:
    """Align the user's bounds with the nodes, for an ensemble whose members have the labelled axes `frame`."""
    if not isinstance(ends, dict):
        return ends and Bounded([(slice(0, len(domain)), _limits_on(ends, domain, frame))])
    parts = ((*part_of(domain, name), pair, own_frame(frame, name)) for name, pair in ends.items() if pair)
    return Bounded([(span, _limits_on(pair, part, own)) for part, span, pair, own in parts])


def _limits_on(ends: tuple[Labelled, Labelled], domain: Domain, frame: Axes) -> Limits:
    """Return one variable's limits, and refuse a lower end that lies above the upper."""
    found = Limits(
        _at_nodes(ends[0], domain, frame, "The lower bound"), _at_nodes(ends[1], domain, frame, "The upper bound")
    )
    lower, upper = np.broadcast_arrays(*found)
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        node = int(empty.argmax())
        raise ValueError(
            f"bounds must be (lower, upper), but are ({lower[node]:g}, {upper[node]:g}) at node {domain.label(node)!r}"
        )
    return found


def _at_nodes(end: Labelled, domain: Domain, frame: Axes, name: str) -> Floats:
    """Return one end of the bounds, as one number or as a value for each node."""
    values = end.array.reshape(1) if end.array.ndim == 0 else as_one_state(domain, end, name, frame)
    if np.isnan(values).any():
        node = domain.label(int(np.isnan(values).argmax()))
        raise ValueError(f"{name} is NaN (or masked) at node {node!r}. Make it infinite where there is none.")
    return values
