"""The object that QGIS keeps while the plugin is enabled."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProcessingModelAlgorithm

from .provider import FwSpeciesProvider

CHAIN_MODEL = Path(__file__).parent / "models" / "waveforms_to_species.model3"
_MENU = "FW Species"


class FwSpeciesPlugin:
    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: FwSpeciesProvider | None = None
        self._action: Any = None
        self._modeler: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = FwSpeciesProvider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        from qgis.PyQt.QtWidgets import QAction

        self.initProcessing()
        self._action = QAction("Open the Chain in the Graphical Modeler", self._iface.mainWindow())
        self._action.triggered.connect(self.open_chain)
        self._iface.addPluginToMenu(_MENU, self._action)

    def unload(self) -> None:
        if self._action:
            self._iface.removePluginMenu(_MENU, self._action)
        if self._provider:
            QgsApplication.processingRegistry().removeProvider(self._provider)
        self._provider = self._action = None

    def open_chain(self) -> Any:
        from processing.modeler.ModelerDialog import ModelerDialog

        model = QgsProcessingModelAlgorithm()
        model.fromFile(str(CHAIN_MODEL))
        self._modeler = ModelerDialog.create(model)
        self._modeler.show()
        return self._modeler
