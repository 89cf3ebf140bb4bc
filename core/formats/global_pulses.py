"""The map onto which waveform files in degrees or earth-centred coordinates are projected."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg

from ..crs import EARTH_CENTRED, GEOGRAPHIC, PLANAR, WGS84, Crs, as_crs, crs_from_wkt, kind_of
from ..errors import FileError
from ..globe import Conversion, cubic_terms, to_geographic, to_utm, utm_wkt, utm_zone
from ..notes import Notes
from ..projection import Projection
from .sources import open_waveforms, stated_crs

_RECORDS_IN_A_RUN = 200
# In degrees around the pulses that were seen, and in metres.
_MARGIN, _MOST_MISFIT = 0.02, 0.05


def crs_of_waveforms(
    files: Sequence[Path], crs: Crs | None, target: Crs | None = None, projection: Projection | None = None
) -> Crs | None:
    """Gives `crs` itself for pulses on a map, and else the `target` with a conversion.

    Without a target, that is a `crs` which is a map, or else the pulses' UTM zone.
    """
    if crs and crs.conversion:
        return crs
    for path in files:
        # The engine reports a damaged file.
        with suppress(FileError):
            source = crs or stated_crs(path)
            xyz, beams = _stored_places(path)
            break
    else:
        return crs
    kind = kind_of(source, xyz, beams)
    if kind == PLANAR or (kind == GEOGRAPHIC and np.abs(xyz[:, :2]).max() > 360):
        if target and not target.is_same_as(source):
            problem = "is already on a map, so TARGET_CRS does not apply"
            raise FileError(path, problem, "leave that empty, and set CRS if the file states none")
        return crs
    if target and target.kind != PLANAR:
        raise FileError(
            path, f"cannot be projected to {target.title}, which is no map", "choose a projected TARGET_CRS"
        )
    target = target or (source if source.kind == PLANAR and source.is_known and crs else None)
    datum = source if source.kind == GEOGRAPHIC and source.is_known else as_crs(WGS84)
    return _with_conversion(files, kind == EARTH_CENTRED, datum, target, projection)


def note_conversion(crs: Crs, notes: Notes) -> None:
    if crs.conversion and crs.conversion.is_earth_centred:
        notes.say(f"The earth-centred pulses are projected to {crs.title}. Their heights are above the ellipsoid.")
    elif crs.conversion:
        notes.say(f"The pulses are in degrees, and are projected to {crs.title}.")


def _stored_places(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Of some records from the start, middle and end of a file, and the directions of some beams."""
    file = open_waveforms(path, Crs())
    run = min(_RECORDS_IN_A_RUN, file.count)
    starts = np.unique(np.linspace(0, file.count - run, 3 if file.records_are_pulses else 1).astype(np.int64))
    records = np.concatenate([file.records(start, run) for start in starts.tolist()])
    beams = file.batch(records[:run]).pulses.direction
    return records["xyz"], beams if len(beams) else np.array([[0, 0, -1.0]])


def _with_conversion(
    files: Sequence[Path], is_earth_centred: bool, datum: Crs, target: Crs | None, projection: Projection | None
) -> Crs:
    parts = []
    for path in files:
        with suppress(FileError):
            parts.append(_stored_places(path)[0])
    degrees = (to_geographic(np.concatenate(parts)) if is_earth_centred else np.concatenate(parts))[:, :2]
    # Longitudes may run to 360, or across the date line.
    first = (degrees[0, 0] + 180) % 360 - 180
    degrees[:, 0] = first + (degrees[:, 0] - first + 180) % 360 - 180
    longitude, latitude = np.median(degrees, axis=0)
    conversion = Conversion(is_earth_centred, utm_zone(longitude), bool(latitude < 0))
    code = target.epsg_code if target else 0
    if code // 100 in (326, 327) and 1 <= code % 100 <= 60:
        conversion = Conversion(is_earth_centred, code % 100, code > 32700)
    zone = crs_from_wkt(utm_wkt(conversion.zone, conversion.is_south))
    target = zone if target is None or target.is_same_as(zone) else target
    if target is zone and (datum.epsg_code == 4326 or projection is None):
        return replace(zone, conversion=conversion)
    if projection is None:
        remedy = "choose a UTM zone of WGS 84, or give a projection"
        raise FileError(files[0], f"cannot be projected to {target.title} without QGIS", remedy)

    margin = _MARGIN + np.ptp(degrees, axis=0) / 4
    axes = np.linspace(degrees.min(axis=0) - margin, degrees.max(axis=0) + margin, 9).T
    lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    in_zone = to_utm(lattice, conversion.zone, conversion.is_south)
    in_target = projection(lattice, datum, target)
    centre = in_zone.mean(axis=0)
    terms = cubic_terms(in_zone - centre)
    correction = linalg.lstsq(terms, np.nan_to_num(in_target))[0]
    if not np.abs(terms @ correction - in_target).max() * target.horizontal_unit < _MOST_MISFIT:
        remedy = "choose a TARGET_CRS of its region, or project fewer files at a time"
        raise FileError(files[0], f"cannot be projected precisely to {target.title}", remedy)
    corrected = replace(conversion, centre=tuple(centre.tolist()), correction=tuple(map(tuple, correction.tolist())))
    return replace(target, conversion=corrected)
