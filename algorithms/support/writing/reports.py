"""Writes the report of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ....core.reports.page import grave_verdict, write_page
from ....core.threads import cancellable
from ..dialogs import page_with_labels
from ..run import Run


def write_report(
    run: Run, title: str, subject: str, sections: Callable[[], Iterable[str]], has_verdict: bool = False
) -> None:
    """It begins with the run's grave findings, unless it `has_verdict` of its own. The user may skip it.

    Its figures take seconds to draw, so a cancel does not wait.
    """
    path = run.output_path("REPORT")
    if path:
        first = "" if has_verdict else grave_verdict(run.findings)
        parts = [first, *cancellable(sections, run.monitor)]
        write_page(path, title, subject, [page_with_labels(part, run.algorithm) for part in parts])
