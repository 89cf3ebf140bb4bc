"""The log and the progress bar of a run."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsProcessingAlgorithm, QgsProcessingFeedback
from qgis.PyQt.QtCore import QCoreApplication

from ...core.findings import Finding
from ...core.monitor import Monitor
from .dialogs import with_labels

# qgis_process prints its progress in so many steps, on a line that it ends only after the last.
_STEPS_ON_A_CONSOLE = 40


class FeedbackMonitor(Monitor):
    def __init__(self, feedback: QgsProcessingFeedback, algorithm: QgsProcessingAlgorithm) -> None:
        self._feedback = feedback
        self._algorithm = algorithm
        self._is_on_console = _is_on_console()
        self._step_at_last_line = -1
        self.findings: list[Finding] = []

    def info(self, message: str) -> None:
        self._feedback.pushInfo(self._line(message))

    def detail(self, message: str) -> None:
        self._feedback.pushDebugInfo(self._line(message))

    def warn(self, message: str) -> None:
        self._feedback.pushWarning(self._line(message))

    def report(self, finding: Finding) -> None:
        self.findings.append(finding)
        super().report(finding)

    def show_progress(self, fraction: float) -> None:
        self._feedback.setProgress(max(100 * fraction, self._feedback.progress()))

    def show_status(self, status: str) -> None:
        self._feedback.setProgressText(self._line(status))

    def is_cancelled(self) -> bool:
        return bool(self._feedback.isCanceled())

    def _line(self, message: str) -> str:
        """On a console it begins a new one, or else 12 trees after 90 % would read as 9012."""
        progress = self._feedback.progress()
        step = int(progress / 100 * _STEPS_ON_A_CONSOLE) if progress else -1
        follows_digits = self._is_on_console and self._step_at_last_line < step < _STEPS_ON_A_CONSOLE
        self._step_at_last_line = step
        return "\n" * follows_digits + with_labels(message, self._algorithm)


def _is_on_console() -> bool:
    program, *arguments = QCoreApplication.arguments() or [""]
    return Path(program).name.startswith("qgis_process") and "--json" not in arguments
