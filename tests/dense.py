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


def whitened_by_root(x, mu, G, y, H, std):
    """From Q = GᵀG without forming it, which would square the conditioning."""
    U, singular, Vt = np.linalg.svd(np.linalg.solve(G.T, H.T).T / std, full_matrices=False)
    pull = singular / (1 + singular**2) * ((y - H @ mu) / std @ U)
    return x + np.linalg.solve(G, (pull + ((1 + singular**2) ** -0.5 - 1) * (Vt @ G @ (x - mu))) @ Vt)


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


def default_filter(members, y, H, R, S, L, b, adjacency, nearest):
    """The default analysis as docs/method.md states it, where no average is narrow, no constraint acts, and the state
    is of one kind throughout.

    S is the sparse model's covariance with the factor G of its inverse, L the localisation, and b its share. R is the
    noise's precision, and `nearest` each node's first parent, or −1. Also return which of the rules acted.
    """
    (M, n), mean, spread = members.shape, members.mean(axis=0), members.std(axis=0, ddof=1)
    Z, H, d, (S, G), eye = (members - mean) / spread, H * spread, y - H @ mean, S, np.eye(n)
    P, noise = np.cov(Z.T), np.linalg.inv(R).diagonal()

    logs, children = np.log(spread), np.flatnonzero(nearest >= 0)
    errors = np.sqrt((1 - P[children, nearest[children]] ** 2) / (M - 2))
    steps = np.minimum(np.abs(logs[children] - logs[nearest[children]]), np.log(4))
    roughness = np.exp(np.log((steps / errors) ** 2).mean() + 1.27)
    filled, closed = min(3 / roughness, 1), logs
    for sign in (1, 1, 1, -1, -1, -1):
        closed = sign * np.where(adjacency + eye, sign * closed, -np.inf).max(axis=1)
    D = np.minimum(np.exp(closed - logs), 4) ** filled

    v, squares = np.diag(H @ P @ H.T) / noise, d**2 / noise
    usual = max(np.median([*squares / (1 + v), *[0] * 10]) / 0.455, 1)
    excess = np.maximum(squares - usual * (9 * v + 25), 0) / (4 * M * (H**2).sum(axis=1) / noise)
    E = np.diag(((H != 0) * excess[:, None]).max(axis=0))

    def update(g):
        def precision(states):
            return np.linalg.inv((1 - g) * ((1 - b) * np.outer(D, D) * S + b * L * P) + g * np.cov(states.T) + E)

        moved = [whitened(Z[m], 0 * mean, precision(np.delete(Z, m, 0)), 0 * d, H, R) for m in range(M)]
        return posterior_mean(0 * mean, precision(Z), d, H, R), np.array(moved)

    def gain(covariance):
        return covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + np.linalg.inv(R))

    errors, outside, white = np.diag(gain(P) @ np.linalg.inv(R) @ gain(P).T).copy(), 0, Z / D @ G.T
    white /= np.linalg.norm(white, axis=0)
    for m in range(M):
        others = np.delete(Z, m, 0)
        errors += (
            ((eye - gain(np.cov(others.T) * (M - 2) / (M - 1)) @ H) @ (Z[m] - others.mean(axis=0))) ** 2
            * (M - 1)
            / M**2
        )
        others = np.delete(white, m, 0) - white[m - 1]
        own = white[m] - white[m - 1]
        outside += np.sum((own - others.T @ np.linalg.lstsq(others.T, own, rcond=1e-9)[0]) ** 2)
    unspanned = min(outside / np.sum(white**2) * (1 - 1 / M) ** 2 + M / n, 1)
    ratio = np.sum(update(0)[1] ** 2) / (M - 1) / errors.sum()
    g = np.clip(1 - unspanned / (1 + (ratio / unspanned) ** 5) / (1 - max(b, 0.15)), 0, 0.9995)
    g *= np.clip(3 - 2 * (1 + b) * np.trace(P) ** 2 / np.sum(P**2) / (0.4 * (M + 1)), 0, 1)

    shift, moved = update(g)
    change, regional = moved - moved.mean(axis=0) - Z, (1 - g) * b
    step = np.clip(-(1 + filled) * (Z * change).sum(axis=0) / (change**2).sum(axis=0), 0, 1)
    left = (Z + step * change).var(axis=0, ddof=1)
    root = np.linalg.cholesky(R).T
    V = root @ H @ P @ H.T @ root.T
    p = V.diagonal() / (1 + V.diagonal())
    correlations = (V + np.eye(len(V))) / np.sqrt(np.outer(1 + V.diagonal(), 1 + V.diagonal()))
    surplus = p @ (np.minimum((root @ d) ** 2 / (1 + V.diagonal()), 25) - 1) - 2 * np.sqrt(2 * p @ correlations**2 @ p)
    overall = min(np.sqrt(1 + regional * max(surplus, 0) / (p @ p)), 1 + M**-0.5)
    inbreeding = 0.45 * min(regional / 0.4, 1) * (1 - left) + 0.65 * (1 - regional - g) * (1 - left) ** 3
    direct = H**2 / noise[:, None] * ((H != 0).sum(axis=1) == 1)[:, None]
    best = direct.sum(axis=0) if np.count_nonzero(R) == len(R) else direct.max(axis=0)
    ceiling = (left * (overall**-2 + best)) ** -0.5
    by_chance = 0.7 * (1 - min(regional / 0.4, 1)) * (1 - g) * np.minimum(left, 1) ** 4 * np.clip(1 - left, 0, 1 / M)
    factor = np.min([overall * (1 + inbreeding / np.sqrt(M) + by_chance), ceiling, left**-0.5], axis=0)
    acted = {
        "holes": D.max() > 1.2,
        "outliers": E.any(),
        "regions": b,
        "global": g,
        "guard": step.min() < 1,
        "shortfall": overall > 1,
    }
    return mean + spread * (step * shift + factor * (Z + step * change)), {name for name in acted if acted[name]}
