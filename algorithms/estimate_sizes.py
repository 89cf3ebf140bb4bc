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
from .support.dialogs import TABLE_OPTIONS
from .support.parameters.field_options import add_field_data
from .support.parameters.size_options import (
    add_size_errors,
    add_volume,
    biomass_function,
    note_size_errors,
    volume_function,
)
from .support.parameters.training_options import add_group_table, species_groups
from .support.reading.field_data import (
    field_settings,
    read_stems_and_plots,
)
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_outputs import own_fields, write_extended

if TYPE_CHECKING:
    from ..core.model.model import Model


class EstimateSizes(Algorithm):
    """Gives each tree its stem diameter, volume and biomass, and the stems and basal area that its crown stands for.

    Sizes follow from a crown, its neighbours and the canopy around it, so give all trees of the survey. They are
    learned from the diameters in tallies or mapped stems, and tested by cross-validation, or they come from a model.
    With none of these, a published equation gives rough diameters.

    The fields dbh (cm) and volume (m³) are of the crown's own stem. The fields stems, basal_area (m²), volume_all (m³)
    and biomass (kg) include the stems hidden under it, so that their sums over a stand are unbiased. These need plots
    in which every stem was measured. Such plots also teach each species' share of the stock.

    Next, run Summarize stands or Map stock on the result.
    """

    TITLE, GROUP = "8 Estimate sizes", STEPS
    HIDDEN = TABLE_OPTIONS | {"STOOL_DISTANCE"}
    IN_VIEW = ("INPUT", "REFERENCE", "PLOTS", "MODEL")

    def declare(self) -> None:
        self.add_table("INPUT", "Trees", "Crowns, or any table with positions, heights and crown areas.")
        self.add_field("TREE_HEIGHT_FIELD", "Height of the trees", "INPUT", "By default height.", advanced=True)
        hint = "By default crown_area, or else that of the polygons."
        self.add_field("CROWN_AREA_FIELD", "Crown area of the trees (m²)", "INPUT", hint, advanced=True)
        add_field_data(self)
        add_group_table(self)
        self.add_model_input("One that learned from field diameters, in place of field data.")
        add_volume(self)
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
        volume, biomass = volume_function(run), biomass_function(run)
        model = _model_with_sizes(run)
        trees = read_crowns(table, run.string("TREE_HEIGHT_FIELD"), run.string("CROWN_AREA_FIELD"))
        settings = field_settings(run, table.crs)
        reference, composition = read_stems_and_plots(run, trees.crs, settings)
        composition = composition and check_against_canopy(composition, trees)
        sizes, fields = size_table(
            table,
            trees,
            model=model,
            reference=reference,
            composition=composition,
            match_settings=MatchSettings(max_shift=run.number("MAX_SHIFT")),
            volume=volume,
            biomass=biomass,
            groups=species_groups(run) or (model.groups if model else ()),
            monitor=run.monitor.part(0.2, 0.7),
        )
        run.notes.inherit(fields.findings)
        write_extended(
            run, table, own_fields(table, [*size_aliases(), *fields.columns], fields.replaced), fields.columns
        )
        first = [*map(summary_of, filter(None, (reference, composition))), sizes_verdict(sizes)]
        write_report(run, "Tree sizes", table.title, lambda: [*map(paragraph, first), sizes_section(sizes)])
        run.summary += first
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
