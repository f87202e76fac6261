"""The Matérn field as the solution of (κ² − Δ) x = white noise, after Lindgren, Rue and Lindström."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, rows_of, sum_keeping_zeros, with_data
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.fields._field import Field
from gmrf_enkf.linalg._factor import rounding_of

_WELL_POSED = 1e6  # Below this condition of K, Q keeps four digits, and need not be factored to check it.
_SHORTEST = 0.01  # the least distance between cells at a pole, as a share of the usual step. A judgement.
_SKEWED = 0.35  # the cosine between two axes at which a cell is no longer a box. A judgement: it is 70 degrees.
_INVERTIBLE = (
    1e11  # operations in the factor of K, up to which a masked lattice's variances are exact. That is seconds.
)
_STEP = 1e-4  # the relative step in κ² for those
_AT_POLE = 1.1  # A cell within this many of its own widths of a pole is the last before it. A judgement.
_ENDLESS = 10.0  # lengths 1/κ. A border that is further away changes the variance by under 1e-6.
_TIMES = np.exp(np.arange(-44, 4, 0.25))  # the nodes of the integral over the time, in units of 1/κ²
_FLAT = 1e-7  # A cell whose corners all have a smaller sine has no volume but rounding.
# A cell is left out if its sines and its relative size are all below this. It would force its corners into line.
_SLIVER = 0.01  # A judgement: the angles are then within 0.6 degrees of flat.
# A smaller cell, as between nodes that nearly coincide, is no stiffer than one of this relative size.
_STIFFEST = 1e-3  # A judgement: the nodes are then as good as one, and Q keeps its digits.


class Elements(NamedTuple):
    """The discretised operator: each node's volume C, the stiffness matrix G, and each node's width on each axis.

    `borders` holds each node's distance to the nearer and to the further end of a lattice, in the shape (2, nodes,
    axes). It is infinite where there is no end, and on a mesh.
    """

    mass: Floats
    stiffness: sp.csr_array
    widths: Floats
    borders: Floats


def matern_field(domain: Domain, reach: float, std: float) -> Field:
    """Return the Matérn field with the range `reach` and this standard deviation.

    Its precision is K C⁻¹ K with K = κ²C + G, scaled at each node to the wanted variance. On a lattice that scale
    allows for the borders, through which nothing flows, and which would raise the variance. The log determinant comes
    from K alone, whose factor is far sparser than that of Q.
    """
    (mass, G, widths, borders), squared = domain.memo.get("elements", lambda: _elements(domain))
    kappa = np.sqrt(8 * (2 - widths.shape[1] / 2)) / reach
    C = sp.diags_array(mass, format="csr")
    Q = sum_keeping_zeros(squared, 2 * kappa**2 * G, kappa**4 * C)
    zeros = np.zeros(len(domain))
    operator = Field(domain, zeros, sum_keeping_zeros(G, kappa**2 * C))
    if isinstance(domain, Grid) and domain.has_barriers and operator.analysis(operator.precision).flops < _INVERTIBLE:
        variances = _exact_variances(operator, kappa**2 * C) / kappa**2
    else:
        variances = _variances_in_a_box(kappa, widths, borders)
    scale = np.sqrt(np.where(np.diff(G.indptr) == 0, 1 / (kappa**4 * mass), variances)) / std
    field = Field(domain, zeros, with_data(Q, Q.data * (scale[rows_of(Q.indptr)] * scale[Q.indices])))
    if not (abs(G).sum(axis=1) < _WELL_POSED * kappa**2 * mass).all():
        field.refuse_singular(rounding_of(Q))
    rest = sp.diags_array(scale**2 / mass, format="csr")
    field.terms = [(2, operator), (1, Field(domain, zeros, rest))]
    return field


def _exact_variances(operator: Field, mass: sp.csr_array) -> Floats:
    """Return the diagonal of K⁻¹ `mass` K⁻¹, which is the rate at which that of K⁻¹ falls as the mass is added to K."""
    heavier = operator.with_precision(sum_keeping_zeros(operator.precision, _STEP * mass), operator.mean)
    return (operator.variances() - heavier.variances()) / _STEP


def _variances_in_a_box(kappa: float, widths: Floats, borders: Floats) -> Floats:
    """Return, for each node, the unscaled variance in a box of cells with that node's widths and `borders`.

    The continuum's variance would be too low at short ranges. This one is ∫ t exp(−κ²t) p(t) dt, where p is the
    lattice's heat kernel at its source. That is a product over the axes: a Bessel function for an endless row of cells,
    times what the ends reflect. Nodes that are alike to 5% share one integral.
    """
    from scipy.special import i0e

    kinds, heats = [], []
    for axis in range(widths.shape[1]):
        lengths = np.vstack([widths[:, axis], borders[:, :, axis]])
        keys = np.rint(20 * np.log(np.vstack([lengths[0], np.minimum(lengths[1:], _ENDLESS / kappa)])))
        _, firsts, kind = np.unique([1, 2**14, 2**28] @ keys, return_index=True, return_inverse=True)
        steps, near, far = kappa * lengths[:, firsts, None]
        heats.append(
            i0e(2 * _TIMES / steps**2) * kappa / steps * _reflected(np.minimum(near, 1e3), np.minimum(far, 1e3))
        )
        kinds.append(kind)
    _, firsts, kind = np.unique(np.ravel_multi_index(kinds, [*map(len, heats)]), return_index=True, return_inverse=True)
    weights = 0.25 * _TIMES**2 * np.exp(-_TIMES) / kappa**4
    blocks = (firsts[slice(*block)] for block in spans(len(firsts), 2**12))
    return np.concatenate(
        [
            np.prod([heat[own[block]] for heat, own in zip(heats, kinds, strict=True)], axis=0) @ weights
            for block in blocks
        ]
    )[kind]


def _reflected(near: Floats, far: Floats) -> Floats:
    """Return the heat kernel between two reflecting ends at these distances, over that without them, at each time.

    At first that is a sum over the source's mirror images, and later one over the slowest modes.
    """
    length = near + far
    images = 1 + sum(np.exp(-(distance**2) / _TIMES) for distance in (near, far, length, length, length + near))
    modes = 1 + 2 * np.cos(np.pi * near / length) ** 2 * np.exp(-(np.pi**2) * _TIMES / length**2)
    return np.where(length**2 / 4 > _TIMES, images, 2 * np.sqrt(np.pi * _TIMES) / length * modes)


def _elements(domain: Domain) -> tuple[Elements, sp.csr_array]:
    """Discretise the Laplacian on a lattice or a mesh. Return the elements, and G C⁻¹ G."""
    if not isinstance(domain, Grid | Mesh):
        raise TypeError(
            "matern needs a lattice or a mesh. For scattered points use "
            "Graph.from_mesh(points, scipy.spatial.Delaunay(points).simplices), or POMM.from_covariance."
        )
    found = _finite_volumes(domain) if isinstance(domain, Grid) else _finite_elements(domain)
    squared = found.stiffness @ sp.diags_array(1 / found.mass) @ found.stiffness
    return found, sp.csr_array((squared + squared.T) / 2)


def _finite_elements(mesh: Mesh) -> Elements:
    """Assemble linear finite elements with lumped masses.

    A quadrilateral counts as both of its pairs of triangles, each with half the weight.
    """
    halves = [mesh.quads[:, corners] for corners in itertools.combinations(range(4), 3)]
    cells: Ints = np.vstack([mesh.simplices, *halves]) if len(mesh.quads) else mesh.simplices
    shares = np.where(np.arange(len(cells)) < len(mesh.simplices), 1, 0.5)
    corners = cells.shape[1]
    cells, gram, sines = _from_squarest_corners(mesh.space.flat(np.asarray(mesh.coordinates)), cells)
    volumes = shares * sines * np.sqrt(np.einsum("cii->ci", gram).prod(axis=1)) / math.factorial(corners - 1)
    sizes = _relative_sizes(cells, volumes)
    solid = (sines > _FLAT) & ((sines > _SLIVER) | (sizes > _SLIVER))
    if not solid.any():
        raise ValueError("Every cell of the mesh is flat, so it has no area")
    cells, gram, volumes, sizes = (part[solid] for part in (cells, gram, volumes, sizes))
    gradients = np.vstack([-np.ones(corners - 1), np.eye(corners - 1)])
    local = (volumes * np.minimum(sizes / _STIFFEST, 1))[:, None, None] * (
        gradients @ np.linalg.inv(gram) @ gradients.T
    )
    ends = np.repeat(cells, corners, axis=1).ravel(), np.tile(cells, corners).ravel()
    mass = np.bincount(cells.ravel(), np.repeat(volumes / corners, corners), len(mesh)).astype(float)
    mass[mass == 0] = mass.mean()
    G = sp.csr_array((local.ravel(), ends), shape=(len(mesh), len(mesh)))
    widths = np.tile(mass[:, None] ** (1 / (corners - 1)), corners - 1)
    return Elements(mass, sp.csr_array((G + G.T) / 2), widths, np.full((2, *widths.shape), np.inf))


def _from_squarest_corners(points: Floats, cells: Ints) -> tuple[Ints, Floats, Floats]:
    """Rotate each cell's corners so that the first has the sides that are nearest to square.

    Return the cells, the inner products of those sides, and the sine of their angle.
    """

    def seen_from_first(turned: Ints) -> tuple[Floats, Floats]:
        sides = points[turned[:, 1:]] - points[turned[:, :1]]
        gram = sides @ sides.transpose(0, 2, 1)
        squares = np.einsum("cii->ci", gram).prod(axis=1)
        return gram, np.sqrt(np.maximum(np.linalg.det(gram), 0) / np.where(squares > 0, squares, 1))

    corners = np.arange(cells.shape[1])
    best = np.argmax([seen_from_first(np.roll(cells, -corner, axis=1))[1] for corner in corners], axis=0)
    cells = np.take_along_axis(cells, (best[:, None] + corners) % len(corners), axis=1)
    return cells, *seen_from_first(cells)


def _relative_sizes(cells: Ints, volumes: Floats) -> Floats:
    """Return each cell's volume over that of the largest cell at a corner, at the corner that gives most."""
    largest = np.full(cells.max() + 1, 1e-300)
    np.maximum.at(largest, cells, volumes[:, None])
    return volumes / largest[cells].min(axis=1)


