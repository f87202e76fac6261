"""Time against size, as in section 6.1.3 of Gryvill and Tjelmeland: 25 members and 5 steps of the linear example.

The paper's optimal update is dense and grows like n³. Ours is sparse, so expect it to stay close to the block update.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
from experiment import BLUE, GREEN, ORANGE, paper_filter

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100, help="the side of the largest lattice")
parser.add_argument("--figures", type=Path, default=Path("figures"), help="the folder for the figure")
args = parser.parse_args()

filters = {
    "optimal": lambda graph: paper_filter(graph, ge.Optimal()),
    "block": lambda graph: paper_filter(graph, ge.Block(size=20, u=5, v=5)),
    "default filter": ge.EnKF,
}


def seconds(make_filter, size):
    p = ge.gallery.paper_linear(size, rng=0)
    began = time.perf_counter()
    for _ in make_filter(p.graph).run(p.ensemble, p.forecast, p.observations, rng=0):
        pass
    return time.perf_counter() - began


sizes = sorted({max(4, args.size * tenths // 10) for tenths in (2, 4, 7, 10)})
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
print(f"{'nodes':<15}" + "".join(f"{size**2:>9,}" for size in sizes))
for (name, make_filter), colour, marker in zip(filters.items(), (BLUE, ORANGE, GREEN), "os^", strict=True):
    seconds(make_filter, 4)  # Load the kernels first.
    times = [seconds(make_filter, size) for size in sizes]
    print(f"{name:<15}" + "".join(f"{spent:>9.1f}" for spent in times))
    ax.plot([size**2 for size in sizes], times, marker=marker, color=colour, label=name)
ax.set(xlabel="nodes", ylabel="seconds")
ax.legend(frameon=False)
args.figures.mkdir(parents=True, exist_ok=True)
figure.savefig(args.figures / "timing.png", dpi=200)
