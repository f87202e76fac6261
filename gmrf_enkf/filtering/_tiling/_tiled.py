"""Updating a state tile by tile, and blending the tiles."""

import functools
import threading
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._executors import run_each
from gmrf_enkf._runtime._progress import bar
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._calibration._bounds import Limits
from gmrf_enkf.filtering._calibration._inflation import Fixed
from gmrf_enkf.filtering._cycle import Iteration
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._settings import Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._regions._tiles import Tile, tiles_of
from gmrf_enkf.linalg._schur import submatrix
from gmrf_enkf.observations._data import LinearData

_TILE_STREAMS = 2**30  # keeps the tiles' random streams apart from the iterations'


@dataclass(frozen=True)
class Task:
    """All that the update of one tile needs, beside its members. `kept` marks the columns that have a weight."""

    settings: Settings
    iteration: Iteration
    kept: Bools
    name: str

    def __call__(self, forecast: Floats) -> tuple[Floats, Tally]:
        """The change in the members at the kept columns."""
        tally, settings, varying = Tally(), _with_shared_graph(self.settings), has_spread(forecast)
        obs, inflation = self.iteration.obs, self.iteration.inflation
        if not varying[obs.H.indices].any():  # The inflation still holds, as it does far from all observations.
            members = np.array(inflation.widen(forecast, varying))
            inflation.confine(members, forecast, varying, obs)
        else:
            try:
                with serial_blas():
                    members = update_members(settings, forecast, self.iteration, tally)
            except Exception as error:
                error.add_note(f"This happened in the tile of node {self.name}, which numbers its nodes anew.")
                raise
        return (members - forecast)[:, self.kept], tally


class Tiling:
    """The tiles of a state, and the observations that each holds whole. `places` are those of the predictions."""

    def __init__(self, settings: Settings, obs: LinearData, places: Ints) -> None:
        self._settings, self._obs, self._places, count = settings, obs, places, len(settings.domain)

        if (unplaced := obs.touching(count + np.flatnonzero(places < 0))).size:
            raise ValueError(
                f"No tile can hold observation {obs.numbers[unplaced[0]]}, which has no place. Give it a node "
                "with at=, or filter without tiles."
            )

    def tiles(self, keep: bool) -> Iterable[Tile]:
        assert self._settings.tiles is not None
        return tiles_of(self._settings.domain, self._settings.tiles.size, self._settings.tiles.halo, keep)

    def columns(self, tile: Tile, chosen: Bools | slice = slice(None)) -> Ints:
        """Those of some of its nodes, and then those of the predictions there."""
        nodes = tile.columns[chosen]
        return np.append(nodes, len(self._settings.domain) + np.flatnonzero(np.isin(self._places, nodes)))

    def weights(self, tile: Tile) -> Floats:
        """Of its columns. A prediction has that of its node."""
        return np.append(tile.weights, tile.weights[self._hosts(tile)])

    def _hosts(self, tile: Tile) -> Ints:
        """The tile's own number for the node of each prediction in it."""
        if len(places := self._places[np.isin(self._places, tile.columns)]) == 0:
            return places
        order = np.argsort(tile.columns)
        return order[np.searchsorted(tile.columns, places, sorter=order)]

    def matrix(self, tile: Tile, rows: Ints) -> sp.csr_array:
        """These rows of H, on a tile's own columns."""
        return submatrix(self._obs.H, rows, self.columns(tile))

    def task(self, number: int, tile: Tile, whole_state: Iteration, limits: Limits | None) -> Task:
        """`limits` are the tile's own."""
        whole, rows, (_, _, inflation, seed, _) = self._settings, self.held(tile), whole_state
        design = whole.design and whole.design.cropped(tile.domain, tile.columns)
        alone = {"executor": None, "progress": False, "tiles": None, "bounds": _no_bounds}
        settings = whole._replace(domain=tile.domain, memo=Memo(), design=design, **alone)  # type: ignore[arg-type]
        iteration = Iteration(
            self._obs.only(rows, self.matrix(tile, rows)),
            self._hosts(tile),
            inflation,
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _TILE_STREAMS + number)),
            limits,
        )
        name = repr(whole.domain.label(int(tile.columns[tile.weights.argmax()])))
        return Task(settings, iteration, self.weights(tile) > 0, name)

    def held(self, tile: Tile) -> Ints:
        """The rows of H that lie wholly in a tile."""
        obs, columns = self._obs, self.columns(tile)
        rows = obs.touching(columns)
        whole = np.diff(submatrix(obs.H, rows, columns).indptr) == obs.H.indptr[rows + 1] - obs.H.indptr[rows]
        if (cut := np.intersect1d(rows[~whole], obs.touching(self.columns(tile, tile.weights == 1)))).size:
            raise ValueError(
                f"No tile can hold observation {obs.numbers[cut[0]]}, which reaches from a tile's core to beyond its "
                "halo. Use a larger halo, leave it out, or filter without tiles."
            )
        return rows[whole]


