"""The preparefielddata algorithm."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qgis.core import QgsGeometry, QgsProcessingParameterFeatureSink

from ..core.crs import Crs
from ..core.field.plot_figures import mean_stock, plot_columns, stem_count
from ..core.field.standard_table import outline_wkt, standard_columns
from .support import compat
from .support.algorithm import WHOLE_CHAIN, Algorithm
from .support.parameters.field_options import add_field_design, add_plot_options, add_stem_options
from .support.reading.crs import layer_crs
from .support.reading.field_data import field_settings, open_plots
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.layers import write_layer
from .support.writing.reports import write_report


class PrepareFieldData(Algorithm):
    """Reads any table of field data, checks it, and gives one standard table that needs no options elsewhere.

    The input is a tally, a stem map or a stand register. It may have subplots, concentric circles, an angle count or
    several visits, in metric or American units. The plots may be in a second table, or in another sheet.

    The report shows which column was read as what, each plot's stems and basal area, and every row that was skipped.
    Read it before you map: a misread table gives a wrong stock. The advanced parameters overrule what was recognised.

    It needs no LiDAR. With the trees of Segment crowns or Map species, it also checks the diameters, the basal area and
    each plot against the canopy.

    Next, give the result to Map species or Estimate sizes as their field data.
    """

    TITLE, GROUP = "Prepare field data", WHOLE_CHAIN
    HIDDEN = ("MAX_SHIFT", "STOOL_DISTANCE")

    def declare(self) -> None:
        self.add_table("INPUT", "Field data", "A CSV, a workbook or a layer, with a row for each tree, plot or stand.")
        self.add_table("TREES", "Mapped trees", "Crowns or a map, to check the field data against.", optional=True)
        add_plot_options(self, "INPUT")
        add_stem_options(self, "INPUT")
        add_field_design(self)
        self.add_layer_output("OUTPUT", "Prepared field data", compat.ANY_TABLE)
        self.add(QgsProcessingParameterFeatureSink("PLOT_SUMMARY", "Plots", compat.POLYGONS, optional=True))
        self.add_report()
        self.add_counts(
            PLOT_COUNT="Plots that count",
            STEM_COUNT="Stems that count",
            STEMS_HA="Stems per hectare",
            BASAL_AREA_HA="Basal area (m²/ha)",
        )
        self.add_verdict("Whether the field data passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.field.canopy_checks import compare_with_canopy
        from ..core.field.matching.orientation import oriented
        from ..core.field.reader import read_field_data
        from ..core.maps.sizing import read_crowns
        from ..core.reports.field_report import field_sections

        table = open_table(run, "INPUT", may_use_other_sheets=True)
        tree_table = open_table(run, "TREES") if run.is_set("TREES") else None
        trees = read_crowns(tree_table) if tree_table else None
        settings = field_settings(run, tree_table.crs if tree_table else Crs())
        settings = replace(settings, plot_field=settings.group_field, group_field="")
        field_data = read_field_data(table, None, settings, plots=open_plots(run), trees=trees)
        if trees and field_data.stems.polar:
            placed_trees = trees.crowns_only(trees.is_placed)
            stems = oriented(field_data.stems, placed_trees, run.number("MAX_SHIFT"), field_data.notes)
            field_data = replace(field_data, stems=stems)
        run.notes.inherit(field_data.findings)
        run.monitor.advance(0.5)

        columns = standard_columns(field_data)
        no_shapes = (QgsGeometry() for _ in columns["plot"])
        write_layer(run, "OUTPUT", compat.NO_SHAPE, layer_crs(Crs()), no_shapes, columns)
        outlines = (
            QgsGeometry.fromWkt(outline_wkt(rings, field_data.crs.horizontal_unit))
            for rings in field_data.plots.outline
        )
        write_layer(
            run, "PLOT_SUMMARY", compat.MULTIPOLYGON, layer_crs(field_data.crs), outlines, plot_columns(field_data)
        )
        comparison = compare_with_canopy(field_data, trees) if trees else None
        write_report(run, "Field data", table.title, lambda: field_sections(field_data, comparison))

        stems_per_hectare, basal_area = (None if np.isnan(value) else value for value in mean_stock(field_data))
        run.results.update(
            PLOT_COUNT=int(np.count_nonzero(field_data.plots.fault == "")),
            STEM_COUNT=stem_count(field_data),
            STEMS_HA=stems_per_hectare,
            BASAL_AREA_HA=basal_area,
        )
