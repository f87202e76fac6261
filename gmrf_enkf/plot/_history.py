"""The picture of a history match."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gmrf_enkf.filtering._history import HistoryMatch, course_of
from gmrf_enkf.filtering._observed._told import Fits
from gmrf_enkf.filtering._rounds import Round, called
from gmrf_enkf.graphs._domains._variables import part_of
from gmrf_enkf.plot._style import BLUE, GREEN, GREY, VERMILION

_PLACES = 3  # that are drawn by default


def history(
    match: HistoryMatch,
    places: Iterable[Any] | None = None,
    *,
    variable: Hashable = None,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the members' misfits by round, and for a few places the prior's and the latest predictions with the data.

    Parameters
    ----------
    match : HistoryMatch
        One that has been told at least one simulation.
    places : iterable of hashable, optional
        The labels of the nodes whose values to draw. By default they are the three that are furthest off.
    variable : hashable, optional
        In a state of several variables, the one that those labels belong to.
    ax : sequence of matplotlib.axes.Axes, optional
        Where to draw: the misfits in the first, and a place in each of the others. By default a new figure is made.

    Returns
    -------
    list of matplotlib.axes.Axes
        The misfits' axes, and then each place's.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> obs = ge.Observation.nonlinear([4.0], lambda members: members**2, std=1)
    >>> len(ge.plot.history(ge.HistoryMatch(ge.EnKF(ge.lattice(1)), [[1], [2], [3]], obs).run()))
    2
    """
    rounds, fits, domain = course_of(match)
    if fits is None:
        raise ValueError("The match has nothing to draw, until it is told a simulation")
    given = None if ax is None else list(np.ravel(np.array(ax, object)))
    misfits = fits.by_place()
    if places is None:
        chosen = [*misfits][: _PLACES if given is None else len(given) - 1]
    else:
        part, span = (domain, slice(0, None)) if variable is None else part_of(domain, variable)
        chosen = (span.start + part.indices(places)).tolist()
    if empty := [place for place in chosen if place not in misfits]:
        raise ValueError(f"No value that was used lies at {called(empty[0], domain)}")
    count = 1 + len(chosen)
    if given is None:
        given = list(plt.subplots(1, count, figsize=(3.1 * count, 2.9), layout="constrained", squeeze=False)[1][0])
    if len(given) < count:
        raise ValueError(f"ax must hold {count} axes: one for the misfits, and one for each place")
    _draw_misfits(given[0], rounds)
    for own, place in zip(given[1:], chosen, strict=False):
        _draw_place(own, fits, place, "final" if match.done else f"round {len(rounds) - 1}")
        own.set_title(f"{called(place, domain)}: misfit {misfits[place]:.2g}", fontsize="medium")
    if chosen:
        given[1].legend(frameon=False, fontsize="small")
    return given[:count]


def _draw_misfits(ax: Axes, rounds: list[Round]) -> None:
    misfits = np.full((len(rounds), rounds[0].members.max() + 1), np.nan)
    for row, each in zip(misfits, rounds, strict=True):
        row[each.members] = each.misfits
    ax.axhspan(1, 2, color=GREEN, alpha=0.2, linewidth=0, label="a match")
    ax.plot(misfits, color=GREY, linewidth=0.6, marker=".", markersize=2)
    ax.plot(np.nanmedian(misfits, axis=1), color=BLUE, marker="o", markersize=4, label="median member")
    if failed := [(row, misfits[row, member]) for row, each in enumerate(rounds[1:]) for member in each.failed]:
        ax.plot(*np.transpose(failed), "x", color=VERMILION, label="failed next")
    ax.set(xlabel="round", ylabel="misfit (χ² a value)", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")


def _draw_place(ax: Axes, fits: Fits, place: int, latest: str) -> None:
    columns = np.flatnonzero((fits.places == place) & ~np.isnan(fits.values))
    marker = "_" if len(columns) == 1 else ""
    for predictions, color, label in (fits.first, GREY, "prior"), (fits.last, BLUE, latest):
        ax.plot(predictions[:, columns].T, color=color, linewidth=0.6, alpha=0.6, marker=marker)[0].set_label(label)
    order = np.arange(len(columns))
    ax.errorbar(order, fits.values[columns], fits.noise[columns], fmt="k.", markersize=4, linewidth=0.8, label="data")
    ax.set_xlabel("values, in the order given")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
