"""Stacks, counts, prediction and cross-validation, against dense calculations in covariance form."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from cases import random_dag, random_pomm, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import gmrf_enkf as ge
from gmrf_enkf.fields import _field, _inference
from gmrf_enkf.linalg import _penalised

models = ge.models


def walk_covariance(length, std, order):
    D = np.diff(np.eye(length), order, axis=0)
    return std**2 * np.linalg.pinv(D.T @ D, hermitian=True)


def random_model(rng, count=40):
    """A stack on a graph with islands, its dense mean and covariance, and an H by variable and in full."""
    g = nx.gnp_random_graph(20, 0.1, seed=int(rng.integers(1000)))
    order, pomm = int(rng.integers(1, 3)), random_pomm(rng, ge.Neighbourhood.from_networkx(random_dag(rng, 8)))
    fields = {
        "trend": models.iid(2, [3, 1]),
        "space": models.icar(g, 2.0),
        "time": models.random_walk(7, 0.3, order),
        "own": pomm,
    }
    covariance = scipy.linalg.block_diag(
        np.diag([9, 1]),
        np.linalg.pinv(2.0 * nx.laplacian_matrix(g).toarray(), 1e-10, hermitian=True),
        walk_covariance(7, 0.3, order),
        np.linalg.inv(pomm.precision.toarray()),
    )
    H = {"trend": np.column_stack([np.ones(count), rng.standard_normal(count)])}
    H |= {
        name: np.eye(size)[rng.integers(size, size=count)] / 2
        for name, size in (("space", 20), ("time", 7), ("own", 8))
    }
    full = np.hstack([*H.values()])
    return (
        models.stack(fields),
        np.append(np.zeros(29), pomm.mean),
        covariance,
        {**H, "space": sp.csr_array(H["space"])},
        full,
    )


def conditioned(mean, covariance, H, y, noise):
    gain = np.linalg.solve(H @ covariance @ H.T + noise, H @ covariance).T
    return mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance


def each_from_the_others(mean, covariance, y):
    found = []
    for i, rest in ((i, np.arange(len(y)) != i) for i in range(len(y))):
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
        found.append((mean[i] + weights @ (y - mean)[rest], np.sqrt(covariance[i, i] - weights @ covariance[rest, i])))
    return np.transpose(found)


@pytest.mark.parametrize(("length", "order"), [(2, 1), (3, 2), (30, 1), (30, 2)])
def test_a_random_walk_has_the_pseudo_inverse_as_its_covariance(length, order):
    walk = models.random_walk(length, 0.7, order)
    assert_allclose(walk.covariance(range(length)), walk_covariance(length, 0.7, order), atol=1e-7)
    x = walk.sample(rng=0)
    assert_allclose(
        walk.logpdf(x),
        stats.multivariate_normal(cov=walk_covariance(length, 0.7, order), allow_singular=True).logpdf(x),
    )


def test_a_long_smooth_walk_is_right_or_refused():
    n = 3000  # The mean variance of its continuous limit is n³ / 420.
    assert_allclose(models.random_walk(n, 0.3, 2).variances().mean(), 0.09 * n**3 / 420, rtol=1e-3)
    with pytest.raises(ge.NotPositiveDefiniteError, match="Take fewer"):
        models.random_walk(50_000, 0.3, 2)


@given(seeds, st.booleans())
def test_a_stack_with_gaussian_noise(seed, correlated):
    rng = np.random.default_rng(seed)
    model, mean, covariance, H, full = random_model(rng)
    noise = np.diag(rng.uniform(0.1, 1, 40)) + 0.3 * correlated * 0.6 ** np.abs(np.subtract.outer(*[range(40)] * 2))
    y, joint = rng.standard_normal(40), full @ covariance @ full.T + noise
    model, obs = pickle.loads(pickle.dumps((model, ge.Observation(y, H, covariance=noise))))
    assert_allclose(model.log_evidence(obs), stats.multivariate_normal(full @ mean, joint).logpdf(y))
    assert_allclose(model.leave_one_out(obs), each_from_the_others(full @ mean, joint, y), atol=1e-8)
    mean, covariance = conditioned(mean, covariance, full, y, noise)
    others = rng.standard_normal((30, 37)) * (rng.random((30, 37)) < 0.1)
    for asked, rows in ((H, full), (others, others), (sp.dok_array(others[:3]), others[:3]), (others[0], others[:1])):
        found = model.posterior(obs).predict(asked)
        assert_allclose([found[0], found[1] ** 2], [rows @ mean, np.diag(rows @ covariance @ rows.T)], atol=1e-8)


@pytest.mark.parametrize("std", [1e-2, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("mixed", [False, True])
def test_nearly_exact_values_are_left_out_exactly_or_refused(std, mixed, rng):
    field = models.car(ge.lattice((8, 8)), 0.95)
    H, y = (np.eye(64) + 0.7 * mixed * np.eye(64, k=1))[::2], rng.standard_normal(32)
    joint = H @ np.linalg.inv(field.precision.toarray()) @ H.T + std**2 * np.eye(32)
    obs = ge.Observation(y, H, std=std)
    if mixed and std < 1e-8:
        with pytest.raises((ge.NotPositiveDefiniteError, ge.ConvergenceError)):
            field.leave_one_out(obs)
        return
    assert_allclose(field.leave_one_out(obs), each_from_the_others(0 * y, joint, y), rtol=1e-6, atol=1e-7)
    assert_allclose(field.posterior(obs).predict(H)[1], std, rtol=1e-3)


def test_wide_rows_and_fixed_sums_are_predicted(rng):
    field = models.icar(ge.lattice((18, 18)))
    H = np.vstack([np.eye(324)[:40], rng.random((2, 324)), np.ones(324), np.zeros(324)])
    covariance = np.linalg.pinv(field.precision.toarray(), 1e-10, hermitian=True)
    assert_allclose(field.predict(H)[1] ** 2, np.diag(H @ covariance @ H.T), atol=1e-8)
    y, joint = rng.standard_normal(44), H @ covariance @ H.T + np.eye(44)
    assert_allclose(field.leave_one_out(ge.Observation(y, H, std=1)), each_from_the_others(0 * y, joint, y), atol=1e-8)


def counting(monkeypatch, *modules):
    calls = []
    for module in modules:
        monkeypatch.setattr(
            module, "factorise", lambda *given, real=module.factorise: calls.append(given[0]) or real(*given)
        )
    return calls


def test_leaving_out_takes_one_factorisation_and_no_solve_for_each_value(monkeypatch, rng):
    grid, eye = ge.lattice((20, 20)), sp.eye_array(400)
    model = models.stack({"level": models.iid(1, 1e3), "space": models.icar(grid)})
    calls = counting(monkeypatch, _penalised, _field)
    monkeypatch.setattr(
        _inference.GaussianInference,
        "response",
        lambda *given, real=_inference.GaussianInference.response: calls.append(0) or real(*given),
    )
    model.leave_one_out(ge.Observation(rng.standard_normal(400), {"level": np.ones(400), "space": eye}, std=0.3))
    assert len(calls) == 2 and calls[1] == 0


def dense_laplace(mean, covariance, H, y, sizes, binomial):
    """In the coordinates z in which the prior is white. Its mean, covariance and evidence; slopes and curvatures."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10]
    B = H @ root

    def terms(z, offset=0):
        eta = H @ mean + B @ z + offset
        if binomial:
            p = special.expit(eta)
            return stats.binom.logpmf(y, sizes, p).sum() - z @ z / 2, y - sizes * p, sizes * p * (1 - p)
        rate = sizes * np.exp(eta)
        return stats.poisson.logpmf(y, rate).sum() - z @ z / 2, y - rate, rate

    def hessian(z):
        return np.eye(len(z)) + B.T * terms(z)[2] @ B

    z = optimize.minimize(
        lambda z: -terms(z)[0], 0 * B[0], jac=lambda z: z - terms(z)[1] @ B, hess=hessian, method="trust-exact"
    ).x
    for _ in range(3):
        z = z + np.linalg.solve(hessian(z), terms(z)[1] @ B - z)
    evidence = terms(z)[0] - np.linalg.slogdet(hessian(z))[1] / 2
    nodes, weights = special.roots_hermitenorm(9)
    offsets = np.outer(nodes, np.minimum(np.sqrt(np.diag(B @ np.linalg.solve(hessian(z), B.T))), 3))

    def slopes(z):
        return weights @ terms(z, offsets)[1] / weights.sum()

    corrected = optimize.root(lambda z: slopes(z) @ B - z, z, tol=1e-13).x
    covariance = root @ np.linalg.solve(hessian(z), root.T)
    return mean + root @ corrected, covariance, evidence, slopes(corrected), terms(z)[2]


