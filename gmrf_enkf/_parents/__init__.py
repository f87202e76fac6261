"""The value behind `Neighbourhood`, and the ways to choose each node's parents.

Choosing a neighbourhood takes three steps:

1. A metric is chosen. It is the graph's own, or `_learning` takes it from an ensemble.
2. `_nearest` puts the nodes in a max-min order and gives each its nearest earlier nodes, with the kernels of
   `_search`. The result is a `_dag`, which can also come from a stencil or from a list of edges.
3. `_structure` holds the DAG with its domain, and derives what others need: the precision's pattern, and the rows
   in which the kernels number the nodes.
"""
