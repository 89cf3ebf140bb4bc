"""A photo's parameters as an oriented photo with its outline, and the polygons that limit what is drawn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsGeometry

from ....core.crs import Crs
from ....core.errors import FileError, FwSpeciesError
from ....core.formats.map_grid import MapGrid
from ....core.geometry import Rings
from ....core.notes import Notes
from ....core.tools.photos.camera_text import read_camera
from ....core.tools.photos.marks import CONTROL_TABLE, MarkTable, checked_outline, control_points, typed_outline
from ....core.tools.photos.orientation import Ground, camera_text, orient
from ....core.tools.photos.photo_file import Photo, open_photo
from ....core.tools.photos.projection import Shot
from ..run import Run
from .crs import layer_crs, projected
from .polygons import ring_reader
from .tables import InputTable, open_table

_MOST_ROWS = 100_000


def map_grid(run: Run, crs: Crs) -> MapGrid:
    def project(xy: np.ndarray, code: str) -> np.ndarray:
        own = QgsCoordinateReferenceSystem(code)
        if not own.isValid():
            raise FwSpeciesError(f"QGIS knows no CRS {code}; check the number.")
        if not crs.is_known:
            raise FwSpeciesError(
                f"A position is given in {code}, but the input has no CRS to project it into; set CRS."
            )
        moved = projected(run, code, xy, own, crs)
        if not np.isfinite(moved).all():
            raise FwSpeciesError(f"A position in {code} cannot be projected into the input's CRS; check its values.")
        return moved

    return MapGrid(crs, project)


def read_shot(run: Run, ending: str, grid: MapGrid, ground: Ground, notes: Notes) -> Shot:
    """From the parameters whose names have this ending."""
    photo, label = open_photo(run.input_path(f"PHOTO{ending}")), f"CAMERA{ending}"
    outline, values, control = _outline(run, ending, photo), {}, None
    text = run.value("String", label).strip()
    if text:
        values = read_camera(text, label, photo.path, grid, run.monitor)
    if run.is_set(f"CONTROL_POINTS{ending}"):
        control = control_points(_mark_table(run, f"CONTROL_POINTS{ending}", grid.crs), photo, grid, run.monitor)
    orientation = orient(photo, values, label, control, grid, ground, notes)
    run.results[f"ORIENTATION{ending}"] = camera_text(orientation.camera, grid.crs)
    run.results[f"RMS_ERROR{ending}"] = orientation.fit.rms if orientation.fit else None
    run.monitor.info(f"The camera of {photo.path.name} is {run.results[f'ORIENTATION{ending}']}")
    return Shot(photo, orientation, outline)


def areas_near(run: Run, crs: Crs, shots: Sequence[Shot], reach: float) -> list[Rings]:
    if not run.is_set("AREA"):
        return []
    table, places = open_table(run, "AREA"), np.array([shot.orientation.camera.position[:2] for shot in shots])
    areas = []
    for rings in table.polygons(crs):
        if rings:
            corners = np.concatenate(rings)
            gaps = np.clip(places, corners.min(axis=0), corners.max(axis=0)) - places
            areas += [rings] * bool(np.hypot(*gaps.T).min() <= reach)
    if not areas:
        raise FileError(
            table.name, f"has no polygon within {reach:g} m of a camera", "choose others, or leave AREA empty"
        )
    return areas


def _outline(run: Run, ending: str, photo: Photo) -> Rings:
    typed, drawn = f"OUTLINE{ending}", f"OUTLINE_LAYER{ending}"
    text = run.value("String", typed).strip()
    if not run.is_set(drawn):
        return typed_outline(text, typed, photo, run.monitor) if text else ()
    if text:
        raise FwSpeciesError(f"Both {typed} and {drawn} are given; keep one of them.")
    table = open_table(run, drawn)
    # Its coordinates are pixels, whatever CRS QGIS gave the layer.
    rings_of = ring_reader(run, table.name, QgsCoordinateReferenceSystem(), Crs())
    rings = rings_of(QgsGeometry.collectGeometry([shape for shape, _ in table.rows() if not shape.isEmpty()]))
    return checked_outline(rings, table.name, photo, run.monitor)


def _mark_table(run: Run, parameter: str, crs: Crs) -> MarkTable:
    try:
        table = open_table(run, parameter)
    except FileError as error:
        # The reader's own advice is for tables of trees.
        raise FileError(
            error.path, error.problem, CONTROL_TABLE if "each tree" in error.remedy else error.remedy
        ) from None
    rows, shapes = list[list[str]](), []
    for shape, values in table.rows():
        if len(rows) == _MOST_ROWS:
            raise FileError(
                table.name, f"has more than {_MOST_ROWS:,} rows", "select the control points, or save them apart"
            )
        rows.append([str(value).strip() if isinstance(value, (str, int, float)) else "" for value in values])
        shapes.append(shape)
    lines = table.row_numbers().tolist()
    if not table.has_shapes or not rows:
        return MarkTable(table.name, table.names, rows, lines)
    elsewhere = table.crs.is_known and crs.is_known and table.layer_crs != layer_crs(crs)
    z_unit = float((table.crs if elsewhere else crs).to_metres[2])
    return MarkTable(table.name, table.names, rows, lines, _points(run, table, shapes, crs) * [1, 1, z_unit], z_unit)


def _points(run: Run, table: InputTable, shapes: Sequence[QgsGeometry], crs: Crs) -> np.ndarray:
    xyz = np.full((len(shapes), 3), np.nan)
    for row, shape in enumerate(shapes):
        if not shape.isEmpty():
            if shape.constGet().nCoordinates() > 1:
                raise FileError(table.name, "holds other shapes than single points", "choose a point layer or a table")
            xyz[row] = shape.vertexAt(0).x(), shape.vertexAt(0).y(), shape.vertexAt(0).z()
    xy = projected(run, table.name, xyz[:, :2], table.layer_crs, crs)
    # A layer with z holds 0 until someone enters it.
    return np.c_[xy, xyz[:, 2] if np.nan_to_num(xyz[:, 2]).any() else np.full(len(xyz), np.nan)]
