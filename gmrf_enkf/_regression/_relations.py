"""Finding the linear relations that hold exactly in every member, such as the balance of flows at a junction.

The graph proposes small *sets* of nodes: a node with its neighbours, the edges at a junction, the variables at one
place, or the cells along a short axis. One test then looks in each set for a node whose anomalies are a combination of
the earlier nodes'. Any s members fit a relation among s nodes, so it counts only if further members confirm it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from gmrf_enkf._arrays import Floats, Ints, for_kernels, padded_rows
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._line_graph import LineGraph
from gmrf_enkf._moments import has_spread, moments, standardised_rows
from gmrf_enkf._runtime._compile import inlined_kernel, kernel

_EXACT = 1e-4  # the part of a node's spread by which a relation may miss. Single precision stays below it.
_ROUNDING = 1e-13  # A smaller miss counts as this one, since it is the arithmetic's own.
_GAP = 300.0  # Leaving any node out must raise the miss this many times. A judgement: in a smooth field it does not.
_BY_CHANCE = 1e-12  # the probability with which a set may show a false relation, so that 10⁹ nodes show none
_SAMPLED_SETS = 16  # the fewest sets of one kind that are searched, and those that are pooled. A judgement.
# On a lattice, these keep the search under 5% of an analysis. In a plane it still covers every node's neighbours.
_WORK_ON_NEIGHBOURS = 200  # multiplications for each node
_WORK_ON_OTHERS = 15  # the same, for each other kind of set
_FULL_TESTS = 1 / 64  # the part of the sets that may be tested on all members, before any relation is found
_MOST_RANKED = 256  # nodes from which the rank of a variable's ensemble is taken


class Relations(NamedTuple):
    """A matrix with a row of length 1 for each relation, whose product with a standardised member is nearly 0.

    `misses` holds the standard deviation of each such product over the members.
    """

    rows: sp.csr_array
    misses: Floats


def find_relations(domain: Domain, members: Floats, mean: Floats, inverse: Floats) -> Relations | None:
    """Return the relations among members of the shape (members, columns), or None if there are none.

    `mean` and `inverse` standardise each column. A column whose `inverse` is 0 takes no part.
    """
    members = for_kernels(members)
    pooled, own = [], []
    for sets in domain.memo.get("sets of relations", lambda: list(_sets_of(domain))):
        if sets.alike:
            pooled += _pooled_relations(sets.nodes, members, mean, inverse)
        if sets.sample is not None and len(_search(members, mean, inverse, sets.sample, True)[1]) == 0:
            continue
        if len((found := _search(members, mean, inverse, sets.nodes, False))[1]):
            own.append(sp.csr_array(found[::-1], shape=(len(found[0]) - 1, len(mean))))
    if not pooled and not own:
        return None
    if own:
        own = [_beyond_low_rank(sp.csr_array(sp.vstack(own, "csr")), domain, members, mean, inverse)]
    rows = sp.csr_array(sp.vstack(pooled + own, "csr"))
    misses = _misses(members, mean, inverse, rows.indptr, rows.indices, rows.data)
    kept = np.flatnonzero(misses <= _EXACT)
    kept = kept[_distinct(rows[kept])]
    return Relations(rows[kept], misses[kept]) if len(kept) else None


def find_totals(domain: Domain, members: Floats, mean: Floats, spread: Floats) -> Iterator[tuple[int, Relations]]:
    """Yield each global variable that is a field's mean or total in every member, but for a factor and an offset.

    Each comes as its column, with the relation that says so. `spread` is each column's, and 0 where it has none.
    """
    if not (isinstance(domain, Variables) and 0 < len(domain.fields) < len(domain.parts)):
        return
    candidates = np.flatnonzero(domain.variable_index().everywhere & (spread[: len(domain)] > 0))
    standardised = (members[:, candidates] - mean[candidates]) / spread[candidates]
    for span in map(domain.span, domain.fields):
        total = members[:, span].sum(axis=1, keepdims=True)
        if not has_spread(total)[0]:
            continue
        centre, unit = moments(total)
        total = (total - centre) / unit
        signs = np.sign((total * standardised).sum(axis=0))
        misses = (total - signs * standardised).std(axis=0, ddof=1)
        for number in np.flatnonzero(misses < _EXACT):
            row = np.zeros(len(spread))
            row[span] = spread[span] / unit
            row[candidates[number]] = -signs[number]
            length = np.linalg.norm(row)
            yield int(candidates[number]), Relations(sp.csr_array(row[None] / length), misses[[number]] / length)


def _pooled_relations(sets: Ints, members: Floats, mean: Floats, inverse: Floats) -> list[sp.csr_array]:
    """Propose, for every set, each relation that has the same weights in a sample of them, in the state's own units.

    The sample's sets count as further members. So shares that sum to 1 are found even with three members.
    """
    varying = (sets >= 0) & (inverse[sets] > 0)
    sets = np.where(varying, sets, -1)[varying.sum(axis=1) > 1]
    sample = sets[:: 1 + len(sets) // _SAMPLED_SETS]
    table = ((members[:, sample] - mean[sample]) * (sample >= 0)).reshape(-1, sets.shape[1])
    largest = np.abs(table).max(axis=0, initial=0)
    scales = np.divide(1, largest, out=np.zeros(len(largest)), where=largest > 0)
    start, slots, weights = _search(
        for_kernels(table), 0 * scales, scales, np.arange(len(scales), dtype=np.int32)[None], False
    )
    found = []
    for first, stop in pairwise(start):
        nodes = sets[:, slots[first:stop]]
        nodes = nodes[(nodes >= 0).sum(axis=1) > 1]
        present = nodes >= 0
        entries = present * (weights * scales[slots])[first:stop] / np.where(present, inverse[nodes], 1)
        entries /= np.linalg.norm(entries, axis=1, keepdims=True)
        shape = len(nodes), len(mean)
        found.append(sp.csr_array((entries[present], (np.nonzero(present)[0], nodes[present])), shape))
    return found


def _beyond_low_rank(
    rows: sp.csr_array, domain: Domain, members: Floats, mean: Floats, inverse: Floats
) -> sp.csr_array:
    """Drop the relations that say only that an ensemble has a low rank r, in which any r + 1 nodes are related.

    Such an ensemble confirms no more than r + 1 members would. The sample covariance's global share serves it.
    """
    ranks = np.zeros(len(mean), np.int64)
    for span in spans_of(domain).values():
        nodes = span.start + np.flatnonzero(inverse[span])
        if len(nodes):
            sample = standardised_rows(members, mean, inverse, nodes[:: 1 + len(nodes) // _MOST_RANKED])
            rank = np.linalg.matrix_rank(sample, _EXACT * np.sqrt(len(members)))
            ranks[span] = rank if _SAMPLED_SETS * rank <= len(nodes) else len(members)  # Few nodes have a low rank too.
    confirmations = 1 + np.maximum.reduceat(ranks[rows.indices], rows.indptr[:-1]) - np.diff(rows.indptr)
    misses = _misses(members, mean, inverse, rows.indptr, rows.indices, rows.data)
    return rows[np.flatnonzero(misses ** np.maximum(confirmations, 0) <= _BY_CHANCE)]


def _distinct(rows: sp.csr_array) -> Ints:
    """Return the row of the first relation among each group of nodes, since sets overlap.

    Of the relations between two nodes, such as those within a zone, a spanning forest says all that they do.
    """
    codes = (rows.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    codes = (codes ^ codes >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)  # They mix as SplitMix64 does.
    hashes = np.add.reduceat(codes ^ codes >> np.uint64(32), rows.indptr[:-1])
    firsts = np.unique(hashes, return_index=True)[1]
    is_pair = np.diff(rows.indptr)[firsts] == 2
    pairs = firsts[is_pair]
    ends = (rows.indices[rows.indptr[pairs] + side].astype(np.int32) for side in (0, 1))
    forest = minimum_spanning_tree(sp.csr_array((pairs + 1.0, tuple(ends)), (rows.shape[1],) * 2))
    return np.union1d(firsts[~is_pair], forest.data.astype(np.int64) - 1)


# ----------------------------------------------------------------------------------------------------------------------
# The sets of nodes that a graph proposes.

_LONGEST_AXIS = 16  # cells of a lattice's axis that may list the categories or the layers at one place. A judgement.
_NARROW = 16  # Larger sets are listed apart, so that a few hubs do not widen the array of all sets.
_WIDEST = 256  # the most nodes in a set. A relation among more would need more members than a filter has.
_MOST_VARIABLES = 4  # whose neighbours may share one set. A judgement: with more, few ensembles could confirm anything.


class _Sets(NamedTuple):
    """Sets of one kind: their `nodes`, in the shape (sets, slots) with −1 for none, and the `sample` to search first.

    If there is a sample, all the sets are searched only once it shows a relation. They are `alike` if a slot means the
    same in each.
    """

    nodes: Ints
    sample: Ints | None
    alike: bool


def _sets(nodes: Ints, graph: Domain, *, alike: bool = False, budget: int = _WORK_ON_OTHERS) -> _Sets:
    """Sample the sets on a lattice, where a law holds at many cells. On a network it may hold at a few junctions."""
    nodes = np.ascontiguousarray(nodes, np.int32)
    if not isinstance(graph, Grid):
        return _Sets(nodes, None, alike)
    width = nodes.shape[1]
    count = max(_SAMPLED_SETS, budget * len(graph) // (width**2 * (width + 2)))  # over the work of `_may_be_related`
    if count >= len(nodes):
        return _Sets(nodes, nodes, alike)
    return _Sets(nodes, nodes[np.sort(np.random.default_rng(0).choice(len(nodes), count, replace=False))], alike)


def _sets_of(domain: Domain) -> Iterator[_Sets]:
    """Yield every kind of set: first those within one variable, and then those across variables."""
    fields = domain.fields if isinstance(domain, Variables) else {None: domain}
    for name, graph in fields.items():
        first = spans_of(domain)[name].start
        if isinstance(graph, Grid) and len(graph.shape) > 1:
            for axis in np.flatnonzero([1 < size <= _LONGEST_AXIS for size in graph.shape]):
                lines = np.moveaxis(np.where(graph.mask, graph.column_grid, -1), axis, -1)
                yield _sets(_shifted(lines.reshape(-1, graph.shape[axis]), first), graph, alike=True)
        if isinstance(graph, Grid):
            yield _sets(
                _shifted(np.column_stack([np.arange(len(graph)), _neighbours(graph)]), first),
                graph,
                budget=_WORK_ON_NEIGHBOURS,
            )
            continue
        eye = sp.eye_array(len(graph), dtype=bool)
        groups = graph.at_junctions() if isinstance(graph, LineGraph) else sp.csr_array(graph.adjacency() + eye)
        sizes = np.diff(groups.indptr)
        for chosen in (sizes > 1) & (sizes <= _NARROW), sizes > _NARROW:
            if chosen.any():
                yield _sets(_shifted(padded_rows(groups[np.flatnonzero(chosen)], _WIDEST), first), graph)
    if isinstance(domain, Variables):
        for name in {graph: name for name, graph in reversed(fields.items())}.values():
            yield from _sets_across(domain, name)


def _sets_across(state: Variables, name: Hashable) -> Iterator[_Sets]:
    """Yield the sets that join the variables at each node of this variable's graph.

    One kind holds the values at the node itself. Another adds their neighbours. On a network, the node is instead
    joined by the edges that meet at it, and an edge by its two ends.
    """
    graph = state.fields[name]
    others = [other for other in state.fields if state.depth(other) == state.depth(name)]
    hosts = {other: state.anchors(name, other) for other in others if state.incidence(name, other) is None}
    here = np.column_stack([_shifted(own, state.spans[other].start) for other, own in hosts.items()])
    if len(hosts) > 1:
        yield _sets(here, graph, alike=True)
    if 1 < len(hosts) <= _MOST_VARIABLES:
        around = [
            _shifted(np.where(own[:, None] >= 0, _neighbours(state.fields[other])[own], -1), state.spans[other].start)
            for other, own in hosts.items()
        ]
        yield _sets(np.hstack([here, *around]), graph)
    for other in others:
        if (touching := state.incidence(name, other)) is not None:
            yield _sets(np.hstack([_shifted(padded_rows(touching, _NARROW), state.spans[other].start), here]), graph)


def _neighbours(graph: Domain) -> Ints:
    """Return each node's neighbours in the shape (nodes, slots), with −1 for none. A hub keeps only its first few."""
    if not isinstance(graph, Grid):
        return padded_rows(graph.adjacency(), _NARROW)
    steps = np.eye(len(graph.shape), dtype=np.int32)
    return np.column_stack([graph.beside(sign * step) for step in steps for sign in (1, -1)])


