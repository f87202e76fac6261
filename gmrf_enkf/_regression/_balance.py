"""How variables relate: the part of each that the values, slopes and curvatures of the others explain.

The state's deviations are x = (I + B) r. One stencil of B serves a whole variable, or a patch of it, so even a few
members determine it well. The residuals r are then nearly independent fields, as the sparse model likes them.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._operators._differences import differences, patches

_MOST_TERMS = 14  # A judgement: a plane has six terms, so this is over two variables' worth.
_SAMPLED_PATCHES = 16  # that the terms are chosen on. A judgement: about a thousand nodes.
_FOLDS = 5  # of the members, as is usual in cross-validation
_GAIN = 0.02  # the part of the held-out error that each term must remove. A judgement.
_PATCH_TERMS = 5  # Fitting by patches must remove as much as this many terms. A judgement.
_POOLED = 0.1  # the weight of the whole variable in a patch's fit, where an average patch has 1. A judgement.
_FEWEST_FOR_PATCHES = 8  # members. A judgement: with fewer, the folds cannot tell a local fit from noise.
_EXACT = 1e-6  # A residual that is this small beside its node's spread is rounding.


class Balance(NamedTuple):
    """B, the members' residuals r, and the nodes at which those vary."""

    matrix: sp.csr_array
    residuals: Floats
    varying: Bools

    def inverse_rows(self, nodes: Ints) -> sp.csr_array:
        """These rows of (I + B)⁻¹, which give a state's residuals."""
        term = rows = sp.eye_array(len(self.varying), format="csr")[nodes]
        while term.nnz:  # The inverse is a finite series, since each variable depends only on earlier ones.
            term = -term @ self.matrix
            rows = rows + term
        return sp.csr_array(rows)


def learn_balance(state: Variables, members: Floats, varying: Bools, fitted: Bools) -> Balance | None:
    """None if no variable explains another. Only the nodes that are `fitted` choose the stencils."""
    residuals = (members - members.mean(axis=0)) * varying
    units = np.ones(len(state))
    names = [name for name in state.fields if varying[state.spans[name]].any()]
    for span in map(state.span, names):
        units[span] = np.ptp(residuals[:, span])
    residuals = np.ascontiguousarray((residuals / units).T)
    varying = varying.copy()
    # What is derived from another variable is rougher than it, whether by differences or by noise.
    names.sort(key=lambda name: (state.depth(name), _roughness(state, name, residuals)))
    matrix = sp.csr_array((len(state),) * 2)
    for place, name in enumerate(names[1:], 1):
        span = state.spans[name]
        terms = [term for source in names[:place] for term in _terms(state, name, source, varying[span])]
        if (rows := _regress(terms, residuals, residuals[span], patches(state.fields[name]), fitted[span])) is not None:
            before = np.square(residuals[span]).sum(axis=1)
            residuals[span] -= rows @ residuals
            varying[span] &= np.square(residuals[span]).sum(axis=1) > _EXACT**2 * before
            residuals[span] *= varying[span, None]
            matrix += sp.eye_array(len(state), len(before), k=-span.start) @ rows
    if matrix.nnz == 0:
        return None
    return Balance(
        sp.csr_array(sp.diags_array(units) @ matrix @ sp.diags_array(1 / units)), residuals.T * units, varying
    )


def _roughness(state: Variables, name: Hashable, deviations: Floats) -> float:
    values, (tails, heads) = deviations[state.spans[name]], state.fields[name].edges()
    every = 1 + len(tails) // 10_000
    change = np.square(values[tails[::every]] - values[heads[::every]]).sum() / max(len(tails[::every]), 1)
    return round(float(change / np.square(values).sum() * len(values)), 9)


class _Term(NamedTuple):
    """A difference of the variable in the columns `span`, taken at `hosts`. Where that is −1 it is 0."""

    difference: sp.csr_array
    span: slice
    hosts: Ints

    def rows(self, nodes: Ints, columns: int) -> sp.csr_array:
        hosts = np.where(nodes >= 0, self.hosts[nodes], -1)
        own = self.difference[hosts]
        data = own.data * np.repeat(hosts >= 0, np.diff(own.indptr))
        return sp.csr_array((data, own.indices + self.span.start, own.indptr), shape=(len(nodes), columns))


def _terms(state: Variables, name: Hashable, source: Hashable, varying: Bools) -> list[_Term]:
    hosts = np.where(varying, state.anchors(name, source), -1)
    return [_Term(matrix, state.spans[source], hosts) for matrix in differences(state.fields[source])]


