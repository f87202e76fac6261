"""Transforms between the user's state x, which has bounds, and the *latent* state u that the update acts on."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import has_spread
from gmrf_enkf.filtering._calibration._bounds import Bounded, Limits
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables, spans_of

PLAIN, LOG, LOGIT, CENSORED = range(4)
_KINDS = {None: PLAIN, "log": LOG, "logit": LOGIT, "censored": CENSORED}
_EDGE = 1e-12  # A fraction is held this far from 0 and 1, where rounding may have put it.
_LARGEST = 690.0  # logarithm, whose exponential is a normal number with room to spare
_STEEPNESS = 0.6  # of a censored field beyond its bound, over its own slope. Measured: 1 costs noisy rain 5%.
_HOPS = 12  # from the nearest free node, beyond which a censored value sinks no further. A judgement.
_UNBOUNDED = Limits(np.array([-np.inf]), np.array([np.inf]))

Kinds = dict[Hashable, int]


def read_transform(transform: Any, domain: Domain) -> Kinds:
    """The kind of each variable that has a transform."""
    if not isinstance(transform, Mapping):
        transform = dict.fromkeys(spans_of(domain), transform)
    elif not isinstance(domain, Variables):
        raise ValueError("A dict of transforms needs a state of several variables")
    for name, kind in transform.items():
        if isinstance(domain, Variables):
            domain.span(name)
        if not isinstance(kind, Hashable) or kind not in _KINDS:
            raise ValueError(f'transform must be "log", "logit", "censored" or None, not {kind!r}')
    return {name: _KINDS[kind] for name, kind in transform.items() if kind is not None}


def with_default_bounds(
    given: Callable[[Any], Bounded | None], kinds: Kinds, domain: Domain, frame: Any
) -> Bounded | None:
    """A transformed variable's bounds are 0, and 1 for a logit, where the user gave none."""
    bounded = given(frame)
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
    """The kind and the bounds of each entry along the last axis."""

    kinds: Ints
    lower: Floats
    upper: Floats

    @staticmethod
    def of(kinds: Kinds, domain: Domain, limits: Limits | None, columns: int) -> "Transform":
        """For the domain's nodes, and then for further columns that have no transform."""
        found = Transform(np.full(columns, PLAIN), np.full(columns, -np.inf), np.full(columns, np.inf))
        found.lower[: len(domain)], found.upper[: len(domain)] = limits or _UNBOUNDED
        for name, span in spans_of(domain).items():
            found.kinds[span] = kinds.get(name, PLAIN)
        return found

    def at(self, columns: Any) -> "Transform":
        return Transform(*(field[columns] for field in self))

    def latent_limits(self) -> Limits:
        plain = self.kinds == PLAIN
        return Limits(np.where(plain, self.lower, -np.inf), np.where(plain, self.upper, np.inf))

    def forward(self, x: Floats) -> Floats:
        """A censored value stays on its bound here: see `latent`."""
        u = x.copy()
        for kind, columns, lower, upper in self._parts(LOG, LOGIT):
            above = x[..., columns] - lower
            if kind == LOG:
                u[..., columns] = np.log(np.maximum(above, np.exp(-_LARGEST)))
            else:
                u[..., columns] = logit(np.clip(above / np.maximum(upper - lower, 1e-300), _EDGE, 1 - _EDGE))
        return u

    def back(self, u: Floats) -> Floats:
        x = u.copy()
        for kind, columns, lower, upper in self._parts(LOG, LOGIT):
            if kind == LOG:
                above = np.exp(np.clip(u[..., columns], -_LARGEST, _LARGEST))
                x[..., columns] = lower + np.maximum(above, np.spacing(np.abs(lower)))
            else:
                x[..., columns] = lower + (upper - lower) * expit(u[..., columns])
        return np.clip(x, self.lower, self.upper, out=x)

    def _parts(self, *kinds: int) -> list[tuple[int, Any, Floats, Floats]]:
        masks = ((kind, self.kinds == kind) for kind in kinds)
        chosen = ((kind, slice(None) if mask.all() else mask) for kind, mask in masks if mask.any())
        return [(kind, columns, self.lower[columns], self.upper[columns]) for kind, columns in chosen]

    def check(self, states: Floats, label: Callable[[int], Any], name: str) -> None:
        """A node without spread does no harm, since it is not updated."""
        stuck = (self.kinds == LOG) & (states.min(axis=0) <= self.lower)
        if stuck.any() and (stuck := stuck & has_spread(states)).any():
            node = int(stuck.argmax())
            raise ValueError(
                f'transform="log" needs values above the bound {self.lower[node]:g}, but {name} has '
                f"{states[:, node].min():g} at node {label(node)!r}. Nodes with such a value: {stuck.sum():,}. For a "
                'state that can lie on its bound, such as rain or ice, use transform="censored".'
            )

    def latent(self, states: Floats, domain: Domain) -> Floats:
        """u. A censored value on a bound lies beyond it, and the further, the further it is from one that is not."""
        u = self.forward(states)
        for name, span in spans_of(domain).items():
            part = domain.fields.get(name) if isinstance(domain, Variables) else domain
            if self.kinds[span.start] == CENSORED and part is not None:
                own = np.ascontiguousarray(states[:, span].T)
                adjacency = sp.csr_array(part.adjacency(), dtype=np.float32)
                above = _depths(adjacency, own >= self.upper[span, None])
                below = _depths(adjacency, own <= self.lower[span, None])
                u[:, span] += _STEEPNESS * _slope(part, own) * (above - below).T
        return u


def _depths(adjacency: sp.csr_array, bound: np.ndarray) -> Floats:
    """d − ½ where a value is `bound`, with d the hops to the nearest node of that state that is not."""
    hops = np.zeros(bound.shape, np.int8)
    for _ in range(_HOPS if bound.any() else 0):
        hops += bound
        bound = bound & (adjacency @ (~bound).astype(np.float32) == 0)
    return np.maximum(hops - 0.5, 0)


def _slope(domain: Domain, values: Floats) -> float:
    """The mean size of the steps along the edges, among those that are not 0."""
    tails, heads = domain.edges()
    steps = np.abs(values[tails] - values[heads])
    return float(steps.sum() / max(np.count_nonzero(steps), 1))
