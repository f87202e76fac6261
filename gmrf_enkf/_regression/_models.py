"""Partially ordered Markov models as arrays, arranged as `Structure.rows()` is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._triangular import Triangular, solve_forward


class Parameters(NamedTuple):
    """One model: each row's intercept η, each edge's weight, and each row's conditional variance φ."""

    eta: Floats
    weights: Floats
    phi: Floats


class Models:
    """Models on one structure, of which the first `count` lanes count. They start empty, unless they are `shared`."""

    def __init__(
        self, structure: Structure, count: int, shared: Parameters | None = None, dtype: Any = np.float64
    ) -> None:
        start, parents, order = structure.rows()
        self.structure, self.count, self.order, self._shared = structure, count, order, shared
        own = (_lanes.zeros(len(each)) for each in (order, parents, order))
        arrays: list[Floats] = list(own) if shared is None else [each.astype(dtype, copy=False) for each in shared]
        self.intercepts, weights, phi = arrays
        self.matrices = Triangular(start, parents, weights, phi)

    @staticmethod
    def of(structure: Structure, each: Sequence[Parameters]) -> Models:
        models = Models(structure, len(each))
        models.assign(each)
        return models

    def assign(self, each: Sequence[Parameters]) -> None:
        self.intercepts[:], self.matrices.weights[:], self.matrices.diagonal[:] = map(
            _lanes.pack, zip(*each, strict=True)
        )

    def means(self) -> Floats:
        means = _lanes.zeros(len(self.order))
        means[:] = self.intercepts
        solve_forward(self.matrices, means)
        return means

    def parameters(self, lane: int) -> Parameters:
        arrays = self.intercepts, self.matrices.weights, self.matrices.diagonal
        return self._shared or Parameters(*(array[:, lane].copy() for array in arrays))

    def to_nodes(self, rows: Floats) -> Floats:
        """Values by row, as values by node."""
        values = np.empty_like(rows)
        values[self.order] = rows
        return values