@given(seeds, st.booleans(), st.sampled_from([1, 5, 2000]), st.booleans())
def test_counts_get_the_laplace_approximation(seed, binomial, size, with_gaussian):
    rng = np.random.default_rng(seed)
    model, mean, covariance, H, full = random_model(rng)
    sizes, eta = rng.integers(size + 1, size=40), full @ model.sample(rng=rng) / 3
    y = rng.binomial(sizes, special.expit(eta)) if binomial else rng.poisson(sizes * np.exp(eta))
    obs = [pickle.loads(pickle.dumps((ge.Observation.binomial if binomial else ge.Observation.poisson)(y, H, sizes)))]
    first = 0.0
    if with_gaussian:
        obs.append(ge.Observation([0.5], full[:1], std=1.0))
        first = stats.norm(full[0] @ mean, np.sqrt(full[0] @ covariance @ full[0] + 1)).logpdf(0.5)
        mean, covariance = conditioned(mean, covariance, full[:1], 0.5, 1.0)
    corrected, curved, evidence, slopes, weights = dense_laplace(mean, covariance, full, y, sizes, binomial)
    posterior = model.posterior(obs)
    assert_allclose(posterior.mean, corrected, atol=1e-7)
    assert_allclose(posterior.covariance(model.graph.nodes), curved, atol=1e-7)
    assert_allclose(model.log_evidence(obs), evidence + first, atol=1e-6)

    i, used = sizes.argmax(), (sizes > 0) & (np.arange(40) != sizes.argmax())
    working = (full @ corrected)[used] + slopes[used] / weights[used]
    centre, spread = conditioned(mean, covariance, full[used], working, np.diag(1 / weights[used]))
    z = np.linspace(-12, 12, 4001)
    eta, density = full[i] @ centre + np.sqrt(full[i] @ spread @ full[i]) * z, stats.norm.pdf(z) * 24 / 4000
    count = stats.binom(sizes[i], special.expit(eta)) if binomial else stats.poisson(sizes[i] * np.exp(eta))
    expected = density @ count.mean()
    std = np.sqrt(density @ (count.var() + (count.mean() - expected) ** 2))
    assert_allclose(np.array(model.leave_one_out(obs))[:, i], [expected, std], rtol=1e-5)


