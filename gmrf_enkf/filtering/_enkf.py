"""The public filter `EnKF`: its options, one analysis, and the loop over time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Seed, as_count, as_tolerance
from gmrf_enkf._domains._partitions import Tiles, check_placed
from gmrf_enkf._ensembles._forms import laid_out, private_copy
from gmrf_enkf._ensembles._in_memory import ArrayForm, GivenArchive
from gmrf_enkf._parents._learning import PARENTS, default_structure
from gmrf_enkf._rules import RULES
from gmrf_enkf._runtime._executors import check_executor
from gmrf_enkf._runtime._messages import progress_bar
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import Memo, use_workers
from gmrf_enkf.filtering._analysis import Analysis
from gmrf_enkf.filtering._assimilation import run_analysis
from gmrf_enkf.filtering._constraints import Pair, ends_from, plain_ends, read_bounds
from gmrf_enkf.filtering._default import TOLERANCE
from gmrf_enkf.filtering._inflation import Learning, as_option
from gmrf_enkf.filtering._observed import as_limit
from gmrf_enkf.filtering._past import Past, as_past
from gmrf_enkf.filtering._settings import Settings
from gmrf_enkf.filtering._transforms import read_transform
from gmrf_enkf.filtering._updates import Update, Whitened
from gmrf_enkf.graphs._graph import Graph, as_graph, domain_of
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of, structure_of
from gmrf_enkf.observations._observation import Observations
from gmrf_enkf.priors import AdaptivePrior, ConjugatePrior, Prior

# The sampler's rounds and tolerance, and the update's tolerance.
_PAPERS = 5, 1e-6, 1e-6  # the paper's rounds, with solves that are as good as exact
_ENOUGH = 2, 0.1, TOLERANCE  # Measured: under the adaptive prior, the paper's settings score within 1% of these.

_REMEMBERED = 100  # steps for which a filter keeps what it learnt of the inflation, so that a loop can go back


class EnKF(Stored):
    """The model-based ensemble Kalman filter.

    It fits a sparse Gaussian model to the members, and updates them under that model.

    Parameters
    ----------
    graph_or_neighbourhood : Graph, networkx.Graph or Neighbourhood
        A graph gets the 12 nearest earlier nodes in a max-min order as each node's parents. Nearness then goes round
        masked cells and the holes in a mesh, and the members tell how the axes compare.
    method : {"shared", "gibbs"}, optional
        With "shared" all members have one sparse model, in a hybrid with their sample covariance. Nothing is drawn,
        so the seed does not matter. "gibbs" is the paper's sampler, which draws a model for each member. The default
        is "shared", unless `gibbs_iterations`, `gibbs_tol`, a `prior` other than ``AdaptivePrior()`` or an `update`
        other than `Whitened` is given.
    prior : Prior, optional
        The prior on the models. The default is ``AdaptivePrior()``.
    update : Update, optional
        What moves a member. The default is `Whitened`.
    gibbs_iterations : int, optional
        The sampler's rounds. The default is 2 under `AdaptivePrior`, and otherwise the paper's 5.
    workers : int, optional
        The number of threads, by default one for each core. It never changes the result.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        What does the work in the place of those threads. It never changes the result.
    inflation : float, dict of float by variable, "adaptive" or None, default None
        How the forecast is widened before each update. With None it is not, until the innovations of several steps show
        the ensemble to be too narrow. From then on a factor is learnt, step by step. "adaptive" learns from the first
        step on. A number multiplies the members' anomalies, so 1 never inflates. Variables that a dict lacks get 1.
    gibbs_tol : float, optional
        The tolerance of the sampler's solves. The default is 0.1 under `AdaptivePrior`, and otherwise 1e-6.
    progress : bool, default True
        Whether long work shows a bar, on a terminal or in a notebook.
    bounds : (lower, upper), or a dict of those by variable, optional
        Every member comes back within these. Each end is a number, a value for each node, or None. A variable without
        bounds keeps a floor or a ceiling on which many members lie exactly, unless the observed values contradict it.
        ``(None, None)`` switches that off.
    screen : float, optional
        Observations whose normalised innovation is larger than this are left out. So are non-linear ones that are that
        far from what the others at their place predict. Absurd values, such as −999, are left out in any case. With
        ``math.inf``, the only ones that count as absurd are those spelt as fill values are.
    tiles : Tiles, optional
        Analyse the state in overlapping parts. A dask-backed ensemble then stays in chunks.
    transform : {"log", "log1p", "logit", "censored"}, or a dict of those by variable, optional
        Update the state on this scale. It is taken between the `bounds`, which are otherwise 0, and 1 for "logit".
        Only a "log" state may not lie on them. All that you give and get stays in your own units.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> analysis = ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0)
    >>> ge.scores.rmse(analysis.ensemble, p.truth[0]) < ge.scores.rmse(p.ensemble, p.truth[0])
    True
    """

    screen: float | None = None
    tiles: Tiles | None = None
    transform: str | dict[Any, str | None] | None = None
    _learnt: Mapping[int, Floats] = MappingProxyType({})  # the inflation's table after each of the latest steps
    _RULES = RULES
    _INTERNAL = ("_state", "_design", "_ends", "_method", "_defaults", "_cache", "executor")

    def __init__(
        self,
        graph_or_neighbourhood: Any,
        method: Literal["shared", "gibbs"] | None = None,
        *,
        prior: Prior | None = None,
        update: Update | None = None,
        gibbs_iterations: int | None = None,
        workers: int | None = None,
        executor: Any = None,
        inflation: float | Mapping[Any, float] | Literal["adaptive"] | None = None,
        gibbs_tol: float | None = None,
        progress: bool = True,
        bounds: Pair | Mapping[Any, Pair | None] | None = None,
        screen: float | None = None,
        tiles: Tiles | None = None,
        transform: str | Mapping[Any, str | None] | None = None,
    ) -> None:
        self.prior = as_prior(prior)
        rounds, sampling, updating = _ENOUGH if isinstance(self.prior, AdaptivePrior) or method == "shared" else _PAPERS
        self.update = Whitened(tol=updating) if update is None else _with_method(update, "update", "apply")
        self.gibbs_iterations = (
            rounds if gibbs_iterations is None else as_count(gibbs_iterations, "gibbs_iterations", 1)
        )
        self._defaults = rounds if gibbs_iterations is None else None, sampling if gibbs_tol is None else None
        self.workers = None if workers is None else as_count(workers, "workers", 1)
        self.gibbs_tol = sampling if gibbs_tol is None else as_tolerance(gibbs_tol, "gibbs_tol")
        if method not in ("shared", "gibbs", None):
            raise ValueError(f'method must be "shared", "gibbs" or None, not {method!r}')
        self._method = method
        self._chosen_method()
        self.screen = as_limit(screen)
        check_executor(executor)
        self.executor = executor
        self.progress = progress
        self._hold(graph_or_neighbourhood)
        self.inflation = as_option(inflation, domain_of(self.graph))
        if not isinstance(tiles, Tiles | None):
            raise TypeError(f"tiles must be Tiles(size, halo) or None, not {tiles!r}")
        self.tiles = tiles
        if tiles:
            check_placed(domain_of(self.graph))
        self._ends = read_bounds(bounds, domain_of(self.graph))
        read_transform(transform, domain_of(self.graph))
        self.transform = dict(transform) if isinstance(transform, Mapping) else transform

    @property
    def method(self) -> Literal["shared", "gibbs"]:
        """The method that the filter uses, whether it was given or chosen."""
        return self._chosen_method()

    @property
    def neighbourhood(self) -> Neighbourhood:
        """The models' neighbourhood. The filter adapts its own to each ensemble: see `Neighbourhood.default`."""

        def default() -> Neighbourhood:  # It is made when it is asked for, since a tiled state may be too large.
            with use_workers(self.workers):
                everywhere = np.ones(len(self.graph), bool)
                return neighbourhood_of(default_structure(domain_of(self.graph), None, everywhere, self._cache))

        return self._design or self._cache.get("neighbourhood", default)

    @property
    def graph(self) -> Graph:
        """The graph of the state."""
        return self._state

    def analyse(
        self,
        ensemble: Any,
        obs: Observations,
        *,
        rng: Seed = None,
        step: int = 0,
        member_dim: str | None = None,
        inflation: ArrayLike | None = None,
        iterations: int = 1,
        archive: Any = None,
        past: Sequence[Any] | None = None,
    ) -> Analysis:
        """Update an ensemble with observations.

        Parameters
        ----------
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            At least 3 members, which are not changed. A labelled array is aligned with the graph, and several variables
            come as a dict or a Dataset.
        obs : Observation, list of Observation, or None
            The observations. Those in a list have independent noise.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.
        step : int, default 0
            The step's number. Give it in a loop of your own: the inflation then goes on from what this filter learnt at
            the latest earlier step. One seed gives each step its own random streams, the same as in `run`.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".
        inflation : array_like, optional
            An earlier ``analysis.inflation``, to go on from in the place of what this filter remembers.
        iterations : int, default 1
            Repeat the update this many times, each with fresh predictions and this many times the noise's variance.
        archive : array_like, optional
            Further states in the ensemble's own form, such as a climatology. Their anomalies about their own mean help
            to train the covariance, at the members' size and as far as the members bear them out.
        past : list of array_like, optional
            The same members at earlier steps, newest first and in memory. The observations update them too, and they
            come back as ``analysis.past``. The present members get the same result with them as without.

        Returns
        -------
        Analysis
            The updated ensemble, in the form in which it came, with its diagnostics.

        Raises
        ------
        ValueError
            If a shape or a label is wrong, or a member is outside the bounds, or partly NaN or a fill value. If most
            observed values are absurd, as in a wrong unit, or an interpolation mixes in land that is held as 0.
        ConvergenceError
            If a solve cannot reach its tolerance, or a drawn model is unstable.
        TooLargeError
            If the analysis would not fit in memory.

        Warns
        -----
        FailedMemberWarning
            If a member is all NaN or a fill value, or its predictions fail. It is left out, and returned as it was.
        OutlierWarning
            If an observed value is absurd and is left out, if it contradicts a node that has no spread, or if the whole
            series at a place conflicts with the members.

        References
        ----------
        A. Emerick and A. Reynolds, "Ensemble smoother with multiple data assimilation", 2013, for `iterations`.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> members = np.random.default_rng(0).normal(size=(20, 4, 5))
        >>> obs = ge.Observation.at([(1, 2)], [0.5], std=0.001)
        >>> float(ge.EnKF(ge.lattice((4, 5))).analyse(members, obs, rng=0).mean[1, 2].round(2))
        0.5
        """
        count = as_count(iterations, "iterations", 1)
        step = as_count(step, "step")
        analysis, learning = run_analysis(
            self._settings(),
            ensemble,
            obs,
            step=step,
            learning=self._learning_before(step, inflation),
            seed=as_seed(rng),
            iterations=count,
            member_dim=member_dim,
            archive=self._given(archive),
            past=as_past(past, ensemble),
        )
        self._remember(step, learning)
        return analysis

    def run(
        self,
        ensemble: Any,
        forecast: Callable[[Any, int], Any],
        observations: Iterable[Observations],
        *,
        rng: Seed = None,
        start: int = 0,
        member_dim: str | None = None,
        inflation: ArrayLike | None = None,
        iterations: int = 1,
        archive: Any = None,
        lag: int = 0,
        past: Sequence[Any] | None = None,
    ) -> Iterator[Analysis]:
        """Forecast and analyse, step after step.

        Step 0 analyses the ensemble as it is, and every later step first calls the model. To go on after step t, pass
        its ensemble, the observations that remain, the same seed, ``start=t + 1`` and ``inflation=analysis.inflation``.
        A run warns once if the innovations stay too large and it does not inflate for them.

        Parameters
        ----------
        ensemble : array_like
            The first members, as `analyse` takes them.
        forecast : callable
            ``forecast(ensemble, t)`` moves all members from step t − 1 to step t. It gets a copy, and may work in
            place.
        observations : iterable
            For each step an `Observation`, a list of them, or None.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.
        start : int, default 0
            The number of the first step.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".
        inflation : array_like, optional
            The ``analysis.inflation`` of the step before the first. Without it, the inflation goes on from what this
            filter learnt before `start`, if anything.
        iterations : int, default 1
            The updates in each analysis: see `analyse`.
        archive : array_like, optional
            Further states that train the covariance at every step: see `analyse`.
        lag : int, default 0
            The number of earlier states that each step smooths. ``analysis.past[k]`` is the state of step − 1 − k,
            given all observations so far.
        past : list of array_like, optional
            The ``analysis.past`` of the step before the first, to restart a run that has a `lag`.

        Yields
        ------
        Analysis
            One for each entry of `observations`. The run keeps no more history than its `lag`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> [analysis.step for analysis in ge.EnKF(p.graph).run(p.ensemble, p.forecast, p.observations, rng=0)]
        [0, 1]
        """
        if not callable(forecast):
            raise TypeError(f"forecast must be a function forecast(ensemble, t), not {type(forecast).__name__}")
        if not isinstance(observations, Iterable):
            raise TypeError("observations must have an entry for each step. For a single step use analyse.")
        count = as_count(iterations, "iterations", 1)
        start = as_count(start, "start")
        options = {"seed": as_seed(rng), "iterations": count, "member_dim": member_dim, "archive": self._given(archive)}
        lag = as_count(lag, "lag")
        if earlier := as_past(past, ensemble, is_wanted=lag > 0):
            if len(earlier) > lag:
                raise ValueError(f"past holds {len(earlier)} ensembles, so lag must be at least that, not {lag}")
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # The first step gives them.
                Past(self._settings(), earlier, ArrayForm(ensemble, domain_of(self.graph), member_dim), member_dim)
        learning = self._learning_before(start, inflation)
        return self._run(ensemble, forecast, observations, start, learning, lag, earlier, options)

    def _run(
        self,
        ensemble: Any,
        forecast: Callable[[Any, int], Any],
        observations: Iterable[Observations],
        start: int,
        learning: Learning,
        lag: int,
        past: tuple[Any, ...],
        options: dict[str, Any],
    ) -> Iterator[Analysis]:
        """Yield each step's analysis. This is apart from `run`, so that wrong arguments fail at the call."""
        ensemble, layout = laid_out(ensemble, domain_of(self.graph), options["member_dim"], lazily=bool(self.tiles))
        total = len(observations) if isinstance(observations, Sized) else None
        with progress_bar(self.progress, total, "step") as advance:
            for step, obs in enumerate(observations, start):
                if step > 0:  # The model gets a copy, so it may work in place.
                    past = (ensemble, *past)[:lag]
                    ensemble = layout.conform(forecast(private_copy(ensemble), step), step)
                    as_past(past, ensemble)
                analysis, learning = run_analysis(
                    self._settings(), ensemble, obs, step=step, learning=learning, layout=layout, past=past, **options
                )
                self._remember(step, learning)
                ensemble, past = analysis.ensemble, analysis.past
                advance(1)
                yield analysis

    def _learning_before(self, step: int, given: ArrayLike | None) -> Learning:
        """Return what is known of the inflation before this step: the `given` state, or else the latest one kept."""
        fresh = Learning.start(self.inflation, domain_of(self.graph))
        if given is not None:
            return fresh.from_array(given)
        learnt = self._learnt
        earlier = [each for each in learnt if each < step]
        return fresh._replace(table=learnt[max(earlier)]) if earlier else fresh

    def _remember(self, step: int, learning: Learning) -> None:
        """Keep what a step has taught, and forget the later steps, which belong to a course that was given up.

        Step 0 forgets nothing, since any call without ``step=`` has that number.
        """
        kept = [each for each in self._learnt.items() if each[0] < step or step == 0]
        self._learnt = {**dict(kept[-_REMEMBERED:]), step: learning.table}

    def _chosen_method(self) -> Literal["shared", "gibbs"]:
        """Return the method that the options call for. Options that only the sampler can take choose the sampler."""
        plain = type(self.prior) is AdaptivePrior and self.prior == AdaptivePrior()
        users = type(self.prior) not in (AdaptivePrior, ConjugatePrior)
        samplers = {
            "gibbs_iterations=": self.gibbs_iterations != self._defaults[0],
            "gibbs_tol=": self.gibbs_tol != self._defaults[1],
            f"prior={type(self.prior).__name__}(...)": not (plain or (users and self._method == "shared")),
            f"update={type(self.update).__name__}(...)": type(self.update) is not Whitened,
        }
        given = [name for name, is_given in samplers.items() if is_given]
        if self._method == "shared" and given:
            raise ValueError(
                f'method="shared" fits one model under AdaptivePrior() and updates by Whitened, so it cannot take '
                f'{given[0]}. Leave that out, or use method="gibbs".'
            )
        return "gibbs" if given or self._method == "gibbs" else "shared"

    def _given(self, archive: Any) -> GivenArchive | None:
        """Wrap the user's archive, and refuse it under any filter but the default."""
        if archive is not None and (self.method != "shared" or type(self.prior) is not AdaptivePrior):
            raise ValueError('archive= needs the default filter: method="shared", with its own prior')
        return None if archive is None else GivenArchive(archive, domain_of(self.graph))

    def _hold(self, given: Any) -> None:
        """Keep the user's graph or neighbourhood, and start an empty cache."""
        self._design = given if isinstance(given, Neighbourhood) else None
        self._cache = Memo()
        self._state = as_graph(given) if self._design is None else self._design.graph

    def _settings(self) -> Settings:
        """Return the options as they stand now, in the forms that the private code uses."""
        domain = domain_of(self.graph)
        method = self._chosen_method()
        is_adaptive = method == "shared" or isinstance(self.prior, AdaptivePrior)  # Only that prior gets a balance.
        return Settings(
            domain,
            design=structure_of(self._design) if self._design else None,
            memo=self._cache,
            method=method,
            prior=self.prior,
            update=self.update,
            rules=self._RULES if is_adaptive else replace(self._RULES, balance=False),
            gibbs_rounds=self.gibbs_iterations,
            gibbs_tol=self.gibbs_tol,
            bounds=self._ends,
            transform=read_transform(self.transform, domain),
            screen=self.screen,
            tiles=self.tiles,
            executor=self.executor,
            workers=self.workers,
            progress=self.progress,
        )

    def _saved(self) -> dict[str, Any]:
        state = {"on": self._design or self._state, "bounds": plain_ends(self._ends)}
        return {**state, "method": self._method, "defaults": self._defaults}

    def _load(self, value: dict[str, Any]) -> None:
        """Restore a pickled filter. It runs on threads, since an executor belongs to its process."""
        self._ends = ends_from(value["bounds"])
        self._method = value["method"]
        self._defaults = value["defaults"]
        self.executor = None
        self._hold(value["on"])

    def __repr__(self) -> str:
        design = structure_of(self._design) if self._design else None
        parents = f"at most {np.diff(design.dag.start).max()}" if design else f"the {PARENTS} nearest"
        rows = {
            "method": self.method,
            "parents": parents,
            "prior": repr(self.prior),
            "update": repr(self.update),
            "tiles": self.tiles,
            "transform": self.transform,
        }
        return "\n".join([f"EnKF on a {self.graph!r}", *(f"  {name:<8} {text}" for name, text in rows.items() if text)])


def as_prior(prior: Prior | None) -> Prior:
    """Check the user's ``prior=``, and return `AdaptivePrior()` for None."""
    return AdaptivePrior() if prior is None else _with_method(prior, "prior", "fit")


def _with_method(value: Any, name: str, method: str) -> Any:
    """Return the argument `name`, after checking that it is an instance that has this method."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {name}={value.__name__}(), with the brackets")
    if not callable(getattr(value, method, None)):
        raise TypeError(f"{name} must have a method {method}, which {value!r} lacks")
    return value


def as_seed(rng: Seed) -> np.random.SeedSequence:
    """Turn the user's ``rng=`` into a seed sequence. A generator is advanced by one draw."""
    if isinstance(rng, np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        generator = rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
        return np.random.SeedSequence(int.from_bytes(generator.bytes(16), "little"))
    try:
        return np.random.SeedSequence(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a whole number of 0 or more, a NumPy Generator or None, not {rng!r}") from None


def settings_of(enkf: EnKF) -> Settings:
    """Return a filter's settings, for code outside this file."""
    return enkf._settings()  # noqa: SLF001
