"""Layers of the project whose file a run has replaced. QGIS would go on showing the old one."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from qgis.core import QgsDataProvider, QgsMapLayer, QgsProject, QgsRasterLayer

from ....core.formats.files import is_among


def layers_of(destination: str, project: QgsProject) -> Iterator[QgsMapLayer]:
    path = _file_in(destination)
    for layer in project.mapLayers().values():
        if _file_in(layer.source()).name == path.name and is_among(path, [_file_in(layer.source())]):
            yield layer


def reopen(layer: QgsMapLayer) -> None:
    """In the main thread only. A layer that is being edited keeps its edits, and its old file."""
    if layer.isEditable():
        return
    # This closes the connections that QGIS shares among the layers of a file, which a new source would take over.
    layer.reload()
    source = layer.source()
    if isinstance(layer, QgsRasterLayer):
        # On closing, the old raster has just left its statistics beside the new one.
        Path(f"{source}.aux.xml").unlink(missing_ok=True)
    layer.setDataSource(source, layer.name(), layer.providerType(), QgsDataProvider.ProviderOptions())
    layer.triggerRepaint()


def _file_in(source: str) -> Path:
    return Path(source.partition("|")[0])
