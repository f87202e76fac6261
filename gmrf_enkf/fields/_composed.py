"""Fields that are made of other fields."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._axes import Axes, Frames
from gmrf_enkf._runtime import _memory
from gmrf_enkf.fields._constraints import Constraints, require_room
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._gmrf import GMRF, field_of, gmrf_of
from gmrf_enkf.fields._rebased import Basis, Rebased, inner_of
from gmrf_enkf.graphs._domains._domain import Domain, without_edges
from gmrf_enkf.graphs._domains._product import product
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._graph import graph_of

_SMALLER = "Take smaller factors."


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
    >>> model = ge.models.stack({"level": ge.models.flat(1), "time": ge.models.random_walk(2)})
    >>> obs = ge.Observation([4.0, 6.0], {"level": [[1], [1]], "time": [[1, 0], [0, 1]]}, std=0.01)
    >>> model.posterior(obs).mean.round(2)
    array([ 5., -1.,  1.])
    """
    if not isinstance(fields, Mapping) or not fields:
        raise TypeError('stack takes a dict with a field for each name, such as {"trend": flat(3), "space": field}')
    for name, field in fields.items():
        if not isinstance(field, GMRF):
            raise TypeError(f"stack takes fields, but {name!r} is a {type(field).__name__}")
        if name is None or isinstance(field_of(field).domain, Variables):
            raise TypeError(
                f"{name!r} cannot be a variable: each needs a name, and none of its own. Put all in one dict."
            )
    parts = {name: field_of(field) for name, field in fields.items()}
    domain = Variables({name: part.domain for name, part in parts.items()})
    frame = Frames({name: part.frame for name, part in parts.items()})
    if not any(isinstance(part, Rebased) for part in parts.values()):
        return gmrf_of(_joined([*parts.values()], domain, frame))
    inners, bases = zip(*map(inner_of, parts.values()), strict=True)
    *matrices, pins = zip(*bases, strict=True)
    inner = _joined(inners, Variables({name: part.domain for name, part in zip(parts, inners, strict=True)}), ())
    basis = Basis._make([*map(_block_diagonal, matrices), np.concatenate(pins)])
    return gmrf_of(Rebased(inner, basis, domain, _block_diagonal([part.precision for part in parts.values()]), frame))


def _joined(parts: Sequence[Field], domain: Domain, frame: Axes) -> Field:
    rows, pins = zip(*(part.all_constraints() for part in parts), strict=True)
    require_room(sum(map(len, rows)), len(domain))
    constraints = Constraints(scipy.linalg.block_diag(*rows), np.concatenate(pins))
    mean = np.concatenate([part.mean for part in parts])
    field = Field(domain, mean, _block_diagonal([part.precision for part in parts]), constraints, frame=frame)
    field.terms = [(1, part) for part in parts]
    return field


def _block_diagonal(blocks: Sequence[sp.csr_array]) -> sp.csr_array:
    return sp.csr_array(sp.block_diag(blocks, "csr"))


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
    one, two = field_of(first), field_of(second)
    if one.flat().any() or two.flat().any():
        raise ValueError("separable multiplies covariances, and a flat prior has none. Use models.iid in its place.")
    _memory.require(200.0 * len(one) * len(two), f"A field on {len(one) * len(two):,} pairs of nodes", _SMALLER)
    domain = product(one.domain, two.domain)
    if one.constraints is None and two.constraints is None:
        field = _product(one, two, domain)
        return GMRF(field.mean, field.precision, graph=graph_of(domain))
    which = min((0, 1), key=lambda i: (len((one, two)[i]), (one, two)[i].constraints is None))
    if (one, two)[which].constraints is None or 0 in (one.dimensions, two.dimensions):
        return gmrf_of(_product(one, two, domain))
    field = _in_free_directions(one, two, which, domain)
    return gmrf_of(field.at(np.add.outer(one.mean, two.mean).ravel()) if one.mean.any() or two.mean.any() else field)


def _in_free_directions(first: Field, second: Field, which: int, domain: Domain) -> Rebased:
    """The shorter factor's constraints would be repeated most often, so it is put in a basis that meets them."""
    fields = [first, second]
    short = fields[which]
    rows = short.all_constraints().rows
    free = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
    precisions, axes = np.linalg.eigh(free.T @ (short.precision @ free))
    fields[which] = Field(without_edges(len(precisions)), 0 * precisions, sp.diags_array(precisions, format="csr"))
    fields[1 - which] = other = fields[1 - which].at(np.zeros(len(fields[1 - which])))

    def repeated(block: Floats) -> sp.csr_array:
        return _kronecker(*[sp.csr_array(block), sp.eye_array(len(other))][:: 1 - 2 * which])

    inner = _product(fields[0], fields[1], without_edges(len(precisions) * len(other)))
    basis = Basis(repeated(free @ axes), repeated((free @ axes).T), repeated(rows), _pins(first, second))
    return Rebased(inner, basis, domain, _kronecker(first.precision, second.precision))


def _product(first: Field, second: Field, domain: Domain) -> Field:
    """At most one of them has constraints, so their rows are independent. Or else one fixes every node."""
    require_room(len(domain) - first.dimensions * second.dimensions, len(domain))
    of_first = _kronecker(sp.csr_array(first.all_constraints().rows), sp.eye_array(len(second)))
    of_second = _kronecker(sp.eye_array(len(first)), sp.csr_array(second.all_constraints().rows))
    varies = first.dimensions and second.dimensions
    constraints = Constraints(
        sp.vstack([of_first, of_second]).toarray() if varies else np.eye(len(domain)), _pins(first, second)
    )
    mean = np.add.outer(first.mean, second.mean).ravel()
    field = Field(domain, mean, _kronecker(first.precision, second.precision), constraints)
    field.terms = [(second.dimensions, first), (first.dimensions, second)]
    return field


def _pins(first: Field, second: Field) -> Floats:
    one, two = first.all_constraints(), second.all_constraints()
    units = np.outer(one.units(first.precision), two.units(second.precision))
    return ((np.add.outer(one.pins, two.pins) > 0) / units**2).ravel()


def _kronecker(first: sp.sparray, second: sp.sparray) -> sp.csr_array:
    """SciPy's own product may store other zeros."""
    a, b = sp.coo_array(first), sp.coo_array(second)
    shape = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]
    _memory.require(48.0 * a.nnz * b.nnz, f"A field on {max(shape):,} pairs of nodes", _SMALLER)
    rows = np.add.outer(a.row.astype(np.int64) * b.shape[0], b.row).ravel()
    columns = np.add.outer(a.col.astype(np.int64) * b.shape[1], b.col).ravel()
    return sp.csr_array((np.outer(a.data, b.data).ravel(), (rows, columns)), shape=shape)