def _shifted(nodes: Ints, first: int) -> Ints:
    """Turn a variable's own columns into the state's. −1 stays as it is."""
    return np.where(nodes >= 0, nodes + first, -1)


# ----------------------------------------------------------------------------------------------------------------------
# The test of one set. Its table has a row for each node, which holds that node's anomalies, scaled to the length 1.


@kernel
def _search(members: Floats, mean: Floats, inverse: Floats, sets: Ints, probing: bool) -> tuple[Ints, Ints, Floats]:
    """Return the relations within each of these sets, as the three arrays of a CSR matrix on standardised members.

    If it is only `probing`, it stops at the first set that has one, and it tests few sets in full.
    """
    width = sets.shape[1]
    count = len(members)
    nodes = np.empty(width, np.int64)
    table = np.empty((width, count))
    basis = np.empty((width, count))
    factor = np.empty((width, width))
    start, columns, weights = [0], [0][:0], [0.0][:0]
    tested = 0
    for number in range(len(sets)):
        if probing and (len(columns) > 0 or tested > _SAMPLED_SETS + _FULL_TESTS * number):
            continue
        size = _varying_nodes(sets, number, inverse, nodes)
        if size < 2 or not _may_be_related(members, mean, inverse, nodes, size, table, factor):
            continue
        tested += 1
        lengths = _fill_table(members, mean, inverse, nodes[:size], table)
        for terms, own in _relations_in(table[:size], basis, factor):
            own /= lengths[terms]
            own /= np.sqrt(np.sum(own * own))
            for term in range(len(terms)):
                columns.append(nodes[terms[term]])
                weights.append(own[term])
            start.append(len(columns))
    return np.array(start), np.array(columns), np.array(weights)


