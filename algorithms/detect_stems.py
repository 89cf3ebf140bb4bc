"""The detectstems algorithm."""

from __future__ import annotations

import numpy as np

from ..core.formats.cloud_sets import cloud_files
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.reading.crs import layer_crs, shared_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import point_geometries, write_layer


class DetectStems(Algorithm):
    """Finds where stems meet the ground.

    A stem is a nearly upright line of points below a crown's base. In decomposed waveforms, each other tree is searched
    for pulses that hit its foliage and then its trunk. Those that agree give the trunk (Litkey et al. 2007). The field
    spread says how far a stem's echoes lie from it, in metres.

    A stem needs hits from at least three pulses, so dense or leaf-off data show many and sparse data few. If the
    cloud is segmented, each stem carries the tree_id of its highest point.
    """

    TITLE, GROUP = "Detect stems", TOOLS

    def declare(self) -> None:
        self.add_input("Point cloud")
        self.add_terrain_model()
        self.add_crs()
        add_engine(self)
        self.add_layer_output("OUTPUT", "Stems", compat.POINTS)
        self.add_counts(STEM_COUNT="Stems")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.segment import detect_stems

        source = run.input_path()
        crs = shared_crs(run, cloud_files(source))
        result = detect_stems(
            source, terrain_model=terrain_model(run, crs), crs=crs, engine=start_engine(run), monitor=run.monitor
        )
        stems = result.stems
        columns = {
            "stem_id": np.arange(1, len(stems.x) + 1),
            "tree_id": result.tree_id,
            "elevation": stems.z.round(2),
            "lean": stems.lean.round(1),
            "points": stems.points,
            "spread": stems.spread.round(3),
            "trunk_hits": stems.trunk_echoes,
        }
        write_layer(
            run, "OUTPUT", compat.POINT, layer_crs(crs), point_geometries(np.c_[stems.x, stems.y], crs), columns
        )
        run.results["STEM_COUNT"] = len(stems.x)
