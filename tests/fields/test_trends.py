"""Flat priors, covariates far from 0, intrinsic fields, and the priors that data contradict."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import gmrf_enkf as ge

models = ge.models
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def covariance_of(field):
    return field.covariance(field.graph.nodes)


def least_squares(X, C, y):
    """The generalised estimate, its covariance, and the restricted likelihood."""
    covariance = np.linalg.inv(X.T @ np.linalg.solve(C, X))
    beta = covariance @ X.T @ np.linalg.solve(C, y)
    value = stats.multivariate_normal(X @ beta, C).logpdf(y) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return beta, covariance, value


@pytest.mark.parametrize("origin", [0, 5.6e6, 1e9])
@pytest.mark.parametrize("std", [0.3, 1e-3])
def test_a_flat_trend_is_least_squares_wherever_its_origin_is(origin, std, rng):
    space, X = models.icar(ge.lattice((6, 7))), np.c_[np.ones(42), rng.integers(100, size=(42, 2))]
    y, C = X @ [3, 0.1, -0.2] + space.sample(rng=rng), covariance_of(space) + std**2 * np.eye(42)
    beta, covariance, value = least_squares(X, C, y)
    H = {"trend": np.add(X, [0, origin, origin / 10]), "space": np.eye(42)}
    field = pickle.loads(pickle.dumps(models.stack({"trend": models.flat(3), "space": space})))
    obs = ge.Observation(y, H, std=std)
    assert field.log_evidence(obs) == pytest.approx(value, abs=1e-5)
    halves = [ge.Observation(np.where(np.arange(42) % 2 == k, y, np.nan), H, std=std) for k in (0, 1)]
    for found in field.posterior(obs), pickle.loads(pickle.dumps(field.posterior(halves[0]))).posterior(halves[1]):
        assert_allclose(found.mean[1:3], beta[1:], rtol=1e-6)
        assert_allclose(found.variances()[1:3], covariance.diagonal()[1:], rtol=1e-6)
        at = found.predict({"trend": H["trend"]})
        assert_allclose(at.std**2, np.diag(X @ covariance @ X.T), rtol=1e-5)
        assert_allclose(found.sample(4000, rng)[:, 1].std() ** 2, covariance[1, 1], rtol=0.1)
    plain = ge.Observation(y, {**H, "trend": X}, std=std)
    assert_allclose(field.leave_one_out(obs), field.leave_one_out(plain), atol=1e-4)


def test_counts_and_gaussian_values_may_each_tell_of_some_coefficients(rng):
    year, counts = np.arange(2000.0, 2030), rng.poisson(9, 30)

    def posterior(trend, origin):
        X = np.c_[np.ones(30), year - origin, np.zeros(30)]
        return trend.posterior([ge.Observation.poisson(counts, X), ge.Observation([2.0], [[0, 0, 1]], std=1)])

    found, expected = posterior(models.flat(3), -1e6), posterior(models.iid(3, 1e6), 2015)
    assert_allclose(found.mean[1:], expected.mean[1:], rtol=1e-6)
    assert_allclose(found.variances()[1:], expected.variances()[1:], rtol=1e-6)


def test_collinear_covariates_are_named_or_else_share_their_effect(rng):
    X = pd.DataFrame({"one": 1.0, "income": 1e4 * rng.normal(size=40), "age": rng.random(40)}).eval("euros = income")
    obs = ge.Observation.poisson(rng.poisson(5, 40), X)
    with pytest.raises(ge.NotPositiveDefiniteError, match="'euros' is collinear with that of 'income',"):
        models.flat(X.columns).posterior(obs)
    found = models.iid(X.columns, 1e3).posterior(obs)
    assert found.mean[1] + found.mean[3] == pytest.approx(
        models.flat(3).posterior(ge.Observation.poisson(obs.values, X.to_numpy()[:, :3])).mean[1], rel=1e-3
    )
    assert found.variances()[1] == pytest.approx(5e5)


def test_what_a_flat_prior_cannot_do_is_refused():
    classes = np.eye(60)[np.arange(240) % 60]
    both = models.stack({"level": models.flat(1), "class": models.flat(60)})
    for wrong, message in [
        (lambda: both.posterior(ge.Observation(np.ones(240), np.c_[np.ones(240), classes], std=0.3)), "collinear"),
        (lambda: both.log_evidence(ge.Observation(np.ones(240), {"class": classes}, std=1)), r"\('level', 0\) is 0"),
        (both.variances, "flat prior"),
        (both.sample, "flat prior"),
        (lambda: both.constrain(np.ones(61)), "flat prior"),
        (lambda: models.flat(2).posterior(ge.Observation.binomial([0, 0, 1], [[1, -2], [1, -1], [1, 1]], 1)), "only"),
        (lambda: both.posterior(None), "flat prior"),
        (lambda: models.separable(models.flat(2), models.iid(2)), "flat prior"),
        (lambda: models.flat(2).posterior(ge.Observation.poisson([0, 3], np.eye(2))), "only zeros"),
    ]:
        with pytest.raises((ValueError, ge.ConvergenceError), match=message):
            wrong()


def test_flat_nodes_may_be_fixed_and_a_value_that_alone_tells_of_one_is_not_predicted():
    walk = models.random_walk(5)
    assert_allclose(
        models.stack({"a": models.flat(1), "b": walk}).condition([("a", 0)], 3).variances(), walk.variances()
    )
    found = models.flat(2).leave_one_out(ge.Observation([1.0, 2, 4], [[1, 0], [1, 0], [1, 1]], std=1))
    assert_allclose(found, [[2, 1, np.nan], [2**0.5, 2**0.5, np.inf]])


def line(trend, slope=0.1, level=0.0, std=0.2):
    steps = np.arange(60.0)
    y = np.where(steps < 50, level + slope * steps + np.random.default_rng(0).normal(0, 0.2, 60), np.nan)
    H = {"trend": np.vander(steps, len(trend), increasing=True), "walk": np.eye(60)}
    field = models.stack({"trend": trend, "walk": models.random_walk(60, 0.1, order=2)})
    return field.posterior(ge.Observation(y, H, std=std)).predict(H)


def test_a_missing_term_is_named(rng):
    with pytest.raises(ValueError, match=r"'walk' has no slope.*models.flat slope"):
        line(models.flat(1), slope=0.3)
    with pytest.raises(ValueError, match=r"'walk' has no slope"):
        line(models.iid(1, 100))
    with pytest.raises(ValueError, match=r"prior of the node \('trend', 0\), which is 0 ± 1000.*models.flat"):
        line(models.iid(2, 1e3), level=3e4)
    for obs in ge.Observation(rng.normal(2, 1, 30), np.eye(30), std=1), ge.Observation.poisson([9] * 30, np.eye(30)):
        with pytest.raises(ValueError, match=r"the field has no level"):
            models.icar(ge.lattice((5, 6))).posterior(obs)
    product = models.separable(models.ar1(40, 0.5), models.icar(ge.lattice(6)))
    with pytest.raises(ValueError, match=r"at the node \(17, 0\).*main effect"):
        product.posterior(ge.Observation(np.repeat(np.arange(40) == 17, 6), np.eye(240), std=0.1))
    mean, std = line(models.flat(2), level=3e4)
    assert abs(mean[-1] - 30005.9) < 2 * std[-1]


def test_a_right_model_is_not_refused_even_with_wrong_noise_or_rare_counts(rng):
    product = models.separable(models.random_walk(200, 0.05), models.icar(ge.lattice(6)))
    for _ in range(5):
        x = product.sample(rng=rng)
        for obs in (
            ge.Observation(rng.normal(x, 1), sp.eye_array(1200), std=0.1),
            ge.Observation.poisson(rng.poisson(0.003 * np.exp(x)), sp.eye_array(1200), 0.003),
        ):
            assert np.isfinite(product.posterior(obs).mean).all()


@pytest.mark.parametrize(("order", "cyclic", "length"), [*itertools.product([1, 2], [False, True], [3, 12])])
def test_walks_may_be_cyclic_and_scaled(order, cyclic, length):
    step = np.roll(np.eye(length), 1, axis=1) - np.eye(length)
    D = np.linalg.matrix_power(step, order)[: None if cyclic else -order]
    expected = np.linalg.pinv(D.T @ D, 1e-10)
    assert_allclose(covariance_of(models.random_walk(length, 2, order, cyclic)), 4 * expected, atol=1e-9)
    scaled = models.random_walk(length, 2, order, cyclic, scaled=True)
    assert_allclose(covariance_of(scaled), 4 * expected / stats.gmean(expected.diagonal()), atol=1e-9)


def test_an_intrinsic_field_has_the_pseudo_inverse(rng):
    D = np.array([np.roll([1.0] * 4 + [0] * 9, k) for k in range(10)])  # a season of four steps
    Q, null = D.T @ D, np.array([np.roll([1, -1, 0, 0], k)[np.arange(13) % 4] for k in range(3)]).T
    names = [*"abcdefghijklm"]
    labelled = pd.DataFrame(Q, names, names), pd.DataFrame(null, names)[::-1], nx.empty_graph(names)
    for field in models.intrinsic(sp.csr_array(Q), sp.csr_array(null)), models.intrinsic(*labelled):
        assert_allclose(covariance_of(field), np.linalg.pinv(Q, 1e-10), atol=1e-10)
        x = field.sample(rng=rng)
        assert_allclose(
            field.logpdf(x), stats.multivariate_normal(cov=np.linalg.pinv(Q), allow_singular=True).logpdf(x)
        )
    for wrong, message in [
        (null[:, :2], "more directions"),
        (null.T, r"shape \(13, directions\)"),
        (np.c_[null, np.ones(13)], "Column 3 .* not in the null space"),
        (np.c_[null, null.sum(axis=1)], "Column 3 .* depends"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.intrinsic(Q, wrong)


FACTORS = [models.random_walk(7, 0.5, 2), models.icar(nx.Graph([(0, 1), (1, 2), (3, 4)])), models.ar1(6, 0.6)]


@pytest.mark.parametrize(("first", "second"), [*itertools.permutations(FACTORS, 2), FACTORS[:1] * 2])
def test_an_interaction_in_a_stack_is_the_dense_one(first, second, rng):
    field = models.stack({"trend": models.flat(2), "both": models.separable(first, second)})
    C, n = np.kron(covariance_of(first), covariance_of(second)), len(first) * len(second)
    X = np.c_[np.ones(n), rng.normal(1e3, 1, n)]
    y = models.separable(first, second).sample(rng=rng) + rng.normal(size=n)
    obs = ge.Observation(y, {"trend": X, "both": np.eye(n)}, std=1)
    beta, covariance, value = least_squares(X, C + np.eye(n), y)
    gain = C @ np.linalg.inv(C + np.eye(n))
    expected = C - gain @ C + gain @ X @ covariance @ X.T @ gain.T
    found = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(field)).posterior(obs)))
    assert field.log_evidence(obs) == pytest.approx(value)
    assert_allclose(found.mean, np.r_[beta, gain @ (y - X @ beta)], atol=1e-6)
    assert_allclose(found.variances()[2:], expected.diagonal(), atol=1e-8)
    assert_allclose(covariance_of(found)[2:, 2:], expected, atol=1e-8)
    assert_allclose(covariance_of(found.marginal(np.arange(n + 2) > n - 3)), expected[-4:, -4:], atol=1e-7)
    given = found.condition([found.graph.nodes[2]], found.mean[2])
    assert_allclose(given.variances()[2:], (expected.diagonal() - expected[0] ** 2 / expected[0, 0])[1:], atol=1e-7)
    assert np.isfinite(found.logpdf(found.sample(3, rng))).all() and found.logpdf(found.mean + 1) == -np.inf


@pytest.mark.parametrize("std", [1, 1e-3, 1e-6])
def test_a_prior_tames_covariates_that_are_all_but_collinear(std, rng):
    H = np.exp(-(np.subtract.outer(np.linspace(0, 1, 25), np.linspace(0, 1, 60)) ** 2) / 0.1)
    y = rng.normal(H @ rng.normal(size=60), std)
    left, sizes, right = np.linalg.svd(H, full_matrices=False)
    found = models.iid(60).posterior(ge.Observation(y, H, std=std))
    assert_allclose(found.mean, (y @ left * sizes / (sizes**2 + std**2)) @ right, atol=1e-9 / std)
    assert_allclose(found.variances(), 1 - sizes**2 / (sizes**2 + std**2) @ right**2, atol=1e-9 / std)


@pytest.mark.parametrize("other", [*FACTORS, models.random_walk(2)])
def test_a_factor_that_cannot_vary_gives_a_product_that_cannot(other):
    fixed = models.icar(nx.empty_graph(3))
    for field in models.separable(fixed, other), models.separable(other, fixed):
        assert_allclose(field.variances(), 0, atol=1e-12)
