"""The lagged smoother beside a local ensemble transform Kalman smoother (LETKS) that is tuned with hindsight.

Expect a third less error than the filter's on Lorenz-96, and no loss where the past cannot be improved. The
smoother's constants were chosen on the seeds from 50 on, and this uses those from 0.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import walks
from tables import add_write_option, table

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

# For each case: the problem, the lag, the steps of spin-up, and the rival's radii and inflations.
CASES = {
    "Lorenz-96, 20 members": (
        lambda seed: gallery.lorenz96(20, 300, rng=seed),
        10,
        100,
        (12, 18, 27),
        (1.01, 1.02, 1.04),
    ),
    "Lorenz-96, 7 members": (lambda seed: gallery.lorenz96(7, 300, rng=seed), 10, 100, (6, 8, 11), (1.03, 1.05, 1.08)),
    "A drifting field": (walks.drifting, 4, 4, (2, 3, 4.5), (1.0, 1.03)),
    "The paper's example": (lambda seed: gallery.paper_linear(30, rng=seed), 2, 0, (2, 3, 5), (1.0, 1.05)),
}
WITHOUT_RIVAL = {
    "Area averages": (walks.averaged, 2, 10),
    "Fixed gauges": (walks.gauged, 2, 20),
    "Towns": (walks.towns, 2, 10),
}


def ours(problem, lag):
    enkf = ge.EnKF(problem.graph, workers=1, progress=False)
    for analysis in enkf.run(problem.ensemble, problem.forecast, problem.observations, lag=lag):
        yield [analysis.ensemble, *analysis.past]


def letks(problem, lag, radius, inflation):
    """Earlier values take the transform of their node. A value lies at the centre of its row of H."""
    places, sides = problem.graph.coordinates, np.where(problem.graph.periodic, problem.graph.shape, np.inf)
    states = np.array([problem.ensemble])
    count = states.shape[1]
    for step, obs in enumerate(problem.observations):
        if step:
            states = np.concatenate([[problem.forecast(states[0].copy(), step)], states[:lag]])
        mean = states.mean(axis=1, keepdims=True)
        anomalies = states - mean
        anomalies[0] *= inflation
        H = obs.H
        gaps = np.abs(places[:, None] - (abs(H) @ places / abs(H).sum(axis=1)[:, None]))
        weights = gallery.gaspari_cohn(np.linalg.norm(np.minimum(gaps, sides - gaps), axis=2), radius) / obs.variance
        seen = H @ anomalies[0].T
        gram = (weights @ (seen[:, :, None] * seen[:, None]).reshape(len(seen), -1)).reshape(-1, count, count)
        values, vectors = np.linalg.eigh(gram + (count - 1) * np.eye(count))
        pull = np.einsum("nm,nmk->nk", weights @ (seen * (obs.values - H @ mean[0, 0])[:, None]), vectors) / values
        transforms = vectors @ (
            pull[:, :, None] + np.sqrt((count - 1) / values)[:, :, None] * vectors.transpose(0, 2, 1)
        )
        states = mean + np.einsum("lmn,nmk->lkn", anomalies, transforms)
        yield states


def scored(run, problem, lag, spin_up):
    """The filter's RMSE, the smoother's RMSE and the smoother's spread, over the same steps."""
    states = list(run)
    steps = range(spin_up, len(states) - lag)
    pairs = ((states[step][0], states[step + lag][lag], problem.truth[step]) for step in steps)
    return np.mean([(scores.rmse(now, x), scores.rmse(later, x), scores.spread(later)) for now, later, x in pairs], 0)


def seconds(problem, lag):
    began = time.process_time()
    list(ours(problem, lag))
    return time.process_time() - began


def skill(seeds):
    header = (
        "Problem",
        "Lag",
        "The filter's RMSE",
        "Smoothed",
        "Ratio",
        "Spread / error",
        "The LETKS's",
        "Time of a lag",
    )
    with table("smoother", *header) as row:
        for name, (make, lag, spin_up, *grid) in (CASES | WITHOUT_RIVAL).items():
            problems = [make(seed) for seed in seeds]
            before, after, spread = np.mean([scored(ours(p, lag), p, lag, spin_up) for p in problems], axis=0)
            found = {
                each: np.mean([scored(letks(p, lag, *each), p, lag, spin_up)[1] for p in problems])
                for each in (itertools.product(*grid) if grid else ())
            }
            rival = "{1:.3g} at {0}".format(*min(found.items(), key=lambda pair: pair[1])) if found else ""
            cost = (seconds(problems[0], lag) / seconds(problems[0], 0) - 1) / lag
            row(name, lag, before, after, f"{after / before:.2f}", f"{spread / after:.2f}", rival, f"{cost:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    add_write_option(parser)
    warnings.simplefilter("ignore", UserWarning)
    skill(range(parser.parse_args().seeds))
