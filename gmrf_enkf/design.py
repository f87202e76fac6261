"""Comparing neighbourhoods by what they cost and by how well they filter."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, read_only, rows_of
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._ensembles._in_memory import ArrayForm
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._parents._learning import without
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._posterior import with_stand_ins
from gmrf_enkf._runtime._pickling import Stored, publish
from gmrf_enkf._runtime._threads import serial_blas, thread_map
from gmrf_enkf._scoring import fair_crps
from gmrf_enkf.filtering._enkf import EnKF, as_prior, settings_of
from gmrf_enkf.filtering._inflation import NO_INFLATION
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._settings import Iteration, Tally
from gmrf_enkf.graphs._graph import is_graph
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of, structure_of
from gmrf_enkf.linalg._factor import factorise
from gmrf_enkf.linalg._symbolic_analysis import analyse_pattern, shared_analysis
from gmrf_enkf.observations._data import LinearData, stacked
from gmrf_enkf.observations._observation import Observations, gaussian_parts
from gmrf_enkf.observations._unplaced import Unplaced, placed_on
from gmrf_enkf.priors import AdaptivePrior, Prior, Scored

__all__ = ["Comparison", "Design", "compare"]

_PLAIN_FIELDS = ("edges", "entries", "bandwidth", "fill", "log_likelihood")


@dataclass(frozen=True, init=False)
class Design(Stored):
    """The cost and the skill of one neighbourhood, as `compare` finds them.

    Attributes
    ----------
    edges : int
        The number of parents, over all nodes.
    entries : int
        The number of entries in the precision matrix Q.
    bandwidth : int
        Q's bandwidth, in the sequential order.
    fill : int
        The number of entries in Q's Cholesky factor, under the fill-reducing ordering.
    log_likelihood : float or None
        The ensemble's log marginal likelihood, if there was an ensemble and the prior gives one.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
    >>> ge.compare({"chain": chain})["chain"].entries
    10
    """

    edges: int
    entries: int
    bandwidth: int
    fill: int
    log_likelihood: float | None

    # `_load` sets these on a design: the CRPS of each held-out member, overall and for each variable.
    _INTERNAL = ("_scores", "_by_variable")
    _scores: ClassVar[Floats | None] = None
    _by_variable: ClassVar[dict[Hashable, Floats]] = {}

    def __new__(cls, edges: int, entries: int, bandwidth: int, fill: int, log_likelihood: float | None) -> Design:
        """Set the attributes here and not in ``__init__``, since the pickles of every format pass them this way."""
        design = super().__new__(cls)
        vars(design).update(zip(_PLAIN_FIELDS, (edges, entries, bandwidth, fill, log_likelihood), strict=True))
        return design

    def __getnewargs__(self) -> tuple[Any, ...]:
        return astuple(self)

    @property
    def crps(self) -> float | None:
        """The mean CRPS of held-out members, if `compare` had observations. Lower is better."""
        return None if self._scores is None else float(self._scores.mean())

    @property
    def standard_error(self) -> float | None:
        """The standard error of `crps`.

        All designs meet the same truths, so their differences are known far better than this: see `Comparison.table`.
        """
        return None if self._scores is None else _standard_error(self._scores)

    @property
    def variables(self) -> dict[Hashable, float]:
        """The held-out CRPS of each variable in its own units, by name.

        It is empty unless the state has several variables and `compare` had observations.
        """
        return {name: float(scores.mean()) for name, scores in self._by_variable.items()}

    def _saved(self) -> dict[str, Any]:
        return {"scores": self._scores, "by_variable": self._by_variable}

    def _load(self, value: dict[str, Any]) -> None:
        vars(self).update(_scores=value["scores"], _by_variable=value.get("by_variable", {}))


class Comparison(dict[str, Design]):
    """A dict with the `Design` of each name, as `compare` gives it. It prints as a table.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
    >>> list(ge.compare({"chain": chain}))
    ['chain']
    """

    @property
    def table(self) -> dict[str, Any]:
        """A dict of columns with a row for each design, as ``pandas.DataFrame`` takes it. What is unknown is NaN.

        They are "design", the attributes of `Design`, and the excess of CRPS over the best design as a share of that:
        "behind", with "behind_standard_error". Each of several variables adds its own CRPS, as in "crps_head".
        """
        columns: dict[str, Any] = {"design": list(self)}
        for key in (*_PLAIN_FIELDS, "crps", "standard_error"):
            columns[key] = np.array([np.nan if (own := getattr(each, key)) is None else own for each in self.values()])
        behind = behind_the_best(self)
        gaps = np.reshape([behind.get(name, (np.nan, np.nan)) for name in self], (-1, 2))
        columns |= {"behind": gaps[:, 0], "behind_standard_error": gaps[:, 1]}
        for variable in scored_variables(self):
            columns[f"crps_{variable}"] = np.array([each.variables.get(variable, np.nan) for each in self.values()])
        return columns

    def __repr__(self) -> str:
        width = max(map(len, ["design", *map(str, [*self, *scored_variables(self)])]))
        lines = [f"{'design':<{width}} {'edges':>11} {'entries in Q':>13} {'bandwidth':>10} {'entries in L':>13}"]
        lines[0] += f" {'log likelihood':>15}" * any(design.log_likelihood is not None for design in self.values())
        lines[0] += f" {'held-out CRPS':>19} {'behind the best':>16}" * bool(behind := behind_the_best(self))
        for name, each in self.items():
            costs = f"{name!s:<{width}} {each.edges:>11,} {each.entries:>13,} {each.bandwidth:>10,} {each.fill:>13,}"
            lines.append(costs + ("" if each.log_likelihood is None else f" {each.log_likelihood:>15,.1f}"))
            if name in behind:
                lines[-1] += _score_columns(_scores_of(each, None), behind[name])
        for variable in scored_variables(self):
            lines += ["", f"{variable!s:<{width}} {'held-out CRPS':>19} {'behind the best':>16}"]
            for name, gap in behind_the_best(self, variable).items():
                lines.append(f"{name!s:<{width}}" + _score_columns(_scores_of(self[name], variable), gap))
        return "\n".join(lines)


def _score_columns(scores: Any, gap: tuple[float, float]) -> str:
    """Format a design's mean score and its gap to the best, each with its standard error."""
    crps = f"{scores.mean():#.4g} ± {_standard_error(scores):.2g}"
    return f" {crps:>19} " + (f"{gap[0]:.1%} ± {gap[1]:.1%}" if any(gap) else "best").rjust(16)


