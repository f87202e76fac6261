"""A field that is worked with in another basis, x = T z, in which it has fewer constraints or loses fewer digits."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.fields._constraints import MET, Constraints, require_room
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._variances import row_variances
from gmrf_enkf.graphs._domains._domain import Domain


class Basis(NamedTuple):
    """T, which keeps volumes, and its left inverse. Every T z meets the constraints `fixed`. The `pins` are x's."""

    matrix: sp.csr_array
    inverse: sp.csr_array
    fixed: sp.csr_array
    pins: Floats

    def then(self, inner: Basis) -> Basis:
        """With a further change of z, which fixes nothing."""
        return self._replace(matrix=self.matrix @ inner.matrix, inverse=inner.inverse @ self.inverse)


class Rebased(Field):
    """`inner` is the field of z. Conditioning on nodes and the like go by x's own precision and constraints."""

    def __init__(self, inner: Field, basis: Basis, domain: Domain, precision: sp.csr_array, frame: Axes = ()) -> None:
        self.inner = inner
        self.basis = basis
        self.domain = domain
        self.mean = basis.matrix @ inner.mean
        self.precision = precision
        self.ordering = "fill"
        self.frame = frame
        self._memo = Memo()

    @functools.cached_property
    def constraints(self) -> Constraints | None:  # type: ignore[override]
        if self.dimensions == len(self):
            return None
        require_room(len(self) - self.dimensions, len(self))
        rows = self.inner.all_constraints().rows @ self.basis.inverse
        return Constraints(np.vstack([rows, self.basis.fixed.toarray()]), self.basis.pins)

    @property
    def dimensions(self) -> int:
        return self.inner.dimensions

    def seen_through(self, H: sp.csr_array) -> tuple[Field, sp.csr_array]:
        return self.inner, sp.csr_array(H @ self.basis.matrix)

    def variances(self) -> Floats:
        return row_variances(self.inner, self.basis.matrix)

    def covary(self, rows: Floats) -> Floats:
        return self.inner.covary(rows @ self.basis.matrix) @ self.basis.matrix.T

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.inner.sample(count, rng) @ self.basis.matrix.T

    def logdet(self) -> float:
        return self.inner.logdet()

    def logpdf(self, states: Floats) -> Any:
        rows = states.reshape(-1, len(self))
        fixed = self.basis.fixed.T
        met = (np.abs(rows @ fixed) <= MET * (np.abs(rows) + np.abs(self.mean)) @ abs(fixed)).all(axis=1)
        return np.where(met, self.inner.logpdf(rows @ self.basis.inverse.T), -np.inf).reshape(states.shape[:-1])[()]


def inner_of(field: Field) -> tuple[Field, Basis]:
    """The field of z and the basis, which is the identity unless the field is rebased."""
    if isinstance(field, Rebased):
        return field.inner, field.basis
    eye = sp.eye_array(len(field), format="csr")
    return field, Basis(eye, eye, eye[:0], field.all_constraints().pins)
