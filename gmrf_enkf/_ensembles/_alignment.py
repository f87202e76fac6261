"""States and matrices as users have them, in the order of a graph's nodes.

A *frame* is the axes of one member of the ensemble at hand, in that order. A lattice knows nothing of latitude, so it
is the frame that tells how an observation's or a bound's axes must lie.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, as_finite, as_flags, as_floats
from gmrf_enkf._domains._composite import Number, Variables, part_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._labels._axes import Arrangement, Axes, Axis, Frames, arrange, own_frame, permutation
from gmrf_enkf._labels._containers import Labelled, is_data_array, is_labelled, named_members, read, square
from gmrf_enkf._labels._coordinates import is_time
from gmrf_enkf._labels._entries import Entries

Entry = tuple[Domain, Any, str]


def state_shapes(domain: Domain) -> list[tuple[int, ...]]:
    """List the shapes that one state may have on this graph, the most natural first."""
    if isinstance(domain, Number):
        return [(), (1,)]
    grid = domain.array
    return [(len(domain),)] if grid is None else [grid.shape, (len(domain),), (grid.mask.size,)]


def spare_axes(domain: Domain, data: Labelled, members: list[int]) -> list[int]:
    """List the axes of length 1 that are no part of a state, such as a file's time."""
    shapes = state_shapes(domain)
    known = {axis.name for axis in domain.source} - {None}
    rest = {dim: size for dim, size in enumerate(data.array.shape) if dim not in members}
    spare = [dim for dim, size in rest.items() if size == 1 and not (data.axes and data.axes[dim].name in known)]
    for count in range(len(spare) + 1):
        if sorted(size for dim, size in rest.items() if dim not in spare[:count]) in map(sorted, shapes):
            return spare[:count]
    return []


def onto(domain: Domain, data: Labelled, leading: list[int], name: str, frame: Axes = ()) -> Arrangement:
    """Return the arrangement that puts the `leading` axes first, and the others as in the graph and the frame."""
    if not data.axes:
        return Arrangement.none(data.array.ndim)
    state = tuple(axis for dim, axis in enumerate(data.axes) if dim not in leading)
    references = [*domain.references(state, data.table), frame]
    if (grid := domain.array) is not None:
        sizes = [size for dim, size in enumerate(data.array.shape) if dim not in leading]
        references[:0] = [_restacked(grid, known, state) for known in (domain.source, frame)]
        if sorted(sizes) == sorted(set(grid.shape)) and not data.table:  # Unequal sizes leave no doubt.
            references.append(tuple(Axis(state[sizes.index(size)].name) for size in grid.shape))
    return arrange(data.axes, leading, references, name, "the graph and the ensemble" if frame else "the graph")


def _restacked(grid: Grid, known: Axes, state: Axes) -> Axes:
    """Return a grid's `known` axes as one stacked axis, or the reverse, if the state has the other form."""
    if len(state) == 1 and len(known) == len(grid.shape) > 1 and all(axis.labels for axis in known):
        names = [axis.name for axis in known]
        if set(state[0].levels) == set(names):
            cells = _cells(grid, state[0])
            parts = [names.index(level) for level in state[0].levels]
            return (Axis(None, list(zip(*(known[i].taken(cells[i]).labels or () for i in parts), strict=True))),)
    if len(known) == 1 and len(state) == len(known[0].levels) == len(grid.shape):
        axes = []
        cells = _cells(grid, known[0]).tolist()
        for part, (level, size) in enumerate(zip(known[0].levels, grid.shape, strict=True)):
            labels = dict(zip(cells[part], (label[part] for label in known[0].labels or ()), strict=False))  # type: ignore[index]
            axes.append(Axis(level, [labels[index] for index in range(size)] if len(labels) == size else None))
        return tuple(axes)
    return ()


def _cells(grid: Grid, stacked: Axis) -> Ints:
    """Return, for each of the lattice's axes, the index of each entry of a stacked axis."""
    return np.argwhere(grid.mask | (len(stacked.labels or ()) != len(grid))).T


