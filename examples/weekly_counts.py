"""
Counts over time
================

A simulated disease waxes and wanes in North Carolina's counties, from libpysal, and each reports its cases every week.

The state is the log of each county's rate. Most counties are small, and report a case or none. Expect the filtered log
rates to have about half the error of the raw ones.
"""

import argparse

import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--weeks", type=int, default=52)
parser.add_argument("--figure", default="weekly_counts.png")
args = parser.parse_args()

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_index("NAME")
borders = ge.Graph.from_adjacency(libpysal.weights.Queen.from_dataframe(counties, use_index=True))
exposure = counties["BIR79"].to_numpy() / 2000  # the cases that a usual week brings
rng, climate = np.random.default_rng(0), ge.models.car(borders, 0.98)


def forecast(log_rates, week):
    return 0.95 * log_rates + 0.3 * climate.sample(len(log_rates), rng=rng)


truth = [climate.sample(1, rng=rng)]
for week in range(1, args.weeks):
    truth.append(forecast(truth[-1], week))
truth = np.vstack(truth)
cases = rng.negative_binomial(10, 10 / (10 + exposure * np.exp(truth)))

reports = [ge.Observation.negative_binomial(week, np.eye(100), 10, exposure) for week in cases]
weeks = list(ge.EnKF(borders).run(climate.sample(40, rng=rng), forecast, reports))
mean, std = np.array([[week.mean, week.std] for week in weeks]).swapaxes(0, 1)
raw = np.log((cases + 0.5) / exposure)
before, after = (np.sqrt(np.mean((each - truth) ** 2)) for each in (raw, mean))
print(f"RMSE of the log rates: {before:.2f} before, {after:.2f} after the filter")
print(f"Two standard deviations hold {np.mean(np.abs(mean - truth) < 2 * std):.0%} of the true rates.")

figure, axes = plt.subplots(2, 2, figsize=(10, 4.2), layout="constrained")
for ax, (title, values) in zip(axes.flat, {"True": truth, "Raw": raw, "Filtered": mean}.items(), strict=False):
    ge.plot.field(borders, values[-1], polygons=counties, label="log rate", vmin=-2, vmax=2, cmap="RdBu_r", ax=ax)
    ax.set(title=f"{title}, in the last week", xlabel="", ylabel="", aspect=1.22)
ax, typical = axes[1, 1], np.argsort(exposure)[50]
ax.fill_between(range(args.weeks), *(mean + [[[-2]], [[2]]] * std)[..., typical], alpha=0.3, label="filtered")
ax.plot(truth[:, typical], "k", label="true")
ax.plot(raw[:, typical], ".", label="raw")
ax.set(title=f"{counties.index[typical]} County", xlabel="week", ylabel="log rate")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig(args.figure, dpi=170)
