"""Sparse linear algebra that knows no statistics."""

from gmrf_enkf.linalg._cholesky import Cholesky, cholesky

__all__ = ["Cholesky", "cholesky"]
