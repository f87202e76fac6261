"""The names and labels of an array's axes, and the rearrangement that makes them agree with another's."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmrf_enkf._arrays import Ints
from gmrf_enkf._labels._coordinates import Coordinate

_SHOWN = 3


class Axis(NamedTuple):
    """The name and the labels of one axis of an array.

    Labels that are not `firm` only count the entries, as a default index does. They never move their own array. Another
    array follows them if it matches in full, and is not refused if it does not.

    A stacked axis has tuples as its labels, and `levels` names their parts. The axis of a graph's coordinates has each
    one `described`, as the fields of a `Coordinate`, and after them any levels that were selected away.
    """

    name: Hashable = None
    labels: Sequence[Hashable] | None = None
    firm: bool = True
    levels: tuple[Hashable, ...] = ()
    described: tuple[tuple[Any, ...], ...] = ()

    @staticmethod
    def of(coordinates: Sequence[Coordinate]) -> "Axis":
        """Return the axis that describes these coordinates."""
        names = [each.name for each in coordinates if each.selected is None]
        return Axis(None, names, described=tuple(map(tuple, coordinates)))

    def taken(self, order: Ints | None) -> "Axis":
        """Return the axis with its labels in this order. None leaves it as it is."""
        if order is None or self.labels is None:
            return self
        return self._replace(labels=[self.labels[position] for position in order.tolist()])


Axes = tuple[Axis, ...]


class Frames(tuple[Axis, ...]):
    """The axes of a state of several variables: none of its own, and those of each variable in `by_name`."""

    by_name: dict[Hashable, Axes]

    def __new__(cls, by_name: dict[Hashable, Axes]) -> "Frames":
        frames = super().__new__(cls)
        frames.by_name = by_name
        return frames

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.by_name,)


def own_frame(frame: Axes, variable: Hashable) -> Axes:
    """Return one variable's axes, from the frame of a state of several."""
    return frame.by_name.get(variable, ()) if isinstance(frame, Frames) else ()


class Arrangement(NamedTuple):
    """A transposition, and then an order for each axis. None leaves an axis as it is."""

    dims: tuple[int, ...]
    orders: tuple[Ints | None, ...]

    @staticmethod
    def none(ndim: int) -> "Arrangement":
        """Return the arrangement that moves nothing."""
        return Arrangement(tuple(range(ndim)), (None,) * ndim)

    @property
    def moves(self) -> bool:
        """Whether applying it changes an array."""
        return self.dims != tuple(sorted(self.dims)) or any(order is not None for order in self.orders)

    def apply(self, array: NDArray[Any]) -> NDArray[Any]:
        """Transpose and reorder an array."""
        array = array.transpose(self.dims)
        for axis, order in enumerate(self.orders):
            array = array if order is None else np.take(array, order, axis)
        return array

    def undo(self, array: NDArray[Any]) -> NDArray[Any]:
        """Put an arranged array back as it was."""
        for axis, order in enumerate(self.orders):
            array = array if order is None else np.take(array, np.argsort(order), axis)
        return array.transpose(np.argsort(self.dims).tolist())

    def of_axes(self, axes: Axes) -> Axes:
        """Return the axes of an array after it is arranged."""
        return tuple(axes[dim].taken(order) for dim, order in zip(self.dims, self.orders, strict=True))

    def of_one(self) -> "Arrangement":
        """Return the same arrangement for one entry along what becomes the first axis, such as one member."""
        return Arrangement(tuple(dim - (dim > self.dims[0]) for dim in self.dims[1:]), self.orders[1:])


def arrange(axes: Axes, leading: Sequence[int], references: Iterable[Axes], name: str, other: str) -> Arrangement:
    """Put the `leading` axes first, and the rest as the references have them. Errors speak of `name` and `other`."""
    rest = [dim for dim in range(len(axes)) if dim not in leading]
    references = [reference for reference in references if len(reference) == len(rest)]
    dims = next((found for reference in references if (found := _by_name(axes, rest, reference))), rest)
    orders = [
        order_of(
            axes[dim], [_trusted(reference[position], axes[dim], len(rest)) for reference in references], name, other
        )
        for position, dim in enumerate(dims)
    ]
    return Arrangement((*leading, *dims), (*[None] * len(leading), *orders))


def _by_name(axes: Axes, dims: list[int], reference: Axes) -> list[int]:
    """Order the dimensions as the reference names them, with others in between. If no name matches, it is empty."""
    names = [axis.name for axis in reference]
    named = {axes[dim].name: dim for dim in dims if axes[dim].name is not None and names.count(axes[dim].name) == 1}
    others = iter(dim for dim in dims if dim not in named.values())
    return [named[name] if name in named else next(others) for name in names] if named else []


