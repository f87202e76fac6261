"""The hybrid covariance, and the one Gaussian update under it.

    C = (1 − g) ((1 − b) D S D + b L ∘ P) + g P + E

S is the sparse model's covariance, P the sample's. D fills holes in the spread, L localises, and E is for outliers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._rules import Rules
from gmrf_enkf.filtering._covariance._archive import Archived, with_archive
from gmrf_enkf.filtering._covariance._averages import excess_variances
from gmrf_enkf.filtering._covariance._global_share import global_share
from gmrf_enkf.filtering._covariance._holes import hole_filling, rescale
from gmrf_enkf.filtering._covariance._localisation import localise
from gmrf_enkf.filtering._covariance._predictions import outlier_variances, predict, predict_apart, shortfall
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._regions._overlap import regions_of
from gmrf_enkf.observations._data import LinearData


class Covariance(NamedTuple):
    """`model` is D S D, and `blend` holds the rest of C. `filled` is the weight with which each row's hole was filled.

    `excess` holds the model's variance of each observed value over the states'. `gram` is YᵀY, for the whitened
    predictions Y, and `lacking` the part of their variance that the regions lack. `borrowed` is an archive's weight.
    """

    training: Training
    model: Parameters
    blend: Blend
    radius: float
    filled: Floats
    gram: Floats
    lacking: float
    excess: Floats
    borrowed: float

    def weighed(self, obs: LinearData) -> LinearData:
        """With the noise that narrow averages get under this covariance."""
        return obs.tempered(1 + (1 - self.blend.share) * (self.excess - 1))


def learn_covariance(
    training: Training, obs: LinearData, rules: Rules, ahead: float = 1.0, archived: Archived | None = None
) -> Covariance:
    """C without its global share, which takes an update to judge. `obs` is in the training's units.

    The sampling errors of iterations add up, so the regions are judged by all that is `ahead`.
    """
    structure = training.structure
    whitened = alone = given_the_others = predict(training, obs)
    if not obs.noise.is_independent:
        alone = predict_apart(training, obs, obs.variance)
        given_the_others = predict_apart(training, obs, 1 / obs.noise.precision.diagonal())
    model = centre_of(training.prior)
    filling, filled = hole_filling(training, rules.hole_sweeps)
    borrowed = 0.0
    if archived:
        model, filling, borrowed = with_archive(training, model, filling, archived)
    rescale(training, model, filling)
    radius, share = localise(training, given_the_others.times(ahead), rules)
    regions = None
    if share:
        regions = structure.memo.get("regions", lambda: regions_of(structure.geography(), radius), radius)
    extra = outlier_variances(alone, len(structure), rules.outlier_weight)
    excess = excess_variances(structure, model, obs, whitened) if rules.narrow_averages else np.ones(len(obs))
    blend = Blend(training.states, extra, share, regions)
    lacking = shortfall(whitened) if rules.shortfall and share else 0.0
    return Covariance(
        training, model, blend, radius, filled, whitened.deviations.T @ whitened.deviations, lacking, excess, borrowed
    )


def update(
    covariance: Covariance,
    members: Floats,
    obs: LinearData,
    rules: Rules,
    tol: float,
    run: Callable[[Solves], list[Floats]],
) -> tuple[Covariance, list[Floats]]:
    """The final C, and groups of lanes with the change in each of the `members`' deviations, and then in their mean.

    The members are the first of the training's states. If C then earns a global share, the update is done again.
    """
    training = covariance.training
    count = members.shape[1]

    def under(covariance: Covariance) -> list[Floats]:
        likelihood = covariance.weighed(obs).likelihood()
        lanes = np.append(np.arange(count), -1)
        model, blend = covariance.model, covariance.blend
        return run(Solves(training.structure, model, likelihood, members, likelihood.d[None], tol, blend, lanes))

    groups = under(covariance)
    if not rules.cross_validation:
        return covariance, groups
    blend = covariance.blend
    share = global_share(training, covariance.model, covariance.gram, groups, blend.regional, rules.cross_validation)
    if not share:
        return covariance, groups
    del groups
    blend = replace(blend, regional=(1 - share) * blend.regional, whole=share)
    covariance = covariance._replace(blend=blend, radius=covariance.radius if blend.regional else np.inf)
    return covariance, under(covariance)
