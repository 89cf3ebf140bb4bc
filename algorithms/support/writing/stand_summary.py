"""Stand polygons in, and their figures and pages out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFileDestination,
)

from ....core.crs import Crs
from ....core.errors import FileError, FwSpeciesError
from ....core.geometry import Rings
from .. import compat
from ..reading.polygons import ring_reader, untangled
from ..reading.tables import Table, open_table
from ..run import Run
from ..stand_fields import stand_aliases
from .layers import fields_for, rows_of
from .stand_columns import stand_columns
from .table_outputs import joined_fields, own_fields, write_like

if TYPE_CHECKING:
    from ....core.inventory.sizes import Sizes
    from ....core.inventory.stands import Stands
    from ....core.species.estimates import Species
    from ..algorithm import Algorithm

_NAMES = ("stand", "stand_id", "stand_name", "compartment", "name", "plot", "bestand", "parcelle", "id")


@dataclass(frozen=True)
class StandLayer:
    """`outlines` are in the trees' metres."""

    table: Table
    outlines: list[Rings]
    names: list[str]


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


def open_stands(run: Run) -> Table:
    stands = open_table(run, "STANDS")
    if not stands.has_polygons:
        raise FileError(stands.name, "holds no polygons", "choose a polygon layer as the stands")
    return stands


def stand_layer(run: Run, stands: Table, crs: Crs) -> StandLayer:
    if stands.crs.isGeographic() and not crs.is_known:
        raise FileError(stands.name, "is in degrees, but the trees have no CRS", "give the trees their CRS")
    rings_of = ring_reader(run, stands.name, stands.crs, crs)
    outlines = [rings_of(untangled(shape)) for shape, _ in stands.rows()]
    field = stands.chosen(run, "STAND_FIELD", _NAMES)
    given = [None] * len(outlines) if field is None else stands.texts(field).tolist()
    names = [f"in row {row}" if name in (None, "") else str(name) for row, name in enumerate(given, 1)]
    return StandLayer(stands, outlines, names)


def read_stands(run: Run, crs: Crs) -> StandLayer | None:
    """For the whole chain, before its long work. None if no stands are given."""
    is_wanted = run.is_set("STAND_SUMMARY") or run.is_set("STAND_REPORT")
    if not run.is_set("STANDS"):
        if run.output_file("STAND_SUMMARY") or run.output_file("STAND_REPORT"):
            raise FwSpeciesError("A stand summary needs stands; give polygons as STANDS, or skip that output.")
        return None
    if not is_wanted:
        raise FwSpeciesError("STANDS are given, but no output for them; choose a STAND_SUMMARY or a STAND_REPORT.")
    return stand_layer(run, open_stands(run), crs)


def write_mapped_stands(
    run: Run, stands: StandLayer, xy: np.ndarray, height: np.ndarray, species: Species, sizes: Sizes
) -> None:
    """The whole chain's STAND_SUMMARY and STAND_REPORT. The trees' tops and heights are in metres."""
    from ....core.inventory.stands import summarize_stands
    from ....core.inventory.stock import Mixture

    found = summarize_stands(
        stands.outlines,
        xy,
        height,
        species.names,
        monitor=run.monitor,
        mixture=Mixture(species.classes, species.probabilities),
        sizes=sizes.columns,
        all_covered=run.value("Boolean", "ALL_COVERED"),
    )
    doubts = [*sizes.notes.doubts]
    if species.novelty is None:
        doubts.append("The species are estimates: no field data trained them.")
    if not species.supported:
        doubts.append("The trees or their species failed a check; read the map's report before you rely on this page.")
    write_stands(run, stands, found, len(xy), ("STAND_SUMMARY", "STAND_REPORT"), run.input_path().name, doubts)


def write_stands(
    run: Run,
    stands: StandLayer,
    found: Stands,
    tree_count: int,
    outputs: tuple[str, str],
    source: str,
    doubts: Sequence[str] = (),
) -> None:
    """`outputs` name the layer and the pages. `source` is the trees' file, and `doubts` go on every page."""
    if tree_count and found.trees_outside == tree_count:
        run.monitor.warn("No tree stands in any stand; check the CRS of both layers.")
    columns, table = stand_columns(found), stands.table
    kept, added, aliases = own_fields(table, columns), list(fields_for(columns)), stand_aliases(list(columns))
    for field in added:
        field.setAlias(aliases.get(field.name(), field.alias()))
    pairs = zip(table.rows(), rows_of(columns))
    rows = ((shape, [*(own[place] for place in kept), *more]) for (shape, own), more in pairs)
    write_like(run, outputs[0], table, joined_fields(kept.values(), added), rows)
    report = run.output_path(outputs[1])
    if report:
        from ....core.reports.stand_pages import write_stand_pages

        write_stand_pages(report, f"{table.title}, with the trees of {source}", stands.names, found, doubts)
