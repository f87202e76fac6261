"""Pictures of skill: cross-sections of an ensemble, rank histograms, designs side by side, and history matches."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from gmrf_enkf import scores
from gmrf_enkf._arrays import Floats, Ints, as_array, as_flags
from gmrf_enkf._domains._composite import part_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._space import degrees_apart
from gmrf_enkf._ensembles._alignment import as_one_state, as_state, frame_of, one_variable
from gmrf_enkf._scoring import central_interval, working_members
from gmrf_enkf.design import Design, behind_the_best, scored_variables
from gmrf_enkf.filtering._history import Fits, HistoryMatch, Round, called, course_of
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.plot._style import (
    BLUE,
    GREEN,
    GREY,
    VERMILION,
    SpacedTicks,
    axes,
    colours_of,
    is_narrow,
    legend,
    plain,
)

_BAND = "gmrf_enkf interval"
_COSTS = {"edges": "parents, over all nodes", "entries": "entries in Q", "fill": "entries in L"}
_MARKERS = "osD^vP"
_ALL_NAMED = 30  # the most nodes whose labels are all shown


def cross_section(
    graph: Any,
    ensemble: ArrayLike,
    nodes: Iterable[Any],
    *,
    truth: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    level: float = 0.9,
    members: bool = False,
    label: str = "ensemble",
    color: Any = BLUE,
    linestyle: str = "-",
    variable: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an ensemble's mean and central interval along a path of nodes.

    On a mesh or among points, the horizontal axis is the distance along the path. Elsewhere it names the nodes.

    Parameters
    ----------
    graph : Graph or networkx.Graph
        The graph of the state.
    ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
        The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.
    nodes : iterable of hashable
        The labels along the path. Masked cells leave a gap, whether they are listed or skipped.
    truth : array_like of shape (nodes,), optional
        The true state, at every node of the graph.
    observed : array_like of shape (nodes,), optional
        The observed value at every node of the graph, and NaN where there is none.
    level : float, default 0.9
        The interval's probability.
    members : bool, default False
        Whether to draw each member, in the place of the mean and the interval.
    label : str, default "ensemble"
        The ensemble's name in the legend.
    color : matplotlib colour, default blue
        The ensemble's colour.
    linestyle : str, default "-"
        The style of its lines.
    variable : hashable, optional
        Which of several variables to draw. The labels in `nodes` are then its own.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> ax = ge.plot.cross_section(p.graph, p.ensemble, [(4, column) for column in range(8)], truth=p.truth[0])
    """
    domain = domain_of(graph)
    ax = axes(ax)
    if variable is not None:
        domain, ensemble, truth, observed = one_variable(domain, variable, ensemble, truth, observed)
    path, names = _section(domain, nodes)
    frame = frame_of(domain, ensemble, "ensemble")

    def on_path(values: Floats) -> Floats:
        return np.where(path < 0, np.nan, values[..., path])

    states = on_path(working_members(as_state(domain, ensemble, "ensemble"), "ensemble"))
    distances = _distances(domain, path, names)
    along = np.arange(len(path)) if distances is None else distances
    if members:
        ax.plot(along, states.T, color=color, linewidth=0.5, alpha=0.6)[0].set_label(f"{label}, members")
    else:
        bounds = central_interval(states, level)
        ax.plot(along, states.mean(axis=0), color=color, linestyle=linestyle, label=f"{label}, mean")
        # Two bands would mix to a colour that is in no legend, so only the first is filled.
        filled = not any(collection.get_gid() == _BAND for collection in ax.collections)
        look = {"facecolor": to_rgba(color, 0.2 * filled), "edgecolor": color, "linestyle": linestyle, "linewidth": 0.8}
        ax.fill_between(along, *bounds, gid=_BAND, label=f"{label}, {level:.0%} interval", **look)
    if truth is not None:
        ax.plot(along, on_path(as_one_state(domain, truth, "truth", frame)), color="black", linewidth=1, label="truth")
    if observed is not None:
        ax.plot(
            along,
            on_path(as_one_state(domain, observed, "observed", frame)),
            ".",
            color=VERMILION,
            markersize=4,
            label="observations",
        )
    ax.set_ylabel("value" if variable is None else plain(variable))
    if distances is None:
        _name_places(ax, names)
    else:
        ax.set_xlabel("distance along the section" + " (degrees)" * domain.spherical)
    ax.margins(x=0)
    if is_narrow(ax):
        legend(ax)
    else:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small", borderaxespad=0)
    return ax


