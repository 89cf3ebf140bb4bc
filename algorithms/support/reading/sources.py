"""Opens a vector input through QGIS, which passes over what it cannot read without a word."""

from __future__ import annotations

from qgis.core import QgsProcessingFeatureSource

from ....core.errors import FileError
from ....core.tables.quotes import check_quotes
from ....core.tables.sheets import TEXT_TABLES
from ....core.text import listed
from ..containers import is_database, read_database
from ..locations import locate
from ..run import Run
from .inputs import layer_of


def open_source(run: Run, name: str) -> QgsProcessingFeatureSource:
    source = run.value("Source", name)
    if source is None:
        raise FileError(run.text(name), "is not a layer that QGIS can open", "choose a vector layer")
    layer = layer_of(run, name)
    location = None if layer is None else locate(layer.providerType(), layer.source())
    if layer is None or not (location and location.file and location.file.is_file()):
        return source
    is_text = layer.providerType() == "delimitedtext" or location.file.suffix.lower() in TEXT_TABLES
    if is_text and "quote=" not in layer.source():
        check_quotes(location.file, run.monitor)
    elif "|" not in layer.source() and layer.providerType() == "ogr" and is_database(location.file):
        layers = read_database(location.file).layers
        if len(layers) > 1:
            run.notes.warn(
                f"{location.file.name} holds the layers {listed(layers)}, and {name} names none, so {layers[0]} is "
                f'read. Choose another as in {name}="{location.file.name}|layername={layers[-1]}".',
                code="one_of_several_layers",
            )
    return source
