"""Where the stems of a field table stand: at their own coordinates, or seen from their plot's centre."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.field import column_names
from ....core.field.centres import at_centres, count_places, repeated_below, scatter_around, without_placeholders
from ....core.field.polar import (
    DISTANCE_UNITS,
    FULL_CIRCLE,
    SLOPE_UNITS,
    Reading,
    Sightings,
    azimuth_units,
    distance_units,
    readings_of,
    slope_units,
)
from ....core.notes import Notes
from ....core.tables import headings
from ....core.tables.labels import clean_labels
from ....core.text import listed
from ..parameters.options import add_option, chosen_option
from ..run import Run
from .positions import Positions, coordinate_fields, offset_fields, read_positions
from .tables import Table

if TYPE_CHECKING:
    from ..algorithm import Algorithm

_LEVEL = "none: distances are horizontal"
_SLOPE_OPTIONS = (*SLOPE_UNITS, _LEVEL)
_AZIMUTH_UNITS = tuple(FULL_CIRCLE)


@dataclass(frozen=True)
class StemPlaces:
    """`xy` is in metres of the trees' CRS, and `crs` is the table's."""

    xy: np.ndarray
    crs: QgsCoordinateReferenceSystem
    are_polygons: bool = False
    sightings: Sightings | None = None


def add_sightings(algorithm: Algorithm) -> None:
    for name, title, hint in (
        ("DISTANCE_FIELD", "Distance from the plot's centre", "The coordinates or shapes are then the centre's."),
        ("AZIMUTH_FIELD", "Azimuth from the plot's centre", "Clockwise from north."),
        ("SLOPE_FIELD", "Slope towards the stem", "For distances that were measured along the slope."),
    ):
        algorithm.add_field(name, title, "REFERENCE", f"{hint} By default one with a usual name.", advanced=True)
    hint = "By default the one in the heading, or else the one with which the stems fit the trees."
    add_option(algorithm, "DISTANCE_UNIT", "Unit of the distances", DISTANCE_UNITS, hint)
    add_option(algorithm, "AZIMUTH_UNIT", "Unit of the azimuths", _AZIMUTH_UNITS, hint)
    add_option(algorithm, "SLOPE_UNIT", "Unit of the slopes", _SLOPE_OPTIONS, hint)
    hint = "Added to each azimuth. By default 0, unless the stems fit the trees clearly better when turned."
    algorithm.add_number("DECLINATION", "Compass north, east of grid north (degrees)", None, (-180, 180), hint)


def read_stem_places(
    run: Run, table: Table, crs: Crs, species: np.ndarray, plot: np.ndarray | None, notes: Notes
) -> StemPlaces:
    positions = _positions(run, table)
    where = positions.crs.authid() or positions.crs.description() or "the trees' CRS"
    source = " and ".join(table.names[place] for place in positions.columns or ()) or "the shapes"
    xy = positions.in_metres(run, without_placeholders(positions.centre), crs)
    centre = repeated_below(xy, plot)
    sightings = _sightings(run, table, positions, centre, notes)
    if sightings is not None:
        notes.say(f"The plots' centres are from {source}, in {where}.")
        _note_stations(table, centre, notes)
        return StemPlaces(centre + sightings.offsets(sightings.readings[0]), positions.crs, sightings=sightings)
    if at_centres(xy, species, plot).sum() > np.isfinite(xy[:, 0]).sum() / 2:
        raise FileError(
            table.name,
            f"has one place in {source} for all stems of a plot, so these are plot centres",
            "choose the stems' own X_FIELD and Y_FIELD, or their DISTANCE_FIELD and AZIMUTH_FIELD, "
            f"among {listed(table.names, 20)}",
        )
    notes.say(f"Positions are from {source}, in {where}.")
    return StemPlaces(xy, positions.crs, table.has_polygons and not positions.columns)


def _positions(run: Run, table: Table) -> Positions:
    east, north = table.chosen(run, "X_FIELD"), table.chosen(run, "Y_FIELD")
    if (east is None) != (north is None):
        raise FileError(table.name, "is given only one coordinate field", "choose both, or neither")
    columns = None if east is None or north is None else (east, north)
    positions = read_positions(table, columns, run.crs("REFERENCE_CRS"))
    if positions is None:
        remedy = f"choose X_FIELD and Y_FIELD among {listed(table.names, 20)}"
        if headings.find_heading(table.names, column_names.AZIMUTH_NAMES) is not None:
            remedy = f"join the coordinates of each plot's centre to it, or {remedy}"
        raise FileError(table.name, "has neither shapes nor coordinates with usual names", remedy)
    # A layer may have been made from the plots' centres, although its fields hold the stems' own coordinates.
    if not positions.columns and 2 * count_places(positions.centre) <= len(positions.centre):
        columns = coordinate_fields(table)
        if columns and columns != offset_fields(table, None):
            own = read_positions(table, columns, run.crs("REFERENCE_CRS"))
            if own and _is_finer(own.centre, positions.centre):
                return own
    return positions


def _is_finer(places: np.ndarray, origins: np.ndarray) -> bool:
    """Whether rows with one origin mostly differ in these places."""
    return count_places(np.c_[origins, places]) > 1.5 * count_places(origins)


def _sightings(run: Run, table: Table, positions: Positions, centre: np.ndarray, notes: Notes) -> Sightings | None:
    """None if the positions are the stems' own, even if the table also says how they were measured."""
    distances = table.chosen(run, "DISTANCE_FIELD", column_names.DISTANCE_NAMES)
    azimuths = table.chosen(run, "AZIMUTH_FIELD", column_names.AZIMUTH_NAMES)
    is_chosen = run.is_set("DISTANCE_FIELD") or run.is_set("AZIMUTH_FIELD")
    is_named_centre = bool(positions.columns and headings.names_a_plot(table.names[positions.columns[0]]))

    def are_from_centre(fields: tuple[int, int]) -> bool:
        values = table.sample(fields)
        origins = centre[: len(values)]
        # Plot_x may be a plot's x, or x within the plot; only a centre comes again.
        comes_again = count_places(origins) < np.isfinite(origins[:, 0]).sum() * 0.9
        return scatter_around(values, origins) or (is_named_centre and comes_again and count_places(values) > 0)

    if distances is not None and azimuths is not None:
        if is_chosen or are_from_centre((distances, azimuths)):
            return _polar(run, table, centre, distances, azimuths, notes)
    elif is_chosen:
        remedy = f"choose both DISTANCE_FIELD and AZIMUTH_FIELD among {listed(table.names, 20)}"
        raise FileError(table.name, "is given only a distance or only an azimuth", remedy)
    offsets = offset_fields(table, positions.columns)
    return _local(run, table, centre, offsets, notes) if offsets and are_from_centre(offsets) else None


