"""Vecchia's likelihood, with its gradient and its Fisher information, in one pass over the nodes (Guinness, 2021).

Let L Lᵀ be the matrix of a family, with the node last, and e the last unit vector. Then g = L⁻ᵀ e is the node's row of
the root of the precision. For a change C′ in the matrix, put u = L⁻¹ C′ g. The log of the node's conditional variance
changes by eᵀu, and g by −L⁻ᵀ (u − e eᵀu / 2). Two changes have the information u₁ᵀu₂ − eᵀu₁ eᵀu₂ / 2.
"""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._tables import TableLayout, factor, gather, packed
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import checkpoint, thread_map
from gmrf_enkf.fields._kriging._matern import Process, correlations, look_up
from gmrf_enkf.linalg._lanes import WIDTH, load, splat, store


class Changes(NamedTuple):
    """The parameters, in order: the log of the nuggets, those of the metric, and perhaps the log of the smoothness.

    One of the metric changes the squared length of a step h by hᵀ F h, for its F in `forms`. `smoothness` holds the
    cubics of the last one's derivative, or none.
    """

    forms: Floats
    smoothness: Floats


class Sums(NamedTuple):
    """`grams` holds Dᵀ Q D for the data D, and `logdets` −log det Q. Each is followed by its derivatives."""

    grams: Floats
    logdets: Floats
    information: Floats


def sums_of(process: Process, changes: Changes, layouts: list[TableLayout], data: Floats) -> Sums:
    count = 1 + len(changes.forms) + (len(changes.smoothness) > 0)

    def of_layout(layout: TableLayout) -> Sums:
        checkpoint()
        rows = np.empty((layout.rows.size // WIDTH, 1 + count, data.shape[1], WIDTH))
        pivots = np.empty((len(rows), 1 + count, WIDTH))
        products = np.empty((len(rows), count * count, WIDTH))
        _whiten(process, changes, layout.families, layout.first, data, rows, pivots, products)
        rows, pivots, products = (_by_node(each)[..., : layout.count] for each in (rows, pivots, products))
        grams = rows @ rows[0].T
        grams[1:] += grams[1:].swapaxes(1, 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            pivots[0] = 2 * np.log(pivots[0])
        return Sums(
            grams, pivots.sum(axis=1), products.sum(axis=1).reshape(count, count) - pivots[1:] @ pivots[1:].T / 2
        )

    return Sums(*(np.sum(parts, axis=0) for parts in zip(*thread_map(of_layout, layouts), strict=True)))


def _by_node(by_group: Floats) -> Floats:
    return np.moveaxis(by_group, 0, -2).reshape(*by_group.shape[1:-1], -1)


@kernel
def _whiten(
    process: Process,
    changes: Changes,
    families: Ints,
    first: Ints,
    data: Floats,
    rows: Floats,
    pivots: Floats,
    products: Floats,
) -> None:
    """For each group: gᵀ times the data and its derivatives, L's last pivot and each eᵀu, and the products of the u."""
    count = pivots.shape[1] - 1
    widest = 0
    for group in range(len(first) - 1):
        widest = max(widest, first[group + 1] - first[group])
    matrices = np.empty((4, packed(widest), WIDTH))
    L = matrices[0]
    squares = matrices[1]
    slopes = matrices[2]
    change = matrices[3]
    places = np.empty((widest * process.points.shape[1], WIDTH))
    block = np.empty((widest * data.shape[1], WIDTH))
    vectors = np.empty((1 + count, widest, WIDTH))
    for group in range(len(first) - 1):
        family = families[first[group] : first[group + 1]]
        last = len(family) - 1
        correlations(process, family, places, squares, L, slopes)
        factor(L, len(family))
        store(pivots[group], 0, load(L, packed(last) + last))
        g = vectors[0]
        for i in range(len(family)):
            store(g, i, 1.0 * (i == last))
            for lane in range(WIDTH):
                vectors[1, i, lane] = process.nuggets[max(family[i, lane], 0)]
        _solve_upper(L, g, last)
        for i in range(len(family)):
            store(vectors[1], i, load(vectors[1], i) * load(g, i))
        for k in range(len(changes.forms)):
            _change_with_metric(changes.forms[k], places, slopes, change, len(family))
            _multiply(change, g, vectors[2 + k], len(family))
        if len(changes.smoothness):
            look_up(changes.smoothness, squares[: packed(len(family))], change, slopes)
            _multiply(change, g, vectors[count], len(family))
        _differentiate(L, vectors, last, pivots[group], products[group])
        gather(family, data, block)
        for k in range(1 + count):
            _apply(vectors[k], block, len(family), rows[group, k])


@kernel
def _differentiate(L: Floats, vectors: Floats, last: int, pivots: Floats, products: Floats) -> None:
    """After the first, each of the vectors holds C′ g. It becomes u, and then the change in g."""
    count = len(vectors) - 1
    for k in range(count):
        u = vectors[1 + k]
        for i in range(last + 1):
            total = load(u, i)
            for j in range(i):
                total -= load(L, packed(i) + j) * load(u, j)
            store(u, i, total / load(L, packed(i) + i))
        store(pivots, 1 + k, load(u, last))
        for m in range(k + 1):
            total = splat(0.0)
            for i in range(last + 1):
                total += load(u, i) * load(vectors[1 + m], i)
            store(products, k * count + m, total)
            store(products, m * count + k, total)
    for k in range(count):
        u = vectors[1 + k]
        for i in range(last + 1):
            store(u, i, load(u, i) * (-0.5 if i == last else -1.0))
        _solve_upper(L, u, last)


@kernel
def _solve_upper(L: Floats, x: Floats, last: int) -> None:
    for i in range(last, -1, -1):
        value = load(x, i) / load(L, packed(i) + i)
        store(x, i, value)
        for j in range(i):
            store(x, j, load(x, j) - load(L, packed(i) + j) * value)


@kernel
def _change_with_metric(form: Floats, places: Floats, slopes: Floats, out: Floats, width: int) -> None:
    axes = len(form)
    for i in range(width):
        for j in range(i + 1):
            total = splat(0.0)
            for a in range(axes):
                gap = load(places, i * axes + a) - load(places, j * axes + a)
                for b in range(axes):
                    total += form[a, b] * gap * (load(places, i * axes + b) - load(places, j * axes + b))
            store(out, packed(i) + j, total * load(slopes, packed(i) + j))


@kernel
def _multiply(matrix: Floats, x: Floats, out: Floats, width: int) -> None:
    """With a packed symmetric matrix whose diagonal is 0."""
    for i in range(width):
        total = splat(0.0)
        for j in range(i):
            entry = load(matrix, packed(i) + j)
            total += entry * load(x, j)
            store(out, j, load(out, j) + entry * load(x, i))
        store(out, i, total)


@kernel
def _apply(weights: Floats, block: Floats, width: int, out: Floats) -> None:
    for column in range(len(out)):
        total = splat(0.0)
        for i in range(width):
            total += load(weights, i) * load(block, i * len(out) + column)
        store(out, column, total)