@pytest.mark.parametrize(("counts", "exposure", "mean"), [(0, 1, 0), (0, 1e6, 30), (1e9, 1e-3, -30), (1, 1e-9, 0)])
@pytest.mark.parametrize("std", [0.1, 1e3])
def test_newton_finds_a_far_mode_under_one_analysis(counts, exposure, mean, std, monkeypatch):
    monkeypatch.setattr(_inference, "refuse_conflicts", lambda *_: None)
    calls = counting(monkeypatch, _inference)
    found = ge.GMRF(mean, [[std**-2]]).posterior(ge.Observation.poisson([counts] * 3, [[1]] * 3, exposure))
    mode = optimize.brentq(lambda x: 3 * (counts - exposure * np.exp(x)) - (x - mean) / std**2, -99, 99, xtol=1e-13)
    assert_allclose(found.precision.data, 3 * exposure * np.exp(mode) + std**-2, rtol=1e-8)
    assert len(set(map(id, calls))) == 1


def test_the_line_search_stops_logistic_regression_from_overshooting(monkeypatch):
    prior, obs = ge.GMRF(40.0, [[0.1]]), ge.Observation.binomial([0] * 9 + [1], np.full((10, 1), 5), 1)
    with pytest.raises(ValueError, match="contradict the prior"):
        prior.posterior(obs)
    monkeypatch.setattr(_inference, "refuse_conflicts", lambda *_: None)
    found = prior.posterior(obs)
    p = special.expit(5 * optimize.brentq(lambda x: 5 * (1 - 10 * special.expit(5 * x)) - 0.1 * (x - 40), -99, 99))
    assert_allclose(found.precision.data, 0.1 + 250 * p * (1 - p))


