"""Sparse linear algebra that knows no statistics.

A Cholesky factor is made in three steps:

1. `_ordering` (minimum degree) and `_dissection` (nested dissection) propose orders of elimination.
2. `_symbolic_analysis` takes the cheapest, works out the factor's pattern, and groups its columns into supernodes.
3. `_factor` computes the values on several threads, and then solves with them or inverts.

`_cholesky` is the public face of those. `_penalised` builds on them to solve with a posterior precision Q + KᵀK and its
roots, and `_schur` to marginalise.

The filter's usual path needs no factor. `_krylov` runs conjugate gradients for 8 or 16 problems of one pattern at once,
in the vector registers that `_lanes` offers, with the products and triangular solves of `_csr`.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.linalg._cholesky import Cholesky, cholesky

__all__ = ["Cholesky", "cholesky"]

publish(__name__)
