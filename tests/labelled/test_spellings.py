"""Shuffling, respelling or restating labelled input gives the same result at every public entry, or a ValueError."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import gmrf_enkf as ge
from gmrf_enkf import Observation

COUNT = 12
_rng = np.random.default_rng(0)
STATES = _rng.normal(size=(21, COUNT)).cumsum(axis=1)
VALUES, NOISE, POINTS = STATES[0], _rng.uniform(0.5, 1, COUNT), _rng.uniform(0, 10, (COUNT, 2))
OPERATOR = _rng.random((COUNT, COUNT))
Q = np.diag(3 + NOISE) - np.eye(COUNT, k=1) - np.eye(COUNT, k=-1)
LABELS = {
    "names": [f"Well{number}" for number in range(COUNT)],
    "codes": [f"06{2 * number + 1:03}" for number in range(COUNT)],
    "ids": list(range(1, COUNT + 1)),
    "permuted": _rng.permutation(COUNT).tolist(),
}


class Writer:
    """Makes labelled arguments. Given a generator, each gets an order and a spelling of its own."""

    def __init__(self, labels, rng=None):
        self.labels, self.rng = labels, rng
        self.graph = nx.path_graph(labels)

    def _axis(self):
        if self.rng is None:
            return np.arange(COUNT), self.labels
        order = self.rng.permutation(COUNT)
        ways = [str.upper, str.lower, str] if self.labels is LABELS["names"] else [int, float, "{:0>7}".format]
        spell = ways[self.rng.integers(3)]
        return order, [spell(self.labels[i]) for i in order]

    def vector(self, values):
        order, labels = self._axis()
        if self.rng is not None and self.rng.random() < 0.3:
            return xr.DataArray(values[order], {"site": labels})
        return pd.Series(values[order], labels)

    def rows(self, values, columns=None):
        order, labels = self._axis()
        return pd.DataFrame(values[order], labels, columns)

    def matrix(self, values):
        order, labels = self._axis()
        return self.rows(values[:, order], labels)

    def members(self):
        return self.rows(STATES[1:].T).T

    def by_node(self, values, labels):
        """Put a result that follows these labels in the graph's order."""
        return ge.GMRF(pd.Series(values, labels), Q, graph=self.graph).mean


def information(obs, graph):
    """Return what an observation tells, in a form that does not depend on the order of its rows."""
    obs = obs.on(graph)
    weighted = obs.H.T @ obs.precision
    return np.column_stack([weighted @ obs.values, (weighted @ obs.H).toarray()])


def analysed(w, archive=None, **options):
    members = w.members()
    obs = Observation.at(w.labels[:3], VALUES[:3], std=0.3)
    return w.by_node(
        ge.EnKF(w.graph, workers=1, **options).analyse(members, obs, archive=archive).mean, members.columns
    )


def predicted(w):
    obs = Observation.nonlinear(values := w.vector(VALUES), w.members(), std=w.vector(NOISE))
    labels = values.site.values if isinstance(values, xr.DataArray) else values.index
    return [w.by_node(each, labels) for each in (obs.predict(w.graph, STATES[1:])[0], obs.variance)]


def placed(w, make):
    graph = make(w.rows(POINTS, ["x", "y"]))
    return graph.coordinates[graph.indices(w.labels)]


def interpolated(w):
    grid = ge.lattice((11, 11))
    return information(Observation.interpolate(grid, w.rows(POINTS), w.vector(VALUES), std=w.vector(NOISE)), grid)


def tabled(w):
    grid = ge.lattice((11, 11))
    columns = {name: w.vector(own) for name, own in {"a": POINTS[:, 0], "b": POINTS[:, 1], "value": VALUES}.items()}
    return information(Observation.from_table(grid, columns, std=1, coordinates=("a", "b")), grid)


def kriged(w):
    model = ge.krige(w.rows(POINTS), w.vector(VALUES), {"depth": w.vector(NOISE)}, smoothness=0.5, anisotropic=False)
    targets = w.rows(POINTS + 0.5)
    return w.by_node(model.predict(targets, {"DEPTH": w.vector(NOISE)}).mean, targets.index).round(3)


def linked(w):
    graph = ge.Graph.from_adjacency(w.matrix(Q))
    columns = graph.indices(w.labels)
    return graph.adjacency().toarray()[np.ix_(columns, columns)]


def field(w):
    return ge.GMRF(w.vector(VALUES), w.matrix(Q), graph=w.graph)


