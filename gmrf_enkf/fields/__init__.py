"""Gaussian fields with a sparse precision.

`GMRF` wraps a `Field`, and `POMM` a `Sequential`. `_models` builds the standard fields, and `_composed` joins them.
`_constraints` holds the correction for exact constraints. Observations enter by `_informed` if they are Gaussian and by
`_laplace` if they are counts. `_prediction` gives variances and cross-validation, and `_estimation` fits parameters.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.fields._estimation import Fit, fit
from gmrf_enkf.fields._gmrf import GMRF
from gmrf_enkf.fields._pomm import POMM

__all__ = ["GMRF", "POMM", "Fit", "fit"]

publish(__name__)
