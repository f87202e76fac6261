"""A state of several variables, each on its own graph, in one space."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_labels, offsets_of, read_only
from gmrf_enkf.graphs._domains._anchors import anchors, shared_columns
from gmrf_enkf.graphs._domains._domain import Collocation, Domain, VariableIndex
from gmrf_enkf.graphs._geometry._space import FLAT, undirected


class Variables(Domain):
    """The nodes of each variable in turn, labelled (name, label). A global one's label is None. See `variables`."""

    def __init__(self, parts: dict[Hashable, Domain | None], weights: sp.csr_array | None = None) -> None:
        self.parts = parts
        self.fields = {name: part for name, part in parts.items() if not isinstance(part, Numbers | None)}
        ends = offsets_of(np.array([1 if part is None else len(part) for part in parts.values()])).tolist()
        self.spans = {name: slice(*ends[number : number + 2]) for number, name in enumerate(parts)}
        fields = self.fields.values()
        self.placed = all(part.width for part in fields) and len({part.spherical for part in fields}) == 1
        self.main = max(self.fields, key=lambda name: (self.depth(name), len(self.fields[name])), default=None)
        self._set(ends[-1], self.fields[self.main].space if self.placed else FLAT, (), (), weights)
        self.has_cells = self.placed and all(part.has_cells for part in fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variables, (self.parts, self.weights)

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in self.parts) + 2
        rows = "".join(f"\n    {name!s:<{width}}{part or 'one number'}" for name, part in self.parts.items())
        return f"Graph of {len(self):,} nodes in {len(self.parts)} variable{'s' * (len(self.parts) > 1)}{rows}"

    def depth(self, name: Hashable) -> int:
        """How many dimensions a variable has."""
        return 0 if name not in self.fields else self.fields[name].width if self.placed else 1

    def span(self, name: Hashable) -> slice:
        if not isinstance(name, Hashable) or name not in self.spans:
            raise ValueError(f"The state has no variable {name!r}, but only {', '.join(map(repr, self.parts))}")
        return self.spans[name]

    def anchors(self, name: Hashable, other: Hashable, near: bool = True) -> Ints:
        """For each node of one variable, the nearest of another's. With `near`, −1 where none is close by."""
        pair = self.fields[name], self.fields[other]
        return self.memo.get(f"anchors {id(pair[0])} {id(pair[1])} {near}", lambda: anchors(*pair, near))

    def find(self, nodes: Any) -> Ints:
        labels = [(node, None) if self._is_global(node) else node for node in as_labels(nodes)]
        places: dict[Hashable, list[int]] = {}
        for place, label in enumerate(labels):
            if not (isinstance(label, tuple) and len(label) == 2 and label[0] in self.parts):
                raise ValueError(f"{self.unknown(label)}. Name the variable, as in (name, label) or with variable=.")
            places.setdefault(label[0], []).append(place)
        columns = np.empty(len(labels), np.int64)
        for name, chosen in places.items():
            part = self.parts[name]
            inner = [labels[place][1] for place in chosen]
            if part is None and (wrong := [label for label in inner if label is not None]):
                raise ValueError(f"{name!r} is one number, whose label is None and not {wrong[0]!r}")
            columns[chosen] = self.spans[name].start + (0 if part is None else part.find(inner))
        return columns

    def _is_global(self, node: Any) -> bool:
        return isinstance(node, str) and node in self.parts and self.parts[node] is None

    def labels_of(self, columns: Ints) -> list[Any]:
        labels: list[Any] = [None] * len(columns)
        for name, span in self.spans.items():
            places = np.flatnonzero((columns >= span.start) & (columns < span.stop))
            part = self.parts[name]
            inner = [None] * len(places) if part is None else part.labels_of(columns[places] - span.start)
            for place, label in zip(places.tolist(), inner, strict=True):
                labels[place] = name, label
        return labels

    def names(self, table: bool) -> list[Any]:
        return [(self.nodes, True)]

    def variable_index(self) -> VariableIndex:
        sizes = [span.stop - span.start for span in self.spans.values()]
        loose = np.repeat([name not in self.fields for name in self.parts], sizes)
        return VariableIndex(np.repeat(np.arange(len(sizes)), sizes), tuple(self.parts), loose, loose)

    def collocation(self) -> Collocation | None:
        hosts = np.full(len(self), -1)
        for name in self.fields:
            hosts[self.spans[name]] = self.anchors(name, self.main, near=False)
        return Collocation(self.fields.get(self.main, self), hosts)

    @functools.cached_property
    def coordinates(self) -> Floats | None:  # type: ignore[override]
        """What a variable lacks of them is taken from the first node of the largest."""
        if not self.placed:
            return None
        main = self.fields[self.main]
        points = np.tile(np.asarray(main.coordinates)[0], (len(self), 1))
        for name, part in self.fields.items():
            points[self.spans[name], shared_columns(main, part)] = part.coordinates
        return read_only(points)

    def edges(self) -> tuple[Ints, Ints]:
        """Those within each variable."""
        within = [np.array(part.edges(), np.int64) + self.spans[name].start for name, part in self.fields.items()]
        return tuple(np.hstack([np.empty((2, 0), np.int64), *within]))

    @functools.cached_property
    def lengths(self) -> sp.csr_array:  # type: ignore[override]
        """Each variable's own edges, and one of length 0 from each of its nodes to the largest variable's."""
        edges = [np.empty((3, 0))]
        for name, part in self.fields.items():
            first = self.spans[name].start
            own = part.lengths.tocoo()
            hosts = self.anchors(name, self.main)
            linked = np.flatnonzero(hosts >= 0)
            edges.append(np.array([own.row + first, own.col + first, own.data]))
            edges.append(np.array([linked + first, hosts[linked] + self.spans[self.main].start, 0 * linked]))
        tails, heads, lengths = np.hstack(edges)
        return undirected(len(self), tails.astype(np.int64), heads.astype(np.int64), lengths)


