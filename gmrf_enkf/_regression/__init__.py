"""Each node's Bayesian regression on its parents, and the regressions between variables and for predictions.

Fitting a prior to an ensemble takes three steps:

1. The prior's settings are given by the user, or are learnt. For that, `_levels` splits the nodes into classes, and
   `_families` searches each class for the settings under which `_evidence` finds the highest marginal likelihood.
2. `_posterior` adds the members to each node's prior. `_tables` holds both as one small triangular matrix.
3. The default filter takes the posterior's centre, and the sampler draws `_models` from it.

Before all that, `_balance` regresses each variable on the others, and `_linearised` regresses the predictions of
non-linear observations on the state. After the update, `_relations` finds the linear laws that every member obeys.
"""
