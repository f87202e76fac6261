"""Users' containers as arrays with named and labelled axes, and the alignment of two. Nothing here knows of a graph.

`_containers` reads a NumPy, pandas or xarray object as an array and its `_axes`. Comparing two sets of axes gives an
arrangement, which reorders one array to match the other. `_entries` does that for several arguments at once.

`_coordinates` tells what a file's coordinate or a table's column means, and `_tables` reads a table's columns.
`_places` pairs those with a graph's coordinates and converts them, for every function that takes places.
"""
