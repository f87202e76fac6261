"""Making covariates orthogonal, so that those far from 0 lose no digits in their sums of products."""

import numpy as np

from gmrf_enkf._arrays import Floats

_COLLINEAR = 1e-12  # A column of which less than this part is left is rounding.


def orthogonalise(X: Floats) -> tuple[Floats, Floats]:
    """X T, and the unit upper triangular T, by Gram-Schmidt. A column that depends on earlier ones becomes 0."""
    columns, mixing = X.T.copy(), np.eye(X.shape[1])
    squares = np.ones(len(columns))
    for j, column in enumerate(columns):
        before = column @ column
        for _ in range(2):  # The second pass removes the rounding of the first.
            along = columns[:j] @ column / squares[:j]
            column -= along @ columns[:j]
            mixing[:, j] -= mixing[:, :j] @ along
        column *= column @ column > _COLLINEAR**2 * before
        squares[j] = column @ column or 1
    return columns.T, mixing
