"""The covariance C, which holds all of the default filter's judgement. `_hybrid` puts it together.

The prior is fitted to `_training` states in `_control` variables. Its sparse model has its `_holes` filled. The sample
covariance joins it by `_localisation` and with a `_global_share`, in each of the `_groups` of related variables.
`_predictions` and `_averages` compare C with the data.
"""
