"""Transforms between the user's state x, which has bounds, and the *latent* state u that the update acts on."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit, ndtri

from gmrf_enkf._arrays import Bools, Floats, Ints, rows_of, scaled_rows
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.filtering._constraints import Bounded, Limits
from gmrf_enkf.observations._data import LinearData

PLAIN, LOG, LOG1P, LOGIT, CENSORED = range(5)
_KINDS = {None: PLAIN, "log": LOG, "log1p": LOG1P, "logit": LOGIT, "censored": CENSORED}
_EDGE = 1e-12  # A fraction is held this far from 0 and 1, where rounding may have put it.
_LARGEST = 690.0  # logarithm, whose exponential is a normal number with room to spare
_TINY = float(np.exp(-_LARGEST))
_HEADROOM = 2.0  # the knee, over the largest member or value. A judgement.
_STEEPNESS = 0.6  # of a censored field beyond its bound, over its own slope. Measured: 1 costs noisy rain 5%.
_HOPS = 12  # from the nearest free node, beyond which a censored value sinks no further. A judgement.
_UNBOUNDED = Limits(np.array([-np.inf]), np.array([np.inf]))

Kinds = dict[Hashable, int]


def read_transform(transform: Any, domain: Domain) -> Kinds:
    """Check the user's ``transform=``, and return the kind of each variable that has one."""
    if not isinstance(transform, Mapping):
        transform = dict.fromkeys(spans_of(domain), transform)
    elif not isinstance(domain, Variables):
        raise ValueError("A dict of transforms needs a state of several variables")
    for name, kind in transform.items():
        if isinstance(domain, Variables):
            domain.span(name)
        if not isinstance(kind, Hashable) or kind not in _KINDS:
            raise ValueError(f'transform must be "log", "log1p", "logit", "censored" or None, not {kind!r}')
    return {name: _KINDS[kind] for name, kind in transform.items() if kind is not None}


def with_default_bounds(bounded: Bounded | None, kinds: Kinds, domain: Domain) -> Bounded | None:
    """Add the bounds that transforms imply where the user gave none: 0 below, and for a logit 1 above."""
    parts = [*bounded.parts] if bounded else []
    for name, kind in kinds.items():
        span = spans_of(domain)[name]
        whole, own = next(((s, limits) for s, limits in parts if s.start <= span.start < s.stop), (span, _UNBOUNDED))
        lower, upper = (
            end[span.start - whole.start :][: span.stop - span.start] if len(end) > 1 else end for end in own
        )
        if kind != CENSORED or np.isinf(upper).all():
            lower = np.where(np.isinf(lower), 0, lower)
        if kind == LOGIT:
            upper = np.where(np.isinf(upper), 1, upper)
        if kind != CENSORED and (lower >= upper).all():
            raise ValueError(f"The transform's bounds are ({lower[0]:g}, {upper[0]:g}). Give both with bounds=.")
        parts.append((span, Limits(lower, upper)))
    return Bounded(parts) if parts else None


