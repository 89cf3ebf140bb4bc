"""Keeps a layer's style in its GeoPackage.

QGIS's own call for this can open a dialog, which a worker thread must not.
"""

from __future__ import annotations

from qgis.core import QgsMapLayer, QgsReadWriteContext, QgsVectorLayer
from qgis.PyQt.QtXml import QDomDocument

from ....core.files import unwritable
from ..gdal_calls import gdal_options
from ..run import Run
from ..writing.outputs import Output
from .fields import present_fields
from .style_table import store_style
from .vectors import style_vector

_PARTS = (
    QgsMapLayer.StyleCategory.Symbology
    | QgsMapLayer.StyleCategory.Labeling
    | QgsMapLayer.StyleCategory.Fields
    | QgsMapLayer.StyleCategory.Forms
    | QgsMapLayer.StyleCategory.AttributeTable
)


def store_styles(run: Run) -> None:
    """The last step of a run, while its layers are still drafts."""
    for output in run.destinations.outputs.values():
        if not (output.is_geopackage and output.drafted_files()):
            continue
        run.monitor.check()
        style = _style_of(run, output)
        # A draft need not survive a power cut, and waiting for the disk would take longer than all else.
        with gdal_options({"OGR_SQLITE_SYNCHRONOUS": "OFF"}):
            cause = store_style(output.draft(), style, output.writer)
        if cause:
            # Only a lack of room lets this fail, and the draft may then be left in the middle of a change.
            output.discard_draft()
            raise unwritable(output.file, OSError(cause))


def _style_of(run: Run, output: Output) -> str:
    options = QgsVectorLayer.LayerOptions(run.context.transformContext(), False)
    # Otherwise QGIS may ask the user for the CRS of a layer without one.
    options.skipCrsValidation = True
    layer = QgsVectorLayer(str(output.draft()), "", "ogr", options)
    present_fields(layer, run.aliases[output.name])
    style_vector(layer, run.tallies.get(output.name))
    document = QDomDocument()
    layer.exportNamedStyle(document, QgsReadWriteContext(), _PARTS)
    # QGIS would keep the connection that read the features, and Windows moves no open file.
    layer.reload()
    return document.toString(-1)
