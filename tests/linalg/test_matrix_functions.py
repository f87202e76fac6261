import numpy as np
import pytest

from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._roots import apply_inverse_root
from gmrf_enkf.linalg._triangular import Triangular, solve_forward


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
    rows, columns = np.tril_indices(6, -1)
    weights, x = rng.standard_normal((len(rows), _lanes.WIDTH)).astype(dtype), rng.standard_normal((6, _lanes.WIDTH))
    found = x.copy()
    solve_forward(Triangular(np.searchsorted(rows, np.arange(7)), columns.astype(np.int32), weights, x), found)
    for lane in range(_lanes.WIDTH):
        matrix = np.eye(6)
        matrix[rows, columns] = -weights[:, lane]
        np.testing.assert_allclose(matrix @ found[:, lane], x[:, lane], atol=1e-12)
