"""Making covariates orthogonal, so that those far from 0 lose no digits in their sums of products."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, sum_keeping_zeros
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.fields._field import Basis, Field, inner_of
from gmrf_enkf.linalg._factor import checked, rounding_of
from gmrf_enkf.linalg._symbolic_analysis import shared_analysis
from gmrf_enkf.observations._data import Placed

_COLLINEAR = 1e-12  # A column of which less than this part is left is rounding.
_SHRUNK = 1e-2  # If less of a column is left, its sums of products lose four digits. A judgement.
_DENSE = 0.05  # A covariate is not 0 in this share of the rows. Those of larger sets of classes are 0 or 1 anyway.
_MOST = 500  # With more covariates than this, making them orthogonal costs more than the rest. A judgement.


def orthogonalise(X: Floats) -> tuple[Floats, Floats]:
    """Orthogonalise X's columns by Gram-Schmidt. Return X T, and the unit upper triangular matrix T.

    A column that depends on earlier ones becomes 0.
    """
    columns = X.T.copy()
    mixing = np.eye(X.shape[1])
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


def isolated(field: Field) -> Bools:
    """Return a mask of the nodes that have no neighbour and no constraint, as a trend's coefficients do."""
    alone = np.diff(field.precision.indptr) == 1
    return alone & ~field.constraints.rows.any(axis=0) if field.constraints else alone


def with_orthogonal_covariates(field: Field, parts: list[Placed]) -> tuple[Field, Basis] | None:
    """Return the field in a basis in which the covariates' columns of H are orthogonal.

    The basis comes with it. Return None if the columns are nearly orthogonal already, and refuse collinear covariates
    that have no prior. The columns are whitened, and the prior counts as further rows, so the basis is conditioned no
    worse than the posterior.
    """
    H = sp.csr_array(sp.vstack([sp.csr_array((0, len(field))), *(data.H for data, _ in parts)]))
    flat = field.flat()
    nodes = np.flatnonzero(isolated(field) & (np.bincount(H.indices, minlength=len(field)) > _DENSE * H.shape[0]))
    nodes = nodes[np.argsort(~flat[nodes], kind="stable")][:_MOST]
    X = np.vstack([*(_whitened(part, nodes) for part in parts), np.diag(np.sqrt(field.precision.diagonal()[nodes]))])
    columns, mixing = orthogonalise(X)
    for column in np.flatnonzero(flat[nodes] & ~columns.any(axis=0))[:1]:
        raise NotPositiveDefiniteError(_collinear(field, nodes[involved(X, mixing, column)]))
    found = None
    if (np.linalg.norm(columns, axis=0) < _SHRUNK * np.linalg.norm(X, axis=0)).any():
        T = _embedded(mixing, nodes, len(field))
        inverse = _embedded(scipy.linalg.solve_triangular(mixing, np.eye(len(nodes))), nodes, len(field))
        Q = sum_keeping_zeros(sp.csr_array(T.T @ field.precision @ T), 0 * field.precision)
        found = field.with_precision(Q, inverse @ field.mean), inner_of(field)[1]._replace(matrix=T, inverse=inverse)
        H = H @ T
    _check_flat(field, H, np.flatnonzero(flat))
    return found


def _whitened(part: Placed, nodes: Ints) -> Floats:
    """Return these columns of an observation's H, weighted by the root of its precision."""
    columns = part.data.H[:, nodes].toarray()
    return np.sqrt(part.counts.guess()[1])[:, None] * columns if part.counts else part.data.noise.root @ columns


def involved(X: Floats, mixing: Floats, column: int) -> Ints:
    """Return the columns of X that make up this orthogonalised column. The column itself comes last."""
    terms = np.abs(mixing[:, column]) * np.linalg.norm(X, axis=0)
    return np.append(np.flatnonzero(terms[:column] > 1e-8 * terms[column]), column)


def _embedded(block: Floats, nodes: Ints, size: int) -> sp.csr_array:
    """Return the identity matrix of this size, with `block` in the rows and columns of these nodes."""
    eye = sp.eye_array(size, format="csr")
    return sp.csr_array(eye + eye[nodes].T @ sp.csr_array(block - np.eye(len(nodes))) @ eye[nodes])


def _check_flat(field: Field, H: sp.csr_array, nodes: Ints) -> None:
    """Refuse an improper posterior, in which the columns of H for the nodes without a prior are dependent."""
    if len(nodes):
        gram = sum_keeping_zeros(sp.csr_array(H[:, nodes].T @ H[:, nodes]), 0 * sp.eye_array(len(nodes), format="csr"))
        checked(shared_analysis(gram), gram, lambda row: _collinear(field, nodes[[row]]), rounding=rounding_of(gram))


def _collinear(field: Field, nodes: Ints) -> str:
    """Word the error for a covariate that is collinear with others. It is the last of `nodes`."""
    *others, own = map(repr, field.domain.labels_of(nodes))
    fault = f"collinear with that of {' and '.join(others)}" if others else "0 at every value, or collinear with others"
    return f"The covariate of {own} is {fault}, and it has a flat prior. Leave it out, or give it one with models.iid."
