"""The standard fields, and POMMs from a covariance or an ensemble."""

import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import seeds, smooth_fields
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Delaunay
from scipy.special import gamma, kv

import gmrf_enkf as ge
from gmrf_enkf.models import ar1, car, icar, matern, separable


def everything(field):
    return field.covariance(field.graph.nodes)


def weighted_graph(seed):
    g, rng = nx.gnp_random_graph(20, 0.1, seed=seed), np.random.default_rng(seed)
    nx.set_edge_attributes(g, {edge: rng.uniform(0.2, 3) for edge in g.edges}, "weight")
    return nx.relabel_nodes(g, lambda node: f"n{node}")


@given(seeds)
def test_car_reads_the_weights(seed):
    g = weighted_graph(seed)
    W = nx.to_numpy_array(g)
    expected = 3 * (np.diag(np.where(W.any(axis=1), W.sum(axis=1), 1)) - 0.8 * W)
    for graph in (g, g.to_directed(), ge.Graph.from_networkx(g), W, sp.coo_array(W), ge.Graph.from_adjacency(W)):
        assert_allclose(car(graph, 0.8, 3.0).precision.toarray(), expected)
    assert car(g, 0.0).graph.nodes == list(g) and car(g, 0.0).precision.nnz == car(g, 0.5).precision.nnz


@given(seeds)
def test_scaled_icar_has_unit_variance_on_each_island(seed):
    g = weighted_graph(seed)
    plain, field = np.linalg.pinv(nx.laplacian_matrix(g).toarray(), rcond=1e-11), icar(g, 4.0, scaled=True)
    assert_allclose(everything(icar(g)), plain, atol=1e-9)
    for island in nx.connected_components(g):
        block = plain[np.ix_(*[field.graph.indices(island)] * 2)] if len(island) > 1 else np.eye(1)
        assert_allclose(field.covariance(island), block / np.exp(np.log(block.diagonal()).mean()) / 4, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_libpysal_weights_are_read_with_their_labels_and_unstandardised():
    libpysal = pytest.importorskip("libpysal")
    g = nx.relabel_nodes(nx.gnp_random_graph(15, 0.2, seed=3), lambda node: f"r{node}")
    g.add_node("island")
    w = libpysal.weights.W({node: list(g[node]) for node in g}, silence_warnings=True)
    new, expected = libpysal.graph.Graph.from_W(w), everything(car(g, 0.9))
    for transform in "br":
        w.transform = transform
        for weights in (w, new.transform(transform)):
            assert_allclose(car(weights, 0.9).covariance(list(g)), expected, atol=1e-12)


def test_untidy_weights():
    assert_allclose(icar(nx.MultiGraph([(0, 1), (0, 1), (1, 1)])).precision.toarray(), [[2, -2], [-2, 2]])
    assert_allclose(icar([[0, 3], [0, 0]]).precision.toarray(), [[3, -3], [-3, 3]])
    g = ge.lattice(2).to_networkx()
    g.edges[(0,), (1,)]["weight"] = 5
    assert icar(pickle.loads(pickle.dumps(ge.Graph.from_networkx(g)))).precision[0, 0] == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: car(ge.lattice(3), 1.0), "use icar"),
        (lambda: car([[0, 1], [2, 0]], 0.5), "1 one way and 2 the other"),
        (lambda: icar([[0, -1], [-1, 0]]), r"edge \(0, 1\) has the weight -1"),
        (lambda: icar(nx.Graph([(0, 1, {"weight": "heavy"})])), "needs a number"),
        (lambda: icar(ge.lattice(3), 0), "precision must be"),
        (lambda: ar1(5, -1), "rho"),
        (lambda: matern(ge.lattice(5), 0), "range"),
        (lambda: matern(ge.lattice((2,) * 4), 1), "three dimensions"),
        (lambda: matern(ge.Graph.from_points(np.eye(3)), 1), "from_mesh"),
        (lambda: matern(ge.lattice((4, 4), coordinates=np.indices((4, 4)).T @ [[1, 0], [1, 1]]), 1), "right angles"),
        (lambda: separable(ar1(2, 0), np.eye(2)), "two fields"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("length", [1, 2, 7])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.99])
