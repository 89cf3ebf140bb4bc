"""The estimatesizes algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import FileError, FwSpeciesError
from ..core.field.matching.settings import MatchSettings
from ..core.field.plot_figures import summary_of
from ..core.inventory.quantities import size_aliases
from ..core.reports.page import paragraph
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.field_options import add_composition, add_field_design, add_reference
from .support.parameters.size_options import add_size_errors, add_volume, note_size_errors, volume_function
from .support.reading.field_data import field_settings, open_reference, read_composition, read_reference
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_outputs import own_fields, write_extended

if TYPE_CHECKING:
    from ..core.model.model import Model


class EstimateSizes(Algorithm):
    """Gives each tree its stem diameter and volume, and the stems and basal area that its crown stands for.

    Sizes follow from the height and area of a crown and of its neighbours, so give all trees of the survey. They are
    learned from the diameters of a field reference or a tally, and tested by cross-validation, or they come from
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
        self.add_verdict("Whether the trees, their species and their sizes passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.field.canopy_checks import check_against_canopy
        from ..core.maps.sizing import read_crowns, size_table
        from ..core.reports.sizes_section import sizes_section, sizes_verdict

        table = open_table(run, "INPUT")
        volume = volume_function(run)
        model = _model_with_sizes(run)
        trees = read_crowns(table, run.string("TREE_HEIGHT_FIELD"), run.string("CROWN_AREA_FIELD"))
        settings = field_settings(run, table.crs)
        reference = read_reference(run, open_reference(run), trees.crs, settings) if run.is_set("REFERENCE") else None
        composition = read_composition(run, trees.crs, settings)
        composition = composition and check_against_canopy(composition, trees)
        sizes, fields = size_table(
            table,
            trees,
            model=model,
            reference=reference,
            composition=composition,
            match_settings=MatchSettings(max_shift=run.number("MAX_SHIFT")),
            volume=volume,
            monitor=run.monitor.part(0.2, 0.7),
        )
        run.notes.inherit(fields.findings)
        write_extended(
            run, table, own_fields(table, [*size_aliases(), *fields.columns], fields.replaced), fields.columns
        )
        first = [*map(summary_of, filter(None, (reference, composition))), sizes_verdict(sizes)]
        write_report(run, "Tree sizes", table.title, lambda: [*map(paragraph, first), sizes_section(sizes)])
        note_size_errors(run, sizes.model)
        run.results["TREE_COUNT"] = int(np.isfinite(sizes.dbh).sum())


def _model_with_sizes(run: Run) -> Model | None:
    from ..core.model.model_file import load_model

    if not run.is_set("MODEL"):
        return None
    if run.is_set("REFERENCE") or run.is_set("COMPOSITION"):
        raise FwSpeciesError("Sizes come either from a model or from field data; leave one of them out.")
    path = run.input_path("MODEL")
    model = load_model(path)
    if model.sizes is None:
        raise FileError(path, "has learned no sizes", "train it again with field diameters, or give those here")
    return model
