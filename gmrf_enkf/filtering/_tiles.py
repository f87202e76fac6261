"""Updating a state tile by tile, and blending the tiles."""

import functools
import threading
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._partitions import Tile, tiles_of
from gmrf_enkf._ensembles._in_memory import check_archive
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime._executors import run_each
from gmrf_enkf._runtime._messages import progress_bar
from gmrf_enkf._runtime._threads import Memo, serial_blas
from gmrf_enkf.filtering._constraints import GivenAndFound
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally
from gmrf_enkf.filtering._training import Archive
from gmrf_enkf.linalg._schur import submatrix
from gmrf_enkf.observations._data import LinearData


@dataclass(frozen=True)
class Packed:
    """A compressed vector of indices or weights. On a lattice those come in runs, and then take almost no room."""

    data: bytes
    dtype: str

    def array(self) -> Any:
        """Return the vector."""
        values = np.frombuffer(zlib.decompress(self.data), self.dtype)
        return np.cumsum(values) if values.dtype.kind == "i" else values


def pack(values: Any) -> Packed:
    """Compress a vector. Integers are stored by their differences."""
    values = np.diff(values, prepend=0).astype(np.int32) if values.dtype.kind == "i" else values
    return Packed(zlib.compress(values.tobytes(), 3), values.dtype.str)


_TILE_STREAMS = 2**30  # keeps the tiles' random streams apart from the iterations'


@dataclass(frozen=True)
class Task:
    """All that the update of one tile needs, beside its members. `weights` blends each of its columns in."""

    settings: Settings
    iteration: Iteration
    bounds: GivenAndFound
    weights: Packed
    name: str

    def __call__(self, forecast: Floats, archived: Floats | None = None) -> tuple[Floats, Tally]:
        """Update the tile, and return rows for its columns that have a weight, together with its tally.

        The first row is the mean's increment. The second is 1 where a node moved without being part of a constraint.
        Then come the weighted increments of the M members, and if there are constraints, M rows of corrections.
        """
        tally = Tally()
        weights = self.weights.array()
        count = len(self.settings.domain)
        iteration = self.iteration._replace(limits=self.bounds.on(forecast[:, :count]), inner=weights[:count] > 0)
        try:
            self.settings.require_memory(len(forecast), len(iteration.obs))
            if archived is not None:
                check_archive(archived, self.settings.domain.label)
                iteration = iteration._replace(archive=Archive(archived, Memo()))
            with serial_blas():
                members, constraints = update_members(_with_shared_graph(self.settings), forecast, iteration, tally)
        except Exception as error:
            error.add_note(f"This happened in the tile of node {self.name}, which numbers its nodes anew.")
            raise
        increments = members - forecast
        unconstrained = np.count_nonzero(increments, axis=0) > 0
        rows = [increments.mean(axis=0), unconstrained, weights * increments]
        if constraints:
            unconstrained[constraints.nodes] = False
            rows.append(constraints.weighted(forecast, members, weights) - rows[-1])
        return np.vstack(rows)[:, weights > 0], tally


class Tiling:
    """The tiles of a state, and the observed values that lie wholly in each."""

    def __init__(self, settings: Settings, obs: LinearData, prediction_nodes: Ints, keep: bool) -> None:
        self._settings = settings
        self._obs = obs
        self._prediction_nodes = prediction_nodes
        self._keep = keep
        count = len(settings.domain)
        if (unplaced := obs.touching(count + np.flatnonzero(prediction_nodes < 0))).size:
            raise ValueError(
                f"No tile can hold observation {obs.numbers[unplaced[0]]}, which has no place. Give it a node "
                "with at=, or filter without tiles."
            )

    def tiles(self) -> Iterable[Tile]:
        """Return the tiles, which are made as they are needed unless they are kept."""
        assert self._settings.tiles is not None
        return tiles_of(self._settings.domain, self._settings.tiles.size, self._settings.tiles.halo, self._keep)

    def columns(self, tile: Tile, chosen: Bools | slice = slice(None)) -> Ints:
        """Return the columns of the chosen nodes of a tile, followed by those of the predictions at those nodes."""
        nodes = tile.columns[chosen]
        return np.append(nodes, len(self._settings.domain) + np.flatnonzero(np.isin(self._prediction_nodes, nodes)))

    def weights(self, tile: Tile) -> Floats:
        """Return the tile's blending weight for each column. A prediction takes the weight of its node."""
        return np.append(tile.weights, tile.weights[self._hosts(tile)])

    def _parts(self, tile: Tile) -> Floats:
        """Return the tile's weight at each of its nodes, divided by the sum of all tiles' weights there."""

        def totals() -> Floats:
            found = np.zeros(len(self._settings.domain))
            for each in self.tiles():
                found[each.columns] += each.weights
            return found

        total = self._settings.domain.memo.get("tiles' weights", totals, self._settings.tiles)
        return tile.weights / total[tile.columns]

    def _hosts(self, tile: Tile) -> Ints:
        """Return the tile's own number for the node of each prediction in it."""
        if len(prediction_nodes := self._prediction_nodes[np.isin(self._prediction_nodes, tile.columns)]) == 0:
            return prediction_nodes
        order = np.argsort(tile.columns)
        return order[np.searchsorted(tile.columns, prediction_nodes, sorter=order)]

    def matrix(self, tile: Tile, rows: Ints) -> sp.csr_array:
        """Return these rows of H, on a tile's own columns."""
        return submatrix(self._obs.H, rows, self.columns(tile))

    def task(self, number: int, tile: Tile, whole_state: Iteration, bounds: GivenAndFound) -> Task:
        """Describe the update of one tile. `bounds` are those at the tile's own nodes."""
        whole = self._settings
        rows = self.held(tile)
        seed = whole_state.seed
        design = whole.design and whole.design.cropped(tile.domain, tile.columns)
        settings = whole._replace(
            domain=tile.domain, design=design, memo=Memo(), bounds=None, tiles=None, executor=None, progress=False
        )
        iteration = Iteration(
            self._obs.only(rows, self.matrix(tile, rows)),
            self._hosts(tile),
            whole_state.inflation,
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _TILE_STREAMS + number)),
            ahead=whole_state.ahead,
            counts=tuple(each.among(self._obs.numbers[rows])[1] for each in whole_state.counts),
        )
        name = repr(whole.domain.label(int(tile.columns[tile.weights.argmax()])))
        return Task(settings, iteration, bounds, pack(self.weights(tile._replace(weights=self._parts(tile)))), name)

    def held(self, tile: Tile) -> Ints:
        """Return the rows of H that lie wholly in a tile, and refuse one that reaches from its core past its halo."""
        obs = self._obs
        columns = self.columns(tile)
        rows = obs.touching(columns)
        whole = np.diff(submatrix(obs.H, rows, columns).indptr) == obs.H.indptr[rows + 1] - obs.H.indptr[rows]
        if (cut := np.intersect1d(rows[~whole], obs.touching(self.columns(tile, tile.weights == 1)))).size:
            raise ValueError(
                f"No tile can hold observation {obs.numbers[cut[0]]}, which reaches from a tile's core to beyond its "
                "halo. Use a larger halo, leave it out, or filter without tiles."
            )
        return rows[whole]


