import numpy as np
import pytest
import scipy.sparse as sp

from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Triangular, rows_seen, solve_forward
from gmrf_enkf.linalg._krylov import Krylov
from gmrf_enkf.linalg._penalised import apply_inverse_root


@pytest.mark.parametrize("polynomial", [False, True])
@pytest.mark.parametrize(("decades", "tol"), [(0, 1e-6), (2.6, 1e-12), (8.3, 1e-3), (8.3, 1e-9), (16.5, 1e-6)])
def test_the_inverse_root_meets_its_tolerance_on_the_whole_spectrum(decades, tol, polynomial):
    t = 3e-5 * np.logspace(0, decades, 20_001)
    tol, products = (max(tol, 1e-9), lambda r: (r, t * r)) if polynomial else (tol, None)

    def resolvent_at(shift):
        return lambda r: (r / (t + shift), shift * r / (t + shift))

    found = apply_inverse_root(resolvent_at, np.ones(len(t)), t[0], t[-1], tol, products)
    assert np.abs(found * np.sqrt(t) - 1).max() < tol


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_lane_has_its_own_matrix(dtype, rng):
    width = _lanes.width_of(dtype)
    rows, columns = np.tril_indices(6, -1)
    weights, x = (rng.standard_normal((count, width)).astype(dtype) for count in (len(rows), 6))
    found = x.copy()
    solve_forward(Triangular(np.searchsorted(rows, np.arange(7)), columns.astype(np.int32), weights, x), found)
    for lane in range(width):
        matrix = np.eye(6)
        matrix[rows, columns] = -weights[:, lane]
        np.testing.assert_allclose(matrix @ found[:, lane], x[:, lane], atol=1000 * np.finfo(dtype).eps)


def test_krylov_steps_visit_only_the_ancestors_of_what_is_observed(rng):
    A = np.tril(rng.standard_normal((40, 40)) * (rng.random((40, 40)) < 0.06), -1)
    K = np.zeros((3, 40))
    K[[0, 0, 1, 2], [5, 30, 17, 26]] = 1.0, -2.0, 0.5, 3.0
    edges, rows, variances = sp.csr_array(A), sp.csr_array(K), rng.uniform(0.5, 2, 40)
    matrices = Triangular(edges.indptr.astype(int), edges.indices, _lanes.pack([edges.data]), _lanes.pack([variances]))
    observed, root = (rows.indptr.astype(int), rows.indices, rows.data), np.linalg.inv(np.eye(40) - A)
    ancestors = np.flatnonzero(np.abs(K) @ np.abs(root) > 1e-12) % 40
    assert rows_seen(matrices, observed).tolist() == sorted(set(ancestors)) and len(set(ancestors)) < 30

    C, krylov = root @ np.diag(variances) @ root.T, Krylov(observed, 40)
    for b in rng.standard_normal((2, 3)):  # The second solve meets what the first left in the other rows.
        found = krylov.solve(matrices, _lanes.pack([b]), 0, 1e-10, lambda: 0).vector
        np.testing.assert_allclose(found[:, 0], C @ K.T @ np.linalg.solve(np.eye(3) + K @ C @ K.T, b), atol=1e-9)
