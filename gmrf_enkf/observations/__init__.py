"""Observed values, their operators and their noise.

`Observation` wraps an `Unplaced`, which becomes `LinearData` once it meets a graph. `_likelihood` whitens that, and
`_counts` holds the distributions that are not Gaussian.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.observations._observation import Observation

__all__ = ["Observation"]

publish(__name__)
