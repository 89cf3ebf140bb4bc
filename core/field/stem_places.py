"""Where the stems of a stem map stand: at their own coordinates, or at polar coordinates from their plot's centre."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..crs import Crs
from ..errors import FileError
from ..tables.headings import find_heading, is_named, names_a_plot, stated_unit
from ..tables.positions import Positions, coordinate_fields, count_places, offset_fields, read_positions
from ..tables.table import Table
from ..text import listed
from . import column_names
from .centres import at_centres, repeated_below, scatter_around, without_placeholders
from .field_data import Stems
from .plot_places import centres_of_rows
from .plot_table import JoinedTable
from .polar import (
    DISTANCE_UNITS,
    FULL_CIRCLE,
    SLOPE_UNITS,
    PolarCoordinates,
    Reading,
    azimuth_units,
    distance_units,
    readings_of,
    slope_units,
)
from .settings import HORIZONTAL, FieldSettings


def place_stems(stems: Stems, table: Table, crs: Crs, names: np.ndarray, settings: FieldSettings) -> Stems:
    """With their positions in metres of the `crs`. `names` are those of each row's plot."""
    notes = table.notes
    plot = names if (names != "").any() else None
    centre_by_plots = centres_of_rows(table, crs, settings) if isinstance(table, JoinedTable) else None
    if centre_by_plots is not None and not _has_own_positions(table):
        polar = _polar_coordinates(table, None, centre_by_plots, settings)
        if polar is None:
            remedy = f"give it as COMPOSITION, or choose X_FIELD and Y_FIELD among {listed(table.names, 20)}"
            raise FileError(table.name, "has no positions of its stems", remedy)
        return replace(stems, xy=centre_by_plots + polar.offsets(polar.readings[0]), polar=polar)

    positions = _positions(table, settings)
    source = " and ".join(table.names[place] for place in positions.columns or ()) or "the shapes"
    system = positions.crs.title if positions.crs.is_known else "the trees' CRS"
    xy = positions.in_metres(without_placeholders(positions.centre), crs)
    centre = repeated_below(xy, plot)
    polar = _polar_coordinates(table, positions, centre, settings)
    for place, axis in zip(positions.columns or (), "xy"):
        table.note_use(place, f"{'stem position' if polar is None else 'plot centre'}, {axis}")
    if polar is not None:
        notes.say(f"The plots' centres are from {source}, in {system}.")
        _note_stations(table, centre)
        return replace(stems, xy=centre + polar.offsets(polar.readings[0]), polar=polar)

    if at_centres(xy, stems.species, plot).sum() > np.isfinite(xy[:, 0]).sum() / 2:
        raise FileError(
            table.name,
            f"has one place in {source} for all stems of a plot, so these are plot centres",
            "choose the stems' own X_FIELD and Y_FIELD, or their DISTANCE_FIELD and AZIMUTH_FIELD, "
            f"among {listed(table.names, 20)}",
        )
    notes.say(f"Positions are from {source}, in {system}.")
    are_crowns = table.has_polygons and not positions.columns
    return replace(stems, xy=xy, crowns=tuple(table.polygons(crs, positions.crs)) if are_crowns else None)


def _has_own_positions(table: Table) -> bool:
    """On the map, and not within the plot."""
    columns = coordinate_fields(table)
    return table.has_shapes or (columns is not None and columns != offset_fields(table, None))


def _positions(table: Table, settings: FieldSettings) -> Positions:
    if bool(settings.x_field) != bool(settings.y_field):
        raise FileError(table.name, "is given only one coordinate field", "choose both, or neither")
    chosen = (table.require(settings.x_field), table.require(settings.y_field)) if settings.x_field else None
    positions = read_positions(table, chosen, settings.crs, settings.assumed_crs)
    if positions is None:
        remedy = f"choose X_FIELD and Y_FIELD among {listed(table.names, 20)}"
        if find_heading(table.names, column_names.AZIMUTH_NAMES) is not None:
            remedy = f"give the plots' centres as PLOTS, or {remedy}"
        raise FileError(table.name, "has neither shapes nor coordinates with usual names", remedy)
    # A layer may have been made from the plots' centres, although its fields hold the stems' own coordinates.
    if not positions.columns and 2 * count_places(positions.centre) <= table.size:
        columns = coordinate_fields(table)
        if columns and columns != offset_fields(table, None):
            from_columns = read_positions(table, columns, settings.crs, settings.assumed_crs)
            if from_columns and _is_finer(from_columns.centre, positions.centre):
                return from_columns
    return positions


