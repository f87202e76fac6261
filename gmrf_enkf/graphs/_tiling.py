"""The setting that cuts a state into tiles."""

from dataclasses import dataclass

from gmrf_enkf._arrays import as_count
from gmrf_enkf._runtime._pickling import Stored


@dataclass(frozen=True)
class Tiles(Stored):
    """The setting that analyses a state in overlapping parts, each alone.

    A tile is analysed with its halo and the observations there. In the halo's inner half, neighbouring tiles are
    blended.

    Parameters
    ----------
    size : int
        On a lattice, the side of a tile in cells. On other graphs, about how many nodes a tile has. A volume that has
        a surface beside it is not cut along its depth.
    halo : int
        How many cells, or on other graphs how many hops, a tile reaches beyond that. It must reach as far as an
        observation tells of other nodes.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((400, 400)), tiles=ge.Tiles(100, 12))
    """

    size: int
    halo: int

    def __post_init__(self) -> None:
        as_count(self.size, "size", 1)
        as_count(self.halo, "halo")
