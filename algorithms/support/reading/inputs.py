"""Every file and table that a run reads, including those that its inputs only point to."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from osgeo import gdal
from qgis.core import QgsMapLayer, QgsProcessingUtils, QgsProject, QgsVectorLayer, QgsVirtualLayerDefinition
from qgis.PyQt.QtCore import QUrl

from ....core.errors import FileError
from ....core.files import find_side_file
from ....core.formats.cloud_sets import cloud_files, waveform_files
from ....core.formats.image_files import images_in
from ..containers import is_database, read_database
from ..gdal_calls import QuietGdal
from ..locations import Location, locate

if TYPE_CHECKING:
    from ..run import Run

_LAYER_PARAMETERS = ("source", "vector", "raster")
_SAMPLE_FILES = (".wdp", ".wdz", ".wvs")


def input_locations(run: Run) -> Iterator[Location]:
    for parameter in run.algorithm.parameterDefinitions():
        name = parameter.name()
        if parameter.isDestination() or not run.is_set(name):
            continue
        if parameter.type() in _LAYER_PARAMETERS:
            yield from _of_layer_parameter(run, name)
        elif parameter.type() == "file":
            yield from map(Location, _of_file_parameter(run, name))
        elif name.startswith("CAMERA"):
            yield from map(Location, _of_camera(run.text(name)))


def layer_of(run: Run, name: str) -> QgsMapLayer | None:
    """The layer that QGIS gives for this parameter, be it loaded or not."""
    layer = run.input_layer(name)
    return QgsProcessingUtils.mapLayerFromString(run.text(name), run.context) if layer is None else layer


def table_behind(layer: QgsMapLayer) -> Location | None:
    """With the name of its table, also where the source leaves QGIS to take the first or counts them."""
    location = locate(layer.providerType(), layer.source())
    if not (location and location.file and isinstance(layer, QgsVectorLayer)):
        return location
    return _with_table(location, layer.source())


def _of_layer_parameter(run: Run, name: str) -> Iterator[Location]:
    layer = layer_of(run, name)
    if layer is not None:
        yield from _of_layer(layer, run.context.project(), set())
    elif path := run.file_behind(name):
        # We read some tables that QGIS cannot open.
        yield Location(path)


def _of_layer(layer: QgsMapLayer | None, project: QgsProject | None, seen: set[str]) -> Iterator[Location]:
    if layer is None or layer.id() in seen:
        return
    seen.add(layer.id())
    location = table_behind(layer)
    if location:
        yield location
        yield from _of_virtual_file(location)
    if not isinstance(layer, QgsVectorLayer):
        return
    for join in layer.vectorJoins():
        yield from _of_layer(join.joinLayer(), project, seen)
    if layer.providerType() == "virtual":
        yield from _of_virtual_layer(layer, project, seen)


def _of_virtual_layer(layer: QgsVectorLayer, project: QgsProject | None, seen: set[str]) -> Iterator[Location]:
    definition = QgsVirtualLayerDefinition.fromUrl(QUrl.fromEncoded(layer.source().encode()))
    for embedded in definition.sourceLayers():
        location = None if embedded.isReferenced() else locate(embedded.provider(), embedded.source())
        if location:
            yield _with_table(location, embedded.source())
    if project is not None:
        for dependency in layer.dependencies():
            yield from _of_layer(project.mapLayer(dependency.layerId()), project, seen)


def _of_virtual_file(location: Location) -> Iterator[Location]:
    """GDAL's virtual rasters and layers are lists of other files."""
    if not location.file or location.file.suffix.lower() != ".vrt":
        return
    files: list[str] = []
    with QuietGdal():
        dataset = gdal.OpenEx(str(location.file))
        files = dataset.GetFileList() if dataset else []
    for file in files[1:]:
        yield Location(Path(file), query=location.file.read_text("utf-8", "replace"))


def _with_table(location: Location, source: str) -> Location:
    if not location.file or not is_database(location.file):
        return location
    database = read_database(location.file)
    numbered = re.search(r"\|layerid=(\d+)", source)
    place = int(numbered[1]) if numbered else 0
    table = location.table
    if not table and not location.query and place < len(database.layers):
        table = database.layers[place]
    view_query = database.views.get(database.spelling_of(table), "")
    return replace(location, table=table, query=location.query or view_query)


def _of_file_parameter(run: Run, name: str) -> list[Path]:
    """What is wrong with an input is said by the step that reads it."""
    path = run.file_behind(name)
    if path is None or name == "WORK_FOLDER":
        return []
    files = [path]
    with suppress(FileError, OSError):
        if name == "IMAGES":
            files += _of_images(path)
        elif name.startswith(("INPUT", "WAVEFORMS")):
            files += _of_survey(path)
    return files


def _of_images(path: Path) -> list[Path]:
    if path.is_dir():
        return images_in(path)
    return [source.file for source in _of_virtual_file(Location(path)) if source.file]


def _of_survey(path: Path) -> list[Path]:
    files = waveform_files(path)
    samples = [find_side_file(file, suffix) for file in files for suffix in _SAMPLE_FILES]
    files += filter(None, samples)
    # These include a LAS file that is passed over for the PulseWaves file of its name.
    with suppress(FileError):
        files += cloud_files(path)
    return files


def _of_camera(text: str) -> list[Path]:
    from ....core.tools.photos.camera_text import camera_file

    path = camera_file(text)
    return [path] if path else []
