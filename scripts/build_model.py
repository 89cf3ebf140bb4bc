"""Writes the shipped models. Run it with the oldest supported QGIS, so that every version can open them."""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelOutput,
    QgsProcessingModelParameter,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
)
from qgis.core import QgsProcessingModelChildParameterSource as Source
from qgis.PyQt.QtCore import QPointF

from fw_species.algorithms.support.algorithm import CLOUD_FILES, WAVEFORM_FILES
from fw_species.algorithms.support.compat import ANY_TABLE, POLYGONS
from fw_species.fw_species_plugin.plugin import MODELS, FwSpeciesPlugin


def waveforms_to_species() -> QgsProcessingModelAlgorithm:
    model = _model(
        "Waveforms to species",
        "From waveforms to trees with a conifer or broadleaf estimate. "
        "For an ordinary point cloud, remove the first step.",
        QgsProcessingParameterFile("INPUT", "Waveforms", fileFilter=WAVEFORM_FILES),
        QgsProcessingParameterCrs("CRS", "CRS, if the file lacks one", optional=True),
    )
    _add(model, "decomposewaveforms", INPUT="INPUT", CRS="CRS")
    _add(model, "calibrateintensity", INPUT="decomposewaveforms:OUTPUT")
    _add(model, "segmentcrowns", INPUT="calibrateintensity:OUTPUT")
    _add(model, "computefeatures", INPUT="segmentcrowns:OUTPUT", CROWNS="segmentcrowns:CROWNS")
    _add(model, "classifyspecies", {"Trees": "OUTPUT", "Report": "REPORT"}, INPUT="computefeatures:OUTPUT")
    return model


def field_plots_to_species() -> QgsProcessingModelAlgorithm:
    model = _model(
        "Field plots to species",
        "From a point cloud and field stems to a species map with its accuracy. "
        "For waveforms, give the echoes of Decompose waveforms as the cloud, and the waveform file too.",
        QgsProcessingParameterFile("INPUT", "Point cloud", fileFilter=CLOUD_FILES),
        QgsProcessingParameterCrs("CRS", "CRS, if the file lacks one", optional=True),
        QgsProcessingParameterFile("WAVEFORMS", "Waveforms", optional=True, fileFilter=WAVEFORM_FILES),
        QgsProcessingParameterFeatureSource("REFERENCE", "Field stems", [ANY_TABLE]),
        # Were it required, the dialog would choose the first field.
        QgsProcessingParameterField("SPECIES_FIELD", "Species", None, "REFERENCE", optional=True),
        QgsProcessingParameterField("GROUP_FIELD", "Plot", None, "REFERENCE", optional=True),
    )
    features, reference = (
        "computefeatures:OUTPUT",
        {name: name for name in ("REFERENCE", "SPECIES_FIELD", "GROUP_FIELD")},
    )
    _add(model, "calibrateintensity", INPUT="INPUT", CRS="CRS")
    _add(model, "segmentcrowns", INPUT="calibrateintensity:OUTPUT")
    _add(model, "computefeatures", INPUT="segmentcrowns:OUTPUT", CROWNS="segmentcrowns:CROWNS", WAVEFORMS="WAVEFORMS")
    _add(model, "matchreference", {"Matching": "REPORT"}, INPUT=features, **reference)
    _add(
        model,
        "trainclassifier",
        {"Model": "MODEL", "Accuracy": "REPORT"},
        INPUT="matchreference:OUTPUT",
        SPECIES_FIELD="matchreference:LABEL_FIELD",
        GROUP_FIELD="matchreference:PLOT_FIELD",
    )
    _add(model, "classifyspecies", {"Trees": "OUTPUT"}, INPUT=features, MODEL="trainclassifier:MODEL")
    return model


def tallies_to_plan() -> QgsProcessingModelAlgorithm:
    model = _model(
        "Tallies to plan",
        "From a point cloud or waveforms and plot tallies to a plan, a workbook and a raster of the stock. "
        "If a table is misread, set its columns in the first step.",
        QgsProcessingParameterFile("INPUT", "Point cloud or waveforms", fileFilter=WAVEFORM_FILES),
        QgsProcessingParameterCrs("CRS", "CRS, if the file lacks one", optional=True),
        QgsProcessingParameterFeatureSource("TALLIES", "Plot tallies", [ANY_TABLE]),
        QgsProcessingParameterFeatureSource(
            "PLOTS", "Plots, if they are in a table of their own", [ANY_TABLE], optional=True
        ),
        QgsProcessingParameterFeatureSource("STANDS", "Stands", [POLYGONS], optional=True),
    )
    _add(model, "preparefielddata", {"Field data": "REPORT"}, INPUT="TALLIES", PLOTS="PLOTS")
    results = {"Trees": "OUTPUT", "Report": "REPORT"}
    _add(model, "mapspecies", results, INPUT="INPUT", CRS="CRS", REFERENCE="preparefielddata:OUTPUT")
    results = {"Stands": "OUTPUT", "Plan": "PLAN", "Workbook": "WORKBOOK"}
    _add(model, "summarizestands", results, INPUT="mapspecies:OUTPUT", STANDS="STANDS")
    _add(model, "mapstock", {"Stock": "OUTPUT"}, INPUT="mapspecies:OUTPUT")
    return model


def _model(title: str, explanation: str, *inputs: Any) -> QgsProcessingModelAlgorithm:
    model = QgsProcessingModelAlgorithm(title, "FW Species")
    model.setHelpContent({"ALG_DESC": explanation})
    for place, definition in enumerate(inputs):
        box = QgsProcessingModelParameter(definition.name())
        box.setPosition(QPointF(130, 50 + 90 * place))
        model.addModelParameter(definition, box)
    model.setParameterOrder([definition.name() for definition in inputs])
    return model


def _add(model: QgsProcessingModelAlgorithm, name: str, results: dict[str, str] | None = None, **links: str) -> None:
    """A link is an input of the model, or step:output. `results` are the step's outputs that users get, by label."""
    step, y = QgsProcessingModelChildAlgorithm(f"fwspecies:{name}"), 90 + 110 * len(model.childAlgorithms())
    step.setChildId(name)
    step.setDescription(step.algorithm().displayName().lstrip("0123456789 "))
    step.setPosition(QPointF(470, y))
    # The modeler calls a step invalid unless its defaults are spelled out.
    for parameter in step.algorithm().parameterDefinitions():
        if parameter.defaultValue() is not None:
            step.addParameterSources(parameter.name(), [Source.fromStaticValue(parameter.defaultValue())])
    for parameter, link in links.items():
        source = Source.fromChildOutput(*link.split(":")) if ":" in link else Source.fromModelParameter(link)
        step.addParameterSources(parameter, [source])
    outputs = {label: QgsProcessingModelOutput(label, label) for label in results or {}}
    for place, (label, output) in enumerate(outputs.items()):
        output.setChildId(name)
        output.setChildOutputName((results or {})[label])
        output.setPosition(QPointF(760, y + 25 + min(45, 105 // len(outputs)) * place))
    step.setModelOutputs(outputs)
    model.addChildAlgorithm(step)


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QgsApplication([], False)
    application.initQgis()
    plugin = FwSpeciesPlugin(None)
    plugin.initProcessing()
    for build in (waveforms_to_species, field_plots_to_species, tallies_to_plan):
        if not build().toFile(str(MODELS / f"{build.__name__}.model3")):
            raise SystemExit(f"Could not write {build.__name__} in {MODELS}")
    application.exitQgis()
