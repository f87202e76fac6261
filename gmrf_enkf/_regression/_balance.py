"""How variables relate: the part of each that the values, slopes and curvatures of the others explain.

The state's anomalies are x = (I + B) r. One stencil of B serves a whole variable, or a patch of it, so even a few
members determine it well. The residuals r are then nearly independent fields, as the sparse model likes them.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, offsets_of, ranges, rows_of, scaled_rows
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._differences import PATCH, differences, patches
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.linalg._csr import Csr

_MOST_TERMS = 14  # A judgement: a plane has six terms, so this is over two variables' worth.
_MOST_SOURCES = 8  # variables that one may depend on. A judgement: more than a model has at one place, as a rule.
_SAMPLED_PATCHES = 16  # that the terms are chosen on. A judgement: about a thousand nodes.
_FOLDS = 5  # of the members, as is usual in cross-validation
_GAIN = 0.02  # the part of the held-out error that each term must remove. A judgement.
_PATCH_TERMS = 5  # Fitting by patches must remove as much as this many terms. A judgement.
_POOLED = 0.1  # the weight of the whole variable in a patch's fit, where an average patch has 1. A judgement.
_FEWEST_FOR_PATCHES = 8  # members. A judgement: with fewer, the folds cannot tell a local fit from noise.
_LARGEST = 10.0  # times the usual spread, up to which a node counts in full. Measured: 5 and 15 are within 2%.
_EXACT = 1e-6  # A residual that is this small beside its node's spread is rounding.


class Balance(NamedTuple):
    """The balance x = (I + B) r. `matrix` is B, and `residuals` holds r in the shape (members, nodes).

    `varying` marks the nodes at which r has spread. It has none where the balance is exact.
    """

    matrix: sp.csr_array
    residuals: Floats
    varying: Bools

    def inverse_rows(self, nodes: Ints) -> sp.csr_array:
        """Return these rows of (I + B)⁻¹, which turn a state into its residuals."""
        term = rows = sp.eye_array(len(self.varying), format="csr")[nodes]
        while term.nnz:  # The inverse is a finite series, since each variable depends only on earlier ones.
            term = -term @ self.matrix
            rows = rows + term
        return sp.csr_array(rows)


def learn_balance(state: Variables, members: Floats, varying: Bools, fitted: Bools) -> Balance | None:
    """Regress each variable on the residuals of the smoother ones. Return None if no variable explains another.

    `members` has the shape (members, nodes). Only the nodes that are marked as `fitted` choose the stencils.
    """
    residuals = (members - members.mean(axis=0)) * varying
    units = np.ones(len(state))
    names = [name for name in state.fields if varying[state.spans[name]].any()]
    for span in map(state.span, names):
        units[span] = np.ptp(residuals[:, span])
    residuals = np.ascontiguousarray((residuals / units).T)
    varying = varying.copy()
    # What is derived from another variable is rougher than it, whether by differences or by noise.
    names.sort(key=lambda name: (state.depth(name), _roughness(state, name, residuals)))
    blocks = []
    shortlist = _Shortlist(state, residuals)
    for position, name in enumerate(names[1:], 1):
        span = state.spans[name]
        # No one stencil serves pipes of all sizes. Measured: one between a network's nodes and edges costs 5%.
        earlier = [other for other in names[:position] if state.incidence(name, other) is None]
        if not (sources := [_source(state, name, other, varying[span]) for other in shortlist.of(name, earlier)]):
            continue
        if (
            rows := _regress(sources, residuals, residuals[span], patches(state.fields[name]), fitted[span])
        ) is not None:
            before = np.square(residuals[span]).sum(axis=1)
            explained = rows @ residuals
            # A node at which the stencil would add far more than all there is to explain does not follow it.
            if (unlike := np.square(explained).sum(axis=1) > _LARGEST**2 * before).any():
                rows = scaled_rows(rows, 1.0 * ~unlike).copy()
                rows.eliminate_zeros()
                explained[unlike] = 0
            residuals[span] -= explained
            varying[span] &= np.square(residuals[span]).sum(axis=1) > _EXACT**2 * before
            residuals[span] *= varying[span, None]
            blocks += [(rows.data, span.start + rows_of(rows.indptr), rows.indices)] * (rows.nnz > 0)
    if not blocks:
        return None
    entries, targets, columns = map(np.concatenate, zip(*blocks, strict=True))
    matrix = sp.csr_array((entries * (units[targets] / units[columns]), (targets, columns)), shape=(len(state),) * 2)
    return Balance(matrix, residuals.T * units, varying)


def _roughness(state: Variables, name: Hashable, anomalies: Floats) -> float:
    """Return a variable's mean squared step along an edge, over its mean squared anomaly."""
    values = anomalies[state.spans[name]]
    tails, heads = state.fields[name].edges()
    every = 1 + len(tails) // 10_000
    changes = np.square(values[tails[::every]] - values[heads[::every]]).sum(axis=1)
    squares = np.einsum("im,im->i", values, values)
    change, square = (each @ _weights_of_rows(each[:, None]) ** 2 / max(len(each), 1) for each in (changes, squares))
    return round(float(change / square), 9)


