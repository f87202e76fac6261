"""The adaptive prior: the conjugate form, with its settings learnt from the ensemble."""

from dataclasses import dataclass
from typing import Any

from gmrf_enkf._regression._levels import LEAVE_OUT, fit_adaptive
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of
from gmrf_enkf.priors._regressions import Regressions


@dataclass(frozen=True, kw_only=True)
class AdaptivePrior(Stored):
    """A conjugate prior that learns its settings from the ensemble, by empirical Bayes. It is the default.

    Each node is standardised, so units do not matter. The order is cut into levels, and large levels into classes of
    like roughness. Each class gets the settings with the highest marginal likelihood, from one of two families. The
    *kernel* family centres the weights on those of kriging under a Matérn correlation, and needs coordinates. The
    *decay* family shrinks them to 0, the more the further away the parent is.

    Parameters
    ----------
    leave_out : float, default 0.5
        The share of a member's own scatter that the model drawn for it does not see. At 1, as in the paper, the updated
        ensemble is too wide, and at 0 it is too narrow. Only the sampler draws models, so another value than the
        default makes `EnKF` take ``method="gibbs"``.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((9, 9)), prior=ge.AdaptivePrior(leave_out=1))
    """

    leave_out: float = LEAVE_OUT

    def __post_init__(self) -> None:
        if not 0 <= self.leave_out <= 1:
            raise ValueError(f"leave_out must be from 0 to 1, not {self.leave_out!r}")

    def fit(self, neighbourhood: Neighbourhood, ensemble: Any) -> Regressions:
        """Learn the settings from an ensemble, and update the prior with it.

        Parameters
        ----------
        neighbourhood : Neighbourhood
            The parents of each node.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.

        Returns
        -------
        Regressions
            The posterior of every node's regression. Its ``learnt`` holds a `Level` for each class.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.AdaptivePrior().fit(nearest, p.ensemble).learnt[0].family
        'kernel'
        """
        return Regressions(fit_adaptive(structure_of(neighbourhood), ensemble, self.leave_out))
