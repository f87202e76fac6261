"""
Sea temperatures
================

One analysis of real sea temperatures, with nothing to tune.

25 months of the OSTIA data set are the ensemble, and another month is the truth. A tenth of the 5,721 ocean cells
are observed. Expect the RMSE to fall from about 1.4 K (1.2 K in a typical month) to about 0.2 K.
The data are the UK Met Office's, under the Open Government Licence, from the iris-sample-data package.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--figure", default="sea_temperature.png")
args = parser.parse_args()

ocean = ge.gallery.sea_temperature()  # a lattice with land masked and longitude periodic, and 54 months on it
test = ge.gallery.snapshot_test(ocean.graph, ocean.values, members=25, rng=args.seed)
truth, obs = test.truth[0], test.observations[0]

analysis = ge.EnKF(ocean.graph).analyse(test.ensemble, obs, rng=args.seed)

print(analysis)
print(f"\n{'':<8}{'RMSE (K)':>10}{'CRPS (K)':>10}{'spread / error':>16}")
for name, ensemble in (("before", test.ensemble), ("after", analysis.ensemble)):
    rmse, crps = ge.scores.rmse(ensemble, truth), ge.scores.crps(ensemble, truth)
    print(f"{name:<8}{rmse:>10.3f}{crps:>10.3f}{ge.scores.spread_over_error(ensemble, truth):>16.2f}")

observed = np.full(len(truth), np.nan)
observed[obs.H.indices] = obs.values
kelvins = {"vmin": truth.min(), "vmax": truth.max()}
panels = {
    "Truth": (truth, kelvins),
    "Observations": (observed, kelvins),
    "Analysis mean": (analysis.mean, kelvins),
    "Error of the mean": (analysis.mean - truth, {"centred": True}),
    "Spread": (analysis.std, {"vmin": 0, "cmap": "magma"}),
}
extent = (*ocean.longitude[[0, -1]], *ocean.latitude[[0, -1]])
figure, axes = plt.subplots(len(panels), figsize=(9, 6), sharex=True, layout="constrained")
for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
    ge.plot.field(ocean.graph, values, label="K", extent=extent, origin="lower", aspect="auto", ax=ax, **style)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set_ylabel("latitude")
axes[-1].set_xlabel("longitude")
figure.savefig(args.figure, dpi=170)
print(f"\nSaved {args.figure}")
