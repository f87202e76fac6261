"""Predictions as a linear function of the state around their nodes, plus a few nodes of their own.

A prediction's anomaly is A x + U c. A is what the members show beyond doubt, and c holds the principal components of
the rest at each place. So a linear operator is recovered, and a smooth history at one well takes a few nodes.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, root_sum_of_squares
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._differences import averages, differences
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._runtime._threads import spans

_OWN_VALUE = 4.0  # the F statistic that admits the value at a prediction's place: about the 5% point
_OTHER_TERM = 12.0  # the one that admits any other term: about the 0.2% point, since there are many to choose from
_NEARLY = 0.15  # the part of their variance that A may leave of most predictions. A judgement.
_EXACTLY = 0.01  # the part that it may leave of one, whatever it leaves of the others. A judgement.
_NEGLIGIBLE = 0.03  # a component's spread over the noise's, at which it adds a thousandth to the variance
_SURE = 1.5  # standard errors by which a correlation must exceed the largest that chance gives. A judgement.


class Linearised(NamedTuple):
    """The split of the predictions into A x + U c, with c of the shape (members, components) and each one's node."""

    of_state: sp.csr_array
    of_components: sp.csr_array
    components: Floats
    nodes: Ints


def linearise(
    domain: Domain, state: Floats, varying: Bools, predictions: Floats, nodes: Ints, noise: Floats
) -> Linearised:
    """Split the predictions' anomalies into a linear function of the state and a few principal components.

    `state` has the shape (members, nodes), and `predictions` the shape (members, values). `nodes` holds each
    prediction's node or −1, and `noise` the standard deviation of its observation.
    """
    state = np.ascontiguousarray(((state - state.mean(axis=0)) * varying).T)
    rest = ((predictions - predictions.mean(axis=0)) / noise).T.copy()
    nodes = nodes.copy()
    overall = _of_overall_means(domain, state, rest)
    nodes[nodes < 0] = _found_nodes(state, rest[nodes < 0])
    slopes = overall + _regress(_terms(domain, nodes), state, rest)
    kinds = domain.variable_index()
    nodes[False if kinds is None else kinds.everywhere[nodes]] = -1
    loadings, components, nodes = _compress(rest, nodes)
    return Linearised(sp.diags_array(noise) @ slopes, sp.diags_array(noise) @ loadings, components.T, nodes)


def _unit_rows(rows: Floats) -> tuple[Floats, Floats]:
    """Scale each row to the length 1, unless it is 0. Also return the lengths."""
    lengths = root_sum_of_squares(rows)
    lengths[lengths == 0] = 1.0
    return rows / lengths[:, None], lengths


def _of_overall_means(domain: Domain, state: Floats, rest: Floats) -> sp.csr_array:
    """Return the rows of A for predictions that are multiples of a variable's mean, wherever they are said to lie.

    `rest` loses what that explains, in place.
    """
    spans = list(spans_of(domain).values())
    means, lengths = _unit_rows(np.array([state[span].mean(axis=0) for span in spans]))
    along = rest @ means.T
    best = np.abs(along).argmax(axis=1)
    rows = np.arange(len(rest))
    along = along[rows, best] * (along[rows, best] ** 2 > (1 - _EXACTLY) * np.square(rest).sum(axis=1))
    rest -= along[:, None] * means[best]
    sizes = np.array([span.stop - span.start for span in spans])
    each = sp.csr_array((np.repeat(1 / (sizes * lengths), sizes), np.arange(len(state)), offsets_of(sizes)))
    return sp.csr_array(
        sp.csr_array((along[along != 0], (rows[along != 0], best[along != 0])), (len(rest), len(spans))) @ each
    )


