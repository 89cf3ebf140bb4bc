"""One run of an algorithm: its parameter values, its log and its outputs."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsMapLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProperty,
)

from ...core.errors import FileError
from ...core.formats.files import check_output
from ...core.monitor import Monitor

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


class FeedbackMonitor(Monitor):
    def __init__(self, feedback: QgsProcessingFeedback) -> None:
        self._feedback = feedback
        self._warned: set[str] = set()

    def info(self, message: str) -> None:
        self._feedback.pushInfo(message)

    def warn(self, message: str) -> None:
        # Several stages of one chain can notice the same thing.
        if message not in self._warned:
            self._warned.add(message)
            self._feedback.pushWarning(message)

    def show_progress(self, fraction: float) -> None:
        self._feedback.setProgress(max(100 * fraction, self._feedback.progress()))

    def is_cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())


class Run:
    """Checks every destination before the work starts. If the run fails, it removes the files that it wrote."""

    def __init__(
        self,
        algorithm: QgsProcessingAlgorithm,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self.monitor = FeedbackMonitor(feedback or QgsProcessingFeedback())
        self.results: dict[str, Any] = {}
        self._before: dict[Path, tuple[int, int] | None] = {}

    def __enter__(self) -> Run:
        definitions = self.algorithm.parameterDefinitions()
        kinds = ("file", "source", "raster")
        inputs = [path for item in definitions if item.type() in kinds and (path := self._file_behind(item.name()))]
        outputs = [path for item in definitions if item.isDestination() and (path := self._file_behind(item.name()))]
        for path in outputs:
            check_output(path, inputs)
            if outputs.count(path) > 1:
                raise FileError(path, "is given for two outputs", "give each its own file")
        self.watch(outputs)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            for path, before in self._before.items():
                if _fingerprint(path) not in (before, None):
                    path.unlink()
        else:
            self.monitor.show_progress(1)

    def watch(self, paths: Iterable[Path]) -> None:
        for path in paths:
            parts = [path.with_suffix(suffix) for suffix in _SHAPEFILE_PARTS] if path.suffix.lower() == ".shp" else []
            self._before.update({part: _fingerprint(part) for part in (path, *parts)})

    def value(self, kind: str, name: str) -> Any:
        """What `parameterAs<kind>` gives."""
        return getattr(self.algorithm, f"parameterAs{kind}")(self.parameters, name, self.context)

    def is_set(self, name: str) -> bool:
        return self._raw(name) not in (None, "")

    def number(self, name: str) -> float:
        return float(self.value("Double", name))

    def input_path(self, name: str = "INPUT") -> Path:
        return self._file_behind(name) or Path(self.value("File", name))

    def output_path(self, name: str) -> Path | None:
        """None if the user skips this output."""
        return self.required_output(name) if self.is_set(name) else None

    def required_output(self, name: str = "OUTPUT") -> Path:
        is_raster = self.algorithm.parameterDefinition(name).type() == "rasterDestination"
        self.results[name] = self.value("OutputLayer" if is_raster else "FileOutput", name)
        return Path(self.results[name])

    def _raw(self, name: str) -> Any:
        value = self.parameters.get(name)
        if isinstance(value, QgsProcessingOutputLayerDefinition):
            value = value.sink
        elif isinstance(value, QgsProcessingFeatureSourceDefinition):
            value = value.source
        if isinstance(value, QgsProperty):
            value = value.valueAsString(self.context.expressionContext())[0]
        return None if value is not None and hasattr(value, "isNull") and value.isNull() else value

    def _file_behind(self, name: str) -> Path | None:
        """None for temporary outputs, memory layers and database tables."""
        value = self._raw(name)
        if isinstance(value, str) and self.context.project():
            value = self.context.project().mapLayer(value) or value
        text = value.source() if isinstance(value, QgsMapLayer) else str(value or "")
        if not text or text == "TEMPORARY_OUTPUT" or re.match(r"\w\w+[:?]", text):
            return None
        return Path(text.split("|")[0])


def _fingerprint(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None
