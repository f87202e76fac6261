"""A history match: the conductivity of a pumped aquifer and three more parameters, from the heads in ten wells."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial.distance import cdist

import gmrf_enkf as ge

SIDE = 40
TIMES = 16
LATER = 8  # times of the forecast, in which a new well pumps too
NEW_WELL = 25, 27
NOISE = 0.05
GRID = ge.lattice((SIDE, SIDE))
SCALARS = {"log storage": 0.5, "log recharge": 0.4, "east head": 1.0}  # with their prior standard deviations
STATE = ge.variables({"log k": GRID, **dict.fromkeys(SCALARS)})
WELLS = [(4, 9), (7, 21), (8, 34), (14, 13), (20, 28), (21, 5), (26, 18), (30, 33), (33, 9), (36, 25)]
PUMPED = [2, 3, 4, 8]  # among the wells


class Match(NamedTuple):
    ensemble: dict
    truth: dict
    obs: ge.Observation


@functools.cache
def _root():
    """That of a Matérn correlation with the smoothness 3/2, which is longer from west to east."""
    places = GRID.coordinates / (6, 9)
    apart = np.sqrt(3) * cdist(places, places)
    return np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-8 * np.eye(len(GRID)))


def _draw(count, rng):
    fields = rng.standard_normal((count, len(GRID))) @ _root().T
    scalars = {name: rng.normal(0, std, count) for name, std in SCALARS.items()}
    return {"log k": fields.reshape(count, SIDE, SIDE), **scalars}


def _history(times, log_k, log_storage, log_recharge, east_head):
    """Finite volumes and implicit steps, from a steady state. The heads are fixed in the west and in the east."""
    k = np.exp(np.clip(log_k, -12, 12))  # A method that diverges gets a bad score, and no crash.
    down, right, shore = np.zeros((3, SIDE, SIDE))
    down[:-1] = 2 / (1 / k[1:] + 1 / k[:-1])
    right[:, :-1] = 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    shore[:, [0, -1]] = 2 * k[:, [0, -1]]
    bands = np.zeros((SIDE + 1, SIDE * SIDE))
    bands[0] = (shore + down + np.roll(down, 1, 0) + right + np.roll(right, 1, 1)).ravel()
    bands[1] = -right.ravel()
    bands[-1] = -down.ravel()
    inflow = np.full((SIDE, SIDE), 0.004 * np.exp(log_recharge))
    inflow[:, -1] += east_head * shore[:, -1]

    def solver():
        return functools.partial(cho_solve_banded, (cholesky_banded(bands, lower=True), True), check_finite=False)

    head = solver()(inflow.ravel())
    storage = 0.02 * np.exp(log_storage)
    bands[0] += storage
    step = solver()
    wells = GRID.indices(WELLS)
    for time in range(1, times + 1):
        water = inflow.ravel() + storage * head
        water[wells[PUMPED]] -= 0.8 * (1 + np.sin(time / 2 + 1.7 * np.arange(len(PUMPED))))
        water[NEW_WELL[0] * SIDE + NEW_WELL[1]] -= 2.0 * (time > TIMES)
        head = step(water)
        yield from head[wells]


def heads(members, times=TIMES):
    """Of the shape (members, times × wells)."""
    each = zip(*(members[name] for name in ("log k", *SCALARS)), strict=True)
    return np.array([[*_history(times, *member)] for member in each])


def forecast(members):
    """The heads at the later times."""
    return heads(members, TIMES + LATER)[:, TIMES * len(WELLS) :]


def match(seed, members):
    rng = np.random.default_rng(seed)
    truth = _draw(1, rng)
    obs = ge.Observation.nonlinear(
        rng.normal(heads(truth)[0], NOISE), heads, WELLS * TIMES, std=NOISE, variable="log k"
    )
    return Match(_draw(members, rng), {name: values[0] for name, values in truth.items()}, obs)


def misfit(members, obs):
    """The median member's χ² for each value. From 1 to 2 is a match."""
    return np.median(np.square((heads(members) - obs.values) / NOISE).mean(axis=1))
