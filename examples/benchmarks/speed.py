"""Our time beside the peers', in one run, on one thread unless a row says otherwise, and after warm-up.

It needs the "bench" extra, and Python 3.12 or later for graphite-maps.
Peak memory is measured in a new process for each size, on Linux and macOS.
"""

import argparse
import contextlib
import importlib.util
import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import dense_paper
import numpy as np
import scipy.sparse as sp
import serial_filter
from accuracy import ONCE, tuned
from scipy import ndimage
from tables import add_write_option, table
from threadpoolctl import threadpool_limits

import gmrf_enkf as ge
from gmrf_enkf._runtime._threads import use_workers

SMALL_ANALYSIS = """
import numpy as np, gmrf_enkf as ge
ensemble = np.random.default_rng(0).standard_normal((10, 100))
ge.EnKF(ge.lattice((10, 10)), update=ge.{}()).analyse(ensemble, ge.Observation.at([(3, 3)], [1], std=1))
"""


def side_by_side(*works, repeats=5):
    """The least time of each, from rounds in which they take turns, so that a noisy moment hits all alike."""
    times = np.zeros((repeats, len(works)))
    for repeat, column in np.ndindex(times.shape):
        began = time.perf_counter()
        works[column]()
        times[repeat, column] = time.perf_counter() - began
    return times.min(axis=0).tolist()


def paper_member(size):
    """A field drawn as the paper draws it, a member, and the observation."""
    p = ge.gallery.paper_linear(size, steps=1, rng=0)
    fitted = ge.ConjugatePrior().fit(ge.Neighbourhood.from_stencil(p.graph, ge.stencils.TEN), p.ensemble)
    return fitted.draw(0, p.ensemble[1:].mean(axis=0), rng=0), p.ensemble[0], p.observations[0]


def updates():
    def work(update, member):
        update.apply(*member)
        return lambda: update.apply(*member)

    member, larger = paper_member(100), paper_member(200)
    blocks = [tuple(map(member[0].graph.indices, sets)) for sets in ge.Block().blocks(member[0].graph)]
    works = work(ge.Optimal(), member), work(ge.Block(), member), work(ge.Block(), larger)
    with threadpool_limits(1), use_workers(1):
        dense, optimal, block, large = side_by_side(
            lambda: dense_paper.block_update(*member, blocks), *works, repeats=5
        )
    with table("updates", "Update", "Seconds", "Beside") as row:
        row("Dense block update, 100×100", dense, "")
        row("`Optimal`, 100×100", optimal, f"{dense / optimal:.1f}× faster")
        row("`Block`, 100×100", block, f"{dense / block:.1f}× faster")
        row("`Block`, 200×200", large, f"{large / block:.1f}× the time, for 4× the blocks")


def ocean(seed):
    """A smooth 129×129 field, of which 300 nodes are observed."""
    fields = ndimage.gaussian_filter(np.random.default_rng(1000 + seed).standard_normal((26, 129, 129)), (0, 4, 4))
    return ge.gallery.snapshot_test(ge.lattice((129, 129)), fields, observed=300 / 129**2, rng=seed)


def graphite(p):
    import networkx as nx
    from graphite_maps.enif import EnIF

    graph, obs = nx.convert_node_labels_to_integers(nx.grid_2d_graph(*p.graph.shape)), p.observations[0]
    with contextlib.redirect_stderr(io.StringIO()):
        enif = EnIF(Graph_u=graph, Prec_eps=sp.csc_array(obs.precision), H=sp.csc_array(obs.H))
        enif.fit(p.ensemble)
        return enif.transport(p.ensemble, (obs.H @ p.ensemble.T).T, obs.values, seed=0)