def _polar(run: Run, table: Table, centre: np.ndarray, distances: int, azimuths: int, notes: Notes) -> Sightings:
    distance, azimuth = table.numbers([distances, azimuths])
    distance_name, azimuth_name = table.names[distances], table.names[azimuths]
    if not np.isfinite(distance + azimuth).any() or not azimuth_units(azimuth):
        problem = f"has no distances in {distance_name} with azimuths from 0 to 360 or 400 in {azimuth_name}"
        raise FileError(table.name, problem, "convert them to degrees, or choose DISTANCE_FIELD and AZIMUTH_FIELD")
    # The US Forest Inventory and Analysis, known by its species column, measures in feet.
    usual = "m" if headings.find_heading(table.names, ["spcd"]) is None else "ft"
    lengths = _stated(run, "DISTANCE_UNIT", distance_name, DISTANCE_UNITS) or distance_units(distance, usual)
    angles = _stated(run, "AZIMUTH_UNIT", azimuth_name, _AZIMUTH_UNITS) or azimuth_units(azimuth)
    slope, slopes, aspect = _slopes(run, table, centre, distance_name, angles[0], notes)
    readings = readings_of(angles, lengths, slopes, _declination(run))
    sightings = Sightings(centre, distance, azimuth, slope, readings, not run.is_set("DECLINATION"), aspect)
    notes.say(f"Stems are placed by {distance_name} and {azimuth_name}, read as: {readings[0]}.")
    return sightings


