"""From an output as the user names it to what would really be written."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsVectorFileWriter,
    QgsVectorLayer,
)

from ....core.errors import FileError
from .. import compat
from ..locations import Location, locate, split_provider
from ..reading.inputs import table_behind
from .outputs import Kind, Output

if TYPE_CHECKING:
    from ..run import Run

_SQLITE_SUFFIXES = (".gpkg", ".sqlite", ".sqlite3", ".db", ".spatialite")


def resolve_output(run: Run, name: str) -> Output | None:
    """None if the output is skipped or temporary."""
    text = run.text(name)
    if text in ("", "TEMPORARY_OUTPUT"):
        return None
    parameter = run.algorithm.parameterDefinition(name)
    writer = f"{run.algorithm.name()} {name}"
    if parameter.type() != "sink":
        path = Path(text)
        if path.name and not path.suffix:
            path = path.with_suffix(f".{parameter.defaultFileExtension()}")
        return Output(name, writer, Kind.FILE, Location(path))

    provider, address = split_provider(text)
    given = run.parameters[name]
    is_definition = isinstance(given, QgsProcessingOutputLayerDefinition)
    if is_definition and given.useRemapping():
        return _appended(Output(name, writer, Kind.APPENDED, Location(), provider or "ogr", address, is_layer=True))
    location = locate(provider, address)
    if location is None:
        return None
    output = Output(name, writer, Kind.SERVER_TABLE, location, provider, address, is_layer=True)
    if not location.file:
        return output
    table = location.table or (given.createOptions.get("layerName", "") if is_definition else "")
    return _in_file(output, location.file, table)


def existing_layer(output: Output) -> QgsVectorLayer:
    """The one that features are appended to."""
    address = output.address
    if output.provider == "ogr" and output.location.table:
        address = f"{output.file}|layername={output.location.table}"
    options = QgsVectorLayer.LayerOptions(False)
    options.skipCrsValidation = True
    return QgsVectorLayer(address, output.name, output.provider, options)


def _appended(output: Output) -> Output:
    output.location = locate(output.provider, output.address) or Location(database=output.provider)
    layer = existing_layer(output)
    if not layer.isValid():
        raise FileError(str(output.location), "is no layer that can be appended to", "choose an existing layer")
    return replace(output, location=table_behind(layer) or output.location)


def _in_file(output: Output, path: Path, table: str) -> Output:
    suffix = path.suffix.lower()
    if table and (suffix in _SQLITE_SUFFIXES or output.provider == "spatialite"):
        return replace(output, kind=Kind.TABLE, location=Location(path, table))
    if path.is_dir():
        raise FileError(path, "is a folder", "give the output a file name")
    if not suffix or not QgsVectorFileWriter.driverForExtension(suffix):
        # QGIS does the same with a name whose format it does not know.
        path = path.with_name(f"{path.name}.gpkg")
    if path.suffix.lower() == ".gpkg":
        return replace(output, kind=Kind.TABLE, location=Location(path, table or path.stem), is_named_by_file=not table)
    # GDAL gives the parts of a shapefile suffixes in lower case.
    if suffix == ".shp":
        path = path.with_suffix(suffix)
    return replace(output, kind=Kind.FILE, location=Location(path.with_name(_written_name(path))), address=path.name)


def _written_name(path: Path) -> str:
    """By a trial with an empty layer, which also shows at once whether the format takes fields."""
    fields = QgsFields()
    for name, kind in (("tree_id", int), ("height", float)):
        fields.append(compat.new_field(name, kind))
    name = path.name
    crs = QgsCoordinateReferenceSystem("EPSG:4326")
    with tempfile.TemporaryDirectory() as folder:
        trial = str(Path(folder, name))
        try:
            written = QgsProcessingUtils.createFeatureSink(trial, QgsProcessingContext(), fields, compat.POINT, crs)[1]
        except QgsProcessingException as error:
            cause = " ".join(str(error).partition(f"{name}: ")[2].replace(folder, str(path.parent)).split())
            raise FileError(path, f"cannot hold a table with fields ({cause})", "save it as GeoPackage") from None
    return Path(written).name
