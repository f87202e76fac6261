"""Pairing arguments by their labels: nodes with their values and their noise, or an ensemble with the truth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, as_floats, as_labels, as_sequence
from gmrf_enkf._labels._axes import Axes, Axis, arrange, order_of, permutation
from gmrf_enkf._labels._containers import (
    Labelled,
    is_data_array,
    is_labelled,
    is_table,
    like,
    named_members,
    read,
    square,
)


class Entries:
    """A list of entries, with every set of labels that they are `known` by. Each argument that joins adds its own.

    `listed` holds labels that an argument may carry but need not, as for `order_of`.
    """

    def __init__(self, what: str, *known: Axis, listed: Sequence[Axis] = ()) -> None:
        self._what = what
        self._listed = listed
        self.known = list(known)

    def join(self, values: Any, name: str) -> Any:
        """Return labelled values as an array whose first axis follows the entries. Other values come back untouched."""
        if not (is_labelled(values) or isinstance(values, Labelled)):
            return values
        if not (data := read(values, name)).axes:
            return data.array
        order = order_of(data.axes[0], self.known, name, self._what, self._listed)
        self.known.insert(0, data.axes[0].taken(order))
        return data.array if order is None else data.array.take(order, 0)

    def join_matrix(self, matrix: Any, name: str) -> Any:
        """Return a matrix with a row and a column for each entry, in the order of the entries."""
        array, axis = square(matrix, self.known, name, self._what, self._listed)
        self.known.insert(0, axis)
        return array


def by_node(nodes: Any) -> Entries:
    """Return entries that are known by these nodes' labels, and by their index if they are a Series."""
    index = read(nodes, "nodes").axes[:1] if is_labelled(nodes) else ()
    return Entries("nodes", *index, listed=[Axis(None, as_labels(nodes))])


def rows_as(values: Any, known: Axes, name: str, other: str) -> tuple[Any, Any]:
    """Return values with their rows in the known order, and the index that puts such rows back."""
    if not is_labelled(values) or not (data := read(values, name)).axes:
        return values, slice(None)
    order = order_of(data.axes[0], known, name, other)
    return (data.array, slice(None)) if order is None else (data.array[order], np.argsort(order))


def by_rows(matrix: Any, values: Any, name: str) -> Any:
    """Turn a labelled matrix so that the dimension which it shares with a vector of values comes first."""
    if not ((is_table(matrix) or is_data_array(matrix)) and matrix.ndim == 2 and is_labelled(values)):
        return matrix
    along = [axis.name for axis in read(values, "values").axes]
    names = [axis.name for axis in read(matrix, name).axes]
    return matrix.T if along == names[1:] and names[1] not in (None, names[0]) else matrix


def named_nodes(labels: Any, matrix: Any = None, places: Any = None, name: str = "matrix") -> tuple[Any, Any, Any]:
    """Put a new graph's labels, its matrix and its places in one order. Any of the three may be None.

    Without labels of the user's, the nodes get those of the table's own index, unless that is a default one.
    """
    labels = None if labels is None else as_sequence(list(labels) if isinstance(labels, str) else labels, "labels")
    entries = Entries("the nodes") if labels is None else by_node(labels)
    matrix, places = entries.join_matrix(matrix, name), entries.join(places, "coordinates")
    if labels is None:
        indexes = [axis.labels for axis in entries.known if axis.firm and axis.labels is not None]
        labels = indexes[-1] if indexes and len(set(indexes[-1])) == len(indexes[-1]) else None
    return labels, matrix, places


def trailing(values: Any, ndim: int | None, references: Callable[[Axes, bool], list[Axes]], name: str) -> Any:
    """Return labelled values as an array whose last `ndim` axes, or all its axes, follow their references."""
    if not is_labelled(values):
        return values
    data = read(values, name)
    members = named_members(data.axes) if ndim else []
    rest = [dim for dim in range(len(data.axes)) if dim not in members]
    leading = sorted(members + rest[:-ndim]) if ndim else []
    state = tuple(axis for dim, axis in enumerate(data.axes) if dim not in leading)
    return arrange(data.axes, leading, references(state, data.table), name, "the graph").apply(data.array)


# ----------------------------------------------------------------------------------------------------------------------
# An ensemble beside the truth or another ensemble, with no graph to go by.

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
    """Return the members along the first axis, and one member's axes. Given `other`, those are arranged as `state`."""
    if isinstance(ensemble, Prediction):
        raise TypeError(f"{name} is a mean and a standard deviation, but this needs members. Draw some with sample.")
    data = read(ensemble, name)
    if data.axes:
        leading = [member_axis(data, state)]
        data = data.arranged(arrange(data.axes, leading, [state] if other else [], name, other))
    return as_floats(data.array, name), data.axes[1:]


def with_truth(ensemble: Any, truth: Any) -> tuple[Floats, Floats]:
    """Return the members, and the truth arranged as one of them."""
    target = read(truth, "truth")
    members, axes = members_first(ensemble, "ensemble", target.axes)
    return members, as_floats(like(target, [axes], "truth", "ensemble"), "truth")


def member_axis(data: Labelled, state: Axes) -> int:
    """Return the axis that a state lacks, that has a usual name, or that alone is no place. Failing those, return 0."""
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
