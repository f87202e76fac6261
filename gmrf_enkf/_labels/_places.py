"""The one reader of places: which column holds each coordinate, and its conversion to that coordinate's terms.

`places_table` takes places in any form as a `Table`. `own_places` reads them for a new graph, and `matched` finds the
columns for an existing graph's coordinates. `converted` then applies one rule: what the metadata settles is converted,
and what it leaves open is refused. Naming the columns with ``coordinates=`` settles what the metadata does not state.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._labels._axes import Axis
from gmrf_enkf._labels._containers import Labelled, is_data_array, is_table, read
from gmrf_enkf._labels._coordinates import (
    ANGLE,
    DATES,
    DEPTH,
    EAST,
    GEOGRAPHIC,
    HEIGHT,
    INDEX,
    LENGTH,
    NORTH,
    ON_THE_SPHERE,
    PRESSURE,
    PROJECTED,
    ROTATED,
    VERTICAL,
    Coordinate,
    describe,
    is_geographic,
    is_spelt,
    unit_factor,
    unit_of,
    words_of,
)
from gmrf_enkf._labels._tables import Column, Table, columns_of, time_units

LENGTHS = HEIGHT, DEPTH, LENGTH
_HIGHEST_HPA = 1100.0  # The pressure at sea level has never reached it.
# A coordinate without a unit is taken to share one of these with its partner: metres, Pa, hPa, dbar or degrees.
_USUAL_UNITS = {(LENGTH, 1.0), (PRESSURE, 1.0), (PRESSURE, 1e2), (PRESSURE, 1e4), (ANGLE, 1.0)}
# What is known of the columns on offer. Those of a whole "table" are recognised by their names or roles alone. Where
# they hold only "places", a last one is also found by elimination. Those that the user "named" go in order where their
# names do not tell.
Offer = Literal["table", "places", "named"]
_NAME_THEM = "Rename the columns, or name them in the graph's order with from_table(..., coordinates=)."


def places_table(given: Any, width: int = 1) -> Table | None:
    """Return places as a table whose `own` columns hold them, or None if they are a plain array of numbers.

    A DataArray has its columns along its last axis. Where a place has a `width` of several, a vector is one place.
    """
    if columns_of(given) is None and (given := _as_columns(given, width)) is None:
        return None
    table = Table(given)
    table.own = table.own or [i for i in range(len(table.names)) if table.coordinate(i).role]
    if not table.own:
        raise ValueError("coordinates has no column")
    return table.follow(table.own[0])


def _as_columns(given: Any, width: int) -> Any:
    """Turn places that are no table into one, or return None if they have neither names nor dates."""
    if is_table(given) and hasattr(given, "to_crs"):
        return given.to_frame("geometry")
    array, axes, _ = read(given, "coordinates")
    if array.ndim <= 1 == width and (axes or time_units(array)):
        return {getattr(given, "name", None): given if axes else np.atleast_1d(array)}
    if not (axes and axes[-1].firm and axes[-1].labels):
        return None
    source = given if is_data_array(given) and given.ndim > 1 else np.atleast_2d(array)
    return {name: source[..., i] for i, name in enumerate(axes[-1].labels)}


def own_places(given: Any, spherical: bool | None) -> tuple[Any, list[Coordinate]]:
    """Read the places of a new graph, and describe each coordinate. The list is empty if nothing is known of them.

    On the sphere, the longitude and the latitude come first and in degrees. If `spherical` is None, that is done if the
    columns are those. All lengths get the unit of the first, since distances mix them.
    """
    if (table := places_table(given)) is None:
        return given, []
    columns = [table.column(column) for column in table.own]
    described = [column.coordinate for column in columns]
    if len(columns) > 1 and (are_on_the_sphere(described) if spherical is None else spherical):
        are_named = any(isinstance(own.name, str) for own in described)
        order = _paired(ON_THE_SPHERE, table, table.own, "places") if are_named else [0, 1]
        columns = [columns[i] for i in (*order, *(i for i in range(len(columns)) if i not in order))]
        described = [column.coordinate for column in columns]
        described[:2] = (usual._replace(name=own.name) for usual, own in zip(ON_THE_SPHERE, described, strict=False))
        degrees = converted([Column(own, np.zeros(1)) for own in described[:2]], columns[:2])
        columns[:2] = map(Column, described, degrees.T)
    unit = next((own.units for own in described if unit_of(own.units)[0] == LENGTH), "")
    values = np.column_stack([values * unit_factor(own.units, unit) for own, values in columns])
    described = [own._replace(units=unit) if unit_of(own.units)[0] == LENGTH else own for own in described]
    is_known = any(isinstance(own.name, str) or own.role for own in described)
    return Labelled(values, (table.rows, Axis()), True), described if is_known else []


def are_on_the_sphere(described: Sequence[Coordinate]) -> bool:
    """Return whether some coordinates are a longitude and a latitude."""
    return {own.role for own in described if own.quantity == GEOGRAPHIC} == {EAST, NORTH}


# ----------------------------------------------------------------------------------------------------------------------
# Which column holds each of a graph's coordinates.


def matched(graph: Sequence[Column], table: Table, pool: list[int], offer: Offer) -> list[Column]:
    """Return the table's column for each of a graph's coordinates, from among those in `pool`.

    A level that is the same at every node needs no column.
    """
    offered = [table.coordinate(column) for column in pool]
    needed = [
        own.role != VERTICAL
        or bool(np.ptp(values) or candidates(own, offered))
        or (offer != "table" and len(pool) >= len(graph))
        for own, values in graph
    ]
    wanted = [own for (own, _), is_needed in zip(graph, needed, strict=True) if is_needed]
    found = [table.column(pool[i]) for i in _paired(wanted, table, pool, offer)]
    for position in np.flatnonzero(np.logical_not(needed)).tolist():
        own, values = graph[position]
        found.insert(position, Column(own, np.full(len(table.entries(pool[0])), values[0])))
    return found


def candidates(wanted: Coordinate, columns: Sequence[Coordinate]) -> list[int]:
    """List the columns that suit a coordinate best: by its name, or else by its role if that is known.

    Among those of a role, a like quantity goes first, and "lat" before "lat_error".
    """
    named = [i for i, column in enumerate(columns) if wanted.name is not None and is_spelt(column.name, wanted.name)]
    ranks = {
        i: (
            _are_alike(wanted, column),
            not _differ_in_origin(wanted, column),
            bool(column.quantity),
            len(words_of(column.name)) == 1,
            column.declared,
        )
        for i, column in enumerate(columns)
        if wanted.role and column.role == wanted.role
    }
    return named or [i for i, rank in ranks.items() if rank == max(ranks.values())]


def _paired(wanted: Sequence[Coordinate], table: Table, pool: list[int], offer: Offer) -> list[int]:
    """Return the position in the `pool` of each wanted coordinate's column, and refuse what stays open."""
    offered = [table.coordinate(column) for column in pool]
    suited = [candidates(own, offered) for own in wanted]
    found = [each[0] if len(each) == 1 and suited.count(each) == 1 else -1 for each in suited]
    unmatched = [position for position, column in enumerate(found) if column < 0]
    rest = [i for i in range(len(offered)) if i not in found]
    levels = [i for i in rest if offered[i].role == VERTICAL][: max(len(rest) - len(unmatched), 0)]
    rest = [i for i in rest if i not in levels]  # A surface has no use for the level that a volume needs.
    is_unnamed = not any(isinstance(offered[i].name, str) for i in rest) or not any(
        wanted[i].name is not None or wanted[i].role in (EAST, NORTH) for i in unmatched
    )
    if offer == "named":
        go_in_order = len(rest) >= len(unmatched)
    else:
        go_in_order = offer == "places" and len(rest) == len(unmatched) and (is_unnamed or len(rest) == 1)
    if unmatched and not go_in_order:
        own = wanted[unmatched[0]]
        if own.name is None and not own.role:
            raise ValueError(
                f"The graph's {len(wanted)} coordinates have no names, and the columns are {table.names}. Give just "
                "those that hold the places, in the graph's order. from_table takes their names in coordinates=."
            )
        raise table.error(
            [pool[i] for i in suited[unmatched[0]]], f"the coordinate {own.name or own.kind!r}", _NAME_THEM
        )
    # A surface shares the first coordinates of a volume on the sphere, and otherwise the last.
    rest = rest if are_on_the_sphere(wanted) else rest[len(rest) - len(unmatched) :]
    for position, column in zip(unmatched, rest, strict=False):
        found[position] = column
    return found


