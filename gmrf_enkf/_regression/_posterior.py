"""The posterior of every node's regression, given the members, and the settings of the paper's prior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Bools, Floats, Ints, as_finite, as_floats, read_only, rows_of
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._ensembles._alignment import as_state, in_order
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._models import PROBES, Models, Parameters, draw_rows, limit_variances
from gmrf_enkf._regression._tables import CHUNK_ENTRIES, TableLayout, absorb, table_spans
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo, checkpoint, thread_map
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.linalg import _lanes

_KEPT_BYTES = 2**29  # Tables beyond this are formed again for each draw.
_FLOOR = 1e-6  # The least residual of a regression, relative to the node's spread. It keeps φ above 0.


class Hyperparameters(Protocol):
    """The prior of every regression, by the rows of `structure.rows()`."""

    @property
    def alpha(self) -> Floats:
        """The shape of φ's distribution."""

    @property
    def standardised(self) -> bool:
        """Whether every node has mean 0 and variance 1."""

    def tables(self, layout: TableLayout) -> Floats:
        """A new lane array with the prior's tables."""


class _Chunk(NamedTuple):
    """A run of rows, with their posterior tables if those are kept."""

    first: int
    stop: int
    tables: tuple[Floats, Ints, Ints] | None


class Posterior:
    """The posterior of every node's regression on its parents: the value behind `Regressions`."""

    def __init__(
        self,
        structure: Structure,
        data: Floats,
        offset: Floats,
        scale: Floats,
        settings: Hyperparameters,
        learnt: tuple[Any, ...] = (),
        leave_out: float = 1.0,
    ) -> None:
        """Hold the prior's `settings` and the members. The tables are made when they are needed.

        `data` is (ensemble − offset) / scale, of the shape (rows, members) in the order of `structure.rows()`.
        `leave_out` is the share of a member's scatter about `offset` that its own draws do not see.
        """
        self.structure = structure
        self.data = data
        self.settings = settings
        self.learnt = learnt
        self.offset = offset
        self.scale = scale
        self.leave_out = leave_out
        self._memo = Memo()

    def draw(self, member: int, auxiliary: Floats, rng: np.random.Generator) -> Parameters:
        """Draw a model in the state's own units, given the ensemble with `auxiliary` in the place of this member."""
        models = Models(self.structure, 1)
        offset, scale = self.offset[models.order], self.scale[models.order]
        state = (auxiliary[models.order] - offset) / scale
        own = _lanes.pack([self.data[:, member]])
        self.draw_into(models, [member], own, _lanes.pack([state]), [rng], self.leave_out)
        drawn = models.parameters(0)
        children = rows_of(models.matrices.start)
        parents = models.matrices.columns
        weights = drawn.weights * scale[children] / scale[parents]
        intercepts = offset + scale * drawn.eta - np.bincount(children, weights * offset[parents], len(offset))
        return Parameters(intercepts, weights, drawn.phi * scale**2)

    def log_marginal_likelihood(self) -> float:
        """Return the log density of the members, from the ratios of the prior's pivots to the posterior's."""

        from scipy.special import gammaln

        def of_chunk(span: tuple[int, int]) -> float:
            layout = self._layout(np.arange(*span))
            before = self.settings.tables(layout)
            after = self._posterior(np.arange(*span))[0]
            pivots = layout.diagonal()
            alpha = self.settings.alpha[layout.rows]
            last = pivots[layout.first[1:] - 1]
            rate, new_rate = before[last] ** 2 / 2, after[last] ** 2 / 2
            before[last] = after[last]
            terms = np.add.reduceat(np.log(before[pivots] / after[pivots]), layout.first[:-1])
            terms += gammaln(alpha + members / 2) - (alpha + members / 2) * np.log(new_rate)
            proper = (alpha > 0) & (rate > 0)
            terms[proper] += alpha[proper] * np.log(rate[proper]) - gammaln(alpha[proper])
            return float(terms.ravel()[: layout.count].sum())

        nodes, members = self.data.shape
        constant = members * (nodes * np.log(2 * np.pi) / 2 + np.log(self.scale).sum())
        return sum(thread_map(of_chunk, self.spans())) - float(constant)

    def was_fitted_to(self, structure: Structure, ensemble: Floats) -> bool:
        """Return whether these very members were fitted. A user's prior may have added others, such as past ones."""
        if structure is not self.structure or len(ensemble) != self.data.shape[1]:
            return False
        order = structure.rows().order
        standardised = (((member - self.offset) * (1 / self.scale))[order] for member in ensemble)
        return all(map(np.array_equal, standardised, self.data.T))

    def draw_into(
        self,
        models: Models,
        members: Sequence[int],
        own: Floats,
        auxiliary: Floats,
        rngs: Sequence[np.random.Generator],
        leave_out: float,
    ) -> None:
        """Draw a model for each of these members into `models`. `own` and `auxiliary` hold their states in lanes."""
        start = models.matrices.start
        everyone = np.ones((2, _lanes.WIDTH))
        own = own * np.sqrt(leave_out)
        for first, stop, tables in self.chunks():
            checkpoint()
            rows = np.arange(first, stop)
            shape = self.settings.alpha[first:stop] + self.data.shape[1] / 2
            normals = standard_normals(rngs, start[stop] - start[first] + len(rows))
            gammas = np.empty((_lanes.WIDTH, len(rows)))
            for lane, rng in enumerate(rngs):
                rng.standard_gamma(shape, out=gammas[lane])
            gammas[len(rngs) :] = gammas[len(rngs) - 1]
            noise = normals, gammas, rows[:1]
            tables = tables or self._posterior(rows)
            draw_rows(tables, rows, (own, auxiliary), noise, models.intercepts, models.matrices, everyone)
            failed = np.isnan(models.matrices.diagonal[first:stop])
            for lane in np.flatnonzero(failed.any(axis=0)).tolist() if failed.any() else ():
                self._redraw(
                    models, rows[failed[:, lane]], lane, members[min(lane, len(members) - 1)], auxiliary, noise
                )
        if self.settings.standardised:
            limit_variances(models.matrices, models.intercepts, _lanes.zeros(PROBES * len(self.data)))

    def _redraw(
        self, models: Models, rows: Ints, lane: int, member: int, auxiliary: Floats, noise: tuple[Floats, Floats, Ints]
    ) -> None:
        """Draw from tables made without this member, where it weighs too much to be subtracted."""
        layout = self._layout(rows)
        used, families = np.unique(layout.families, return_inverse=True)
        data = self.data[used]
        data[:, member] = auxiliary[used, lane]
        tables = self.settings.tables(layout)
        families = np.where(layout.families < 0, -1, families.reshape(layout.families.shape)).astype(np.int32)
        absorb(tables, layout.offsets, families, layout.first, data, self._floor(layout))
        chosen = np.zeros((2, _lanes.WIDTH))
        chosen[0, lane] = 1.0
        nothing = np.zeros(auxiliary.shape)
        packed = tables, layout.offsets, layout.widths
        draw_rows(packed, rows, (nothing, nothing), noise, models.intercepts, models.matrices, chosen)

    def chunks(self) -> list[_Chunk]:
        """Return the runs of rows, with the posterior tables of as many as may be kept in memory."""

        def keep(chunk: _Chunk) -> _Chunk:
            return chunk._replace(tables=self._posterior(np.arange(chunk.first, chunk.stop)))

        def make() -> list[_Chunk]:
            chunks = [_Chunk(*span, None) for span in self.spans()]
            kept = _KEPT_BYTES // (8 * CHUNK_ENTRIES)
            return thread_map(keep, chunks[:kept]) + chunks[kept:]

        return self._memo.get("chunks", make)

    def spans(self) -> list[tuple[int, int]]:
        """Return the runs of rows whose tables are handled together."""
        return self.structure.memo.get("spans of tables", lambda: table_spans(self.structure.rows().start))

    def _layout(self, rows: Ints) -> TableLayout:
        start, parents, _ = self.structure.rows()
        return TableLayout(start, parents, rows)

    def _posterior(self, rows: Ints) -> tuple[Floats, Ints, Ints]:
        """Return the posterior tables of these rows, with their offsets and widths."""
        layout = self._layout(rows)
        tables = self.settings.tables(layout)
        absorb(tables, layout.offsets, layout.families, layout.first, self.data, self._floor(layout))
        return tables, layout.offsets, layout.widths

    def _floor(self, layout: TableLayout) -> Floats:
        """Return the least residual of each regression, in proportion to the node's interquartile range.

        An improper prior would otherwise let φ fall to 0 where a node is a function of its parents.
        """
        if self.settings.standardised:
            return np.zeros(layout.rows.shape)
        values = np.sort(self.data[layout.rows], axis=2)
        quarter = values.shape[2] // 4
        middle = values[..., -1 - quarter] - values[..., quarter]
        whole = values[..., -1] - values[..., 0]
        return _FLOOR * np.where(middle > 0, middle, np.where(whole > 0, whole, 1.0))