class Mosaic:
    """Members, with the weighted mean of the changes that tiles make to them."""

    def __init__(self, forecast: Floats) -> None:
        self._forecast, self._changes = forecast, np.zeros(forecast.shape)
        self._sums = np.zeros((3, forecast.shape[1]))  # of w, of w², and of w times the square of the mean change
        spread = moments(forecast)[1]
        self._units = np.where(has_spread(forecast), spread, np.inf)

    def add(self, columns: Ints, weights: Floats, changes: Floats) -> None:
        self._changes[:, columns] += weights * changes
        self._sums[:, columns] += weights, weights**2, weights * (changes.mean(axis=0) / self._units[columns]) ** 2

    def finish(self) -> tuple[Floats, Floats]:
        """The members, and the two sums that `seam` takes."""
        members, (total, squares, shifts) = self._changes, self._sums
        squares[total == 0] = total[total == 0] = 1.0  # A prediction without a place is in no tile.
        members /= total
        between = shifts / total - (members.mean(axis=0) / self._units) ** 2
        members += self._forecast
        overlap = 1 - squares / total**2
        return members, np.array([2 * between[overlap > 0].sum(), overlap @ (moments(members)[1] / self._units) ** 2])


def seam(sums: Floats) -> float:
    """The gap between tiles, in spreads. The sums weigh gap² and spread² alike, by how evenly tiles share a node."""
    return float(np.sqrt(max(sums[0], 0) / sums[1])) if sums[1] else 0.0


def update_tiles(settings: Settings, forecast: Floats, iteration: Iteration, tally: Tally) -> Floats:
    """`update_members`, by tiles, for members that are in memory."""
    tiling, mosaic = Tiling(settings, iteration.obs, iteration.places), Mosaic(forecast)
    tiles, limits = list(tiling.tiles(keep=True)), iteration.limits
    if not has_spread(forecast)[iteration.obs.H.indices].any():
        iteration = without_inflation(iteration)

    def make(number: int) -> functools.partial[tuple[Floats, Tally]]:
        tile = tiles[number]
        task = tiling.task(number, tile, iteration, limits and limits.at(tile.columns))
        return functools.partial(task, forecast.take(tiling.columns(tile), axis=1))

    with bar(settings.progress, len(tiles), "tile") as advance:
        results = run_each(make, len(tiles), settings.executor, advance)
    for tile, (changes, _) in zip(tiles, results, strict=True):
        weights = tiling.weights(tile)
        mosaic.add(tiling.columns(tile)[weights > 0], weights[weights > 0], changes)
    members, sums = mosaic.finish()
    tally.add_tiles([own for _, own in results], seam(sums))
    return members


def without_inflation(iteration: Iteration) -> Iteration:
    """Where no observation sees any spread there is no update, and the whole filter then inflates nothing."""
    return iteration._replace(inflation=Fixed(1.0))


def _no_bounds(frame: object) -> None:
    """They are imposed after the blending."""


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
