"""The object that QGIS keeps while the plugin is enabled."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from qgis.core import Qgis, QgsApplication, QgsProcessingModelAlgorithm

from ..algorithms.support.dependencies import Remedy, find_remedy
from .provider import FwSpeciesProvider

MODELS = Path(__file__).parent / "models"
_MENU = "FW Species"
# scikit-learn and threadpoolctl add these to the environment when a run first imports them, in its own thread.
# QGIS crashes if it reads the environment at that moment, as it does to draw the map, so they are set beforehand.
_VARIABLES_OF_LIBRARIES = {"KMP_DUPLICATE_LIB_OK": "True", "KMP_INIT_AT_FORK": "FALSE"}


class FwSpeciesPlugin:
    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: FwSpeciesProvider | None = None
        self._actions: list[Any] = []
        self._modeler: Any = None
        self._widgets: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            for name, value in _VARIABLES_OF_LIBRARIES.items():
                os.environ.setdefault(name, value)
            self._provider = FwSpeciesProvider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        from qgis.gui import QgsGui
        from qgis.PyQt.QtWidgets import QAction

        from ..algorithms.support.parameters.survey_widget import SurveyWidgetFactory

        self.initProcessing()
        self._widgets = SurveyWidgetFactory()
        QgsGui.processingGuiRegistry().addParameterWidgetFactory(self._widgets)
        for path in sorted(MODELS.glob("*.model3")):
            title = path.stem.replace("_", " ").title().replace(" To ", " to ")
            self._actions.append(QAction(f"Open {title} in the Graphical Modeler", self._iface.mainWindow()))
            self._actions[-1].triggered.connect(lambda _=False, path=path: self.open_model(path))
            self._iface.addPluginToMenu(_MENU, self._actions[-1])
        remedy = find_remedy()
        if remedy:
            self._offer(remedy)

    def unload(self) -> None:
        for action in self._actions:
            self._iface.removePluginMenu(_MENU, action)
        if self._provider:
            QgsApplication.processingRegistry().removeProvider(self._provider)
        if self._widgets:
            from qgis.gui import QgsGui

            QgsGui.processingGuiRegistry().removeParameterWidgetFactory(self._widgets)
        self._provider, self._widgets, self._actions = None, None, []

    def open_model(self, path: Path) -> Any:
        from processing.modeler.ModelerDialog import ModelerDialog

        model = QgsProcessingModelAlgorithm()
        model.fromFile(str(path))
        # QGIS 3.22 crashes on running a model that has no provider.
        model.setProvider(QgsApplication.processingRegistry().providerById("model"))
        self._modeler = ModelerDialog.create(model)
        self._modeler.show()
        return self._modeler

    def _offer(self, remedy: Remedy) -> None:
        from qgis.PyQt.QtWidgets import QApplication, QPushButton

        text = f"needs Python packages. Run the command in {remedy.place} and restart."
        message, button = self._iface.messageBar().createMessage(_MENU, text), QPushButton("Copy command")
        button.setToolTip(remedy.command)
        button.clicked.connect(lambda: QApplication.clipboard().setText(remedy.command))
        message.layout().addWidget(button)
        self._iface.messageBar().pushWidget(message, Qgis.MessageLevel.Warning, 0)