# ----------------------------------------------------------------------------------------------------------------------
# Converting the columns to the graph's quantities, units and directions.


def converted(graph: Sequence[Column], table: Sequence[Column], named: bool = False) -> Floats:
    """Convert the table's columns, one for each of the graph's. `named` tells whether ``coordinates=`` chose them."""
    table = list(table)
    roles = [column.coordinate.role for column in graph]
    if roles.count(EAST) == roles.count(NORTH) == 1:
        pair = roles.index(EAST), roles.index(NORTH)
        table[pair[0]], table[pair[1]] = _projected([graph[i] for i in pair], [table[i] for i in pair])
    return np.column_stack([_in_terms_of(own, other, named) for own, other in zip(graph, table, strict=True)])


def _in_terms_of(graph: Column, table: Column, named: bool) -> Floats:
    """Convert one column to the graph's coordinate."""
    own, other = (_with_default_units(column.coordinate) for column in (graph, table))
    if fault := _conflict(graph._replace(coordinate=own), other):
        raise ValueError(
            f"The column {other.name!r} holds a {other}, but {fault} Convert it, correct its units with "
            "from_table(..., units=), or name another column with coordinates=."
        )
    if not named and (fault := _doubt(graph._replace(coordinate=own), table._replace(coordinate=other))):
        raise ValueError(
            f"The column {other.name!r} holds a {other}, but {fault} Convert the column, or give its units with "
            f"from_table(..., units={{{other.name!r}: ...}}) or at the end of its name. If it is in the graph's terms "
            "already, name the columns with coordinates=, or pass a plain array."
        )
    sign = -1 if {own.positive, other.positive} == {"up", "down"} else 1
    values = table.values * (sign * unit_factor(other.units, own.units))
    if own.role == EAST and own.quantity in (GEOGRAPHIC, ROTATED) and np.ptp(graph.values):
        turn = 360 * unit_factor("degrees", own.units)  # Longitudes may be counted from another meridian.
        turns = np.rint((values - (graph.values.min() + graph.values.max()) / 2) / turn)
        values -= turn * np.where(np.abs(values) <= 2 * turn, turns, 0)  # What lies beyond is a fill value.
    return values