@inlined_kernel
def _varying_nodes(sets: Ints, number: int, inverse: Floats, nodes: Ints) -> int:
    """List a set's nodes that have spread in `nodes`, each once, and return how many they are."""
    size = 0
    for slot in range(sets.shape[1]):
        node = sets[number, slot]
        is_new = node >= 0 and inverse[node] > 0
        for earlier in range(size):
            is_new &= nodes[earlier] != node
        nodes[size] = node
        size += is_new
    return size


@inlined_kernel
def _may_be_related(
    members: Floats, mean: Floats, inverse: Floats, nodes: Ints, size: int, table: Floats, factor: Floats
) -> bool:
    """Return False if a few members already show the nodes to be independent, as they do in nearly every set.

    It factors their Gram matrix as L D Lᵀ. Each pivot is at most the squared miss that all the members would give.
    """
    few = min(size + 1, len(members))
    for i in range(size):
        node = np.uint64(nodes[i])
        for m in range(few):
            table[i, m] = (members[m, node] - mean[node]) * inverse[node]
        for j in range(i + 1):
            total = 0.0
            for m in range(few):
                total += table[i, m] * table[j, m]
            for k in range(j):
                total -= factor[k, i] * factor[j, k]
            factor[j, i] = total  # The upper triangle holds D Lᵀ, and the lower one L.
            if j < i:
                factor[i, j] = total / factor[j, j]
        if factor[i, i] <= _EXACT**2 * len(members):
            return True
    return False


