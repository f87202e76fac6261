"""Leaving absurd values, such as −999, out of a field's posterior, its evidence and its cross-validation."""

from __future__ import annotations

import numpy as np

from gmrf_enkf._arrays import Bools
from gmrf_enkf._ensembles._fill_values import are_absurd
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.errors import NotPositiveDefiniteError, OutlierWarning
from gmrf_enkf.fields._field import Field, row_variances
from gmrf_enkf.fields._inference import GaussianInference, Inference
from gmrf_enkf.observations._data import LinearData, Placed, stacked

_SUSPECT = 10.0  # standard deviations from its prediction, beyond which a value that looks absurd is so. A judgement.
_ABSURD = 300.0  # from the prior's mean, beyond which any value is absurd, as in the filter
_WRONG_UNIT = 20.0  # from the prior's mean, beyond which most values cannot lie. A judgement.
_FEWEST = 3  # values that it takes to show a wrong unit, or that one is unlike the others


def screened_posterior(field: Field, parts: list[Placed]) -> tuple[Field, tuple[int, ...]]:
    """Return the posterior without the absurd values, and the user's numbers of those."""
    absurd = absurd_values(field, parts)
    inference = Inference(field, without(parts, absurd))
    found = inference.posterior()
    method = inference.method
    count = np.count_nonzero(~absurd)
    # One value that is z standard deviations off adds at least z² to the squares.
    is_off = isinstance(method, GaussianInference) and method.squares() > count + _WRONG_UNIT**2
    if is_off and count >= _FEWEST and not field.flat().any():
        data = stacked([data for data, _ in parts], len(field))
        sizes = np.abs(data.values - data.H @ field.mean) / np.sqrt(row_variances(field, data.H) + data.variance)
        _refuse_if_most(data, sizes > _WRONG_UNIT)
        if (further := ~absurd & (sizes > _ABSURD * max(np.median(sizes), 1))).any():
            _warn(data, further)
            absurd |= further
            found = Inference(field, without(parts, absurd)).posterior()
    numbers = stacked([data for data, _ in parts], len(field)).numbers[absurd].tolist() if absurd.any() else ()
    return found, tuple(numbers)


def absurd_values(field: Field, parts: list[Placed]) -> Bools:
    """Mark, through all the parts, the values that are absurd beside the others of their part. Warn of them.

    Such a value is sound after all if the other values predict it, as they may through a covariate.
    """
    marks = [np.zeros(len(data), bool) if counts else are_absurd(data.values) for data, counts in parts]
    if not (absurd := np.concatenate([np.zeros(0, bool), *marks])).any():
        return absurd
    data = stacked([data for data, _ in parts], len(field))
    suspects = data.only(np.flatnonzero(absurd))
    try:
        given = Inference(field, without(parts, absurd)).posterior(checked=False)
        spreads = np.sqrt(row_variances(given, suspects.H) + suspects.variance)
    except NotPositiveDefiniteError:  # They are the only evidence on a flat coefficient.
        return np.zeros(len(data), bool)
    misfits = np.abs(suspects.values - suspects.H @ given.mean)
    absurd[absurd] = misfits > np.maximum(_SUSPECT * spreads, np.abs(suspects.values) / 2)
    _refuse_if_most(data, absurd)
    _warn(data, absurd)
    return absurd


def without(parts: list[Placed], marked: Bools) -> list[Placed]:
    """Leave out the values that are marked, in a mask that runs through all the parts."""
    if not marked.any():
        return parts
    kept = (np.flatnonzero(~own) for own in np.split(marked, np.cumsum([len(data) for data, _ in parts])[:-1]))
    return [
        Placed(data.only(own), counts and counts.only(own)) for (data, counts), own in zip(parts, kept, strict=True)
    ]


def _refuse_if_most(data: LinearData, absurd: Bools) -> None:
    if absurd.sum() >= _FEWEST and 2 * absurd.sum() > len(absurd):
        raise ValueError(
            f"{absurd.sum():,} of {len(absurd):,} observations are absurdly far from the field, such as observation "
            f"{data.numbers[absurd][0]}, which is {data.values[absurd][0]:.6g}. Check that the observations and the "
            "field's mean and spread are in the same units, and give missing values as NaN."
        )


def _warn(data: LinearData, absurd: Bools) -> None:
    if count := int(absurd.sum()):
        warn(
            f"Observation {data.numbers[absurd][0]} is {data.values[absurd][0]:.6g}, which is absurd"
            f"{f', and so are {count - 1:,} more' * (count > 1)}. Such values are left out, and listed in the "
            "posterior's screened. Look for a fill value or a wrong unit.",
            OutlierWarning,
        )
