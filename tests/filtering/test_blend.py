"""The blend of a sparse model with the members' own covariance."""

import dense
import numpy as np
import pytest
import scipy.sparse as sp
from cases import models_of, observe, random_pomm, smooth_fields
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores
from gmrf_enkf.filtering import _covariance, _localisation, _solve
from gmrf_enkf.filtering._solve import Blend, Conditioner
from gmrf_enkf.linalg import _krylov, _lanes
from gmrf_enkf.observations._observation import combine

NEIGHBOURHOOD, MEMBERS = ge.Neighbourhood.nearest(ge.lattice((4, 5)), 3), [1, 4, 5]


def blended(rng, share):
    """A group's models and blend, the centred ensemble, and each member's dense mean and covariance."""
    fields, Z = [random_pomm(rng, NEIGHBOURHOOD) for _ in MEMBERS], rng.standard_normal((7, 20))
    Z -= Z.mean(axis=0)
    models, extra = models_of(fields), np.where(rng.random(20) < 0.2, rng.uniform(0, 9, 20), 0)
    weights, regional = rng.random((20, 3)), (1 - share) / 3 * (share != 0.999)
    regions = sp.csr_array(weights[models.order]) if regional else None
    in_blocks = rng.random((20, 2)) * (rng.random((20, 2)) < 0.7)
    blocks = sp.csr_array(in_blocks[models.order]) if share else None
    blend = Blend(np.ascontiguousarray(Z.T[models.order]), extra[models.order], regional, regions, share, blocks)
    gaussians = []
    for field, member in zip(fields, MEMBERS, strict=True):
        P = (in_blocks @ in_blocks.T) * np.cov(np.delete(Z, member, axis=0).T)
        C = (1 - share - regional) * np.linalg.inv(field.precision.toarray()) + share * P + np.diag(extra)
        C += regional * (weights @ weights.T) * np.cov(Z.T)
        gaussians.append((np.sqrt(1 - share - regional) * field.mean, C))
    return models, blend, Z, gaussians


@pytest.mark.parametrize("solver", ["krylov", "cholesky"])
@pytest.mark.parametrize("observed", ["sparse", "correlated", "many", "mean"])
@pytest.mark.parametrize("share", [0, 0.3, 0.999])
def test_the_blended_update_matches_a_dense_one(share, observed, solver, rng, monkeypatch):
    if solver == "cholesky":
        monkeypatch.setattr(_krylov, "_FREE_STEPS", 1)
        monkeypatch.setattr(_solve, "_MOST_STEPS", 1)
    models, blend, Z, gaussians = blended(rng, share)
    obs, y, H, R = observe(rng, observed, rng.standard_normal(20))
    states, conditioner = (
        _lanes.pack(Z[MEMBERS][:, models.order]),
        Conditioner(models, combine(obs, models.structure.domain).likelihood(), blend, MEMBERS),
    )
    conditioner.transform(states, 1e-9)
    assert (conditioner.stats.fallbacks > 0) == (solver == "cholesky")
    for lane, (mean, C) in enumerate(gaussians):
        expected = dense.whitened(Z[MEMBERS[lane]], mean, np.linalg.inv(C), y, H, R)
        assert_allclose(models.to_nodes(states[:, lane]), expected, atol=1e-6)


def test_the_sampler_draws_from_the_blended_posterior(rng):
    models, blend, _, gaussians = blended(rng, 0.6)
    (obs, y, H, R), (mean, C) = observe(rng, "blurred", rng.standard_normal(20)), gaussians[1]
    conditioner, states, drawn = (
        Conditioner(models, combine(obs, models.structure.domain).likelihood(), blend, MEMBERS),
        _lanes.zeros(20),
        [],
    )
    for _ in range(3000):
        conditioner.draw(states, [rng] * 3)
        conditioner.perturb(states, [rng] * 3, 1e-6)
        drawn.append(models.to_nodes(states[:, 1]))
    Q = np.linalg.inv(C)
    white = (drawn - dense.posterior_mean(mean, Q, y, H, R)) @ np.linalg.cholesky(Q + H.T @ R @ H)
    assert_allclose(white.mean(axis=0), 0, atol=0.07)
    assert_allclose(np.cov(white.T), np.eye(20), atol=0.09)


