"""What a user's own prior must be able to do."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.graphs._neighbourhood import Neighbourhood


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