def _regress(terms: list[_Term], sources: Floats, target: Floats, groups: Ints, fitted: Bools) -> sp.csr_array | None:
    """The rows of B for one variable, whose nodes lie in the patches `groups`."""

    def table(terms: list[_Term], groups: Ints) -> Floats:
        """The terms and then the target, of the shape (patches, nodes, members, terms + 1)."""
        nodes = np.where(fitted[groups], groups, -1).ravel()
        columns = [*(term.rows(nodes, len(sources)) @ sources for term in terms), target[nodes] * (nodes >= 0)[:, None]]
        return np.stack(columns, axis=-1).reshape(*groups.shape, -1, len(columns))

    alive = groups[np.where(groups >= 0, (fitted & target.any(axis=1))[groups], False).any(axis=1)]
    if len(alive) == 0:
        return None
    sample = table(terms, alive[np.unique(np.linspace(0, len(alive) - 1, _SAMPLED_PATCHES).astype(int))])
    sample = sample[:, :, np.argsort(np.square(target).sum(axis=0))]  # So the members' order does not set the folds.
    folds = min(_FOLDS, target.shape[1])
    chosen, local = _choose(np.array([_grams(sample[:, :, fold::folds]) for fold in range(folds)]), target.shape[1])
    if not chosen:
        return None
    terms = [terms[number] for number in chosen]
    grams = np.concatenate([_grams(table(terms, groups[first:stop])) for first, stop in spans(len(groups), 64)])
    weights = np.zeros((len(target) + 1, len(terms)))
    weights[groups] = _weights(grams, local)[:, None]
    nodes = np.arange(len(target))
    parts = (
        sp.diags_array(weight[:-1]) @ term.rows(nodes, len(sources))
        for weight, term in zip(weights.T, terms, strict=True)
    )
    return sp.csr_array(sum(parts, sp.csr_array((len(target), len(sources)))))


def _grams(table: Floats) -> Floats:
    flat = table.reshape(len(table), -1, table.shape[-1])
    return flat.transpose(0, 2, 1) @ flat


def _weights(grams: Floats, local: bool) -> Floats:
    """The regression of the last variable on the others, for each patch along the axis before the matrices'."""
    pooled = grams.mean(axis=-3, keepdims=True)
    grams = grams + _POOLED * pooled if local else np.broadcast_to(pooled, grams.shape)
    ridge = (1e-12 * grams[..., :-1, :-1] + 1e-300) * np.eye(grams.shape[-1] - 1)
    return np.linalg.solve(grams[..., :-1, :-1] + ridge, grams[..., :-1, -1:])[..., 0]


def _choose(grams: Floats, members: int) -> tuple[list[int], bool]:
    """The terms, and whether to fit them by patches, with the least error on members that are held out.

    `grams` has the shape (folds, patches, terms + 1, terms + 1).
    """
    whole, total = grams.sum(axis=0), grams[..., -1, -1].sum()
    best: tuple[float, list[int], bool] = (total, [], False)
    for local in (False, True)[: 1 + (members >= _FEWEST_FOR_PATCHES)]:
        ranked = _forward(whole if local else whole.sum(axis=0, keepdims=True))
        for count in range(1, len(ranked) + 1):
            kept = [*ranked[:count], -1]
            held = grams[..., kept, :][..., kept]
            weights = _weights(held.sum(axis=0) - held, local)
            weights = np.concatenate([weights, -np.ones((*weights.shape[:-1], 1))], axis=-1)
            error = max(np.einsum("fpi,fpij,fpj->", weights, held, weights), _EXACT**2 * total)
            if (error := error * (1 + _GAIN) ** (count + _PATCH_TERMS * local)) < best[0]:
                best = error, ranked[:count], local
    return best[1:]


def _forward(grams: Floats) -> list[int]:
    """The terms in the order in which each adds most to those before it, summed over these Gram matrices."""
    grams, ranked = grams.copy(), list[int]()
    least = 1e-9 * np.einsum("pii->pi", grams)[:, :-1] + 1e-300
    while len(ranked) < _MOST_TERMS:
        left = np.einsum("pii->pi", grams)[:, :-1]
        inverses = (left > least) / np.maximum(left, least)
        gains = (grams[:, :-1, -1] ** 2 * inverses).sum(axis=0)
        if not gains.max() > 0:
            break
        ranked.append(term := int(gains.argmax()))
        grams -= grams[:, :, term, None] * grams[:, None, term] * inverses[:, term, None, None]
    return ranked
