"""One run of an algorithm: its parameter values, its log and its outputs."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsMapLayer,
    QgsPointCloudLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProperty,
)

from ...core.errors import CancelledError, FileError, FwSpeciesError
from ...core.findings import Finding, grave_findings, is_supported
from ...core.notes import Notes
from .log import FeedbackMonitor
from .reading.inputs import input_locations
from .writing.destinations import Destinations
from .writing.output_names import resolve_output
from .writing.tally import Tally


class Run:
    """Checks all outputs before the work starts, and puts them in place when it ends well.

    If it fails, all that was there before stays as it was.
    """

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self.feedback = feedback
        self._log = FeedbackMonitor(feedback or QgsProcessingFeedback(), algorithm)
        self.monitor = self._log.without_repeats()
        self.notes = Notes(self.monitor)
        self.results: dict[str, Any] = {}
        # Those of the written fields, which most formats and older GDAL do not store.
        self.aliases: dict[str, dict[str, str]] = {}
        # What came out, for the end of the log.
        self.summary: list[str] = []
        self.tallies: dict[str, Tally] = {}
        self.destinations = Destinations((), self.monitor)
        # The engine, which delivers the clouds along with the other outputs.
        self.open_until_end = ExitStack()

    def __enter__(self) -> Run:
        names = [parameter.name() for parameter in self.algorithm.destinationParameterDefinitions()]
        outputs = [resolve_output(self, name) for name in names]
        self.destinations = Destinations(filter(None, outputs), self.monitor)
        self.destinations.check(list(input_locations(self)))
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        try:
            if failure is None:
                self._finish()
            else:
                self._give_up(failure)
        finally:
            self.destinations.clean_up()

    def _finish(self) -> None:
        try:
            self.destinations.put_in_place(self.open_until_end.close)
        except BaseException as failure:
            self._give_up(failure)
            raise
        self.results.update(self.destinations.results)
        self.monitor.show_progress(1)
        self._conclude()

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that were logged, and those that its `notes` have inherited from a result."""
        return (*self.notes.findings, *self._log.findings)

    def _conclude(self) -> None:
        self.results["FINDINGS"] = " ".join(dict.fromkeys(finding.code for finding in self.findings))
        if self.algorithm.outputDefinition("SUPPORTED"):
            self.results.setdefault("SUPPORTED", is_supported(self.findings))
        for line in self.summary:
            self._log.info(line)
        grave = grave_findings(self.findings)
        if grave:
            self._log.warn("\n".join(["Do not rely on this result:", *(f"- {finding}" for finding in grave)]))

    def _give_up(self, failure: BaseException) -> None:
        if isinstance(failure, FileError):
            self.destinations.name_real_files(failure)
        try:
            self.open_until_end.__exit__(type(failure), failure, failure.__traceback__)
        finally:
            self.destinations.give_up(keep_finished=not isinstance(failure, CancelledError))
        for name, path in self.destinations.rescued.items():
            self.notes.warn(f"The run failed, but {name} was finished, and is kept as {path}.", code="output_kept")

    def value(self, kind: str, name: str) -> Any:
        """What `parameterAs<kind>` gives."""
        return getattr(self.algorithm, f"parameterAs{kind}")(self.parameters, name, self.context)

    def is_set(self, name: str) -> bool:
        return self.algorithm.parameterDefinition(name) is not None and self._raw(name) not in (None, "")

    def crs(self, name: str) -> QgsCoordinateReferenceSystem:
        """Invalid if none is chosen."""
        crs, raw = self.value("Crs", name), self._raw(name)
        if isinstance(raw, str) and raw and raw != "ProjectCrs" and not crs.isValid():
            raise FwSpeciesError(f"QGIS knows no CRS {raw}; write it like EPSG:32633.")
        return crs

    def string(self, name: str) -> str:
        """Empty if the algorithm has no such parameter."""
        return str(self.value("String", name)).strip() if self.is_set(name) else ""

    def number(self, name: str) -> float:
        return float(self.value("Double", name))

    def input_path(self, name: str = "INPUT") -> Path:
        layer, path = self.input_layer(name), self.file_behind(name)
        if layer is not None and (path is None or path.name == "ept.json"):
            raise FileError(layer.name(), "is no LAS or LAZ file on a disk", "export the layer as LAZ, and choose that")
        # Older point cloud layers have no filters.
        if layer is not None and getattr(layer, "subsetString", str)():
            seen = f"The filter on {layer.name()} is not used: all points of its file are read."
            self.notes.warn(seen, code="filter_not_used")
        return path or Path(self.value("File", name))

    def output_path(self, name: str) -> Path | None:
        """As `required_output`; None if the user skips this output."""
        return self.required_output(name) if self.is_set(name) else None

    def required_output(self, name: str = "OUTPUT") -> Path:
        """Where to write a report, model, picture or raster. It gets its real name when the run ends."""
        path = self._declared_result(name)
        output = self.destinations.outputs.get(name)
        return output.draft() if output else path

    def cloud_path(self, name: str = "OUTPUT", side_files: Sequence[str] = ()) -> Path:
        """A cloud's real name, since `core` drafts it. `side_files` are the suffixes of the files that come with it."""
        path = self._declared_result(name)
        for file in (path, *map(path.with_suffix, side_files)):
            self.destinations.guard(name, file)
        return path

    def _declared_result(self, name: str) -> Path:
        is_raster = self.algorithm.parameterDefinition(name).type() == "rasterDestination"
        self.results[name] = self.value("OutputLayer" if is_raster else "FileOutput", name)
        return Path(self.results[name])

    def text(self, name: str) -> str:
        """A parameter as it was given."""
        return str(self._raw(name) or "")

    def output_file(self, name: str) -> Path | None:
        """None unless the output goes to a file that the user named."""
        output = self.destinations.outputs.get(name)
        return output.location.file if output else None

    def _raw(self, name: str) -> Any:
        value = self.parameters.get(name)
        if isinstance(value, QgsProcessingOutputLayerDefinition):
            value = value.sink
        elif isinstance(value, QgsProcessingFeatureSourceDefinition):
            value = value.source
        if isinstance(value, QgsProperty):
            value = value.valueAsString(self.context.expressionContext())[0]
        return None if value is not None and hasattr(value, "isNull") and value.isNull() else value

    def input_layer(self, name: str) -> QgsMapLayer | None:
        """None unless a loaded layer is given."""
        value = self._raw(name)
        if isinstance(value, str) and self.context.project():
            return self.context.project().mapLayer(value) or self._cloud_named(name, value)
        return value if isinstance(value, QgsMapLayer) else None

    def _cloud_named(self, name: str, text: str) -> QgsMapLayer | None:
        """QGIS finds other kinds of layer by their names itself."""
        if self.algorithm.parameterDefinition(name).type() != "file" or os.path.lexists(text):
            return None
        layers = self.context.project().mapLayersByName(text)
        return next((layer for layer in layers if isinstance(layer, QgsPointCloudLayer)), None)

    def file_behind(self, name: str) -> Path | None:
        """None for temporary outputs, memory layers and database tables."""
        layer = self.input_layer(name)
        text = self.text(name) if layer is None else layer.source()
        if not text or text == "TEMPORARY_OUTPUT" or re.match(r"\w\w+[:?]", text):
            return None
        return Path(text.split("|")[0])
