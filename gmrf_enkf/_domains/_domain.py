"""The values behind `Graph`: an undirected graph with labelled nodes, stored as CSR, and a mesh."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_flags, as_labels, as_sequence, read_only, rows_of, with_data
from gmrf_enkf._domains._space import FLAT, Embedding, Space, undirected
from gmrf_enkf._labels._axes import Axes, Axis, plain_label
from gmrf_enkf._labels._coordinates import INDEX, LENGTH, ON_THE_SPHERE, VERTICAL, Coordinate, describe, unit_of
from gmrf_enkf._labels._entries import trailing
from gmrf_enkf._labels._tables import Column
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo

_HOPS = 12  # that a node's hash looks around it
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


class VariableIndex(NamedTuple):
    """The number of each node's variable, and the variables' names.

    `loose` marks the nodes whose places say nothing of how they relate to other variables, and `everywhere` those that
    have no place.
    """

    numbers: Ints
    names: tuple[Hashable, ...]
    loose: Bools
    everywhere: Bools


class Collocation(NamedTuple):
    """A `base` graph to cut into regions, and for each node of a larger graph its host in the base, or −1."""

    base: Domain
    hosts: Ints


class Domain:
    """The nodes of a state, with their labels, the lengths of their edges, and perhaps coordinates in a `space`.

    `source` holds the axes of the labelled array that it was made from, and `dimensions` the labels of its
    coordinates' columns. `weights` are the edges' as they were given, unchecked. None is 1 on every edge.
    """

    has_barriers = False  # whether nearness should go round the gaps between its edges
    has_cells = False  # whether its edges run along every direction, as those of points that were merely joined do not

    def __init__(
        self,
        lengths: sp.csr_array,
        labels: Sequence[Hashable] | None = None,
        coordinates: Floats | None = None,
        space: Space = FLAT,
        *,
        source: Axes = (),
        dimensions: Axes = (),
        weights: sp.csr_array | None = None,
    ) -> None:
        self.lengths = lengths
        self.coordinates = None if coordinates is None else read_only(coordinates)
        self.labels = range(lengths.shape[0]) if labels is None else labels
        self._set(lengths.shape[0], space, source, dimensions, weights)

    def _set(self, size: int, space: Space, source: Axes, dimensions: Axes, weights: sp.csr_array | None) -> None:
        """Set the common attributes. The kinds that work out their edges and coordinates on demand call only this."""
        if size == 0:
            raise ValueError("A graph needs at least one node")
        self._size = size
        self.space = space
        self.spherical = space.spherical
        self.memo = Memo()
        self.source = source
        self.dimensions = dimensions
        self.weights = weights

    @property
    def nodes(self) -> list[Any]:
        """The labels, in order."""
        self.require_room(200, "A list of the labels")
        return self.labels_of(np.arange(len(self)))

    def require_room(self, each: float, what: str) -> None:
        """Refuse to make `what` if `each` bytes a node would not fit. A lattice takes no room until then."""
        _memory.require(each * len(self), f"{what} of {len(self):,} nodes", "Work on a part, or filter with tiles=.")

    def adjacency(self) -> sp.csr_array:
        """Return the symmetric boolean adjacency matrix."""
        return with_data(self.lengths, np.ones(self.lengths.nnz, bool)).copy()

    def index(self, node: Hashable) -> int:
        """Return the column that holds the node with this label."""
        return int(self.indices([node])[0])

    def indices(self, nodes: Iterable[Any], name: str = "nodes") -> Ints:
        """Return the columns that hold these nodes, which are given by labels or as a boolean for each node."""
        nodes = as_sequence(nodes, name)
        if as_flags(nodes) is not None and not self._has_boolean_labels():
            return self.flagged(self._flags(nodes))
        return self.find(nodes)

    def listed(self, nodes: Any) -> Any:
        """Turn a set of nodes into a list in the graph's order, for a use in which their order does not matter."""
        return self.labels_of(np.sort(self.find([*nodes]))) if isinstance(nodes, set | frozenset) else nodes

    def _has_boolean_labels(self) -> bool:
        return any(isinstance(self.label(column), bool) for column in range(min(len(self), 2)))

    def _flags(self, nodes: Any) -> Bools:
        flags = as_flags(self.aligned(nodes, "the boolean mask"))
        assert flags is not None
        return flags

    def aligned(self, values: Any, name: str, ndim: int | None = None) -> Any:
        """Return labelled values as an array whose last `ndim` axes, or all its axes, are in this graph's order."""
        return trailing(values, ndim, self.references, name)

    def flagged(self, flags: Bools) -> Ints:
        """Return the columns that a boolean mask marks."""
        if flags.shape != (len(self),):
            raise ValueError(f"A boolean mask needs an entry for each of the {len(self)} nodes, not {flags.shape}")
        return np.flatnonzero(flags)

    def find(self, nodes: Any) -> Ints:
        """Return the columns of the nodes with these labels, in any spelling that only one node has."""
        found = []
        for label in as_labels(nodes):
            if (column := self._columns.get(label)) is None and (
                column := self._by_spelling.get(plain_label(label))
            ) is None:
                raise self.unknown(label)
            found.append(column)
        return np.array(found, np.int64)

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"Graph of {len(self):,} nodes and {self.lengths.nnz // 2:,} edges, {self.where()}"

    def where(self) -> str:
        """Say in words where the nodes lie, for the graph's repr."""
        if self.coordinates is None:
            return "without coordinates"
        return ("on the sphere" if self.spherical else f"in {self.width} dimensions") + self.coordinate_names()

    def coordinate_labels(self) -> list[str]:
        """List the coordinates' names, or their meanings where they have none. It is empty if none has a name."""
        own = self.described[: self.width]
        labels = [each.kind if each.name is None else str(each.name) for each in own]
        return labels if any(each.name is not None for each in own) else []

    def coordinate_names(self) -> str:
        """List the coordinates' names and what each was taken to be, for the graph's repr."""
        own, selected = self.described[: self.width], self.described[self.width :]
        if not (labels := self.coordinate_labels()):
            return ""
        text = f", at ({', '.join(labels)})"
        text += f": {', '.join(map(str, own))}" * any(each.role for each in own)
        return text + "".join(f"; at {each.name} = {each.selected:g}: {each}" for each in selected)

    @property
    def described(self) -> list[Coordinate]:
        """The meaning of each coordinate, and then of any levels that were selected away. A bare name may serve."""
        axis = self.dimensions[0] if self.dimensions and self.dimensions[0].firm else Axis()
        found = [Coordinate(*each) for each in axis.described]
        if not found:
            points = np.asarray(self.coordinates) if axis.labels else np.empty(0)
            found = [describe(name, {}, points[:, i]) for i, name in enumerate(axis.labels or ())]
        found = found or [Coordinate()] * self.width
        for i, usual in enumerate(ON_THE_SPHERE if self.spherical else ()):
            found[i] = usual._replace(name=found[i].name, mapping=found[i].mapping)
        if self.spherical and self.width == 3 and not (third := found[2]).role:
            if unit_of(third.units)[0] == LENGTH:
                found[2] = describe("z", {"units": third.units}, np.asarray(self.coordinates)[:, 2])._replace(
                    name=third.name
                )
            elif third.name is None or third.quantity == INDEX:
                found[2] = third._replace(role=VERTICAL)
        return found

    def described_columns(self) -> list[Column]:
        """Return each coordinate's meaning with its values at the nodes."""
        return [*map(Column, self.described, np.asarray(self.coordinates).T)]

    @property
    def is_mesh(self) -> bool:
        """Whether it is made of a mesh's cells, between which there may be walls."""
        return False

    @property
    def array(self) -> Any:
        """The `Grid` that says how the nodes lie in an array with several axes or inactive cells, or None."""
        return None

    def references(self, state: Axes, table: bool) -> list[Axes]:
        """List the axes that a labelled state may be aligned with. `table` tells whether it came from pandas."""
        sources = [self.source] if len(self.source) == len(state) else []
        if len(state) != 1 or state[0].labels is None:
            return sources
        return [*sources, *((Axis(None, labels, firm),) for labels, firm in self.names(table))]

    def names(self, table: bool) -> list[tuple[Sequence[Hashable], bool]]:
        """List the ways to name the nodes in order, each with whether those names are the user's own."""
        return [(self.labels, not isinstance(self.labels, range))]

    @functools.cached_property
    def _columns(self) -> dict[Hashable, int]:
        return {label: column for column, label in enumerate(self.labels)}

    @functools.cached_property
    def _by_spelling(self) -> dict[str, int | None]:
        columns: dict[str, int | None] = {}
        for column, spelling in enumerate(map(plain_label, self.labels)):
            columns[spelling] = None if spelling in columns else column
        return columns

    def unknown(self, label: object) -> ValueError:
        """Return the error for a label that is no node's."""
        examples = ", ".join(map(repr, self.labels_of(np.arange(min(3, len(self))))))
        return ValueError(f"{label!r} is not a node of the graph, whose labels look like {examples}")

    def labels_of(self, columns: Ints) -> list[Any]:
        """Return the labels of the nodes in these columns."""
        return [self.labels[column] for column in columns.tolist()]

    def label(self, column: int) -> Any:
        """Return the label of the node in this column."""
        return self.labels_of(np.array([column]))[0]

    def distinct(self, nodes: Iterable[Any], name: str) -> Ints:
        """Return the columns of these nodes, and refuse a node that comes twice in the argument `name`."""
        columns = self.indices(nodes, name)
        counts = np.bincount(columns, minlength=1)
        if counts.max() > 1:
            raise ValueError(f"{name} holds the node {self.label(int(counts.argmax()))!r} more than once")
        return columns

    def subdomain(self, columns: Ints) -> Domain:
        """Return the graph of the nodes in these columns, in that order."""
        points = None if self.coordinates is None else self.coordinates[columns]
        lengths = self.lengths[columns][:, columns]
        labels = self.labels_of(columns)
        source = tuple(axis.taken(columns) for axis in self.source if len(axis.labels or ()) == len(self))
        source = source if len(self.source) == 1 else ()
        weights = among(self.weights, columns)
        return Domain(lengths, labels, points, self.space, source=source, dimensions=self.dimensions, weights=weights)

    @property
    def width(self) -> int:
        """How many coordinates a node has."""
        return 0 if self.coordinates is None else int(self.coordinates.shape[1])

    def variable_index(self) -> VariableIndex | None:
        """Return each node's variable, or None if the state has only one."""
        return None

    def collocation(self) -> Collocation | None:
        """Return the smaller graph whose nodes this graph's go with, or None if there is none."""
        return None

    def sorted_nodes(self) -> Ints:
        """Sort the columns by their coordinates, or else by Weisfeiler and Lehman's hash of the edges around each.

        Ties that go this way do not depend on the numbering, except between nodes that the graph cannot tell apart.
        """
        if self.coordinates is not None:
            return np.lexsort(self.coordinates.T[::-1])
        edges = with_data(self.lengths, self.lengths.data.astype(float).view(np.uint64) >> np.uint64(32) | np.uint64(1))
        colours = np.ones(len(self), np.uint64)
        for _ in range(_HOPS):
            colours = (colours + edges @ colours) * _MIXER
            colours ^= colours >> np.uint64(29)
        return np.argsort(colours, kind="stable")

    def edges(self) -> tuple[Ints, Ints]:
        """Return the tail and the head of each edge, once."""
        tails = rows_of(self.lengths.indptr)
        heads = self.lengths.indices
        return tails[tails < heads], heads[tails < heads]

    def shortcuts(self) -> tuple[Ints, Ints] | None:
        """Return the pairs of nodes that see each other across a cell, or None if paths must keep to the edges."""
        return None

    def embedding(self) -> Embedding | None:
        """Return the nodes as points of a flat space, or None if they have no coordinates.

        A depth beside the sphere has a unit of its own, so its usual step is made as long as the sphere's.
        """
        if self.coordinates is None:
            return None
        found = self.space.embed(self.coordinates)
        if not self.spherical or self.coordinates.shape[1] == 2:
            return found
        usual = self.memo.get("usual steps", lambda: found.usual_steps(*self.edges()))
        return found.scaled(usual[0] / usual)

    def search_points(self, scales: Floats | None = None) -> tuple[Floats, Floats] | None:
        """Return points whose Euclidean distance is the graph's, up to a factor, and the period of each axis."""
        embedding = self.embedding()
        return None if embedding is None else embedding.scaled(scales).rounded()


