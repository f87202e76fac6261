"""Pickle the public objects that users keep, with the installed release: python samples.py FILE

The file is compressed, and holds a dict of two entries. "objects" maps each name to the bytes of one pickle, and
"expected" maps it to the plain values that `describe` gave. A later release must load each, and describe it alike.
"""

import lzma
import pickle
import sys

import networkx as nx
import numpy as np

import gmrf_enkf as ge


class OwnFilter(ge.EnKF):
    """A user's subclass, with an attribute of its own."""


def water():
    mask = np.ones((5, 6), bool)
    mask[2, 2] = False
    return ge.lattice(mask.shape, mask=mask, periodic=(False, True), spacing=(1, 2))


def objects():
    rng, grid = np.random.default_rng(0), water()
    parents, members = ge.Neighbourhood.nearest(grid, 3), rng.normal(size=(8, len(grid)))
    obs, own = ge.Observation.at([(0, 0), (3, 4), (1, 1)], [1.0, np.nan, -1.0], std=0.5), OwnFilter(parents)
    own.note = "mine"
    sigma = [np.arange(1.0, len(parents.parents(node)) + 2) for node in grid.nodes]
    found = {
        "lattice": grid,
        "points": ge.Graph.from_points(rng.uniform(-60, 60, (12, 2)), spherical=True),
        "network": ge.Graph.from_networkx(nx.path_graph("abcd")),
        "networkx": grid.to_networkx(),
        "neighbourhood": parents,
        "bounds": parents.bounds(),
        "blocks": ge.Block(3, 1, 1).blocks(grid),
        "observation by label": obs,
        "observation by mask": ge.Observation.at(np.eye(5, 6, 1, bool), np.arange(5.0), variance=2),
        "interpolation": ge.Observation.interpolate(grid, [[0.5, 1.5]], [3.0], std=1),
        "observation": ge.Observation([1.0, 2.0], rng.normal(size=(2, len(grid))), covariance=[[1, 0.5], [0.5, 2]]),
        "field": ge.GMRF(np.arange(4.0), np.eye(4) + 0.2, graph=nx.path_graph("abcd"), ordering=[3, 1, 0, 2]),
        "drawn model": ge.ConjugatePrior().fit(parents, members).draw(0, members[0], 0),
        "factor": ge.linalg.cholesky(np.eye(5) + 0.3 * np.eye(5, k=2) + 0.3 * np.eye(5, k=-2), ordering="band"),
        "adaptive regressions": ge.AdaptivePrior(leave_out=0.7).fit(parents, members),
        "conjugate regressions": ge.ConjugatePrior(2, np.linspace(1, 2, len(grid)), 0.1, sigma).fit(parents, members),
        "settings": [ge.AdaptivePrior(leave_out=0), ge.ConjugatePrior(1, 2), ge.Whitened(tol=1e-3), ge.Stochastic()],
        "partition": ge.Block(partition=[grid.nodes[:9], grid.nodes[9:]]),
        "comparison": ge.compare({"three": parents}, members),
        "default filter": ge.EnKF(grid, workers=1),
        "filter": ge.EnKF(parents, prior=ge.AdaptivePrior(leave_out=1), update=ge.Block(size=3), inflation=1.1),
        "paper's filter": ge.EnKF(parents, prior=ge.ConjugatePrior(), update=ge.Optimal(), gibbs_iterations=3),
        "own filter": own,
        "analysis": ge.EnKF(grid).analyse(members, obs, rng=0),
        "LETKF": ge.gallery.LETKF(grid, 2, inflation=1.1),
        "linear problem": ge.gallery.paper_linear(3, 3, 2, rng=0),
        "non-linear problem": ge.gallery.paper_nonlinear(3, 3, 2, rng=0),
        "snapshot problem": ge.gallery.snapshot_test(grid, members, 3, rng=0),
        "Lorenz-96": ge.gallery.lorenz96(3, 2, size=5, rng=0),
        "marginals": next(ge.gallery.kalman_filter(ge.gallery.paper_linear(2, 3, 2, rng=0))),
        "snapshots": ge.gallery.Snapshots(grid, members[:2], np.arange(5.0), np.arange(6.0)),
    }
    return {**found, **later_objects(grid, members, obs)} if hasattr(ge, "variables") else found


