"""Coordinate systems between QGIS and `core`."""

from __future__ import annotations

import re
import struct
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from osgeo import gdal, osr
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsPointXY, QgsRectangle

from ....core.crs import DOUBLES_RECORD, KEYS_RECORD, PLANAR, TEXT_RECORD, Crs, crs_from_wkt
from ....core.errors import FileError
from ....core.projection import Projection, in_metres
from ....core.wkt import horizontal_part
from .. import compat
from ..gdal_calls import QuietGdal, gdal_options
from ..run import Run
from .ground_scale import with_ground_scale

_SHORT, _LONG, _DOUBLE, _TEXT = (3, 2), (4, 4), (12, 8), (2, 1)
# Countries use one zone well beyond its edges.
_MARGIN_DEGREES = 12.0
_FILES_TO_PLACE, _ONE_PLACE_IN = 6, 200
_UNDEFINED = re.compile(r'\w+\["Undefined (geographic|Cartesian) SRS"', re.IGNORECASE)


def input_crs(run: Run, path: Path) -> Crs:
    """The CRS that the user gives, else the file's own, with GeoTIFF keys spelled out as WKT."""
    from ....core.formats.sources import stated_crs

    return _resolved(run, stated_crs(path))


def at_ground_scale(run: Run, crs: Crs, places: np.ndarray) -> Crs:
    """With the projection's scale at these places, which are in its own unit.

    Places far from the region of a CRS show that it is the wrong one, and its scale there means nothing.
    """
    known = layer_crs(crs)
    if crs.kind != PLANAR or not known.isValid():
        return crs

    def in_region(xy: np.ndarray) -> np.ndarray | None:
        degrees = to_degrees(run, crs, xy)
        return None if degrees is None or lies_far_from(known, *degrees[0]) else degrees

    return with_ground_scale(crs, places[np.isfinite(places).all(axis=1)], in_region)