@kernel
def _fill_table(members: Floats, mean: Floats, inverse: Floats, nodes: Ints, table: Floats) -> Floats:
    """Write the nodes' table, and return the length that each row had in standardised units."""
    lengths = np.zeros(len(nodes))
    for i, node in enumerate(nodes):
        for m in range(len(members)):
            table[i, m] = (members[m, node] - mean[node]) * inverse[node]
            lengths[i] += table[i, m] ** 2
        lengths[i] = np.sqrt(lengths[i])
        for m in range(len(members)):
            table[i, m] /= lengths[i]
    return lengths


@kernel
def _relations_in(table: Floats, basis: Floats, factor: Floats) -> list[tuple[Ints, Floats]]:
    """Return the rows and the weights of each confirmed relation between a row and the independent rows before it."""
    found = [(np.empty(0, np.int64), np.empty(0))][:0]
    independent = np.empty(len(table), np.int64)
    rank = 0
    for row in range(len(table)):
        if rank + 3 > table.shape[1]:  # No members are left to confirm anything.
            break
        independent[rank] = row
        if _orthogonalise(table[row], basis, factor, rank) > _EXACT:
            rank += 1
            continue
        terms, weights = _needed_terms(table, independent[: rank + 1], factor)
        if len(terms):
            found.append((terms, weights))
    return found


