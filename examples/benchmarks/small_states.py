"""The time of an analysis of a small network with several variables, beside a serial square-root filter in NumPy.

The rival's taper is made beforehand, so its time does not depend on its radius.
"""

import argparse
from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from speed import side_by_side
from tables import add_write_option, table
from threadpoolctl import threadpool_limits

import gmrf_enkf as ge


def network(count, loops, rng):
    """Return the shortest tree through random places, with a further short link at some of them, and the places."""
    places = rng.random((count, 2))
    distances = cdist(places, places)
    graph = nx.from_scipy_sparse_array(minimum_spanning_tree(distances), edge_attribute="length")
    for node in range(loops):
        other = int(np.argsort(distances[node])[3])
        graph.add_edge(node, other, length=distances[node, other])
    nx.set_node_attributes(graph, dict(enumerate(places)), "pos")
    return graph, places


def smooth_draws(places, shape, rng):
    """Draw fields with an exponential covariance, along the last axis."""
    return rng.standard_normal((*shape, len(places))) @ np.linalg.cholesky(np.exp(-cdist(places, places) / 0.3)).T


def river(rng):
    """Return the log of the runoff in 400 reaches, and of the flow that it adds up to downstream."""
    graph, places = network(400, 0, rng)
    drains_through = np.zeros((400, 400))
    for reach, path in nx.shortest_path(graph, 0).items():
        drains_through[reach, path] = 1
    runoff, rain = 0.5 * smooth_draws(places, (2, 41), rng)
    flow = np.log(np.exp(runoff + 0.3 * rain) @ drains_through)
    return dict.fromkeys(("flow", "runoff"), (graph, places)), {"flow": flow, "runoff": runoff}


def regions(rng):
    """Return six variables in 80 regions, which share three causes."""
    graph, places = network(80, 80, rng)
    causes = smooth_draws(places, (3, 61), rng)
    fields = {
        name: np.tensordot(rng.standard_normal(3), causes, 1) + 0.3 * smooth_draws(places, (61,), rng)
        for name in ("cases", "S", "E", "I", "R", "rate")
    }
    return dict.fromkeys(fields, (graph, places)), fields


def pipes(rng):
    """Return the heads, demands, flows and conductances of 1,000 junctions that the first of them feeds."""
    graph, places = network(1000, 150, rng)
    middles = places[np.array(graph.edges)].mean(axis=1)
    ends = nx.incidence_matrix(graph, oriented=True)
    demand, conductance = 0.3 * smooth_draws(places, (41,), rng), 0.2 * smooth_draws(middles, (41,), rng)
    head = np.zeros_like(demand)
    for member, own in enumerate(np.exp(conductance)):
        laplacian = sp.csc_array(ends @ sp.diags_array(own) @ ends.T)
        head[member, 1:] = sp.linalg.spsolve(laplacian[1:, 1:], -np.exp(demand[member, 1:]))
    fields = {"head": head, "demand": demand, "flow": -np.exp(conductance) * (head @ ends), "conductance": conductance}
    nodes, edges = (graph, places), (ge.line_graph(graph), middles)
    return {"head": nodes, "demand": nodes, "flow": edges, "conductance": edges}, fields


def serial(members, columns, values, variances, tapers):
    mean = members.mean(axis=0)
    anomalies = members - mean
    for column, value, variance, taper in zip(columns, values, variances, tapers, strict=True):
        seen = anomalies[:, column].copy()
        total = seen @ seen / (len(seen) - 1) + variance
        gain = taper * (seen @ anomalies) / ((len(seen) - 1) * total)
        mean = mean + gain * (value - mean[column])
        anomalies -= np.outer(seen, gain / (1 + np.sqrt(variance / total)))
    return mean + anomalies


def seconds(make, observed):
    """Return our time and the rival's. The first variable is observed at so many nodes, and the first draw is true."""
    rng = np.random.default_rng(0)
    parts, fields = make(rng)
    name, first = next(iter(fields.items()))
    nodes = rng.choice(np.flatnonzero(first.std(axis=0)), observed, replace=False)
    std = 0.3 * first[:, nodes].std(axis=0)
    values = rng.normal(first[0, nodes], std)
    enkf = ge.EnKF(ge.variables({key: graph for key, (graph, _) in parts.items()}), workers=1)
    ensemble = {key: field[1:] for key, field in fields.items()}
    ours = partial(enkf.analyse, ensemble, ge.Observation.at(nodes, values, std=std, variable=name))
    places = np.vstack([own for _, own in parts.values()])
    tapers = ge.gallery.gaspari_cohn(cdist(places[nodes], places), 0.3)
    theirs = partial(serial, np.hstack(list(ensemble.values())), nodes, values, std**2, tapers)
    return side_by_side(ours, theirs, repeats=20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_write_option(parser)
    parser.parse_args()
    cases = {
        "A river: 2 variables in 400 reaches, 40 members": (river, 40),
        "6 variables in 80 regions, 60 members": (regions, 64),
        "Pipes: 4 variables on 1,000 junctions and their pipes, 40 members": (pipes, 34),
    }
    header = "State", "Values", "Ours (ms)", "Over the serial filter's"
    with table("small states", *header) as row, threadpool_limits(1):
        for title, (make, observed) in cases.items():
            ours, theirs = seconds(make, observed)
            row(title, observed, f"{1000 * ours:.0f}", f"{ours / theirs:.0f}")
