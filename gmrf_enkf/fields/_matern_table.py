"""The Matérn correlation as a table of cubics in the squared distance, and a family's matrices under it.

A cubic's number is the leading bits of the squared distance, so a kernel needs no root, logarithm or Bessel function.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._tables import TableLayout, packed, regress, table_spans
from gmrf_enkf._runtime._compile import inlined_kernel, kernel
from gmrf_enkf._runtime._threads import checkpoint, thread_map
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import WIDTH, load, splat, store

LEAST_NUGGET = 1e-8  # of the field's variance. It is above the error of the cubics, and keeps every matrix definite.
_SHIFT = 46  # leaves 64 cubics an octave, whose error is below 1e-9
_FIRST, _LAST = (int(np.float64(square).view(np.int64)) >> _SHIFT for square in (2.0**-70, 2.0**10))
_KNOTS = (np.arange(_FIRST, _LAST + 2, dtype=np.int64) << _SHIFT).view(np.float64)
_SMOOTHNESS_STEP = 1e-3  # the step in log ν for the correlation's derivative


@functools.lru_cache(4)
def cubics(smoothness: float) -> Floats:
    """Tabulate the Matérn correlation as Hermite cubics in the squared distance, in the shape (knots, 5).

    A row holds the knot, and the cubic's four Taylor coefficients there. With t = √(8ν) d for the distance d in ranges,
    the correlation is 2^(1 − ν) t^ν K_ν(t) / Γ(ν).
    """
    from scipy.special import gammaln, kv

    t = np.sqrt(8 * smoothness * _KNOTS)
    power = np.exp((1 - smoothness) * np.log(2) + smoothness * np.log(t) - gammaln(smoothness))
    with np.errstate(invalid="ignore"):  # A smooth correlation is 1 to rounding where K overflows.
        values = np.nan_to_num(power * kv(smoothness, t), nan=1, posinf=1)
        slopes = np.nan_to_num(-power * kv(smoothness - 1, t) * t / (2 * _KNOTS), neginf=0)
    widths = np.diff(_KNOTS)
    early, late = (np.diff(values) / widths - each for each in (slopes[:-1], slopes[1:]))
    terms = [_KNOTS[:-1], values[:-1], slopes[:-1], (2 * early + late) / widths, -(early + late) / widths**2]
    table = np.column_stack(terms)
    table[0, 1:] = 1, 0, 0, 0
    table[-1, 1:] = 0
    return table


def change_with_smoothness(smoothness: float) -> Floats:
    """Tabulate the correlation's derivative in log ν, as `cubics` tabulates the correlation."""
    table = (cubics(smoothness * np.exp(_SMOOTHNESS_STEP)) - cubics(smoothness * np.exp(-_SMOOTHNESS_STEP))) / (
        2 * _SMOOTHNESS_STEP
    )
    table[:, 0] = _KNOTS[:-1]
    return table


class Process(NamedTuple):
    """A Matérn field with noise: points in units of the range, their nuggets, and the table of `cubics`."""

    points: Floats
    nuggets: Floats
    table: Floats


@kernel
def correlations(process: Process, family: Ints, places: Floats, squares: Floats, out: Floats, slopes: Floats) -> None:
    """Write a group of families' packed matrices to `out`, and their derivatives in d² to `slopes`.

    It also leaves the squared distances d² in `squares`, and the coordinates in `places`, which has a row for each
    member of a family and each axis. Padding lies so far away that it is independent.
    """
    points, nuggets, table = process
    axes = points.shape[1]
    for i in range(len(family)):
        for lane in range(WIDTH):
            for axis in range(axes):
                places[i * axes + axis, lane] = points[family[i, lane], axis] if family[i, lane] >= 0 else 1e9 * (i + 1)
        for j in range(i + 1):
            total = splat(0.0)
            for axis in range(axes):
                gap = load(places, i * axes + axis) - load(places, j * axes + axis)
                total += gap * gap
            store(squares, packed(i) + j, total)
    look_up(table, squares[: packed(len(family))], out, slopes)
    for i in range(len(family)):
        for lane in range(WIDTH):
            out[packed(i) + i, lane] += nuggets[max(family[i, lane], 0)]


@kernel
def look_up(table: Floats, squares: Floats, values: Floats, slopes: Floats) -> None:
    """Evaluate the tabulated cubics and their slopes at these squared distances."""
    bits = squares.view(np.int64)
    for entry in range(len(squares)):
        for lane in range(WIDTH):
            row = np.uint64(min(max(bits[entry, lane] >> _SHIFT, _FIRST), _LAST) - _FIRST)
            values[entry, lane], slopes[entry, lane] = _cubic(table, row, squares[entry, lane] - table[row, 0])


@inlined_kernel
def _cubic(table: Floats, row: Any, x: float) -> tuple[float, float]:
    """Return the value and the slope of one row's cubic, at the distance x from its knot."""
    value = table[row, 1] + x * (table[row, 2] + x * (table[row, 3] + x * table[row, 4]))
    return value, table[row, 2] + x * (2 * table[row, 3] + 3 * x * table[row, 4])


def regressions(process: Process, start: Ints, parents: Ints) -> tuple[Floats, Floats]:
    """Return each point's kriging weights on its parents, which are given in CSR form, and the variance they leave."""
    weights, variances = np.empty(len(parents)), np.empty(len(start) - 1)

    def of_span(rows: tuple[int, int]) -> None:
        checkpoint()
        layout = TableLayout(start, parents, np.arange(*rows))
        tables = _lanes.zeros(layout.offsets[-1])
        _fill(process, layout.families, layout.first, layout.offsets, tables)
        regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, variances)

    thread_map(of_span, table_spans(start))
    return weights, variances


@kernel
def _fill(process: Process, families: Ints, first: Ints, offsets: Ints, tables: Floats) -> None:
    """Write the packed matrices of all the groups in a layout into `tables`."""
    for group in range(len(first) - 1):
        family, table = families[first[group] : first[group + 1]], tables[offsets[group] : offsets[group + 1]]
        places = np.empty((len(family) * process.points.shape[1], WIDTH))
        correlations(process, family, places, np.empty_like(table), table, np.empty_like(table))


@kernel
def between(table: Floats, first: Floats, second: Floats) -> Floats:
    """Return the dense matrix of correlations between two sets of points, in units of the range."""
    found = np.empty((len(first), len(second)))
    for i in range(len(first)):
        squares = found[i]
        for j in range(len(second)):
            total = 0.0
            for axis in range(first.shape[1]):
                total += (first[i, axis] - second[j, axis]) ** 2
            squares[j] = total
        bits = squares.view(np.int64)
        for j in range(len(second)):
            row = np.uint64(min(max(bits[j] >> _SHIFT, _FIRST), _LAST) - _FIRST)
            squares[j] = _cubic(table, row, squares[j] - table[row, 0])[0]
    return found
