"""Values on a network's edges, and graphs and designs that go through networkx, GraphML and JSON."""

import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf.graphs._neighbourhood import structure_of

FILES = {
    "networkx": lambda g: g,
    "pickle": lambda g: pickle.loads(pickle.dumps(g)),
    "GraphML": lambda g: nx.parse_graphml("\n".join(nx.generate_graphml(g))),
    "JSON": lambda g: nx.node_link_graph(json.loads(json.dumps(nx.node_link_data(g)))),
}


def streets(placed=True):
    """As osmnx makes them: two-way streets, a slip road, a loop, and a junction that no street reaches."""
    g = nx.MultiDiGraph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 5), 100), crs="epsg:4326")
    g.add_edges_from([(101, 102), (107, 107)])
    g.add_node(120)
    nx.set_edge_attributes(g, {edge: 80.0 + 7 * number for number, edge in enumerate(g.edges)}, "length")
    for node in g if placed else ():
        g.nodes[node].update(x=10.4 + node % 5 / 500, y=63.4 + (node - 100) // 5 / 1000)
    return g


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_edges_are_joined_where_they_meet(kind):
    network = kind(streets())
    line = ge.line_graph(network)
    assert line.nodes == list(network.edges)
    joined = line.to_networkx()
    for a in line:
        assert set(joined[a]) == {b for b in line if b != a and set(a[:2]) & set(b[:2])}
        for b in joined[a]:
            assert joined[a][b]["length"] == (network.edges[a]["length"] + network.edges[b]["length"]) / 2
    ends = [[(network.nodes[end]["x"], network.nodes[end]["y"]) for end in edge[:2]] for edge in line]
    assert line.spherical and np.allclose(line.coordinates, np.mean(ends, axis=1), atol=1e-7, rtol=0)


@pytest.mark.parametrize("graph", [ge.lattice((3, 4), periodic=True), ge.Graph.from_networkx(streets())], ids=repr)
def test_a_graphs_edges_are_those_of_its_networkx_form(graph):
    direct, by_networkx = ge.line_graph(graph), ge.line_graph(graph.to_networkx())
    assert direct.nodes == by_networkx.nodes == list(graph.to_networkx().edges)
    assert_allclose(direct.coordinates, by_networkx.coordinates)


def test_an_edge_takes_the_short_way_round():
    assert ge.line_graph(ge.lattice(4, periodic=True)).coordinates[:, 0].tolist() == [0.5, -0.5, 1.5, 2.5]
    across = ge.line_graph(ge.Graph.from_points([[179, 0], [-177, 0]], spherical=True))
    assert_allclose(across.coordinates, [[181, 0]], atol=1e-9)


@pytest.mark.parametrize("placed", [False, True])
def test_an_edge_lies_between_its_ends(placed):
    network = streets(placed)
    state = ge.variables(
        {"flow": ge.line_graph(network), "head": network, "loss": ge.line_graph(network), "use": network}
    )
    paths = nx.single_source_dijkstra_path_length(state.to_networkx(), ("flow", (100, 101, 0)), weight="length")
    half = network.edges[100, 101, 0]["length"] / 2
    assert paths["head", 100] == paths["head", 101] == paths["use", 101] == half
    assert paths["loss", (100, 101, 0)] == 0


def test_bad_line_graphs_are_refused():
    with pytest.raises(ValueError, match="has no edges"):
        ge.line_graph(nx.empty_graph(3))
    with pytest.raises(ValueError, match=r"listed as \(0, 1\).*sign of a flow"):
        ge.line_graph(nx.path_graph(3)).index((1, 0))
    with pytest.raises(ge.TooLargeError, match="edges at 0 all meet"):
        ge.line_graph(nx.star_graph(200_000))


def heads_and_flows(rng, pipes, count=31):
    head = smooth_fields(rng, count, (60,), 2)
    return {"head": head, "flow": np.transpose([head[:, u] - head[:, v] for u, v in pipes])}


@pytest.mark.parametrize("make", [ge.line_graph, nx.line_graph])
@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}, {"tiles": ge.Tiles(30, 8)}], ids=str)
def test_observed_heads_correct_the_flows(make, placed, options, rng):
    network = nx.DiGraph([(k, k + 1)[:: rng.choice([1, -1])] for k in range(59)])
    network = nx.compose(nx.empty_graph(60, nx.DiGraph), network)
    nx.set_node_attributes(network, {k: (k, 0) for k in network if placed}, "pos")
    states = heads_and_flows(rng, pipes := make(network))
    obs = ge.Observation.at(range(0, 60, 3), states["head"][0, ::3], std=0.05, variable="head")
    enkf = ge.EnKF(ge.variables({"head": network, "flow": pipes}), **options)
    after = enkf.analyse({name: values[1:] for name, values in states.items()}, obs, rng=0).ensemble
    truth = states["flow"][0]
    assert ge.scores.rmse(after["flow"], truth) < 0.4 * ge.scores.rmse(states["flow"][1:], truth)
    assert_allclose(after["flow"].T, [after["head"][:, u] - after["head"][:, v] for u, v in pipes], atol=1e-6)


