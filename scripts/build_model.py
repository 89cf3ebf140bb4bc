"""Writes the shipped .model3. Run it with the oldest supported QGIS, so that every version can open the file."""

from __future__ import annotations

import os

from qgis.core import (
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelOutput,
    QgsProcessingModelParameter,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFile,
)
from qgis.core import QgsProcessingModelChildParameterSource as Source
from qgis.PyQt.QtCore import QPointF

from fw_species.algorithms.support.algorithm import WAVEFORM_FILES
from fw_species.fw_species_plugin.plugin import CHAIN_MODEL, FwSpeciesPlugin

STEPS = {
    "decomposewaveforms": "Decompose waveforms",
    "calibrateintensity": "Calibrate intensity",
    "segmentcrowns": "Segment crowns",
    "computefeatures": "Compute features",
    "classifyspecies": "Classify species",
}
RESULTS = {"Trees": "OUTPUT", "Report": "REPORT"}
HELP = (
    "From waveforms to trees with a conifer or broadleaf estimate. For an ordinary point cloud, remove the first step."
)


def build() -> QgsProcessingModelAlgorithm:
    model = QgsProcessingModelAlgorithm("Waveforms to species", "FW Species")
    model.setHelpContent({"ALG_DESC": HELP})
    inputs = (
        QgsProcessingParameterFile("INPUT", "Waveforms", fileFilter=WAVEFORM_FILES),
        QgsProcessingParameterCrs("CRS", "CRS, if the file lacks one", optional=True),
    )
    for column, definition in enumerate(inputs):
        box = QgsProcessingModelParameter(definition.name())
        box.setPosition(QPointF(140 + 260 * column, 50))
        model.addModelParameter(definition, box)
    source = Source.fromModelParameter("INPUT")
    for row, (name, title) in enumerate(STEPS.items()):
        step = QgsProcessingModelChildAlgorithm(f"fwspecies:{name}")
        step.setChildId(name)
        step.setDescription(title)
        step.setPosition(QPointF(270, 150 + 90 * row))
        # The modeler calls a step invalid unless its defaults are spelled out.
        for parameter in step.algorithm().parameterDefinitions():
            if parameter.defaultValue() is not None:
                step.addParameterSources(parameter.name(), [Source.fromStaticValue(parameter.defaultValue())])
        step.addParameterSources("INPUT", [source])
        if name == "decomposewaveforms":
            step.addParameterSources("CRS", [Source.fromModelParameter("CRS")])
        elif name == "computefeatures":
            step.addParameterSources("CROWNS", [Source.fromChildOutput("segmentcrowns", "CROWNS")])
        elif name == "classifyspecies":
            step.setModelOutputs({label: _output(name, label, 600 + 50 * index) for index, label in enumerate(RESULTS)})
        model.addChildAlgorithm(step)
        source = Source.fromChildOutput(name, "OUTPUT")
    return model


def _output(step: str, label: str, y: int) -> QgsProcessingModelOutput:
    output = QgsProcessingModelOutput(label, label)
    output.setChildId(step)
    output.setChildOutputName(RESULTS[label])
    output.setPosition(QPointF(480, y))
    return output


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QgsApplication([], False)
    application.initQgis()
    plugin = FwSpeciesPlugin(None)
    plugin.initProcessing()
    if not build().toFile(str(CHAIN_MODEL)):
        raise SystemExit(f"Could not write {CHAIN_MODEL}")
    application.exitQgis()