def _weights_of_rows(squares: Floats) -> Floats:
    """Return a weight for each row of a table of sums of squares, under which no few rows outweigh all the others.

    The weight is 1, unless one of the row's entries has a root above _LARGEST times the median in its column.
    """
    if len(squares) == 0:
        return np.ones(0)
    ordered = np.sort(squares, axis=0)
    middle = np.minimum((len(squares) + (ordered == 0).sum(axis=0)) // 2, len(squares) - 1)  # of the positive entries
    medians = ordered[middle, np.arange(squares.shape[1])]
    return np.maximum((squares / (_LARGEST**2 * medians + 1e-300)).max(axis=1), 1) ** -0.5


class _Source(NamedTuple):
    """A variable that may explain another. It lies in the columns `span`, and `differences` stacks its stencils.

    Each term is one stencil, whose rows start at its entry of `firsts`. It is evaluated at `hosts`, which holds this
    variable's node nearest to each node of the target, and is 0 where that is −1.
    """

    differences: Csr
    span: slice
    hosts: Ints
    firsts: Ints

    def at(self, nodes: Ints, residuals: Floats, out: Floats, first: int) -> None:
        """Add the terms at these nodes of the target to out[node, first + term, member]. The node −1 is skipped."""
        hosts = np.where(nodes >= 0, self.hosts[nodes], -1)
        _apply_stencils(self.differences, self.firsts, hosts, residuals[self.span], out, first)

    def weighted(self, weights: Floats) -> tuple[Floats, Ints, Ints]:
        """Return the entries, rows and columns in B of the terms, which have a row of `weights` for each node."""
        start, columns, entries = self.differences
        nodes, terms = np.nonzero(weights * (self.hosts >= 0)[:, None])
        stencils = self.hosts[nodes] + self.firsts[terms]
        lengths = start[stencils + 1] - start[stencils]
        found = ranges(start[stencils], lengths)
        return (
            entries[found] * weights[nodes, terms].repeat(lengths),
            nodes.repeat(lengths),
            columns[found] + self.span.start,
        )


@kernel
def _apply_stencils(differences: Csr, firsts: Ints, hosts: Ints, field: Floats, out: Floats, first: int) -> None:
    """Add the row firsts[term] + hosts[node] of `differences`, times the field, to out[node, first + term]."""
    start, columns, entries = differences
    for node, host in enumerate(hosts):
        for term in range(len(firsts) if host >= 0 else 0):
            total = out[node, first + term]
            for p in range(start[firsts[term] + host], start[firsts[term] + host + 1]):
                entry, values = entries[p], field[columns[p]]
                for member in range(len(total)):
                    total[member] += entry * values[member]


def _source(state: Variables, name: Hashable, other: Hashable, varying: Bools | bool) -> _Source:
    """Return the variable `other` as a source for the variable `name`, with all its terms."""
    part = state.fields[other]
    matrices = differences(part)
    stacked = part.memo.get("stacked differences", lambda: sp.vstack(matrices, "csr"))
    hosts = np.where(varying, state.anchors(name, other), -1).astype(np.int64)
    return _Source(
        (*index_arrays(stacked), stacked.data), state.spans[other], hosts, len(part) * np.arange(len(matrices))
    )


def _terms(sources: list[_Source], nodes: Ints, residuals: Floats, spare: int = 0) -> Floats:
    """Evaluate all terms at these nodes of the target, in the shape (nodes, terms + `spare` zeros, members)."""
    firsts = offsets_of(np.array([len(source.firsts) for source in sources])).tolist()
    found = np.zeros((len(nodes), firsts[-1] + spare, residuals.shape[1]))
    for source, first in zip(sources, firsts, strict=False):
        source.at(nodes, residuals, found, first)
    return found


class _Shortlist:
    """A choice, among many variables, of the few whose terms correlate best with a target. It keeps the cost linear."""

    def __init__(self, state: Variables, residuals: Floats) -> None:
        self._state = state
        self._residuals = residuals
        self._terms: dict[tuple[object, Hashable], Floats] = {}

    def of(self, name: Hashable, earlier: list[Hashable]) -> list[Hashable]:
        """Return the `earlier` variables that the variable `name` is to be regressed on."""
        if len(earlier) <= _MOST_SOURCES:
            return earlier
        part = self._state.fields[name]
        nodes = np.unique(np.linspace(0, len(part) - 1, PATCH).astype(int))
        for other in earlier:
            if (part, other) not in self._terms:
                terms = np.hstack([*_terms([_source(self._state, name, other, True)], nodes, self._residuals)])
                self._terms[part, other] = terms / (np.linalg.norm(terms, axis=1, keepdims=True) + 1e-300)
        target = self._residuals[self._state.spans[name]][nodes].ravel()
        merits = [np.abs(self._terms[part, other].dot(target)).max() for other in earlier]
        return [earlier[number] for number in np.sort(np.argsort(merits)[-_MOST_SOURCES:])]


def _regress(
    sources: list[_Source], residuals: Floats, target: Floats, groups: Ints, fitted: Bools
) -> sp.csr_array | None:
    """Return the rows of B for one variable, whose nodes lie in the patches `groups`, or None if no term helps."""

    def table(sources: list[_Source], groups: Ints) -> Floats:
        """Return the terms and then the target, in the shape (patches, terms + 1, nodes, members)."""
        nodes = np.where(fitted[groups], groups, -1).ravel()
        found = _terms(sources, nodes, residuals, spare=1)
        found[:, -1] = target[nodes] * (nodes >= 0)[:, None]
        weights = _weights_of_rows(np.einsum("itm,itm->it", found, found))
        found[weights < 1] *= weights[weights < 1, None, None]
        return found.reshape(*groups.shape, *found.shape[1:]).transpose(0, 2, 1, 3)

    alive = groups[np.where(groups >= 0, (fitted & target.any(axis=1))[groups], False).any(axis=1)]
    if len(alive) == 0:
        return None
    sample = table(sources, alive[np.unique(np.linspace(0, len(alive) - 1, _SAMPLED_PATCHES).astype(int))])
    members = np.argsort(np.square(target).sum(axis=0))  # So the members' order does not set the folds.
    folds = min(_FOLDS, len(members))
    chosen, local = _choose(
        np.array([_grams(sample[..., members[fold::folds]]) for fold in range(folds)]), len(members)
    )
    if not chosen:
        return None
    firsts = offsets_of(np.array([len(source.firsts) for source in sources]))
    kept = np.split(np.bincount(chosen, minlength=firsts[-1]), firsts[1:-1])
    sources = [
        source._replace(firsts=source.firsts[own > 0]) for source, own in zip(sources, kept, strict=True) if own.any()
    ]
    grams = np.concatenate([_grams(table(sources, groups[first:stop])) for first, stop in spans(len(groups), 64)])
    weights = np.zeros((len(target) + 1, len(chosen)))
    weights[groups] = _weights(grams, local)[:, None, :, -1]
    parts = np.hsplit(weights[:-1], np.cumsum([len(source.firsts) for source in sources])[:-1])
    entries, *where = map(np.concatenate, zip(*map(_Source.weighted, sources, parts), strict=True))
    rows = sp.csr_array((entries, where), shape=(len(target), len(residuals)))
    rows.eliminate_zeros()
    return rows


def _grams(table: Floats) -> Floats:
    """Return each patch's matrix of sums of products, over its nodes and the members."""
    flat = table.reshape(*table.shape[:2], -1)
    return flat @ flat.transpose(0, 2, 1)


def _weights(grams: Floats, local: bool) -> Floats:
    """Regress the last term on the others, for each patch. `grams` has the shape (..., patches, terms, terms).

    Column k holds the one on the first k + 1. With L Lᵀ their Gram matrix, it sums the first columns of L⁻ᵀ diag(L⁻¹g).
    """
    pooled = grams.mean(axis=-3, keepdims=True)
    grams = grams + _POOLED * pooled if local else pooled
    ridge = (1e-12 * grams[..., :-1, :-1] + 1e-200) * np.eye(grams.shape[-1] - 1)
    inverse = np.linalg.inv(np.linalg.cholesky(grams[..., :-1, :-1] + ridge))
    return np.cumsum((inverse * (inverse @ grams[..., :-1, -1:])).swapaxes(-1, -2), axis=-1)


def _choose(grams: Floats, members: int) -> tuple[list[int], bool]:
    """Choose the terms, and whether to fit them by patches, that give the least error on held-out members.

    `grams` has the shape (folds, patches, terms + 1, terms + 1).
    """
    total = grams[..., -1, -1].sum()
    best: tuple[float, list[int], bool] = (total, [], False)
    for local in (False, True)[: 1 + (members >= _FEWEST_FOR_PATCHES)]:
        held = grams if local else grams.sum(axis=1, keepdims=True)
        if not (ranked := _forward(held.sum(axis=0)).tolist()):
            continue
        held = held[..., [*ranked, -1], :][..., [*ranked, -1]]
        weights = _weights(np.tensordot(1 - np.eye(len(held)), held, 1), local)
        weights = np.concatenate([weights, -np.ones_like(weights[..., :1, :])], axis=-2)
        errors = np.maximum((weights * (held @ weights)).sum(axis=(0, 1, 2)), _EXACT**2 * total)
        errors *= (1 + _GAIN) ** (np.arange(1, len(ranked) + 1) + _PATCH_TERMS * local)
        if errors.min() < best[0]:
            best = errors.min(), ranked[: errors.argmin() + 1], local
    return best[1:]


@kernel
def _forward(grams: Floats) -> Ints:
    """Rank the terms by forward selection: each adds most to those before it, summed over these Gram matrices.

    `grams` has the shape (patches, terms + 1, terms + 1). Each chosen term is swept out of it.
    """
    count, size = grams.shape[:2]
    least = np.empty((count, size))  # What is left of a term's sum of squares below this is rounding.
    for patch, term in np.ndindex(count, size):
        least[patch, term] = 1e-9 * grams[patch, term, term] + 1e-300
    ranked = np.empty(_MOST_TERMS, np.int64)
    for rank in range(_MOST_TERMS):
        most = 0.0
        for term in range(size - 1):
            gain = 0.0
            for patch in range(count):
                if grams[patch, term, term] > least[patch, term]:
                    gain += grams[patch, term, -1] ** 2 / grams[patch, term, term]
            if gain > most:
                most, ranked[rank] = gain, term
        if most == 0:
            return ranked[:rank]
        for patch in range(count):
            if grams[patch, ranked[rank], ranked[rank]] > least[patch, ranked[rank]]:
                _sweep(grams[patch], ranked[rank])
    return ranked


@kernel
def _sweep(gram: Floats, term: int) -> None:
    """Turn a Gram matrix into that of the residuals of a regression on one of its terms."""
    row = gram[term].copy()
    for i in range(len(row)):
        weight = row[i] / row[term]
        for j in range(len(row)):
            gram[i, j] -= weight * row[j]
