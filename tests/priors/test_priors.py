import dense
import networkx as nx
import numpy as np
import pytest
from cases import smooth_fields
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.special import gamma, kv
from scipy.stats import multivariate_t

import gmrf_enkf as ge
from gmrf_enkf._regression import _posterior, _tables

FORK = ge.Neighbourhood.from_networkx(nx.DiGraph([(0, 2), (1, 2), (2, 3)]), graph=nx.path_graph(4))
SIGMA = np.array([[2, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 0.5]])
INFORMED = ge.ConjugatePrior(
    alpha=[1, 1, 3, 1], beta=0.5, zeta=[0, 0, [1, 0.5, -0.5], 0.2], sigma=[1, 1, SIGMA, [1, 2]]
)


def draws_at_node_2(fitted, member, auxiliary, count=3000):
    fields = [fitted.draw(member, auxiliary, seed) for seed in range(count)]
    eta = np.array([[field.intercepts[2], *field.weights.toarray()[2, :2]] for field in fields])
    return eta, np.array([field.conditional_variances[2] for field in fields])


@pytest.mark.parametrize("case", ["vague", "informed", "pascals", "outlier"])
def test_draws_have_the_conjugate_moments(case, rng):
    states = rng.standard_normal((13, 4)) @ np.triu(np.ones((4, 4))) + (1e5 if case == "pascals" else 1)
    if case == "outlier":  # It weighs too much to be subtracted.
        states[4] *= 1e9
    prior = INFORMED if case == "informed" else ge.ConjugatePrior()
    settings = (
        (3, 0.5, np.array([1, 0.5, -0.5]), SIGMA) if case == "informed" else (0, np.inf, np.zeros(3), 100 * np.eye(3))
    )
    data = np.delete(states, 4, axis=0)
    mean, covariance, shape, rate = dense.regression(data[:, 2], data[:, :2], *settings)

    eta, phi = draws_at_node_2(prior.fit(FORK, states[:-1]), 4, states[-1])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (eta - mean).T / np.sqrt(phi))
    assert_allclose(white.mean(axis=1), 0, atol=0.07)
    assert_allclose(np.cov(white), np.eye(3), atol=0.09)
    assert np.mean(rate / phi) == pytest.approx(shape, rel=0.03)
    assert np.var(rate / phi) == pytest.approx(shape, rel=0.12)


def test_the_marginal_likelihood_is_a_product_of_student_densities(rng):
    ensemble, expected = rng.standard_normal((9, 4)), 0
    for node in range(4):
        Z = np.column_stack([np.ones(9), ensemble[:, FORK.parents(node)]])
        shape = (np.eye(9) + 3 * Z @ Z.T) / (2 * 0.7)
        expected += multivariate_t(Z.sum(axis=1) * 0.2, shape, df=4).logpdf(ensemble[:, node])
    prior = ge.ConjugatePrior(alpha=2, beta=0.7, zeta=0.2, sigma=3)
    assert prior.fit(FORK, ensemble).log_marginal_likelihood() == pytest.approx(expected)
    assert ge.compare({"fork": FORK}, ensemble, prior=prior)["fork"] == ge.design.Design(
        3, 12, 2, 8, pytest.approx(expected)
    )


def test_the_kernel_prior_is_the_matern_correlation():
    from gmrf_enkf._regression._evidence import PriorSettings
    from gmrf_enkf._regression._families import _family, _settings_at
    from gmrf_enkf._regression._levels import LearntSettings
    from gmrf_enkf._regression._tables import TableLayout
    from gmrf_enkf.graphs._neighbourhood import structure_of

    points = np.array([[0, 0], [1, 0.3], [0.2, 2], [3, 1.0]])
    kernel = _family(True, np.empty(0, np.int64), np.array([0, 1]), 1.0, PriorSettings.zeros(2, 4, 0))
    settings = _settings_at(kernel, np.array([np.log(7), np.log(5), 2, np.log(0.01), 0, 0, 0]))
    settings.rate[:] = 7
    layout = TableLayout(np.array([0, 0, 0, 0, 3]), np.arange(3, dtype=np.int32), np.array([3, 0]))
    structure = structure_of(ge.Neighbourhood.nearest(ge.lattice(4), 1))
    table = LearntSettings(structure, points, settings, np.zeros(4, int), np.ones(4), np.arange(4) / 10).tables(layout)
    L = np.zeros((5, 5))
    L[np.tril_indices(5)] = table[:, 0]
    r = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(4)
    matern = np.where(np.eye(4), 1, 0.99 * 2**-1.5 / gamma(2.5) * r**2.5 * kv(2.5, r))
    assert_allclose((L @ L.T)[1:, 1:], 7 * matern + np.diag(np.arange(4) / 10), rtol=1e-9)


def test_the_adaptive_prior_learns_the_anisotropy(rng):
    fields = ndimage.gaussian_filter(rng.standard_normal((25, 24, 24)), (0, 1, 3), mode="wrap")
    finest = ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(ge.lattice((24, 24)), 12), fields).learnt[-1]
    assert finest.family == "kernel" and finest.settings["smoothness"] >= 2
    assert 2 < finest.settings["ranges"][1] / finest.settings["ranges"][0] < 4.5


def test_the_decay_family_serves_where_the_kernel_cannot(rng):
    graph, fields = ge.lattice((12, 12)), smooth_fields(rng, 25, (12, 12)).reshape(25, -1)
    for nodes, ensemble in (
        (ge.Graph.from_adjacency(graph.adjacency()), fields),
        (graph, fields * rng.choice([-1, 1], 144)),
    ):
        assert ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(nodes, 8), ensemble).learnt[-1].family == "decay"


def test_adaptive_draws_are_in_the_users_units(rng):
    scale = rng.uniform(1, 100, 64)
    ensemble = 1e3 + scale * smooth_fields(rng, 200, (8, 8), 1).reshape(200, -1)
    field = ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(ge.lattice((8, 8)), 12), ensemble).draw(0, ensemble[0], 1)
    assert_allclose((field.mean - ensemble.mean(axis=0)) / scale, 0, atol=0.3)
    assert_allclose(np.sqrt(field.variances()), ensemble.std(axis=0), rtol=0.25)


def test_large_models_remake_their_tables(rng, monkeypatch):
    enkf, ensemble = ge.EnKF(ge.lattice((12, 12)), method="gibbs"), smooth_fields(rng, 10, (12, 12))
    obs = ge.Observation.at([(3, 3), (8, 1)], [1, -1], std=0.3)
    for module in (_posterior, _tables):
        monkeypatch.setattr(module, "CHUNK_ENTRIES", 2000)
    expected = enkf.analyse(ensemble, obs, rng=0).ensemble
    monkeypatch.setattr(_posterior, "_KEPT_BYTES", 40_000)
    assert np.array_equal(enkf.analyse(ensemble, obs, rng=0).ensemble, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": -1}, "alpha"),
        ({"beta": 0}, "beta"),
        ({"sigma": 0}, "sigma"),
        ({"sigma": [1, 1, 1]}, "each of the 4 nodes"),
        ({"zeta": [0, 0, [1, 2], 0]}, "node 2"),
        ({"sigma": [1, 1, -SIGMA, 1]}, "node 2 is not symmetric and positive definite"),
    ],
)
def test_wrong_settings(settings, message, rng):
    with pytest.raises(ValueError, match=message):
        ge.ConjugatePrior(**settings).fit(FORK, rng.standard_normal((5, 4))).draw(0, np.zeros(4))
