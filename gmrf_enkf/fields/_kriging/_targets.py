"""The field at new places, given the samples. They come after those in the order, and may be each other's parents."""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, inverse_of
from gmrf_enkf._regression._tables import TableLayout, regress, table_spans
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import checkpoint, spans, thread_map
from gmrf_enkf.fields._kriging._matern import Process, fill
from gmrf_enkf.graphs._geometry import _kdtree
from gmrf_enkf.graphs._geometry._space import FLAT
from gmrf_enkf.graphs._parents._dag import Dag, list_ancestors
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import WIDTH, store
from gmrf_enkf.linalg._triangular import Triangular, backward, forward


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points, with near ones near in memory, and the number of each given one among them."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    found = points[order[is_new]]
    tour = _kdtree.tour(found)
    return found[tour], inverse_of(tour)[np.cumsum(is_new) - 1][inverse_of(order)]


def nearest_parents(points: Floats, count: int, known: int = 0) -> Dag:
    """After the first `known` points, which get none, the others come in a max-min order."""
    _memory.require(40.0 * (len(points) - known) * min(count, len(points)), "Kriging", "Take fewer places or parents.")
    rounded, periods = FLAT.embed(points).rounded()
    ties = np.arange(len(points) - known)
    tree = _kdtree.build(rounded[known:], periods, ties)
    order = np.append(np.arange(known), known + _kdtree.maxmin_order(tree, ties)).astype(np.int32)
    tree = _kdtree.build(rounded, periods, np.arange(len(points))) if known else tree
    return Dag(*_kdtree.nearest_earlier(tree, order, min(count, len(points) - 1), known), order)


class Targets:
    """The points of a process after the first `known`: x = A x + B y + noise, where y holds the known values."""

    def __init__(self, process: Process, known: int, parents: int) -> None:
        start, columns, order = nearest_parents(process.points, parents, known)
        weights, variances = np.empty(len(columns)), np.empty(len(order))

        def of_span(span: tuple[int, int]) -> None:
            checkpoint()
            layout = TableLayout(start, columns, known + np.arange(*span))
            tables = _lanes.zeros(layout.offsets[-1])
            fill(process, layout.families, layout.first, layout.offsets, tables)
            regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, variances)

        thread_map(of_span, table_spans(start[known:]))
        both = sp.csr_array((weights, columns, start[known:]), shape=(len(order) - known, len(order)))
        self._B = both[:, :known]
        A = both[:, known:]
        self._matrices = Triangular(A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data, variances[known:])
        self._order = order[known:] - known

    def means(self, data: Floats) -> Floats:
        """A row for each column of known values."""
        return self._solve((self._B @ data).T)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        return self._solve(rng.standard_normal((count, len(self._order))) * np.sqrt(self._matrices.diagonal))

    def variances(self) -> Floats:
        found = np.empty(len(self._order))
        thread_map(lambda span: _variances(self._matrices, *span, found), spans(len(found), 2**13))
        return found

    def _solve(self, rows: Floats) -> Floats:
        for first, stop in spans(len(rows), WIDTH):
            packed = _lanes.pack(rows[first:stop])
            forward(self._matrices, self._order, packed)
            rows[first:stop] = packed[:, : stop - first].T
        return rows


@kernel
def _variances(matrices: Triangular, first: int, stop: int, out: Floats) -> None:
    """Each variance takes a solve over the node's ancestors alone. Near nodes share most of theirs, and the lanes."""
    start, parents, _, _ = matrices
    x = np.zeros((len(out), WIDTH))
    one = np.ones((1, WIDTH))
    form = np.empty((1, WIDTH))
    work = np.empty((2, len(out)), np.int32)
    visits = np.zeros(len(out), np.int32)
    for group in range(first, stop, WIDTH):
        nodes = np.arange(group, min(group + WIDTH, stop))
        for node in nodes:
            x[node, node - group] = 1.0
        rows = list_ancestors(start, parents, nodes, visits, work)
        backward(matrices, rows, one, x, form)
        for node in nodes:
            out[node] = form[0, node - group]
        for row in rows:
            store(x, row, 0.0)
            visits[row] = 0
