"""The table of a GeoPackage in which QGIS looks for its layers' styles."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr

from ..containers import STYLE_NAME, STYLE_TABLE
from ..gdal_calls import QuietGdal
from ..locations import same_name

_COLUMNS = {
    **dict.fromkeys(("f_table_catalog", "f_table_schema", "f_table_name", "f_geometry_column"), ogr.OFTString),
    **dict.fromkeys(("styleName", "styleQML", "styleSLD"), ogr.OFTString),
    "useAsDefault": ogr.OFTInteger,
    **dict.fromkeys(("description", "owner", "ui"), ogr.OFTString),
    "update_time": ogr.OFTDateTime,
}


def store_style(draft: Path, style: str, writer: str) -> str:
    """For the one layer of a draft. Gives the cause of a failure."""
    return _cause_of_failure(partial(_commit_style, draft, style, writer))


def copy_style(draft: Any, dataset: Any, table: str) -> str:
    """From the open draft to its `table` in another file. Gives the cause of a failure."""
    styles = draft.GetLayerByName(STYLE_TABLE)
    row = None if styles is None else styles.GetNextFeature()
    if row is None:
        return ""
    layer = dataset.GetLayerByName(table)
    return _cause_of_failure(partial(_replace_style, dataset, layer, row["styleQML"], row["description"]))


def _cause_of_failure(store: Callable[[], bool]) -> str:
    gdal.ErrorReset()
    with QuietGdal():
        try:
            if store():
                return ""
            cause = gdal.GetLastErrorMsg()
        except RuntimeError as error:
            cause = str(error)
    return cause.rpartition(":")[2].strip() or f"its table {STYLE_TABLE} does not take it"


def _commit_style(path: Path, style: str, writer: str) -> bool:
    """Closing the file undoes a transaction that is still open."""
    dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_UPDATE, ["GPKG"])
    if dataset is None or dataset.StartTransaction() != ogr.OGRERR_NONE:
        return False
    if not _replace_style(dataset, dataset.GetLayer(0), style, writer):
        return False
    return bool(dataset.CommitTransaction() == ogr.OGRERR_NONE)


def _styles_table(dataset: Any) -> Any:
    table = dataset.GetLayerByName(STYLE_TABLE)
    if table is not None:
        return table
    table = dataset.CreateLayer(STYLE_TABLE, None, ogr.wkbNone, ["FID=id"])
    for name, kind in _COLUMNS.items() if table is not None else ():
        column = ogr.FieldDefn(name, kind)
        if name == "useAsDefault":
            column.SetSubType(ogr.OFSTBoolean)
        table.CreateField(column)
    return table


def _replace_style(dataset: Any, table: Any, style: str, writer: str) -> bool:
    """Only our own earlier one goes. A default that the user has saved for this table stays the default."""
    styles = _styles_table(dataset)
    if styles is None or any(styles.FindFieldIndex(name, True) < 0 for name in _COLUMNS):
        return False
    earlier = [row for row in styles if same_name(row["f_table_name"] or "", table.GetName())]
    ours = [row.GetFID() for row in earlier if row["styleName"] == STYLE_NAME]
    values = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": table.GetName(),
        "f_geometry_column": table.GetGeometryColumn(),
        "styleName": STYLE_NAME,
        "styleQML": style,
        "useAsDefault": int(not any(row["useAsDefault"] for row in earlier if row.GetFID() not in ours)),
        "description": writer,
        "update_time": datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ"),
    }
    row = ogr.Feature(styles.GetLayerDefn())
    for name, value in values.items():
        row.SetField(name, value)
    if styles.CreateFeature(row) != ogr.OGRERR_NONE:
        return False
    return all(styles.DeleteFeature(key) == ogr.OGRERR_NONE for key in ours)
