"""The layers of a graph that has more than two dimensions, such as levels or times, of which a picture shows one."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._domains._composite import Product, Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid, Layers
from gmrf_enkf._domains._space import eastward
from gmrf_enkf.plot._style import plain


class Layering(NamedTuple):
    """Each node's layer, as its flat index in an array of layers of this `shape`.

    `heights` words where a layer lies, for a title.
    """

    numbers: Ints
    shape: tuple[int, ...]
    heights: Callable[[int], str] = lambda _: ""

    def key(self, number: int) -> tuple[int, ...]:
        """Return a layer's index along each axis of the layers."""
        return tuple(map(int, np.unravel_index(number, self.shape)))

    def of_node(self, column: int) -> tuple[int, ...] | None:
        """Return the index of a node's layer, or None if there is only one layer."""
        return self.key(self.numbers[column]) or None

    def name(self, number: int) -> str:
        """Return a layer's title."""
        index = self.key(number)
        return f"layer {index[0] if len(index) == 1 else index}{self.heights(number)}" if index else ""

    def chosen(self, layer: Any) -> int:
        """Check the user's ``layer``, and return its flat index. The default is the middle layer."""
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
    """Return the layering in which all nodes lie together."""
    return Layering(np.zeros(len(domain), np.int64), ())


def layering_of(domain: Domain) -> Layering:
    """Return a domain's layers, which are found only once."""
    return domain.memo.get("layering", lambda: _find_layers(domain))


def _find_layers(domain: Domain) -> Layering:
    """Find the layers of a product, of several variables, of an array, or of points that fill a volume."""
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
        names = domain.coordinate_labels()
        return _by_height(points[:, 2:], plain(names[2]) if names else "z")
    return one_layer(domain)


def layer_axes(domain: Domain) -> list[int]:
    """Return the array's axes that do not run across the picture: the leading ones, or those off the map."""
    grid = domain.array
    across = [*domain.axes] if isinstance(domain, Layers) else None
    if across is None and grid.spherical and len(grid.shape) > 2:
        moves = [
            np.nansum(np.abs(eastward(np.diff(grid.places.grid[..., :2], axis=i)))) for i in range(len(grid.shape))
        ]
        across = np.argsort(moves, kind="stable")[-2:].tolist()
    return [axis for axis in range(len(grid.shape)) if axis not in (across or range(len(grid.shape))[-2:])]


def shown_factor(product: Product) -> tuple[int, Domain]:
    """Return the index of the factor that a picture shows, and that factor.

    It is the second factor, unless that alone is a line, such as time.
    """
    first, second = (isinstance(part, Grid) and len(part.shape) == 1 for part in product.factors)
    side = 0 if second and not first else 1
    return side, product.factors[side]


def factor_nodes(product: Product) -> tuple[Ints, Ints]:
    """Return each node's column in the first factor, and its column in the second."""
    return np.divmod(np.arange(len(product)), len(product.factors[1]))


def _fills_a_volume(points: Floats) -> bool:
    """Return whether points that are neighbours on the map lie further apart in height than on the map.

    On a landscape they do not.
    """
    from scipy.spatial import cKDTree

    if len(points) < 2:
        return False
    apart, nearest = cKDTree(points[:, :2]).query(points[:, :2], 2)
    rise = np.linalg.norm(points[nearest[:, 0], 2:] - points[nearest[:, 1], 2:], axis=1)
    return bool(np.median(rise) > np.median(apart[:, 1]))


def _by_height(heights: Floats, name: str) -> Layering:
    """Group nodes by the levels that they lie on, or else into slabs of equal counts, about one node thick."""
    levels, numbers = np.unique(heights, axis=0, return_inverse=True)
    if len(levels) <= len(heights) / 4:
        return Layering(
            numbers.ravel(), (len(levels),), lambda i: f", {name} = {', '.join(f'{z:.4g}' for z in levels[i])}"
        )
    ends = np.unique(np.quantile(heights[:, 0], np.linspace(0, 1, round(len(heights) ** (1 / 3)) + 1)))
    ends = ends if len(ends) > 1 else np.repeat(ends, 2)
    numbers = np.searchsorted(ends[1:-1], heights[:, 0], "right")
    return Layering(numbers, (len(ends) - 1,), lambda i: f", {name} from {ends[i]:.3g} to {ends[i + 1]:.3g}")
