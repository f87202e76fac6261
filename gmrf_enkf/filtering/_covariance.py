"""Steps 1 to 3 of the default filter: the sparse model, the hybrid covariance, and the Gaussian update under it.

    C = (1 − g) ((1 − b) D S D + b L ∘ P) + g P + E

S is the sparse model's covariance, and P the sample covariance. The diagonal D fills holes in the spread, L localises,
and the diagonal E allows for outliers. The shares b and g come from `_localisation`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import digamma, polygamma

from gmrf_enkf._arrays import Bools, Floats, Ints, scaled_rows, with_data
from gmrf_enkf._domains._composite import spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._regions import regions_of
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._regression._levels import centre_of, fit_adaptive, levels_by_row
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import with_stand_ins
from gmrf_enkf._rules import BEYOND_DOUBT, TAILS, Rules
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo, thread_map
from gmrf_enkf.filtering._localisation import Group, global_share, localise, observed_groups
from gmrf_enkf.filtering._solve import Blend, Solves
from gmrf_enkf.filtering._training import (
    Archive,
    Predictions,
    Training,
    outlier_variances,
    predict,
    predict_apart,
    shortfall,
)
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Csr, add_product, solve_forward, times
from gmrf_enkf.observations._data import LinearData

_KEPT_ROWS = 2**16  # of regions, summed over radii, which serve later analyses too


class SparseModel(NamedTuple):
    """The sparse part of the covariance, D S D, with the states that it was learnt from."""

    training: Training
    parameters: Parameters  # the weights and conditional variances of D S D
    hole_weights: Floats  # for each row, the weight w from 0 to 1 with which its hole in the spread was filled
    archive_weight: float  # the mean weight of an archive, from 0 to 1


def sparse_model(training: Training, rules: Rules, archive: Archive | None = None) -> SparseModel:
    """Take the regressions' posterior centre as S, fill the holes in its spread, and shrink it towards any archive."""
    parameters = centre_of(training.regressions)
    log_D, hole_weights = hole_filling(training, rules.hole_sweeps)
    archive_weight = 0.0
    if archived := archive and fit_archive(archive, training.structure, rules):
        parameters, log_D, archive_weight = with_archive(training, parameters, log_D, archived)
    rescale(training, parameters, log_D)
    return SparseModel(training, parameters, hole_weights, archive_weight)


class Shares(NamedTuple):
    """What the sample covariance gets in one group of variables: b within the `radius`, and g without localisation.

    `gram` is YᵀY, for the group's whitened predictions Y. `shortfall` is the part of their variance that the
    innovations show the members to lack.
    """

    group: Group
    gram: Floats
    shortfall: float  # ℓ
    radius: float
    regional: float  # b
    whole: float = 0.0  # g

    def by_row(self, name: str) -> Floats | float:
        """Return a field in the rows that it applies to and 0 elsewhere, or as one number for the whole state."""
        rows = self.group.rows if name == "whole" else self.group.reached
        return getattr(self, name) if rows is None else rows * getattr(self, name)


class Covariance(NamedTuple):
    """The terms of the hybrid covariance C."""

    model: SparseModel  # D S D
    shares: list[Shares]  # b and g, for each group of variables
    extra: Floats  # the diagonal of E, by rows
    excess: Floats  # for each observed value, the model's variance of it over the members'

    @property
    def training(self) -> Training:
        """The states that C was learnt from."""
        return self.model.training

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
            share = with_data(obs.H, share[self.training.structure.row_of_node()[obs.H.indices]]).max(axis=1)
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
        model = self.model.parameters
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
    """Return one column of ones, which is a single block that holds every row."""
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
    """Join the columns of these matrices into one, or return None if there are none."""
    return sp.csr_array(sp.hstack(matrices, "csr")) if len(matrices) > 1 else next(iter(matrices), None)