def later_objects(grid, members, obs):
    """What the first release lacked."""
    import pandas as pd
    import xarray as xr

    mesh = ge.Graph.from_mesh([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [2, 1]], [[0, 1, 2], [1, 2, 3], [1, 4, 5, 3]])
    places = {"lat": np.arange(5.0), "lon": np.arange(0, 360, 60.0)}
    array = xr.DataArray(grid.to_grid(members), places, ("member", "lat", "lon"))
    state, joint = ge.variables({"h": grid, "u": grid, "drag": None}), np.hstack([members, members**2, members[:, :1]])
    table = pd.DataFrame(np.eye(3) + 0.1, list("abc"), list("abc"))
    edited = grid.to_networkx()
    edited.edges[(0, 0), (0, 1)].update(length=7.0, weight=3.0)
    wall = ge.lattice((4, 4), mask=np.arange(16).reshape(4, 4) % 4 != [[1], [1], [1], [9]])
    seen = ge.Observation.at((array[0] > 1).transpose(), np.arange(int((array[0] > 1).sum())), std=1)
    running = ge.EnKF(grid, inflation="adaptive")
    running.analyse(members / 10, obs, step=3)
    return {
        "mesh": mesh,
        "sphere": ge.Graph.from_xarray(array),
        "edited lattice": ge.Graph.from_networkx(edited),
        "stations": ge.Graph.from_points(
            pd.DataFrame({"lat": [1, 2, 4], "lon": [9, 7, 8]}, list("xyz")), spherical=True
        ),
        "variables": state,
        "detours": ge.Neighbourhood.nearest(wall, 5, distance="path"),
        "learnt": ge.Neighbourhood.learn(grid, members, 2),
        "labelled mask": seen.on(ge.Graph.from_xarray(array)),
        "labelled values": ge.Observation(array[0].fillna(0)[::-1], np.diag(grid.mask.ravel() + 1e-9), std=1),
        "one variable": ge.Observation.at([(0, 1)], [2.0], std=1, variable="u"),
        "non-linear": ge.Observation.nonlinear([0.5, 1.0], members[:, :2] ** 2, [(0, 0), None], std=0.5),
        "intrinsic field": ge.models.icar(mesh),
        "labelled field": ge.GMRF(pd.Series([3.0, 1, 2], list("cab")), table).constrain([1, 1, 0], 2),
        "fitted model": ge.POMM.fit(ge.Neighbourhood.nearest(grid, 3), array),
        "labelled factor": ge.linalg.cholesky(table),
        "joint regressions": ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(state, 3), joint),
        "held-out comparison": ge.compare({"two": ge.Neighbourhood.nearest(grid, 2)}, members, obs=obs),
        "tiled filter": ge.EnKF(grid, tiles=ge.Tiles(3, 2), bounds=(-9, None), screen=5, inflation="adaptive"),
        "filter by variable": ge.EnKF(state, inflation={"u": 1.2}),
        "filter in a run": running,
        "bounded filter": ge.EnKF(state, bounds={"u": (0, 0 * array[0].fillna(0) + 50)}),
        "joint analysis": ge.EnKF(state, inflation="adaptive").analyse(
            joint, ge.Observation.at([("h", (0, 0))], [3.0], std=0.1), rng=0
        ),
        "Kuramoto-Sivashinsky": ge.gallery.kuramoto_sivashinsky(1, 1, rng=0),
        "turbulence": ge.gallery.turbulence(16, 1, 1, rng=0),
    }