def test_held_out_members_choose_the_share(rng):
    graph, patterns = ge.lattice((20, 20)), rng.standard_normal((4, 400))
    low_rank = gallery.snapshot_test(graph, rng.standard_normal((26, 4)) @ patterns, rng=0)
    local = gallery.snapshot_test(graph, gallery.paper_fields(20, 26, rng=0), rng=0)
    high, low = (ge.EnKF(graph).analyse(p.ensemble, p.observations[0], rng=0) for p in (low_rank, local))
    assert high.diagnostics.share > 0.9 and low.diagnostics.share < 0.1
    assert f"{high.diagnostics.share:.1%} the members' own" in repr(high)
    exact = gallery.LETKF(graph, 1e6).analyse(low_rank.ensemble, low_rank.observations[0])
    assert np.std(high.mean - exact.mean(axis=0)) < 0.2 * scores.spread(exact)


def test_the_global_share_is_smooth_in_the_states(rng):
    graph, found = ge.lattice((20, 20)), []
    spanned, local = (
        rng.standard_normal((26, 4)) @ rng.standard_normal((4, 400)) / 2,
        smooth_fields(rng, 26, (20, 20), 1),
    )
    for weight in np.geomspace(0.01, 10, 80):
        p = gallery.snapshot_test(graph, spanned + weight * local.reshape(26, -1), rng=0)
        found.append(ge.EnKF(graph).analyse(p.ensemble, p.observations[0]).diagnostics.share)
    assert found[0] > 0.95 and found[-1] == 0 and np.abs(np.diff(found)).max() < 0.2


@pytest.mark.parametrize("options", [{"prior": ge.ConjugatePrior()}, {"update": ge.Optimal()}, {"update": ge.Block()}])
def test_other_priors_and_updates_get_no_blend(options):
    p = gallery.snapshot_test(ge.lattice((8, 8)), gallery.awkward_fields("storm", 8, rng=0), observed=0.3, rng=0)
    assert ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).diagnostics.share > 0.5
    assert ge.EnKF(p.graph, **options).analyse(p.ensemble, p.observations[0], rng=0).diagnostics.share == 0


def test_a_blend_does_not_collapse_a_large_ensemble_of_few_members(rng, monkeypatch):
    monkeypatch.setattr(_covariance, "global_share", lambda *_, **__: 0.25)
    p = gallery.snapshot_test(ge.lattice((90, 90)), smooth_fields(rng, 9, (90, 90), 1), 8, rng=0)
    analysis = ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0)
    assert 0.8 < scores.spread_over_error(analysis.ensemble, p.truth[0]) < 1.1


def test_steps_go_on_when_cholesky_fails(rng, monkeypatch):
    def refuse(*_):
        raise ge.ConvergenceError("rounding")

    p = gallery.paper_linear(8, 6, 1, rng=0)
    monkeypatch.setattr(_solve, "_ROUNDING", 1)  # Single precision has no fallback.
    expected = ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).ensemble
    monkeypatch.setattr(_krylov, "_FREE_STEPS", 3)
    monkeypatch.setattr(_solve, "_STEP_COST", 1e9)
    assert ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).diagnostics.cholesky_fallbacks
    monkeypatch.setattr(Conditioner, "_by_cholesky", refuse)
    assert_allclose(ge.EnKF(p.graph).analyse(p.ensemble, p.observations[0], rng=0).ensemble, expected, atol=1e-9)


@pytest.mark.parametrize("rows", [0, 3, 40])
def test_members_left_out_match_a_dense_inverse_at_any_rank(rows, rng):
    Y, Z = (each - each.mean(axis=1, keepdims=True) for each in (rng.normal(size=(rows, 12)), rng.normal(size=(5, 12))))
    A = np.linalg.inv(np.eye(12) + Y.T @ Y) - 1 / 12
    values, vectors = _localisation._spectrum(Y.T @ Y)
    np.testing.assert_allclose(_localisation._left_out(Z, vectors, 1 / (1 + values), 1.0), Z @ A / A.diagonal())


def test_the_usage_of_many_members_is_that_of_few(rng, monkeypatch):
    Y = rng.normal(size=(3, 4, 12))
    Y -= Y.mean(axis=2, keepdims=True)
    expected = _localisation._usage(grams := Y.transpose(0, 2, 1) @ Y)
    monkeypatch.setattr(_localisation, "_MANY_MEMBERS", 0)
    np.testing.assert_allclose(_localisation._usage(grams), expected)