def standard_normals(rngs: Sequence[np.random.Generator], size: int) -> Floats:
    """Draw a row of standard normals for each lane, from its own stream. The last fills the spare lanes."""
    normals = np.empty((_lanes.WIDTH, size))
    for lane, rng in enumerate(rngs):
        rng.standard_normal(out=normals[lane])
    normals[len(rngs) :] = normals[len(rngs) - 1]
    return normals


def members_by_rows(structure: Structure, ensemble: ArrayLike) -> Floats:
    """Return a checked copy of an ensemble, of the shape (rows, members) in the order of `structure.rows()`."""
    return np.ascontiguousarray(checked_members(structure, ensemble).T[structure.rows().order])


def checked_members(structure: Structure, ensemble: ArrayLike) -> Floats:
    """Return an ensemble as finite numbers of the shape (members, nodes), and refuse fewer than two members."""
    structure.memo.get("fits in memory", lambda: _require_memory(structure), _memory.capacity())
    members = as_finite(as_state(structure.domain, ensemble, "ensemble"), "ensemble")
    if members.ndim != 2 or len(members) < 2:
        raise ValueError(
            f"ensemble must hold at least 2 members along its first axis, but has the shape {members.shape}"
        )
    return members


def _require_memory(structure: Structure) -> None:
    """Refuse a neighbourhood in which one node has so many parents that its table would not fit."""
    largest = int(np.diff(structure.dag.start).argmax())
    count = len(structure.parents_of(largest))
    _memory.require(
        8.0 * _lanes.WIDTH * count**2,
        f"The regression of node {structure.domain.label(largest)!r} on its {count:,} parents",
        "Give that node fewer parents, or make it a parent of the others.",
    )


