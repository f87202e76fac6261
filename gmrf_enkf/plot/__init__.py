"""Pictures, with matplotlib. Each takes `ax=`, makes a figure if it is not given, and returns the axes.

Those that draw nodes take `pos=`, an (x, y) for each node, and `polygons=`, a region for each: a shapely or GeoJSON
geometry, or an array of corners. Either is a dict by label, a labelled table, or a sequence in the graph's order. They
also take `layer=`, which picks one level or one time of a graph that has more than two dimensions.

A picture of nodes is made in three steps. `_layering` chooses the level or the time to show. `_view` finds where each
node goes, on plain axes or on a `_globe`. Then `_fields` draws a value for each node, or `_structure` draws sets of
nodes. `_patterns` draws matrices, `_skill` draws scores, and `_style` holds what all of them share.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.plot._fields import correlations, field
from gmrf_enkf.plot._globe import Globe
from gmrf_enkf.plot._patterns import factor, pattern
from gmrf_enkf.plot._skill import comparison, cross_section, history, rank_histogram
from gmrf_enkf.plot._structure import block, levels, neighbourhood

__all__ = [
    "Globe",
    "block",
    "comparison",
    "correlations",
    "cross_section",
    "factor",
    "field",
    "history",
    "levels",
    "neighbourhood",
    "pattern",
    "rank_histogram",
]

publish(__name__)
