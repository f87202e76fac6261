"""The lagged smoother: regress each earlier ensemble on today's forecast, and apply that to today's increments.

Every ensemble is standardised by each node's mean and spread, and a node's members form a row vector. An earlier value
p at a node is predicted from today's value z at that node, and from today's values Z around it:

    p ≈ β z + (p − β z) (K + ρ I)⁻¹ K,    K = Zᵀ W Z

W holds the weights of a taper, which sum to 1. That is kernel ridge regression over the members. With today's
increments δ and Δ in the places of z and Z, the same regression gives the increment

    f [β δ + (p − β z) (K + ρ I)⁻¹ Zᵀ W Δ]

Leave-one-out errors choose the taper's radius, the ridge ρ, the persistence β and the factor f, for each lag.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, with_data
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._regions import Geography, balls, geography_of, taper
from gmrf_enkf._moments import has_spread, moments, standardised_rows
from gmrf_enkf._parents._learning import learn_scales
from gmrf_enkf._parents._nearest import path_lengths
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._inflation import variables_of
from gmrf_enkf.linalg._csr import Csr

# The ridges that are tried, where K has the trace M − 1. Measured: a least one of 0.025 costs Lorenz-96 1%.
_RIDGES = 0.1 * 4.0 ** np.arange(6)
_REACH = 1.25  # radii at which the taper is cut off. It has fallen to 0.075 there.
_SEPARATION = 0.8  # radii between the centres of balls. Measured: 0.5 changes no error by 0.2%.
_GROWTH = 2.0  # from one radius to the next. Measured: √2 gains under 1%.
_SMALLEST = 1.0  # nodes for each member, in the smallest ball. Smaller balls would be too many to afford.
_LARGEST = 50  # nodes for each member, in the largest. A judgement: more tell the members' kernel nothing new.
_PROBES = 6  # balls in which the errors are measured. Measured: 16 gain under 1%.
_PROBED_MEMBERS = 300  # probes times members, at most. With many members the errors are known well from two probes.
_TARGETS = 16  # nodes in each of those, for each variable. A judgement.
_FAINT = 0.05  # of the nearest ball's weight at a node, below which another ball does not move it. A judgement.
_BATCH = 2**16  # numbers in each array of a batch of balls, so that it stays in the cache
_GOLDEN = (np.sqrt(5) - 1) / 2


class Balls(NamedTuple):
    """A batch of balls, with a row for each: the columns that its regression takes in, and those that it moves.

    The inputs have the taper's `weights`. A column's `blend` weights sum to 1 over all the balls that move it. Short
    rows are padded with the weight 0.
    """

    inputs: Ints
    weights: Floats
    outputs: Ints
    blend: Floats


class Regression(NamedTuple):
    """What was chosen for one earlier ensemble. `persistence` and `factor` have an entry for each variable."""

    error: float
    radius: float
    ridge: float
    persistence: Floats
    factor: Floats


class Today(NamedTuple):
    """The forecast's anomalies and the analysis's increments, in forecast spreads and in the shape (nodes, members)."""

    anomalies: Floats
    increments: Floats

    @staticmethod
    def of(forecast: Floats, analysis: Floats) -> Today:
        """Standardise two ensembles of the shape (members, nodes)."""
        _, mean, _, inverse = Earlier.of(forecast)
        columns = np.arange(len(mean))
        anomalies, increments = (standardised_rows(each, mean, inverse, columns) for each in (forecast, analysis))
        increments -= anomalies
        return Today(anomalies, increments)

    def kernels(self, batch: Balls) -> tuple[Floats, Floats]:
        """Return Zᵀ W Z and Zᵀ W Δ for each ball."""
        Z = self.anomalies[batch.inputs]
        weighted = (batch.weights[..., None] * Z).transpose(0, 2, 1)
        return weighted @ Z, weighted @ self.increments[batch.inputs]


class Earlier(NamedTuple):
    """An ensemble of the shape (members, nodes), and its moments. A node without spread has 0 for the last two."""

    members: Floats
    mean: Floats
    spread: Floats
    inverse: Floats

    @staticmethod
    def of(members: Floats) -> Earlier:
        """Find the moments of these members."""
        mean, spread = moments(members)
        spread *= has_spread(members)
        return Earlier(members, mean, spread, np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0))

    def rows(self, columns: Ints) -> Floats:
        """Return the standardised members at these columns, along a new last axis."""
        return (self.members.T[columns] - self.mean[columns, None]) * self.inverse[columns, None]

    def moved(self, increments: Floats) -> Floats:
        """Return the members after standardised increments of the shape (nodes, members), which are overwritten.

        No node's spread grows, since knowing more cannot make an earlier state less certain.
        """
        after = increments + self.rows(np.arange(len(self.mean)))
        after -= after.mean(axis=1, keepdims=True)
        increments -= after * (1 - 1 / np.maximum(after.std(axis=1, ddof=1, keepdims=True), 1))
        return self.members + self.spread * increments.T


def smoothed(domain: Domain, forecast: Floats, analysis: Floats, earlier: list[Floats], memo: Memo) -> Iterator[Floats]:
    """Yield each `earlier` ensemble, given that the `forecast` became the `analysis`. Each is (members, nodes)."""
    today = Today.of(forecast, analysis)
    scales = learn_scales(domain, forecast, has_spread(forecast))
    cover = memo.get("smoother", lambda: Cover(domain, scales), None if scales is None else scales.tobytes())
    pasts = [*map(Earlier.of, earlier)]
    increments = [np.zeros(today.anomalies.shape) for _ in pasts]
    for probes, regions in cover.parts(today):
        chosen = _choose(today, pasts, probes, cover.variables)
        for radius in sorted({each.radius for each in chosen}):
            lags = [k for k, each in enumerate(chosen) if each.radius == radius]
            for batch in regions(radius):
                _move(
                    today, batch, [(pasts[k], chosen[k], increments[k]) for k in lags], cover.variables[batch.outputs]
                )
    del today
    for past in pasts:
        yield past.moved(increments.pop(0))


def _move(today: Today, batch: Balls, lags: list[tuple[Earlier, Regression, Floats]], variables: Ints) -> None:
    """Add these balls' increments. Each of the `lags` is an ensemble, its regression and its increments so far."""
    K, crossed = today.kernels(batch)
    z, delta = today.anomalies[batch.outputs], today.increments[batch.outputs]
    ridges = {regression.ridge for _, regression, _ in lags}
    transforms = {ridge: np.linalg.solve(K + ridge * np.eye(K.shape[1]), crossed) for ridge in ridges}
    columns, positions = np.unique(batch.outputs.ravel(), return_inverse=True)
    blending = sp.csc_array((batch.blend.ravel(), positions, np.arange(len(positions) + 1)))
    for past, regression, increments in lags:
        beta = regression.persistence[variables, None]
        found = beta * delta + (past.rows(batch.outputs) - beta * z) @ transforms[regression.ridge]
        increments[columns] += blending @ (regression.factor[variables, None] * found).reshape(len(positions), -1)


