"""States that persist: x ← ρ x + noise, seen in the same places at every step.

The members follow the truth's own model, except in `lasting_bias` and `noise_left_out`.
"""

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

import gmrf_enkf as ge

SIDE = 30


def _walk(graph, noise, H, std, rng, memory=1.0):
    """`noise` has the shape (steps, members + 1, nodes). Its last member drives the truth."""
    truth = [noise[0, -1]]
    for step in noise[1:]:
        truth.append(memory * truth[-1] + step[-1])
    return ge.gallery.Problem(
        graph=graph,
        ensemble=noise[0, :-1],
        forecast=lambda members, step: memory * members + noise[step, :-1],
        observations=[ge.Observation(rng.normal(H @ state, std), H, std=std) for state in truth],
        truth=np.array(truth),
    )


def _two_scales(steps, rng, members=20):
    """Smooth noise of variance 1 and a width of 8 cells, and finer noise of variance 0.16."""
    white = rng.standard_normal((2, steps, members + 1, SIDE, SIDE))
    wide, fine = (
        2 * np.sqrt(np.pi) * width * ndimage.gaussian_filter(each, (0, 0, width, width), mode="wrap")
        for each, width in zip(white, (8, 1.5), strict=True)
    )
    return (wide + 0.4 * fine).reshape(steps, members + 1, -1)


def _gauges(nodes, count, rng):
    return sp.eye_array(nodes, format="csr")[rng.choice(nodes, count, replace=False)]


def gauged(seed):
    """A random walk of 70 steps, with 35 gauges."""
    rng = np.random.default_rng(seed)
    return _walk(ge.lattice((SIDE, SIDE)), _two_scales(70, rng), _gauges(SIDE**2, 35, rng), 0.3, rng)


def tendencies(seed):
    """A walk of 50 steps, each one year's change in modelled air temperature, with 60 stations."""
    rng, (graph, values, *_) = np.random.default_rng(seed), ge.gallery.air_temperature()
    changes = np.diff(values, axis=0).reshape(len(values) - 1, -1)
    noise = np.array([rng.choice(changes, 26, replace=False) for _ in range(50)])
    return _walk(graph, noise, _gauges(len(graph), 60, rng), 0.2, rng)


def block_means(side):
    """H for the means of the squares of this side."""
    blocks = np.ravel_multi_index(np.indices((SIDE, SIDE)).reshape(2, -1) // side, (SIDE // side,) * 2)
    return sp.csr_array((np.full(SIDE**2, side**-2.0), (blocks, np.arange(SIDE**2))))


def averaged(seed):
    """A walk of 40 steps with ρ = 0.9, seen through the means of 6 × 6 cells."""
    rng = np.random.default_rng(seed)
    return _walk(ge.lattice((SIDE, SIDE)), _two_scales(40, rng), block_means(6), 0.1, rng, 0.9)


def towns(seed):
    """The gauges' walk on 400 scattered towns, each with a scale of its own, exp N(0, 1)."""
    rng = np.random.default_rng(seed)
    cells = np.sort(rng.choice(SIDE**2, 400, replace=False))
    places = np.column_stack(np.divmod(cells, SIDE)) + rng.uniform(-0.3, 0.3, (len(cells), 2))
    scales = np.exp(rng.standard_normal(len(cells)))
    H = _gauges(len(cells), 35, rng)
    return _walk(ge.Graph.from_points(places), scales * _two_scales(40, rng)[..., cells], H, 0.3 * H @ scales, rng)


def long_walk(seed):
    """A walk of 500 steps with ρ = 0.98, and 35 gauges."""
    rng = np.random.default_rng(seed)
    return _walk(ge.lattice((SIDE, SIDE)), _two_scales(500, rng), _gauges(SIDE**2, 35, rng), 0.3, rng, 0.98)


def lasting_bias(seed, steps=60):
    """A walk whose truth gets the same smooth push at every step, which the members lack. It has 90 gauges."""
    rng = np.random.default_rng(seed)
    noise = 0.3 * _two_scales(steps, rng)
    noise[1:, -1] += 0.3 * _two_scales(1, rng)[0, 0] + 0.3
    return _walk(ge.lattice((SIDE, SIDE)), noise, _gauges(SIDE**2, 90, rng), 0.3, rng, 0.9)


def noise_left_out(seed, steps=60):
    """A walk whose truth gets noise at every step, while the members get none. It has 90 gauges."""
    rng = np.random.default_rng(seed)
    noise = _two_scales(steps, rng)
    noise[1:] *= 0.3
    noise[1:, :-1] = 0
    return _walk(ge.lattice((SIDE, SIDE)), noise, _gauges(SIDE**2, 90, rng), 0.3, rng, 0.95)


def drifting(seed, steps=24):
    """A field on a torus that moves by one cell in each step, and is read at 20 new places each time, as from ships."""
    rng, side = np.random.default_rng(seed), 20
    white = rng.standard_normal((steps, 31, side, side))
    noise = 2 * np.sqrt(np.pi) * 1.5 * ndimage.gaussian_filter(white, (0, 0, 1.5, 1.5), mode="wrap")
    noise = noise.reshape(steps, 31, -1)

    def moved(states):
        return 0.97 * np.roll(states.reshape(-1, side, side), 1, axis=2).reshape(states.shape)

    truth = [noise[0, -1]]
    for step in noise[1:]:
        truth.append(moved(truth[-1]) + 0.25 * step[-1])
    gauges = [_gauges(side**2, 20, rng) for _ in truth]
    return ge.gallery.Problem(
        graph=ge.lattice((side, side), periodic=True),
        ensemble=noise[0, :-1],
        forecast=lambda members, step: moved(members) + 0.25 * noise[step, :-1],
        observations=[ge.Observation(rng.normal(H @ x, 0.2), H, std=0.2) for H, x in zip(gauges, truth, strict=True)],
        truth=np.array(truth),
    )
