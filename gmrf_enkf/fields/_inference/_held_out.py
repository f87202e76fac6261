"""Each observed value's distribution given the others."""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, offsets_of
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._inference._informed import Informed
from gmrf_enkf.fields._inference._posterior import Inference
from gmrf_enkf.fields._variances import CANCELLED, summed_variances
from gmrf_enkf.observations._data import LinearData, Placed, stacked

_UNTOLD = 1e-26  # A value whose precision from the others is below this share of its own has none but rounding.


def leave_one_out(field: Field, parts: list[Placed]) -> tuple[Floats, Floats]:
    """The mean and the variance of each value, given the others.

    Counts stand as the Gaussian values that give their posterior, and those stay as they are when one leaves.
    """
    inference = Inference(field, parts)
    data = stacked(inference.as_gaussian, len(inference.inner))
    informed = inference.informed
    if not isinstance(informed, Informed):
        informed = Informed(inference.inner, data.likelihood())
    precisions, slopes, explained = _held_out(informed, data)
    precisions = np.maximum(precisions, 1e-300)
    means = data.values - slopes / precisions
    variances = 1 / precisions
    predictors = data.H @ (informed.prior.mean + informed.shift)
    for (own, counts), first in zip(parts, offsets_of(np.array([len(each) for each, _ in parts])), strict=False):
        if counts:
            span = slice(first, first + len(own))
            spread = np.maximum(explained[span], 0) * data.variance[span] / precisions[span]
            means[span], variances[span] = counts.moments(predictors[span] - spread * slopes[span], spread)
    alone = inference.inner.flat().any() & (precisions * data.variance < _UNTOLD)
    return np.where(alone, np.nan, means), np.where(alone, np.inf, variances)


def _held_out(informed: Informed, data: LinearData) -> tuple[Floats, Floats, Floats]:
    """With C the covariance of the values: the diagonal of C⁻¹ = R − R H Σ̃ HᵀR, C⁻¹(y − Hμ), and what R lost."""
    R, root = data.noise.precision, data.noise.root
    explained, terms = summed_variances(informed.posterior(), sp.csr_array(R @ data.H))
    precisions = R.diagonal() - explained
    slopes = informed.misfit @ root
    doubtful = np.flatnonzero(precisions < CANCELLED * np.maximum(terms, R.diagonal()))
    precisions[doubtful], slopes[doubtful] = _without_cancelling(informed, root, doubtful)
    explained[doubtful] = (R.diagonal() - precisions)[doubtful]
    return precisions, slopes, explained


def _without_cancelling(informed: Informed, root: sp.csr_array, values: Ints) -> Floats:
    """The same for values that are far more precise than the others predict them, by a solve for each.

    vᵀC⁻¹v is the least of uᵀQu + |root v − K u|², which is a sum of squares, and which an error in u hardly changes.
    """
    found = np.empty((2, len(values)))
    Q = informed.prior.precision
    columns = root.T.tocsr()
    pull = Q @ informed.shift
    with serial_blas():
        for place, value in enumerate(values):
            u = informed.response(innovation := columns[[value]].toarray()[0])
            misfit = innovation - informed.likelihood.K @ u
            found[:, place] = u @ (Q @ u) + misfit @ misfit, u @ pull + misfit @ informed.misfit
    return found
