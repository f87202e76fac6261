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
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._executors import run_each
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._calibration._bounds import Bounds
from gmrf_enkf.filtering._calibration._inflation import NO_INFLATION
from gmrf_enkf.filtering._covariance._archive import Archive
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._settings import Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._regions._tiles import Tile, tiles_of
from gmrf_enkf.graphs._states._archive import check_archive
from gmrf_enkf.linalg._schur import submatrix
from gmrf_enkf.observations._data import LinearData


@dataclass(frozen=True)
class Packed:
    """A vector of indices or weights. On a lattice those come in runs, and then take almost no room."""

    data: bytes
    dtype: str

    def array(self) -> Any:
        values = np.frombuffer(zlib.decompress(self.data), self.dtype)
        return np.cumsum(values) if values.dtype.kind == "i" else values


def pack(values: Any) -> Packed:
    values = np.diff(values, prepend=0).astype(np.int32) if values.dtype.kind == "i" else values
    return Packed(zlib.compress(values.tobytes(), 3), values.dtype.str)


_TILE_STREAMS = 2**30  # keeps the tiles' random streams apart from the iterations'


@dataclass(frozen=True)
class Task:
    """All that the update of one tile needs, beside its members. `weights` holds its part in each column's change."""

    settings: Settings
    iteration: Iteration
    bounds: Bounds
    weights: Packed
    name: str

    def __call__(self, forecast: Floats, archived: Floats | None = None) -> tuple[Floats, Tally]:
        """Rows at the columns that have a weight: the change in the mean, 1 where a change knows of no constraint, each
        member's weighted change, and perhaps each one's correction for the constraints.
        """
        tally = Tally()
        weights = self.weights.array()
        count = len(self.settings.domain)
        iteration = self.iteration._replace(limits=self.bounds.on(forecast[:, :count]), inner=weights[:count] > 0)
        try:
            self.settings.require_memory(len(forecast), len(iteration.obs))
            if archived is not None:
                check_archive(archived, self.settings.domain.label)
            archive = None if archived is None else Archive(archived, Memo())
            with serial_blas():
                members, constraints = update_members(
                    _with_shared_graph(self.settings), forecast, iteration, tally, archive
                )
        except Exception as error:
            error.add_note(f"This happened in the tile of node {self.name}, which numbers its nodes anew.")
            raise
        change = members - forecast
        unconstrained = np.count_nonzero(change, axis=0) > 0
        rows = [change.mean(axis=0), unconstrained, weights * change]
        if constraints:
            unconstrained[constraints.nodes] = False
            rows.append(constraints.weighted(forecast, members, weights) - rows[-1])
        return np.vstack(rows)[:, weights > 0], tally