# ----------------------------------------------------------------------------------------------------------------------
# Choosing each lag's regression, by its errors on members that it was not fitted to.


def _choose(
    today: Today, pasts: list[Earlier], probes: Iterator[tuple[float, Balls]], variables: Ints
) -> list[Regression]:
    """Return, for each earlier ensemble, the regression with the least error over the radii of the `probes`."""
    best: list[Regression] = []
    for radius, some in probes:
        found = _fitted(today, pasts, some, variables, radius)
        best = [min(pair, key=lambda each: each.error) for pair in zip(best or found, found, strict=True)]
    return best


def _fitted(today: Today, pasts: list[Earlier], probes: Balls, variables: Ints, radius: float) -> list[Regression]:
    """Choose the ridge, the persistence and the factor of each earlier ensemble, on probes of one radius.

    With A = (K + ρ I)⁻¹ on anomalies and a = p A, member m has the leave-one-out error aₘ / Aₘₘ. Without that member
    the coefficients are a − (aₘ / Aₘₘ) Aₘ, which gives its increment δ. The factor −Σ p δ / Σ δ² on those increments
    would leave the least variance. It is at least 1 for a regression that is right, and is taken up to 1.
    """
    K, crossed = today.kernels(probes)
    crossed -= crossed.mean(axis=2, keepdims=True)
    # A = V diag(inverses) Vᵀ. The mean is fitted too, so its direction is taken out of the eigenvectors V.
    eigenvalues, V = np.linalg.eigh(K)
    V -= V.mean(axis=1, keepdims=True)
    inverses = 1 / (eigenvalues + _RIDGES[:, None, None])[:, :, None]
    transposed = V.transpose(0, 2, 1)
    diagonals = inverses @ np.square(transposed)
    crossed_diagonals = inverses @ (transposed * (transposed @ crossed))  # of A Zᵀ W Δ

    # The axes are the lag, the ridge, the probe, the node and the member. The first "lag" is today's own anomalies.
    targets = probes.outputs
    p = np.array([today.anomalies[targets], *(each.rows(targets) for each in pasts)])
    coefficients = ((p @ V)[:, None] * inverses) @ transposed
    errors = coefficients / diagonals
    of_variables = np.eye(variables.max() + 1)[variables[targets]]

    def sums(first: Floats, second: Floats) -> Floats:
        return np.tensordot(np.einsum("...m,...m->...", first, second), of_variables, 2)

    cross = sums(errors[1:], errors[:1])
    betas = np.clip(cross / (sums(errors[0], errors[0]) + 1e-300), -1, 1)
    left = (sums(errors[1:], errors[1:]) - 2 * betas * cross + betas**2 * sums(errors[0], errors[0])).sum(axis=-1)
    delta = today.increments[targets] - today.increments[targets].mean(axis=-1, keepdims=True)
    found = []
    for lag, ridge in enumerate(left.argmin(axis=1)):
        beta = betas[lag, ridge][variables[targets], None]
        a = coefficients[1 + lag, ridge] - beta * coefficients[0, ridge]
        held_out = beta * delta + a @ crossed - crossed_diagonals[ridge] * a / diagonals[ridge]
        narrowest = -sums(p[1 + lag], held_out) / (sums(held_out, held_out) + 1e-300)
        error = left[lag, ridge] / (np.square(p[1 + lag]).sum() + 1e-300)
        found.append(Regression(error, radius, _RIDGES[ridge], betas[lag, ridge], np.clip(narrowest, 0, 1)))
    return found