class Transform(NamedTuple):
    """The transform of each column: its kind, its bounds a and b, and what `fitted` has learnt.

    With the `shift` c, a logarithm is u = log(x − a + c), and a logit is u = log(x − a + c) − log(b − x + c). Above the
    latent value `knee`, the way back from a logarithm is no longer exponential.
    """

    kinds: Ints
    lower: Floats
    upper: Floats
    shift: Floats
    knee: Floats

    @staticmethod
    def of(kinds: Kinds, domain: Domain, bounded: Limits | Bounded | None, columns: Ints) -> Transform:
        """Return the transforms of these columns. Columns beyond the domain's nodes hold predictions, and have none."""
        own = np.full(len(columns), PLAIN)
        for name, span in spans_of(domain).items():
            own[(columns >= span.start) & (columns < span.stop)] = kinds.get(name, PLAIN)
        lower, upper = np.full((2, len(columns)), [[-np.inf], [np.inf]])
        nodes = columns < len(domain)
        lower[nodes], upper[nodes] = bounded.at(columns[nodes]) if bounded else _UNBOUNDED
        return Transform(own, lower, upper, shift=1.0 * (own == LOG1P), knee=np.full(len(columns), np.inf))

    def at(self, columns: Any) -> Transform:
        """Return the transforms of these columns."""
        return Transform(*(field[columns] for field in self))

    def extended(self, count: int) -> Transform:
        """Return these transforms, followed by `count` columns that have none."""
        plain = PLAIN, -np.inf, np.inf, 0.0, np.inf
        return Transform(*(np.append(field, np.full(count, fill)) for field, fill in zip(self, plain, strict=True)))

    @property
    def is_logarithm(self) -> Bools:
        return (self.kinds == LOG) | (self.kinds == LOG1P)

    @property
    def is_curved(self) -> Bools:
        return self.is_logarithm | (self.kinds == LOGIT)

    def fitted(self, states: Floats, domain: Domain, observed: Floats) -> Transform:
        """Return the transform with each variable's shift and knee. `observed` holds the largest value at each node."""
        found = self._replace(shift=self.shift.copy(), knee=self.knee.copy())
        for name, span in spans_of(domain).items():
            if self.is_curved[span.start]:
                part = domain.fields.get(name) if isinstance(domain, Variables) else domain
                found.shift[span] = _best_shift(self.at(span), states[:, span], part)
            if self.is_logarithm[span.start]:
                highest = np.maximum(states[:, span].max(axis=0), observed[span])
                found.knee[span] = found.at(span).forward(highest).max() + np.log(_HEADROOM)
        return found

    def latent_limits(self) -> Limits:
        """Return the limits on u. A transformed column has none, since its transform keeps the bounds."""
        plain = self.kinds == PLAIN
        return Limits(np.where(plain, self.lower, -np.inf), np.where(plain, self.upper, np.inf))

    def forward(self, x: Floats) -> Floats:
        """Return u for the states x. A censored value stays on its bound here, and only `latent` moves it beyond."""
        u = x.copy()
        if (columns := _chosen(self.is_logarithm)) is not None:
            own = self.at(columns)
            u[..., columns] = np.log(np.maximum(x[..., columns] - own.lower, 0) + np.maximum(own.shift, _TINY))
        if (columns := _chosen(self.kinds == LOGIT)) is not None:
            own = self.at(columns)
            width = np.maximum(own.upper - own.lower + 2 * own.shift, _TINY)
            u[..., columns] = logit(np.clip((x[..., columns] - own.lower + own.shift) / width, _EDGE, 1 - _EDGE))
        return u

    def back(self, u: Floats) -> Floats:
        """Return the states x, within their bounds, for the latent states u.

        At the distance d above the knee, exp(u) is replaced by exp(knee) (1 + log(1 + d)), which has the same value and
        slope at the knee. So a latent value that overshoots cannot explode.
        """
        x = u.copy()
        if (columns := _chosen(self.is_logarithm)) is not None:
            own, logs = self.at(columns), np.clip(u[..., columns], -_LARGEST, _LARGEST)
            above = np.exp(np.minimum(logs, own.knee)) * (1 + np.log1p(np.maximum(logs - own.knee, 0)))
            x[..., columns] = own.lower + (above - own.shift)
        if (columns := _chosen(self.kinds == LOGIT)) is not None:
            own = self.at(columns)
            x[..., columns] = own.lower - own.shift + (own.upper - own.lower + 2 * own.shift) * expit(u[..., columns])
        return np.clip(x, self.lower, self.upper, out=x)

    def to_state(self, updated: Floats, latent: Floats, forecast: Floats, domain: Domain) -> Floats:
        """Transform `updated` latent members back. A value that equals its `latent` forecast keeps every digit."""
        return np.where(updated == latent, forecast, np.maximum(self.back(updated), self._floors(forecast, domain)))

    def within_reach(self, limits: Limits | None, members: Floats) -> Limits:
        """Return limits for moving these members' nodes. Under "log" a node may go half way to its bound at most."""
        lower, upper = limits or _UNBOUNDED
        return Limits(np.where(self.kinds == LOG, (self.lower + members.min(axis=0)) / 2, lower), upper)

    def _floors(self, forecast: Floats, domain: Domain) -> Floats:
        """Return the least value that an analysis may give each column. Under "log" it lies above the bound.

        A shifted logarithm could reach the bound, so it stops at the lowest of the variable's forecast values.
        """
        floors = self.lower.copy()
        for span in spans_of(domain).values():
            if self.kinds[span.start] == LOG:
                heights = forecast[:, span] - self.lower[span]
                least = heights.min(where=heights > 0, initial=heights.max()) if self.shift[span.start] else _TINY
                floors[span] += np.maximum(least, np.spacing(np.abs(self.lower[span])))
        return np.minimum(floors, self.upper)

    def check(self, states: Floats, label: Callable[[int], Any], name: str) -> None:
        """Refuse states that lie on the bound of a logarithm. A node without spread may, since it is not updated."""
        stuck = (self.kinds == LOG) & (states.min(axis=0) <= self.lower)
        if stuck.any() and (stuck := stuck & has_spread(states)).any():
            node = int(stuck.argmax())
            raise ValueError(
                f'transform="log" needs values above the bound {self.lower[node]:g}, but {name} has '
                f"{states[:, node].min():g} at node {label(node)!r}. Nodes with such a value: {stuck.sum():,}. For a "
                'state that can lie on its bound, use transform="censored", as for rain or ice, or "log1p", as for '
                "numbers of cases."
            )

    def latent(self, states: Floats, domain: Domain) -> Floats:
        """Return the latent states, in which a censored value on a bound lies beyond that bound.

        Its depth is 0.6 (d − ½) steps, where d counts the hops to the nearest node that is not on the bound. A step is
        the field's mean change along an edge, or the members' range at the node if that is smaller.
        """
        u = self.forward(states)
        for name, span in spans_of(domain).items():
            part = domain.fields.get(name) if isinstance(domain, Variables) else domain
            if self.kinds[span.start] == CENSORED and part is not None:
                own = np.ascontiguousarray(states[:, span].T)
                adjacency = sp.csr_array(part.adjacency(), dtype=np.float32)
                above = _depths(adjacency, own >= self.upper[span, None])
                below = _depths(adjacency, own <= self.lower[span, None])
                ranges = np.ptp(own, axis=1)
                steps = np.minimum(_slope(part, own), np.where(ranges > 0, ranges, np.inf))
                u[:, span] += _STEEPNESS * steps * (above - below).T
        return u