class Tiling:
    """The tiles of a state, and the observations that each holds whole. `places` are those of the predictions."""

    def __init__(self, settings: Settings, obs: LinearData, places: Ints, keep: bool) -> None:
        self._settings = settings
        self._obs = obs
        self._places = places
        self._keep = keep
        count = len(settings.domain)
        if (unplaced := obs.touching(count + np.flatnonzero(places < 0))).size:
            raise ValueError(
                f"No tile can hold observation {obs.numbers[unplaced[0]]}, which has no place. Give it a node "
                "with at=, or filter without tiles."
            )

    def tiles(self) -> Iterable[Tile]:
        assert self._settings.tiles is not None
        return tiles_of(self._settings.domain, self._settings.tiles.size, self._settings.tiles.halo, self._keep)

    def columns(self, tile: Tile, chosen: Bools | slice = slice(None)) -> Ints:
        """Those of some of its nodes, and then those of the predictions there."""
        nodes = tile.columns[chosen]
        return np.append(nodes, len(self._settings.domain) + np.flatnonzero(np.isin(self._places, nodes)))

    def weights(self, tile: Tile) -> Floats:
        """Of its columns. A prediction has that of its node."""
        return np.append(tile.weights, tile.weights[self._hosts(tile)])

    def _parts(self, tile: Tile) -> Floats:
        """Its weights over the sum of all tiles'."""

        def totals() -> Floats:
            found = np.zeros(len(self._settings.domain))
            for each in self.tiles():
                found[each.columns] += each.weights
            return found

        total = self._settings.domain.memo.get("tiles' weights", totals, self._settings.tiles)
        return tile.weights / total[tile.columns]

    def _hosts(self, tile: Tile) -> Ints:
        """The tile's own number for the node of each prediction in it."""
        if len(places := self._places[np.isin(self._places, tile.columns)]) == 0:
            return places
        order = np.argsort(tile.columns)
        return order[np.searchsorted(tile.columns, places, sorter=order)]

    def matrix(self, tile: Tile, rows: Ints) -> sp.csr_array:
        """These rows of H, on a tile's own columns."""
        return submatrix(self._obs.H, rows, self.columns(tile))

    def task(self, number: int, tile: Tile, whole_state: Iteration, bounds: Bounds) -> Task:
        """Describe the update of one tile. `bounds` are those at the tile's own nodes."""
        whole = self._settings
        rows = self.held(tile)
        seed = whole_state.seed
        design = whole.design and whole.design.cropped(tile.domain, tile.columns)
        alone = {"executor": None, "progress": False, "tiles": None, "bounds": _no_bounds}
        settings = whole._replace(domain=tile.domain, memo=Memo(), design=design, **alone)  # type: ignore[arg-type]
        iteration = Iteration(
            self._obs.only(rows, self.matrix(tile, rows)),
            self._hosts(tile),
            whole_state.inflation,
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _TILE_STREAMS + number)),
            ahead=whole_state.ahead,
            counted=tuple(each.among(self._obs.numbers[rows])[1] for each in whole_state.counted),
        )
        name = repr(whole.domain.label(int(tile.columns[tile.weights.argmax()])))
        return Task(settings, iteration, bounds, pack(self.weights(tile._replace(weights=self._parts(tile)))), name)

    def held(self, tile: Tile) -> Ints:
        """The rows of H that lie wholly in a tile."""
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
    """Members, with the sum of the tiles' weighted changes.

    Their corrections are large and nearly cancel. So they count only where every tile that moved a node has one.
    """

    def __init__(self, forecast: Floats) -> None:
        self._members = np.array(forecast, order="C")
        self._corrections = np.zeros(forecast.shape)
        self._unconstrained = np.zeros(forecast.shape[1])
        self._sums = np.zeros((4, forecast.shape[1]))  # of w, w², w m and w m², where m is a tile's change in the mean
        self._units = np.where(has_spread(forecast), moments(forecast)[1], np.inf)

    def add(self, columns: Ints, weights: Floats, changes: Floats) -> None:
        """`changes` is what a `Task` gives."""
        weighted, corrections = np.split(changes[2:], [len(self._members)])
        self._members[:, columns] += weighted
        self._unconstrained[columns] += changes[1]
        if len(corrections):
            self._corrections[:, columns] += corrections
        shifts = changes[0] / self._units[columns]
        self._sums[:, columns] += weights, weights**2, weights * shifts, weights * shifts**2

    def finish(self) -> tuple[Floats, Floats]:
        """The members, and the two sums that `seam` takes."""
        np.add(self._members, self._corrections, out=self._members, where=self._unconstrained == 0)
        total, squares, shifts, squared_shifts = self._sums
        squares[total == 0] = total[total == 0] = 1.0  # A prediction without a place is in no tile.
        between = squared_shifts / total - (shifts / total) ** 2
        overlap = 1 - squares / total**2
        variances = (moments(self._members)[1] / self._units) ** 2
        return self._members, np.array([2 * between[overlap > 0].sum(), overlap @ variances])


def seam(sums: Floats) -> float:
    """The gap between tiles, in spreads. The sums weigh gap² and spread² alike, by how evenly tiles share a node."""
    return float(np.sqrt(max(sums[0], 0) / sums[1])) if sums[1] else 0.0


def update_tiles(
    settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally, archive: Archive | None
) -> Floats:
    """`update_members`, by tiles, for members that are in memory."""
    tiling = Tiling(settings, iteration.obs, iteration.places, keep=True)
    mosaic = Mosaic(forecast)
    tiles = list(tiling.tiles())
    limits = iteration.limits

    def make(number: int) -> functools.partial[tuple[Floats, Tally]]:
        tile = tiles[number]
        task = tiling.task(number, tile, iteration, Bounds(limits and limits.at(tile.columns)))
        archived = archive.states.take(tile.columns, axis=1) if archive else None
        return functools.partial(task, forecast.take(tiling.columns(tile), axis=1), archived)

    with bar(settings.progress, len(tiles), "tile") as advance:
        results = run_each(make, len(tiles), settings.executor, advance)
    for tile, (changes, _) in zip(tiles, results, strict=True):
        weights = tiling.weights(tile)
        mosaic.add(tiling.columns(tile)[weights > 0], weights[weights > 0], changes)
    members, sums = mosaic.finish()
    if limits:
        limits.impose(members[:, : len(settings.domain)])  # The blend may overstep them by rounding.
    tally.add_tiles([own for _, own in results], seam(sums))
    return members


def without_inflation(iteration: Iteration) -> Iteration:
    """Where no observation sees any spread there is no update, and the whole filter then inflates nothing."""
    return iteration._replace(inflation=NO_INFLATION)


def _no_bounds(frame: object) -> None:
    """A tile's own come with its iteration."""


def _with_shared_graph(settings: Settings) -> Settings:
    """Most tiles of a plain lattice are alike, so a thread makes their neighbourhood once."""
    grid = settings.domain
    if settings.design or not (isinstance(grid, Grid) and grid.places is None and grid.edited is None):
        return settings._replace(memo=Memo())  # A task may be kept long after it has run.
    domain, memo = _shared_lattice(threading.get_ident(), grid.shape, grid.mask.tobytes(), grid.periodic, grid.spacing)
    return settings._replace(domain=domain, memo=memo)


@functools.lru_cache(16)
def _shared_lattice(
    thread: int, shape: tuple[int, ...], mask: bytes, periodic: tuple[bool, ...], spacing: tuple[float, ...]
) -> tuple[Domain, Memo]:
    return Grid(np.frombuffer(mask, bool).reshape(shape), periodic, spacing), Memo()
