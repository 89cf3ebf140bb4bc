"""Polygon layers as rings in the cloud's CRS."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsGeometry, QgsWkbTypes

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.geometry import Rings
from ....core.survey.area import Area
from .. import compat
from ..run import Run
from ..writing.layers import all_features
from .crs import defined, layer_crs
from .sources import open_source


def ring_reader(run: Run, name: str, own_crs: QgsCoordinateReferenceSystem, crs: Crs) -> Callable[[QgsGeometry], Rings]:
    """Gives the rings of a layer's shapes in metres; none for an empty one."""
    transform = QgsCoordinateTransform(defined(own_crs), layer_crs(crs), run.context.transformContext())

    def rings_of(shape: QgsGeometry) -> Rings:
        shape = QgsGeometry(shape)
        if shape.isEmpty():
            return ()
        try:
            shape.transform(transform)
        except QgsCsException:
            problem = "cannot be projected into the CRS of the cloud or trees"
            raise FileError(name, problem, "check the CRS of both") from None
        shape.convertToStraightSegment()
        if shape.constGet().partCount() > 1 and not shape.isGeosValid():
            # Where parts overlap, their rings would make a hole.
            whole = QgsGeometry.unaryUnion([part.buffer(0, 1) for part in shape.asGeometryCollection()])
            shape = shape if whole.isEmpty() else whole
        shape.convertToMultiType()
        try:
            polygons = shape.asMultiPolygon()
        except TypeError:
            raise FileError(name, "holds other shapes than polygons", "choose a polygon layer") from None
        return tuple(
            np.array([(point.x(), point.y()) for point in ring]) * crs.horizontal_unit
            for polygon in polygons
            for ring in polygon
            if len(ring) > 3
        )

    return rings_of


def untangled(shape: QgsGeometry) -> QgsGeometry:
    """The areas of an outline that crosses itself would cancel. Empty for a shape that holds no polygon."""
    if shape.isEmpty() or (_is_polygon(shape) and shape.isGeosValid()):
        return shape
    # Mended as a whole, the ground that two parts share would become a hole.
    parts = [
        piece
        for part in _polygons_in(shape)
        for piece in _polygons_in(part if part.isGeosValid() else part.makeValid())
    ]
    return QgsGeometry.unaryUnion(parts) if parts else QgsGeometry()


def _polygons_in(shape: QgsGeometry) -> list[QgsGeometry]:
    if shape.isMultipart():
        return [polygon for part in shape.asGeometryCollection() for polygon in _polygons_in(part)]
    return [shape] if _is_polygon(shape) else []


def _is_polygon(shape: QgsGeometry) -> bool:
    return bool(QgsWkbTypes.geometryType(shape.wkbType()) == QgsWkbTypes.geometryType(compat.POLYGON))


def read_area(run: Run, crs: Crs) -> Area | None:
    if not run.is_set("AREA"):
        return None
    source = open_source(run, "AREA")
    name = source.sourceName() or "AREA"
    rings_of = ring_reader(run, name, source.sourceCrs(), crs)
    return Area(name, tuple(rings_of(row.geometry()) for row in all_features(source, run.monitor.part(0, 0))))
