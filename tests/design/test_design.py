"""Held-out comparison, and learnt neighbourhoods."""

import dataclasses
import pickle

import networkx as nx
import numpy as np
import pytest
from cases import smooth_fields
from numpy.testing import assert_allclose
from scipy import ndimage

import gmrf_enkf as ge

GRID = ge.lattice((24, 24))


def streaked(rng, count=25):
    """Along one row down and three columns across."""
    streak = np.zeros((1, 7, 19))
    streak[0, np.arange(7), 3 * np.arange(7)] = np.hanning(9)[1:-1]
    fields = ndimage.convolve(rng.standard_normal((count, 24, 24)), streak, mode="wrap")
    return (fields + 0.1 * rng.standard_normal(fields.shape)).reshape(count, -1)


def seen(state, rng, std=0.2):
    return ge.Observation.at(GRID.nodes[::7], rng.normal(state[::7], std), std=std)


@pytest.mark.parametrize("prior", [None, ge.ConjugatePrior(sigma=3.0)])
def test_held_out_crps_foretells_the_filters(rng, prior):
    fields = smooth_fields(rng, 37, (24, 24)).reshape(37, -1) + 3
    designs = {"rows": ge.Neighbourhood.from_stencil(GRID, [(0, -1)]), "near": ge.Neighbourhood.nearest(GRID, 4)}
    found = ge.compare(designs, fields[:25], obs=seen(fields[0], rng), prior=prior)
    for name, design in designs.items():
        enkf = ge.EnKF(design, prior=prior)
        # A group of eight leaves 17 members.
        true = [ge.scores.crps(enkf.analyse(fields[:17], seen(x, rng), rng=0).ensemble, x) for x in fields[25:]]
        assert found[name].crps == pytest.approx(np.mean(true), rel=0.15)
        assert 0.4 < found[name].standard_error / (np.std(true, ddof=1) / 4) < 2.5
    assert found["near"].crps < 0.9 * found["rows"].crps and repr(found).endswith("best")


def test_nothing_that_is_fitted_sees_the_held_out_members(rng):
    """The second member is held out with the first, so it must not change the first's score."""
    members, obs, scores = streaked(rng), seen(np.zeros(576), rng), []
    for second in (members[1].copy(), 3 * members[0]):
        members[1] = second
        scores.append(ge.compare({"": ge.Neighbourhood.learn(GRID, members, 3)}, members, obs=obs)[""]._scores)
    assert scores[0][0] == scores[1][0] and scores[0][-1] != scores[1][-1]


def test_a_design_that_was_learnt_from_other_members_is_scored_as_it_is(rng):
    learnt, members, obs = ge.Neighbourhood.learn(GRID, streaked(rng), 3), streaked(rng), seen(np.zeros(576), rng)
    found = ge.compare(
        {"a": learnt, "b": ge.Neighbourhood(dataclasses.replace(learnt._structure, training=(0, frozenset())))},
        members,
        obs=obs,
    )
    assert found["a"].crps == found["b"].crps


def test_the_observed_values_do_not_count(rng):
    members, designs = streaked(rng), {"a": ge.Neighbourhood.nearest(GRID, 2)}
    first, second = (ge.compare(designs, members, obs=iter([seen(x, rng)]))["a"] for x in (members[0], np.ones(576)))
    plain = ge.compare(designs, members)["a"]
    assert first == plain and plain.crps is None
    assert first.crps == second.crps == pickle.loads(pickle.dumps(first)).crps


def test_variables_count_alike_in_any_units(rng):
    state, h = ge.variables({"h": GRID, "u": GRID}), smooth_fields(rng, 12, (24, 24))
    obs, scores = ge.Observation.at(GRID.nodes[::7], np.zeros(83), std=0.1, variable="h"), []
    for unit in (1.0, 1024.0):
        members = {"h": h, "u": unit * np.gradient(h, axis=1)}
        scores.append(ge.compare({"": ge.Neighbourhood.learn(state, members, 6)}, members, obs=obs)[""].crps)
    assert scores[0] == pytest.approx(scores[1]) and scores[0] < 0.35


