"""The tables of a Python user: the path of a CSV, workbook or GeoJSON file, a dict of columns, or a DataFrame."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Union

import numpy as np

from ..crs import WGS84, Crs, as_crs
from ..errors import DamagedFileError, FileError, FwSpeciesError
from ..files import read_start
from ..geometry import Rings, centroid
from ..monitor import Monitor
from ..notes import Notes
from ..projection import Projection, in_metres
from .sheet_table import SheetTable, open_workbook
from .sheets import TEXT_TABLES, Sheet, read_text_sheet
from .table import Table
from .workbooks import WORKBOOKS, read_workbook

TableSource = Union[Table, Path, str, Mapping[str, Any], Any]
"""Also a DataFrame, a GeoDataFrame, or anything else with a `__geo_interface__`."""

_GEOJSON_SUFFIXES = (".geojson", ".json")
_NO_VALUES = ("nan", "<NA>", "NaT", "None")


def as_table(source: TableSource, monitor: Monitor, projection: Projection | None = None) -> Table:
    if isinstance(source, Table):
        return source
    notes = Notes(monitor)
    if isinstance(source, (str, PathLike)):
        return _from_file(Path(source), notes, projection)
    if hasattr(source, "__geo_interface__"):
        return FeatureCollection("The table", source.__geo_interface__, getattr(source, "crs", None), notes, projection)
    if not hasattr(source, "keys"):
        kind = type(source).__name__
        raise FwSpeciesError(f"A {kind} is no table; give the path of a CSV, a dict of columns, or a DataFrame.")
    if isinstance(source, Mapping) and "features" in source and "type" in source:
        return FeatureCollection("The table", source, None, notes, projection)
    columns = {str(name): list(source[name]) for name in source}
    return SheetTable("The table", _as_sheet(columns), notes, projection)


class FeatureCollection(SheetTable):
    """Points or polygons in the form of GeoJSON. Without a library of shapes, none is mended."""

    has_shapes = True
    has_guessed_headings = False

    def __init__(
        self, name: str, collection: Mapping[str, Any], crs: Any, notes: Notes, projection: Projection | None
    ) -> None:
        features = collection["features"]
        rows = [feature.get("properties") or {} for feature in features]
        names = dict.fromkeys(name for row in rows for name in row)
        sheet = _as_sheet({name: [row.get(name) for row in rows] for name in names}, len(rows))
        super().__init__(name, sheet, notes, projection)
        self._shapes = [feature.get("geometry") or {} for feature in features]
        self.has_polygons = any("Polygon" in shape.get("type", "") for shape in self._shapes)
        stated = (collection.get("crs") or {}).get("properties", {}).get("name")
        self.crs = as_crs(stated if crs is None else crs)

    def centres(self) -> np.ndarray:
        centres = np.full((self.size, 6), np.nan)
        for row, shape in enumerate(self._shapes):
            rings = _rings_of(shape)
            if rings:
                corners = np.concatenate(rings)
                centres[row] = np.r_[centroid(rings), corners.min(axis=0), corners.max(axis=0)]
            elif shape.get("type") == "Point" and len(shape["coordinates"]):
                centres[row] = np.tile(shape["coordinates"][:2], 3)
        return centres

    def polygons(self, target: Crs, source: Crs | None = None, mended: bool = False) -> Iterator[Rings]:
        for shape in self._shapes:
            rings = _rings_of(shape)
            yield tuple(in_metres(ring, source or self.crs, target, self.projection, self.name) for ring in rings)


def _from_file(path: Path, notes: Notes, projection: Projection | None) -> Table:
    read_start(path, 1)
    if path.suffix.lower() in TEXT_TABLES:
        return SheetTable(str(path), read_text_sheet(path, notes), notes, projection)
    if path.suffix.lower() in WORKBOOKS:
        sheets = read_workbook(path, notes.check)
        return open_workbook(path, sheets, "", notes, lambda sheet: SheetTable(str(path), sheet, notes, projection))
    if path.suffix.lower() not in _GEOJSON_SUFFIXES:
        remedy = "save it as CSV, or open it with pandas or GeoPandas and give the DataFrame"
        raise FileError(path, "is no CSV, XLSX, ODS or GeoJSON file", remedy)
    try:
        collection = json.loads(path.read_bytes())
        # GeoJSON is in degrees unless it says otherwise.
        return FeatureCollection(str(path), collection, None if "crs" in collection else WGS84, notes, projection)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise DamagedFileError(path, "is not a GeoJSON collection of features") from None


def _as_sheet(columns: Mapping[str, Sequence[Any]], size: int | None = None) -> Sheet:
    """As text, so that a table means the same as the CSV that it could be saved as."""
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        raise FwSpeciesError(f"The table's columns have {min(lengths)} to {max(lengths)} rows; make them equally long.")
    size = max(lengths, default=0) if size is None else size
    texts = [[_as_text(value) for value in values] for values in columns.values()]
    rows = [[column[row] for column in texts] for row in range(size)]
    return Sheet(tuple(columns), rows, list(range(1, size + 1)))


def _as_text(value: object) -> str:
    text = str(value).strip()
    return "" if not isinstance(value, str) and text in _NO_VALUES else text


def _rings_of(shape: Mapping[str, Any]) -> Rings:
    kind = shape.get("type")
    polygons = [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"] if kind == "MultiPolygon" else []
    return tuple(np.array(ring, float)[:, :2] for polygon in polygons for ring in polygon if len(ring) > 3)