def _scores_of(design: Design, variable: Hashable) -> Floats | None:
    """Return a design's CRPS for each held-out member, in one variable or, given None, overall."""
    return design._scores if variable is None else design._by_variable.get(variable)  # noqa: SLF001


def scored_variables(designs: Mapping[str, Design]) -> list[Hashable]:
    """List the variables that have a score of their own in any of the designs."""
    return [*dict.fromkeys(variable for design in designs.values() for variable in design.variables)]


def behind_the_best(designs: Mapping[str, Design], variable: Hashable = None) -> dict[str, tuple[float, float]]:
    """Return each design's excess of CRPS over the best, as a share of the best's, with its standard error.

    The error comes from the differences for each held-out truth, since all designs meet the same truths. The CRPS is
    that of one `variable`, or by default the overall one.
    """
    scores = {name: own for name, design in designs.items() if (own := _scores_of(design, variable)) is not None}
    best = min(scores.values(), key=np.mean, default=np.ones(1))
    gaps = {name: (own - best) / (best.mean() or 1.0) for name, own in scores.items() if own.shape == best.shape}
    return {name: (float(gap.mean()), _standard_error(gap)) for name, gap in gaps.items()}


def _standard_error(scores: Floats) -> float:
    """Return the standard error of the mean of these scores."""
    return float(scores.std(ddof=1) / np.sqrt(len(scores)))


def compare(
    designs: Any,
    ensemble: Any = None,
    *,
    prior: Prior | None = None,
    obs: Observations = None,
    member_dim: str | None = None,
) -> Comparison:
    """Compare neighbourhoods by what they cost, and by how well they would filter.

    Choose by the held-out continuous ranked probability score, `Design.crps`. The log marginal likelihood tells which
    design describes the members best, and that one may filter badly.

    Parameters
    ----------
    designs : dict of Neighbourhood or Graph
        The designs, by name. A graph stands for the default filter's design, `Neighbourhood.default`. One design alone
        needs no dict.
    ensemble : array_like of shape (members, nodes), optional
        The members. With them, each design gets a log marginal likelihood.
    prior : Prior, optional
        The prior on the models. The default is ``AdaptivePrior()``. Your own gives a log marginal likelihood if what
        its ``fit`` returns has the method ``log_marginal_likelihood()``.
    obs : Observation or list of Observation, optional
        With these and at least 6 members, each design gets a score. Members take turns as the truth, and are seen
        through this H and this noise. The values are not used.
    member_dim : str, optional
        The name of the members' dimension in an xarray object, where it is not a usual one such as "member".

    Returns
    -------
    Comparison
        A `Design` for each name.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> designs = {k: ge.Neighbourhood.nearest(p.graph, k) for k in (0, 6)}
    >>> found = ge.compare(designs, p.ensemble, obs=p.observations[0])
    >>> min(found, key=lambda k: found[k].crps)
    6
    """
    if is_graph(designs) or isinstance(designs, Neighbourhood):
        designs = {"default" if is_graph(designs) else "design": designs}
    if not isinstance(designs, Mapping) or not all(
        is_graph(each) or isinstance(each, Neighbourhood) for each in designs.values()
    ):
        raise TypeError('designs must map names to neighbourhoods or graphs, as in {"ten": ten, "default": graph}')
    if obs is not None and ensemble is None:
        raise ValueError("obs needs an ensemble, whose members take turns as the truth")
    parts = None if obs is None else gaussian_parts(obs)  # A generator would serve only the first design.
    return Comparison(
        {name: _judge(design, ensemble, member_dim, as_prior(prior), parts) for name, design in designs.items()}
    )


