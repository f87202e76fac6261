"""Domains as the plain state of a pickle. One that lies inside another is stored as a public graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmrf_enkf._labels._axes import axes_from, plain_axes
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._extended import Extended
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._domains._places import Places
from gmrf_enkf.graphs._domains._product import Product
from gmrf_enkf.graphs._domains._variables import Numbers, Variables
from gmrf_enkf.graphs._geometry._space import Space


def plain_domain(domain: Domain, wrap: Callable[[Domain], Any]) -> dict[str, Any]:
    state: dict[str, Any] = {"weights": domain.weights, "spherical": domain.spherical}
    state.update(source=plain_axes(domain.source), dimensions=plain_axes(domain.dimensions))
    if isinstance(domain, Variables):
        sizes = {name: part and len(part) for name, part in domain.parts.items()}
        return {**state, "parts": sizes | {name: wrap(part) for name, part in domain.fields.items()}}
    if isinstance(domain, Extended):
        return {**state, "base": wrap(domain.base), "hosts": domain.hosts[len(domain.base) :]}
    if isinstance(domain, Product):
        return {**state, "factors": tuple(map(wrap, domain.factors))}
    if isinstance(domain, Layers):
        return {**state, "cells": wrap(domain.array), "axis": domain.axes, "faces": domain.faces}
    if isinstance(domain, Grid):
        state.update(mask=domain.mask, periodic=domain.periodic, spacing=domain.spacing, lengths=domain.edited)
        return {**state, "places": domain.places and domain.places.grid, "copies": domain.copies}
    if isinstance(domain, Mesh):
        return {**state, "coordinates": domain.coordinates, "simplices": domain.simplices, "quads": domain.quads}
    state.update(lengths=domain.lengths, labels=domain.labels, coordinates=domain.coordinates)
    return {**state, "periods": domain.space.periods}


def domain_from(state: dict[str, Any], unwrap: Callable[[Any], Domain]) -> Domain:
    weights, spherical = state["weights"], state["spherical"]
    source, dimensions = axes_from(state["source"]), axes_from(state["dimensions"])
    if "parts" in state:
        parts = state["parts"].items()
        return Variables(
            {name: Numbers(part) if isinstance(part, int) else part and unwrap(part) for name, part in parts}, weights
        )
    if "base" in state:
        return Extended(unwrap(state["base"]), state["hosts"])
    if "factors" in state:
        return Product(unwrap(state["factors"][0]), unwrap(state["factors"][1]), weights)
    if "axis" in state:
        return Layers(
            unwrap(state["cells"]).array, tuple(np.ravel(state["axis"]).tolist()), state.get("faces"), weights
        )
    if "mask" in state:
        places = (
            None if state["places"] is None else Places(state["places"], spherical, dimensions, state.get("copies"))
        )
        return Grid(state["mask"], state["periodic"], state["spacing"], source, state["lengths"], places, weights)
    given: dict[str, Any] = {"source": source, "dimensions": dimensions, "weights": weights}
    if "simplices" in state:
        return Mesh(state["coordinates"], state["simplices"], state["quads"], spherical, **given)
    return Domain(state["lengths"], state["labels"], state["coordinates"], Space(spherical, state["periods"]), **given)
