"""The fill of our ordering beside SuiteSparse's AMD, and the cost of a posterior from counts. It needs "bench"."""

import argparse
from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse as sp
from cvxopt import amd, spmatrix
from scipy.spatial import Delaunay
from speed import side_by_side
from tables import add_write_option, table

import gmrf_enkf as ge


def fill():
    rng = np.random.default_rng(100)
    tree, plane, space = nx.random_labeled_tree(20_000, seed=100), rng.random((30_000, 2)), rng.random((8_000, 3))
    graphs = {
        "Binary tree": nx.balanced_tree(2, 13),
        "Random tree": tree,
        "Square lattice": ge.lattice((200, 200)),
        "Cubic lattice": ge.lattice((25, 25, 25)),
        "Triangles": ge.Graph.from_mesh(plane, Delaunay(plane).simplices),
        "Tetrahedra": ge.Graph.from_mesh(space, Delaunay(space).simplices),
        "Uniformly random, 4 edges a node": nx.gnm_random_graph(4_000, 8_000, seed=100),
        "Preferential attachment": nx.barabasi_albert_graph(8_000, 2, seed=100),
        "Small world": nx.watts_strogatz_graph(8_000, 4, 0.05, seed=100),
    }
    for name, graph in graphs.items():
        lower = sp.tril(Q := ge.models.car(graph, 0.9).precision).tocoo()
        order = np.ravel(amd.order(spmatrix(1.0, lower.row.astype(int), lower.col.astype(int))))
        ours, theirs = (ge.linalg.cholesky(Q, ordering=ordering).nnz for ordering in ("fill", order))
        print(f"{name}: {ours:,} entries in L, which is {ours / theirs:.3f} of AMD's")


def counts():
    grid, rng = ge.lattice((316, 316)), np.random.default_rng(100)
    eye, smooth = sp.eye_array(len(grid), format="csr"), ge.models.icar(grid, scaled=True)
    bym2 = ge.models.stack({"trend": ge.models.iid(2), "smooth": smooth, "own": ge.models.iid(grid, 0.3)})
    X = np.column_stack([np.ones(len(grid)), rng.standard_normal(len(grid))]) / 2
    fields = {
        "Matérn": (ge.models.matern(grid, 20.0), eye),
        "Intrinsic": (smooth, eye),
        "BYM2 with a covariate": (bym2, {"trend": X, "smooth": eye, "own": eye}),
    }
    exposures = 0.2, 5, 1000
    with table("counts", "Field", "One factorisation (s)", *(f"Exposure {each}" for each in exposures)) as row:
        for name, (field, H) in fields.items():
            rates = np.exp(ge.Observation(np.zeros(len(grid)), H, std=1).on(field.graph).H @ field.sample(rng=rng))
            ratios = []
            for exposure in exposures:
                obs = ge.Observation.poisson(rng.poisson(exposure * rates), H, exposure)
                Q = field.posterior(obs).precision
                factor = ge.linalg.cholesky(Q := Q + sp.eye_array(len(field)))
                whole, one = side_by_side(partial(field.posterior, obs), partial(factor.refactor, Q))
                ratios.append(whole / one)
            row(name, one, *ratios)


if __name__ == "__main__":
    add_write_option(parser := argparse.ArgumentParser(description=__doc__))
    parser.parse_args()
    fill()
    counts()