def test_a_table_of_edges_is_matched_by_its_labels(rng):
    line = ge.line_graph(streets())
    table = pd.DataFrame(rng.normal(size=(12, len(line))), columns=pd.MultiIndex.from_tuples(line.nodes))
    obs = ge.Observation.at([(101, 102, 1)], [1.0], std=0.1)
    turned = ge.EnKF(line).analyse(table.iloc[:, ::-1], obs).ensemble
    assert_allclose(turned[:, ::-1], ge.EnKF(line).analyse(table.to_numpy(), obs).ensemble)


@pytest.mark.parametrize("pipes", [np.random.default_rng(1).permutation(59) + 1, range(59, 118), range(58, 117)])
def test_pipes_that_are_numbered_like_junctions_are_refused(pipes):
    with pytest.raises(ValueError, match=r"share some labels.*line_graph"):
        ge.variables({"head": nx.path_graph(60), "flow": nx.path_graph(list(pipes))})


@pytest.mark.parametrize(
    "other", [nx.path_graph(range(20, 50)), nx.path_graph(range(0, 60, 5)), nx.empty_graph(9), nx.star_graph(59)]
)
def test_a_part_a_coarser_version_and_other_edges_on_the_same_nodes_match_by_label(other):
    joined = ge.variables({"head": nx.path_graph(60), "other": other}).to_networkx()
    assert all(joined["head", node]["other", node]["length"] == 0 for node in other)


def test_a_street_network_works_as_it_is_made_and_as_it_is_saved():
    made, saved = streets(), streets()
    for attributes in (*saved.nodes.values(), *saved.edges.values()):
        attributes.update({key: str(value) for key, value in attributes.items()})
    saved = FILES["GraphML"](saved)
    for read in ge.Graph.from_networkx, ge.line_graph:
        assert read(made).spherical and np.array_equal(read(made).coordinates, read(saved).coordinates)
    Q = ge.models.icar(made).precision.toarray()
    assert Q[1, 2] == Q[2, 1] == -2 and Q[0, 1] == -1
    assert_array_equal(Q, ge.models.icar(saved).precision.toarray())
    made.graph["crs"] = "EPSG:32632"
    assert not ge.Graph.from_networkx(made).spherical


def test_weights_that_a_file_holds_as_text_are_numbers():
    assert ge.models.icar(nx.Graph([("a", "b", {"weight": "2.5"})])).precision[0, 1] == -2.5


@pytest.mark.parametrize("layout", [nx.circular_layout, lambda g: nx.random_layout(g, seed=0)])
def test_a_layout_for_drawing_does_no_harm(layout):
    truth, *members = ge.gallery.awkward_fields("gaussian", rng=0)
    grid, obs = nx.grid_2d_graph(24, 24), ge.Observation(truth[::7], np.eye(576)[::7], std=0.2)
    plain = ge.scores.rmse(ge.EnKF(grid).analyse(members, obs).ensemble, truth)
    nx.set_node_attributes(grid, layout(grid), "pos")
    assert ge.scores.rmse(ge.EnKF(grid).analyse(members, obs).ensemble, truth) < 1.1 * plain


def test_real_places_are_kept_where_the_state_ignores_the_edges():
    members, tree = ge.gallery.awkward_fields("gaussian", rng=0), nx.grid_2d_graph(24, 24)
    tree.remove_edges_from([((i, j), (i + 1, j)) for i in range(23) for j in range(1, 24)])
    nx.set_node_attributes(tree, {cell: cell for cell in tree}, "pos")
    chosen, straight = ge.Neighbourhood.default(tree, members), ge.Neighbourhood.nearest(tree, 12)
    assert (chosen.pattern() != straight.pattern()).nnz == 0


def states():
    grid, drawn, mask = ge.lattice((5, 6), spacing=(1, 3)), nx.grid_2d_graph(12, 12), np.ones((7, 8), bool)
    nx.set_node_attributes(drawn, nx.random_layout(drawn, seed=0), "pos")
    mask[:-1, 4] = False
    cells = list(zip(*np.nonzero(np.eye(5) == 0), strict=True))
    found = {
        "lattice": grid,
        "wall": ge.lattice(mask.shape, mask=mask),
        "layout": ge.Graph.from_networkx(drawn),
        "NumPy labels": ge.Graph.from_points(np.array(cells, float), labels=cells),
        "tree": ge.Graph.from_networkx(nx.relabel_nodes(nx.balanced_tree(2, 4), str)),
        "mesh": ge.Graph.from_mesh(grid.coordinates, [[k, k + 1, k + 7, k + 6] for k in range(23) if k % 6 < 5]),
        "lattices": ge.variables({"a": grid, "b": grid, "drag": None}),
        "a lattice's edges": ge.line_graph(grid),
    }
    for placed in False, True:
        found[f"streets {placed}"] = ge.variables({"head": streets(placed), "flow": ge.line_graph(streets(placed))})
    return found


