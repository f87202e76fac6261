"""What a networkx graph records beside its nodes and edges, so that a lattice, a mesh or variables come back."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, same_pattern
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._domains._product import Product, factor_columns
from gmrf_enkf.graphs._domains._variables import Numbers, Variables
from gmrf_enkf.graphs._geometry._space import Space
from gmrf_enkf.graphs._readers._arrays import read_grid

Record = dict[str, Any]


def record_of(domain: Domain) -> Record:
    """With the axes of the array that it was made from, and the names of its coordinates."""
    labelled = {"axes": domain.source, "dimensions": domain.dimensions}
    return _kind_of(domain) | {key: tuple(map(_plain_axis, axes)) for key, axes in labelled.items() if axes}


def weights_record(domain: Domain) -> Record:
    """For weights that cannot go on the edges: the number of nodes, and each weight's row, column and value."""
    if domain.weights is None:
        return {}
    entries = domain.weights.tocoo()
    return {"weights": (len(domain), *map(_plain, (entries.row.tolist(), entries.col.tolist(), entries.data.tolist())))}


def _plain_axis(axis: Axis) -> tuple[Any, ...]:
    return _plain((axis.name, None if axis.labels is None else list(axis.labels), *axis[2:]))


def _plain(value: Any) -> Any:
    """Tuples, text and finite numbers, which any file holds. Other labels, such as dates, are matched by their text."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return (
        value
        if value is None or type(value) in (bool, int) or (type(value) is float and np.isfinite(value))
        else str(value)
    )


def _kind_of(domain: Domain) -> Record:
    if isinstance(domain, Layers):
        faces = {} if domain.faces is None else {"faces": _plain(domain.faces.tolist())}
        return {**_kind_of(domain.array), "unstructured": domain.axes, **faces}
    periods = domain.space.periods
    record: Record = {} if periods is None else {"periods": tuple(np.nan_to_num(periods, posinf=0).tolist())}
    record = {"spherical": True} if domain.spherical else record
    if isinstance(domain, Grid):
        own = {"shape": domain.shape, "periodic": domain.periodic, "spacing": domain.spacing}
        if domain.places is None:
            return own
        masked = domain.places.grid[~domain.mask].ravel().tolist()  # They shape the cells along a coast.
        record |= {} if domain.copies is None else {"copies": _plain(domain.copies.tolist())}
        return {**own, **record, "masked_places": tuple(None if np.isnan(value) else value for value in masked)}
    if isinstance(domain, Mesh):
        record.update({name: tuple(map(tuple, getattr(domain, name).tolist())) for name in ("simplices", "quads")})
    if isinstance(domain, Product):  # each factor's number of nodes and of coordinates, and its record
        record["factors"] = tuple((len(part), part.width, tuple(record_of(part).items())) for part in domain.factors)
    if isinstance(domain, Variables):  # each one's name, its number of coordinates if it is a field, and its record
        record["variables"] = tuple(
            (name, None, () if part is None else (("numbers", len(part)),))
            if part is None or name not in domain.fields
            else (name, part.width, tuple((record_of(part) | weights_record(part)).items()))
            for name, part in domain.parts.items()
        )
    return record


def as_recorded(record: Record, plain: Domain, edges_matter: bool) -> Domain:
    """The domain that wrote the record, if it has the nodes and perhaps the edges of `plain`. Otherwise `plain`."""
    with suppress(KeyError, IndexError, TypeError, ValueError):
        count, rows, columns, values = record["weights"]
        if count == len(plain) and plain.weights is None and edges_matter:
            plain.weights = sp.csr_array((np.array(values, float), (rows, columns)), shape=(count, count))
    with suppress(TypeError, ValueError):
        plain.dimensions = _axes(record, "dimensions")
        source = _axes(record, "axes")
        if (
            len(source) == 1
            and "shape" not in record
            and set(plain.nodes) <= {*range(len(source[0].labels or plain.nodes))}
        ):
            plain.source = (source[0].taken(np.array(plain.nodes)),)
    for read in (_layers, _grid, _mesh, _product, _variables):
        with suppress(KeyError, IndexError, TypeError, ValueError):  # The record is another kind's, or a user's own.
            if (found := read(record, plain, edges_matter)) is not None:
                return found
    return plain


def _axes(record: Record, key: str) -> Axes:
    found = _plain(record.get(key, ()))
    return tuple(Axis(name, None if labels is None else list(labels), *rest) for name, labels, *rest in found)


def _layers(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    axis = record["unstructured"]
    cells = _grid(record, plain, False)
    if cells is None:
        return None
    faces = np.array(record["faces"], np.int64) if "faces" in record else None
    layers = Layers(cells.array, tuple(np.ravel(axis).tolist()), faces, plain.weights)
    return layers if not edges_matter or _same(layers.lengths, plain.lengths) else plain


def _grid(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Its nodes must still be cells of the lattice, in order and in place."""
    whole = read_grid(record["shape"], periodic=record["periodic"], spacing=record["spacing"])
    if not isinstance(part := whole.subdomain(whole.indices(plain.nodes)), Grid):
        return None
    places = _places(record, part.mask, plain) if "masked_places" in record else None
    source = _axes(record, "axes")
    grid = Grid(part.mask, part.periodic, part.spacing, source, places=places, weights=plain.weights)
    if not np.array_equal(grid.coordinates, np.asarray(plain.coordinates)) or grid.nodes != plain.nodes:
        return None
    if not edges_matter or _same(grid.lengths, plain.lengths):
        return grid
    edited = Grid(part.mask, part.periodic, part.spacing, source, plain.lengths, places, plain.weights)
    return edited if same_pattern(grid.lengths, plain.lengths) else None


