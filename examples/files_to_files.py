"""
From files to files
===================

Member NetCDF files and a CSV of observations go in, and analysed files come out.

The state is tropical sea temperature. The "model" carries each member on by a change between the same two months of
an earlier year, and so errs as a real one would. 400 buoys report each month, and a quarter of them are withheld, to
check the run by. Expect an error at those of about 0.85 K before the analyses, and 0.3 K after.
The data are the UK Met Office's OSTIA, under the Open Government Licence, from the iris-sample-data package.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--folder", type=Path, default=Path("files_to_files"))
parser.add_argument("--observations", type=Path, help="a CSV to read in the place of the one that this writes")
parser.add_argument("--steps", type=int, default=6, choices=range(1, 7))
parser.add_argument("--figure", default="files_to_files.png")
args = parser.parse_args()

# %%
# Make the files that a model and an observing network would have written.

NAME, MEMBERS, FIRST = "surface_temperature", 24, 48
history, rng = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")[[NAME]], np.random.default_rng(0)
history = history.reset_coords(drop=True).drop_encoding()
args.folder.mkdir(exist_ok=True)
for member in range(MEMBERS):
    state = history.isel(time=[2 * member]).assign_coords(time=history.time[[FIRST]].values)
    state.to_netcdf(args.folder / f"forecast_{member:02}.nc")

sea = history[NAME].isel(time=slice(FIRST, None)).stack(cell=("latitude", "longitude")).dropna("cell")
buoys = sea.isel(cell=rng.choice(sea.sizes["cell"], 400, replace=False))
rows = {"step": np.arange(6).repeat(400), "buoy": np.tile(np.arange(400), 6)}
rows |= {"lat": np.tile(buoys.latitude, 6), "lon": np.tile(buoys.longitude, 6)}
rows |= {"value": rng.normal(buoys.values.ravel(), 0.1).round(2), "std": 0.1}
pd.DataFrame(rows).to_csv(args.folder / "buoys.csv", index=False)


def forecast(ensemble, step):
    months = FIRST + step - 12 * rng.integers(1, 4, MEMBERS) + rng.integers(-2, 3, MEMBERS)
    change = history[NAME].values[months] - history[NAME].values[months - 1]
    moved = ensemble.copy(data={NAME: ensemble[NAME].values + change[:, None]})
    return moved.assign_coords(time=history.time[[FIRST + step]].values)


# %%
# Read them. The graph takes the places and the land from the files, and the table's columns go by their names.

files = [xr.load_dataset(path) for path in sorted(args.folder.glob("forecast_*.nc"))]
ensemble = xr.concat(files, "member", data_vars="all")
graph = ge.Graph.from_xarray(ensemble)
print(graph)

table = pd.read_csv(args.observations or args.folder / "buoys.csv")
enkf, reports = ge.EnKF(graph, screen=6), []
for step in range(args.steps):
    ensemble = forecast(ensemble, step) if step else ensemble
    now = table[table["step"] == step]
    used, spare = (now[(now["buoy"] % 4 == 0) == withheld] for withheld in (False, True))
    obs = [ge.Observation.from_table(graph, rows, outside="drop") for rows in (used, spare)]
    analysis = enkf.analyse(ensemble, [obs[0], obs[1].withheld()], step=step)
    ensemble = analysis.ensemble
    reports.append(pd.DataFrame(analysis.table).assign(step=step))

# %%
# Write each member as its file had it.

for member, given in enumerate(files):
    state = ensemble.isel(member=member).astype(given[NAME].dtype)
    state.to_netcdf(args.folder / f"analysis_{member:02}.nc")

# %%
# Judge the run without the truth. The expected size of an innovation counts the members' spread and the noise.

report = pd.concat(reports).query("status in ('used', 'withheld')")
squares = report[["status", "step"]].assign(
    before=(report["value"] - report["prior_mean"]) ** 2,
    expected=report["prior_std"] ** 2 + report["noise_std"] ** 2,
    after=(report["value"] - report["mean"]) ** 2,
)
errors = squares.groupby(["status", "step"]).mean() ** 0.5
print("At the withheld buoys: {before:.2f} K before, {after:.2f} K after".format(**errors.loc["withheld"].mean()))

figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for ax, status in zip(axes, ("used", "withheld"), strict=True):
    own = errors.loc[status]
    ax.plot(own["before"], "o-", label="before the analysis")
    ax.plot(own["expected"], "k:", label="expected before it")
    ax.plot(own["after"], "s-", label="after it")
    ax.set(title=f"{status.capitalize()} buoys", xlabel="month", ylim=(0, None))
axes[0].set_ylabel("root mean square innovation (K)")
axes[0].legend(frameon=False)
figure.savefig(args.figure, dpi=180)