def _is_finer(places: np.ndarray, origins: np.ndarray) -> bool:
    """Whether rows with one origin mostly differ in these places."""
    return count_places(np.c_[origins, places]) > 1.5 * count_places(origins)


def _polar_coordinates(
    table: Table, positions: Positions | None, centre: np.ndarray, settings: FieldSettings
) -> PolarCoordinates | None:
    """None if the positions are the stems' own, even if the table also says how they were measured."""
    distances = table.choose(settings.distance_field, column_names.DISTANCE_NAMES)
    azimuths = table.choose(settings.azimuth_field, column_names.AZIMUTH_NAMES)
    is_chosen = bool(settings.distance_field or settings.azimuth_field)
    origin = positions.columns if positions else None
    is_named_centre = positions is None or bool(origin and names_a_plot(table.names[origin[0]]))

    def are_from_centre(columns: tuple[int, int]) -> bool:
        values = table.sample(columns)
        origins = centre[: len(values)]
        # Plot_x may be a plot's x, or x within the plot; only a centre comes again.
        comes_again = count_places(origins) < np.isfinite(origins[:, 0]).sum() * 0.9
        return scatter_around(values, origins) or (is_named_centre and comes_again and count_places(values) > 0)

    if distances is not None and azimuths is not None:
        if is_chosen or are_from_centre((distances, azimuths)):
            return _from_distance_and_azimuth(table, centre, distances, azimuths, settings)
    elif is_chosen:
        remedy = f"choose both DISTANCE_FIELD and AZIMUTH_FIELD among {listed(table.names, 20)}"
        raise FileError(table.name, "is given only a distance or only an azimuth", remedy)
    offsets = offset_fields(table, origin)
    return _from_offsets(table, centre, offsets, settings) if offsets and are_from_centre(offsets) else None


def _from_distance_and_azimuth(
    table: Table, centre: np.ndarray, distances: int, azimuths: int, settings: FieldSettings
) -> PolarCoordinates:
    distance, azimuth = table.numbers([distances, azimuths])
    distance_name = table.names[distances]
    azimuth_name = table.names[azimuths]
    if not np.isfinite(distance + azimuth).any() or not azimuth_units(azimuth):
        problem = f"has no distances in {distance_name} with azimuths from 0 to 360 or 400 in {azimuth_name}"
        raise FileError(table.name, problem, "convert them to degrees, or choose DISTANCE_FIELD and AZIMUTH_FIELD")
    # The US Forest Inventory and Analysis, known by its species column, measures in feet.
    usual_unit = "m" if find_heading(table.names, ["spcd"]) is None else "ft"
    lengths = _stated(settings.distance_unit, distance_name, DISTANCE_UNITS) or distance_units(distance, usual_unit)
    angles = _stated(settings.azimuth_unit, azimuth_name, FULL_CIRCLE) or azimuth_units(azimuth)
    slope, slopes, aspect = _slopes(table, centre, distance_name, angles[0], settings)
    readings = readings_of(angles, lengths, slopes, settings.declination or 0.0)
    table.note_use(distances, f"distance from the centre, in {readings[0].distance}")
    table.note_use(azimuths, f"azimuth, in {readings[0].azimuth}")
    table.notes.say(f"Stems are placed by {distance_name} and {azimuth_name}, read as: {readings[0]}.")
    return PolarCoordinates(centre, distance, azimuth, slope, readings, settings.declination is None, aspect)


