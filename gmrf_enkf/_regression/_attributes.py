"""What the adaptive prior knows of each parent beside its rank: its place, its detour, and its variable."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._evidence import BLOCK, DETOUR, MAP, OTHERS, RANK, SLOT, Surroundings, measure_gaps
from gmrf_enkf._regression._tables import TableLayout
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import WIDTH


def surroundings(structure: Structure, layout: TableLayout, points: Floats) -> Surroundings:
    """`points` holds the place of each row in a flat space."""
    gaps = _lanes.zeros(len(layout.families) * (points.shape[1] + 1)).reshape(len(layout.families), -1, WIDTH)
    measure_gaps(layout.families, around := Surroundings(layout.first, _attributes(structure, layout), gaps), points)
    return around


def _attributes(structure: Structure, layout: TableLayout) -> Floats:
    """An array of the shape (len(layout.families), 4, lanes) for `_evidence`. It is empty if all parents are plain."""
    order, detours = structure.rows().order, structure.distance.detours
    index = structure.domain.memo.get("variable index", structure.domain.variable_index)
    if detours is None and index is None:
        return np.empty((0, 4, WIDTH))
    children, parents = order[np.repeat(layout.rows, layout.widths, axis=0)], order[layout.families]
    attributes = np.zeros((len(parents), 4, WIDTH))
    attributes[:, DETOUR] = 1.0
    if detours is not None:
        found = np.asarray(detours[children.ravel(), parents.ravel()]).reshape(parents.shape)
        attributes[:, DETOUR] = np.maximum(found, 1)
    if index is not None:
        kinds, places = index.numbers[parents], np.arange(len(parents))[:, None]
        other = (kinds != index.numbers[children]) & (layout.families >= 0)
        within = places - np.repeat(layout.first[:-1], layout.widths)[:, None]
        attributes[:, BLOCK] = other * np.where(index.loose[parents], len(index.names) + within, kinds + 1)
        attributes[:, SLOT] = kinds % (MAP - OTHERS)
        attributes[:, RANK] = np.log1p(_ranks_in_runs(np.where(other, kinds, -1)))
    return attributes


def _ranks_in_runs(values: Ints) -> Ints:
    """How many equal values come right before each, down the columns."""
    places = np.arange(len(values))[:, None]
    return places - np.maximum.accumulate(places * (np.diff(values, axis=0, prepend=-2) != 0))
