"""An ensemble's mean and spread at each node, and whether it has any spread there."""

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, for_kernels
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans

_ROUNDING = 8 * np.finfo(float).eps  # A node whose values differ by no more than this share has no spread.
_SINGLE_ROUNDING = 2.001 * float(np.finfo(np.float32).eps)  # The same in single precision: a rounding up and one down.
# Below this a spread is none: its last digits would be subnormal numbers, and dividing by it could overflow.
LEAST_SPREAD = float(np.finfo(float).tiny / np.finfo(float).eps)


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation over the first axis, which as a rule holds the members."""
    flat = for_kernels(values.reshape(len(values), -1))
    mean, spread = np.zeros(flat.shape[1]), np.zeros(flat.shape[1])
    over_spans(lambda nodes: _moments(flat, nodes.start, mean[nodes], spread[nodes]), len(mean), len(flat))
    return mean.reshape(values.shape[1:]), spread.reshape(values.shape[1:])


@kernel
def _moments(values: Floats, first: int, mean: Floats, spread: Floats) -> None:
    """Add up the mean and the standard deviation of the columns from `first` on, into arrays of zeros.

    The values are taken relative to the first row and in units of their mean absolute distance from it. So a large
    offset costs no digits, and the squares neither overflow nor underflow.
    """
    count, origin, inverse = len(values), values[0, first:], np.empty(len(mean))
    for m in range(count):
        row = values[m, first:]
        for i in range(len(mean)):
            mean[i], spread[i] = mean[i] + (row[i] - origin[i]), spread[i] + abs(row[i] - origin[i])
    for i in range(len(mean)):
        mean[i], inverse[i], spread[i] = origin[i] + mean[i] / count, 1 / (spread[i] + 1e-300), 0.0
    for m in range(count):
        row = values[m, first:]
        for i in range(len(mean)):
            spread[i] += ((row[i] - mean[i]) * inverse[i]) ** 2
    for i in range(len(mean)):
        spread[i] = np.sqrt(spread[i] / (count - 1)) / inverse[i]


def standardised_rows(values: Floats, mean: Floats, inverse: Floats, columns: Ints) -> Floats:
    """Return (values − mean) × inverse at these columns, transposed to the shape (columns, members)."""
    values, rows, columns = (
        for_kernels(values),
        np.empty((len(columns), len(values))),
        columns.astype(np.int32, copy=False),
    )
    over_spans(lambda span: _turn(values, mean, inverse, columns[span], rows[span]), len(rows), len(values))
    return rows


@kernel
def _turn(values: Floats, mean: Floats, inverse: Floats, columns: Ints, rows: Floats) -> None:
    """Write the standardised members at each of these columns into a row of `rows`."""
    for i in range(len(rows)):
        column = np.uint64(columns[i])
        for m in range(len(values)):
            rows[i, m] = (values[m, column] - mean[column]) * inverse[column]


def has_spread(values: Floats) -> Bools:
    """Mark the columns of a (members, columns) array in which the members differ by more than rounding.

    A column that single precision holds exactly is taken to have been rounded to that.
    """
    ranges, sizes = np.ptp(values, axis=0), np.abs(values[0])
    varying = ranges > np.maximum(_ROUNDING * sizes, LEAST_SPREAD)
    if (close := varying & (ranges <= _SINGLE_ROUNDING * sizes) & (sizes < np.finfo(np.float32).max)).any():
        varying[close] = (values[:, close].astype(np.float32) != values[:, close]).any(axis=0)
    return varying
