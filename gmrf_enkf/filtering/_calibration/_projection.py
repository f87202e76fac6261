"""The least change in each member that satisfies linear equations, within limits on its values and their spread."""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats

ROUNDING = 1e-10  # of a spread, by which anything may be missed.
_RIDGE = 1e-14  # of the diagonal, which lets equations repeat each other but for rounding
_HELD = 1e-4  # A value that meets a limit keeps this part of its freedom.
_ROUNDS = 30  # of the limits. Only demands that conflict need so many.
_STEPS = 1000  # of conjugate gradients in each round, likewise


def project(
    state: Floats, G: sp.csr_array, targets: Floats, freedom: Floats, lower: Floats, upper: Floats, widest: Floats
) -> None:
    """Make G state = targets, to within 1, in place. `state` has a row for each node and a column for each member.

    With W the diagonal of each node's `freedom`, the change is W Gᵀ (G W Gᵀ + I)⁻¹ (targets − G state). Values that
    then lie beyond `lower` or `upper`, or are wider than `widest`, are put back and held, and the others move again.
    """
    W = np.tile(freedom[:, None], state.shape[1])
    last = np.inf
    for _ in range(_ROUNDS):
        gaps = targets - G @ state
        worst = np.abs(gaps).max(initial=0)
        if worst <= 1 or worst > last / 2:
            break
        state += _least_correction(G, W, gaps)
        last = np.inf if _limit(state, W, lower, upper, widest) else worst


def _limit(state: Floats, freedom: Floats, lower: Floats, upper: Floats, widest: Floats) -> bool:
    """Clip and narrow in place, and take the freedom of what was changed. Return whether anything was, beyond rounding.

    A node is narrowed by twice its excess, which leaves room for the next correction.
    """
    beyond = np.maximum(lower - state, state - upper)
    np.clip(state, lower, upper, out=state)
    freedom[beyond > 0] *= _HELD
    excess = state.std(axis=1, ddof=1) / widest
    wide = np.flatnonzero(excess > 1)
    mean = state[wide].mean(axis=1, keepdims=True)
    state[wide] = mean + (state[wide] - mean) / excess[wide, None] ** 2
    freedom[wide] *= _HELD
    return bool(max(beyond.max(initial=0), excess.max(initial=0) - 1) > ROUNDING)


def _least_correction(G: sp.csr_array, W: Floats, gaps: Floats) -> Floats:
    """By conjugate gradients with Jacobi's preconditioner, for all members at once. Each has its own column of W."""
    diagonal = G.power(2) @ W
    ridge = 1 + _RIDGE * diagonal
    diagonal += ridge
    correction = np.zeros(W.shape)
    direction = np.zeros(gaps.shape)
    last = np.inf
    for _ in range(_STEPS):
        moving = np.abs(gaps).max(axis=0, initial=0) > 1
        if not moving.any():
            break
        scaled = gaps / diagonal
        squares = np.einsum("ij,ij->j", gaps, scaled) + 1e-300
        direction = scaled + moving * squares / last * direction
        change = W * (G.T @ direction)
        image = G @ change + ridge * direction
        step = moving * squares / (np.einsum("ij,ij->j", direction, image) + 1e-300)
        correction += step * change
        gaps = gaps - step * image
        last = squares
    return correction