def _slopes(
    table: Table, centre: np.ndarray, distance_name: str, angle_unit: str, settings: FieldSettings
) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """The slopes, their possible units, and the aspect if they are the ground's. An empty unit leaves them unused."""
    notes = table.notes
    level = (np.zeros(len(centre)), [""], None)
    place = table.choose(settings.slope_field, column_names.SLOPE_NAMES)
    is_asked_for = bool(settings.slope_field or settings.slope_unit)
    is_along_slope = is_named(distance_name, column_names.SLOPE_DISTANCE_NAMES)
    is_named_level = is_named(distance_name, column_names.LEVEL_DISTANCE_NAMES)
    if settings.slope_unit == HORIZONTAL or (is_named_level and not is_asked_for):
        return level
    slope = np.full(len(centre), np.nan) if place is None else table.column(place)
    if place is None or not np.isfinite(slope).any():
        if is_along_slope or is_asked_for:
            seen = f"No slope is given for {distance_name}, so it counts as horizontal."
            notes.warn(seen, "Choose SLOPE_FIELD.", code="no_slope", subject=distance_name)
        return level

    name = table.names[place]
    units = _stated(settings.slope_unit, name, SLOPE_UNITS)
    if is_named(name, column_names.ZENITH_NAMES):
        units = units or [angle_unit]
        slope = FULL_CIRCLE.get(units[0], 360) / 4 - slope
    units = units or slope_units(slope, angle_unit)
    aspect = None
    if not _is_finer(slope[:, None], centre) and not settings.slope_field:
        aspects = find_heading(table.names, column_names.ASPECT_NAMES)
        if aspects is None or not (is_along_slope or is_asked_for):
            seen = f"{name} is the slope of whole plots and not towards each stem, so {distance_name} is not corrected."
            notes.warn_if(is_along_slope, seen, code="slope_of_plots", subject=name)
            return slope, ["", *units], None
        aspect = table.column(aspects)
    table.note_use(place, "slope")
    notes.say(f"Slopes are from {name}; SLOPE_UNIT sets their unit, or says that the distances are horizontal.")
    # Some crews note the slope although their rangefinder has already allowed for it.
    unused = [] if is_along_slope or is_asked_for else [""]
    return slope, units + unused, aspect


def _from_offsets(
    table: Table, centre: np.ndarray, columns: tuple[int, int], settings: FieldSettings
) -> PolarCoordinates:
    """Coordinates within the plot are a distance and an azimuth too, and its axes may be turned as a compass is."""
    east, north = table.numbers(columns)
    east_name, north_name = (table.names[place] for place in columns)
    distance = np.hypot(east, north)
    azimuth = np.degrees(np.arctan2(east, north))
    lengths = _stated(settings.distance_unit, east_name, DISTANCE_UNITS) or distance_units(distance, "m")
    readings = tuple(Reading(distance=unit, turn=settings.declination or 0.0) for unit in lengths)
    for place, direction in zip(columns, ("east", "north")):
        table.note_use(place, f"{direction} of the plot's position, in {lengths[0]}")
    table.notes.say(
        f"Stems are placed {east_name} east and {north_name} north of their plot's position, in {lengths[0]}."
    )
    if min(np.nanmin(east), np.nanmin(north)) >= 0:
        seen = f"{east_name} and {north_name} are never negative, so the plot's position must be its south-west corner."
        table.notes.warn(seen, code="offsets_from_corner", subject=east_name)
    return PolarCoordinates(centre, distance, azimuth, np.zeros(len(east)), readings, settings.declination is None)


def _stated(chosen: str, heading: str, units: Collection[str]) -> list[str]:
    """The unit that the user or the heading states, if any."""
    unit = chosen or stated_unit(heading, units)
    return [unit] if unit else []


def _note_stations(table: Table, centre: np.ndarray) -> None:
    """Some inventories measure from several points of a plot, and publish only its centre."""
    place = find_heading(table.names, column_names.STATION_NAMES)
    if place is None:
        return
    station = np.unique(table.labels(place), return_inverse=True)[1]
    if _is_finer(station[:, None], centre):
        table.notes.warn(
            f"Stems with different {table.names[place]} share one centre.",
            "If each was measured from its own point, give the coordinates of that point.",
            code="stations_share_centre",
            subject=table.names[place],
        )
