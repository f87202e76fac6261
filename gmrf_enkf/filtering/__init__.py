"""The filter: the Gibbs sampler, the updates, the analysis and the loop over time."""

from gmrf_enkf.filtering._analysis import Analysis, Diagnostics
from gmrf_enkf.filtering._block import Block
from gmrf_enkf.filtering._enkf import EnKF
from gmrf_enkf.filtering._updates import Optimal, Stochastic, Update, Whitened

__all__ = ["Analysis", "Block", "Diagnostics", "EnKF", "Optimal", "Stochastic", "Update", "Whitened"]
