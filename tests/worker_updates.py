"""Updates that misbehave in a worker process, which must be able to import them."""

import os

import gmrf_enkf as ge


class Fails:
    def apply(self, field, x, obs, rng=None):
        raise ZeroDivisionError("the user's own") from KeyError("the cause")


class Dies:
    """Ends its own process part-way, once."""

    def __init__(self, marker):
        self.marker, self.calls = marker, 0

    def apply(self, field, x, obs, rng=None):
        self.calls += 1
        if self.calls == 3 and not self.marker.exists():
            self.marker.touch()
            os._exit(1)
        return ge.Whitened().apply(field, x, obs)
