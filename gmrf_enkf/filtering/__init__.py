"""The ensemble Kalman filter: `EnKF`, its updates, its result, and history matching.

One analysis goes through these files, from the top down:

1. `_enkf` checks the options, and turns them into `_settings`.
2. `_assimilation` compares the members with the values that were `_observed`, leaves out the absurd ones, and learns
   the `_inflation`. It then makes one update, or several under ES-MDA.
3. `_iteration` prepares one update. It applies any of the `_transforms`, gives counts and transformed values
   Gaussian `_sites`, inflates, and calls one of the two filters.
4. `_default` takes the default filter's five steps. `_training` holds the states that the `_covariance` is learnt
   from, and `_localisation` chooses the sample covariance's radius and shares. `_solve` makes the Gaussian update, and
   `_calibration` and the `_constraints`, which include the bounds, follow it.
5. `_gibbs` is the paper's filter instead. It draws a model for each member, and applies one of the `_updates`.
6. `_past` updates any earlier ensembles, by the `_smoother`.
7. `_analysis` puts the result and its diagnostics together.

`_tiles` makes the update of item 3 for each part of a large state, and `_dask` does so for an ensemble in chunks.
`_history` goes through item 2 in rounds, between which the user runs a simulator. `_series` finds the faults in
simulated values, and `_placeless` updates many parameters that have no place.
"""
