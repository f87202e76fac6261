"""The paper's updates written out densely, as the baseline for the speed benchmark."""

import numpy as np


def optimal_map(prior, posterior):
    """B of Algorithm 1, by its three singular value decompositions."""
    V, D, _ = np.linalg.svd(prior)
    U, Lambda, _ = np.linalg.svd(posterior)
    P, _, Ft = np.linalg.svd((U / np.sqrt(Lambda)).T @ (V / np.sqrt(D)))
    return (U / np.sqrt(Lambda)) @ P @ Ft @ (V * np.sqrt(D)).T


def block_update(field, x, obs, blocks):
    """Algorithm 2 for independent noise. `blocks` holds each block's C, D and E as columns."""
    Q, mean, updated = field.precision, field.mean, x.copy()
    posterior = Q + obs.H.T @ obs.precision @ obs.H
    pull = obs.H.T @ (obs.precision @ (obs.values - obs.H @ mean))
    for C, D, E in blocks:
        inner = np.isin(E, D)
        before, after = (matrix[E][:, E].toarray() for matrix in (Q, posterior))
        B = optimal_map(schur(before, inner), schur(after, inner))
        moved = mean[D] + np.linalg.solve(after, pull[E])[inner] + B @ (x - mean)[D]
        updated[C] = moved[np.isin(D, C)]
    return updated


def schur(matrix, keep):
    coupling = matrix[np.ix_(~keep, keep)]
    return matrix[np.ix_(keep, keep)] - coupling.T @ np.linalg.solve(matrix[np.ix_(~keep, ~keep)], coupling)