def _judge(given: Any, ensemble: Any, member_dim: str | None, prior: Prior, obs: list[Unplaced] | None) -> Design:
    """Count the costs of one neighbourhood or graph, and score it as far as the ensemble and observations allow."""
    neighbourhood = Neighbourhood.default(given, ensemble, member_dim=member_dim) if is_graph(given) else given
    structure, likelihood = structure_of(neighbourhood), None
    if ensemble is not None:
        form = ArrayForm(ensemble, structure.domain, member_dim)
        likelihood = _log_likelihood(structure, form.values, prior)
    pattern, rank = structure.pattern(), np.argsort(structure.dag.order)
    bandwidth = int((rank[rows_of(pattern.indptr)] - rank[pattern.indices]).max())
    design = Design(len(structure.dag.parents), pattern.nnz, bandwidth, shared_analysis(pattern).nnz, likelihood)
    if obs is not None:
        data = stacked(placed_on(obs, structure.domain, form.layout.frame), len(structure))
        scores, spans = held_out_crps(structure, form.values, data, prior), spans_of(structure.domain)
        by_variable = dict(zip(spans, scores.T, strict=True)) if isinstance(structure.domain, Variables) else {}
        vars(design).update(_scores=scores @ _variable_weights(structure.domain, form.values), _by_variable=by_variable)
    return design


def _log_likelihood(structure: Structure, members: Floats, prior: Prior) -> float | None:
    """Return the members' log marginal likelihood under a prior, or None if the prior gives none.

    Nodes without spread are treated as the filter treats them: they have no edges, and they get stand-in values.
    """
    if (varying := has_spread(members)).any() and not varying.all():
        structure, members = structure.among(varying), with_stand_ins(members, varying)
    fitted = prior.fit(neighbourhood_of(structure), read_only(members))
    return float(fitted.log_marginal_likelihood()) if isinstance(fitted, Scored) else None


# ----------------------------------------------------------------------------------------------------------------------
# How well a neighbourhood would filter, judged on members that nothing was fitted to.

_TRUTHS = 16  # the members that are held out in turn. They leave in groups of up to 8. A judgement.
_FEWEST_MEMBERS = 6  # A third are held out at a time, which then leaves 4 to fit to.


def held_out_crps(design: Structure, members: Floats, obs: LinearData, prior: Prior) -> Floats:
    """Take up to 16 members in turn as the truth, filter with the others, and return each CRPS.

    The result has the shape (truths, variables). Every design meets the same truths and the same draws of the noise.
    """
    if len(members) < _FEWEST_MEMBERS:
        raise ValueError(f"Holding members out needs at least {_FEWEST_MEMBERS}, but ensemble has {len(members)}")
    count = min(len(members), _TRUTHS)
    # Neighbours in an ensemble of snapshots are alike, so they leave together.
    folds = np.array_split(np.arange(count) * len(members) // count, -(-count // min(len(members) // 3, _TRUTHS // 2)))

    def score(held: Ints) -> Floats:
        others = np.delete(members, held, axis=0)
        settings = settings_of(EnKF(neighbourhood_of(without(design, members[held], others)), prior=prior))
        rng = np.random.default_rng(held[0])
        scores = []
        for truth in members[held]:
            seen = replace(obs, values=obs.H @ truth + _draw_noise(obs, rng))
            iteration = Iteration(seen, np.empty(0, np.int64), NO_INFLATION, np.random.SeedSequence(0))
            with serial_blas():
                updated = update_members(settings._replace(progress=False), others, iteration, Tally()).members
            errors = np.sort(updated - truth, axis=0)
            by_node = fair_crps(errors, errors)
            scores.append([by_node[span].mean() for span in spans_of(design.domain).values()])
        return np.array(scores)

    # Another prior may keep what it was last fitted to, and its sampler uses the threads anyway.
    return np.concatenate(thread_map(score, folds) if type(prior) is AdaptivePrior else [*map(score, folds)])


def _variable_weights(domain: Domain, members: Floats) -> Floats:
    """Return each variable's weight in the overall CRPS. Several count alike, each in units of its own spread."""
    if not isinstance(domain, Variables):
        return np.ones(1)
    spreads = np.sqrt([np.mean(moments(members[:, span])[1] ** 2) for span in domain.spans.values()])
    return 1 / (len(spreads) * np.where(spreads > 0, spreads, np.inf))


def _draw_noise(obs: LinearData, rng: np.random.Generator) -> Floats:
    """Draw the observations' noise once."""
    white = rng.standard_normal(len(obs))
    if obs.noise.is_independent:
        return white * np.sqrt(obs.variance)
    return factorise(analyse_pattern(obs.noise.precision), obs.noise.precision.data).solve_upper(white[None])[0]


publish(__name__)