def with_stand_ins(values: Floats, varying: Bools) -> Floats:
    """Give the nodes without spread harmless stand-in values, so that no prior needs a special case for them."""
    if not varying.all():
        stand_in = np.median(np.ptp(values, axis=0)[varying]) * np.linspace(-0.5, 0.5, len(values))
        values = np.where(varying, values, stand_in[:, None])
    return read_only(values)


# ----------------------------------------------------------------------------------------------------------------------
# The settings of the paper's conjugate prior, for each row.


def given_settings(structure: Structure, settings: dict[str, Any]) -> GivenSettings:
    """Check the user's alpha, beta, zeta and sigma, and arrange them by rows."""
    alpha, beta, zeta, sigma = (_by_row(structure, setting, name) for name, setting in settings.items())
    if isinstance(alpha, list) or isinstance(beta, list):
        raise ValueError("alpha and beta must be one number, or one number for each node")
    found = GivenSettings(structure, alpha, np.sqrt(2 / beta), zeta, sigma)
    if found.scalar and as_finite(sigma, "sigma").min() <= 0:
        raise ValueError("sigma must be positive at every node")
    if found.scalar:
        as_finite(zeta, "zeta")
    return found


def _by_row(structure: Structure, setting: Any, name: str) -> Any:
    """Return one setting by rows: as an array of numbers, or as a list of vectors and matrices."""
    domain, n, order = structure.domain, len(structure), structure.rows().order
    setting = in_order(domain, setting, name)
    try:
        array = as_floats(setting, name)
    except ValueError:
        array = None
    if array is not None and isinstance(domain, Grid) and array.shape == domain.shape:
        array = domain.from_grid(array)
    if array is not None and array.shape in ((), (n,)):
        return np.broadcast_to(array, n)[order]
    if not hasattr(setting, "__len__") or len(setting) != n:
        raise ValueError(f"{name} must be one number, or have an entry for each of the {n} nodes")
    return [as_finite(setting[column], name) for column in order]


