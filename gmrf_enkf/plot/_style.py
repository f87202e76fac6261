"""What the pictures share: colours, axes, and the titles, legends and markers that suit a panel's size."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#BBBBBB"
PURPLE = "#CC79A7"
LAND = "#A39B8B"  # It is darker than the middle of a diverging scale, and duller than any other colour.

_NARROW = 3.6  # the panel's width in inches, below which a legend does not fit beside it
_PANELS = 3.6, 9.0  # square inches: the sizes of panel between which markers shrink
_BELOW = 3.3  # the height of the horizontal axis's ticks and label, in font sizes
_LETTER = 0.5  # a letter's usual width, as a share of the font size
_DIGIT = 0.64  # a digit's width, likewise
_NO_WIDTH = "\u200b"  # a space that takes no room


def axes(ax: Axes | None, kind: type[Axes] = Axes) -> Axes:
    """Return the user's axes, or else those of a new figure."""
    return plt.subplots(layout="compressed", subplot_kw={"axes_class": kind})[1] if ax is None else ax


def is_narrow(ax: Axes) -> bool:
    """Return whether a panel is too narrow for a legend beside it."""
    return _inches(ax) < _NARROW


def plain(name: Any) -> str:
    """Return a user's label or name as text that matplotlib draws as it is.

    It would take a pair of dollar signs for mathematics, and would leave a name that starts with "_" out of a legend.
    """
    text = str(name).replace("$", r"\$")
    return _NO_WIDTH + text if text.startswith("_") else text


def colours_of(count: int) -> list[Any]:
    """Return a distinct colour for each of so many variables or designs."""
    few = [BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black"]
    return few[:count] if count <= len(few) else [*plt.get_cmap("turbo")(np.linspace(0.03, 0.97, count))]


class SpacedTicks(MaxNLocator):
    """Ticks for a horizontal axis: as many as `most`, or fewer if their labels would run into each other."""

    def __init__(self, most: int = 9, **options: Any) -> None:
        super().__init__(most, **{"steps": [1, 2, 2.5, 5, 10], "min_n_ticks": 1, **options})
        self._most = most

    def __call__(self) -> Any:
        axis: Any = self.axis
        points_a_unit = 72 * axis.axes.bbox.width / axis.figure.dpi / (np.ptp(axis.get_view_interval()) or 1)
        letter = _DIGIT * axis.majorTicks[0].label1.get_size()
        for count in range(self._most, 0, -1):
            self.set_params(nbins=count)
            ticks = super().__call__()
            widest = max(map(len, axis.get_major_formatter().format_ticks(ticks)), default=0)
            if (widest + 2) * letter <= np.diff(ticks).min(initial=np.inf) * points_a_unit:
                break
        return ticks


def legend(ax: Axes, title: str | None = None, beneath: bool = False) -> None:
    """Draw the legend beside the panel, or beneath it if there is no room."""
    look: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    if beneath or is_narrow(ax):
        labels = ax.get_legend_handles_labels()[1]
        below = ScaledTranslation(0, -_BELOW * plt.rcParams["font.size"] / 72, ax.figure.dpi_scale_trans)
        look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + below}
        look |= {"ncols": max(_letters(ax, "small") // (max(map(len, labels)) + 4), 1), "fontsize": "small"}
        look |= {"title_fontsize": "small", "columnspacing": 1, "handlelength": 1.2, "handletextpad": 0.4}
    drawn = ax.legend(frameon=False, borderaxespad=0, title=title, **look)
    for text in drawn.get_texts():
        text.set_text(text.get_text().removeprefix(_NO_WIDTH))
    for handle in drawn.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([45 if is_narrow(ax) else 70])


def set_title(ax: Axes, text: str, pad: float | None = None) -> None:
    """Set the title, wrapped into as many lines as the panel's width needs."""
    size = "medium" if is_narrow(ax) else plt.rcParams["axes.titlesize"]
    ax.set_title(textwrap.fill(text, _letters(ax, size)), fontsize=size, pad=pad)


def marker_area(count: int) -> float:
    """Return the area of each of `count` markers, in square points on a panel of the full size."""
    return float(np.clip(12_000 / count, 1, 90))


def scatter(ax: Axes, x: Any, y: Any, area: float, **style: Any) -> PathCollection:
    """Draw markers that shrink with their panel, unless the style gives their size."""
    markers = ax.scatter(x, y, **{"s": area, **style})
    if "s" not in style:
        ax.add_artist(_Shrinking(markers, area))
    return markers


class _Shrinking(Artist):
    """An invisible artist that sets the markers' size. It is drawn first, when the panel's size is known."""

    zorder = -np.inf

    def __init__(self, markers: PathCollection, area: float) -> None:
        super().__init__()
        self._markers = markers
        self._area = self._last = area
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if np.array_equal(self._markers.get_sizes(), [self._last]):  # Or else the user has set them since.
            panel = ax.bbox.width * ax.bbox.height / ax.figure.dpi**2
            self._last = self._area * np.clip(panel, *_PANELS) / _PANELS[1]
            self._markers.set_sizes([self._last])


def _inches(ax: Axes) -> float:
    """Return the panel's width in inches."""
    return float(ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi)


def _letters(ax: Axes, size: Any) -> int:
    """Return about how many letters of this size fit across the panel."""
    return max(int(72 * _inches(ax) / (_LETTER * FontProperties(size=size).get_size_in_points())), 12)
