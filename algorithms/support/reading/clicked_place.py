"""A clicked point or a chosen tree as a place in the cloud's CRS."""

from __future__ import annotations

import re

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsGeometry, QgsVectorLayer

from ....core.crs import Crs
from ....core.errors import FileError, FwSpeciesError
from ....core.formats.attributes import TREE_ID_NAMES
from ....core.geometry import inside_rings
from ....core.tables.positions import Positions, require_positions
from ....core.tables.table import as_number
from ....core.text import listed
from ....core.tools.viewing.place import Place, crown_place
from ....core.tools.viewing.settings import USUAL_RADIUS
from ..run import Run
from .crs import projected
from .polygons import ring_reader
from .tables import InputTable, open_table

WIDEST_PLACE = 50.0

# In metres. A click further than this from every tree was meant for none.
_FURTHEST_TOP = 10.0
_CROWNS_TO_TRY = 25


def clicked_point(run: Run, name: str, crs: Crs) -> np.ndarray | None:
    """In metres. A point that names no CRS is in the cloud's, whatever the project's may be."""
    if not run.is_set(name):
        return None
    given, point = run.parameters[name], run.value("Point", name)
    if point.isEmpty():
        raise FwSpeciesError(f"{name} is no point; write it like 500012.5,5400020.5 or 15.1,48.7 [EPSG:4326].")
    own = QgsCoordinateReferenceSystem()
    stated = re.search(r"\[\s*(\S.*)\]\s*$", run.text(name), re.S) if isinstance(given, str) else None
    if hasattr(given, "crs"):
        own = given.crs()
    elif stated:
        own.createFromString(stated[1].strip())
        if not own.isValid():
            raise FwSpeciesError(f"QGIS knows no CRS {stated[1]} for {name}; write it like [EPSG:32633].")
    xy = np.array([[point.x(), point.y()]])
    if own.isGeographic() and not crs.is_known:
        raise FwSpeciesError(f"{name} is in degrees, but the input has no CRS to project it into; set CRS.")
    xy = projected(run, name, xy, own, crs)[0]
    if not np.isfinite(xy).all():
        raise FwSpeciesError(
            f"{name} cannot be projected into the input's CRS; check its own CRS, and that x is first."
        )
    return xy


def chosen_place(run: Run, crs: Crs) -> Place:
    """From POINT, TREES, TREE_ID and RADIUS."""
    point, radius = clicked_point(run, "POINT", crs), run.number("RADIUS") if run.is_set("RADIUS") else None
    if run.is_set("TREES"):
        return _tree_place(run, open_table(run, "TREES"), point, radius, crs)
    if run.is_set("TREE_ID"):
        raise FwSpeciesError("TREE_ID needs the layer that holds the tree; choose its crowns, tops or trees as TREES.")
    if point is None:
        raise FwSpeciesError("No place is chosen; click a POINT on the map, or choose TREES and one tree of them.")
    return Place(point, radius or USUAL_RADIUS)


def _tree_place(run: Run, table: InputTable, point: np.ndarray | None, radius: float | None, crs: Crs) -> Place:
    positions, id_field = require_positions(table), table.find(*TREE_ID_NAMES)
    if not len(positions.top):
        raise FileError(table.name, "holds no tree, or none is selected", "select one, or give its TREE_ID")
    if run.is_set("TREE_ID"):
        row = _row_with_id(table, id_field, run.value("Int", "TREE_ID"))
    elif point is not None:
        row = _row_at(run, table, positions, point, crs)
    else:
        row = 0 if len(positions.top) == 1 else _selected_row(run, table)
    shape, values = _rows(table, [row])[row]
    top = positions.in_metres(positions.top[[row]], crs)[0]
    number = np.nan if id_field is None else as_number(values[id_field])
    name = f"tree {number:.15g}" if np.isfinite(number) else "the tree"
    if not np.isfinite(top).all():
        raise FileError(table.name, f"has no position for {name} in the input's CRS", "check its shape and CRS")
    height = table.tree_heights(table.find("height"), len(positions.top))[row]
    rings = ring_reader(run, table.name, table.layer_crs, crs)(shape) if table.has_polygons and not radius else ()
    if rings:
        place = crown_place(rings, top, name, height)
    else:
        field = table.find("crown_area")
        area = np.nan if field is None else as_number(values[field])
        place = Place(top, radius or (float(np.sqrt(area / np.pi)) if area > 0 else USUAL_RADIUS), (), name, height)
    if place.radius > WIDEST_PLACE:
        problem = f"gives {name} a crown that reaches {place.radius:.0f} m from its top"
        raise FileError(table.name, problem, "choose a layer of single trees, or set RADIUS")
    return place


def _rows(table: InputTable, wanted: list[int]) -> dict[int, tuple[QgsGeometry, list[object]]]:
    return {row: (shape, list(values)) for row, (shape, values) in enumerate(table.rows()) if row in wanted}


def _row_with_id(table: InputTable, id_field: int | None, wanted: int) -> int:
    if id_field is None:
        raise FileError(table.name, f"has no tree_id among {listed(table.names)}", "select the tree, or click it")
    rows = np.flatnonzero(table.numbers([id_field])[0] == wanted)
    if len(rows) != 1:
        problem = f"has {len(rows) or 'no'} trees whose {table.names[id_field]} is {wanted}"
        raise FileError(table.name, problem, "check TREE_ID, or leave it empty and select or click the tree")
    return int(rows[0])


def _row_at(run: Run, table: InputTable, positions: Positions, point: np.ndarray, crs: Crs) -> int:
    """Of the crowns that hold the point, or else of all trees, the one with the nearest top."""
    distance = np.nan_to_num(np.linalg.norm(positions.in_metres(positions.top, crs) - point, axis=1), nan=np.inf)
    nearest = np.argsort(distance, kind="stable")[:_CROWNS_TO_TRY].tolist()
    if table.has_polygons:
        rings_of, shapes = ring_reader(run, table.name, table.layer_crs, crs), _rows(table, nearest)
        for row in nearest:
            rings = rings_of(shapes[row][0])
            if rings and inside_rings(rings, *point[:, None])[0]:
                return int(row)
    if distance[nearest[0]] > _FURTHEST_TOP:
        problem = f"has no tree within {_FURTHEST_TOP:g} m of the point"
        raise FileError(table.name, problem, "click on a tree, or leave TREES empty to plot the point itself")
    return int(nearest[0])


def _selected_row(run: Run, table: InputTable) -> int:
    """The one tree that is selected in the project, even if "Selected features only" is not ticked."""
    layer = run.input_layer("TREES")
    if isinstance(layer, QgsVectorLayer) and layer.selectedFeatureCount() == 1:
        selected = layer.selectedFeatures()[0]
        for row, (shape, values) in enumerate(table.rows()):
            if list(values) == selected.attributes() and shape.asWkb() == selected.geometry().asWkb():
                return row
    raise FileError(table.name, "holds several trees", "select one of them, click it as POINT, or give its TREE_ID")
