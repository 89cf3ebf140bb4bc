"""Keeps a layer's style in its GeoPackage, in the table where QGIS looks for it.

QGIS's own call for this can open a dialog, which a worker thread must not.
"""

from __future__ import annotations

from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr
from qgis.core import QgsMapLayer, QgsProviderRegistry, QgsReadWriteContext, QgsVectorLayer
from qgis.PyQt.QtXml import QDomDocument

from ..gdal_calls import QuietGdal, gdal_options
from ..run import Run
from .fields import present_fields
from .vectors import style_vector

_TABLE, _STYLE_NAME = "layer_styles", "FW Species"
_COLUMNS = {
    **dict.fromkeys(("f_table_catalog", "f_table_schema", "f_table_name", "f_geometry_column"), ogr.OFTString),
    **dict.fromkeys(("styleName", "styleQML", "styleSLD"), ogr.OFTString),
    "useAsDefault": ogr.OFTInteger,
    **dict.fromkeys(("description", "owner", "ui"), ogr.OFTString),
    "update_time": ogr.OFTDateTime,
}
_PARTS = (
    QgsMapLayer.StyleCategory.Symbology
    | QgsMapLayer.StyleCategory.Labeling
    | QgsMapLayer.StyleCategory.Fields
    | QgsMapLayer.StyleCategory.Forms
    | QgsMapLayer.StyleCategory.AttributeTable
)


def store_styles(run: Run) -> None:
    """The last step of a run, while new files are still drafts. A result is not given up for the sake of its style."""
    for output, source in run.new_layers.items():
        parts = QgsProviderRegistry.instance().decodeUri("ogr", source)
        path = Path(parts["path"])
        if path.suffix.lower() != ".gpkg" or not path.is_file():
            continue
        run.monitor.check()
        style = _style_of(run, output)
        # A draft need not survive a power cut, and waiting for the disk would take longer than all else.
        with gdal_options({"OGR_SQLITE_SYNCHRONOUS": "OFF"} if run.replaced_file(output) else {}):
            cause = _store(path, parts.get("layerName"), style)
        if cause:
            run.monitor.warn(
                f"The style could not be stored in {run.results[output]} ({cause}). "
                "Save it from the layer's properties, or close the file in other programs and run again."
            )


def _style_of(run: Run, output: str) -> str:
    options = QgsVectorLayer.LayerOptions(run.context.transformContext(), False)
    # Otherwise QGIS may ask the user for the CRS of a layer without one.
    options.skipCrsValidation = True
    layer = QgsVectorLayer(run.new_layers[output], "", "ogr", options)
    present_fields(layer, run.aliases[output])
    style_vector(layer, run.tallies.get(output))
    document = QDomDocument()
    layer.exportNamedStyle(document, QgsReadWriteContext(), _PARTS)
    # QGIS would keep the connection that read the features, and Windows moves no open file.
    layer.reload()
    return document.toString(-1)


def _store(path: Path, name: str | None, style: str) -> str:
    """Gives the cause of a failure, after which the file is as it was."""
    gdal.ErrorReset()
    with QuietGdal():
        try:
            if _commit_style(path, name, style):
                return ""
            cause = gdal.GetLastErrorMsg()
        except RuntimeError as error:
            cause = str(error)
    return cause.rpartition(":")[2].strip() or f"its table {_TABLE} does not take it"


def _commit_style(path: Path, name: str | None, style: str) -> bool:
    """Closing the file undoes a transaction that is still open."""
    dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_UPDATE, ["GPKG"])
    if dataset is None or dataset.StartTransaction() != ogr.OGRERR_NONE:
        return False
    table = dataset.GetLayerByName(name) if name else dataset.GetLayer(0)
    styles = _styles_table(dataset)
    if table is None or styles is None or not _replace_style(styles, table, style):
        return False
    return bool(dataset.CommitTransaction() == ogr.OGRERR_NONE)


def _styles_table(dataset: Any) -> Any:
    table = dataset.GetLayerByName(_TABLE)
    if table is not None:
        return table
    table = dataset.CreateLayer(_TABLE, None, ogr.wkbNone, ["FID=id"])
    for name, kind in _COLUMNS.items() if table is not None else ():
        column = ogr.FieldDefn(name, kind)
        if name == "useAsDefault":
            column.SetSubType(ogr.OFSTBoolean)
        table.CreateField(column)
    return table


def _replace_style(styles: Any, table: Any, style: str) -> bool:
    """Only our own earlier one goes. A default that the user has saved for this table stays the default."""
    if any(styles.FindFieldIndex(name, True) < 0 for name in _COLUMNS):
        return False
    earlier = [row for row in styles if row["f_table_name"] == table.GetName()]
    ours = [row.GetFID() for row in earlier if row["styleName"] == _STYLE_NAME]
    values = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": table.GetName(),
        "f_geometry_column": table.GetGeometryColumn(),
        "styleName": _STYLE_NAME,
        "styleQML": style,
        "useAsDefault": int(not any(row["useAsDefault"] for row in earlier if row.GetFID() not in ours)),
        "update_time": datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ"),
    }
    row = ogr.Feature(styles.GetLayerDefn())
    for name, value in values.items():
        row.SetField(name, value)
    outcomes = [*map(styles.DeleteFeature, ours), styles.CreateFeature(row)]
    return all(outcome == ogr.OGRERR_NONE for outcome in outcomes)
