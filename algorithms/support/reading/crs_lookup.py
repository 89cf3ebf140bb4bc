"""What QGIS knows about the CRS of a file under inspection."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsPointXY

from ....core.crs import Crs
from ....core.tools.inspection.systems import CrsLookup
from ..run import Run
from .crs import at_scale_of_files, input_crs, layer_crs, lies_far_from

_SAME_PLACE_METRES = 0.05


class QgisCrsLookup(CrsLookup):
    def __init__(self, run: Run, paths: Sequence[Path]) -> None:
        self._run, self._paths = run, paths
        self._scaled: dict[str, Crs] = {}
        self._by_wkt: dict[str, QgsCoordinateReferenceSystem] = {}

    def of(self, path: Path) -> Crs:
        """With one scale for all files of a CRS, so that their places fit together."""
        crs = input_crs(self._run, path)
        if crs.wkt not in self._scaled:
            self._scaled[crs.wkt] = at_scale_of_files(self._run, crs, self._paths)
        scaled = self._scaled[crs.wkt]
        return crs if scaled.scale is None else crs.with_scale(scaled.scale, scaled.distortion)

    def name(self, crs: Crs) -> str:
        known = self._known(crs)
        return f"{known.authid()}, {known.description()}" if known.authid() else super().name(crs)

    def can_place(self, crs: Crs) -> bool:
        return bool(self._known(crs).isValid())

    def is_same_grid(self, first: Crs, second: Crs, x: float, y: float) -> bool:
        place = self._moved(x, y, self._known(first), self._known(second))
        return place is not None and place.distance(x, y) * first.horizontal_unit < _SAME_PLACE_METRES

    def is_far_from(self, crs: Crs, x: float, y: float) -> bool:
        known = self._known(crs)
        if not known.authid():
            return False
        place = self._moved(x, y, known, QgsCoordinateReferenceSystem("EPSG:4326"))
        return not known.bounds().isEmpty() if place is None else lies_far_from(known, place.x(), place.y())

    def _known(self, crs: Crs) -> QgsCoordinateReferenceSystem:
        if crs.wkt not in self._by_wkt:
            self._by_wkt[crs.wkt] = layer_crs(crs)
        return self._by_wkt[crs.wkt]

    def _moved(
        self, x: float, y: float, source: QgsCoordinateReferenceSystem, target: QgsCoordinateReferenceSystem
    ) -> QgsPointXY | None:
        transform = QgsCoordinateTransform(source, target, self._run.context.transformContext())
        try:
            return transform.transform(QgsPointXY(x, y)) if transform.isValid() else None
        except QgsCsException:
            return None
