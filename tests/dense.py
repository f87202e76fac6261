"""The paper's algorithms and the default filter, in plain dense NumPy. Nothing here uses the package."""

import numpy as np
from scipy.special import gamma, kv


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


def heavy_tails(fourth_powers, M):
    """The ratio r of kurtosis − 1 to a Gaussian sample's, from Σz⁴ over standardised members."""
    return (fourth_powers * M / (M - 1) ** 2 - 1) / (3 * (M - 1) / (M + 1) - 1)


def nuggets(Z, adjacency):
    """What each node's diagonal entry gains in the regressions' sums of products."""
    M, degrees = len(Z), adjacency.sum(axis=1)
    local_mean = (adjacency + np.eye(len(degrees))) / (degrees[:, None] + 1)
    r = heavy_tails(local_mean @ (Z**4).sum(axis=0), M)
    rho = local_mean @ ((adjacency * np.corrcoef(Z.T)).sum(axis=1) / degrees)
    excess = (3 * (M - 1) / (M + 1) - 1) * np.maximum(np.maximum(r, 1 / r) - 1.5, 0)
    return (M - 1) * 1.3 * np.minimum(excess / M, 1) * np.minimum((1 - rho) / 0.3, 1)


def kernel_correlations(places, ranges, smoothness, nugget, hole, shear, **_):
    """The kernel family's correlation matrix in a plane. Matérn's comes from the Bessel function."""
    steps = (places[:, None] - places) * 2 * smoothness / np.array(ranges)
    r = np.hypot(steps[..., 0] + shear * steps[..., 1], steps[..., 1]) + np.eye(len(places))
    lower, found = np.floor(smoothness - 0.5) + 0.5, 0
    for nu, weight in ((lower, lower + 1 - smoothness), (lower + 1, smoothness - lower)):
        found += weight * 2 ** (1 - nu) / gamma(nu) * r**nu * (kv(nu, r) - hole * r * kv(nu - 1, r) / 2)
    return np.where(np.eye(len(places)), 1, (1 - nugget) * found)


def sparse_root(Z, places, adjacency, parents, levels, order):
    """The matrix G with S⁻¹ = GᵀG, from each node's conjugate regression under its level's settings."""
    M, n = Z.shape
    products, G = Z.T @ Z + np.diag(nuggets(Z, adjacency)), np.eye(n)
    for node, own in enumerate(parents):
        if not own:
            G[node] /= np.sqrt((2 + products[node, node]) / (1 + M))
            continue
        ((family, settings),) = [(each.family, each.settings) for each in levels if order.index(node) in each.ranks]
        if family == "kernel":
            C = kernel_correlations(places[[*own, node]], **settings)
            precision, zeta = settings["strength"] * C[:-1, :-1], np.linalg.solve(C[:-1, :-1], C[:-1, -1])
            scale = settings["variance"] * (1 - zeta @ C[:-1, -1])
        else:
            precision = np.diag(settings["ridge"] * np.arange(1, len(own) + 1) ** settings["exponent"])
            zeta, scale = np.zeros(len(own)), settings["variance"]
        theta = precision + products[np.ix_(own, own)]
        weights = np.linalg.solve(theta, precision @ zeta + products[own, node])
        squares = products[node, node] + zeta @ precision @ zeta - weights @ theta @ weights
        G[node, own] = -weights
        G[node] /= np.sqrt((settings["degrees"] * scale + squares) / (settings["degrees"] - 1 + M))
    return G


def gaspari_cohn(r):
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * np.maximum(r, 1))
    return np.select([r <= 1, r < 2], [near, far])


def radius_and_share(Z, Y, hosts, paths, order):
    """The radius c and the share b. Y holds the whitened predictions over √(M − 1), and `hosts` the node of each."""
    M, seen = len(Z), [node for node in order if node in hosts]
    centres, most = [seen[int(k * (5**0.5 - 1) / 2 % 1 * len(seen))] for k in range(1, 7)], 0.4 * (M + 1)

    def usage(radius):
        """The larger of the two effective dimensions, and the sum of u, each as a mean over the regions."""
        tapers = gaspari_cohn(paths[centres] / radius)
        states = np.array([np.linalg.eigvalsh((Z * taper) @ Z.T) for taper in tapers])
        used = 1 - 1 / (1 + np.array([np.linalg.eigvalsh((Y.T * taper[hosts]) @ Y) for taper in tapers]))
        dimensions = [np.mean(each.sum(axis=1) ** 2 / (each**2).sum(axis=1)) for each in (states, used)]
        return max(dimensions), used.sum(axis=1).mean()

    radii = [np.inf, *(2**0.5 * 2 ** (np.arange(24, -1, -1) / 4))]  # from the length of the median path's step
    radius = next((each for each in radii if usage(each)[0] < most), radii[-1])
    r = heavy_tails((Z**4).sum(axis=0).mean(), M)
    share = 0.75 * max(1 - (usage(radius)[1] / (0.47 * most)) ** 2, 0) * min(1.5 / r, 1) ** 2
    return radius, share * (share >= 0.15)


def localisation(paths, order, radius):
    """The matrix L, as a sum over overlapping regions."""
    centres = []
    for node in order:
        if not any(paths[node, centre] <= 0.6 * radius for centre in centres):
            centres.append(node)
    weights = np.maximum(1 - (paths[:, centres] / (1.05 * radius)) ** 2, 0) ** 1.5
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights @ weights.T