def rank_histogram(ensemble: Any, truth: Any, *, variable: Hashable = None, ax: Axes | None = None) -> Axes:
    """Draw how often the truth has each rank among the members. A U means too little spread, and a dome too much.

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.
    variable : hashable, optional
        Which entry of two dicts or Datasets to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> ax = ge.plot.rank_histogram(p.ensemble, p.truth[0])
    """
    ensemble, truth = (ensemble, truth) if variable is None else (ensemble[variable], truth[variable])
    ax = axes(ax)
    counts = scores.rank_histogram(ensemble, truth)
    ax.bar(np.arange(len(counts)), counts / counts.sum(), color=BLUE, label="ensemble")
    ax.axhline(1 / len(counts), color="black", linestyle="--", linewidth=1, label="calibrated")
    ax.set(xlabel="members below the truth", ylabel="share of nodes")
    ax.margins(y=0.25)
    ax.legend(frameon=False, ncols=2, loc="upper center", fontsize="small", columnspacing=1, handlelength=1.5)
    return ax


def comparison(
    designs: Mapping[str, Design], *, cost: Literal["edges", "entries", "fill"] = "edges", ax: Axes | None = None
) -> Axes:
    """Draw each design's skill against its cost.

    The skill is the held-out score, with a bar for the standard error of its gap to the best. Without observations it
    is the log marginal likelihood.

    With several variables, the picture shows how far each design is behind the best: overall, and in each variable. The
    costs are then in the legend.

    Parameters
    ----------
    designs : Comparison
        What `compare` found, with an ensemble.
    cost : {"edges", "entries", "fill"}, default "edges"
        The attribute of `Design` to draw. The default filter's time goes with the edges, and a Cholesky factor's with
        the fill.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> ax = ge.plot.comparison(ge.compare({k: ge.Neighbourhood.nearest(p.graph, k) for k in (2, 6)}, p.ensemble))
    """
    if cost not in _COSTS:
        raise ValueError(f'cost must be "edges", "entries" or "fill", not {cost!r}')
    if not isinstance(designs, Mapping) or not all(isinstance(design, Design) for design in designs.values()):
        raise TypeError("designs must be what compare returns")
    if not designs or any(design.log_likelihood is None and design.crps is None for design in designs.values()):
        raise ValueError("There is no skill to draw. Give compare an ensemble, and obs=.")
    ax = axes(ax)
    behind = behind_the_best(designs)
    skilled = len(behind) == len(designs)
    if skilled and scored_variables(designs):
        return _draw_by_variable(ax, designs, cost)
    best = min(design.crps or 0.0 for design in designs.values())
    for (name, design), colour, marker in zip(designs.items(), colours_of(len(designs)), itertools.cycle(_MARKERS)):
        skill, bar = (design.crps, best * behind[name][1]) if skilled else (design.log_likelihood, None)
        ax.errorbar(getattr(design, cost), skill or 0.0, bar, fmt=marker, color=colour, capsize=3, label=plain(name))
    ax.set(xlabel=_COSTS[cost], ylabel="held-out CRPS" if skilled else "log marginal likelihood")
    ax.set_xlim(0, 1.1 * max(getattr(design, cost) for design in designs.values()) or 1)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(ax, "bars: a standard error of\nthe gap to the best" if skilled else None)
    return ax


