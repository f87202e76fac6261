"""The places, values and covariates of kriging as users have them, turned into aligned arrays."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, as_array, as_floats
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._space import FLAT, Space, as_coordinates, on_unit_sphere
from gmrf_enkf._ensembles._alignment import as_one_state
from gmrf_enkf._labels._containers import Labelled, is_data_array, is_labelled, is_table, read
from gmrf_enkf._labels._coordinates import DATES, Coordinate, is_spelt
from gmrf_enkf._labels._entries import Entries
from gmrf_enkf._labels._places import are_on_the_sphere, converted, matched, own_places, places_table
from gmrf_enkf._labels._tables import Column, Table, columns_of, in_days, time_units, within_its_range
from gmrf_enkf.fields._kriging_fit import MaternFamily
from gmrf_enkf.graphs._graph import domain_of, is_graph
from gmrf_enkf.graphs._neighbourhood import Neighbourhood

_REGIONAL = np.cos(np.radians(45))  # Further from the centre, its east is no longer the samples' east. A judgement.
_THIN = 1e-9  # An axis with a smaller share of the places' extent does not vary, but for rounding.


class Geometry(NamedTuple):
    """What the samples' coordinates mean, and the two `corners` of the box around them."""

    space: Space
    described: Sequence[Coordinate]
    corners: Floats

    def points(self, coordinates: Floats) -> Floats:
        """Embed coordinates in a flat space, where every Matérn correlation is valid."""
        return self.space.embed(coordinates).bent()[0]

    def families(self, points: Floats, smoothness: float | None, anisotropic: bool | None) -> list[MaternFamily]:
        """List the families of covariance that the options allow for these embedded points, from the plainest on.

        A date, and any coordinate beside the sphere, has a range of its own. On the sphere the other axes point east,
        north and up at the samples' centre, so anisotropy suits only samples that lie within a region.
        """
        width = self.corners.shape[1]
        described = self.described or [Coordinate()] * width
        axes = np.eye(points.shape[1])
        if self.space.spherical:
            further = [*range(2, width)]
            axes[:3, :3] = _local_axes(points[:, :3].mean(axis=0))
            flat = 2 * ((points[:, :3] @ axes[:3, 2]).min() > _REGIONAL)
        elif points.shape[1] > width:  # A periodic axis has become a circle.
            further, flat = [], 0
        else:
            further = [i for i, own in enumerate(described) if own.units == DATES]
            further = further[len(further) == width :]
            axes = axes[:, [*(i for i in range(width) if i not in further), *further]]
            flat = width - len(further)
        extents = np.ptp(points @ axes, axis=0)
        shared = len(extents) - len(further)
        whole = np.append(np.full(shared, np.linalg.norm(extents[:shared])), extents[shared:])
        names = tuple(str(described[i].name or f"coordinate_{i + 1}") for i in further)
        plain = MaternFamily(axes / np.where(whole > 0, whole, 1), 0, names, smoothness)
        if not (0 < flat <= 3 and (extents[:flat] > _THIN * whole[0]).all()):
            if anisotropic:
                raise ValueError(
                    "anisotropic=True needs places that vary along up to three flat axes, none of them periodic, or "
                    "that lie within 45 degrees of their centre on the sphere"
                )
            return [plain]
        frame = (
            plain.frame
            if self.space.spherical
            else axes / np.append(extents[:flat], np.where(whole > 0, whole, 1)[flat:])
        )
        shaped = MaternFamily(frame, flat, names, smoothness)
        return [plain] if anisotropic is False or flat == 1 else [shaped] if anisotropic else [plain, shaped]


def _local_axes(centre: Floats) -> Floats:
    """Return the unit vectors to the east, to the north and up at a place on the sphere, as columns."""
    longitude, latitude = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
    up = on_unit_sphere(np.degrees([longitude, latitude]))
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.column_stack([east, np.cross(up, east), up])


class Trend(NamedTuple):
    """The covariates' `names`, and the `classes` of each that is categorical. The intercept stands for the first."""

    names: list[Hashable]
    classes: dict[Hashable, list[Any]]

    @property
    def terms(self) -> list[Hashable]:
        """The name of each column after the intercept's."""
        by_class = {name: [f"{name} = {label}" for label in labels[1:]] for name, labels in self.classes.items()}
        return [term for name in self.names for term in by_class.get(name, [name])]