def _with_default_units(coordinate: Coordinate) -> Coordinate:
    """Give degrees to an angle that states no unit."""
    is_bare_angle = coordinate.quantity in (GEOGRAPHIC, ROTATED) and not coordinate.units
    return coordinate._replace(units="degrees") if is_bare_angle else coordinate


def _conflict(graph: Column, other: Coordinate) -> str:
    """Say how what is stated of a column contradicts the graph's coordinate, or return "" if it does not."""
    own = graph.coordinate
    measure, other_measure = unit_of(own.units)[0], unit_of(other.units)[0]
    if _is_numbered(graph) and other_measure:
        return f"{_called(own)} are only numbered. Give the graph true places, with from_xarray(..., coordinates=)."
    if (own.units == DATES) != (other.units == DATES):
        return f"{_called(own)} are {'dates' if own.units == DATES else 'numbers, and not dates'}."
    if own.quantity == LENGTH and other.positive == "down" and (graph.values < 0).any():
        return f"{_called(own)} do not say which way they grow. Set their attrs['positive'] to 'up' or 'down'."
    horizontal = {own.role, other.role} & {EAST, NORTH}
    other_role = own.role and other.role and own.role != other.role and horizontal
    other_units = own.units and other.units and not (measure == other_measure != "" or is_spelt(own.units, other.units))
    return f"{_called(own)} are a {own}." if other_role or other_units else ""


def _doubt(graph: Column, table: Column) -> str:
    """Say what the metadata leaves open between a column and the graph's coordinate, or return "" if nothing."""
    own, other = graph.coordinate, table.coordinate
    same_name = is_spelt(own.name, other.name) or not isinstance(other.name, str)
    if own.role == VERTICAL and own.quantity in ("", INDEX):
        if other.quantity in ("", INDEX) or same_name:
            return ""
        fault = "are only numbered" if _is_numbered(graph) else "do not say what they are"
        return f"{_called(own)} {fault}, since they have no units."
    if (own.quantity and other.quantity and not _are_alike(own, other)) or (
        _differ_in_origin(own, other) and (other.declared or not same_name)
    ):
        return f"{_called(own)} are a {own}."
    if bool(own.units) == bool(other.units) or not isinstance(other.name, str) or own.name is None:
        return ""
    if unit_of(own.units) == (PRESSURE, 1.0) and _look_like_hectopascals(graph.values, table.values):
        return f"{other.name!r} has no units, and looks like hPa where {_called(own)} are in {own.units}."
    # A model's own name for an axis implies its units, but a word such as "depth" does not.
    is_plain_word = describe(other.name).quantity in (HEIGHT, DEPTH, PRESSURE)
    if unit_of(own.units or other.units) in _USUAL_UNITS or (same_name and not is_plain_word):
        return ""
    return f"{_called(own)} are a {own}, and only one of the two states its units."


