"""`krige` against dense kriging and a dense restricted likelihood."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, special
from scipy.spatial.distance import cdist

import gmrf_enkf as ge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def matern(a, b, found):
    """From the parameters as the docstring of `Kriging` defines them."""
    reach = np.array([found.get(name, found["range"]) for name in ("range", "range_2", "range_3")])[: a.shape[1]]
    axes = np.eye(3)
    for (i, j), name in ((0, 1), "angle"), ((0, 2), "dip"), ((1, 2), "roll"):
        turn = np.radians(found.get(name, 0))
        axes[[i, j]] = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) @ axes[[i, j]]
    scaling, nu = axes[: len(reach), : len(reach)].T / reach, found["smoothness"]
    t = np.maximum(np.sqrt(8 * nu) * cdist(a @ scaling, b @ scaling), 1e-20)
    return found["std"] ** 2 * 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)


def dense(places, y, X, found):
    """The restricted likelihood, the coefficients and their covariance, and the values' precision."""
    C = matern(places, places, found) + (found["noise"] ** 2 + found.get("known", 0) ** 2) * np.eye(len(y))
    P = np.linalg.inv(C)
    covariance = np.linalg.inv(X.T @ P @ X)
    beta = covariance @ X.T @ P @ y
    logdets = np.linalg.slogdet(2 * np.pi * C)[1] - np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -(logdets + (y - X @ beta) @ P @ (y - X @ beta)) / 2, beta, covariance, P


def dense_prediction(places, y, X, found, targets, trend):
    _, beta, covariance, P = dense(places, y, X, found)
    k = matern(targets, places, found)
    rest = trend - k @ P @ X
    return trend @ beta + k @ P @ (y - X @ beta), matern(
        targets, targets, found
    ) - k @ P @ k.T + rest @ covariance @ rest.T


def simulated(rng, count=90, axes=2, repeats=0, **truth):
    places = rng.random((count, axes))
    places = np.vstack([places, places[rng.integers(count, size=repeats)]])
    truth = {"std": 2, "range": 0.4, "noise": 0.4, "smoothness": 1.0, **truth}
    X = np.c_[np.ones(len(places)), rng.normal(size=len(places))]
    C = matern(places, places, truth) + truth["noise"] ** 2 * np.eye(len(places))
    return places, X @ [5, 1] + np.linalg.cholesky(C) @ rng.normal(size=len(places)), X


@pytest.mark.parametrize(
    ("axes", "repeats", "smoothness", "anisotropic"),
    [(1, 0, 1.5, False), (2, 0, 0.8, False), (2, 25, 0.5, False), (2, 25, None, True), (3, 25, 1.0, True)],
)
def test_with_all_parents_it_is_dense_kriging_at_the_dense_maximum(axes, repeats, smoothness, anisotropic, rng):
    places, y, X = simulated(
        rng, 90, axes, repeats, **({"range": 0.8, "range_2": 0.3, "angle": 30} if anisotropic else {})
    )
    model = pickle.loads(pickle.dumps(ge.krige(places, y, X[:, 1], smoothness, anisotropic, parents=200)))
    found = model.parameters
    value, beta, covariance, _ = dense(places, y, X, found)
    assert model.log_evidence == pytest.approx(value, abs=1e-4)
    assert_allclose([model.coefficients, model.coefficient_errors**2], [beta, covariance.diagonal()], rtol=1e-5)

    free = [name for name, error in model.standard_errors.items() if np.isfinite(error)]
    errors = np.array([model.standard_errors[name] for name in free])

    def moved(z):
        return {**found, **{name: found[name] + step for name, step in zip(free, z * errors, strict=True)}}

    def objective(z):
        prior = np.log(moved(z)["smoothness"] / 0.8) ** 2 / (2 * 0.7**2)
        return prior - dense(places, y, X, moved(z))[0]

    best = optimize.minimize(objective, 0 * errors, bounds=[(-0.3, 0.3)] * len(free))
    assert best.fun > objective(0 * errors) - 1e-3 and set(found) - set(free) <= {"smoothness"}

    def values_covariance(z):
        return matern(places, places, moved(z)) + moved(z)["noise"] ** 2 * np.eye(len(y))

    P = np.linalg.inv(values_covariance(0 * errors))
    changes = [P @ (values_covariance(z) - values_covariance(-z)) / 2e-3 for z in 1e-3 * np.eye(len(free))]
    information = np.einsum("aij,bji->ab", changes, changes) / 2
    information[-1, -1] += (errors[-1] / found["smoothness"] / 0.7) ** 2 * (smoothness is None)
    assert_allclose(np.linalg.inv(information).diagonal(), 1, rtol=0.01)

    targets = np.vstack([rng.random((20, axes)), places[:3], places[:1]])
    trend = np.c_[np.ones(24), rng.normal(size=24)]
    mean, spread = dense_prediction(places, y, X, found, targets, trend)
    assert_allclose(model.predict(targets, trend[:, 1]), [mean, np.sqrt(spread.diagonal())], atol=1e-4)
    assert_allclose(
        model.predict(targets, trend[:, 1], True).std ** 2, spread.diagonal() + found["noise"] ** 2, rtol=1e-4
    )
    draws = model.sample(targets, 20_000, trend[:, 1], rng)
    scales = np.sqrt(spread.diagonal())
    assert_allclose((draws.mean(axis=0) - mean) / scales, 0, atol=0.03)
    assert_allclose((np.cov(draws.T) - spread) / np.outer(scales, scales), 0, atol=0.04)


