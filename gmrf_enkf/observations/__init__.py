"""Observed values, their operators and their noise.

An observation is made before the library knows the graph, so it goes through three forms:

1. A user makes an `Observation`, in `_observation`. `_reading` checks its arguments, and `_arguments` aligns their
   labels with each other. The result is an `Unplaced`, which may still name its nodes by their labels.
2. It meets a graph and an ensemble, and becomes `LinearData`: y = H x + noise, where H has a column for each node.
3. A solver takes its `Likelihood`, the whitened form d = K x + white noise. Both of these forms are in `_data`.

Counts go the same way, and carry one of the distributions in `_counts` in the place of the Gaussian noise.
"""
