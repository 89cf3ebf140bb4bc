"""The summarizestands algorithm."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from qgis.core import QgsProcessingParameterString

from ..core.errors import FileError
from ..core.tables.labels import label_key
from ..core.validation.accuracy import MOST_CLASSES
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.reading.positions import require_positions
from .support.reading.tables import open_table
from .support.reading.tree_sizes import read_mixture, read_sizes
from .support.run import Run
from .support.writing.stand_summary import add_stand_pages, add_stands, open_stands, stand_layer, write_stands


class SummarizeStands(Algorithm):
    """Gives each stand polygon its stems, basal area and volume per hectare, by species and diameter class.

    These come from the sizes that Map species or Estimate sizes gave the trees. Where field plots taught those, they
    include the stems hidden under other crowns, and the totals have 95 % intervals from plots that were held out. A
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

    def execute(self, run: Run) -> None:
        from ..core.inventory.stands import summarize_stands

        trees, polygons = open_table(run, "INPUT"), open_stands(run)
        positions = require_positions(trees)
        if not positions.crs.isValid() and not polygons.crs.isGeographic():
            positions = replace(positions, crs=polygons.crs)
        crs, size = positions.metric_crs(), len(positions.top)
        stands = stand_layer(run, polygons, crs)
        field, height = trees.chosen(run, "SPECIES_FIELD", ["species"]), trees.chosen(run, "HEIGHT_FIELD", ["height"])
        if field is None:
            run.monitor.warn("The trees have no field species, so there are no shares.")
        species = np.full(size, "") if field is None else trees.texts(field)
        count = len({label_key(str(name)) for name in set(species.tolist()) - {None}} - {""})
        if count > MOST_CLASSES:
            raise FileError(trees.name, f"has {count:,} different species", "choose the species field")
        run.monitor.advance(0.3)
        found = summarize_stands(
            stands.outlines,
            positions.in_metres(run, positions.top, crs),
            trees.tree_heights(height, size),
            species,
            re.split("[,;]", run.value("String", "DEAD_CLASSES")),
            run.monitor,
            mixture=read_mixture(run, trees, field, species),
            sizes=read_sizes(run, trees),
            all_covered=run.value("Boolean", "ALL_COVERED"),
        )
        run.monitor.advance(0.8)
        write_stands(run, stands, found, size, ("OUTPUT", "REPORT"), trees.title)
        run.results.update(STAND_COUNT=len(found.hectares), TREE_COUNT=size - found.trees_outside)
