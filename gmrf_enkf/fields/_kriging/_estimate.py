"""From samples to a covariance: the search's stages, and its result in the user's terms."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.fields._kriging._scoring import Evaluated, Family, Samples, layouts_of, maximise, on_bounds
from gmrf_enkf.fields._kriging._targets import nearest_parents
from gmrf_enkf.graphs._parents._dag import Dag

_ROUGH_PARENTS = 8  # for the first steps, which then cost a tenth as much
_ROUGH_GAIN = 1e-4  # for each sample, at which those end. A judgement.
_LAST_GAIN = 1e-7  # for each sample. With 10⁵ of them that is within a seventh of a standard error.
_NUDGE = 1e-5  # of θ, for the derivatives of what is reported


class Estimate(NamedTuple):
    """`scaling` takes a step between places to units of the range."""

    best: Evaluated
    scaling: Floats
    parameters: dict[str, float]
    errors: dict[str, float]


def estimate(samples: Samples, family: Family, extents: Floats, parents: int | Dag) -> Estimate:
    """Unless the parents are given, an anisotropic field's are chosen again under its rough metric."""
    count = len(samples.points)
    again = not isinstance(parents, Dag) and len(family.basis) > 1
    dag = parents if isinstance(parents, Dag) else nearest_parents(samples.points, _ROUGH_PARENTS if again else parents)
    rough, _ = maximise(samples, family, layouts_of(dag, _ROUGH_PARENTS), family.starts(), _ROUGH_GAIN * count)
    if again and not isinstance(parents, Dag):
        dag = nearest_parents(samples.points @ family.root(rough.theta), parents)
    best, converged = maximise(samples, family, layouts_of(dag), [rough.theta], _LAST_GAIN * count)
    if not converged:
        warn("The search for the covariance's parameters did not converge. Try a given smoothness, or more parents.")

    def reported(logs: Floats) -> Floats:
        return np.array([*_described(family, extents, logs).values()])

    logs = np.append(np.log(best.variance), best.theta)
    free = np.append(True, ~on_bounds(best, family))
    slopes = np.array([reported(logs + step) - reported(logs - step) for step in _NUDGE * np.eye(len(logs))[free]])
    information = best.information[np.ix_(free, free)]
    variances = (slopes * np.linalg.solve(information + 1e-12 * np.eye(free.sum()), slopes)).sum(axis=0)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan)) / (2 * _NUDGE)
    parameters = _described(family, extents, logs)
    named = dict(zip(parameters, errors.tolist(), strict=True)) | ({} if free[1] else {"noise": np.nan})
    return Estimate(best, family.root(best.theta) / extents[:, None], parameters, named)


def _described(family: Family, extents: Floats, logs: Floats) -> dict[str, float]:
    """`logs` holds the log of the field's variance, and then θ."""
    axes, sizes, _ = np.linalg.svd(extents[:, None] * family.root(-logs[1:]))
    found = {"std": np.exp(logs[0] / 2), "range": sizes[0]}
    if len(family.basis) > 1:
        found |= {f"range_{number}": size for number, size in enumerate(sizes[1:], 2)}
        longest = axes[:, 0] * np.copysign(1, axes[0, 0])
        found["angle"] = np.degrees(np.arctan2(longest[1], longest[0]))
        if len(axes) == 3:
            found["dip"] = np.degrees(np.arcsin(longest[2]))
            found["roll"] = np.degrees(np.arctan(axes[2, 1] / (np.cross(longest, axes[:, 1])[2] or 1e-300)))
    found |= {"noise": np.exp(logs[:2].sum() / 2), "smoothness": family.nu(logs)}
    return {name: float(value) for name, value in found.items()}
