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
from gmrf_enkf.filtering._sites import sites

SHAPE = 12, 14
GRID = ge.lattice(SHAPE)
H = np.eye(len(GRID))[::5]
BACK = {"log": np.exp, "logit": expit, "censored": lambda z: np.maximum(z, 0)}
BACK["log1p"] = lambda z: np.expm1(np.maximum(z + 1, 0))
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
    assert (0.2 < np.mean(found == 5) < 0.7) == (transform in ("censored", "log1p"))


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


@pytest.mark.parametrize("kind", ["counts", "readings"])
def test_many_weak_values_of_one_node_are_as_strong_as_their_sum(rng, kind):
    graph, members, first = many_members(rng)
    rows = first.repeat(200, axis=0)
    if kind == "counts":
        counts = rng.poisson(0.01, 200)
        found = ge.EnKF(graph).analyse(members, ge.Observation.poisson(counts, rows, 0.05)).ensemble
        expected = by_quadrature(lambda u: stats.poisson.pmf(counts.sum(), 10 * np.exp(u)))
    else:
        values = rng.normal(0.3, 4, 200)
        found = ge.EnKF(graph, transform="log").analyse(np.exp(members), ge.Observation(values, rows, std=4)).ensemble
        found, expected = np.log(found), by_quadrature(lambda u: stats.norm.pdf(values.mean(), np.exp(u), 4 / 200**0.5))
    assert (found[:, 0].mean(), found[:, 0].std()) == pytest.approx(expected, abs=0.07)


def test_weak_counts_of_nodes_that_vary_together_are_not_too_strong(rng):
    level = 2 * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    counts = rng.poisson(0.03, 100)
    members = level[:, None] + 0.02 * rng.normal(size=(200, 100))
    found = ge.EnKF(ge.lattice(100)).analyse(members, ge.Observation.poisson(counts, np.eye(100), 0.3))
    mean, std = by_quadrature(lambda u: stats.poisson.pmf(counts.sum(), 30 * np.exp(2 * u)), lambda u: 2 * u)
    assert found.mean.mean() == pytest.approx(mean, abs=0.5 * std) and found.std.mean() == pytest.approx(std, rel=0.3)


def test_relative_errors_under_a_log_are_errors_in_the_logs(z, rng):
    values = np.exp(2 * H @ z[0] + rng.normal(0, 0.3, len(H)))
    obs = ge.Observation(values, H, std=0.3 * values)
    found = ge.EnKF(GRID, transform="log").analyse(np.exp(2 * z[1:]), obs)
    plain = ge.EnKF(GRID).analyse(2 * z[1:], ge.Observation(np.log(values), H, std=0.3))
    assert_allclose(np.log(found.ensemble), plain.ensemble, atol=0.02)
    assert_allclose(found.diagnostics.innovations, plain.diagnostics.innovations, atol=1e-6)


@pytest.mark.parametrize(
    ("transform", "floor", "upper"), [("log", 1e-3, None), ("log", 1e-12, None), ("log1p", 0, None), ("logit", 0, 1000)]
)
def test_members_on_a_floor_do_no_worse_than_under_bounds_alone(transform, floor, upper, rng):
    scores = []
    for _ in range(4):
        truth, *members = np.clip(500 * smooth_fields(rng, 31, SHAPE, 2).reshape(31, -1), floor, upper)
        obs = ge.Observation(H @ truth, H, std=50)
        found, plain = (
            ge.EnKF(GRID, bounds=(0, upper), transform=kind).analyse(members, obs).ensemble
            for kind in (transform, None)
        )
        scores.append([ge.scores.crps(found, truth), ge.scores.crps(plain, truth)])
        assert floor <= found.min() and found.max() < 2 * max(np.max(members), truth.max())
    assert np.divide(*np.mean(scores, axis=0)) < 1.05


@pytest.mark.parametrize("chunked", [False, True])
def test_screening_under_a_log_keeps_peaks_and_drops_outliers(z, chunked):
    members, values = np.exp(2 * z[1:]), np.exp(2 * H @ z[0])
    logs = 2 * z[1:] @ H.T
    values[:4] = np.exp(logs.mean(axis=0) + logs.std(axis=0) * np.resize([3.5, 8, -8], len(H)))[:4]
    values[4] = -999
    obs = ge.Observation(values, H, std=0.05 * np.abs(np.where(values < 0, 1, values)))
    enkf = ge.EnKF(GRID, transform="log", screen=5, tiles=ge.Tiles(7, 4))
    assert enkf.analyse(da.from_array(members, 50) if chunked else members, obs).diagnostics.screened == (1, 2, 4)


@pytest.mark.parametrize("tiles", [None, ge.Tiles(7, 4)])
@pytest.mark.parametrize("transform", ["log", "log1p"])
def test_a_population_keeps_its_total_under_a_transform(z, rng, transform, tiles):
    ill, immune = 3000 * np.exp(0.6 * z), 1e5 * expit(0.4 * smooth_fields(rng, 31, SHAPE, 2).reshape(31, -1) - 1.2)
    state = {"S": (1e5 - ill - immune)[1:], "I": ill[1:], "R": immune[1:]}
    obs = ge.Observation.poisson(rng.poisson(0.1 * H @ ill[0]), H, 0.1, variable="I", link="identity")
    enkf = ge.EnKF(ge.variables(dict.fromkeys(state, GRID)), transform=transform, tiles=tiles)
    found = enkf.analyse(state, obs).ensemble
    assert_allclose(sum(found.values()), 1e5, rtol=1e-6)
    assert ge.scores.rmse(found["I"], ill[0]) < 0.7 * ge.scores.rmse(ill[1:], ill[0])


