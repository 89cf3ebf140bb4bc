"""Runs inside the QGIS desktop: picks inputs and maps twice onto the same files, as a user would.

What it sees goes to seen.json in the current folder, with a picture of the dialog.
"""

import json
import os
import time
import traceback
from pathlib import Path

import qgis.utils
from qgis.core import (
    QgsPointCloudLayer,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRenderContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QCoreApplication, QTimer
from qgis.PyQt.QtWidgets import QFileDialog, QTextEdit, QToolButton


def run_dialog(dialog):
    dialog.setResults({})
    dialog.runButton().click()
    deadline = time.monotonic() + 120
    while not (dialog.results() and dialog.runButton().isEnabled()) and time.monotonic() < deadline:
        QCoreApplication.processEvents()
        time.sleep(0.02)
    return dialog.results()


def styled_layers(project):
    """A QGIS with PDAL loads the segmented points as well, in its own style."""
    return [layer for layer in project.mapLayers().values() if not isinstance(layer, QgsPointCloudLayer)]


def shown(layer):
    if not isinstance(layer, QgsVectorLayer):
        ramp = layer.renderer().shader().rasterShaderFunction().colorRampItemList()
        return {"width": layer.extent().width(), "top_of_legend": ramp[-1].value}
    renderer, context = layer.renderer().clone(), QgsRenderContext()
    renderer.startRender(context, layer.fields())
    colours = {}
    for tree in layer.getFeatures():
        context.expressionContext().setFeature(tree)
        colours[round(tree["height"])] = [symbol.color().name() for symbol in renderer.symbolsForFeature(tree, context)]
    renderer.stopRender(context)
    return {"count": layer.featureCount(), "colours": colours, "alias": layer.fields().field("tree_id").alias()}


def use_qgis():
    for name in ("processing", "fw_species"):
        if name not in qgis.utils.plugins:
            qgis.utils.loadPlugin(name)
            qgis.utils.startPlugin(name)
    import processing
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
    from processing.modeler.ModelerParametersDialog import ModelerParametersDialog

    from fw_species.fw_species_plugin.plugin import MODELS

    here, project, seen = Path.cwd(), QgsProject.instance(), {}
    files = {"CROWNS": "crowns.gpkg", "TOPS": "tops.shp", "CHM": "canopy.tif"}
    outputs = {name: QgsProcessingOutputLayerDefinition(str(here / file), project) for name, file in files.items()}
    dialog = processing.createAlgorithmDialog("fwspecies:segmentcrowns", outputs | {"INPUT": str(here / "low.las")})
    dialog.resize(900, 640)
    dialog.show()
    QCoreApplication.processEvents()
    dialog.grab().save("dialog.png")
    seen["first"] = run_dialog(dialog).get("TREE_COUNT")
    for layer in styled_layers(project):
        shown(layer)
    QFileDialog.getExistingDirectory = lambda *_: str(here / "tall tiles")
    dialog.findChild(QToolButton, "pick_folder").click()
    seen["second"] = run_dialog(dialog).get("TREE_COUNT")
    seen["layers"] = [[Path(layer.source().split("|")[0]).name, shown(layer)] for layer in styled_layers(project)]
    dialog.close()

    dialog = processing.createAlgorithmDialog("fwspecies:mapspecies", {"INPUT": str(here / "tall tiles")})
    dialog.show()
    seen["temporary"] = run_dialog(dialog).get("TREE_COUNT")
    seen["log"] = dialog.findChild(QTextEdit, "txtLog").toPlainText()

    batch = BatchAlgorithmDialog(dialog.algorithm().create(), qgis.utils.iface.mainWindow())
    seen["rows_in_batch"] = len(batch.findChildren(QToolButton, "pick_folder"))
    modeler = qgis.utils.plugins["fw_species"].open_model(MODELS / "waveforms_to_species.model3")
    step = modeler.model().childAlgorithm("segmentcrowns")
    form = ModelerParametersDialog(step.algorithm(), modeler.model(), step.childId())
    (source,) = form.createAlgorithm().parameterSources()["INPUT"]
    seen["source_in_model"] = source.outputChildId()
    return seen


def main():
    try:
        seen = use_qgis()
    except Exception:
        seen = {"error": traceback.format_exc()}
    Path("seen.json").write_text(json.dumps(seen))
    # QGIS would ask whether to save the project.
    os._exit(0)


QTimer.singleShot(500, main)