def _projected(graph: list[Column], table: list[Column]) -> list[Column]:
    """Convert the table's east and north to the graph's reference system, if they are in another."""
    own, other = graph[0].coordinate, table[0].coordinate
    target, source = _system(own), _system(other)
    if (
        source is None
        and other.role
        and own.quantity == GEOGRAPHIC
        and own.mapping
        and not is_geographic(dict(own.mapping))
        and not other.quantity
    ):
        raise ValueError(
            f"The column {other.name!r} may hold a longitude or the grid's own x. Name it 'lon', or give its units=."
        )
    if target is None and other.quantity == GEOGRAPHIC and own.quantity in (ROTATED, PROJECTED):
        raise ValueError(
            f"The column {other.name!r} holds a longitude, but {_called(own)} are a {own} without a grid mapping. "
            "Make the graph from a Dataset that holds its grid_mapping, or give the table the grid's coordinates."
        )
    if source is None or target is None or source == target:
        return table
    try:
        import pyproj
    except ImportError:
        raise ValueError(
            f"Turning {other.name!r} into the graph's {own.name!r} needs pyproj. Install it, or gmrf_enkf's extra "
            '"projections".'
        ) from None
    try:
        start, end = (pyproj.CRS.from_cf(system) if system else pyproj.CRS(4326) for system in (source, target))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"pyproj cannot read the grid mapping {target or source}: {error!r}") from None
    x, y = (column.values * _in_system(column.coordinate, start) for column in table)
    found = np.array(pyproj.Transformer.from_crs(start, end, always_xy=True).transform(x, y))
    found[~np.isfinite(found)] = np.nan
    return [Column(each, values / _in_system(each, end)) for (each, _), values in zip(graph, found, strict=True)]


def _system(coordinate: Coordinate) -> dict[str, Any] | None:
    """Return the reference system of an eastward coordinate as CF attributes, {} for WGS 84, or None if it is unknown.

    A longitude beside a projection is not in that projection. CF gives a false easting in the coordinate's own units,
    and pyproj expects metres.
    """
    mapping = dict(coordinate.mapping)
    if coordinate.quantity == GEOGRAPHIC and not (mapping and is_geographic(mapping)):
        return {}
    if not mapping:
        return None
    if is_geographic(mapping):
        text = " ".join(
            str(mapping.get(key, "")) for key in ("crs_wkt", "spatial_ref", "horizontal_datum_name")
        ).strip()
        is_wgs84 = not text or re.match(r'(\w+\[")?(\w*WGS|World Geodetic System)[ _]?(19)?84', text)
        return (
            {}
            if is_wgs84 and not (mapping.get("longitude_of_prime_meridian") or np.any(mapping.get("towgs84", 0)))
            else mapping
        )
    metres = unit_factor(coordinate.units, "m")
    return mapping | {key: metres * mapping[key] for key in ("false_easting", "false_northing") if key in mapping}


def _in_system(coordinate: Coordinate, crs: Any) -> float:
    """Return the factor from a coordinate's units to those of its pyproj system, which it has unless it says."""
    measure, size = unit_of(_with_default_units(coordinate).units)
    if coordinate.units and measure != (ANGLE if crs.is_geographic else LENGTH):
        kind = "angles" if crs.is_geographic else "lengths"
        raise ValueError(
            f"{coordinate.name!r} is in {coordinate.units}, but its grid mapping gives {kind}. Convert it."
        )
    return (
        size * (np.pi / 180 if crs.is_geographic else 1) / crs.axis_info[0].unit_conversion_factor if measure else 1.0
    )


def _are_alike(first: Coordinate, second: Coordinate) -> bool:
    return first.quantity == second.quantity or (first.quantity in LENGTHS and second.quantity in LENGTHS)


def _differ_in_origin(first: Coordinate, second: Coordinate) -> bool:
    """Return whether two vertical lengths are measured from different surfaces, as a height and an altitude are."""
    return bool(first.origin and second.origin and first.origin != second.origin)


def _is_numbered(column: Column) -> bool:
    """Return whether a graph's coordinate merely numbers its cells, or its levels from 0 or 1."""
    own = column.coordinate
    if own.role != VERTICAL or own.quantity:
        return own.quantity == INDEX
    levels = np.unique(column.values)
    return levels[0] in (0, 1) and bool((np.diff(levels) == 1).all())


def _look_like_hectopascals(levels: Floats, values: Floats) -> bool:
    """Return whether values without a unit seem to be in hPa, beside levels that are in Pa."""
    return bool(levels.max() > 10 * _HIGHEST_HPA and 0 < np.fmax.reduce(values, initial=0) < _HIGHEST_HPA)


def _called(coordinate: Coordinate) -> str:
    what = "levels" if coordinate.role == VERTICAL else "coordinates"
    return f"the graph's {what}" + f" {coordinate.name!r}" * (coordinate.name is not None)