def hybrid_covariance(model: SparseModel, obs: LinearData, rules: Rules, ahead: float = 1.0) -> Covariance:
    """Add the localised sample covariance and the outliers' variances to a sparse model. `obs` is standardised.

    The global share g is still 0, since it takes an update to judge it. The sampling errors of ES-MDA's iterations add
    up, so the regions are judged as if the noise's precision were `ahead` times as large.
    """
    training = model.training
    structure = training.structure
    whitened = alone = given_the_others = predict(training, obs)
    if not obs.noise.is_independent:
        alone = predict_apart(training, obs, obs.variance)
        given_the_others = predict_apart(training, obs, 1 / obs.noise.precision.diagonal())
    shares = []
    for group in observed_groups(training, whitened) if rules.groups else [Group(training)]:
        radius, share = localise(group.training, group.own(given_the_others).times(ahead), rules)
        own = group.own(whitened)
        lacking = shortfall(own) if rules.shortfall and share else 0.0
        shares.append(Shares(group, own.anomalies.T @ own.anomalies, lacking, radius, share))
    extra = outlier_variances(alone, len(structure), rules.outlier_weight)
    excess = (
        excess_variances(structure, model.parameters, obs, whitened) if rules.narrow_averages else np.ones(len(obs))
    )
    return Covariance(model, shares, extra, excess)


def gaussian_update(
    covariance: Covariance,
    obs: LinearData,
    rules: Rules,
    *,
    tol: float,
    run: Callable[[Solves], list[Floats]],
) -> tuple[Covariance, list[Floats]]:
    """Update the training's states under C. Return the final C, and the increments as groups of lanes.

    The lanes hold the increment of each member's anomaly, and then that of the mean. `run` does the solves, on threads
    or on the user's executor. The result shows whether P earns a global share g. If so, the update is done again.
    """
    structure = covariance.training.structure
    anomalies = covariance.training.states
    owners = np.append(np.arange(anomalies.shape[1]), -1)  # A lane for each member, and a last one for the mean.

    def under(covariance: Covariance) -> list[Floats]:
        likelihood = covariance.weighed(obs).likelihood()
        model, blend = covariance.for_solves()
        return run(
            Solves(
                structure,
                model,
                blend,
                likelihood,
                anomalies=anomalies,
                innovations=likelihood.d[None],
                owners=owners,
                tol=tol,
            )
        )

    increments = under(covariance)
    if not rules.cross_validation:
        return covariance, increments
    shares = []
    for each in covariance.shares:
        training = each.group.training
        whole = global_share(
            training,
            each.gram,
            covariance.model.parameters,
            increments,
            regional=each.regional,
            sharpness=rules.cross_validation,
        )
        shares.append(each._replace(whole=whole))
    if not any(each.whole for each in shares):
        return covariance, increments
    del increments
    covariance = covariance._replace(shares=shares)
    return covariance, under(covariance)


# ----------------------------------------------------------------------------------------------------------------------
# Filling the holes that sampling error and fixed gauges leave in the spread.
#
# The sparse model has the states' spreads and a smooth correlation. So from a gauge in a hole its gain overshoots at
# the wide nodes around. D S D does not, where D is each node's filled spread over its own. Filtering an ensemble's
# variances is usual (Raynaud, Berre and Desroziers, 2009), and a morphological closing keeps their steps and slopes.

_DEEPEST = 4.0  # the largest entry of D, for a node with next to no spread. Measured: 99 changes no score by 1%.
# The spread may be this many times as rough as sampling error explains, and still be filled in full. Fixed gauges make
# it rougher step by step. Measured: 1.5 leaves temperature between stations a tenth narrower, and 4 gains little more.
_MARGIN = 3.0
_EQUAL = 1e-9  # a difference in log spread, or in a squared correlation, that is rounding
_MEAN_LOG_OF_CHI_SQUARED = -1.27  # with one degree of freedom


def hole_filling(training: Training, sweeps: int) -> tuple[Floats, Floats]:
    """Return log D by rows, and for each row the weight w from 0 to 1 with which its variable's holes are filled."""
    tails, heads, _ = training.structure.edges()
    logs = np.log(training.regressions.scale)[training.structure.rows().order]
    weights = _due_to_sampling(training, logs) * (sweeps > 0)
    closed = -_dilated(tails, heads, -_dilated(tails, heads, logs, sweeps), sweeps)
    return weights * np.minimum(closed - logs, np.log(_DEEPEST)), weights


