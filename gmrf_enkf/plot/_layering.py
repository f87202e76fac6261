"""The layers of a graph that has more than two dimensions, such as levels or times, of which a picture shows one."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._product import Product
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._geometry._space import eastward


class Layering(NamedTuple):
    """Each node's layer, as its number in an array of layers with this `shape`. `heights` words a layer's place."""

    numbers: Ints
    shape: tuple[int, ...]
    heights: Callable[[int], str] = lambda _: ""

    def key(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.shape)))

    def of_node(self, column: int) -> tuple[int, ...] | None:
        return self.key(self.numbers[column]) or None

    def name(self, number: int) -> str:
        index = self.key(number)
        return f"layer {index[0] if len(index) == 1 else index}{self.heights(number)}" if index else ""

    def chosen(self, layer: Any) -> int:
        """The number of a user's `layer`. The default is the middle."""
        index = (
            tuple(size // 2 for size in self.shape) if layer is None else tuple(layer) if np.ndim(layer) else (layer,)
        )
        if index and not self.shape:
            raise ValueError(f"layer={layer!r} needs a graph with levels or times, and this one has only one layer")
        if len(index) != len(self.shape) or not all(
            isinstance(i, Integral) and -size <= int(i) < size for i, size in zip(index, self.shape, strict=True)
        ):
            raise ValueError(f"layer must be an index into layers of the shape {self.shape}, not {layer!r}")
        return int(np.ravel_multi_index(index, self.shape, "wrap")) if index else 0


def one_layer(domain: Domain) -> Layering:
    return Layering(np.zeros(len(domain), np.int64), ())


def layering_of(domain: Domain) -> Layering:
    return domain.memo.get("layering", lambda: _find_layers(domain))


def _find_layers(domain: Domain) -> Layering:
    if isinstance(domain, Product):
        side, shown = shown_factor(domain)
        nodes = factor_nodes(domain)
        inner = layering_of(shown)
        numbers = nodes[1 - side] * int(np.prod(inner.shape)) + inner.numbers[nodes[side]]
        return Layering(numbers, (len(domain.factors[1 - side]), *inner.shape))
    if isinstance(domain, Variables) and domain.placed and (found := domain.collocation()):
        main = layering_of(found.base)
        return main._replace(numbers=main.numbers[np.maximum(found.hosts, 0)])
    if (grid := domain.array) is not None:
        axes = layer_axes(domain)
        shape = tuple(grid.shape[axis] for axis in axes)
        return Layering(np.ravel_multi_index(tuple(grid.cells.T[axes]), shape), shape) if axes else one_layer(domain)
    if domain.width > 2 and _fills_a_volume(points := np.asarray(domain.coordinates)):
        names = domain.dimensions[0].labels if domain.dimensions else None
        return _by_height(points[:, 2:], str(names[2]) if names else "z")
    return one_layer(domain)


def layer_axes(domain: Domain) -> list[int]:
    """The axes of an array that do not run across the picture: the leading ones, or those along which no map does."""
    grid = domain.array
    across = [*domain.axes] if isinstance(domain, Layers) else None
    if across is None and grid.spherical and len(grid.shape) > 2:
        moves = [
            np.nansum(np.abs(eastward(np.diff(grid.places.grid[..., :2], axis=i)))) for i in range(len(grid.shape))
        ]
        across = np.argsort(moves, kind="stable")[-2:].tolist()
    return [axis for axis in range(len(grid.shape)) if axis not in (across or range(len(grid.shape))[-2:])]


def shown_factor(product: Product) -> tuple[int, Domain]:
    """The factor that a picture shows, with its place. It is the second, unless that is a line, such as time."""
    first, second = (isinstance(part, Grid) and len(part.shape) == 1 for part in product.factors)
    side = 0 if second and not first else 1
    return side, product.factors[side]


def factor_nodes(product: Product) -> tuple[Ints, Ints]:
    """Each node's column in each factor."""
    return np.divmod(np.arange(len(product)), len(product.factors[1]))


def _fills_a_volume(points: Floats) -> bool:
    """Whether nodes that are neighbours in the picture lie further apart in height, as they do not on a landscape."""
    from scipy.spatial import cKDTree

    if len(points) < 2:
        return False
    apart, nearest = cKDTree(points[:, :2]).query(points[:, :2], 2)
    rise = np.linalg.norm(points[nearest[:, 0], 2:] - points[nearest[:, 1], 2:], axis=1)
    return bool(np.median(rise) > np.median(apart[:, 1]))


def _by_height(heights: Floats, name: str) -> Layering:
    """The levels that the nodes lie on, or else slabs with equal numbers of nodes, about one node thick."""
    levels, numbers = np.unique(heights, axis=0, return_inverse=True)
    if len(levels) <= len(heights) / 4:
        return Layering(
            numbers.ravel(), (len(levels),), lambda i: f", {name} = {', '.join(f'{z:.4g}' for z in levels[i])}"
        )
    ends = np.unique(np.quantile(heights[:, 0], np.linspace(0, 1, round(len(heights) ** (1 / 3)) + 1)))
    ends = ends if len(ends) > 1 else np.repeat(ends, 2)
    numbers = np.searchsorted(ends[1:-1], heights[:, 0], "right")
    return Layering(numbers, (len(ends) - 1,), lambda i: f", {name} from {ends[i]:.3g} to {ends[i + 1]:.3g}")