def in_one_space(parts: dict[Hashable, Domain | None]) -> Variables:
    """The variables, after checking that they lie beside each other."""
    for name, part in parts.items():
        if isinstance(part, Variables):
            raise TypeError(f"{name!r} has variables of its own. Put them all in one dict.")
    state = Variables(parts)
    for name, part in state.fields.items():
        if all(each.width for each in state.fields.values()) and part.spherical != state.fields[state.main].spherical:
            raise ValueError(f"Of {name!r} and {state.main!r} only one is on the sphere, so they share no space")
        if part is not state.fields[state.main] and (state.anchors(name, state.main) < 0).all():
            how = "coordinates lie far apart" if state.placed else "labels differ, and not both have coordinates"
            raise ValueError(f"{name!r} and {state.main!r} share no space: their {how}")
    return state


class Number(Domain):
    """The graph of a global variable: a single node, with the label None."""

    def __init__(self) -> None:
        super().__init__(sp.csr_array((1, 1)), [None])


class Numbers(Domain):
    """The graph of a vector of global variables: nodes without edges or places, labelled 0, 1, …"""

    def __init__(self, count: int) -> None:
        super().__init__(sp.csr_array((count, count)))

    def __repr__(self) -> str:
        return f"{len(self):,} numbers"


def part_of(domain: Domain, name: Hashable) -> tuple[Domain, slice]:
    """A variable's own graph, and its columns."""
    if not isinstance(domain, Variables):
        raise ValueError(
            f"variable={name!r} needs a state of several variables. Make one with gmrf_enkf.variables or models.stack."
        )
    span = domain.span(name)
    return domain.parts[name] or Number(), span


def spans_of(domain: Domain) -> dict[Hashable, slice]:
    """Each variable's columns. A plain graph has one, called None."""
    return domain.spans if isinstance(domain, Variables) else {None: slice(0, len(domain))}
