"""The global share g: the weight of the sample covariance without localisation, by leave-one-out cross-validation.

Some states lie nearly in the span of the other members, as a storm of a few parameters does. Two numbers tell, and
both follow from M × M matrices, for all members at once:

- ε is the part of a member that the others do not span, after the sparse model has whitened it.
- q is the variance that an update with g = 0 leaves, over the error of an estimate from the other members alone.
  Both are means over nodes in standardised units, to which no node can add much more than 1.

The rest of the covariance keeps the share ε / (1 + (q / ε)ᵏ). Too large a g does much harm. So a variable or a sector
of the domain can lower it, if the members span that part less than they span the whole.
"""

import functools

import numpy as np
from scipy.linalg import helmert

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, ranges
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._rules import LEAST_SHARE
from gmrf_enkf.filtering._covariance._training import FEWEST_ROWS, Training, effective_dimension, evenly
from gmrf_enkf.graphs._regions._overlap import sectors_of
from gmrf_enkf.linalg._products import times

_ROWS = 512  # of the sample that ε and q are taken from, which they give to a few per cent
_LEAST_REST = 5e-4  # of the covariance, so that it has full rank, and a precise observation is met
_SECTORS = 4  # Measured: with 1, a field that shares its lattice with zones loses 3% more.
_UNLIKE = 1.2  # times the ε of all, from which a part is of another kind. Measured: 1 overlooks ties between layers.
_DOUBT = 2.0  # standard errors that are taken off the ε of a variable or a sector. Measured: 0 costs the plume 3%.


def global_share(
    training: Training, gram: Floats, model: Parameters, changes: list[Floats], regional: float, sharpness: float
) -> float:
    """Return g, from 0 to 1, for the rows that `training` samples.

    `gram` is YᵀY, for the whitened predictions Y. `changes` holds the increments of an update with g = 0, in groups of
    lanes. `regional` is the share b within regions, and `sharpness` is k.
    """
    # Members that fill their own dimensions say little of each other, beyond what regions take. Fading saves time.
    fading = min(3 - 2 * (1 + regional) * effective_dimension(training.gram) / training.most_dimensions, 1)
    if fading <= 0:
        return 0.0
    chosen = evenly(np.arange(len(training.sample)), _ROWS)
    rows = training.sample[chosen]
    states = training.states[rows]
    count = states.shape[1]
    updated = states + np.hstack([lanes[rows] for lanes in changes])[:, :count]
    left = np.square(updated).sum(axis=1) / (count - 1)
    errors = _errors_from_the_others(states, gram)
    outside = _outside_the_span(_whitened(training, model, training.sample), chosen)

    by_chance = count / len(training.sample)  # What the others span by chance counts as outside.

    def share_of(part: Bools | slice, unspanned: float) -> float:
        ratio = float(left[part].sum() / (errors[part].sum() + 1e-300))  # q
        rest = unspanned / (1 + min(ratio / unspanned, 1e9) ** sharpness)
        return min(max(1 - rest / (1 - max(regional, LEAST_SHARE)), 0.0), 1 - _LEAST_REST)

    overall = min(float(outside.mean()) + by_chance, 1.0)  # ε
    if not (share := share_of(slice(None), overall)):
        return 0.0
    parts = _parts(training, rows)
    by_member = parts @ outside / parts.sum(axis=1, keepdims=True)
    certain = by_member.mean(axis=1) - _DOUBT * by_member.std(axis=1, ddof=1) / np.sqrt(count)
    for part, unspanned in zip(parts, np.minimum(certain + by_chance, 1).tolist(), strict=True):
        if unspanned > _UNLIKE * overall:
            share = min(share, share_of(part, unspanned))
    return fading * share


def _parts(training: Training, rows: Ints) -> Bools:
    """Mark, among these rows, each variable and each sector of the domain that holds enough of them to be judged.

    The result has the shape (parts, rows).
    """
    structure = training.structure

    def make() -> Bools:
        sectors = structure.memo.get("sectors", lambda: sectors_of(structure.geography(), _SECTORS))
        parts = np.vstack(
            [np.unique(labels)[:, None] == labels for labels in (training.variables[rows], sectors[rows])]
        )
        return parts[parts.sum(axis=1) >= FEWEST_ROWS]

    return structure.memo.get(f"parts of group {training.group}", make, rows.tobytes())


def _errors_from_the_others(states: Floats, gram: Floats) -> Floats:
    """Return each row's mean square error when a member is observed, and estimated under the others' covariance.

    With A = (I + YᵀY)⁻¹ on anomalies, the error of member m is Z A e_m / A_mm. The noise adds Z A (I − A) Zᵀ / (M − 1).
    """
    count = states.shape[1]
    values, vectors = _spectrum(gram)
    kept = 1 / (1 + values)
    along = states @ vectors
    missed = (along * kept) @ vectors.T / (vectors**2 @ kept)
    return np.square(missed).sum(axis=1) * (count - 1) / count**2 + along**2 @ (kept * (1 - kept)) / (count - 1)


def _whitened(training: Training, model: Parameters, rows: Ints) -> Floats:
    """Return these rows of the sparse model's residuals (I − A) Z, each scaled to the length 1.

    Dividing by the model's own √φ would let a few rows outweigh all others, such as those at the edge of a zone.
    """
    start, parents, _ = training.structure.rows()
    counts = start[rows + 1] - start[rows]
    edges = ranges(start[rows], counts)
    expected = times((offsets_of(counts), parents[edges], model.weights[edges]), training.states)
    residuals = training.states[rows] - expected
    return residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)


def _outside_the_span(residuals: Floats, chosen: Ints) -> Floats:
    """Return, for the `chosen` rows and each member, the squared error of its best fit by the others over all rows.

    With W the inverse of the Gram matrix on anomalies, that error is Z W e_m / W_mm. It is scaled so that its mean is
    about 1 for members that span nothing of each other.
    """
    count = residuals.shape[1]
    values, vectors = _spectrum(residuals.T @ residuals)
    inverse = 1 / (values + 1e-12 * values[-1] + 1e-300)
    missed = residuals[chosen] @ ((vectors * inverse) @ vectors.T / (vectors**2 @ inverse))
    return np.square(missed) * (count - 1) ** 2 / count


def _spectrum(gram: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of a Gram matrix of anomalies, without the constant vector."""
    contrasts = _contrasts(len(gram))
    values, vectors = np.linalg.eigh(contrasts @ gram @ contrasts.T)
    return np.maximum(values, 0), contrasts.T @ vectors


_contrasts = functools.lru_cache(1)(helmert)
