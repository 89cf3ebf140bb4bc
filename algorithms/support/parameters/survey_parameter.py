"""The parameter that takes a cloud or waveforms: a file, a folder, a virtual point cloud or a loaded layer."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsMapLayer, QgsProcessingContext, QgsProcessingParameterFile

from .. import compat

SURVEY_WIDGET = "fwspecies_survey"


class SurveyParameter(QgsProcessingParameterFile):
    """To QGIS it is a file, so that one step's output feeds the next even where there are no point cloud layers."""

    def __init__(self, name: str, label: str, files: str, optional: bool = False) -> None:
        super().__init__(name, label, optional=optional, fileFilter=files)
        by_class = {"class": f"{__package__}.survey_widget.WrapperForDialog"}
        self.setMetadata({"widget_wrapper": {"widget_type": SURVEY_WIDGET} if compat.NAMES_WIDGETS else by_class})

    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        return isinstance(value, QgsMapLayer) or super().checkValueIsAcceptable(value, context)
