"""
Kriging with a trend
====================

Zinc in the flood plain of the Meuse: a trend and a spherical covariance, fitted by restricted maximum likelihood.

Expect the answer in the vignette of the R package georob: a variance of 0.135, a range of 877 m, a nugget of 0.055, and
the coefficients 7.09, −2.13, −0.53 and −0.54. The data are Rikken and Van Rijn's, through the R package sp and
scikit-gstat.
"""

import argparse
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.interpolate import griddata
from scipy.spatial import KDTree

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cell", type=float, default=40, help="the side of the map's cells, in metres")
parser.add_argument("--figure", default="meuse_kriging.png")
args = parser.parse_args()

soil = pd.read_csv(files("skgstat") / "data" / "samples" / "meuse.txt")
samples, log_zinc, count = soil[["x", "y"]].to_numpy(float), np.log(soil["zinc"].to_numpy()), len(soil)


def covariates(distance, flooding):
    """From the distance to the river, and the class of how often the soil is flooded."""
    return np.column_stack([np.ones(len(distance)), np.sqrt(distance), flooding == 2, flooding == 3])


def model(design, variance, reach, nugget):
    """The samples are the design's first nodes."""

    def spherical(a, b):
        share = np.minimum(np.linalg.norm(a - b, axis=1) / reach, 1)
        return variance * (1 - 1.5 * share + 0.5 * share**3)

    field = ge.models.stack({"trend": ge.models.iid(4, 1e3), "space": ge.POMM.from_covariance(design, spherical)})
    H = {"trend": covariates(soil["dist"], soil["ffreq"]), "space": sp.eye_array(count, len(design))}
    return field, ge.Observation(log_zinc, H, variance=nugget)


# %%
# Fit. With every earlier sample as a parent the covariance is exact, and with a vague trend the evidence is REML's.

exact = ge.Neighbourhood.nearest(ge.Graph.from_points(samples), count - 1)
start = {"variance": 0.1, "reach": 800, "nugget": 0.05}
found = ge.fit(lambda **parameters: model(exact, **parameters), start, dict.fromkeys(start, (0, None)))
coefficients, errors = found.posterior.predict({"trend": np.eye(4)})
print(found)
for name, value, error in zip(
    ("intercept", "√distance", "flooding 2", "flooding 3"), coefficients, errors, strict=True
):
    print(f"{name:<10} {value:7.3f} ± {error:.3f}")

# %%
# Predict each sample from the others. Errors in units of their standard deviations should have a mean square of 1.

field, obs = model(exact, **found.parameters)
predicted, spread = field.leave_one_out(obs)
scores = (log_zinc - predicted) / spread
rmse = np.sqrt(np.mean((log_zinc - predicted) ** 2))
print(f"Left out: an RMSE of {rmse:.3f}, and a mean square of {np.mean(scores**2):.2f}")

# %%
# Map. The targets become nodes, after the samples. The file has the covariates only at the samples, so here they are
# interpolated, and then taken as known. Half a metre keeps the cells off the samples, since two nodes may not coincide.

north, east = (np.arange(soil[axis].min(), soil[axis].max(), args.cell) + 0.5 for axis in "yx")
cells = np.stack(np.meshgrid(east, north), axis=-1)
distance, (gap, nearest) = griddata(samples, soil["dist"], cells), KDTree(samples).query(cells)
inside = np.isfinite(distance) & (gap < 300)
grid = ge.lattice(inside.shape, mask=inside, coordinates=(north / 1000, east / 1000))

together = ge.Graph.from_points(np.vstack([samples, cells[inside]]))
order = [*exact.order, *(count + grid.indices(ge.Neighbourhood.nearest(grid, 0).order))]
field, obs = model(ge.Neighbourhood.nearest(together, 60, order=order), **found.parameters)
trend = covariates(np.maximum(distance[inside], 0), soil["ffreq"].to_numpy()[nearest[inside]])
kriged, standard_error = field.posterior(obs).predict(
    {"trend": trend, "space": sp.eye_array(len(grid), len(together), k=count)}
)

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
