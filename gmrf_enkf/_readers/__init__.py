"""Reading a user's description of a graph, and turning it into a domain.

Each `Graph.from_...` method calls one `read_...` function here, which checks its input and picks the kind of domain.
`_arrays` reads shapes, points, meshes and adjacency matrices. `_xarray` reads a model's file by the CF and UGRID
conventions. `_networkx` reads networkx's graphs, and also writes them, so that a graph can be edited or saved.
"""