def test_ar1(length, rho):
    lags = np.abs(np.subtract.outer(range(length), range(length)))
    assert_allclose(everything(ar1(length, rho, 2.0)), 4 * rho**lags, atol=1e-10)


@pytest.mark.parametrize("first", ["ar1", "walk"])
@pytest.mark.parametrize("second", ["car", "icar", "constrained"])
def test_separable_is_the_kronecker_product(first, second):
    one, g = ar1(4, 0.7, 2.0) if first == "ar1" else icar(ge.lattice(4)), weighted_graph(1)
    two = {"car": car(g, 0.5), "icar": icar(g), "constrained": car(g, 0.5).constrain(np.ones(20), 3)}[second]
    field = separable(one, two)
    assert_allclose(everything(field), np.kron(everything(one), everything(two)), atol=1e-9)
    assert_allclose(field.mean.reshape(4, 20), np.tile(two.mean, (4, 1)))
    assert field.graph.index((2, "n3")) == 43


def test_two_lattices_give_a_lattice():
    grid = ge.lattice((3, 4), mask=np.arange(12).reshape(3, 4) != 5, periodic=(False, True), spacing=2.0)
    graph = separable(ar1(2, 0.5), car(grid, 0.5)).graph
    assert (graph.shape, graph.periodic, graph.spacing, len(graph)) == ((2, 3, 4), (False, False, True), (1, 2, 2), 22)
    assert_allclose(separable(ar1(2, 0.5), car(globe(30), 0.5)).graph.coordinates[-1], [330, 90, 1])


def globe(step):
    places = np.stack(np.meshgrid(np.arange(0, 360, step), np.arange(-90, 91, step)), axis=-1)
    return ge.lattice(places.shape[:2], coordinates=places, spherical=True, periodic=(False, True))


def scattered_mesh():
    points = np.indices((60, 60)).reshape(2, -1).T + np.random.default_rng(0).uniform(-0.4, 0.4, (3600, 2))
    return ge.Graph.from_mesh(points, Delaunay(points).simplices)


def quadrilaterals():
    corners = np.arange(2500).reshape(50, 50)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 51, 50])
    return ge.Graph.from_mesh(np.indices((50, 50)).reshape(2, -1).T @ [[1, 0], [0.3, 1]], corners)


def on_sphere(degrees):
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def sphere_mesh():
    points = np.column_stack([np.arange(4000) * 137.50776 % 360, np.degrees(np.arcsin(np.linspace(-1, 1, 4000)))])
    return ge.Graph.from_mesh(points, ConvexHull(on_sphere(points)).simplices, spherical=True)


@pytest.mark.parametrize(
    ("make", "reach"),
    [
        (lambda: ge.lattice(201), 20),
        (lambda: ge.lattice((61, 61)), 10),
        (lambda: ge.lattice((81, 41), spacing=(50, 100)), 1000),
        (lambda: ge.lattice((51, 51), coordinates=[np.sinh(np.linspace(-2, 2, 51))] * 2), 1),
        (lambda: ge.lattice((21, 21, 21)), 6),
        (scattered_mesh, 10),
        (quadrilaterals, 10),
        (sphere_mesh, 0.6),
        (lambda: globe(4), 0.6),
    ],
)
def test_matern_has_its_variance_and_range(make, reach):
    graph = make()
    field, points = matern(graph, reach, 3.0), on_sphere(graph.coordinates) if graph.spherical else graph.coordinates
    middle = np.linalg.norm(points - ([0.7, 0, 0.7] if graph.spherical else points.mean(axis=0)), axis=1).argmin()
    distances, nu = np.linalg.norm(points - points[middle], axis=1), 2 - graph.coordinates.shape[1] / 2
    distances = 2 * np.arcsin(distances.clip(0, 2) / 2) if graph.spherical else distances
    ring = np.flatnonzero(np.abs(distances / reach - 1) < 0.05)[:40]
    found = field.covariance([graph.nodes[i] for i in (middle, *ring)])[0] / 9
    r = np.sqrt(8 * nu) * distances[ring] / reach
    assert found[0] == pytest.approx(1, abs=0.03)
    assert_allclose(found[1:], 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r), atol=0.025)


