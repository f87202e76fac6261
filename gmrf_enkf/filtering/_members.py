"""What the driver needs of an ensemble, wherever that is kept."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf.filtering._calibration._bounds import Bounded
from gmrf_enkf.filtering._observed._augmented import Augmented
from gmrf_enkf.filtering._observed._screen import Comparison
from gmrf_enkf.filtering._settings import Iteration
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.observations._unplaced import Unplaced

# The numbers of some values among all that were given, and the members' means and standard deviations of them.
Predicted = tuple[Ints, Floats, Floats]


class Members(Protocol):
    """An ensemble during an analysis. It has been checked, and `update` replaces it."""

    @property
    def frame(self) -> Axes:
        """The axes of one member."""

    @property
    def bounded(self) -> Bounded | None:
        """The user's bounds, and those that a transform implies."""

    @property
    def failed(self) -> Ints:
        """The numbers of the members that are left out."""

    @property
    def count(self) -> int:
        """How many members are at work."""

    def predict(self, observed: Augmented) -> None:
        """Give each member fresh predictions of the non-linear observations."""

    def compare(self, observed: Augmented) -> Comparison:
        """Compare the members with the observed values. Refuse an interpolation that mixes in land."""

    def keep_within(self, found: Bounded) -> None:
        """Let every update keep these floors and ceilings, beside the user's bounds."""

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        """Update the members once, within their bounds."""

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        """The ensemble, its mean and its spread in the user's form, and each variable's sums of `narrowing`."""

    def predicted(self, parts: list[Unplaced]) -> Callable[[], list[Predicted]]:
        """What gives the present members' predictions of these values. It does the dear part only if it is called."""