def test_thirty_parents_are_nearly_exact(rng):
    places, y, X = simulated(rng, 900)
    model, targets = ge.krige(places, y, X[:, 1], 1.0, parents=30), rng.random((300, 2))
    mean, spread = dense_prediction(places, y, X, model.parameters, targets, np.c_[np.ones(300), np.zeros(300)])
    found = model.predict(targets, np.zeros(300))
    assert abs(model.log_evidence - dense(places, y, X, model.parameters)[0]) < 2
    assert np.sqrt(np.mean((found.mean - mean) ** 2 / spread.diagonal())) < 0.1
    assert_allclose(found.std, np.sqrt(spread.diagonal()), rtol=0.04)


@pytest.mark.parametrize(("smoothness", "noise", "clustered"), [(1.5, 2.0, False), (0.5, 0.1, True), (2.5, 0.2, True)])
def test_the_latent_field_is_near_dense_kriging(smoothness, noise, clustered, rng):
    places = (
        rng.random((15, 2)).repeat(40, axis=0) + rng.normal(0, 0.01, (600, 2)) if clustered else rng.random((600, 2))
    )
    truth = {"std": 2, "range": 0.5, "noise": noise, "smoothness": smoothness}
    y = np.linalg.cholesky(matern(places, places, truth) + noise**2 * np.eye(600)) @ rng.normal(size=600)
    model, targets, ones = (
        ge.krige(places, y, None, smoothness, False, parents=50),
        rng.random((100, 2)),
        np.ones((600, 1)),
    )
    exact = ge.krige(places, y, None, smoothness, False)
    assert dense(places, y, ones, model.parameters)[0] > exact.log_evidence - 0.1
    mean, spread = dense_prediction(places, y, ones, model.parameters, targets, ones[:100])
    found, scales = model.predict(targets), np.sqrt(spread.diagonal())
    assert np.sqrt(np.mean(((found.mean - mean) / scales) ** 2)) < 0.05
    assert_allclose(found.std, scales, rtol=0.04)
    assert_allclose(model.sample(targets, 2000, rng=0).std(axis=0), scales, rtol=0.1)
    assert_allclose(model.leave_one_out().std, exact.leave_one_out().std, rtol=0.05)


@pytest.mark.parametrize("parents", [None, 30])
@pytest.mark.parametrize("has_std", [False, True])
def test_known_noise_and_leaving_one_out(parents, has_std, rng):
    places, y, X = simulated(rng, 50, repeats=15)
    known = rng.choice([0, 0.3, 3], 65) * has_std
    y = rng.normal(y, known)
    model = ge.krige(
        np.vstack([[0, 0], places]), [np.nan, *y], [0, *X[:, 1]], 1.0, False, parents, [0, *known] if has_std else None
    )
    found = {**model.parameters, "known": known}
    value = dense(places, y, X, found)[0]
    assert model.log_evidence == pytest.approx(value, abs=0.02)
    for name, factor in itertools.product(("std", "range", "noise"), (0.95, 1.05)):
        assert dense(places, y, X, {**found, name: factor * found[name]})[0] < value + 2e-3
    assert np.isfinite([model.standard_errors[name] for name in ("std", "range", "noise")]).all()
    expected = [[np.nan, np.nan]]
    for row, rest in enumerate(~np.eye(65, dtype=bool)):
        mean, spread = dense_prediction(
            places[rest], y[rest], X[rest], {**found, "known": known[rest]}, places[[row]], X[[row]]
        )
        expected.append([mean[0], np.sqrt(spread[0, 0] + found["noise"] ** 2 + known[row] ** 2)])
    assert_allclose(
        pickle.loads(pickle.dumps(model)).leave_one_out(), np.transpose(expected), atol=0.01 if parents else 1e-5
    )