def rescale(training: Training, model: Parameters, filling: Floats) -> None:
    """Turn the model S into D S D, in place. `filling` is log D."""
    _scale(*training.structure.rows()[:2], np.exp(filling), model.weights, model.phi)


def _due_to_sampling(training: Training, logs: Floats) -> Floats:
    """Return, for each row, the part of its variable's roughness in the log spread that sampling error explains.

    Between Gaussian nodes with the correlation ρ, that error has the variance (1 − ρ²) / (M − 2). A geometric mean
    overlooks a few holes. Where each node has a scale of its own, as towns do, the part is near 0.
    """
    start, parents, _ = training.structure.rows()
    variables = training.variables
    rows = training.sample[start[training.sample + 1] > start[training.sample]]
    rows = rows[variables[rows] == variables[parents[start[rows]]]]
    nearest = parents[start[rows]]
    freedom = training.states.shape[1] - 1
    correlations = np.einsum("ij,ij->i", training.states[rows], training.states[nearest]) / freedom
    steps = np.minimum(np.abs(logs[rows] - logs[nearest]), np.log(_DEEPEST))
    squares = ((freedom - 1) * steps**2 + 1e-12) / (1 - correlations**2 + 1e-9)
    telling = (steps > _EQUAL) | (correlations**2 < 1 - _EQUAL)  # A copy of its parent says nothing of the roughness.
    totals, counts = (
        np.bincount(variables[rows], each, variables.max() + 1) for each in (telling * np.log(squares), telling)
    )
    parts = _MARGIN * np.exp(_MEAN_LOG_OF_CHI_SQUARED - totals / np.maximum(counts, 1))
    return np.minimum(parts, counts > 0)[variables]


@kernel
def _dilated(tails: Ints, heads: Ints, values: Floats, sweeps: int) -> Floats:
    """Replace each row's value by the maximum over itself and its neighbours, `sweeps` times over."""
    for _ in range(sweeps):
        before = values
        values = before.copy()
        for edge in range(len(tails)):
            tail = np.uint64(tails[edge])
            head = np.uint64(heads[edge])
            values[tail] = max(values[tail], before[head])
            values[head] = max(values[head], before[tail])
    return values


@kernel
def _scale(start: Ints, parents: Ints, D: Floats, weights: Floats, phi: Floats) -> None:
    """Multiply the weight from parent j to row k by D_k / D_j, and φ_k by D_k², which gives the model D S D."""
    for k in range(len(D)):
        phi[k] *= D[k] * D[k]
        for edge in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            weights[edge] *= D[k] / D[np.uint64(parents[edge])]


# ----------------------------------------------------------------------------------------------------------------------
# An archive: further states that train the sparse model, and are not updated.
#
# It has a sparse model of its own. The members' spreads are shrunk towards its pattern of spreads, and their
# regressions towards its regressions, each as far as the members bear that out. Every variable is judged by itself.

_SHARPNESS = 3  # the power of the ratio of residuals in the weight. Measured: 2 and 4 are within 2% on linear cases.
_ROUGHER = 2.0  # the log ratio of roughness from which the weight falls. Measured: no such limit costs turbulence 14%.
_UNLIKE = 7.0  # in the log of a ratio of variances. Five members are that far off by chance once in a million.


class Archived(NamedTuple):
    """What an archive has taught, by rows: its sparse model, its log spreads or NaN, and each row's level."""

    model: Parameters
    logs: Floats
    levels: Ints


