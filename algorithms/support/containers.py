"""What a file holds that can have several layers: a GeoPackage, an SQLite database, a workbook, GML or KML."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from osgeo import gdal

from ...core.errors import FileError
from .gdal_calls import QuietGdal, query_rows
from .locations import same_name

STYLE_TABLE, STYLE_NAME = "layer_styles", "FW Species"

_SQLITE_SIGNATURE = b"SQLite format 3\0"
_BOOKKEEPING = ("gpkg_", "rtree_", "sqlite_")
_BOOKKEEPING_TABLES = (STYLE_TABLE, "geometry_columns", "spatial_ref_sys")


@dataclass(frozen=True)
class Database:
    """The contents of a GeoPackage or another SQLite file.

    `layers` are its vector layers and plain tables, in the order in which QGIS takes them. `tables` has all else too,
    such as rasters and saved projects. `views` holds the query of each view. `written_by` names the output that
    wrote each of this plugin's own tables, and is empty text for those of release 0.3.0.
    """

    layers: list[str]
    tables: list[str]
    views: dict[str, str]
    written_by: dict[str, str] = field(default_factory=dict)
    has_users_styles: bool = False

    def spelling_of(self, table: str) -> str:
        """As the file spells it; empty if it has no such table."""
        return next((name for name in (*self.tables, *self.views) if same_name(name, table)), "")

    def tables_besides(self, table: str) -> list[str]:
        return [name for name in (*self.tables, *self.views) if not same_name(name, table)]


def is_database(path: Path) -> bool:
    with suppress(OSError, ValueError), path.open("rb") as file:
        return file.read(len(_SQLITE_SIGNATURE)) == _SQLITE_SIGNATURE
    return False


def read_database(path: Path) -> Database:
    gdal.ErrorReset()
    with QuietGdal():
        database = _read_database(path)
        if database:
            return database
    cause = gdal.GetLastErrorMsg().rpartition(": ")[2] or "GDAL does not know its kind"
    raise FileError(path, f"is a database that cannot be read ({cause})", "close it elsewhere, or choose another file")


def layer_names(path: Path) -> list[str]:
    """Of any vector file; none if GDAL cannot open it."""
    # Otherwise GDAL leaves a file of its own beside a GML file.
    options = ["WRITE_GFS=NO"] if path.suffix.lower() == ".gml" else []
    with QuietGdal():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR, open_options=options)
        if dataset is not None:
            return _layer_names(dataset)
    return []


def _read_database(path: Path) -> Database | None:
    # GDAL opens a GeoPackage that has no layer only for writing, or as a plain database.
    dataset = _open(path, "GPKG") or _open(path, "SQLite")
    if dataset is None:
        return None
    entries = query_rows(dataset, "SELECT name, type, sql FROM sqlite_master WHERE type IN ('table', 'view')")
    if entries is None:
        return None
    tables = [name for name, kind, _ in entries if kind == "table" and not _is_bookkeeping(name)]
    views = {name: query for name, kind, query in entries if kind == "view" and not _is_bookkeeping(name)}
    layers = [name for name in _layer_names(dataset) if not _is_bookkeeping(name)]
    if not any(name == STYLE_TABLE for name, _, _ in entries):
        return Database(layers, tables, views)
    styles = query_rows(dataset, "SELECT f_table_name, styleName, description FROM layer_styles") or []
    written_by = {table: writer or "" for table, style, writer in styles if style == STYLE_NAME}
    has_users_styles = any(style != STYLE_NAME for _, style, _ in styles)
    return Database(layers, tables, views, written_by, has_users_styles)


def _open(path: Path, driver: str) -> Any:
    with suppress(RuntimeError):
        return gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_RASTER | gdal.OF_READONLY, [driver])
    return None


def _layer_names(dataset: Any) -> list[str]:
    return [dataset.GetLayer(place).GetName() for place in range(dataset.GetLayerCount())]


def _is_bookkeeping(table: str) -> bool:
    return table.startswith(_BOOKKEEPING) or table in _BOOKKEEPING_TABLES
