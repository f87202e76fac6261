"""What a user's simulator predicts for a non-linear observation, and where its values lie."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, as_flags, as_floats, as_labels
from gmrf_enkf._labels._axes import Axes, Axis, arrange, order_of, permutation
from gmrf_enkf._labels._containers import Labelled, is_labelled, like, read
from gmrf_enkf._labels._truth import member_axis
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import part_of


class Predictor(NamedTuple):
    """A function, its result or None; the shape and the axes of the values; and their nodes' labels, or a mask."""

    source: Any
    shape: tuple[int, ...]
    axes: Axes
    at: Any
    variable: Hashable
    is_clean: bool = False  # whether the result is known to hold no fill value

    @staticmethod
    def of(predict: Any, values: Labelled, at: Any, variable: Hashable) -> "Predictor":
        found = Predictor(predict, values.array.shape, values.axes, _as_places(at, values), variable)
        if predict is None or callable(predict):
            return found
        data = read(predict, "predict")
        data = data._replace(array=np.array(as_floats(data.array, "predict")))
        found.arranged(data, "predict", Axis(), None)
        return found._replace(source=data)

    def columns(self, domain: Domain) -> Ints:
        """The node of each value, or −1."""
        columns = np.full(int(np.prod(self.shape)), -1)
        part, span = (domain, slice(0, None)) if self.variable is None else part_of(domain, self.variable)
        if self.at is not None:
            try:
                if isinstance(self.at, list):
                    placed = [label is not None for label in self.at]
                    columns[placed] = span.start + part.find([label for label in self.at if label is not None])
                else:
                    columns[:] = span.start + part.indices(self.at)
            except ValueError as error:
                raise ValueError(f"An observation is at an unknown node: {error}") from None
        return columns

    def __call__(self, ensemble: Any, members: Axis, count: int) -> Floats:
        """The predictions for an ensemble whose members lie along this axis, of the shape (count, values)."""
        if self.source is None:
            raise ValueError("This observation's predict is None, so only HistoryMatch.tell can give its predictions")
        if not callable(self.source):
            return self.arranged(self.source, "predict", members, count)
        if (result := self.source(ensemble)) is None:
            raise ValueError("predict returned None, but must return an array of the shape (members, values)")
        return self.arranged(read(result, "What predict returned"), "What predict returned", members, count)

    def arranged(self, data: Labelled, name: str, members: Axis, count: int | None) -> Floats:
        size = int(np.prod(self.shape))
        if data.axes:
            named = [dim for dim, axis in enumerate(data.axes) if axis.name == members.name is not None]
            leading = named or [0 if data.table and not self.axes else member_axis(data, self.axes)]
            arrangement = arrange(data.axes, leading, [self.axes], name, "values")
            order = order_of(data.axes[leading[0]], [members], "the members of the predictions", "the ensemble")
            data = data.arranged(arrangement._replace(orders=(order, *arrangement.orders[1:])))
        array = as_floats(data.array, name)
        shapes = {self.shape, (size,), *[()] * (size == 1)}
        if count is None and data.axes:  # Only the ensemble can tell which axis holds the members.
            return array
        if array.ndim == 0 or array.shape[1:] not in shapes or count not in (None, len(array)):
            hint = " It looks transposed." * (
                array.ndim == 2 and len(array) == size and count in (None, array.shape[1])
            )
            hint += " It must hold every member, not one." * (array.shape in shapes)
            raise ValueError(
                f"{name} has the shape {array.shape}, but must have ({count or 'members'}, {size}): a row for each "
                f"member, and a column for each value.{hint}"
            )
        return array.reshape(len(array), size)


def _as_places(at: Any, values: Labelled) -> Any:
    """A label for each value, or a plain mask."""
    if at is None:
        return None
    if isinstance(at, str) or not isinstance(at, Iterable):
        raise TypeError(f"at must be a sequence of labels, not {at!r}. Put a single label in a list.")
    at = at if hasattr(at, "__array__") else list(at)
    if (flags := as_flags(at)) is not None:
        if is_labelled(at):
            raise ValueError(
                "at is a labelled mask, which leaves the order of the values open. Give the nodes' labels."
            )
        places: Any = flags.copy()
    else:
        if is_labelled(at) and values.axes:
            at = like(at, [(*values.axes[:1], *read(at, "at").axes[1:])], "at", "values")
        places = as_labels(at)
        order = (
            permutation(values.axes[0], Axis(None, places)) if len(values.axes) == 1 and values.axes[0].firm else None
        )
        if order is not None and (np.diff(order) != 1).any():
            raise ValueError(
                "values is labelled by the nodes of at, but in another order. Give both in predict's order."
            )
    if (count := len(places) if flags is None else flags.sum()) != values.array.size:
        raise ValueError(
            f"at has {count} nodes, but there are {values.array.size} values. Put None where there is none."
        )
    return places