@kernel
def _orthogonalise(row: Floats, basis: Floats, factor: Floats, rank: int) -> float:
    """Add a row to the first `rank` of an orthonormal basis, by Gram-Schmidt, and return the length of its new part.

    Row `rank` of the lower triangular `factor` gets its coordinates in that basis.
    """
    for m in range(len(row)):
        basis[rank, m] = row[m]
    for j in range(rank + 1):
        product = 0.0
        for m in range(len(row)):
            product += basis[rank, m] * basis[j, m]
        factor[rank, j] = product if j < rank else np.sqrt(product)
        for m in range(len(row)):
            if j < rank:
                basis[rank, m] -= product * basis[j, m]
            else:
                basis[rank, m] /= factor[rank, j] + 1e-300
    return factor[rank, rank]


@kernel
def _needed_terms(table: Floats, terms: Ints, factor: Floats) -> tuple[Ints, Floats]:
    """Reduce the regression of the last term on the others to the terms that it needs. `factor` is their table's.

    Return those terms and their weights. There are no terms unless the relation is exact and confirmed.
    """
    while True:
        last = len(terms) - 1
        miss = max(factor[last, last], _ROUNDING)
        weights, worth = _regression(factor, last)
        if miss > _EXACT:
            return terms[:0], weights
        needed = worth >= _GAP * miss
        if needed.all():
            is_confirmed = _is_confirmed(table, terms, miss, worth.min())
            return terms[: len(terms) * is_confirmed].copy(), weights
        terms = terms[needed]
        basis, factor = np.empty((len(terms), table.shape[1])), np.empty((len(terms), len(terms)))
        for rank, term in enumerate(terms):
            _orthogonalise(table[term], basis, factor, rank)


@kernel
def _regression(factor: Floats, last: int) -> tuple[Floats, Floats]:
    """Return the weights of the relation between row `last` and the rows before it, and what each row is worth.

    That worth is the miss that leaving the row out would add: its weight, times its part that the others do not span.
    """
    weights = np.full(last + 1, -1.0)
    worth = np.ones(last + 1)
    column = np.empty(last)  # of the factor's inverse
    for j in range(last):
        weights[j] = squares = 0.0
        for i in range(j, last):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= factor[i, k] * column[k]
            column[i] = total / factor[i, i]
            weights[j] += factor[last, i] * column[i]
            squares += column[i] ** 2
        worth[j] = abs(weights[j]) / np.sqrt(squares)
    return weights, worth


@kernel
def _is_confirmed(table: Floats, terms: Ints, miss: float, least_worth: float) -> bool:
    """Return whether the members confirm a relation beyond chance.

    Each member beyond the number of terms is a confirmation, which chance gives with a probability of about the miss
    over the least worth. Members with equal values confirm nothing, as where rain falls in only one of them. So they
    are counted by the distinct values of the most varied term.
    """
    wanted = len(terms) + max(int(np.ceil(np.log(_BY_CHANCE) / np.log(miss / least_worth))), 2)
    seen = np.empty(wanted)
    for term in terms:
        count = 0
        for value in table[term]:
            is_new = True
            for earlier in range(count):
                is_new &= abs(value - seen[earlier]) > _GAP * miss
            seen[count] = value
            count += is_new
            if count == wanted:
                return True
    return False


@kernel
def _misses(members: Floats, mean: Floats, inverse: Floats, start: Ints, nodes: Ints, weights: Floats) -> Floats:
    """Return the standard deviation, over the standardised members, of their product with each row of a CSR matrix."""
    squares = np.zeros(len(start) - 1)
    for member in members:
        for row in range(len(squares)):
            total = 0.0
            for p in range(start[row], start[row + 1]):
                total += weights[p] * (member[nodes[p]] - mean[nodes[p]]) * inverse[nodes[p]]
            squares[row] += total * total
    return np.sqrt(squares / (len(members) - 1))
