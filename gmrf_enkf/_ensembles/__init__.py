"""Taking a user's states and ensembles in, and giving them back in the form in which they came.

An ensemble goes through three steps:

1. `_alignment` works out which axis holds the members, and how the other axes match the graph's nodes.
2. `_in_memory` flattens it to the shape (members, nodes), and sets aside the members that have failed.
   `_fill_values` finds the values that only stand for missing ones.
3. After the analysis, `_forms` puts the new values back into the user's container, with its labels.

A dask-backed ensemble skips step 2, and `_forms` keeps it in chunks.
"""