ENTRIES = {
    "ensemble": analysed,
    "bounds": lambda w: analysed(w, bounds=(w.vector(STATES.min(axis=0)), None)),
    "archive": lambda w: analysed(w, archive=w.rows(OPERATOR).T),
    "H": lambda w: information(Observation(w.vector(VALUES), w.matrix(OPERATOR), std=w.vector(NOISE)), w.graph),
    "noise": lambda w: information(Observation(w.vector(VALUES), w.matrix(OPERATOR), precision=w.matrix(Q)), w.graph),
    "at": lambda w: information(Observation.at(w.labels, w.vector(VALUES), std=w.vector(NOISE)), w.graph),
    "counts": lambda w: (
        field(w)
        .posterior(Observation.poisson(w.vector(np.arange(COUNT)), w.matrix(np.eye(COUNT)), w.vector(NOISE)))
        .mean
    ),
    "predictions": predicted,
    "interpolate": interpolated,
    "from_table": tabled,
    "from_points": lambda w: placed(w, ge.Graph.from_points),
    "from_mesh": lambda w: placed(w, lambda points: ge.Graph.from_mesh(points, Delaunay(points).simplices)),
    "from_adjacency": linked,
    "krige": kriged,
    "GMRF": lambda w: [field(w).mean, field(w).variances()],
    "logpdf": lambda w: field(w).logpdf(w.vector(NOISE)),
    "condition": lambda w: field(w).condition(w.labels[:2], pd.Series(VALUES[1::-1], w.labels[1::-1])).mean,
    "constrain": lambda w: field(w).constrain(w.vector(NOISE), 1.0).mean,
    "scores": lambda w: ge.scores.crps(w.members(), w.vector(VALUES)),
    "fit": lambda w: ge.POMM.fit(ge.Neighbourhood.nearest(w.graph, 2), w.members()).variances(),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_order_and_spelling_do_not_matter(entry, kind):
    expected = ENTRIES[entry](Writer(LABELS[kind]))
    for seed in range(3):
        assert_allclose(ENTRIES[entry](Writer(LABELS[kind], np.random.default_rng(seed))), expected, atol=2e-3)


def ocean(units="m", size=1.0):
    depth = "z_t", np.array([0.0, 20, 50, 200]) / size, {"units": units, "positive": "down"}
    places = {"z_t": depth, "lat": np.arange(40.0, 45), "lon": np.arange(350.0, 356)}
    return ge.Graph.from_xarray(xr.DataArray(np.zeros((4, 5, 6)), places))


LENGTHS = {"m": 1, "metres": 1, "ft": 0.3048, "feet": 0.3048, "km": 1000, "cm": 0.01, "fathoms": 1.8288}
ANGLES = {"deg": 1, "degs": 1, "degrees": 1, "rad": 180 / np.pi, "decimal_degrees": 1}
FORMS = "{}_{}", "{} ({})", "{} [{}]", "obs_{}_{}"


@pytest.mark.parametrize("seed", range(40))
def test_units_in_any_spelling_give_the_same_places(seed):
    rng = np.random.default_rng(seed)
    true = {"lon": rng.uniform(-10, -5, 3), "lat": rng.uniform(40, 44, 3), "depth": rng.uniform(0, 200, 3)}
    table = {}
    for name in rng.permutation([*true]):
        known = LENGTHS if name == "depth" else ANGLES
        unit, case = rng.choice([*known]), rng.choice([str.upper, str.lower, str.title])
        table[case(rng.choice(FORMS).format(name, unit))] = true[name] / known[unit]
    unit = rng.choice([*LENGTHS])
    graph = ocean(f"10 {unit.upper()}", 10 * LENGTHS[unit])
    expected = Observation.interpolate(ocean(), np.column_stack([*true.values()]), np.ones(3), std=1).H.toarray()
    assert_allclose(Observation.interpolate(graph, table, np.ones(3), std=1).H.toarray(), expected, atol=1e-9)
    assert_allclose(
        Observation.from_table(graph, {**table, "value": np.ones(3)}, std=1).H.toarray(), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "depth"),
    [("DepthFeet", 30.48), ("depth_ft_bgs", 30.48), ("DEPTH_M", 100), ("depth (0.1 m)", 10), ("Depth in m", 100)],
)
def test_units_in_names(name, depth):
    obs = Observation.interpolate(ocean(), {"lon": [351], "lat": [41], name: [100]}, [1], std=1)
    assert_allclose(obs.H @ ocean().coordinates[:, 2], depth)


@pytest.mark.parametrize(
    ("graph", "column", "message"),
    [
        (ocean(), "depth (furlongs)", "in furlongs"),
        (ocean("centimeters", 0.01), "depth", "only one of the two states its units"),
        (ocean("leagues"), "depth_m", "in leagues"),
    ],
)
def test_units_that_are_unknown_or_open_are_refused(graph, column, message):
    with pytest.raises(ValueError, match=message):
        Observation.interpolate(graph, {"lon": [351], "lat": [41], column: [100]}, [1], std=1)


def test_labels_that_differ_only_in_spelling_must_stay_one_to_one():
    graph = ge.Graph.from_networkx(nx.path_graph(["a", "A", "007"]))
    assert graph.indices(["A", "a", 7.0]).tolist() == [1, 0, 2]
    with pytest.raises(ValueError, match="labels"):
        ge.GMRF(pd.Series([1.0, 2, 3], ["a ", " A", 7]), np.eye(3), graph=graph)


