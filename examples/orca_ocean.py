"""
A tripolar ocean grid
=====================

Floats on the curvilinear, tripolar ORCA2 grid of the NEMO ocean model, given in degrees.

The file holds one temperature field. The members and the truth add synthetic anomalies, which are smooth within the
water. Expect the RMSE to fall by over half. The data are from the iris-sample-data package, under the Open Government
Licence.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import xarray as xr

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--members", type=int, default=25)
parser.add_argument("--figure", default="orca_ocean.png")
args = parser.parse_args()

temperature = xr.load_dataset(Path(iris_sample_data.path) / "orca2_votemper.nc").votemper
ocean = ge.Graph.from_xarray(temperature)  # It finds the land, the longitudes and latitudes, and the periodic axis.
print(ocean)

rng = np.random.default_rng(0)
mixing = sp.diags_array(ocean.adjacency().sum(axis=1) + 0.03) - ocean.adjacency()
anomalies = ge.GMRF(0, mixing @ mixing).sample(args.members + 1, rng=rng)
states = temperature + xr.DataArray(
    ocean.to_grid(anomalies / anomalies.std(axis=0)), dims=("member", *temperature.dims)
)
ensemble, truth = states.isel(member=slice(-1)), states.isel(member=-1)

floats = ocean.coordinates[rng.choice(len(ocean), 1500)] + rng.uniform(-0.05, 0.05, (1500, 2))
exact = ge.Observation.interpolate(ocean, floats, np.zeros(1500), std=1).H @ ocean.from_grid(truth)
obs = ge.Observation.interpolate(ocean, floats, rng.normal(exact, 0.1), std=0.1)
analysis = ge.EnKF(ocean).analyse(ensemble, obs, rng=0)

before, after = (ge.scores.rmse(each, truth) for each in (ensemble, analysis.ensemble))
print(f"RMSE: {before:.2f} K before, {after:.2f} K after")

figure, axes = plt.subplots(1, 2, figsize=(11, 2.8), layout="constrained", subplot_kw={"axes_class": ge.plot.Globe})
for ax, title, state in zip(axes, ("True anomaly", "Analysis"), (truth, analysis.mean), strict=True):
    ge.plot.field(ocean, state - temperature, label="K", centred=True, vmax=3, ax=ax)
    ax.set_title(title)
figure.savefig(args.figure, dpi=150)