def _draw_by_variable(ax: Axes, designs: Mapping[str, Design], cost: str) -> Axes:
    """Draw each design's gap to the best, with a row for the overall score and a row for each variable."""
    variables = scored_variables(designs)
    rows = [behind_the_best(designs, variable) for variable in (None, *variables)]
    styles = zip(designs.items(), colours_of(len(designs)), itertools.cycle(_MARKERS))
    for number, ((name, design), colour, marker) in enumerate(styles):
        gaps, errors = np.transpose([row.get(name, (np.nan, np.nan)) for row in rows])
        heights = np.arange(len(rows)) + 0.7 * ((number + 0.5) / len(designs) - 0.5)
        label = f"{plain(name)}: {getattr(design, cost):,}"
        ax.errorbar(gaps, heights, xerr=errors, fmt=marker, color=colour, markersize=5, linewidth=1, label=label)
    for row in range(0, len(rows), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F4F4F4", zorder=-1)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), ["all", *map(plain, variables)])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="held-out CRPS behind the best")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.xaxis.set_major_locator(SpacedTicks())
    legend(ax, f"bars: a standard error\nnumbers: {_COSTS[cost].partition(',')[0]}")
    return ax


def _section(domain: Domain, nodes: Any) -> tuple[Ints, list[Any]]:
    """Return the column and the name of each cell along a path.

    A masked cell has the column −1, and is listed even where the user's path skips it.
    """
    nodes = (
        nodes
        if hasattr(nodes, "__array__") or not isinstance(nodes, Iterable) or isinstance(nodes, str)
        else list(nodes)
    )
    if not (isinstance(domain, Grid) and domain.has_barriers):
        return (columns := domain.indices(nodes)), domain.labels_of(columns)
    if as_flags(nodes) is not None:
        cells = domain.cells[domain.indices(nodes)]
    else:
        cells = domain.as_cells(nodes if isinstance(nodes, list) else as_array(nodes).tolist())
        domain.indices(cells[((cells < 0) | (cells >= domain.shape)).any(axis=1)])  # It names a cell that is outside.
    path = list(cells[:1])
    for last, cell in itertools.pairwise(cells):
        between = np.rint(np.linspace(last, cell, np.abs(cell - last).max() + 1)[1:-1]).astype(np.int64)
        path += [*(between if (domain.at(between) < 0).all() else ()), cell]
    return domain.at(np.reshape(path, (-1, len(domain.shape)))), [tuple(cell.tolist()) for cell in path]


def _distances(domain: Domain, path: Ints, labels: list[Any]) -> Floats | None:
    """Return the distance along a path, if the graph has coordinates and its labels are mere numbers."""
    if domain.coordinates is None or not all(isinstance(label, Integral) for label in labels):
        return None
    steps = domain.space.embed(domain.coordinates[path]).lengths(np.arange(1, len(path)), np.arange(len(path) - 1))
    steps = degrees_apart(steps) if domain.spherical else steps
    return np.append(0, np.cumsum(steps))


def _name_places(ax: Axes, labels: list[Any]) -> None:
    """Label the horizontal axis with the nodes' labels, or with a few of them if there are many."""
    ax.set_xlabel("node")
    names = [plain(label[0] if isinstance(label, tuple) and len(label) == 1 else label) for label in labels]
    if len(names) <= _ALL_NAMED and any(isinstance(label, str) for label in labels):
        ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        return
    ax.xaxis.set_major_locator(SpacedTicks(3 if is_narrow(ax) else 5, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: names[round(x)] if 0 <= round(x) < len(names) else ""))


# ----------------------------------------------------------------------------------------------------------------------
# The picture of a history match.

_PLACES = 3  # the number of places that are drawn by default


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
        A match that has been told at least one simulation.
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
        own.set_title(f"{plain(called(place, domain))}: misfit {misfits[place]:.2g}", fontsize="medium")
    if chosen:
        given[1].legend(frameon=False, fontsize="small")
    return given[:count]


def _draw_misfits(ax: Axes, rounds: list[Round]) -> None:
    """Draw each member's misfit against the round, with the median and the members that failed."""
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
    """Draw the prior's and the latest predictions of the values at one node, with the data."""
    columns = np.flatnonzero((fits.nodes == place) & ~np.isnan(fits.values))
    marker = "_" if len(columns) == 1 else ""
    for predictions, color, label in (fits.first, GREY, "prior"), (fits.last, BLUE, latest):
        ax.plot(predictions[:, columns].T, color=color, linewidth=0.6, alpha=0.6, marker=marker)[0].set_label(label)
    order = np.arange(len(columns))
    ax.errorbar(order, fits.values[columns], fits.noise[columns], fmt="k.", markersize=4, linewidth=0.8, label="data")
    ax.set_xlabel("values, in the order given")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
