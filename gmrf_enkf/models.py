"""The standard Gaussian Markov random fields. Each is a `GMRF`.

`car` and `icar` take a `Graph`, a networkx graph, libpysal's weights or a square matrix. W holds the edges' weights,
and the diagonal matrix D their sum at each node.
"""

from gmrf_enkf._runtime._pickling import publish
from gmrf_enkf.fields._models import ar1, car, flat, icar, iid, intrinsic, matern, random_walk, separable, stack

__all__ = ["ar1", "car", "flat", "icar", "iid", "intrinsic", "matern", "random_walk", "separable", "stack"]

publish(__name__)
