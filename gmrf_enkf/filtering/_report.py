"""The table that accounts for each observed value: the members' predictions before and after, and its status."""

from collections.abc import Callable

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import moments
from gmrf_enkf.filtering._members import Predicted
from gmrf_enkf.filtering._observed._sites import counted_in
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import first_numbers
from gmrf_enkf.observations._unplaced import Unplaced

Table = dict[str, np.ndarray]
_NONE: Predicted = np.empty(0, np.int64), np.empty(0), np.empty(0)


def predicted_by(predictions: Floats, numbers: Ints) -> Predicted:
    """The moments of each value, over the members that have a prediction of it."""
    gaps = np.isnan(predictions)
    if not gaps.any():
        return numbers, *moments(predictions)
    known = np.ma.array(predictions, mask=gaps)
    return numbers, known.mean(axis=0).filled(np.nan), known.std(axis=0, ddof=1).filled(np.nan)


def table_of(
    parts: list[Unplaced],
    screened: tuple[int, ...],
    ignored: tuple[int, ...],
    before: list[Predicted],
    after: Callable[[], list[Predicted]],
) -> Table:
    firsts = first_numbers(part.data for part in parts)
    table = {
        name: np.full(firsts[-1], np.nan) for name in ("value", "noise_std", "prior_mean", "prior_std", "mean", "std")
    }
    status = np.full(firsts[-1], "missing", "U8")
    for first, part in zip(firsts, parts, strict=False):
        own = part.data.numbers, part.data.values, np.sqrt(part.data.variance)
        for (numbers, values, std), word in (
            (own, "withheld" if part.withheld else "used"),
            (part.outside or _NONE, "outside"),
        ):
            table["value"][first + numbers], table["noise_std"][first + numbers], status[first + numbers] = (
                values,
                std,
                word,
            )
    status[list(ignored)] = "ignored"
    status[list(screened)] = "screened"
    for prefix, found in ("prior_", before), ("", after()):
        for numbers, mean, std in found:
            table[f"{prefix}mean"][numbers], table[f"{prefix}std"][numbers] = mean, std
    for counted in counted_in(parts):
        _as_counts(table, *counted)
    return {**table, "status": status}


def _as_counts(table: Table, numbers: Ints, counts: Counts) -> None:
    """Turn the moments of η into those of the expected counts. The noise is the counts' scatter about the last."""
    for prefix in "prior_", "":
        of_eta = table[f"{prefix}mean"][numbers], table[f"{prefix}std"][numbers] ** 2
        mean, variance = counts.of_expected(*of_eta)
        table[f"{prefix}mean"][numbers], table[f"{prefix}std"][numbers] = mean, np.sqrt(variance)
    table["noise_std"][numbers] = np.sqrt(np.maximum(counts.moments(*of_eta)[1] - variance, 0))