def test_matern_is_the_square_of_the_difference_operator():
    graph = ge.lattice((12, 15), periodic=True, spacing=0.5)
    K = 8 / 1.3**2 * np.eye(180) + (4 * np.eye(180) - graph.adjacency().toarray()) / 0.25
    expected, found = np.linalg.inv(K @ K), everything(matern(graph, 1.3, 2.0))
    assert_allclose(found, 4 * expected / expected[0, 0], rtol=1e-3)


def test_a_wall_holds_and_an_unused_vertex_is_independent():
    assert matern(ge.lattice(9, mask=np.arange(9) != 4), 5).covariance([3, 5])[0, 1] == 0
    mesh = ge.Graph.from_mesh([[0, 0], [1, 0], [0, 1], [5, 5]], [[0, 1, 2]])
    assert_allclose(everything(matern(mesh, 1, 2))[3], [0, 0, 0, 4])


def test_fields_with_one_pattern_share_their_analysis():
    mesh = quadrilaterals()
    assert matern(mesh, 3).cholesky()._factor.symbolic is matern(mesh, 11, 2).cholesky()._factor.symbolic


def exponential(a, b):
    return 2 * np.exp(-np.linalg.norm(a - b, axis=-1) / 0.4)


@given(seeds)
def test_from_covariance_regresses_on_the_parents_and_is_exact_with_all(seed):
    points = np.random.default_rng(seed).random((25, 2))
    graph, C = ge.Graph.from_points(points), exponential(points[:, None], points)
    exact = ge.POMM.from_covariance(ge.Neighbourhood.nearest(graph, 24), exponential, mean=points[:, 0])
    assert_allclose(everything(exact), C, atol=1e-9)
    assert_allclose(np.linalg.solve(np.eye(25) - exact.weights, exact.intercepts), points[:, 0], atol=1e-9)
    few = ge.POMM.from_covariance(ge.Neighbourhood.nearest(graph, 3), exponential)
    for node in few.neighbourhood.order[1:]:
        parents = few.neighbourhood.parents(node)
        weights = np.linalg.solve(C[np.ix_(parents, parents)], C[parents, node])
        assert_allclose(few.weights.toarray()[node, parents], weights, atol=1e-9)
        assert few.conditional_variances[node] == pytest.approx(C[node, node] - weights @ C[parents, node])


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda a, b: np.ones(a.shape[:-1]), "singular"),
        (lambda a, b: np.exp(-np.linalg.norm(a - b)), "a value for each pair"),
        (lambda a, b: exponential(a, b) * (1 + a[..., 0]), "must equal"),
        (lambda a, b: np.where((a == b).all(axis=-1), np.nan, 0), "distance 0"),
    ],
)
def test_bad_covariances_are_named(covariance, message):
    with pytest.raises((ValueError, ge.NotPositiveDefiniteError), match=message):
        ge.POMM.from_covariance(ge.Neighbourhood.nearest(ge.lattice((4, 4)), 3), covariance)


