"""Aligning the labels of an observation's arguments: its values, its noise, its operator and its nodes.

Arguments that are labelled are aligned with each other at once. Labels that only a graph or an ensemble can order are
kept until then.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_flags, as_floats, as_labels, as_sequence
from gmrf_enkf._domains._composite import part_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._alignment import in_order
from gmrf_enkf._labels._axes import Axes, Axis, arrange, order_of, order_of_members, permutation
from gmrf_enkf._labels._containers import Labelled, is_labelled, like, read
from gmrf_enkf._labels._entries import Entries, by_rows, member_axis

GivenNoise = dict[str, Any]


def join_values(entries: Entries, values: Any, noise: GivenNoise) -> tuple[Labelled, GivenNoise]:
    """Put the values and the noise in the order of the entries. A grid of values keeps its own order, for both."""
    data = _upright(read(values, "values"))
    if data.axes and data.array.size != len(data.array):
        return data, {name: like(given, [data.axes], name, "values") for name, given in noise.items()}
    if data.axes:
        data = Labelled(entries.join(data, "values"), (entries.known[0], *data.axes[1:]), data.table)
    return data, {name: _join_noise(entries, given, name) for name, given in noise.items()}


def _upright(data: Labelled) -> Labelled:
    """Turn a table's single row into a column, so that it counts as a vector too."""
    return data.transposed() if len(data.axes) == 2 and len(data.array) == 1 < data.array.size and data.table else data


def _join_noise(entries: Entries, given: Any, name: str) -> Any:
    """Put labelled noise, a vector or a matrix, in the order of the entries."""
    if not is_labelled(given):
        return given
    data = _upright(read(given, name))
    is_matrix = data.array.ndim == 2 and data.array.shape[1] > 1
    return entries.join_matrix(data, name) if is_matrix else entries.join(data, name)


def numbered(shape: tuple[int, ...], axes: Axes, table: bool) -> Labelled:
    """Return 0, 1, 2, … under these labels. Arranging that array shows where each entry goes."""
    return Labelled(np.arange(np.prod(shape)).reshape(shape), axes, table)


def join_operator(entries: Entries, H: Any, values: Labelled) -> tuple[Any, Labelled | None]:
    """Return H with its rows in the order of the entries, and its columns numbered under their labels."""
    if not is_labelled(H):
        return H, None
    data = read(by_rows(H, values, "H"), "H")
    columns = numbered(data.array.shape[-1:], data.axes[-1:], data.table)
    return entries.join(data, "the rows of H") if len(data.axes) == 2 else data.array, columns


def observes_each_node(H: sp.csr_array) -> bool:
    """Return whether each row i of H is chiefly about node i, so that the rows lie as a state does."""
    if H.shape[0] != H.shape[1] or H.nnz == 0:
        return False
    return bool((np.abs(H.diagonal()) >= abs(H).max(axis=1).toarray().ravel()).all() and H.diagonal().all())


class Mask(NamedTuple):
    """A boolean mask of nodes, held as each True entry's number among the values, and −1 elsewhere.

    `pending` holds the labels of the values, or else of the noise, where only the graph can tell what they mean.
    """

    numbers: Labelled
    pending: Axis
    values_are_labelled: bool

    def columns(self, domain: Domain, frame: Axes, used: Ints) -> Ints:
        """Return the column of each value that is `used`."""
        numbers = np.array(in_order(domain, self.numbers, "the boolean mask", frame))
        if self.pending.labels is not None and numbers.shape == (len(domain),):
            chosen = np.flatnonzero(numbers >= 0)
            references = [axes[0].taken(chosen) for axes in (*domain.references((self.pending,), True), frame) if axes]
            order = order_of(self.pending, [], "values or their noise", "the nodes that the mask chooses", references)
            if order is not None and not self.values_are_labelled:
                raise ValueError("The noise's labels are in another order than the mask's nodes. Label the values too.")
            numbers[chosen] = numbers[chosen] if order is None else order
        wanted = np.isin(numbers, used)
        return domain.flagged(wanted)[np.argsort(numbers[wanted])]


