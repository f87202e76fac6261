"""What an analysis is given: its filter's settings, its place in a run, and each update's share of that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime._threads import Memo, worker_count
from gmrf_enkf.filtering._calibration._adaptive import Learning
from gmrf_enkf.filtering._calibration._bounds import Bounded, Limits
from gmrf_enkf.filtering._calibration._inflation import Inflation
from gmrf_enkf.filtering._calibration._transforms import Kinds
from gmrf_enkf.filtering._methods._interface import Method
from gmrf_enkf.filtering._observed._sites import Counted
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._default import PARENTS, default_structure
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.graphs._states._archive import GivenArchive
from gmrf_enkf.graphs._states._layout import Layout
from gmrf_enkf.graphs._tiling import Tiles
from gmrf_enkf.observations._data import LinearData


class Iteration(NamedTuple):
    """What one update of the members takes. `places` holds the node of each prediction, or −1.

    In a tile, `inner` marks the nodes whose change counts. This update and those `ahead` of it take in that many times
    as much as it does alone.
    """

    obs: LinearData
    places: Ints
    inflation: Inflation
    seed: np.random.SeedSequence
    limits: Limits | None = None
    inner: Bools | None = None
    ahead: float = 1.0
    counted: tuple[Counted, ...] = ()


class Cycle(NamedTuple):
    """One analysis's place in a run: the run's seed, the step, its iterations, and what earlier steps have left."""

    seed: np.random.SeedSequence
    step: int
    learning: Learning
    iterations: int
    layout: Layout | None = None
    archive: GivenArchive | None = None

    def streams(self, iteration: int) -> np.random.SeedSequence:
        key = (self.step, iteration) if iteration else (self.step,)
        return np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *key))


class Settings(NamedTuple):
    """`design` is the user's own neighbourhood, and `memo` keeps those that were made for earlier ensembles.

    `bounds(frame)` gives the bounds, if there are any, for an ensemble with these axes.
    """

    domain: Domain
    memo: Memo
    method: Method
    bounds: Callable[[Axes], Bounded | None]
    screen: float | None
    executor: Any
    workers: int | None
    progress: bool
    tiles: Tiles | None
    design: Structure | None
    transform: Kinds

    def require_memory(self, members: int, values: int) -> None:
        """Refuse an update that would not fit, before any slow work."""
        edges = len(self.design.dag.parents) if self.design else PARENTS * len(self.domain)
        threads = (self.workers or worker_count()) if self.executor is None else 0
        self.method.require_memory(members, len(self.domain), edges, values, threads)

    def among(self, members: Floats, varying: Bools) -> Structure:
        """The neighbourhood in which nodes without spread have no edges. Our own is chosen anew around them."""
        if (design := self.design) is None:
            return default_structure(self.domain, members, varying, self.memo)
        return design if varying.all() else self.memo.get("among", lambda: design.among(varying), varying.tobytes())