def member_axes(domain: Domain, data: Labelled) -> list[int]:
    """List the axes that may hold the members. There is one if its name, the other axes' labels or the shape tell."""
    axes = data.axes
    shape = data.array.shape

    def fits(dim: int) -> bool:
        left = [dim, *spare_axes(domain, data, [dim])]
        return tuple(size for other, size in enumerate(shape) if other not in left) in state_shapes(domain)

    def is_known(dim: int) -> bool:
        rest = axes[:dim] + axes[dim + 1 :]
        for reference in domain.references(rest, data.table):
            if len(rest) > 1 and {axis.name for axis in rest} == {axis.name for axis in reference} - {None}:
                return True
            if len(rest) == 1 and rest[0].firm and reference[0].firm and permutation(*rest, *reference) is not None:
                return True
        return False

    if len(named := named_members(axes)) == 1:
        return named
    if len(known := [dim for dim in range(len(axes)) if is_known(dim)]) == 1:
        return known
    return [0] if data.table else [dim for dim in range(len(axes)) if fits(dim)]


def arrangement_of(domain: Domain, data: Labelled, name: str, frame: Axes = ()) -> Arrangement:
    """Return the arrangement that puts one state, or several along other axes, in the graph's order."""
    shape = data.array.shape
    shapes = state_shapes(domain)
    leading = named_members(data.axes) if len(shape) > 1 else []
    if data.axes and not leading and len(shape) > 1 and sorted(shape) != sorted(shapes[0]):
        candidates = member_axes(domain, data)
        state = len(shapes[0]) if sorted(shape[-len(shapes[0]) :]) == sorted(shapes[0]) else 1
        leading = candidates if len(candidates) == 1 else list(range(len(shape) - state))
    elif leading and len(shape) - len(leading) > len(shapes[0]):
        rest = [dim for dim in range(len(shape)) if dim not in leading]
        leading = sorted(leading + rest[: -len(shapes[0])])
    return onto(domain, data, leading, name, frame)


def in_order(domain: Domain, values: Any, name: str, frame: Axes = ()) -> Any:
    """Return labelled values as an array in the graph's order. Other values come back untouched."""
    if not is_labelled(values):
        return values.array if isinstance(values, Labelled) else values
    data = read(values, name)
    return arrangement_of(domain, data, name, frame).apply(data.array)


def frame_of(domain: Domain, values: Any, name: str) -> Axes:
    """Return the frame that an ensemble or a state sets, which is empty if it has no labels."""
    if isinstance(domain, Variables) and isinstance(values, Mapping):
        return Frames({key: frame_of(part, values.get(key), name) for key, part in domain.fields.items()})
    if not is_labelled(values):
        return ()
    data = read(_squeezed(domain, values), name)
    data = data.arranged(arrangement_of(domain, data, name))
    grid = state_shapes(domain)[0]
    return data.axes[-len(grid) :] if data.array.shape[-len(grid) :] == grid else data.axes[-1:]


def as_it_came(domain: Domain, values: Any, result: Floats, name: str, frame: Axes = ()) -> Floats:
    """Put a result that has the shape of `in_order(values)` back in the order of `values`. Any other stays as it is."""
    if not is_labelled(values):
        return result
    data = read(values, name)
    return arrangement_of(domain, data, name, frame).undo(result) if result.ndim == data.array.ndim else result


def as_state(domain: Domain, values: Any, name: str, frame: Axes = ()) -> Floats:
    """Return values of the shape (..., nodes), from vectors, a lattice's grids, or a dict of variables."""
    if isinstance(domain, Variables) and isinstance(values, Mapping):
        return _joined(domain, values, name, frame)
    if isinstance(domain, Number):
        return as_floats(read(values, name).array, name)[..., None]
    array = as_floats(in_order(domain, _squeezed(domain, values), name, frame), name)
    if domain.array is not None and array.shape[-len(domain.array.shape) :] == domain.array.shape:
        return domain.array.from_grid(array)
    if array.shape[-1:] != (len(domain),):
        grid = f", or the lattice's shape {domain.shape}" if isinstance(domain, Grid) else ""
        raise ValueError(f"{name} has the shape {array.shape}, but needs a value for each of {len(domain)} nodes{grid}")
    return array


