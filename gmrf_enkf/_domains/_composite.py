"""Graphs that are made of other graphs: a state of several variables in one space, and a product."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_labels, offsets_of, read_only, rows_of
from gmrf_enkf._domains._domain import Collocation, Domain, VariableIndex
from gmrf_enkf._domains._grid import Grid, Places
from gmrf_enkf._domains._line_graph import LineGraph, as_line_graph
from gmrf_enkf._domains._space import FLAT, Embedding, Space, periodic_tree, undirected
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._labels._coordinates import TIME, Coordinate

_AGREED = 0.9  # the part of one graph's edges that another must have, for their labels to match. A judgement.


class Variables(Domain):
    """The nodes of each variable in turn, labelled (name, label). A global one's label is None. See `variables`."""

    def __init__(self, parts: dict[Hashable, Domain | None], weights: sp.csr_array | None = None) -> None:
        self.parts = parts
        self.fields = {name: part for name, part in parts.items() if not isinstance(part, Numbers | None)}
        ends = offsets_of(np.array([1 if part is None else len(part) for part in parts.values()])).tolist()
        self.spans = {name: slice(*ends[number : number + 2]) for number, name in enumerate(parts)}
        fields = self.fields.values()
        self.placed = all(part.width for part in fields) and len({part.spherical for part in fields}) == 1
        self._ends: dict[tuple[Domain, Domain], Ints] = {
            (line, other): columns
            for line, other in itertools.permutations(dict.fromkeys(fields), 2)
            if isinstance(line, LineGraph) and not isinstance(other, LineGraph)
            if (columns := line.ends_in(other)) is not None
        }
        # The main variable is the largest, and the others are placed on it. Edges are placed on their own network.
        hosts = [name for name, part in self.fields.items() if not any(part is line for line, _ in self._ends)]
        self.main = max(hosts, key=lambda name: (self.depth(name), len(self.fields[name])), default=None)
        self._set(ends[-1], self.fields[self.main].space if self.placed else FLAT, (), (), weights)
        self.has_cells = self.placed and all(part.has_cells for part in fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variables, (self.parts, self.weights)

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in self.parts) + 2
        rows = "".join(f"\n    {name!s:<{width}}{part or 'one number'}" for name, part in self.parts.items())
        return f"Graph of {len(self):,} nodes in {len(self.parts)} variable{'s' * (len(self.parts) > 1)}{rows}"

    def depth(self, name: Hashable) -> int:
        """Return how many dimensions a variable has. A global has 0, and a field without coordinates has 1."""
        return 0 if name not in self.fields else self.fields[name].width if self.placed else 1

    def span(self, name: Hashable) -> slice:
        """Return a variable's columns, and refuse a name that is no variable's."""
        if not isinstance(name, Hashable) or name not in self.spans:
            raise ValueError(f"The state has no variable {name!r}, but only {', '.join(map(repr, self.parts))}")
        return self.spans[name]

    def anchors(self, name: Hashable, other: Hashable, near: bool = True) -> Ints:
        """Return, for each node of one variable, the nearest node of another. With `near`, −1 if none is close by.

        Between a network's edges and its nodes, that is an end of the edge, or an edge at the node.
        """
        pair = self.fields[name], self.fields[other]

        def make() -> Ints:
            if (touching := self.incidence(name, other)) is None:
                return anchors(*pair, near)
            return np.where(np.diff(touching.indptr) > 0, np.append(touching.indices, -1)[touching.indptr[:-1]], -1)

        return self.memo.get(f"anchors {id(pair[0])} {id(pair[1])} {near}", make)

    def incidence(self, name: Hashable, other: Hashable) -> sp.csr_array | None:
        """Return the signed incidence matrix, if one variable lies on a network's edges and the other on its nodes.

        It has a row for each node of `name`, and a column for each node of `other`. An entry is −1 where the network's
        node is the edge's tail, 1 where it is the head, and 0 at a loop. For any other two variables return None.
        """
        first, second = self.fields[name], self.fields[other]

        def make() -> sp.csr_array:
            line, network = (first, second) if isinstance(first, LineGraph) else (second, first)
            ends = self._ends[line, network]
            edges, sides = np.nonzero(ends >= 0)
            matrix = sp.csr_array((2.0 * sides - 1, (edges, ends[edges, sides])), (len(line), len(network)))
            return matrix if line is first else matrix.T.tocsr()

        is_pair = (first, second) in self._ends or (second, first) in self._ends
        return self.memo.get(f"incidence {id(first)} {id(second)}", make) if is_pair else None

    def find(self, nodes: Any) -> Ints:
        labels = [(node, None) if self._is_global(node) else node for node in as_labels(nodes)]
        positions: dict[Hashable, list[int]] = {}
        for position, label in enumerate(labels):
            if not (isinstance(label, tuple) and len(label) == 2 and label[0] in self.parts):
                raise ValueError(f"{self.unknown(label)}. Name the variable, as in (name, label) or with variable=.")
            positions.setdefault(label[0], []).append(position)
        columns = np.empty(len(labels), np.int64)
        for name, chosen in positions.items():
            part = self.parts[name]
            inner = [labels[position][1] for position in chosen]
            if part is None and (wrong := [label for label in inner if label is not None]):
                raise ValueError(f"{name!r} is one number, whose label is None and not {wrong[0]!r}")
            columns[chosen] = self.spans[name].start + (0 if part is None else part.find(inner))
        return columns

    def _is_global(self, node: Any) -> bool:
        return isinstance(node, str) and node in self.parts and self.parts[node] is None

    def labels_of(self, columns: Ints) -> list[Any]:
        labels: list[Any] = [None] * len(columns)
        for name, span in self.spans.items():
            positions = np.flatnonzero((columns >= span.start) & (columns < span.stop))
            part = self.parts[name]
            inner = [None] * len(positions) if part is None else part.labels_of(columns[positions] - span.start)
            for position, label in zip(positions.tolist(), inner, strict=True):
                labels[position] = name, label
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
        """Each node's place. A variable takes the coordinates that it lacks from the largest variable's first node."""
        if not self.placed:
            return None
        main = self.fields[self.main]
        points = np.tile(np.asarray(main.coordinates)[0], (len(self), 1))
        for name, part in self.fields.items():
            points[self.spans[name], shared_columns(main, part)] = part.coordinates
        return read_only(points)

    def edges(self) -> tuple[Ints, Ints]:
        """Return the edges within each variable."""
        within = [np.array(part.edges(), np.int64) + self.spans[name].start for name, part in self.fields.items()]
        return tuple(np.hstack([np.empty((2, 0), np.int64), *within]))

    @functools.cached_property
    def lengths(self) -> sp.csr_array:  # type: ignore[override]
        """Each variable's own edges, and one of length 0 from each of its nodes to the main variable's node there.

        A variable on a network's edges is instead joined to both ends of each edge, by half of that edge's length.
        """
        edges = [np.empty((3, 0))]
        for name, part in self.fields.items():
            first = self.spans[name].start
            own = part.lengths.tocoo()
            edges.append(np.array([own.row + first, own.col + first, own.data]))
            host = self.main
            if isinstance(part, LineGraph) and (touching := self.incidence(name, host)) is not None:
                rows, ends = rows_of(touching.indptr), touching.indices + self.spans[host].start
                edges.append(np.array([rows + first, ends, part.edge_lengths[rows] / 2]))
                host = next(other for other, own in self.fields.items() if isinstance(own, LineGraph))
            hosts = self.anchors(name, host)
            linked = np.flatnonzero(hosts >= 0)
            edges.append(np.array([linked + first, hosts[linked] + self.spans[host].start, 0 * linked]))
        tails, heads, lengths = np.hstack(edges)
        return undirected(len(self), tails.astype(np.int64), heads.astype(np.int64), lengths)


