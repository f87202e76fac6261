"""
A map of regions
================

Real data on a map of regions: the growth of income in the 48 contiguous US states, from the libpysal package.

The graph says only which states border each other. 25 years are the ensemble, another year is the truth, and a quarter
of the states report. Expect the error in the states that did not report to fall by about half.
"""

import argparse
import csv

import libpysal
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=20)
parser.add_argument("--figure", default="us_states.png")
args = parser.parse_args()

with open(libpysal.examples.get_path("usjoin.csv"), newline="") as file:
    rows = list(csv.reader(file))[1:]
names = [row[0] for row in rows]
growth = 100 * np.diff(np.log(np.array([row[2:] for row in rows], float)), axis=1).T  # per cent a year, 1930 to 2009

contiguity = libpysal.io.open(libpysal.examples.get_path("states48.gal")).read()
borders = nx.Graph()
borders.add_nodes_from(names)
borders.add_edges_from((names[int(a)], names[int(b)]) for a, others in contiguity.neighbors.items() for b in others)

enkf, errors = ge.EnKF(borders), []
for trial in range(args.trials):
    rng = np.random.default_rng(trial)
    years = rng.permutation(growth)
    ensemble, truth = years[:25], years[25]
    reporting = rng.permutation(48) < 12
    obs = ge.Observation.at(np.array(names)[reporting], rng.normal(truth[reporting], 0.5), std=0.5)
    analysis = enkf.analyse(ensemble, obs, rng=rng)
    errors.append([ge.scores.rmse(each[:, ~reporting], truth[~reporting]) for each in (ensemble, analysis.ensemble)])

before, after = np.mean(errors, axis=0)
print(f"RMSE in the silent states, over {args.trials} trials: {before:.2f} before, {after:.2f} after (per cent a year)")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
panels = {"Truth": truth, "Reported": np.where(reporting, truth, np.nan), "Analysis mean": analysis.mean}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    ge.plot.field(enkf.graph, values, label="growth, %", vmin=truth.min(), vmax=truth.max(), s=70, ax=ax).set_title(
        title
    )
figure.savefig(args.figure, dpi=150)
