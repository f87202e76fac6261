"""What an analysis needs to know of its filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._calibration._bounds import Bounded
from gmrf_enkf.filtering._methods._interface import Method
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._default import default_structure
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.graphs._tiling import Tiles


class Settings(NamedTuple):
    """`design` is the user's own neighbourhood, and `memo` keeps those that were made for earlier ensembles.

    `bounds(frame)` gives the bounds, if there are any, for an ensemble with these axes.
    """

    domain: Domain
    memo: Memo
    method: Method
    bounds: Callable[[Axes], Bounded | None]
    screen: float | None
    executor: Any
    workers: int | None
    progress: bool
    tiles: Tiles | None
    design: Structure | None

    def among(self, members: Floats, varying: Bools) -> Structure:
        """The neighbourhood in which nodes without spread have no edges. Our own is chosen anew around them."""
        if (design := self.design) is None:
            return default_structure(self.domain, members, varying, self.memo)
        return design if varying.all() else self.memo.get("among", lambda: design.among(varying), varying.tobytes())
