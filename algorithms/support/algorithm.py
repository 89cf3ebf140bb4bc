"""The base of all algorithms: identity, parameters, and errors without tracebacks."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from ...core.blas import one_blas_thread
from ...core.errors import CancelledError, FwSpeciesError
from ...core.tables.sheets import SPREADSHEETS, TEXT_TABLES
from . import compat
from .dependencies import installation_advice
from .dialogs import arranged, with_labels
from .finding import help_url, report_name, tags_of
from .parameters.survey_parameter import SurveyParameter
from .run import Run
from .styles.results import refresh_results, style_results, written_files
from .styles.stored import store_styles

WHOLE_CHAIN, STEPS, TOOLS = ("chain", "1 The whole chain"), ("steps", "2 Step by step"), ("tools", "3 Tools")

CLOUD_FILES = "Point clouds (*.laz *.las *.vpc *.vpz *.LAZ *.LAS);;All files (*)"
WAVEFORM_FILES = "LiDAR files (*.las *.laz *.pls *.vpc *.vpz *.LAS *.LAZ *.PLS);;All files (*)"
WEB_PAGES = "HTML files (*.html)"
MODEL_FILES = "Species models (*.fwmodel);;All files (*)"
SURVEY_HINT = "One file, a folder of tiles or strips, a virtual point cloud, or a loaded point cloud layer."


class TableParameter(QgsProcessingParameterFeatureSource):
    """Also takes a CSV or spreadsheet that QGIS cannot open, since we may."""

    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        is_sheet = isinstance(value, str) and value.partition("|")[0].lower().endswith(TEXT_TABLES + SPREADSHEETS)
        return is_sheet or super().checkValueIsAcceptable(value, context)


class Algorithm(QgsProcessingAlgorithm):
    """A subclass's docstring is its help. `execute` imports the heavy parts of `core`, so QGIS loads without them.

    The `HIDDEN` parameters are for scripts and saved models. If some inputs are named as `IN_VIEW`, the rest are
    advanced.
    """

    TITLE: str
    GROUP: tuple[str, str]
    HIDDEN: Collection[str] = ()
    IN_VIEW: Collection[str] = ()
    _written: Mapping[str, str] = MappingProxyType({})

    def declare(self) -> None:
        """Adds the parameters and results."""
        raise NotImplementedError

    def execute(self, run: Run) -> None:
        raise NotImplementedError

    def initAlgorithm(self, configuration: object = None) -> None:
        self._declared: list[QgsProcessingParameterDefinition] = []
        self.declare()
        for parameter in arranged(self._declared, self.HIDDEN, self.IN_VIEW):
            self.addParameter(parameter)
        self._declared = []

    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return self.TITLE

    def groupId(self) -> str:
        return self.GROUP[0]

    def group(self) -> str:
        return self.GROUP[1]

    def icon(self) -> QIcon:
        return self.provider().icon() if self.provider() else super().icon()

    def shortDescription(self) -> str:
        return self.shortHelpString().partition("\n")[0]

    def shortHelpString(self) -> str:
        return "\n".join(" ".join(paragraph.split()) for paragraph in (self.__doc__ or "").split("\n\n"))

    def tags(self) -> list[str]:
        return tags_of(self.name())

    def helpUrl(self) -> str:
        return help_url(self.name())

    def createInstance(self) -> Algorithm:
        return type(self)()

    def checkParameterValues(self, parameters: dict[str, Any], context: QgsProcessingContext) -> tuple[bool, str]:
        """QGIS's own message does not say which numbers are allowed."""
        for item in self.parameterDefinitions():
            value = parameters.get(item.name())
            if item.type() == "number" and value is not None and not item.checkValueIsAcceptable(value, context):
                return (
                    False,
                    f"{item.name()} must be a number from {item.minimum():g} to {item.maximum():g}, not {value}.",
                )
        return super().checkParameterValues(parameters, context)

    def processAlgorithm(
        self, parameters: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> dict[str, Any]:
        advice = installation_advice()
        if advice:
            raise QgsProcessingException(advice)
        try:
            with one_blas_thread(), Run(self, parameters, context, feedback) as run:
                self.execute(run)
                store_styles(run)
        except FwSpeciesError as error:
            raise QgsProcessingException(with_labels(str(error), self)) from None
        except CancelledError:
            raise QgsProcessingException("Cancelled; nothing was written.") from None
        except MemoryError:
            raise QgsProcessingException(
                "There is not enough memory; close other programs or set fewer WORKERS, and start again."
            ) from None
        style_results(run)
        self._written = written_files(run)
        return run.results

    def postProcessAlgorithm(self, context: QgsProcessingContext, feedback: QgsProcessingFeedback) -> dict[str, Any]:
        refresh_results(self._written, context)
        return {}

    def add(self, parameter: QgsProcessingParameterDefinition, hint: str = "", advanced: bool = False) -> None:
        parameter.setHelp(hint)
        if advanced:
            parameter.setFlags(parameter.flags() | compat.ADVANCED)
        self._declared.append(parameter)

    def add_input(self, label: str, files: str = CLOUD_FILES, hint: str = SURVEY_HINT) -> None:
        self.add(SurveyParameter("INPUT", label, files), hint)

    def add_table(self, name: str, label: str, hint: str = "", optional: bool = False) -> None:
        self.add(TableParameter(name, label, [compat.ANY_TABLE], optional=optional), hint)

    def add_field(self, name: str, label: str, table: str, hint: str = "", advanced: bool = False) -> None:
        self.add(QgsProcessingParameterField(name, label, None, table, optional=True), hint, advanced)

    def add_model_input(self, hint: str) -> None:
        self.add(QgsProcessingParameterFile("MODEL", "Model", optional=True, fileFilter=MODEL_FILES), hint)

    def add_crs(self) -> None:
        self.add(
            QgsProcessingParameterCrs("CRS", "CRS, if the file lacks one", optional=True),
            "Replaces the file's own CRS. Nothing is reprojected.",
        )

    def add_target_crs(self) -> None:
        hint = "Only for waveforms in degrees or earth-centred coordinates. By default it is their UTM zone."
        self.add(
            QgsProcessingParameterCrs("TARGET_CRS", "Project the waveforms to", optional=True), hint, advanced=True
        )

    def add_terrain_model(self, hint: str = "", advanced: bool = False) -> None:
        hint = hint or "Without one, ground points of class 2 are used; without those, the ground is found."
        self.add(QgsProcessingParameterRasterLayer("DTM", "Terrain model", optional=True), hint, advanced)

    def add_trajectory(self, advanced: bool = False) -> None:
        files = "Trajectories (*.csv *.txt *.out *.sbet *.asc);;All files (*)"
        hint = (
            "SBET, or text with time, x, y and z. Without one, "
            "the range comes from the waveform file or from pulses with several returns."
        )
        self.add(
            QgsProcessingParameterFile("TRAJECTORY", "Trajectory", optional=True, fileFilter=files), hint, advanced
        )
        hint = "By default that of the cloud, or WGS 84 for longitude and latitude."
        self.add(
            QgsProcessingParameterCrs("TRAJECTORY_CRS", "CRS of the trajectory", optional=True), hint, advanced=True
        )

    def add_number(
        self,
        name: str,
        label: str,
        default: float | None,
        limits: tuple[float, float],
        hint: str = "",
        advanced: bool = True,
    ) -> None:
        """A whole number if the default is one, and optional if there is no default."""
        kind = compat.INTEGER if isinstance(default, int) else compat.DOUBLE
        self.add(QgsProcessingParameterNumber(name, label, kind, default, default is None, *limits), hint, advanced)

    def add_count(self, name: str, label: str, most: int, hint: str) -> None:
        """An optional whole number."""
        self.add(QgsProcessingParameterNumber(name, label, compat.INTEGER, None, True, 1, most), hint, advanced=True)

    def add_choice(self, name: str, label: str, options: Sequence[str], default: int, advanced: bool = False) -> None:
        self.add(QgsProcessingParameterEnum(name, label, list(options), defaultValue=int(default)), advanced=advanced)

    def add_cloud_output(self, label: str, name: str = "OUTPUT") -> None:
        files, required = (
            "LAZ files (*.laz);;LAS files (*.las);;Tiles with a virtual point cloud (*.vpc)",
            name == "OUTPUT",
        )
        self.add(
            QgsProcessingParameterFileDestination(name, label, files, optional=not required, createByDefault=required)
        )

    def add_layer_output(self, name: str, label: str, geometry: Any) -> None:
        self.add(QgsProcessingParameterFeatureSink(name, label, geometry, optional=name != "OUTPUT"))

    def add_raster_output(self, name: str, label: str, by_default: bool = True) -> None:
        self.add(QgsProcessingParameterRasterDestination(name, label, optional=True, createByDefault=by_default))

    def add_report(self, by_default: bool = True) -> None:
        self.add_file_output("REPORT", report_name(self.name(), self.TITLE), WEB_PAGES, by_default)

    def add_file_output(self, name: str, label: str, files: str, by_default: bool) -> None:
        self.add(QgsProcessingParameterFileDestination(name, label, files, optional=True, createByDefault=by_default))

    def add_verdict(self, label: str) -> None:
        self.addOutput(QgsProcessingOutputBoolean("SUPPORTED", label))

    def add_findings(self) -> None:
        self.addOutput(QgsProcessingOutputString("FINDINGS", "The codes of all warnings, parted by spaces"))

    def add_counts(self, **labels: str) -> None:
        for name, label in labels.items():
            self.addOutput(QgsProcessingOutputNumber(name, label))
