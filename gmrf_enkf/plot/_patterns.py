"""Pictures of sparse matrices and their factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.ticker import EngFormatter, MaxNLocator, StrMethodFormatter
from matplotlib.transforms import ScaledTranslation

from gmrf_enkf._arrays import Floats, Ints, as_count, as_csr, index_arrays, inverse_of, with_data
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.graphs._graph import Graph, as_graph, domain_of, is_graph
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of
from gmrf_enkf.linalg._symbolic_analysis import analyse_pattern, factor_density
from gmrf_enkf.plot._style import (
    GREY,
    SpacedTicks,
    axes,
    colours_of,
    legend,
    plain,
    set_title,
)

_ORDERS = {"fill": "fill-reducing", "rcm": "band"}
_SHADES = LinearSegmentedColormap.from_list("entries", ["#1E88C9", "#1F3F99", "black"])  # The palest is plain on white.
_RULED = 60  # the most rows for which lines part the entries
_STRIP = 400  # cells in the strip that names the variables
_STRIP_HEIGHT = 12  # in points, which the variables' rows share


def pattern(
    matrix: Any, *, ordering: Any = "natural", pixels: int = 200, zoom: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the stored entries of a sparse matrix. The blocks of several variables are named.

    Parameters
    ----------
    matrix : array_like, sparse matrix, Graph, GMRF or Neighbourhood
        A graph stands for its adjacency matrix, and a field or a neighbourhood for its precision matrix Q.
    ordering : str or array_like of int, default "natural"
        One that `linalg.cholesky` takes, or "sequential" for a neighbourhood's own.
    pixels : int, default 200
        Above this many rows, each pixel shows the share of its entries that are stored.
    zoom : (first, stop), slice, or a pair of those, optional
        The rows and the columns to show. The default is all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
    >>> ax = ge.plot.pattern(ten, zoom=(0, 40))
    """
    A, name = _pattern_of(matrix)
    windows = _windows(zoom, A.shape)
    bins = _bins(pixels, *map(len, windows))
    natural = isinstance(ordering, str) and ordering == "natural"
    order = None if natural else analyse_pattern(_symmetric(A), _ordering(matrix, ordering)).asked
    positions = [np.arange(size) if order is None else inverse_of(order) for size in A.shape]
    rows, columns = map(_pixels, positions, windows, bins)
    counts = np.zeros((bins[0] + 1) * (bins[1] + 1))
    for first, stop in spans(A.shape[0], 65_536):
        cells = np.repeat(rows[first:stop], np.diff(A.indptr[first : stop + 1])) * (bins[1] + 1)
        counts += np.bincount(cells + columns[A.indices[A.indptr[first] : A.indptr[stop]]], minlength=len(counts))
    _draw_counts(ax := axes(ax), counts.reshape(bins[0] + 1, -1)[:-1, :-1], windows)
    return _named(ax, matrix, positions[1], windows[1], f"{name}: {A.nnz:,} entries, {_order_name(ordering)}")


def factor(matrix: Any, *, ordering: Any = "fill", pixels: int = 200, ax: Axes | None = None) -> Axes:
    """Draw the pattern of a Cholesky factor. Nothing is factored, so the matrix may be of any size.

    Parameters
    ----------
    matrix : array_like, sparse matrix, Graph, GMRF or Neighbourhood
        As for `pattern`. One triangle of a matrix stands for both.
    ordering : str or array_like of int, default "fill"
        One that `linalg.cholesky` takes, or "sequential" for a neighbourhood's own.
    pixels : int, default 200
        Above this many rows, each pixel shows the share of its entries that are stored.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
    >>> ax = ge.plot.factor(ten)
    """
    Q = _symmetric(_pattern_of(matrix)[0])
    n = Q.shape[0]
    bins = _bins(pixels, n, n)[0]
    symbolic = analyse_pattern(Q, _ordering(matrix, ordering))
    counts = factor_density(*index_arrays(Q), symbolic.asked, bins)
    _draw_counts(ax := axes(ax), counts, [range(n)] * 2)
    return _named(
        ax, matrix, inverse_of(symbolic.asked), range(n), f"L: {symbolic.nnz:,} entries, {_order_name(ordering)}"
    )


def _bins(pixels: int, rows: int, columns: int) -> list[int]:
    """Return the picture's size along its two axes, and refuse one that would not fit in memory."""
    height, width = (min(size, as_count(pixels, "pixels", 1)) for size in (rows, columns))
    _memory.require(
        100.0 * height * width, f"A picture of {height:,} × {width:,} pixels", "Take fewer pixels, or zoom."
    )
    return [height, width]


def _pattern_of(matrix: Any) -> tuple[sp.csr_array, str]:
    """Return the sparse matrix that the user's object stands for, and its name in the title."""
    if isinstance(matrix, Neighbourhood):
        return structure_of(matrix).pattern(), "Q"
    if isinstance(matrix, GMRF):
        return field_of(matrix).precision, "Q"
    if is_graph(matrix):
        return as_graph(matrix).adjacency(), "Adjacency"
    return as_csr(matrix, "matrix"), "Matrix"


def _symmetric(A: sp.csr_array) -> sp.csr_array:
    """Return the pattern of A + Aᵀ + I."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"matrix must be square to be ordered or factored, but has the shape {A.shape}")
    A = with_data(A, np.ones(A.nnz, bool))
    return sp.csr_array(A + A.T + sp.eye_array(A.shape[0], dtype=bool))


def _ordering(matrix: Any, ordering: Any) -> Any:
    """Replace the ordering "sequential" with a neighbourhood's own permutation."""
    if not (isinstance(ordering, str) and ordering == "sequential"):
        return ordering
    if not isinstance(matrix, Neighbourhood | POMM):
        raise ValueError('ordering="sequential" needs a neighbourhood or a POMM')
    return structure_of(matrix.neighbourhood if isinstance(matrix, POMM) else matrix).dag.order