def _finite_volumes(grid: Grid) -> Elements:
    """Assemble finite volumes on a lattice. Each cell is a box, and nothing flows through a border or mask."""
    used = [axis for axis, size in enumerate(grid.shape) if size > 1] or [0]
    if len(used) > 3 or (grid.spherical and grid.width > 2):
        raise ValueError(
            "matern works in up to three dimensions of one unit, or on the sphere's surface. "
            "Join further axes with separable."
        )
    tails, heads, axes = grid.along_axes()
    tails, heads, axes = (part[tails != heads] for part in (tails, heads, axes))
    lengths = grid.lengths[tails, heads] if len(tails) else np.empty(0)
    if grid.spherical and len(tails):
        lengths = np.maximum(lengths, _SHORTEST * np.median(lengths))
    if (lengths == 0).any():
        raise ValueError(f"The cell {grid.label(tails[lengths.argmin()])} lies at the same place as its neighbour")
    _refuse_skewed(grid, tails, heads, axes)
    widths = np.tile(grid.spacing, (len(grid), 1))
    for axis in np.unique(axes):
        ends = np.append(tails[axes == axis], heads[axes == axis])
        steps = np.tile(lengths[axes == axis], 2)
        counts = np.bincount(ends, minlength=len(grid))
        widths[:, axis] = np.where(
            counts, np.bincount(ends, steps, len(grid)) / np.maximum(counts, 1), np.median(steps)
        )
    mass = widths[:, used].prod(axis=1)
    faces = (mass[tails] / widths[tails, axes] + mass[heads] / widths[heads, axes]) / 2
    W = sp.csr_array((faces / lengths, (tails, heads)), shape=(len(grid), len(grid)))
    borders = np.stack([_borders_along(grid, axis, widths[:, axis]) for axis in used], axis=-1)
    return Elements(mass, sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T), widths[:, used], borders)


