"""The cases on which every rule of the default filter is judged. They use the public interface alone.

A case is a function of a seed, and gives `Scores`. The defaults were chosen on the seeds from 100 on.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import aquifer
import mixed_states
import numpy as np
import states
import walks
import whole_states
from scipy import ndimage
from scipy.spatial.distance import cdist

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

SQUARE = ge.lattice((24, 24))


class Scores(NamedTuple):
    """The case is judged by `loss`, which is the CRPS unless its name says otherwise."""

    loss: float
    spread: float
    error: float


class Case(NamedTuple):
    score: Callable[[int], Scores]
    seeds: int

    def scores(self, first_seed, repeats=1):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # A run that loses the truth says so.
            found = [self.score(seed) for seed in range(first_seed, first_seed + repeats * self.seeds)]
        return Scores(*np.mean(found, axis=0))


def scores_of(ensemble, truth, loss=scores.crps):
    return Scores(loss(ensemble, truth), scores.spread(ensemble), scores.rmse(ensemble, truth))


def filtered(make, seeds, spin_up=0, loss=scores.crps):
    """A `gallery.Problem` for each seed, which is scored after its spin-up."""
    make = functools.cache(make)

    def score(seed):
        p = make(seed)
        run = ge.EnKF(p.graph, workers=1, progress=False).run(p.ensemble, p.forecast, p.observations)
        return np.mean([scores_of(each.ensemble, p.truth[each.step], loss) for each in run if each.step >= spin_up], 0)

    return Case(score, seeds)


def real(source, members, seeds, **observing):
    source = functools.cache(source)
    return filtered(lambda seed: gallery.snapshot_test(*source()[:2], members, rng=seed, **observing), seeds)


def synthetic(draw, seeds=32, observed=0.15, noise=0.2):
    """`draw(rng)` gives 26 fields on the square."""

    def make(seed):
        return gallery.snapshot_test(SQUARE, draw(1000 + seed), observed=observed, noise=noise, rng=seed)

    return filtered(make, seeds)


def awkward(kind, seeds=32, **observing):
    return synthetic(lambda rng: gallery.awkward_fields(kind, rng=rng), seeds, **observing)


def towns(seed):
    """Each node has a scale of its own, exp N(0, 1), and its observation's noise is in proportion."""
    rng = np.random.default_rng(seed)
    scales = np.exp(rng.standard_normal(len(SQUARE)))
    p = gallery.snapshot_test(SQUARE, gallery.awkward_fields("gaussian", rng=rng), observed=0.15, noise=0.2, rng=rng)
    (obs,) = p.observations
    obs = ge.Observation(obs.values, obs.H / scales, std=0.2)
    return dataclasses.replace(p, ensemble=scales * p.ensemble, truth=scales * p.truth, observations=[obs])


def coast(rng):
    """The scale steps tenfold along a line."""
    return gallery.awkward_fields("gaussian", rng=rng) * np.where(SQUARE.coordinates @ (1, 2) < 36, 1, 10)


def patchwork(seed):
    """One half of the field is rough, and the other smooth."""
    white = np.random.default_rng(seed).standard_normal((26, 36, 36))
    rough, smooth = (width * ndimage.gaussian_filter(white, (0, width, width), mode="wrap") for width in (0.7, 3))
    fields = np.where(np.arange(36) < 18, rough, smooth)
    return gallery.snapshot_test(ge.lattice((36, 36)), fields, observed=0.15, noise=0.2, rng=seed)


def biased(seed):
    """Every member is too low, by six times the spread."""
    p = gallery.snapshot_test(SQUARE, gallery.awkward_fields("gaussian", rng=seed), observed=0.15, noise=0.2, rng=seed)
    return dataclasses.replace(p, ensemble=p.ensemble - 6)


def whole(make, seeds, iterations=1):
    """A `whole_states.Case` for each seed. Each variable counts in units of its prior spread."""
    make = functools.cache(make)

    def score(seed):
        case = make(seed)
        (found,) = states.ours([case], iterations)
        units = {name: scores.spread(members) for name, members in case.ensemble.items()}
        return np.mean([scores_of(found[name] / unit, case.truth[name] / unit) for name, unit in units.items()], axis=0)

    return Case(score, seeds)


def history(seed, loss):
    """30 members in four iterations. The loss is the CRPS of log K, or else the misfit."""
    ensemble, truth, obs = aquifer.match(seed, 30)
    matched = ge.EnKF(aquifer.STATE, workers=1).analyse(ensemble, obs, iterations=4).ensemble
    found = scores_of(matched["log k"], truth["log k"])
    return found if loss == "CRPS" else found._replace(loss=aquifer.misfit(matched, obs))


@functools.cache
def _block_problem():
    graph = ge.lattice((walks.SIDE, walks.SIDE))
    apart = cdist(graph.coordinates, graph.coordinates) / 3
    return graph, np.linalg.cholesky((1 + apart) * np.exp(-apart)), walks.block_means(10)


def iterated_averages(seed, std=0.05):
    """Nine block means are observed in four iterations. They are what is scored."""
    graph, root, H = _block_problem()
    rng = np.random.default_rng(seed)
    truth, *members = rng.standard_normal((31, len(graph))) @ root.T
    obs = ge.Observation(rng.normal(H @ truth, std), H, std=std)
    return scores_of(ge.EnKF(graph, workers=1).analyse(members, obs, iterations=4).ensemble @ H.T, H @ truth)


