"""What surrounds the update: inflation, calibration, and limits.

`_adaptive` learns the factors by which `_inflation` widens the forecast. After the update, `_guard` and `_bounds` act
node by node. One `_projection` then restores the `_constraints`: precise sums, exact balances and `_relations`.
"""
