"""Fields that are made of other fields."""

from collections.abc import Hashable, Mapping

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._labels._axes import Frames
from gmrf_enkf._runtime import _memory
from gmrf_enkf.fields._constraints import Constraints, independent_rows, require_room, unconstrained
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, field_of, gmrf_of
from gmrf_enkf.graphs._domains._product import product
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._graph import graph_of


def stack(fields: Mapping[Hashable, GMRF]) -> GMRF:
    """Join independent fields as the variables of one, such as a trend and a spatial effect.

    An observation then sees their sum through an H by variable. Each field's constraints carry over.

    Parameters
    ----------
    fields : dict of GMRF
        The fields, by name. Their graphs need have nothing in common.

    Returns
    -------
    GMRF
        It has the nodes of each field in turn, labelled (name, label).

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> model = ge.models.stack({"level": ge.models.iid(1, 1e3), "time": ge.models.random_walk(2)})
    >>> obs = ge.Observation([4.0, 6.0], {"level": [[1], [1]], "time": [[1, 0], [0, 1]]}, std=0.01)
    >>> model.posterior(obs).mean.round(2)
    array([ 5., -1.,  1.])
    """
    if not isinstance(fields, Mapping) or not fields:
        raise TypeError('stack takes a dict with a field for each name, such as {"trend": iid(3, 1e3), "space": field}')
    for name, field in fields.items():
        if not isinstance(field, GMRF):
            raise TypeError(f"stack takes fields, but {name!r} is a {type(field).__name__}")
        if name is None or isinstance(field_of(field).domain, Variables):
            raise TypeError(
                f"{name!r} cannot be a variable: each needs a name, and none of its own. Put all in one dict."
            )
    parts = [field_of(field) for field in fields.values()]
    domain = Variables({name: part.domain for name, part in zip(fields, parts, strict=True)})
    rows, pins = zip(*(part.constraints or unconstrained(len(part)) for part in parts), strict=True)
    require_room(sum(map(len, rows)), len(domain))
    return gmrf_of(
        Field(
            domain,
            np.concatenate([part.mean for part in parts]),
            sp.csr_array(sp.block_diag([part.precision for part in parts], "csr")),
            Constraints(scipy.linalg.block_diag(*rows), np.concatenate(pins)),
            frame=Frames({name: part.frame for name, part in zip(fields, parts, strict=True)}),
        )
    )


def separable(first: GMRF, second: GMRF) -> GMRF:
    """Make the field on pairs of nodes whose covariance is the Kronecker product of two fields', such as time by space.

    The means add, and each field's constraints hold at every node of the other.

    Parameters
    ----------
    first, second : GMRF
        The two factors.

    Returns
    -------
    GMRF
        A state of it reshapes to (len(first), len(second)). Two lattices give a lattice with the axes of both, and
        other graphs give the labels (first's, second's). The coordinates are the first's and then the second's, but a
        longitude and a latitude always lead. Interpolation follows each factor's own cells.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.models.separable(ge.models.ar1(3, 0.5), ge.models.car(ge.lattice((4, 5)), 0.9)).graph.shape
    (3, 4, 5)
    """
    if not (isinstance(first, GMRF) and isinstance(second, GMRF)):
        raise TypeError(f"separable takes two fields, not {type(first).__name__} and {type(second).__name__}")
    return _separable(field_of(first), field_of(second))


def _separable(first: Field, second: Field) -> GMRF:
    size = 48.0 * first.precision.nnz * second.precision.nnz + 200.0 * len(first) * len(second)
    _memory.require(size, f"A field on {len(first) * len(second):,} pairs of nodes", "Take smaller factors.")
    a, b = sp.coo_array(first.precision), sp.coo_array(second.precision)
    ends = [np.add.outer(i.astype(np.int64) * len(second), j).ravel() for i, j in ((a.row, b.row), (a.col, b.col))]
    Q = sp.csr_array((np.outer(a.data, b.data).ravel(), tuple(ends)))  # SciPy's own product may store other zeros.
    domain, mean = product(first.domain, second.domain), np.add.outer(first.mean, second.mean).ravel()
    if first.constraints is None and second.constraints is None:
        return GMRF(mean, Q, graph=graph_of(domain))
    one, two = (part.constraints or unconstrained(len(part)) for part in (first, second))
    require_room(len(one.rows) * len(second) + len(first) * len(two.rows), len(domain))
    rows = np.vstack(
        [sp.kron(one.rows, sp.eye_array(len(second))).toarray(), sp.kron(sp.eye_array(len(first)), two.rows).toarray()]
    )
    units = np.outer(one.units(first.precision), two.units(second.precision)).ravel()
    rows = independent_rows(rows, np.zeros(len(rows)), np.zeros(len(rows)), units, np.arange(len(domain)))[0]
    pins = (np.add.outer(one.pins, two.pins).ravel() > 0) / units**2
    return gmrf_of(Field(domain, mean, Q, Constraints(rows, pins)))
