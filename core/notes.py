"""What a stage says about its work: sent to the log at once, and kept for the report."""

from __future__ import annotations

from .formats.crs import Crs
from .monitor import Monitor


class Notes:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.facts: list[str] = []
        self.warnings: list[str] = []

    def say(self, fact: str) -> None:
        self.facts.append(fact)
        self._monitor.info(fact)

    def check(self) -> None:
        self._monitor.check()

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)
        self._monitor.warn(warning)


def note_missing_crs(notes: Notes, crs: Crs) -> None:
    if not crs.is_known:
        notes.warn(
            "The input states no usable CRS, so it is taken to be in metres. Set CRS to place the result on a map."
        )