def join_mask(nodes: Any, flags: Bools, values: Any, noise: GivenNoise) -> tuple[Mask, Labelled, GivenNoise]:
    """Return the mask, and the values and the noise in the order of its True entries."""
    given, data = read(nodes, "nodes"), read(values, "values")
    if len(data.axes) == len(given.axes) > 1:
        data = Labelled(like(data, [given.axes], "values", "the boolean mask"), given.axes)
    chosen = _chosen(given.axes, flags) if any(map(is_labelled, (data, *noise.values()))) else Axis()
    entries = Entries("the nodes that the mask chooses", listed=[chosen])
    data, noise = join_values(entries, data, noise)
    pending = next((axis for axis in entries.known[::-1] if axis.firm and axis.labels is not None), Axis())
    pending = pending if permutation(pending, chosen) is None else Axis()
    numbers = np.where(flags, np.cumsum(flags).reshape(flags.shape) - 1, -1)
    return Mask(Labelled(numbers, given.axes, given.table), pending, bool(data.axes and data.axes[0].firm)), data, noise


def _chosen(axes: Axes, flags: Bools) -> Axis:
    """Return the labels of a mask's True entries. On a grid they are tuples, as stacking makes them."""
    if len(axes) == 1:
        return axes[0].taken(np.flatnonzero(flags))
    if not axes or any(axis.labels is None for axis in axes):
        return Axis()
    cells = itertools.product(*(axis.labels or () for axis in axes))
    return Axis(None, list(itertools.compress(cells, flags.flat)))


# ----------------------------------------------------------------------------------------------------------------------
# What a user's simulator predicts for a non-linear observation, and where its values lie.


class Predictor(NamedTuple):
    """The source of a non-linear observation's predictions, and where its values lie.

    `source` is the user's function, an array of its results, or None. `shape` and `axes` are those of the values, and
    `at` holds their nodes' labels or a mask.
    """

    source: Any
    shape: tuple[int, ...]
    axes: Axes
    at: Any
    variable: Hashable
    is_clean: bool = False  # whether the result is known to hold no fill value

    @staticmethod
    def of(predict: Any, values: Labelled, at: Any, variable: Hashable) -> Predictor:
        """Check the user's ``predict`` and ``at``. An array of predictions is copied."""
        found = Predictor(predict, values.array.shape, values.axes, _as_nodes(at, values), variable)
        if predict is None or callable(predict):
            return found
        data = read(predict, "predict")
        data = data._replace(array=np.array(as_floats(data.array, "predict")))
        found.arranged(data, "predict", Axis(), None)
        return found._replace(source=data)

    def columns(self, domain: Domain) -> Ints:
        """Return the node of each value, or −1."""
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
        """Return the predictions, of the shape (count, values), for an ensemble whose members lie along this axis."""
        if self.source is None:
            raise ValueError("This observation's predict is None, so only HistoryMatch.tell can give its predictions")
        if not callable(self.source):
            return self.arranged(self.source, "predict", members, count)
        if (result := self.source(ensemble)) is None:
            raise ValueError("predict returned None, but must return an array of the shape (members, values)")
        return self.arranged(read(result, "What predict returned"), "What predict returned", members, count)

    def arranged(self, data: Labelled, name: str, members: Axis, count: int | None) -> Floats:
        """Align predictions with the members and the values, and refuse a wrong shape."""
        size = int(np.prod(self.shape))
        if data.axes:
            named = [dim for dim, axis in enumerate(data.axes) if axis.name == members.name is not None]
            leading = named or [0 if data.table and not self.axes else member_axis(data, self.axes)]
            arrangement = arrange(data.axes, leading, [self.axes], name, "values")
            order = order_of_members(data.axes[leading[0]], members, "the members of the predictions", "the ensemble")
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


def _as_nodes(at: Any, values: Labelled) -> Any:
    """Check the user's ``at``, and return it as a label for each value or as a plain mask."""
    if at is None:
        return None
    at = as_sequence(at, "at")
    if (flags := as_flags(at)) is not None:
        if is_labelled(at):
            raise ValueError(
                "at is a labelled mask, which leaves the order of the values open. Give the nodes' labels."
            )
        nodes: Any = flags.copy()
    else:
        if is_labelled(at) and values.axes:
            at = like(at, [(*values.axes[:1], *read(at, "at").axes[1:])], "at", "values")
        nodes = as_labels(at)
        order = (
            permutation(values.axes[0], Axis(None, nodes)) if len(values.axes) == 1 and values.axes[0].firm else None
        )
        if order is not None and (np.diff(order) != 1).any():
            raise ValueError(
                "values is labelled by the nodes of at, but in another order. Give both in predict's order."
            )
    if (count := len(nodes) if flags is None else flags.sum()) != values.array.size:
        raise ValueError(
            f"at has {count} nodes, but there are {values.array.size} values. Put None where there is none."
        )
    return nodes
