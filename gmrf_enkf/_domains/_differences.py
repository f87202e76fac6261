"""Finite differences and averages on any graph, and small patches of it."""

import itertools

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, rows_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._space import tour_of

PATCH = 64  # nodes. A judgement: with 8 members or more, that is hundreds of samples for at most 14 terms.
_WALKS = 2, 5, 12, 30  # steps of the averages. A judgement: each is about 1.6 times as wide as the last.
_FAINT = 1e-3  # A weight below this, over the steps taken, is dropped to keep the rows sparse. A judgement.
_MOST_ENTRIES = 2**20  # of an average's matrix


def differences(domain: Domain) -> list[sp.csr_array]:
    """Return the matrices that give a field's value, its slopes and its curvatures at each node, each in some unit."""

    def make() -> list[sp.csr_array]:
        found = _on_lattice(domain) if isinstance(domain, Grid) else _on_graph(domain)
        return [sp.eye_array(len(domain), format="csr"), *(sp.csr_array(matrix) for matrix in found if matrix.nnz)]

    return domain.memo.get("differences", make)


def _on_lattice(grid: Grid) -> list[sp.csr_array]:
    """Return central differences along the axes. At a border a slope is one-sided, and a curvature is 0."""
    slopes, curvatures, own = [], [], np.arange(len(grid))
    for step in np.eye(len(grid.shape), dtype=np.int32):
        ends = np.array([grid.beside(step), grid.beside(-step)])
        count = (ends >= 0).sum(axis=0)
        ahead, behind = (sp.eye_array(len(grid), format="csr")[np.where(end >= 0, end, own)] for end in ends)
        slopes.append(sp.diags_array(1 / np.maximum(count, 1)) @ (ahead - behind))
        curvatures.append(sp.diags_array(1.0 * (count == 2)) @ (ahead + behind - 2 * sp.eye_array(len(grid))))
    return [*slopes, *curvatures, *(first @ second for first, second in itertools.combinations(slopes, 2))]


def _on_graph(domain: Domain) -> list[sp.csr_array]:
    """Return the slopes of a plane that is fitted to each node's neighbours, and their mean's excess over it."""
    tails, heads = rows_of(domain.lengths.indptr), domain.lengths.indices

    def of_changes(weights: Floats) -> sp.csr_array:
        matrix = sp.csr_array((weights, (tails, heads)), shape=domain.lengths.shape)
        return matrix - sp.diags_array(matrix.sum(axis=1))

    def summed(values: Floats) -> Floats:
        total = np.zeros((len(domain), *values.shape[1:]))
        np.add.at(total, tails, values)
        return total

    shares = 1 / np.diff(domain.lengths.indptr)[tails]
    if domain.coordinates is None or len(tails) == 0:
        return [of_changes(shares)]
    steps = _signed_steps(domain, tails, heads)
    slopes = (np.linalg.pinv(summed(steps[:, :, None] * steps[:, None]), 1e-3)[tails] @ steps[:, :, None])[..., 0]
    excess = shares - (summed(shares[:, None] * steps)[tails] * slopes).sum(axis=1)
    return [*map(of_changes, slopes.T), of_changes(excess)]


def _signed_steps(domain: Domain, tails: Ints, heads: Ints) -> Floats:
    """Return each edge's step along each coordinate, over its usual size. On the sphere they go east and north."""
    points = np.asarray(domain.coordinates)
    steps = domain.space.steps(points[tails], points[heads])
    return steps / np.maximum(np.abs(steps).mean(axis=0), 1e-300)


def averages(domain: Domain, nodes: Ints) -> list[sp.csr_array]:
    """Return matrices with a row for each of these nodes, which average ever more widely around it.

    A row is where a lazy random walk ends, and is empty for the node −1. The widening stops once a matrix grows large.
    """
    walk = sp.csr_array(domain.adjacency() + sp.eye_array(len(domain)))
    walk, found = sp.diags_array(1 / walk.sum(axis=1)) @ walk, []
    rows = sp.diags_array(1.0 * (nodes >= 0)) @ sp.eye_array(len(domain), format="csr")[nodes]
    for step in range(1, _WALKS[-1] + 1):
        if (rows := sp.csr_array(rows @ walk)).nnz > _MOST_ENTRIES:
            break
        rows.data[rows.data < _FAINT / step] = 0
        rows.eliminate_zeros()
        found += [rows] * (step in _WALKS)
    return found


def patches(domain: Domain) -> Ints:
    """Return rows of up to PATCH nodes that lie close together, padded with −1. On a lattice each is in one layer."""

    def make() -> Ints:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if isinstance(domain, Grid) and len(domain.shape) > 1:
            side = int(np.sqrt(PATCH))
            counts = [*domain.shape[:-2], *(-(-size // side) for size in domain.shape[-2:])]
            numbers = np.ravel_multi_index(tuple((domain.cells.astype(np.int64) * counts // domain.shape).T), counts)
            order = np.argsort(numbers, kind="stable")
            numbers = np.unique(numbers[order], return_inverse=True)[1]
        else:
            space = domain.search_points()
            order = reverse_cuthill_mckee(domain.adjacency(), True) if space is None else tour_of(space[0])
            numbers = np.arange(len(domain)) * -(-len(domain) // PATCH) // len(domain)
        found = np.full((numbers[-1] + 1, PATCH), -1)
        found[numbers, np.arange(len(domain)) - np.searchsorted(numbers, numbers)] = order
        return found

    return domain.memo.get("patches", make)
