"""Linear relations that hold exactly in every member: among the values at one site, such as shares that sum to 1, and
between a field and its total.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, root_sum_of_squares
from gmrf_enkf._moments import moments
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables

_LONGEST_AXIS = 16  # cells of a lattice's axis that may list a site's categories or layers. A judgement.
_SAMPLED_SITES = 16  # that relations are looked for in. A judgement.
_EXACT = 1e-4  # of the largest singular value. Shares that were rounded to single precision stay below it.
_GAP = 300.0  # from one singular value to the next. A judgement: a smooth field's fall far more slowly.


def find_relations(domain: Domain, members: Floats, varying: Bools) -> list[sp.csr_array]:
    """Matrices with a row for each relation at each site, whose product with a standardised member is 0."""
    found = []
    for sites in domain.memo.get("sites", lambda: list(_sites(domain))):
        sites = np.where((sites >= 0) & varying[sites], sites, -1)
        sites = sites[(sites >= 0).sum(axis=1) > 1]
        if len(sites) == 0:
            continue
        sample = _deviations(members, sites[:: 1 + len(sites) // _SAMPLED_SITES])
        common = _common_normals(sample)
        if _own_relations(_unit(sample)[0]) > len(common):
            directions, sizes, _ = np.linalg.svd(_unit(_deviations(members, sites))[0], full_matrices=False)
            normals = directions.transpose(0, 2, 1) * (np.arange(sites.shape[1]) >= _ranks(sizes)[:, None])[:, :, None]
        elif len(common):
            rows, lengths = _unit(_deviations(members, sites))
            normals = _unit(common * lengths.transpose(0, 2, 1))[0]
            normals *= np.linalg.norm(normals @ rows, axis=2, keepdims=True) < 10 * _EXACT
        else:
            continue
        site, relation, value = np.nonzero(normals * (sites >= 0)[:, None])
        numbers = np.unique(site * normals.shape[1] + relation, return_inverse=True)[1]
        entries = normals[site, relation, value], (numbers, sites[site, value])
        found.append(sp.csr_array(entries, (numbers.max(initial=-1) + 1, members.shape[1])))
    return found


def find_totals(domain: Domain, members: Floats, spread: Floats) -> list[tuple[int, sp.csr_array]]:
    """Find the global variables that are a field's mean or total in every member, but for a factor and an offset.

    `spread` is each column's, and 0 where it has none. Return the column of each, with a row whose product with a
    standardised member is 0.
    """
    if not (isinstance(domain, Variables) and 0 < len(domain.fields) < len(domain.parts)):
        return []
    candidates = np.flatnonzero(domain.variable_index().everywhere & (spread[: len(domain)] > 0))
    if len(candidates) == 0:
        return []
    spans = [domain.spans[name] for name in domain.fields]
    totals = np.array([members[:, span].sum(axis=1) for span in spans])
    totals, lengths = _unit(totals - totals.mean(axis=1, keepdims=True))
    cosines = _unit(_deviations(members, candidates[None])[0])[0] @ totals.T
    found = []
    for number, field in np.argwhere(1 - cosines**2 < _EXACT**2):
        row = np.zeros(len(spread))
        row[spans[field]] = spread[spans[field]] * np.sqrt(len(members) - 1) / lengths[field]
        row[candidates[number]] = -cosines[number, field]
        found.append((int(candidates[number]), sp.csr_array(row[None])))
    return found


def _common_normals(sample: Floats) -> Floats:
    """The relations that have the same weights at every site of the sample, in the state's own units."""
    rows, lengths = _unit(sample.transpose(1, 0, 2).reshape(sample.shape[1], -1))
    used = np.flatnonzero(lengths)
    if len(used) > len(sample) * (sample.shape[2] - 1):
        return np.empty((0, len(rows)))
    directions, sizes, _ = np.linalg.svd(rows[used], full_matrices=False)
    normals = np.zeros((len(used), len(rows)))
    normals[:, used] = directions.T / lengths[used, 0]
    return normals[_ranks(sizes[None])[0] :]


def _own_relations(rows: Floats) -> float:
    """How many relations a typical site has, beyond those that mere ties or an ensemble of low rank would give it.

    Values that are 0 in all members but one are proportional by chance. They stay so when each is distorted.
    """
    if rows.shape[1] >= rows.shape[2]:
        return 0
    kinds = np.arange(rows.shape[1])[:, None]
    distorted = np.sin((2 + kinds) * np.pi * rows + kinds) * rows.any(axis=2, keepdims=True)
    distorted -= distorted.mean(axis=2, keepdims=True)
    together = rows.reshape(1, -1, rows.shape[2])
    ranks, generic, overall = (_ranks(np.linalg.svd(each, compute_uv=False)) for each in (rows, distorted, together))
    return float(np.median(np.minimum(generic, overall) - ranks))


def _deviations(members: Floats, sites: Ints) -> Floats:
    """An array of the shape (sites, values, members), which is 0 where there is no value."""
    values = members[:, sites.ravel()]
    return ((values - moments(values)[0]) * (sites.ravel() >= 0)).T.reshape(*sites.shape, -1)


def _unit(vectors: Floats) -> tuple[Floats, Floats]:
    """These vectors, along the last axis, with the length 1 or 0, and the lengths that they had."""
    lengths = root_sum_of_squares(vectors.reshape(-1, vectors.shape[-1])).reshape(*vectors.shape[:-1], 1)
    return vectors / np.where(lengths > 0, lengths, 1), lengths


def _ranks(sizes: Any) -> Ints:
    """How many singular values come before the first that is tiny, and far below the last."""
    null = (sizes[:, 1:] < _EXACT * sizes[:, :1]) & (_GAP * sizes[:, 1:] < sizes[:, :-1])
    return 1 + np.column_stack([null, np.ones(len(sizes), bool)]).argmax(axis=1)


def _sites(domain: Domain) -> Iterator[Ints]:
    """The cells along each short axis of a lattice, and the variables' nodes at one place."""
    if isinstance(domain, Grid) and len(domain.shape) > 1:
        for axis, size in enumerate(domain.shape):
            if 1 < size <= _LONGEST_AXIS:
                yield np.moveaxis(np.where(domain.mask, domain.column_grid, -1), axis, -1).reshape(-1, size)
    if isinstance(domain, Variables):
        kinds: dict[tuple[int, int], list[Hashable]] = {}
        for name, part in domain.fields.items():
            yield from (np.where(own >= 0, own + domain.spans[name].start, -1) for own in _sites(part))
            kinds.setdefault((len(part), part.width), []).append(name)
        for first, *others in kinds.values():
            beside = {name: domain.anchors(first, name) for name in (first, *others)}
            paired = [
                own + domain.spans[name].start
                for name, own in beside.items()
                if np.array_equal(np.sort(own), np.arange(len(own)))
            ]
            yield from [np.column_stack(paired)] * (len(paired) > 1)