def _trusted(reference: Axis, axis: Axis, ndim: int) -> Axis:
    """Make a grid's reference axis less than firm if its name differs, since it may measure something else."""
    differ = ndim > 1 and None not in (reference.name, axis.name) and reference.name != axis.name
    return reference._replace(firm=False) if differ else reference


def order_of(axis: Axis, references: Iterable[Axis], name: str, other: str) -> Ints | None:
    """Return where on the axis each label of the first matching reference is, or None if the axis stays as it is.

    Labels that have nothing in common with the references go by position. Those that match in part are refused.
    """
    if axis.labels is None or not axis.firm:
        return None
    references = [reference for reference in references if reference.labels is not None]
    for reference in references:
        if (order := permutation(axis, reference)) is not None:
            return None if (np.diff(order) == 1).all() else order
    for reference in references:
        if reference.firm:
            _refuse_overlap(list(axis.labels), list(reference.labels or ()), _describe(axis, name), other)
    return None


def permutation(axis: Axis, reference: Axis) -> Ints | None:
    """Return where on the axis each of the reference's labels is, or None unless both hold the same labels."""
    if axis.labels is None or reference.labels is None or len(axis.labels) != len(reference.labels):
        return None
    labels, wanted = list(axis.labels), list(reference.labels)
    if labels == wanted:
        return np.arange(len(labels))
    # A file's header turns numbers into text.
    for have, want in ((labels, wanted), (map(str, labels), map(str, wanted))):
        positions = {label: position for position, label in enumerate(have)}
        order = np.array([positions.get(label, -1) for label in want])
        if np.array_equal(np.sort(order), np.arange(len(labels))):
            return order
    return _of_coordinates(labels, wanted)


def _of_coordinates(labels: list[Any], wanted: list[Any]) -> Ints | None:
    """Match numeric labels that differ only by rounding, as in single and double precision."""
    if len(labels) < 2 or not _are_numbers(labels + wanted):
        return None
    have, want = np.argsort(labels), np.argsort(wanted)
    first, second = np.array(labels, float)[have], np.array(wanted, float)[want]
    return have[np.argsort(want)] if (np.abs(first - second) < 0.01 * np.diff(second).min()).all() else None


def _are_numbers(labels: list[Any]) -> bool:
    return all(issubclass(kind, Real) for kind in set(map(type, labels)))


def _refuse_overlap(labels: list[Any], wanted: list[Any], name: str, other: str) -> None:
    """Refuse labels that match the wanted ones only in part, and coordinates that differ and run the other way."""
    have, want = {*labels, *map(str, labels)}, {*wanted, *map(str, wanted)}
    if have & want:
        extra = [label for label in labels if label not in want and str(label) not in want]
        lacking = [label for label in wanted if label not in have and str(label) not in have]
        faults = [f"{verb} {_some(found)}" for verb, found in (("lacks", lacking), ("also has", extra)) if found]
        raise ValueError(
            f"The labels of {name} match those of {other} only in part: it {' and '.join(faults or ['repeats some'])}. "
            "Select the right labels, or pass a plain array to go by position."
        )
    if len(labels) > 1 and _are_numbers(labels + wanted) and _direction(labels) * _direction(wanted) < 0:
        raise ValueError(
            f"The coordinates of {name} ({_some(labels)}) are not those of {other} ({_some(wanted)}), and run the "
            "other way. Give both the same coordinates, or pass a plain array to go by position."
        )


def _direction(numbers: list[Any]) -> int:
    """Return 1 for rising numbers, −1 for falling ones, and otherwise 0."""
    return int((np.diff(numbers) > 0).all()) - int((np.diff(numbers) < 0).all())


def _describe(axis: Axis, name: str) -> str:
    return name if axis.name is None else f"{name} along {axis.name!r}"


def _some(labels: list[Any]) -> str:
    """List the first few labels, for a message."""
    return ", ".join(map(repr, labels[:_SHOWN])) + (f" and {len(labels) - _SHOWN:,} more" * (len(labels) > _SHOWN))


def plain_axes(axes: Axes) -> Any:
    """Describe axes in builtin types, for a pickle."""
    if isinstance(axes, Frames):
        return {name: plain_axes(own) for name, own in axes.by_name.items()}
    return [tuple(axis) for axis in axes]


def axes_from(plain: Any) -> Axes:
    """Make axes again from what `plain_axes` returned."""
    if isinstance(plain, dict):
        return Frames({name: axes_from(own) for name, own in plain.items()})
    return tuple(Axis(*axis) for axis in plain)
