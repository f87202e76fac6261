"""One analysis as each of its sizes grows tenfold. Expect neither the time nor the memory to grow much more.

The time includes finding the parents. The memory is the peak of NumPy's and numba's arrays above the input.
"""

import argparse
import tracemalloc
from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from speed import side_by_side
from tables import add_write_option, table
from threadpoolctl import threadpool_limits

import gmrf_enkf as ge


def on_lattice(nodes=10_000, members=25, observations=1000, entries=1):
    rng = np.random.default_rng(0)
    side = round(nodes**0.5)
    truth, *ensemble = 7 * ndimage.gaussian_filter(rng.standard_normal((members + 1, side, side)), (0, 2, 2))
    columns = rng.integers(side**2 - entries, size=(observations, 1)) + np.arange(entries)
    rows = np.full(columns.size, 1 / entries), columns.ravel(), entries * np.arange(observations + 1)
    H = sp.csr_array(rows, (observations, side**2))
    obs = ge.Observation(rng.normal(H @ truth.ravel(), 0.5), H, std=0.5)
    return partial(ge.lattice, (side, side)), np.array(ensemble), obs


def with_variables(count):
    rng = np.random.default_rng(0)
    common = rng.standard_normal((25, 400))
    ensemble = {f"v{number}": common + rng.standard_normal(common.shape) for number in range(count)}
    obs = ge.Observation.at([(5, 5)], [1.0], std=0.3, variable="v0")
    return lambda: ge.variables(dict.fromkeys(ensemble, ge.lattice((20, 20)))), ensemble, obs


def around_a_hub(leaves):
    rng = np.random.default_rng(0)
    ensemble = rng.standard_normal((25, leaves + 1)) + rng.standard_normal((25, 1))
    obs = ge.Observation.at(range(1, leaves, 10), ensemble[0, 1:leaves:10], std=0.3)
    return partial(ge.Graph.from_adjacency, nx.to_scipy_sparse_array(nx.star_graph(leaves))), ensemble, obs


SIZES = {
    "Nodes": (lambda size: on_lattice(nodes=size, observations=size // 10), 20_000),
    "Members": (lambda size: on_lattice(members=size), 25),
    "Observations": (lambda size: on_lattice(observations=size), 10_000),
    "Entries in a row of H": (lambda size: on_lattice(entries=size), 100),
    "Variables": (with_variables, 16),
    "A node's degree": (around_a_hub, 6000),
}


def analyse(make_graph, ensemble, obs):
    ge.EnKF(make_graph(), workers=1).analyse(ensemble, obs)


def peak(work):
    tracemalloc.start()
    work()
    found = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_write_option(parser)
    parser.parse_args()
    with table("scaling", "Size", "From", "Seconds", "Growth", "MiB", "Growth") as row, threadpool_limits(1):
        for name, (make, size) in SIZES.items():
            works = [partial(analyse, *make(each)) for each in (size, 10 * size)]
            small, large = side_by_side(*works, repeats=3)
            least, most = map(peak, works)
            times = f"{small:#.2g} to {large:#.2g}", f"{large / small:.1f}×"
            row(name, f"{size:,}", *times, f"{least:.0f} to {most:.0f}", f"{most / least:.1f}×")
