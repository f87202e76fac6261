"""Array types, and the conversions that turn users' input into them."""

import copy
import itertools
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def as_array(values: Any) -> NDArray[Any]:
    """Return `values` as an array in memory, which is masked if any part of it is. `np.asarray` would drop masks."""
    if isinstance(values, Mapping):
        raise ValueError("it holds several variables. Pick one, or filter them on a graph from gmrf_enkf.variables.")
    if isinstance(values, list | tuple) and not _is_plain(values):
        parts = [as_array(part) for part in values]
        return np.ma.stack(parts) if any(map(np.ma.isMA, parts)) else np.stack(parts)
    if hasattr(type(values), "dims") and hasattr(type(values), "data"):
        values = values.data
    if hasattr(type(values), "compute"):
        values = values.compute()
    if hasattr(getattr(values, "type", None), "index_type"):  # Arrow would give a dictionary's null some other value.
        values = values.cast(values.type.value_type)
    array = np.asanyarray(values)
    return array if np.ma.isMA(array) else np.asarray(array)


def _is_plain(items: Any) -> bool:
    """Return whether nested lists hold only numbers, and no arrays."""
    kinds = set(map(type, items))
    if kinds & {list, tuple}:
        return kinds <= {list, tuple} and _is_plain(list(itertools.chain.from_iterable(items)))
    return not any(hasattr(kind, "__array__") and not issubclass(kind, np.generic) for kind in kinds)


def as_floats(values: Any, name: str) -> Floats:
    """Return `values` as float64, with NaN where they are masked. It may be the caller's array: never write to it."""
    try:
        array = as_array(values)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        if array.dtype.kind in "Mm":
            raise TypeError("it holds times")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def as_flags(values: Any) -> Bools | None:
    """Return `values` as a boolean array in which masked entries are False, or None if it holds anything else."""
    first = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not (isinstance(first, bool) or hasattr(first, "__array__")):
        return None
    try:
        array = np.ma.filled(as_array(values), False)
    except ValueError:
        return None
    if array.dtype == object and array.size and all(isinstance(item, bool | np.bool_) for item in array.flat):
        return array.astype(bool)
    return array if array.dtype == bool else None


def as_sequence(items: Any, name: str) -> Any:
    """Return an argument whose order matters as an array, if it is one, and otherwise as a list."""
    if isinstance(items, set | frozenset) and len(items) > 1:
        raise TypeError(f"{name} is a set, which has no order. Give a list.")
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a sequence of labels, not {items!r}. Put a single label in a list.")
    return items if hasattr(items, "__array__") else list(items)


def as_labels(nodes: Any) -> list[Any]:
    """Return nodes' labels as a list of plain Python values, in which the rows of an array become tuples."""
    if hasattr(nodes, "__array__"):
        nodes = (nodes if hasattr(type(nodes), "tolist") else as_array(nodes)).tolist()
    plain = (node.tolist() if isinstance(node, np.ndarray) else node for node in nodes)
    return [tuple(node) if isinstance(node, list) else node for node in plain]


def as_finite(values: Any, name: str) -> Floats:
    """Return `values` as float64, and refuse NaN and infinity. `name` is the argument's name in the error."""
    array = as_floats(values, name)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at index {where}")
    return array


def as_count(value: Any, name: str, least: int = 0) -> int:
    """Return the argument `name` as an int, and refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """Return the argument `name` as a float, and refuse anything but a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def as_tolerance(value: Any, name: str) -> float:
    """Return the argument `name` as a relative tolerance, and refuse one that double precision cannot meet."""
    if not isinstance(value, Real) or not 1e-12 <= float(value) <= 0.1:
        raise ValueError(f"{name} must be a number from 1e-12 to 0.1, not {value!r}")
    return float(value)


