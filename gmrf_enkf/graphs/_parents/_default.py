"""The neighbourhood that a filter chooses for itself, and the scales by which the members measure distance."""

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of
from gmrf_enkf._moments import moments, standardised_rows
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._joint import nearest_parents
from gmrf_enkf.graphs._parents._nearest import Metric
from gmrf_enkf.graphs._parents._structure import Distance, Structure

PARENTS = 12  # Measured: 6 and 24 score within 0.3% of it on the snapshot tests, and cost grows with their number.
_SAMPLE = 1_000  # edges that the stretch is learnt from. A judgement: it is rounded to a power of two anyway.
_FEWEST_EDGES = 20  # along a direction, for it to get a stretch of its own. A judgement.
_LONGEST = 7  # doublings of one direction beside another. A judgement: beyond 128, layers are as good as apart.


def default_structure(domain: Domain, members: Floats | None, varying: Bools, memo: Memo) -> Structure:
    """The nearest earlier nodes among those with spread, round any barriers, and as the members measure distance."""
    scales = learn_scales(domain, members, varying)

    def make() -> Structure:
        dag, detours = nearest_parents(
            domain, PARENTS, "maxmin", varying, lambda part: Metric(part.has_barriers, scales)
        )
        return Structure(domain, dag, Distance(detours, scales))

    return memo.get("default", make, (varying.tobytes(), None if scales is None else scales.tobytes()))


def learn_scales(domain: Domain, members: Floats | None, varying: Bools) -> Floats | None:
    """A factor for each direction, under which the members change about as fast along each.

    It is a power of two over the direction's usual step. So units do not matter, and it seldom changes in a run.
    """
    embedding = domain.embedding() if domain.has_cells else None
    if embedding is None or embedding.directions[-1] == 0:
        return None

    def sample() -> tuple[Ints, Ints, Floats, Floats]:
        tails, heads = domain.edges()
        usual = embedding.usual_steps(tails, heads)
        lots = np.random.default_rng(0).random(len(domain))[inverse_of(domain.sorted_nodes())]
        chosen = np.argpartition((lots[tails] + lots[heads]) % 1, min(_SAMPLE, len(tails) - 1))[:_SAMPLE]
        return tails[chosen], heads[chosen], embedding.steps(tails[chosen], heads[chosen]) / usual, usual

    tails, heads, steps, usual = domain.memo.get("sample of edges", sample)
    telling = varying[tails] & varying[heads] & (steps.sum(axis=1) > 1e-6)
    if members is None or not telling.any():
        return usual[0] / usual
    return _stretch(_changes(members, tails[telling], heads[telling]), steps[telling]) * usual[0] / usual


def _changes(members: Floats, tails: Ints, heads: Ints) -> Floats:
    """Return the standardised members' mean squared change along each edge, which is 2 (1 − ρ)."""
    nodes, ends = np.unique(np.append(tails, heads), return_inverse=True)
    own = members.take(nodes, axis=1)
    mean, spread = moments(own)
    rows = standardised_rows(own, mean, 1 / spread, np.arange(len(nodes)))
    differences = rows[ends[: len(tails)]] - rows[ends[len(tails) :]]
    return np.einsum("em,em->e", differences, differences) / (len(members) - 1)


def _stretch(change: Floats, steps: Floats) -> Floats:
    """Regress the log of the members' change for each unit of length on how far the edge runs in each direction."""
    squares = np.square(steps).sum(axis=1)
    rates = np.log2((change + 1e-9) / squares) / 2
    shares = np.square(steps) / squares[:, None]
    known = shares.sum(axis=0) >= _FEWEST_EDGES
    doublings = np.linalg.lstsq(shares, rates - rates.mean(), rcond=None)[0] * known
    return 2.0 ** np.rint(np.clip(doublings - doublings[known.argmax()], -_LONGEST, _LONGEST) * known)
