"""The value behind `POMM`: a field that is given by one regression for each node."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, inverse_of, rows_of
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._runtime._threads import Memo, spans
from gmrf_enkf.fields._field import Field
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import gram
from gmrf_enkf.linalg._triangular import backward, every_row, solve_forward


class Units(NamedTuple):
    """How a model's x gives the state: as state + mixing (scale ∘ (x − origin)), where None mixes nothing."""

    state: Floats
    origin: Floats
    scale: Floats
    mixing: sp.csr_array | None

    def to_state(self, x: Floats) -> Floats:
        change = self.scale * (x - self.origin)
        return self.state + (change if self.mixing is None else self.mixing @ change)

    def from_state(self, state: Floats) -> Floats:
        from scipy.sparse.linalg import spsolve

        change = state - self.state if self.mixing is None else spsolve(self.mixing, state - self.state)
        return self.origin + change / np.where(self.scale > 0, self.scale, np.inf)


class Sequential(Field):
    """Its mean and its precision are worked out on demand, unless the `mean` is given."""

    def __init__(
        self,
        structure: Structure,
        parameters: Parameters,
        frame: Axes = (),
        mean: Floats | None = None,
        units: Units | None = None,
    ) -> None:
        self.structure, self.parameters, self.domain, self.frame = structure, parameters, structure.domain, frame
        self.constraints, self.ordering, self._memo, self._given_mean = None, "fill", Memo(), mean
        self.units = units

    @staticmethod
    def around(structure: Structure, mean: Floats, weights: Floats, phi: Floats, frame: Axes = ()) -> Sequential:
        """The model with this mean."""
        start, parents, order = structure.rows()
        eta = mean[order] - np.bincount(rows_of(start), weights * mean[order[parents]], len(mean))
        return Sequential(structure, Parameters(eta, weights, phi), frame, mean)

    @functools.cached_property
    def places(self) -> Ints:
        """The row of each node."""
        return inverse_of(self.structure.rows().order)

    @functools.cached_property
    def mean(self) -> Floats:  # type: ignore[override]
        return self.models().means()[self.places, 0] if self._given_mean is None else self._given_mean

    @functools.cached_property
    def precision(self) -> sp.csr_array:  # type: ignore[override]
        return gram(self.root_by_row(), self.structure.pattern())

    def models(self) -> Models:
        return Models.of(self.structure, [self.parameters])

    def weights(self) -> sp.csr_array:
        """The matrix A, by nodes."""
        start, parents, order = self.structure.rows()
        by_row = sp.csr_array((self.parameters.weights, order[parents], start), shape=(len(self), len(self)))
        return by_row[self.places].sorted_indices()

    def root_by_row(self) -> sp.csr_array:
        (start, parents, order), scale = self.structure.rows(), self.parameters.phi**-0.5
        values = np.insert(-self.parameters.weights * np.repeat(scale, np.diff(start)), start[:-1], scale)
        columns = np.insert(order[parents], start[:-1], order)
        return sp.csr_array((values, columns, start + np.arange(len(start))), shape=(len(self), len(self)))

    def covary(self, rows: Floats) -> Floats:
        matrices, found, one = self.models().matrices, np.empty(rows.shape), _lanes.zeros(1) + 1
        for first, stop in spans(len(rows), _lanes.WIDTH):
            packed = _lanes.pack(rows[first:stop, self.structure.rows().order])
            backward(matrices, every_row(matrices), one, packed, _lanes.zeros(1))
            solve_forward(matrices, packed)
            found[first:stop] = packed[self.places, : stop - first].T
        return found

    def logdet(self) -> float:
        return -float(np.log(self.parameters.phi).sum())

    def _colour(self, noise: Floats) -> Floats:
        matrices = self.models().matrices
        for first, stop in spans(len(noise), _lanes.WIDTH):
            packed = _lanes.pack(noise[first:stop] * np.sqrt(self.parameters.phi))
            solve_forward(matrices, packed)
            noise[first:stop] = packed[self.places, : stop - first].T
        return noise


def on_edges(structure: Structure, A: sp.csr_array) -> Floats:
    """The entries of a matrix of weights, arranged as `structure.rows()` is."""
    n, (start, parents, order) = len(structure), structure.rows()
    if A.shape != (n, n):
        raise ValueError(f"weights has the shape {A.shape}, but there are {n} nodes")
    stray = sp.coo_array((A != 0) > structure.matrix())
    if stray.nnz:
        child, other = structure.domain.labels_of(np.array([stray.row[0], stray.col[0]]))
        raise ValueError(
            f"weights has an entry for {other!r} in the row of {child!r}, but that is not one of its parents"
        )
    return np.asarray(A[order[rows_of(start)], order[parents]]).ravel() if len(parents) else np.empty(0)
