"""Ready test problems, and the baselines that they are judged by."""

from gmrf_enkf.gallery._baselines import LETKF, Marginals, gaspari_cohn, kalman_filter
from gmrf_enkf.gallery._data import Snapshots, air_temperature, sea_temperature
from gmrf_enkf.gallery._problems import Problem, lorenz96, paper_fields, paper_linear, paper_nonlinear, snapshot_test

__all__ = [
    "LETKF",
    "Marginals",
    "Problem",
    "Snapshots",
    "air_temperature",
    "gaspari_cohn",
    "kalman_filter",
    "lorenz96",
    "paper_fields",
    "paper_linear",
    "paper_nonlinear",
    "sea_temperature",
    "snapshot_test",
]
