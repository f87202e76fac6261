"""What the pictures share: colours, axes and legends."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#BBBBBB"
PURPLE = "#CC79A7"
LAND = "#A39B8B"  # It is darker than the middle of a diverging scale, and duller than any other colour.


def axes(ax: Axes | None, kind: type[Axes] = Axes) -> Axes:
    return plt.subplots(layout="compressed", subplot_kw={"axes_class": kind})[1] if ax is None else ax


def legend_beside(ax: Axes, title: str | None = None) -> None:
    legend = ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, borderaxespad=0, title=title)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([70])


def marker_area(count: int) -> float:
    return float(np.clip(12_000 / count, 1, 90))
