"""The row of a dialog in which a cloud or waveforms are picked: as a file, a folder or a loaded layer."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsPointCloudLayer,
    QgsProcessingContext,
    QgsProcessingParameterDefinition,
    QgsProcessingParameters,
    QgsProject,
)
from qgis.gui import (
    QgsAbstractProcessingParameterWidgetWrapper,
    QgsFileWidget,
    QgsGui,
    QgsProcessingGui,
    QgsProcessingParameterWidgetFactoryInterface,
)
from qgis.PyQt.QtWidgets import QFileDialog, QHBoxLayout, QMenu, QToolButton, QWidget

from ..styles.results import point_cloud_providers
from .survey_parameter import SURVEY_WIDGET


class SurveyRow:
    """Whichever way it is picked, the value is a path, which a saved model or batch can use in any project."""

    def __init__(self, label: str, files: str) -> None:
        # No subclass of it, since older QGIS cuts a widget off from its Python half when it takes it over.
        self.widget = QWidget()
        self.file = QgsFileWidget()
        self.file.setFilter(files)
        self.file.setDialogTitle(label)
        self.folder_button = _button("folder", "/mIconFolderOpen.svg", "Pick a folder of tiles or strips")
        self.folder_button.clicked.connect(self._pick_folder)
        self.layer_button = _button("layer", "/mIconPointCloudLayer.svg", "Pick a loaded point cloud")
        self.layer_button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        self.layer_button.setMenu(QMenu(self.layer_button))
        self.layer_button.menu().aboutToShow.connect(self._list_layers)
        row = QHBoxLayout(self.widget)
        row.setContentsMargins(0, 0, 0, 0)
        for part in (self.file, self.folder_button, self.layer_button):
            row.addWidget(part)
        if not point_cloud_providers():
            self.layer_button.hide()

    def _pick_folder(self) -> None:
        current = Path(self.file.filePath())
        start = current if current.is_dir() else current.parent
        folder = QFileDialog.getExistingDirectory(self.file, self.file.dialogTitle(), str(start))
        if folder:
            self.file.setFilePath(folder)

    def _list_layers(self) -> None:
        menu = self.layer_button.menu()
        menu.clear()
        layers = QgsProject.instance().mapLayers().values()
        clouds = [layer for layer in layers if isinstance(layer, QgsPointCloudLayer)]
        for layer in sorted(clouds, key=lambda layer: layer.name()):
            action = menu.addAction(layer.name())
            action.triggered.connect(lambda _=False, path=layer.source(): self.file.setFilePath(path))
        if not clouds:
            menu.addAction("No point cloud is loaded").setEnabled(False)


class SurveyWrapper(QgsAbstractProcessingParameterWidgetWrapper):
    """Ties the row to its parameter in the toolbox's dialog, a batch and the modeler."""

    def createWidget(self) -> QWidget:
        parameter = self.parameterDefinition()
        self._row = SurveyRow(parameter.description(), parameter.fileFilter())
        self._row.file.setToolTip(parameter.toolTip())
        self._row.file.fileChanged.connect(lambda _: self.widgetValueHasChanged.emit(self))
        return self._row.widget

    def setWidgetValue(self, value: Any, context: QgsProcessingContext) -> None:
        path = QgsProcessingParameters.parameterAsString(self.parameterDefinition(), value, context)
        self._row.file.setFilePath(value.source() if isinstance(value, QgsPointCloudLayer) else path)

    def widgetValue(self) -> str:
        # Windows's "Copy as path" adds quotes.
        return self._row.file.filePath().strip().strip('"')


class SurveyWidgetFactory(QgsProcessingParameterWidgetFactoryInterface):
    def parameterType(self) -> str:
        return SURVEY_WIDGET

    def createWidgetWrapper(self, parameter: QgsProcessingParameterDefinition, kind: Any) -> SurveyWrapper:
        return SurveyWrapper(parameter, kind)

    def compatibleParameterTypes(self) -> list[str]:
        """The modeler asks the factory of plain files instead."""
        return []

    def compatibleOutputTypes(self) -> list[str]:
        return []


class WrapperForDialog:
    """Older QGIS asks no factory of a plugin about a file, but calls a class with the dialog that it builds."""

    def __new__(cls, parameter: QgsProcessingParameterDefinition, dialog: Any, *_: int) -> Any:
        kind = type(dialog).__name__
        if kind == "ModelerParametersDialog":
            # QGIS's own row also offers the model's inputs and the outputs of earlier steps.
            registry = QgsGui.processingGuiRegistry()
            wrapper = registry.createModelerParameterWidget(dialog.model, dialog.childId, parameter, dialog.context)
        else:
            kinds = QgsProcessingGui.WidgetType
            wrapper = SurveyWrapper(parameter, kinds.Batch if kind == "BatchAlgorithmDialog" else kinds.Standard)
        wrapper.setDialog(dialog)
        return wrapper


def _button(name: str, icon: str, hint: str) -> QToolButton:
    button = QToolButton()
    button.setObjectName(f"pick_{name}")
    button.setIcon(QgsApplication.getThemeIcon(icon))
    button.setToolTip(hint)
    return button
