"""Writes the report of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ....core.reports.page import write_page
from ....core.threads import cancellable
from ..run import Run


def write_report(run: Run, title: str, subject: str, sections: Callable[[], Iterable[str]]) -> None:
    """Does nothing if the user skips the report. Its figures take seconds to draw, so a cancel does not wait."""
    path = run.output_path("REPORT")
    if path:
        write_page(path, title, subject, cancellable(sections, run.monitor))
