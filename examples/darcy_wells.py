"""
A history match
===============

The permeability of an aquifer and its storage, from the heads at wells that are pumped in turn.

The simulator is transient, and one run in fifty crashes. Expect a misfit of 1 to 2 within about six rounds, and the
error of the log permeability to fall by about half.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import factorized

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=28)
parser.add_argument("--members", type=int, default=60)
parser.add_argument("--figure", default="darcy_wells.png")
args = parser.parse_args()

grid, rng = ge.lattice((args.size, args.size)), np.random.default_rng(0)
wells = [(row, column) for row in range(2, args.size, 6) for column in range(2, args.size, 6)]
cells = grid.indices(wells)
tails, tips = grid.adjacency().nonzero()
rim = 4 - grid.adjacency().sum(axis=1)
pumping = 0.5 * (1 + np.sin(np.arange(12)[:, None] / 2 + 1.7 * np.arange(len(wells))))  # at each time and well


def heads(log_k, log_storage):
    """At each time and well, by finite volumes and implicit steps. The head is 0 at first, and around the rim."""
    k, storage = np.exp(log_k), 0.05 * np.exp(log_storage)
    flow = sp.csc_array((2 / (1 / k[tails] + 1 / k[tips]), (tails, tips)))
    solve = factorized(sp.csc_array(sp.diags_array(flow.sum(axis=1) + 2 * rim * k + storage) - flow))
    head = np.zeros(len(k))
    for rates in pumping:
        head = solve(storage * head - np.bincount(cells, rates, len(k)))
        yield from head[cells]


def simulate(members):
    return np.array([[*heads(*member)] for member in zip(members["log k"], members["log storage"], strict=True)])


def draw(count):
    return {
        "log k": ge.gallery.awkward_fields("gaussian", args.size, count, rng=rng),
        "log storage": rng.normal(0, 0.5, count),
    }


prior, truth = draw(args.members), draw(1)
values = rng.normal(simulate(truth)[0], 0.05)
obs = ge.Observation.nonlinear(values, None, at=wells * len(pumping), std=0.05, variable="log k")

match = ge.HistoryMatch(ge.EnKF(ge.variables({"log k": grid, "log storage": None})), prior, obs, rng=0)
while not match.done:
    predictions = simulate(match.ask())
    predictions[rng.random(len(predictions)) < 0.02] = np.nan  # These runs crashed.
    match.tell(predictions)

print(match)
before, after = (ge.scores.rmse(members["log k"], truth["log k"][0]) for members in (prior, match.ensemble))
print(f"RMSE of log permeability: {before:.2f} before, {after:.2f} after")
ge.plot.history(match)[0].figure.savefig(args.figure, dpi=100)
