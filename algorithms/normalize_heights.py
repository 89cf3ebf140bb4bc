"""The normalizeheights algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterBoolean

from ..core.formats.cloud_sets import cloud_files
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.reading.crs import shared_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.rasters import raster_destination, write_raster


class NormalizeHeights(Algorithm):
    """Gives every point its height above the ground, and writes the terrain model.

    The ground comes from a terrain model, else from points of class 2, else from a ground filter that needs no
    settings. A cloud that is already normalised is recognised. Birds, fog, wires, low points and classes 7 and 18 are
    set aside as noise, and stay in the cloud.

    Elevations are not changed; the heights are in HeightAboveGround, in metres. Segment crowns does this step itself.
    """

    TITLE, GROUP = "Normalize heights", TOOLS

    def declare(self) -> None:
        self.add_input("Point cloud")
        self.add_terrain_model()
        self.add_crs()
        hint = "Only unclassified points change: ground to class 2, noise to 7 or 18."
        self.add(QgsProcessingParameterBoolean("CLASSIFY", "Classify the ground and noise that are found", False), hint)
        add_engine(self)
        self.add_cloud_output("Cloud with heights")
        self.add_raster_output("OUTPUT_DTM", "Terrain")
        self.add_counts(POINT_COUNT="Points", NOISE_COUNT="Points set aside as noise")
        self.add_verdict("Whether the ground passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.heights import normalize_heights

        source, terrain_path = run.input_path(), raster_destination(run, "OUTPUT_DTM")
        crs = shared_crs(run, cloud_files(source))
        summary = normalize_heights(
            source,
            run.cloud_path(),
            terrain_model=terrain_model(run, crs),
            mark_classes=run.value("Boolean", "CLASSIFY"),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor,
        )
        write_raster(run, terrain_path, summary.terrain, crs, value_unit=crs.to_metres[2])
        run.results.update(POINT_COUNT=summary.points, NOISE_COUNT=summary.noise)
