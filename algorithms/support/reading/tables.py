"""Any layer, CSV or spreadsheet as one kind of table."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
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

from ....core.errors import FileError, FwSpeciesError
from ....core.field.measures import TALLEST_TREE
from ....core.files import read_start
from ....core.monitor import Monitor
from ....core.tables.headings import find_heading, stated_unit
from ....core.tables.sheets import SPREADSHEETS, TEXT_TABLES, Sheet, heading_key, read_text_sheet, tidy_sheet
from ....core.tables.text_table import is_blank
from ....core.text import listed
from ....core.units import HEIGHT_UNITS, METRES_IN
from .. import compat
from ..gdal_calls import QuietGdal, gdal_options
from ..run import Run
from ..writing.layers import Row, all_features, as_number, common_shape_type, in_batches
from .crs import defined
from .geopackage import StoredTable, stored_table
from .sources import open_source

_ROWS_AT_ONCE, _ROWS_TO_JUDGE = 1000, 5000
_FEW_FIELDS = 50
# A larger CSV comes from a program, and QGIS reads it without holding it in memory.
_LARGEST_SHEET = 50_000_000
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_DECIMAL = re.compile(r"[-+]?((0|[1-9]\d{0,14})([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")


class Table:
    """Reads through QGIS. `stored` is the same table in its GeoPackage, where QGIS shows it as it is."""

    has_key = True
    stored: StoredTable | None = None

    def __init__(
        self, name: str, source: QgsProcessingFeatureSource, monitor: Monitor, stored: StoredTable | None = None
    ) -> None:
        self.name, self._source, self.monitor = name, source, monitor
        self.stored = stored
        self.fields: QgsFields = source.fields()
        self.crs: QgsCoordinateReferenceSystem = defined(source.sourceCrs())
        self.shape_type = source.wkbType()

    @property
    def names(self) -> list[str]:
        return self.fields.names()

    @property
    def has_shapes(self) -> bool:
        return bool(self.shape_type != compat.NO_SHAPE)

    @property
    def has_polygons(self) -> bool:
        return bool(QgsWkbTypes.geometryType(self.shape_type) == QgsWkbTypes.geometryType(compat.POLYGON))

    @cached_property
    def common_shape_type(self) -> Any:
        """One that holds all its shapes. QGIS judges several formats by their first row alone."""
        if not self.has_shapes or (self.stored and not self.stored.has_other_shapes):
            return self.shape_type
        features = all_features(self._source, self.monitor.part(0, 0), only=[], with_shapes=True)
        return common_shape_type(self.shape_type, (feature.geometry() for feature in features))

    @property
    def title(self) -> str:
        """Without the folder, which a report should not give away."""
        return Path(self.name).name

    @property
    def _cuts_names(self) -> bool:
        """A shapefile holds ten letters of each."""
        return self.name.lower().endswith((".shp", ".dbf"))

    def blamed_for(self, error: FwSpeciesError) -> FwSpeciesError:
        """`core` sees only arrays, so its errors do not name the table."""
        named = isinstance(error, FileError) or self.name in str(error)
        return error if named else FwSpeciesError(f"{self.name}: {error}")

    def rows(self, monitor: Monitor | None = None) -> Iterator[Row]:
        for feature in all_features(self._source, monitor or self.monitor.part(0, 0)):
            yield feature.geometry(), feature.attributes()

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        """Each row's values of these fields."""
        for feature in all_features(self._source, monitor or self.monitor.part(0, 0), places):
            if len(places) < _FEW_FIELDS:
                yield [feature.attribute(int(place)) for place in places]
            else:
                values = feature.attributes()
                yield [values[place] for place in places]

    def row_numbers(self, count: int) -> np.ndarray:
        """What the user sees beside each row."""
        return np.arange(1, count + 1, dtype=np.int64)

    def find(self, *wanted: str) -> int | None:
        """The place of the first of these fields, whatever its letter case, spaces and unit."""
        names, keys = self.names, [heading_key(name) for name in self.names]
        for name in (*wanted, *(name[:10] for name in wanted if self._cuts_names)):
            if name in names:
                return names.index(name)
            if heading_key(name) and heading_key(name) in keys:
                return keys.index(heading_key(name))
        return None

    def require(self, name: str) -> int:
        place = self.find(name)
        if place is None:
            raise FileError(self.name, f"has no field {name}", f"choose one of {listed(self.names, 20)}")
        return place

    def chosen(self, run: Run, parameter: str, usual: Sequence[str] = ()) -> int | None:
        """The field that the user chose, or else one with a usual name."""
        name = run.value("String", parameter).strip()
        if name:
            return self.require(name)
        cut = [spelling[:10] for word in usual for spelling in (word, word.replace("_", ""))]
        return find_heading(self.names, [*usual, *cut] if self._cuts_names else usual)

    def tree_heights(self, place: int | None, size: int) -> np.ndarray:
        """In metres, from the unit of the heading; all NaN without a field, or if it holds something else."""
        if place is None:
            return np.full(size, np.nan)
        unit = stated_unit(self.names[place], HEIGHT_UNITS) or "m"
        return self.unless_elevations(place, self.numbers([place])[0] * METRES_IN[unit])

    def unless_elevations(self, place: int, height: np.ndarray, way_out: str = "") -> np.ndarray:
        """All NaN if most are too large for trees."""
        if np.sum(height > TALLEST_TREE) <= np.sum(height > 0) / 2:
            return height
        problem = f"{self.names[place]} of {self.title} is too large for tree heights, and is not used."
        self.monitor.warn(f"{problem} {way_out}".strip())
        return np.full(len(height), np.nan)

    def sample(self, places: Sequence[int]) -> np.ndarray:
        """The first rows of these fields as numbers, one column each, to judge them without a word in the log."""
        cells = [list(map(as_number, row)) for row in islice(self.cells(places), _ROWS_TO_JUDGE)]
        return np.array(cells, float).reshape(-1, len(places))

    def numbers(self, places: Sequence[int], monitor: Monitor | None = None) -> np.ndarray:
        """One row for each field. A value that is no number is NaN, and counted in the log."""
        from ....core.survey.engine.spill import gathered

        fields = [self.fields.at(place) for place in places]
        if self.stored and fields and all(field.isNumeric() for field in fields):
            # A traceback must not keep the file open.
            with closing(self.stored.numbers(fields, monitor or self.monitor.part(0, 0))) as stored:
                return gathered(stored, len(places)).T
        rows, odd = self.cells(places, monitor), np.zeros(len(places), np.int64)

        def blocks() -> Iterator[np.ndarray]:
            for cells in in_batches(rows, _ROWS_AT_ONCE, self.monitor):
                block = np.array([[v if type(v) is float else as_number(v) for v in row] for row in cells], float)
                for row, column in np.argwhere(np.isnan(block)).tolist():
                    cell = cells[row][column]
                    if isinstance(cell, str) and not is_blank(cell):
                        odd[column] += 1
                yield block

        table = gathered(blocks(), len(places))
        if odd.any():
            names = [self.fields.at(place).name() for place, count in zip(places, odd) if count]
            self.monitor.warn(f"{odd.sum():,} values of {listed(names)} are no numbers, and count as empty.")
        return table.T

    def fill_down(self, place: int) -> None:
        """Repeats a value that stands only in the first row of its run, as merged cells leave it in a sheet."""

    def texts(self, place: int) -> np.ndarray:
        """Of objects, since a code may be a number; None for NULL."""
        return np.array([_plain(value) for (value,) in self.cells([place])], object)


