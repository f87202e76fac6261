"""The hybrid covariance, and the one Gaussian update under it.

    C = (1 − g) ((1 − b) D S D + b L ∘ P) + g P + E

S is the sparse model's covariance, P the sample's. D fills holes in the spread, L localises, and E is for outliers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, scaled_rows, with_data
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._rules import Rules
from gmrf_enkf.filtering._covariance._archive import Archived, with_archive
from gmrf_enkf.filtering._covariance._averages import excess_variances
from gmrf_enkf.filtering._covariance._global_share import global_share
from gmrf_enkf.filtering._covariance._groups import Group, observed_groups
from gmrf_enkf.filtering._covariance._holes import hole_filling, rescale
from gmrf_enkf.filtering._covariance._localisation import localise
from gmrf_enkf.filtering._covariance._predictions import outlier_variances, predict, predict_apart, shortfall
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.graphs._regions._overlap import regions_of
from gmrf_enkf.observations._data import LinearData

_KEPT_ROWS = 2**16  # of regions, summed over radii, which serve later analyses too


class Shares(NamedTuple):
    """What the sample covariance gets in one group of variables: b within the `radius`, and g without localisation.

    `gram` is YᵀY, for the group's whitened predictions Y. `lacking` is the part of their variance that the innovations
    show the members to lack.
    """

    group: Group
    gram: Floats
    lacking: float
    radius: float
    regional: float  # b
    whole: float = 0.0  # g

    def by_row(self, name: str) -> Floats | float:
        """Return a field in the rows that it applies to and 0 elsewhere, or as one number for the whole state."""
        rows = self.group.rows if name == "whole" else self.group.reached
        return getattr(self, name) if rows is None else rows * getattr(self, name)


class Covariance(NamedTuple):
    """The terms of C. `model` is D S D, `extra` is the diagonal of E, and `shares` has an entry for each group.

    `filled` is the weight with which each row's hole was filled, and `excess` the model's variance of each observed
    value over the states'. `borrowed` is an archive's weight.
    """

    training: Training
    model: Parameters
    extra: Floats
    shares: list[Shares]
    filled: Floats
    excess: Floats
    borrowed: float

    def by_row(self, name: str) -> Floats | float:
        """Return a field of `shares` for each row, or as one number if the whole state is one group.

        A row that lies in several groups gets the largest value, and a row that lies in none gets 0.
        """
        return functools.reduce(np.maximum, (each.by_row(name) for each in self.shares))

    @property
    def share(self) -> Floats | float:
        """The sample covariance's weight in all, (1 − g) b + g, for each row or as one number."""
        return 1 - (1 - self.by_row("whole")) * (1 - self.by_row("regional"))

    @property
    def radius(self) -> float:
        """The smallest radius among the groups that use regions, or else among those without a global share."""
        used = [each for each in self.shares if each.regional] or [each for each in self.shares if not each.whole]
        return min((each.radius for each in used), default=np.inf)

    def weighed(self, obs: LinearData) -> LinearData:
        """Return the observations with the larger noise that narrow averages get under this covariance."""
        if (self.excess == 1).all():
            return obs
        share = self.share
        if isinstance(share, np.ndarray):  # Each value takes the largest share among the rows that it sees.
            share = with_data(obs.H, share[self.training.structure.places()[obs.H.indices]]).max(axis=1)
            share = share.toarray().ravel()
        return obs.tempered(1 + (1 - share) * (self.excess - 1))

    def for_solves(self) -> tuple[Parameters, Blend]:
        """Return C as the solves take it: a sparse model, and a blend of all other terms.

        A blend has one weight for each term, for which it takes the largest b and g. Where a row's own shares differ,
        the model, the regions and the blocks are scaled in that row.
        """
        training = self.training
        structure = training.structure
        b, g = self.by_row("regional"), self.by_row("whole")
        most_b, most_g = float(np.max(b)), float(np.max(g))
        regional = [each for each in self.shares if each.regional]
        whole = [each for each in self.shares if each.whole]
        regions = [_regions(each) for each in regional]
        # Where nodes have coordinates, unconnected pieces may well vary together, as the basins of an ocean do.
        pieces = structure.pieces if structure.domain.coordinates is None else lambda: _everywhere(structure)
        blocks = [pieces() for _ in whole]
        model = self.model
        if isinstance(b, np.ndarray):
            rest = (1 - g) / (1 - most_g)
            regions = _weighted(regions, [each.by_row("regional") for each in regional], rest * b, most_b)
            blocks = _weighted(blocks, [each.by_row("whole") for each in whole], g, most_g)
            model = Parameters(model.eta, model.weights.copy(), model.phi.copy())
            rescale(training, model, np.log(rest * (1 - b) / (1 - most_b)) / 2)
        joined = _side_by_side(regions), _side_by_side(blocks)
        return model, Blend(training.states, self.extra, (1 - most_g) * most_b, joined[0], most_g, joined[1])


