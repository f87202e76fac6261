"""
Several variables and a parameter
=================================

A rotating shallow-water flow of which only the height is observed, and whose drag is not known.

The state has a height and two velocities on a staggered, periodic grid, and one global parameter. Random winds stir it.
Expect the errors of the unobserved velocities to fall by over half, and the log drag to settle near its true −3.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=32)
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--figure", default="shallow_water.png")
args = parser.parse_args()

rng, shape = np.random.default_rng(0), (args.size, args.size)
CORIOLIS, DT, TRUE_LOG_DRAG = 0.5, 0.25, -3.0  # Gravity, the depth and the cells' side are 1.


def ahead(field, axis):
    return np.roll(field, -1, axis)


def behind(field, axis):
    return np.roll(field, 1, axis)


def eddies(count):
    """Geostrophic flow. u lies on the right side of each cell, and v on the upper."""
    corners = 10 * ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, 2.5, 2.5), mode="wrap")
    sides = corners + behind(corners, 1)
    return {
        "h": CORIOLIS * (sides + behind(sides, 2)) / 4,
        "u": behind(corners, 1) - corners,
        "v": corners - behind(corners, 2),
    }


def forecast(state, t):
    stirring, drag = eddies(len(state["h"])), np.exp(state["log drag"])[:, None, None]
    h, u, v = (state[name] + 0.1 * stirring[name] for name in "huv")
    for _ in range(16):
        sides = v + behind(v, 1)
        u = u + DT * (CORIOLIS * (sides + ahead(sides, 2)) / 4 - ahead(h, 2) + h - drag * u)
        sides = u + behind(u, 2)
        v = v + DT * (-CORIOLIS * (sides + ahead(sides, 1)) / 4 - ahead(h, 1) + h - drag * v)
        h = h - DT * (u - behind(u, 2) + v - behind(v, 1))
    return {**state, "h": h, "u": u, "v": v}


truths = [{**eddies(1), "log drag": np.array([TRUE_LOG_DRAG])}]
for t in range(1, args.steps):
    truths.append(forecast(truths[-1], t))
gauges = rng.random(shape) < 0.15
observations = [
    ge.Observation.at(gauges, rng.normal(truth["h"][0, gauges], 0.02), std=0.02, variable="h") for truth in truths
]

grid = ge.lattice(shape, periodic=True)
state = ge.variables({"h": grid, "u": grid, "v": grid, "log drag": None})
ensemble = {**eddies(30), "log drag": rng.normal(-2.3, 0.5, 30)}
analyses = list(ge.EnKF(state).run(ensemble, forecast, observations, rng=0))

last, truth = analyses[-1], {name: values[0] for name, values in truths[-1].items()}
for t in range(1, args.steps):
    ensemble = forecast(ensemble, t)
for name in truth:
    before, after = (ge.scores.rmse(each[name], truth[name]) for each in (ensemble, last.ensemble))
    print(f"RMSE of {name}: {before:.4f} before, {after:.4f} with the filter")
print(f"log drag: {last.mean['log drag']:.2f} ± {last.std['log drag']:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
reach = np.abs(truth["u"]).max()
for ax, title, values in zip(axes, ("True u", "Analysis, from heights"), (truth, last.mean), strict=False):
    ge.plot.field(state, values, variable="u", centred=True, vmax=reach, ax=ax).set_title(title)
mean, std = np.transpose([(analysis.mean["log drag"], analysis.std["log drag"]) for analysis in analyses])
axes[2].plot(mean, label="mean")
axes[2].fill_between(range(args.steps), mean - 2 * std, mean + 2 * std, alpha=0.25, label="± 2 std")
axes[2].axhline(TRUE_LOG_DRAG, color="black", linestyle="--", label="truth")
axes[2].set(xlabel="step", title="Log drag")
axes[2].legend(frameon=False)
figure.savefig(args.figure, dpi=150)
