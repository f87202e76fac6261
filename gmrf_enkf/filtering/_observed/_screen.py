"""Observations that are far from the ensemble: leaving them out, or else warning of the absurd ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_positive, rows_of
from gmrf_enkf._moments import has_spread
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import ConvergenceError, NotPositiveDefiniteError, OutlierWarning
from gmrf_enkf.filtering._observed._innovations import Innovations, innovations_of
from gmrf_enkf.filtering._observed._series import Series, spikes
from gmrf_enkf.observations._data import LinearData

_SUSPECT = 10.0  # a normalised innovation that needs a second look. A judgement: no Gaussian value is that far off.
_ABSURD = 300.0  # one that needs none. A judgement: a shower on a node that is nearly dry can reach 100.
_IMPOSSIBLE = 1e14  # one beside which double precision keeps only two digits of the others
_MANY = 10  # observations, of which it is no accident if most are left out. A judgement.
_NAMED = 8  # observations that a message lists

# For each value: whether it sees a node with spread, and the widest range that its kind of node could give it.
Reach = Callable[[], tuple[Bools, Floats]]


class Screened(NamedTuple):
    """The observations to use, the user's numbers of those left out, and what there is to say of absurd ones."""

    obs: LinearData
    innovations: Innovations
    left_out: tuple[int, ...]
    complaint: str

    @contextmanager
    def blaming_outliers(self) -> Iterator[None]:
        try:
            yield
        except (ConvergenceError, NotPositiveDefiniteError) as error:
            if self.complaint:
                raise type(error)(
                    f"The analysis failed, and the data are the likely cause. {self.complaint}"
                ) from error
            raise


def as_limit(screen: Any) -> float | None:
    if isinstance(screen, bool):
        raise ValueError(f"screen must be a positive number of standard deviations, such as 5, or None, not {screen}")
    return None if screen is None else as_positive(screen, "screen")


def compare_members(members: Floats, obs: LinearData, kinds: Callable[[Ints], Ints]) -> tuple[Innovations, Reach]:
    """What `screen` needs to know of members that are in memory."""
    return innovations_of(members, obs), lambda: (
        abs(obs.H) @ has_spread(members) > 0,
        abs(obs.H) @ _widest(members, kinds(np.arange(members.shape[1]))),
    )


def mixed_rows(H: sp.csr_array, members: Floats) -> Bools:
    """The rows that mix nodes with spread and a node without, whose value no member has at the others.

    So land that is held as 0 counts, and a dry cell beside showers does not.
    """
    varying = has_spread(members)[H.indices]
    if varying.all():
        return np.zeros(H.shape[0], bool)
    rows = rows_of(H.indptr)
    constants = np.full(H.shape[0], np.nan)
    constants[rows[~varying]] = members[0, H.indices[~varying]]
    entries = np.flatnonzero(varying & ~np.isnan(constants[rows]))
    shared = (members[:, H.indices[entries]] == constants[rows[entries]]).any(axis=0)
    return (np.bincount(rows[entries], minlength=H.shape[0]) > 0) & (
        np.bincount(rows[entries], shared, H.shape[0]) == 0
    )


def warn_of_mixed(numbers: Ints) -> None:
    if len(numbers):
        others = f" and {len(numbers) - 1:,} more are" if len(numbers) > 1 else " is"
        warn(
            f"Observation {numbers[0]}{others} interpolated in part from cells that are the same in every member. If "
            "those hold no data, as with land held as 0, leave them out of the graph with mask=."
        )


def beyond_limit(obs: LinearData, sizes: Floats, series: Series | None, limit: float | None) -> tuple[int, ...]:
    """The values to leave out, by their normalised innovations. They are numbered as given, with the missing ones."""
    if limit is None:
        return ()
    numbers = obs.numbers[np.abs(sizes) > limit].tolist()
    if series is not None:
        numbers += spikes(series.without(numbers), limit)
    if len(obs) >= _MANY and len(numbers) > len(obs) / 2:
        warn(
            f"screen={limit:g} left out {len(numbers):,} of {len(obs):,} observations. Either they are in the wrong "
            "unit, or the ensemble has lost the truth.",
            OutlierWarning,
        )
    return tuple(sorted(numbers))


def screen(
    obs: LinearData, innovations: Innovations, reach: Reach | None, factor: float, left_out: tuple[int, ...]
) -> Screened:
    """Leave these values out. Given the members' `reach`, warn of the absurd ones among the rest."""
    kept = np.arange(len(obs))
    if left_out:
        kept = kept[~np.isin(obs.numbers, left_out)]
        obs = obs.only(kept)
        innovations = innovations.only(kept)
    sizes = np.abs(innovations.normalised(factor))
    complaint = ""
    if reach and (sizes > _SUSPECT).any():
        acting, widest = reach()
        if len(absurd := _absurd(widest[kept], innovations, sizes, acting := acting[kept])):
            complaint = _describe(obs, innovations, absurd, sizes)
            if (sizes[absurd] * acting[absurd] > _IMPOSSIBLE).any():
                raise ValueError(f"No analysis is possible. {complaint}")
            warn(complaint, OutlierWarning)
    return Screened(obs, innovations, left_out, complaint)


def _widest(members: Floats, kinds: Ints) -> Floats:
    """For each node, the members' greatest range at any node of its variable."""
    widest = np.zeros(kinds.max() + 1)
    np.maximum.at(widest, kinds, np.ptp(members, axis=0))
    return widest[kinds]


def _absurd(widest: Floats, innovations: Innovations, sizes: Floats, acting: Bools) -> Ints:
    """The absurd observations, from the worst down.

    A shower on a node that every member has dry is far outside the ensemble, and yet is sound. So a suspect must also
    be further off than the members are from each other at any node.
    """
    absurd = (sizes > _SUSPECT) & (np.abs(innovations.differences) > widest) | (sizes > _ABSURD) & acting
    return np.flatnonzero(absurd)[np.argsort(-sizes[absurd], kind="stable")]


def _describe(obs: LinearData, innovations: Innovations, absurd: Ints, sizes: Floats) -> str:
    worst = absurd[0]
    others = ""
    if len(absurd) > 1:
        numbers = ", ".join(map(str, np.sort(obs.numbers[absurd[1:]])[:_NAMED])) + ", …" * (len(absurd) > _NAMED + 1)
        others = f" Of the others, {len(absurd) - 1:,} cannot be right either ({numbers})."
    return (
        f"Observation {obs.numbers[worst]} is {obs.values[worst]:.6g}, which is {sizes[worst]:.3g} standard "
        f"deviations from the members' {innovations.predicted[worst]:.6g} ± {innovations.spread[worst]:.3g}.{others} "
        "Look for a fill value or a wrong unit, in the observations and in the ensemble. A NaN value leaves one out, "
        "and so does EnKF(..., screen=5)."
    )
