"""Twin experiments, which are test problems with a known truth: the paper's, real snapshots and chaotic models."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Seed, as_count, as_finite, as_positive
from gmrf_enkf._ensembles._alignment import as_state
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.gallery._dynamics import Forecast, flow_of
from gmrf_enkf.graphs._graph import Graph, as_graph, domain_of, lattice
from gmrf_enkf.observations._observation import Observation

_PAPER_VARIANCE = 20.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(Stored):
    """A twin experiment: a filtering problem whose truth is known.

    Parameters
    ----------
    graph : Graph
        The graph of the state.
    ensemble : numpy.ndarray of shape (members, nodes)
        The forecast at step 0.
    truth : numpy.ndarray of shape (steps, nodes)
        The true state at each step.
    observations : list of Observation
        One for each step.
    forecast : callable
        ``forecast(ensemble, t)`` moves states from step t − 1 to step t.
    covariance : sparse matrix of shape (nodes, nodes), optional
        In a linear problem, the covariance of the first forecast, whose mean is 0.
    transitions : list of sparse matrix, optional
        In a linear problem, the model's matrix for each step after the first.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> *_, last = ge.EnKF(p.graph).run(p.ensemble, p.forecast, p.observations, rng=0)
    """

    graph: Graph
    ensemble: np.ndarray
    truth: np.ndarray
    observations: list[Observation]
    forecast: Callable[[Any, int], Any]
    covariance: sp.csr_array | None = None
    transitions: list[sp.csr_array] | None = None

    _INTERNAL = ("forecast",)

    def _saved(self) -> dict[str, Any]:
        own = self.forecast
        return {"forecast": (own.name, *own.parameters) if isinstance(own, Forecast) else own}

    def _load(self, value: dict[str, Any]) -> None:
        own = value["forecast"]
        vars(self)["forecast"] = Forecast(*own) if isinstance(own, tuple) else own

    def __repr__(self) -> str:
        return f"Problem with {len(self.ensemble)} members and {len(self.truth)} steps, on a {self.graph!r}"


def paper_fields(size: int = 100, count: int = 25, *, rng: Seed = None) -> Floats:
    """Draw the paper's initial field: white noise averaged over discs of radius 3 cells, with variance 20.

    Parameters
    ----------
    size : int, default 100
        The side of the square lattice, in cells.
    count : int, default 25
        The number of draws.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    numpy.ndarray of shape (count, size²)
        The draws.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.paper_fields(10, 3, rng=0).shape
    (3, 100)
    """
    average, generator = _disc_average(as_count(size, "size", 1)), np.random.default_rng(rng)
    return np.array([average @ generator.standard_normal(average.shape[1]) for _ in range(as_count(count, "count", 1))])


def paper_linear(size: int = 100, members: int = 25, steps: int = 5, *, rng: Seed = None) -> Problem:
    """Make the paper's linear example, in which each step smooths a wider annulus.

    Every node is observed, blurred over 3 × 3 cells and with a noise of variance 20.

    Parameters
    ----------
    size : int, default 100
        The side of the square lattice, in cells.
    members : int, default 25
        The size of the ensemble.
    steps : int, default 5
        The number of analyses.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        The problem, with the ``covariance`` and the ``transitions`` that `kalman_filter` needs.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.paper_linear(10, rng=0).truth.shape
    (5, 100)
    """
    transitions = [_smoothing(size, t, steps) for t in range(2, as_count(steps, "steps", 1) + 1)]
    average = _disc_average(as_count(size, "size", 1))
    forecast = Forecast("linear", transitions)
    return _paper(size, members, steps, forecast, rng, covariance=average @ average.T, transitions=transitions)


def paper_nonlinear(size: int = 100, members: int = 25, steps: int = 5, *, rng: Seed = None) -> Problem:
    """Make the paper's non-linear example, in which each step adds ½ arctan(x / 2).

    It is observed as the linear one is.

    Parameters
    ----------
    size : int, default 100
        The side of the square lattice, in cells.
    members : int, default 25
        The size of the ensemble.
    steps : int, default 5
        The number of analyses.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        The graph, the first ensemble, the truth, the observations and the model.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.paper_nonlinear(10, rng=0).truth.shape
    (5, 100)
    """
    return _paper(size, members, steps, Forecast("arctan"), rng)


def snapshot_test(
    graph: Any, snapshots: ArrayLike, members: int = 25, *, observed: float = 0.1, noise: float = 0.25, rng: Seed = None
) -> Problem:
    """Make one analysis of real data. Shuffled snapshots give the members, and the next one is the truth.

    Parameters
    ----------
    graph : Graph or networkx.Graph
        The graph of the state.
    snapshots : array_like of shape (times, nodes)
        More states than `members`.
    members : int, default 25
        The size of the ensemble.
    observed : float, default 0.1
        The share of the nodes that is observed, chosen at random.
    noise : float, default 0.25
        The noise's standard deviation, over the ensemble's overall spread.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        A problem with one step.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> air = ge.gallery.air_temperature()
    >>> ge.gallery.snapshot_test(air.graph, air.values, rng=0).observations[0]
    Observation of 181 values, with independent noise
    """
    graph, generator = as_graph(graph), np.random.default_rng(rng)
    states = as_finite(as_state(domain_of(graph), snapshots, "snapshots"), "snapshots")
    if states.ndim != 2 or len(states) <= as_count(members, "members", 2):
        raise ValueError(f"snapshots must hold at least {members + 1} states, but has the shape {np.shape(snapshots)}")
    if as_positive(observed, "observed") > 1:
        raise ValueError(f"observed is a share of the nodes, so it cannot be {observed}")
    states = states[generator.permutation(len(states))[: members + 1]]
    nodes = np.sort(generator.choice(len(graph), max(1, round(observed * len(graph))), replace=False))
    variance = as_positive(noise, "noise") ** 2 * states[:-1].var(axis=0, ddof=1).mean()
    H = sp.eye_array(len(graph), format="csr")[nodes]
    return _twin(graph, states, 1, Forecast("persistence"), H, variance, generator)


def _twin(
    graph: Graph,
    states: Floats,
    steps: int,
    forecast: Callable[[Floats, int], Floats],
    H: sp.csr_array,
    variance: float,
    rng: np.random.Generator,
    **linear: Any,
) -> Problem:
    """Run and observe the truth, and return the problem. The last of `states` is the truth, and the rest members."""
    truth = [states[-1]]
    for t in range(1, as_count(steps, "steps", 1)):
        truth.append(forecast(truth[-1], t))
    observations = [Observation(rng.normal(H @ state, np.sqrt(variance)), H, variance=variance) for state in truth]
    return Problem(
        graph=graph, ensemble=states[:-1], truth=np.array(truth), observations=observations, forecast=forecast, **linear
    )


def _paper(
    size: int, members: int, steps: int, forecast: Callable[[Floats, int], Floats], rng: Seed, **linear: Any
) -> Problem:
    """Return one of the paper's examples, under this forecast model."""
    generator = np.random.default_rng(rng)
    states = paper_fields(size, as_count(members, "members", 1) + 1, rng=generator)
    blur = _row_means(_disc(size, np.sqrt(2), 0))
    return _twin(lattice((size, size)), states, steps, forecast, blur, _PAPER_VARIANCE, generator, **linear)


