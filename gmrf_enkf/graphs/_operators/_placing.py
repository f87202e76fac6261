"""From a table's places to a graph's nodes: converting them, leaving out what is no place, and interpolating."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Ints
from gmrf_enkf._labels._coordinates import DEPTH, HEIGHT, LENGTH, Coordinate, is_spelt, unit_of, words_of
from gmrf_enkf._labels._matching import Column, converted
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry._space import is_on_earth
from gmrf_enkf.graphs._operators._interpolation import interpolation_matrix

_NEAR_SURFACE = 10.0  # metres. A judgement: a level within it stands for the layer at the surface, as a 2 m one does.
_ROUNDED = 1e-3  # the part of a selected level by which a row may differ from it


def weights_at(domain: Domain, columns: Sequence[Column], numbers: Ints, refuse: bool, insisted: bool) -> sp.csr_array:
    """`interpolation_matrix`, for a column for each of the graph's coordinates. Any further ones hold levels."""
    graph = [Column(*pair) for pair in zip(domain.described, np.asarray(domain.coordinates).T, strict=False)]
    places = converted(graph, columns[: domain.width], insisted)
    if domain.spherical:
        places[~is_on_earth(places)] = np.nan
    for level, column in _with_levels(domain.described[domain.width :], columns[domain.width :]):
        if (off := _is_off(level, column, insisted)).any() and refuse:
            raise ValueError(
                f"Observation {numbers[off.argmax()]} has {column.coordinate.name} = {column.values[off.argmax()]:g}, "
                f"but the graph lies at {level.name} = {level.selected:g}, a {level}. Leave such rows out with "
                'outside="drop", or name the horizontal columns alone with coordinates=.'
            )
        places[off] = np.nan
    return interpolation_matrix(domain, places, numbers, refuse)


def _with_levels(levels: Sequence[Coordinate], columns: Sequence[Column]) -> list[tuple[Coordinate, Column]]:
    """The pairs of a selected level and a column that can be compared. A station's elevation is no level."""
    lengths = HEIGHT, DEPTH, LENGTH
    columns = [each for each in columns if len(words_of(each.coordinate.name)) == 1 or each.coordinate.declared]
    pairs = []
    for column in columns:
        own = column.coordinate
        if own.quantity == HEIGHT and words_of(own.name)[0].startswith(("alt", "elev")):
            pairs += [(level, column) for level in levels if is_spelt(level.name, own.name)]
            continue
        named = [level for level in levels if is_spelt(level.name, own.name)]
        alike = [
            level for level in levels if own.quantity == level.quantity or {own.quantity, level.quantity} <= {*lengths}
        ]
        vague = [level for level in levels if not (own.quantity and level.quantity)]
        if found := named or alike or vague:
            pairs.append((found[0], column))
        elif levels and len(np.unique(column.values)) > 1:
            warn(
                f"The graph lies at {levels[0].name} = {levels[0].selected:g}, a {levels[0]}, and the column "
                f"{own.name!r}, a {own}, cannot be compared with that. Every row is used. Select those at that level, "
                "and name the horizontal columns alone with coordinates=."
            )
    return pairs


def _is_off(level: Coordinate, column: Column, insisted: bool) -> Bools:
    """Whether each row lies at another level. One that does not say is taken to lie at this."""
    at = float(level.selected or 0)
    values = converted([Column(level, np.array([at, at + 0.5]))], [column], insisted)[:, 0]
    metres = unit_of(level.units)[1]
    if level.quantity in (HEIGHT, DEPTH, LENGTH) and abs(at) * metres <= _NEAR_SURFACE:
        return np.abs(values - at) > max(abs(at), 1 / metres)
    return np.abs(values - at) > _ROUNDED * abs(at)
