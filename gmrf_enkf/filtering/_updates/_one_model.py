"""Solves in which all lanes share one sparse model: 16 at a time in single precision, or else 8 in double."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import Memo, spans, thread_map, worker_count
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._conditioner import Conditioner, SolverStats
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.observations._likelihood import Likelihood

_ROUNDING = 3e-5  # Single precision serves while this, times the right-hand side, is under the tolerance. A judgement.
_SPARE = 16  # The threads together may spend one part in this many of the memory on saving a pass.


class Outcome(NamedTuple):
    """A group's results, with a column for each and the rows of `structure.rows()`, and their cost."""

    states: Floats
    stats: SolverStats
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False)
class Solves:
    """The whitened update's change in each column of `deviations`, and then the gain times each of `innovations`.

    Each of these lanes has its entry in `members`, which says whose it is: see `Blend`.
    """

    structure: Structure
    model: Parameters
    likelihood: Likelihood
    deviations: Floats
    innovations: Floats
    tol: float
    blend: Blend
    members: Ints
    spare: int = dataclasses.field(default_factory=lambda: _memory.capacity() // (_SPARE * worker_count()))
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    def groups(self) -> list[list[int]]:
        count = self.deviations.shape[1] + len(self.innovations)
        return [[*range(*span)] for span in spans(count, _lanes.width_of(np.float32))]

    def run(self, lanes: Sequence[int]) -> Outcome:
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
        """A bound on the right-hand sides, in units of the noise."""
        with np.errstate(over="ignore"):
            start, _, entries = self.likelihood.by_rows(self.structure, np.float32)
        sums = np.add.reduceat(np.abs(entries), np.minimum(start[:-1], len(entries) - 1)) if len(entries) else entries
        return float(max(np.abs(self.innovations).max(initial=1), sums.max(initial=1)))

    def on_threads(self) -> list[Floats]:
        """The result of each group."""
        return [outcome.states for outcome in thread_map(self.run, self.groups())]

    def _solve(self, lanes: Sequence[int], dtype: type) -> tuple[Floats, SolverStats]:
        count = self.deviations.shape[1]
        chosen = slice(lanes[0], lanes[-1] + 1)
        model = self.memo.get(
            f"in {dtype}", lambda: Parameters(*(each.astype(dtype, copy=False) for each in self.model))
        )
        models = Models(self.structure, len(lanes), model, dtype)
        conditioner = Conditioner(models, self.likelihood, self.blend, self.members[chosen].tolist(), self.spare)
        own = self.deviations[:, chosen]
        deviations = conditioner.room()
        deviations[:, : own.shape[1]] = own
        innovations = self.innovations[max(chosen.start - count, 0) : max(chosen.stop - count, 0)]
        return conditioner.changes(deviations, innovations, self.tol)[:, : len(lanes)], conditioner.stats