def _squeezed(domain: Domain, values: Any) -> Any:
    """Drop a DataArray's axes of length 1 that hold times."""
    if not is_data_array(values):
        return values
    known = {axis.name for axis in domain.source}
    return (
        values.squeeze(
            [dim for dim in values.dims if values.sizes[dim] == 1 and dim not in known and is_time(values, dim)]
        )
        if values.ndim > len(state_shapes(domain)[0])
        else values
    )


def entries_of(state: Variables, values: Mapping[Any, Any], name: str) -> dict[Hashable, Entry]:
    """Return, for each variable, its graph, its entry in a dict or a Dataset, and what errors call that entry."""
    if lacking := [key for key in state.parts if key not in values]:
        raise ValueError(f"{name} lacks the variable {lacking[0]!r}. It has {', '.join(map(repr, values)) or 'none'}.")
    return {key: (part_of(state, key)[0], values[key], f"{name}[{key!r}]") for key in state.parts}


def _joined(state: Variables, values: Mapping[Any, Any], name: str, frame: Axes) -> Floats:
    """Join the variables of a dict or a Dataset into one array of the shape (..., nodes)."""
    parts = {key: as_state(*entry, own_frame(frame, key)) for key, entry in entries_of(state, values, name).items()}
    if len({part.shape[:-1] for part in parts.values()}) > 1:
        shapes = ", ".join(f"{part.shape[:-1]} in {key!r}" for key, part in parts.items())
        raise ValueError(f"The variables of {name} must have the same leading axes, but have {shapes}")
    return np.concatenate(list(parts.values()), axis=-1)


def one_variable(domain: Domain, variable: Hashable, *states: Any) -> tuple[Any, ...]:
    """Return a variable's graph, and its part of each state. A state may be whole, already that part, or None."""
    if variable is None and isinstance(domain, Variables):
        raise ValueError(f"Choose one of the variables {', '.join(map(repr, domain.parts))} with variable=")
    if variable is None:
        return domain, *states
    part, span = part_of(domain, variable)

    def own(state: Any) -> Any:
        if isinstance(state, Mapping):
            return state[variable]
        return as_state(domain, state, "values")[..., span] if np.shape(state)[-1:] == (len(domain),) else state

    return part, *map(own, states)


def as_one_state(domain: Domain, values: Any, name: str, frame: Axes = ()) -> Floats:
    """Return a single state as a vector, and refuse several."""
    state = as_state(domain, values, name, frame)
    if state.size != len(domain):
        raise ValueError(f"{name} must be one state, but has the leading axes {state.shape[:-1]}")
    return state.ravel()


def one_state(domain: Domain, values: Any, name: str) -> Floats:
    """Return a finite copy of a single state, as a vector."""
    return np.array(as_finite(as_one_state(domain, values, name), name))


def at_each_node(domain: Domain, values: Any, name: str) -> Floats:
    """Return a finite value for each node, from one state or from one number."""
    return one_state(domain, np.full(len(domain), values) if np.ndim(values) == 0 else values, name)


def by_nodes(domain: Domain, matrix: Any, name: str) -> Any:
    """Return a matrix that has a labelled row and column for each node, in the graph's order."""
    if not is_labelled(matrix):
        return matrix
    references = domain.references((Axis(labels=()),), True)
    return square(matrix, [axes[0] for axes in references], name, "the graph")[0]


def at_nodes(domain: Domain, nodes: Any, columns: Ints, values: Any, frame: Axes) -> Any:
    """Return labelled values as an array in the order of these nodes, which have these columns. None is all."""
    if not is_labelled(values):
        return values
    known = [axes[0].taken(columns) for axes in (*domain.references((Axis(labels=()),), True), frame) if len(axes) == 1]
    index = read(nodes, "nodes").axes[:1] if is_labelled(nodes) and as_flags(nodes) is None else ()
    if nodes is None:
        return Entries("the nodes", *known).join(values, "values")
    return Entries("nodes", *index, listed=known).join(values, "values")
