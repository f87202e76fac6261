"""Each rule of the default filter, switched off, on a case that needs it.

The rules are not settings, so this reaches into the package. Expect every row to be clearly worse without its rule.
"""

import argparse
import functools
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import walks
from accuracy import awkward_tests, cycled, scored, snapshot_tests
from scipy.spatial.distance import cdist
from tables import add_write_option, table

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores


def crps(tests):
    return lambda: scored(ge.EnKF, tests, scores.crps).mean()


def rmse(make, spin_up):
    return functools.partial(lambda problems: cycled(ge.EnKF, problems, spin_up)[0], [make(seed) for seed in range(4)])


def iterated_averages(side=10, std=0.05):
    """The spread of block means after four iterations, over the exact one."""
    graph, H, ratios = ge.lattice((walks.SIDE, walks.SIDE)), walks.block_means(side).toarray(), []
    apart = cdist(graph.coordinates, graph.coordinates) / 3
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart))
    exact = np.linalg.inv(np.linalg.inv(H @ root @ root.T @ H.T) + np.eye(len(H)) / std**2).diagonal() ** 0.5
    for rng in map(np.random.default_rng, range(8)):
        truth, *members = rng.standard_normal((31, len(graph))) @ root.T
        found = ge.EnKF(graph).analyse(members, ge.Observation(rng.normal(H @ truth, std), H, std=std), iterations=4)
        ratios.append((found.ensemble @ H.T).std(axis=0, ddof=1).mean() / exact.mean())
    return np.mean(ratios)


def rules():
    """For each: what switches it off, under `gmrf_enkf`, and the case with its score."""
    lorenz = "Lorenz-96 with 7 members, RMSE", rmse(lambda seed: gallery.lorenz96(7, 1200, rng=seed), 200)
    walk = "Gauges on a random walk, RMSE", rmse(walks.gauged, 35)
    wrong = (
        "Lorenz-96 with the forcing 7, RMSE",
        rmse(lambda seed: gallery.lorenz96(20, 1200, forcing=7, rng=seed), 200),
    )
    rain, plume, storm = (
        (f"{kind.capitalize()}, CRPS", crps(awkward_tests(kind, 32))) for kind in ("rain", "plume", "storm")
    )
    air = "A1B with 25 members, CRPS", crps(snapshot_tests(8)["A1B", 25])
    sea = "OSTIA with 10 members, CRPS", crps(snapshot_tests(8)["OSTIA", 10])
    noisy = "Noisy rain, CRPS", crps(awkward_tests("rain", 32, noise=2.0))
    return {
        "The regions": ({"_shared._regions._MOST_SHARE": 0}, *lorenz),
        "Their share falls as the members are used up": ({"_shared._regions._MOST_USED": np.inf}, *air),
        "It falls under heavy tails": ({"_shared._regions.HEAVY": np.inf}, *noisy),
        "The held-out share": ({"_shared._job.held_out_share": lambda *_: 0.0}, *storm),
        "The nugget": ({"_regression._texture._NUGGET": 0}, *rain),
        "The extra variance": ({"_shared._surprise._WEIGHT": 0}, *plume),
        "Narrow averages": (
            {"_shared._job.with_narrow_averages": lambda fitted, *_: fitted},
            "Iterated averages, spread over the exact one",
            iterated_averages,
        ),
        "The guard, with its widening": ({"_iteration.guard": lambda prior, updated, *_: updated.copy()}, *walk),
        "Widening for the regions": ({"_shared._job._OWN_INBREEDING": 0}, *lorenz),
        "Widening for the sparse model": ({"_shared._job._SPARSE_INBREEDING": 0}, *sea),
        "Widening for a shortfall": ({"_shared._job.shortfall": lambda *_: 0.0}, *wrong),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_write_option(parser)
    parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Without their rules, runs lose the truth and say so.
    with table("ablation", "Rule", "Case", "With it", "Without") as row:
        usual = functools.cache(lambda score: score())
        for name, (changes, case, score) in rules().items():
            before = usual(score)
            with ExitStack() as stack:
                for target, value in changes.items():
                    folder = "" if target.startswith("_regression") else "filtering."
                    stack.enter_context(mock.patch(f"gmrf_enkf.{folder}{target}", value))
                row(name, case, before, score())