def in_one_space(parts: dict[Hashable, Domain | None]) -> Variables:
    """Join variables into one state, after checking that they lie beside each other."""
    for name, part in parts.items():
        if isinstance(part, Variables):
            raise TypeError(f"{name!r} has variables of its own. Put them all in one dict.")
    state = Variables(_with_line_graphs(parts))
    for name, part in state.fields.items():
        main = state.fields[state.main]
        if all(each.width for each in state.fields.values()) and part.spherical != main.spherical:
            raise ValueError(f"Of {name!r} and {state.main!r} only one is on the sphere, so they share no space")
        if part is main:
            continue
        by_label = not (part.width and main.width) and state.incidence(name, state.main) is None
        way_out = (
            "If one of them lies on the other's edges, make its graph with line_graph. Otherwise give both places."
        )
        if (state.anchors(name, state.main) < 0).all():
            how = (
                f"labels differ, and not both have coordinates. {way_out}" if by_label else "coordinates lie far apart"
            )
            raise ValueError(f"{name!r} and {state.main!r} share no space: their {how}")
        if by_label and not _are_the_same_nodes(part, main, state.anchors(name, state.main)):
            raise ValueError(
                f"{name!r} and {state.main!r} share some labels, but their graphs do not show those to be the same "
                f"nodes. {way_out}"
            )
    return state


