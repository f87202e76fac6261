"""States that mix a Matérn field with an unrelated part of another kind, on a lattice of 24 × 24.

Each function of `KINDS` takes a generator, and draws 26 states of the shape (26, 576). The first is the truth.
"""

import numpy as np

import gmrf_enkf as ge

SIDE = 24
GRID = ge.lattice((SIDE, SIDE))
STATES = 26
GAUGES = np.eye(SIDE**2)[::7]
NOISE = 0.2


def matern(rng):
    return ge.gallery.awkward_fields("gaussian", rng=rng)


def zones(rng):
    """Draw a parameter that is constant in each quarter of the lattice."""
    quarter = (GRID.coordinates // (SIDE // 2)).astype(int) @ (2, 1)
    return rng.standard_normal((STATES, 4))[:, quarter]


def modes(rng):
    """Draw a sum of four long waves with random amplitudes."""
    rows, columns = np.pi * GRID.coordinates.T / SIDE
    waves = np.array([np.cos(rows), np.cos(columns), np.sin(rows + columns), np.cos(2 * rows - columns)])
    return rng.standard_normal((STATES, 4)) @ waves / np.sqrt(2)


def storm(rng):
    return ge.gallery.awkward_fields("storm", rng=rng)


KINDS = {"matern": matern, "zones": zones, "modes": modes, "storm": storm}


def as_variables(scored, other, seed):
    """Analyse two variables as one state, or `scored` alone if `other` is None. Return its members and its truth."""
    states, obs = {}, []
    for number, kind in enumerate([scored, other] if other else [scored]):
        rng = np.random.default_rng([seed, number])
        states[kind] = KINDS[kind](rng)
        obs.append(ge.Observation(rng.normal(GAUGES @ states[kind][0], NOISE), GAUGES, std=NOISE, variable=kind))
    enkf = ge.EnKF(ge.variables(dict.fromkeys(states, GRID)), workers=1)
    analysis = enkf.analyse({kind: each[1:] for kind, each in states.items()}, obs)
    return analysis.ensemble[scored], states[scored][0]


def as_halves(other, seed):
    """Analyse one lattice, whose upper half is a Matérn field. Return the members and the truth of that half."""
    rng = np.random.default_rng(seed)
    field, noise = matern(rng), NOISE * rng.standard_normal(2 * len(GAUGES))
    states = np.hstack([field, KINDS[other](rng)])
    H = np.kron(np.eye(2), GAUGES)
    obs = ge.Observation(H @ states[0] + noise, H, std=NOISE)
    analysis = ge.EnKF(ge.lattice((2 * SIDE, SIDE)), workers=1).analyse(states[1:], obs)
    return analysis.ensemble[:, : len(GRID)], field[0]
