"""Axes that draw longitudes and latitudes in an equal-area projection."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon
from matplotlib.transforms import Transform

from gmrf_enkf._arrays import Floats
from gmrf_enkf._domains._space import eastward

_EQUAL_EARTH = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])  # Šavrič et al.
_HIGH = 55.0  # degrees of latitude, beyond which a rectangular map is far out of shape. A judgement.
_FRAME = "gmrf_enkf globe"


class _Projection(Transform):
    """The transform from degrees to a plane: Equal Earth, or Lambert's azimuthal one if `pole` is ±1.

    A unit of the plane is a degree at the equator, or a degree at that pole.
    """

    input_dims = output_dims = 2
    has_inverse = True

    def __init__(self) -> None:
        super().__init__()
        self.centre = 0.0
        self.pole = 0

    def transform_non_affine(self, values: Any) -> Floats:
        longitude, latitude = np.moveaxis(np.ma.filled(np.ma.asarray(values, float), np.nan), -1, 0)
        latitude = np.radians(np.clip(latitude, -90, 90))
        if self.pole:
            radius = np.degrees(2 * np.sin(np.pi / 4 - self.pole * latitude / 2))
            turn = np.radians(longitude)
            return np.stack([radius * np.sin(turn), -self.pole * radius * np.cos(turn)], axis=-1)
        width, height = _parallel(latitude)
        return np.stack([self.centre + (longitude - self.centre) * width, height], axis=-1)

    def inverted(self) -> Transform:
        return _Unprojection(self)


class _Unprojection(Transform):
    """The inverse of a `_Projection`, from the plane to degrees."""

    input_dims = output_dims = 2

    def __init__(self, forward: _Projection) -> None:
        super().__init__()
        self.forward = forward

    def transform_non_affine(self, values: Any) -> Floats:
        x, y = np.moveaxis(np.asarray(values, float), -1, 0)
        centre = self.forward.centre
        pole = self.forward.pole
        if pole:
            away = 2 * np.arcsin(np.minimum(np.radians(np.hypot(x, y)) / 2, 1))
            return np.degrees(np.stack([np.arctan2(x, -pole * y), pole * (np.pi / 2 - away)], axis=-1))
        latitudes = np.linspace(-np.pi / 2, np.pi / 2, 2001)
        latitude = np.interp(y, _parallel(latitudes)[1], latitudes)
        return np.stack([centre + (x - centre) / _parallel(latitude)[0], np.degrees(latitude)], axis=-1)

    def inverted(self) -> Transform:
        return self.forward


def _parallel(latitude: Any) -> tuple[Floats, Floats]:
    """Return a parallel's length over the equator's, and its height, in the Equal Earth projection."""
    angle = np.arcsin(np.sqrt(0.75) * np.sin(latitude))
    slope = _EQUAL_EARTH.deriv()
    return np.cos(angle) * slope(0) / slope(angle), np.degrees(np.sqrt(0.75) * slope(0) * _EQUAL_EARTH(angle))


class Globe(Axes):
    """Axes for a map of the world, on which `field`, `correlations` and `levels` draw in an equal-area projection.

    They make one themselves for a graph that covers the world or a pole, unless they are given other axes. The
    projection is Equal Earth, or Lambert's azimuthal one round a pole. What you add after them takes (longitude,
    latitude) in degrees. What cannot work in those is refused or switched off: limits, ticks, scales, lines and spans
    across the axes, images, zooming and dragging. For a regional map give the pictures a cartopy axes.

    References
    ----------
    B. Šavrič, T. Patterson and B. Jenny, "The Equal Earth map projection", 2019.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import gmrf_enkf as ge
    >>> places = np.random.default_rng(0).uniform((-180, -80), (180, 80), (500, 2))
    >>> figure, ax = plt.subplots(subplot_kw={"axes_class": ge.plot.Globe})
    >>> ax = ge.plot.field(ge.Graph.from_points(places, spherical=True), places[:, 1], ax=ax)
    """

    name = "globe"

    def _set_lim_and_transforms(self) -> None:
        """Put the projection before the axes' own transform. This is matplotlib's hook for that."""
        super()._set_lim_and_transforms()  # type: ignore[misc]
        self._projection, self._plane = _Projection(), self.transData
        self.transData = self._projection + self._plane

    def can_zoom(self) -> bool:
        """Return False, since a map of the world stays whole."""
        return False

    def can_pan(self) -> bool:
        """Return False, since a map of the world stays in place."""
        return False

    def drag_pan(self, *_: Any) -> None:  # type: ignore[override]
        """Ignore dragging with the mouse."""


def _refusing(name: str) -> Callable[..., Any]:
    """Return a version of an axes' method that fails once there is a map.

    It must work until then, since matplotlib itself calls some of these while it makes the axes.
    """

    @functools.wraps(getattr(Axes, name))
    def method(ax: Globe, *arguments: Any, **options: Any) -> Any:
        if name.startswith("set_") and not _frame_of(ax):
            return getattr(Axes, name)(ax, *arguments, **options)
        raise TypeError(
            f"{name} cannot work in degrees on a Globe. Draw lines and areas with plot and fill, and for a part of the "
            "world give the picture plain axes or cartopy's."
        )

    return method


for _name in "axhline", "axvline", "axhspan", "axvspan", "axline", "imshow":
    setattr(Globe, _name, _refusing(_name))
for _name in "lim", "scale", "ticks":
    setattr(Globe, f"set_x{_name}", _refusing(f"set_x{_name}"))
    setattr(Globe, f"set_y{_name}", _refusing(f"set_y{_name}"))


def _widest_gap(longitudes: Floats) -> tuple[float, float]:
    """Return the width of the widest gap between longitudes, and the longitude at its eastern end."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(gaps.max()), float(ordered[gaps.argmax()])


