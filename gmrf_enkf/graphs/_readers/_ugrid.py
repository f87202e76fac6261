"""The meshes that a Dataset declares by the UGRID conventions."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf._labels._cf import named_in, valid_values
from gmrf_enkf.graphs._readers._cf import first_of


def _meshes(dataset: Any) -> list[Any]:
    return [part for part in dataset.variables.values() if part.attrs.get("cf_role") == "mesh_topology"]


def mesh_coordinates(dataset: Any) -> list[str]:
    """The variables that place a mesh's nodes, edges and faces."""
    keys = "node_coordinates", "edge_coordinates", "face_coordinates"
    return [name for mesh in _meshes(dataset) for name in named_in(mesh, *keys) if name in dataset.variables]


def with_centres(dataset: Any) -> Any:
    """With places for the faces and the edges that have none: the means of their nodes'."""
    for mesh in _meshes(dataset):
        nodes = [dataset[name] for name in named_in(mesh, "node_coordinates") if name in dataset.variables]
        for kind in "face", "edge":
            if named_in(mesh, f"{kind}_coordinates") or not (found := _corners(dataset, mesh, kind)):
                continue
            dim, corners = found
            for part in nodes:
                values = np.where(corners >= 0, first_of(part, part.dims[-1:]).values[corners], np.nan)
                if "degree" in str(part.attrs.get("units", "")):  # A cell may lie across the date line.
                    values = values[:, :1] + (values - values[:, :1] + 180) % 360 - 180
                centres = dim, np.nanmean(values, axis=1), part.attrs
                dataset = dataset.assign_coords({f"{part.name}_of_{kind}s": centres})
    return dataset


def cells_along(dataset: Any, dim: Hashable) -> Ints | None:
    """What joins the entries of a dimension, in rows padded with −1. None if no mesh lies along it.

    Nodes are joined by the faces, or in a network by the edges. Faces are joined in pairs that share a side.
    """
    for mesh in _meshes(dataset):
        faces = _corners(dataset, mesh, "face")
        nodes = [dataset[name].dims for name in named_in(mesh, "node_coordinates") if name in dataset.variables]
        if any(dim in own for own in nodes) and (found := faces or _corners(dataset, mesh, "edge")):
            return found[1]
        if faces and faces[0] == dim:
            return _sharing_a_side(faces[1])
    return None


def _corners(dataset: Any, mesh: Any, kind: str) -> tuple[Hashable, Ints] | None:
    """The dimension of the faces or the edges, and each one's nodes, counted from 0."""
    if (name := mesh.attrs.get(f"{kind}_node_connectivity")) not in dataset.variables:
        return None
    table = dataset[name]
    dim = mesh.attrs.get(f"{kind}_dimension", table.dims[-2])
    corners = first_of(valid_values(table), table.dims[-2:]).transpose(dim, ...).values
    corners = np.nan_to_num(corners.astype(float) - int(table.attrs.get("start_index", 0)), nan=-1)
    return dim, np.maximum(corners, -1).astype(np.int64)


def _sharing_a_side(corners: Ints) -> Ints:
    following = np.roll(corners, -1, axis=1)
    following = np.where(following < 0, corners[:, :1], following)
    faces = np.nonzero(corners >= 0)[0]
    sides = np.sort(np.column_stack([corners[corners >= 0], following[corners >= 0]]), axis=1)
    order = np.lexsort(sides.T)
    shared = (sides[order[1:]] == sides[order[:-1]]).all(axis=1)
    return np.column_stack([faces[order[:-1]], faces[order[1:]]])[shared]
