"""Scores of an ensemble against the truth.

An ensemble has its members along the first axis, and the truth has the shape of one member. Labelled arrays are
aligned by their dimensions and labels, and the members may then lie along any axis. Cells where the truth or every
member is NaN or masked are left out, and so are members that are NaN everywhere. A dict or a Dataset gets a
dict of scores, with one for each variable that has members and that the truth has too. The result of
`predict` may take the place of an ensemble, and is scored as a Gaussian.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from gmrf_enkf._arrays import Floats, Seed
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._labels._containers import is_dataset, named_members
from gmrf_enkf._labels._entries import Prediction, members_first, with_truth
from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf._scoring import central_interval, central_quantiles, fair_crps, gaussian_crps, working_members

__all__ = ["Prediction", "coverage", "crps", "ks_statistic", "rank_histogram", "rmse", "spread", "spread_over_error"]


def rmse(ensemble: Any, truth: Any) -> Any:
    """Give the root mean square error of the ensemble's mean.

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.

    Returns
    -------
    float, or a dict of them
        In the state's units.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.rmse([[0.0], [2.0]], [3.0])
    2.0
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(rmse, ensemble, truth)
    members, target = _paired(_with_its_moments(ensemble), truth)
    return float(np.sqrt(np.mean((members.mean(axis=0) - target) ** 2)))


def crps(ensemble: Any, truth: Any) -> Any:
    """Give the fair continuous ranked probability score, averaged over the nodes. Lower is better.

    It is the mean distance from a member to the truth, less half of that between two distinct members. So it does not
    favour large ensembles.

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.

    Returns
    -------
    float, or a dict of them
        In the state's units.
        Several variables, in a dict or a Dataset, get one each.

    References
    ----------
    C. A. T. Ferro, "Fair scores for ensemble forecasts", 2014.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.crps([[0.0], [2.0]], [3.0])
    1.0
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(crps, ensemble, truth)
    if isinstance(ensemble, Prediction):
        return float(np.mean(gaussian_crps(*_errors_and_stds(ensemble, truth))))
    members, target = _paired(ensemble, truth)
    errors = np.sort(members - target, axis=0)
    return float(np.mean(fair_crps(errors, errors)))


def spread(ensemble: Any) -> Any:
    """Give the root mean square, over the nodes, of the members' standard deviation.

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Cells where all are NaN are left out.

    Returns
    -------
    float, or a dict of them
        In the state's units.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.spread([[0.0], [2.0], [4.0]])
    2.0
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(spread, ensemble)
    members, _ = members_first(_with_its_moments(ensemble), "ensemble")
    members, _ = _paired(members, np.zeros(members.shape[1:]))
    return float(np.sqrt(members.var(axis=0, ddof=1).mean()))


def spread_over_error(ensemble: Any, truth: Any) -> Any:
    """Give `spread` over `rmse`. For a calibrated ensemble of M members it is about √(M / (M + 1)).

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.

    Returns
    -------
    float, or a dict of them
        It is lower for an ensemble that is too sure of itself.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.spread_over_error([[0.0], [2.0], [4.0]], [6.0])
    0.5
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(spread_over_error, ensemble, truth)
    members, target = _paired(_with_its_moments(ensemble), truth)
    error = rmse(members, target)
    return spread(members) / error if error else np.inf


def coverage(ensemble: Any, truth: Any, level: float = 0.9) -> Any:
    """Give the share of the nodes at which the truth lies in the ensemble's central interval.

    Member i of M, sorted, is taken as the quantile i / (M + 1). A calibrated ensemble then covers `level`, up to the
    most that its range can, which is (M − 1) / (M + 1).

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.
    level : float, default 0.9
        The interval's probability, between 0 and 1.

    Returns
    -------
    float, or a dict of them
        From 0 to 1.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.coverage([[0.0, 0.0], [2.0, 2.0]], [1.0, 3.0])
    0.5
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(coverage, ensemble, truth, level=level)
    if isinstance(ensemble, Prediction):
        errors, stds = _errors_and_stds(ensemble, truth)
        return float(np.mean(np.abs(errors) <= ndtri(central_quantiles(level)[1]) * stds))
    members, target = _paired(ensemble, truth)
    low, high = central_interval(members, level)
    return float(np.mean((low <= target) & (target <= high)))


