"""Finding the constraints, and the priors of coefficients, that the data contradict.

Let the prior's mean shift by a n, along a direction n. With whitened data d = K x + noise, of the covariance C, the
best a is (K n)ᵀ C⁻¹ (d − K μ) / (K n)ᵀ C⁻¹ K n. The test is of what that shift gains in the log posterior.
"""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._runtime._threads import serial_blas
from gmrf_enkf.fields._covariates import isolated
from gmrf_enkf.fields._field import Field, inner_of
from gmrf_enkf.observations._data import Likelihood, LinearData, Placed

_BEYOND_DOUBT = 5.0  # standard deviations, which a true model reaches once in two million tests
_COEFFICIENTS = 50  # A variable of no more independent nodes than this counts as coefficients. A judgement.
_TESTS = 16  # the directions of each kind that are tested, those nearest the misfit. Each is a solve. A judgement.
_EXPLAINED = 1e-18  # The model leaves this share of a direction's effect by rounding alone.
_SHARES = 0.5 ** np.arange(12)  # the shares of the best shift that are tried, since with few counts it overshoots


class ShiftTest:
    """The test of whether the data call for a shift of the prior's mean along some direction.

    The two fields, the `likelihood` and `parts` are in the basis that the inference works in. In the likelihood, any
    counts stand as Gaussian values. `own` holds the same observations in the user's basis.
    """

    def __init__(
        self, prior: Field, posterior: Field, likelihood: Likelihood, parts: list[Placed], own: LinearData
    ) -> None:
        self._Q = prior.precision
        self._posterior = posterior
        self._K = likelihood.K
        self._parts = parts
        self._own = own
        self._change = posterior.mean - prior.mean
        self._misfit = likelihood.d - self._K @ posterior.mean

    def worst(self, rows: sp.csr_array) -> tuple[Floats, float] | None:
        """Test the directions in these rows, and return the one that the data contradict most.

        It comes with its number of standard deviations. Return None if no contradiction is beyond doubt.
        """
        effects = sp.csr_array(rows @ self._own.likelihood().K.T)
        lengths = effects.power(2).sum(axis=1)
        seen = np.flatnonzero(lengths)
        if len(seen) == 0 or len(self._misfit) < 2:
            return None
        chosen = seen[np.argsort(-np.square(effects @ self._misfit)[seen] / lengths[seen])[:_TESTS]]
        wanted = effects[chosen].toarray()
        followed = self._posterior.covary(wanted @ self._K)  # what the field can make of each shift by itself
        left = wanted - followed @ self._K.T
        pulls = followed @ self._Q
        scores = left @ self._misfit + pulls @ self._change
        variances = np.square(left).sum(axis=1) + (pulls * followed).sum(axis=1)  # Sums of squares survive rounding.
        sizes = scores / (variances + _EXPLAINED * lengths[chosen])
        best = np.argmax(sizes * scores)
        rest = self._misfit @ self._misfit + self._change @ (self._Q @ self._change) - (sizes * scores)[best]
        scatter = max(rest / (len(self._misfit) - 1), 1.0)  # If everything misfits, the variances are at fault.
        if (sizes * scores)[best] < _BEYOND_DOUBT**2 * scatter:
            return None
        direction = rows[[chosen[best]]].toarray()[0]
        before, *after = (
            self._deviance(a * direction, a * followed[best]) for a in sizes[best] * np.append(0, _SHARES)
        )
        doubt = np.sqrt(max(before - min(after), 0) / scatter)
        return (direction, doubt) if doubt > _BEYOND_DOUBT else None

    def _deviance(self, shift: Floats, followed: Floats) -> float:
        """Return minus twice the log posterior, up to a constant, after a shift of the prior's mean.

        The field's own anomaly gives way by `followed`.
        """
        total = (self._change - followed) @ (self._Q @ (self._change - followed))
        shifts = np.split(self._own.H @ shift, np.cumsum([len(data) for data, _ in self._parts])[:-1])
        for (data, counts), moved in zip(self._parts, shifts, strict=True):
            eta = data.H @ (self._posterior.mean - followed) + moved
            if counts:
                total -= 2 * counts.log_densities(eta).sum()
            else:
                total += np.square(data.noise.root @ (data.values - eta)).sum()
        return float(total)


def refuse_conflicts(prior: Field, shifts: ShiftTest) -> None:
    """Refuse data that contradict a coefficient's prior, or else a constraint, beyond doubt."""
    for rows, describe in ((_coefficients(prior), _of_a_prior), (_constraints(prior), _of_a_constraint)):
        with serial_blas():
            found = shifts.worst(rows) if rows.shape[0] else None
        if found:
            what, remedy = describe(prior, found[0])
            raise ValueError(
                f"The data contradict {what}, by {found[1]:.0f} standard deviations. That biases the result. {remedy}"
            )


def _constraints(prior: Field) -> sp.csr_array:
    """Return a row for each of the prior's constraints, in the user's basis."""
    inner, basis = inner_of(prior)
    own = [sp.csr_array(inner.constraints.rows) @ basis.inverse] if inner.constraints else []
    return sp.csr_array(sp.vstack([*own, basis.fixed]))


def _coefficients(prior: Field) -> sp.csr_array:
    """Return a unit row for each coefficient: a node with a prior, in a small variable of independent nodes."""
    inner, basis = inner_of(prior)
    alone = (isolated(inner) @ abs(basis.inverse) > 0) & (np.diff(prior.precision.indptr) == 1)
    alone &= prior.precision.diagonal() > 0
    spans = prior.domain.spans.values() if isinstance(prior.domain, Variables) else [slice(0, len(prior))]
    small = [span for span in spans if span.stop - span.start <= _COEFFICIENTS and alone[span].all()]
    return sp.eye_array(len(prior), format="csr")[np.r_[(slice(0, 0), *small)]]


def _of_a_prior(prior: Field, direction: Floats) -> tuple[str, str]:
    """Describe the coefficient's prior that the data contradict, and the remedy."""
    node = int(direction.argmax())
    spread = prior.precision[node, node] ** -0.5
    what = f"the prior of the node {prior.domain.label(node)!r}, which is {prior.mean[node]:.4g} ± {spread:.4g}"
    return what, "If it is meant to be vague, use models.flat."


def _of_a_constraint(prior: Field, direction: Floats) -> tuple[str, str]:
    """Describe the constraint that the data contradict, and the remedy."""
    touched = np.flatnonzero(direction)
    name = "the field"
    nodes = slice(None)
    for variable, span in prior.domain.spans.items() if isinstance(prior.domain, Variables) else ():
        if span.start <= touched[0] and touched[-1] < span.stop:
            name = repr(variable)
            nodes = span
    values = direction[nodes] / np.abs(direction).max()
    if np.allclose(np.diff(values), 0):
        missing, column = "level", "ones"
    elif len(values) > 2 and np.allclose(np.diff(values, 2), 0):
        missing, column = "slope", "the steps 0, 1, 2, …"
    else:
        what = f"a constraint of {name} that starts at the node {prior.domain.label(touched[0])!r}"
        return what, "Stack the term that it rules out, such as a component's level or an interaction's main effect."
    return f"the constraint that {name} has no {missing}", f"Stack a models.flat {missing}, whose H holds {column}."