def central_longitude(longitudes: Floats) -> float:
    """Return the central longitude of a map that parts no region, and keeps the longitudes if it can."""
    gap, west = _widest_gap(longitudes)
    low = longitudes.min()
    high = longitudes.max()
    if gap < 90:
        return 0.0 if low >= -180 and high <= 180 else 180.0 if low >= 0 else float(low + high) / 2
    return float(low + high) / 2 if high - low < 360.001 - gap else (west + (360 - gap) / 2 + 90) % 360 - 90


def needs_globe(degrees: Floats) -> bool:
    """Return whether these places go round the world and reach high latitudes."""
    return _widest_gap(degrees[:, 0])[0] < 90 and bool(np.abs(degrees[:, 1]).max() > _HIGH)


def frame_globe(ax: Globe, degrees: Floats, ground: str) -> None:
    """Choose the projection for these places, and draw its outline and its graticule, unless that was done."""
    if _frame_of(ax):
        return
    projection, low, high = ax._projection, degrees[:, 1].min(), degrees[:, 1].max()  # noqa: SLF001
    projection.pole = int(low > 0) - int(high < 0) if needs_globe(degrees) else 0
    projection.centre = 0.0 if projection.pole else round(central_longitude(degrees[:, 0]), 6)
    projection.invalidate()
    rim = max(10 * np.ceil(np.abs(degrees[:, 1]).min() / 10 - 1), 0)
    outline, lines, labels = _polar_frame(projection.pole, rim) if projection.pole else _world_frame(projection.centre)
    outline, plane = on_plane(ax, outline)
    ax.add_patch(Polygon(outline, facecolor=ground, edgecolor="none", zorder=-1, gid=_FRAME, **plane))
    ax.add_patch(Polygon(outline, fill=False, linewidth=0.8, zorder=3, clip_on=False, **plane))
    graticule = [on_plane(ax, line)[0] for line in lines]
    ax.add_collection(LineCollection(graticule, colors="black", linewidths=0.3, alpha=0.35, zorder=2.5, **plane), False)
    for text, place, (right, up) in labels:
        sides: Any = {"ha": ("right", "center", "left")[right + 1], "va": ("top", "center", "bottom")[up + 1]}
        look: Any = {"textcoords": "offset points", "fontsize": "x-small", "annotation_clip": False}
        ax.annotate(text, place, (4 * right, 3 * up), **look, **sides)
    left, bottom = outline.min(axis=0)
    right, top = outline.max(axis=0)
    room = 0.07 * (top - bottom) * abs(projection.pole)
    Axes.set_xlim(ax, left - 2 * room, right + 2 * room)
    Axes.set_ylim(ax, bottom - room, top + room)
    ax.set_aspect("equal")
    ax.set_axis_off()