def without_edges(count: int) -> Domain:
    """Return a graph of so many nodes that has no edges."""
    return Domain(sp.csr_array((count, count)))


def among(matrix: sp.csr_array | None, columns: Ints) -> sp.csr_array | None:
    """Return the rows and columns of a matrix that belong to these nodes. None stays None."""
    return None if matrix is None else matrix[columns][:, columns]


# ----------------------------------------------------------------------------------------------------------------------
# Meshes of triangles, quadrilaterals or tetrahedra.

SIMPLICES = {2: "segments", 3: "triangles", 4: "tetrahedra"}


class Mesh(Domain):
    """A graph that knows its cells: `simplices`, and `quads` whose corners go round. See `Graph.from_mesh`."""

    has_barriers = has_cells = True

    def __init__(self, points: Floats, simplices: Ints, quads: Ints, spherical: bool, **given: Any) -> None:
        self.simplices, self.quads = simplices, quads
        sides = [simplices[:, pair] for pair in itertools.combinations(range(simplices.shape[1]), 2)]
        tails, heads = np.vstack([*sides, *(quads[:, [i, i - 1]] for i in range(4))]).T
        flat = Space(spherical).flat(points)
        lengths = undirected(len(points), tails, heads, np.linalg.norm(flat[tails] - flat[heads], axis=1))
        super().__init__(lengths, coordinates=points, space=Space(spherical), **given)

    def __repr__(self) -> str:
        kinds = (self.simplices, SIMPLICES[self.simplices.shape[1]]), (self.quads, "quadrilaterals")
        cells = " and ".join(f"{len(cells):,} {name}" for cells, name in kinds if len(cells))
        return f"Mesh of {len(self):,} nodes and {cells}, {self.where()}"

    @property
    def is_mesh(self) -> bool:
        return True

    def shortcuts(self) -> tuple[Ints, Ints]:
        """Return the diagonals of quadrilaterals, and the far corners of each two simplices that share a face."""
        cells = np.sort(self.simplices, axis=1)
        faces = np.vstack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
        order = np.lexsort(faces.T)
        shared, far = (faces[order[1:]] == faces[order[:-1]]).all(axis=1) & (cells.shape[1] > 2), cells.T.ravel()[order]
        return np.append(self.quads[:, :2], far[1:][shared]), np.append(self.quads[:, 2:], far[:-1][shared])
