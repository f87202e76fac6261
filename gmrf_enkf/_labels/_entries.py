"""Arguments that run over the same entries, such as nodes with their values and their noise, brought into one order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import as_labels
from gmrf_enkf._labels._axes import Axes, Axis, arrange, order_of
from gmrf_enkf._labels._containers import Labelled, is_labelled, named_members, read, square
from gmrf_enkf._labels._coordinates import LENGTH, ON_THE_SPHERE, Coordinate, unit_of
from gmrf_enkf._labels._matching import Column, converted, paired
from gmrf_enkf._labels._tables import read_places


class Entries:
    """A list of entries, with every set of labels that they are known by. Each argument that joins adds its own."""

    def __init__(self, what: str, *known: Axis) -> None:
        self._what = what
        self.known = list(known)

    def join(self, values: Any, name: str) -> Any:
        """Labelled values as an array whose first axis follows the entries. Others come back untouched."""
        if not (is_labelled(values) or isinstance(values, Labelled)):
            return values
        if not (data := read(values, name)).axes:
            return data.array
        order = order_of(data.axes[0], self._by_trust(), name, self._what)
        self.known.insert(0, data.axes[0].taken(order))
        return data.array if order is None else data.array.take(order, 0)

    def join_matrix(self, matrix: Any, name: str) -> Any:
        """The same for a matrix with a row and a column for each entry."""
        array, axis = square(matrix, self._by_trust(), name, self._what)
        self.known.insert(0, axis)
        return array

    def _by_trust(self) -> list[Axis]:
        return sorted(self.known, key=lambda axis: not axis.firm)


def by_node(nodes: Any) -> Entries:
    """Entries that are known by these nodes' labels, and by their index if they are a Series."""
    entries = Entries("nodes", Axis(None, as_labels(nodes)))
    if is_labelled(nodes):
        entries.known.insert(0, read(nodes, "nodes").axes[0])
    return entries


def in_dimensions(coordinates: Any, spherical: bool) -> Any:
    """A graph's places. Named columns are described, and on the sphere they become degrees east and north first."""
    data = read_places(coordinates)
    if not (isinstance(data, Labelled) and data.axes and data.axes[-1].described):
        return data
    columns = [Coordinate(*each) for each in data.axes[-1].described]
    if not spherical or len(columns) < 2:
        return _in_one_unit(data, columns)
    order = paired(ON_THE_SPHERE, columns, from_last=False, ordered=False)
    order += [column for column in range(len(columns)) if column not in order]
    values = data.array[..., order]
    given = [Column(columns[column], values[..., place].ravel()) for place, column in enumerate(order[:2])]
    degrees = converted([Column(own, np.zeros(1)) for own in ON_THE_SPHERE], given, insisted=False)
    values[..., :2] = degrees.reshape(values[..., :2].shape)
    described = [own._replace(name=column.coordinate.name) for own, column in zip(ON_THE_SPHERE, given, strict=True)]
    axis = Axis.of(described + [columns[column] for column in order[2:]])._replace(name=data.axes[-1].name)
    return Labelled(values, (*data.axes[:-1], axis), data.table)


def _in_one_unit(data: Labelled, columns: list[Coordinate]) -> Labelled:
    """Lengths take the units of the first, since distances mix them."""
    lengths = [place for place, column in enumerate(columns) if unit_of(column.units)[0] == LENGTH]
    values = data.array.copy()
    for place in lengths[1:]:
        units = columns[lengths[0]].units
        values[..., place] *= unit_of(columns[place].units)[1] / unit_of(units)[1]
        columns[place] = columns[place]._replace(units=units)
    return Labelled(values, (*data.axes[:-1], Axis.of(columns)._replace(name=data.axes[-1].name)), data.table)


def rows_as(values: Any, known: Axes, name: str, other: str) -> tuple[Any, Any]:
    """Values with their rows in the known order, and the index that puts rows back."""
    if not is_labelled(values) or not (data := read(values, name)).axes:
        return values, slice(None)
    order = order_of(data.axes[0], known, name, other)
    return (data.array, slice(None)) if order is None else (data.array[order], np.argsort(order))


def by_rows(matrix: Any, values: Any, name: str) -> Any:
    """A labelled matrix, turned so that the dimension which it shares with a vector of values comes first."""
    if not (is_labelled(matrix) and is_labelled(values)):
        return matrix
    data = read(matrix, name)
    along = [axis.name for axis in read(values, "values").axes]
    names = [axis.name for axis in data.axes]
    return data.transposed() if len(names) == 2 and along == names[1:] and names[1] not in (None, names[0]) else data


def named_rows(coordinates: Any, labels: Any, spherical: bool) -> tuple[Any, Any, Axes, Axes]:
    """A graph's coordinates in the order of its labels; those; and what its nodes and its dimensions are known by."""
    entries, labels = _of_labels(labels)
    coordinates = in_dimensions(coordinates, spherical)
    dimensions = coordinates.axes[1:] if is_labelled(coordinates) else ()
    return entries.join(coordinates, "coordinates"), labels, _source(entries, labels), dimensions


def named_matrix(matrix: Any, labels: Any, coordinates: Any) -> tuple[Any, Any, Any, Axes]:
    """An adjacency matrix, its labels and its coordinates in one order, and what its nodes are known by."""
    entries, labels = _of_labels(labels)
    matrix = entries.join_matrix(matrix, "matrix")
    return matrix, labels, entries.join(coordinates, "coordinates"), _source(entries, labels)


def _of_labels(labels: Any) -> tuple[Entries, Any]:
    if labels is None:
        return Entries("the nodes"), None
    labels = labels if hasattr(labels, "__array__") else list(labels)
    return by_node(labels), labels


def _source(entries: Entries, labels: Any) -> Axes:
    """Only a graph without labels of its own remembers those of its input."""
    firm = [axis._replace(name=None) for axis in entries.known if axis.firm and axis.labels is not None]
    return (firm[-1],) if firm and labels is None else ()


def trailing(values: Any, ndim: int | None, references: Callable[[Axes, bool], list[Axes]], name: str) -> Any:
    """Labelled values as an array whose last `ndim` axes, or all of them, follow their references."""
    if not is_labelled(values):
        return values
    data = read(values, name)
    members = named_members(data.axes) if ndim else []
    rest = [dim for dim in range(len(data.axes)) if dim not in members]
    leading = sorted(members + rest[:-ndim]) if ndim else []
    state = tuple(axis for dim, axis in enumerate(data.axes) if dim not in leading)
    return arrange(data.axes, leading, references(state, data.table), name, "the graph").apply(data.array)
