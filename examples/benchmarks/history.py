"""`HistoryMatch` beside `iterative_ensemble_smoother` on a transient aquifer, its checks of data, and a large round.

Expect a match in about seven rounds, and scores at or below those of the peer at its best settings. Our constants were
chosen on other seeds than these.
"""

import argparse
import itertools
import resource
import time
import warnings

import aquifer
import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist
from tables import add_write_option, table

import gmrf_enkf as ge

RADII = {30: (10, 14, 17, 20), 100: (17, 25, 36)}  # the peer's Gaspari-Cohn half-widths, which bracket its best
FALLS = 1, 30, 1000  # its first factor on the noise over its last
PEER_ROUNDS = 8
FIRST_SEED = 20


def scored(members, problem, rounds):
    """Rounds, misfit, the CRPS of log K and of the forecast, and the spread over the error of log K."""
    field, truth = members["log k"], problem.truth["log k"]
    future = aquifer.forecast({name: value[None] for name, value in problem.truth.items()})[0]
    crps = ge.scores.crps(field, truth), ge.scores.crps(aquifer.forecast(members), future)
    return rounds, aquifer.misfit(members, problem.obs), *crps, ge.scores.spread(field) / ge.scores.rmse(field, truth)


def ours(problem):
    match = ge.HistoryMatch(ge.EnKF(aquifer.STATE, workers=1), problem.ensemble, problem.obs).run()
    return scored(match.ensemble, problem, match.rounds["round"][-1])


def gaspari_cohn(r):
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.select([r < 1, r < 2], [near, far])


def peer(problem, seed, radius, fall):
    """Its localised ES-MDA. The three scalars are not tapered."""
    from iterative_ensemble_smoother import LocalizedESMDA

    def named(X):
        return {"log k": aquifer.GRID.to_grid(X[:-3].T), **dict(zip(aquifer.SCALARS, X[-3:], strict=True))}

    X = np.vstack([values.reshape(len(values), -1).T for values in problem.ensemble.values()])
    taper = np.ones((len(X), len(problem.obs.values)))
    taper[:-3] = gaspari_cohn(cdist(aquifer.GRID.coordinates, aquifer.WELLS * aquifer.TIMES) / radius)
    factors = np.geomspace(fall, 1, PEER_ROUNDS)
    factors *= np.sum(1 / factors)
    smoother = LocalizedESMDA(problem.obs.variance.copy(), problem.obs.values.copy(), alpha=factors, seed=seed)
    for _ in factors:
        smoother.prepare_assimilation(Y=aquifer.heads(named(X)).T.copy())
        X = smoother.assimilate_batch(X=X.copy(), localization_callback=lambda gain: gain * taper)
    return scored(named(X), problem, PEER_ROUNDS)


def skill(seeds):
    header = "Members", "Method", "Rounds", "Misfit", "CRPS of log K", "Of the forecast", "Spread / error"
    with table("history", *header) as row:
        for members, radii in RADII.items():
            problems = {seed: aquifer.match(seed, members) for seed in seeds}
            row(members, "`HistoryMatch`", *np.mean([*map(ours, problems.values())], axis=0))
            found = {
                settings: np.mean([peer(problem, seed, *settings) for seed, problem in problems.items()], axis=0)
                for settings in itertools.product(radii, FALLS)
            }
            for best in dict.fromkeys(min(found, key=lambda each: found[each][column]) for column in (2, 3)):
                row(members, f"The peer {best}", *found[best])


def faults(seeds):
    """With 30 members. A fault is found if its well, or its value, is named."""

    def named(seed, error, screen=None):
        ensemble, _, sound = aquifer.match(seed, 30)
        at = aquifer.WELLS * aquifer.TIMES
        obs = ge.Observation.nonlinear(sound.values + error, aquifer.heads, at, std=aquifer.NOISE, variable="log k")
        with warnings.catch_warnings(record=True, action="always") as heard:
            match = ge.HistoryMatch(ge.EnKF(aquifer.STATE, screen=screen, workers=1), ensemble, obs).run()
        conflicts = " ".join(str(each.message) for each in heard if each.category is ge.OutlierWarning)
        return conflicts, np.flatnonzero(match.table["status"] == "screened").tolist()

    values = np.arange(len(aquifer.WELLS) * aquifer.TIMES)
    with table("faults", "In the data", "Matches", "Named") as row:
        row("No fault", len(seeds), sum(any(named(seed, 0, 5)) for seed in seeds))
        for shift in 3, -3:
            wells = {seed: seed % len(aquifer.WELLS) for seed in seeds}
            heard = {seed: named(seed, shift * (values % len(aquifer.WELLS) == wells[seed]))[0] for seed in seeds}
            found = sum(str(aquifer.WELLS[wells[seed]]) in heard[seed] for seed in seeds)
            row(f"One well's datum is off by {shift:+} m", len(seeds), found)
        for size in 10, 40:
            spikes = {seed: 37 * seed % len(values) for seed in seeds}
            found = sum(named(seed, size * aquifer.NOISE * (values == i), 5)[1] == [i] for seed, i in spikes.items())
            row(f"A spike of {size} times the noise", len(seeds), found)


def large(_):
    """One round of 316 × 316 cells and 100 members, with 50 values at each of 100 wells, from a cheap stand-in."""
    rng, grid = np.random.default_rng(0), ge.lattice((316, 316))
    fields = np.array([ndimage.gaussian_filter(rng.normal(size=grid.shape), 8) for _ in range(101)])
    fields = fields / fields.std() + rng.normal(0, 0.05, fields.shape)
    wells, times = rng.integers(0, 316, (100, 2)), np.linspace(0, 1, 50)[:, None, None]
    near, middle, far = (
        np.array([ndimage.gaussian_filter(f, width)[*wells.T] for f in fields]) for width in (1, 4, 10)
    )
    heads = np.hstack(np.exp(-times * np.exp(near / 2)) + times * middle + times**2 * far)
    obs = ge.Observation.nonlinear(rng.normal(heads[-1], 0.03), None, np.tile(wells, (50, 1)), std=0.03)
    match = ge.HistoryMatch(ge.EnKF(grid), fields[:-1], obs)
    match.ask()
    began = time.perf_counter()
    match.tell(heads[:-1])
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with table("round", "Cells", "Members", "Values", "Seconds", "Peak (GiB)") as row:
        row(f"{len(grid):,}", 100, f"{heads.shape[1]:,}", seconds, peak)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, skill, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=10)
    add_write_option(parser)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](range(FIRST_SEED, FIRST_SEED + arguments.seeds))
