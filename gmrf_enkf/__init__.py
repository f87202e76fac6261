"""Gaussian Markov random fields on sparse graphs, and the model-based ensemble Kalman filter.

The filter is that of Gryvill and Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter".
"""

import importlib
from typing import TYPE_CHECKING

import lazy_loader

from gmrf_enkf import linalg, models, scores
from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.design import compare
from gmrf_enkf.errors import (
    ConvergenceError,
    FailedMemberWarning,
    NotPositiveDefiniteError,
    OutlierWarning,
    TooLargeError,
)
from gmrf_enkf.fields._fit import Fit, fit
from gmrf_enkf.fields._gmrf import GMRF
from gmrf_enkf.fields._kriging import Kriging, krige
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.filtering._analysis import Analysis, Diagnostics
from gmrf_enkf.filtering._enkf import EnKF
from gmrf_enkf.filtering._history import HistoryMatch
from gmrf_enkf.filtering._updates import Block, Optimal, Stochastic, Update, Whitened
from gmrf_enkf.graphs import Graph, Lattice, Neighbourhood, Tiles, lattice, line_graph, stencils, variables
from gmrf_enkf.observations._observation import Observation
from gmrf_enkf.priors import AdaptivePrior, ConjugatePrior, FittedPrior, Prior

if TYPE_CHECKING:
    from gmrf_enkf import gallery as gallery
    from gmrf_enkf import plot as plot

__version__ = "0.2.0"

__all__ = [
    "GMRF",
    "POMM",
    "AdaptivePrior",
    "Analysis",
    "Block",
    "ConjugatePrior",
    "ConvergenceError",
    "Diagnostics",
    "EnKF",
    "FailedMemberWarning",
    "Fit",
    "FittedPrior",
    "Graph",
    "HistoryMatch",
    "Kriging",
    "Lattice",
    "Neighbourhood",
    "NotPositiveDefiniteError",
    "Observation",
    "Optimal",
    "OutlierWarning",
    "Prior",
    "Stochastic",
    "Tiles",
    "TooLargeError",
    "Update",
    "Whitened",
    "compare",
    "fit",
    "krige",
    "lattice",
    "linalg",
    "line_graph",
    "models",
    "scores",
    "stencils",
    "variables",
]

publish(__name__)
importlib.import_module("gmrf_enkf._stored")  # last, since it adds to files that must be loaded by then


# These two are slow to import, so that waits until they are first used.
__getattr__ = lazy_loader.attach(__name__, submodules=["gallery", "plot"])[0]