@pytest.mark.parametrize("std", [0.5, 1, 3, 10])
@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_the_correction_at_least_halves_the_distance_to_the_exact_mean(std, count, family):
    x = np.linspace(-80, 30, 20001)
    law, arguments = {
        "poisson": (stats.poisson(np.exp(x)), ()),
        "binomial": (stats.binom(6, special.expit(x)), (6,)),
        "negative_binomial": (stats.nbinom(2, special.expit(np.log(2) - x)), (2,)),
    }[family]
    density = special.softmax(law.logpmf(count) - x**2 / (2 * std**2))
    mean = density @ x
    found = models.iid(1, std).posterior(getattr(ge.Observation, family)([count], [[1]], *arguments))
    assert abs(found.mean[0] - mean) < abs(x[density.argmax()] - mean) / 2 + 0.01


def test_an_effect_for_each_count_leaves_the_level_and_the_total_right(rng):
    counts, H = rng.poisson(np.exp(rng.normal(0, 1, 4000))), {"level": np.ones(4000), "own": sp.eye_array(4000)}
    field, obs = models.stack({"level": models.flat(1), "own": models.iid(4000)}), ge.Observation.poisson(counts, H)
    posterior = field.posterior(obs)
    assert abs(posterior.mean[0]) < 3 * posterior.variances()[0] ** 0.5
    mean, std = posterior.predict(H)
    assert np.exp(mean + std**2 / 2).sum() == pytest.approx(counts.sum(), rel=1e-3)
    assert field.leave_one_out(obs).mean.sum() == pytest.approx(counts.sum(), rel=0.05)


def test_labelled_counts_are_aligned_and_missing_ones_left_out(rng):
    model, names = models.stack({"b": models.iid(1), "s": models.icar(nx.path_graph("abcd"))}), [*"abcd"]
    counts, births, share = (
        pd.Series(values, names) for values in ([3, np.nan, 0, 8], [2, np.nan, 1, 4], [0.1, np.nan, 0.5, 0.9])
    )
    obs = ge.Observation.poisson(counts[::-1], {"b": share.sample(4, random_state=1), "s": np.eye(4)}, births)
    plain = ge.Observation.poisson([3, 0, 8], np.c_[[0.1, 0.5, 0.9], np.eye(4)[[0, 2, 3]]], [2, 1, 4])
    for form in (obs, obs.on(model.graph), [obs, plain.withheld(), None]):
        assert_allclose(model.posterior(form).mean, model.posterior(plain).mean)
    assert repr(obs) == "Observation of 3 values (1 missing), with Poisson counts"
    assert_allclose(plain.predict(nx.empty_graph(5), np.zeros((1, 5))), [[2, 1, 4]])
    assert model.log_evidence(ge.Observation.poisson([np.nan], np.ones((1, 5)))) == pytest.approx(0)


