"""Non-linear observations as direct observations of further columns, which hold the members' predictions."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, rows_of
from gmrf_enkf._labels._axes import Axes
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables, spans_of
from gmrf_enkf.graphs._states._ensemble import ArrayForm
from gmrf_enkf.graphs._states._layout import private_copy
from gmrf_enkf.observations._data import LinearData, stacked
from gmrf_enkf.observations._unplaced import Unplaced, placed_on


class Augmented:
    """All observations as one, `obs`, on the state's columns and then the predictions'.

    `places` holds the node of each prediction, or −1.
    """

    def __init__(self, parts: list[Unplaced], domain: Domain, frame: Axes, iterations: int) -> None:
        self._domain = domain
        self._predicted = [(part.predictor, part.data.numbers) for part in parts if part.predictor is not None]
        if iterations > 1 and not all(callable(predictor.source) for predictor, _ in self._predicted):
            raise ValueError(
                f"iterations={iterations} needs fresh predictions, so predict must be a function. With an outside "
                f"simulator, call analyse {iterations} times, each with new predictions, its own step= and "
                f"{iterations} times the variance."
            )
        places = [predictor.columns(domain)[used] for predictor, used in self._predicted]
        self.places: Ints = np.concatenate([np.empty(0, np.int64), *places])
        ends, total = len(domain) + offsets_of(np.array([*map(len, places)], np.int64)), len(domain) + len(self.places)
        self._ends = np.append([span.stop for span in spans_of(domain).values()], ends[1:])
        linear = iter(placed_on([part for part in parts if part.predictor is None], domain, frame))
        firsts, placed = iter(ends), []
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
        for predictor, used in self._predicted:
            ensemble = private_copy(form.restore(members)) if callable(predictor.source) else None
            parts.append(predictor(ensemble, form.members, form.count)[form.working][:, used])
            if (never := ~np.isfinite(parts[-1]).any(axis=0)).any():
                raise ValueError(
                    f"No member has a finite prediction for value {used[never.argmax()]} of a non-linear observation. "
                    "Mend the simulator, or make that value NaN to leave it out."
                )
        whole = np.hstack([members, *parts])
        failed = ~np.isfinite(whole[:, len(self._domain) :]).all(axis=1)
        form.leave_out(failed, "have predictions that are not finite")
        return whole[~failed]

    def by_variable(self, obs: LinearData) -> dict[Hashable, Bools]:
        """For each variable, which values of `obs` see it or lie at it."""
        if not isinstance(self._domain, Variables):
            return {}
        nodes, rows = obs.H.indices.astype(np.int64), rows_of(obs.H.indptr)
        predicted = nodes >= len(self._domain)
        nodes[predicted] = self.places[nodes[predicted] - len(self._domain)]
        return {
            name: np.bincount(rows, (nodes >= span.start) & (nodes < span.stop) & (obs.H.data != 0), len(obs)) > 0
            for name, span in self._domain.spans.items()
        }
