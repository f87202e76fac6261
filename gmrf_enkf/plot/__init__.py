"""Pictures, with matplotlib. Each takes `ax=`, makes a figure if it is not given, and returns the axes."""

from gmrf_enkf.plot._fields import cross_section, field, rank_histogram
from gmrf_enkf.plot._structure import block, factor, neighbourhood, pattern

__all__ = ["block", "cross_section", "factor", "field", "neighbourhood", "pattern", "rank_histogram"]
