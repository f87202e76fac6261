"""The rounds of a history match: what each simulation showed, the step that it calls for, and the verdict."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.filtering._observed._told import Fits
from gmrf_enkf.graphs._domains._domain import Domain

_CAUTION = 0.35  # the step at a misfit of 1. Measured: see docs/history.md.
_GROWTH = 1.3  # the least factor on the last step, so that a match that is stuck comes to an end. A judgement.
_MATCHED = 2.0  # the misfit of a member that is as far from the truth as the data are
_CHANCE = 1e-3  # that a sound match is further off than its limit
_FAR_OFF = 25.0  # the misfit of one place that is no match, whatever the others'. It is five standard deviations.
_NAMED = 3  # places in a warning


class Round(NamedTuple):
    """One simulation: the members that survived it, their misfits, and the `step` that was then taken, or 0.

    `filled` counts the stray gaps, and `shifted` holds the places whose series conflicted with the members.
    """

    members: Ints
    misfits: Floats
    failed: Ints
    filled: int
    step: float
    shifted: tuple[int, ...]


def adaptive_step(misfits: Floats, earlier: list[Round]) -> tuple[float, float]:
    """The part of the likelihood to take in next, and the part that remains before it.

    The further the members are from the data, the less their linear relations hold on the way there.
    """
    remaining = 1 - sum(each.step for each in earlier)
    step = _CAUTION / np.sqrt(max(np.median(misfits), _CAUTION**2))
    if earlier:
        step = max(step, _GROWTH * earlier[-1].step)
    return float(step if _GROWTH * step < remaining else remaining), remaining


def warn_unless_matched(last: Round, fits: Fits, domain: Domain) -> None:
    count = np.count_nonzero(~np.isnan(fits.values))
    misfit = np.median(last.misfits)
    places = fits.by_place()
    if count and (misfit > _MATCHED * special.chdtri(count, _CHANCE) / count or max(places.values()) > _FAR_OFF):
        worst = ", ".join(f"{called(place, domain)} ({own:.3g})" for place, own in [*places.items()][:_NAMED])
        warn(
            f"The members do not match the history. Their misfit is {misfit:.3g} a value, where 1 to 2 is a match. "
            f"Furthest off are {worst}, and value {fits.squares().mean(axis=0).argmax()} is the worst. Check those "
            "data and their noise, and whether the prior allows them. If it was still falling, give more rounds."
        )


def called(place: int, domain: Domain) -> str:
    return repr(domain.label(place)) if place >= 0 else "the values without a place"
