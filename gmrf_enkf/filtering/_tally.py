"""The sums that go into an analysis's diagnostics, as its groups of members or its tiles finish."""

import threading
import time
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.filtering._updates._conditioner import SolverStats

_adding = threading.Lock()


class Tally:
    """What the prior learnt, and what the groups of members or the tiles have cost so far."""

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
        self.learnt = learnt
        self.share = share
        self.radius = radius
        self.seconds["prior"] = self.seconds.get("prior", 0.0) + seconds
        self.seconds.setdefault("gibbs", 0.0)

    def add(self, new: SolverStats, seconds: dict[str, float]) -> None:
        with _adding:
            self.stats = self.stats.joined(new)
            for stage, spent in seconds.items():
                self.seconds[stage] = self.seconds.get(stage, 0.0) + spent

    def add_tiles(self, tiles: list["Tally"], seam: float) -> None:
        for tile in tiles:
            self.add(tile.stats, tile.seconds)
        if fitted := [tile for tile in tiles if tile.seconds]:
            self.learnt = fitted[0].learnt
            self.share = float(np.mean([tile.share for tile in fitted]))
            self.archive = float(np.mean([tile.archive for tile in fitted]))
            self.seam = seam
            self.radius = float(np.median([tile.radius for tile in fitted]))


def narrowing(prior: Floats, std: Floats) -> Floats:
    """At each node: 1 if it had no spread, 1 if it had, and then the square of the spread after over that before."""
    varying = has_spread(prior)
    return np.array([~varying, varying, np.divide(std, moments(prior)[1], out=np.zeros(len(std)), where=varying) ** 2])
