"""An ensemble beside the truth or another ensemble, with no graph to go by."""

from typing import Any, NamedTuple

from gmrf_enkf._arrays import Floats, as_floats
from gmrf_enkf._labels._axes import Axes, arrange, permutation
from gmrf_enkf._labels._containers import Labelled, like, named_members, read

_PLACES = {"x", "y", "z", "lat", "lon", "latitude", "longitude", "level", "depth", "node", "site", "station", "cell"}


class Prediction(NamedTuple):
    """A Gaussian for each of some values, as `predict` gives it. The scores take it as that.

    Attributes
    ----------
    mean, std : numpy.ndarray
        Each value's mean and standard deviation.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> round(ge.scores.crps(ge.scores.Prediction([0.0], [1.0]), [0.0]), 4)
    0.2337
    """

    mean: Floats
    std: Floats


def members_first(ensemble: Any, name: str, state: Axes = (), other: str = "") -> tuple[Floats, Axes]:
    """The members along the first axis, and the axes of one. With `other`, those are arranged as `state`."""
    if isinstance(ensemble, Prediction):
        raise TypeError(f"{name} is a mean and a standard deviation, but this needs members. Draw some with sample.")
    data = read(ensemble, name)
    if data.axes:
        leading = [member_axis(data, state)]
        data = data.arranged(arrange(data.axes, leading, [state] if other else [], name, other))
    return as_floats(data.array, name), data.axes[1:]


def with_truth(ensemble: Any, truth: Any) -> tuple[Floats, Floats]:
    """The members, and the truth arranged as one of them."""
    target = read(truth, "truth")
    members, axes = members_first(ensemble, "ensemble", target.axes)
    return members, as_floats(like(target, [axes], "truth", "ensemble"), "truth")


def member_axis(data: Labelled, state: Axes) -> int:
    """The axis that a state lacks, or that has a usual name, or that alone is no place. Failing those, the first."""
    axes = data.axes
    names = {axis.name for axis in state} - {None}
    lacking = [dim for dim, axis in enumerate(axes) if axis.name not in names] if names else []
    unmatched = [
        dim
        for dim, axis in enumerate(axes)
        if len(state) == 1 and not (axis.firm and state[0].firm and permutation(axis, state[0]) is not None)
    ]
    no_place = [dim for dim, axis in enumerate(axes) if str(axis.name).lower() not in _PLACES]
    return next((dims[0] for dims in (lacking, named_members(axes), unmatched, no_place) if len(dims) == 1), 0)
