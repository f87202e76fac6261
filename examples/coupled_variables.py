"""Two coupled variables, of which only one is observed.

Pressure, in pascals, falls where the temperature, in kelvins, rises. The state is a lattice whose first axis is the
variable. A small spacing along that axis makes each cell's two variables each other's nearest nodes.
Expect the error of the pressure, which is never observed, to fall by about half.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=40)
parser.add_argument("--figure", default="coupled_variables.png")
args = parser.parse_args()

rng = np.random.default_rng(0)
common, own = 10 * ndimage.gaussian_filter(rng.standard_normal((2, 31, args.size, args.size)), (0, 0, 3, 3))
states = np.stack([288 + 2 * common, 101_000 - 400 * common + 120 * own], axis=1)
ensemble, truth = states[:-1], states[-1]

graph = ge.lattice(truth.shape, spacing=(0.5, 1, 1))
thermometers = np.zeros(truth.shape, bool)
thermometers[0] = rng.random(truth.shape[1:]) < 0.15
obs = ge.Observation.at(thermometers, rng.normal(truth[thermometers], 0.3), std=0.3)
analysis = ge.EnKF(graph).analyse(ensemble, obs, rng=0)

for layer, (name, unit) in enumerate((("temperature", "K"), ("pressure", "Pa"))):
    before, after = (ge.scores.rmse(each[:, layer], truth[layer]) for each in (ensemble, analysis.ensemble))
    print(f"RMSE of {name}: {before:.3g} {unit} before, {after:.3g} {unit} after")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for ax, title, state in zip(
    axes, ("True pressure", "Analysis, from temperatures"), (truth, analysis.mean), strict=True
):
    ge.plot.field(graph, state, layer=1, label="Pa", vmin=truth[1].min(), vmax=truth[1].max(), ax=ax).set_title(title)
figure.savefig(args.figure, dpi=90)
