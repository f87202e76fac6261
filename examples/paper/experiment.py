"""What the linear and the non-linear example share: the paper's filter, its runs, and its kinds of figure."""

import argparse
import dataclasses
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gmrf_enkf as ge

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=int, default=100, help="the side of the lattice; the paper's is 100")
    parser.add_argument("--runs", type=int, default=3, help="runs of each filter, at least 2; the paper's is 3")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="the folder for the figures")
    args = parser.parse_args()
    if args.runs < 2:
        parser.error("--runs must be at least 2")
    args.figures.mkdir(parents=True, exist_ok=True)
    return args


def paper_filter(graph, update):
    """Return the filter with the paper's settings: ten neighbours, the vague prior, five rounds and no inflation."""
    neighbourhood = ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN)
    return ge.EnKF(neighbourhood, prior=ge.ConjugatePrior(), update=update, gibbs_iterations=5, inflation=1)


class Experiment:
    """Runs of both filters on one truth, each from its own initial ensemble. Times t count from 1, as in the paper."""

    def __init__(self, name, problem, args):
        self.name, self.problem, self.folder, self.size = name, problem, args.figures, args.size
        self.block = ge.Block(size=20, u=5, v=5) if args.size > 20 else ge.Block(size=args.size // 2, u=2, v=2)
        self.section = [(args.size // 2 - 1, column) for column in range(args.size)]
        self.optimal_runs = [self.run(ge.Optimal(), seed) for seed in range(args.runs)]
        self.block_runs = [self.run(self.block, args.runs + seed) for seed in range(args.runs)]

    def start(self, seed):
        return dataclasses.replace(self.problem, ensemble=ge.gallery.paper_fields(self.size, rng=1000 + seed))

    def run(self, update, seed):
        p = self.start(seed)
        analyses = paper_filter(p.graph, update).run(p.ensemble, p.forecast, p.observations, rng=seed)
        return [analysis.ensemble for analysis in analyses]

    def save(self, figure, kind):
        figure.savefig(self.folder / f"{self.name}_{kind}.png", dpi=150)
        plt.close(figure)

    def along_section(self, ensemble, t, ax, data=True, **style):
        known = {"truth": self.problem.truth[t - 1], "observed": self.problem.observations[t - 1].values}
        return ge.plot.cross_section(
            self.problem.graph, ensemble, self.section, ax=ax, **style, **(known if data else {})
        )

    def references(self):
        p = self.problem
        figure, axes = plt.subplots(1, 4, figsize=(13, 2.9), layout="constrained")
        panels = {f"Reference, t = {t}": p.truth[t - 1] for t in (1, 5)}
        panels |= {f"Observations, t = {t}": p.observations[t - 1].values for t in (1, 5)}
        for ax, (title, values) in zip(axes, panels.items(), strict=True):
            ge.plot.field(p.graph, values, centred=True, vmin=-20, vmax=20, ax=ax).set_title(title)
        self.save(figure, "references")

    def one_step_error(self):
        """Repeat each analysis of an optimal run with blocks. The seed and the step are the same, and so is θ."""
        p, optimal = self.start(0), self.optimal_runs[0]
        priors = [p.ensemble] + [p.forecast(ensemble, step) for step, ensemble in enumerate(optimal[:-1], 1)]
        enkf = paper_filter(p.graph, self.block)
        blocks = [
            enkf.analyse(prior, p.observations[step], rng=0, step=step).ensemble for step, prior in enumerate(priors)
        ]
        differences = [(block - exact).mean(axis=0) for block, exact in zip(blocks, optimal, strict=True)]

        within = np.array(p.graph.nodes) % self.block.size
        border = ((within == 0) | (within == self.block.size - 1)).any(axis=1)
        print("Block minus optimal mean, with the same drawn models:")
        print("  t     rms  largest  rms on borders  rms inside  std of the truth")
        figure, axes = plt.subplots(1, 5, figsize=(13, 3.1), sharey=True, layout="constrained")
        reach = np.quantile(np.abs(differences), 0.9995)
        for t, (ax, difference) in enumerate(zip(axes, differences, strict=True), 1):
            whole, edge, inside = (np.sqrt(np.mean(difference[part] ** 2)) for part in (..., border, ~border))
            largest, std = np.abs(difference).max(), p.truth[t - 1].std()
            print(f"  {t} {whole:7.3f} {largest:8.3f} {edge:15.3f} {inside:11.3f} {std:17.2f}")
            image = ax.imshow(p.graph.to_grid(difference), "RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
            ax.set(title=f"t = {t}", xlabel="column", ylabel="row" * (t == 1))
        figure.colorbar(image, ax=axes, label="block − optimal", extend="both", pad=0.01)
        self.save(figure, "difference")

        figure, ax = plt.subplots(figsize=(10, 3.4), layout="constrained")
        self.along_section(optimal[3], 4, ax, data=False, label="optimal", color=BLUE)
        self.along_section(blocks[3], 4, ax, label="block", color=ORANGE, linestyle="--")
        self.save(figure, "section")

    def members(self):
        figure, axes = plt.subplots(2, 2, figsize=(11, 5), sharex=True, sharey=True, layout="constrained")
        for row, runs in zip(axes, zip(self.optimal_runs, self.block_runs, strict=True), strict=False):
            for ax, name, run in zip(row, ("optimal", "block"), runs, strict=True):
                self.along_section(run[4], 5, ax, members=True, label=name, color=GREEN)
        self.save(figure, "members")

    def kolmogorov_smirnov(self):
        pairs = {
            "optimal and optimal": list(itertools.combinations(self.optimal_runs, 2)),
            "optimal and block": list(itertools.product(self.optimal_runs, self.block_runs)),
        }
        print("Mean Kolmogorov-Smirnov statistic:\n  t  " + "  ".join(pairs))
        figure, axes = plt.subplots(1, 5, figsize=(14, 2.8), sharey=True, layout="constrained")
        for step, ax in enumerate(axes):
            found = [np.ravel([ge.scores.ks_statistic(a[step], b[step]) for a, b in runs]) for runs in pairs.values()]
            print(f"  {step + 1}  {found[0].mean():19.4f}  {found[1].mean():17.4f}")
            ax.hist(found, (np.arange(22) - 0.5) / 25, density=True, color=[BLUE, ORANGE], label=list(pairs))
            ax.set(title=f"t = {step + 1}", xlabel="Kolmogorov-Smirnov statistic")
        axes[0].set_ylabel("density")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        self.save(figure, "ks")

    def report(self):
        self.references()
        self.one_step_error()
        self.members()
        self.kolmogorov_smirnov()
