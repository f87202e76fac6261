"""An analysis's place in a run, and an update's place in an analysis."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf.filtering._calibration._bounds import Limits
from gmrf_enkf.filtering._calibration._inflation import Fixed
from gmrf_enkf.filtering._observed._innovations import CusumTest, Innovations
from gmrf_enkf.graphs._states._layout import Layout
from gmrf_enkf.observations._data import LinearData


class Iteration(NamedTuple):
    """What one update of the members takes. `places` holds the node of each prediction, or −1."""

    obs: LinearData
    places: Ints
    inflation: Fixed
    seed: np.random.SeedSequence
    limits: Limits | None = None


class Cycle(NamedTuple):
    """One analysis's place in a run: the run's seed, the step, its iterations, and what earlier steps have left."""

    seed: np.random.SeedSequence
    step: int
    inflation: Fixed
    iterations: int
    cusum: CusumTest | None = None
    layout: Layout | None = None

    def streams(self, iteration: int) -> np.random.SeedSequence:
        key = (self.step, iteration) if iteration else (self.step,)
        return np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *key))

    def learn(self, innovations: Innovations) -> Fixed:
        """The inflation for this step. A run also watches whether it is enough."""
        inflation = self.inflation.learn(innovations)
        if self.cusum:
            self.cusum.see(innovations, inflation.factor, self.step)
        return inflation
