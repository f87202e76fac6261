"""Non-linear observations as direct observations of further columns, which hold the members' predictions."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, rows_of
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf.filtering._observed._series import Series
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables, spans_of
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.graphs._states._fill_values import without_fills
from gmrf_enkf.graphs._states._layout import private_copy
from gmrf_enkf.observations._data import LinearData, stacked
from gmrf_enkf.observations._unplaced import Unplaced, placed_on


class Augmented:
    """All observations as one, `obs`, on the state's columns and then the predictions'.

    `places` holds the node of each prediction, or −1, and `spans` the columns of each non-linear observation's
    predictions. `series` is set when the members have made them.
    """

    def __init__(self, parts: list[Unplaced], domain: Domain, frame: Axes, iterations: int) -> None:
        self._domain = domain
        self.series: Series | None = None
        self._predicted = [(part.predictor, part.data) for part in parts if part.predictor is not None]
        if iterations > 1 and not all(callable(predictor.source) for predictor, _ in self._predicted):
            raise ValueError(
                f"iterations={iterations} needs fresh predictions, so predict must be a function. With an outside "
                f"simulator, use HistoryMatch(..., rounds={iterations})."
            )
        places = [predictor.columns(domain)[data.numbers] for predictor, data in self._predicted]
        self.places: Ints = np.concatenate([np.empty(0, np.int64), *places])
        ends = len(domain) + offsets_of(np.array([*map(len, places)], np.int64))
        self.spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        total = len(domain) + len(self.places)
        self._ends = np.append([span.stop for span in spans_of(domain).values()], ends[1:])
        linear = iter(placed_on([part for part in parts if part.predictor is None], domain, frame))
        firsts = iter(ends)
        placed = []
        for part in parts:
            if part.predictor is not None:
                direct = sp.eye_array(len(part.data), total, k=next(firsts), format="csr")
                placed.append(replace(part.data, H=direct))
            else:
                placed.append(next(linear).moved(0, total) if len(self.places) else next(linear))
        self.obs = stacked(placed, total)
        self.interpolated = np.repeat([part.interpolated for part in parts], np.array([*map(len, placed)], int)).astype(
            bool
        )

    def kinds(self, columns: Ints) -> Ints:
        """Numbers these columns so that those with one unit agree: a variable's, or one observation's predictions."""
        return np.searchsorted(self._ends, columns, "right")

    def with_predictions(self, form: ArrayForm, members: Floats) -> Floats:
        """The members, each followed by its predictions. Those that have none fail, and are left out."""
        if len(self.places) == 0:
            return members
        parts = []
        for predictor, data in self._predicted:
            ensemble = private_copy(form.restore(members)) if callable(predictor.source) else None
            found = predictor(ensemble, form.members, form.count)[form.working]
            parts.append(found[:, data.numbers] if predictor.is_clean else simulated(found, data))
            require_predictions(parts[-1], data.numbers)
        predictions = np.hstack(parts)
        failed = np.isnan(predictions.sum(axis=1))
        form.leave_out(failed, "have predictions that are not finite, or are fill values", members)
        rows = rows_of(self.obs.H.indptr)[self.obs.H.indices >= len(self._domain)]
        noise = np.sqrt(self.obs.variance[rows])
        residuals = (self.obs.values[rows] - predictions[~failed]) / noise
        self.series = Series(self.obs.numbers[rows], self.places, noise, residuals)
        return np.hstack([members, predictions])[~failed]

    def by_variable(self, obs: LinearData) -> dict[Hashable, Bools]:
        """For each variable, which values of `obs` see it or lie at it."""
        if not isinstance(self._domain, Variables):
            return {}
        nodes = obs.H.indices.astype(np.int64)
        rows = rows_of(obs.H.indptr)
        predicted = nodes >= len(self._domain)
        nodes[predicted] = self.places[nodes[predicted] - len(self._domain)]
        return {
            name: np.bincount(rows, (nodes >= span.start) & (nodes < span.stop) & (obs.H.data != 0), len(obs)) > 0
            for name, span in self._domain.spans.items()
        }


def simulated(predictions: Floats, data: LinearData) -> Floats:
    """A simulator's predictions of the values that are not missing, with NaN where it gave none."""
    return without_fills(predictions[:, data.numbers], data.values, np.sqrt(data.variance))


def require_predictions(predictions: Floats, numbers: Ints) -> None:
    if (never := np.isnan(predictions).all(axis=0)).any():
        raise ValueError(
            f"No member has a finite prediction for value {numbers[never.argmax()]} of a non-linear observation, but "
            "for fill values. Mend the simulator, or make that value NaN to leave it out."
        )