STATES = states()


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("name", STATES)
def test_a_graph_comes_back_from_a_file(name, file):
    graph = STATES[name]
    for back in ge.Graph.from_networkx(FILES[file](graph.to_networkx())), pickle.loads(pickle.dumps(graph)):
        assert back.nodes == graph.nodes and repr(back) == repr(graph)
        assert (back.adjacency() != graph.adjacency()).nnz == 0


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("name", STATES)
def test_an_unedited_design_gives_the_same_analysis(name, file, rng):
    graph = STATES[name]
    members = ge.models.car(graph, 0.98).sample(20, rng)
    obs = ge.Observation(members[0, ::5] + 0.3, np.eye(len(graph))[::5], std=0.5)
    design = ge.Neighbourhood.default(graph, members)
    back = ge.Neighbourhood.from_networkx(FILES[file](design.to_networkx()))
    assert back.order == design.order and all(back.parents(node) == design.parents(node) for node in graph)
    assert structure_of(back).distance.by_hops == (name == "layout") or name.startswith("streets")
    assert_array_equal(*(ge.EnKF(each).analyse(members, obs).ensemble for each in (design, back)))


def test_an_edited_design_keeps_the_graphs_own_edges():
    dag = ge.Neighbourhood.nearest(nx.path_graph("abcde"), 3).to_networkx()
    dag.remove_node("a")
    dag.add_edge("c", "new")
    edges = ge.Neighbourhood.from_networkx(dag).graph.to_networkx().edges
    assert {frozenset(edge) for edge in edges} == {frozenset(edge) for edge in ("bc", "cd", "de", ("c", "new"))}


def test_a_dag_keeps_the_order_in_which_it_lists_its_nodes():
    sweep, path = [3, 2, 4, 1, 5, 0, 6], nx.path_graph(7)
    dag = nx.empty_graph(sweep, nx.DiGraph)
    dag.add_edges_from(sorted(edge, key=sweep.index) for edge in path.edges)
    assert ge.Neighbourhood.from_networkx(dag, graph=path).order == sweep


def test_one_variable_keeps_its_own_design(rng):
    network = nx.path_graph(60)
    state = ge.variables({"head": network, "flow": (pipes := ge.line_graph(network))})
    members = heads_and_flows(rng, pipes)
    members["head"][:, 30] = 5
    downhill = ge.Neighbourhood.nearest(nx.path_graph(range(59, -1, -1)), 2, order="natural")  # listed backwards
    mixed, default = (ge.Neighbourhood.default(state, members, designs=own) for own in ({"head": downhill}, None))

    def within(name, labels):
        return [label for variable, label in labels if variable == name]

    assert within("head", mixed.order) == [*(k for k in downhill.order if k != 30), 30]
    for k in set(network) - {30}:
        assert within("head", mixed.parents(("head", k))) == [parent for parent in downhill.parents(k) if parent != 30]
    for pipe in pipes:
        assert within("flow", mixed.parents(("flow", pipe))) == within("flow", default.parents(("flow", pipe)))
    assert any(within("head", mixed.parents(("flow", pipe))) for pipe in pipes)
    with pytest.raises(ValueError, match="'heads', which is no field"):
        ge.Neighbourhood.default(state, designs={"heads": downhill})
    with pytest.raises(ValueError, match="that variable's own graph"):
        ge.Neighbourhood.default(state, designs={"flow": downhill})


def test_a_comparison_scores_each_variable(rng):
    network = nx.path_graph(60)
    state = ge.variables({"head": network, "flow": (pipes := ge.line_graph(network))})
    members = heads_and_flows(rng, pipes)
    members["flow"] = 1000 * (members["flow"] + 0.05 * rng.normal(size=(31, 59)))
    obs = ge.Observation.at(range(0, 60, 3), np.zeros(20), std=0.05, variable="head")
    found = pickle.loads(
        pickle.dumps(ge.compare({"default": state, "none": ge.Neighbourhood.nearest(state, 0)}, members, obs=obs))
    )
    own = found["default"].variables
    spreads = [np.sqrt(members[name].var(axis=0, ddof=1).mean()) for name in own]
    assert found["default"].crps == pytest.approx(np.mean(np.array([*own.values()]) / spreads))
    assert own["flow"] > 100 * own["head"] and own["head"] < found["none"].variables["head"]
    assert found.table["crps_flow"][0] == own["flow"] and f"{own['flow']:#.4g}" in repr(found).partition("\nflow")[2]
    assert ge.compare(state, members)["default"].variables == {}
