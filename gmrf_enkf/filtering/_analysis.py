"""The result of one analysis: the members, the diagnostics, and the table of observed values."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._labels._containers import is_chunked
from gmrf_enkf._moments import moments
from gmrf_enkf._regression._levels import Level
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.filtering._observed import Augmented, Predicted, Screened
from gmrf_enkf.filtering._settings import Tally
from gmrf_enkf.filtering._sites import counts_in
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._data import first_numbers
from gmrf_enkf.observations._unplaced import Unplaced

_WIDEST_SEAM = 1.0  # spreads. Tiles with ample halos differ by up to 0.6, since each fits its own model.


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics(Stored):
    """What can be known about an analysis without the truth.

    Attributes
    ----------
    innovations : numpy.ndarray of shape (observations,)
        For each value that was used, (y − the members' mean of Hx) / √(their variance of Hx + the noise's). The mean
        square should be near 1.
    missing_observations : int
        How many values were NaN or masked.
    failed_members : tuple of int
        The members that were all NaN in a variable, or whose predictions were not finite.
    constant_nodes : int
        How many nodes had no spread, and were left as they were.
    spread_ratio : float
        The root mean square, over the other nodes, of the standard deviation after the analysis over that before it.
    prior : tuple
        What the prior learnt. For `AdaptivePrior` that is a `Level` for each class of nodes. Under tiles it is the
        first tile's.
    solver_steps : int
        The most steps that a conjugate gradient solve took.
    solver_residual : float
        The largest relative residual that such a solve left.
    cholesky_fallbacks : int
        How many solves went to a Cholesky factor, because the steps were too slow.
    seconds : dict
        The time by stage. "prior" and "total" are by the clock, and the others are summed over the workers. Under tiles
        "prior" is summed too.
    share : float
        The weight of the members' sample covariance in the hybrid, from 0 to 1. The rest is the sparse model's.
    screened : tuple of int
        The values that were left out, as absurd or by the filter's ``screen``. They count from 0 through all that were
        given, missing ones too.
    seam : float
        Under tiles, the root mean square gap between two tiles' means where they overlap, in units of the analysis's
        spread.
    variables : dict of Diagnostics
        The same for each variable by name, with its own innovations, constant nodes, spread and prior.
    radius : float
        The radius of the regions within which the sample covariance counts, or infinity if there is one region.
        It is a path length in the graph's units: the first axis's on a lattice or a mesh, and radians on the sphere.
    archive : float
        The weight of an archive in the sparse model, from 0 to 1.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).diagnostics.spread_ratio < 1
    True
    """

    innovations: np.ndarray = field(repr=False)
    missing_observations: int
    failed_members: tuple[int, ...]
    constant_nodes: int
    spread_ratio: float
    prior: tuple[Any, ...]
    solver_steps: int
    solver_residual: float
    cholesky_fallbacks: int
    seconds: dict[str, float]
    share: float = 0.0
    screened: tuple[int, ...] = ()
    seam: float = 0.0
    variables: dict[Any, Any] = field(default_factory=dict, repr=False)
    radius: float = np.inf
    archive: float = 0.0

    @property
    def observations(self) -> int:
        """How many values were used."""
        return len(self.innovations)


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis(Stored):
    """The result of one analysis.

    Attributes
    ----------
    ensemble : array_like
        The updated members in float64, in the container, the shape and the order in which they came.
    mean : array_like
        Their mean, in the form of one member. It is NaN on inactive cells.
    std : array_like
        Their standard deviation, in the same form.
    diagnostics : Diagnostics
        The innovations, and what the analysis did.
    step : int
        The step's number.
    inflation : numpy.ndarray or None
        The state of the learnt inflation, which a restart takes as ``inflation=``. Its first entry is the factor on the
        predictions' spread at this step, or the largest among several variables. It is None under a fixed inflation.
    past : tuple of array_like
        The earlier ensembles of a smoother, updated by this step's observations. They are newest first, so in a run
        ``past[k]`` is the state of step − 1 − k. It is empty without ``past=`` or ``lag=``.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).mean.shape
    (64,)
    """

    ensemble: Any
    mean: Any
    std: Any
    diagnostics: Diagnostics
    step: int
    inflation: np.ndarray | None = None
    past: tuple[Any, ...] = ()

    _INTERNAL = ("_table",)

    @property
    def table(self) -> dict[str, np.ndarray]:
        """A dict of columns, with a row for each observed value that was given, in order.

        "value" and "noise_std" are as given. "prior_mean" and "prior_std" are the members' predictions of the value
        before any inflation, and "mean" and "std" those after the analysis. "status" is "used", "missing", "outside",
        "screened", "withheld" or "ignored". A value is ignored if it can have no effect, since all members agree at the
        nodes that it sees. What is unknown is NaN. The first reading calls a non-linear ``predict`` once more, and if
        that is an array, "mean" and "std" are unknown.
        """
        if (table := vars(self).get("_table")) is None:
            raise AttributeError("This analysis has no table, since it was made by hand or by an earlier release")
        if callable(table):
            vars(self)["_table"] = table = table()
        return dict(table)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if is_chunked(self.ensemble):
            from gmrf_enkf.filtering._dask import gathered  # It needs Dask, which is optional.

            state.update({name: gathered(state[name]) for name in ("ensemble", "mean", "std")})
        return state

    def _saved(self) -> dict[str, Any]:
        return {"table": getattr(self, "table", None)}

    def _load(self, value: dict[str, Any]) -> None:
        vars(self)["_table"] = value.get("table")

    def __repr__(self) -> str:
        found = self.diagnostics
        rows = {"observations": f"{found.observations:,} used, {found.missing_observations:,} missing"}
        if found.screened:
            rows["observations"] += f", {len(found.screened):,} screened out"
        if found.observations:
            rows["innovations"] = (
                f"mean {found.innovations.mean():.2f}, rms {np.sqrt(np.mean(found.innovations**2)):.2f}"
            )
        rows["spread"] = f"{found.spread_ratio:.2f} of the prior's"
        if self.inflation is not None and self.inflation[0] > 1:
            rows["inflation"] = f"{self.inflation[0]:.2f}"
        rows["covariance"] = f"{1 - found.share:.1%} the sparse model's, {found.share:.1%} the members' own"
        if found.share and found.radius < np.inf:
            rows["covariance"] += f" within a radius of {found.radius:.3g}"
        if found.archive:
            rows["archive"] = f"{found.archive:.0%} of the sparse model"
        if found.seam:
            rows["tiles"] = f"{found.seam:.2f} of the spread apart at their seams"
        if self.past:
            rows["smoothed"] = f"{len(self.past)} earlier ensemble{'s' * (len(self.past) > 1)}"
        rows["solver"] = f"at most {found.solver_steps} steps, {found.cholesky_fallbacks} Cholesky fallbacks"
        rows["seconds"] = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in found.seconds.items())
        for name, own in found.variables.items():
            rows[f"{name!r} "] = f"{own.observations:,} observations, {own.spread_ratio:.2f} of the prior's spread"
        several = isinstance(self.ensemble, Mapping)
        title = f"Analysis at step {self.step} of an ensemble of "
        title += f"{len(found.variables)} variables" if several else f"shape {self.ensemble.shape}"
        return "\n".join([title, *(f"  {name:<14}{text}" for name, text in rows.items())])


def with_table(analysis: Analysis, make: Callable[[], dict[str, np.ndarray]]) -> Analysis:
    """Give an analysis the function that makes its table on first reading, and return the analysis."""
    vars(analysis)["_table"] = make
    return analysis


def diagnose(
    observed: Augmented,
    seen: Screened,
    tally: Tally,
    *,
    innovations: Floats,
    failed: Ints,
    missing: int,
    sums: Mapping[Any, Floats],
) -> Diagnostics:
    """Put an analysis's diagnostics together, for the whole state and for each variable. Warn of wide seams.

    `innovations` holds the normalised ones, `failed` the members that were left out, and `missing` counts the values
    that were NaN. `sums` holds, for each variable, the sums of `narrowing` over its nodes.
    """
    if tally.seam > _WIDEST_SEAM:
        warn(
            f"Neighbouring tiles disagree by {tally.seam:.2f} of the spread, so the analysis may lose some of what "
            "the observations tell. Give Tiles a larger halo."
        )
    diagnostics = Diagnostics(
        innovations=innovations[~seen.idle],
        missing_observations=missing,
        failed_members=tuple(failed.tolist()),
        **_of_spread(*sum(sums.values(), np.zeros(3))),
        prior=tally.learnt,
        solver_steps=tally.stats.steps,
        solver_residual=tally.stats.residual,
        cholesky_fallbacks=tally.stats.fallbacks,
        seconds={**tally.seconds, "total": time.perf_counter() - tally.began},
        share=tally.share,
        screened=seen.left_out,
        seam=tally.seam,
        radius=tally.radius,
        archive=tally.archive,
    )
    for name, rows in observed.by_variable(seen.obs).items():
        levels = tuple(
            level for level in tally.learnt if isinstance(level, Level) and level.settings.get("variable") == name
        )
        own = {"innovations": innovations[rows & ~seen.idle], "prior": levels, **_of_spread(*sums[name])}
        diagnostics.variables[name] = replace(diagnostics, variables={}, **own)
    return diagnostics


def _of_spread(constant: float, varying: float, squares: float) -> dict[str, Any]:
    """Turn the three sums of `narrowing` into the fields `constant_nodes` and `spread_ratio`."""
    return {"constant_nodes": int(constant), "spread_ratio": float(np.sqrt(squares / varying)) if varying else 1.0}


# ----------------------------------------------------------------------------------------------------------------------
# The table that accounts for each observed value: the members' predictions before and after, and its status.

Table = dict[str, np.ndarray]
_NONE: Predicted = np.empty(0, np.int64), np.empty(0), np.empty(0)


def predicted_by(predictions: Floats, numbers: Ints) -> Predicted:
    """Return the mean and the spread of predictions of the shape (members, values), leaving out any that are NaN."""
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
    """Make `Analysis.table`, with a row for each value in `parts`.

    `screened` and `ignored` hold the numbers of the values with those statuses. `before` holds the forecast's
    predictions, and `after()` gives those of the analysis.
    """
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
    for numbered in counts_in(parts):
        _as_counts(table, *numbered)
    return {**table, "status": status}


def _as_counts(table: Table, numbers: Ints, counts: Counts) -> None:
    """Turn the moments of the linear predictor η into those of the expected counts, in these rows of the table."""
    for prefix in "prior_", "":
        of_eta = table[f"{prefix}mean"][numbers], table[f"{prefix}std"][numbers] ** 2
        mean, variance = counts.of_expected(*of_eta)
        table[f"{prefix}mean"][numbers], table[f"{prefix}std"][numbers] = mean, np.sqrt(variance)
    table["noise_std"][numbers] = np.sqrt(np.maximum(counts.moments(*of_eta)[1] - variance, 0))
