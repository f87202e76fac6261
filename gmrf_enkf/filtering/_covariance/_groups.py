"""Groups of variables that the members show to be unrelated to each other.

The radius and the shares of the sample covariance are chosen for each observed group by itself, and the sample
covariance joins no two such groups. So a variable is analysed about as it would be alone, whatever unrelated variables
stand beside it. Weak relations between them are left to the balance and to the sparse model's parents, which pool
their evidence over all nodes.
"""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, rows_of
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._covariance._predictions import Predictions
from gmrf_enkf.filtering._covariance._training import FEWEST_ROWS, Training

_SURELY_RELATED = 0.5  # an RV coefficient that counts even where the members are too few to prove it. A judgement.


class Group(NamedTuple):
    """Related variables, of which at least one is observed.

    `training` counts and samples the group's own rows alone. `rows` marks them, together with the rows of variables
    that are too small to judge, such as a global parameter. `reached` also marks the variables of groups that are not
    observed, which the localised sample covariance may still inform. Both are None if the group is the whole state.
    """

    training: Training
    rows: Bools | None = None
    reached: Bools | None = None

    def own(self, predicted: Predictions) -> Predictions:
        """Return the predictions of the values that see this group."""
        if self.rows is None:
            return predicted
        start, columns, _ = predicted.K
        return predicted.only(np.bincount(rows_of(start), self.training.counted[columns], len(start) - 1) > 0)


def observed_groups(training: Training, predicted: Predictions) -> list[Group]:
    """Split the state into groups of related variables, and return those that are observed.

    A value that sees two variables relates them, and a simulator may see all.
    """
    everything = [Group(training)]
    if training.has_predictions or training.structure.domain.variable_index() is None:
        return everything
    variables = training.variables
    sampled = variables[training.sample]
    judged = np.bincount(sampled, minlength=variables.max() + 1) >= FEWEST_ROWS
    if judged.sum() < 2:
        return everything
    start, columns, _ = predicted.K
    sees = np.zeros((len(start) - 1, len(judged)), bool)
    sees[rows_of(start), variables[columns]] = True
    sees = sees[:, judged]
    samples = [training.states[training.sample[sampled == variable]] for variable in np.flatnonzero(judged)]
    related = _are_related(np.array([states.T @ states for states in samples])) | (sees.T @ sees)
    labels = _components(related)
    if not labels.any() or not sees.any():
        return everything
    observed = np.unique(labels[sees.any(axis=0)])
    groups = []
    for number, label in enumerate(observed, start=1):
        inside, reached = ~judged, ~judged
        inside[judged] = labels == label
        reached[judged] = (labels == label) | ~np.isin(labels, observed)
        groups.append(Group(training.only(inside[variables], number), inside[variables], reached[variables]))
    return groups


def _components(related: Bools) -> Ints:
    """Label each variable with the first one that a chain of relations joins it to.

    SciPy's function for this takes longer to check its input than a small analysis takes to solve.
    """
    joined = related | np.eye(len(related), dtype=bool)
    for _ in range(len(related).bit_length()):
        joined = joined @ joined
    return joined.argmax(axis=1)


def _are_related(grams: Floats) -> Bools:
    """Test each pair of variables for a linear relation, given the M × M Gram matrix of each one's anomalies.

    The statistic is an RV coefficient: the cosine between two Gram matrices, once each has lost the multiple of the
    identity that it has on average. Between independent Gaussian variables its mean is 0, and its variance is
    2 / ((M − 2)(M + 1)).
    """
    count = grams.shape[1]
    identity = (np.eye(count) - 1 / count) / (count - 1)  # on the anomalies, with the trace 1
    shapes = (grams - np.einsum("kii->k", grams)[:, None, None] * identity).reshape(len(grams), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    by_chance = np.sqrt(2 / ((count - 2) * (count + 1)))
    return shapes @ shapes.T > min(BEYOND_DOUBT * by_chance, _SURELY_RELATED)
