"""
Five members and an archive
===========================

Five years of a climate model's air temperature are the ensemble, and a sixth is the truth. The other centuries of the
run are the archive, although they are warmer or colder, and vary more. Expect it to lower the CRPS by about a sixth.
The data are the UK Met Office's, under the Open Government Licence, from the iris-sample-data package.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=10)
parser.add_argument("--figure", default="small_ensemble.png")
args = parser.parse_args()

air = ge.gallery.air_temperature()
recent, archive = air.values[130:160], np.delete(air.values, slice(130, 160), axis=0)
enkf, crps = ge.EnKF(air.graph), []
for trial in range(args.trials):
    test = ge.gallery.snapshot_test(air.graph, recent, members=5, rng=trial)
    truth, obs = test.truth[0], test.observations[0]
    alone = enkf.analyse(test.ensemble, obs)
    informed = enkf.analyse(test.ensemble, obs, archive=archive)
    crps.append([ge.scores.crps(each.ensemble, truth) for each in (alone, informed)])

print(informed)
without, with_archive = np.mean(crps, axis=0)
print(f"CRPS over {args.trials} trials: {without:.3f} K without the archive, and {with_archive:.3f} K with it")

limit = 3 * ge.scores.rmse(alone.ensemble, truth)
style = {"extent": (*air.longitude[[0, -1]], *air.latitude[[0, -1]]), "origin": "lower", "cmap": "RdBu_r"}
figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, title, analysis in zip(axes, ("Five members", "With the archive"), (alone, informed), strict=True):
    ge.plot.field(air.graph, analysis.mean - truth, label="error (K)", vmin=-limit, vmax=limit, ax=ax, **style)
    ax.set(title=title, xlabel="longitude", ylabel="latitude")
figure.savefig(args.figure, dpi=170)