def _order_name(ordering: Any) -> str:
    return f"{_ORDERS.get(ordering, ordering) if isinstance(ordering, str) else 'given'} order"


def _windows(zoom: Any, shape: tuple[int, int]) -> list[range]:
    """Check the user's ``zoom``, and return the range of rows and the range of columns to show."""

    def window(part: Any, size: int) -> range:
        return range(size)[slice(part.start, part.stop) if isinstance(part, slice | range) else slice(*part)]

    zoom = slice(None) if zoom is None else zoom
    try:
        one = isinstance(zoom, slice | range) or np.isscalar(zoom[0])
        found = [window(part, size) for part, size in zip((zoom, zoom) if one else zoom, shape, strict=True)]
    except (TypeError, ValueError, IndexError):
        found = []
    if not (found and all(found)):
        raise ValueError(f"zoom must be (first, stop), or a pair of those, within the shape {shape}, not {zoom!r}")
    return found


def _pixels(positions: Ints, window: range, bins: int) -> Ints:
    """Return the pixel of each row or column. One that lies outside the window gets the extra pixel `bins`."""
    inside = (positions >= window.start) & (positions < window.stop)
    return np.where(inside, (positions.astype(np.int64) - window.start) * bins // len(window), bins)


def _draw_counts(ax: Axes, counts: Floats, windows: list[range]) -> None:
    """Draw the number of entries in each pixel, as a share of the entries that it could hold."""
    rows, columns = windows
    shape = zip(windows, counts.shape, strict=True)
    sizes = np.outer(*(np.bincount(np.arange(len(window)) * bins // len(window)) for window, bins in shape))
    share = np.ma.masked_equal(counts / sizes, 0)
    norm = LogNorm(min(share.filled(1).min(), 0.1), 1)
    extent = columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5
    image = ax.imshow(share, cmap=_SHADES, norm=norm, extent=extent, origin="upper", interpolation="nearest")
    if max(counts.shape) > _RULED:
        _draw_dots(ax, counts, windows, _SHADES(0.0 if sizes.max() > 1 else 1.0))
    across, down = 0.01 * len(columns), 0.01 * len(rows)  # The frame would hide the outermost entries.
    ax.set(xlim=(extent[0] - across, extent[1] + across), ylim=(extent[2] + down, extent[3] - down))
    if sizes.max() > 1:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="share of entries stored")
    elif max(counts.shape) <= _RULED:
        ax.hlines(np.array(rows[1:]) - 0.5, *extent[:2], color="white", linewidth=0.5)
        ax.vlines(np.array(columns[1:]) - 0.5, *extent[2:], color="white", linewidth=0.5)
    for axis, window in ((ax.xaxis, columns), (ax.yaxis, rows)):
        axis.set_major_locator((SpacedTicks if axis is ax.xaxis else MaxNLocator)(4, integer=True))
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}") if window.start else EngFormatter(sep=""))
    ax.set(xlabel="column", ylabel="row")


def _named(ax: Axes, matrix: Any, positions: Ints, window: range, title: str) -> Axes:
    """Set the title. With several variables, mark each one's columns in a row of its own, and part the blocks."""
    graph = matrix.graph if isinstance(matrix, GMRF | Neighbourhood) else matrix
    domain = domain_of(graph) if isinstance(graph, Graph) else None
    spans_of = domain.spans if isinstance(domain, Variables) else {}
    bins = min(len(window), _STRIP)
    height = float(np.clip(_STRIP_HEIGHT / max(len(spans_of), 1), 1.5, 4))
    for row, ((name, span), colour) in enumerate(zip(spans_of.items(), colours_of(len(spans_of)), strict=True)):
        own = positions[span]
        cells = np.setdiff1d(_pixels(own, window, bins), [bins])
        left, right = (window.start - 0.5 + (cells + end) * len(window) / bins for end in (0, 1))
        inches = (2 + height * (len(spans_of) - row - 0.5)) / 72
        above = ax.get_xaxis_transform() + ScaledTranslation(0, inches, ax.figure.dpi_scale_trans)
        look: Any = {"linewidth": height, "capstyle": "projecting", "clip_on": False, "transform": above}
        ax.hlines(np.ones(len(left)), left, right, [colour], label=plain(name), **look)
        if own.min() > 0 and np.ptp(own) == len(own) - 1:
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            for line in (ax.axhline, ax.axvline):
                line(own.min() - 0.5, color=GREY, linewidth=0.6)
            ax.set(**limits)
    if spans_of:
        legend(ax, beneath=True)
    set_title(ax, title, 8 + height * len(spans_of) if spans_of else None)
    return ax


def _draw_dots(ax: Axes, counts: Floats, windows: list[range], colour: Any) -> None:
    """Put a dot under each cell that holds an entry, since a cell may be smaller than a pixel of the figure."""
    axes_of = zip(np.nonzero(counts), windows, counts.shape, strict=True)
    y, x = (window.start - 0.5 + (cells + 0.5) * len(window) / bins for cells, window, bins in axes_of)
    ax.plot(x, y, "s", color=colour, markersize=1.8, markeredgewidth=0, zorder=-1, rasterized=True)
