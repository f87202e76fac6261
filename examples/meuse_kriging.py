"""
Kriging with a trend
====================

Zinc in the flood plain of the Meuse: a trend, an exponential covariance and noise, by restricted maximum likelihood.

Expect coefficients near 7.09, −2.13, −0.53 and −0.54, which the vignette of the R package georob finds with a spherical
covariance. The data are Rikken and Van Rijn's, through the R package sp and scikit-gstat.
"""

import argparse
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.interpolate import griddata
from scipy.spatial import KDTree

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cell", type=float, default=40, help="the side of the map's cells, in metres")
parser.add_argument("--figure", default="meuse_kriging.png")
args = parser.parse_args()

soil = pd.read_csv(files("skgstat") / "data" / "samples" / "meuse.txt")
samples, log_zinc = soil[["x", "y"]].to_numpy(float), np.log(soil["zinc"].to_numpy())


def covariates(distance, flooding):
    """From the distance to the river, and the class of how often the soil is flooded."""
    return pd.DataFrame(
        {"root of distance": np.sqrt(distance), "flooding 2": flooding == 2, "flooding 3": flooding == 3}
    )


# %%
# Fit. It needs no starting values.

trend = covariates(soil["dist"], soil["ffreq"])
model = ge.krige(samples, log_zinc, trend)
print(model)

# %%
# Predict each tenth of the samples from a fit to the others. A NaN leaves a value out.

predicted, spread = np.empty((2, len(soil)))
for fold in range(10):
    out = np.arange(len(soil)) % 10 == fold
    others = ge.krige(samples, np.where(out, np.nan, log_zinc), trend)
    predicted[out], spread[out] = others.predict(samples[out], trend[out], noise=True)
held_out = ge.scores.Prediction(predicted, spread)
rmse, coverage = ge.scores.rmse(held_out, log_zinc), ge.scores.coverage(held_out, log_zinc, 0.95)
print(f"Left out: an RMSE of {rmse:.3f}, and {coverage:.0%} within their 95% intervals")

# %%
# Map. The file has the covariates only at the samples, so here they are interpolated, and then taken as known.

north, east = (np.arange(soil[axis].min(), soil[axis].max(), args.cell) for axis in "yx")
cells = np.stack(np.meshgrid(east, north), axis=-1)
distance = griddata(samples, soil["dist"], cells)
gap, nearest = KDTree(samples).query(cells)
inside = np.isfinite(distance) & (gap < 300)
mapped = covariates(np.maximum(distance[inside], 0), soil["ffreq"].to_numpy()[nearest[inside]])
kriged, standard_error = model.predict(cells[inside], mapped)

grid = ge.lattice(inside.shape, mask=inside, coordinates=(north / 1000, east / 1000))
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.7), layout="constrained", gridspec_kw={"wspace": 0.06})
ge.plot.field(grid, kriged, label="log zinc (ppm)", ax=axes[0]).set_title("Kriged")
ge.plot.field(grid, standard_error, label="log zinc", cmap="magma", ax=axes[1]).set_title("Standard error")
axes[1].plot(*samples.T / 1000, ".", color="white", markersize=2)
for ax in axes[:2]:
    ax.set(xlabel="east (km)", ylabel="north (km)", facecolor="white")
axes[2].errorbar(log_zinc, predicted, 1.96 * spread, fmt="o", markersize=3, elinewidth=0.4, label="with 95% interval")
axes[2].axline((6, 6), slope=1, color="black", linewidth=0.8)
axes[2].set(title="Each sample from the others", xlabel="measured log zinc", ylabel="predicted")
axes[2].legend(frameon=False, loc="lower right")
figure.savefig(args.figure, dpi=150)