def _places(record: Record, mask: Bools, plain: Domain) -> Places:
    points = np.asarray(plain.coordinates)
    masked = np.array(record["masked_places"], float)
    grid = np.full((*mask.shape, points.shape[1]), np.nan)
    grid[mask] = points
    if masked.size == grid[~mask].size:  # It is not, once a user has removed nodes.
        grid[~mask] = masked.reshape(-1, points.shape[1])
    copies = np.array(record["copies"], np.int64) if "copies" in record else None
    return Places(grid, plain.spherical, plain.dimensions, copies)


def _mesh(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    simplices, quads = (np.array(record[name], np.int64) for name in ("simplices", "quads"))
    if plain.coordinates is None or plain.nodes != [*range(len(plain))]:
        return None
    simplices = simplices if len(simplices) else simplices.reshape(0, 3)
    given = {"weights": plain.weights, "source": plain.source, "dimensions": plain.dimensions}
    mesh = Mesh(np.array(plain.coordinates), simplices, quads.reshape(-1, 4), plain.spherical, **given)
    return mesh if not edges_matter or _same(mesh.lengths, plain.lengths) else None


def _same(first: sp.csr_array, second: sp.csr_array) -> bool:
    return same_pattern(first, second) and np.allclose(first.data, second.data, rtol=1e-9, atol=0)


def _product(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    (_, width, first), (size, other, second) = record["factors"]
    rows = (slice(None, None, size), slice(size))
    labels = plain.nodes
    parts = []
    for side, columns in enumerate(factor_columns(width, other, dict(second).get("spherical", False))):
        own = dict((first, second)[side])
        nodes = rows[side]
        inner = [(label[side],) if len(own.get("shape", ())) == 1 else label[side] for label in labels[nodes]]
        points = None if plain.coordinates is None else np.array(plain.coordinates[nodes, columns])
        parts.append(
            as_recorded(
                own, _plain_part(plain.lengths[nodes][:, nodes], inner, points, "spherical" in own, own), edges_matter
            )
        )
    whole = Product(parts[0], parts[1], plain.weights)
    unchanged = whole.nodes == labels and np.array_equal(np.asarray(whole.coordinates), np.asarray(plain.coordinates))
    return whole if unchanged and (not edges_matter or _same(whole.lengths, plain.lengths)) else None


def _variables(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    parts: dict[Hashable, Domain | None] = {}
    for name, width, own in record["variables"]:
        if width is None:
            parts[name] = Numbers(dict(own)["numbers"]) if own else None
        else:
            parts[name] = as_recorded(dict(own), _part(plain, name, width, dict(own)), edges_matter)
    whole = Variables(parts, plain.weights)
    unchanged = whole.nodes == plain.nodes and (not edges_matter or same_pattern(whole.lengths, plain.lengths))
    return whole if unchanged else None


def _part(plain: Domain, name: Hashable, width: int, record: Record) -> Domain:
    labels = plain.nodes
    columns = np.array([column for column, label in enumerate(labels) if label[0] == name], np.int64)
    inner = [labels[column][1] for column in columns]
    points = None
    if plain.coordinates is not None:
        points = plain.coordinates[columns][:, slice(width) if plain.spherical else slice(-width, None)]
    return _plain_part(plain.lengths[columns][:, columns], inner, points, plain.spherical, record)


def _plain_part(
    lengths: sp.csr_array, labels: list[Any], points: Floats | None, spherical: bool, record: Record
) -> Domain:
    periods = np.array([period or np.inf for period in record["periods"]]) if "periods" in record else None
    space = Space(spherical and points is not None, periods)
    return Domain(lengths, None if labels == [*range(len(labels))] else labels, points, space)
