"""Transformed states and counts, against quadrature and the dense Kalman filter."""

import pickle

import dask.array as da
import numpy as np
import pytest
from cases import smooth_fields
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import gmrf_enkf as ge
from gmrf_enkf.filtering._transforms import sites

SHAPE = 12, 14
GRID = ge.lattice(SHAPE)
H = np.eye(len(GRID))[::5]
BACK = {"log": np.exp, "logit": expit, "censored": lambda z: np.maximum(z, 0)}
COUNTS = {
    "poisson": (ge.Observation.poisson, (3.0,), lambda eta: stats.poisson(3 * np.exp(eta))),
    "binomial": (ge.Observation.binomial, (12,), lambda eta: stats.binom(12, expit(eta))),
    "negative": (ge.Observation.negative_binomial, (2, 3.0), lambda eta: stats.nbinom(2, 2 / (2 + 3 * np.exp(eta)))),
}


@pytest.fixture
def z(rng):
    return smooth_fields(rng, 31, SHAPE, 1.5).reshape(31, -1)


def by_quadrature(likelihood, of=lambda u: u):
    """The posterior mean and standard deviation of a function of a standard normal."""
    u = np.linspace(-9, 9, 200_001)
    weights = stats.norm.pdf(u) * likelihood(u)
    mean = np.average(of(u), weights=weights)
    return mean, np.sqrt(np.average((of(u) - mean) ** 2, weights=weights))


def many_members(rng):
    """Their first node is exactly standardised, and Gaussian."""
    members = smooth_fields(rng, 600, (6, 6), 1).reshape(600, -1)
    members[np.argsort(members[:, 0]), 0] = stats.norm.ppf((np.arange(600) + 0.5) / 600)
    return ge.lattice((6, 6)), members, np.eye(36)[:1]


@pytest.mark.parametrize(("count", "exposure"), [(0, 1), (3, 0.1), (500, 100), (10**6, 10**5)])
def test_a_site_gives_the_moments_of_the_true_posterior(count, exposure):
    def log_likelihood(eta, rows):
        return stats.poisson.logpmf(count, exposure * np.exp(eta))

    (value,), (variance,) = sites(log_likelihood, np.zeros(1), np.ones(1), np.log([(count + 0.5) / exposure]))
    expected = by_quadrature(lambda u: np.exp(log_likelihood(u, None)))
    assert (value / (1 + variance), np.sqrt(variance / (1 + variance))) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("count", [0, 9])
@pytest.mark.parametrize("name", COUNTS)
def test_a_count_gives_the_posterior_of_its_node(rng, name, count):
    observe, settings, distribution = COUNTS[name]
    graph, members, first = many_members(rng)
    found = ge.EnKF(graph).analyse(members, observe([count], first, *settings))
    expected = by_quadrature(lambda u: distribution(u).pmf(count))
    assert (found.mean[0], found.std[0]) == pytest.approx(expected, abs=0.05)
    assert found.table["value"] == [count]
    assert found.table["prior_mean"] == pytest.approx(
        by_quadrature(lambda u: 1, lambda u: distribution(u).mean())[0], 0.01
    )


@pytest.mark.parametrize(("transform", "value", "std"), [("log", 4.0, 0.5), ("log", -0.2, 0.3), ("logit", 0.9, 0.05)])
def test_a_value_in_the_users_units_gives_the_posterior_of_its_node(rng, transform, value, std):
    graph, members, first = many_members(rng)
    back = BACK[transform]
    found = ge.EnKF(graph, transform=transform).analyse(back(members), ge.Observation([value], first, std=std))
    mean, spread = by_quadrature(lambda u: stats.norm.pdf(value, back(u), std), back)
    assert found.mean[0] == pytest.approx(mean, abs=0.2 * spread) and found.std[0] == pytest.approx(spread, rel=0.2)
    assert found.table["mean"] == pytest.approx(found.mean[0])


def test_precise_values_under_a_log_are_the_plain_filter_on_the_logs(z):
    seen = np.exp(H @ z[0])
    found = ge.EnKF(GRID, transform="log").analyse(np.exp(z[1:]), ge.Observation(seen, H, std=0.01 * seen))
    plain = ge.EnKF(GRID).analyse(z[1:], ge.Observation(H @ z[0], H, std=0.01))
    assert_allclose(np.log(found.ensemble), plain.ensemble, atol=0.02)


@pytest.mark.parametrize("transform", BACK)
def test_a_transform_beats_bounds_alone_and_keeps_within_them(transform, rng):
    bounds, scores = (5, 7 if transform == "logit" else None), []
    for _ in range(6):
        truth, *members = 5 + 2 * BACK[transform](2 * smooth_fields(rng, 31, SHAPE, 2).reshape(31, -1))
        obs = ge.Observation(H @ truth, H, std=0.05)
        plain, found = (
            ge.EnKF(GRID, bounds=bounds, transform=kind).analyse(members, obs).ensemble for kind in (None, transform)
        )
        scores.append([ge.scores.crps(found, truth), ge.scores.crps(plain, truth)])
    assert np.divide(*np.mean(scores, axis=0)) < 0.95
    assert found.min() >= 5 and found.max() < (bounds[1] or np.inf)
    assert (0.3 < np.mean(found == 5) < 0.7) == (transform == "censored")


