"""
A tour of sparsity
==================

A tour of sparsity: from a stencil to Q, to its factor under three orderings, and to a block.

Expect the paper's bounds to hold, and the fill-reducing ordering to give the smallest factor on all but tiny lattices.
"""

import argparse

import matplotlib.pyplot as plt

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100)
parser.add_argument("--figure", default="sparsity_tour.png")
args = parser.parse_args()

graph = ge.lattice((args.size, args.size))
ten = ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN)
print(ge.compare({"the paper's ten": ten, "12 nearest, max-min": ge.Neighbourhood.nearest(graph, 12)}))
print(f"\nThe paper's bounds for its ten: {ten.bounds()}\n")

members = ge.gallery.paper_fields(args.size, rng=0)
field = ge.ConjugatePrior().fit(ten, members).draw(0, members.mean(axis=0), rng=0)
for ordering in ("natural", "band", "fill"):
    print(f"{ordering:<8} ordering: {ge.linalg.cholesky(field.precision, ordering=ordering).nnz:>12,} entries in L")

middle = (args.size // 2, args.size // 2)
figure = plt.figure(figsize=(11, 10), layout="constrained")
sets, patterns = figure.subfigures(2, height_ratios=(1, 2.4))
left, right = sets.subplots(1, 2, width_ratios=(1.1, 1))
ge.plot.neighbourhood(ten, middle, ax=left).set_title("The paper's ten neighbours")
ge.plot.block(graph, ge.Block(max(args.size // 5, 2), 5, 5), middle, ax=right).set_title("A block")
for row, ordering in zip(patterns.subplots(2, 2), ("natural", "fill"), strict=True):
    for ax, draw in zip(row, (ge.plot.pattern, ge.plot.factor), strict=True):
        draw(field, ordering=ordering, ax=ax)
figure.savefig(args.figure, dpi=150)
