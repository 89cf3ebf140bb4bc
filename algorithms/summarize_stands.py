"""The summarizestands algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterString

from ..core.maps.stand_tables import read_inventory
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.stand_summary import add_stand_pages, add_stands, stand_layer, write_stands


class SummarizeStands(Algorithm):
    """Gives each stand polygon its stems, basal area and volume per hectare, by species and diameter class.

    These come from the sizes that Map species or Estimate sizes gave the trees. Where field plots taught those, they
    include the stems hidden under other crowns, and the totals have 95 % intervals from cross-validation by plot. A
    tree counts for each species by its probability, in the stand that holds its top.

    Any trees give a count, top height, species shares and the share of dead trees. These are of the visible trees
    alone, so stem_count and stems_ha are too low in layered stands. Top height is the mean of the 100 tallest trees per
    hectare.

    The field covered is the share of a stand that the survey covers. The estimates are per hectare of that part. The
    report has a page for each stand.
    """

    TITLE, GROUP = "Summarize stands", TOOLS

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_table("INPUT", "Trees")
        add_stands(self, optional=False)
        self.add_field("SPECIES_FIELD", "Species", "INPUT", "By default species.", advanced=True)
        self.add_field("HEIGHT_FIELD", "Tree height (m)", "INPUT", "By default height.", advanced=True)
        self.add(
            QgsProcessingParameterString("DEAD_CLASSES", "Classes of dead trees", optional=True),
            "Parted by commas. By default those with a word such as dead or snag in their name.",
        )
        self.add_layer_output("OUTPUT", "Stand summary", compat.POLYGONS)
        add_stand_pages(self, "REPORT", by_default=True)
        self.add_counts(STAND_COUNT="Stands", TREE_COUNT="Trees in a stand")
        self.add_verdict("Whether the trees, their species and their sizes passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        table = open_table(run, "INPUT")
        polygons = open_table(run, "STANDS")
        trees = read_inventory(table, polygons.crs, run.string("SPECIES_FIELD"), run.string("HEIGHT_FIELD"))
        run.monitor.advance(0.5)
        stands = write_stands(run, stand_layer(run, polygons, trees.crs), trees, ("OUTPUT", "REPORT"), table.title)
        run.results.update(STAND_COUNT=len(stands.hectares), TREE_COUNT=trees.count - stands.trees_outside)
