"""What the adaptive prior knows of each parent beside its rank: its place, its detour, and its variable."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._evidence import Attributes, Surroundings, measure_gaps
from gmrf_enkf._regression._tables import TableLayout
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._lanes import WIDTH


def surroundings(structure: Structure, layout: TableLayout, points: Floats) -> Surroundings:
    """`points` holds the place of each row in a flat space."""
    gaps = _lanes.zeros(len(layout.families) * (points.shape[1] + 1)).reshape(len(layout.families), -1, WIDTH)
    around = Surroundings(layout.first, _attributes(structure, layout), gaps)
    measure_gaps(layout.families, around, points)
    return around


def _attributes(structure: Structure, layout: TableLayout) -> Attributes:
    detours = structure.distance.detours
    index = structure.domain.memo.get("variable index", structure.domain.variable_index)
    if detours is None and index is None:
        return Attributes(*np.empty((4, 0, WIDTH)))
    order = structure.rows().order
    children = order[np.repeat(layout.rows, layout.widths, axis=0)]
    parents = order[layout.families]
    found = Attributes(*np.zeros((4, *parents.shape)))
    if detours is not None:
        found.detours[:] = np.asarray(detours[children.ravel(), parents.ravel()]).reshape(parents.shape)
    np.maximum(found.detours, 1, out=found.detours)
    if index is not None:
        kinds = index.numbers[parents]
        other = (kinds != index.numbers[children]) & (layout.families >= 0)
        within = np.arange(len(parents)) - np.repeat(layout.first[:-1], layout.widths)
        found.blocks[:] = other * np.where(index.loose[parents], len(index.names) + within[:, None], kinds + 1)
        found.variables[:] = kinds
        found.ranks[:] = np.log1p(_ranks_in_runs(np.where(other, kinds, -1)))
    return found


def _ranks_in_runs(values: Ints) -> Ints:
    """How many equal values come right before each, down the columns."""
    places = np.arange(len(values))[:, None]
    return places - np.maximum.accumulate(places * (np.diff(values, axis=0, prepend=-2) != 0))
