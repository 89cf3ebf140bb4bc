"""The mapspecies algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingOutputBoolean

from .support import compat
from .support.algorithm import WAVEFORM_FILES, WHOLE_CHAIN, Algorithm
from .support.calibration_inputs import projected_trajectory
from .support.crs import input_crs, layer_crs
from .support.layers import write_layer
from .support.rasters import raster_destination, terrain_model, write_raster
from .support.run import Run
from .support.tree_columns import crown_geometries, feature_columns, species_columns, tree_columns


class MapSpecies(Algorithm):
    """Makes a map of single trees with their species, from waveforms or an ordinary point cloud.

    It decomposes the waveforms, calibrates intensity, segments crowns, computes features and estimates conifer or
    broadleaf, each with its default settings. An ordinary cloud starts at calibration.

    The result has one crown polygon for each tree, with its height, canopy layer, species and features. The species
    are estimates from clustering; read the report's warnings before you rely on them.

    To change a step, run the steps one by one, or choose Plugins, FW Species, Open the Chain in the Graphical Modeler.
    """

    TITLE, GROUP = "Map species", WHOLE_CHAIN

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        self.add_terrain_model()
        self.add_trajectory(advanced=True)
        self.add_layer_output("OUTPUT", "Trees", compat.POLYGONS)
        self.add_report()
        self.add_raster_output("CHM", "Canopy height model", by_default=False)
        self.add_cloud_output("Segmented cloud", "CLOUD")
        self.add_counts(TREE_COUNT="Trees")
        self.addOutput(QgsProcessingOutputBoolean("GROUPS_SUPPORTED", "Whether the data support the groups"))

    def execute(self, run: Run) -> None:
        from ..core.reports.page import write_page
        from ..core.reports.sections import chain_sections
        from ..core.survey.chain import map_species

        source, canopy_path = run.input_path(), raster_destination(run, "CHM")
        crs = input_crs(run, source)
        result = map_species(
            source,
            run.output_path("CLOUD"),
            trajectory=projected_trajectory(run, crs),
            terrain_model=terrain_model(run, crs),
            crs=crs,
            monitor=run.monitor.part(0, 0.9),
        )
        trees = tree_columns(result.segmentation) | species_columns(result.species)
        columns = trees | {
            name: values for name, values in feature_columns(result.features.table).items() if name not in trees
        }
        write_layer(run, "OUTPUT", compat.POLYGON, layer_crs(crs), crown_geometries(result.segmentation), columns)
        write_raster(canopy_path, result.segmentation.canopy_height, crs)
        if report := run.output_path("REPORT"):
            write_page(report, "Tree species map", source.name, chain_sections(result))
        run.results.update(TREE_COUNT=len(trees["tree_id"]), GROUPS_SUPPORTED=result.species.two_groups)
