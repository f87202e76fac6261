"""The adaptive prior: the conjugate form, with settings learnt from the ensemble."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple
import os

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Floats, Ints, inverse_of
from gmrf_enkf._threads import checkpoint, thread_map
from gmrf_enkf.gaussian import _families
from gmrf_enkf.gaussian._priors import by_rows
from gmrf_enkf.gaussian._regressions import Regressions
from gmrf_enkf.gaussian._tables import Layout
from gmrf_enkf.graphs._graph import Graph, on_unit_sphere
from gmrf_enkf.graphs._lattice import Lattice
from gmrf_enkf.graphs._neighbourhood import Neighbourhood
from gmrf_enkf.linalg import _lanes

_FIRST_LEVEL, _GROWTH, _SAMPLE = 32, 4, 200
_POLYNOMIALS = np.array(
    [[1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [1, 1, 1 / 3, 0, 0], [1, 1, 2 / 5, 1 / 15, 0], [1, 1, 3 / 7, 2 / 21, 1 / 105]]
)
OPT = {"nugget": 0, "ridge": 0, "shear": 0, "kmax": 8.0, "fam": "kd"}


class Level(NamedTuple):
    first: int
    stop: int
    family: str
    settings: dict
    log_likelihood: float


@dataclass(frozen=True)
class AdaptivePrior:
    def fit(self, neighbourhood: Neighbourhood, ensemble: ArrayLike) -> Regressions:
        data, (start, parents, order) = by_rows(neighbourhood, ensemble), neighbourhood._rows()
        places = inverse_of(order)
        offset = data.mean(axis=1)
        data -= offset[:, None]
        scale = np.sqrt(np.einsum("ij,ij->i", data, data) / (data.shape[1] - 1))
        scale[scale == 0] = 1
        data /= scale[:, None]
        points, axes = _embedding(neighbourhood.graph)
        points = np.ascontiguousarray(points[order])
        sequence = places[neighbourhood._dag.order]
        counts = np.diff(start)
        cuts = [0]
        edge = _FIRST_LEVEL
        while 2 * edge <= len(order):
            cuts.append(edge); edge *= _GROWTH
        cuts.append(len(order))

        def learn(span):
            rows = sequence[span[0]:span[1]]
            rows = rows[counts[rows] > 0] if counts[rows].any() else rows
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLE).astype(int))]
            layout = Layout(start, parents, rows)
            grams = _lanes.zeros(layout.offsets[-1])
            for g in range(len(layout.rows)):
                f = layout.families[layout.first[g]:layout.first[g + 1]].T
                X = data[f] * (f >= 0)[..., None]; X[:, 0] = 1
                i, j = np.tril_indices(f.shape[1])
                grams[layout.offsets[g]:layout.offsets[g + 1]] = (X @ X.transpose(0, 2, 1))[:, i, j].T
            terms = np.empty((3, len(layout.rows), 8))
            D = points.shape[1]; A = axes.max(initial=-1) + 1
            ranks = np.arange(1, counts.max() + 2)
            step = [4]
            def evidence(v):
                _families.regression_terms(grams, layout.offsets, layout.families, layout.first, points, np.repeat(v[:, None], 8, 1), terms)
                value, step[0], nu, s = _families.best_variance_prior(terms, len(rows), data.shape[1] - 1, step[0])
                return value, nu, s
            def decay(x):
                v = np.zeros(8 + D * D + len(ranks)); v[0] = 1e-6
                v[8 + D * D:] = np.exp(x[0]) * (ranks / 4) ** x[1]
                return v
            if D:
                unit = np.median(np.linalg.norm(points[rows] - points[layout.families[layout.first[:-1] + 1].ravel()[:len(rows)]], axis=1)) or 1.0
            def kern(x):
                v = np.zeros(8 + D * D + len(ranks)); v[0] = np.exp(x[0])
                v[1] = 1 - np.exp(x[3])
                i = min(int(x[2]), 3); f = x[2] - i
                v[3:8] = (1 - f) * _POLYNOMIALS[i] + f * _POLYNOMIALS[i + 1]
                r = np.append(0, x[7:]); r -= r.mean()
                T = np.diag(np.exp(-x[1] - r[axes] / 2)) * (1+2 * x[2]) / unit
                if D == 2: T[0, 1] = x[6] * T[1,1] / 2
                v[8:8 + D * D] = T.ravel()
                v[8 + D * D:] = v[0] * np.exp(x[4]) * (ranks / 4) ** x[5] * OPT["ridge"]
                return v
            out = []
            fams = [("decay", decay, [0, 2], [-14, 0], [10, 8])] if "d" in OPT["fam"] or not D else []
            if D and "k" in OPT["fam"]:
                N = np.log(1e-5); R = OPT["ridge"]; S = OPT["shear"]
                fams.append(("kernel", kern, [2, 1.5, 1, N + 5 * OPT["nugget"], -4, 2, 0] + [0] * (A - 1), [-3, -3, 0, N - 4 * OPT["nugget"], -4 - 12 * R, 2 - 2 * R, -8 * S] + [-12] * (A - 1), [OPT["kmax"], 8, 3.5, -0.1 if OPT["nugget"] else N, -4 + 12 * R, 2 + 6 * R, 8 * S] + [12] * (A - 1)))
            for name, f, x0, lo, hi in fams:
                x0 = np.array(x0, float)
                x = climb(lambda x: evidence(f(x))[0] - ((x - x0) ** 2).sum() / 32, x0, np.array(lo), np.array(hi))
                v = f(x); value, nu, s = evidence(v); v[2] = nu * s
                out.append((value, name, v, nu, x, s))
            return max(out, key=lambda o: o[0])

        found = thread_map(learn, list(pairwise(cuts)))
        levels = np.empty(len(order), np.int64); levels[sequence] = np.repeat(np.arange(len(found)), np.diff(cuts))
        S = _Learnt(points, np.array([f[2] for f in found]), levels, np.array([(f[3] - 1) / 2 for f in found])[levels])
        return Regressions(neighbourhood, data, offset[places], scale[places], S, tuple((f[1], round(f[0]), round(f[3]), f[4].round(1).tolist(), round(f[5], 3)) for f in found))


def climb(f, x, lo, hi):
    best, step, seen = f(x), 1.0, {}
    while step > 0.2:
        origin = x
        for i in range(len(x)):
            for sign in (1, -1):
                y = x.copy(); y[i] = min(max(y[i] + sign * step, lo[i]), hi[i])
                if y[i] != x[i] and (v := f(y)) > best + 1e-2:
                    x, best = y, v; break
        if x is origin:
            step /= 2
        else:
            d = x - origin
            while (v := f(y := np.clip(x + d, lo, hi))) > best + 1e-2:
                x, best = y, v
    return x


class _Learnt(NamedTuple):
    points: Floats
    by_level: Floats
    levels: Ints
    alpha: Floats

    def tables(self, layout: Layout) -> Floats:
        tables = _lanes.zeros(layout.offsets[-1])
        arrays = layout.offsets, layout.families, layout.first
        _families.fill_tables(tables, *arrays, self.points, self.by_level, self.levels[layout.rows])
        return tables


def _embedding(graph: Graph) -> tuple[Floats, Ints]:
    if graph.coordinates is None:
        return np.zeros((len(graph), 0)), np.zeros(0, np.int64)
    if graph.spherical:
        return on_unit_sphere(graph.coordinates), np.array([0, 0, 1])
    columns, axes = [], []
    for axis, values in enumerate(graph.coordinates.T):
        if isinstance(graph, Lattice) and graph.periodic[axis]:
            radius = graph.shape[axis] * graph.spacing[axis] / (2 * np.pi)
            columns += [radius * np.cos(values / radius), radius * np.sin(values / radius)]
        else:
            columns.append(values)
        axes += [axis] * (len(columns) - len(axes))
    return np.column_stack(columns), np.array(axes)
