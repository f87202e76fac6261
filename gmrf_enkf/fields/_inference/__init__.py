"""What observations say of a field.

They enter by `_informed` if they are Gaussian and by `_laplace` if some are counts. `_posterior` chooses, and changes
the basis where `_covariates` or the field has a better one. `_conflicts` warns of priors that the data contradict.
`_held_out` gives cross-validation, and `_search` and `_maximum` find parameters.
"""
