"""The paper's block update, on any graph."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, with_data
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf.fields._field import Field
from gmrf_enkf.filtering._updates._schemes import Scheme, transport
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._regions._blocks import BlockSets, make_blocks
from gmrf_enkf.linalg._schur import submatrix
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._likelihood import Likelihood, PatternKey
from gmrf_enkf.observations._noise import from_precision


@dataclass(frozen=True)
class BlockScheme(Scheme):
    size: int
    u: int
    v: int
    partition: Sequence[Iterable[Any]] | None

    def sets(self, domain: Domain) -> list[BlockSets]:
        key = self.size, self.u, self.v, _Same(self.partition)
        return domain.memo.get("blocks", lambda: make_blocks(domain, self.size, self.u, self.v, self.partition), key)

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        Q = field.precision
        mean = field.mean
        innovation = obs.values - obs.H @ field.mean
        updated = x.copy()

        def update(block: _Problem) -> None:
            C, _, E = block.sets
            precision, misfit = block.condition(Q, innovation)
            moved = mean[E] + transport(block.system, precision, x[E] - mean[E], misfit, block.in_D, self.tol)
            updated[C] = moved[block.in_C]

        thread_map(update, self._problems(field, obs))
        return updated

    def _problems(self, field: Field, obs: LinearData) -> list["_Problem"]:
        """One for each block that an observation touches. The others stay as they are."""

        def make() -> list[_Problem]:
            entries = with_data(field.precision, np.arange(field.precision.nnz))
            return [_Problem(block, entries, obs, field.domain) for block in sets if len(obs.touching(block.E))]

        sets = self.sets(field.domain)
        return obs.memo.get("blocks", make, (_Same(sets), PatternKey(field.precision, field.domain)))


class _Problem:
    """What one block needs that is the same for every member."""

    def __init__(self, sets: BlockSets, entries: sp.csr_array, obs: LinearData, domain: Domain) -> None:
        C, D, E = self.sets = sets
        self.in_C = np.isin(E, C)
        self.in_D = np.isin(E, D).astype(float)
        self._J = J = obs.touching(E)
        self._entries = submatrix(entries, E, E)
        noise = from_precision(submatrix(obs.noise.precision, J, J))
        likelihood = Likelihood(np.zeros(len(J)), submatrix(obs.H, J, E), noise)
        self._root, self.system = noise.root, likelihood.new_system(self._entries, lambda row: domain.label(E[row]))

    def condition(self, Q: sp.csr_array, innovation: Floats) -> tuple[sp.csr_array, Floats]:
        """Given x = μ outside E and y = Hμ outside J: the precision on E, and the whitened innovation on J.

        H has no entry in E outside the rows J, so this only clips Q, H and R, whether or not the noise is correlated.
        """
        return with_data(self._entries, Q.data[self._entries.data]), self._root @ innovation[self._J]


@dataclass(frozen=True, eq=False)
class _Same:
    """Equal for the very same object."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
