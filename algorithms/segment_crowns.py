"""The segmentcrowns algorithm."""

from __future__ import annotations

from ..core.crowns.settings import EchoRaster, SegmentationMethod, SegmentationSettings
from ..core.formats.cloud_sets import cloud_files
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.parameters.tree_points import add_building_choice, add_class_choices, add_crown_scale, with_chosen_points
from .support.reading.crs import layer_crs, shared_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import crown_geometries, point_geometries, write_layer
from .support.writing.rasters import raster_destination, write_raster

METHODS = ("Best available", "Canopy model", "Normalized cut", "Edges (Hollaus 2009)", "Refined canopy model (0.2.0)")
_ECHO_RASTERS = {
    "ECHO_WIDTH_RASTER": (EchoRaster.ECHO_WIDTH, "Echo width (ns)"),
    "CROSS_SECTION_RASTER": (EchoRaster.CROSS_SECTION, "Backscatter cross-section (m²)"),
    "ECHO_RATIO_RASTER": (EchoRaster.ECHO_RATIO, "Echo ratio"),
    "D50_RASTER": (EchoRaster.D50, "Canopy density d50"),
}


class SegmentCrowns(Algorithm):
    """Finds single trees in a point cloud: their points, crowns, tops and canopy layer.

    No window size is needed. The default method finds each crown's centre and size from the shape of the canopy, with
    a small network that has learned many kinds of forest. It then refines the crowns in 3D and adds trees beneath.

    The canopy model alone is the fastest. The normalized cut is much slower, and splits off more low trees. The edges
    are the method of Hollaus et al. 2009, which leaves out buildings. The refined canopy model suits models that were
    trained with release 0.2.0.

    Wires, fog, birds, background noise and classes that do not look like vegetation are left out, and the log says so.
    The finished trees are checked; if they are implausible, a warning gives the likely cause. Trees beyond the last
    ground echo, as at the edge of a swath, have extrapolated = 1.

    Every point is kept and gets HeightAboveGround and tree_id (0 for none). The same tree_id is on the crowns and
    tops. Next, run Compute features.
    """

    TITLE, GROUP = "3 Segment crowns", STEPS

    def declare(self) -> None:
        usual = SegmentationSettings()
        self.add_input("Point cloud")
        self.add_terrain_model()
        self.add_choice("METHOD", "Method", METHODS, usual.method)
        add_building_choice(self, optional=False)
        self.add_crs()
        self.add_number("MIN_HEIGHT", "Lowest tree point (m)", usual.min_height, (0.2, 100))
        add_crown_scale(self, usual.crown_scale)
        self.add_number(
            "CELL_SIZE", "Cell size of the canopy model (m)", None, (0.1, 5), "By default it follows the point density."
        )
        self.add_number("CUT_THRESHOLD", "Normalized cut: highest cost of a cut", usual.cut_threshold, (0, 1))
        self.add_number("MIN_POINTS", "Normalized cut: fewest points in a segment", usual.fewest_points, (1, 100_000))
        self.add_number("ECHO_RATIO", "Buildings: lowest echo ratio of a roof", usual.building_echo_ratio, (0, 1))
        add_class_choices(self)
        add_engine(self)
        self.add_cloud_output("Segmented cloud")
        self.add_layer_output("CROWNS", "Crowns", compat.POLYGONS)
        self.add_layer_output("TOPS", "Tree tops", compat.POINTS)
        self.add_raster_output("CHM", "Canopy height model")
        for name, (_, label) in _ECHO_RASTERS.items():
            self.add_raster_output(name, label, by_default=False)
        self.add_counts(TREE_COUNT="Trees")
        self.add_verdict("Whether the ground, the units and the trees passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.layer_fields import tree_columns
        from ..core.survey.segment import segment_crowns

        source, canopy_path = run.input_path(), raster_destination(run, "CHM")
        raster_paths = {kind: raster_destination(run, name) for name, (kind, _) in _ECHO_RASTERS.items()}
        crs = shared_crs(run, cloud_files(source))
        settings = SegmentationSettings(
            method=SegmentationMethod(run.value("Enum", "METHOD")),
            min_height=run.number("MIN_HEIGHT"),
            cell_size=run.number("CELL_SIZE"),
            crown_scale=run.number("CROWN_SCALE"),
            cut_threshold=run.number("CUT_THRESHOLD"),
            fewest_points=run.value("Int", "MIN_POINTS"),
            building_echo_ratio=run.number("ECHO_RATIO"),
        )
        result = segment_crowns(
            source,
            run.cloud_path(),
            with_chosen_points(run, settings),
            echo_rasters=[kind for kind, path in raster_paths.items() if path],
            terrain_model=terrain_model(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0, 0.9),
        )
        run.notes.inherit(result.findings)
        columns = tree_columns(result)
        write_layer(run, "CROWNS", compat.POLYGON, layer_crs(crs), crown_geometries(result), columns)
        write_layer(run, "TOPS", compat.POINT, layer_crs(crs), point_geometries(result.trees.top, crs), columns)
        write_raster(run, canopy_path, result.canopy_height, crs)
        for kind, tiles in result.echo_rasters.items():
            write_raster(run, raster_paths[kind], tiles, crs)
        run.results["TREE_COUNT"] = len(result.trees.tree_id)
