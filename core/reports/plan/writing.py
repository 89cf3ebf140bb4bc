"""Writes a plan in the format that its file's name asks for."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...crowns.tree_table import TreeTable
from ...errors import FileError
from ...inventory.stands import Stands
from ...monitor import LOG_ONLY, Monitor
from ...tables.workbook_writer import write_workbook
from .contents import plan_of
from .web_page import write_web_page
from .workbook import sheets_for


def write_plan(
    path: Path | str,
    stands: Stands,
    trees: TreeTable,
    title: str = "Forest inventory",
    remarks: Sequence[str] = (),
    monitor: Monitor = LOG_ONLY,
) -> None:
    """Writes an inventory for a forest's owner: its totals, its method and validation, and a page for each stand.

    Args:
        path: A .pdf to print, an .xlsx or .ods workbook, or else a web page.
        stands: From `estimate_stands`.
        trees: Those that it summed.
        title: Such as the forest's name.
        remarks: Further paragraphs on the survey, the field data and the species.
        monitor: Takes the progress, and can cancel.

    Example:
        >>> trees = TreeTable(xy, height, crown_area, species=species)
        >>> trees = estimate_sizes(trees).added_to(trees)
        >>> write_plan("plan.html", estimate_stands(None, trees), trees)
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".ods"):
        write_workbook(path, sheets_for(stands, title, monitor.check))
    elif suffix == ".pdf":
        try:
            from .pdf import write_pdf
        except ImportError:
            raise FileError(path, "cannot be drawn without matplotlib", "install that, or write HTML") from None
        write_pdf(plan_of(stands, trees, title, remarks, monitor), path)
    else:
        write_web_page(plan_of(stands, trees, title, remarks, monitor), path)