def _with_line_graphs(parts: dict[Hashable, Domain | None]) -> dict[Hashable, Domain | None]:
    """Make a line graph of each graph whose labels are the edges of another variable's graph."""
    graphs = [part for part in dict.fromkeys(parts.values()) if part is not None]
    found: dict[Domain | None, Domain] = {}
    for graph, network in itertools.permutations(graphs, 2):
        if type(graph) is Domain and graph not in found and (line := as_line_graph(graph, network)):
            found[graph] = line
    return {name: found.get(part, part) for name, part in parts.items()}


def _are_the_same_nodes(first: Domain, second: Domain, hosts: Ints) -> bool:
    """Judge whether the labels that two graphs share name the same nodes. `hosts` pairs the first's with the second's.

    They do if both graphs have just the same labels. Otherwise equal labels may be chance, as when pipes and junctions
    are numbered apart. They must then make up most of the smaller graph. Among them, the edges of one graph must be
    edges of the other, as they are if it is a part of the other, or a coarser version.
    """
    shared = np.flatnonzero(hosts >= 0)
    if len(shared) == len(first) == len(second):
        return True
    ours, theirs = first.adjacency()[shared][:, shared], second.adjacency()[hosts[shared]][:, hosts[shared]]
    is_most = 2 * len(shared) >= min(len(first), len(second))
    return bool(is_most and ours.multiply(theirs).nnz >= _AGREED * min(ours.nnz, theirs.nnz))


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
    """Return a variable's own graph, and its columns in the state."""
    if not isinstance(domain, Variables):
        raise ValueError(
            f"variable={name!r} needs a state of several variables. Make one with gmrf_enkf.variables or models.stack."
        )
    span = domain.span(name)
    return domain.parts[name] or Number(), span


def spans_of(domain: Domain) -> dict[Hashable, slice]:
    """Return each variable's columns by name. A plain graph has one variable, called None."""
    return domain.spans if isinstance(domain, Variables) else {None: slice(0, len(domain))}


# ----------------------------------------------------------------------------------------------------------------------
# Finding which node of one graph lies at each node of another.

_REACH = 1.6  # times the longest edge at either node. A judgement: it just takes in a square cell's diagonal.
_NUDGE = 1e-4  # usual steps. A node between two others, as on a staggered grid, then always takes the same side.


def shared_columns(domain: Domain, other: Domain) -> slice:
    """Return the slice of a graph's coordinates that the other graph has too."""
    count = min(domain.width, other.width)
    return slice(count) if domain.spherical else slice(-count, None)


