"""Ready test problems, and the baselines that filters are judged by.

A benchmark makes a `Problem` with a known truth, from `_twins`, whose models are in `_dynamics`. It may take real or
awkward fields from `_samples` for that. It then runs a filter beside the Kalman filter or the LETKF of `_baselines`.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.gallery._baselines import LETKF, Marginals, gaspari_cohn, kalman_filter
from gmrf_enkf.gallery._samples import Snapshots, air_temperature, awkward_fields, sea_temperature
from gmrf_enkf.gallery._twins import (
    Problem,
    kuramoto_sivashinsky,
    lorenz96,
    paper_fields,
    paper_linear,
    paper_nonlinear,
    snapshot_test,
    turbulence,
)

__all__ = [
    "LETKF",
    "Marginals",
    "Problem",
    "Snapshots",
    "air_temperature",
    "awkward_fields",
    "gaspari_cohn",
    "kalman_filter",
    "kuramoto_sivashinsky",
    "lorenz96",
    "paper_fields",
    "paper_linear",
    "paper_nonlinear",
    "sea_temperature",
    "snapshot_test",
    "turbulence",
]

publish(__name__)
