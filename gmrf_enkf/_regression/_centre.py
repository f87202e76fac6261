"""The one model at the centre of the regressions' posterior, under the adaptive prior."""

import numpy as np

from gmrf_enkf._regression._attributes import surroundings
from gmrf_enkf._regression._evidence import Surroundings, add_grams
from gmrf_enkf._regression._levels import LearntSettings
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._regression._tables import TableLayout, regress
from gmrf_enkf._runtime._threads import checkpoint, thread_map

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

    def of_span(span: tuple[int, int]) -> None:
        checkpoint()
        kept = span[1] <= _KEPT_ROWS
        layout, around = structure.memo.get(f"layout {span}", lambda: laid_out(span)) if kept else laid_out(span)
        tables = settings.matrices(layout, around)
        add_grams(tables, layout.offsets, layout.families, layout.first, data)
        regress(tables, layout.offsets, layout.widths, layout.rows, start, weights, squares)

    thread_map(of_span, posterior.spans())
    return Parameters(np.zeros(len(data)), weights, squares / (2 * settings.alpha + data.shape[1]))
