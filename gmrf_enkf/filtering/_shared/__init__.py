"""The default filter, in which all members share one model.

`_job` puts it together: the sparse model at the posterior's centre, the members' own covariance by `_regions` or as far
as `_held_out` members support it, extra variance for a `_surprise`, and more noise for `_averages` that are narrow.
"""
