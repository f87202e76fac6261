"""Estimates and standard errors, against closed forms and a dense restricted likelihood."""

import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gmrf_enkf as ge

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
def test_a_vague_trend_gives_restricted_maximum_likelihood(seed):
    rng, g = np.random.default_rng(seed), nx.connected_watts_strogatz_graph(120, 4, 0.05, seed=seed)
    X, K = np.c_[np.ones(120), rng.standard_normal(120)], np.linalg.pinv(nx.laplacian_matrix(g).toarray(), 1e-10)
    y = X @ [5, 1] + rng.multivariate_normal(0 * X[:, 0], K + 0.25 * np.eye(120))

    def restricted(p):
        V = K / p[0] + p[1] ** 2 * np.eye(120)
        information = X.T @ np.linalg.solve(V, X)
        rest = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
        return (np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + rest @ np.linalg.solve(V, rest)) / 2

    def build(precision, noise):
        field = ge.models.stack({"trend": ge.models.iid(2, 1e3), "space": ge.models.icar(g, precision)})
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
