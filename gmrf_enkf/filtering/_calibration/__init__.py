"""What follows the update: calibration, and limits.

`_guard` and `_inflation` act node by node, and so do `_bounds`. One `_projection` then restores the `_constraints`:
precise sums, exact balances and the `_relations` at a site.
"""
