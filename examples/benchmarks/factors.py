"""The sparse Cholesky factor beside CHOLMOD's, on the shapes of precision matrix that users bring.

It needs the "bench" extra. CHOLMOD is the one in the cvxopt wheel. That was built without METIS, so pymetis makes the
order, and CHOLMOD is handed it. MKL's PARDISO is timed too, if pypardiso is installed.
"""

import argparse
import importlib.util

import numpy as np
import pymetis
import scipy.sparse as sp
from cvxopt import cholmod, matrix, spmatrix
from scipy.spatial import Delaunay
from speed import paper_member, side_by_side
from tables import add_write_option, table
from threadpoolctl import threadpool_limits

import gmrf_enkf as ge
from gmrf_enkf.linalg._symbolic_analysis import analyse_pattern

models = ge.models


def car(*shape):
    return models.car(ge.lattice(shape), 0.9)


def on_mesh(count):
    points = np.random.default_rng(0).random((count, 2))
    return models.matern(ge.Graph.from_mesh(points, Delaunay(points).simplices), 0.2)


def over_time(steps, field):
    return models.separable(models.ar1(steps, 0.8), field).precision


def papers(size):
    field, _, obs = paper_member(size)
    return field.posterior(obs).precision


def with_main_effects(steps, field):
    """The posterior of an effect of time, an effect of space and their interaction, with a value at each pair."""
    times, count = models.ar1(steps, 0.8), len(field)
    model = models.stack({"time": times, "space": field, "both": models.separable(times, field)})
    H = {
        "time": sp.kron(sp.eye_array(steps), np.ones((count, 1))),
        "space": sp.kron(np.ones((steps, 1)), sp.eye_array(count)),
        "both": sp.eye_array(steps * count),
    }
    return model.posterior(ge.Observation(np.zeros(steps * count), H, std=1)).precision


SHAPES = {
    "The paper's posterior, 100×100": lambda: papers(100),
    "The paper's posterior, 300×300": lambda: papers(300),
    "Matérn, 300×300": lambda: models.matern(ge.lattice((300, 300)), 20).precision,
    "Matérn, a mesh of 30,000 nodes": lambda: on_mesh(30_000).precision,
    "CAR, 36³": lambda: car(36, 36, 36).precision,
    "Matérn, 24³": lambda: models.matern(ge.lattice((24, 24, 24)), 6).precision,
    "12 years by a mesh of 2,000": lambda: over_time(12, on_mesh(2000)),
    "180 days by a mesh of 140": lambda: over_time(180, on_mesh(140)),
    "520 weeks by 100 regions": lambda: over_time(520, car(10, 10)),
    "100 weeks, 100 regions and both": lambda: with_main_effects(100, car(10, 10)),
}


def metis_order(Q):
    edges = sp.csr_array(sp.triu(Q, 1) + sp.tril(Q, -1))
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0], int)


def beside_cholmod(Q, repeats):
    """Our entries, numeric time and whole time, each over the rival's. Also the seconds of our numeric factor."""
    lower, order = sp.tril(Q).tocoo(), metis_order(Q)
    A = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))

    def symbolic(permutation=None):
        cholmod.options["nmethods"] = 2 if permutation is None else 1  # 2 is AMD, and 1 takes the order as it is.
        return cholmod.symbolic(A) if permutation is None else cholmod.symbolic(A, p=matrix(permutation))

    ours, theirs = ge.linalg.cholesky(Q, workers=1), symbolic(order)
    whole = [lambda: ge.linalg.cholesky(Q, workers=1), lambda: cholmod.numeric(A, symbolic(metis_order(Q)))]
    flops = [analyse_pattern(Q, each).flops for each in ("degree", order)]
    if flops[0] < 20 * flops[1]:  # Otherwise AMD cannot be CHOLMOD's best, and would take long.
        whole.append(lambda: cholmod.numeric(A, symbolic()))
    with threadpool_limits(1):  # CHOLMOD has only now brought its own BLAS.
        numeric = side_by_side(lambda: ours.refactor(Q), lambda: cholmod.numeric(A, theirs), repeats=repeats)
        first, *rivals = side_by_side(*whole, repeats=repeats)
    return ours.nnz / analyse_pattern(Q, order).nnz, numeric[0] / numeric[1], first / min(rivals), numeric[0]


def beside_pardiso(Q, repeats):
    """Our numeric factor's time over PARDISO's, each under its own order."""
    from pypardiso import PyPardisoSolver

    upper, solver, ours = sp.csr_matrix(sp.triu(Q)), PyPardisoSolver(mtype=2), ge.linalg.cholesky(Q, workers=1)

    def phase(number):
        solver.set_phase(number)
        solver._call_pardiso(upper, np.zeros((Q.shape[0], 1)))  # noqa: SLF001  It has no public numeric phase.

    with threadpool_limits(1):
        phase(11)
        times = side_by_side(lambda: ours.refactor(Q), lambda: phase(22), repeats=repeats)
    solver.free_memory(everything=True)
    return times[0] / times[1]


def on_two_threads(Q, repeats):
    one, two = (ge.linalg.cholesky(Q, workers=count) for count in (1, 2))
    times = side_by_side(lambda: one.refactor(Q), lambda: two.refactor(Q), repeats=repeats)
    return times[0] / times[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    add_write_option(parser)
    repeats = parser.parse_args().repeats
    header = "Matrix", "Numeric (s)", "Entries", "Numeric", "Whole", "Numeric, over PARDISO's", "Two threads"
    with table("cholesky", *header) as row:
        for name, make in SHAPES.items():
            *ratios, seconds = beside_cholmod(Q := make(), repeats)
            pardiso = f"{beside_pardiso(Q, repeats):.2f}" if importlib.util.find_spec("pypardiso") else ""
            row(name, seconds, *(f"{each:.2f}" for each in ratios), pardiso, f"{on_two_threads(Q, repeats):.2f}×")
