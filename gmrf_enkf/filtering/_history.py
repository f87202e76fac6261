"""History matching with a simulator that runs anywhere: ask for members, and tell their predictions."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Ints, Seed, as_count
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.errors import FailedMemberWarning
from gmrf_enkf.filtering._calibration._adaptive import Learning
from gmrf_enkf.filtering._driver import Assimilation, equal_step
from gmrf_enkf.filtering._enkf import EnKF, as_seed, settings_of
from gmrf_enkf.filtering._in_memory import MembersInMemory
from gmrf_enkf.filtering._observed._told import Fits, failures, told, unsimulated, with_predictions
from gmrf_enkf.filtering._report import predicted_by, table_of
from gmrf_enkf.filtering._rounds import Round, adaptive_step, warn_unless_matched
from gmrf_enkf.filtering._settings import Cycle
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.graphs._states._layout import own_copy
from gmrf_enkf.observations._observation import Observations, listed
from gmrf_enkf.observations._unplaced import Unplaced

_ROUNDING = 1e-12  # in the sum of the steps


class HistoryMatch(Stored):
    """Condition static parameters on a history, in rounds, with a simulator that may run outside Python.

    It is the ensemble smoother with multiple data assimilation. Each round simulates the members and takes in a part of
    the likelihood, its *step*. When the steps sum to 1, the final members are simulated once more. The object can be
    pickled between any two calls.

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
        self._parts = listed(obs)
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
        missing. "misfit" is the median member's mean of ((value − prediction) / noise_std)², and "worst" the largest.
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
        """As `Analysis.table`, from the first simulation and the latest, with each value's "misfit" in the latest."""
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
        parts, filled = with_predictions(self._parts, fits, form)

        settings = settings_of(self._enkf)
        seed = self._options["seed"]
        members = MembersInMemory(settings, form)
        cycle = Cycle(seed, 0, Learning.start(self._enkf.inflation, settings.domain), 1)
        work = Assimilation(settings, members, parts, cycle, self._left_out)
        fits.values[list(work.seen.left_out)] = np.nan
        misfits = fits.squares().mean(axis=1).filled(0)
        if (count := self._options["rounds"]) is None:
            step, remaining = adaptive_step(misfits, self._rounds)
        else:
            step, remaining = equal_step(number, count)
        if remaining > _ROUNDING:
            work.update(number, step, remaining, Tally())
        else:
            step = 0.0
        found = Round(form.working, misfits, self._form.working[failed], filled, step, tuple(work.shifts))

        self._form = form.holding(np.ascontiguousarray(members.values[:, : len(form.domain)]), form.working)
        self._fits = fits._replace(first=fits.last if self._fits is None else self._fits.first)
        self._rounds = [*self._rounds, found]
        self._left_out = work.seen.left_out
        self._ignored = tuple(each for each in work.seen.ignored if number == 0 or each in self._ignored)
        self._asked = False
        if len(found.failed):
            warn(f"The members {found.failed.tolist()} failed in round {number}, and are dropped.", FailedMemberWarning)
        if self.done:
            warn_unless_matched(found, self._fits, form.domain)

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
    return match._rounds, match._fits, match._form.domain  # noqa: SLF001
