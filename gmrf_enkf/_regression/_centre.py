"""The one model at the centre of the regressions' posterior, under the adaptive prior."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._attributes import surroundings
from gmrf_enkf._regression._evidence import Surroundings, add_grams
from gmrf_enkf._regression._levels import LearntSettings
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._regression._tables import TableLayout, factor, packed
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import checkpoint, thread_map
from gmrf_enkf.linalg._lanes import WIDTH, load, store

_KEPT_ROWS = 2**14  # whose layouts serve later analyses too, at about 400 bytes each


def centre_of(posterior: Posterior) -> Parameters:
    """The weights' posterior means, and the conditional variances whose inverses are posterior means too."""
    structure = posterior.structure
    start, parents, _ = structure.rows()
    settings = posterior.settings
    data = posterior.data
    assert isinstance(settings, LearntSettings)
    weights, squares = np.empty(len(parents)), np.empty(len(data))

    def laid_out(span: tuple[int, int]) -> tuple[TableLayout, Surroundings]:
        layout = TableLayout(start, parents, np.arange(*span))
        return layout, surroundings(structure, layout, settings.points)

    def regress(span: tuple[int, int]) -> None:
        checkpoint()
        kept = span[1] <= _KEPT_ROWS
        layout, around = structure.memo.get(f"layout {span}", lambda: laid_out(span)) if kept else laid_out(span)
        tables = settings.matrices(layout, around)
        add_grams(tables, layout.offsets, layout.families, layout.first, data)
        _solve(tables, layout.offsets, layout.widths, layout.rows, start, weights, squares)

    thread_map(regress, posterior.spans())
    return Parameters(np.zeros(len(data)), weights, squares / (2 * settings.alpha + data.shape[1]))


@kernel
def _solve(
    tables: Floats, offsets: Ints, widths: Ints, rows: Ints, start: Ints, weights: Floats, squares: Floats
) -> None:
    """Factor each L Lᵀ. The last row of L then holds Lᵀ times the weights, and the root of twice φ's rate."""
    for group in range(len(widths)):
        table, width = tables[offsets[group] : offsets[group + 1]], widths[group]
        factor(table, width)
        last = packed(width - 1)
        for i in range(width - 2, 0, -1):
            weight = load(table, last + i) / load(table, packed(i) + i)
            store(table, last + i, weight)
            for j in range(1, i):
                store(table, last + j, load(table, last + j) - weight * load(table, packed(i) + j))
        for lane in range(WIDTH):
            row = rows[group, lane]
            squares[row] = table[last + width - 1, lane] ** 2
            for edge in range(start[row], start[row + 1]):
                weights[edge] = table[last + 1 + edge - start[row], lane]
