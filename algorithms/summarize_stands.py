"""The summarizestands algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterString

from ..core.crs import Crs
from ..core.maps.stand_tables import read_inventory
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.inventory import (
    add_plan_outputs,
    add_stands,
    open_stands,
    plan_line,
    stand_layer,
    sum_stands,
    title_of,
    write_plans,
    write_stands,
)


class SummarizeStands(Algorithm):
    """Gives each stand its stems, basal area, volume and biomass per hectare, and the owner a plan and a workbook.

    The figures come from the sizes that Map species or Estimate sizes gave the trees, by species and diameter class.
    Where field plots taught those, they include the stems hidden under other crowns, and have 95 % intervals. A tree
    counts in the stand that holds its top.

    The totals are of the whole forest, and of each stratum or owner. Where the field plots are a sample of such an
    area, their residuals give its interval, by the model-assisted estimator.

    Any trees give a count, top height, species shares and the share of dead trees. These are of the visible trees
    alone, so stem_count and stems_ha are too low in layered stands.

    The field covered is the share of a stand that the survey covers, and all figures are of that part. The plan has a
    map, the totals, the method with its validation, and a page for each stand.
    """

    TITLE, GROUP = "9 Summarize stands", STEPS

    def declare(self) -> None:
        self.add_table("INPUT", "Trees")
        add_stands(self)
        self.add_field("SPECIES_FIELD", "Trees: Column of the species", "INPUT", "By default species.", advanced=True)
        self.add_field("HEIGHT_FIELD", "Column of the height (m)", "INPUT", "By default height.", advanced=True)
        self.add(
            QgsProcessingParameterString("DEAD_CLASSES", "Classes of dead trees", optional=True),
            "Parted by commas. By default those with a word such as dead or snag in their name.",
            advanced=True,
        )
        self.add_layer_output("OUTPUT", "Stand summary", compat.POLYGONS)
        add_plan_outputs(self, "REPORT", with_page=True)
        self.add_counts(STAND_COUNT="Stands", TREE_COUNT="Trees in a stand")
        self.add_verdict("Whether the trees, their species and their sizes passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.reports.summary import stock_sentence

        table = open_table(run, "INPUT")
        polygons = open_stands(run)
        stands_crs = polygons.crs if polygons else Crs()
        trees = read_inventory(table, stands_crs, run.string("SPECIES_FIELD"), run.string("HEIGHT_FIELD"))
        run.monitor.advance(0.5)
        layer = stand_layer(run, polygons, trees.crs)
        stands = sum_stands(run, layer, trees, run.monitor)
        run.notes.inherit(stands.findings)
        write_stands(run, "OUTPUT", layer, stands, trees)
        title = title_of((polygons or table).title)
        write_plans(run, "REPORT", stands, trees, title, [f"The trees are from {table.title}."])
        run.summary += [stock_sentence(stands), *plan_line(run)]
        run.results.update(STAND_COUNT=len(stands.hectares), TREE_COUNT=trees.count - stands.trees_outside)