def _disc(size: int, radius: float, margin: int) -> sp.csr_array:
    """Return a row of ones for each cell, on the cells within `radius` of it in a lattice extended by `margin`."""
    reach, wide = int(radius), size + 2 * margin
    steps = np.argwhere(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= radius + 1e-9) - reach
    rows, columns = (index.astype(np.int32)[:, None] + margin for index in np.divmod(np.arange(size * size), size))
    rows, columns = rows + steps[:, 0].astype(np.int32), columns + steps[:, 1].astype(np.int32)
    inside = (rows >= 0) & (rows < wide) & (columns >= 0) & (columns < wide)
    indptr = np.append(0, np.cumsum(inside.sum(axis=1))).astype(np.int32)
    return sp.csr_array((np.ones(indptr[-1]), (rows * wide + columns)[inside], indptr), shape=(size**2, wide**2))


def _row_means(ones: sp.csr_array) -> sp.csr_array:
    """Scale each row of ones, in place, so that it takes a mean."""
    ones.data /= np.repeat(np.diff(ones.indptr), np.diff(ones.indptr))
    return ones


def _disc_average(size: int) -> sp.csr_array:
    """Return the matrix that turns white noise into the paper's initial field."""
    disc = _disc(size, 3, 3)
    disc.data *= np.sqrt(_PAPER_VARIANCE / disc.indptr[1])
    return disc


def _smoothing(size: int, t: int, steps: int) -> sp.csr_array:
    """Return the paper's step to time t, counted from 1: a five-point mean inside an annulus."""
    speed = (size / 2 - 1) / (steps - 1)
    distance = np.hypot(*(index - (size - 1) / 2 for index in np.divmod(np.arange(size * size), size)))
    inside = 1.0 * ((distance >= max(0, np.floor(speed * (t - 2.5)))) & (distance <= np.floor(speed * (t - 1))))
    return sp.csr_array(sp.diags_array(inside) @ _row_means(_disc(size, 1, 0)) + sp.diags_array(1 - inside))