def _borders_along(grid: Grid, axis: int, widths: Floats) -> Floats:
    """Return each cell's distance to the nearer and the further end of its row of active cells."""
    sizes = np.moveaxis(grid.to_grid(widths, 0.0), axis, -1)
    to_pole = (
        np.radians(90 - np.abs(np.asarray(grid.coordinates)[:, 1])) if grid.spherical else np.full(len(grid), np.inf)
    )
    at_pole = np.moveaxis(grid.to_grid(to_pole, np.inf), axis, -1) < _AT_POLE * sizes  # A row has no end there.
    found = []
    for way in slice(None), slice(None, None, -1):
        own = sizes[..., way]
        totals = np.cumsum(own, axis=-1)
        starts = np.maximum.accumulate(np.where(own == 0, totals, -1.0), axis=-1)  # −1 until a masked cell is met
        is_open = grid.periodic[axis] | at_pole[..., way][..., :1]
        distances = np.where((starts < 0) & is_open, np.inf, totals - np.maximum(starts, 0) - own / 2)
        found.append(grid.from_grid(np.moveaxis(distances[..., way], -1, axis)))
    return np.sort(found, axis=0)


def _refuse_skewed(grid: Grid, tails: Ints, heads: Ints, axes: Ints) -> None:
    """Refuse a curvilinear lattice in which over a tenth of the cells are far from being boxes."""
    if grid.places is None or (embedding := grid.embedding()) is None:
        return
    steps = embedding.points[heads] - embedding.points[tails]
    inside = (np.abs(steps) < embedding.periods / 2).all(axis=1)
    along = np.zeros((len(grid), len(grid.shape), steps.shape[1]))
    along[tails[inside], axes[inside]] = (steps / np.maximum(np.linalg.norm(steps, axis=1), 1e-12)[:, None])[inside]
    skewed = np.abs(np.triu(along @ along.transpose(0, 2, 1), 1)).max(axis=(1, 2)) > _SKEWED
    if skewed.mean() > 0.1:
        raise ValueError(
            f"matern needs a lattice whose axes cross at about right angles, and at {grid.label(skewed.argmax())} "
            "they do not. Give its cells to Graph.from_mesh."
        )
