"""
A design for a river network
============================

A custom design on a river network, where two streams may lie side by side and yet be far apart along the water.

The default finds that nearness goes along the water, but expect designs with fewer parents to beat it, since this field
needs only one. One parent downstream keeps the precision matrix a tree, whose Cholesky factor has no fill.
"""

import argparse

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1000, help="the number of nodes")
parser.add_argument("--figure", default="river_network.png")
args = parser.parse_args()

# The water takes the easiest way over rough ground to the mouth, which is node 0.
rng = np.random.default_rng(0)
places = np.vstack([[15, 0], rng.uniform(0, 30, (args.size - 1, 2))])
ground = ge.Graph.from_points(places).to_networkx()
nx.set_edge_attributes(ground, dict(zip(ground.edges, rng.exponential(size=len(ground.edges)), strict=True)), "effort")
upstream = nx.DiGraph([path[-2:] for path in nx.shortest_path(ground, 0, weight="effort").values() if len(path) > 1])
river = ge.Graph.from_networkx(ground.edge_subgraph(upstream.edges))

# The temperature's covariance falls with the distance along the water. On a tree, one parent makes that exact.
downstream = ge.Neighbourhood.from_networkx(upstream, graph=river)
temperature = ge.POMM.from_covariance(downstream, lambda km: 4 * np.exp(-km / 20), distance="path", mean=12)
*ensemble, truth = temperature.sample(26, rng=rng)
gauges = rng.choice(river.nodes, len(river) // 10, replace=False)
obs = ge.Observation.at(gauges, rng.normal(truth[river.indices(gauges)], 0.2), std=0.2)

# Any matrix of distances gives a design. This one counts the nodes between two places, whatever the kilometres.
hops = nx.floyd_warshall_numpy(river.to_networkx(), weight=None)
designs = {
    "default": ge.Neighbourhood.default(river, ensemble),
    "1 downstream": downstream,
    "4 along the water": ge.Neighbourhood.nearest(river, 4, distance="path"),
    "4 by hops": ge.Neighbourhood.nearest(river, 4, distance=hops),
}
found = ge.compare(designs, ensemble, obs=obs)
print(pd.DataFrame(found.table).set_index("design")[["edges", "fill", "crps", "behind"]].round(3))

best = min(found, key=lambda name: found[name].crps)
analyses = {name: ge.EnKF(designs[name]).analyse(ensemble, obs) for name in ("default", best)}
default, own = (ge.scores.crps(analysis.ensemble, truth) for analysis in analyses.values())
print(f"\nCRPS on a new truth: {default:.3f} by the default, and {own:.3f} by {best!r}")

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), width_ratios=(5, 5, 3), layout="constrained")
dots = {"s": 11, "linewidth": 0, "zorder": 3}
ge.plot.field(river, truth, label="°C", ax=axes[0], **dots).set_title("The truth")
middle = river.nodes[np.linalg.norm(river.coordinates - 15, axis=1).argmin()]
ge.plot.correlations(temperature, middle, centred=False, vmin=0, cmap="magma_r", ax=axes[1], **dots)
widths = [0.5 * (1 + len(nx.descendants(upstream, source))) ** 0.3 for _, source in upstream.edges]
for ax in axes[:2]:
    ax.add_collection(LineCollection(places[np.array(upstream.edges)], linewidths=widths, color="#7A8FA0"))
    ax.set(xlabel="km", ylabel="")
ge.plot.comparison(found, ax=axes[2]).set_title("Skill against cost")
figure.savefig(args.figure, dpi=150)