def _slopes(
    run: Run, table: Table, centre: np.ndarray, distance_name: str, angle_unit: str, notes: Notes
) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """The slopes, their possible units, and the aspect if they are the ground's. An empty unit leaves them unused."""
    place, level = table.chosen(run, "SLOPE_FIELD", column_names.SLOPE_NAMES), (np.zeros(len(centre)), [""], None)
    is_asked_for = run.is_set("SLOPE_FIELD") or run.is_set("SLOPE_UNIT")
    is_along_slope = headings.is_named(distance_name, column_names.SLOPE_DISTANCE_NAMES)
    if chosen_option(run, "SLOPE_UNIT", _SLOPE_OPTIONS) == _LEVEL:
        return level
    if headings.is_named(distance_name, column_names.LEVEL_DISTANCE_NAMES) and not is_asked_for:
        return level
    slope = np.full(len(centre), np.nan) if place is None else table.numbers([place])[0]
    if place is None or not np.isfinite(slope).any():
        if is_along_slope or is_asked_for:
            notes.warn(f"No slope is given for {distance_name}, so it counts as horizontal. Choose SLOPE_FIELD.")
        return level
    name, aspect = table.names[place], None
    units = _stated(run, "SLOPE_UNIT", name, SLOPE_UNITS)
    if headings.is_named(name, column_names.ZENITH_NAMES):
        units = units or [angle_unit]
        slope = FULL_CIRCLE.get(units[0], 360) / 4 - slope
    units = units or slope_units(slope, angle_unit)
    if not _is_finer(slope[:, None], centre) and not run.is_set("SLOPE_FIELD"):
        aspects = headings.find_heading(table.names, column_names.ASPECT_NAMES)
        if aspects is None or not (is_along_slope or is_asked_for):
            say = notes.warn if is_along_slope else notes.say
            say(f"{name} is the slope of whole plots and not towards each stem, so {distance_name} is not corrected.")
            return slope, ["", *units], None
        aspect = table.numbers([aspects])[0]
    notes.say(f"Slopes are from {name}; SLOPE_UNIT sets their unit, or says that the distances are horizontal.")
    # Some crews note the slope although their rangefinder has already allowed for it.
    unused = [] if is_along_slope or is_asked_for else [""]
    return slope, units + unused, aspect


def _local(run: Run, table: Table, centre: np.ndarray, fields: tuple[int, int], notes: Notes) -> Sightings:
    """Coordinates within the plot are a distance and an azimuth too, and its axes may be turned as a compass is."""
    east, north = table.numbers(fields)
    names = [table.names[place] for place in fields]
    distance, azimuth = np.hypot(east, north), np.degrees(np.arctan2(east, north))
    lengths = _stated(run, "DISTANCE_UNIT", names[0], DISTANCE_UNITS) or distance_units(distance, "m")
    readings = tuple(Reading(distance=unit, turn=_declination(run)) for unit in lengths)
    notes.say(f"Stems are placed {names[0]} east and {names[1]} north of their plot's position, in {lengths[0]}.")
    if min(np.nanmin(east), np.nanmin(north)) >= 0:
        notes.warn(
            f"{names[0]} and {names[1]} are never negative, so the plot's position must be its south-west corner."
        )
    return Sightings(centre, distance, azimuth, np.zeros(len(east)), readings, not run.is_set("DECLINATION"))


def _stated(run: Run, parameter: str, heading: str, units: tuple[str, ...]) -> list[str]:
    """The unit that the user or the heading states, if any."""
    unit = chosen_option(run, parameter, units) or headings.stated_unit(heading, units)
    return [unit] if unit else []


def _declination(run: Run) -> float:
    return run.number("DECLINATION") if run.is_set("DECLINATION") else 0.0


def _note_stations(table: Table, centre: np.ndarray, notes: Notes) -> None:
    """Some inventories sight from several points of a plot, and publish only its centre."""
    place = headings.find_heading(table.names, column_names.STATION_NAMES)
    if place is None:
        return
    station = np.unique(clean_labels(table.texts(place)), return_inverse=True)[1]
    if _is_finer(station[:, None], centre):
        notes.warn(
            f"Stems with different {table.names[place]} share one centre. "
            "If each was measured from its own point, give the coordinates of that point."
        )
