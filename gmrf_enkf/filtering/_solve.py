"""The solves of the Gaussian update, for groups of members side by side in lanes.

The default filter's lanes all share one sparse model. They are solved 16 at a time in single precision, or 8 at a time
in double precision if the observations are too precise for that.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays, offsets_of
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import standard_normals
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo, over_spans, serial_blas, spans, thread_map, worker_count
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError, TooLargeError
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Csr, add_product, solve_forward
from gmrf_enkf.linalg._krylov import Additions, Krylov
from gmrf_enkf.linalg._lanes import load, store, zero_like
from gmrf_enkf.observations._data import Likelihood

_ROUNDING = 3e-5  # Single precision serves while this, times the right-hand side, is under the tolerance. A judgement.
_SPARE = 16  # The threads together may cache the solver's residuals in up to one part in this many of the memory.


class Outcome(NamedTuple):
    """One group's result, of the shape (rows, lanes) in the order of `structure.rows()`, and what it cost."""

    states: Floats
    stats: SolverStats
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False)
class Solves:
    """The job of the whitened update, under the covariance that a sparse `model` and a `blend` make up.

    Its lanes are the columns of `anomalies`, of the shape (rows, members), and then the rows of `innovations`. The
    first give each anomaly's increment, and the others the gain times each innovation. `owners` holds the member that
    each lane belongs to, or −1, which `Blend` leaves out of that lane's global term.
    """

    structure: Structure
    model: Parameters
    blend: Blend
    likelihood: Likelihood
    anomalies: Floats
    innovations: Floats
    owners: Ints
    tol: float
    spare: int = dataclasses.field(default_factory=lambda: _memory.capacity() // (_SPARE * worker_count()))
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    def groups(self) -> list[list[int]]:
        """Split the lanes into groups that each fill a vector register in single precision."""
        count = self.anomalies.shape[1] + len(self.innovations)
        return [[*range(*span)] for span in spans(count, _lanes.width_of(np.float32))]

    def run(self, lanes: Sequence[int]) -> Outcome:
        """Solve one group: in single precision if that can meet the tolerance, and otherwise in double."""
        began = time.perf_counter()
        with serial_blas():
            if _ROUNDING * self.memo.get("largest", self._largest) < self.tol:
                with suppress(ConvergenceError):
                    return Outcome(*self._solve(lanes, np.float32), {"update": time.perf_counter() - began})
            found = thread_map(
                lambda span: self._solve(lanes[slice(*span)], np.float64), spans(len(lanes), _lanes.WIDTH)
            )
        stats = functools.reduce(SolverStats.joined, (stats for _, stats in found))
        return Outcome(np.hstack([states for states, _ in found]), stats, {"update": time.perf_counter() - began})

    def _largest(self) -> float:
        """Return a bound on the right-hand sides, in units of the noise."""
        with np.errstate(over="ignore"):
            start, _, entries = self.likelihood.by_rows(self.structure, np.float32)
        sums = np.add.reduceat(np.abs(entries), np.minimum(start[:-1], len(entries) - 1)) if len(entries) else entries
        return float(max(np.abs(self.innovations).max(initial=1), sums.max(initial=1)))

    def on_threads(self) -> list[Floats]:
        """Run all groups on this process's threads, and return their results."""
        return [outcome.states for outcome in thread_map(self.run, self.groups())]

    def _solve(self, lanes: Sequence[int], dtype: type) -> tuple[Floats, SolverStats]:
        """Solve these lanes in one precision, and return the increments and the solver's statistics."""
        count = self.anomalies.shape[1]
        chosen = slice(lanes[0], lanes[-1] + 1)
        model = self.memo.get(
            f"in {dtype}", lambda: Parameters(*(each.astype(dtype, copy=False) for each in self.model))
        )
        models = Models(self.structure, len(lanes), model, dtype)
        conditioner = Conditioner(models, self.likelihood, self.blend, self.owners[chosen].tolist(), self.spare)
        own = self.anomalies[:, chosen]
        anomalies = conditioner.room()
        anomalies[:, : own.shape[1]] = own
        innovations = self.innovations[max(chosen.start - count, 0) : max(chosen.stop - count, 0)]
        return conditioner.increments(anomalies, innovations, self.tol)[:, : len(lanes)], conditioner.stats


def gather_increments(groups: list[Floats], structure: Structure, units: Floats, *, with_mean: bool) -> Floats:
    """Gather the solver's (rows, lanes) blocks into increments of the shape (members, nodes), in the user's units.

    `units` holds each node's spread. If `with_mean`, the lanes hold the increments of the anomalies and then that of
    the mean. The anomalies' are then centred, and the mean's is added to each.
    """
    rows = structure.row_of_node()
    count = sum(group.shape[1] for group in groups) - with_mean
    increments = np.empty((count, len(rows)))

    def of_nodes(nodes: slice) -> None:
        lanes = np.hstack([group[rows[nodes]] for group in groups], dtype=float)
        if with_mean:
            lanes += (lanes @ np.append(np.full(count, -1 / count), 1))[:, None]
        np.multiply(lanes.T[:count], units[nodes], out=increments[:, nodes])

    over_spans(of_nodes, len(rows), 2 * count)
    return increments


# ----------------------------------------------------------------------------------------------------------------------
# Conditioning a group of models on one observation, by Krylov steps or by Cholesky, whichever costs less.

_MOST_STEPS = 20_000
# What one entry costs in a Krylov step for a whole group, and in assembling one member's system, in units of a
# Cholesky operation. They are constants and not timings, so that the choice is the same in every run.
_STEP_COST, _ASSEMBLY_COST = 50, 2_000


class SolverStats(NamedTuple):
    """The most Krylov steps of any solve, the largest residual left, and the solves that fell back to Cholesky."""

    steps: int
    residual: float
    fallbacks: int

    def joined(self, other: SolverStats) -> SolverStats:
        """Return the statistics of both sets of solves together."""
        return SolverStats(max(self[0], other[0]), max(self[1], other[1]), self.fallbacks + other.fallbacks)


class Conditioner:
    """A solver that moves lanes of states towards the observations, each under its own model and part of `blend`.

    It works in the models' precision. In single precision there is no Cholesky to fall back on.
    """

    def __init__(
        self,
        models: Models,
        likelihood: Likelihood,
        blend: Blend | None = None,
        members: Sequence[int] = (),
        spare: int = 0,
    ) -> None:
        self._models = models
        self._likelihood = likelihood
        self._blend = blend
        self._members = members
        self._dtype = models.matrices.diagonal.dtype
        self._K = likelihood.by_rows(models.structure, self._dtype)
        self._additions = blend.additions(self._K, members) if blend else Additions.none(self._dtype)
        self._krylov = Krylov(self._K, len(models.order), self._additions, spare)
        self._d = likelihood.d[:, None]
        self._misfit = _lanes.zeros(len(likelihood.d), self._dtype)
        self._stalled = False
        self._fallbacks = 0
        self._direct_failure: Exception | None = None

    @property
    def stats(self) -> SolverStats:
        return SolverStats(self._krylov.steps, self._krylov.residual, self._fallbacks)

    def room(self) -> Floats:
        """Return zeros for the anomalies that `increments` takes. In single precision the result's array can serve."""
        return self._krylov.result if self._dtype == np.float32 else _lanes.zeros(len(self._models.order))

    def draw(self, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        """Overwrite each lane's state with a draw from its prior."""
        np.sqrt(self._models.matrices.diagonal, out=states)
        states *= standard_normals(rngs, len(states)).T
        states += self._models.intercepts
        solve_forward(self._models.matrices, states)
        if self._blend:
            states *= np.sqrt(self._additions.scale)
            roots = zip(map(self._blend.root, self._members), rngs, strict=True)
            states += self._blend.columns() @ _lanes.pack(
                [root @ rng.standard_normal(root.shape[1]) for root, rng in roots]
            )

    def perturb(self, states: Floats, rngs: Sequence[np.random.Generator], tol: float) -> None:
        """Set x ← x + Q̃⁻¹HᵀR (y + ε − Hx), which turns a draw from the prior into one from the posterior."""
        np.add(standard_normals(rngs, len(self._misfit)).T, self._d, out=self._misfit)
        add_product(self._K, states, -1.0, self._misfit, self._misfit)
        states += self._solve(states, 0, tol)

    def transform(self, states: Floats, tol: float) -> None:
        """Set x ← μ̃ + (Q⁻¹Q̃)^-½ (x − μ), which is the whitened update."""
        means = self._models.means() * np.sqrt(self._additions.scale)
        states -= means
        states += self.increments(states, np.empty((0, len(self._d))), tol)
        self._misfit[:] = self._d
        add_product(self._K, means, -1.0, self._misfit, self._misfit)
        states += means
        states += self._solve(states, 0, tol)

    def increments(self, anomalies: Floats, innovations: Floats, tol: float) -> Floats:
        """Return the whitened update's increment of each lane's anomaly, in an array that the next solve overwrites.

        The last lanes that count take one of the whitened `innovations` d instead, and get Q̃⁻¹Kᵀd.
        """
        count = self._models.count
        roots, self._misfit[:] = count - len(innovations) if len(innovations) else self._misfit.shape[1], 0.0
        if roots:
            add_product(self._K, anomalies, 1.0, self._misfit, self._misfit)
        self._misfit[:, roots:count] = innovations.T
        return self._solve(anomalies, roots, tol)

    def _solve(self, anomalies: Floats, roots: int, tol: float) -> Floats:
        """Solve for the increments by Krylov steps, or by Cholesky once those have stalled.

        The first `roots` lanes hold anomalies, and the others innovations. If rounding defeats Cholesky too, the solver
        goes back to the steps, however many they take.
        """
        while True:
            if self._stalled and self._direct_failure is None:
                try:
                    return self._by_cholesky(anomalies, roots, tol)
                except (ConvergenceError, NotPositiveDefiniteError, TooLargeError) as error:
                    self._direct_failure = error
            try:
                increment, hidden, *_ = self._krylov.solve(
                    self._models.matrices, self._misfit, roots, tol, self._patience
                )
            except ConvergenceError as error:
                if self._dtype == np.float32:
                    raise
                if self._direct_failure:
                    raise ConvergenceError(
                        f"A solve with the posterior precision failed: {error}. The fallback failed too: "
                        f"{self._direct_failure}\n"
                        "Give very precise observations a larger variance, thin dense ones, or use more members."
                    ) from self._direct_failure
                self._stalled = True
                continue
            if self._blend:
                self._blend.add_to(increment, hidden)
            return increment

    def _by_cholesky(self, anomalies: Floats, roots: int, tol: float) -> Floats:
        """Solve each lane directly. The unknowns are the sparse model's nodes, and the white noise behind the blend."""
        models = self._models
        blend = self._blend
        domain = self._models.structure.domain

        def solve(lane: int) -> Floats:
            Q = Sequential(models.structure, models.parameters(lane)).precision
            likelihood = self._likelihood
            both = sp.eye_array(len(domain), format="csr")
            if blend:
                hidden = blend.columns()[models.structure.row_of_node()] @ blend.root(self._members[lane])
                Q = sp.csr_array(sp.block_diag([Q / self._additions.scale[0, lane], sp.eye_array(hidden.shape[1])]))
                likelihood = likelihood.through(both := sp.csr_array(sp.hstack([both, hidden])))
            system = likelihood.system(Q, domain)
            given = np.zeros(Q.shape[0])
            if lane >= roots:
                return both @ system.solver(Q, tol).solve(given, self._misfit[:, lane])
            given[models.order] = anomalies[:, lane]
            return both @ (system.relative_root(Q, given, tol) - given)

        increments = _lanes.pack([increment[models.order] for increment in thread_map(solve, range(models.count))])
        self._fallbacks += models.count
        return increments

    def _patience(self) -> int:
        """Return the number of Krylov steps that cost as much as a factorisation for each member."""
        models = self._models
        if self._dtype == np.float32:
            return 0
        if self._direct_failure:
            return _MOST_STEPS
        try:
            pattern = models.structure.pattern()
            symbolic = self._likelihood.system(pattern, models.structure.domain).symbolic
        except TooLargeError:
            return _MOST_STEPS
        if 2 * symbolic.bytes > _memory.capacity():
            return _MOST_STEPS
        # The members' own directions are dense columns, in the steps and in the direct system alike.
        dense = self._additions.values.shape[1]
        observed = len(self._misfit)
        assembly = _ASSEMBLY_COST * (symbolic.pattern.nnz + dense * len(models.order))
        direct = models.count * (symbolic.flops + assembly + _STEP_COST * observed * dense**2)
        step = _STEP_COST * (len(models.matrices.columns) + len(self._K[1]) + dense * observed + len(models.order))
        return min(int(direct / step), _MOST_STEPS)


# ----------------------------------------------------------------------------------------------------------------------
# What the filter adds to a sparse model S, as hidden nodes that are parents of the state's.
#
#     C = (1 − regional − whole) S + regional Σ_r diag(w_r) P diag(w_r) + whole Σ_k diag(v_k) P diag(v_k) + E
#
# P is the sample covariance, w_r holds the weights of region r, and E is a diagonal of extra variances. v_k holds the
# weights of block k, within which P is not localised. As a rule there is one block, whose weights are all 1.
#
# So the state is the sparse model's, scaled, plus V h. V has a column for each state in each region and each block, and
# one for each entry of E. The kernels take the blocks as further regions.


@dataclass(frozen=True, eq=False)
class Blend:
    """The terms of C beside the sparse model.

    `data` holds the standardised states, of the shape (rows, states), and `extra` the diagonal of E. `regions` has a
    column w_r for each region. `blocks` has a column v_k for each block, and is None if `whole` is 0. In a block, each
    lane's P leaves out the lane's own member.
    """

    data: Floats
    extra: Floats
    regional: float = 0.0
    regions: sp.csr_array | None = None
    whole: float = 0.0
    blocks: sp.csr_array | None = None
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    @property
    def share(self) -> float:
        """The sample covariance's weight in all."""
        return self.regional + self.whole

    def additions(self, K: Csr, members: Sequence[int]) -> Additions:
        """Return these terms as the Krylov kernels take them, for lanes that each hold one of these members or −1."""
        dtype = K[2].dtype
        count = self.data.shape[1]
        start, seen, values = self.memo.get(f"K V {dtype.char}", lambda: self._seen_by(K))
        weights = np.full((len(members), len(start) - 1, count), self.regional / (count - 1))
        of_blocks = weights[:, self._region_count :]
        for lane, member in enumerate(members if self.whole else ()):
            of_blocks[lane] = self.whole / (count - 1 - (member >= 0))
            if member >= 0:  # Its own weight is negative, since leaving moves the mean along it.
                of_blocks[lane, :, member] /= 1 - count
        rows = np.flatnonzero(self.extra).astype(np.int32)
        scale = _lanes.pack([[1 - self.share]], dtype)
        lanes = _lanes.pack(weights.reshape(len(members), -1), dtype)
        return Additions(scale, rows, self.extra[rows].astype(dtype), start, seen, values, lanes)

    def add_to(self, states: Floats, hidden: Floats) -> None:
        """Set x ← x + V h, where h holds each lane's hidden nodes."""
        if self.share:
            regions = self._regions()
            _add_regions(*index_arrays(regions), regions.data, self.data, hidden, states)

    def root(self, member: int) -> sp.csr_array:
        """Return the matrix that turns white noise into this member's hidden nodes."""
        count = self.data.shape[1]
        roots = [sp.eye_array(self._region_count * count) * np.sqrt(self.regional / (count - 1))]
        if self.blocks is not None:
            others = 1.0 * (np.arange(count) != member)
            centring = np.diag(others) - np.outer(others, others) / others.sum()
            roots += [sp.csr_array(centring * np.sqrt(self.whole / (others.sum() - 1)))] * self.blocks.shape[1]
        return sp.csr_array(sp.block_diag([*roots, sp.diags_array(np.sqrt(self.extra[self.extra > 0]))]))

    def columns(self) -> sp.csr_array:
        """Return V as a sparse matrix, for drawing and for the direct solver."""

        def make() -> sp.csr_array:
            entries = self._regions().T.tocoo()
            n, count = self.data.shape
            ends = np.repeat(entries.col, count), (entries.row[:, None] * count + np.arange(count)).ravel()
            values = (entries.data[:, None] * self.data[entries.col]).ravel()
            members = sp.csr_array((values, ends), shape=(n, entries.shape[0] * count))
            return sp.csr_array(sp.hstack([members, sp.eye_array(n, format="csr")[:, np.flatnonzero(self.extra)]]))

        return self.memo.get("V", make)

    @property
    def _region_count(self) -> int:
        return 0 if self.regions is None else self.regions.shape[1]

    def _regions(self) -> sp.csr_array:
        """Return the columns of `regions`, followed by those of `blocks`."""
        if self.blocks is None:
            return sp.csr_array((len(self.data), 0)) if self.regions is None else self.regions
        if self.regions is None:
            return self.blocks
        return self.memo.get("regions", lambda: sp.csr_array(sp.hstack([self.regions, self.blocks], "csr")))

    def _seen_by(self, K: Csr) -> tuple[Ints, Ints, Floats]:
        """Return the rows of each K V_r that are not 0: their offsets by region, their numbers, and their values."""
        nothing = np.empty(0, np.int32), np.empty((0, 0), K[2].dtype)
        if not self.share:
            return np.zeros(1, np.int64), *nothing
        regions = (*index_arrays(self._regions()), self._regions().data)
        count = self._regions().shape[1]
        ends = np.zeros(count, np.int64)
        _see_regions(K, regions, self.data, ends, np.full(count, -1), *nothing)
        start = offsets_of(ends)
        size = float(start[-1]) * self.data.shape[1] * K[2].itemsize
        _memory.require(size, "The localised sample covariance", "Use EnKF(..., tiles=Tiles(size, halo)).")
        rows = np.empty(start[-1], np.int32)
        values = np.zeros((start[-1], self.data.shape[1]), K[2].dtype)
        _see_regions(K, regions, self.data, start[:-1].copy(), np.full(count, -1), rows, values)
        return start, rows, values


@kernel
def _see_regions(K: Csr, regions: Csr, data: Floats, ends: Ints, last: Ints, rows: Ints, values: Floats) -> None:
    """Append each row of K V_r to those of its region, at `ends`. Without room for `rows`, it only counts them."""
    k_start, k_columns, k = K
    w_start, w_regions, w = regions
    for i in range(len(k_start) - 1):
        for p in range(k_start[i], k_start[i + 1]):
            for q in range(w_start[k_columns[p]], w_start[k_columns[p] + 1]):
                r = w_regions[q]
                ends[r], last[r] = ends[r] + (last[r] != i), i
                if len(rows):
                    rows[ends[r] - 1], weight, row, out = i, k[p] * w[q], data[k_columns[p]], values[ends[r] - 1]
                    for m in range(len(row)):
                        out[m] += weight * row[m]


@kernel
def _add_regions(start: Ints, regions: Ints, weights: Floats, data: Floats, hidden: Floats, states: Floats) -> None:
    """Add Σ_r diag(w_r) Z h_r to the lanes of `states`, where Z is `data` and h_r is region r's part of `hidden`."""
    for i in range(len(data)):
        for p in range(start[i], start[i + 1]):
            total = zero_like(states)
            for m in range(data.shape[1]):
                total += data[i, m] * load(hidden, regions[p] * data.shape[1] + m)
            store(states, i, load(states, i) + weights[p] * total)
