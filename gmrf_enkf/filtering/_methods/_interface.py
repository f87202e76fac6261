"""What an analysis asks of its method, and how a method has its work done."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._rules import Rules
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._executors import Grouped, run_groups
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.filtering._calibration._guard import Widening
from gmrf_enkf.filtering._covariance._control import ControlProblem
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.filtering._updates._one_model import Outcome
from gmrf_enkf.filtering._updates._schemes import Scheme
from gmrf_enkf.priors._protocols import Prior


class Runner(NamedTuple):
    """Runs a job's groups of members where the user asked, and adds their cost to the tally."""

    executor: Any
    workers: int | None
    progress: bool
    tally: Tally

    def groups(self, job: Grouped) -> list[Floats]:
        """The result of each group, with a column for each of its lanes."""
        results: dict[int, Floats] = {}

        def collect(lanes: Sequence[int], outcome: Outcome) -> None:
            results[lanes[0]] = outcome.states
            self.tally.add(outcome.stats, outcome.seconds)
            advance(len(lanes))

        with bar(self.progress, job.groups()[-1][-1] + 1, "member") as advance:
            run_groups(job, self.executor, self.workers, collect)
        return [results[first] for first in sorted(results)]


class Proposal(NamedTuple):
    """The change in each member's control variables, and how to calibrate it.

    Where the change has random noise in it, `steady` is one that has none. `filled` holds the weight with which each of
    the state's nodes had its hole filled.
    """

    changes: Floats
    widening: Widening
    steady: Floats | None = None
    filled: Floats | float = 0.0

    def through(self, back: sp.csr_array) -> "Proposal":
        """In the variables `back` @ x."""
        changes = np.ascontiguousarray((back @ self.changes.T).T)
        return self._replace(changes=changes, steady=None if self.steady is None else (back @ self.steady.T).T)


@dataclass(frozen=True)
class Method(ABC):
    """A way to learn a model from states and to move the members under it.

    Unless it is `calibrated`, its change is taken as it is, but for the user's inflation and bounds.
    """

    prior: Prior
    scheme: Scheme
    rules: Rules
    calibrated: bool
    name: ClassVar[Literal["shared", "gibbs"]]
    worth_threads: ClassVar[int]  # the fewest values in an ensemble for which starting threads pays
    lanes: ClassVar[int]  # members in a group
    models: ClassVar[int]  # lane arrays of weights that a group holds

    def require_memory(self, members: int, nodes: int, edges: int, values: int, threads: int) -> None:
        """For the members, the neighbourhood, each group at work, and the M × M matrices of the hybrid."""
        groups = min(threads, -(-members // self.lanes))
        state = members * (24.0 * nodes + 12.0 * values) + 24.0 * edges
        state += groups * 64.0 * (4 * nodes + 5 * values + self.models * edges)
        squares = 96.0 * members**2 * self.calibrated
        _memory.require(
            state + squares,
            f"An analysis of {nodes:,} nodes with {members:,} members and {values:,} rows of H",
            "Use fewer members: the default needs several M × M matrices, and gains little beyond a few hundred."
            if squares > state
            else "Use EnKF(..., tiles=Tiles(size, halo)), or smaller tiles, or fewer workers.",
        )

    @abstractmethod
    def propose(self, problem: ControlProblem, seed: np.random.SeedSequence, run: Runner) -> Proposal: ...


def by_members(groups: list[Floats], places: Ints, units: Floats, with_mean: bool) -> Floats:
    """Changes in lanes, in the state's order and units. `with_mean`, they are the deviations' and then the mean's."""
    count = sum(group.shape[1] for group in groups) - with_mean
    change = np.empty((count, len(places)))

    def of_nodes(nodes: slice) -> None:
        lanes = np.hstack([group[places[nodes]] for group in groups], dtype=float)
        if with_mean:
            lanes += (lanes @ np.append(np.full(count, -1 / count), 1))[:, None]
        np.multiply(lanes.T[:count], units[nodes], out=change[:, nodes])

    over_spans(of_nodes, len(places), 2 * count)
    return change
