"""Inverse square roots of sparse pencils, from a few factorisations that are each used many times.

For positive definite A and M, let X be the positive definite solution of X A X = M⁻¹. With t the eigenvalues of
M⁻¹A, X is t^-½ M⁻¹, and a rational approximation of t^-½ turns X v into solves with A + σM. Zolotarev's has the fewest
terms, but needs a factorisation for each. Here a few shifts σ each carry a Chebyshev series in u = σ / (t + σ):

    t^-½ ≈ Σ_σ  σ^½ / (t + σ)  Σ_p  c_σp T_p(2u − 1)
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gmrf_enkf._arrays import Floats
from gmrf_enkf.errors import ConvergenceError

Map = Callable[[Floats], Floats]
# For one shift σ, maps r to a = (A + σM)⁻¹ r and σ M a.
Resolvent = Callable[[Floats], tuple[Floats, Floats]]

_DECADES_A_SHIFT = 2.6  # It balances the cost of factorisations and solves on two-dimensional graphs.


def apply_inverse_root(
    resolvent_at: Callable[[float], Resolvent], v: Floats, low: float, high: float, tol: float
) -> Floats:
    """X v, where the eigenvalues of M⁻¹A lie between `low` and `high`."""
    if not 0 < low <= high < 1e60 * low:
        raise ConvergenceError(f"the eigenvalues range from {low:.1e} to {high:.1e}, which is too wide")
    shifts, series = inverse_root_series(max(1, int(np.ceil(2 * np.log10(high / low)))) / 2, tol)
    result = np.zeros_like(v)
    for shift, coefficients in zip(low * shifts, series, strict=True):
        resolvent = resolvent_at(shift)
        term = previous = v
        for degree, coefficient in enumerate(coefficients):
            solution, image = resolvent(term)
            result += np.sqrt(shift) * coefficient * solution
            mapped = 2 * image - term
            term, previous = (2 * mapped - previous if degree else mapped), term
        del resolvent  # Free this factor before the next is made.
    return result


@functools.cache
def inverse_root_series(decades: float, tol: float) -> tuple[Floats, Floats]:
    """The shifts, and the shortest series with a relative error under tol / 2 for t from 1 to 10^decades."""
    count = int(np.ceil(decades / _DECADES_A_SHIFT))
    shifts = 10 ** (decades * (np.arange(count) + 0.5) / count)

    def basis(points: int, terms: int) -> Floats:
        t = 10 ** (decades * np.sin(np.linspace(0, np.pi / 2, points)) ** 2)[:, None]
        u = shifts / (t + shifts)
        return (chebvander(2 * u - 1, terms - 1) * (u * np.sqrt(t / shifts))[..., None]).reshape(points, -1)

    for terms in range(max(1, int(-np.log10(tol))), 60):
        points = 5 * count * terms + 20
        # Cutting off small singular values keeps the coefficients small, so that they do not magnify rounding.
        series = np.linalg.lstsq(basis(points, terms), np.ones(points), rcond=max(tol / 100, 1e-15))[0]
        if np.abs(basis(4 * points + 1, terms) @ series - 1).max() < tol / 2:
            return shifts, series.astype(float).reshape(count, terms)
    raise ConvergenceError(f"no rational approximation reaches {tol:g} over {decades:g} decades")


def largest_eigenvalue(first: Map, second: Map, size: int, steps: int, margin: float) -> float:
    """An upper estimate for a product of two positive definite maps.

    Power iteration falls short by more than the margin only if its random start holds less than margin^(2 − 2 steps)
    of the eigenvector, in the squared norm of `first`.
    """
    v = np.random.default_rng(0).standard_normal(size)
    for _ in range(steps):
        middle = first(v)
        image = second(middle)
        estimate = (middle @ image) / (middle @ v)
        v = image / np.abs(image).max()
    return margin * float(estimate)
