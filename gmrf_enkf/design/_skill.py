"""How well a neighbourhood would filter, judged on members that nothing was fitted to."""

from dataclasses import replace

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import moments
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf._scoring import fair_crps
from gmrf_enkf.filtering._calibration._inflation import NO_INFLATION
from gmrf_enkf.filtering._enkf import EnKF, settings_of
from gmrf_enkf.filtering._iteration import update_members
from gmrf_enkf.filtering._settings import Iteration
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of
from gmrf_enkf.graphs._parents._learning import without
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg._supernodal._factor import factorise
from gmrf_enkf.linalg._supernodal._symbolic import analyse_pattern
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.priors._adaptive import AdaptivePrior
from gmrf_enkf.priors._protocols import Prior

_TRUTHS = 16  # members that are held out in turn. They leave in groups of up to 8. A judgement.
_FEWEST_MEMBERS = 6  # A third are held out at a time, which then leaves 4 to fit to.


def held_out_crps(design: Structure, members: Floats, obs: LinearData, prior: Prior) -> Floats:
    """The CRPS with each of up to 16 members as the truth. Every design meets the same truths and the same noise."""
    if len(members) < _FEWEST_MEMBERS:
        raise ValueError(f"Holding members out needs at least {_FEWEST_MEMBERS}, but ensemble has {len(members)}")
    count = min(len(members), _TRUTHS)
    weights = _weights(design.domain, members)
    # Neighbours in an ensemble of snapshots are alike, so they leave together.
    folds = np.array_split(np.arange(count) * len(members) // count, -(-count // min(len(members) // 3, _TRUTHS // 2)))

    def score(held: Ints) -> Floats:
        others = np.delete(members, held, axis=0)
        settings = settings_of(EnKF(neighbourhood_of(without(design, members[held], others)), prior=prior))
        rng = np.random.default_rng(held[0])
        scores = []
        for truth in members[held]:
            seen = replace(obs, values=obs.H @ truth + _noise(obs, rng))
            iteration = Iteration(seen, np.empty(0, np.int64), NO_INFLATION, np.random.SeedSequence(0))
            with serial_blas():
                updated = update_members(settings._replace(progress=False), others, iteration, Tally()).members
            errors = np.sort(updated - truth, axis=0)
            scores.append(fair_crps(errors, errors) @ weights)
        return np.array(scores)

    # Another prior may keep what it was last fitted to, and its sampler uses the threads anyway.
    return np.concatenate(thread_map(score, folds) if type(prior) is AdaptivePrior else [*map(score, folds)])


def _weights(domain: Domain, members: Floats) -> Floats:
    """Several variables each count alike, in units of their own spread."""
    if (kinds := domain.variable_index()) is None:
        return np.full(len(domain), 1 / len(domain))
    sizes = np.bincount(kinds.numbers)
    spreads = np.sqrt(np.bincount(kinds.numbers, moments(members)[1] ** 2) / sizes)
    return (1 / (len(sizes) * sizes * np.where(spreads > 0, spreads, np.inf)))[kinds.numbers]


def _noise(obs: LinearData, rng: np.random.Generator) -> Floats:
    white = rng.standard_normal(len(obs))
    if obs.noise.is_independent:
        return white * np.sqrt(obs.variance)
    return factorise(analyse_pattern(obs.noise.precision), obs.noise.precision.data).solve_upper(white[None])[0]