@pytest.mark.parametrize("transform", BACK)
def test_averages_differences_and_correlated_noise_draw_the_members_near(transform, z):
    truth, *members = BACK[transform](z)
    cases = (H + np.roll(H, 1, axis=1), 0), (H - np.roll(H, 3, axis=1), 0), (H, 1e-3)
    for operator, bias in cases:
        obs = ge.Observation(operator @ truth, operator, covariance=1e-3 * np.eye(len(H)) + bias)
        table = ge.EnKF(GRID, transform=transform).analyse(members, obs).table
        assert np.std(table["mean"] - obs.values) < 0.4 * np.std(table["prior_mean"] - obs.values)


def test_without_observations_nothing_changes(z):
    for transform, back in BACK.items():
        assert np.array_equal(ge.EnKF(GRID, transform=transform).analyse(back(z), None).ensemble, back(z))


def test_counts_mix_with_gaussian_values_and_may_be_huge_zero_or_missing(z, rng):
    truth, *members = z + np.log(1e9) * np.linspace(-0.3, 1, len(GRID))
    counts = rng.poisson(np.exp(H @ truth)).astype(float)
    counts[3] = np.nan
    obs = [ge.Observation.at([(0, 1)], [truth[1]], std=0.01), ge.Observation.poisson(counts, H)]
    found = ge.EnKF(GRID, screen=6).analyse(members, obs)
    assert counts[0] == 0 and counts[-1] > 1e8 and found.table["status"][4] == "missing"
    assert found.mean[1] == pytest.approx(truth[1], abs=0.02)
    assert (H @ found.mean)[-1] == pytest.approx(np.log(counts[-1]), abs=1e-3)
    assert 0.5 < np.sqrt(np.mean(found.diagnostics.innovations**2)) < 1.5


def test_iterations_take_counts_in_once(z, rng):
    obs = ge.Observation.poisson(rng.poisson(5 * np.exp(H @ z[0])), H, 5)
    once, thrice = (ge.EnKF(GRID).analyse(z[1:], obs, iterations=count) for count in (1, 3))
    assert np.abs(once.mean - thrice.mean).mean() < 0.1
    assert (H @ thrice.std).mean() == pytest.approx((H @ once.std).mean(), rel=0.1)


@pytest.mark.parametrize("options", [{"tiles": ge.Tiles(7, 6)}, {"method": "gibbs"}])
@pytest.mark.parametrize("kind", ["counts", *BACK])
def test_tiles_chunks_and_the_sampler_agree_with_the_default(kind, options, z, rng):
    if kind == "counts":
        members, transform = z[1:], None
        obs = ge.Observation.negative_binomial(rng.poisson(5 * np.exp(H @ z[0])), H, 20, 5)
    else:
        members, transform, obs = BACK[kind](z[1:]), kind, ge.Observation(BACK[kind](H @ z[0]), H, std=0.1)
    whole = ge.EnKF(GRID, transform=transform).analyse(members, obs)
    enkf = ge.EnKF(GRID, transform=transform, **options)
    found = pickle.loads(pickle.dumps(enkf)).analyse(members, pickle.loads(pickle.dumps(obs)), rng=0)
    assert np.abs(found.mean - whole.mean).mean() < 0.3 * np.abs(members.mean(axis=0) - whole.mean).mean()
    if enkf.tiles:
        lazy = enkf.analyse(da.from_array(members, 50), obs)
        assert_allclose(lazy.ensemble, found.ensemble, atol=1e-9)
        assert_allclose(lazy.table["mean"], found.table["mean"], atol=1e-9)


def test_a_history_match_on_a_log_scale_is_that_of_the_logs(z, rng):
    state, gain = ge.variables({"k": GRID, "gain": None}), rng.normal(size=30)
    found = []
    for transform, to_state, to_k in ({"k": "log"}, np.exp, np.array), (None, np.array, np.exp):

        def simulate(members, to_k=to_k):
            return np.sqrt(to_k(members["k"]) @ H.T) + 0.1 * members["gain"][:, None]

        obs = ge.Observation.nonlinear(np.exp(H @ z[0] / 2), simulate, GRID.nodes[::5], std=0.1, variable="k")
        match = ge.HistoryMatch(ge.EnKF(state, transform=transform), {"k": to_state(z[1:]), "gain": gain}, obs, rng=0)
        match.run()
        found.append(np.log(to_k(match.ensemble["k"])))
    assert_allclose(*found, atol=0.02)


def test_what_a_transform_cannot_take_is_named(z):
    rain = np.exp(z)
    rain[4, 17] = 0
    with pytest.raises(ValueError, match=r'node \(1, 3\).*transform="censored"'):
        ge.EnKF(GRID, transform="log").analyse(rain, None)
    with pytest.raises(ValueError, match="bound"):
        ge.EnKF(GRID, transform="logit").analyse(rain, None)
    with pytest.raises(ValueError, match="transform must be"):
        ge.EnKF(GRID, transform="sqrt")
    with pytest.raises(ValueError, match="several variables"):
        ge.EnKF(GRID, transform={"k": "log"})
    with pytest.raises((KeyError, ValueError), match="'q'"):
        ge.EnKF(ge.variables({"k": GRID}), transform={"q": "log"})
    with pytest.raises(ValueError, match="dispersion must be positive"):
        ge.Observation.negative_binomial([1], [[1]], 0)
