"""Which node of one graph lies at each node of another."""

import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry._space import Embedding, periodic_tree

_REACH = 1.6  # times the longest edge at either node. A judgement: it just takes in a square cell's diagonal.
_NUDGE = 1e-4  # usual steps. A node between two others, as on a staggered grid, then always takes the same side.


def shared_columns(domain: Domain, other: Domain) -> slice:
    """The graph's coordinates that the other has too."""
    count = min(domain.width, other.width)
    return slice(count) if domain.spherical else slice(-count, None)


def anchors(domain: Domain, other: Domain, near: bool) -> Ints:
    """The other's nearest node, and of a column of them the first. It is −1 if it should be `near` and is not."""
    if domain is other:
        return np.arange(len(domain))
    if domain.coordinates is None or other.coordinates is None or domain.spherical != other.spherical:
        columns = {label: column for column, label in enumerate(other.nodes)}
        return np.array([columns.get(label, -1) for label in domain.nodes])
    own, theirs = _shared(domain, other), _shared(other, domain)
    scales = 1 / theirs.usual_steps(*other.edges())
    own, theirs = own.scaled(scales), theirs.scaled(scales)
    origin, periods = theirs.points.min(axis=0), np.minimum(own.periods, theirs.periods)
    points, firsts = np.unique(theirs.points - origin, True, axis=0)
    distances, nearest = periodic_tree(points, periods).query(own.points - origin - _NUDGE)
    found = firsts[nearest]
    longest = np.maximum(own.longest_edges(*domain.edges()), theirs.longest_edges(*other.edges())[found])
    return np.where((distances <= _REACH * longest + 4 * _NUDGE) | (not near), found, -1)


def _shared(domain: Domain, other: Domain) -> Embedding:
    columns = shared_columns(domain, other)
    return domain.space.within(columns).embed(np.asarray(domain.coordinates)[:, columns])
