"""Seeded results over all features, for checking that a restructuring changes no bit.

Run `python tests/seeded.py FILE` before the change, which records the results, and again after it, which names those
that differ. Results depend on the machine and on the packages' versions, so no record is committed.
"""

import pickle
import sys
import warnings
from pathlib import Path

import dask.array as da
import networkx as nx
import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.spatial import Delaunay

import gmrf_enkf as ge


def graphs(rng):
    points, mask = rng.random((150, 2)), np.ones((12, 14), bool)
    mask[3:, 6] = False
    globe = xr.DataArray(np.ones((8, 12)), {"lat": np.linspace(-70, 70, 8), "lon": np.arange(0, 360, 30.0)})
    curved = np.stack(np.meshgrid(np.arange(10.0), np.arange(12.0), indexing="ij"), axis=-1)
    return {
        "plain": ge.lattice((12, 14)),
        "barrier": ge.lattice(mask.shape, mask=mask, periodic=(True, False), spacing=(1, 2)),
        "volume": ge.lattice((4, 6, 7)),
        "curved": ge.lattice((10, 12), coordinates=curved + 0.1 * np.sin(curved[..., ::-1]), periodic=(False, True)),
        "globe": ge.Graph.from_xarray(globe),
        "points": ge.Graph.from_points(points),
        "stations": ge.Graph.from_points(points * [360, 120] - [0, 60], spherical=True),
        "mesh": ge.Graph.from_mesh(points, Delaunay(points).simplices),
        "network": ge.Graph.from_networkx(nx.connected_watts_strogatz_graph(120, 4, 0.1, seed=0)),
    }


def on_a_graph(graph, rng):
    field = ge.models.car(graph, 0.99)
    members, nodes = field.sample(12, rng), graph.nodes[::5]
    obs = ge.Observation.at(nodes, rng.normal(size=len(nodes)), std=0.3)
    bent = ge.Observation.nonlinear(obs.values, lambda x: np.tanh(x[:, ::5]), nodes, std=0.3)
    design, learnt = ge.Neighbourhood.nearest(graph, 4), ge.Neighbourhood.learn(graph, members, 3)
    tiles = ge.Tiles(6, 3) if isinstance(graph, ge.Lattice) else ge.Tiles(60, 3)
    filters = {
        "default": ge.EnKF(graph),
        "controls": ge.EnKF(graph, inflation="adaptive", screen=2, bounds=(members.min(), None)),
        "paper": ge.EnKF(design, prior=ge.ConjugatePrior(2, 1, 0, 0.1), update=ge.Optimal()),
        "block": ge.EnKF(design, update=ge.Block(tiles.size, 1, 1), gibbs_iterations=2),
        "stochastic": ge.EnKF(learnt, update=ge.Stochastic(), inflation=1.1),
        "tiles": ge.EnKF(design, tiles=tiles),
    }
    for name, enkf in filters.items():
        yield name, enkf.analyse(members, obs, rng=1).ensemble
    yield "non-linear", ge.EnKF(graph).analyse(members, bent, rng=1, iterations=2).ensemble
    yield "chunks", ge.EnKF(graph, tiles=tiles).analyse(da.from_array(members), obs, rng=1).ensemble.compute()
    yield "compare", [(d.fill, d.log_likelihood, d.crps) for d in ge.compare({"a": design}, members, obs=obs).values()]
    yield "fit", ge.POMM.fit(design, members).sample(2, 0)
    yield "posterior", ge.models.icar(graph, scaled=True).posterior(obs).variances()
    yield "evidence", field.condition(graph.nodes[1:3], [0, 1]).log_evidence(obs)
    yield "marginal", field.constrain(np.ones(len(graph))).marginal(nodes).precision.toarray()
    state = ge.variables({"a": graph, "b": graph, "c": None})
    joint = {"a": members, "b": members @ graph.adjacency() + field.sample(12, rng), "c": members[:, 0]}
    seen = ge.Observation.at(nodes, obs.values, std=0.3, variable="b")
    yield "variables", np.column_stack([*ge.EnKF(state).analyse(joint, seen, rng=1).ensemble.values()])
    if graph.coordinates is not None:
        places = 0.9 * graph.coordinates[:-1:7] + 0.1 * graph.coordinates[1::7]
        yield "H", ge.Observation.interpolate(graph, places, places[:, 0], std=1, outside="drop").H.toarray()
        yield "LETKF", ge.gallery.LETKF(graph, 0.3 * np.ptp(graph.coordinates)).analyse(members, obs)
        vecchia = ge.POMM.from_covariance(design, lambda a, b: np.exp(-np.linalg.norm(a - b, axis=-1)))
        yield "Vecchia", vecchia.variances()