def test_a_fitted_model_has_the_ensembles_moments_and_the_true_correlations(rng):
    fields = smooth_fields(rng, 2025, (16, 16)) * rng.uniform(1, 100, (16, 16)) + 50
    fields[:, 0, :3] = 7.0
    neighbourhood, members = ge.Neighbourhood.nearest(ge.lattice((16, 16)), 12), fields.reshape(2025, -1)
    model = ge.POMM.fit(neighbourhood, fields[:25])
    assert model.neighbourhood is neighbourhood
    assert_allclose(model.variances(), members[:25].var(axis=0, ddof=1), atol=1e-12)
    assert_allclose(np.linalg.solve(np.eye(256) - model.weights, model.intercepts), members[:25].mean(axis=0))
    drawn = model.sample(2000, rng=0)
    assert_allclose(drawn[:, :3], 7.0)
    truth, ours, raw = (np.corrcoef(x[:, 3:].T) for x in (members[25:], drawn, members[:25]))
    assert np.abs(ours - truth).mean() < 0.75 * np.abs(raw - truth).mean()


def test_a_model_too_large_to_factor_is_fitted_by_draws(rng, monkeypatch):
    def refuse(self):
        raise ge.TooLargeError("No room")

    fields = smooth_fields(rng, 25, (8, 8))
    monkeypatch.setattr("gmrf_enkf.fields._field.Field.variances", refuse)
    model = ge.POMM.fit(ge.Neighbourhood.nearest(ge.lattice((8, 8)), 6), fields)
    assert_allclose(everything(model).diagonal(), fields.var(axis=0, ddof=1).ravel(), rtol=0.12)


@pytest.mark.parametrize("scaled", [False, True])
def test_an_icar_with_many_islands_matches_the_pseudo_inverse(scaled, rng):
    sizes = [30, *rng.integers(1, 12, 40)]
    order = rng.permutation(sum(sizes))
    W = sp.block_diag([np.eye(size, k=1) + np.eye(size, k=-1) for size in sizes]).toarray()[order][:, order]
    island = np.repeat(np.arange(len(sizes)), sizes)[order]
    covariance = np.linalg.pinv(np.diag(W.sum(axis=1)) - W, 1e-9, hermitian=True)
    if scaled:
        covariance += np.diag(W.sum(axis=1) == 0)
        covariance /= np.exp(np.bincount(island, np.log(covariance.diagonal())) / sizes)[island]
    field, n = pickle.loads(pickle.dumps(ge.models.icar(W, scaled=scaled))), len(W)
    np.testing.assert_allclose(field.variances(), covariance.diagonal(), atol=1e-9)
    y, seen = rng.standard_normal(n), covariance + np.eye(n)
    obs = ge.Observation(y, np.eye(n), std=1)
    np.testing.assert_allclose(field.posterior(obs).mean, covariance @ np.linalg.solve(seen, y), atol=1e-7)
    evidence = -(np.linalg.slogdet(2 * np.pi * seen)[1] + y @ np.linalg.solve(seen, y)) / 2
    np.testing.assert_allclose(field.log_evidence(obs), evidence)
    node = np.flatnonzero(island == 0)[0]
    expected = np.delete(covariance[node] / covariance[node, node], node)
    np.testing.assert_allclose(field.condition([node], [1.0]).mean, expected, atol=1e-7)


def test_a_posterior_is_factored_once_in_the_order_of_its_prior(monkeypatch, rng):
    order = rng.permutation(30)
    prior = ge.GMRF(0.0, ge.models.car(ge.lattice((5, 6)), 0.9).precision, ordering=order)
    posterior = prior.posterior(ge.Observation(np.zeros(30), np.eye(30), std=1))
    monkeypatch.setattr("gmrf_enkf.fields._field.factorise", None)
    assert np.array_equal(posterior.cholesky().permutation, order)


def test_a_product_has_its_determinant_without_a_factor(monkeypatch):
    factors = ge.models.ar1(4, 0.8), ge.models.car(ge.lattice((2, 3)), 0.9)
    monkeypatch.setattr("gmrf_enkf.fields._field.factorise", None)
    field = ge.models.separable(*factors)
    logdet = np.linalg.slogdet(field.precision.toarray() / (2 * np.pi))[1]
    np.testing.assert_allclose(field.logpdf(np.zeros(24)), logdet / 2)
