"""What QGIS knows about the CRS of a file under inspection."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsPointXY

from ...core.formats.crs import Crs
from ...core.inspection.systems import CrsLookup
from .crs import input_crs, layer_crs
from .run import Run

# Countries use one zone well beyond its edges.
_MARGIN_DEGREES = 12.0


class QgisCrsLookup(CrsLookup):
    def __init__(self, run: Run) -> None:
        self._run = run

    def of(self, path: Path) -> Crs:
        return input_crs(self._run, path)

    def name(self, crs: Crs) -> str:
        known = layer_crs(crs)
        return f"{known.authid()}, {known.description()}" if known.authid() else super().name(crs)

    def is_far_from(self, crs: Crs, x: float, y: float) -> bool:
        known, degrees = layer_crs(crs), QgsCoordinateReferenceSystem("EPSG:4326")
        transform = QgsCoordinateTransform(known, degrees, self._run.context.transformContext())
        if not transform.isValid():
            return False
        try:
            place = transform.transform(QgsPointXY(x, y))
        except QgsCsException:
            return True
        region = known.bounds()
        # Only a CRS with a code has a region, and one across the date line has no plain box.
        return not region.isEmpty() and not region.buffered(_MARGIN_DEGREES).contains(place)