def anchors(domain: Domain, other: Domain, near: bool) -> Ints:
    """Return, for each node of a graph, the other graph's nearest node, or the first of a whole column of those.

    With `near`, a node that has none close by gets −1. Graphs that share no coordinates are matched by their labels.
    """
    if domain is other:
        return np.arange(len(domain))
    # Parallel edges lie at one place, so only their labels tell them apart.
    same_edges = (
        isinstance(domain, LineGraph) and isinstance(other, LineGraph) and set(domain.labels) & set(other.labels)
    )
    if same_edges or domain.coordinates is None or other.coordinates is None or domain.spherical != other.spherical:
        columns = {label: column for column, label in enumerate(other.nodes)}
        return np.array([columns.get(label, -1) for label in domain.nodes])
    own, theirs = _shared(domain, other), _shared(other, domain)
    scales = 1 / theirs.usual_steps(*other.edges())
    own, theirs = own.scaled(scales), theirs.scaled(scales)
    origin, periods = theirs.points.min(axis=0), np.minimum(own.periods, theirs.periods)
    points, firsts = np.unique(theirs.points - origin, True, axis=0)
    distances, nearest = periodic_tree(points, periods).query(own.points - origin - _NUDGE)
    found = firsts[nearest]
    longest = np.maximum(own.longest_edges(*domain.edges()), theirs.longest_edges(*other.edges())[found])
    return np.where((distances <= _REACH * longest + 4 * _NUDGE) | (not near), found, -1)


def _shared(domain: Domain, other: Domain) -> Embedding:
    """Embed a graph by those of its coordinates that the other graph has too."""
    columns = shared_columns(domain, other)
    return domain.space.within(columns).embed(np.asarray(domain.coordinates)[:, columns])


# ----------------------------------------------------------------------------------------------------------------------
# A graph with further nodes, which hold the components of non-linear predictions.


class Extended(Domain):
    """A `base` graph, followed by a further node at each of the base's `nodes`. One at −1 has no place."""

    def __init__(self, base: Domain, nodes: Ints) -> None:
        self.base, self.hosts = base, np.append(np.arange(len(base)), nodes)
        lengths = sp.csr_array(sp.block_diag([base.lengths, sp.csr_array((len(nodes),) * 2)]))
        points = None if base.coordinates is None else base.coordinates[self.hosts]
        super().__init__(lengths, None, points, base.space)

    def labels_of(self, columns: Ints) -> list[Any]:
        count = len(self.base)
        labels = iter(self.base.labels_of(columns[columns < count]))
        return [next(labels) if column < count else "a non-linear observation" for column in columns.tolist()]

    def edges(self) -> tuple[Ints, Ints]:
        return self.base.edges()

    def variable_index(self) -> VariableIndex:
        count, nowhere = len(self.base), np.zeros(len(self.base), bool)
        own = self.base.variable_index() or VariableIndex(np.zeros(count, np.int64), (None,), nowhere, nowhere)
        unplaced = self.hosts[count:] < 0
        return VariableIndex(
            np.append(own.numbers, len(own.names) + unplaced),
            (*own.names, "predictions", "predictions"),
            np.append(own.loose, np.ones(len(unplaced), bool)),
            np.append(own.everywhere, unplaced),
        )

    def collocation(self) -> Collocation:
        return Collocation(self.base, self.hosts)


# ----------------------------------------------------------------------------------------------------------------------
# The Cartesian product of two graphs.


