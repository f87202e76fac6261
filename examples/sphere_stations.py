"""
Stations on the sphere
======================

Scattered stations on the sphere, with observations between them.

The field is a random sum of waves. Distances are taken on the sphere, so the poles and the date line need no care.
Expect the RMSE to fall from about 1 to about 0.2.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=3000, help="the number of stations")
parser.add_argument("--figure", default="sphere_stations.png")
args = parser.parse_args()
rng = np.random.default_rng(0)


def scatter(count):
    """(longitude, latitude) in degrees, uniform on the sphere."""
    return np.column_stack([rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))])


def random_field(places):
    longitude, latitude = np.radians(places).T
    xyz = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    return np.cos(xyz @ rng.normal(0, 4, (3, 200)) + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10


stations, ships = scatter(args.size), scatter(args.size // 8)
ensemble = np.array([random_field(stations) for _ in range(25)])
truth, at_ships = np.split(random_field(np.vstack([stations, ships])), [args.size])

graph = ge.Graph.from_points(stations, spherical=True)
obs = ge.Observation.interpolate(graph, ships, rng.normal(at_ships, 0.2), std=0.25)  # with room for interpolation
analysis = ge.EnKF(graph).analyse(ensemble, obs, rng=0)
print(f"RMSE {ge.scores.rmse(ensemble, truth):.2f} before, {ge.scores.rmse(analysis.ensemble, truth):.2f} after")

maps = {name: {"axes_class": ge.plot.Globe} for name in "AB"}
figure, axes = plt.subplot_mosaic("AAABBBCC", figsize=(13, 2.7), layout="constrained", per_subplot_kw=maps)
ge.plot.field(graph, truth, centred=True, vmin=-3, vmax=3, ax=axes["A"]).set_title("Truth")
ge.plot.field(graph, analysis.mean, centred=True, vmin=-3, vmax=3, ax=axes["B"]).set_title("Analysis mean")
ge.plot.rank_histogram(analysis.ensemble, truth, ax=axes["C"]).set_title("Ranks")
figure.savefig(args.figure, dpi=150)