def beside_peers(row, name, problems, radius):
    """The peers' radii and inflations are tuned on these very problems."""

    def default(p):
        return ge.EnKF(ge.lattice(p.graph.shape), workers=1).analyse(p.ensemble, p.observations[0], rng=0).ensemble

    def letkf(p, **settings):
        return ge.gallery.LETKF(p.graph, **settings).analyse(p.ensemble, p.observations[0])

    def serial(p, **settings):
        return serial_filter.analyse(p.graph, p.ensemble, p.observations[0], **settings)

    def crps(run):
        return np.mean([ge.scores.crps(run(p), p.truth[0]) for p in problems])

    def best(run):
        _, reach, inflation = tuned(lambda make: crps(partial(run, **make.keywords)), ONCE, radius, 1.05)
        return partial(run, radius=reach, inflation=inflation)

    peers = {"the gallery's LETKF": best(letkf), "a compiled serial filter": best(serial)}
    if importlib.util.find_spec("graphite_maps"):
        peers["graphite-maps"] = graphite
    skill, p = crps(default), problems[0]
    again = partial(ge.EnKF(p.graph, workers=1).analyse, p.ensemble, p.observations[0], rng=0)
    later, first, *others = side_by_side(again, *(partial(run, p) for run in (default, *peers.values())), repeats=9)
    for (peer, run), seconds in zip(peers.items(), others, strict=True):
        ratios = (f"{ratio:.2f}" for ratio in (first / seconds, later / seconds, skill / crps(run)))
        row(name, peer, seconds, *ratios)


def two_variables():
    """A small state on 2×19×30 with 8 members, of which every third cell along both axes is observed."""
    rng, grid, seen = np.random.default_rng(0), ge.lattice((2, 19, 30)), np.zeros((2, 19, 30), bool)
    a, b = 5 * ndimage.gaussian_filter(rng.standard_normal((2, 9, *grid.shape)), (0, 0, 0.5, 1, 1))
    fields, seen[:, 1::3, 1::3] = {"z": a, "t": 0.6 * a + 0.8 * b}, True
    obs = [ge.Observation.at(seen, rng.normal(x[0][seen], 0.5), std=0.5, variable=name) for name, x in fields.items()]
    return ge.variables({"z": grid, "t": grid}), {name: x[1:] for name, x in fields.items()}, obs


def analysis():
    p = ge.gallery.lorenz96(20, 100, rng=0)
    *_, last = ge.EnKF(p.graph).run(p.ensemble, p.forecast, p.observations[:-1], rng=0)
    small = {
        "Lorenz-96": (17, p.graph, p.forecast(last.ensemble, 99), p.observations[-1]),
        "Two variables": (1.5, *two_variables()),
    }

    header = "Work", "Peer", "Peer's (s)", "Our first analysis, over that", "A later one", "CRPS over the peer's"
    with table("analysis", *header) as row, threadpool_limits(1):
        beside_peers(row, "The paper's field", [ge.gallery.paper_linear(steps=1, rng=seed) for seed in range(3)], 3)
        beside_peers(row, "Ocean-like", [ocean(seed) for seed in range(3)], 8)
        for name, (radius, graph, *given) in small.items():
            filters = ge.EnKF(graph, workers=1), ge.gallery.LETKF(graph, radius)
            ours, theirs = side_by_side(*(partial(each.analyse, *given) for each in filters), repeats=50)
            row(name, "the gallery's LETKF", theirs, "", f"{ours / theirs:.2f}", "")


def growth():
    """Later analyses of the paper's example. Its non-linear twin starts alike, and holds no covariance."""

    def work(size, members=25):
        p = ge.gallery.paper_nonlinear(size, members, steps=1, rng=0)
        return partial(ge.EnKF(p.graph, workers=1).analyse, p.ensemble, p.observations[0])

    with table("growth", "From", "To", "Seconds", "Growth") as row:
        for names, works in {
            ("25 members on 60×60", "250"): ((60,), (60, 250)),
            ("100×100", "316×316"): ((100,), (316,)),
            ("316×316", "1000×1000"): ((316,), (1000,)),
        }.items():
            small, large = side_by_side(*(work(*each) for each in works), repeats=4)
            row(*names, f"{small:#.3g} to {large:#.3g}", f"{large / small:.1f}×")


@cache
def one_threaded():
    p = ge.gallery.paper_linear(316, steps=1, rng=0)
    return partial(ge.EnKF(p.graph, workers=1).analyse, p.ensemble, p.observations[0], rng=0)


