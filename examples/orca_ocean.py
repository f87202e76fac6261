"""
A tripolar ocean, and levels over hills
=======================================

Floats on the curvilinear, tripolar ORCA2 grid of the NEMO ocean model, given in degrees. Then a drone's readings, in
degrees and feet, on a weather model's rotated grid, whose levels follow the terrain.

Each file holds one temperature field. The members and the truth add smooth synthetic anomalies. Expect the RMSE to fall
by over half. The data are from the iris-sample-data package, under the Open Government Licence.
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
rng = np.random.default_rng(0)


def perturbed(graph, field):
    """An ensemble and a truth around the field."""
    mixing = sp.diags_array(graph.adjacency().sum(axis=1) + 0.03) - graph.adjacency()
    anomalies = ge.GMRF(0, mixing @ mixing).sample(args.members + 1, rng=rng)
    states = field + xr.DataArray(graph.to_grid(anomalies / anomalies.std(axis=0)), dims=("member", *field.dims))
    return states.isel(member=slice(-1)), states.isel(member=-1)


temperature = xr.load_dataset(Path(iris_sample_data.path) / "orca2_votemper.nc").votemper
ocean = ge.Graph.from_xarray(temperature)  # It finds the land, the longitudes and latitudes, and the periodic axis.
print(ocean)
ensemble, truth = perturbed(ocean, temperature)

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

# %%
# Levels that follow the terrain
# ------------------------------
# The graph gets the altitude of every cell. A reading is then placed within the columns around it, and one under the
# ground is outside. The table's degrees reach the rotated grid through its grid mapping, and its feet become metres.

model = xr.load_dataset(Path(iris_sample_data.path) / "hybrid_height.nc").thin(grid_latitude=4, grid_longitude=4)
altitude = (model.level_height + model.sigma * model.surface_altitude).assign_attrs(units="m", positive="up")
air = model.assign_coords(altitude=altitude).set_coords("rotated_latitude_longitude").air_potential_temperature
hills = ge.Graph.from_xarray(air, coordinates=("grid_longitude", "grid_latitude", "altitude"))
print(hills)
ensemble, truth = perturbed(hills, air)

lon, lat, feet = rng.uniform((-3.18, 52.38, 600), (-3.06, 52.45, 3000), (400, 3)).T
flight = {"lon": lon, "lat": lat, "altitude_ft": feet, "value": np.zeros(400)}
H = ge.Observation.from_table(hills, flight, std=0.1, outside="drop").H
print(f"{400 - H.shape[0]} of 400 places lie below the lowest level")
obs = ge.Observation(rng.normal(H @ hills.from_grid(truth), 0.1), H, std=0.1)
analysis = ge.EnKF(hills).analyse(ensemble, obs, rng=0)

before, after = (ge.scores.rmse(each, truth) for each in (ensemble, analysis.ensemble))
print(f"RMSE: {before:.2f} K before, {after:.2f} K after")
