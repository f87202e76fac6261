"""History matching by ES-MDA, with a simulator that runs anywhere: ask for members, and tell their predictions."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gmrf_enkf._arrays import Bools, Floats, Ints, Seed, as_count
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._forms import own_copy
from gmrf_enkf._ensembles._in_memory import FEWEST_MEMBERS, ArrayForm
from gmrf_enkf._labels._containers import Labelled, read
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.errors import FailedMemberWarning
from gmrf_enkf.filtering._analysis import predicted_by, table_of
from gmrf_enkf.filtering._assimilation import Assimilation, MembersInMemory, equal_weight
from gmrf_enkf.filtering._enkf import EnKF, as_seed, settings_of
from gmrf_enkf.filtering._inflation import Learning
from gmrf_enkf.filtering._observed import require_predictions, simulated
from gmrf_enkf.filtering._series import Series, without_gaps
from gmrf_enkf.filtering._settings import Tally
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.observations._arguments import Predictor
from gmrf_enkf.observations._data import LinearData, first_numbers, stacked
from gmrf_enkf.observations._observation import Observations, gaussian_parts
from gmrf_enkf.observations._unplaced import Unplaced, placed_on, selected

_LAST_WEIGHT = 1e-12  # A remaining ES-MDA weight below this is rounding.


class HistoryMatch(Stored):
    """Condition static parameters on a history, in rounds, with a simulator that may run outside Python.

    This is the ensemble smoother with multiple data assimilation, ES-MDA. Each round simulates the members, and updates
    them with the noise's variance multiplied by a coefficient α. The weight 1/α is the round's *step*. When the steps
    sum to 1, the final members are simulated once more. The object can be pickled between any two calls.

    Parameters
    ----------
    enkf : EnKF
        The filter that makes each update.
    ensemble : array_like
        The prior members, as `EnKF.analyse` takes them. They are copied.
    obs : Observation or list of Observation
        The history. At least one is made by `Observation.nonlinear`, whose ``predict`` may be None.
    rounds : int, optional
        Take this many equal steps, as ``iterations=`` does. By default each step follows from the misfit.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.
    member_dim : str, optional
        The name of the members' dimension in an xarray object, where it is not a usual one such as "member".

    References
    ----------
    A. Emerick and A. Reynolds, "Ensemble smoother with multiple data assimilation", 2013.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrf_enkf as ge
    >>> prior = {"rate": np.random.default_rng(0).normal(size=30)}
    >>> obs = ge.Observation.nonlinear([1.65, 2.72], None, std=0.02)
    >>> match = ge.HistoryMatch(ge.EnKF(ge.variables({"rate": None})), prior, obs)
    >>> while not match.done:
    ...     match.tell(np.exp(np.outer(match.ask()["rate"], [1, 2])))
    >>> float(match.ensemble["rate"].mean().round(1))
    0.5
    """

    _ignored: tuple[int, ...] = ()  # the values in which the members have agreed in every round
    _INTERNAL = ("_enkf", "_prior", "_parts", "_options", "_form", "_rounds", "_fits", "_left_out", "_asked")

    def __init__(
        self,
        enkf: EnKF,
        ensemble: Any,
        obs: Observations,
        rounds: int | None = None,
        rng: Seed = None,
        *,
        member_dim: str | None = None,
    ) -> None:
        if not isinstance(enkf, EnKF):
            raise TypeError(f"HistoryMatch takes a filter first, such as EnKF(graph), not {type(enkf).__name__}")
        self._enkf = enkf
        self._prior = own_copy(ensemble)
        self._parts = gaussian_parts(obs)
        if not any(part.predictor for part in self._parts):
            raise ValueError("A history match needs an Observation.nonlinear. For linear ones alone use EnKF.analyse.")
        count = None if rounds is None else as_count(rounds, "rounds", 1)
        self._options: dict[str, Any] = {"rounds": count, "seed": as_seed(rng), "member_dim": member_dim}
        self._form = ArrayForm(self._prior, domain_of(enkf.graph), member_dim)
        self._rounds: list[Round] = []
        self._fits: Fits | None = None
        self._left_out: tuple[int, ...] | None = None
        self._asked = False
        # Bounds and places are checked now, before the simulator has run for a day.
        MembersInMemory(settings_of(enkf), self._form)
        unsimulated(self._parts, self._form)

    @property
    def done(self) -> bool:
        """Whether the final members have been simulated."""
        return bool(self._rounds) and self._rounds[-1].step == 0

    @property
    def ensemble(self) -> Any:
        """A copy of the members that have not failed, as they are now, in the form in which the prior came."""
        return copy.deepcopy(self._form.only_working())

    @property
    def members(self) -> Ints:
        """The number in the prior, from 0, of each member of `ensemble`."""
        return self._form.working.copy()

    @property
    def rounds(self) -> dict[str, np.ndarray]:
        """A dict of columns, with a row for each simulation.

        "round" is 0 for the prior's. "members" survived it and "failed" did not, and "filled" stray predictions were
        missing. "misfit" is the median member's rᵀ R r / n, for its n residuals r and the noise's precision R, and
        "worst" is the largest. Values that no member can miss are not counted.
        "step" is the part of the likelihood that was then taken in.
        """
        rounds = self._rounds
        return {
            "round": np.arange(len(rounds)),
            "members": np.array([len(each.members) for each in rounds], int),
            "failed": np.array([len(each.failed) for each in rounds], int),
            "filled": np.array([each.filled for each in rounds], int),
            "misfit": np.array([np.median(each.misfits) for each in rounds]),
            "worst": np.array([each.misfits.max() for each in rounds]),
            "step": np.array([each.step for each in rounds]),
        }

    @property
    def table(self) -> dict[str, np.ndarray]:
        """The columns of `Analysis.table`, from the first and latest simulations, and each value's last "misfit"."""
        if self._fits is None:
            table = table_of(self._parts, (), (), [], list)
            return table | {"misfit": table["mean"].copy()}
        last = self._fits.last
        numbers = np.arange(len(self._fits.values))
        before = [predicted_by(self._fits.first, numbers)]
        table = table_of(
            self._parts, self._left_out or (), self._ignored, before, lambda: [predicted_by(last, numbers)]
        )
        squares = ((last - table["value"]) / table["noise_std"]) ** 2
        return table | {"misfit": predicted_by(squares, numbers)[1]}

    def ask(self) -> Any:
        """Get the members to simulate. Asking again gives the same ones.

        Returns
        -------
        array_like
            `ensemble`. Its members have the numbers `members`.

        Raises
        ------
        ValueError
            If the match is done.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> obs = ge.Observation.nonlinear([4.0], None, std=0.1)
        >>> ge.HistoryMatch(ge.EnKF(ge.lattice(1)), [[1], [2], [3]], obs).ask().shape
        (3, 1)
        """
        if self.done:
            raise ValueError("The match is done, so there is nothing to ask. Its members are match.ensemble.")
        self._asked = True
        return self.ensemble

    def tell(self, predictions: Any) -> None:
        """Give the predictions of the members that were asked for. After any error the match is as it was.

        Parameters
        ----------
        predictions : array_like of shape (members, values)
            With several non-linear observations, a list with one array for each. NaN and fill values mark what failed.
            A member that lacks more than one value, and more than 5% of them, is dropped. Other gaps are filled in.

        Raises
        ------
        ValueError
            If nothing was asked, a shape is wrong, or fewer than 3 members would be left.

        Warns
        -----
        FailedMemberWarning
            If members are dropped.
        OutlierWarning
            If a value is absurd and is left out, or the whole series at a place conflicts with the members.
        UserWarning
            If the final members do not match the history.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> obs = ge.Observation.nonlinear([4.0], None, std=1)
        >>> match = ge.HistoryMatch(ge.EnKF(ge.lattice(1)), [[1], [2], [3]], obs)
        >>> match.tell(match.ask() ** 2)
        >>> match.rounds["misfit"]
        array([9.])
        """
        if not self._asked:
            raise ValueError(
                "The match is done" if self.done else "tell needs an ask first, for the members to simulate"
            )
        number = len(self._rounds)
        fits = told(self._parts, self._form, predictions)
        failed = failures(self._parts, fits, self._form.working)
        form = self._form.holding(self._form.values[~failed], self._form.working[~failed])
        fits = fits._replace(last=fits.last[~failed])
        parts, filled = with_told_predictions(self._parts, fits, form)

        settings = settings_of(self._enkf)
        members = MembersInMemory(settings, form)
        learning = Learning.start(self._enkf.inflation, settings.domain)
        conflicts = self._rounds[-1].shifted if self._rounds else ()
        seed = self._options["seed"]
        work = Assimilation(settings, members, parts, learning, seed, left_out=self._left_out, conflicts=conflicts)
        fits.values[list(work.seen.left_out)] = np.nan
        fits = fits._replace(first=fits.last if self._fits is None else self._fits.first)
        judged = misfit_of(work.seen.obs, work.observed.with_offsets(members.values, work.seen.obs.numbers), fits)
        misfits = judged.by_member
        if (count := self._options["rounds"]) is None:
            step, remaining = adaptive_step(misfits, self._rounds)
        else:
            step, remaining = equal_weight(number, count)
        if remaining > _LAST_WEIGHT:
            work.update(number, step, remaining, Tally())
        else:
            step = 0.0
        found = Round(form.working, misfits, self._form.working[failed], filled, step, work.conflicts)

        self._form = form.holding(np.ascontiguousarray(members.values[:, : len(form.domain)]), form.working)
        self._fits = fits
        self._rounds = [*self._rounds, found]
        self._left_out = work.seen.left_out
        self._ignored = tuple(each for each in work.seen.ignored if number == 0 or each in self._ignored)
        self._asked = False
        if len(found.failed):
            warn(f"The members {found.failed.tolist()} failed in round {number}, and are dropped.", FailedMemberWarning)
        if self.done:
            warn_unless_matched(judged, form.domain)

    def run(self) -> HistoryMatch:
        """Ask and tell until the match is done, with the observations' own ``predict``.

        Returns
        -------
        HistoryMatch
            This match. If ``predict`` raises an error, another call goes on from that round.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> obs = ge.Observation.nonlinear([4.0], lambda members: members**2, std=1)
        >>> ge.HistoryMatch(ge.EnKF(ge.lattice(1)), [[1], [2], [3]], obs, rounds=2).run().rounds["step"]
        array([0.5, 0.5, 0. ])
        """
        functions = [part.predictor.source for part in self._parts if part.predictor]
        if not all(map(callable, functions)):
            raise ValueError("run needs a function as each observation's predict. Without one, use ask and tell.")
        while not self.done:
            predictions = [predict(self.ask()) for predict in functions]
            self.tell(predictions if len(functions) > 1 else predictions[0])
        return self

    def _saved(self) -> dict[str, Any]:
        return {
            "given": (self._enkf, self._prior, [part.plain() for part in self._parts], self._options),
            "members": (self._form.values, self._form.working),
            "rounds": [*map(tuple, self._rounds)],
            "progress": (self._fits and tuple(self._fits), self._left_out, self._asked),
        }

    def _load(self, value: dict[str, Any]) -> None:
        self._enkf, self._prior, parts, self._options = value["given"]
        self._parts = [*map(Unplaced.from_plain, parts)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They were given at the start.
            form = ArrayForm(self._prior, domain_of(self._enkf.graph), self._options["member_dim"])
        self._form = form.holding(*value["members"])
        self._rounds = [Round(*each) for each in value["rounds"]]
        fits, self._left_out, self._asked = value["progress"]
        self._fits = fits and Fits(*fits)

    def __repr__(self) -> str:
        state = "done" if self.done else f"waiting for the simulation of round {len(self._rounds)}"
        lines = [f"HistoryMatch of {len(self._form.working)} members, {state}"]
        if self._rounds:
            lines.append("  round  members   misfit    worst   step")
        for number, each in enumerate(self._rounds):
            line = f"{number:7}{len(each.members):9}{np.median(each.misfits):9.3g}{each.misfits.max():9.3g}"
            line += f"{each.step:7.3f}"
            line += f"  failed: {each.failed.tolist()}" * bool(len(each.failed))
            lines.append(line + f"  in conflict: {[*map(self._form.domain.label, each.shifted)]}" * bool(each.shifted))
        return "\n".join(lines)


def course_of(match: HistoryMatch) -> tuple[list[Round], Fits | None, Domain]:
    """Return a match's rounds, its predictions and its domain, for `plot.history`."""
    return match._rounds, match._fits, match._form.domain  # noqa: SLF001


# ----------------------------------------------------------------------------------------------------------------------
# The rounds of a history match: what each simulation showed, the step that it calls for, and the verdict.

_CAUTION = 0.35  # the step at a misfit of 1. Measured: see docs/history.md.
_GROWTH = 1.3  # the least factor on the last step, so that a match that is stuck comes to an end. A judgement.
_MATCHED = 2.0  # the misfit of a member that is as far from the truth as the data are
_CHANCE = 1e-3  # that a sound match is further off than its limit
_FAR_OFF = 25.0  # the misfit of one place that is no match, whatever the others'. It is five standard deviations.
# No member can miss a value if it is met within 4 noise deviations, by members that differ by a tenth of one.
_MET = 4.0
_ALIKE = 0.1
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
    """Return the ES-MDA weight 1/α of the next round, and the weight that remains before it.

    The weight falls as the root of the median member's misfit. The further the members are from the data, the less
    their linear relations hold on the way there.
    """
    remaining = 1 - sum(each.step for each in earlier)
    step = _CAUTION / np.sqrt(max(np.median(misfits), _CAUTION**2))
    if earlier:
        step = max(step, _GROWTH * earlier[-1].step)
    return float(step if _GROWTH * step < remaining else remaining), remaining


class Misfit(NamedTuple):
    """How far the members are from the values that they could miss, in units of the noise's variance.

    `squares` has the shape (members, values). Under correlated noise each entry is the larger of two squared residuals:
    the value's own, and that given all the other residuals.
    """

    by_member: Floats
    squares: np.ma.MaskedArray
    numbers: Ints
    nodes: Ints


def misfit_of(obs: LinearData, members: Floats, fits: Fits) -> Misfit:
    """Compare members, which are followed by their predictions, with the values in use.

    A value in which the members have agreed from the start, and that they meet, would only dilute the misfit. The rate
    of a well that is shut in is such a value. It is left out, unless all are so. A gap that was filled does not count.
    """
    residuals = obs.values - (obs.H @ members.T).T
    spreads = np.fmax(np.nanstd(fits.first[:, obs.numbers], axis=0), residuals.std(axis=0))
    is_met = np.abs(residuals.mean(axis=0)) < _MET * np.sqrt(obs.variance)
    settled = is_met & (spreads**2 * obs.noise.precision.diagonal() < _ALIKE**2)
    if settled.any() and not settled.all():
        obs, residuals = obs.only(np.flatnonzero(~settled)), residuals[:, ~settled]
    gaps = np.isnan(fits.last[:, obs.numbers])
    pulls = (obs.noise.precision @ residuals.T).T
    alone = np.diff(obs.noise.precision.indptr) == 1
    by_member = np.ma.masked_array(residuals * pulls, gaps & alone).mean(axis=1) if len(obs) else np.zeros(len(members))
    squares = np.maximum(residuals**2 / obs.variance, pulls**2 / obs.noise.precision.diagonal())
    return Misfit(np.ma.filled(by_member, 0), np.ma.masked_array(squares, gaps), obs.numbers, fits.nodes[obs.numbers])


def by_place(squares: np.ma.MaskedArray, nodes: Ints) -> dict[int, float]:
    """Return the median member's mean of the `squares` at each of the values' nodes, from the worst down."""
    misfits = {node: float(np.ma.median(squares[:, nodes == node].mean(axis=1))) for node in np.unique(nodes).tolist()}
    return dict(sorted(misfits.items(), key=lambda pair: -pair[1]))


def warn_unless_matched(last: Misfit, domain: Domain) -> None:
    """Warn if the final misfit is too large in all, or at one place, and name the places that are furthest off."""
    count = len(last.numbers)
    misfit = np.median(last.by_member)
    by_node = by_place(last.squares, last.nodes)
    if count and (misfit > _MATCHED * special.chdtri(count, _CHANCE) / count or max(by_node.values()) > _FAR_OFF):
        worst = ", ".join(f"{called(node, domain)} ({own:.3g})" for node, own in [*by_node.items()][:_NAMED])
        warn(
            f"The members do not match the history. Their misfit is {misfit:.3g} a value, where 1 to 2 is a match. "
            f"Furthest off are {worst}, and value {last.numbers[last.squares.mean(axis=0).argmax()]} is the worst. "
            "Check those data and their noise, and whether the prior allows them. If the misfit was still falling, "
            "give more rounds. If the parameters without a place are many, give more members."
        )


def called(node: int, domain: Domain) -> str:
    """Name a node in a message, or the values that have none."""
    return repr(domain.label(node)) if node >= 0 else "the values without a place"


# ----------------------------------------------------------------------------------------------------------------------
# The predictions that a history match is told: reading them, finding the runs that failed, and filling stray gaps.

_STRAY = 0.05  # the part of its predictions that a member may lack. A judgement.


class Fits(NamedTuple):
    """Every observed value of a history match, with the members' predictions of it.

    `nodes` holds each value's node or −1. `values` is NaN where a value does not count, and `noise` holds the standard
    deviations. `first` holds the prior members' predictions and `last` the latest, each of the shape (members, values)
    and NaN where nothing was simulated.
    """

    nodes: Ints
    values: Floats
    noise: Floats
    first: Floats
    last: Floats

    def squares(self) -> np.ma.MaskedArray:
        """Return the latest members' squared residuals in units of the noise, masked where they are unknown."""
        return np.ma.masked_invalid(((self.last - self.values) / self.noise) ** 2)

    def by_place(self) -> dict[int, float]:
        """Return the median member's mean squared residual at each node that has values, from the worst down."""
        known = ~np.isnan(self.values)
        return by_place(self.squares()[:, known], self.nodes[known])


def unsimulated(parts: list[Unplaced], form: ArrayForm) -> Fits:
    """Return the fits before any simulation, which hold predictions of the linear values alone."""
    firsts = first_numbers(part.data for part in parts)
    nodes = np.full(firsts[-1], -1)
    values, noise = np.full((2, len(nodes)), np.nan)
    for first, part in zip(firsts, parts, strict=False):
        values[first + part.data.numbers] = np.nan if part.withheld else part.data.values
        noise[first + part.data.numbers] = np.sqrt(part.data.variance)
    linear = selected(parts, lambda part: part.predictor is None)
    data = stacked(placed_on(linear, form.domain, form.layout.frame), len(form.domain))
    predictions = np.full((len(form.values), len(nodes)), np.nan)
    if len(data):
        predictions[:, data.numbers] = (data.H @ form.values.T).T
        nodes[data.numbers] = abs(data.H).argmax(axis=1).ravel()
    for part, predictor, numbers in _nonlinear(parts):
        nodes[numbers] = predictor.columns(form.domain)[part.data.numbers]
    return Fits(nodes, values, noise, predictions, predictions)


def told(parts: list[Unplaced], form: ArrayForm, predictions: Any) -> Fits:
    """Return the fits with the user's `predictions` for the working members filled in."""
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
    """Mark the members that lack more than a few stray predictions, and refuse to go on with too few others."""
    columns = _assimilated(parts, fits)
    gaps = np.isnan(fits.last[:, columns]).sum(axis=1)
    if (gaps < len(columns)).any():
        require_predictions(fits.last[:, columns], columns)
    failed = gaps > np.clip(max(_STRAY * len(columns), 1), 0, max(len(columns) - 1, 0) // 2)
    if (left := np.count_nonzero(~failed)) < FEWEST_MEMBERS:
        raise ValueError(
            f"The members {members[failed].tolist()} failed, which would leave {left}, and a match needs at least "
            f"{FEWEST_MEMBERS}. Nothing was changed: mend those runs, and tell again."
        )
    require_predictions(fits.last[~failed][:, columns], columns)
    return failed


def with_told_predictions(parts: list[Unplaced], fits: Fits, form: ArrayForm) -> tuple[list[Unplaced], int]:
    """Return the observations with the latest predictions as their arrays, and how many gaps had to be filled."""
    columns = _assimilated(parts, fits)
    whole = fits.last.copy()
    values = fits.values[columns]
    noise = fits.noise[columns]
    gaps = np.isnan(whole[:, columns])
    if gaps.any():
        residuals = without_gaps(Series(columns, fits.nodes[columns], noise, (values - whole[:, columns]) / noise))
        whole[:, columns] = np.where(gaps, values - noise * residuals, whole[:, columns])
    filled = {}
    for part, predictor, numbers in _nonlinear(parts):
        array = np.full((form.count, part.data.given), np.nan)
        array[np.ix_(form.working, part.data.numbers)] = whole[:, numbers]
        filled[part] = replace(part, predictor=predictor._replace(source=Labelled(array), is_clean=True))
    return [filled.get(part, part) for part in parts], int(gaps.sum())


def _nonlinear(parts: list[Unplaced]) -> Iterator[tuple[Unplaced, Predictor, Ints]]:
    """Yield each non-linear observation, its predictor, and the numbers of its values among all."""
    for first, part in zip(first_numbers(part.data for part in parts), parts, strict=False):
        if part.predictor is not None:
            yield part, part.predictor, first + part.data.numbers


def _assimilated(parts: list[Unplaced], fits: Fits) -> Ints:
    """Return the numbers of the simulated values that are neither missing nor withheld."""
    numbers = np.concatenate([numbers for _, _, numbers in _nonlinear(parts)])
    return numbers[~np.isnan(fits.values[numbers])]
