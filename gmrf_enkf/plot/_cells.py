"""The cells of a lattice or a mesh, filled, in their real coordinates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._geometry._space import beside, eastward
from gmrf_enkf.plot._globe import Globe, is_cartopy, on_plane, seam_of
from gmrf_enkf.plot._view import View, shown_coordinates

_WIDEST = 45.0  # degrees of longitude. A wider cell holds a pole, and has no outline on this map.


def is_mapped(domain: Domain) -> bool:
    return isinstance(domain, Grid) and domain.places is not None and min(len(domain.shape), domain.width) > 1


def is_surface(domain: Domain, view: View) -> bool:
    """Whether this is a mesh of which no part hides another."""
    return isinstance(domain, Mesh) and (
        domain.width == 2 or (domain.simplices.shape[1] == 3 and view.layers is not None and not view.layers.shape)
    )


def draw_triangles(ax: Axes, mesh: Any, view: View, state: Floats, style: dict[str, Any]) -> Any:
    """Shade the mesh's cells, unless gaps in the values would hide some of those that there are."""
    flat = mesh.simplices if mesh.simplices.shape[1] == 3 else np.empty((0, 3), np.int64)
    triangles = np.vstack([flat, mesh.quads[:, :3], mesh.quads[:, [0, 2, 3]]])
    known = np.isfinite(state)
    used = np.isin(np.arange(len(state)), triangles)
    triangles = triangles[known[triangles].all(axis=1)]
    if len(triangles) == 0 or len(np.unique(triangles)) < np.count_nonzero(known & used):
        return None
    corners = view.xy[triangles]
    if view.spherical and (seam_of(ax) is not None or not isinstance(ax, Globe)):
        corners, triangles = _round_the_globe(corners, triangles)
    corners, plane = on_plane(ax, corners) if view.spherical else (corners, {})
    if mesh.spherical and is_cartopy(ax):
        whole = _are_whole(ax, corners)
        corners, triangles = corners[whole], triangles[whole]
    style = {"shading": "gouraud", "triangles": np.arange(triangles.size).reshape(-1, 3), **plane, **style}
    drawn = ax.tripcolor(corners[..., 0].ravel(), corners[..., 1].ravel(), state[triangles].ravel(), **style)
    if not plane and not is_cartopy(ax):
        low = view.xy[triangles].min(axis=(0, 1))
        high = view.xy[triangles].max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return drawn


def _are_whole(ax: Any, outlines: Floats) -> Bools:
    """Whether each cell can be seen in a cartopy projection, and is not torn across its edge."""
    return np.ptp(outlines[..., 0], axis=1) < np.ptp(ax.projection.x_limits) / 2


def _round_the_globe(corners: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """A cell across the date line is drawn on both sides, and one round a pole is not drawn."""
    across = np.ptp(corners[..., 0], axis=1) > 180
    corners[..., 0] = beside(corners[..., 0], corners[..., 0].max(axis=1, keepdims=True), 360)
    corners = np.vstack([corners, corners[across] - [360, 0]])
    triangles = np.vstack([triangles, triangles[across]])
    whole = np.ptp(corners[..., 0], axis=1) < 180
    return corners[whole], triangles[whole]


def draw_cells(ax: Axes, grid: Grid, view: View, layer: Any, state: Floats, style: dict[str, Any]) -> PolyCollection:
    """`layer` indexes the lattice's array, and leaves two axes."""
    assert grid.places is not None
    places, columns = (grid.in_one_piece(each)[layer] for each in (grid.places.grid, grid.column_grid))
    centres = places[..., shown_coordinates(grid)[0]]
    shown = columns >= 0
    if not is_cartopy(ax):
        centres[shown] = view.xy[columns[shown]]
    outlines = _outlines(centres, grid.spherical)
    shown &= np.isfinite(outlines).all(axis=(2, 3))
    shown &= np.ptp(outlines[..., 0], axis=2) < (_WIDEST if grid.spherical else np.inf)
    outlines = outlines[shown]
    values = state[columns[shown]]
    if (seam := seam_of(ax)) is not None:  # A cell across the map's edge is drawn on both sides.
        turns = 360.0 * (outlines[..., 0].min(axis=1) < seam) - 360.0 * (outlines[..., 0].max(axis=1) > seam + 360)
        across = np.flatnonzero(turns)
        outlines = np.vstack([outlines, outlines[across] + turns[across, None, None] * [1, 0]])
        values = np.append(values, values[across])
    outlines, plane = on_plane(ax, outlines) if grid.spherical else (outlines, {})
    if grid.spherical and is_cartopy(ax):
        whole = _are_whole(ax, outlines)
        outlines, values = outlines[whole], values[whole]
    style = {"edgecolors": "face", "linewidths": 0.2, **plane, **style}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    cells = PolyCollection(list(outlines), array=values, **style)
    cells.set_clim(*limits)
    ax.add_collection(cells)
    if is_cartopy(ax):
        ax.autoscale_view(tight=True)
    elif not plane and len(outlines):
        ax.autoscale(tight=True)
        ax.set_aspect(view.aspect if grid.spherical or 0.2 < np.divide(*np.ptp(outlines, axis=(0, 1))) < 5 else "auto")
    view.label(ax)
    return cells


def _outlines(centres: Floats, spherical: bool) -> Floats:
    """Four corners for each cell. Each is the mean of the centres around it, which go on straight beyond the border."""
    rows, columns = centres.shape[:2]
    padded = np.pad(centres, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)

    def towards(row: int, column: int) -> Floats:
        steps = padded[1 + row : 1 + row + rows, 1 + column : 1 + column + columns] - centres
        if spherical:
            steps[..., 0] = eastward(steps[..., 0])
        return steps

    def known(first: Floats, second: Floats) -> Floats:
        return np.where(np.isnan(first), second, first)

    corners = []
    for row, column in ((-1, -1), (-1, 1), (1, 1), (1, -1)):
        down = known(towards(row, 0), -towards(-row, 0))
        across = known(towards(0, column), -towards(0, -column))
        corners.append(centres + (down + across + known(towards(row, column), down + across)) / 4)
    return np.stack(corners, axis=2)
