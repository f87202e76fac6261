"""
Barriers
========

Salinity on a triangular mesh of two bays, with a thin peninsula between them. Only the western bay is observed, and
its water is salty along the peninsula.

Expect the default to leave the eastern shore of the peninsula nearly alone, as the exact Kalman filter does. Straight
distance carries the update across the land.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=41, help="the points along each side; an odd number")
parser.add_argument("--figure", default="peninsula.png")
args = parser.parse_args()

rng, step = np.random.default_rng(0), 10 / (args.size - 1)
points = step * np.argwhere(np.ones((args.size, args.size)))  # in kilometres
inner = (points % 10 > 0).all(axis=1) & (np.abs(points[:, 0] - 5 - step / 2) > step)
points[inner] += rng.uniform(-0.3, 0.3, (inner.sum(), 2)) * step
cells = Delaunay(points).simplices
x, y = points[cells].mean(axis=1).T
mesh = ge.Graph.from_mesh(points, cells[(x < 5) | (x > 5 + step) | (y > 8.5)])

# Salt mixes along the mesh's edges, so it too goes round the peninsula.
mixing = sp.diags_array(mesh.adjacency().sum(axis=1) + 0.4 * step**2) - mesh.adjacency()
field = ge.GMRF(30, 0.15 / step**2 * mixing @ mixing, graph=mesh)
ensemble, truths = np.split(field.sample(125, rng=rng), [25])
west = (points[:, 0] > 4.5) & (points[:, 0] < 5.01) & (points[:, 1] < 6)
truth = truths[truths[:, west].mean(axis=1).argmax()]  # of 100, the one that is saltiest along the western shore
buoys = rng.uniform((0, 0), (4.9, 10), (60, 2))
exact = ge.Observation.interpolate(mesh, buoys, np.zeros(60), std=1).H @ truth
obs = ge.Observation.interpolate(mesh, buoys, rng.normal(exact, 0.1), std=0.1)

prior, straight = np.mean(ensemble, axis=0), ge.Neighbourhood.nearest(mesh, 12, distance="straight")
means = {
    "Exact Kalman filter": ge.GMRF(prior, field.precision).posterior(obs).mean,
    "Default": ge.EnKF(mesh).analyse(ensemble, obs, rng=0).mean,
    "Straight distance": ge.EnKF(straight).analyse(ensemble, obs, rng=0).mean,
}
shore = (points[:, 0] > 5.01) & (points[:, 0] < 6.5) & (points[:, 1] < 6)
kalman, *others = means.values()
by_path, directly = (np.sqrt(np.mean((mean - kalman)[shore] ** 2)) for mean in others)
print(f"Gap to the Kalman mean on the eastern shore: {directly:.2f} before, {by_path:.2f} with paths round the land")

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, (title, mean) in zip(axes, means.items(), strict=True):
    ge.plot.field(
        mesh, mean - prior, label="change in salinity", centred=True, vmax=np.abs(kalman - prior).max(), ax=ax
    )
    ax.plot(*buoys.T, "k.", markersize=2)
    ax.set(title=title, xlim=(0, 10), ylim=(0, 10))
figure.savefig(args.figure, dpi=150)