def test_visits_that_differ_by_rounding_are_one_station(rng):
    places, targets = rng.uniform(0, 10, (20, 2)).repeat(40, axis=0), rng.uniform(0, 10, (20, 2))
    y = np.sin(places / 1.5).sum(axis=1) + rng.normal(0, 0.2, 800)
    same = ge.krige(places, y, smoothness=1.5).predict(targets)
    for parents in None, 30:
        near = ge.krige(places + rng.normal(0, 1e-8, places.shape), y, smoothness=1.5, parents=parents).predict(targets)
        assert_allclose(near, same, atol=0.02)


def test_the_data_choose_smoothness_and_anisotropy_but_two_extreme_values_do_not(rng):
    places, y, X = simulated(rng, 250, smoothness=2.5, noise=0.02, range=0.9, range_2=0.3, angle=40)
    found = ge.krige(places, y, X[:, 1]).parameters
    assert found["smoothness"] > 1.7 and abs(found["angle"] - 40) < 8 and found["range"] > 2 * found["range_2"]
    places, y, X = simulated(rng, 200, smoothness=0.5)
    places[:2], y[:2] = [[0.5, 0.5], [0.53, 0.53]], [150, 110]
    assert ge.krige(places, y, anisotropic=True).log_evidence > ge.krige(places, y).log_evidence + 10


def test_a_field_that_is_smooth_only_at_short_distances_is_taken_as_rough(rng):
    grid = ge.lattice((70, 70))
    y = (
        ge.models.matern(grid, 60, 4).sample(rng=rng)
        + 5 * ndimage.gaussian_filter(rng.normal(size=grid.shape), 0.8).ravel()
    )
    kept = (grid.coordinates % 30 > 12).any(axis=1)
    assert ge.krige(grid, np.where(kept, y, np.nan), parents=15).parameters["smoothness"] == 0.5


def test_a_region_on_the_sphere_may_be_anisotropic_and_time_has_its_own_range(rng):
    places, y, X = simulated(rng, 200, 3, range=0.9, range_2=0.3, range_3=0.5, noise=0.1)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * places[:, 2], "D")
    table = pd.DataFrame({"time": days, "lon": 179 + 2 * places[:, 0], "lat": 60 + places[:, 1]})
    flat = pd.DataFrame({"time": days, "x": np.radians(places[:, 0]), "y": np.radians(places[:, 1])})
    models = [ge.krige(each, y - X[:, 1], smoothness=1.0, anisotropic=True) for each in (table, flat)]
    for name in "range", "range_2", "range_of_time":
        assert models[0].parameters[name] == pytest.approx(models[1].parameters[name], rel=0.05)
    assert 25 < models[0].parameters["range_of_time"] < 100 and abs(models[0].parameters["angle"]) < 15


@pytest.mark.parametrize("absurd", [-999, -9999.0, 1e20, 123456.7])
def test_an_absurd_value_is_left_out(absurd, rng):
    places, y, X = simulated(rng)
    expected = ge.krige(places, np.where(np.arange(90) == 5, np.nan, y), X[:, 1]).predict(places[:9], X[:9, 1])
    y[5] = absurd
    with pytest.warns(ge.OutlierWarning, match="in row 5"):
        model = ge.krige(places, y, X[:, 1])
    assert model.screened == (5,)
    assert_allclose(model.predict(places[:9], X[:9, 1]), expected)


def test_the_sphere_has_chords(rng):
    def unit(degrees):
        east, north = np.radians(degrees).T
        return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]

    degrees, targets = rng.uniform([-180, -90], [180, 90], (80, 2)), np.array([[179.9, 0], [-179.9, 0], [20, 90]])
    y = np.sin(3 * unit(degrees)).sum(axis=1) + rng.normal(0, 0.1, 80)
    model = ge.krige(ge.Graph.from_points(degrees, spherical=True), y, smoothness=1.5, parents=90)
    mean, spread = dense_prediction(
        unit(degrees), y, np.ones((80, 1)), model.parameters, unit(targets), np.ones((3, 1))
    )
    assert_allclose(model.predict(targets), [mean, np.sqrt(spread.diagonal())], atol=1e-4)


