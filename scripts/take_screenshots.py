"""Follows the tutorial inside QGIS, and saves what the window shows. `scripts/screenshots` starts it."""

import os
import subprocess
import time
import traceback
from pathlib import Path

import qgis.utils
from PIL import Image
from qgis.core import QgsProcessingOutputLayerDefinition, QgsProject
from qgis.PyQt.QtCore import QCoreApplication, Qt, QTimer
from qgis.PyQt.QtWidgets import QDockWidget, QLineEdit, QToolBar, QWidget

PICTURES = Path(os.environ["PICTURES"])


def wait(seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        QCoreApplication.processEvents()
        time.sleep(0.02)


def save(widget: QWidget, name: str) -> None:
    wait(3)
    # A palette makes the file a third of the size.

    widget.grab().save(str(PICTURES / name))
    Image.open(PICTURES / name).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
        PICTURES / name, optimize=True
    )


def arrange_window() -> QWidget:
    window = qgis.utils.iface.mainWindow()
    window.resize(1280, 720)
    docks = {dock.objectName(): dock for dock in window.findChildren(QDockWidget)}
    for name, dock in docks.items():
        dock.setVisible(name in ("Layers", "ProcessingToolbox"))
    for bar in window.findChildren(QToolBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
        bar.setVisible(bar.objectName() in ("mFileToolBar", "mMapNavToolBar", "mAttributesToolBar"))
    window.resizeDocks([docks["Layers"], docks["ProcessingToolbox"]], [280, 300], Qt.Orientation.Horizontal)
    docks["ProcessingToolbox"].findChild(QLineEdit).setText("FW Species")
    return window


def follow_tutorial() -> None:
    for name in ("processing", "fw_species"):
        if name not in qgis.utils.plugins:
            qgis.utils.loadPlugin(name)
            qgis.utils.startPlugin(name)
    import processing

    from fw_species.fw_species_plugin.plugin import MODELS

    window, project = arrange_window(), QgsProject.instance()
    forest = {"SIZE": 75, "SPECIES": [0, 2], "PULSE_DENSITY": 6, "OUTPUT": "forest.las", "TALLIES": "tallies.csv"}
    processing.run("fwspecies:simulateforest", forest)
    grid = {"TYPE": 2, "EXTENT": "500000,500075,5400000,5400075", "HSPACING": 37.5, "VSPACING": 37.5}
    processing.run("native:creategrid", grid | {"CRS": "EPSG:32633", "OUTPUT": "stands.gpkg"})
    outputs = {"OUTPUT": "trees.gpkg", "STAND_SUMMARY": "summary.gpkg"}
    parameters = {"INPUT": "forest.las", "REFERENCE": "tallies.csv", "STANDS": "stands.gpkg", "PLAN": "plan.pdf"}
    loaded = {name: QgsProcessingOutputLayerDefinition(file, project) for name, file in outputs.items()}
    dialog = processing.createAlgorithmDialog("fwspecies:mapspecies", parameters | loaded)
    dialog.resize(960, 900)
    dialog.show()
    save(dialog, "dialog.png")
    dialog.close()
    processing.runAndLoadResults("fwspecies:mapspecies", parameters | outputs)
    wait(1)
    qgis.utils.iface.zoomFull()
    qgis.utils.iface.layerTreeView().expandAllNodes()
    save(window, "map.png")
    page = ["-f", "4", "-l", "4", "-r", "90", "-H", "800", "-singlefile"]
    subprocess.run(["pdftoppm", "-png", *page, "plan.pdf", str(PICTURES / "stand")], check=True)
    modeler = qgis.utils.plugins["fw_species"].open_model(MODELS / "tallies_to_plan.model3")
    modeler.resize(1280, 700)
    save(modeler, "modeler.png")


def main() -> None:
    try:
        follow_tutorial()
    except Exception:
        traceback.print_exc(file=open(2, "w", closefd=False))  # noqa: SIM115
        os._exit(1)
    # QGIS would ask whether to save the project.
    os._exit(0)


QTimer.singleShot(1500, main)