# ----------------------------------------------------------------------------------------------------------------------
# Chaotic models, as twin experiments to cycle through.


def lorenz96(
    members: int = 20, steps: int = 1000, *, size: int = 40, forcing: float = 8.0, every: int = 1, rng: Seed = None
) -> Problem:
    """Make a twin experiment with Lorenz's 1996 model, observed with variance 1 every 0.05 time units.

    The members and the truth start with variance 1 around one state on the attractor.

    Parameters
    ----------
    members : int, default 20
        The size of the ensemble.
    steps : int, default 1000
        The number of analyses.
    size : int, default 40
        The number of variables on the ring.
    forcing : float, default 8.0
        The forecast's forcing. The truth's is 8, so any other value is a wrong model.
    every : int, default 1
        One variable in this many is observed.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        The graph, the first ensemble, the truth, the observations and the model.

    References
    ----------
    E. N. Lorenz, "Predictability: a problem partly solved", 1996.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.lorenz96(steps=5, rng=0).truth.shape
    (5, 40)
    """
    generator = np.random.default_rng(rng)
    state = 8 + generator.standard_normal(as_count(size, "size", 4))
    for _ in range(400):
        state = Forecast("Lorenz-96", 8.0)(state, 0)
    states = state + generator.standard_normal((as_count(members, "members", 1) + 1, size))
    H = sp.eye_array(size, format="csr")[:: as_count(every, "every", 1)]
    problem = _twin(lattice(size, periodic=True), states, steps, Forecast("Lorenz-96", 8.0), H, 1.0, generator)
    return dataclasses.replace(problem, forecast=Forecast("Lorenz-96", float(as_finite(forcing, "forcing"))))


def kuramoto_sivashinsky(members: int = 16, steps: int = 1000, *, rng: Seed = None) -> Problem:
    """Make a twin experiment with the Kuramoto-Sivashinsky equation, u_t = −u u_x − u_xx − u_xxxx.

    The ring has the length 32π, and its 128 points are observed with variance 1 each time unit. The members and the
    truth start with variance 1 around one state on the attractor.

    Parameters
    ----------
    members : int, default 16
        The size of the ensemble.
    steps : int, default 1000
        The number of analyses.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        The graph, the first ensemble, the truth, the observations and the model.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.kuramoto_sivashinsky(steps=5, rng=0).truth.shape
    (5, 128)
    """
    generator = np.random.default_rng(rng)
    state, forecast = generator.standard_normal(128), Forecast("Kuramoto-Sivashinsky")
    state -= state.mean()  # The mean is conserved, and any other would only make the waves travel.
    for _ in range(200):
        state = forecast(state, 0)
    states = state + generator.standard_normal((as_count(members, "members", 1) + 1, 128))
    return _twin(lattice(128, periodic=True), states, steps, forecast, sp.eye_array(128, format="csr"), 1.0, generator)


def turbulence(size: int = 64, members: int = 25, steps: int = 100, *, rng: Seed = None) -> Problem:
    """Make a twin experiment with the stream function ψ of forced two-dimensional turbulence, on a torus of side 2π.

    The vorticity ω = ∇²ψ follows ω_t + J(ψ, ω) = 4 cos 4y − ω/10 − ν∇⁴ω, which damps the shortest waves at the rate 5.
    Every 0.25 time units, 3% of the cells are observed with a noise of 0.1, about a tenth of the climate's spread. The
    members and the truth start as unrelated states of the flow.

    Parameters
    ----------
    size : int, default 64
        The side of the lattice in cells, which is at least 16.
    members : int, default 25
        The size of the ensemble.
    steps : int, default 100
        The number of analyses.
    rng : int, numpy.random.Generator or None, default None
        The seed. None takes a fresh one.

    Returns
    -------
    Problem
        The graph, the first ensemble, the truth, the observations and the model.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.gallery.turbulence(16, members=3, steps=2, rng=0).truth.shape
    (2, 256)
    """
    generator, size = np.random.default_rng(rng), as_count(size, "size", 16)
    flow, cells = flow_of(size), size * size
    noise = scipy.fft.rfft2(generator.standard_normal((as_count(members, "members", 1) + 1, size, size)))
    states = scipy.fft.irfft2(noise * flow.inverse * flow.resolved * size / 10, (size, size)).reshape(-1, cells)
    for _ in range(80):
        states = flow(states, 0)
    H = sp.eye_array(cells, format="csr")[np.sort(generator.choice(cells, round(0.03 * cells), replace=False))]
    return _twin(lattice((size, size), periodic=True), states, steps, Forecast("turbulence", size), H, 0.01, generator)