class KrigingInput:
    """The user's places, as coordinates, a table or a graph. Values and covariates are aligned with them.

    Given the `samples`' geometry, the places are targets, and are converted to the samples' axes and units.
    """

    def __init__(self, given: Any, samples: Geometry | None = None) -> None:
        given = given.graph if isinstance(given, Neighbourhood) else given
        self._domain = domain_of(given) if is_graph(given) else None
        self._entries = Entries("places")
        self.space = FLAT
        if self._domain is not None:
            if self._domain.coordinates is None:
                raise ValueError("Kriging needs a graph with coordinates")
            self.coordinates, self.space = self._domain.coordinates, self._domain.space
            self.described = self._domain.described[: self._domain.width]
            if samples and any(own.name is not None or own.role for own in self.described):
                self.coordinates = _like(samples, Table.of(self._domain.described_columns()))
        elif samples and (table := places_table(given, samples.corners.shape[1])):
            self._entries = Entries("places", table.rows)
            self.coordinates = _like(samples, table)
        else:
            places, self.described = own_places(given, spherical=None)
            self.coordinates = as_floats(self._entries.join(places, "places"), "places")
            self.space = Space(are_on_the_sphere(self.described))
        if self.coordinates.ndim < 2:
            is_one_place = samples and self.coordinates.size == samples.corners.shape[1]
            self.coordinates = self.coordinates.reshape((1, -1) if is_one_place else (-1, 1))
        if self.coordinates.ndim > 2 or self.coordinates.size == 0:
            raise ValueError(f"places must have the shape (places, dimensions), not {self.coordinates.shape}")
        if samples:
            if self.coordinates.shape[1] != (width := samples.corners.shape[1]):
                raise ValueError(f"places has {self.coordinates.shape[1]} coordinates, but the samples had {width}")
            if any(own.units == DATES for own in samples.described) and not (self._domain or table):
                raise ValueError("The samples' places hold dates, so places must hold dates too, and not numbers")
            self.coordinates = as_coordinates(self.coordinates, samples.space.spherical, layered=True)

    def column(self, values: Any, name: str) -> Floats:
        """Return one number for each place, from the user's values or from one covariate."""
        if is_data_array(values):
            values = within_its_range(values, name)
        if self._domain is not None:
            return as_one_state(self._domain, values, name)
        if is_labelled(values) and not isinstance(values, Labelled) and np.shape(values)[0] == 1 < np.size(values):
            values = values.T
        found = as_floats(self._entries.join(values, name), name)
        if found.squeeze().shape != self.coordinates[:, 0].squeeze().shape:
            raise ValueError(f"{name} has the shape {found.shape}, but there are {len(self.coordinates)} places")
        return found.ravel()

    def trend(self, covariates: Any, used: Any, fitted: Trend | None = None) -> tuple[Trend, Floats]:
        """Return the trend's description and its matrix: a column of ones, and then the covariates.

        A categorical covariate has a column of 0 and 1 for each class but the first, among those in the rows that are
        `used`. A `fitted` trend gives the covariates and their classes instead.
        """
        named = self._named(covariates)
        named = named if fitted is None else _as_fitted(named, fitted.names)
        classes = {} if fitted is None else fitted.classes
        columns = [np.ones(len(self.coordinates))]
        for name, given in named.items():
            called = f"The covariate {name!r}"
            if name not in classes and (fitted or not _is_categorical(given)):
                data = read(given, called)
                days = data._replace(array=in_days(data.array)) if time_units(data.array) else given
                columns.append(self.column(days, called))
                continue
            codes, labels = _coded(given, called)
            rows = self.column(codes, called)
            if fitted is None:
                classes[name] = [labels[code] for code in np.unique(rows[used][~np.isnan(rows[used])]).astype(int)]
                _check_classes(classes[name], len(rows[used]), called)
            columns += _indicators(rows, labels, classes[name], called, strict=fitted is not None)
        return Trend([*named], classes), np.column_stack(columns)

    def _named(self, covariates: Any) -> dict[Hashable, Any]:
        """Return the covariates as a dict by name. Those without names are numbered."""
        if covariates is None:
            return {}
        if (columns := columns_of(covariates)) is not None:
            if len(named := dict(columns)) < len(columns):
                raise ValueError(f"covariates repeats a name among {[name for name, _ in columns]}")
            return named
        cells = self._domain.array.mask.size if self._domain is not None and self._domain.array is not None else -1
        if np.size(covariates) in (len(self.coordinates), cells) and (
            np.ndim(covariates) < 2 or len(self.coordinates) > 1
        ):
            name = getattr(covariates, "name", None)
            is_row = np.ndim(covariates) == 2 and not is_labelled(covariates) and 1 in np.shape(covariates)
            return {0 if name is None else name: np.ravel(as_array(covariates)) if is_row else covariates}
        if is_data_array(covariates):
            labels = read(covariates, "covariates").axes[-1].labels or range(covariates.shape[-1])
            return {name: covariates[..., i] for i, name in enumerate(labels)}
        if is_table(covariates) and len(self.coordinates) == 1:  # one row of a table
            return {name: [value] for name, value in covariates.items()}
        return dict(enumerate(np.moveaxis(np.atleast_1d(as_floats(covariates, "covariates")), -1, 0)))


