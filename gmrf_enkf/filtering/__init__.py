"""The filter: `EnKF`, its updates and its result.

`_driver` shows one analysis as named steps. It uses, from the bottom up: `_controls` (screening, inflation, bounds),
`_updates`, `_setup` (settings, and the variables that are analysed), `_guard`, `_shared` (the default method), `_gibbs`
(the paper's), `_iteration` (one update), `_report` (the table of observations) and `_tiling`.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.filtering._analysis import Analysis, Diagnostics
from gmrf_enkf.filtering._enkf import EnKF
from gmrf_enkf.filtering._updates._public import Block, Optimal, Stochastic, Update, Whitened

__all__ = ["Analysis", "Block", "Diagnostics", "EnKF", "Optimal", "Stochastic", "Update", "Whitened"]

publish(__name__)
