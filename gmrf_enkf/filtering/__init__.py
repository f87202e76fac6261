"""The filter: `EnKF`, its updates and its result.

`_driver` shows one analysis as named steps, and `_iteration` one update. That takes what is `_observed`, has one of the
`_methods` learn a `_covariance` and apply one of the `_updates`, and ends with `_calibration`. `_tiling` splits it.
`_history` makes the same updates in `_rounds`, between which the user simulates.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.filtering._analysis import Analysis, Diagnostics
from gmrf_enkf.filtering._enkf import EnKF
from gmrf_enkf.filtering._history import HistoryMatch
from gmrf_enkf.filtering._updates._public import Block, Optimal, Stochastic, Update, Whitened

__all__ = ["Analysis", "Block", "Diagnostics", "EnKF", "HistoryMatch", "Optimal", "Stochastic", "Update", "Whitened"]

publish(__name__)
