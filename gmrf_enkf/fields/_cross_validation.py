"""Each observed value's distribution given the others, or given those outside its group.

With C as the values' covariance and a = C⁻¹(y − Hμ), the values of a group g have the covariance S = ((C⁻¹)_gg)⁻¹ and
the mean y_g − S a_g, given all the others. Counts stand in that as the Gaussian values that give their posterior.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, offsets_of
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import serial_blas
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.fields._field import CANCELLED, Field, row_variances, summed_variances
from gmrf_enkf.fields._inference import GaussianInference, Inference
from gmrf_enkf.fields._screening import absurd_values, without
from gmrf_enkf.observations._data import LinearData, Placed, stacked

_UNTOLD = 1e-26  # A value whose precision from the others is below this share of its own has none but rounding.
_SINGULAR = 1e-12  # the same for a combination of a group's values, whose sums of products lose more digits
_MOST_SOLVES = 50  # For a larger group, a posterior of its own costs less than a solve for each value. A judgement.


def leave_out(field: Field, parts: list[Placed], groups: Ints | None) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each value, given those outside its group. None gives each its own."""
    groups = np.arange(sum(len(data) for data, _ in parts)) if groups is None else groups
    absurd = absurd_values(field, parts)
    found = np.empty((2, len(groups)))
    if absurd.any():
        found[:, absurd] = _predicted(field, without(parts, absurd), without(parts, ~absurd))
    found[:, ~absurd] = _by_groups(field, without(parts, absurd), groups[~absurd])
    return found[0], found[1]


def _by_groups(field: Field, parts: list[Placed], groups: Ints) -> Floats:
    """Return each value's mean and variance as two rows, by the cheapest way that suits its group."""
    inference = Inference(field, parts)
    data = stacked(inference.as_gaussian, len(inference.inner))
    method = inference.method
    if not isinstance(method, GaussianInference):
        method = GaussianInference(inference.inner, data.likelihood())
    sizes = np.bincount(groups)
    found = _one_by_one(method, data, parts) if (sizes == 1).any() else np.empty((2, len(data)))
    is_count = np.repeat([bool(counts) for _, counts in parts], [len(own) for own, _ in parts])
    order, ends = np.argsort(groups, kind="stable"), offsets_of(sizes)
    for group in np.flatnonzero(sizes > 1):
        own = order[ends[group] : ends[group + 1]]
        if is_count[own].any() or (len(own) > _MOST_SOLVES and data.noise.is_independent):
            found[:, own] = [[np.nan], [np.inf]]
            with suppress(NotPositiveDefiniteError):  # The group may be the only evidence on a flat coefficient.
                found[:, own] = _predicted(field, without(parts, groups == group), without(parts, groups != group))
                continue
            if is_count[own].any():
                continue
        found[:, own] = _as_a_block(method, data, own)
    return found


def _predicted(field: Field, given: list[Placed], wanted: list[Placed]) -> Floats:
    """Return the mean and the variance of the `wanted` values, from the posterior of the `given` ones."""
    posterior = Inference(field, given).posterior(checked=False)
    found = [np.empty((2, 0))]
    for data, counts in [part for part in wanted if len(part.data)]:
        mean, variance = data.H @ posterior.mean, row_variances(posterior, data.H)
        found.append(np.array(counts.moments(mean, variance) if counts else (mean, variance + data.variance)))
    return np.hstack(found)


def _as_a_block(method: GaussianInference, data: LinearData, own: Ints) -> Floats:
    """Return the mean and the variance of one group's values, by a solve for each.

    (C⁻¹)_gg is a sum of products, as in `_without_cancelling`, so very precise values keep their digits.
    """
    _memory.require(32.0 * len(own) * (len(data) + len(method.prior)), f"A group of {len(own):,} values", "Split it.")
    innovations = data.noise.root.T.tocsr()[own].toarray()
    with serial_blas():
        shifts = np.array([method.response(innovation) for innovation in innovations])
    misfits, pulls = innovations - shifts @ method.likelihood.K.T, shifts @ method.prior.precision
    precision, slopes = pulls @ shifts.T + misfits @ misfits.T, pulls @ method.shift + misfits @ method.misfit
    units = np.maximum(precision.diagonal(), _UNTOLD / _SINGULAR / data.variance[own]) ** -0.5
    sizes, axes = np.linalg.eigh(precision * np.outer(units, units))
    is_told = sizes > (_SINGULAR if method.prior.flat().any() else 0)
    root = units[:, None] * axes[:, is_told] / np.sqrt(sizes[is_told])
    found = np.array([data.values[own] - root @ (slopes @ root), np.square(root).sum(axis=1)])
    found[:, np.square(axes[:, ~is_told]).sum(axis=1) > _SINGULAR**0.5] = [[np.nan], [np.inf]]
    return found


def _one_by_one(method: GaussianInference, data: LinearData, parts: list[Placed]) -> Floats:
    """Return each value's mean and variance given all the others, from one selected inversion."""
    precisions, slopes, explained = _held_out(method, data)
    precisions = np.maximum(precisions, 1e-300)
    means = data.values - slopes / precisions
    variances = 1 / precisions
    predictors = data.H @ (method.prior.mean + method.shift)
    for (own, counts), first in zip(parts, offsets_of(np.array([len(each) for each, _ in parts])), strict=False):
        if counts:
            span = slice(first, first + len(own))
            spread = np.maximum(explained[span], 0) * data.variance[span] / precisions[span]
            means[span], variances[span] = counts.moments(predictors[span] - spread * slopes[span], spread)
    alone = method.prior.flat().any() & (precisions * data.variance < _UNTOLD)
    return np.where(alone, [[np.nan], [np.inf]], [means, variances])


def _held_out(method: GaussianInference, data: LinearData) -> tuple[Floats, Floats, Floats]:
    """Return the diagonal of C⁻¹, the vector C⁻¹(y − Hμ), and the diagonal of R H Σ̃ HᵀR.

    C is the values' covariance, and Σ̃ the posterior's, so that C⁻¹ = R − R H Σ̃ HᵀR.
    """
    R, root = data.noise.precision, data.noise.root
    explained, terms = summed_variances(method.posterior(), sp.csr_array(R @ data.H))
    precisions = R.diagonal() - explained
    slopes = method.misfit @ root
    doubtful = np.flatnonzero(precisions < CANCELLED * np.maximum(terms, R.diagonal()))
    precisions[doubtful], slopes[doubtful] = _without_cancelling(method, root, doubtful)
    explained[doubtful] = (R.diagonal() - precisions)[doubtful]
    return precisions, slopes, explained


def _without_cancelling(method: GaussianInference, root: sp.csr_array, values: Ints) -> Floats:
    """Return the first two results of `_held_out` for very precise values, by a solve for each.

    For such a value the difference in C⁻¹ loses its digits. But vᵀC⁻¹v is also the least of uᵀQu + |root v − K u|²,
    which is a sum of squares, and which an error in u hardly changes.
    """
    found = np.empty((2, len(values)))
    Q = method.prior.precision
    columns = root.T.tocsr()
    pull = Q @ method.shift
    with serial_blas():
        for index, value in enumerate(values):
            u = method.response(innovation := columns[[value]].toarray()[0])
            misfit = innovation - method.likelihood.K @ u
            found[:, index] = u @ (Q @ u) + misfit @ misfit, u @ pull + misfit @ method.misfit
    return found
