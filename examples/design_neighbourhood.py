"""Designing a neighbourhood for an anisotropic field.

The field is streaked along a diagonal. A stencil of six parents that follows the streaks should have a higher marginal
likelihood, and give a lower CRPS, than a round stencil of six and than the paper's ten.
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
stencils = {
    "round": ge.stencils.ball(2),
    "the paper's ten": ge.stencils.TEN,
    "along the streaks": [(-1, -3), (-2, -6), (0, -1), (-1, 0), (-1, -4), (-2, -3)],
}
designs = {name: ge.Neighbourhood.from_stencil(graph, offsets) for name, offsets in stencils.items()}
print(ge.compare(designs, test.ensemble), end="\n\n")

for name, design in designs.items():
    analysis = ge.EnKF(design).analyse(test.ensemble, test.observations[0], rng=0)
    print(f"CRPS {ge.scores.crps(analysis.ensemble, test.truth[0]):.3f}  {name}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=(1, 1.7), layout="constrained")
ge.plot.field(graph, test.truth[0], centred=True, ax=left).set_title("The field")
middle = (args.size // 2, args.size // 2)
ge.plot.neighbourhood(designs["along the streaks"], middle, ax=right).set_title("The stencil along the streaks")
figure.savefig(args.figure, dpi=90)
