"""The default method, in which all members share one model."""

from unittest import mock

import dense
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import observe, seeds, smooth_fields
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores
from gmrf_enkf._domains._regions import regions_of
from gmrf_enkf._regression._levels import centre_of
from gmrf_enkf._runtime import _threads
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.filtering import _iteration, _solve
from gmrf_enkf.graphs._neighbourhood import structure_of
from gmrf_enkf.linalg import _krylov
from gmrf_enkf.priors import posterior_of

GRAPH = ge.lattice((6, 7))


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "shared"),
        ({"prior": ge.AdaptivePrior(), "update": ge.Whitened(tol=1e-8), "inflation": 1.1}, "shared"),
        ({"method": "gibbs"}, "gibbs"),
        ({"gibbs_iterations": 2}, "gibbs"),
        ({"gibbs_tol": 0.1}, "gibbs"),
        ({"prior": ge.AdaptivePrior(leave_out=1)}, "gibbs"),
        ({"prior": ge.ConjugatePrior()}, "gibbs"),
        ({"update": ge.Stochastic()}, "gibbs"),
    ],
)
def test_the_settings_choose_the_method(options, method):
    assert ge.EnKF(GRAPH, **options).method == method
    if method == "gibbs" and "method" not in options:
        with pytest.raises(ValueError, match=f"cannot take {next(iter(options))}="):
            ge.EnKF(GRAPH, method="shared", **options)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="not 'letkf'"):
        ge.EnKF(GRAPH, method="letkf")


def test_the_centre_is_the_mean_of_the_drawn_weights_and_precisions(rng):
    members = smooth_fields(rng, 12, (6, 7), 1).reshape(12, -1)
    members = (members - members.mean(axis=0)) / members.std(axis=0, ddof=1)
    fitted = ge.AdaptivePrior(leave_out=1).fit(ge.Neighbourhood.nearest(GRAPH, 3), members)
    posterior = posterior_of(fitted)
    centre = Sequential(posterior.structure, centre_of(posterior))
    drawn = np.mean([fitted.draw(0, members[0], rng).precision.toarray() for _ in range(600)], axis=0)
    # The drawn weights' scatter adds to Q's diagonal, by about parents / members.
    assert_allclose(centre.precision.toarray(), drawn, atol=0.15 * np.abs(drawn).max())


def situation(rng, rule):
    """Members and an observation that call for this rule."""
    fields = smooth_fields(rng, 13, (9, 10), 1).reshape(13, -1)
    H, std = np.eye(90)[rng.choice(90, 14, replace=False)], {"regions": 2.0, "shortfall": 2.0}.get(rule, 0.4)
    if rule == "global":
        fields = 0.4 * fields + rng.standard_normal((13, 3)) @ rng.standard_normal((3, 90)) / 2
    if rule == "holes":
        fields *= 1 - 0.6 * H.sum(axis=0)
    if rule == "guard":
        fields = np.exp(fields)
    if rule == "correlated":
        H = (H + np.roll(H, 1, axis=1)) / 2
    y = H @ fields[0] * (12 if rule == "shortfall" else 1) + 8 * (rule == "outliers") * (np.arange(14) == 3)
    return 3 + fields[1:], 3 + y, H, std**2 * np.eye(14) + 0.3 * (rule == "correlated")


@pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
@pytest.mark.parametrize("solver", ["single", "double", "cholesky"])
@pytest.mark.parametrize("rule", ["holes", "outliers", "regions", "global", "guard", "shortfall", "correlated"])
def test_the_default_matches_a_dense_one(rule, solver, rng, monkeypatch):
    (members, y, H, noise), design = situation(rng, rule), ge.Neighbourhood.nearest(ge.lattice((9, 10)), 4)
    monkeypatch.setattr(_solve, "_ROUNDING", 0 if solver == "single" else 1)
    if solver == "cholesky":
        monkeypatch.setattr(_krylov, "_FREE_STEPS", 1)
        monkeypatch.setattr(_solve, "_MOST_STEPS", 1)
    tol, obs = 1e-5 if solver == "single" else 1e-9, ge.Observation(y, H, covariance=noise)
    found = ge.EnKF(design, update=ge.Whitened(tol=tol), screen=np.inf).analyse(members, obs)
    assert (found.diagnostics.cholesky_fallbacks > 0) == (solver == "cholesky")

    # Only the design and the prior's settings come from the library. test_adaptive.py checks how those are chosen.
    graph, Z = design.graph, (members - members.mean(axis=0)) / members.std(axis=0, ddof=1)
    adjacency, order = graph.adjacency().toarray().astype(float), graph.indices(design.order).tolist()
    parents = [graph.indices(design.parents(node)).tolist() for node in graph.nodes]
    G = dense.sparse_root(
        Z, graph.coordinates, adjacency, parents, ge.AdaptivePrior().fit(design, members).learnt, order
    )
    steps = np.abs(graph.coordinates[:, None] - graph.coordinates)
    paths = steps.max(axis=2) + (2**0.5 - 1) * steps.min(axis=2)  # They may cut across a cell.
    K = H * members.std(axis=0, ddof=1) * np.sqrt(np.linalg.inv(noise).diagonal())[:, None]
    radius, share = dense.radius_and_share(Z, K @ Z.T / np.sqrt(11), K.argmax(axis=1), paths, order)
    covariance = (np.linalg.inv(G.T @ G), G), dense.localisation(paths, order, radius), share
    nearest = np.array([[*own, -1][0] for own in parents])
    expected, acted = dense.default_filter(members, y, H, np.linalg.inv(noise), *covariance, adjacency, nearest)
    assert found.diagnostics.radius == pytest.approx(radius) or not share
    assert rule in acted or rule == "correlated"
    assert_allclose(found.ensemble, expected, atol=300 * tol + 1e-5)