def test_what_cannot_be_compared_is_refused(rng):
    designs, members = {"a": ge.Neighbourhood.nearest(GRID, 2)}, streaked(rng)
    with pytest.raises(ValueError, match="needs an ensemble"):
        ge.compare(designs, obs=seen(members[0], rng))
    with pytest.raises(ValueError, match="at least 6"):
        ge.compare(designs, members[:5], obs=seen(members[0], rng))
    with pytest.raises(TypeError, match="non-linear"):
        ge.compare(designs, members, obs=ge.Observation.nonlinear([0.0], members[:, :1], std=1))


@pytest.mark.parametrize("graph", [GRID, ge.Graph.from_points(GRID.coordinates), nx.grid_2d_graph(24, 24)])
def test_learn_finds_the_streaks(rng, graph):
    members = streaked(rng)
    learnt, near = ge.Neighbourhood.learn(graph, members, 2), ge.Neighbourhood.nearest(graph, 2)
    steps = [
        GRID.coordinates[learnt.graph.index(node)] - GRID.coordinates[learnt.graph.index(learnt.parents(node)[0])]
        for node in learnt.order[288:]
    ]
    assert np.mean([3 * rows == columns for rows, columns in steps]) > 0.9
    obs = ge.Observation(np.zeros(83), np.eye(576)[::7], std=0.2)
    found = ge.compare({"learnt": learnt, "near": near}, members, obs=obs)
    assert found["learnt"].crps < 0.9 * found["near"].crps


def test_learn_keeps_parents_within_a_crooked_layer(rng):
    layer = np.indices((24, 24))[0] > 12 + 5 * np.sin(np.arange(24) / 3)
    learnt = ge.Neighbourhood.learn(GRID, np.where(layer, *(smooth_fields(rng, 25, (24, 24), 3.0) for _ in "ab")), 6)
    crossing = [
        np.mean([layer[parent] != layer[node] for node in design.order[100:] for parent in design.parents(node)])
        for design in (learnt, ge.Neighbourhood.nearest(GRID, 6))
    ]
    assert crossing[0] < 0.1 * crossing[1]


def test_learn_does_not_fit_the_noise(rng):
    """Where the members are white, or have no spread, the parents are near."""
    for members in (rng.standard_normal((25, 576)), np.zeros((25, 576))):
        learnt = ge.Neighbourhood.learn(GRID, members, 2)
        steps = [np.subtract(node, learnt.parents(node)[0]) for node in learnt.order[288:]]
        assert np.mean(np.abs(steps).max(axis=1) == 1) > 0.95


@pytest.mark.parametrize(
    "graph",
    [
        ge.lattice(1),
        ge.lattice(9, periodic=True),
        ge.lattice((3, 4, 5), spacing=(1, 100, 100)),
        ge.Graph.from_networkx(nx.star_graph(70)),
        ge.Graph.from_points(np.zeros((60, 2))),
        ge.Graph.from_points(
            np.random.default_rng(0).random((120, 2)) + 50 * (np.arange(120) > 59)[:, None], spherical=True
        ),
    ],
)
@pytest.mark.parametrize("members", [3, 25])
def test_learn_gives_every_node_its_parents_in_any_units(rng, graph, members):
    ensemble = rng.standard_normal((members, len(graph))) + rng.standard_normal((members, 1))
    learnt = ge.Neighbourhood.learn(graph, ensemble, 3)
    assert_allclose([len(learnt.parents(node)) for node in learnt.order], np.minimum(np.arange(len(graph)), 3))
    assert ge.Neighbourhood.learn(graph, ensemble * 2.0 ** rng.integers(-9, 9, len(graph)), 3).order == learnt.order