def without_balance(archive: Archive, balance: Balance, members: Floats, domain: Domain) -> Archive:
    """Return the archive's residuals from the members' balance, after scaling each variable to the members' size.

    The balance changes at every step, so nothing that is learnt from these residuals can be kept.
    """
    states = archive.states - archive.states.mean(axis=0)
    for span in spans_of(domain).values():
        theirs, ours = (np.linalg.norm(moments(each[:, span])[1]) for each in (states, members))
        states[:, span] *= ours / (theirs or 1)
    return Archive(states @ balance.inverse_rows(np.arange(len(domain))).T, Memo())


def fit_archive(archive: Archive, structure: Structure, rules: Rules) -> Archived | None:
    """Fit a sparse model to an archive, or take the one that its memo holds. Return None if it has no spread."""

    def fit() -> Archived | None:
        varying = has_spread(archive.states)
        if not varying.any():
            return None
        regressions = fit_adaptive(structure, with_stand_ins(archive.states, varying), rules=rules)
        logs = np.where(varying, np.log(regressions.scale), np.nan)[structure.rows().order]
        return Archived(centre_of(regressions), logs, levels_by_row(structure))

    return archive.memo.get("fit", fit, structure)


def with_archive(
    training: Training, own: Parameters, filling: Floats, archived: Archived
) -> tuple[Parameters, Floats, float]:
    """Shrink the members' `own` model and log D towards the archive's. Return both, and the archive's mean weight."""
    known = training.of_state & ~np.isnan(archived.logs)
    filling, in_spreads = _spreads(training, filling, archived.logs, known)
    model, in_regressions = _regressions(training, own, filling, archived, known)
    return model, filling, float((in_spreads + in_regressions)[training.of_state].mean() / 2)


def _spreads(training: Training, filling: Floats, logs: Floats, known: Bools) -> tuple[Floats, Floats]:
    """Move log D towards the archive's pattern of spreads. Also return each row's weight.

    The weight is the part of the scatter in log (members' spread / archive's spread) that sampling error explains.
    """
    variables = training.variables
    ratios = np.where(known, np.log(training.regressions.scale)[training.structure.rows().order] - logs, 0)
    known = known & _is_usual(2 * ratios, variables, known)
    ratios -= _means(ratios, variables, known)
    shape = (training.states.shape[1] - 1) / 2  # of the gamma distribution of a sample variance
    by_chance = polygamma(1, shape) / 4
    bias = (digamma(shape) - np.log(shape)) / 2
    weights = known * by_chance / np.maximum(_means(ratios**2, variables, known) / TAILS, by_chance)
    return filling - weights * (filling + ratios + bias), weights


def _regressions(
    training: Training, own: Parameters, filling: Floats, archived: Archived, known: Bools
) -> tuple[Parameters, Floats]:
    """Move the weights and log φ of the regressions towards the archive's. Also return each row's weight.

    The weight is 1 if the archive's regressions predict the members as well as their own do, and about as well as the
    archive expects. Its conditional variances are first scaled to the members' residuals in each level.
    """
    start, parents, _ = training.structure.rows()
    states = training.states * np.exp(-filling)[:, None]

    def residual_variances(model: Parameters) -> Floats:
        residuals = states - times((start, parents, model.weights), states)
        return np.einsum("im,im->i", residuals, residuals) / (states.shape[1] - 1) + 1e-300

    theirs = archived.model
    left = residual_variances(theirs)
    misfit = np.log(left / theirs.phi)
    usual = known & _is_usual(misfit, training.variables, known)
    telling = usual & (np.diff(start) > 0)
    worse = _means(np.log(left / residual_variances(own)), training.variables, telling)
    rougher = _means(misfit, training.variables, telling)
    weights = usual * np.exp(-_SHARPNESS * np.maximum(worse, 0)) * np.clip(2 - np.abs(rougher) / _ROUGHER, 0, 1)
    phi = theirs.phi * _means(left / theirs.phi, archived.levels, usual)
    coefficients = own.weights + weights.repeat(np.diff(start)) * (theirs.weights - own.weights)
    return Parameters(own.eta, coefficients, own.phi ** (1 - weights) * phi**weights), weights


