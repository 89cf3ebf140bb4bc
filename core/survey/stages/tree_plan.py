"""How all tiles of a survey are segmented, and which of a tile's points that is done with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import take_rows
from ...crowns.buildings import find_buildings
from ...crowns.canopy import TreePoints
from ...crowns.settings import SegmentationSettings
from ..area import Area
from .canopy import canopy_points
from .stage import LoadedTile


@dataclass(frozen=True)
class TreePlan:
    """`cell` and `spacing` are in metres, and the same for all tiles, so that they share a lattice."""

    settings: SegmentationSettings
    attributes: tuple[str, ...]
    left_out: tuple[int, ...]
    cell: float
    spacing: float
    area: Area | None


def points_of_trees(plan: TreePlan, tile: LoadedTile) -> tuple[np.ndarray, TreePoints, int]:
    """Their rows, the points, and how many of the tile's own were left out for lying on roofs."""
    settings = plan.settings
    rows, points = canopy_points(tile, plan.left_out, plan.attributes)
    if not settings.exclude_buildings or not len(rows):
        return rows, points, 0
    on_roof = find_buildings(points, settings.min_height, settings.building_echo_ratio, tile.task.check)
    return rows[~on_roof], take_rows(points, ~on_roof), int(np.count_nonzero(tile.is_own[rows[on_roof]]))
