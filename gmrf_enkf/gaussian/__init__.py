"""The distributions: fields, observations, POMMs and priors."""

from gmrf_enkf.gaussian._adaptive import AdaptivePrior, Level
from gmrf_enkf.gaussian._designs import Comparison, Design, compare
from gmrf_enkf.gaussian._gmrf import GMRF
from gmrf_enkf.gaussian._observation import Observation
from gmrf_enkf.gaussian._pomm import POMM
from gmrf_enkf.gaussian._priors import ConjugatePrior, FittedPrior, Prior
from gmrf_enkf.gaussian._regressions import Regressions

__all__ = [
    "GMRF",
    "POMM",
    "AdaptivePrior",
    "Comparison",
    "ConjugatePrior",
    "Design",
    "FittedPrior",
    "Level",
    "Observation",
    "Prior",
    "Regressions",
    "compare",
]