# ----------------------------------------------------------------------------------------------------------------------
# The balls of a domain. Distances are path lengths, so they stop at barriers and need no coordinates.


class Cover:
    """The balls that cover a domain, at any radius. Parameters without a place are taken in by every ball."""

    def __init__(self, domain: Domain, scales: Floats | None) -> None:
        def lengths_of(part: Domain) -> sp.csr_array:
            lengths, _, unit = path_lengths(part, scales)
            return with_data(lengths, lengths.data * unit)

        columns = np.arange(len(domain))
        self._geography: Geography = geography_of(domain, lengths_of, columns, columns)
        hosts = self._geography.hosts
        self._placed, self._placeless = np.flatnonzero(hosts >= 0), np.flatnonzero(hosts < 0)
        shape = len(self._geography.shortest), len(domain)
        self._hosted = sp.csr_array((np.ones(len(self._placed)), (hosts[self._placed], self._placed)), shape)
        self.variables = variables_of(domain, columns)
        self._kept: dict[tuple[float, int], list[Balls]] = {}

    def parts(self, today: Today) -> Iterator[tuple[Iterator[tuple[float, Balls]], Callable[[float], list[Balls]]]]:
        """Yield the probes and the regions of the nodes with a place, and then those of the parameters without one."""
        nodes, members = today.anomalies.shape
        if len(self._placed):
            changed = np.count_nonzero(today.increments, axis=1)[self._placed] > 0
            around = self._placed[changed] if changed.any() else self._placed
            count = int(np.clip(_PROBED_MEMBERS // members, 2, _PROBES))
            centres = self._geography.hosts[around[(np.arange(1, count + 1) * _GOLDEN % 1 * len(around)).astype(int)]]
            yield self._probes(np.unique(centres), members), functools.partial(self._regions, members)
        if len(outputs := self._placeless):
            whole = Balls(np.arange(nodes)[None], np.full((1, nodes), 1 / nodes), outputs[None], np.ones(len(outputs)))
            yield iter([(np.inf, whole._replace(outputs=self._some(outputs)[None]))]), lambda _: [whole]

    def _probes(self, centres: Ints, members: int) -> Iterator[tuple[float, Balls]]:
        """Yield growing radii with a ball around each centre. The same nodes are predicted at every radius."""
        radius, targets = min(self._geography.step, 1e300), None
        while True:
            found = balls(self._geography, centres, _REACH * radius)
            distances = found[2]
            size = len(distances) / len(centres)
            is_last = size > _LARGEST * members / _GROWTH**2 or distances.max() < radius / _GROWTH
            if is_last or size >= _SMALLEST * members:
                batch = self._batch(*self._weights(found, radius))
                if targets is None:
                    near = [self._some(own[blend > 0]) for own, blend in zip(batch.outputs, batch.blend, strict=True)]
                    targets = np.array([np.resize(each, max(map(len, near))) for each in near])
                yield radius, batch._replace(outputs=targets)
            if is_last:
                return
            radius *= _GROWTH

    def _some(self, columns: Ints) -> Ints:
        """Return a few of these columns for each variable, evenly spaced among them."""
        groups = (columns[self.variables[columns] == each] for each in np.unique(self.variables[columns]))
        return np.concatenate([own[:: -(-len(own) // _TARGETS)] for own in groups])

    def _regions(self, members: int, radius: float) -> list[Balls]:
        """Return balls of this radius that move every node with a place, in batches of balls of like size."""
        if (radius, members) not in self._kept:
            found = balls(self._geography, self._geography.order, _REACH * radius, _SEPARATION * radius)
            inputs, outputs = self._weights(found, radius)
            sizes = np.maximum(np.diff(inputs.indptr) + len(self._placeless), members)
            order = np.argsort(sizes, kind="stable")
            batches = np.split(order, np.flatnonzero(np.diff(np.cumsum(sizes[order]) * members // _BATCH)) + 1)
            self._kept[radius, members] = [self._batch(inputs[rows], outputs[rows]) for rows in batches]
        return self._kept[radius, members]

    def _weights(self, found: Csr, radius: float) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the taper and the blend at the columns around some centres. A ball moves the nodes nearest to it."""
        start, nodes, distances = found
        nearness = np.exp(-np.square(2 * distances / (_SEPARATION * radius)))
        nearest = np.zeros(self._hosted.shape[0])
        np.maximum.at(nearest, nodes, nearness)
        nearness *= nearness > _FAINT * nearest[nodes]
        nearness /= np.bincount(nodes, nearness)[nodes]
        shape = len(start) - 1, len(nearest)
        tapers, blends = (sp.csr_array((each, nodes, start), shape) for each in (taper(distances, radius), nearness))
        return tapers @ self._hosted, blends @ self._hosted

    def _batch(self, inputs: sp.csr_array, outputs: sp.csr_array) -> Balls:
        """Turn rows of `_weights` into a batch, whose balls also take in the parameters without a place."""
        columns, weights = _padded(inputs)
        everywhere = np.tile(self._placeless, (len(columns), 1))
        weights = np.hstack([weights, np.ones(everywhere.shape)])
        return Balls(np.hstack([columns, everywhere]), weights / weights.sum(axis=1, keepdims=True), *_padded(outputs))


def _padded(matrix: sp.csr_array) -> tuple[Ints, Floats]:
    """Return the columns and the entries of each row, padded to one length by the column 0 with the entry 0."""
    lengths = np.diff(matrix.indptr)
    stored = np.arange(lengths.max()) < lengths[:, None]
    columns, entries = np.zeros(stored.shape, np.int32), np.zeros(stored.shape)
    columns[stored], entries[stored] = matrix.indices, matrix.data
    return columns, entries
