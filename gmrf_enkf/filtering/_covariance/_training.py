"""The states that train the covariance. They need not be the members that the update moves."""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf.graphs._domains._extended import Extended
from gmrf_enkf.graphs._parents._structure import Structure

ROWS_A_STATE = 8  # that stand for a region. A judgement: their dimension then exceeds the states' by far.
REGIONS = 6  # that stand for the domain. A judgement.
FEWEST_ROWS = 16  # of the sample, in a variable or a sector of the domain that is judged by itself. A judgement.
_FILLED = 0.4  # the part of the states' dimensions that a region may fill. Measured: 0.33 costs chaos up to 5%.
_GOLDEN = (5**0.5 - 1) / 2


class Training(NamedTuple):
    """States, and the regressions fitted to them. `counted` marks the rows that vary and stand for the state.

    `sample` lists some of those, which are spread evenly over it, and `gram` holds the states' products there.
    `group` is 0 for the whole state, and otherwise numbers a group of variables, so that each has its own memos.
    """

    prior: Posterior
    counted: Bools
    sample: Ints
    gram: Floats
    group: int = 0

    def only(self, rows: Bools, group: int) -> "Training":
        """Return the training in which only these rows are counted and sampled."""
        sample = self.sample[rows[self.sample]]
        states = self.states[sample]
        return Training(self.prior, self.counted & rows, sample, states.T @ states, group)

    @property
    def structure(self) -> Structure:
        return self.prior.structure

    @property
    def states(self) -> Floats:
        """The standardised deviations, with the rows of `structure.rows()` and a column for each state."""
        return self.prior.data

    @property
    def variables(self) -> Ints:
        """The number of each row's variable."""
        index = self.structure.domain.variable_index()
        return np.zeros(len(self.structure), np.int64) if index is None else index.numbers[self.structure.rows().order]

    @property
    def has_predictions(self) -> bool:
        """Whether some rows stand for the predictions of non-linear observations."""
        return isinstance(self.structure.domain, Extended)

    @property
    def most_dimensions(self) -> float:
        """The effective dimension up to which the sample covariance is trusted."""
        return _FILLED * (len(self.gram) + 1)


def training_of(prior: Posterior, counted: Bools) -> Training:
    """`counted` goes by nodes. The sample follows the sequential order, so the nodes' numbering does not matter."""
    structure = prior.structure
    size = REGIONS * ROWS_A_STATE * prior.data.shape[1]

    def sample() -> Ints:
        order = structure.dag.order
        return structure.places()[evenly(order[counted[order]], size)]

    rows = structure.memo.get("sample", sample, (size, counted.tobytes()))
    states = prior.data[rows]
    return Training(prior, counted[structure.rows().order], rows, states.T @ states)


def effective_dimension(gram: Floats) -> Any:
    """(Σλ)² / Σλ² over the eigenvalues of each matrix."""
    return gram.trace(0, -2, -1) ** 2 / ((gram * gram).sum(axis=(-2, -1)) + 1e-300)


def evenly(items: Ints, most: int) -> Ints:
    """At most so many of the items. Steps of the golden ratio follow no period that the items may have."""
    if len(items) <= most:
        return items
    return items[(np.arange(1, most + 1) * _GOLDEN % 1 * len(items)).astype(np.int64)]
