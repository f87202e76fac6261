"""
Designing a neighbourhood
=========================

Designing a neighbourhood for a streaked field.

Four designs are compared on held-out members, and then each filters a truth that none has seen. Expect the stencil that
follows the streaks, and the learnt design that finds them, to lead in both tests with fewer parents than the others.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=60)
parser.add_argument("--figure", default="design_neighbourhood.png")
args = parser.parse_args()

# Smooth white noise along the direction of one row down and three columns across, and a little across it.
rng = np.random.default_rng(0)
streak = np.zeros((9, 25))
streak[np.arange(9), 3 * np.arange(9)] = np.hanning(11)[1:-1]
noise = rng.standard_normal((26, args.size, args.size))
fields = ndimage.gaussian_filter(ndimage.convolve(noise, streak[None], mode="wrap"), (0, 0.4, 0.4), mode="wrap")

graph = ge.lattice((args.size, args.size))
test = ge.gallery.snapshot_test(graph, fields, rng=0)
ensemble, obs, truth = test.ensemble, test.observations[0], test.truth[0]
designs = {
    "the paper's ten": ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN),
    "the default": ge.Neighbourhood.default(graph, ensemble),
    "4 along the streaks": ge.Neighbourhood.from_stencil(graph, [(-1, -3), (-2, -6), (0, -1), (-1, 0)]),
    "4 learnt": ge.Neighbourhood.learn(graph, ensemble, 4),
}
found = ge.compare(designs, ensemble, obs=obs)
print(found, "\n\nOn a new truth:")
for name, design in designs.items():
    print(f"  CRPS {ge.scores.crps(ge.EnKF(design).analyse(ensemble, obs, rng=0).ensemble, truth):.3f}  {name}")

middle = (args.size // 2, args.size // 2)
figure = plt.figure(figsize=(11, 6.2), layout="constrained")
above, below = (part.subplots(1, count) for part, count in zip(figure.subfigures(2), (3, 2), strict=True))
ge.plot.field(graph, truth, centred=True, ax=above[0]).set_title("The field")
flat = np.reshape(ensemble, (len(ensemble), -1))
anomalies = (flat - flat.mean(axis=0)) / flat.std(axis=0)
sample = anomalies[:, graph.index(middle)] @ anomalies / len(flat)
ge.plot.field(graph, sample, label="correlation", centred=True, ax=above[1])
ge.plot.correlations(ge.POMM.fit(designs["4 learnt"], ensemble), middle, ax=above[2])
for ax, title in zip(above[1:], ("among the members", "under 4 learnt"), strict=True):
    ax.set(title=f"Correlations {title}", xlim=np.add(middle[1], (-15.5, 15.5)), ylim=np.add(middle[0], (15.5, -15.5)))
central = [node for node in designs["4 learnt"].order if np.abs(np.subtract(node, middle)).max() < 4]
late = central[len(central) // 2]
ge.plot.neighbourhood(designs["4 learnt"], late, ax=below[0]).set_title("A node's learnt parents")
ge.plot.comparison(found, ax=below[1]).set_title("Skill against cost")
figure.savefig(args.figure, dpi=150)
