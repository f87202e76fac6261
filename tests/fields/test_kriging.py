"""`krige` against dense kriging and a dense restricted likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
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
    C = matern(places, places, found) + found["noise"] ** 2 * np.eye(len(y))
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

    best = optimize.minimize(lambda z: -dense(places, y, X, moved(z))[0], 0 * errors, bounds=[(-0.3, 0.3)] * len(free))
    assert -best.fun < value + 1e-3 and set(found) - set(free) <= {"smoothness"}

    def values_covariance(z):
        return matern(places, places, moved(z)) + moved(z)["noise"] ** 2 * np.eye(len(y))

    P = np.linalg.inv(values_covariance(0 * errors))
    changes = [P @ (values_covariance(z) - values_covariance(-z)) / 2e-3 for z in 1e-3 * np.eye(len(free))]
    assert_allclose(np.linalg.inv(np.einsum("aij,bji->ab", changes, changes) / 2).diagonal(), 1, rtol=0.01)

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
    model, targets = ge.krige(places, y, X[:, 1], 1.0), rng.random((300, 2))
    mean, spread = dense_prediction(places, y, X, model.parameters, targets, np.c_[np.ones(300), np.zeros(300)])
    found = model.predict(targets, np.zeros(300))
    assert abs(model.log_evidence - dense(places, y, X, model.parameters)[0]) < 2
    assert np.sqrt(np.mean((found.mean - mean) ** 2 / spread.diagonal())) < 0.1
    assert_allclose(found.std, np.sqrt(spread.diagonal()), rtol=0.04)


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
        (lambda: ge.krige(ge.Graph.from_points(PLACES, spherical=True), VALUES, anisotropic=True), "flat axes"),
        (lambda: ge.krige(PLACES, VALUES, {"a": EAST}).predict(PLACES), r"has the covariates \['a'\]"),
        (lambda: ge.krige(PLACES, VALUES).predict(np.ones((4, 3))), "3 coordinates"),
    ],
)
def test_bad_input_is_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        wrong()
