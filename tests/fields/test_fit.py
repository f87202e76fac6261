"""Estimates and standard errors, against closed forms and a dense restricted likelihood."""

import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import multivariate_normal

import gmrf_enkf as ge
from gmrf_enkf.linalg import _symbolic_analysis

Y = np.random.default_rng(0).normal(3, 2, 50)


def normal(mean, std, unit=1.0):
    return ge.GMRF(mean, np.eye(50) / std**2), ge.Observation(Y * unit, np.eye(50), std=1e-6 * unit)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("start", [(1, 1), (-5, 0.01), (300, 400)])
@pytest.mark.parametrize("bounds", [None, {"std": (0, None)}])
def test_a_normal_sample_in_any_units_and_from_any_start(unit, start, bounds):
    found = ge.fit(
        lambda **given: normal(**given, unit=unit), {"mean": start[0] * unit, "std": start[1] * unit}, bounds
    )
    assert found.converged and not found.message
    assert_allclose(np.abs([*found.parameters.values()]) / unit, [Y.mean(), Y.std()], rtol=3e-3)
    assert_allclose(np.array([*found.standard_errors.values()]) / unit, Y.std() / np.sqrt([50, 100]), rtol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_trend_gives_restricted_maximum_likelihood(seed):
    rng, g = np.random.default_rng(seed), nx.connected_watts_strogatz_graph(120, 4, 0.05, seed=seed)
    X, K = np.c_[np.ones(120), rng.standard_normal(120)], np.linalg.pinv(nx.laplacian_matrix(g).toarray(), 1e-10)
    y = X @ [5, 1] + rng.multivariate_normal(0 * X[:, 0], K + 0.25 * np.eye(120))

    def restricted(p):
        V = K / p[0] + p[1] ** 2 * np.eye(120)
        information = X.T @ np.linalg.solve(V, X)
        rest = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
        return (np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + rest @ np.linalg.solve(V, rest)) / 2

    def build(precision, noise):
        field = ge.models.stack({"trend": ge.models.flat(2), "space": ge.models.icar(g, precision)})
        return field, ge.Observation(y, {"trend": X, "space": np.eye(120)}, std=noise)

    best, steps = optimize.minimize(restricted, [1, 0.5], method="Nelder-Mead", tol=1e-7).x, 1e-3 * np.eye(2)
    hessian = [
        [sum(i * j * restricted(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    found = pickle.loads(pickle.dumps(ge.fit(build, {"precision": 5.0, "noise": 2.0})))
    assert_allclose([*found.parameters.values()], best, rtol=5e-3)
    assert_allclose([*found.standard_errors.values()], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.03)
    field, obs = build(**found.parameters)
    assert found.log_evidence == field.log_evidence(obs)
    assert_allclose(found.posterior.mean, field.posterior(obs).mean)


def test_a_log_prior_moves_the_estimate_and_stays_out_of_the_evidence():
    found = ge.fit(lambda mean: normal(mean, 2.0), {"mean": 0}, log_prior=lambda mean: -12.5 * mean**2 / 2)
    assert_allclose([found.parameters["mean"], found.standard_errors["mean"]], [Y.mean() / 2, 0.2], rtol=1e-3)
    assert_allclose(found.log_evidence, normal(found.parameters["mean"], 2.0)[0].logpdf(Y))
    assert [line.split()[0] for line in repr(found).splitlines()] == ["parameter", "mean", "log"]


def test_a_fit_says_that_it_ended_on_a_bound():
    with pytest.warns(UserWarning, match="on a bound, at std=1.5"):
        found = ge.fit(normal, {"mean": 0, "std": 1}, {"std": (0.1, 1.5)})
    assert found.converged and np.isnan(found.standard_errors["std"]) and "bound" in repr(found)
    assert_allclose(found.standard_errors["mean"], 1.5 / np.sqrt(50), rtol=1e-3)
    with pytest.warns(UserWarning, match="on a bound, at std="):
        found = ge.fit(
            lambda std: (ge.models.iid(50, std), ge.Observation(Y, np.eye(50), std=9)), {"std": 1}, {"std": (0, None)}
        )
    assert found.converged and found.parameters["std"] < 1e-5


def test_a_start_on_a_bound_leaves_it():
    build = lambda std: (ge.models.iid(50, std), ge.Observation(Y, np.eye(50), std=1))  # noqa: E731
    assert_allclose(
        ge.fit(build, {"std": 0}, {"std": (0, 10)}).parameters["std"], np.sqrt(np.mean(Y**2) - 1), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("build", "start"),
    [
        (lambda mean, unused: normal(mean, 2.0), {"mean": 0, "unused": 1}),
        (lambda a, b: normal(a + b, 2.0), {"a": 0, "b": 1}),
        (
            lambda precision: (ge.models.iid(50, precision**-0.5), ge.Observation(Y, np.eye(50), std=9)),
            {"precision": 1},
        ),
    ],
)
def test_a_fit_says_that_it_did_not_converge(build, start):
    with pytest.warns(UserWarning, match="did not converge"):
        found = ge.fit(build, start)
    assert not found.converged and "did not converge" in repr(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((normal, [0, 1]), "dicts"),
        ((normal, {"mean": 0, "std": np.nan}), "finite"),
        ((normal, {"mean": 0, "std": 1}, {"sd": (0, 1)}), "bounds names 'sd'"),
        ((normal, {"mean": 0, "std": 1}, {"std": (2, 3)}), "no room"),
        ((normal, {"mean": 0, "std": 1}, {"std": 2}), "pair"),
        ((ge.models.iid, {"graph_or_size": 2}), "whole number"),
        ((lambda std: ge.models.iid(2, std), {"std": 2}), "field and its observations"),
        ((normal, {"mean": 0, "std": 1}, None, lambda **_: -np.inf), "At the start"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ge.fit(*arguments)


@pytest.mark.parametrize("level", [6.4, 6.4e6, -1e9])
def test_a_large_parameter_that_is_well_determined(level):
    found = ge.fit(lambda mean, std: normal(mean - level, std), {"mean": level + 1, "std": 1})
    assert found.converged
    assert_allclose([found.parameters["mean"] - level, found.parameters["std"]], [Y.mean(), Y.std()], atol=0.01)
    assert_allclose([*found.standard_errors.values()], Y.std() / np.sqrt([50, 100]), rtol=1e-2)


def test_ctrl_c_gives_the_best_point_so_far():
    tried = []

    def build(mean, std):
        if len(tried) == 12:
            tried.append(None)
            raise KeyboardInterrupt
        field, obs = normal(mean, std)
        tried.append(field.log_evidence(obs))
        return field, obs

    with pytest.warns(match="interrupted"):
        found = ge.fit(build, {"mean": 0, "std": 1})
    assert not found.converged and found.log_evidence == max(tried[:12]) == tried[-1] > tried[0]


def test_a_fit_analyses_each_pattern_once_however_large(monkeypatch, rng):
    analysed, grid = [], ge.lattice((7, 9))
    monkeypatch.setattr(_symbolic_analysis, "_REMEMBERED_ENTRIES", 0)
    monkeypatch.setattr(
        _symbolic_analysis,
        "analyse_pattern",
        lambda A, *rest, real=_symbolic_analysis.analyse_pattern: analysed.append(A) or real(A, *rest),
    )
    obs = ge.Observation(
        ge.models.matern(grid, 3).sample(rng=rng), {"level": np.ones(63), "space": np.eye(63)}, std=0.1
    )

    def build(reach):
        return ge.models.stack({"level": ge.models.flat(1), "space": ge.models.matern(grid, reach)}), obs

    assert ge.fit(build, {"reach": 1}).converged
    assert len(analysed) == len({A.indices.tobytes() for A in analysed}) and not _symbolic_analysis._remembered


def test_seven_parameters_reach_the_dense_maximum(rng):
    models, regions = ge.models, ge.lattice((3, 4))
    H = np.hstack([np.kron(np.eye(30), np.ones((12, 1))), np.tile(np.eye(12), (30, 1)), np.eye(360)])

    def field(a, b, c, d, e, f):
        both = models.separable(models.ar1(30, d, e), models.car(regions, f))
        return models.stack({"time": models.ar1(30, a, b), "space": models.car(regions, 0.5, c), "both": both})

    def build(noise, **rest):
        return field(**rest), ge.Observation(y, H, std=noise)

    y = rng.normal(H @ field(0.8, 0.5, 1, 0.7, 0.6, 0.7).sample(rng=rng), 0.3)
    start = {"a": 0.5, "b": 1, "c": 3, "d": 0.3, "e": 1, "f": 0.3, "noise": 2}
    found = ge.fit(build, start, {name: (-1, 1) if name in "adf" else (0, None) for name in start})

    def dense(noise, **rest):
        covariance = H @ np.linalg.solve(field(**rest).precision.toarray(), H.T) + noise**2 * np.eye(360)
        return multivariate_normal.logpdf(y, cov=covariance)

    assert found.converged and found.log_evidence == pytest.approx(dense(**found.parameters))
    for name, value in found.parameters.items():
        for moved in value + np.array([-0.2, 0.2]) * found.standard_errors[name]:
            assert dense(**{**found.parameters, name: moved}) < found.log_evidence
