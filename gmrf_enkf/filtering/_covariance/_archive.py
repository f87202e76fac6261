"""An archive: further states that train the sparse model, and are not updated.

It has a sparse model of its own. The members' spreads are shrunk towards its pattern of spreads, and their regressions
towards its regressions, each as far as the members bear that out. Every variable is judged by itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._levels import fit_adaptive, levels_by_row
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._regression._posterior import with_stand_ins
from gmrf_enkf._rules import TAILS, Rules
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import spans_of
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg._products import times

_SHARPNESS = 3  # the power of the ratio of residuals in the weight. Measured: 2 and 4 are within 2% on linear cases.
_ROUGHER = 2.0  # the log ratio of roughness from which the weight falls. Measured: no such limit costs turbulence 14%.
_UNLIKE = 7.0  # in the log of a ratio of variances. Five members are that far off by chance once in a million.


class Archive(NamedTuple):
    """States with the members' columns. A `memo` that lasts through a run keeps what is learnt from them."""

    states: Floats
    memo: Memo


class Archived(NamedTuple):
    """By rows: the model of the archive's standardised states, its log spreads or NaN, and each row's level."""

    model: Parameters
    logs: Floats
    levels: Ints


def without_balance(archive: Archive, balance: Balance, members: Floats, domain: Domain) -> Archive:
    """Its residuals from the members' balance. That changes in every step, so nothing can be kept."""
    states = archive.states - archive.states.mean(axis=0)
    for span in spans_of(domain).values():
        theirs, ours = (np.linalg.norm(moments(each[:, span])[1]) for each in (states, members))
        states[:, span] *= ours / (theirs or 1)
    return Archive(states @ balance.inverse_rows(np.arange(len(domain))).T, Memo())


def fit_archive(archive: Archive, structure: Structure, rules: Rules) -> Archived | None:
    """An archive without any spread tells nothing."""

    def fit() -> Archived | None:
        varying = has_spread(archive.states)
        if not varying.any():
            return None
        prior = fit_adaptive(structure, with_stand_ins(archive.states, varying), rules=rules)
        logs = np.where(varying, np.log(prior.scale), np.nan)[structure.rows().order]
        return Archived(centre_of(prior), logs, levels_by_row(structure))

    return archive.memo.get("fit", fit, structure)


def with_archive(
    training: Training, own: Parameters, filling: Floats, archived: Archived
) -> tuple[Parameters, Floats, float]:
    """The sparse model S, log D, and the archive's mean weight in the two. `own` and `filling` are the members'."""
    known = training.counted & ~np.isnan(archived.logs)
    filling, in_spreads = _spreads(training, filling, archived.logs, known)
    model, in_regressions = _regressions(training, own, filling, archived, known)
    return model, filling, float((in_spreads + in_regressions)[training.counted].mean() / 2)


def _spreads(training: Training, filling: Floats, logs: Floats, known: Bools) -> tuple[Floats, Floats]:
    """The weight is the part of the scatter in log (members' spread / archive's) that sampling error explains."""
    variables = training.variables
    ratios = np.where(known, np.log(training.prior.scale)[training.structure.rows().order] - logs, 0)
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
    """The weight is 1 if the archive's regressions predict the members as well as their own, and about as it expects.

    Its conditional variances are scaled to the members' residuals in each level, and so at each length.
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


def _is_usual(logs: Floats, groups: Ints, counted: Bools) -> Bools:
    """Mark the rows whose log ratio of variances lies near the median over the `counted` rows of their group.

    At the other rows the archive is unlike the members. They get nothing from it, and do not judge it for the rest.
    """
    medians = np.zeros(groups.max() + 1)
    for group in np.unique(groups[counted]):
        medians[group] = np.median(logs[counted & (groups == group)])
    return np.abs(logs - medians[groups]) < _UNLIKE


def _means(values: Floats, groups: Ints, counted: Bools) -> Floats:
    """For each row, the mean over the `counted` rows of its group."""
    return (np.bincount(groups, values * counted) / np.maximum(np.bincount(groups, counted), 1))[groups]