def _regions(shares: Shares) -> sp.csr_array:
    """Return a column of weights for each of a group's regions. At an infinite radius each piece is a region."""
    structure = shares.group.training.structure
    if shares.radius == np.inf:
        return structure.pieces()
    cache = functools.lru_cache(max(_KEPT_ROWS // len(structure), 1))
    return structure.memo.get("regions", lambda: cache(functools.partial(regions_of, structure.geography())))(
        shares.radius
    )


def _everywhere(structure: Structure) -> sp.csr_array:
    return structure.memo.get("everywhere", lambda: sp.csr_array(np.ones((len(structure), 1))))


def _weighted(
    matrices: list[sp.csr_array], claims: list[Floats | float], total: Floats | float, unit: float
) -> list[sp.csr_array]:
    """Scale the rows of each group's matrix, so that their squares sum to `total` / `unit` over all groups.

    A row that lies in several groups is divided among them in proportion to their `claims`.
    """
    claimed = sum(claims) + 1e-300
    scaled = [
        scaled_rows(matrix, np.sqrt(claim / claimed * total / unit)).copy()
        for matrix, claim in zip(matrices, claims, strict=True)
    ]
    for matrix in scaled:
        matrix.eliminate_zeros()
    return scaled


def _side_by_side(matrices: list[sp.csr_array]) -> sp.csr_array | None:
    return sp.csr_array(sp.hstack(matrices, "csr")) if len(matrices) > 1 else next(iter(matrices), None)


def learn_covariance(
    training: Training, obs: LinearData, rules: Rules, ahead: float = 1.0, archived: Archived | None = None
) -> Covariance:
    """Learn C without its global share, which takes an update to judge. `obs` is in the training's units.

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
    shares = []
    for group in observed_groups(training, whitened) if rules.groups else [Group(training)]:
        radius, share = localise(group.training, group.own(given_the_others).times(ahead), rules)
        own = group.own(whitened)
        lacking = shortfall(own) if rules.shortfall and share else 0.0
        shares.append(Shares(group, own.deviations.T @ own.deviations, lacking, radius, share))
    extra = outlier_variances(alone, len(structure), rules.outlier_weight)
    excess = excess_variances(structure, model, obs, whitened) if rules.narrow_averages else np.ones(len(obs))
    return Covariance(training, model, extra, shares, filled, excess, borrowed)


def update(
    covariance: Covariance,
    members: Floats,
    obs: LinearData,
    rules: Rules,
    tol: float,
    run: Callable[[Solves], list[Floats]],
) -> tuple[Covariance, list[Floats]]:
    """Return the final C, and groups of lanes with the increments of the `members`' anomalies and then of their mean.

    The members are the first of the training's states. If C then earns a global share, the update is done again.
    """
    structure = covariance.training.structure
    lanes = np.append(np.arange(members.shape[1]), -1)

    def under(covariance: Covariance) -> list[Floats]:
        likelihood = covariance.weighed(obs).likelihood()
        model, blend = covariance.for_solves()
        return run(Solves(structure, model, likelihood, members, likelihood.d[None], tol, blend, lanes))

    changes = under(covariance)
    if not rules.cross_validation:
        return covariance, changes
    shares = []
    for each in covariance.shares:
        training = each.group.training
        whole = global_share(training, each.gram, covariance.model, changes, each.regional, rules.cross_validation)
        shares.append(each._replace(whole=whole))
    if not any(each.whole for each in shares):
        return covariance, changes
    del changes
    covariance = covariance._replace(shares=shares)
    return covariance, under(covariance)
