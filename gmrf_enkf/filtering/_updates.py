"""The updates, each of which moves one draw of a Gaussian field to a draw of its posterior.

A public update, such as `Whitened`, checks the user's input and stands for a `Scheme`, which does the arithmetic. The
field has the mean μ and the precision Q, and its posterior has μ̃ and Q̃ = Q + KᵀK.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Seed, as_count, as_floats, as_tolerance, with_data
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._partitions import BlockSets, make_blocks
from gmrf_enkf._ensembles._alignment import as_it_came, frame_of, in_order, one_state
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import serial_blas, thread_map
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.fields._pomm import pomm_of
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering._solve import Conditioner
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._penalised import Penalised
from gmrf_enkf.linalg._schur import submatrix
from gmrf_enkf.observations._data import Likelihood, LinearData, PatternKey, noise_from_precision
from gmrf_enkf.observations._observation import Observation, combine, observation_of


@dataclass(frozen=True)
class Scheme(ABC):
    """An update as the filter runs it, on checked values. `name` and `tol` are the user's."""

    name: str
    tol: float
    is_built_in: ClassVar[bool] = True

    def apply(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        """Return the updated state, and explain a failure of the solver in the user's terms."""
        if obs.H.nnz == 0:
            return x
        try:
            with serial_blas():
                return self.move(field, x, obs, rng)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{self.name} could not reach tol={self.tol:g}: {error}\n"
                "Try a larger tol, the Whitened update, or a field that is less close to singular."
            ) from error

    @abstractmethod
    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        """Return the updated state for the state x, of the shape (nodes,)."""

    def require_memory(self, structure: Structure, obs: LinearData, threads: int) -> None:  # noqa: B027
        """Refuse, before any model is drawn, what would not fit."""


class LaneScheme(Scheme):
    """An update that needs no factorisation of a POMM, and moves a group of members at once."""

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        if not isinstance(field, Sequential):
            return self.move_directly(field, x, obs.likelihood(), rng)
        models = field.models()
        states = _lanes.pack([x[models.order]])
        self.move_lanes(Conditioner(models, obs.likelihood()), states, [rng])
        return models.to_nodes(states[:, 0])

    @abstractmethod
    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats:
        """Update one state under any field, with a Cholesky factor."""

    @abstractmethod
    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        """Update a group of states of the shape (rows, lanes), each under its own POMM, in place."""


class WhitenedScheme(LaneScheme):
    """The update x ← μ̃ + (Q⁻¹Q̃)^-½ (x − μ)."""

    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats:
        Q = field.precision
        shift = gain(field, likelihood, likelihood.d - likelihood.K @ field.mean, self.tol)
        return field.mean + shift + likelihood.system(Q, field.domain).relative_root(Q, x - field.mean, self.tol)

    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        conditioner.transform(states, self.tol)


class StochasticScheme(LaneScheme):
    """The update x ← x + Q̃⁻¹Kᵀ (d + ε − K x), where d is the whitened y and ε is standard normal."""

    def move_directly(self, field: Field, x: Floats, likelihood: Likelihood, rng: np.random.Generator) -> Floats:
        misfit = likelihood.d + rng.standard_normal(len(likelihood.d)) - likelihood.K @ x
        return x + gain(field, likelihood, misfit, self.tol)

    def move_lanes(self, conditioner: Conditioner, states: Floats, rngs: Sequence[np.random.Generator]) -> None:
        conditioner.perturb(states, rngs, self.tol)


class OptimalScheme(Scheme):
    """The update x ← μ̃ + B (x − μ), where B is the positive definite solution of B Q⁻¹ B = Q̃⁻¹."""

    def require_memory(self, structure: Structure, obs: LinearData, threads: int) -> None:
        """Refuse factors that would not fit. Each thread holds one of Q̃, and one of a system with twice its rows."""
        symbolic = obs.likelihood().system(structure.pattern(), structure.domain).symbolic
        _memory.require(
            5 * threads * symbolic.bytes,
            f"The Optimal update of {len(structure):,} nodes on {threads} threads",
            "Use the Whitened or the Block update, tiles=, or fewer workers.",
        )

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        likelihood = obs.likelihood()
        Q = field.precision
        misfit = likelihood.d - likelihood.K @ field.mean
        system = likelihood.system(Q, field.domain)
        return field.mean + transport(system, Q, x - field.mean, misfit, np.ones(len(x)), self.tol)


def gain(field: Field, likelihood: Likelihood, misfit: Floats, tol: float) -> Floats:
    """Return Q̃⁻¹Kᵀ misfit, by Cholesky."""
    Q = field.precision
    return likelihood.system(Q, field.domain).solver(Q, tol).solve(np.zeros(len(field)), misfit)


