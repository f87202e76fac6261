"""The formulas that the scores share with the pictures and with the comparison of designs."""

import numpy as np
from scipy.special import erf

from gmrf_enkf._arrays import Floats


def fair_crps(errors: Floats, ordered: Floats) -> Floats:
    """Return the fair CRPS at each node: E|X − y| − ½ E|X − X'|, where X and X' are distinct members.

    `errors` has a row X − y for each member. `ordered` holds the members sorted, with any offset at each node.
    """
    count = len(errors)
    return np.abs(errors).mean(axis=0) - (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))


def gaussian_crps(errors: Floats, stds: Floats) -> Floats:
    """Return the CRPS of Gaussian predictions whose means are off by `errors`, in closed form."""
    z = errors / np.maximum(stds, 1e-20 * np.abs(errors) + 1e-300)
    return errors * erf(z / np.sqrt(2)) + stds * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)


def central_quantiles(level: float) -> list[float]:
    """Return the two probabilities that bound a central interval of the probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")
    return [(1 - level) / 2, (1 + level) / 2]


def central_interval(members: Floats, level: float) -> Floats:
    """Return the ends of the members' central interval, taking sorted member i of M as the quantile i / (M + 1)."""
    return np.quantile(members, central_quantiles(level), axis=0, method="weibull")


def working_members(ensemble: Floats, name: str) -> Floats:
    """Return the members that are not NaN everywhere, and refuse fewer than two."""
    members = np.atleast_1d(ensemble)
    members = members[~np.isnan(members).all(axis=tuple(range(1, members.ndim)))]
    if len(members) < 2:
        raise ValueError(f"{name} must have at least 2 members along its first axis, but has {len(members)}")
    return members
