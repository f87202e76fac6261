"""
Permeability from wells
=======================

Permeability from the heads at wells, through a groundwater simulator.

Rain recharges an aquifer that drains at its rim. Expect four iterations to cut the misfit at the wells about
tenfold, and the error of the log permeability by more than half.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=32)
parser.add_argument("--members", type=int, default=100)
parser.add_argument("--figure", default="darcy_wells.png")
args = parser.parse_args()

grid, rng = ge.lattice((args.size, args.size)), np.random.default_rng(0)
wells = [(row, column) for row in range(2, args.size, 4) for column in range(2, args.size, 4)]
tails, heads = grid.adjacency().nonzero()
rim = 4 - grid.adjacency().sum(axis=1)


def simulate(ensemble):
    """The steady head at each well, for each member's log permeability."""
    found = []
    for k in np.exp(grid.from_grid(ensemble)):
        flow = sp.csc_array((2 / (1 / k[tails] + 1 / k[heads]), (tails, heads)))
        found.append(spsolve(sp.diags_array(flow.sum(axis=1) + 2 * rim * k) - flow, np.full(len(k), 0.1)))
    return np.array(found)[:, grid.indices(wells)]


fields = grid.to_grid(ge.gallery.awkward_fields("gaussian", args.size, args.members + 1, rng=rng))
ensemble, truth = fields[:-1], fields[-1]
obs = ge.Observation.nonlinear(rng.normal(simulate([truth])[0], 0.05), simulate, at=wells, std=0.05)
analysis = ge.EnKF(grid).analyse(ensemble, obs, rng=0, iterations=4)

both = ensemble, analysis.ensemble
print(
    "Misfit of the heads: {:.2f} before, {:.2f} after".format(*(np.std(simulate(each) - obs.values) for each in both))
)
print("RMSE of log permeability: {:.2f} before, {:.2f} after".format(*(ge.scores.rmse(each, truth) for each in both)))

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
panels = {"Truth, and the wells": truth, "Analysis mean": analysis.mean, "One member": analysis.ensemble[0]}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    ge.plot.field(grid, values, label="log permeability", centred=True, vmax=3, ax=ax).set_title(title)
axes[0].plot(*np.transpose(wells)[::-1], "k.", markersize=3)
figure.savefig(args.figure, dpi=150)
