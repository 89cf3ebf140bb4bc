"""Any layer, CSV or spreadsheet as a `Table` of `core`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFields,
    QgsGeometry,
    QgsMapLayer,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingUtils,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime

from ....core.crs import Crs
from ....core.errors import DamagedFileError, FileError
from ....core.files import read_start
from ....core.geometry import Rings
from ....core.large_arrays import gathered
from ....core.monitor import Monitor
from ....core.notes import Notes
from ....core.tables.sheet_table import SheetTable, open_workbook
from ....core.tables.sheets import SPREADSHEETS, TEXT_TABLES, Sheet, read_text_sheet
from ....core.tables.table import Table
from ....core.tables.workbooks import WORKBOOKS, read_workbook
from .. import compat
from ..gdal_calls import QuietGdal, gdal_options
from ..run import Run
from ..writing.layers import Row, all_features, common_shape_type
from .crs import core_crs, defined, layer_crs, projection
from .geopackage import StoredTable, stored_table
from .inputs import layer_of
from .polygons import ring_reader, untangled
from .sources import open_source

_FEW_FIELDS = 50
# A larger CSV comes from a program, and QGIS reads it without holding it in memory.
_LARGEST_SHEET = 50_000_000


class InputTable(Table):
    """With what it takes to write the table again. `stored` is the same table in its GeoPackage, if it is in one."""

    fields: QgsFields
    layer_crs: QgsCoordinateReferenceSystem
    shape_type: Any
    common_shape_type: Any
    has_key = False
    stored: StoredTable | None = None

    def rows(self, monitor: Monitor | None = None) -> Iterator[Row]:
        for values in self.cells(range(len(self.names)), monitor):
            yield QgsGeometry(), values


class LayerTable(InputTable):
    """Reads through QGIS, or straight from a GeoPackage where that is faster."""

    has_key = True

    def __init__(self, run: Run, parameter: str, name: str) -> None:
        source, stored = open_source(run, parameter), _stored(run, parameter)
        self._run = run
        self._parameter = parameter
        self._source = source
        self._without_progress = run.monitor.part(0, 0)
        self._row_counts: set[int] = set()
        self.stored = stored
        self.is_filtered = _is_filtered(run, parameter, layer_of(run, parameter))
        self.fields = source.fields()
        self.layer_crs = defined(source.sourceCrs())
        self.shape_type = source.wkbType()
        self.has_shapes = bool(self.shape_type != compat.NO_SHAPE)
        self.has_polygons = bool(QgsWkbTypes.geometryType(self.shape_type) == QgsWkbTypes.geometryType(compat.POLYGON))
        super().__init__(name, self.fields.names(), Notes(run.monitor), core_crs(self.layer_crs), projection(run))

    @cached_property
    def size(self) -> int:
        return len(self.stored.keys) if self.stored else super().size

    @cached_property
    def common_shape_type(self) -> Any:
        """One that holds all its shapes. QGIS judges several formats by their first row alone."""
        if not self.has_shapes or (self.stored and not self.stored.has_other_shapes):
            return self.shape_type
        return common_shape_type(self.shape_type, self._shapes())

    def rows(self, monitor: Monitor | None = None) -> Iterator[Row]:
        for feature in self._features(monitor or self._without_progress):
            yield feature.geometry(), feature.attributes()

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        for feature in self._features(monitor or self._without_progress, places):
            if len(places) < _FEW_FIELDS:
                yield [feature.attribute(int(place)) for place in places]
            else:
                values = feature.attributes()
                yield [values[place] for place in places]

    def is_numeric(self, place: int) -> bool:
        return bool(self.fields.at(place).isNumeric())

    def texts(self, place: int) -> np.ndarray:
        return np.array([_plain(value) for (value,) in self.cells([place])], object)

    def distinct(self, place: int) -> set[str]:
        return self.stored.distinct(self.names[place]) if self.stored else super().distinct(place)

    def distinct_in_whole(self, place: int) -> set[str]:
        layer = layer_of(self._run, self._parameter) if self.is_filtered else None
        if not isinstance(layer, QgsVectorLayer):
            return self.distinct(place)
        whole = layer.clone()
        whole.setSubsetString("")
        values = whole.uniqueValues(whole.fields().indexOf(self.names[place]))
        return self.distinct(place) | {value for value in values if isinstance(value, str)}

    def numbers(self, places: Sequence[int], monitor: Monitor | None = None) -> np.ndarray:
        if not (self.stored and len(places) and all(map(self.is_numeric, places))):
            return super().numbers(places, monitor)
        fields = [self.fields.at(place) for place in places]
        # A traceback must not keep the file open.
        with closing(self.stored.numbers(fields, monitor or self._without_progress)) as blocks:
            return gathered(blocks, len(places)).T

    def centres(self) -> np.ndarray:
        return np.reshape([_centre_and_bounds(shape) for shape in self._shapes()], (-1, 6))

    def polygons(self, target: Crs, source: Crs | None = None, mended: bool = False) -> Iterator[Rings]:
        source_crs = layer_crs(source) if source and source != self.crs else self.layer_crs
        rings_of = ring_reader(self._run, self.name, source_crs, target)
        return (rings_of(untangled(shape) if mended else shape) for shape in self._shapes())

    def _features(
        self, monitor: Monitor, only: Sequence[int] | None = None, with_shapes: bool = False
    ) -> Iterator[QgsFeature]:
        """Columns are read in several passes, which must agree. In a damaged file they need not."""
        count = 0
        for feature in all_features(self._source, monitor, only, with_shapes):
            count += 1
            yield feature
        self._row_counts.add(count)
        if len(self._row_counts) > 1:
            problem = f"gives {max(self._row_counts):,} rows at one reading and {min(self._row_counts):,} at another"
            raise DamagedFileError(self.name, problem)

    def _shapes(self) -> Iterator[QgsGeometry]:
        for feature in self._features(self._without_progress, only=[], with_shapes=True):
            yield feature.geometry()


class InputSheet(SheetTable, InputTable):
    """A CSV or spreadsheet, whose headings QGIS may not have found. A column of numbers becomes a numeric field."""

    def __init__(self, run: Run, name: str, sheet: Sheet, notes: Notes, names_in_qgis: Sequence[str]) -> None:
        super().__init__(name, sheet, notes, projection(run))
        self._names_in_qgis = list(names_in_qgis)
        self.layer_crs = QgsCoordinateReferenceSystem()
        self.shape_type = self.common_shape_type = compat.NO_SHAPE
        self.fields = QgsFields()
        for heading, kind in zip(self.names, self.types):
            self.fields.append(compat.new_field(heading, kind))

    def require(self, name: str) -> int:
        # The dialog offers the fields as QGIS reads them, such as field_2 under a title row.
        if self.find(name) is None and name in self._names_in_qgis[: len(self.names)] and len(self._names_in_qgis) > 1:
            return self._names_in_qgis.index(name)
        return super().require(name)


def open_table(run: Run, parameter: str, may_use_other_sheets: bool = False) -> InputTable:
    source = run.value("Source", parameter)
    path = run.file_behind(parameter)
    kind = path.suffix.lower() if path else ""
    name = str(path or (run.text(parameter) if source is None else source.sourceName()))
    if path and kind in TEXT_TABLES + SPREADSHEETS and _is_whole_file(run, parameter, source, path):
        notes = Notes(run.monitor)
        names_in_qgis = () if source is None else source.fields().names()

        def as_table(sheet: Sheet) -> InputSheet:
            return InputSheet(run, name, sheet, notes, names_in_qgis)

        if kind in TEXT_TABLES:
            return as_table(read_text_sheet(path, notes))
        table = open_workbook(path, _read_sheets(path, notes), _wanted_sheet(run, parameter), notes, as_table)
        if not may_use_other_sheets:
            table.note_other_sheets()
        return table
    if source is None:
        if path:
            read_start(path, 1)
        problem = "is not a table that QGIS can open"
        raise FileError(name, problem, "choose a vector layer, a CSV or a spreadsheet")
    return LayerTable(run, parameter, name)


def _stored(run: Run, parameter: str) -> StoredTable | None:
    # QGIS also finds a layer by its name, and prefers a loaded one to the file of that layer.
    layer = run.input_layer(parameter) or QgsProcessingUtils.mapLayerFromString(run.text(parameter), run.context, False)
    if not isinstance(layer, QgsVectorLayer) or layer.isEditable() or not _is_unaltered(run, parameter, layer):
        return None
    return stored_table(layer, run.monitor)


def _is_whole_file(run: Run, parameter: str, source: QgsProcessingFeatureSource | None, path: Path) -> bool:
    """False if QGIS has made more or less of it: shapes, a selection, a filter, edits or further fields."""
    if source is None:
        return True
    if source.wkbType() != compat.NO_SHAPE or (path.is_file() and path.stat().st_size > _LARGEST_SHEET):
        return False
    return _is_unaltered(run, parameter, run.input_layer(parameter))


def _is_filtered(run: Run, parameter: str, layer: QgsMapLayer | None) -> bool:
    given = run.parameters[parameter]
    if isinstance(given, QgsProcessingFeatureSourceDefinition) and (
        given.selectedFeaturesOnly or given.featureLimit >= 0 or getattr(given, "filterExpression", "")
    ):
        return True
    return isinstance(layer, QgsVectorLayer) and bool(layer.subsetString())


def _is_unaltered(run: Run, parameter: str, layer: QgsMapLayer | None) -> bool:
    if _is_filtered(run, parameter, layer):
        return False
    return not isinstance(layer, QgsVectorLayer) or not (
        layer.isModified() or len(layer.fields()) != len(layer.dataProvider().fields())
    )


def _wanted_sheet(run: Run, parameter: str) -> str:
    layer = run.input_layer(parameter)
    wanted = re.search(r"\|layername=([^|]*)", run.text(parameter) if layer is None else layer.source())
    return wanted[1] if wanted else ""


def _read_sheets(path: Path, notes: Notes) -> dict[str, list[list[str]]]:
    """GDAL reads only Excel's old format."""
    read_start(path, 1)
    if path.suffix.lower() in WORKBOOKS:
        return read_workbook(path, notes.check)
    sheets = {}
    with gdal_options({"OGR_XLS_HEADERS": "DISABLE", "OGR_XLS_FIELD_TYPES": "STRING"}), QuietGdal():
        book = gdal.OpenEx(str(path), gdal.OF_VECTOR)
        for sheet in map(book.GetLayer, range(book.GetLayerCount())) if book else ():
            sheets[sheet.GetName()] = [list(map(row.GetFieldAsString, range(row.GetFieldCount()))) for row in sheet]
    return sheets


def _centre_and_bounds(shape: QgsGeometry) -> list[float]:
    centroid = shape if shape.isEmpty() else shape.centroid()
    if centroid.isEmpty():
        return [np.nan] * 6
    box = shape.boundingBox()
    return [*centroid.asPoint(), box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()]


def _plain(value: Any) -> object:
    if isinstance(value, (QDate, QDateTime)):
        return value.toString("yyyy-MM-dd")
    return value if isinstance(value, (str, int, float)) else None
