"""An observation as it was given, before a graph and an ensemble's labels tell which columns it sees."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, rows_of
from gmrf_enkf._domains._composite import Variables, part_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._ensembles._alignment import frame_of, in_order
from gmrf_enkf._ensembles._forms import private_copy
from gmrf_enkf._ensembles._in_memory import AnyMembers
from gmrf_enkf._labels._axes import Axes, Axis, Frames, UnrelatedLabelsError, axes_from, own_frame, plain_axes
from gmrf_enkf._labels._containers import Labelled, labelled_from, plain_labelled
from gmrf_enkf.observations._arguments import Mask, Predictor
from gmrf_enkf.observations._counts import FAMILIES, Counts
from gmrf_enkf.observations._data import LinearData, Noise


class Outside(NamedTuple):
    """The values that were left out because they lie outside the graph: their indices, values and noise levels."""

    numbers: Ints
    values: Floats
    std: Floats


@dataclass(frozen=True, eq=False)
class Unplaced:
    """An observation as the user gave it. `on` turns it into linear data on a graph.

    The operator is either `data.H`, or one of `nodes`, `terms` and `predictor`. In those three cases `data.H` has no
    columns.
    """

    data: LinearData
    variable: Hashable = None
    nodes: Any = None  # the labels of the observed nodes, or a `Mask`
    columns: Labelled | None = None  # H's columns, numbered under their labels
    as_state: tuple[Labelled, sp.csr_array] | None = None  # labelled values, one per node, numbered; and all of H
    predictor: Predictor | None = None
    origin: Unplaced | None = None  # the observation before `Observation.on`, for an ensemble's labels to order
    outside: Outside | None = None
    withheld: bool = False
    terms: tuple[Unplaced, ...] = ()  # one for each variable, whose H add up
    counts: Counts | None = None  # their distribution, in the place of the noise of `data`
    interpolated: bool = False  # whether the rows of H stand for places between nodes
    labels: Axes = ()  # of the values, if they were a labelled vector

    def as_missing(self) -> Unplaced:
        """Return this observation with every value missing, so that later observations keep their numbers."""
        nothing = self.data.only(np.empty(0, np.int64), sp.csr_array((0, 0)))
        return Unplaced(replace(nothing, missing=self.data.given), nodes=[])

    def on(self, domain: Domain, frame: Axes) -> LinearData:
        """Return the data with a column of H for each node. `frame` holds the labelled axes of one member."""
        if self.predictor is not None:
            raise TypeError("A non-linear observation needs an ensemble to predict it, so only a filter can use it")
        if self.origin is not None and (frame or isinstance(frame, Frames)):
            return self.origin.on(domain, frame)
        if self.terms:
            first, *others = (term.on(domain, frame).H for term in self.terms)
            return replace(self.data, H=sum(others, first))
        if self.variable is None:
            return self._on_whole(domain, frame)
        part, span = part_of(domain, self.variable)
        return self._on_whole(part, own_frame(frame, self.variable)).moved(span.start, len(domain))

    def predictions(self, domain: Domain, ensemble: Any) -> Floats:
        """Return what each member predicts for the values in use, in the shape (members, values)."""
        form = AnyMembers(ensemble, domain)
        if self.predictor is None:
            linear = (self.on(domain, form.layout.frame).H @ form.values.T).T
            return linear if self.counts is None else self.counts.expected(linear)
        return self.predictor(private_copy(ensemble), form.members, form.count)[:, self.data.numbers]

    def _on_whole(self, domain: Domain, frame: Axes) -> LinearData:
        """Place the observation on a domain that is all that it sees: the whole state, or its one variable."""
        H = self._aligned(domain, frame) if self.nodes is None else self._of_nodes(domain, frame)
        if H.shape[1] == len(domain):
            return self.data if H is self.data.H else replace(self.data, H=H)
        if domain.array is not None and H.shape[1] == domain.array.mask.size:
            return replace(self.data, H=self._on_active_cells(H, domain.array))
        hint = ". If they are one variable's, name it with variable=." * isinstance(domain, Variables)
        hint += f" of {self.variable!r}" * (self.variable is not None)
        raise ValueError(f"H has {H.shape[1]} columns, but must have one for each of the {len(domain)} nodes{hint}")

    def _of_nodes(self, domain: Domain, frame: Axes) -> sp.csr_array:
        """Return the H that picks the observed nodes out of the state."""
        if isinstance(self.nodes, Mask):
            columns = self.nodes.columns(domain, frame, self.data.numbers)
        else:
            try:
                columns = domain.indices(self.nodes)
            except ValueError as error:
                raise ValueError(f"An observation is at an unknown node: {error}") from None
        count = len(self.data)
        return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, len(domain)))

    def _aligned(self, domain: Domain, frame: Axes) -> sp.csr_array:
        """Return H with its columns in the nodes' order, if its columns or its values were labelled."""
        if self.columns:
            return self.data.H[:, in_order(domain, self.columns, "the columns of H", frame)].sorted_indices()
        if self.as_state:
            numbers, whole = self.as_state
            with suppress(UnrelatedLabelsError):  # The values then have names of their own, and H says what they see.
                return whole[np.argsort(in_order(domain, numbers, "values", frame), axis=None)[self.data.numbers]]
        return self.data.H

    def _on_active_cells(self, H: sp.csr_array, grid: Grid) -> sp.csr_array:
        """Reduce an H that has a column for every cell of a masked lattice to the active cells."""
        columns = grid.nodes_at(H.indices)
        masked = columns < 0
        if masked.any():
            cell = tuple(map(int, np.unravel_index(H.indices[masked.argmax()], grid.shape)))
            number = self.data.numbers[rows_of(H.indptr)[masked.argmax()]]
            raise ValueError(
                f"Observation {number} touches the masked cell {cell}. Leave it out, or change its row of H."
            )
        found = sp.csr_array((H.data, columns, H.indptr), (H.shape[0], len(grid)), copy=True)
        found.sum_duplicates()
        return found

    def plain(self) -> dict[str, Any]:
        """Describe the observation by builtin types and arrays, for a pickle."""
        data = self.data
        nodes = self.nodes
        predictor = self.predictor
        source = predictor and predictor.source
        source = plain_labelled(source) if isinstance(source, Labelled) else source
        return {
            "data": (data.values, data.H, tuple(data.noise), data.numbers, data.missing),
            "variable": self.variable,
            "nodes": None if isinstance(nodes, Mask) else nodes,
            "mask": (plain_labelled(nodes[0]), tuple(nodes[1]), nodes[2]) if isinstance(nodes, Mask) else None,
            "columns": self.columns and plain_labelled(self.columns),
            "as_state": self.as_state and (plain_labelled(self.as_state[0]), self.as_state[1]),
            "predictor": predictor and (source, predictor.shape, plain_axes(predictor.axes), *predictor[3:]),
            "origin": self.origin and self.origin.plain(),
            "outside": self.outside and tuple(self.outside),
            "withheld": self.withheld,
            "terms": [term.plain() for term in self.terms],
            "counts": self.counts and (self.counts.name, *[*vars(self.counts).values()][1:]),
            "link": self.counts and self.counts.link,
            "interpolated": self.interpolated,
            "labels": plain_axes(self.labels),
        }

    @staticmethod
    def from_plain(state: dict[str, Any]) -> Unplaced:
        """Make the observation again from what `plain` returned, in this or an earlier format."""
        values, H, noise, numbers, missing = state["data"]
        mask = state["mask"]
        predictor = state["predictor"]
        if predictor:
            source, shape, axes, *rest = predictor
            predictor = Predictor(
                labelled_from(source) if isinstance(source, tuple) else source, shape, axes_from(axes), *rest
            )
        return Unplaced(
            LinearData(values, H, Noise(*noise), numbers, missing),
            state["variable"],
            Mask(labelled_from(mask[0]), Axis(*mask[1]), mask[2]) if mask else state["nodes"],
            state["columns"] and labelled_from(state["columns"]),
            state["as_state"] and (labelled_from(state["as_state"][0]), state["as_state"][1]),
            predictor,
            state["origin"] and Unplaced.from_plain(state["origin"]),
            state.get("outside") and Outside(*state["outside"]),
            state.get("withheld", False),
            tuple(map(Unplaced.from_plain, state.get("terms", ()))),
            FAMILIES[state["counts"][0], state.get("link", "log")](values, *state["counts"][1:])
            if state.get("counts")
            else None,
            state.get("interpolated", False),
            axes_from(state.get("labels", ())),
        )


def placed_on(parts: list[Unplaced], domain: Domain, frame: Axes) -> list[LinearData]:
    """Place each observation on a domain. If there is no frame, the first labelled mask's axes serve as one."""
    if not frame and not isinstance(frame, Frames):
        masks = (part.nodes for part in parts if isinstance(part.nodes, Mask) and part.variable is None)
        frame = next((frame_of(domain, mask.numbers, "the boolean mask") for mask in masks if mask.numbers.axes), ())
    return [part.on(domain, frame) for part in parts]


def selected(parts: list[Unplaced], wanted: Callable[[Unplaced], bool]) -> list[Unplaced]:
    """Keep the observations that are `wanted`, and make all the values of the others missing."""
    return [part if wanted(part) else part.as_missing() for part in parts]
