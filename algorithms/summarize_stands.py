"""The summarizestands algorithm."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from qgis.core import QgsGeometry, QgsProcessingParameterFeatureSource, QgsProcessingParameterString, QgsWkbTypes

from ..core.arrays import ratio
from ..core.errors import FileError
from ..core.species.accuracy import MOST_CLASSES
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.reading.polygons import ring_reader
from .support.reading.positions import require_positions
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.table_outputs import class_fields, own_fields, write_extended


class SummarizeStands(Algorithm):
    """Gives each stand polygon its stem count, top height, species shares and share of dead trees.

    A tree counts in the stand that holds its top. Top height is the mean of the 100 tallest trees per hectare. Shares
    are of the stems that have a species, from 0 to 1.

    Only mapped trees count. Most overtopped ones are not found from the air, so stem counts are too low in layered
    stands, as are all figures per hectare of a stand that the survey covers in part.
    """

    TITLE, GROUP = "Summarize stands", TOOLS

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_table("INPUT", "Trees")
        self.add(QgsProcessingParameterFeatureSource("STANDS", "Stands", [compat.POLYGONS]), "In any CRS.")
        self.add_field("SPECIES_FIELD", "Species", "INPUT", "By default species.", advanced=True)
        self.add_field("HEIGHT_FIELD", "Tree height (m)", "INPUT", "By default height.", advanced=True)
        self.add(
            QgsProcessingParameterString("DEAD_CLASSES", "Classes of dead trees", optional=True),
            "Parted by commas. By default those with a word such as dead or snag in their name.",
        )
        self.add_layer_output("OUTPUT", "Stand summary", compat.POLYGONS)
        self.add_counts(STAND_COUNT="Stands", TREE_COUNT="Trees in a stand")

    def execute(self, run: Run) -> None:
        from ..core.species.stands import summarize_stands

        trees, stands = open_table(run, "INPUT"), open_table(run, "STANDS")
        if not stands.has_polygons:
            raise FileError(stands.name, "holds no polygons", "choose a polygon layer as the stands")
        positions = require_positions(trees)
        if not positions.crs.isValid() and not stands.crs.isGeographic():
            positions = replace(positions, crs=stands.crs)
        crs, size = positions.metric_crs(), len(positions.top)
        if stands.crs.isGeographic() and not crs.is_known:
            raise FileError(stands.name, "is in degrees, but the trees have no CRS", "give the trees their CRS")
        species, height = trees.chosen(run, "SPECIES_FIELD", ["species"]), trees.chosen(run, "HEIGHT_FIELD", ["height"])
        if species is None:
            run.monitor.warn("The trees have no field species, so there are no shares.")
        rings_of = ring_reader(run, stands.name, stands.crs, crs)
        found = summarize_stands(
            [rings_of(_untangled(shape)) for shape, _ in stands.rows(run.monitor.part(0.2, 0.3))],
            positions.in_metres(run, positions.top, crs),
            trees.tree_heights(height, size),
            np.full(size, "") if species is None else trees.texts(species),
            re.split("[,;]", run.value("String", "DEAD_CLASSES")),
            run.monitor,
        )
        if len(found.classes) > MOST_CLASSES:
            raise FileError(trees.name, f"has {len(found.classes):,} different species", "choose the species field")
        if size and found.trees_outside == size:
            run.monitor.warn("No tree stands in any stand; check the CRS of both layers.")
        added = {
            "area_ha": found.hectares.round(4),
            "stem_count": found.stem_count,
            "stems_ha": ratio(found.stem_count, found.hectares).round(1),
            "top_height": found.top_height.round(2),
            "mean_height": found.mean_height.round(2),
            **dict(zip(class_fields("share_", found.classes), found.shares.T)),
            "dead_share": found.dead_share,
            "no_species": found.unclassified,
        }
        write_extended(run, stands, own_fields(stands, added), added)
        run.results.update(STAND_COUNT=len(found.hectares), TREE_COUNT=size - found.trees_outside)


def _untangled(shape: QgsGeometry) -> QgsGeometry:
    """The areas of an outline that crosses itself would cancel."""
    if not shape.isEmpty() and not shape.isGeosValid():
        shape = shape.makeValid()
        shape.convertGeometryCollectionToSubclass(QgsWkbTypes.geometryType(compat.POLYGON))
    return (
        shape
        if QgsWkbTypes.geometryType(shape.wkbType()) == QgsWkbTypes.geometryType(compat.POLYGON)
        else QgsGeometry()
    )
