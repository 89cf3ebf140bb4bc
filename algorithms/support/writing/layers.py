"""Arrays to vector layers, and back."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingFeatureSource,
    QgsWkbTypes,
)

from ....core.arrays import plain_values, taken
from ....core.crs import Crs
from ....core.errors import DamagedFileError, FileError
from ....core.monitor import Monitor
from ....core.notes import Notes
from ....core.tables.sheets import as_plain_text
from .. import compat
from ..run import Run
from ..styles.aliases import aliases_for
from .geopackage import takes_rows
from .sinks import is_geopackage, new_geopackage, whole_sink

if TYPE_CHECKING:
    from ....core.survey.stages.crowns import Segmentation

Row = tuple[QgsGeometry, Sequence[Any]]

# A wide table is read at a thousand rows a second, and a cancel must not wait for that.
_READ_BETWEEN_CHECKS = 200
_FEATURES_AT_ONCE = 2000
# In these formats, a spreadsheet program takes a text that starts with = for a formula.
_RUN_FORMULAS = (".csv", ".tsv", ".ods")
_VALUES_AT_ONCE, _NUMBERS_AT_ONCE = 200_000, 1_000_000


def write_layer(
    run: Run,
    name: str,
    shape: Any,
    crs: QgsCoordinateReferenceSystem,
    geometries: Iterable[QgsGeometry],
    columns: Mapping[str, np.ndarray],
) -> None:
    """Does nothing if the user skips this output."""
    write_joined(run, name, shape, crs, columns, (), ((geometry, ()) for geometry in geometries))


def write_joined(
    run: Run,
    name: str,
    shape: Any,
    crs: QgsCoordinateReferenceSystem,
    columns: Mapping[str, np.ndarray],
    further: Iterable[QgsField],
    rows: Iterator[Row],
) -> None:
    """The `columns`, and after them the `further` fields, whose values the rows hold."""
    fields = fields_for(columns)
    for field in further:
        fields.append(field)
    if not (is_geopackage(run, name) and takes_rows(fields, shape)):
        joined = ((geometry, [*ours, *own]) for ours, (geometry, own) in zip(rows_of(columns), rows))
        write_rows(run, name, shape, crs, fields, joined)
        return
    with new_geopackage(run, name, fields, shape, crs) as table:
        first = 0
        for batch in in_batches(rows, _rows_at_once(len(fields), _NUMBERS_AT_ONCE), run.monitor):
            part = slice(first, first + len(batch))
            table.add([taken(values, part) for values in columns.values()], batch)
            first = part.stop


def write_rows(
    run: Run, name: str, shape: Any, crs: QgsCoordinateReferenceSystem, fields: QgsFields, rows: Iterator[Row]
) -> None:
    path = run.output_file(name)
    if path and path.suffix.lower() in (".shp", ".dbf"):
        fields = _cut_short(fields, run.monitor)
    if path and path.suffix.lower() in _RUN_FORMULAS:
        fields = _with_plain_headings(fields)
    if QgsWkbTypes.isMultiType(shape):
        rows = ((_as_multipart(geometry), values) for geometry, values in rows)
    with whole_sink(run, name, fields, shape, crs) as sink:
        if not sink:
            return
        for batch in in_batches(rows, _rows_at_once(len(fields)), run.monitor):
            sink.add(_features(fields, batch, sink.name))


def in_batches(rows: Iterator[Any], size: int, monitor: Monitor) -> Iterator[list[Any]]:
    for batch in iter(lambda: list(islice(rows, size)), []):
        monitor.check()
        yield batch


def fields_for(columns: Mapping[str, np.ndarray]) -> QgsFields:
    fields, aliases = QgsFields(), aliases_for(list(columns))
    for name, values in columns.items():
        field = compat.new_field(name, {"f": float, "U": str, "O": str}.get(values.dtype.kind, int))
        field.setAlias(aliases.get(name, ""))
        fields.append(field)
    return fields


def rows_of(columns: Mapping[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """Plain Python values; NaN and empty text become NULL."""
    size = _rows_at_once(len(columns))
    for first in range(0, len(next(iter(columns.values()))), size):
        yield from zip(*(plain_values(taken(values, slice(first, first + size))) for values in columns.values()))


def point_geometries(xy: np.ndarray, crs: Crs) -> Iterator[QgsGeometry]:
    for x, y in (xy[:, :2] / crs.horizontal_unit).tolist():
        yield QgsGeometry.fromPointXY(QgsPointXY(x, y)) if math.isfinite(x + y) else QgsGeometry()


def polygon_geometries(rings: Iterable[np.ndarray], crs: Crs) -> Iterator[QgsGeometry]:
    """From open rings in metres."""
    for ring in rings:
        corners = (ring / crs.horizontal_unit).astype("<f8").tobytes()
        geometry = QgsGeometry()
        geometry.fromWkb(struct.pack("<BIII", 1, 3, 1, len(ring) + 1) + corners + corners[:16])
        yield geometry


def common_shape_type(declared: Any, shapes: Iterable[QgsGeometry]) -> Any:
    """The `declared` type if it holds all shapes, else its multipart form, and else the type that holds any shape."""
    types = {shape.wkbType() for shape in shapes if not shape.isNull()}
    if declared != compat.ANY_SHAPE:
        types.add(declared)
    kinds = {QgsWkbTypes.flatType(QgsWkbTypes.multiType(kind)) for kind in types}
    if len(kinds) != 1:
        return compat.ANY_SHAPE
    common = QgsWkbTypes.flatType(next(iter(types)))
    if any(map(QgsWkbTypes.isMultiType, types)):
        common = QgsWkbTypes.multiType(common)
    if any(map(QgsWkbTypes.hasZ, types)):
        common = QgsWkbTypes.addZ(common)
    if any(map(QgsWkbTypes.hasM, types)):
        common = QgsWkbTypes.addM(common)
    return common


def all_features(
    source: QgsProcessingFeatureSource, monitor: Monitor, only: Sequence[int] | None = None, with_shapes: bool = False
) -> Iterator[QgsFeature]:
    """Features with invalid geometry too, since only their attributes matter here.

    With `only`, the fields at other places may be left empty, and so may the shapes unless they are asked for.
    """
    count, request = source.featureCount(), QgsFeatureRequest()
    if only is not None:
        if not with_shapes:
            request.setFlags(compat.WITHOUT_SHAPES)
        request.setSubsetOfAttributes(list(only))
    done = 0
    gdal.ErrorReset()
    for feature in source.getFeatures(request, compat.SKIP_GEOMETRY_CHECKS):
        if done % _READ_BETWEEN_CHECKS == 0:
            monitor.advance(done / max(count, 1))
        done += 1
        yield feature
    # QGIS takes a row that cannot be read for the end. A count alone may be an estimate, or include deleted rows.
    if gdal.GetLastErrorType() >= gdal.CE_Failure and done != count:
        raise DamagedFileError(source.sourceName(), f"cannot be read beyond row {done:,} ({gdal.GetLastErrorMsg()})")
    if done < count:
        Notes(monitor).warn(
            f"{source.sourceName()} states {count:,} rows, but has {done:,}. Check that it is complete.",
            code="rows_missing",
        )


def _cut_short(fields: QgsFields, monitor: Monitor) -> QgsFields:
    """To a shapefile's ten bytes. GDAL would cut a letter in half."""
    short, used = QgsFields(), set()
    for place, field in enumerate(map(QgsField, fields)):
        name = field.name().encode()[:10].decode(errors="ignore").strip()
        if name.lower() in used:
            name = f"{name.encode()[:6].decode(errors='ignore')}_{place}"
        used.add(name.lower())
        field.setName(name)
        short.append(field)
    cut = [old for old, new in zip(fields.names(), short.names()) if old != new]
    if cut:
        monitor.info(f"A shapefile cuts {len(cut)} field names short, such as {cut[0]}; a GeoPackage does not.")
    return short


