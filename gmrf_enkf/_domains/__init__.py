"""The values behind `Graph`, and the geometry that they support.

`_space` does all arithmetic on flat, periodic and spherical coordinates. On that rest the kinds of domain: a plain
graph or a mesh in `_domain`, a lattice in `_grid`, a network's edges in `_line_graph`, and several variables or a
product in `_composite`.

The other files each answer one question about a domain:

- How is a value between the nodes made up? `_locating` finds the cell, and `_interpolation` gives the weights.
- What are a field's slopes and local averages? See `_differences`.
- Which nodes lie within a radius of each other? `_regions` makes the overlapping regions for localisation.
- How is it cut into blocks or tiles? See `_partitions`.
"""
