"""A Matérn field of variance 1, given noisy values at some points: exactly for few points, or else by Vecchia's method.

`DenseField` and `LatentField` answer the same questions. With K as the field's covariance at the samples and N as their
noise's, C = K + N is the values' covariance.

`LatentField` puts Vecchia's approximation on the noise-free field, at the samples and the targets together. Its
precision is Q = GᵀG, where G has a row for each point's regression on its parents. With R = N⁻¹ at the samples and 0 at
the targets, the posterior's precision is Q + R. Its incomplete Cholesky factor, on the pattern of G and computed from
the last point to the first, is nearly exact as a rule (Schäfer, Katzfuss and Owhadi, "Sparse Cholesky factorization by
Kullback-Leibler minimization", 2021). So the posterior is again one regression on the same parents for each point. That
gives its variances, draws and determinant, and preconditions the solves for its mean.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, inverse_of, offsets_of, ranges, scaled_rows
from gmrf_enkf._domains._domain import without_edges
from gmrf_enkf._parents._dag import Dag, list_ancestors
from gmrf_enkf._runtime._compile import kernel, span
from gmrf_enkf._runtime._threads import checkpoint, spans, thread_map
from gmrf_enkf.errors import ConvergenceError
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._matern_table import LEAST_NUGGET, Process, between, regressions
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._csr import Triangular, backward, every_row, solve_forward, variances_at
from gmrf_enkf.linalg._lanes import WIDTH, load, store

_AT_ONCE = 2**21  # correlations between targets and samples that are held together
# The share of the usual noise that counts as part of the field, so that a smooth field's regressions are well posed.
# Measured: 1e-3 is as accurate, and 1e-2 can double the error of the standard deviations.
_JITTER = 1e-4
# The `defect` up to which the incomplete factor serves. Measured on smoothnesses from 0.5 to 5, at even and clustered
# places: below it the factor adds under 3% to a standard deviation's error, and beyond 1 it is useless.
_SOUND = 0.15
_USELESS = 1.0
MODERATE_POINTS = 50_000  # up to which the complete factor takes only seconds, and so replaces one that is not sound
_TOLERANCE = 1e-10  # of a mean's error e, in eᵀ(Q + R)e, for values of size 1
_STEPS = 200  # the most steps of conjugate gradients. A judgement: a sound factor gains a digit in each.
_ROUNDING = 1e-26  # the share of a solve's first squared residual that rounding may leave
_FAINT = 1e-4  # a weight below which an ancestor is not followed. Measured: no standard deviation changes by 0.1%.


class Kriged(NamedTuple):
    """The kriging of data D, with a row for each sample: C⁻¹D, DᵀC⁻¹D, and the posterior means at the targets."""

    solved: Floats
    gram: Floats
    means: Floats


class DenseField:
    """The exact posterior, by a dense Cholesky factor of C. It raises `LinAlgError` if rounding defeats that."""

    def __init__(self, samples: Process, targets: Floats) -> None:
        self._samples, self._targets = samples, targets
        C = between(samples.table, samples.points, samples.points)
        C[np.diag_indices_from(C)] += samples.nuggets
        self._root = scipy.linalg.cholesky(C.T, lower=True, overwrite_a=True, check_finite=False)

    def logdet(self) -> float:
        """Return log det C."""
        return 2 * float(np.log(self._root.diagonal()).sum())

    def kriged(self, data: Floats) -> Kriged:
        """Krige each column of the data."""
        whitened = self._whiten(data)
        solved = scipy.linalg.solve_triangular(self._root, whitened, lower=True, trans="T", check_finite=False)
        return Kriged(solved, whitened.T @ whitened, self._by_blocks(lambda block: block @ solved))

    def precisions(self) -> Floats:
        """Return the diagonal of C⁻¹."""
        return np.square(scipy.linalg.lapack.dtrtri(self._root, lower=True)[0]).sum(axis=0)

    def variances(self) -> Floats:
        """Return the posterior variance at each target."""
        return np.maximum(1 - self._by_blocks(lambda block: np.square(self._whiten(block.T)).sum(axis=0)), 0)

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the field's deviations from its posterior mean, in the shape (count, targets)."""
        explained = self._whiten(self._by_blocks(lambda block: block).T)
        covariance = between(self._samples.table, self._targets, self._targets) - explained.T @ explained
        root, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance, LEAST_NUGGET, lower=True)
        return rng.standard_normal((count, rank)) @ np.tril(root)[inverse_of(order - 1), :rank].T

    def _whiten(self, columns: Floats) -> Floats:
        return scipy.linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)

    def _by_blocks(self, function: Callable[[Floats], Floats]) -> Floats:
        """Apply a function to blocks of the targets' correlations with the samples, and stack the results."""
        points, _, table = self._samples

        def of_span(rows: tuple[int, int]) -> Floats:
            checkpoint()
            return function(between(table, self._targets[slice(*rows)], points))

        return np.concatenate(thread_map(of_span, spans(len(self._targets), 1 + _AT_ONCE // len(points)) or [(0, 0)]))


class Parents(NamedTuple):
    """Each point's parents in CSR form, with the points renumbered as rows: parents first, and neighbours close."""

    start: Ints
    columns: Ints
    order: Ints  # the point in each row
    rows: Ints  # the row of each point

    @staticmethod
    def of(dag: Dag) -> Parents:
        """Renumber the points of a DAG."""
        count = len(dag.order)
        work, visits = np.empty((2, count), np.int32), np.zeros(count, np.int32)
        order = list_ancestors(dag.start, dag.parents, np.arange(count), visits, work)
        rows, sizes = inverse_of(order), np.diff(dag.start)[order]
        columns = rows.astype(np.int32)[dag.parents[ranges(dag.start[order], sizes)]]
        return Parents(offsets_of(sizes), columns, order, rows)


class LatentField:
    """The posterior under Vecchia's approximation. The `parents` are those of the samples followed by the targets.

    On a very smooth field with clustered samples the incomplete factor fails. A test finds that, and the complete
    sparse factor is then used. `complete` settles the choice instead, so that a search can keep to one of the two.
    """

    def __init__(self, samples: Process, targets: Floats, parents: Parents, complete: bool | None = None) -> None:
        points, nuggets, table = samples
        self._at_samples, self._at_targets = np.split(parents.rows, [len(points)])
        self._jitter = max(_JITTER * min(float(np.median(nuggets)), 1), LEAST_NUGGET)
        jitters = np.append(np.minimum(self._jitter, nuggets / 2), np.full(len(targets), self._jitter))
        self._precisions = np.zeros(len(jitters))
        self._precisions[self._at_samples] = 1 / (nuggets - jitters[: len(points)])
        everywhere = Process(np.vstack([points, targets])[parents.order], jitters[parents.order], table)
        self._prior = Triangular(*parents[:2], *regressions(everywhere, *parents[:2]))
        self._posterior = self._prior._replace(weights=np.zeros(len(parents.columns)), diagonal=self._precisions.copy())
        _absorb(self._prior, self._posterior)
        self.complete = (
            not self.defect() < (_SOUND if len(jitters) <= MODERATE_POINTS else _USELESS)
            if complete is None
            else complete
        )
        self._field = self._completely() if self.complete else None

    def defect(self) -> float:
        """Estimate the length of the longest row of V⁻ᵀ(Q + R)V⁻¹ − I, where V is the incomplete factor."""
        noise = np.random.default_rng(0).standard_normal((len(self._precisions), WIDTH))
        with np.errstate(all="ignore"):
            roots = np.sqrt(self._posterior.diagonal)[:, None]
            x, found = noise * roots, np.empty_like(noise)
            solve_forward(self._posterior, x)
            _times_precision(self._prior, self._precisions, x, found)
            backward(self._posterior, every_row(self._posterior), np.ones((1, WIDTH)), found, np.empty((1, WIDTH)))
            return float(np.sqrt(np.square(found / roots - noise).mean(axis=1).max()))

    def logdet(self) -> float:
        """Return log det C, which is log det (Q + R) − log det Q − log det R."""
        posterior = self._field.logdet() if self._field else -np.log(self._posterior.diagonal).sum()
        return float(posterior + np.log(self._prior.diagonal).sum() - np.log(self._precisions[self._at_samples]).sum())

    def kriged(self, data: Floats) -> Kriged:
        """Krige each column y of the data. Its posterior mean is μ = (Q + R)⁻¹R y, and C⁻¹y = R (y − μ).

        yᵀC⁻¹y is taken as the sum of squares μᵀQμ + (y − μ)ᵀR (y − μ), which an error in μ hardly changes.
        """
        precisions, sizes = self._precisions[self._at_samples, None], np.abs(data).max(axis=0) + 1e-300
        means, whitened = np.zeros((2, len(self._precisions), data.shape[1]))
        means[self._at_samples] = precisions * data / sizes
        for first, stop in spans(data.shape[1], WIDTH):
            pulls = means.T[first:stop]
            solved = _lanes.pack(self._field.covary(pulls)) if self._field else self._solve(_lanes.pack(pulls))
            means[:, first:stop] = solved[:, : stop - first] * sizes[first:stop]
            _whiten(self._prior, solved)
            whitened[:, first:stop] = solved[:, : stop - first] * sizes[first:stop]
        misfits = data - means[self._at_samples]
        gram = whitened.T @ whitened + misfits.T @ (precisions * misfits)
        return Kriged(precisions * misfits, gram, means[self._at_targets])

    def precisions(self) -> Floats:
        """Return the diagonal of C⁻¹, which is that of R − R (Q + R)⁻¹R."""
        precisions = self._precisions[self._at_samples]
        return precisions * (1 - precisions * self._variances(self._at_samples))

    def variances(self) -> Floats:
        """Return the posterior variance at each target."""
        return np.maximum(self._variances(self._at_targets) - self._jitter, 0)

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the field's deviations from its posterior mean, in the shape (count, targets)."""
        found, roots = np.empty((count, len(self._at_targets))), np.sqrt(np.abs(self._posterior.diagonal))
        for first, stop in spans(count, WIDTH):
            if self._field:
                found[first:stop] = self._field.sample(stop - first, rng)[:, self._at_targets]
                continue
            packed = _lanes.pack(rng.standard_normal((stop - first, len(roots))) * roots)
            solve_forward(self._posterior, packed)
            found[first:stop] = packed[self._at_targets, : stop - first].T
        return found

    def _variances(self, rows: Ints) -> Floats:
        if self._field:
            return self._field.variances()[rows]
        order = np.argsort(rows)
        return variances_at(self._posterior, rows[order], _FAINT)[inverse_of(order)]

    def _completely(self) -> Field:
        """Return the field with the mean 0 and the precision Q + R."""
        start, columns, weights, variances = self._prior
        count = len(variances)
        regressions = sp.csr_array(sp.eye_array(count) - sp.csr_array((weights, columns, start), shape=(count, count)))
        G = scaled_rows(regressions, variances**-0.5)
        precision = sp.csr_array(G.T @ G + sp.diags_array(self._precisions)).sorted_indices()
        return Field(without_edges(count), np.zeros(count), precision)

    def _solve(self, residual: Floats) -> Floats:
        """Solve (Q + R) x = residual in each lane, by conjugate gradients with the incomplete factor."""
        x, direction, work = (_lanes.zeros(len(residual)) for _ in range(3))
        rows, one, energy = every_row(self._posterior), np.ones((1, WIDTH)), np.empty((1, WIDTH))
        before = np.full((1, WIDTH), np.inf)
        for step in range(_STEPS):
            checkpoint()
            work[:] = residual
            backward(self._posterior, rows, one, work, energy)
            if step == 0:
                enough = np.maximum(_TOLERANCE, _ROUNDING * energy)
            if (energy <= enough).all():
                return x
            solve_forward(self._posterior, work)
            direction *= energy / before
            direction += work
            _times_precision(self._prior, self._precisions, direction, work)
            length = energy / (np.einsum("il,il->l", direction, work) + 1e-300)
            x += length * direction
            residual -= length * work
            before = energy + 1e-300
        raise ConvergenceError("The kriging equations could not be solved. Give a lower smoothness, or more parents.")


@kernel
def _absorb(prior: Triangular, posterior: Triangular) -> None:
    """Pass the data's information from the last row to the first, and leave the posterior's regressions.

    Until a row is reached, `posterior` holds its information: δ on the diagonal, which starts as R, and d on the edges
    to its parents. With the prior's weights w and variance 1/q, the row then gets the variance 1/(q + δ) and the
    weights w′ = (q w − d)/(q + δ). Each pair i, j of its parents gains the information wᵢ uⱼ + dᵢ w′ⱼ, where
    u = q (w − w′). A pair that is no edge is dropped, which is what makes the factor incomplete.
    """
    start, columns, weights, variances = prior
    _, _, edges, diagonal = posterior
    at_parents = np.zeros((len(variances), 2))  # u and w′ at the present row's parents, and 0 elsewhere
    for row in range(len(variances) - 1, -1, -1):
        q, information = 1 / variances[row], max(diagonal[row], 0.0)
        diagonal[row] = 1 / (q + information)
        for p in span(start[row], start[row + 1]):
            parent = np.uint32(columns[p])
            at_parents[parent, 0] = q * (information * weights[p] + edges[p]) * diagonal[row]
            at_parents[parent, 1] = (q * weights[p] - edges[p]) * diagonal[row]
        for p in span(start[row], start[row + 1]):
            parent, w, d = np.uint32(columns[p]), weights[p], edges[p]
            diagonal[parent] += w * at_parents[parent, 0] + d * at_parents[parent, 1]
            for e in span(start[parent], start[parent + 1]):
                other = np.uint32(columns[e])
                edges[e] += w * at_parents[other, 0] + d * at_parents[other, 1]
        for p in span(start[row], start[row + 1]):
            parent = np.uint32(columns[p])
            edges[p] = at_parents[parent, 1]
            at_parents[parent, 0] = at_parents[parent, 1] = 0.0


@kernel
def _times_precision(prior: Triangular, precisions: Floats, x: Floats, out: Floats) -> None:
    """Write (Q + R) x into `out`, in every lane."""
    start, columns, weights, variances = prior
    for row in range(len(variances)):
        rest = load(x, row)
        for p in span(start[row], start[row + 1]):
            rest -= weights[p] * load(x, columns[p])
        rest /= variances[row]
        store(out, row, rest + precisions[row] * load(x, row))
        for p in span(start[row], start[row + 1]):
            store(out, columns[p], load(out, columns[p]) - weights[p] * rest)


@kernel
def _whiten(prior: Triangular, x: Floats) -> None:
    """Replace x by G x, in every lane."""
    start, columns, weights, variances = prior
    for row in range(len(variances) - 1, -1, -1):
        rest = load(x, row)
        for p in span(start[row], start[row + 1]):
            rest -= weights[p] * load(x, columns[p])
        store(x, row, rest / np.sqrt(variances[row]))