def _is_usual(logs: Floats, groups: Ints, included: Bools) -> Bools:
    """Mark the rows whose log ratio of variances lies near the median over the `included` rows of their group.

    At the other rows the archive is unlike the members. They get nothing from it, and do not judge it for the rest.
    """
    medians = np.zeros(groups.max() + 1)
    for group in np.unique(groups[included]):
        medians[group] = np.median(logs[included & (groups == group)])
    return np.abs(logs - medians[groups]) < _UNLIKE


def _means(values: Floats, groups: Ints, included: Bools) -> Floats:
    """Return, for each row, the mean of the values over the `included` rows of its group."""
    return (np.bincount(groups, values * included) / np.maximum(np.bincount(groups, included), 1))[groups]


# ----------------------------------------------------------------------------------------------------------------------
# Observed averages that the states know better than the covariance does.
#
# A sparse model that is fitted anew forgets that an average is narrow, and would narrow it again in every iteration or
# cycle. So the noise's covariance grows by the factor by which C's variance of the average exceeds the states'.

_DRAWS = 32  # A judgement: they give a standard deviation to an eighth.


def excess_variances(structure: Structure, model: Parameters, obs: LinearData, predicted: Predictions) -> Floats:
    """Return each value's variance under the sparse model over that among the states, or 1 where it may be chance.

    Values with correlated noise get one factor, from the traces of K S Kᵀ and Y Yᵀ. That keeps a common bias common.
    """
    averages = np.diff(obs.H.indptr) > 1
    if not averages.any():
        return np.ones(len(obs))
    blocks, of_rows = _blocks(obs)
    count = blocks.max() + 1
    expected = np.bincount(of_rows, _variances(structure, model, predicted.K), count)
    found = np.bincount(of_rows, predicted.variances, count)
    logs = np.log((expected + 1e-300) / (found + 1e-30 * expected + 1e-300))
    error = np.sqrt(2 / (predicted.anomalies.shape[1] - 1) + 2 / _DRAWS)
    credit = np.clip(logs / error - BEYOND_DOUBT + 1, 0, 1) * (np.bincount(blocks, averages) > 0)
    return np.exp(credit * logs)[blocks]


def _blocks(obs: LinearData) -> tuple[Ints, Ints]:
    """Return the block of correlated noise that each value belongs to, and that each whitened row does."""
    if obs.noise.is_independent:
        return np.arange(len(obs)), np.arange(len(obs))
    blocks = connected_components(obs.noise.precision, directed=False)[1]
    root = obs.noise.root
    return blocks, blocks[root.indices[root.indptr[:-1]]]


def _variances(structure: Structure, model: Parameters, K: Csr) -> Floats:
    """Estimate the diagonal of K S Kᵀ, from draws of the model whose white noise is random signs."""
    matrices = Models(structure, 1, model, np.float32).matrices
    unit = np.abs(K[2]).max(initial=1e-300)
    single = (*K[:2], (K[2] / unit).astype(np.float32))
    stds = np.sqrt(matrices.diagonal)[:, None]

    def squares(bits: Ints) -> Floats:
        draws = _lanes.zeros(len(stds), np.float32)
        np.multiply(2 * np.unpackbits(bits).view(np.int8).reshape(draws.shape) - 1, stds, out=draws)
        solve_forward(matrices, draws)
        seen = _lanes.zeros(len(K[0]) - 1, np.float32)
        add_product(single, draws, 1.0, seen, seen)
        return np.einsum("ij,ij->i", seen, seen).astype(float)

    groups = structure.memo.get("random signs", lambda: _random_bits(structure))
    return np.sum(thread_map(squares, groups), axis=0) * (unit**2 / _DRAWS)


def _random_bits(structure: Structure) -> Ints:
    """Return a fixed random bit for each lane of each row, in groups of lanes. They follow the sequential order."""
    width = _lanes.width_of(np.float32)
    bits = np.random.default_rng(0).integers(256, size=(_DRAWS // width, len(structure), width // 8), dtype=np.uint8)
    bits[:, structure.row_of_node()[structure.dag.order]] = bits.copy()
    return bits
