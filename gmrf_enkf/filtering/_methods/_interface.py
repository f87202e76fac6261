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
from gmrf_enkf._runtime._threads import over_spans, worker_count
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

    def require_memory(self, problem: ControlProblem, width: int, edges: int) -> None:
        """Beside the members, each group at work holds `width` lanes of its vectors, and of so many `edges`."""
        members, nodes = problem.members.shape
        groups = min(worker_count(), -(-members // width)) if self.executor is None else 0
        observations = len(problem.obs)
        _memory.require(
            members * (32.0 * nodes + 12.0 * observations) + groups * 64.0 * (9 * nodes + 6 * observations + edges),
            f"An analysis of {nodes:,} nodes on {max(groups, 1)} threads",
            "Use EnKF(..., tiles=Tiles(size, halo)), or smaller tiles, or fewer workers.",
        )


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

    @abstractmethod
    def propose(self, problem: ControlProblem, seed: np.random.SeedSequence, run: Runner) -> Proposal: ...


def by_members(groups: list[Floats], places: Ints, units: Floats, with_mean: bool) -> Floats:
    """Changes in lanes, in the state's order and units. `with_mean`, they are the deviations' and then the mean's."""
    change = np.empty((sum(group.shape[1] for group in groups) - with_mean, len(places)))

    def of_nodes(nodes: slice) -> None:
        lanes = np.concatenate([group[places[nodes]].T for group in groups], dtype=float)
        lanes = lanes[:-1] + (lanes[-1] - lanes[:-1].mean(axis=0)) if with_mean else lanes
        np.multiply(lanes, units[nodes], out=change[:, nodes])

    over_spans(of_nodes, len(places), 2 * len(change))
    return change