def test_a_tables_index_labels_the_nodes_and_survives_saving():
    points = pd.DataFrame(POINTS, pd.Index(LABELS["ids"]), ["x", "y"])
    stations = xr.DataArray(VALUES, {"id": points.index, "x": ("id", points.x), "y": ("id", points.y)}, "id")
    mesh = ge.Graph.from_mesh(points, Delaunay(points).simplices)
    for graph in (
        ge.Graph.from_points(points),
        mesh,
        *map(ge.Graph.from_xarray, (stations, stations.where(stations.id > 1))),
    ):
        for copy in graph, pickle.loads(pickle.dumps(graph)), ge.Graph.from_networkx(graph.to_networkx()):
            assert_allclose(copy.coordinates[copy.index(2)], points.loc[2])
            assert repr(copy) == repr(graph)


@pytest.mark.parametrize(
    "call",
    [
        lambda nodes: Observation.at(nodes, [1, 2], std=1),
        lambda nodes: Observation.nonlinear([1, 2], None, at=nodes, std=1),
        lambda nodes: ge.models.car(nx.path_graph("abc"), 0.5).condition(nodes, [1, 2]),
        lambda nodes: ge.Graph.from_points([0, 1], labels=nodes),
        lambda nodes: ge.Neighbourhood.nearest(nx.path_graph("ab"), 1, order=nodes),
        lambda nodes: Observation.from_table(
            ge.lattice((2, 2)), {"a": 0, "b": 1, "value": [1]}, std=1, coordinates=nodes
        ),
    ],
)
def test_a_set_is_refused_where_order_matters(call):
    call(["a", "b"])
    with pytest.raises(TypeError, match="is a set"):
        call({"a", "b"})


def test_a_null_in_an_arrow_dictionary_is_missing():
    values = pa.chunked_array([pa.array([1.0, None, 3.0]).dictionary_encode()])
    assert Observation(values, np.eye(3), std=1).values.tolist() == [1, 3]
    table = pa.table({"a": [0, 1, 2], "value": values})
    assert Observation.from_table(ge.lattice(3), table, std=1, coordinates="a").values.tolist() == [1, 3]


LINE = ge.lattice(COUNT)
DIRECT = Observation(VALUES[:1], np.eye(COUNT)[:1], std=0.3)


def filtered(enkf):
    return enkf.analyse(STATES[1:], DIRECT, rng=0).mean


KEEPERS = {
    "beta": (NOISE, lambda a: ge.ConjugatePrior(alpha=2, beta=a), lambda prior: filtered(ge.EnKF(LINE, prior=prior))),
    "ordering": (np.arange(COUNT), lambda a: ge.GMRF(0, Q, ordering=a), lambda f: f.posterior(DIRECT).sample(rng=0)),
    "mean": (VALUES, lambda a: ge.GMRF(a, Q), lambda f: f.mean),
    "constraint": (NOISE, lambda a: ge.GMRF(0, Q).constrain(a, 1.0), lambda f: f.sample(rng=0)),
    "values": (VALUES, lambda a: Observation(a, OPERATOR, std=1), lambda obs: obs.values),
    "variance": (NOISE, lambda a: Observation(VALUES, OPERATOR, variance=a), lambda obs: obs.variance),
    "exposure": (
        NOISE,
        lambda a: Observation.poisson(np.ones(COUNT), OPERATOR, a),
        lambda obs: obs.predict(LINE, STATES),
    ),
    "nodes": (np.arange(COUNT), lambda a: Observation.at(a, VALUES, std=1), lambda obs: obs.on(LINE).H.toarray()),
    "points": (POINTS, ge.Graph.from_points, lambda graph: graph.coordinates),
    "levels": (np.arange(COUNT) ** 2.0, lambda a: ge.lattice(COUNT, coordinates=[a]), lambda graph: graph.coordinates),
    "order": (np.arange(COUNT), lambda a: ge.Neighbourhood.nearest(LINE, 2, order=a), lambda n: n.pattern().toarray()),
    "bounds": (STATES.min(axis=0), lambda a: ge.EnKF(LINE, bounds=(a, None)), filtered),
    "match": (
        STATES,
        lambda a: ge.HistoryMatch(ge.EnKF(LINE), a, Observation.nonlinear([1.0], None, std=1), rng=0),
        lambda match: match.ask(),
    ),
    "places": (POINTS, lambda a: ge.krige(a, VALUES), lambda model: model.predict([[5, 5]])),
}


@pytest.mark.parametrize("name", KEEPERS)
def test_no_reference_to_the_callers_array_is_kept(name):
    array, make, use = KEEPERS[name]
    made = make(given := array.copy())
    given[:] = np.roll(given, 5)
    assert_allclose(use(made), use(make(array.copy())), rtol=0, atol=0)


def test_an_observations_matrices_are_copies():
    for name in "H", "precision":
        getattr(DIRECT, name).data[:] = 7
    assert_allclose([DIRECT.H.sum(), DIRECT.precision.sum()], [1, 1 / 0.09])
