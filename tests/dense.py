"""The paper's algorithms in plain dense NumPy. Nothing here uses the package."""

import numpy as np


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def posterior_mean(mu, Q, y, H, R):
    """In covariance form, which stays accurate when the observations are very precise."""
    cross = np.linalg.solve(Q, H.T)
    return mu + cross @ np.linalg.solve(H @ cross + np.linalg.inv(R), y - H @ mu)


def optimal_map(Q, posterior):
    """Steps 2 to 6 of Algorithm 1."""
    V, D, _ = np.linalg.svd(Q)
    U, Lambda, _ = np.linalg.svd(posterior)
    P, _, Ft = np.linalg.svd(np.diag(Lambda**-0.5) @ U.T @ V @ np.diag(D**-0.5))
    return U @ np.diag(Lambda**-0.5) @ P @ Ft @ np.diag(D**0.5) @ V.T


def optimal(x, mu, Q, y, H, R):
    return posterior_mean(mu, Q, y, H, R) + optimal_map(Q, Q + H.T @ R @ H) @ (x - mu)


def whitened(x, mu, Q, y, H, R):
    G = np.linalg.cholesky(Q).T
    _, singular, Vt = np.linalg.svd(np.linalg.cholesky(R).T @ H @ np.linalg.inv(G), full_matrices=False)
    root = np.eye(len(x)) + Vt.T @ np.diag((1 + singular**2) ** -0.5 - 1) @ Vt
    return posterior_mean(mu, Q, y, H, R) + np.linalg.solve(G, root @ G @ (x - mu))


def block(x, mu, Q, y, H, R, blocks):
    """Algorithm 2, step by step, on the joint Gaussian of (x, y)."""
    n, updated = len(x), x.copy()
    joint = np.block([[Q + H.T @ R @ H, -H.T @ R], [-R @ H, R]])
    for C, D, E in blocks:
        J = np.flatnonzero(np.abs(H[:, E]).sum(axis=1))
        if len(J) == 0:
            continue
        # Conditioning on the means outside E and J clips the precision, and leaves the means as they are.
        local = np.concatenate([E, n + J])
        kept = np.isin(local, np.concatenate([D, n + J]))
        covariance = np.linalg.inv(joint[np.ix_(local, local)])[np.ix_(kept, kept)]
        xx, yx, yy = covariance[: len(D), : len(D)], covariance[len(D) :, : len(D)], covariance[len(D) :, len(D) :]
        local_H = yx @ np.linalg.inv(xx)
        offset = (H @ mu)[J] - local_H @ mu[D]
        moved = optimal(x[D], mu[D], np.linalg.inv(xx), y[J] - offset, local_H, np.linalg.inv(yy - local_H @ yx.T))
        updated[C] = moved[np.isin(D, C)]
    return updated


def regression(values, parents, alpha, beta, zeta, sigma):
    """One node's posterior: the mean of η, its covariance over φ, and the shape and rate of φ."""
    Z, prior = np.column_stack([np.ones(len(values)), parents]), np.linalg.inv(sigma)
    root = np.linalg.cholesky(prior).T
    stacked, target = np.vstack([Z, root]), np.concatenate([values, root @ zeta])
    inverse = np.linalg.pinv(stacked, rcond=1e-15)
    eta = inverse @ target
    return eta, inverse @ inverse.T, alpha + len(values) / 2, 1 / beta + np.sum((target - stacked @ eta) ** 2) / 2
