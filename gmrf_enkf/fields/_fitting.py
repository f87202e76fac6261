"""One model of an ensemble, as `POMM.fit` gives it."""

import numpy as np

from gmrf_enkf._arrays import Floats, rows_of
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._levels import fit_adaptive
from gmrf_enkf._regression._posterior import with_stand_ins
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.errors import TooLargeError
from gmrf_enkf.fields._sequential import Sequential, on_edges
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes

_NO_SPREAD = 1e-12  # the standard deviation, relative to the values, that stands for none: φ must be positive
_DRAWS = 2048  # They estimate a variance to √(2 / 2048), which is 3%.


def fit_sequential(structure: Structure, members: Floats, frame: Axes) -> Sequential:
    """The centre of the adaptive prior's posterior, rescaled to the members' variances."""
    (mean, std), (start, parents, order) = moments(members), structure.rows()
    weights, phi = _standardised_regressions(structure, members)
    variances = _variances(Sequential.around(structure, 0 * mean, weights, phi))
    std = np.where(std > 0, std, _NO_SPREAD * np.where(mean, np.abs(mean), 1.0))
    scale = (std / np.sqrt(variances))[order]
    return Sequential.around(structure, mean, weights * scale[rows_of(start)] / scale[parents], phi * scale**2, frame)


def _standardised_regressions(structure: Structure, members: Floats) -> tuple[Floats, Floats]:
    """The weights and the conditional variances. The edges of a node without spread get the weight 0."""
    varying, (_, parents, order) = has_spread(members), structure.rows()
    if len(parents) == 0 or not varying.any():
        return np.zeros(len(parents)), np.ones(len(order))
    among = structure if varying.all() else structure.among(varying)
    with serial_blas():
        model = Sequential(among, centre_of(fit_adaptive(among, with_stand_ins(members, varying))))
    return on_edges(structure, model.weights()), model.parameters.phi[model.places[order]]


def _variances(model: Sequential) -> Floats:
    """Where Q's factor does not fit in memory, they are estimated from draws. The mean is 0."""
    try:
        return model.variances()
    except TooLargeError:
        draws = (model.sample(_lanes.WIDTH, np.random.default_rng(seed)) for seed in range(_DRAWS // _lanes.WIDTH))
        return np.asarray(sum(np.square(group).sum(axis=0) for group in draws)) / _DRAWS