class Mosaic:
    """The forecast, to which the tiles' weighted increments are added one by one.

    The tiles' corrections for constraints are large and nearly cancel. So they count only at nodes where every tile
    that moved the node has one.
    """

    def __init__(self, forecast: Floats) -> None:
        self._members = np.array(forecast, order="C")
        self._corrections = np.zeros(forecast.shape)
        self._unconstrained = np.zeros(forecast.shape[1])
        self._sums = np.zeros((4, forecast.shape[1]))  # of w, w², w m and w m², where m is a tile's shift of the mean
        self._units = np.where(has_spread(forecast), moments(forecast)[1], np.inf)

    def add(self, columns: Ints, weights: Floats, increments: Floats) -> None:
        """Add the rows that one tile's `Task` returned, at these columns."""
        weighted, corrections = np.split(increments[2:], [len(self._members)])
        self._members[:, columns] += weighted
        self._unconstrained[columns] += increments[1]
        if len(corrections):
            self._corrections[:, columns] += corrections
        shifts = increments[0] / self._units[columns]
        self._sums[:, columns] += weights, weights**2, weights * shifts, weights * shifts**2

    def finish(self) -> tuple[Floats, Floats]:
        """Return the analysed members, and the two sums that `seam` takes."""
        np.add(self._members, self._corrections, out=self._members, where=self._unconstrained == 0)
        total, squares, shifts, squared_shifts = self._sums
        squares[total == 0] = total[total == 0] = 1.0  # A prediction without a place is in no tile.
        between = squared_shifts / total - (shifts / total) ** 2
        overlap = 1 - squares / total**2
        variances = (moments(self._members)[1] / self._units) ** 2
        return self._members, np.array([2 * between[overlap > 0].sum(), overlap @ variances])


def seam(sums: Floats) -> float:
    """Return the root mean square gap between overlapping tiles' means, in units of the analysis's spread.

    The two sums hold the squared gap and the variance, each weighted by how evenly the tiles share a node.
    """
    return float(np.sqrt(max(sums[0], 0) / sums[1])) if sums[1] else 0.0


def update_tiles(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Floats:
    """Update members that are in memory tile by tile, blend the tiles, and return the members."""
    tiling = Tiling(settings, iteration.obs, iteration.prediction_nodes, keep=True)
    mosaic = Mosaic(forecast)
    tiles = list(tiling.tiles())
    limits, archive = iteration.limits, iteration.archive

    def make(number: int) -> functools.partial[tuple[Floats, Tally]]:
        tile = tiles[number]
        task = tiling.task(number, tile, iteration, GivenAndFound(limits and limits.at(tile.columns)))
        archived = archive.states.take(tile.columns, axis=1) if archive else None
        return functools.partial(task, forecast.take(tiling.columns(tile), axis=1), archived)

    with progress_bar(settings.progress, len(tiles), "tile") as advance:
        results = run_each(make, len(tiles), settings.executor, advance)
    for tile, (increments, _) in zip(tiles, results, strict=True):
        weights = tiling.weights(tile)
        mosaic.add(tiling.columns(tile)[weights > 0], weights[weights > 0], increments)
    members, sums = mosaic.finish()
    if limits:
        limits.impose(members[:, : len(settings.domain)])  # The blend may overstep them by rounding.
    tally.add_tiles([own for _, own in results], seam(sums))
    return members


def _with_shared_graph(settings: Settings) -> Settings:
    """Let a tile use the graph and the neighbourhood of an earlier tile that is alike, as most on a lattice are."""
    grid = settings.domain
    if settings.design or not (isinstance(grid, Grid) and grid.places is None and grid.edited is None):
        return settings._replace(memo=Memo())  # A task may be kept long after it has run.
    domain, memo = _shared_lattice(threading.get_ident(), grid.shape, grid.mask.tobytes(), grid.periodic, grid.spacing)
    return settings._replace(domain=domain, memo=memo)


@functools.lru_cache(16)
def _shared_lattice(
    thread: int, shape: tuple[int, ...], mask: bytes, periodic: tuple[bool, ...], spacing: tuple[float, ...]
) -> tuple[Domain, Memo]:
    """Return one thread's lattice with these properties, and the memo of its neighbourhoods."""
    return Grid(np.frombuffer(mask, bool).reshape(shape), periodic, spacing), Memo()