class SheetTable(Table):
    """A CSV or spreadsheet, whose headings QGIS may not have found. A column of numbers becomes a numeric field."""

    has_key = False

    def __init__(self, name: str, sheet: Sheet, names_in_qgis: Sequence[str], monitor: Monitor) -> None:
        self.name, self._sheet, self.monitor, self._names_in_qgis = name, sheet, monitor, list(names_in_qgis)
        self.fields, self.crs, self.shape_type = QgsFields(), QgsCoordinateReferenceSystem(), compat.NO_SHAPE
        self._kinds = [_kind_of({row[place] for row in sheet.rows}) for place in range(len(sheet.names))]
        for heading, kind in zip(sheet.names, self._kinds):
            self.fields.append(compat.new_field(heading, kind))

    def rows(self, monitor: Monitor | None = None) -> Iterator[Row]:
        for values in self.cells(range(len(self._kinds)), monitor):
            yield QgsGeometry(), values

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        for done, row in enumerate(self._sheet.rows):
            (monitor or self.monitor.part(0, 0)).advance(done / len(self._sheet.rows))
            yield [_typed(row[place], self._kinds[place]) for place in places]

    def row_numbers(self, count: int) -> np.ndarray:
        return np.array(self._sheet.lines, np.int64)

    def require(self, name: str) -> int:
        # The dialog offers the fields as QGIS reads them, such as field_2 under a title row.
        if self.find(name) is None and name in self._names_in_qgis[: len(self.names)] and len(self._names_in_qgis) > 1:
            return self._names_in_qgis.index(name)
        return super().require(name)

    def fill_down(self, place: int) -> None:
        rows = self._sheet.rows
        given = [row[place] for row in rows if row[place]]
        if rows and rows[0][place] and len(set(given)) == len(given) <= len(rows) / 2:
            for above, row in zip(rows, rows[1:]):
                row[place] = row[place] or above[place]
            self.monitor.info(f"{self.names[place]} is given once for each run of rows, and holds for those below.")

    def texts(self, place: int) -> np.ndarray:
        return np.array([row[place] for row in self._sheet.rows], object)