def mixed(analyse, *kinds, seeds=16):
    """Score one part of a state of `mixed_states`."""
    return Case(lambda seed: scores_of(*analyse(*kinds, seed)), seeds)


def small_zones(rng):
    """Draw a field whose cells are equal within each square of 2 × 2."""
    coarse = gallery.awkward_fields("gaussian", 12, rng=rng).reshape(-1, 12, 12)
    return coarse.repeat(2, axis=1).repeat(2, axis=2).reshape(len(coarse), -1)


def wrong_forcing(every, seeds):
    """Score Lorenz-96 with the forcing 7 for 8, of which one node in `every` is observed."""
    return filtered(lambda seed: gallery.lorenz96(20, 400, forcing=7, every=every, rng=seed), seeds, 100)


def chaotic(make, seeds):
    return filtered(lambda seed: make(steps=700, rng=seed), seeds, 100, scores.rmse)


def turbulent(members, seeds):
    return filtered(lambda seed: gallery.turbulence(members=members, steps=60, rng=seed), seeds, 30)


CASES = {
    "OSTIA": real(gallery.sea_temperature, 25, 8),
    "OSTIA, 10 members": real(gallery.sea_temperature, 10, 8),
    "OSTIA, noisy": real(gallery.sea_temperature, 25, 12, noise=2.0),
    "A1B": real(gallery.air_temperature, 25, 16),
    "A1B, few": real(gallery.air_temperature, 25, 32, observed=0.005),
    "Paper's field": synthetic(lambda rng: gallery.paper_fields(24, 26, rng=rng), 16, 0.1, 0.25),
    "Paper's example": filtered(lambda seed: gallery.paper_linear(40, rng=seed), 6),
    "Gaussian": awkward("gaussian", 16),
    "Rain": awkward("rain"),
    "Rain, few": awkward("rain", observed=0.02),
    "Rain, noisy": awkward("rain", noise=2.0),
    "Front": awkward("front"),
    "Facies": awkward("facies"),
    "Log-normal": awkward("log-normal"),
    "Plume": awkward("plume"),
    "Storm": awkward("storm"),
    "Coast": synthetic(coast, 16),
    "Patchwork": filtered(patchwork, 16),
    "Biased": filtered(biased, 16),
    "Small zones": synthetic(small_zones, 16, noise=0.1),
    "Field alone": mixed(mixed_states.as_variables, "matern", None),
    "Field beside zones": mixed(mixed_states.as_variables, "matern", "zones"),
    "Field beside modes": mixed(mixed_states.as_variables, "matern", "modes"),
    "Field beside a storm": mixed(mixed_states.as_variables, "matern", "storm"),
    "Storm alone": mixed(mixed_states.as_variables, "storm", None),
    "Storm beside a field": mixed(mixed_states.as_variables, "storm", "matern"),
    "Half field, half field": mixed(mixed_states.as_halves, "matern"),
    "Half field, half zones": mixed(mixed_states.as_halves, "zones"),
    "Half field, half storm": mixed(mixed_states.as_halves, "storm"),
    "Towns": filtered(towns, 16),
    "Towns over time": filtered(walks.towns, 4, 20),
    "Gauges": filtered(walks.gauged, 4, 35),
    "Temperature": filtered(walks.tendencies, 2, 25),
    "Area averages": filtered(walks.averaged, 3, 20),
    "Gauges, 500 steps": filtered(walks.long_walk, 1, 250),
    "Lasting bias": filtered(walks.lasting_bias, 3, 30),
    "Noise left out": filtered(walks.noise_left_out, 3, 30),
    "Noise left out, 500 steps": filtered(functools.partial(walks.noise_left_out, steps=500), 1, 250),
    "Iterated averages": Case(iterated_averages, 16),
    "Lorenz-96, 7 members: RMSE": chaotic(functools.partial(gallery.lorenz96, 7), 3),
    "Lorenz-96, 20 members: RMSE": chaotic(functools.partial(gallery.lorenz96, 20), 2),
    "Lorenz-96, forcing 7": wrong_forcing(1, 2),
    "Lorenz-96, forcing 7, half observed": wrong_forcing(2, 2),
    "Kuramoto-Sivashinsky: RMSE": chaotic(gallery.kuramoto_sivashinsky, 2),
    "Turbulence, 8 members": turbulent(8, 3),
    "Turbulence, 25 members": turbulent(25, 2),
    "Geostrophic": whole(functools.partial(whole_states.coupled, whole_states.geostrophic, "u"), 8),
    "Darcy flow": whole(functools.partial(whole_states.coupled, whole_states.darcy, "head"), 8),
    "exp(x)": whole(functools.partial(whole_states.pointwise, np.exp), 8, 4),
    "Wells, 100 members": whole(functools.partial(whole_states.wells, members=100, drop=0, recharge=0.01), 4, 4),
    "History match": Case(functools.partial(history, loss="CRPS"), 4),
    "History match: χ²": Case(functools.partial(history, loss="misfit"), 4),
}