def _chosen(mask: Bools) -> Bools | slice | None:
    """Return an index for the marked columns, which copies nothing if all are marked. Return None if none is."""
    return slice(None) if mask.all() else mask if mask.any() else None


def _depths(adjacency: sp.csr_array, bound: np.ndarray) -> Floats:
    """Return d − ½ at the values marked as `bound`, where d counts the hops to a node of that state that is not."""
    hops = np.zeros(bound.shape, np.int8)
    for _ in range(_HOPS if bound.any() else 0):
        hops += bound
        bound = bound & (adjacency @ (~bound).astype(np.float32) == 0)
    return np.maximum(hops - 0.5, 0)


def _slope(domain: Domain, values: Floats) -> float:
    """Return the mean size of the field's steps along the edges, among those that are not 0."""
    tails, heads = domain.edges()
    steps = np.abs(values[tails] - values[heads])
    return float(steps.sum() / max(np.count_nonzero(steps), 1))


# ----------------------------------------------------------------------------------------------------------------------
# The shift of a logarithm or a logit.
#
# Members that lie on a floor, or very near the bound, are far from all others in their logarithm. That jump would rule
# the covariance. A shift removes it, and the larger the shift is, the nearer the transform comes to none at all.

_SHIFTS = 0.01, 0.1, 1.0, 10.0  # that are tried, over the variable's mean height above its lower bound
_JUDGED = 256  # nodes on which the shifts are compared
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None, None]  # of the quantiles that are scored
_WORTH_SHIFTING = 0.04  # the least fall in the log of the loss. Measured: a log-normal field shows up to 0.02.


def _best_shift(transform: Transform, states: Floats, domain: Domain | None) -> float:
    """Return the shift under which one variable's nodes are best predicted from their neighbours.

    The transform keeps its own shift unless another is clearly better: by 4%, and by two standard errors over the
    members.
    """
    own = float(transform.shift[0])
    varying = np.flatnonzero(has_spread(states))
    if len(varying) == 0:
        return own
    nodes = varying[np.linspace(0, len(varying) - 1, min(len(varying), _JUDGED)).astype(int)]
    around = sp.csr_array((len(nodes), states.shape[1]) if domain is None else domain.adjacency()[nodes], dtype=float)
    columns = np.union1d(nodes, around.indices)
    x, transform = states[:, columns], transform.at(columns)
    typical = float(np.mean(x - transform.lower))
    shifts = [own, *(typical * each for each in _SHIFTS if typical * each > own)]
    tried = (transform._replace(shift=np.full(len(columns), shift)) for shift in shifts)
    losses = np.array([_losses(each, x, np.searchsorted(columns, nodes), around[:, columns]) for each in tried])
    logs = np.log(losses + losses.mean(axis=1).min() / 4 + _TINY)  # A member that is wholly on the floor has no loss.
    gains = logs[0] - logs[best := logs.mean(axis=1).argmin()]
    return shifts[best] if gains.mean() > max(_WORTH_SHIFTING, 2 * gains.std(ddof=1) / np.sqrt(len(gains))) else own