def analyse_alone(_):
    one_threaded()()


def threads():
    """The last row has nothing serial in it, so it shows the most that this machine's two cores give."""
    p = ge.gallery.paper_linear(316, steps=1, rng=0)
    with table("threads", "316×316", "One thread (s)", "Two (s)", "Speed-up") as row:
        for name, tiles in (("Whole", None), ("`Tiles(79, 6)`", ge.Tiles(79, 6))):
            filters = [ge.EnKF(p.graph, workers=workers, tiles=tiles) for workers in (1, 2)]
            works = (partial(enkf.analyse, p.ensemble, p.observations[0], rng=0) for enkf in filters)
            one, two = side_by_side(*works, repeats=9)
            row(name, one, two, f"{one / two:.2f}×")
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            one, two = side_by_side(*(lambda n=n: list(pool.map(analyse_alone, range(n))) for n in (1, 2)), repeats=9)
        row("Separate analyses, a process each", one, two / 2, f"{2 * one / two:.2f}×")


def measure(shape, tiles):
    """In a new process: the seconds with the graph, the Krylov steps, and the peak memory before and after."""
    import resource

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)

    def problem(shape):
        if len(shape) == 2:
            p = ge.gallery.paper_nonlinear(shape[0], steps=1, rng=0)
            return p.ensemble, p.observations[0]
        rng = np.random.default_rng(0)
        fields = [ndimage.gaussian_filter(rng.standard_normal(shape), 1.5) for _ in range(26)]
        p = ge.gallery.snapshot_test(ge.lattice(shape), fields, rng=rng)
        return p.ensemble, p.observations[0]

    ge.EnKF(ge.lattice((8,) * len(shape))).analyse(*problem((8,) * len(shape)))
    idle, data, began = peak(), problem(shape), time.perf_counter()
    found = ge.EnKF(ge.lattice(shape), workers=2, tiles=tiles).analyse(*data, rng=0)
    return time.perf_counter() - began, found.diagnostics.solver_steps, idle, peak()


def in_new_process(*arguments):
    """A spawned process would inherit this one's peak memory; a fork server's child does not."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(measure, *arguments).result()


def scale():
    in_new_process((160, 160), None)  # This compiles the kernels.
    with table("scale", "Lattice", "Tiles", "Seconds", "Krylov steps", "Peak (GiB)", "Above idle") as row:
        for shape, tiles in (
            ((100, 100), None),
            ((316, 316), None),
            ((1000, 1000), None),
            ((1000, 1000), ge.Tiles(125, 6)),
            ((100, 100, 50), None),
        ):
            seconds, steps, idle, peak = in_new_process(shape, tiles)
            cut = f"{tiles.size} and {tiles.halo}" if tiles else ""
            row("×".join(map(str, shape)), cut, f"{seconds:.1f}", steps, f"{peak:.2f}", f"{peak - idle:.2f}")


def start():
    def process(folder, update):
        command, environment = (
            [sys.executable, "-c", SMALL_ANALYSIS.format(update)],
            {**os.environ, "NUMBA_CACHE_DIR": folder},
        )
        return lambda: subprocess.run(command, env=environment, check=True, capture_output=True)

    with table("start", "Work", "Seconds") as row:
        with tempfile.TemporaryDirectory() as folder:
            row("First small analysis, with compilation", *side_by_side(process(folder, "Whitened"), repeats=1))
            row(
                "Then the first `Optimal`, which compiles the Cholesky",
                *side_by_side(process(folder, "Optimal"), repeats=1),
            )
            row(
                "A new process imports the package and runs a small analysis",
                *side_by_side(process(folder, "Whitened")),
            )
        ge.Neighbourhood.nearest(ge.lattice((9, 9)), 12)
        million = side_by_side(lambda: ge.Neighbourhood.nearest(ge.lattice((1000, 1000)), 12).pattern(), repeats=1)
        row("A 1000×1000 lattice, its max-min order, its parents and its pattern, on all cores", *million)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (updates, analysis, growth, threads, start, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    add_write_option(parser)
    for name in parser.parse_args().only:
        parts[name]()