def _like(samples: Geometry, table: Table) -> Floats:
    """Return a table's places in the samples' order of axes and in their units."""
    described = samples.described or [Coordinate()] * samples.corners.shape[1]
    theirs = [*map(Column, described, samples.corners.T)]
    return converted(theirs, matched(theirs, table, table.own, "places"))


def _as_fitted(named: dict[Hashable, Any], wanted: list[Hashable]) -> dict[Hashable, Any]:
    """Pick the covariates that a model was fitted with. Where either side has no names, they go in order."""
    if any([*names] == [*range(len(names))] for names in (named, wanted)):
        found = [*named] if len(named) == len(wanted) else []
    else:
        alike = (
            [own for own in named if own == name] or [own for own in named if is_spelt(own, name)] for name in wanted
        )
        found = [each[0] for each in alike if len(each) == 1]
    if len(found) != len(wanted) or (named and not wanted and [*named] == [*range(len(named))]):
        raise ValueError(f"The model has the covariates {wanted}, but covariates holds {[*named]}")
    return {name: named[own] for name, own in zip(wanted, found, strict=True)}


def _is_categorical(column: Any) -> bool:
    """Return whether a column holds text, or is declared categorical in pandas or Arrow."""
    if str(getattr(column, "dtype", getattr(column, "type", ""))).startswith(("category", "dictionary")):
        return True
    array = read(column, "covariates").array
    return array.dtype.kind in "US" or (array.dtype == object and any(isinstance(item, str) for item in array.flat))


def _coded(column: Any, name: str) -> tuple[Labelled, list[Any]]:
    """Number a categorical column's entries by their classes, with NaN for missing ones. Also list the classes.

    They are in the order that a pandas categorical declares, and otherwise sorted.
    """
    data = read(column, name)
    entries = data.array.ravel().tolist()
    present = {entry for entry in entries if entry is not None and entry == entry and str(entry).strip()}
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    labels = (
        sorted(present, key=lambda label: (isinstance(label, str), label)) if declared is None else declared.tolist()
    )
    numbers = {label: number for number, label in enumerate(labels)}
    codes = np.array([numbers.get(entry, np.nan) for entry in entries], float)
    return data._replace(array=codes.reshape(data.array.shape)), labels


def _check_classes(labels: list[Any], rows: int, name: str) -> None:
    """Refuse text that is more likely a measurement or a name than a class."""
    numbers = [label for label in labels if isinstance(label, str) and re.fullmatch(r"\s*-?\d+[.,]\d+\s*", label)]
    if 2 * len(labels) > rows or 2 * len(numbers) > len(labels):
        raise ValueError(
            f"{name} holds text or classes, such as {(numbers or labels)[0]!r}, so each of its {len(labels):,} "
            "distinct values would get an effect. If they are numbers, convert them. Classes need names that are no "
            "decimal numbers, and two values each on average."
        )


def _indicators(codes: Floats, labels: list[Any], classes: list[Any], name: str, strict: bool) -> list[Floats]:
    """Return a column of 0 and 1 for each of the `classes` but the first. It is NaN where a row has none of them."""
    known = Domain(sp.csr_array((max(len(classes), 1),) * 2), classes or [None])
    positions = np.full(len(labels) + 1, np.nan)
    for code in np.unique(codes[~np.isnan(codes)]).astype(int):
        try:
            positions[code] = known.index(labels[code])
        except ValueError:
            if strict:
                raise ValueError(f"{name} has the class {labels[code]!r}, but the model knows only {classes}") from None
    of_row = positions[np.nan_to_num(codes, nan=-1).astype(int)]
    return [np.where(np.isnan(of_row), np.nan, of_row == position) for position in range(1, len(classes))]