def describe(thing):
    """A list of arrays and texts that a user would notice a change in."""
    if isinstance(thing, nx.Graph):
        return describe(ge.Graph.from_networkx(thing))
    if isinstance(thing, ge.Graph):
        g = thing.to_networkx()
        record = repr((isinstance(thing, ge.Lattice), thing.nodes, thing.spherical, getattr(thing, "periodic", None)))
        return [record, nx.to_numpy_array(g, weight="length"), thing.coordinates]
    if isinstance(thing, ge.Neighbourhood):
        detours = [ratio for *_, ratio in thing.to_networkx().edges(data="detour", default=1)]
        return [repr([thing.parents(node) for node in thing.order]), np.array(detours), *describe(thing.graph)]
    if isinstance(thing, ge.Observation):
        return [thing.values, thing.precision.toarray(), thing.variance, repr(thing), _operator(thing)]
    if isinstance(thing, ge.GMRF):
        numbers = thing.mean, thing.variances(), thing.precision.toarray(), thing.sample(2, 0)
        return [type(thing).__name__, *numbers, *describe(thing.graph)]
    if isinstance(thing, ge.linalg.Cholesky):
        return [thing.L.toarray(), thing.permutation, thing.solve(np.arange(thing.shape[0]))]
    if isinstance(thing, ge.priors.Regressions):
        drawn = thing.draw(1, np.zeros(59 if thing.learnt and "variable" in thing.learnt[0].settings else 29), 0)
        return [thing.log_marginal_likelihood(), repr(thing.learnt), *describe(drawn)]
    if isinstance(thing, ge.EnKF):
        kinds = type(thing).__name__, repr(thing.prior), type(thing.update).__name__, vars(thing).get("note")
        settings = thing.inflation, thing.workers, getattr(thing, "screen", None), getattr(thing, "tiles", None)
        members = np.random.default_rng(1).uniform(size=(8, len(thing.graph)))
        analysis = thing.analyse(members, ge.Observation.at(thing.graph.nodes[:1], [0.5], std=1), rng=0)
        return [repr((kinds, settings, analysis.ensemble.shape)), *describe(thing.graph)]
    if isinstance(thing, ge.Analysis):
        found = thing.diagnostics
        numbers = thing.ensemble, thing.mean, thing.std, found.innovations, getattr(thing, "inflation", None)
        return [*numbers, found.spread_ratio, repr((found.prior, found.seconds, list(getattr(found, "variables", ()))))]
    if isinstance(thing, ge.gallery.LETKF):
        members = np.random.default_rng(1).normal(size=(8, len(thing.graph)))
        return [thing.analyse(members, ge.Observation.at([(0, 0)], [0.5], std=1))]
    if isinstance(thing, ge.gallery.Problem):
        return [thing.truth, thing.forecast(thing.ensemble, 1), thing.observations[0].values, repr(thing)]
    if isinstance(thing, ge.gallery.Snapshots):
        return [*thing[1:], *describe(thing.graph)]
    if isinstance(thing, ge.Block):
        return [repr(thing), repr(thing.partition)]
    if isinstance(thing, ge.design.Comparison):
        return [repr([(name, _costs(design), getattr(design, "crps", None)) for name, design in thing.items()])]
    return [repr(thing)]


def _costs(design):
    return design.edges, design.entries, design.bandwidth, design.fill, design.log_likelihood


def _operator(obs):
    grid = water()
    if "non-linear" in repr(obs):
        return None
    try:
        return obs.on(grid).H.toarray()
    except ValueError as error:
        return (
            obs.on(ge.variables({"h": grid, "u": grid})).H.toarray() if "variables" in str(error) else obs.H.toarray()
        )


if __name__ == "__main__":
    import samples  # Under this name, a test can find the subclass again.

    found = samples.objects()
    stored = {name: pickle.dumps(thing) for name, thing in found.items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({"objects": stored, "expected": {name: describe(thing) for name, thing in found.items()}}, file)
