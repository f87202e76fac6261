"""What a prior's `fit` returns. It wraps a `Posterior`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Seed, as_count, inverse_of
from gmrf_enkf._regression._conjugate import GivenSettings
from gmrf_enkf._regression._evidence import Settings
from gmrf_enkf._regression._levels import LearntSettings
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf.fields._pomm import POMM, pomm_of
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.graphs._neighbourhood import neighbourhood_of, structure_of
from gmrf_enkf.graphs._states._alignment import one_state


class Regressions(Stored):
    """The posterior of every node's regression on its parents.

    A prior's ``fit`` returns one: the constructor is private.

    Attributes
    ----------
    learnt : tuple of Level
        What the prior learnt from the ensemble. It is empty under `ConjugatePrior`.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
    >>> fitted = ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(p.graph, 4), p.ensemble)
    """

    _INTERNAL = ("_posterior",)

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.learnt = posterior.learnt

    def draw(self, member: int, auxiliary: ArrayLike, rng: Seed = None) -> POMM:
        """Draw a model, given the ensemble with another state in the place of one member.

        Parameters
        ----------
        member : int
            The number of the member that is replaced.
        auxiliary : array_like of shape (nodes,)
            The state that replaces it.
        rng : int, numpy.random.Generator or None, default None
            The seed. None takes a fresh one.

        Returns
        -------
        POMM
            In the state's own units.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> len(ge.ConjugatePrior().fit(nearest, p.ensemble).draw(0, p.truth[0], rng=0))
        64
        """
        structure = self._posterior.structure
        count = self._posterior.data.shape[1]
        if as_count(member, "member") >= count:
            raise ValueError(f"member is {member}, but the ensemble has only {count} members")
        state = one_state(structure.domain, auxiliary, "auxiliary")
        return pomm_of(Sequential(structure, self._posterior.draw(member, state, np.random.default_rng(rng))))

    def log_marginal_likelihood(self) -> float:
        """Give the log density of the ensemble, with every regression's parameters integrated out.

        Returns
        -------
        float
            An improper prior on the conditional variances leaves out a constant that is the same for every
            neighbourhood.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> nearest = ge.Neighbourhood.nearest(p.graph, 4)
        >>> ge.AdaptivePrior().fit(nearest, p.ensemble).log_marginal_likelihood() < 0
        True
        """
        return self._posterior.log_marginal_likelihood()

    def _saved(self) -> dict[str, Any]:
        """The arrays `by_row` follow the nodes in `order`."""
        own = self._posterior
        assert isinstance(own.settings, LearntSettings | GivenSettings)
        by_row = {**own.settings._asdict(), "data": own.data}
        structure = by_row.pop("structure")
        by_level = by_row.pop("by_level", None)
        state = {"neighbourhood": neighbourhood_of(structure), "order": structure.rows().order, "by_row": by_row}
        state["by_level"] = by_level and by_level._asdict()
        return {**state, "offset": own.offset, "scale": own.scale, "leave_out": own.leave_out}

    def _load(self, value: dict[str, Any]) -> None:
        structure = structure_of(value["neighbourhood"])
        rows = inverse_of(value["order"])[structure.rows().order]
        own: dict[str, Any] = {
            name: [each[i] for i in rows] if isinstance(each, list) else each[rows]
            for name, each in value["by_row"].items()
        }
        scaled = own.pop("data"), value["offset"], value["scale"]
        settings: GivenSettings | LearntSettings
        if value["by_level"] is None:
            settings = GivenSettings(structure, **own)
        else:
            settings = LearntSettings(structure, by_level=Settings(**value["by_level"]), **own)
        self._posterior = Posterior(structure, *scaled, settings, self.learnt, value["leave_out"])


def posterior_of(fitted: Any) -> Posterior | None:
    """None for a user's own fitted prior."""
    return fitted._posterior if isinstance(fitted, Regressions) else None  # noqa: SLF001
