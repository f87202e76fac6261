"""Pairing arguments by their labels: nodes with their values and their noise, or an ensemble with the truth."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, as_floats, as_labels
from gmrf_enkf._labels._axes import Axes, Axis, arrange, order_of, permutation
from gmrf_enkf._labels._containers import Labelled, is_labelled, like, named_members, read, square
from gmrf_enkf._labels._coordinates import LENGTH, ON_THE_SPHERE, Coordinate, unit_of
from gmrf_enkf._labels._tables import Column, converted, paired, read_places


class Entries:
    """A list of entries, with every set of labels that they are known by. Each argument that joins adds its own."""

    def __init__(self, what: str, *known: Axis) -> None:
        self._what = what
        self.known = list(known)

    def join(self, values: Any, name: str) -> Any:
        """Return labelled values as an array whose first axis follows the entries. Other values come back untouched."""
        if not (is_labelled(values) or isinstance(values, Labelled)):
            return values
        if not (data := read(values, name)).axes:
            return data.array
        order = order_of(data.axes[0], self._by_trust(), name, self._what)
        self.known.insert(0, data.axes[0].taken(order))
        return data.array if order is None else data.array.take(order, 0)

    def join_matrix(self, matrix: Any, name: str) -> Any:
        """Return a matrix with a row and a column for each entry, in the order of the entries."""
        array, axis = square(matrix, self._by_trust(), name, self._what)
        self.known.insert(0, axis)
        return array

    def _by_trust(self) -> list[Axis]:
        return sorted(self.known, key=lambda axis: not axis.firm)


def by_node(nodes: Any) -> Entries:
    """Return entries that are known by these nodes' labels, and by their index if they are a Series."""
    entries = Entries("nodes", Axis(None, as_labels(nodes)))
    if is_labelled(nodes):
        entries.known.insert(0, read(nodes, "nodes").axes[0])
    return entries


def in_dimensions(coordinates: Any, spherical: bool) -> Any:
    """Read a graph's places. Named columns are described, and on the sphere degrees east and north come first."""
    data = read_places(coordinates)
    if not (isinstance(data, Labelled) and data.axes and data.axes[-1].described):
        return data
    columns = [Coordinate(*each) for each in data.axes[-1].described]
    if not spherical or len(columns) < 2:
        return _in_one_unit(data, columns)
    order = paired(ON_THE_SPHERE, columns, from_last=False, ordered=False)
    order += [column for column in range(len(columns)) if column not in order]
    values = data.array[..., order]
    given = [Column(columns[column], values[..., position].ravel()) for position, column in enumerate(order[:2])]
    degrees = converted([Column(own, np.zeros(1)) for own in ON_THE_SPHERE], given, insisted=False)
    values[..., :2] = degrees.reshape(values[..., :2].shape)
    described = [own._replace(name=column.coordinate.name) for own, column in zip(ON_THE_SPHERE, given, strict=True)]
    axis = Axis.of(described + [columns[column] for column in order[2:]])._replace(name=data.axes[-1].name)
    return Labelled(values, (*data.axes[:-1], axis), data.table)


def _in_one_unit(data: Labelled, columns: list[Coordinate]) -> Labelled:
    """Convert all lengths to the units of the first, since distances mix them."""
    lengths = [position for position, column in enumerate(columns) if unit_of(column.units)[0] == LENGTH]
    values = data.array.copy()
    for position in lengths[1:]:
        units = columns[lengths[0]].units
        values[..., position] *= unit_of(columns[position].units)[1] / unit_of(units)[1]
        columns[position] = columns[position]._replace(units=units)
    return Labelled(values, (*data.axes[:-1], Axis.of(columns)._replace(name=data.axes[-1].name)), data.table)


def rows_as(values: Any, known: Axes, name: str, other: str) -> tuple[Any, Any]:
    """Return values with their rows in the known order, and the index that puts such rows back."""
    if not is_labelled(values) or not (data := read(values, name)).axes:
        return values, slice(None)
    order = order_of(data.axes[0], known, name, other)
    return (data.array, slice(None)) if order is None else (data.array[order], np.argsort(order))


def by_rows(matrix: Any, values: Any, name: str) -> Any:
    """Turn a labelled matrix so that the dimension which it shares with a vector of values comes first."""
    if not (is_labelled(matrix) and is_labelled(values)):
        return matrix
    data = read(matrix, name)
    along = [axis.name for axis in read(values, "values").axes]
    names = [axis.name for axis in data.axes]
    return data.transposed() if len(names) == 2 and along == names[1:] and names[1] not in (None, names[0]) else data


def named_rows(coordinates: Any, labels: Any, spherical: bool) -> tuple[Any, Any, Axes, Axes]:
    """Order a graph's coordinates as its labels. Return both, and the axes of its nodes and of its dimensions."""
    entries, labels = _of_labels(labels)
    coordinates = in_dimensions(coordinates, spherical)
    dimensions = coordinates.axes[1:] if is_labelled(coordinates) else ()
    return entries.join(coordinates, "coordinates"), labels, _source(entries, labels), dimensions


def named_matrix(matrix: Any, labels: Any, coordinates: Any) -> tuple[Any, Any, Any, Axes]:
    """Put an adjacency matrix, its labels and its coordinates in one order. Also return the axis of its nodes."""
    entries, labels = _of_labels(labels)
    matrix = entries.join_matrix(matrix, "matrix")
    return matrix, labels, entries.join(coordinates, "coordinates"), _source(entries, labels)


def _of_labels(labels: Any) -> tuple[Entries, Any]:
    if labels is None:
        return Entries("the nodes"), None
    labels = labels if hasattr(labels, "__array__") else list(labels)
    return by_node(labels), labels


def _source(entries: Entries, labels: Any) -> Axes:
    """Return the axis that a graph remembers from its input, which it does only if it has no labels of its own."""
    firm = [axis._replace(name=None) for axis in entries.known if axis.firm and axis.labels is not None]
    return (firm[-1],) if firm and labels is None else ()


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
