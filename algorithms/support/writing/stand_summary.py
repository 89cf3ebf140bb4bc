"""Stand polygons in, and their figures and pages out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
)

from ....core.crowns.tree_table import TreeTable
from ....core.crs import Crs
from ....core.errors import FwSpeciesError
from ....core.maps.stand_tables import StandPolygons, read_stand_polygons
from ....core.maps.stored_trees import findings_places
from .. import compat
from ..reading.tables import InputTable, open_table
from ..run import Run
from .layers import fields_for, rows_of
from .table_outputs import joined_fields, own_fields, write_like

if TYPE_CHECKING:
    from ....core.inventory.stands import Stands
    from ..algorithm import Algorithm


@dataclass(frozen=True)
class StandLayer:
    table: InputTable
    polygons: StandPolygons


def add_stands(algorithm: Algorithm, optional: bool) -> None:
    hint = "Polygons in any CRS." + " Each gets its stems, basal area and volume per hectare." * optional
    algorithm.add(QgsProcessingParameterFeatureSource("STANDS", "Stands", [compat.POLYGONS], optional=optional), hint)
    hint = "For the pages. By default one named like stand or name."
    algorithm.add_field("STAND_FIELD", "Name of a stand", "STANDS", hint, advanced=True)
    algorithm.add(
        QgsProcessingParameterBoolean("ALL_COVERED", "The survey covers all of every stand", False, True),
        "Otherwise treeless land that reaches out of the forest counts as not surveyed.",
        advanced=True,
    )


def add_stand_pages(algorithm: Algorithm, name: str, by_default: bool) -> None:
    label, files = "Printable page for each stand", "HTML files (*.html)"
    algorithm.add(QgsProcessingParameterFileDestination(name, label, files, optional=True, createByDefault=by_default))


def stand_layer(run: Run, table: InputTable, crs: Crs) -> StandLayer:
    return StandLayer(table, read_stand_polygons(table, crs, run.string("STAND_FIELD")))


def read_stands(run: Run, crs: Crs) -> StandLayer | None:
    """For the whole chain, before its long work. None if no stands are given."""
    is_wanted = run.is_set("STAND_SUMMARY") or run.is_set("STAND_REPORT")
    if not run.is_set("STANDS"):
        if run.output_file("STAND_SUMMARY") or run.output_file("STAND_REPORT"):
            raise FwSpeciesError("A stand summary needs stands; give polygons as STANDS, or skip that output.")
        return None
    if not is_wanted:
        raise FwSpeciesError("STANDS are given, but no output for them; choose a STAND_SUMMARY or a STAND_REPORT.")
    return stand_layer(run, open_table(run, "STANDS"), crs)


def write_stands(
    run: Run, layer: StandLayer, trees: TreeTable, outputs: tuple[str, str], source: str, cautions: Sequence[str] = ()
) -> Stands:
    """`outputs` name the layer and the pages. `source` is the trees' file, and `cautions` go on every page."""
    from ....core.inventory.stand_fields import stand_aliases
    from ....core.inventory.stands import estimate_stands
    from ....core.reports.stand_pages import write_stand_pages

    stands = estimate_stands(
        layer.polygons.outlines,
        trees,
        dead_classes=re.split("[,;]", run.string("DEAD_CLASSES")),
        all_covered=run.value("Boolean", "ALL_COVERED"),
        monitor=run.monitor,
    )
    run.notes.inherit(stands.findings)
    table = layer.table
    columns = stands.columns
    kept = own_fields(table, columns, findings_places(table))
    added = list(fields_for(columns))
    aliases = stand_aliases(stands)
    for field in added:
        field.setAlias(aliases.get(field.name(), field.alias()))
    pairs = zip(table.rows(), rows_of(columns))
    rows = ((shape, [*(values[place] for place in kept), *more]) for (shape, values), more in pairs)
    write_like(run, outputs[0], table, joined_fields(kept.values(), added), rows)
    report = run.output_path(outputs[1])
    if report:
        write_stand_pages(report, f"{table.title}, with the trees of {source}", layer.polygons.names, stands, cautions)
    return stands
