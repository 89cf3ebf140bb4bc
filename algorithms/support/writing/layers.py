"""Arrays to vector layers, and back."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingFeatureSource,
)

from ....core.arrays import taken
from ....core.errors import FileError
from ....core.formats.crs import Crs
from ....core.formats.sheets import as_plain_text
from ....core.formats.text_table import parse_number
from ....core.monitor import Monitor
from .. import compat
from ..run import Run
from ..styles.aliases import aliases_for
from .sinks import whole_sink

Row = tuple[QgsGeometry, Sequence[Any]]

_FEATURES_AT_ONCE = 2000
_VALUES_AT_ONCE = 200_000


def write_layer(
    run: Run,
    name: str,
    shape: Any,
    crs: QgsCoordinateReferenceSystem,
    geometries: Iterable[QgsGeometry],
    columns: Mapping[str, np.ndarray],
) -> None:
    """Does nothing if the user skips this output."""
    write_rows(run, name, shape, crs, fields_for(columns), zip(geometries, rows_of(columns)))


def write_rows(
    run: Run, name: str, shape: Any, crs: QgsCoordinateReferenceSystem, fields: QgsFields, rows: Iterator[Row]
) -> None:
    if (path := run.output_file(name)) and path.suffix.lower() in (".shp", ".dbf"):
        fields = _cut_short(fields, run.monitor)
    with whole_sink(run, name, fields, shape, crs) as sink:
        if not sink:
            return
        if sink.name.lower().endswith((".csv", ".tsv", ".ods")):
            rows = ((shape, [as_plain_text(v) if isinstance(v, str) else v for v in row]) for shape, row in rows)
        while batch := [_feature(fields, *row) for row in islice(rows, _rows_at_once(len(fields)))]:
            run.monitor.check()
            if sink.name.lower().endswith(".fgb") and any(row.geometry().isEmpty() for row in batch):
                problem = "would lose the trees that have no shape, since FlatGeobuf holds none"
                raise FileError(sink.name, problem, "choose another format, or give every tree a shape")
            sink.add(batch)


def fields_for(columns: Mapping[str, np.ndarray]) -> QgsFields:
    fields, aliases = QgsFields(), aliases_for(list(columns))
    for name, values in columns.items():
        field = compat.new_field(name, {"f": float, "U": str}.get(values.dtype.kind, int))
        field.setAlias(aliases.get(name, ""))
        fields.append(field)
    return fields


def rows_of(columns: Mapping[str, np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """Plain Python values; NaN and empty text become NULL."""
    size = _rows_at_once(len(columns))
    for first in range(0, len(next(iter(columns.values()))), size):
        yield from zip(*(_plain_values(taken(values, slice(first, first + size))) for values in columns.values()))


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


def all_features(source: QgsProcessingFeatureSource, monitor: Monitor) -> Iterator[QgsFeature]:
    """Features with invalid geometry too, since only their attributes matter here."""
    count = max(source.featureCount(), 1)
    for done, feature in enumerate(source.getFeatures(QgsFeatureRequest(), compat.SKIP_GEOMETRY_CHECKS)):
        if done % _FEATURES_AT_ONCE == 0:
            monitor.advance(done / count)
        yield feature


def as_number(value: Any) -> float:
    """NaN for NULL. A CSV holds its numbers as text."""
    return (
        float(value) if isinstance(value, (int, float)) else parse_number(value) if isinstance(value, str) else np.nan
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
    if cut := [old for old, new in zip(fields.names(), short.names()) if old != new]:
        monitor.info(f"A shapefile cuts {len(cut)} field names short, such as {cut[0]}; a GeoPackage does not.")
    return short


def _rows_at_once(fields: int) -> int:
    return min(_VALUES_AT_ONCE // fields + 1, _FEATURES_AT_ONCE)


def _plain_values(values: np.ndarray) -> list[Any]:
    blank = values == "" if values.dtype.kind == "U" else ~np.isfinite(values)
    return (np.where(blank, np.array(None), values) if blank.any() else values).tolist()


def _feature(fields: QgsFields, geometry: QgsGeometry, values: Sequence[Any]) -> QgsFeature:
    feature = QgsFeature(fields)
    feature.setGeometry(geometry)
    feature.setAttributes(list(values))
    return feature
