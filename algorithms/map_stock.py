"""The mapstock algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterRasterDestination

from ..core.crs import Crs
from ..core.inventory.settings import STOCK_CELL, STOCK_CELLS
from ..core.maps.stand_tables import read_inventory
from ..core.text import listed
from .support.algorithm import TOOLS, Algorithm
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.rasters import raster_destination, write_raster


class MapStock(Algorithm):
    """Makes a raster of basal area, stems, volume, biomass and each species' basal area, all per hectare.

    The input is a map with sizes, from Map species or Estimate sizes. A tree counts in the cell that holds its top, so
    small cells show single trees rather than the stock.

    The bands are named like the fields of Summarize stands, and the first is basal area. Ground outside the survey has
    no data. A cell that the survey covers in part has the figures of that part, and the last band, covered, gives its
    share. Weighted by that band, the cells add up to the stands.
    """

    TITLE, GROUP = "Map stock", TOOLS

    def declare(self) -> None:
        self.add_table("INPUT", "Trees with sizes")
        hint = "About the size of a field plot is best."
        self.add_number("CELL_SIZE", "Cell size (m)", STOCK_CELL, STOCK_CELLS, hint, advanced=False)
        self.add(QgsProcessingParameterRasterDestination("OUTPUT", "Stock"))
        self.add_counts(AREA_HA="Surveyed area (ha)")
        self.add_verdict("Whether the trees, their species and their sizes passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.inventory.stock_rasters import map_stock

        path = raster_destination(run, "OUTPUT")
        table = open_table(run, "INPUT")
        trees = read_inventory(table, Crs())
        run.monitor.advance(0.5)
        with table.named_in_errors():
            rasters = map_stock(trees, run.number("CELL_SIZE"), run.monitor.part(0.5, 0.9))
        run.notes.inherit(rasters.findings)
        write_raster(run, path, rasters.tiles, trees.crs, bands=rasters.bands)
        run.summary.append(f"The raster covers {rasters.hectares:,.2f} ha. Its bands are {listed(rasters.bands, 12)}.")
        run.results["AREA_HA"] = rasters.hectares