def transport(system: Penalised, Q: sp.csr_array, anomaly: Floats, misfit: Floats, keep: Floats, tol: float) -> Floats:
    """Return μ̃ − μ + B (x − μ), for the field that is left once the nodes where `keep` is 0 are marginalised."""
    posterior = system.solver(Q, tol)
    shift = posterior.solve(np.zeros(len(keep)), misfit)
    return shift + system.symmetric_root(Q, posterior, anomaly, keep, tol)


# ----------------------------------------------------------------------------------------------------------------------
# The paper's block update, on any graph.


@dataclass(frozen=True)
class BlockScheme(Scheme):
    """The optimal update on each block's set D, given the state outside its set E. The result is kept on its set C."""

    size: int
    u: int
    v: int
    partition: Sequence[Iterable[Any]] | None

    def sets(self, domain: Domain) -> list[BlockSets]:
        """Return the sets C, D and E of each block."""
        key = self.size, self.u, self.v, _Same(self.partition)
        return domain.memo.get("blocks", lambda: make_blocks(domain, self.size, self.u, self.v, self.partition), key)

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        Q = field.precision
        mean = field.mean
        innovation = obs.values - obs.H @ field.mean
        updated = x.copy()

        def update(block: _BlockSystem) -> None:
            C, _, E = block.sets
            precision, misfit = block.condition(Q, innovation)
            moved = mean[E] + transport(block.system, precision, x[E] - mean[E], misfit, block.in_D, self.tol)
            updated[C] = moved[block.in_C]

        thread_map(update, self._systems(field, obs))
        return updated

    def _systems(self, field: Field, obs: LinearData) -> list[_BlockSystem]:
        """Return the system of each block that an observation touches. The other blocks stay as they are."""

        sets = self.sets(field.domain)

        def make() -> list[_BlockSystem]:
            entries = with_data(field.precision, np.arange(field.precision.nnz))
            return [_BlockSystem(block, entries, obs, field.domain) for block in sets if len(obs.touching(block.E))]

        return obs.memo.get("blocks", make, (_Same(sets), PatternKey(field.precision, field.domain)))


class _BlockSystem:
    """What one block needs that is the same for every member."""

    def __init__(self, sets: BlockSets, entries: sp.csr_array, obs: LinearData, domain: Domain) -> None:
        C, D, E = self.sets = sets
        self.in_C = np.isin(E, C)
        self.in_D = np.isin(E, D).astype(float)
        self._J = J = obs.touching(E)
        self._entries = submatrix(entries, E, E)
        noise = noise_from_precision(submatrix(obs.noise.precision, J, J))
        likelihood = Likelihood(np.zeros(len(J)), submatrix(obs.H, J, E), noise)
        self._root, self.system = noise.root, likelihood.new_system(self._entries, lambda row: domain.label(E[row]))

    def condition(self, Q: sp.csr_array, innovation: Floats) -> tuple[sp.csr_array, Floats]:
        """Return the precision on E and the whitened innovation on J, given x = μ outside E and y = Hμ outside J.

        H has no entry in E outside the rows J, so this only clips Q, H and R, whether or not the noise is correlated.
        """
        return with_data(self._entries, Q.data[self._entries.data]), self._root @ innovation[self._J]


@dataclass(frozen=True, eq=False)
class _Same:
    """A key that equals another only if both wrap the very same object."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


# ----------------------------------------------------------------------------------------------------------------------
# The public updates.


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
    """The base of the built-in updates, which checks their input."""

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
    """The scheme that calls a user's own update, with public objects."""

    update: Update
    is_built_in = False

    def move(self, field: Field, x: Floats, obs: LinearData, rng: np.random.Generator) -> Floats:
        assert isinstance(field, Sequential)
        moved = self.update.apply(pomm_of(field), x, observation_of(obs), rng)
        return one_state(field.domain, moved, "The update's result")

    apply = move


BUILT_IN = Whitened, Stochastic, Optimal, Block


def scheme_of(update: Any) -> Scheme:
    """Return the scheme of a built-in update. For any other object, a subclass too, return one that calls `apply`."""
    if type(update) in BUILT_IN:
        return update._scheme()  # noqa: SLF001
    return _UsersScheme(type(update).__name__, 0.0, update)


def block_sets(update: Block, domain: Domain) -> list[BlockSets]:
    """Return the sets of each block of an update, as arrays of nodes."""
    return update._scheme().sets(domain)  # noqa: SLF001