def _with_plain_headings(fields: QgsFields) -> QgsFields:
    guarded = QgsFields()
    for field in map(QgsField, fields):
        field.setName(as_plain_text(field.name()))
        guarded.append(field)
    return guarded


def _as_multipart(shape: QgsGeometry) -> QgsGeometry:
    shape = QgsGeometry(shape)
    shape.convertToMultiType()
    return shape


def _rows_at_once(fields: int, values: int = _VALUES_AT_ONCE) -> int:
    return min(values // fields + 1, _FEATURES_AT_ONCE)


def _features(fields: QgsFields, rows: list[Row], destination: str) -> list[QgsFeature]:
    if destination.lower().endswith(_RUN_FORMULAS):
        texts = [place for place, field in enumerate(fields) if not field.isNumeric()]
        rows = [(shape, _without_formulas(row, texts)) for shape, row in rows]
    if destination.lower().endswith(".fgb") and any(shape.isEmpty() for shape, _ in rows):
        problem = "would lose the trees that have no shape, since FlatGeobuf holds none"
        raise FileError(destination, problem, "choose another format, or give every tree a shape")
    return [_feature(fields, *row) for row in rows]


def _without_formulas(row: Sequence[Any], places: Iterable[int]) -> list[Any]:
    values = list(row)
    for place in places:
        if isinstance(values[place], str):
            values[place] = as_plain_text(values[place])
    return values


def _feature(fields: QgsFields, geometry: QgsGeometry, values: Sequence[Any]) -> QgsFeature:
    feature = QgsFeature(fields)
    feature.setGeometry(geometry)
    feature.setAttributes(list(values))
    return feature


def crown_geometries(segmentation: Segmentation) -> Iterator[QgsGeometry]:
    for corners, starts in segmentation.outlines.in_blocks():
        yield from polygon_geometries(np.split(corners, starts[1:]), segmentation.crs)
