"""The control variables, which the model is fitted to: the state less its balances, and what predictions add to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._moments import has_spread
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._regression._linearised import Linearised, linearise
from gmrf_enkf.filtering._covariance._archive import Archive
from gmrf_enkf.graphs._parents._extended import extended
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._noise import independent


class ControlProblem(NamedTuple):
    """An analysis on control variables. `back` turns a change in them into one in the state and its predictions.

    `counted` marks those that vary and stand for the state. `linear` holds the observations that are linear in the
    state itself, as given or as the members show. `first` is the first member's state, and `ahead` the iteration's.
    An `archive` is in control variables too.
    """

    structure: Structure
    members: Floats
    varying: Bools
    obs: LinearData
    back: sp.csr_array | None
    counted: Bools
    linear: LinearData
    first: Floats
    ahead: float = 1.0
    archive: Archive | None = None

    def obs_in_units(self, offset: Floats, scale: Floats) -> LinearData:
        """The observations of (x − offset) / scale. A node without spread is known."""
        return self.obs.in_units(np.where(self.varying, offset, self.members[0]), scale * self.varying)


def to_control_variables(
    structure: Structure, balance: Balance | None, members: Floats, varying: Bools, obs: LinearData, places: Ints
) -> ControlProblem:
    """`members` holds the state and then its predictions, which lie at `places`."""
    count = len(structure)
    state = members[:, :count]
    free = varying[:count]
    if balance is None and len(places) == 0:
        return ControlProblem(structure, members, varying, obs, None, varying, obs, state[0])
    nodes, moving = (state, free) if balance is None else (balance.residuals, balance.varying)
    linear = obs
    back = sp.eye_array(count, format="csr") + (0 if balance is None else balance.matrix)
    if len(places):
        # A prediction that was screened out, or that no member differs in, needs no node.
        weights = (abs(obs.H).T @ obs.variance**-0.5 * varying)[count:]
        predictions = members[:, count:] * (weights > 0)
        noise = 1 / np.where(weights > 0, weights, 1)
        found = linearise(structure.domain, state, free, predictions, places, noise)
        linear = _linear_part(obs, members, found)
        back = sp.block_array([[back, None], [found.of_state @ back, found.of_components]], format="csr")
        if len(found.places):
            structure = extended(structure, found.places, moving)
            nodes = np.hstack([nodes, found.components])
            moving = np.append(moving, has_spread(found.components))
    H = sp.csr_array(obs.H @ back)
    H.sum_duplicates()
    values = obs.values - obs.H @ members.mean(axis=0) + H @ nodes.mean(axis=0)
    counted = moving & (np.arange(len(moving)) < count)
    obs = replace(obs, H=H, values=values)
    return ControlProblem(structure, nodes, moving, obs, sp.csr_array(back), counted, linear, state[0])


def _linear_part(obs: LinearData, members: Floats, found: Linearised) -> LinearData:
    """The values whose predictions have no component of their own, with H on the state alone."""
    count = found.of_state.shape[1]
    mean = members.mean(axis=0)
    bent = np.append(np.zeros(count), abs(found.of_components).sum(axis=1))
    kept = np.flatnonzero(abs(obs.H) @ bent == 0)
    H = sp.csr_array(obs.H[kept] @ sp.vstack([sp.eye_array(count), found.of_state], "csr"))
    H.resize((len(kept), len(mean)))
    return LinearData((obs.values - obs.H @ mean)[kept] + H @ mean, H, independent(obs.variance[kept]), kept)
