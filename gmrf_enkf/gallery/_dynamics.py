"""The models that move the problems' states from one step to the next."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats


def _runge_kutta(slope: Callable[[Any], Any], x: Any, dt: float, decay: Any = 1.0) -> Any:
    """Take one step of the classical Runge-Kutta method for dx/dt = slope(x).

    The equation may have a further linear part, which is integrated exactly: it multiplies x by `decay` in dt / 2.
    """
    first = slope(x)
    second = slope(decay * (x + dt / 2 * first))
    third = slope(decay * x + dt / 2 * second)
    fourth = slope(decay * (decay * x + dt * third))
    return decay * (decay * (x + dt / 6 * first) + dt / 3 * (second + third)) + dt / 6 * fourth


def _lorenz(forcing: float, states: Floats, t: int) -> Floats:
    """Advance Lorenz-96 by 0.05 time units."""

    def slope(x: Floats) -> Floats:
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    return _runge_kutta(slope, states, 0.05)


def _kuramoto(states: Floats, t: int, parts: int = 8) -> Floats:
    """Advance the Kuramoto-Sivashinsky equation by one time unit, in Fourier space."""

    def slope(waves: Any) -> Any:
        return -0.5j * k * scipy.fft.rfft(scipy.fft.irfft(waves) ** 2)

    k, waves = np.arange(65) / 16, scipy.fft.rfft(states)
    for _ in range(parts):
        waves = _runge_kutta(slope, waves, 1 / parts, np.exp((k**2 - k**4) / (2 * parts)))
    return scipy.fft.irfft(waves)


class _Turbulence:
    """A pseudo-spectral model of forced turbulence, without the waves that would alias.

    It works in single precision, for speed.
    """

    def __init__(self, size: int) -> None:
        self.size, self.parts = size, -(-size // 6)
        ky, kx = np.fft.fftfreq(size, 1 / size)[:, None].astype("f4"), np.fft.rfftfreq(size, 1 / size).astype("f4")
        self.squares = kx**2 + ky**2
        self.resolved = self.squares < (size / 3) ** 2
        self.inverse = self.resolved * (self.squares > 0) / -np.maximum(self.squares, 1)
        self.velocities = np.stack([-1j * ky * self.inverse, 1j * kx * self.inverse])[:, None]
        self.shear, self.strain = self.resolved * (kx**2 - ky**2), self.resolved * kx * ky
        self.forcing = scipy.fft.rfft2(4 * np.cos(8 * np.pi * np.mgrid[:size, :size][0] / size).astype("f4"))
        self.decay = np.exp(-(0.1 + 5 * (self.squares / (size / 3) ** 2) ** 2) * 0.125 / self.parts)

    def __call__(self, states: Floats, t: int) -> Floats:
        shape = self.size, self.size
        vorticity = (-self.squares * self.resolved * scipy.fft.rfft2(np.reshape(states, (-1, *shape)))).astype("c8")
        for few in np.array_split(vorticity, -(-len(vorticity) // 4)):  # A few states stay in the cache.
            for _ in range(self.parts):
                few[:] = _runge_kutta(self._slope, few, 0.25 / self.parts, self.decay)
        return scipy.fft.irfft2(self.inverse * vorticity.astype(complex), shape).reshape(np.shape(states))

    def _slope(self, vorticity: Any) -> Any:
        """Return the forcing and the advection. Basdevant's form of the advection takes only four transforms."""
        u, v = scipy.fft.irfft2(self.velocities * vorticity, (self.size, self.size))
        return self.forcing + self.shear * scipy.fft.rfft2(u * v) + self.strain * scipy.fft.rfft2(v * v - u * u)


def _apply_transition(transitions: list[sp.csr_array], states: Floats, t: int) -> Floats:
    """Multiply the states by the matrix of step t."""
    matrix = transitions[t - 1]
    return (matrix @ states.reshape(-1, matrix.shape[1]).T).T.reshape(states.shape)


def _add_arctan(states: Floats, t: int) -> Floats:
    return states + 0.5 * np.arctan(states / 2)


def _persist(states: Floats, t: int) -> Floats:
    return states


@functools.cache
def flow_of(size: int) -> _Turbulence:
    """Return the model of turbulence on a lattice of this side, which is made only once."""
    return _Turbulence(size)


_MODELS: dict[str, Callable[..., Floats]] = {
    "Lorenz-96": _lorenz,
    "Kuramoto-Sivashinsky": _kuramoto,
    "turbulence": lambda size, states, t: flow_of(size)(states, t),
    "linear": _apply_transition,
    "arctan": _add_arctan,
    "persistence": _persist,
}


class Forecast:
    """A model as a function forecast(states, t). It holds only a name and parameters, and so it can be pickled."""

    def __init__(self, name: str, *parameters: Any) -> None:
        self.name, self.parameters = name, parameters

    def __call__(self, *arguments: Any, **named: Any) -> Floats:
        return _MODELS[self.name](*self.parameters, *arguments, **named)