def rank_histogram(ensemble: Any, truth: Any, *, rng: Seed = 0) -> Any:
    """Count how often the truth has each rank among the members. A calibrated ensemble gives even counts.

    Parameters
    ----------
    ensemble : array_like of shape (members, ...)
        The members. Those that are NaN everywhere are left out.
    truth : array_like of shape (...)
        The true state. Cells where it, or every member, is NaN or masked are left out.
    rng : int or numpy.random.Generator, default 0
        The seed that breaks ties.

    Returns
    -------
    numpy.ndarray of int, of shape (members + 1,), or a dict of them
        Entry r is the number of nodes with r members below the truth.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.rank_histogram([[0.0, 0.0], [2.0, 2.0]], [1.0, 3.0])
    array([0, 1, 1])
    """
    if isinstance(ensemble, Mapping):
        return _by_variable(rank_histogram, ensemble, truth, rng=rng)
    members, target = _paired(ensemble, truth)
    ranks = (members < target).sum(axis=0) + np.random.default_rng(rng).integers((members == target).sum(axis=0) + 1)
    return np.bincount(ranks, minlength=len(members) + 1)


def ks_statistic(first: Any, second: Any) -> Any:
    """Give the Kolmogorov-Smirnov statistic of two ensembles, at each node.

    Parameters
    ----------
    first, second : array_like of shape (members, ...)
        The ensembles. Their numbers of members may differ.

    Returns
    -------
    numpy.ndarray of shape (...), or a dict of them
        The largest gap between the two empirical distribution functions, from 0 to 1.
        Several variables, in a dict or a Dataset, get one each.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.scores.ks_statistic([[0.0], [2.0]], [[1.0], [3.0]])
    array([0.5])
    """
    if isinstance(first, Mapping):
        return _by_variable(ks_statistic, first, second)
    one, axes = members_first(first, "first")
    one = working_members(one, "first")
    other = working_members(members_first(second, "second", axes, "first")[0], "second")
    if one.shape[1:] != other.shape[1:]:
        raise ValueError(f"The members of first have the shape {one.shape[1:]}, and those of second {other.shape[1:]}")
    pooled = np.concatenate([one, other])
    order = np.argsort(pooled, axis=0)
    gaps = np.abs(np.cumsum(np.where(order < len(one), len(other), -len(one)), axis=0))
    ends_a_tie = np.diff(np.take_along_axis(pooled, order, axis=0), axis=0) > 0
    largest = (gaps[:-1] * ends_a_tie).max(axis=0) / (len(one) * len(other))
    return np.where(np.isnan(pooled).any(axis=0), np.nan, largest)


def _by_variable(
    score: Callable[..., Any], ensemble: Mapping[Any, Any], *others: Any, **options: Any
) -> dict[Any, Any]:
    """Apply a score to each variable that the ensemble and the other arguments share, and return a dict."""
    if not all(isinstance(other, Mapping) for other in others):
        raise TypeError(
            "The ensemble holds several variables, so what it is compared with must be a dict or a Dataset too"
        )
    names = [name for name in ensemble if all(name in other for other in others)]
    if is_dataset(ensemble):  # Its other variables, such as a mask or the bounds of cells, are no part of the state.
        with_members = [name for name in names if named_members(tuple(map(Axis, ensemble[name].dims)))]
        longer = [name for name in names if any(ensemble[name].ndim > np.ndim(other[name]) for other in others)]
        names = [name for name in with_members or longer or names if ensemble[name].dtype.kind in "iuf"]
    if not names:
        raise ValueError(
            f"There is no variable to score: the ensemble has {list(ensemble)}, and the other {[*map(list, others)]}"
        )
    return {name: score(ensemble[name], *(other[name] for other in others), **options) for name in names}


def _with_its_moments(ensemble: Any) -> Any:
    """Replace a `Prediction` by the two members that have its mean and its spread. Leave an ensemble as it is."""
    if not isinstance(ensemble, Prediction):
        return ensemble
    return np.asarray(ensemble.mean) + np.multiply.outer(
        [-(0.5**0.5), 0.5**0.5], ensemble.std + 0 * np.asarray(ensemble.mean)
    )


def _errors_and_stds(prediction: Prediction, truth: Any) -> tuple[Floats, Floats]:
    """Return a prediction's errors and standard deviations, on the cells that are scored."""
    members, target = _paired(_with_its_moments(prediction), truth)
    return members.mean(axis=0) - target, members.std(axis=0, ddof=1)


def _paired(ensemble: ArrayLike, truth: ArrayLike) -> tuple[Floats, Floats]:
    """Return the members, of the shape (members, cells), and the truth, on the cells where both are known."""
    members, target = with_truth(ensemble, truth)
    members = working_members(members, "ensemble")
    if members.shape[1:] != target.shape:
        raise ValueError(f"truth has the shape {target.shape}, but the members of ensemble have {members.shape[1:]}")
    counted = ~np.isnan(target) & ~np.isnan(members).all(axis=0)
    members, target = members[:, counted], target[counted]
    if target.size == 0 or not (np.isfinite(members).all() and np.isfinite(target).all()):
        raise ValueError("ensemble and truth must be finite on the cells that are active, and there must be one")
    return members, target


publish(__name__)