class Product(Domain):
    """A node for each pair of two graphs' nodes, labelled by both. It keeps its `factors`, and so their geometry."""

    def __init__(self, first: Domain, second: Domain, weights: sp.csr_array | None = None) -> None:
        self.factors, points, space = (first, second), None, FLAT
        self.has_barriers, self.has_cells = first.has_barriers or second.has_barriers, False
        if first.width and second.width and not (first.spherical and second.spherical):
            points = _paired(np.asarray(first.coordinates), np.asarray(second.coordinates), second.spherical)
            periods = np.full(points.shape[1], np.inf)
            for part, columns in zip(self.factors, self.columns(), strict=True):
                periods[columns] = np.inf if part.space.periods is None else part.space.periods
            space = Space(first.spherical or second.spherical, periods if np.isfinite(periods).any() else None)
            self.has_cells = first.has_cells and second.has_cells
        lengths = sp.csr_array(sp.kronsum(second.lengths, first.lengths, "csr"))
        labels = list(itertools.product(_labels(first), _labels(second)))
        super().__init__(
            lengths,
            labels,
            points,
            space,
            dimensions=() if points is None else _dimensions(first, second),
            weights=weights,
        )

    @property
    def is_mesh(self) -> bool:
        return any(part.is_mesh for part in self.factors)

    def columns(self) -> tuple[slice, slice]:
        """Return the slice of the coordinates that belongs to each factor."""
        first, second = self.factors
        return factor_columns(first.width, second.width, second.spherical)

    def shortcuts(self) -> tuple[Ints, Ints] | None:
        """Return each factor's shortcuts, repeated at every node of the other factor."""
        first, second = (part.shortcuts() for part in self.factors)
        if first is None or second is None:
            return None
        nodes = np.arange(len(self)).reshape([*map(len, self.factors)])
        return np.append(nodes[first[0]], nodes[:, second[0]]), np.append(nodes[first[1]], nodes[:, second[1]])


def factor_columns(first: int, second: int, swapped: bool) -> tuple[slice, slice]:
    """Return each factor's slice of a product's coordinates, given how many each has. See `_paired` for `swapped`."""
    return (slice(second, None), slice(second)) if swapped else (slice(first), slice(first, None))


def product(first: Domain, second: Domain) -> Domain:
    """Return the product, in which the second graph's nodes run fastest. Two lattices give a lattice."""
    if isinstance(first, Grid) and isinstance(second, Grid):
        mask, places = np.multiply.outer(first.mask, second.mask), None
        if first.places is not None or second.places is not None:
            points = _paired(_places(first), _places(second), second.spherical)
            places = Places(
                points.reshape(*mask.shape, -1), first.spherical or second.spherical, _dimensions(first, second)
            )
        spacing = first.spacing + second.spacing if places is None else (1.0,) * mask.ndim
        source = [axis for part in (first, second) for axis in part.source or [Axis()] * len(part.shape)]
        source = source if first.source or second.source else []
        return Grid(mask, first.periodic + second.periodic, spacing, tuple(source), places=places)
    return Product(first, second)


def _dimensions(first: Domain, second: Domain) -> Axes:
    """Describe a product's coordinates as its factors do. A single unnamed one, beside several others, is the time."""
    described = [part.described[: part.width] for part in (first, second)]
    for own, other in described, described[::-1]:
        if own == [Coordinate()] and len(other) > 1:
            own[0] = Coordinate(role=TIME)
    selected = [level for part in (first, second) for level in part.described[part.width :]]
    both = described[1] + described[0] if second.spherical else described[0] + described[1]
    return (Axis.of(both + selected),)


def _places(grid: Grid) -> Floats:
    """Return the coordinates of every cell of a lattice, masked or not."""
    if grid.places is None:
        return np.argwhere(np.ones(grid.shape)) * np.array(grid.spacing)
    return grid.places.grid.reshape(grid.mask.size, -1)


def _paired(first: Floats, second: Floats, swapped: bool) -> Floats:
    """Return the coordinates of all pairs of nodes. They are `swapped` to put a longitude and a latitude first."""
    parts = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    return np.hstack(parts[::-1] if swapped else parts)


def _labels(domain: Domain) -> list[Any]:
    """Return the labels that a factor's nodes have in a product, where the cells of a line go by their plain index."""
    return domain.flat.tolist() if isinstance(domain, Grid) and len(domain.shape) == 1 else domain.nodes
