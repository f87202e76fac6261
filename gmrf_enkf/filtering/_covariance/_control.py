"""The control variables, which the model is fitted to: the state less its balances, and what predictions add to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._moments import has_spread
from gmrf_enkf._regression._balance import learn_balance
from gmrf_enkf._regression._linearised import Linearised, linearise, slopes_on_unplaced
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._parents._extended import extended
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._noise import independent


class ControlProblem(NamedTuple):
    """An analysis on control variables. `back` turns a change in them into one in the state and its predictions.

    `counted` marks those that vary and stand for the state. `linear` holds the observations that are linear in the
    state itself, as given or as the members show. `derived` makes a change in the state keep its exact balances.
    `first` is the first member's state.
    """

    structure: Structure
    members: Floats
    varying: Bools
    obs: LinearData
    back: sp.csr_array | None
    counted: Bools
    linear: LinearData
    first: Floats
    derived: sp.csr_array | None = None


def to_control_variables(
    domain: Domain,
    among: Callable[[Floats, Bools], Structure],
    balanced: bool,
    members: Floats,
    varying: Bools,
    obs: LinearData,
    places: Ints,
) -> ControlProblem:
    """`members` holds the state and then its predictions, which lie at `places`."""
    count = len(domain)
    state, free = members[:, :count], varying[:count]
    balance = learn_balance(domain, state, free) if balanced and isinstance(domain, Variables) else None
    nodes, moving = (state, free) if balance is None else balance[1:]
    structure, linear = among(state, moving), obs
    if balance is None and len(places) == 0:
        return ControlProblem(structure, members, varying, obs, None, varying, linear, state[0])
    back = sp.eye_array(count, format="csr") + (0 if balance is None else balance.matrix)
    if len(places):
        # A prediction that was screened out, or that no member differs in, needs no node.
        weights = (abs(obs.H).T @ obs.variance**-0.5 * varying)[count:]
        predictions, noise = members[:, count:] * (weights > 0), 1 / np.where(weights > 0, weights, 1)
        found = linearise(domain, state, free, predictions, places, noise)
        linear = _linear_part(obs, members, found)
        back = sp.block_array([[back, None], [found.of_state @ back, found.of_components]], format="csr")
        if len(found.places):
            structure = extended(structure, found.places, moving)
            nodes, moving = np.hstack([nodes, found.components]), np.append(moving, has_spread(found.components))
        if (slopes := slopes_on_unplaced(nodes, moving, found.places)) is not None:
            nodes, back = nodes - (slopes @ nodes.T).T, back + back @ slopes
    H = sp.csr_array(obs.H @ back)
    H.sum_duplicates()
    values = obs.values - obs.H @ members.mean(axis=0) + H @ nodes.mean(axis=0)
    counted = moving & (np.arange(len(moving)) < count)
    derived = None if balance is None else balance.projector(free)
    obs = replace(obs, H=H, values=values)
    return ControlProblem(structure, nodes, moving, obs, sp.csr_array(back), counted, linear, state[0], derived)


def _linear_part(obs: LinearData, members: Floats, found: Linearised) -> LinearData:
    """The values whose predictions have no component of their own, with H on the state alone."""
    count, mean = found.of_state.shape[1], members.mean(axis=0)
    bent = np.append(np.zeros(count), abs(found.of_components).sum(axis=1))
    kept = np.flatnonzero(abs(obs.H) @ bent == 0)
    H = sp.csr_array(obs.H[kept] @ sp.vstack([sp.eye_array(count), found.of_state], "csr"))
    H.resize((len(kept), len(mean)))
    return LinearData((obs.values - obs.H @ mean)[kept] + H @ mean, H, independent(obs.variance[kept]), kept)