def _found_nodes(state: Floats, predictions: Floats) -> Ints:
    """Return the node that each prediction follows more closely than any would by chance, or −1."""
    found = np.full(len(predictions), -1)
    members = state.shape[1]
    if len(predictions) and members > 4:
        standardised = _unit_rows(state)[0]
        least = np.tanh((np.sqrt(2 * np.log(len(state))) + _SURE) / np.sqrt(members - 3))
        for first, stop in spans(len(predictions), 1 + 2**22 // len(state)):
            correlations = np.abs(_unit_rows(predictions[first:stop])[0] @ standardised.T)
            found[first:stop] = np.where(correlations.max(axis=1) > least, correlations.argmax(axis=1), -1)
    return found


def _terms(domain: Domain, nodes: Ints) -> list[sp.csr_array]:
    """Return matrices with a row for each prediction: the value at its node, and each variable's local stencils.

    Global variables are terms only where there is no place. Elsewhere they are parents of the components, since a row
    that saw them would reach into every region of the covariance.
    """

    def around(part: Domain, hosts: Ints, first: int) -> list[sp.csr_array]:
        rows = [sp.csr_array(sp.diags_array(1.0 * (hosts >= 0)) @ matrix[hosts]) for matrix in differences(part)]
        rows += averages(part, hosts) if len(part) > 1 else []
        return [
            sp.csr_array((each.data, each.indices + first, each.indptr), (len(hosts), len(domain))) for each in rows
        ]

    if not isinstance(domain, Variables):
        return around(domain, nodes, 0)
    identity = sp.eye_array(len(domain), format="csr")
    unplaced = sp.diags_array(1.0 * ((nodes < 0) | domain.variable_index().everywhere[nodes]), format="csr")
    terms = [sp.csr_array(sp.diags_array(1.0 * (nodes >= 0)) @ identity[nodes])]
    for name, span in domain.spans.items():
        if name not in domain.fields:
            terms += [unplaced @ identity[np.full(len(nodes), column)] for column in range(span.start, span.stop)]
            continue
        hosts = np.full(len(nodes), -1)
        for other in domain.fields:
            inside = (nodes >= domain.spans[other].start) & (nodes < domain.spans[other].stop)
            hosts[inside] = domain.anchors(other, name)[nodes[inside] - domain.spans[other].start]
        terms += around(domain.fields[name], hosts, span.start)
    return terms


def _regress(terms: list[sp.csr_array], state: Floats, rest: Floats) -> sp.csr_array:
    """Return A, by forward selection for each prediction. `rest` loses what that explains, in place."""
    weights = np.zeros((len(rest), len(terms)))
    members = state.shape[1]
    for first, stop in spans(len(rest), 1024):
        columns, lengths = zip(*(_unit_rows(term[first:stop] @ state) for term in terms), strict=True)
        weights[first:stop] = _forward(np.stack(columns, axis=1), rest[first:stop]) / np.column_stack(lengths)
    slopes = sum((sp.diags_array(weight) @ term for weight, term in zip(weights.T, terms, strict=True)), 0 * terms[0])
    # Where the operator is far from local and linear, the sparse model does better with the predictions themselves.
    left = np.square(rest - slopes @ state).sum(axis=1) / np.maximum(np.square(rest).sum(axis=1), 1e-300)
    kept = (left < _EXACTLY) | (np.median(np.append(left[left >= _EXACTLY], 0)) < _NEARLY)
    slopes = sp.diags_array(1.0 * kept) @ slopes
    weights = weights * kept[:, None]
    # What a fit leaves of its own members is smaller than what it would leave of the truth.
    rest[:] = (rest - slopes @ state) * np.sqrt((members - 1) / (members - 1 - np.count_nonzero(weights, axis=1)))[
        :, None
    ]
    return sp.csr_array(slopes)


def _forward(terms: Floats, targets: Floats) -> Floats:
    """Return the weights of the selected `terms`, which have the shape (targets, terms, members) and unit length."""
    count, width, members = terms.shape
    everyone = np.arange(len(terms))
    left = terms.copy()
    rest = targets.copy()
    chosen = np.zeros((count, width), bool)
    for step in range(min(width, members // 3)):
        sizes = np.square(left).sum(axis=2)
        along = (left @ rest[:, :, None])[..., 0]
        gains = along**2 / np.maximum(sizes, 1e-8) * (sizes > 1e-8)
        total = np.square(rest).sum(axis=1)
        statistics = gains * (members - 2 - step) / (np.maximum(total[:, None] - gains, 0) + 1e-3 * _NEGLIGIBLE**2)
        merits = statistics / np.where(np.arange(width), _OTHER_TERM, _OWN_VALUE)
        best = merits.argmax(axis=1)
        if not (admitted := merits[everyone, best] > 1).any():
            break
        chosen[everyone, best] |= admitted
        direction = left[everyone, best] * (admitted / np.sqrt(np.maximum(sizes[everyone, best], 1e-8)))[:, None]
        rest -= direction * (direction * rest).sum(axis=1, keepdims=True)
        left -= (left @ direction[:, :, None]) * direction[:, None]
    return (targets[:, None] @ np.linalg.pinv(terms * chosen[:, :, None], 1e-10))[:, 0] * chosen


def _compress(rest: Floats, nodes: Ints) -> tuple[sp.csr_array, Floats, Ints]:
    """Return U, the rows of c, and their nodes. The nodes are sorted, and the components at each go largest first."""
    order = np.argsort(nodes, kind="stable")
    members = rest.shape[1]
    least = _NEGLIGIBLE * np.sqrt(members - 1)
    blocks = []
    components = []
    where = []
    for group in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
        loadings, sizes, rows = np.linalg.svd(rest[group], full_matrices=False)
        kept = int((sizes > least).sum())
        signs = np.sign(loadings[np.abs(loadings[:, :kept]).argmax(axis=0), range(kept)])
        blocks.append(sp.coo_array(loadings[:, :kept] * signs))
        components.append(rows[:kept] * (signs * sizes[:kept])[:, None])
        where += [nodes[group[0]]] * kept
    return (
        sp.csr_array(sp.block_diag(blocks, "csr"))[np.argsort(order)],
        np.vstack(components),
        np.array(where, np.int64),
    )
