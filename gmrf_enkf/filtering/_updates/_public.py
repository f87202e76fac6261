"""The public updates. Each checks its input and stands for a `Scheme`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Seed, as_count, as_floats, as_tolerance
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.fields._pomm import pomm_of
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering._updates._block import BlockScheme
from gmrf_enkf.filtering._updates._schemes import OptimalScheme, Scheme, StochasticScheme, WhitenedScheme
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.graphs._regions._blocks import BlockSets
from gmrf_enkf.graphs._states._alignment import as_it_came, frame_of, in_order, one_state
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._observation import Observation, combine, observation_of


class Update(Protocol):
    """A map from a draw of a field to a draw of its posterior. Any object with this ``apply`` serves as an update.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> update: ge.Update = ge.Optimal()
    """

    def apply(self, field: GMRF, x: Floats, obs: Observation, rng: np.random.Generator | None = None) -> Floats:
        """Update one member. The filter calls this from several threads.

        Under `AdaptivePrior` the field, the state and the observation are in standardised units.
        `POMM.unstandardise` gives a state in the ensemble's own, and `POMM.standardise` takes it back.

        Parameters
        ----------
        field : POMM
            The model that was drawn for the member.
        x : numpy.ndarray of shape (nodes,)
            The member.
        obs : Observation
            All the observations as one, with its H.
        rng : numpy.random.Generator, optional
            The only source of randomness that keeps the filter reproducible.

        Returns
        -------
        numpy.ndarray of shape (nodes,)
            The updated member.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> class Resample:
        ...     def apply(self, field, x, obs, rng=None):
        ...         return field.posterior(obs).sample(rng=rng)
        """


class _Checked(Stored):
    """What the library's own updates share."""

    tol: float
    _SCHEME: ClassVar[Callable[..., Scheme]]

    def __post_init__(self) -> None:
        as_tolerance(self.tol, "tol")

    def apply(
        self, field: GMRF, x: ArrayLike, obs: Observation | Iterable[Observation] | None, rng: Seed = None
    ) -> Floats:
        """Update one state, which is taken as a draw from a field.

        Parameters
        ----------
        field : GMRF
            The prior, without constraints.
        x : array_like of shape (nodes,)
            The state. On a lattice it may have the lattice's shape.
        obs : Observation, list of Observation, or None
            The observations. Those in a list have independent noise.
        rng : int, numpy.random.Generator or None, default None
            The seed, which only `Stochastic` uses.

        Returns
        -------
        numpy.ndarray
            A draw from the posterior, with the shape and the order of x.

        Raises
        ------
        ConvergenceError
            If a solve cannot reach the tolerance.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
        >>> ge.Whitened().apply(prior, [0.0], obs).round(6)
        array([1.])
        """
        if not isinstance(field, GMRF):
            raise TypeError(f"field must be a GMRF, not {type(field).__name__}")
        if (prior := field_of(field)).constraints:
            raise ValueError("An update would break this field's constraints. Use field.posterior(obs).sample().")
        domain = prior.domain
        given = in_order(prior.domain, x, "x", prior.frame)
        state = one_state(domain, given, "x")
        data = combine(obs, domain, prior.frame or frame_of(domain, x, "x"))
        state = self._scheme().apply(prior, state, data, np.random.default_rng(rng))
        if isinstance(domain, Grid) and np.shape(given) == domain.shape:
            state = np.where(domain.mask, domain.to_grid(state), as_floats(given, "x"))
        return as_it_came(domain, x, state, "x", prior.frame)

    def _scheme(self) -> Scheme:
        return self._SCHEME(type(self).__name__, self.tol)


@dataclass(frozen=True, kw_only=True)
class Whitened(_Checked):
    """The update that changes a state least, in the Mahalanobis distance of the prior. It is the default.

    With μ and Q the prior's mean and precision, and μ̃ and Q̃ the posterior's, x becomes μ̃ + (Q⁻¹Q̃)^-½ (x − μ). That
    does not depend on the nodes' units, and on a `POMM` each step of its solver costs O(nodes).

    Parameters
    ----------
    tol : float, default 1e-6
        The solves' relative tolerance, from 1e-12 to 0.1.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
    >>> ge.Whitened().apply(prior, [1.0], obs).round(3)  # 1 + 1 / √2
    array([1.707])
    """

    tol: float = 1e-6
    _SCHEME = WhitenedScheme


