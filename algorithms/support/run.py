"""One run of an algorithm: its parameter values, its log and its outputs."""

from __future__ import annotations

import os
import re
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

from ...core.errors import FileError, FwSpeciesError
from ...core.formats.files import check_output
from ...core.monitor import Monitor
from .writing.destinations import Destinations
from .writing.tally import Tally


class FeedbackMonitor(Monitor):
    def __init__(self, feedback: QgsProcessingFeedback) -> None:
        self._feedback = feedback

    def info(self, message: str) -> None:
        self._feedback.pushInfo(message)

    def warn(self, message: str) -> None:
        self._feedback.pushWarning(message)

    def show_progress(self, fraction: float) -> None:
        self._feedback.setProgress(max(100 * fraction, self._feedback.progress()))

    def show_status(self, status: str) -> None:
        self._feedback.setProgressText(status)

    def is_cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())


class Run:
    """Checks every destination before the work starts. If the run fails, it puts them back as they were."""

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self.feedback = feedback
        self.monitor = FeedbackMonitor(feedback or QgsProcessingFeedback()).without_repeats()
        self.results: dict[str, Any] = {}
        # Where each vector output can be opened until the run ends, unless it was only added to.
        self.new_layers: dict[str, str] = {}
        # Those of the written fields, which most formats and older GDAL do not store.
        self.aliases: dict[str, dict[str, str]] = {}
        self.tallies: dict[str, Tally] = {}
        self.destinations = Destinations()
        # Drafts and the engine, so that layers, rasters and clouds appear together.
        self.open_until_end = ExitStack()

    def __enter__(self) -> Run:
        definitions = self.algorithm.parameterDefinitions()
        kinds = ("file", "source", "raster")
        files = [self.file_behind(item.name()) for item in definitions if item.type() in kinds]
        inputs = [path for path in files if path]
        outputs = {item.name(): self.output_file(item.name()) for item in definitions if item.isDestination()}
        paths = [path.resolve() for path in outputs.values() if path]
        in_place = {name for name in outputs if self._is_sink(name) and not self.replaced_file(name)}
        written = {name: path for name, path in outputs.items() if path}
        for name, path in written.items():
            check_output(path, inputs, replaced=name not in in_place)
            if paths.count(path.resolve()) > 1:
                raise FileError(path, "is given for two outputs", "give each its own file")
        try:
            for name, path in written.items():
                self.destinations.watch(path, name in in_place)
        except FileError:
            self.destinations.forget()
            raise
        return self

    def __exit__(self, *failure: Any) -> None:
        succeeded = False
        try:
            self.open_until_end.__exit__(*failure)
            succeeded = failure[0] is None
        finally:
            if succeeded:
                self.monitor.show_progress(1)
            else:
                self.destinations.restore()
            self.destinations.forget()

    def value(self, kind: str, name: str) -> Any:
        """What `parameterAs<kind>` gives."""
        return getattr(self.algorithm, f"parameterAs{kind}")(self.parameters, name, self.context)

    def is_set(self, name: str) -> bool:
        return self._raw(name) not in (None, "")

    def crs(self, name: str) -> QgsCoordinateReferenceSystem:
        """Invalid if none is chosen."""
        crs, raw = self.value("Crs", name), self._raw(name)
        if isinstance(raw, str) and raw and raw != "ProjectCrs" and not crs.isValid():
            raise FwSpeciesError(f"QGIS knows no CRS {raw}; write it like EPSG:32633.")
        return crs

    def number(self, name: str) -> float:
        return float(self.value("Double", name))

    def input_path(self, name: str = "INPUT") -> Path:
        layer, path = self.input_layer(name), self.file_behind(name)
        if layer is not None and (path is None or path.name == "ept.json"):
            raise FileError(layer.name(), "is no LAS or LAZ file on a disk", "export the layer as LAZ, and choose that")
        # Older point cloud layers have no filters.
        if layer is not None and getattr(layer, "subsetString", str)():
            self.monitor.warn(f"The filter on {layer.name()} is not used: all points of its file are read.")
        return path or Path(self.value("File", name))

    def output_path(self, name: str) -> Path | None:
        """None if the user skips this output."""
        return self.required_output(name) if self.is_set(name) else None

    def required_output(self, name: str = "OUTPUT") -> Path:
        is_raster = self.algorithm.parameterDefinition(name).type() == "rasterDestination"
        self.results[name] = self.value("OutputLayer" if is_raster else "FileOutput", name)
        return Path(self.results[name])

    def text(self, name: str) -> str:
        """A parameter as it was given."""
        return str(self._raw(name) or "")

    def output_file(self, name: str) -> Path | None:
        """With the extension that QGIS adds to a bare name; None unless it is a file that the user named."""
        path = self.file_behind(name)
        if path and path.name and not path.suffix:
            return path.with_suffix(f".{self.algorithm.parameterDefinition(name).defaultFileExtension()}")
        return path

    def replaced_file(self, name: str) -> Path | None:
        """Of a vector output; None also if features are appended to it, or it is one layer among a file's others."""
        return None if self.is_appended(name) or "|" in self.text(name) else self.output_file(name)

    def is_appended(self, name: str) -> bool:
        given = self.parameters.get(name)
        return isinstance(given, QgsProcessingOutputLayerDefinition) and given.useRemapping()

    def _is_sink(self, name: str) -> bool:
        return bool(self.algorithm.parameterDefinition(name).type() == "sink")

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