ONE = [[1.0], [1.0]]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: ge.Observation.poisson([1, -2], ONE), "0 or more.*observation 1 has counts=-2"),
        (lambda: ge.Observation.poisson([0.3, 1], ONE), "not rates"),
        (lambda: ge.Observation.poisson([1, 2], ONE, [1, -0.7]), "exposure must be finite"),
        (lambda: ge.Observation.poisson([1, 2], ONE, [1, 0]), "Without exposure"),
        (lambda: ge.Observation.poisson([1, 2], ONE, [1, 2, 3]), "exposure has the shape"),
        (lambda: ge.Observation.binomial([1, 5], ONE, 4), "more successes than trials"),
        (lambda: ge.Observation.binomial([1, 2], ONE, 4.5), "trials must be whole"),
        (lambda: ge.Observation([1, 2], {"a": np.ones((3, 1))}, std=1), r"H\['a'\] has 3 rows"),
        (lambda: ge.Observation([1, 2], {"a": ONE}, std=1, variable="a"), "variable="),
        (lambda: models.stack({"a": models.iid(2)}).predict({"a": ONE}), "2 nodes of 'a'"),
        (lambda: models.stack({"a": models.iid(1)}).predict({"b": ONE}), "no variable 'b'"),
        (lambda: models.stack({"a": models.stack({"b": models.iid(1)})}), "one dict"),
        (lambda: models.stack({"a": ge.lattice(3)}), "'a' is a Lattice"),
        (lambda: models.iid(2, [1, 0]), "std must be positive"),
        (lambda: models.iid(2.5), "whole number"),
        (lambda: models.random_walk(2, order=2), "at least 3"),
    ],
)
def test_bad_models_and_counts_are_refused(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wrong()


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_whatever_needs_gaussian_noise_refuses_counts_by_name(name, rng):
    graph, members, obs = ge.lattice(3), rng.random((8, 3)), getattr(ge.Observation, name)([1], [[1, 0, 0]], 2)
    for use in (
        lambda: ge.HistoryMatch(ge.EnKF(graph), members, [obs.on(graph)]),
        lambda: ge.Whitened().apply(models.iid(graph), members[0], obs),
        lambda: ge.compare(graph, members, obs=obs),
        lambda: ge.gallery.LETKF(graph, 2.0).analyse(members, obs),
    ):
        with pytest.raises(TypeError, match=f"(?i){name} counts"):
            use()


def test_h_by_variable_serves_the_filter(rng):
    graph = ge.variables({"h": ge.lattice(6), "bias": None})
    members, H = {"h": rng.random((9, 6)), "bias": rng.random(9)}, np.eye(6)[:2]
    by_name, whole = (ge.Observation([1, 2], each, std=1) for each in ({"bias": [1, 1], "h": H}, np.c_[H, [1, 1]]))
    assert_allclose(*(ge.EnKF(graph).analyse(members, obs).mean["h"] for obs in (by_name, whole)))


def test_a_stack_joins_graphs_that_share_no_space():
    globe = ge.Graph.from_points([[0, 0], [10, 0], [0, 10]], spherical=True)
    model = models.stack({"time": models.ar1(4, 0.5), "space": models.car(globe, 0.5)})
    assert model.graph.coordinates is None and len(model.graph.to_networkx()) == 7
    assert_allclose(model.marginal([("time", (0,)), ("time", (1,))]).covariance([True, True]), [[1, 0.5], [0.5, 1]])
    assert_allclose(model.condition([("space", 0)], 1.0).mean[:4], 0)
    obs = ge.Observation.interpolate(model.graph, [[0, 10]], [1.0], std=1, variable="space")
    assert obs.on(model.graph).H.toarray().argmax() == 6


def test_a_table_of_covariates_is_matched_by_its_labels(rng):
    X = pd.DataFrame({"one": 1.0, "x": [1, 2, 3, 5]}, [*"abcd"])
    model = models.stack({"trend": models.iid(X.columns, 10), "space": models.icar(nx.path_graph("abcd"))})
    posterior = model.posterior(ge.Observation(X.x**2, {"trend": X, "space": np.eye(4)}, std=0.1))
    expected = np.array(posterior.predict(np.c_[X, np.eye(4)]))
    assert_allclose(posterior.predict({"trend": X.iloc[::-1, ::-1], "space": np.eye(4)}), expected[:, ::-1])
    with pytest.raises(ValueError, match="'y'"):
        posterior.predict({"trend": X.rename(columns={"x": "y"})})
