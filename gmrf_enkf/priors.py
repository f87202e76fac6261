"""The priors over a neighbourhood's models, and what they become when they meet an ensemble.

A prior's `fit` takes a neighbourhood and an ensemble, and returns `Regressions`: the posterior of every node's
regression on its parents. The filter then takes the centre of that posterior, or draws a model from it for each member.
`AdaptivePrior` learns its own settings, and `ConjugatePrior` is the paper's. The arithmetic is in `_regression`.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Seed, as_count, as_finite, as_floats, inverse_of
from gmrf_enkf._ensembles._alignment import one_state
from gmrf_enkf._regression._evidence import PriorSettings
from gmrf_enkf._regression._levels import LEAVE_OUT, LearntSettings, Level, fit_adaptive
from gmrf_enkf._regression._posterior import GivenSettings, Posterior, given_settings, members_by_rows
from gmrf_enkf._runtime._pickling import Stored, publish
from gmrf_enkf.fields._pomm import POMM, pomm_of
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of, structure_of

__all__ = ["AdaptivePrior", "ConjugatePrior", "FittedPrior", "Level", "Prior", "Regressions"]


@dataclass(frozen=True, kw_only=True)
class AdaptivePrior(Stored):
    """A conjugate prior that learns its settings from the ensemble, by empirical Bayes. It is the default.

    Each node is standardised, so units do not matter. The order is cut into levels, and large levels into classes of
    like roughness. Each class gets the settings with the highest marginal likelihood, from one of two families. The
    *kernel* family centres the weights on those of kriging under a Matérn correlation, and needs coordinates. The
    *decay* family shrinks them to 0, the more the further away the parent is.

    Parameters
    ----------
    leave_out : float, default 0.5
        The share of a member's own scatter that the model drawn for it does not see. At 1, as in the paper, the updated
        ensemble is too wide, and at 0 it is too narrow. Only the sampler draws models, so another value than the
        default makes `EnKF` take ``method="gibbs"``.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((9, 9)), prior=ge.AdaptivePrior(leave_out=1))
    """

    leave_out: float = LEAVE_OUT

    def __post_init__(self) -> None:
        if not 0 <= self.leave_out <= 1:
            raise ValueError(f"leave_out must be from 0 to 1, not {self.leave_out!r}")

    def fit(self, neighbourhood: Neighbourhood, ensemble: Any) -> Regressions:
        """Learn the settings from an ensemble, and update the prior with it.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.

        Returns
        -------
        Regressions
            The posterior of every node's regression. Its ``learnt`` holds a `Level` for each class.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.AdaptivePrior().fit(nearest, p.ensemble).learnt[0].family
        'kernel'
        """
        return Regressions(fit_adaptive(structure_of(neighbourhood), ensemble, self.leave_out))


# ----------------------------------------------------------------------------------------------------------------------
# The paper's conjugate prior.


@dataclass(frozen=True, eq=False)
class ConjugatePrior(Stored):
    """The paper's prior on each node's regression, in the state's own units.

    The conditional variance φ is inverse gamma with the shape α and the rate 1/β. Given φ, the intercept and the
    parents' weights are Gaussian with the mean ζ and the covariance φΣ. The defaults are the paper's, and are vague.

    Parameters
    ----------
    alpha : float or array_like of shape (nodes,), default 0.0
        α, which is 0 or more.
    beta : float or array_like of shape (nodes,), default inf
        β, which is positive, in the state's units to the power −2.
    zeta : float, or an entry for each node, default 0.0
        ζ. An entry is a number, or a vector over the intercept and then ``neighbourhood.parents(node)``.
    sigma : float, or an entry for each node, default 100.0
        Σ. An entry is a number or a vector, for the diagonal, or a matrix.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((9, 9)), prior=ge.ConjugatePrior(alpha=2, beta=1, sigma=0.1))
    """

    alpha: Any = 0.0
    beta: Any = np.inf
    zeta: Any = 0.0
    sigma: Any = 100.0

    def __post_init__(self) -> None:
        vars(self).update(copy.deepcopy(vars(self)))  # The caller may go on to change the arrays.
        if (as_finite(self.alpha, "alpha") < 0).any():
            raise ValueError("alpha must be 0 or more")
        if not (as_floats(self.beta, "beta") > 0).all():
            raise ValueError("beta must be positive; it may be infinite")
        if np.isscalar(self.sigma) and not as_finite(self.sigma, "sigma") > 0:
            raise ValueError("sigma must be positive")

    def fit(self, neighbourhood: Neighbourhood, ensemble: Any) -> Regressions:
        """Update the prior with an ensemble.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.

        Returns
        -------
        Regressions
            The posterior of every node's regression.

        Raises
        ------
        ValueError
            If a setting has the wrong number of entries.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.ConjugatePrior().fit(nearest, p.ensemble).learnt
        ()
        """
        structure = structure_of(neighbourhood)
        data, n = members_by_rows(structure, ensemble), len(structure)
        settings = given_settings(structure, {name: getattr(self, name) for name in ("alpha", "beta", "zeta", "sigma")})
        return Regressions(Posterior(structure, data, np.zeros(n), np.ones(n), settings))


# ----------------------------------------------------------------------------------------------------------------------
# What a prior's `fit` returns. It wraps a `Posterior`.


class Regressions(Stored):
    """The posterior of every node's regression on its parents.

    A prior's ``fit`` returns one: the constructor is private.

    Attributes
    ----------
    learnt : tuple of Level
        What the prior learnt from the ensemble. It is empty under `ConjugatePrior`.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> fitted = ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(p.graph, 4), p.ensemble)
    """

    _INTERNAL = ("_posterior",)

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.learnt = posterior.learnt

    def draw(self, member: int, auxiliary: ArrayLike, rng: Seed = None) -> POMM:
        """Draw a model, given the ensemble with another state in the place of one member.

        Parameters
        ----------
        member : int
            The number of the member that is replaced.
        auxiliary : array_like of shape (nodes,)
            The state that replaces it.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.

        Returns
        -------
        POMM
            In the state's own units.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> len(ge.ConjugatePrior().fit(nearest, p.ensemble).draw(0, p.truth[0], rng=0))
        64
        """
        structure = self._posterior.structure
        count = self._posterior.data.shape[1]
        if as_count(member, "member") >= count:
            raise ValueError(f"member is {member}, but the ensemble has only {count} members")
        state = one_state(structure.domain, auxiliary, "auxiliary")
        return pomm_of(Sequential(structure, self._posterior.draw(member, state, np.random.default_rng(rng))))

    def log_marginal_likelihood(self) -> float:
        """Give the log density of the ensemble, with every regression's parameters integrated out.

        Returns
        -------
        float
            An improper prior on the conditional variances leaves out a constant that is the same for every
            neighbourhood.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.AdaptivePrior().fit(nearest, p.ensemble).log_marginal_likelihood() < 0
        True
        """
        return self._posterior.log_marginal_likelihood()

    def _saved(self) -> dict[str, Any]:
        """Describe the posterior by arrays. Those under "by_row" follow the nodes in "order"."""
        own = self._posterior
        assert isinstance(own.settings, LearntSettings | GivenSettings)
        by_row = {**own.settings._asdict(), "data": own.data}
        structure = by_row.pop("structure")
        by_level = by_row.pop("by_level", None)
        state = {"neighbourhood": neighbourhood_of(structure), "order": structure.rows().order, "by_row": by_row}
        state["by_level"] = by_level and by_level._asdict()
        return {**state, "offset": own.offset, "scale": own.scale, "leave_out": own.leave_out}

    def _load(self, value: dict[str, Any]) -> None:
        structure = structure_of(value["neighbourhood"])
        rows = inverse_of(value["order"])[structure.rows().order]
        own: dict[str, Any] = {
            name: [each[i] for i in rows] if isinstance(each, list) else each[rows]
            for name, each in value["by_row"].items()
        }
        scaled = own.pop("data"), value["offset"], value["scale"]
        settings: GivenSettings | LearntSettings
        if value["by_level"] is None:
            settings = GivenSettings(structure, **own)
        else:
            settings = LearntSettings(structure, by_level=PriorSettings(**value["by_level"]), **own)
        self._posterior = Posterior(structure, *scaled, settings, self.learnt, value["leave_out"])


def posterior_of(fitted: Any) -> Posterior | None:
    """Return the posterior behind `Regressions`, or None for a user's own fitted prior."""
    return fitted._posterior if isinstance(fitted, Regressions) else None  # noqa: SLF001