def test_a_precise_sum_is_met_under_a_log(z):
    truth, *members = np.exp(z)
    block = 1.0 * (np.arange(len(GRID)) < 60)[None]
    found = ge.EnKF(GRID, transform="log").analyse(members, ge.Observation(block @ truth, block, std=0.01)).ensemble
    assert np.abs((found - truth) @ block.T).max() < 0.05 and found.min() > 0


def test_censoring_spares_small_towns_beside_large_ones(rng):
    cases = rng.lognormal(7, 0.5, (60, 30))
    cases[:, 1::2] = rng.poisson(4, (60, 15)) * (rng.random((60, 15)) < 0.5)
    obs = ge.Observation(np.full(15, 2.0), np.eye(30)[1::2], std=2.0)
    found, plain = (
        ge.EnKF(ge.lattice(30), bounds=(0, None), transform=kind).analyse(cases, obs) for kind in ("censored", None)
    )
    assert found.mean[1::2].mean() == pytest.approx(plain.mean[1::2].mean(), rel=0.3)


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("dispersion", [None, 30])
def test_a_count_with_the_identity_link_gives_the_posterior_of_its_node(rng, transform, dispersion):
    graph, members, first = many_members(rng)
    state = (lambda u: 200 * np.exp(0.5 * u)) if transform else (lambda u: np.maximum(200 + 20 * u, 1e-9))
    if dispersion:
        obs = ge.Observation.negative_binomial([25], first, dispersion, 0.1, link="identity")
        mean, std = by_quadrature(lambda u: stats.nbinom.pmf(25, 30, 30 / (30 + 0.1 * state(u))), state)
    else:
        obs = ge.Observation.poisson([25], first, 0.1, link="identity")
        mean, std = by_quadrature(lambda u: stats.poisson.pmf(25, 0.1 * state(u)), state)
    found = ge.EnKF(graph, transform=transform).analyse(state(members), pickle.loads(pickle.dumps(obs)))
    assert (found.mean[0], found.std[0]) == pytest.approx((mean, std), abs=0.1 * std)
    assert found.table["mean"] == pytest.approx(0.1 * found.mean[0])
    assert obs.predict(graph, state(members))[:, 0] == pytest.approx(0.1 * state(members)[:, 0])


def test_counts_with_the_wrong_link_are_refused(z):
    counts = np.full(len(H), 2000)
    for transform in None, "log", "log1p":
        with pytest.raises(ValueError, match='link="identity"'):
            ge.EnKF(GRID, transform=transform).analyse(2000 * np.exp(0.4 * z), ge.Observation.poisson(counts, H))
    with pytest.raises(ValueError, match="Only EnKF"):
        ge.models.matern(GRID, range=4, std=1).posterior(ge.Observation.poisson(counts, H, link="identity"))
    with pytest.raises(ValueError, match="link must be"):
        ge.Observation.poisson(counts, H, link="logit")


@pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
@pytest.mark.parametrize("seed", range(24))
def test_any_combination_of_options_does_no_harm(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    transform = pick(None, *BACK)
    shapes = np.exp, lambda z: np.maximum(z, 0), lambda z: np.maximum(z, 0) + 1e-6, np.square, lambda z: expit(3 * z)
    latent = smooth_fields(rng, 61, SHAPE, 2).reshape(61, -1)
    states = pick(1, 30, 1000) * pick(*shapes)(latent)
    truth, members, archive = states[0], states[1:31], pick(None, states[31:])
    bounds = 0, 1.01 * states.max() if transform == "logit" else pick(None, 1.01 * states.max())
    options = {"screen": pick(None, 5), "tiles": pick(None, ge.Tiles(7, 5))}
    exposure, several = 20 / states.mean(), pick(False, True)
    named = {"variable": "x"} if several else {}
    obs = pick(
        ge.Observation(rng.normal(H @ truth, 0.2 * states.std()), H, std=0.2 * states.std(), **named),
        ge.Observation.poisson(rng.poisson(exposure * H @ truth), H, exposure, link="identity", **named),
    )
    if several:
        options |= {"transform": {"x": transform}, "bounds": {"x": bounds}}
        enkf = ge.EnKF(ge.variables({"x": GRID, "other": GRID}), **options)
        given = (
            {"x": members, "other": latent[1:31]},
            archive if archive is None else {"x": archive, "other": latent[31:]},
        )
    else:
        enkf, given = ge.EnKF(GRID, transform=transform, bounds=bounds, **options), (members, archive)
    if transform == "log" and members.min() == 0:
        with pytest.raises(ValueError, match="needs values above the bound"):
            enkf.analyse(given[0], obs, archive=given[1])
        return
    found = enkf.analyse(given[0], obs, archive=given[1]).ensemble
    found = found["x"] if several else found
    assert ge.scores.crps(found, truth) < ge.scores.crps(members, truth)
    assert ge.scores.rmse(found, truth) < ge.scores.rmse(members, truth)
    assert found.min() >= 0 and found.max() < 3 * max(members.max(), truth.max())
