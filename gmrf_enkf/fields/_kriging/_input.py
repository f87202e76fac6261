"""Places, values and covariates as users have them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, as_floats
from gmrf_enkf._labels._containers import Labelled, frame_columns, is_data_array
from gmrf_enkf._labels._coordinates import Coordinate
from gmrf_enkf._labels._entries import Entries, in_dimensions
from gmrf_enkf._labels._matching import Column, converted, paired
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry._space import FLAT, Space, as_coordinates
from gmrf_enkf.graphs._graph import domain_of, is_graph
from gmrf_enkf.graphs._neighbourhood import Neighbourhood
from gmrf_enkf.graphs._states._alignment import as_one_state


class Geometry(NamedTuple):
    """What the samples' coordinates mean, and the `corners` of their box."""

    space: Space
    described: Sequence[Coordinate]
    corners: Floats

    def points(self, coordinates: Floats) -> Floats:
        """In a flat space, where every Matérn correlation is valid."""
        return self.space.embed(coordinates).bent()[0]


class Places:
    """Coordinates or a graph. Whatever has a value for each place is aligned with them."""

    def __init__(self, given: Any) -> None:
        given = given.graph if isinstance(given, Neighbourhood) else given
        self._domain: Domain | None = domain_of(given) if is_graph(given) else None
        self._entries = Entries("places")
        if self._domain is None:
            data = in_dimensions(given, False)
            self.coordinates = as_floats(self._entries.join(data, "places"), "places")
            described = data.axes[-1].described if isinstance(data, Labelled) and data.axes else ()
            self.described = [Coordinate(*each) for each in described]
            self.space = FLAT
        elif self._domain.coordinates is None:
            raise ValueError("Kriging needs a graph with coordinates")
        else:
            self.coordinates, self.space = self._domain.coordinates, self._domain.space
            self.described = self._domain.described[: self._domain.width]
        if self.space.spherical and self.coordinates.shape[1] > 2:
            raise ValueError(
                "On the sphere, kriging takes a longitude and a latitude alone. Make the depth a covariate."
            )
        self.coordinates = self.coordinates.reshape(-1, 1) if self.coordinates.ndim < 2 else self.coordinates
        if self.coordinates.ndim > 2 or self.coordinates.size == 0:
            raise ValueError(f"places must have the shape (places, dimensions), not {self.coordinates.shape}")

    def column(self, values: Any, name: str) -> Floats:
        if self._domain is not None:
            return as_one_state(self._domain, values, name)
        found = as_floats(self._entries.join(values, name), name)
        if found.squeeze().shape != self.coordinates[:, 0].squeeze().shape:
            raise ValueError(f"{name} has the shape {found.shape}, but there are {len(self.coordinates)} places")
        return found.ravel()

    def trend(self, covariates: Any, wanted: Sequence[Hashable] | None = None) -> tuple[list[Hashable], Floats]:
        """The covariates' names, and their columns after one of ones. Those without names go in order."""
        named = _named_columns(covariates)
        if named is None:
            array = as_floats(covariates, "covariates")
            columns = [array] if array.size == len(self.coordinates) else np.moveaxis(np.atleast_1d(array), -1, 0)
            named = dict(enumerate(columns))
        if wanted is not None and not set(wanted) <= set(named):
            if len(named) != len(wanted) or not any([*names] == [*range(len(names))] for names in (named, wanted)):
                raise ValueError(f"The model has the covariates {[*wanted]}, but covariates holds {[*named]}")
        elif wanted is not None and (len(named) == len(wanted) or [*named] != [*range(len(named))]):
            named = {name: named[name] for name in wanted}
        elif wanted is not None:
            raise ValueError(f"The model has {len(wanted)} covariates, but covariates has {len(named)} columns")
        columns = [self.column(values, f"The covariate {name!r}") for name, values in named.items()]
        return [*named], np.column_stack([np.ones(len(self.coordinates)), *columns])

    def like(self, geometry: Geometry) -> Floats:
        """The coordinates in the samples' order and units."""
        width = geometry.corners.shape[1]
        if self._domain is None and self.coordinates.shape == (width, 1):
            self.coordinates = self.coordinates.T  # a single place
        found = self.coordinates
        if geometry.described and len(self.described) >= width:
            order = paired(geometry.described, self.described, from_last=False, ordered=False)
            theirs = [*map(Column, geometry.described, geometry.corners.T)]
            found = converted(theirs, [Column(self.described[i], found[:, i]) for i in order], insisted=False)
        if found.shape[1] != width:
            raise ValueError(f"places has {found.shape[1]} coordinates, but the samples had {width}")
        return as_coordinates(found, geometry.space.spherical)


def _named_columns(covariates: Any) -> dict[Hashable, Any] | None:
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping) or (hasattr(covariates, "iloc") and covariates.ndim == 2):
        return dict(covariates.items())
    if hasattr(covariates, "iloc") or (is_data_array(covariates) and covariates.name is not None):
        return {0 if covariates.name is None else covariates.name: covariates}
    columns = frame_columns(covariates)
    return None if columns is None else dict(columns)


def means_by_place(data: Floats, numbers: Any) -> tuple[Floats, Floats, Floats]:
    """How many rows lie at each place, their means, and the products about those. Mere copies count once."""
    repeats = np.bincount(numbers).astype(float)
    means = sp.csr_array((1 / repeats[numbers], (numbers, np.arange(len(numbers))))) @ data
    deviations = data - means[numbers]
    scatter = deviations.T @ deviations
    if scatter.trace() < 1e-24 * np.square(data).sum():
        return np.ones(len(means)), means, 0 * scatter
    return repeats, means, scatter
