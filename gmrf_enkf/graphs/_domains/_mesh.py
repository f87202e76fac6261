"""Meshes of triangles, quadrilaterals or tetrahedra."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry._space import Space, undirected

SIMPLICES = {2: "segments", 3: "triangles", 4: "tetrahedra"}


class Mesh(Domain):
    """A graph that knows its cells: `simplices`, and `quads` whose corners go round. See `Graph.from_mesh`."""

    has_barriers = has_cells = True

    def __init__(self, points: Floats, simplices: Ints, quads: Ints, spherical: bool, **given: Any) -> None:
        self.simplices, self.quads = simplices, quads
        sides = [simplices[:, pair] for pair in itertools.combinations(range(simplices.shape[1]), 2)]
        tails, heads = np.vstack([*sides, *(quads[:, [i, i - 1]] for i in range(4))]).T
        flat = Space(spherical).flat(points)
        lengths = undirected(len(points), tails, heads, np.linalg.norm(flat[tails] - flat[heads], axis=1))
        super().__init__(lengths, None, points, Space(spherical), **given)

    def __repr__(self) -> str:
        kinds = (self.simplices, SIMPLICES[self.simplices.shape[1]]), (self.quads, "quadrilaterals")
        cells = " and ".join(f"{len(cells):,} {name}" for cells, name in kinds if len(cells))
        return f"Mesh of {len(self):,} nodes and {cells}, {self.where()}"

    @property
    def is_mesh(self) -> bool:
        return True

    def shortcuts(self) -> tuple[Ints, Ints]:
        """A quadrilateral's diagonals, and the far corners of two simplices that share a face."""
        cells = np.sort(self.simplices, axis=1)
        faces = np.vstack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
        order = np.lexsort(faces.T)
        shared, far = (faces[order[1:]] == faces[order[:-1]]).all(axis=1) & (cells.shape[1] > 2), cells.T.ravel()[order]
        return np.append(self.quads[:, :2], far[1:][shared]), np.append(self.quads[:, 2:], far[:-1][shared])
