"""Stand polygons in, and their figures, the totals, the plan and the workbook out."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import (
    QgsField,
    QgsGeometry,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterString,
    QgsProcessingUtils,
    QgsRectangle,
)

from ....core.crowns.tree_table import TreeTable
from ....core.crs import Crs
from ....core.errors import FileError, FwSpeciesError
from ....core.inventory.settings import CLASS_WIDTH, CLASS_WIDTHS
from ....core.maps.stand_tables import StandPolygons, read_stand_polygons
from ....core.maps.stored_trees import findings_places
from ....core.monitor import Monitor
from ....core.tables.workbook_writer import check_workbook_name
from .. import compat
from ..reading.crs import layer_crs
from ..reading.tables import InputTable, open_table
from ..run import Run
from .layers import fields_for, rows_of, write_rows
from .table_outputs import joined_fields, own_fields, write_like

if TYPE_CHECKING:
    from ....core.inventory.stands import Stands
    from ..algorithm import Algorithm

_WORKBOOKS = "Excel workbooks (*.xlsx);;OpenDocument spreadsheets (*.ods)"


@dataclass(frozen=True)
class StandLayer:
    table: InputTable
    polygons: StandPolygons


def add_stands(algorithm: Algorithm) -> None:
    hint = "Polygons in any CRS. Without them, all surveyed ground is one stand."
    algorithm.add(QgsProcessingParameterFeatureSource("STANDS", "Stands", [compat.POLYGONS], optional=True), hint)
    hint = "By default one named like stand or name."
    algorithm.add_field("STAND_FIELD", "Column of the stands' names", "STANDS", hint, advanced=True)
    hint = "Each of its values gets totals of its own."
    algorithm.add_field("STRATUM_FIELD", "Column of the strata or owners", "STANDS", hint, advanced=True)
    hint = f"By default {CLASS_WIDTH:g}."
    algorithm.add_number("CLASS_WIDTH", "Width of the diameter classes (cm)", None, CLASS_WIDTHS, hint)
    algorithm.add(
        QgsProcessingParameterString("PLAN_TITLE", "Title", optional=True),
        "Such as the forest's name. By default that of the stands or of the input.",
        advanced=True,
    )
    algorithm.add(
        QgsProcessingParameterBoolean("ALL_COVERED", "The survey covers all of every stand", False, True),
        "For maps that do not say which ground was surveyed, such as those of release 0.3.0.",
        advanced=True,
    )


def add_plan_outputs(algorithm: Algorithm, page: str, with_page: bool) -> None:
    """`page` names the plan as a web page. The dialog makes the PDF by default."""
    algorithm.add_file_output("PLAN", "Plan to print", "PDF files (*.pdf)", by_default=True)
    algorithm.add_file_output(page, "Plan as a web page", "HTML files (*.html)", by_default=with_page)
    algorithm.add_file_output("WORKBOOK", "Workbook", _WORKBOOKS, by_default=False)
    algorithm.add(QgsProcessingParameterFeatureSink("TOTALS", "Totals", compat.ANY_TABLE, None, True, False))


def open_stands(run: Run) -> InputTable | None:
    """Call it before the long work, since it also checks the outputs' names."""
    plan, workbook = run.output_file("PLAN"), run.output_file("WORKBOOK")
    if plan and plan.suffix.lower() != ".pdf":
        raise FileError(plan, "is not a name for a PDF", "end it in .pdf")
    if workbook:
        check_workbook_name(workbook)
    if run.is_set("STRATUM_FIELD") and not run.is_set("STANDS"):
        raise FwSpeciesError("STRATUM_FIELD is a column of the stands; give STANDS too.")
    return open_table(run, "STANDS") if run.is_set("STANDS") else None


def stand_layer(run: Run, table: InputTable | None, crs: Crs) -> StandLayer | None:
    if table is None:
        return None
    return StandLayer(table, read_stand_polygons(table, crs, run.string("STAND_FIELD"), run.string("STRATUM_FIELD")))