# ----------------------------------------------------------------------------------------------------------------------
# What a user's own prior must be able to do.


class FittedPrior(Protocol):
    """What the Gibbs sampler needs of a prior that has met an ensemble. `Regressions` is one.

    If it has an attribute ``learnt``, that goes into `Diagnostics`. If it has a method
    ``log_marginal_likelihood()``, `compare` reports that.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> fitted = ge.ConjugatePrior().fit(ge.Neighbourhood.nearest(p.graph, 4), p.ensemble)
    """

    def draw(self, member: int, auxiliary: Floats, rng: np.random.Generator) -> POMM:
        """Draw a model, given the ensemble with another state in the place of one member.

        Parameters
        ----------
        member : int
            The number of the member that is replaced.
        auxiliary : numpy.ndarray of shape (nodes,)
            The state that replaces it.
        rng : numpy.random.Generator
            The only source of randomness that keeps the filter reproducible.

        Returns
        -------
        POMM
            On the very neighbourhood that ``fit`` was given.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> class Known:
        ...     def __init__(self, model):
        ...         self.model = model
        ...
        ...     def draw(self, member, auxiliary, rng):
        ...         return self.model
        """


class Prior(Protocol):
    """A distribution over the models on a neighbourhood. Any object with this ``fit`` serves as the filter's prior.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> prior: ge.Prior = ge.ConjugatePrior(alpha=2, beta=1)
    """

    def fit(self, neighbourhood: Neighbourhood, ensemble: Floats) -> FittedPrior:
        """Meet an ensemble. The filter calls this once for each update.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node. A node without spread has no edges.
        ensemble : numpy.ndarray of shape (members, nodes)
            The members, read-only. A node without spread has stand-in values.

        Returns
        -------
        FittedPrior
            What draws the models.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> class Scaled:
        ...     def fit(self, neighbourhood, ensemble):
        ...         return ge.ConjugatePrior(alpha=2, beta=2 / ensemble.var(axis=0)).fit(neighbourhood, ensemble)
        """


@runtime_checkable
class Reporting(Protocol):
    """A fitted prior whose `learnt` goes into the diagnostics."""

    learnt: tuple[Any, ...]


@runtime_checkable
class Scored(Protocol):
    """A fitted prior that `compare` can rank designs by."""

    def log_marginal_likelihood(self) -> float: ...


publish(__name__)