def test_a_design_has_the_evidence_of_its_own_parents(rng):
    places, y, _ = simulated(rng)
    graph = ge.Graph.from_points(places)
    for design in ge.Neighbourhood.nearest(graph, 2), ge.Neighbourhood.nearest(graph, 12, order=range(90)):
        model = ge.krige(design, y)
        C = matern(places, places, model.parameters) + model.parameters["noise"] ** 2 * np.eye(90)
        root = np.zeros((90, 90))
        for node in range(90):
            family = [*design.parents(node), node]
            row = np.linalg.inv(C[np.ix_(family, family)])[-1]
            root[node, family] = row / np.sqrt(row[-1])
        ones, rest = root.sum(axis=1), root @ (y - model.coefficients[0])
        expected = np.log(root.diagonal()).sum() - (89 * np.log(2 * np.pi) + np.log(ones @ ones) + rest @ rest) / 2
        assert model.log_evidence == pytest.approx(expected, abs=1e-4)


def test_tables_in_raw_coordinates_with_gaps_change_nothing(rng):
    places, y, X = simulated(rng)
    plain, targets = ge.krige(places, y, np.c_[X[:, 1], places[:, 1]]), rng.random((9, 2))
    expected = plain.predict(targets, np.c_[np.zeros(9), targets[:, 1]])

    def table(at, **others):
        return pd.DataFrame({"east": 5e5 + 1e3 * at[:, 0], "north": 5.6e6 + 1e3 * at[:, 1], **others})

    soil = pd.concat([table(places, z=y, wet=X[:, 1]), table(targets, z=np.nan, wet=np.nan)], ignore_index=True)
    model = ge.krige(soil[["east", "north"]], soil["z"][::-1], soil[["wet", "north"]])
    new = table(targets, wet=0.0)
    assert_allclose(model.predict(new[["north", "east"]], new), expected, rtol=1e-4)
    assert model.parameters["range"] == pytest.approx(1e3 * plain.parameters["range"], rel=1e-4)
    assert_allclose(model.coefficient_errors[1:] * [1, 1e3], plain.coefficient_errors[1:], rtol=1e-4)
    assert [line.split()[0] for line in repr(model).splitlines()[5:8]] == ["intercept", "wet", "north"]


def test_a_lattice_with_gaps_and_no_noise_is_interpolated(rng):
    grid = ge.lattice((14, 15))
    truth = grid.to_grid(ge.models.matern(grid, 8.0).sample(rng=rng))
    seen = rng.random(grid.shape) < 0.7
    model = ge.krige(grid, np.where(seen, truth, np.nan))
    mean, std = map(grid.to_grid, model.predict(grid))
    assert np.isnan(model.standard_errors["noise"]) and std[seen].max() < 0.02
    assert_allclose(mean[seen], truth[seen], atol=1e-3)
    assert 0.5 < np.std((mean - truth)[~seen] / std[~seen]) < 1.3


PLACES, VALUES, _ = simulated(np.random.default_rng(0), 30)
EAST = PLACES[:, 0]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (
            lambda: ge.krige(PLACES, VALUES, {"a": EAST, "b": EAST**2, "c": 2 * EAST}),
            "'c' is collinear with covariate 'a'",
        ),
        (lambda: ge.krige(PLACES, VALUES, np.ones(30)), "collinear with the intercept"),
        (lambda: ge.krige(PLACES, VALUES, np.where(EAST[4] == EAST, np.nan, EAST)), "In row 4, the covariate 0 is nan"),
        (lambda: ge.krige(PLACES, np.ones(30)), "constant"),
        (lambda: ge.krige(PLACES, VALUES[1:]), "30"),
        (lambda: ge.krige(0 * PLACES, VALUES), "distinct places"),
        (lambda: ge.krige(PLACES, np.full(30, np.nan)), "needs 3 values"),
        (lambda: ge.krige(PLACES, VALUES, smoothness=0), "smoothness"),
        (
            lambda: ge.krige(ge.Graph.from_points(PLACES * [300, 80], spherical=True), VALUES, anisotropic=True),
            "45 degrees",
        ),
        (lambda: ge.krige(PLACES, VALUES, std=-1), "std is -1"),
        (lambda: ge.krige(PLACES, np.where(EAST > 0.2, -999, VALUES)), "Most values are absurd"),
        (
            lambda: ge.krige(PLACES, VALUES, np.where(EAST[4] == EAST, -9999, EAST)),
            "In row 4, the covariate 0 is -9999",
        ),
        (lambda: ge.krige(PLACES, VALUES, {"a": EAST}).predict(PLACES), r"has the covariates \['a'\]"),
        (lambda: ge.krige(PLACES, VALUES).predict(np.ones((4, 3))), "3 coordinates"),
    ],
)
def test_bad_input_is_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        wrong()