def _losses(transform: Transform, x: Floats, nodes: Ints, around: sp.csr_array) -> Floats:
    """Return each member's mean quantile loss at these nodes, in the user's units.

    A node's latent value is regressed on the sum of those `around` it. The quantiles of that Gaussian prediction are
    then transformed back.
    """
    u = transform.forward(x)
    mean = u.mean(axis=0)
    own, near = (u - mean)[:, nodes], (u - mean) @ around.T
    explained = near * (own * near).sum(axis=0) / (np.square(near).sum(axis=0) + _TINY)
    quantiles = mean[nodes] + explained + ndtri(_LEVELS) * (own - explained).std(axis=0, ddof=2)
    errors = x[:, nodes] - transform.at(nodes).back(quantiles)
    return np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean(axis=(0, 2))


# ----------------------------------------------------------------------------------------------------------------------
# How observed values see a transformed state.


class Means(NamedTuple):
    """Which rows of H are a multiple of a weighted *mean* of nodes with one kind of transform.

    Such a row is `marked` if its noise is independent. It then sees the same mean of the latent state, through the
    transform `link`. Other rows have no transform, and the multiple 1.
    """

    marked: Bools
    link: Transform
    multiples: Floats

    @staticmethod
    def of(obs: LinearData, entries: Transform) -> Means:
        """Look through the rows of H. `entries` holds the transform of the column of each stored entry."""
        used = obs.H.data != 0
        rows, data, entries = rows_of(obs.H.indptr)[used], obs.H.data[used], entries.at(used)
        count = len(obs)
        sums = np.bincount(rows, data, count).astype(float)
        kinds = np.full(count, PLAIN)
        kinds[rows] = entries.kinds
        unlike = (entries.kinds != kinds[rows]) | (data * sums[rows] <= 0)
        marked = (np.diff(obs.noise.precision.indptr) == 1) & (kinds != PLAIN) & (np.bincount(rows, unlike, count) == 0)
        sums = np.where(marked, sums, 1.0)

        def mean(field: Floats, otherwise: float) -> Floats:
            return np.where(marked, np.bincount(rows, np.abs(data / sums[rows]) * field, count), otherwise)

        ends = mean(entries.lower, -np.inf), mean(entries.upper, np.inf)
        return Means(marked, Transform(kinds * marked, *ends, mean(entries.shift, 0), np.full(count, np.inf)), sums)

    def only(self, rows: Ints) -> Means:
        """Return these rows."""
        return Means(self.marked[rows], self.link.at(rows), self.multiples[rows])

    def latent_moments(self, H: sp.csr_array, members: Floats) -> Floats:
        """Return two rows, with the mean and the spread of the members' predictions on the latent scale."""
        return np.array(moments(self.link.forward((H @ members.T).T / self.multiples)))


def non_linear_rows(obs: LinearData, transform: Transform) -> Bools:
    """Mark the values that see transformed nodes and are no mean of like nodes, so that no site can stand for them."""
    return (abs(obs.H) @ (transform.kinds != PLAIN) > 0) & ~Means.of(obs, transform.at(obs.H.indices)).marked


def as_predictions(forecast: Floats, obs: LinearData, non_linear: Bools) -> tuple[Floats, LinearData, Ints]:
    """Turn the marked values into non-linear observations.

    Return the members with their predictions as further columns, the observations on those columns, and the node that
    each new prediction sees most.
    """
    own = sp.eye_array(len(obs), format="csc")[:, non_linear]
    H = sp.hstack([scaled_rows(obs.H, (~non_linear).astype(float)), own], format="csr")
    H.eliminate_zeros()
    members = np.hstack([forecast, forecast @ obs.H[non_linear].T])
    return members, replace(obs, H=H), abs(obs.H[non_linear]).argmax(axis=1)
