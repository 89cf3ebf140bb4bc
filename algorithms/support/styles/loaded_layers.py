"""Layers of the project whose file a run has replaced. QGIS would go on showing the old one."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from qgis.core import QgsDataProvider, QgsMapLayer, QgsProject, QgsRasterLayer

from ....core.files import is_among
from ..locations import locate, same_name
from ..reading.inputs import table_behind


def layers_of(destination: str, project: QgsProject) -> Iterator[QgsMapLayer]:
    """Those of this very table, since the others of its file keep their styles."""
    written = locate("", destination)
    if not (written and written.file):
        return
    for layer in project.mapLayers().values():
        file = Path(layer.source().partition("|")[0])
        if file.name != written.file.name or not is_among(written.file, [file]):
            continue
        shown = table_behind(layer) if written.table else None
        if not shown or same_name(shown.table, written.table):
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
