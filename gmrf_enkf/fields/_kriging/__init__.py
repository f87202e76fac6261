"""Kriging by Vecchia's approximation of the responses.

`_matern` holds the covariance, `_likelihood` its evidence and `_scoring` the search for its parameters. `_targets`
predicts. `_input` reads what users give, and `_model` is public.
"""
