"""The estimatesizes algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.crowns.crown_rule import difference_from_model
from ..core.errors import FileError, FwSpeciesError
from ..core.field.matching.settings import MatchSettings
from ..core.field.released_types import MappedTrees
from ..core.tables.labels import clean_labels
from ..core.text import listed
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.size_options import (
    add_field_design,
    add_size_errors,
    add_volume,
    are_plots_complete,
    note_size_errors,
    volume_function,
)
from .support.reading.composition import add_composition, read_composition
from .support.reading.crown_rules import read_crown_rules
from .support.reading.field_reference import add_reference, read_reference
from .support.reading.positions import require_positions
from .support.reading.tables import Table, open_table
from .support.reading.tree_sizes import earlier_sizes, read_crown_areas
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_outputs import own_fields, write_extended

if TYPE_CHECKING:
    from ..core.inventory.size_model import SizeModel


class EstimateSizes(Algorithm):
    """Gives each tree its stem diameter and volume, and the stems and basal area that its crown stands for.

    Sizes follow from the height and area of a crown and of its neighbours, so give all trees of the survey. They are
    learned from the diameters of a field reference or a tally, and tested on plots that are held out, or they come from
    a model. With none of these, a published equation gives rough diameters.

    The fields dbh (cm) and volume (m³) are of the crown's own stem. The fields stems, basal_area (m²) and volume_all
    (m³) include the stems hidden under it, so that their sums over a stand are unbiased. These three need plots in
    which every stem was measured; a sample of single trees gives only the first two.

    Next, run Summarize stands on the result.
    """

    TITLE, GROUP = "8 Estimate sizes", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_table("INPUT", "Trees", "Crowns, or any table with positions, heights and crown areas.")
        self.add_field("TREE_HEIGHT_FIELD", "Height of the trees", "INPUT", "By default height.", advanced=True)
        hint = "By default crown_area, or else that of the polygons."
        self.add_field("CROWN_AREA_FIELD", "Crown area of the trees (m²)", "INPUT", hint, advanced=True)
        add_reference(self, "Field reference with diameters", optional=True)
        add_composition(self)
        add_field_design(self)
        self.add_model_input("One that learned from field diameters, in place of field data.")
        add_volume(self, advanced=False)
        self.add_layer_output("OUTPUT", "Trees with sizes", compat.ANY_TABLE)
        self.add_report()
        self.add_counts(TREE_COUNT="Trees with a diameter")
        add_size_errors(self)

    def execute(self, run: Run) -> None:
        from ..core.field.matching.match import match_reference
        from ..core.inventory.covariates import Crowns
        from ..core.inventory.sizes import SIZE_FIELDS, estimate_sizes

        table, volume = open_table(run, "INPUT"), volume_function(run)
        model, positions = _stored_sizes(run, table), require_positions(table)
        crs, size = positions.metric_crs(), len(positions.top)
        height = table.tree_heights(table.chosen(run, "TREE_HEIGHT_FIELD", ["height", "tree_height", "h"]), size)
        if size and not np.isfinite(height).any():
            raise FileError(table.name, "has no tree heights", f"choose their field among {listed(table.names, 20)}")
        area = read_crown_areas(run, table, crs, size, table.chosen(run, "CROWN_AREA_FIELD"))
        if table.find("ref_offset") is not None:
            run.monitor.warn("These are only the trees that found a stem. Sizes rest on neighbours too, so give all.")
        top, matching = positions.in_metres(run, positions.top, crs), None
        if run.is_set("REFERENCE"):
            reference = read_reference(run, crs, needs_species=False).records
            if not (reference.diameter > 0).any():
                raise FileError(reference.name, "has no diameters", "choose DIAMETER_FIELD, or leave the reference out")
            trees = MappedTrees(top, height, positions.in_metres(run, positions.centre, crs), area)
            settings = MatchSettings(max_shift=run.number("MAX_SHIFT"))
            matching = match_reference(trees, reference, settings, run.monitor.part(0.2, 0.4))
        composition = read_composition(run, crs) if run.is_set("COMPOSITION") else None
        if composition and not matching and not (composition.diameter > 0).any():
            raise FileError(composition.name, "has no diameters", "give a tally with the diameter of each tree")
        species = table.find("species")
        sizes = estimate_sizes(
            Crowns(top, height, area),
            None if species is None else clean_labels(table.texts(species)),
            model=model,
            matching=matching,
            composition=composition,
            is_complete=are_plots_complete(run),
            volume=volume,
            monitor=run.monitor.part(0.4, 0.7),
        )
        if size and not np.isfinite(sizes.dbh).any():
            remedy = "give crown polygons, choose CROWN_AREA_FIELD, or give field diameters"
            raise FileError(table.name, "has no tree with both a crown area and a height over 1.3 m", remedy)
        write_extended(run, table, own_fields(table, SIZE_FIELDS, earlier_sizes(run, table)), sizes.columns)
        report = run.output_path("REPORT")
        if report:
            from ..core.reports.page import paragraph
            from ..core.reports.sizes_section import sizes_section, sizes_verdict

            write_report(
                run, "Tree sizes", table.title, lambda: [paragraph(sizes_verdict(sizes)), sizes_section(sizes)]
            )
        note_size_errors(run, sizes.model)
        run.results["TREE_COUNT"] = int(np.isfinite(sizes.dbh).sum())


def _stored_sizes(run: Run, table: Table) -> SizeModel | None:
    from ..core.model.model_file import load_model

    if not run.is_set("MODEL"):
        return None
    if run.is_set("REFERENCE") or run.is_set("COMPOSITION"):
        raise FwSpeciesError("Sizes come either from a model or from field data; leave one of them out.")
    path = run.input_path("MODEL")
    model = load_model(path)
    if model.sizes is None:
        raise FileError(path, "has learned no sizes", "train it again with field diameters, or give those here")
    for warning in filter(None, (difference_from_model(model.crown_rule, rule) for rule in read_crown_rules(table))):
        run.monitor.warn(warning)
    return model.sizes
