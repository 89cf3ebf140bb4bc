"""The stage that maps the echoes' width, cross-section and echo ratio in cells of 1 m."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from ...crowns.echo_rasters import mean_echo_ratio, upper_mean, upper_share
from ...crowns.settings import EchoRaster
from ...errors import FileError
from ...monitor import Monitor
from ...terrain.grid import Raster
from ..engine.spill import StoredRasters, raster_values
from ..engine.stored import Stored
from ..tiling.tiles import Tiling
from .canopy import WIDTHS, CanopyStage, canopy_points
from .stage import LoadedTile, Stage

# The attributes that can give a raster, and where those come from.
_SOURCES = {
    EchoRaster.ECHO_WIDTH: (WIDTHS, "use the echoes of Decompose waveforms"),
    EchoRaster.CROSS_SECTION: (("cross_section",), "run Calibrate intensity on echoes, with reference areas"),
}


class EchoRasterStage(Stage):
    """It follows a stage of the `canopy`, whose spacing it uses."""

    title = "Segmenting"
    result: dict[EchoRaster, Sequence[Raster]]

    def __init__(self, canopy: CanopyStage, wanted: Sequence[EchoRaster]) -> None:
        self._canopy, self._attribute_of = canopy, dict.fromkeys(wanted, "")
        for kind in (kind for kind in wanted if kind in _SOURCES):
            names, remedy = _SOURCES[kind]
            self._attribute_of[kind] = next(filter(canopy.survey.has, names), "")
            if not self._attribute_of[kind]:
                problem = f"has no {names[0]}, so there can be no raster of it"
                raise FileError(canopy.survey.path, problem, f"skip that output, or {remedy}")
        self.attributes = tuple(filter(None, self._attribute_of.values()))

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        wanted = tuple((kind.value, attribute) for kind, attribute in self._attribute_of.items())
        self.work = partial(_map_echoes, wanted, self._canopy.sample.spacing) if wanted else None

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        self.result = {kind: StoredRasters(kind.value, results) for kind in self._attribute_of}


def _map_echoes(wanted: Sequence[tuple[str, str]], spacing: float, tile: LoadedTile, _: None) -> dict[str, Any]:
    # Roofs and wires stay in: telling them from trees is what these rasters are for.
    rows, points = canopy_points(tile, (), ())
    result: dict[str, Any] = {}
    for name, attribute in wanted if len(rows) else ():
        if attribute:
            raster = upper_mean(points, tile.points.columns[attribute][rows])
        elif name == EchoRaster.D50.value:
            raster = upper_share(points)
        else:
            raster = mean_echo_ratio(points, spacing, tile.task.check)
        result |= raster_values(name, tile.own.cells_of(raster))
    return result
