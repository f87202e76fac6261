"""The names and labels of an array's axes, and the rearrangement that makes them agree with another's."""

import re
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmrf_enkf._arrays import Ints
from gmrf_enkf._labels._coordinates import Coordinate

_SHOWN = 3
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_BY_POSITION = "or pass a plain array to go by position."


class UnrelatedLabelsError(ValueError):
    """Two axes that must be paired have no label in common."""


class Axis(NamedTuple):
    """The name and the labels of one axis of an array.

    Labels that are not `firm` only count the entries, as a default index does. They serve as labels beside an axis that
    holds the same whole numbers, and as positions beside any other.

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


def node_labels(axes: Axes) -> Sequence[Hashable] | None:
    """Return the labels of a single axis if they can name nodes: they are distinct, and no measured coordinates."""
    labels = axes[0].labels if len(axes) == 1 and axes[0].firm else None
    is_fit = (
        labels is not None
        and len(set(labels)) == len(labels)
        and not any(isinstance(each, float) and each % 1 for each in labels)
    )
    return labels if is_fit else None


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
    dims = next((found for reference in references if (found := _matched_dims(axes, rest, reference))), rest)
    orders = [order_of(axes[dim], [each[i] for each in references], name, other) for i, dim in enumerate(dims)]
    return Arrangement((*leading, *dims), (*[None] * len(leading), *orders))


def _matched_dims(axes: Axes, dims: list[int], reference: Axes) -> list[int]:
    """Order the dimensions as the reference has them, with others in between. If none matches, the list is empty.

    A dimension is recognised by its name, or else by labels that only one of the reference's axes has.
    """
    names = [None if axis.name is None else plain_label(axis.name) for axis in reference]
    found = {
        names.index(key): dim
        for dim in dims
        if axes[dim].name is not None and names.count(key := plain_label(axes[dim].name)) == 1
    }
    rest = [dim for dim in dims if dim not in found.values()]
    for dim in [dim for dim in rest if axes[dim].firm and len(rest) > 1]:
        alike = [i for i, axis in enumerate(reference) if axis.firm and permutation(axes[dim], axis) is not None]
        if len(alike) == 1:
            found.setdefault(alike[0], dim)
    others = iter(dim for dim in dims if dim not in found.values())
    return [found[i] if i in found else next(others) for i in range(len(dims))] if found else []


def order_of(axis: Axis, references: Iterable[Axis], name: str, other: str, listed: Sequence[Axis] = ()) -> Ints | None:
    """Return where on the axis each label of the first matching reference is, or None if the axis stays as it is.

    An axis whose labels match none of the references is refused, unless one of the two only counts its entries.
    `listed` holds labels that the user gave as a plain list, such as the observed nodes. The axis may carry those too,
    but need not, since a list also goes with it by position. Errors speak of `name` and `other`.
    """
    if axis.labels is None:
        return None
    known = [reference for reference in references if reference.labels is not None]
    optional = [reference for reference in listed if reference.labels is not None]
    for reference in sorted(known + optional, key=lambda each: axis.firm and not each.firm):
        if (order := permutation(axis, reference)) is None:
            continue
        if (np.diff(order) == 1).all():
            return None
        if not axis.firm and any(reference is each for each in optional):
            raise ValueError(
                f"The default index of {name} holds the same numbers as {other}, in another order, so it could mean "
                f"labels or positions. Name the index to go by its labels, {_BY_POSITION}"
            )
        return order
    for reference in [each for each in known + optional if axis.firm and each.firm]:
        _refuse_overlap(list(axis.labels), list(reference.labels or ()), _describe(axis, name), other)
    for reference in [each for each in known if axis.firm and each.firm]:
        _refuse_unrelated(list(axis.labels), list(reference.labels or ()), _describe(axis, name), other)
    return None


def order_of_members(axis: Axis, members: Axis, name: str, other: str) -> Ints | None:
    """Return the `order_of` one array's members beside another's. A default index may only count the model's runs."""
    return order_of(axis, [members], name, other) if axis.firm else order_of(axis, [], name, other, [members])


def plain_label(label: Any) -> str:
    """Return what a label has in common with its other spellings: in any letter case, and as a number or as text."""
    if isinstance(label, tuple):
        return f"({', '.join(map(plain_label, label))})"
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip().casefold()
    if not _NUMBER.fullmatch(text):
        return text
    digits = f"{Decimal(text):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def permutation(axis: Axis, reference: Axis) -> Ints | None:
    """Return where on the axis each of the reference's labels is, or None unless the two match one to one."""
    if axis.labels is None or reference.labels is None or len(axis.labels) != len(reference.labels):
        return None
    labels, wanted = list(axis.labels), list(reference.labels)
    if labels == wanted:
        return np.arange(len(labels))
    if not axis.firm and any(isinstance(label, float) for label in wanted):  # Those are coordinates, and not labels.
        return None
    for spelling in (None, str, plain_label):
        have, want = (each if spelling is None else map(spelling, each) for each in (labels, wanted))
        positions = {label: position for position, label in enumerate(have)}
        order = np.array([positions.get(label, -1) for label in want])
        if np.array_equal(np.sort(order), np.arange(len(labels))):
            return order
    return _of_coordinates(labels, wanted)


def _of_coordinates(labels: list[Any], wanted: list[Any]) -> Ints | None:
    """Match numeric labels that differ only by rounding, as in single and double precision."""
    if not _are_numbers(labels + wanted):
        return None
    have, want = np.argsort(labels), np.argsort(wanted)
    first, second = np.array(labels, float)[have], np.array(wanted, float)[want]
    rounding = 0.01 * np.diff(second).min() if len(second) > 1 else 1e-6 * np.abs(second)
    return have[np.argsort(want)] if (np.abs(first - second) < rounding).all() else None


def _are_numbers(labels: list[Any]) -> bool:
    return all(issubclass(kind, Real) for kind in set(map(type, labels)))


def _refuse_overlap(labels: list[Any], wanted: list[Any], name: str, other: str) -> None:
    """Refuse labels that match the wanted ones only in part, or not one to one."""
    have, want = (set(map(plain_label, each)) for each in (labels, wanted))
    if have & want:
        extra = [label for label in labels if plain_label(label) not in want]
        lacking = [label for label in wanted if plain_label(label) not in have]
        faults = [f"{verb} {_some(found)}" for verb, found in (("lacks", lacking), ("also has", extra)) if found]
        raise ValueError(
            f"The labels of {name} match those of {other} only in part: it {' and '.join(faults or ['repeats some'])}. "
            f"Select the right labels, {_BY_POSITION}"
        )


def _refuse_unrelated(labels: list[Any], wanted: list[Any], name: str, other: str) -> None:
    """Refuse labels that have nothing in common with the wanted ones. Beside names, 0, 1, 2, … only count."""
    for first, second in (labels, wanted), (wanted, labels):
        if first == [*range(len(first))] and not any(_NUMBER.fullmatch(plain_label(label)) for label in second):
            return
    raise UnrelatedLabelsError(
        f"The labels of {name} ({_some(labels)}) are not those of {other} ({_some(wanted)}). Give both the same labels "
        f"or coordinates, {_BY_POSITION}"
    )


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
