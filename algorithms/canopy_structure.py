"""The canopystructure algorithm."""

from __future__ import annotations

import numpy as np

from ..core.formats.cloud_sets import waveform_files
from ..core.survey.settings import STRUCTURE_CELL, STRUCTURE_CELLS
from .support.algorithm import TOOLS, WAVEFORM_FILES, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.reading.crs import survey_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.rasters import raster_destination, write_raster

_RASTERS = {
    "COVER": "Canopy cover (0 to 1)",
    "PLANT_AREA": "Plant area index (m²/m²)",
    "UNDERSTOREY": "Understorey density (m²/m³)",
    "PROFILE": "Plant area profile (m²/m³)",
}


class CanopyStructure(Algorithm):
    """Maps canopy cover, plant area index, understorey density and the plant area profile by height.

    Waveforms show how much of each pulse every layer stopped. Each beam is followed down at its own angle, and a layer
    is judged by the light that was left when it got there. How bright the ground is beside the foliage is estimated
    from the survey. An ordinary cloud gets an estimate from the number of each pulse's returns.

    Cover is of plants over 2 m, and the understorey is from 0.5 to 5 m. The profile has a band for each metre. Where
    no light reached a layer, it has no data. A plant area index of over about 7 cannot be seen.
    """

    TITLE, GROUP = "Canopy structure", TOOLS

    def declare(self) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        self.add_terrain_model()
        hint = "A cell should hold a hundred pulses or more."
        self.add_number("CELL_SIZE", "Cell size (m)", STRUCTURE_CELL, STRUCTURE_CELLS, hint, advanced=False)
        hint = "For waveforms. By default it is estimated from the pulses that reach the ground under trees."
        self.add_number("GROUND_RATIO", "Reflectance of the ground over that of the foliage", None, (0.05, 20), hint)
        self.add_target_crs()
        add_engine(self)
        for name, label in _RASTERS.items():
            self.add_raster_output(name, label)
        self.add_counts(
            MEAN_COVER="Mean cover",
            MEAN_PLANT_AREA="Mean plant area index",
            REFLECTANCE_RATIO="Reflectance of the ground over that of the foliage",
        )
        self.add_verdict("Whether the ground and the units passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.structure import canopy_structure
        from ..core.terrain.light import GROUND_HEIGHT

        source = run.input_path()
        paths = {name: raster_destination(run, name) for name in _RASTERS}
        crs = survey_crs(run, waveform_files(source))
        result = canopy_structure(
            source,
            run.number("CELL_SIZE"),
            ground_ratio=run.number("GROUND_RATIO") if run.is_set("GROUND_RATIO") else None,
            terrain_model=terrain_model(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0, 0.95),
        )
        run.notes.inherit(result.findings)
        layers = max(tile.values.shape[2] for tile in result.profile)
        heights = [f"{max(layer, GROUND_HEIGHT):g} to {layer + 1} m" for layer in range(layers)]
        for name, path in paths.items():
            bands = heights if name == "PROFILE" else [name.lower()]
            write_raster(run, path, getattr(result, name.lower()), crs, bands=bands)
        run.results.update(
            MEAN_COVER=result.mean_cover,
            MEAN_PLANT_AREA=result.mean_plant_area,
            REFLECTANCE_RATIO=result.ground_ratio if np.isfinite(result.ground_ratio) else None,
        )
