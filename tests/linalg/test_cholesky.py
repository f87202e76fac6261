import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from cases import random_precision, seeds
from hypothesis import given
from hypothesis import strategies as st

import gmrf_enkf as ge
from gmrf_enkf._runtime import _memory
from gmrf_enkf.linalg import _csr, _factor, _symbolic_analysis, cholesky


def laplacian(*shape):
    adjacency = ge.lattice(shape).adjacency().astype(float)
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1) + 0.1) - adjacency)


@given(
    seeds, st.integers(1, 130), st.floats(0, 0.15), st.sampled_from(["fill", "degree", "dissection", "natural", "band"])
)
def test_matches_lapack(seed, n, density, ordering):
    rng = np.random.default_rng(seed)
    A = random_precision(rng, n, density)
    factor, dense, b = cholesky(A, ordering=ordering), A.toarray(), rng.standard_normal((n, 3))
    expected = np.linalg.cholesky(dense[np.ix_(factor.permutation, factor.permutation)])
    np.testing.assert_allclose(factor.L.toarray(), expected, atol=1e-10)
    assert factor.nnz == np.count_nonzero(expected)
    np.testing.assert_allclose(factor.solve(b), np.linalg.solve(dense, b), atol=1e-9)
    np.testing.assert_allclose(factor.solve(b[:, 0]), np.linalg.solve(dense, b[:, 0]), atol=1e-9)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(np.linalg.inv(dense)), rtol=1e-9)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)


@pytest.mark.parametrize("shape", [(70, 70), (14, 14, 14)])
def test_wide_supernodes_in_several_stages(shape, rng, monkeypatch):
    monkeypatch.setattr(_symbolic_analysis, "_WORTH_THREADS", 0)
    A = laplacian(*shape)
    factor, x = cholesky(A), rng.standard_normal(A.shape[0])
    np.testing.assert_allclose(factor.solve(A @ x), x, atol=1e-10)
    assert factor.nnz < 0.6 * cholesky(A, ordering="natural").nnz


@pytest.mark.parametrize("pieces", [[(14, 14, 14)], [(40, 30), (9, 9, 9), (1,), (300,)]])
def test_threads_do_not_change_a_bit(pieces, monkeypatch):
    monkeypatch.setattr(_symbolic_analysis, "_WORTH_THREADS", 0)
    A = sp.csr_array(sp.block_diag([laplacian(*shape) for shape in pieces]))
    one, three = (cholesky(A, ordering="dissection", workers=count) for count in (1, 3))
    assert np.array_equal(one.L.data, three.L.data)
    np.testing.assert_allclose(three.logdet(), np.linalg.slogdet(A.toarray())[1])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_symbolic_analysis, "_WORTH_THREADS", 0)
    monkeypatch.setattr(_symbolic_analysis, "_LARGE_FRONT", 1e5)
    monkeypatch.setattr(_factor, "_BLOCK", 11)


def test_large_fronts_in_blocks_match_lapack_on_any_threads(small_blocks):
    A = laplacian(8, 8, 8)
    one, three = (cholesky(A, workers=count) for count in (1, 3))
    symbolic = one._factor.symbolic
    assert sum(is_large for task in symbolic.schedule.tasks for _, is_large in task.runs) > 2
    assert np.array_equal(one.L.data, three.L.data)
    dense = A.toarray()[np.ix_(symbolic.order, symbolic.order)]
    np.testing.assert_allclose(three._factor.L.toarray(), np.linalg.cholesky(dense), atol=1e-12)


def test_large_fronts_in_blocks_take_negative_pivots(small_blocks, rng):
    A, coupling = laplacian(6, 6, 6), rng.random(216)
    symbolic, source = _symbolic_analysis.analyse_pattern(A).doubled
    factor = _factor.factorise(symbolic, np.concatenate([A.data, -2 * A.data, coupling])[source])
    dense = np.block([[A.toarray(), np.diag(coupling)], [np.diag(coupling), -2 * A.toarray()]])
    np.testing.assert_allclose(factor.solve_rows(np.eye(432)), np.linalg.inv(dense), atol=1e-10)


def test_large_fronts_in_blocks_name_a_bad_pivot(small_blocks):
    A = np.eye(60) + 0.5
    A[37, 37] = -1
    with pytest.raises(ge.NotPositiveDefiniteError, match="row 37"):
        cholesky(A, ordering="natural")


def test_dissection_beats_minimum_degree_on_a_box_with_a_dense_row():
    box = laplacian(16, 16, 16)
    row = np.full((1, box.shape[0]), 1e-3)
    A = sp.csr_array(sp.bmat([[np.ones((1, 1)), row], [row.T, box]]))
    dissected = cholesky(A, ordering="dissection")
    assert dissected.permutation[-1] == 0
    assert dissected.nnz < 0.9 * cholesky(A, ordering="degree").nnz


def test_the_default_order_of_a_field_over_time_is_no_worse_than_its_own():
    A = sp.csr_array(sp.kron(laplacian(150), laplacian(10, 10)))
    default, natural = (_symbolic_analysis.analyse_pattern(A, each).nnz for each in ("fill", "natural"))
    assert default <= natural


@given(seeds)
def test_a_named_permutation_gives_that_very_factor(seed):
    rng = np.random.default_rng(seed)
    A, order = random_precision(rng, 20, 0.08), rng.permutation(20)
    np.testing.assert_allclose(cholesky(A, ordering="natural").L.toarray(), np.linalg.cholesky(A.toarray()), atol=1e-10)
    factor = pickle.loads(pickle.dumps(cholesky(A, ordering=order)))
    assert np.array_equal(factor.permutation, order)
    np.testing.assert_allclose(factor.L.toarray(), np.linalg.cholesky(A.toarray()[order][:, order]), atol=1e-10)


