"""A table of a GeoPackage, read in blocks straight from its file."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, ogr
from qgis.core import QgsField, QgsProviderRegistry, QgsVectorLayer, QgsWkbTypes

from ....core.errors import FileError
from ....core.monitor import Monitor
from .. import compat
from ..bridge import Bridge, BridgeError, literal, open_bridge, quoted
from ..gdal_calls import QuietGdal, query_rows

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 400_000, 20_000


@dataclass(frozen=True)
class StoredTable:
    """`key` and `shape` name its columns; the latter is empty if it has no shapes."""

    path: Path
    name: str
    key: str
    shape: str
    monitor: Monitor

    @property
    def origin(self) -> str:
        """For a query on a bridge that it is attached to."""
        return f"source.{quoted(self.name)} AS own"

    def column(self, name: str) -> str:
        return f"own.{quoted(name)}"

    def attach(self, bridge: Bridge) -> None:
        bridge.attach(self.path, "source")

    @cached_property
    def keys(self) -> np.ndarray:
        """Ascending, which is the order in which QGIS gives the rows."""
        key, parts, rest = self.column(self.key), [np.empty(0, np.int64)], ""
        with self._bridge() as bridge:
            while True:
                self.monitor.check()
                found = bridge.query([key], f"{self.origin} {rest} ORDER BY {key} LIMIT {_ROWS_AT_ONCE}")
                parts.append(np.array(found, np.int64).ravel())
                if len(parts[-1]) < _ROWS_AT_ONCE:
                    return np.concatenate(parts)
                rest = f"WHERE {key} > {parts[-1][-1]}"

    @cached_property
    def has_other_shapes(self) -> bool:
        """Than it declares, which the standard forbids and GDAL allows."""
        key = self.column(self.key)
        with self._bridge() as bridge:
            declarations = dict(bridge.query(["table_name", "geometry_type_name"], "source.gpkg_geometry_columns"))
            declared = declarations.get(self.name, "GEOMETRY").upper()
            is_other = f"ST_GeometryType({self.column(self.shape)}) <> {literal(declared)}"
            for first in range(0, len(self.keys), _ROWS_AT_ONCE):
                self.monitor.check()
                keys = self.keys[first : first + _ROWS_AT_ONCE]
                in_block = f"{key} BETWEEN {keys[0]} AND {keys[-1]}"
                if bridge.query([key], f"{self.origin} WHERE {in_block} AND {is_other} LIMIT 1"):
                    return True
        return False

    def distinct(self, name: str) -> set[str]:
        """The different texts in a column."""
        texts = set()
        with self._bridge() as bridge:
            for first in range(0, len(self.keys), _ROWS_AT_ONCE):
                self.monitor.check()
                keys = self.keys[first : first + _ROWS_AT_ONCE]
                in_block = f"{self.column(self.key)} BETWEEN {keys[0]} AND {keys[-1]}"
                found = bridge.query([self.column(name)], f"{self.origin} WHERE {in_block} GROUP BY 1")
                texts |= {value for (value,) in found if isinstance(value, str)}
        return texts

    def numbers(self, fields: Sequence[QgsField], monitor: Monitor) -> Generator[np.ndarray, None, None]:
        """Blocks of rows of numeric fields, with NaN for NULL."""
        # Any column of SQLite can hold text, which GDAL converts in this way.
        values = [
            f"CAST({self.column(field.name())} AS {'INTEGER' if kind_of(field) is int else 'REAL'})" for field in fields
        ]
        key, size = self.column(self.key), min(_VALUES_AT_ONCE // len(fields), _ROWS_AT_ONCE)
        with self._bridge() as bridge:
            for first in range(0, len(self.keys), size):
                monitor.advance(first / len(self.keys))
                keys = self.keys[first : first + size]
                bridge.fetch(values, f"{self.origin} WHERE {key} BETWEEN {keys[0]} AND {keys[-1]} ORDER BY {key}")
                block = bridge.numbers()
                if len(block) != len(keys):
                    raise FileError(self.path, "was changed while it was read", "finish editing it, and run again")
                yield block

    @contextmanager
    def _bridge(self) -> Iterator[Bridge]:
        try:
            with open_bridge() as bridge:
                self.attach(bridge)
                yield bridge
        except BridgeError as error:
            remedy = "close it in other programs, free disk space, or export the layer again"
            raise FileError(self.path, f"could not be read ({error})", remedy) from None


def kind_of(field: QgsField) -> type | None:
    """Which of int, float and str it holds; None for dates, lists and the like."""
    for kind in (float, str):
        if field.type() == compat.new_field("", kind).type():
            return kind
    return int if field.isNumeric() else None


def stored_table(layer: QgsVectorLayer, monitor: Monitor) -> StoredTable | None:
    """None unless the layer is one plain table of a GeoPackage on a disk."""
    if layer.providerType() != "ogr" or layer.dataProvider().storageType() != "GPKG":
        return None
    parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    path = Path(parts["path"])
    if {name for name, value in parts.items() if value} - {"path", "layerName"}:
        return None
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return None
    with QuietGdal():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_READONLY, ["GPKG"])
        table = _plain_table(dataset, parts.get("layerName")) if dataset else None
        if table is not None and _is_shown_as_it_is(table, layer):
            return StoredTable(path, table.GetName(), table.GetFIDColumn(), table.GetGeometryColumn(), monitor)
    return None


def _plain_table(dataset: Any, name: str | None) -> Any:
    """A view has no order of its own, and databases of two encodings cannot be attached to each other."""
    # The table of styles, which our own files have, comes after the layers.
    styles = int(dataset.GetLayerByName("layer_styles") is not None)
    if not name and dataset.GetLayerCount() - styles != 1:
        return None
    table = dataset.GetLayerByName(name) if name else dataset.GetLayer(0)
    if table is None or not table.GetFIDColumn():
        return None
    query = "SELECT name FROM sqlite_master, pragma_encoding WHERE type = 'table' AND encoding = 'UTF-8'"
    names = [name for (name,) in query_rows(dataset, query) or []]
    return table if table.GetName() in names else None


def _is_shown_as_it_is(table: Any, layer: QgsVectorLayer) -> bool:
    kind = table.GetGeomType()
    stored = (ogr.GT_Flatten(kind), bool(ogr.GT_HasZ(kind)), bool(ogr.GT_HasM(kind)))
    shape = layer.wkbType()
    shown = (int(QgsWkbTypes.flatType(shape)), QgsWkbTypes.hasZ(shape), QgsWkbTypes.hasM(shape))
    names = [table.GetFIDColumn(), *(field.GetName() for field in table.schema)]
    return stored == shown and names == layer.fields().names()