def sum_stands(run: Run, layer: StandLayer | None, trees: TreeTable, monitor: Monitor) -> Stands:
    from ....core.inventory.stands import estimate_stands

    return estimate_stands(
        layer.polygons.outlines if layer else None,
        trees,
        names=layer.polygons.names if layer else (),
        strata=layer.polygons.strata if layer else (),
        class_width=run.number("CLASS_WIDTH") if run.is_set("CLASS_WIDTH") else CLASS_WIDTH,
        dead_classes=re.split("[,;]", run.string("DEAD_CLASSES")),
        all_covered=run.value("Boolean", "ALL_COVERED"),
        monitor=monitor,
    )


def write_stands(run: Run, output: str, layer: StandLayer | None, stands: Stands, trees: TreeTable) -> None:
    """Without a `layer`, the one stand has the shape of the surveyed ground."""
    from ....core.inventory.stand_fields import stand_aliases

    columns = stands.columns
    added = _with_aliases(columns, stand_aliases(stands))
    if layer is None:
        values = next(rows_of(columns))
        rows = [(_surveyed_ground(run, trees), values)]
        write_rows(run, output, compat.MULTIPOLYGON, layer_crs(trees.crs), joined_fields(added), iter(rows))
        return
    table = layer.table
    kept = own_fields(table, columns, findings_places(table))
    pairs = zip(table.rows(), rows_of(columns))
    joined = ((shape, [*(own[place] for place in kept), *more]) for (shape, own), more in pairs)
    write_like(run, output, table, joined_fields(kept.values(), added), joined)


def write_plans(run: Run, page: str, stands: Stands, trees: TreeTable, title: str, remarks: Sequence[str]) -> None:
    """The totals, the web `page`, the PDF and the workbook, as far as they are wanted."""
    from ....core.inventory.stand_fields import stand_aliases, total_columns
    from ....core.reports.plan.writing import write_plan

    if stands.totals and run.is_set("TOTALS"):
        columns = total_columns(stands.totals)
        fields = joined_fields(_with_aliases(columns, stand_aliases(stands.totals)))
        rows = ((QgsGeometry(), values) for values in rows_of(columns))
        write_rows(run, "TOTALS", compat.NO_SHAPE, layer_crs(Crs()), fields, rows)
    for name in (page, "PLAN", "WORKBOOK"):
        path = run.output_path(name)
        if path:
            write_plan(path, stands, trees, run.string("PLAN_TITLE") or title, remarks, run.monitor.part(0.95, 1))


def title_of(source: str) -> str:
    return f"Forest inventory: {Path(source).stem}"


def plan_line(run: Run) -> list[str]:
    """For the end of the log, since QGIS lists only web pages among its results."""
    if "PLAN" not in run.results:
        return []
    is_temporary = Path(QgsProcessingUtils.tempFolder()) in Path(run.results["PLAN"]).parents
    return [f"The plan is {run.results['PLAN']}." + " Save a copy, since QGIS deletes it when it ends." * is_temporary]


def _with_aliases(columns: Mapping[str, np.ndarray], aliases: Mapping[str, str]) -> list[QgsField]:
    fields = [QgsField(field) for field in fields_for(columns)]
    for field in fields:
        field.setAlias(aliases.get(field.name(), field.alias()))
    return fields


def _surveyed_ground(run: Run, trees: TreeTable) -> QgsGeometry:
    from ....core.inventory.areas import cover_or_guess

    pieces = np.reshape(list(cover_or_guess(trees, run.notes.muted()).rectangles()), (-1, 4))
    boxes = [QgsGeometry.fromRect(QgsRectangle(*piece)) for piece in (pieces / trees.crs.horizontal_unit).tolist()]
    return QgsGeometry.unaryUnion(boxes) if boxes else QgsGeometry()
