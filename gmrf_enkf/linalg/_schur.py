"""Sparse Schur complements and inverses, one connected piece at a time."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import Ints, offsets_of, ranges, rows_of, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.linalg._factor import describe_row, factorise
from gmrf_enkf.linalg._symbolic_analysis import analyse_pattern

_DENSE_ENTRIES = 2**23  # of the right-hand sides that are solved together
_FIRST_BAND, _WIDEST_BAND = 8, 256  # steps in the graph that a band grows by at first, and at most
_SETTLED = 1e-10  # the change in an entry, over the diagonal, at which a band is wide enough


def sandwich(A: sp.csr_array, B: sp.csr_array, describe: Callable[[int], str], what: str, advice: str) -> sp.csr_array:
    """Return the sparse Bᵀ A⁻¹ B. Two columns of B meet in it only if they touch one connected piece of A.

    The pieces do not interact, so one right-hand side serves a column from each of them.
    """
    count, piece = connected_components(with_data(A, np.ones(A.nnz)), directed=False)
    entry_rows = rows_of(B.indptr)
    pairs, pair_of_entry = np.unique(piece[entry_rows].astype(np.int64) * B.shape[1] + B.indices, return_inverse=True)
    touching = np.bincount(pairs // B.shape[1], minlength=count)
    first_pair = offsets_of(touching)
    slot = pair_of_entry - first_pair[piece[entry_rows]]
    edge = np.flatnonzero(np.diff(B.indptr))
    lengths = touching[piece[edge]]
    _memory.require(40.0 * (np.square(touching, dtype=float).sum() + lengths.sum()), what, advice)

    factor = factorise(analyse_pattern(A), A.data, describe)
    packed = sp.csr_array((B.data, (slot, entry_rows)), shape=(touching.max(), A.shape[0]))
    starts, solved = offsets_of(lengths), np.empty(lengths.sum())
    for first, stop in spans(packed.shape[0], max(1, _DENSE_ENTRIES // A.shape[0])):
        block = factor.solve_rows(packed[first:stop].toarray())
        wanted = np.clip(lengths - first, 0, stop - first)
        solved[ranges(starts[:-1] + first, wanted)] = block[ranges(0 * wanted, wanted), np.repeat(edge, wanted)]
    columns = pairs[ranges(first_pair[piece[edge]], lengths)] % B.shape[1]
    product = B[edge].T.tocsr() @ sp.csr_array((solved, columns, starts), shape=(len(edge), B.shape[1]))
    return sp.csr_array((product + product.T) / 2).sorted_indices()


def schur_complement(A: sp.csr_array, keep: Ints, describe: Callable[[int], str]) -> sp.csr_array:
    """Return A_kk − A_kr A_rr⁻¹ A_rk, where r is the rest. It fills in only around each piece of the rest."""
    rest = np.setdiff1d(np.arange(A.shape[0]), keep)
    if len(rest) == 0:
        return submatrix(A, keep, keep)
    fill = sandwich(
        submatrix(A, rest, rest),
        submatrix(A, rest, keep),
        lambda row: describe(int(rest[row])),
        "The marginal precision, which is dense around what is removed,",
        "Remove a region with a shorter border, or work with samples.",
    )
    return sp.csr_array(submatrix(A, keep, keep) - fill).sorted_indices()


def submatrix(A: sp.csr_array, rows: Ints, columns: Ints) -> sp.csr_array:
    """Return A[rows][:, columns] with sorted rows, for distinct columns, in a time that does not grow with A."""
    lengths = A.indptr[rows + 1] - A.indptr[rows]
    entries = ranges(A.indptr[rows], lengths)
    sorter = np.argsort(columns)
    found = np.searchsorted(columns[sorter], A.indices[entries])
    inside = np.append(columns[sorter], -1)[found] == A.indices[entries]
    indptr = offsets_of(inside)[offsets_of(lengths)]
    result = sp.csr_array((A.data[entries[inside]], sorter[found[inside]], indptr), shape=(len(rows), len(columns)))
    result.sort_indices()
    return result


def local_schur_complement(A: sp.csr_array, keep: Ints) -> sp.csr_array:
    """Return the `schur_complement` of a positive definite A, at a cost that need not grow with its size.

    Of the rest it takes only a band around `keep`, which doubles until its far side no longer matters.
    """
    held, front, last, width = np.sort(keep), keep, None, _FIRST_BAND
    while True:
        for _ in range(width):
            neighbours = A.indices[ranges(A.indptr[front], A.indptr[front + 1] - A.indptr[front])]
            front = np.setdiff1d(neighbours, held)
            held = np.union1d(held, front)
        if 2 * len(held) > A.shape[0] or width > _WIDEST_BAND:
            return schur_complement(A, keep, describe_row)
        found = schur_complement(submatrix(A, held, held), np.searchsorted(held, keep), describe_row)
        scale = sp.diags_array(found.diagonal() ** -0.5)
        if len(front) == 0 or (last is not None and abs(scale @ (found - last) @ scale).max() < _SETTLED):
            return found
        last, width = found, 2 * width
