"""States of several variables."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from scipy.spatial import Delaunay

import gmrf_enkf as ge

GRID = ge.lattice((12, 14))
STATE = ge.variables({"h": GRID, "u": GRID, "drag": None})
CELLS = GRID.nodes[::3]


def draw(rng, count):
    h, drag = smooth_fields(rng, count, GRID.shape), rng.normal(0, 1, count)
    h = h + drag[:, None, None] * np.linspace(-1, 1, 14)
    return {"h": h, "u": 0.05 * smooth_fields(rng, count, GRID.shape) - np.gradient(h, axis=1), "drag": 5 + drag}


def split(states):
    return ({name: values[part] for name, values in states.items()} for part in (slice(-1), -1))


def see(truth, name="h", cells=CELLS, std=0.1):
    return ge.Observation.at(cells, [truth[name][cell] for cell in cells], std=std, variable=name)


def gain(before, after, truth, name):
    return ge.scores.rmse(after[name], truth[name]) / ge.scores.rmse(before[name], truth[name])


def as_dataset(ensemble):
    dims = {name: ("member", "y", "x")[: values.ndim] for name, values in ensemble.items()}
    labels = {"y": np.arange(12.0), "x": np.arange(14.0), "member": np.arange(len(ensemble["h"]))}
    return xr.Dataset({name: (dims[name], values, {"units": name}) for name, values in ensemble.items()}, labels)


@pytest.fixture
def twin(rng):
    return tuple(split(draw(rng, 21)))


def test_labels():
    assert len(STATE) == 337 and STATE.nodes[168] == ("u", (0, 0)) and STATE.nodes[-1] == ("drag", None)
    assert STATE.indices([("drag", None), ("u", (1, 2)), "drag", ("h", (0, 1))]).tolist() == [336, 184, 336, 1]
    assert ("u", (1, 2)) in STATE and ("w", (1, 2)) not in STATE and (1, 2) not in STATE
    assert "drag  one number" in repr(STATE)


def test_the_default_parents_cross_variables_at_a_fixed_cost():
    state = ge.variables({"c": None, **{f"x{number}": GRID for number in range(12)}})
    found = ge.EnKF(state).neighbourhood
    ranks, last = {node: rank for rank, node in enumerate(found.order)}, found.order[-1]
    assert all(ranks[parent] < ranks[node] for node in state.nodes[::7] for parent in found.parents(node))
    assert len(found.parents(last)) == 25 and {("c", None), ("x10", last[1])} <= set(found.parents(last))


@pytest.mark.parametrize(("seen", "other"), [("h", "u"), ("u", "h")])
def test_variables_correct_each_other_through_a_gradient(twin, seen, other):
    ensemble, truth = twin
    analysis = ge.EnKF(STATE).analyse(ensemble, see(truth, seen, std=0.05), rng=0)
    # A wind tells of the height's slope, and little of its level.
    states = [{**state, "h": np.gradient(state["h"], axis=-2)} for state in (ensemble, analysis.ensemble, truth)]
    assert gain(*states, other) < 0.45
    assert analysis.mean["h"].shape == GRID.shape and isinstance(analysis.std["drag"], float)
    own = analysis.diagnostics.variables
    assert (own[seen].observations, own[other].observations) == (len(CELLS), 0) and "3 variables" in repr(analysis)
    assert np.isclose(own["drag"].spread_ratio, analysis.std["drag"] / ensemble["drag"].std(ddof=1))
    assert own["u"].prior and {level.settings["variable"] for level in own["u"].prior} == {"u"}


@pytest.mark.parametrize("kind", ["staggered", "changing sign", "volume", "mesh"])
def test_an_exact_balance_is_kept(rng, kind):
    graph = GRID
    if kind == "mesh":
        graph = ge.Graph.from_mesh(GRID.coordinates, Delaunay(GRID.coordinates).simplices)
    other, balance = {
        "staggered": (ge.lattice((12, 13)), lambda h: 9.8 * np.diff(h, axis=2)),
        "changing sign": (GRID, lambda h: h * np.where(np.arange(12) < 6, 1, -1)[:, None]),
        "volume": (ge.lattice((3, 12, 14)), lambda h: h[:, None] * np.array([1, 0.5, -0.3])[:, None, None]),
        "mesh": (graph, lambda h: 3 - 2 * h),
    }[kind]
    h = smooth_fields(rng, 13, GRID.shape)
    h, H = h.reshape(13, -1) if kind == "mesh" else h, np.eye(168)[::3]
    obs = ge.Observation(H @ h[-1].ravel(), H, std=0.1, variable="h")
    found = ge.EnKF(ge.variables({"h": graph, "w": other})).analyse({"h": h[:-1], "w": balance(h[:-1])}, obs, rng=0)
    error = np.std(found.ensemble["w"] - balance(found.ensemble["h"])) / np.std(found.ensemble["w"] - balance(h[:-1]))
    assert error < (0.1 if kind in ("changing sign", "volume") else 1e-6)
    assert ge.scores.rmse(found.ensemble["h"], h[-1]) < 0.2


def test_a_global_parameter_is_learnt_and_an_idle_one_is_left_alone(rng):
    enkf, found = ge.EnKF(ge.variables({"h": GRID, "drag": None, "idle": None})), []
    for seed in range(24):
        ensemble, truth = split({**draw(rng, 26), "idle": rng.normal(0, 1, 26)})
        analysis = enkf.analyse(ensemble, see(truth), rng=seed)
        found.append([[analysis.mean[name] - truth[name], analysis.std[name]] for name in ("drag", "idle")])
        assert analysis.ensemble["u"] is ensemble["u"] and "u" not in analysis.mean
    (error, spread), (_, idle) = np.sqrt(np.mean(np.square(found), axis=0))
    assert error < 0.7 and 0.7 < spread / error < 1.4 and idle > 0.85


def test_one_variables_units_change_only_its_own_numbers(twin):
    ensemble, truth = twin
    plain = ge.EnKF(STATE).analyse(ensemble, [see(truth), see(truth, "u")], rng=0).ensemble
    ensemble, truth = ({**state, "u": 1e7 * state["u"] + 3e7, "drag": 1e-9 * state["drag"]} for state in twin)
    scaled = ge.EnKF(STATE).analyse(ensemble, [see(truth), see(truth, "u", std=1e6)], rng=0).ensemble
    assert np.allclose(scaled["h"], plain["h"], atol=1e-4) and np.allclose(scaled["u"] / 1e7 - 3, plain["u"], atol=1e-4)
    assert np.allclose(scaled["drag"] * 1e9, plain["drag"], atol=1e-4)


def test_a_fill_value_is_noticed_beside_a_variable_with_large_numbers(twin):
    ensemble = {**twin[0], "u": 1e9 * twin[0]["u"]}
    with pytest.warns(ge.OutlierWarning, match="Observation 0 is -99"):
        ge.EnKF(STATE).analyse(ensemble, ge.Observation.at([(1, 1)], [-99], std=0.1, variable="h"), rng=0)


def test_every_container_gives_the_same_analysis(twin):
    ensemble, truth = twin
    dataset = as_dataset(ensemble).assign(depth=(("y", "x"), np.ones((12, 14)))).assign_attrs(title="run")
    enkf, obs = ge.EnKF(ge.Graph.from_xarray(dataset)), see(truth)
    plain = enkf.analyse(ensemble, obs, rng=0).ensemble
    flat = enkf.analyse(np.hstack([values.reshape(20, -1) for values in ensemble.values()]), obs, rng=0).ensemble
    assert np.array_equal(flat, np.hstack([values.reshape(20, -1) for values in plain.values()]))
    turned = dataset.transpose("x", "member", "y").isel(y=slice(None, None, -1))
    found = enkf.analyse(turned, obs, rng=0)
    expected = dataset.assign(as_dataset(plain)).transpose("x", "member", "y").isel(y=slice(None, None, -1))
    xr.testing.assert_identical(found.ensemble, expected)
    xr.testing.assert_allclose(found.mean, expected[["h", "u", "drag"]].mean("member"))
    shuffled = {**dataset.data_vars, "u": dataset.u.isel(member=slice(None, None, -1))}
    assert np.array_equal(enkf.analyse(shuffled, obs, rng=0).ensemble["u"][::-1], plain["u"])


def test_labelled_observations_and_bounds_follow_their_own_variable(twin):
    dataset, truth = (
        as_dataset(twin[0]),
        xr.DataArray(twin[1]["h"], as_dataset(twin[0]).h[0].drop_vars("member").coords),
    )
    seen, floor, found = truth > 0.5, dataset.u.min("member"), []
    for turn in (lambda array: array, lambda array: array[::-1].T):
        obs = ge.Observation.at(turn(seen), turn(truth).values[turn(seen).values], std=0.1, variable="h")
        found.append(ge.EnKF(STATE, bounds={"u": (turn(floor), None)}).analyse(dataset, obs.on(STATE), rng=0).mean)
    xr.testing.assert_allclose(*found, atol=1e-4)


def test_bounds_by_name(twin):
    ensemble, obs = twin[0], ge.Observation.at(["drag"], [ensemble_top := twin[0]["drag"].max() + 2], std=0.1)
    found = ge.EnKF(STATE, bounds={"drag": (0, ensemble_top - 2), "h": None}).analyse(ensemble, obs, rng=0).ensemble
    assert found["drag"].max() == ensemble_top - 2 and found["h"].min() < 0
    with pytest.raises(ValueError, match=r"at node \('u', .*outside the bounds"):
        ge.EnKF(STATE, bounds={"u": (0, None)}).analyse(ensemble, obs)
    with pytest.raises(ValueError, match="no variable 'w'"):
        ge.EnKF(STATE, bounds={"w": (0, None)})


@pytest.mark.parametrize("labelled", [False, True])
def test_a_run_hands_the_forecast_its_own_form(twin, labelled):
    def forecast(state, t):
        state["h"] *= 0.9
        return state.isel(y=slice(None, None, -1)).transpose("x", ...) if labelled else state

    ensemble, obs = as_dataset(twin[0]) if labelled else twin[0], see(twin[1])
    enkf = pickle.loads(pickle.dumps(ge.EnKF(STATE)))
    first, second = enkf.run(ensemble, forecast, [obs, obs], rng=0)
    by_hand = {name: np.array(values) * (0.9 if name == "h" else 1) for name, values in first.ensemble.items()}
    assert np.array_equal(second.ensemble["u"], enkf.analyse(by_hand, obs, rng=0, step=1).ensemble["u"])
    with pytest.raises(ValueError, match="forecast at step 1 lacks the variable 'u'"):
        list(enkf.run(ensemble, lambda state, t: {"h": state["h"]}, [None, None]))


def test_a_member_that_lost_a_field_has_failed_and_keeps_its_parameter(twin):
    ensemble, truth = twin
    ensemble["h"][3] = np.nan
    with pytest.warns(ge.FailedMemberWarning, match=r"\[3\]"):
        found = ge.EnKF(STATE).analyse(ensemble, see(truth), rng=0)
    assert found.diagnostics.failed_members == (3,) and found.ensemble["drag"][3] == ensemble["drag"][3]


def test_variables_without_spread_stay_and_dry_nodes_stay_small(twin):
    ensemble, truth = twin
    rain = np.maximum(ensemble["h"] - 1.5, 0)
    state = ge.variables({"h": GRID, "rain": GRID, "flat": GRID, "drag": None})
    given = {**ensemble, "rain": rain, "flat": np.ones((20, 12, 14)), "drag": np.ones(20)}
    found = ge.EnKF(state).analyse(given, see(truth), rng=0).ensemble
    assert (found["flat"] == 1).all() and (found["drag"] == 1).all() and not found["rain"][:, ~rain.any(axis=0)].any()
    assert np.abs(found["rain"]).max() < 2 * rain.max()


@pytest.mark.parametrize(
    "options",
    [{"update": ge.Optimal()}, {"update": ge.Block(6, 3, 3)}, {"prior": ge.ConjugatePrior(alpha=2, beta=100, sigma=1)}],
)
def test_other_updates_and_priors(twin, options):
    state = ge.Neighbourhood.nearest(ge.variables({"h": GRID, "u": GRID}), 6)
    found = ge.EnKF(state, **options).analyse(twin[0], see(twin[1]), rng=0).ensemble
    assert gain(twin[0], found, twin[1], "h") < 0.4 and gain(twin[0], found, twin[1], "u") < 0.9


def test_processes_give_the_same_result(twin):
    obs = ge.Observation.nonlinear(
        [1.0, 2.0], lambda state: state["h"][:, 3, 3:5] ** 2, [(3, 3), None], std=1, variable="h"
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        here, there = (ge.EnKF(STATE, executor=each).analyse(twin[0], obs, rng=0).mean for each in (None, executor))
    assert np.array_equal(here["u"], there["u"])


def test_graphs_without_coordinates_match_by_label(rng):
    chain, line = nx.path_graph(40), smooth_fields(rng, 21, (40,))
    state = ge.variables({"a": chain, "b": nx.path_graph(range(39, 9, -1))})
    ensemble, truth = split({"a": line, "b": -line[:, :9:-1]})
    found = ge.EnKF(state).analyse(ensemble, see(truth, "a", range(0, 40, 2)), rng=0).ensemble
    assert gain(ensemble, found, truth, "b") < 0.3


def test_interpolation_takes_a_variable():
    obs = ge.Observation.interpolate(STATE, [[0.5, 2]], [1.0], std=1, variable="u").on(STATE)
    assert obs.H.indices.tolist() == STATE.indices([("u", (0, 2)), ("u", (1, 2))]).tolist()


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda e: ge.EnKF(STATE).analyse({"h": e["h"]}, None), "lacks the variable 'u'"),
        (lambda e: ge.EnKF(STATE).analyse({**e, "u": e["u"][1:]}, None), "20 in 'h', 19 in 'u'"),
        (lambda e: ge.EnKF(STATE).analyse({**e, "u": e["u"][:, 1:]}, None), r"ensemble\['u'\] has the shape"),
        (lambda e: ge.EnKF(STATE).analyse({**e, "drag": 0.1}, None), "a value for each member"),
        (lambda e: ge.EnKF(STATE).analyse({**e, "u": e["u"] * np.nan}, None), "'u' is NaN in every member"),
        (lambda e: ge.EnKF(GRID).analyse(e, None), "several variables"),
        (lambda e: ge.scores.rmse(e["h"], e), "several variables"),
        (lambda e: ge.Observation.at([(1, 1)], [0], std=1).on(STATE), "variable="),
        (lambda e: ge.Observation.at([(1, 1)], [0], std=1, variable="w").on(STATE), "no variable 'w'"),
        (lambda e: ge.Observation.at([(1, 1)], [0], std=1, variable="h").on(GRID), "several variables"),
        (lambda e: ge.Observation([0], np.ones(168), std=1).on(STATE), "variable="),
        (lambda e: ge.Observation.interpolate(STATE, [(1, 1)], [0], std=1), "Choose one of the variables"),
        (lambda e: ge.Block().blocks(STATE), "No block can hold \\('drag', None\\)"),
        (lambda e: ge.variables({"a": GRID, "b": ge.Graph.from_points([[500, 500], [501, 500]])}), "share no space"),
        (lambda e: ge.variables({"a": GRID, "b": ge.Graph.from_points([[5, 5]], spherical=True)}), "on the sphere"),
        (lambda e: ge.variables({"a": GRID, "b": nx.path_graph(3)}), "labels differ"),
    ],
)
def test_bad_input_is_named(twin, act, message):
    with pytest.raises(ValueError, match=message):
        act(twin[0])


def test_pictures_take_a_variable(twin):
    import matplotlib.pyplot as plt

    ensemble, truth = twin
    for values in (truth, truth["u"], np.concatenate([np.ravel(part) for part in truth.values()])):
        assert np.array_equal(ge.plot.field(STATE, values, variable="u").images[0].get_array(), truth["u"])
    ax = ge.plot.cross_section(STATE, ensemble, [(0, 0), (0, 1)], truth=truth, variable="u")
    assert np.allclose(
        [line.get_ydata() for line in ax.lines], [ensemble["u"][:, 0, :2].mean(axis=0), truth["u"][0, :2]]
    )
    assert len(ge.plot.rank_histogram(ensemble, truth, variable="u").patches) == 21
    with pytest.raises(ValueError, match="variable="):
        ge.plot.field(STATE, truth)
    plt.close("all")


def test_a_variable_may_still_be_an_axis_of_a_lattice(rng):
    common, own = smooth_fields(rng, 62, (20, 20), 3).reshape(2, 31, 20, 20)
    states, seen = np.stack([288 + 2 * common, 101_000 - 400 * common + 120 * own], axis=1), np.zeros((2, 20, 20), bool)
    seen[0] = rng.random((20, 20)) < 0.15
    obs = ge.Observation.at(seen, rng.normal(states[-1, seen], 0.3), std=0.3)
    found = ge.EnKF(ge.lattice(seen.shape, spacing=(0.5, 1, 1))).analyse(states[:-1], obs, rng=0).ensemble
    assert ge.scores.rmse(found[:, 1], states[-1, 1]) < 0.6 * ge.scores.rmse(states[:-1, 1], states[-1, 1])


def test_a_balance_is_found_among_many_variables(rng):
    def derived(states):
        return np.gradient(states["v3"], axis=1) - states["v11"] / 2 + np.gradient(states["v7"], axis=2)

    states = {f"v{number}": smooth_fields(rng, 41, GRID.shape, 1) for number in range(14)}
    ensemble, truth = split({**states, "u": derived(states)})
    found = ge.EnKF(ge.variables(dict.fromkeys(ensemble, GRID))).analyse(ensemble, see(truth, "v3")).ensemble
    assert gain(ensemble, found, truth, "v3") < 0.7
    assert np.allclose(found["u"], derived(found))