def open_table(run: Run, parameter: str) -> Table:
    source, path = run.value("Source", parameter), run.file_behind(parameter)
    kind = path.suffix.lower() if path else ""
    name = str(path or (run.text(parameter) if source is None else source.sourceName()))
    if path and kind in TEXT_TABLES + SPREADSHEETS and _is_whole_file(run, parameter, source, path):
        sheet = read_text_sheet(path, run.monitor) if kind in TEXT_TABLES else _read_spreadsheet(run, parameter, path)
        return SheetTable(name, sheet, () if source is None else source.fields().names(), run.monitor)
    if source is None:
        if path:
            read_start(path, 1)
        problem = "is not a table that QGIS can open"
        raise FileError(name, problem, "choose a vector layer, a CSV or a spreadsheet")
    return Table(name, open_source(run, parameter), run.monitor, _stored(run, parameter))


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


def _is_unaltered(run: Run, parameter: str, layer: QgsMapLayer | None) -> bool:
    given = run.parameters[parameter]
    if isinstance(given, QgsProcessingFeatureSourceDefinition) and (
        given.selectedFeaturesOnly or given.featureLimit >= 0 or getattr(given, "filterExpression", "")
    ):
        return False
    return not isinstance(layer, QgsVectorLayer) or not (
        layer.subsetString() or layer.isModified() or len(layer.fields()) != len(layer.dataProvider().fields())
    )


def _read_spreadsheet(run: Run, parameter: str, path: Path) -> Sheet:
    read_start(path, 1)
    layer, driver, sheets = run.input_layer(parameter), path.suffix[1:].upper(), {}
    wanted = re.search(r"\|layername=([^|]*)", run.text(parameter) if layer is None else layer.source())
    options = {f"OGR_{driver}_HEADERS": "DISABLE", f"OGR_{driver}_FIELD_TYPES": "STRING"}
    with gdal_options(options), QuietGdal():
        book = gdal.OpenEx(str(path), gdal.OF_VECTOR)
        for sheet in map(book.GetLayer, range(book.GetLayerCount())) if book else ():
            sheets[sheet.GetName()] = [list(map(row.GetFieldAsString, range(row.GetFieldCount()))) for row in sheet]
    filled = [name for name, cells in sheets.items() if cells]
    if not filled:
        raise FileError(path, "has no sheet that can be read", "save it again as .xlsx, .ods or CSV")
    if wanted and wanted[1] not in filled:
        raise FileError(path, f"has no filled sheet {wanted[1]}", f"choose one of {listed(filled)}")
    name = wanted[1] if wanted else max(filled, key=lambda name: len(sheets[name]))
    if len(filled) > 1 and not wanted:
        run.monitor.warn(f"Only the longest sheet of {path.name}, {name}, is read; |layername= names another.")
    return tidy_sheet(path, sheets[name], run.monitor)


def _kind_of(cells: set[str]) -> type:
    """Codes with a leading zero stay text."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if not filled:
        return str if cells - {""} else float
    return int if all(map(_WHOLE.fullmatch, filled)) else float if all(map(_DECIMAL.fullmatch, filled)) else str


def _typed(cell: str, kind: type) -> Any:
    if kind is str:
        return cell or None
    return None if is_blank(cell) else kind(cell.replace(",", "."))


def _plain(value: Any) -> object:
    if isinstance(value, (QDate, QDateTime)):
        return value.toString("yyyy-MM-dd")
    return value if isinstance(value, (str, int, float)) else None