class GivenSettings(NamedTuple):
    """Each row's α, √(2 / β), ζ and Σ. The last two are arrays of numbers, or lists of vectors and matrices."""

    structure: Structure
    alpha: Floats
    last_pivots: Floats
    zeta: Any
    sigma: Any

    @property
    def standardised(self) -> bool:
        return False

    @property
    def scalar(self) -> bool:
        """Whether ζ and Σ are one number at each row."""
        return not isinstance(self.zeta, list) and not isinstance(self.sigma, list)

    def tables(self, layout: TableLayout) -> Floats:
        """Return a new lane array with the prior's tables."""
        tables, pivots = _lanes.zeros(layout.offsets[-1]), layout.diagonal()
        tables[pivots] = 1.0
        if self.scalar:
            real = layout.families >= 0
            real[layout.first[:-1]] = True
            rows = np.repeat(layout.rows, layout.widths, axis=0)
            tables[pivots] = roots = np.where(real, self.sigma[rows] ** -0.5, 1.0)
            last_row = np.arange(len(rows)) + np.repeat(layout.offsets[1:] - layout.first[1:], layout.widths)
            tables[last_row] = real * roots * self.zeta[rows]
        else:
            for (group, lane), row in np.ndenumerate(layout.rows):
                root, centre = self._of_row(int(row))
                table = tables[layout.offsets[group] : layout.offsets[group + 1], lane]
                table[: len(root) * (len(root) + 1) // 2] = root[np.tril_indices(len(root))]
                table[-layout.widths[group] :][: len(root)] = centre @ root
        tables[layout.offsets[1:] - 1] = self.last_pivots[layout.rows]
        return tables

    def _of_row(self, row: int) -> tuple[Floats, Floats]:
        """Return the Cholesky factor of Σ⁻¹ at one row, and ζ there."""
        column, zeta, sigma = self.structure.rows().order[row], self.zeta[row], self.sigma[row]
        parents = (self.structure.whole or self.structure).parents_of(column)
        size, node = len(parents) + 1, self.structure.domain.label(column)
        if np.shape(zeta) not in ((), (size,)) or np.shape(sigma) not in ((), (size,), (size, size)):
            raise ValueError(f"zeta and sigma at node {node!r} must run over its intercept and {size - 1} parents")
        kept: Ints = np.append(True, np.isin(parents, self.structure.parents_of(column)))
        covariance = (sigma if np.ndim(sigma) == 2 else sigma * np.eye(size))[kept][:, kept]
        try:
            if not np.allclose(covariance, covariance.T, atol=0):
                raise np.linalg.LinAlgError
            return np.linalg.cholesky(np.linalg.inv(covariance)), np.broadcast_to(zeta, size)[kept]
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError(f"sigma at node {node!r} is not symmetric and positive definite") from None