def _world_frame(centre: float) -> tuple[Floats, list[Floats], list[Any]]:
    """Return a world map's outline, its graticule, and each label with its place and its side."""
    west, east = centre - 180, centre + 180
    meridians = [each for each in range(-360, 720, 60) if west < each < east]
    lines = [np.linspace((each, -90), (each, 90), 91) for each in (west, east, *meridians)]
    lines += [np.linspace((west, each), (east, each), 2) for each in range(-60, 90, 30)]
    labels = [(_degrees(each, "SN"), (west, each), (-1, int(each / 60))) for each in range(-60, 90, 30)]
    labels += [(_degrees(each, "WE"), (each, -90), (0, -1)) for each in meridians[:: 2 if len(meridians) == 5 else 3]]
    return np.vstack([lines[0], lines[1][::-1]]), lines[2:], labels


def _polar_frame(pole: int, rim: float) -> tuple[Floats, list[Floats], list[Any]]:
    """Return the same as `_world_frame`, for a map around a pole that reaches to the latitude `rim`."""
    parallels = pole * np.arange(rim, 90, 10 if rim > 40 else 20)
    lines = [np.linspace((-180, each), (180, each), 181) for each in parallels]
    lines += [np.linspace((each, pole * rim), (each, pole * 90), 2) for each in range(-180, 180, 30)]
    sides = {0: (0, -pole), 90: (1, 0), 180: (0, pole), -90: (-1, 0)}
    labels = [(_degrees(each, "WE"), (each, pole * rim), side) for each, side in sides.items()]
    return lines[0], lines[1:], labels + [(_degrees(each, "SN"), (45, each), (1, -pole)) for each in parallels]


def _degrees(value: float, sides: str) -> str:
    """Format a longitude or a latitude. `sides` holds the letters for negative and positive values."""
    value = float(eastward(np.array(value)))
    return f"{abs(value):g}°" + ("" if value % 180 == 0 else sides[int(value > 0)])


def _frame_of(ax: Axes) -> Any:
    """Return the patch that outlines the map, or None if there is no map yet."""
    return next((patch for patch in ax.patches if patch.get_gid() == _FRAME), None)


def is_cartopy(ax: Axes | None) -> bool:
    """Return whether these axes are cartopy's, without importing it."""
    return "cartopy.mpl.geoaxes" in sys.modules and isinstance(ax, sys.modules["cartopy.mpl.geoaxes"].GeoAxes)


def on_plane(ax: Axes, degrees: Floats) -> tuple[Floats, dict[str, Any]]:
    """Project places for these axes. Return them, and the keywords with which to draw them.

    matplotlib cannot project a shaded mesh by itself.
    """
    if is_cartopy(ax):
        projection: Any = ax.projection  # type: ignore[attr-defined]
        points = projection.transform_points(projection.as_geodetic(), degrees[..., 0].ravel(), degrees[..., 1].ravel())
        return np.where(np.isfinite(points), points, np.nan)[:, :2].reshape(degrees.shape), {}
    if not isinstance(ax, Globe):
        return degrees, {}
    return ax._projection.transform_non_affine(degrees), {"transform": ax._plane}  # noqa: SLF001


def seam_of(ax: Axes) -> float | None:
    """Return the longitude of a world map's western edge, or None for other axes."""
    projection = ax._projection if isinstance(ax, Globe) else None  # noqa: SLF001
    return None if projection is None or projection.pole else projection.centre - 180


def clip_to_globe(ax: Axes, artist: Any) -> None:
    """Clip an artist to the map's outline, if there is one."""
    if frame := _frame_of(ax):
        artist.set_clip_path(frame)
