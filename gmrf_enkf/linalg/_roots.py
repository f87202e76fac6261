"""Inverse square roots of sparse pencils, from a few factorisations that are each used many times.

For positive definite A and M, let X be the positive definite solution of X A X = M⁻¹. With t the eigenvalues of
M⁻¹A, X is t^-½ M⁻¹, and a rational approximation of t^-½ turns X v into solves with A + σM. Zolotarev's has the fewest
terms, but needs a factorisation for each. Here a few shifts σ each carry a Chebyshev series in u = σ / (t + σ):

    t^-½ ≈ Σ_σ  σ^½ / (t + σ)  Σ_p  c_σp T_p(2u − 1)

Where products with M⁻¹A cost far less than solves, a Chebyshev series in t itself serves the top of the spectrum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gmrf_enkf._arrays import Floats
from gmrf_enkf.errors import ConvergenceError

Map = Callable[[Floats], Floats]
# For one shift σ, maps r to a = (A + σM)⁻¹ r and σ M a.
Resolvent = Callable[[Floats], tuple[Floats, Floats]]

_DECADES_A_SHIFT = 2.6  # It balances the cost of factorisations and solves on two-dimensional graphs.
_POLYNOMIAL_DECADES = 3.3


class _Series(NamedTuple):
    shifts: Floats
    rational: Floats  # a row of coefficients for each shift
    polynomial: Floats


def apply_inverse_root(
    resolvent_at: Callable[[float], Resolvent],
    v: Floats,
    low: float,
    high: float,
    tol: float,
    products: Resolvent | None = None,
) -> Floats:
    """X v, where the eigenvalues of M⁻¹A lie between `low` and `high`. `products` maps r to M⁻¹r and A M⁻¹r."""
    if not 0 < low <= high < 1e60 * low:
        raise ConvergenceError(f"the eigenvalues range from {low:.1e} to {high:.1e}, which is too wide")
    decades = max(1, int(np.ceil(2 * np.log10(high / low)))) / 2
    series, result = _fit_series(decades, tol, products is not None), np.zeros_like(v)
    for shift, coefficients in zip(low * series.shifts, series.rational, strict=True):
        result += np.sqrt(shift) * _sum_series(resolvent_at(shift), 1.0, coefficients, v)
    if products is not None:
        result += _sum_series(products, low * 10**decades, series.polynomial, v) / np.sqrt(low * 10**decades)
    return result


def _sum_series(step: Resolvent, largest: float, coefficients: Floats, v: Floats) -> Floats:
    """Σ c_p F T_p(2U / largest − 1) v, where `step` maps r to F r and U r."""
    total, term, previous = np.zeros_like(v), v, v
    for degree, coefficient in enumerate(coefficients):
        output, image = step(term)
        total += coefficient * output
        mapped = 2 / largest * image - term
        term, previous = (2 * mapped - previous if degree else mapped), term
    return total


@functools.cache
def _fit_series(decades: float, tol: float, with_polynomial: bool) -> _Series:
    """The shortest series with a relative error under tol / 2, for t from 1 to 10^decades."""
    top = min(decades, _POLYNOMIAL_DECADES) * with_polynomial
    count = int(np.ceil((decades - top) / _DECADES_A_SHIFT))
    shifts = 10 ** ((decades - top) * (np.arange(count) + 0.5) / max(count, 1))

    def basis(terms: int, density: int) -> Floats:
        """Each term times √t, on grids that crowd towards their ends as the error does."""
        degree = int(np.ceil(terms * 10 ** (top / 2 - _DECADES_A_SHIFT / 4))) * with_polynomial
        spread, even = (np.sin(np.linspace(0, np.pi / 2, density * size + 9)) ** 2 for size in (count * terms, degree))
        t = np.concatenate([10 ** (decades * spread), 1 + (10**decades - 1) * even])[:, None]
        u, x = shifts / (t + shifts), t / 10**decades
        rational = chebvander(2 * u - 1, terms - 1) * (u * np.sqrt(t / shifts))[..., None]
        return np.hstack([rational.reshape(len(t), -1), chebvander(2 * x[:, 0] - 1, degree)[:, :degree] * np.sqrt(x)])

    terms = max(1, int(-np.log10(tol)))
    while terms < 80:
        fitted = basis(terms, 4)
        # Cutting off small singular values keeps the coefficients small, so that they do not magnify rounding.
        series = np.linalg.lstsq(fitted, np.ones(len(fitted)), rcond=max(tol / 100, 1e-15))[0].astype(float)
        excess = np.abs(basis(terms, 15) @ series - 1).max() / (tol / 2)
        if excess < 1:
            return _Series(shifts, series[: count * terms].reshape(count, terms), series[count * terms :])
        terms += max(1, int(np.log(excess)))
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
