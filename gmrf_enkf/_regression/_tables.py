"""The normal-inverse-gamma distribution of a node's regression, as one triangular matrix.

Order the variables as (1, parents, the node itself). With η | φ ~ N(ζ, φΣ) and φ ~ InvGamma(α, rate), the *table* is
the lower triangular L with

    L Lᵀ = [ Σ⁻¹     Σ⁻¹ζ            ]
           [ ζᵀΣ⁻¹   ζᵀΣ⁻¹ζ + 2 rate ]

Data add their outer products to L Lᵀ, and the last pivot stays √(2 rate). Reflections do that without forming any sum
of squares, so nothing cancels when the mean is large.

Eight nodes share a table of lanes, packed by rows. Its *width* is that of the largest family among them. The others
are padded with variables that are always 0, between their parents and themselves.
"""

from itertools import pairwise

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, sqrt, store

CHUNK_ENTRIES = 2**18  # of the tables that are handled together; they stay in the processor's cache


@inlined_kernel
def packed(row: int) -> int:
    """Return where a row of a packed lower triangle starts."""
    return row * (row + 1) >> 1


class TableLayout:
    """The positions of some rows' tables in one array. Group g holds rows[g], in table[offsets[g]:offsets[g + 1]].

    families[first[g]:first[g + 1]] holds the row of each of its variables, with -1 for the constant and for padding.
    `most` cuts each family down to its nearest parents.
    """

    def __init__(self, start: Ints, parents: Ints, rows: Ints, most: int | None = None) -> None:
        self.count = len(rows)
        self.rows = np.append(rows, np.full(-len(rows) % WIDTH, rows[-1])).astype(np.int64).reshape(-1, WIDTH)
        self.widths = np.clip((start[self.rows + 1] - start[self.rows]).max(axis=1), 0, most) + 2
        self.first = np.append(0, np.cumsum(self.widths))
        self.offsets = np.append(0, np.cumsum(self.widths * (self.widths + 1) // 2))
        self.families = np.full((self.first[-1], WIDTH), -1, np.int32)
        _list_families(start, parents, self.rows, self.first, self.families)

    def diagonal(self) -> Ints:
        """Return the position in the tables of the pivot of each row of `families`."""
        within = np.arange(self.first[-1]) - np.repeat(self.first[:-1], self.widths)
        return np.repeat(self.offsets[:-1], self.widths) + within * (within + 3) // 2


def table_spans(start: Ints) -> list[tuple[int, int]]:
    """Cut the rows into runs whose tables stay in the processor's cache."""
    sizes = np.diff(start) + 2
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes * (sizes + 1) // 2) // CHUNK_ENTRIES)) + 1
    return list(pairwise([0, *cuts, len(sizes)]))


@kernel
def _list_families(start: Ints, parents: Ints, rows: Ints, first: Ints, families: Ints) -> None:
    """Write each row's parents and then the row itself into `families`."""
    for group in range(len(rows)):
        for lane in range(WIDTH):
            row = rows[group, lane]
            for p in range(start[row], min(start[row + 1], start[row] + first[group + 1] - first[group] - 2)):
                families[first[group] + 1 + p - start[row], lane] = parents[p]
            families[first[group + 1] - 1, lane] = row


@kernel
def factor(table: Floats, width: int) -> None:
    """Replace a packed symmetric matrix by its Cholesky factor. Four rows at a time keep the pipeline full."""
    last = width - 1
    for j in range(width):
        pivot_row = packed(j)
        inverse = _take_pivot(table, j, 0)
        for i in range(j + 1, width, 4):
            r0, r1, r2, r3 = packed(i), packed(min(i + 1, last)), packed(min(i + 2, last)), packed(min(i + 3, last))
            a, b, c, d = load(table, r0 + j), load(table, r1 + j), load(table, r2 + j), load(table, r3 + j)
            for k in range(j):
                value = load(table, pivot_row + k)
                a, b = a - load(table, r0 + k) * value, b - load(table, r1 + k) * value
                c, d = c - load(table, r2 + k) * value, d - load(table, r3 + k) * value
            store(table, r0 + j, a * inverse)
            store(table, r1 + j, b * inverse)
            store(table, r2 + j, c * inverse)
            store(table, r3 + j, d * inverse)


@kernel
def factor_envelope(table: Floats, begins: Ints) -> None:
    """Replace a packed symmetric matrix by its Cholesky factor, where row i is 0 before the column begins[i]."""
    for j in range(len(begins)):
        pivot_row = packed(j)
        inverse = _take_pivot(table, j, begins[j])
        for i in range(j + 1, len(begins)):
            if begins[i] <= j:
                row = packed(i)
                entry = load(table, row + j)
                for k in range(max(begins[i], begins[j]), j):
                    entry -= load(table, row + k) * load(table, pivot_row + k)
                store(table, row + j, entry * inverse)


@inlined_kernel
def _take_pivot(table: Floats, j: int, begin: int) -> Floats:
    """Finish the diagonal entry of the factor's row j, which is 0 before the column `begin`. Return its inverse."""
    row = packed(j)
    pivot = load(table, row + j)
    for k in range(begin, j):
        pivot -= load(table, row + k) * load(table, row + k)
    inverse = 1.0 / sqrt(pivot)
    store(table, row + j, pivot * inverse)
    return inverse


@kernel
def factor_all(tables: Floats, offsets: Ints, widths: Ints) -> None:
    """Replace each group's matrix by its Cholesky factor."""
    for group in range(len(widths)):
        factor(tables[offsets[group] : offsets[group + 1]], widths[group])


@kernel
def regress(
    tables: Floats, offsets: Ints, widths: Ints, rows: Ints, start: Ints, weights: Floats, squares: Floats
) -> None:
    """Factor each L Lᵀ, and write each row's regression `weights` and its residual sum of `squares`."""
    for group in range(len(widths)):
        table = tables[offsets[group] : offsets[group + 1]]
        width = widths[group]
        factor(table, width)
        last = packed(width - 1)
        for i in range(width - 2, 0, -1):
            weight = load(table, last + i) / load(table, packed(i) + i)
            store(table, last + i, weight)
            for j in range(1, i):
                store(table, last + j, load(table, last + j) - weight * load(table, packed(i) + j))
        for lane in range(WIDTH):
            row = rows[group, lane]
            squares[row] = table[last + width - 1, lane] ** 2
            for edge in range(start[row], start[row + 1]):
                weights[edge] = table[last + 1 + edge - start[row], lane]


@kernel
def gather(family: Ints, data: Floats, block: Floats) -> None:
    """Put member m of variable i in the row i × members + m of the block."""
    members = data.shape[1]
    for i in range(len(family)):
        for lane in range(WIDTH):
            row = family[i, lane]
            values = data[max(row, 0)]
            out = block[i * members : (i + 1) * members]
            for m in range(members):
                out[m, lane] = values[m] if row >= 0 else i == 0


@kernel
def absorb(tables: Floats, offsets: Ints, families: Ints, first: Ints, data: Floats, floor: Floats) -> None:
    """Add the data, which have a row for each node and a column for each member. No last pivot ends under `floor`."""
    members = data.shape[1]
    widest = 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    block = np.empty((widest * members, WIDTH))
    for group in range(len(first) - 1):
        family, table = families[first[group] : first[group + 1]], tables[offsets[group] : offsets[group + 1]]
        gather(family, data, block)
        _reflect(table, block, len(family), members)
        last = load(table, len(table) - 1)
        least = load(floor, group)
        store(table, len(table) - 1, if_above(last, least, last, least))


@kernel
def _reflect(table: Floats, block: Floats, width: int, members: int) -> None:
    """Householder reflections that fold the block into the table, a column at a time."""
    for j in range(width):
        pivot = load(table, packed(j) + j)
        squares = pivot * pivot
        for m in range(j * members, (j + 1) * members):
            squares += load(block, m) * load(block, m)
        norm = sqrt(squares)
        store(table, packed(j) + j, norm)
        inverse = 1.0 / norm
        damping = 1.0 / (pivot + norm)
        for i in range(j + 1, width):
            entry = load(table, packed(i) + j)
            total = pivot * entry
            for m in range(members):
                total += load(block, j * members + m) * load(block, i * members + m)
            store(table, packed(i) + j, total * inverse)
            step = (entry + total * inverse) * damping
            for m in range(members):
                store(block, i * members + m, load(block, i * members + m) - step * load(block, j * members + m))
