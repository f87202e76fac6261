"""Gaussian fields with a sparse precision matrix, and inference on them.

A statistical model goes through these steps:

1. A script makes a prior field. `_models` has the standard ones and joins them, with `_spde` for the Matérn field. The
   public classes are in `_gmrf` and `_pomm`. They check their input, and wrap a `Field` or a `Sequential`.
2. `_field` does the algebra: variances, draws, conditioning and marginalising. `_constraints` corrects it for exact
   linear constraints. `_sequential` is the field that has one regression for each node.
3. `_inference` conditions the field on Gaussian values or counts. Before that, `_covariates` makes the covariates
   orthogonal, and afterwards `_conflicts` looks for constraints and priors that the data contradict.
4. `_fit` repeats step 3 to find the parameters with the highest evidence.

`_kriging` is a short cut for a trend, a Matérn field and noise, whose parameters `_kriging_fit` estimates.
"""
