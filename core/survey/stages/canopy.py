"""What the stages that look for crowns and stems share: the points of a tile that may be trees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...crowns.canopy import TreePoints
from ...errors import FileError
from ...formats.classes import is_in
from ...monitor import Monitor
from ...notes import Notes
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from .canopy_sample import CanopySample, locate_classes
from .heights import HeightStage
from .stage import LoadedTile, Stage

WIDTHS = ("echo_width", "Pulse width")
_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
ECHO_ATTRIBUTES = (*WIDTHS, *_STRENGTHS, "gps_time")
# In metres; under the lowest tree point that can be chosen.
_HIGHEST_GROUND = np.float32(0.19)


class CanopyStage(Stage):
    """It follows the stage of `heights`."""

    def __init__(self, survey: CloudSurvey, heights: HeightStage, notes: Notes) -> None:
        self.survey, self.heights, self.notes = survey, heights, notes
        self.reader = locate_classes

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        self.tiling = tiling
        self.sample = CanopySample(tiling, self.heights, monitor)

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        tally = self.heights.tally
        if tally["building"]:
            self.notes.say(f"{tally['building']:,} points of class 6 (building) belong to no tree.")
        if not tally["usable"]:
            remedy = "check its classes and the terrain model"
            raise FileError(self.survey.path, "has only noise and building points", remedy)
        self.sample.note(results, self.notes)


def canopy_points(tile: LoadedTile, left_out: Sequence[int], names: Sequence[str]) -> tuple[np.ndarray, TreePoints]:
    """The rows of the points that show the trees and the ground between them; and those, with these attributes."""
    columns, heights = tile.points.columns, tile.found_heights()
    rows = np.flatnonzero(~heights.noise & ~is_in(columns["classification"], left_out) & (not tile.is_scattered))

    def first_of(*wanted: str) -> np.ndarray | None:
        held = (columns[name][rows] for name in wanted if name in names and name in columns)
        varied = (column for column in held if np.any(column != column[:1]) and np.isfinite(column).any())
        return next((column.astype(float) for column in varied), None)

    x, y, z = (axis[rows] for axis in tile.points.xyz.T)
    height = heights.height[rows]
    # A smooth terrain passes under the ground points of a ledge, which are no tree for that.
    height = np.where(heights.ground[rows], np.minimum(height, _HIGHEST_GROUND), height)
    z = height.astype(float) if tile.is_stepped else z
    return rows, TreePoints(x, y, z, height, first_of(*WIDTHS), first_of(*_STRENGTHS), first_of("gps_time"))