def at_scale_of_files(run: Run, crs: Crs, paths: Sequence[Path]) -> Crs:
    from ....core.formats.extents import probe_places

    places = [np.empty((0, 2))]
    for path in paths[:: len(paths) // _FILES_TO_PLACE + 1] if crs.wkt and crs.kind == PLANAR else ():
        with suppress(FileError):
            places.append(probe_places(path, crs)[::_ONE_PLACE_IN] / crs.horizontal_unit)
    return at_ground_scale(run, crs, np.concatenate(places))


def lies_far_from(crs: QgsCoordinateReferenceSystem, longitude: float, latitude: float) -> bool:
    # A region across the date line has no plain box.
    region = crs.bounds() if crs.authid() else QgsRectangle()
    return not region.isEmpty() and not region.buffered(_MARGIN_DEGREES).contains(QgsPointXY(longitude, latitude))


def _resolved(run: Run, stated: Crs) -> Crs:
    if stated.geotiff and stated.kind == PLANAR:
        resolved = crs_from_wkt(_wkt_of_keys(stated.geotiff))
        vertical = stated.stated_vertical_unit or resolved.stated_vertical_unit
        # Some exporters name a projection and leave all its numbers at 0.
        usable = re.search(r"(PROJECTION|CONVERSION)\[", resolved.wkt) and '"scale_factor",0]' not in resolved.wkt
        stated = (
            replace(resolved, geotiff=stated.geotiff, stated_vertical_unit=vertical)
            if usable
            else replace(stated, geotiff={})
        )
    given = chosen_crs(run)
    return (
        replace(given, stated_vertical_unit=given.stated_vertical_unit or stated.stated_vertical_unit)
        if given.is_known
        else stated
    )


def shared_crs(run: Run, paths: Sequence[Path], expected: Crs | None = None) -> Crs:
    """That of a sensor's files. All that state one must agree, also with what is `expected` of their map grid."""
    from ....core.formats.sources import stated_crs

    distinct: dict[str, tuple[Path, Crs]] = {}
    errors = []
    for path in paths:
        run.monitor.check()
        try:
            stated = stated_crs(path)
            distinct.setdefault(repr(stated), (path, stated))
        except FileError as error:
            # The engine reports a damaged file, and goes on with the others.
            errors.append(error)
    if not distinct:
        raise errors[0]
    found = {path: _resolved(run, stated) for path, stated in distinct.values()}
    usual = next((crs for crs in found.values() if crs.is_known), next(iter(found.values())))
    code = layer_crs(expected or usual).authid()
    for path, crs in found.items():
        own = layer_crs(crs).authid()
        if expected and crs.kind != PLANAR:
            return crs
        if (own and code and own != code) or (crs.is_known and not np.allclose(crs.to_metres, usual.to_metres)):
            problem = f"has another CRS or unit than the first cloud ({own or 'no code'}, not {code or 'no code'})"
            raise FileError(path, problem, "reproject it, or set CRS if it only states the wrong one")
    if expected:
        # Coordinates grow with the scale from the origin on, so two sensors meet only if they share it exactly.
        return usual if expected.scale is None else usual.with_scale(expected.scale, expected.distortion)
    return at_scale_of_files(run, usual, paths)


def survey_crs(run: Run, paths: Sequence[Path], expected: Crs | None = None) -> Crs:
    """As `shared_crs`. Pulses that are on no map are projected to the `expected` one, to TARGET_CRS or to UTM."""
    crs = shared_crs(run, paths, expected)
    target = core_crs(run.crs("TARGET_CRS")) if run.is_set("TARGET_CRS") and not expected else None
    return projected_for(run, paths, crs, target if crs.kind == PLANAR else target or expected)


def projected_for(run: Run, waveforms: Sequence[Path], crs: Crs, target: Crs | None = None) -> Crs:
    from ....core.formats.global_pulses import crs_of_waveforms
    from ....core.formats.sources import open_waveforms

    converted = crs_of_waveforms(waveforms, crs, target, projection(run)) or crs
    if converted.conversion and converted.scale is None:
        with suppress(FileError):
            place = open_waveforms(waveforms[0], converted).first_records["xyz"][:1, :2]
            return at_ground_scale(run, converted, place / converted.horizontal_unit)
    return converted


def chosen_crs(run: Run) -> Crs:
    """Older QGIS knows no compound CRS, and drops the unit of heights from one that it is given."""
    text, reference = run.text("CRS").strip().removeprefix("WKT:"), osr.SpatialReference()
    if re.fullmatch(r"EPSG:\d+\+\d+|(COMPD_CS|COMPOUNDCRS)\[.*", text, re.IGNORECASE | re.DOTALL):
        with QuietGdal():
            if reference.SetFromUserInput(text) == 0:
                return crs_from_wkt(reference.ExportToWkt())
    return core_crs(run.crs("CRS"))


def core_crs(crs: QgsCoordinateReferenceSystem) -> Crs:
    return crs_from_wkt(crs.toWkt(compat.WKT1) or crs.toWkt()) if crs.isValid() else Crs()


def layer_crs(crs: Crs) -> QgsCoordinateReferenceSystem:
    """The horizontal part, by its code where it has one; invalid if the CRS is unknown."""
    if not crs.wkt and crs.epsg_code:
        return QgsCoordinateReferenceSystem(f"EPSG:{crs.epsg_code}")
    reference = osr.SpatialReference()
    # Some writers give a code of 0, for which QGIS rejects the whole CRS.
    wkt = horizontal_part(crs.wkt).replace(',AUTHORITY["EPSG","0"]', "")
    with QuietGdal():
        if wkt and reference.ImportFromWkt(wkt) == 0:
            return QgsCoordinateReferenceSystem.fromWkt(reference.ExportToWkt())
    return QgsCoordinateReferenceSystem()


def projection(run: Run) -> Projection:
    """With the project's datum transformations."""

    def project(xy: np.ndarray, source: Crs, target: Crs) -> np.ndarray:
        transform = QgsCoordinateTransform(layer_crs(source), layer_crs(target), run.context.transformContext())
        moved = np.full(xy.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(xy).all(axis=1)):
            run.monitor.check()
            with suppress(QgsCsException):
                moved[row] = list(transform.transform(QgsPointXY(*xy[row])))
        return moved

    return project


def projected(run: Run, name: str, xy: np.ndarray, source: QgsCoordinateReferenceSystem, target: Crs) -> np.ndarray:
    """In metres of the `target`; NaN for a position that cannot be projected. `name` is for messages."""
    return in_metres(xy, core_crs(source), target, projection(run), name)


def to_degrees(run: Run, crs: Crs, xy: np.ndarray) -> np.ndarray | None:
    source, target = layer_crs(crs), QgsCoordinateReferenceSystem("EPSG:4326")
    transform = QgsCoordinateTransform(source, target, run.context.transformContext())
    try:
        places = [transform.transform(x, y) for x, y in xy.tolist()] if source.isValid() else []
    except QgsCsException:
        return None
    return np.array([(place.x(), place.y()) for place in places]) if places else None


def defined(crs: QgsCoordinateReferenceSystem) -> QgsCoordinateReferenceSystem:
    """Invalid for the stand-ins that a GeoPackage has in place of no CRS."""
    return QgsCoordinateReferenceSystem() if _UNDEFINED.match(crs.toWkt(compat.WKT1)) else crs


def _wkt_of_keys(records: Mapping[int, bytes]) -> str:
    """Has GDAL interpret the keys, by way of a one-pixel GeoTIFF."""
    keys = np.frombuffer(records[KEYS_RECORD], "<u2", len(records[KEYS_RECORD]) // 8 * 4).reshape(-1, 4)[1:]
    keys = keys[keys[:, 0] > 0]
    directory = np.r_[[[1, 1, 0, len(keys)]], keys[np.argsort(keys[:, 0])]].astype("<u2").tobytes()
    # Width, height, bits, photometric, strip offset, strip size.
    tags = [
        (tag, _LONG, struct.pack("<I", value))
        for tag, value in ((256, 1), (257, 1), (258, 8), (262, 1), (273, 0), (279, 1))
    ]
    tags.append((KEYS_RECORD, _SHORT, directory))
    tags += [
        (tag, kind, records[tag]) for tag, kind in ((DOUBLES_RECORD, _DOUBLE), (TEXT_RECORD, _TEXT)) if tag in records
    ]
    entries, data, data_start = b"", b"", 8 + 2 + 12 * len(tags) + 4
    for tag, (kind, size), payload in tags:
        payload = payload.replace(b"\0", b"|") + b"\0" if tag == TEXT_RECORD else payload
        place = payload.ljust(4, b"\0") if len(payload) <= 4 else struct.pack("<I", data_start + len(data))
        entries += struct.pack("<HHI", tag, kind, len(payload) // size) + place
        data += payload
    name, wkt = f"/vsimem/{uuid.uuid4().hex}.tif", ""
    gdal.FileFromMemBuffer(name, b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4) + data)
    with gdal_options({"GTIFF_REPORT_COMPD_CS": "YES"}), QuietGdal():
        dataset = gdal.Open(name)
        wkt = dataset.GetProjection() if dataset else ""
    gdal.Unlink(name)
    return wkt