def test_precise_sums_match_exact_fractions(rng):
    A, x = sp.csr_array(rng.standard_normal((5, 30))), rng.standard_normal(30)
    start = -0.3 * (A @ x)  # All that is left is rounding.
    exact = [
        float(Fraction(first) + Fraction(0.3) * sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)))
        for first, row in zip(start, A.toarray(), strict=True)
    ]
    np.testing.assert_allclose(_csr.precise_sum(start, (0.3, A, x)), exact, rtol=1e-10)


def test_a_hub_goes_last():
    arrow = sp.lil_array(500 * np.eye(500))
    arrow[0, 1:] = arrow[1:, 0] = 1
    assert cholesky(arrow).nnz == 999


def test_refactor_leaves_the_first_factor_alone(rng):
    A, b = laplacian(9, 9), rng.standard_normal(81)
    factor = cholesky(A)
    np.testing.assert_allclose(factor.refactor(2 * A).solve(b), factor.solve(b) / 2)
    np.testing.assert_allclose(factor.refactor(4 * np.eye(81)).solve(b), b / 4)
    np.testing.assert_allclose(A @ pickle.loads(pickle.dumps(factor)).solve(b), b)
    assert "entries in L" in repr(factor)


def test_refactor_checks_its_matrix():
    A = laplacian(3, 3)
    factor, lopsided, lost = cholesky(A), A.copy(), A.copy()
    lopsided.data[1], lost.data[0] = -0.5, np.nan
    for matrix, message in (
        (A @ A, "outside the pattern"),
        (lopsided, "symmetric"),
        (lost, "finite"),
        (A[:4, :4], "shape"),
    ):
        with pytest.raises(ValueError, match=message):
            factor.refactor(matrix)


@pytest.mark.parametrize("value", [-1.0, 0.0])
def test_a_bad_pivot_is_named(value):
    with pytest.raises(ge.NotPositiveDefiniteError, match="row 2"):
        cholesky(np.diag([1.0, 1.0, value, 1.0]))


def test_a_singular_matrix_is_refused():
    with pytest.raises(ge.NotPositiveDefiniteError):
        cholesky([[0.1, 0.3], [0.3, 0.9]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": np.triu(np.ones((3, 3)))}, "both triangles"),
        ({"A": np.eye(3) + np.eye(3, k=-2)}, "both triangles"),
        ({"A": np.eye(3) + np.roll(np.eye(3), 1, axis=0)}, "both triangles"),
        ({"A": 1j * np.eye(2)}, "complex"),
        ({"A": sp.csr_array((np.ones(2), [0, 7], [0, 1, 2]), shape=(2, 2))}, "not a valid sparse matrix"),
        ({"A": np.eye(3), "ordering": [0, 0, 1]}, "each of the indices"),
        ({"A": np.eye(3), "ordering": "metis"}, "ordering must be"),
    ],
)
def test_wrong_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        cholesky(**arguments)


def test_solve_checks_its_shape():
    with pytest.raises(ValueError, match="3 rows"):
        cholesky(np.eye(3)).solve(np.ones(4))


def test_a_factor_too_large_is_refused(monkeypatch):
    matrix = laplacian(16, 16, 16)
    monkeypatch.setattr(_memory, "capacity", lambda: 2**20)
    with pytest.raises(ge.TooLargeError, match=r"GiB.*Whitened"):
        cholesky(matrix)


@pytest.mark.parametrize("name", ["rcm", "band"])
def test_reverse_cuthill_mckee_recovers_a_band(name, rng):
    shuffle, strip = rng.permutation(200), ge.lattice((50, 4)).adjacency()
    A = sp.csr_array(9 * sp.eye_array(200) - strip)[shuffle][:, shuffle]
    assert ge.linalg.cholesky(A, ordering=name).nnz <= 200 * 6
    neighbourhood = ge.Neighbourhood.nearest(ge.Graph.from_adjacency(A), 1, order=name)
    rows, columns = A[neighbourhood.order][:, neighbourhood.order].nonzero()
    assert np.abs(rows - columns).max() <= 5


@pytest.mark.parametrize("shape", [(50, 50), (12, 12, 12)])
def test_the_fill_is_near_that_of_superlus_minimum_degree(shape):
    A = sp.csc_array(9 * sp.eye_array(np.prod(shape)) - ge.lattice(shape).adjacency())
    peer = sp.linalg.splu(A, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert cholesky(A).nnz < 1.15 * peer.L.nnz


@given(seeds, st.integers(1, 400), st.booleans())
def test_a_forest_gets_no_fill(seed, n, hubs):
    rng = np.random.default_rng(seed)
    parents = [
        rng.integers(min(child, 2) if hubs and rng.random() < 0.9 else child) for child in range(1, n + 300 * hubs)
    ]
    children, n = 1 + np.flatnonzero(rng.random(len(parents)) < 0.97), len(parents) + 1
    W = sp.csr_array((np.ones(len(children)), (children, np.array(parents, int)[children - 1])), shape=(n, n))
    shuffle = rng.permutation(n)
    assert cholesky(sp.csr_array(n * sp.eye_array(n) - W - W.T)[shuffle][:, shuffle]).nnz == n + len(children)


def test_a_band_gets_no_fill():
    A = sp.diags_array([-1.0, -1, 9, -1, -1], offsets=range(-2, 3), shape=(200, 200))
    assert cholesky(A).nnz == 200 + 199 + 198
