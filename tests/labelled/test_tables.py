"""Labels in another order than the graph's give the result of plain arrays in the graph's order."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import Observation, scores

SITES, SORTED = ["mill", "ford", "weir", "bridge"], [3, 1, 0, 2]
GRAPH = ge.Graph.from_networkx(nx.path_graph(SITES))
STATES = np.random.default_rng(0).normal([0, 10, 20, 30], 1, (13, 4)).cumsum(axis=1)
ENSEMBLE, TRUTH = STATES[:-1], STATES[-1]
TABLE, SERIES = pd.DataFrame(ENSEMBLE, columns=SITES).sort_index(axis=1), pd.Series(TRUTH, SITES).sort_index()
ARRAY = xr.DataArray(TABLE.to_numpy(), {"site": list(TABLE)}, ("run", "site"))
OBS = Observation.at(["mill", "weir"], TRUTH[[0, 2]], std=[0.1, 0.5])
Q = np.diag([2.0, 3, 4, 5]) - np.eye(4, k=1) - np.eye(4, k=-1)


def analyse(ensemble=ENSEMBLE, obs=OBS, graph=GRAPH, **options):
    return ge.EnKF(graph, **options).analyse(ensemble, obs, rng=0)


def matrix(values):
    """With its rows and its columns each in an order of their own."""
    return pd.DataFrame(values, SITES, SITES).iloc[SORTED, ::-1]


def same(found, expected):
    found, expected = found.on(GRAPH), expected.on(GRAPH)
    for part in (lambda o: o.H.T @ o.precision @ o.H.toarray(), lambda o: o.H.T @ (o.precision @ o.values)):
        assert_allclose(part(found), part(expected), atol=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        TABLE,
        TABLE.convert_dtypes(),
        ARRAY,
        [row for _, row in TABLE.iterrows()],
        ARRAY.rename(site="name").swap_dims(name="i"),
    ],
    ids=["table", "nullable", "array", "list", "names"],
)
def test_an_analysis_comes_back_in_the_order_that_came(given):
    found, expected = analyse(given), analyse()
    assert type(found.ensemble) is (xr.DataArray if isinstance(given, xr.DataArray) else np.ndarray)
    for name in ("ensemble", "mean", "std"):
        assert_array_equal(getattr(found, name), getattr(expected, name)[..., SORTED])


@pytest.mark.parametrize("given", [TABLE.T, ARRAY.T], ids=["table", "array"])
def test_labels_tell_the_members_from_the_nodes_in_a_square(given):
    given = given.iloc[:, :4] if isinstance(given, pd.DataFrame) else given[:, :4]
    assert_array_equal(analyse(given).ensemble, analyse(ENSEMBLE[:4]).ensemble[:, SORTED].T)


def test_members_may_each_have_their_own_order():
    members = [
        pd.Series(member, SITES).sample(frac=1, random_state=i) if i else pd.Series(member, SITES)
        for i, member in enumerate(ENSEMBLE)
    ]
    assert_array_equal(analyse(members).ensemble, analyse().ensemble)


@pytest.mark.parametrize("form", ["array", "table"])
def test_a_run_remembers_a_tables_order(form):
    def forecast(members, t):
        return members + 1 if form == "array" else pd.DataFrame(members + 1, columns=TABLE.columns).iloc[:, ::-1]

    *_, found = ge.EnKF(GRAPH).run(TABLE, forecast, [OBS] * 3, rng=0)
    *_, expected = ge.EnKF(GRAPH).run(ENSEMBLE, lambda members, t: members + 1, [OBS] * 3, rng=0)
    assert_array_equal(found.ensemble, expected.ensemble[:, SORTED])


def test_a_default_index_is_labels_only_where_the_nodes_are_those_integers():
    obs, nodes = Observation(TRUTH[0], np.eye(4)[0], std=0.1), [2, 0, 3, 1]
    expected = analyse(obs=obs).mean
    assert_array_equal(analyse(pd.DataFrame(ENSEMBLE), obs).mean, expected)
    by_node = pd.DataFrame(ENSEMBLE[:, np.argsort(nodes)])
    assert_array_equal(analyse(by_node, obs, nx.path_graph(nodes)).mean[nodes], expected)


def test_a_default_index_beside_a_list_of_the_same_integers_is_ambiguous():
    table = pd.DataFrame({"node": [2, 0, 1], "value": [7.0, 8, 9]})
    with pytest.raises(ValueError, match="labels or positions"):
        Observation.at(table.node.tolist(), table.value, std=1)
    obs = Observation.at(table.node, table.value, std=1).on(nx.path_graph(3))
    assert_array_equal(obs.H.T @ obs.values, [8, 9, 7])


def test_unrelated_labels_are_refused_unless_a_plain_argument_pairs_them():
    with pytest.raises(ValueError, match=r"\('a', 'b', 'c' and 1 more\) are not those of the graph"):
        analyse(pd.DataFrame(ENSEMBLE, columns=list("abcd")))
    gauges = pd.Series(TRUTH, list("dcba"))
    for obs in Observation.at(SITES, gauges, std=1), Observation(gauges, np.eye(4), std=1):
        assert_array_equal(obs.on(GRAPH).H.T @ obs.values, TRUTH)


def test_numbers_that_a_header_turned_into_text():
    table, obs = (
        pd.DataFrame(ENSEMBLE, columns=["7", "10", "9", "8"]).iloc[:, SORTED],
        Observation(0, np.eye(4)[0], std=1),
    )
    assert_array_equal(analyse(table, obs, nx.path_graph([7, 10, 9, 8])).mean, analyse(obs=obs).mean[SORTED])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: analyse(TABLE.rename(columns={"mill": "mills"})), "ensemble .* lacks 'mill' and also has 'mills'"),
        (lambda: analyse(TABLE.rename(columns={"ford": "Mill"})), "lacks 'ford'"),
        (lambda: analyse(TABLE.assign(time=0)), "also has 'time'"),
        (lambda: analyse(ARRAY[:, :3].rename(run="member")), "along 'site' .* lacks 'weir'"),
        (lambda: Observation.at(["mill", "ford"], SERIES[["mill", "weir"]], std=1), "values .* lacks 'ford'"),
        (lambda: Observation.at(SITES[:2], [1, 2], std=SERIES[["mill", "mill"]]), "std .* lacks 'ford'"),
        (lambda: scores.rmse(TABLE, SERIES.rename({"weir": "dam"})), "truth .* lacks 'weir'"),
    ],
)
def test_labels_that_match_in_part_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_values_and_noise_follow_the_nodes():
    std, covariance = np.array([1.0, 2, 3, 4]), np.linalg.inv(Q)
    labelled = pd.Series(std, SITES)[::-1]
    same(Observation.at(SITES, SERIES, std=labelled), Observation.at(SITES, TRUTH, std=std))
    same(Observation.at(SITES, TRUTH, std=labelled.to_xarray()), Observation.at(SITES, TRUTH, std=std))
    same(Observation.at(SERIES.index, SERIES, covariance=matrix(covariance)), Observation.at(SITES, TRUTH, precision=Q))
    assert Observation.at(SITES, SERIES, std=1).values.tolist() == TRUTH.tolist()


@pytest.mark.parametrize("index", [range(4), [3, 0, 2, 1], [5, 5, 8, 8], list("wxyz")])
def test_series_with_one_index_pair_up(index):
    nodes, graph = [2, 0, 4, 1], nx.path_graph(5)
    table = pd.DataFrame({"node": nodes, "value": TRUTH, "std": [1, 2, 3, 4]}, index)
    others = table.sort_values("value", ascending=False) if table.index.is_unique else table
    obs = Observation.at(table.node, others.value, std=others["std"]).on(graph)
    assert (obs.H.indices.tolist(), obs.values.tolist()) == (nodes, TRUTH.tolist())
    assert_allclose(obs.variance, [1, 4, 9, 16])


def test_h_is_aligned_by_its_rows_and_its_columns(rng):
    H, values = rng.standard_normal((3, 4)), pd.Series([1, np.nan, 3], list("abc"))
    table, expected = pd.DataFrame(H, list("abc"), SITES).iloc[::-1, SORTED], Observation(values.values, H, std=1)
    same(Observation(values, table, std=1), expected)
    same(Observation(values.rename_axis("y").to_xarray(), xr.DataArray(table.T, dims=("site", "y")), std=1), expected)
    same(Observation(1, table.loc["a"], std=1), Observation(1, H[0], std=1))


def test_values_at_every_node_lie_as_a_state():
    gappy = SERIES.mask(SERIES.index == "ford")
    same(Observation(gappy, np.eye(4), std=1), Observation([TRUTH[0], np.nan, *TRUTH[2:]], np.eye(4), std=1))
    same(Observation(SERIES, np.eye(4)[SORTED], std=1), Observation(TRUTH, np.eye(4), std=1))


@pytest.mark.parametrize(
    "kind", [list, tuple, np.array, pd.Series, xr.DataArray, lambda x: pd.Series(x, dtype="boolean")]
)
@pytest.mark.parametrize("graph", [nx.path_graph(4), ge.lattice(4), ge.lattice((2, 2))], ids=["graph", "line", "grid"])
def test_booleans_are_a_mask(kind, graph):
    pick = kind([False, False, True, True] if kind is not xr.DataArray else np.arange(4) > 1)
    field = ge.GMRF(np.arange(4), Q, graph=graph)
    assert (
        field.graph.indices(pick).tolist() == Observation.at(pick, [1, 2], std=1).on(graph).H.indices.tolist() == [2, 3]
    )
    assert field.marginal(pick).mean.tolist() == [2, 3]
    with pytest.raises(ValueError, match="each of the 4 nodes"):
        field.graph.indices(pick[:3])


def test_a_labelled_mask_and_its_values():
    mask, expected = pd.Series([True, False, True, False], SITES)[::-1], Observation.at(SITES[::2], TRUTH[::2], std=1)
    assert GRAPH.indices(mask).tolist() == [0, 2]
    same(Observation.at(mask, SERIES[["mill", "weir"]], std=1), expected)
    same(Observation.at(mask, TRUTH[[2, 0]], std=1), expected)
    same(Observation.at([True, False, True, False], SERIES[["weir", "mill"]], std=1), expected)
    with pytest.raises(ValueError, match="Label the values too"):
        Observation.at([True, False, True, False], [1, 2], std=SERIES[["weir", "mill"]]).on(GRAPH)


def test_fields():
    plain, field = ge.GMRF(TRUTH, Q, graph=GRAPH), ge.GMRF(SERIES, matrix(Q), graph=GRAPH)
    assert_array_equal(field.mean, TRUTH)
    assert_array_equal(field.precision.toarray(), Q)
    assert_array_equal(ge.GMRF(pd.Series(TRUTH, SITES), matrix(Q)).mean, TRUTH[SORTED])
    for given in (TABLE, TABLE.T, ARRAY.T):
        assert_allclose(field.logpdf(given), plain.logpdf(ENSEMBLE))
    assert field.logpdf(SERIES) == plain.logpdf(TRUTH)
    known = pd.Series({"weir": 1.0, "mill": 2.0})
    assert_allclose(field.condition(["mill", "weir"], known).mean, plain.condition(["mill", "weir"], [2, 1]).mean)
    assert_allclose(ge.Optimal().apply(field, SERIES + 1, OBS), ge.Optimal().apply(plain, TRUTH + 1, OBS)[SORTED])


def test_models_priors_and_bounds():
    chain, A = ge.Neighbourhood.nearest(GRAPH, 1, order="natural"), np.diag([0.1, 0.2, 0.3], -1)
    found, expected = ge.POMM(chain, SERIES, matrix(A), SERIES.abs()), ge.POMM(chain, TRUTH, A, np.abs(TRUTH))
    assert_allclose(found.mean, expected.mean)
    assert_allclose(found.variances(), expected.variances())
    found = ge.ConjugatePrior(alpha=SERIES.abs()).fit(chain, TABLE).draw(0, SERIES, 0)
    assert_allclose(found.mean, ge.ConjugatePrior(alpha=np.abs(TRUTH)).fit(chain, ENSEMBLE).draw(0, TRUTH, 0).mean)
    assert ge.compare({"chain": chain}, ARRAY.T) == ge.compare({"chain": chain}, ENSEMBLE)
    far, most = Observation.at(SITES, TRUTH + 2, std=0.1), TABLE.max()
    assert_array_equal(
        analyse(obs=far, bounds=(None, most)).mean, analyse(obs=far, bounds=(None, ENSEMBLE.max(0))).mean
    )


@pytest.mark.parametrize("given", [TABLE.iloc[:, ::-1], TABLE.T, ARRAY.T[::-1]], ids=["table", "turned", "array"])
def test_scores_and_plots(given):
    for score in (scores.rmse, scores.crps, scores.coverage, scores.spread_over_error, scores.rank_histogram):
        assert_allclose(score(given, SERIES), score(ENSEMBLE, TRUTH))
    ax = ge.plot.cross_section(GRAPH, given, SITES, truth=SERIES)
    assert_allclose([line.get_ydata() for line in ax.lines], [ENSEMBLE.mean(axis=0), TRUTH])
    assert_array_equal(ge.plot.field(GRAPH, SERIES).collections[-1].get_array(), TRUTH)
    plt.close("all")


def test_a_graph_from_a_table_remembers_its_rows_and_columns():
    places = pd.DataFrame({"lat": [50.0, 50, 52, 52], "lon": [0.0, 3, 0, 3]}, [2, 0, 3, 1])
    graph, values = ge.Graph.from_points(places, spherical=True), pd.Series(TRUTH, places.index)
    assert graph.nodes == [2, 0, 3, 1] and graph.coordinates[1].tolist() == [3, 50]
    for given in (values, values.sort_index()):
        assert_array_equal(ge.GMRF(given, Q, graph=graph).mean, TRUTH)
    flat = ge.Graph.from_points(places)
    for made in (graph, flat):
        obs = Observation.interpolate(made, places[["lon", "lat"]], values.sort_index(), std=1)
        assert_allclose(obs.H.T @ obs.values, TRUTH)
    named = ge.Graph.from_points(places.set_axis(SITES).sort_index(), labels=SITES)
    assert_array_equal(named.coordinates, places)
    linked = ge.Graph.from_adjacency(matrix(Q), labels=SITES)
    assert_array_equal(linked.adjacency().toarray(), GRAPH.adjacency().toarray())


def test_a_table_of_cells_on_a_lattice():
    grid = ge.lattice((2, 2))
    state = pd.Series(TRUTH, pd.MultiIndex.from_tuples(grid.nodes))[::-1]
    assert_array_equal(grid.to_grid(state), TRUTH.reshape(2, 2))
    assert grid.indices(state.index).tolist() == grid.indices(state.index.to_frame()).tolist() == [3, 2, 1, 0]
    assert Observation.at(grid.nodes, state, std=1).values.tolist() == TRUTH.tolist()


def test_a_labelled_matrix_is_factored_and_solved_by_its_labels():
    factor, expected = ge.linalg.cholesky(matrix(Q)), np.linalg.solve(Q, TRUTH)
    assert_allclose(factor.solve(pd.Series(TRUTH, SITES)), expected)
    assert_allclose(factor.refactor(pd.DataFrame(2 * Q, SITES, SITES)).solve(SERIES[::-1]), expected[SORTED][::-1] / 2)


def test_scalars_and_single_rows_with_labels():
    same(Observation.at(["mill"], xr.DataArray(1.0), std=xr.DataArray(2.0)), Observation.at(["mill"], [1], std=2))
    row = TABLE.iloc[:1]
    same(Observation.at(SITES, row, std=row.abs()), Observation.at(SITES, ENSEMBLE[0], std=np.abs(ENSEMBLE[0])))


def test_a_field_is_conditioned_through_a_labelled_mask():
    field, mask = ge.GMRF(TRUTH, Q, graph=GRAPH), pd.Series([True, False, True, False], SITES)[::-1]
    expected = field.condition(["weir", "mill"], [1, 2]).mean
    for values in ([1, 2], pd.Series({"mill": 2, "weir": 1})):
        assert_allclose(field.condition(mask, values).mean, expected)
