"""What the parts of an analysis are given, and what they report back.

`Settings` holds what a filter uses at every step, and `Iteration` what one update of the members takes in.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol, cast

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._composite import spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._partitions import Tiles
from gmrf_enkf._ensembles._in_memory import ArrayForm
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._parents._learning import PARENTS, default_structure
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._rules import Rules
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._executors import run_each
from gmrf_enkf._runtime._messages import progress_bar
from gmrf_enkf._runtime._threads import Memo, worker_count
from gmrf_enkf.filtering._constraints import Bounded, Ends, Limits, bounds_on
from gmrf_enkf.filtering._inflation import Inflation
from gmrf_enkf.filtering._sites import NumberedCounts
from gmrf_enkf.filtering._solve import Outcome, SolverStats
from gmrf_enkf.filtering._training import Archive
from gmrf_enkf.filtering._transforms import Kinds, Transform, with_default_bounds
from gmrf_enkf.filtering._updates import BUILT_IN, Update, Whitened
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.priors import AdaptivePrior, Prior


class Settings(NamedTuple):
    """The checked options of an `EnKF`, in the forms that the private code uses."""

    domain: Domain
    design: Structure | None  # the user's own neighbourhood. Without one, the filter chooses it for each ensemble.
    memo: Memo  # keeps the neighbourhoods that were made for earlier ensembles
    method: Literal["shared", "gibbs"]
    prior: Prior
    update: Update
    rules: Rules
    gibbs_rounds: int
    gibbs_tol: float
    bounds: Ends | None
    transform: Kinds
    screen: float | None
    tiles: Tiles | None
    executor: Any
    workers: int | None
    progress: bool

    @property
    def tol(self) -> float:
        """The tolerance of the solves in a built-in update."""
        return cast(Whitened, self.update).tol

    @property
    def is_calibrated(self) -> bool:
        """Whether the guard and the constraints follow the update. The paper's prior and users' updates get none."""
        return self.method == "shared" or (isinstance(self.prior, AdaptivePrior) and type(self.update) in BUILT_IN)

    def bounds_in(self, frame: Axes) -> Bounded | None:
        """Return the user's bounds and those that a transform implies, for an ensemble with these labelled axes."""
        return with_default_bounds(bounds_on(self.bounds, self.domain, frame), self.transform, self.domain)

    def structure_for(self, members: Floats, varying: Bools) -> Structure:
        """Return the neighbourhood for members of the shape (members, nodes). Nodes without spread have no edges."""
        if (design := self.design) is None:
            return default_structure(self.domain, members, varying, self.memo)
        return design if varying.all() else self.memo.get("among", lambda: design.among(varying), varying.tobytes())

    def require_memory(self, members: int, values: int) -> None:
        """Refuse an update of so many members by so many observed values if it would not fit, before any slow work."""
        nodes = len(self.domain)
        edges = len(self.design.dag.parents) if self.design else PARENTS * nodes
        threads = (self.workers or worker_count()) if self.executor is None else 0
        is_gibbs = self.method == "gibbs"  # The sampler's groups are smaller, and each holds its own models' weights.
        groups_at_work = min(threads, -(-members // (_lanes.WIDTH if is_gibbs else _lanes.width_of(np.float32))))
        for_state = members * (24.0 * nodes + 12.0 * values) + 24.0 * edges
        for_state += groups_at_work * 64.0 * (4 * nodes + 5 * values + is_gibbs * edges)
        for_squares = 96.0 * members**2 * self.is_calibrated  # the hybrid's M × M matrices
        _memory.require(
            for_state + for_squares,
            f"An analysis of {nodes:,} nodes with {members:,} members and {values:,} rows of H",
            "Use fewer members: the default needs several M × M matrices, and gains little beyond a few hundred."
            if for_squares > for_state
            else "Use EnKF(..., tiles=Tiles(size, halo)), or smaller tiles, or fewer workers.",
        )

    def run_groups(self, job: Grouped, tally: Tally) -> list[Floats]:
        """Run each of a job's groups of members on the threads or the executor, and add their cost to the tally.

        Return an array of the shape (rows, lanes) for each group.
        """
        groups = job.groups()
        with progress_bar(self.progress, len(groups), "group") as advance:
            outcomes = run_each(lambda k: functools.partial(job.run, groups[k]), len(groups), self.executor, advance)
        for outcome in outcomes:
            tally.add(outcome.stats, outcome.seconds)
        return [outcome.states for outcome in outcomes]


def check_forecast(settings: Settings, form: ArrayForm, limits: Limits | None) -> None:
    """Refuse members that lie outside their limits, or that a transform cannot take."""
    domain = settings.domain

    def label(first: int, column: int) -> Any:
        return domain.label(first + column)

    if limits:
        for span in spans_of(domain).values():  # Each variable has its own rounding.
            own = limits.at(np.arange(span.start, span.stop))
            own.check(form.values[:, span], form.working, functools.partial(label, span.start))
    if settings.transform:
        transform = Transform.of(settings.transform, domain, limits, np.arange(len(domain)))
        transform.check(form.values, domain.label, "ensemble")


class Grouped(Protocol):
    """Work that is done for one group of members after another, possibly in other processes."""

    def groups(self) -> list[list[int]]:
        """Return the numbers of the members in each group."""

    def run(self, members: Sequence[int]) -> Outcome:
        """Do the work for one group."""


class Iteration(NamedTuple):
    """What one update of the members takes in. An analysis makes several under ES-MDA, and one for each tile."""

    obs: LinearData  # with the noise's variance multiplied by this iteration's ES-MDA coefficient α
    prediction_nodes: Ints  # the node at which each prediction of a non-linear observation lies, or −1
    inflation: Inflation
    seed: np.random.SeedSequence
    ahead: float = 1.0  # the remaining ES-MDA weight, divided by this iteration's
    counts: tuple[NumberedCounts, ...] = ()
    limits: Limits | None = None
    archive: Archive | None = None
    inner: Bools | None = None  # marks the nodes of a tile whose increments count


# ----------------------------------------------------------------------------------------------------------------------
# The sums that go into an analysis's diagnostics, as its groups of members or its tiles finish.


class Tally:
    """What an analysis has learnt and cost so far, for its diagnostics."""

    def __init__(self) -> None:
        self.began = time.perf_counter()
        self.stats = SolverStats(0, 0.0, 0)
        self.learnt: tuple[Any, ...] = ()
        self.share = 0.0
        self.radius = np.inf
        self.seam = 0.0
        self.archive = 0.0
        self.seconds: dict[str, float] = {}

    def fitted(self, learnt: tuple[Any, ...], share: float, radius: float, seconds: float) -> None:
        """Record what the prior learnt, the sample covariance's share and radius, and the seconds that this took."""
        self.learnt = learnt
        self.share = share
        self.radius = radius
        self.seconds["prior"] = self.seconds.get("prior", 0.0) + seconds
        self.seconds.setdefault("gibbs", 0.0)

    def add(self, new: SolverStats, seconds: dict[str, float]) -> None:
        """Add the solver's statistics and the seconds by stage, of one group of members or of one tile."""
        self.stats = self.stats.joined(new)
        for stage, spent in seconds.items():
            self.seconds[stage] = self.seconds.get(stage, 0.0) + spent

    def add_tiles(self, tiles: list[Tally], seam: float) -> None:
        """Add the tiles' costs, and take the typical tile's share, radius and archive's weight."""
        for tile in tiles:
            self.add(tile.stats, tile.seconds)
        if fitted := [tile for tile in tiles if tile.seconds]:
            self.learnt = fitted[0].learnt
            self.share = float(np.mean([tile.share for tile in fitted]))
            self.archive = float(np.mean([tile.archive for tile in fitted]))
            self.seam = seam
            self.radius = float(np.median([tile.radius for tile in fitted]))


def narrowing(forecast: Floats, std: Floats) -> Floats:
    """Return the terms whose sums over the nodes give `constant_nodes` and `spread_ratio`, in the shape (3, nodes).

    The rows are 1 where the forecast has no spread, 1 where it has, and there the analysis's variance `std`² over the
    forecast's.
    """
    varying = has_spread(forecast)
    return np.array(
        [~varying, varying, np.divide(std, moments(forecast)[1], out=np.zeros(len(std)), where=varying) ** 2]
    )