class Forwarding:
    def __init__(self, change=np.asarray):
        self.change = change

    def fit(self, neighbourhood, ensemble):
        return ge.AdaptivePrior().fit(neighbourhood, self.change(ensemble))


def test_a_prior_that_forwards_may_ask_for_the_default_method(rng):
    members, obs = smooth_fields(rng, 12, (6, 7)), ge.Observation.at([(2, 3)], [1.0], std=0.3)
    own, plain = (ge.EnKF(GRAPH, "shared", prior=prior).analyse(members, obs) for prior in (Forwarding(), None))
    assert np.array_equal(own.ensemble, plain.ensemble)
    with pytest.raises(ValueError, match=r"prior=Forwarding.*of the ensemble that it was given"):
        ge.EnKF(GRAPH, "shared", prior=Forwarding(np.exp)).analyse(members, obs)


def test_regions_share_each_node_and_stop_at_a_wall():
    mask = np.ones((20, 21), bool)
    mask[:-1, 10] = False
    graph = ge.lattice(mask.shape, mask=mask)
    structure = structure_of(ge.EnKF(graph).neighbourhood)
    weights = regions_of(structure.geography(), 4.0).toarray()[structure.row_of_node()].T
    taper, (left, near, right) = weights.T @ weights, graph.indices([(2, 9), (2, 7), (2, 11)])
    assert_allclose(taper.diagonal(), 1)
    assert taper[left, right] == 0 and taper[left, near] > 0.4


def test_regions_around_a_hub_are_few_and_cover_it():
    spokes = nx.star_graph(3000)
    spokes.add_edge(1, "first")
    design = ge.Neighbourhood.nearest(spokes, 2, order=["first", *range(3001)])
    weights = regions_of(structure_of(design).geography(), 2.5)
    assert weights.shape[1] < 150
    assert_allclose(weights.power(2).sum(axis=1), 1)


def diagnostics(width=3.0, members=20, std=3.0, distort=lambda x: x):
    fields = distort(smooth_fields(np.random.default_rng(0), members + 1, (48, 48), width)).reshape(members + 1, -1)
    obs = ge.Observation(fields[0, ::9], sp.eye_array(48 * 48, format="csr")[::9], std=std)
    return ge.EnKF(ge.lattice((48, 48))).analyse(fields[1:], obs).diagnostics


def test_the_radius_and_the_share_follow_from_the_ensemble():
    usual = diagnostics()
    assert diagnostics(width=1.5).radius < usual.radius < diagnostics(members=60).radius
    assert usual.share > 0.5 and diagnostics(std=0.05).share == 0
    assert diagnostics(distort=lambda x: np.exp(1.5 * x) / 4).share < usual.share / 2


@pytest.mark.parametrize(("members", "most"), [(20, 0.22), (7, 0.27)])
def test_lorenz96_is_tracked_without_inflation(members, most):
    p = gallery.lorenz96(members, 350, rng=0)
    run = zip(ge.EnKF(p.graph).run(p.ensemble, p.forecast, p.observations), p.truth, strict=True)
    assert np.mean([scores.rmse(analysis.ensemble, truth) for analysis, truth in run][100:]) < most


@pytest.mark.parametrize(("update", "most"), [(ge.Whitened(tol=0.03), 0.26), (ge.Stochastic(tol=0.03), 0.35)])
def test_the_samplers_noise_does_not_mislead_the_guard(update, most):
    p = gallery.lorenz96(20, 250, rng=0)
    run = ge.EnKF(p.graph, "gibbs", update=update).run(p.ensemble, p.forecast, p.observations, rng=0)
    assert np.mean([scores.rmse(analysis.ensemble, p.truth[analysis.step]) for analysis in run][100:]) < most


def test_noise_alone_is_no_surprise(rng):
    members = 0.1 * smooth_fields(rng, 16, (6, 7))
    moved = [ge.EnKF(GRAPH).analyse(members, ge.Observation.at([(2, 3)], [y], std=1)).mean for y in (1, 4)]
    assert np.abs(moved[1] - members.mean(axis=0)).max() < 0.1


@settings(max_examples=8)
@given(seed=seeds, members=st.sampled_from([5, 15, 16, 70]))
@mock.patch.multiple(_threads, _BLOCK=64, _FEWEST_BLOCKS=1)
@mock.patch.object(_iteration, "_WORTH_THREADS", 0)
def test_the_workers_and_the_seed_change_nothing(seed, members):
    rng = np.random.default_rng(seed)
    fields = smooth_fields(rng, members + 1, (6, 7), 1).reshape(members + 1, -1)
    obs = observe(rng, "blurred", fields[0])[0]
    one, three = (ge.EnKF(GRAPH, workers=count).analyse(fields[1:], obs, rng=count).ensemble for count in (1, 3))
    assert np.array_equal(one, three)


def test_keeping_the_residuals_changes_no_bit(monkeypatch):
    p, found = gallery.paper_linear(40, steps=1, rng=0), []
    monkeypatch.setattr(_krylov, "_KEPT_BYTES", 0)
    for parts in (1, 10**12):
        monkeypatch.setattr(_solve, "_SPARE", parts)
        found.append(ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0]).ensemble)
    assert np.array_equal(*found)
