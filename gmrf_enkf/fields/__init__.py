"""Gaussian fields with a sparse precision.

`GMRF` wraps a `Field`, and `POMM` a `Sequential`. `_models` builds the standard fields, and `_composed` joins them.
`_constraints` holds the correction for exact constraints, `_rebased` a change of basis, and `_variances` those of H x.
`_inference/` takes in observations, `_estimation` fits parameters, and `_kriging/` is `krige`.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.fields._estimation import Fit, fit
from gmrf_enkf.fields._gmrf import GMRF
from gmrf_enkf.fields._kriging._krige import krige
from gmrf_enkf.fields._kriging._model import Kriging
from gmrf_enkf.fields._pomm import POMM

__all__ = ["GMRF", "POMM", "Fit", "Kriging", "fit", "krige"]

publish(__name__)