def as_csr(matrix: Any, name: str) -> sp.csr_array:
    """Return a finite float64 copy of a matrix, with sorted rows and summed duplicates. Stored zeros stay."""
    if not sp.issparse(matrix):
        matrix = as_floats(matrix, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has the shape {matrix.shape}")
    if matrix.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but is complex")
    if sp.issparse(matrix):
        matrix = matrix.copy()
        if hasattr(matrix, "check_format"):
            try:  # SciPy accepts indices that are out of range, and the kernels would follow them.
                matrix.check_format(full_check=True)
            except ValueError as error:
                raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    result = sp.csr_array(matrix.astype(np.float64, copy=False))
    result.sum_duplicates()
    if not np.isfinite(result.data).all():
        entry = np.argmin(np.isfinite(result.data))
        row = rows_of(result.indptr)[entry]
        column = result.indices[entry]
        raise ValueError(f"{name} must be finite, but {name}[{row}, {column}] is {result.data[entry]}")
    return result


def as_symmetric(matrix: Any, name: str) -> sp.csr_array:
    """Return a symmetric matrix as `as_csr` does. Asymmetry as small as single-precision rounding is averaged away."""
    A = as_csr(matrix, name)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, but has the shape {A.shape}")
    T = A.T.tocsr()
    if not same_pattern(A, T):
        A = sum_keeping_zeros(A, with_data(T, np.zeros(T.nnz)))
        T = A.T.tocsr()
    if not np.array_equal(A.data, T.data):
        scale = np.sqrt(np.abs(A.diagonal()))
        rows = rows_of(A.indptr)
        excess = np.abs(A.data - T.data) - 1e-6 * scale[rows] * scale[A.indices]
        if excess.max() > 0:
            i = rows[excess.argmax()]
            j = A.indices[excess.argmax()]
            raise ValueError(
                f"{name} must be symmetric, but {name}[{i}, {j}] is {A[i, j]:g} and {name}[{j}, {i}] is {A[j, i]:g}. "
                "Give both triangles."
            )
        A.data = (A.data + T.data) / 2
    return A


def same_pattern(A: sp.csr_array, B: sp.csr_array) -> bool:
    """Return whether two CSR matrices store the same entries in the same order."""
    return A.shape == B.shape and np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def with_data(pattern: sp.csr_array, data: NDArray[Any]) -> sp.csr_array:
    """Return the matrix that has these values in `pattern`, and shares its index arrays."""
    matrix = copy.copy(pattern)  # SciPy's constructor would check the pattern again, which takes ten times as long.
    matrix.data = data
    return matrix


def scaled_rows(A: sp.csr_array, factors: Floats) -> sp.csr_array:
    """Return diag(factors) A, in A's own pattern."""
    return with_data(A, A.data * np.repeat(factors, np.diff(A.indptr)))


def sum_keeping_zeros(*terms: sp.csr_array) -> sp.csr_array:
    """Add sparse matrices on the union of their patterns.

    SciPy's sum drops zeros, so each entry gets an imaginary part that keeps it in the pattern.
    """
    first, *others = (with_data(A, A.data + 1j) for A in terms)
    total = sum(others, first)
    total.sum_duplicates()
    return with_data(total, total.data.real.copy())


def rows_of(indptr: Ints) -> Ints:
    """Return the row of each stored entry of a CSR matrix with this `indptr`."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))


def offsets_of(lengths: Ints) -> Ints:
    """Return where each of consecutive runs of these lengths starts, followed by where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return the concatenation of `range(start, start + length)` over the starts and lengths."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def inverse_of(permutation: Ints) -> Ints:
    """Return the inverse of a permutation: the position of each item in it."""
    positions = np.empty(len(permutation), np.int32)
    positions[permutation] = np.arange(len(permutation), dtype=np.int32)
    return positions


def index_arrays(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """Return a matrix's `indptr` and `indices`, in the one pair of types that the kernels are compiled for."""
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


def root_sum_of_squares(rows: Floats) -> Floats:
    """Return the Euclidean length of each row, even where its squares would overflow or underflow."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    extreme = (lengths < 1e-140) | (lengths > 1e140)
    if extreme.any():
        lengths[extreme] = np.hypot.reduce(rows[extreme], axis=1)
    return lengths


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view of an array that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def for_kernels(values: Floats) -> Floats:
    """Return a read-only, contiguous float64 view or copy, so that a kernel is compiled for only one type of array."""
    return read_only(np.ascontiguousarray(values, float))


def padded_rows(matrix: sp.csr_array, most: int) -> Ints:
    """Return the columns of each row's first entries, in the shape (rows, at most `most`), with −1 for none."""
    rows = rows_of(matrix.indptr)
    slots = np.arange(matrix.nnz) - matrix.indptr[rows]
    found = np.full((matrix.shape[0], min(slots.max(initial=0) + 1, most)), -1, np.int32)
    found[rows[slots < most], slots[slots < most]] = matrix.indices[slots < most]
    return found
