"""The predictions that a history match is told: reading them, finding the runs that failed, and filling stray gaps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._labels._containers import Labelled, read
from gmrf_enkf.filtering._observed._augmented import require_predictions, simulated
from gmrf_enkf.filtering._observed._series import Series, without_gaps
from gmrf_enkf.graphs._states._ensemble import FEWEST_MEMBERS, ArrayForm
from gmrf_enkf.graphs._states._predictions import Predictor
from gmrf_enkf.observations._data import first_numbers, stacked
from gmrf_enkf.observations._unplaced import Unplaced, placed_on, selected

_STRAY = 0.05  # the part of its predictions that a member may lack. A judgement.


class Fits(NamedTuple):
    """For each value that was given: its node or −1, its value and noise if it counts or else NaN, and predictions.

    `first` holds the prior members' predictions, and `last` the latest. What was not simulated is NaN.
    """

    places: Ints
    values: Floats
    noise: Floats
    first: Floats
    last: Floats

    def squares(self) -> np.ma.MaskedArray:
        """The latest members' squared residuals, in units of the noise."""
        return np.ma.masked_invalid(((self.last - self.values) / self.noise) ** 2)

    def by_place(self) -> dict[int, float]:
        """The median member's misfit at each place, from the worst down."""
        squares = self.squares()
        places = np.unique(self.places[~np.isnan(self.values)]).tolist()
        misfits = {place: float(np.ma.median(squares[:, self.places == place].mean(axis=1))) for place in places}
        return dict(sorted(misfits.items(), key=lambda pair: -pair[1]))


def unsimulated(parts: list[Unplaced], form: ArrayForm) -> Fits:
    """With the predictions of the linear values alone. Each of those lies at the largest entry in its row of H."""
    firsts = first_numbers(part.data for part in parts)
    places = np.full(firsts[-1], -1)
    values, noise = np.full((2, len(places)), np.nan)
    for first, part in zip(firsts, parts, strict=False):
        values[first + part.data.numbers] = np.nan if part.withheld else part.data.values
        noise[first + part.data.numbers] = np.sqrt(part.data.variance)
    linear = selected(parts, lambda part: part.predictor is None)
    data = stacked(placed_on(linear, form.domain, form.layout.frame), len(form.domain))
    predictions = np.full((len(form.values), len(places)), np.nan)
    if len(data):
        predictions[:, data.numbers] = (data.H @ form.values.T).T
        places[data.numbers] = abs(data.H).argmax(axis=1)
    for part, predictor, numbers in _nonlinear(parts):
        places[numbers] = predictor.columns(form.domain)[part.data.numbers]
    return Fits(places, values, noise, predictions, predictions)


def told(parts: list[Unplaced], form: ArrayForm, predictions: Any) -> Fits:
    """`predictions` is the user's, for the working members."""
    fits = unsimulated(parts, form)
    nonlinear = [*_nonlinear(parts)]
    if len(nonlinear) == 1:
        predictions = [predictions]
    elif not isinstance(predictions, list | tuple) or len(predictions) != len(nonlinear):
        raise ValueError(
            f"predictions must be a list with an array for each of {len(nonlinear)} non-linear observations"
        )
    members = form.members.taken(form.working)
    for given, (part, predictor, numbers) in zip(predictions, nonlinear, strict=True):
        if given is None:
            raise ValueError("predictions is None, but must be an array of the shape (members, values)")
        found = predictor.arranged(read(given, "predictions"), "predictions", members, len(form.working))
        fits.last[:, numbers] = simulated(found, part.data)
    return fits


def failures(parts: list[Unplaced], fits: Fits, members: Ints) -> Bools:
    """Which members lack more than a few stray predictions."""
    columns = _counted(parts, fits)
    gaps = np.isnan(fits.last[:, columns]).sum(axis=1)
    failed = gaps > np.clip(max(_STRAY * len(columns), 1), 0, max(len(columns) - 1, 0) // 2)
    if (left := np.count_nonzero(~failed)) < FEWEST_MEMBERS:
        raise ValueError(
            f"The members {members[failed].tolist()} failed, which would leave {left}, and a match needs at least "
            f"{FEWEST_MEMBERS}. Nothing was changed: mend those runs, and tell again."
        )
    require_predictions(fits.last[~failed][:, columns], columns)
    return failed


def with_predictions(parts: list[Unplaced], fits: Fits, form: ArrayForm) -> tuple[list[Unplaced], int]:
    """The observations with the latest predictions as their arrays, and how many gaps had to be filled."""
    columns = _counted(parts, fits)
    whole = fits.last.copy()
    values = fits.values[columns]
    noise = fits.noise[columns]
    gaps = np.isnan(whole[:, columns])
    if gaps.any():
        residuals = without_gaps(Series(columns, fits.places[columns], noise, (values - whole[:, columns]) / noise))
        whole[:, columns] = np.where(gaps, values - noise * residuals, whole[:, columns])
    filled = {}
    for part, predictor, numbers in _nonlinear(parts):
        array = np.full((form.count, part.data.given), np.nan)
        array[np.ix_(form.working, part.data.numbers)] = whole[:, numbers]
        filled[part] = replace(part, predictor=predictor._replace(source=Labelled(array), is_clean=True))
    return [filled.get(part, part) for part in parts], int(gaps.sum())


def _nonlinear(parts: list[Unplaced]) -> Iterator[tuple[Unplaced, Predictor, Ints]]:
    """Each such observation, with its values' numbers among all."""
    for first, part in zip(first_numbers(part.data for part in parts), parts, strict=False):
        if part.predictor is not None:
            yield part, part.predictor, first + part.data.numbers


def _counted(parts: list[Unplaced], fits: Fits) -> Ints:
    """The numbers of the simulated values that are not withheld."""
    numbers = np.concatenate([numbers for _, _, numbers in _nonlinear(parts)])
    return numbers[~np.isnan(fits.values[numbers])]
