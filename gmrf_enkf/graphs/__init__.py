"""Which nodes depend on which: graphs, lattices, stencils and sequential neighbourhoods.

A script goes through two steps:

1. It describes where the state lives, as a `Graph`. That comes from `lattice`, `line_graph` or `variables`, or
   from one of the `Graph.from_...` methods, and is in `_graph`.
2. It may choose each node's parents, as a `Neighbourhood`, by `stencils`, by distance or from an ensemble. That is in
   `_neighbourhood`. Otherwise the filter chooses them.

These classes only check their input. The work is in the package's folders `_readers`, `_domains` and `_parents`.
"""

from gmrf_enkf._domains._partitions import BlockSets, Tiles
from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.graphs import stencils
from gmrf_enkf.graphs._graph import Graph, Lattice, lattice, line_graph, variables
from gmrf_enkf.graphs._neighbourhood import Bounds, Neighbourhood

__all__ = [
    "BlockSets",
    "Bounds",
    "Graph",
    "Lattice",
    "Neighbourhood",
    "Tiles",
    "lattice",
    "line_graph",
    "stencils",
    "variables",
]

publish(__name__)