def in_the_filter(rng):
    grid, gauges = ge.lattice((12, 12)), np.eye(144)[::5]
    for kind, transform in ("rain", None), ("rain", "censored"), ("log-normal", "log"), ("storm", None):
        truth, *members = ge.gallery.awkward_fields(kind, 12, rng=0)
        for name, H in ("points", gauges), ("differences", gauges - np.roll(gauges, 1, axis=1)):
            analysis = ge.EnKF(grid, transform=transform).analyse(members, ge.Observation(H @ truth, H, std=0.2))
            yield f"{kind}, {transform}, {name}", analysis.ensemble
    truth, *members = states = ge.gallery.awkward_fields("gaussian", 12, rng=0)
    obs, total = ge.Observation(gauges @ truth, gauges, std=0.3), ge.Observation(truth.sum(), np.ones(144), std=1e-5)
    for name, enkf in ("whole", ge.EnKF(grid)), ("tiles", ge.EnKF(grid, tiles=ge.Tiles(6, 3))):
        yield f"archive, {name}", enkf.analyse(members[:6], obs, archive=members[6:]).ensemble
        counts = ge.Observation.poisson(rng.poisson(5 * np.exp(gauges @ truth)), gauges, exposure=5)
        yield f"counts, {name}", enkf.analyse(members, counts).ensemble
    yield "total", ge.EnKF(grid).analyse(members, [obs, total]).table["std"]
    yield "sampler", ge.EnKF(grid, "gibbs", inflation="adaptive").analyse(np.divide(members, 3), obs, rng=0).ensemble
    mixed = {"a": members, "b": ge.gallery.awkward_fields("storm", 12, rng=1)[1:], "c": states[1:].mean(axis=1)}
    both = [ge.Observation(3 * obs.values, gauges, std=0.3, variable=name) for name in "ab"]
    for inflation in "adaptive", {"a": 1.1}:
        enkf = ge.EnKF(ge.variables({"a": grid, "b": grid, "c": None}), inflation=inflation, screen=np.inf)
        yield f"mixed, {inflation}", np.column_stack([*enkf.analyse(mixed, both).ensemble.values()])
    history = ge.Observation.nonlinear(np.tanh(obs.values), lambda x: np.tanh(x[:, ::5]), grid.nodes[::5], std=0.05)
    yield "history", ge.HistoryMatch(ge.EnKF(grid), members, history, rng=0).run().ensemble


def in_statistics(rng):
    places, grid = rng.random((80, 2)), ge.lattice((6, 6))
    model = ge.krige(places, np.sin(4 * places.sum(axis=1)) + 0.1 * rng.normal(size=80))
    yield "krige", model.predict(places[:5] + 0.01)
    field = ge.models.stack({"level": ge.models.iid(1, 3), "space": ge.models.icar(grid)})
    counts = ge.Observation.poisson(rng.poisson(4, 36), {"level": np.ones(36), "space": np.eye(36)})
    yield "Laplace", [*field.posterior(counts).mean, field.log_evidence(counts)]
    yield "held out", field.leave_one_out(counts)
    noisy = ge.Observation(ge.models.car(grid, 0.9).sample(rng=rng), np.eye(36), std=0.1)
    yield "maximum", ge.fit(lambda std: (ge.models.iid(36, std), noisy), {"std": 1.0}).log_evidence


def results():
    rng = np.random.default_rng(0)
    found = graphs(rng)
    for name, graph in found.items():
        yield from ((f"{name}: {feature}", value) for feature, value in on_a_graph(graph, rng))
    for name in ("barrier", "globe", "mesh"):
        yield (
            f"{name}: Matérn",
            ge.models.separable(ge.models.ar1(2, 0.5), ge.models.matern(found[name], 1)).sample(1, 0),
        )
    yield from in_the_filter(rng)
    yield from in_statistics(rng)
    p = ge.gallery.lorenz96(10, 20, forcing=7, rng=0)
    *_, last = ge.EnKF(p.graph, inflation="adaptive").run(p.ensemble, p.forecast, p.observations, rng=0)
    yield "run", np.append(last.ensemble, [*last.inflation, ge.scores.crps(last.ensemble, p.truth[-1])])
    noise = sp.diags_array([-0.4, 1, -0.4], offsets=[-1, 0, 1], shape=(40, 40))
    yield (
        "correlated",
        ge.EnKF(p.graph).analyse(p.ensemble, ge.Observation(p.truth[0], np.eye(40), precision=noise), rng=0).mean,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record, now = Path(sys.argv[1]), {name: np.asarray(value).tobytes() for name, value in results()}
    if not record.exists():
        record.write_bytes(pickle.dumps(now))
    changed = [name for name, value in pickle.loads(record.read_bytes()).items() if now[name] != value]
    print(f"{len(changed)} of {len(now)} results differ from the record", *changed, sep="\n")
    sys.exit(bool(changed))
