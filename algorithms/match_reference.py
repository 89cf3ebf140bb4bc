"""The matchreference algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingOutputString, QgsProcessingParameterBoolean

from ..core.crowns.crown_rule import RULE_FIELD
from ..core.crowns.settings import EXTRAPOLATED_FIELD
from ..core.crs import Crs
from ..core.features.catalogue import describe
from ..core.field.matching.settings import MatchRule, MatchSettings
from ..core.field.plot_figures import summary_of
from ..core.maps.stored_trees import read_trees_to_match
from ..core.maps.tree_fields import cluster_column
from ..core.reports.page import paragraph
from ..core.stored_findings import FINDINGS_FIELD
from ..core.tables.labels import clean_labels
from ..core.tables.table import Table
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.dialogs import TABLE_OPTIONS
from .support.parameters.field_options import add_plots, add_reference
from .support.reading.crs import layer_crs
from .support.reading.field_data import field_settings, open_reference, read_reference
from .support.reading.tables import InputTable, open_table
from .support.run import Run
from .support.writing.geopackage import RESERVED
from .support.writing.layers import fields_for, point_geometries, rows_of, write_layer
from .support.writing.reports import write_report
from .support.writing.table_outputs import joined_fields, own_fields, renamed_fields, write_like

if TYPE_CHECKING:
    from ..core.field.matching.outcome import Matching


class MatchReference(Algorithm):
    """Links stems measured in the field, or labelled polygons, to the mapped trees, one to one.

    The result holds the trees that found a stem. Its species is in the field species, or in ref_species if the trees
    already have one. The reference's other fields follow, with ref_ before a name that is taken.

    A plot whose satellite position is a few metres off is moved, and the log says by how much. The report gives the
    detection and false-tree rates by canopy layer and species. The false-tree rate is right only if every tree of a
    plot was measured.

    A table may have any usual delimiter, decimal mark and encoding, a title and blank rows. Its stems may be placed by
    distance and azimuth from a plot's centre. The stems of a stool are one tree, and dead trees become a class. The log
    says how each column was read, and Prepare field data can overrule that.

    Next, run Train classifier on the result, or Assess accuracy if the trees were classified.
    """

    TITLE, GROUP = "5 Match field stems", STEPS
    HIDDEN = TABLE_OPTIONS

    def declare(self) -> None:
        usual = MatchSettings()
        self.add_table("INPUT", "Trees", "Features, crowns or tops.")
        hint = "Points in any CRS, a table with each stem's coordinates, or crown polygons with their species."
        add_reference(self, "Field stems with their positions", hint, optional=False)
        add_plots(self)
        rules = ("3D distance that grows with height", "Amiri et al. 2019")
        self.add_choice("METHOD", "Rule for stems", rules, usual.rule, advanced=True)
        self.add_number("BASE_DISTANCE", "3D distance: at the ground (m)", usual.base_distance, (0, 20))
        self.add_number("DISTANCE_PER_HEIGHT", "3D distance: per metre of height", usual.distance_per_height, (0, 1))
        self.add(
            QgsProcessingParameterBoolean("UPPER_LAYER_ONLY", "Label the upper canopy layer only", False),
            "As Amiri et al. do.",
            advanced=True,
        )
        self.add_layer_output("OUTPUT", "Labelled trees", compat.ANY_TABLE)
        self.add_layer_output("UNMATCHED", "Unmatched stems and trees", compat.POINTS)
        self.add_report()
        self.add_counts(
            MATCHED_COUNT="Labelled trees",
            UNMATCHED_COUNT="Rows of the reference without a tree",
            DETECTION_RATE="Share of the stems that were found",
            FALSE_TREE_RATE="Share of the plots' trees without a stem",
            SHIFT_X="Mean shift of the stems to the east (m)",
            SHIFT_Y="Mean shift of the stems to the north (m)",
        )
        self.addOutput(QgsProcessingOutputString("LABEL_FIELD", "The result's field with the reference's species"))
        self.addOutput(
            QgsProcessingOutputString("PLOT_FIELD", "The result's field with the plots or clusters to hold out")
        )
        self.add_verdict("Whether the trees and the field data passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.field.matching.match import match_reference
        from ..core.reports.matching_section import matching_section

        table = open_table(run, "INPUT")
        trees = read_trees_to_match(table)
        stems_table = open_reference(run)
        reference = read_reference(run, stems_table, trees.crs, field_settings(run, table.crs))
        settings = MatchSettings(
            MatchRule(run.value("Enum", "METHOD")),
            run.number("BASE_DISTANCE"),
            run.number("DISTANCE_PER_HEIGHT"),
            run.number("MAX_SHIFT"),
            run.value("Boolean", "UPPER_LAYER_ONLY"),
        )
        matching = match_reference(trees, reference, settings, run.monitor.part(0.2, 0.7))
        run.notes.inherit(matching.findings)
        _write_labelled(run, table, stems_table, matching)
        if run.is_set("UNMATCHED"):
            _write_unmatched(run, table, matching, trees.crs)
        write_report(
            run,
            "Field stems",
            stems_table.title,
            lambda: [paragraph(summary_of(reference)), matching_section(matching)],
        )
        placed = np.concatenate([plot.rows for plot in matching.plots])
        shift = np.mean((matching.stem_xy - matching.stems.xy)[placed], axis=0).round(2).tolist()
        run.results.update(
            MATCHED_COUNT=int(np.sum(matching.stem_tree >= 0)),
            UNMATCHED_COUNT=int(np.sum(matching.stem_tree < 0)),
            DETECTION_RATE=matching.detection_rate,
            FALSE_TREE_RATE=matching.false_rate,
            SHIFT_X=shift[0],
            SHIFT_Y=shift[1],
        )


def _write_labelled(run: Run, table: InputTable, source: InputTable, matching: Matching) -> None:
    """The matched trees, with the fields of their stems in the `source`."""
    trees = np.flatnonzero(matching.stem >= 0)
    stems = matching.stem[trees]
    headings = matching.field_data.columns
    label = "ref_species" if "species" in map(str.lower, table.names) else "species"
    ours = {label: matching.stems.species[stems]} if "species" in headings else {}
    ours["ref_row"] = matching.stems.row[stems]
    ours["ref_offset"] = np.linalg.norm(matching.stem_xy[stems] - matching.trees.top[trees], axis=1).round(2)
    ours |= {name: values[trees] for name, values in cluster_column(matching).items()}
    kept = own_fields(table, ours)

    # A field measurement must never pass for a feature.
    taken = {field.name() for field in kept.values()}
    taken |= {*ours, *RESERVED, *filter(describe, source.names), "probability", "held_out"}
    taken |= {"top_x", "top_y", "top_z", RULE_FIELD, EXTRAPOLATED_FIELD, FINDINGS_FIELD}
    places = [
        at for at, name in enumerate(source.names) if name != headings.get("species") or name.lower() != "species"
    ]
    joined = renamed_fields(source, places, taken, "ref_")
    joined_names = {source.names[place]: field.name() for place, field in joined.items()}
    run.results["LABEL_FIELD"] = label if label in ours else ""
    run.results["PLOT_FIELD"] = (
        "ref_cluster" if "ref_cluster" in ours else joined_names.get(headings.get("plot", ""), "")
    )

    records = [values for _, values in source.rows()]
    matched = (row for row, stem in zip(table.rows(run.monitor.part(0.7, 0.9)), matching.stem) if stem >= 0)
    rows = (
        (shape, [*values, *more, *(records[stem][place] for place in joined)])
        for (shape, values), more, stem in zip(matched, rows_of(ours), stems)
    )
    write_like(run, "OUTPUT", table, joined_fields(kept.values(), fields_for(ours), joined.values()), rows)


def _write_unmatched(run: Run, table: Table, matching: Matching, crs: Crs) -> None:
    stems, trees, numbers = (
        (matching.stem_tree < 0) & (matching.stems.row > 0),
        matching.is_false,
        table.find("tree_id"),
    )
    ids = np.full(len(trees), "") if numbers is None else clean_labels(table.texts(numbers))

    def both(of_stems: np.ndarray | str, of_trees: np.ndarray | str) -> np.ndarray:
        parts = (of_stems, stems), (of_trees, trees)
        return np.concatenate([np.broadcast_to(values, kept.shape)[kept] for values, kept in parts])

    columns = {
        "kind": both("stem", "tree"),
        "row_or_id": both(matching.stems.row.astype(str), ids),
        "species": both(matching.stems.species, ""),
        "height": both(matching.stems.height, matching.trees.height),
        "layer": both(matching.stem_layer, matching.layer),
        "reason": both(matching.stem_fault, "no stem"),
    }
    places = point_geometries(np.r_[matching.stem_xy[stems], matching.trees.top[trees]], crs)
    write_layer(run, "UNMATCHED", compat.POINT, layer_crs(crs), places, columns)