@dataclass(frozen=True, kw_only=True)
class Stochastic(_Checked):
    """The classical ensemble Kalman update, with perturbed observations.

    With Q̃ the posterior's precision and R the noise's, x becomes x + Q̃⁻¹HᵀR (y + ε − Hx), where ε is drawn as the
    noise is.

    Parameters
    ----------
    tol : float, default 1e-6
        The solves' relative tolerance, from 1e-12 to 0.1.

    References
    ----------
    G. Burgers, P. J. van Leeuwen and G. Evensen, "Analysis scheme in the ensemble Kalman filter", 1998.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
    >>> ge.Stochastic().apply(prior, [1.0], obs, rng=0).shape
    (1,)
    """

    tol: float = 1e-6
    _SCHEME = StochasticScheme


@dataclass(frozen=True, kw_only=True)
class Optimal(_Checked):
    """The update that changes a state least in Euclidean distance: the paper's Algorithm 1, computed exactly.

    With μ and Q the prior's mean and precision, and μ̃ and Q̃ the posterior's, x becomes μ̃ + B (x − μ). B is the
    symmetric positive definite solution of B Q⁻¹ B = Q̃⁻¹, and is applied through a few sparse factorisations.

    Parameters
    ----------
    tol : float, default 1e-6
        The solves' relative tolerance, from 1e-12 to 0.1.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> prior, obs = ge.GMRF(0.0, [[1.0]]), ge.Observation([2.0], [[1.0]], variance=1.0)
    >>> ge.Optimal().apply(prior, [1.0], obs).round(3)
    array([1.707])
    """

    tol: float = 1e-6
    _SCHEME = OptimalScheme


@dataclass(frozen=True)
class Block(_Checked):
    """The paper's Algorithm 2: an approximation of `Optimal` whose time grows linearly with the nodes.

    The nodes are partitioned into blocks C. Each grows to a set D, which is updated, and further to a set E, outside
    which the state is taken as known. The update is kept on C.

    Parameters
    ----------
    size : int, default 20
        On a lattice, the side of a block in cells. On other graphs, about how many nodes a block has.
    u : int, default 5
        How many cells, or on other graphs how many hops, D reaches beyond C.
    v : int, default 5
        How many E reaches beyond D.
    partition : sequence of sequence of hashable, optional
        Your own blocks, by their nodes' labels. Each node is in one.
    tol : float, default 1e-6
        The solves' relative tolerance, from 1e-12 to 0.1.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((40, 40)), update=ge.Block(size=20, u=5, v=5))
    """

    size: int = 20
    u: int = 5
    v: int = 5
    partition: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    tol: float = dataclasses.field(default=1e-6, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("size", 1), ("u", 0), ("v", 0)):
            as_count(getattr(self, name), name, least)
        if self.partition is not None:
            blocks = tuple(
                block.copy() if hasattr(block, "__array__") and hasattr(block, "copy") else tuple(block)
                for block in self.partition
            )
            object.__setattr__(self, "partition", blocks)

    def blocks(self, graph: Any) -> list[BlockSets]:
        """List the blocks of a graph.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.

        Returns
        -------
        list of BlockSets
            Each block's sets C, D and E, as lists of labels.

        Raises
        ------
        ValueError
            If the state has a global parameter, which no block can hold.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> len(ge.Block(size=20).blocks(ge.lattice((40, 40))))
        4
        """
        domain = domain_of(graph)
        return [BlockSets(*map(domain.labels_of, sets)) for sets in self._scheme().sets(domain)]

    def _scheme(self) -> BlockScheme:
        return BlockScheme(type(self).__name__, self.tol, self.size, self.u, self.v, self.partition)


@dataclass(frozen=True)
class _UsersScheme(Scheme):
    """A user's own update, which gets public objects."""

    update: Update
    is_ours = False

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        assert isinstance(field, Sequential)
        moved = self.update.apply(pomm_of(field), x, observation_of(obs), rng)
        return one_state(field.domain, moved, "The update's result")

    apply = move


def scheme_of(update: Update) -> Scheme:
    """A user's subclass with an `apply` of its own must have that called."""
    if isinstance(update, _Checked) and type(update).apply is _Checked.apply:
        return update._scheme()  # noqa: SLF001
    return _UsersScheme(type(update).__name__, 0.0, update)


def block_sets(update: Block, domain: Domain) -> list[BlockSets]:
    return update._scheme().sets(domain)  # noqa: SLF001
