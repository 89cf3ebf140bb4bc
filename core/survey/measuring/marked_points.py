"""Reads the first sensor's points with heights and tree numbers, whichever program made them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from ...crowns.settings import SegmentationSettings
from ...features.crown_points import Returns
from ...formats.classes import BUILDING, GROUND, is_in, is_marked_noise
from ...formats.cloud import Cloud, Points
from ...formats.cloud_writer import SOFTWARE
from ...monitor import Monitor
from ...notes import Notes
from ...terrain.heights import TerrainModel, is_height_above_ground
from ..engine.stored import Stored
from ..height_jobs import HEIGHT, IS_GROUND
from ..height_notes import classes_left_out
from ..heights import find_heights
from ..tiling.blocks import Part, Window, WindowPoints, read_layer, read_points
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from .open_sensor import ReturnReader

DEEPEST = -5.0

# lidR writes the largest signed integer, or the smallest positive double, for a point without a tree.
_NO_TREE, _LEAST_ID = (2**31 - 1, 2**32 - 1), 1e-300
_POINTS_TO_JUDGE = 100_000


class HeightFrom(Enum):
    ATTRIBUTE = auto()
    TILES = auto()
    Z = auto()


class Numbered(Enum):
    """Whoever wrote our own attribute has chosen the lowest height, and our segmentation the classes too."""

    NOT = auto()
    BY_OTHERS = auto()
    LIKE_OURS = auto()
    BY_US = auto()


@dataclass(frozen=True)
class MarkedPoints:
    """`id` is 0 for no tree. `plausible` is False for what the classes or the height rule out as part of one."""

    stored: WindowPoints
    returns: Returns
    id: np.ndarray
    plausible: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class TreeRule:
    """Which points may belong to a tree."""

    reader: ReturnReader
    height_from: HeightFrom
    numbered: Numbered
    lowest: float
    left_out: tuple[int, ...]


@dataclass(frozen=True)
class TreeWindow:
    window: Window
    parts: tuple[Part, ...]
    heights: tuple[Stored, ...]

    def read(self, rule: TreeRule, names: tuple[str, ...] = ()) -> MarkedPoints:
        """With only these of the reader's columns, if any are named."""
        further = [*["id"] * (rule.numbered != Numbered.NOT), *[HEIGHT] * (rule.height_from == HeightFrom.ATTRIBUTE)]
        points = read_points(self.parts, self.window, (*(names or rule.reader.names), *further))
        classes = points.columns["classification"]
        if rule.height_from == HeightFrom.TILES:
            height, noise, marks = (
                read_layer(self.heights, self.window, name) for name in ("height", "noise", "marks")
            )
            is_ground = marks & IS_GROUND > 0
        else:
            height, noise = points.columns.get(HEIGHT, points.xyz[:, 2]).astype(np.float32), is_marked_noise(classes)
            is_ground = classes == GROUND
        may_be_tree = ~noise & ~is_ground & ~is_in(classes, rule.left_out) & np.isfinite(height)
        kept = plausible = may_be_tree & (height >= rule.lowest)
        if rule.numbered == Numbered.BY_US:
            kept = np.isfinite(height)
        elif rule.numbered == Numbered.LIKE_OURS:
            kept = may_be_tree & (height > DEEPEST)
        ids = points.columns.get("id", 0.0) * kept
        return MarkedPoints(points, rule.reader.returns(points, height), ids, plausible, noise)


class MarkedTiles:
    """The first sensor's clouds in tiles, with heights. `attribute` numbers the trees, or is empty."""

    def __init__(
        self,
        survey: CloudSurvey,
        reader: ReturnReader,
        attribute: str,
        min_height: float | None,
        model: TerrainModel | None,
        notes: Notes,
        monitor: Monitor,
    ) -> None:
        unit = _height_unit(survey, notes) if not model and survey.has(HEIGHT) else 0.0
        self.tiling = Tiling(survey, partial(_columns, reader, attribute, unit), monitor.part(0, 1 if unit else 0.4))
        heights = None if unit else find_heights(self.tiling, model, notes, monitor.part(0.4, 1))
        self._heights = heights.results if heights else []
        # Whoever numbered the points has said which of them are trees.
        left_out = classes_left_out(heights.facts, (), (), notes) if heights and not attribute else (BUILDING,)
        numbered = Numbered.BY_OTHERS if attribute else Numbered.NOT
        if attribute and min_height is None and survey.largest.find_name(attribute) == "tree_id":
            by_us = all(cloud.header.generating_software == SOFTWARE for cloud in survey.clouds)
            numbered = Numbered.BY_US if by_us else Numbered.LIKE_OURS
        lowest = SegmentationSettings.min_height if min_height is None else min_height
        self.rule = TreeRule(reader, HeightFrom.ATTRIBUTE if unit else HeightFrom.TILES, numbered, lowest, left_out)

    def window(self, window: Window) -> TreeWindow:
        heights = self.tiling.touching(window, self._heights) if self._heights else ()
        return TreeWindow(window, self.tiling.parts_in(window), heights)


def _columns(
    reader: ReturnReader, attribute: str, height_unit: float, cloud: Cloud, points: Points
) -> dict[str, np.ndarray]:
    columns = reader.columns(cloud, points)
    if height_unit:
        columns[HEIGHT] = cloud.measured(points, HEIGHT) * np.float32(height_unit)
    if attribute and cloud.find_name(attribute):
        ids = cloud.measured(points, attribute, np.float64)
        none = np.isin(ids, _NO_TREE)
        columns["id"] = np.where((ids > _LEAST_ID) & (ids < 1e300) & ~none, ids, 0)
    return columns


def _height_unit(survey: CloudSurvey, notes: Notes) -> float:
    """We write metres, and other programs the file's unit. Only the right one leaves a smooth ground."""
    cloud, unit = survey.largest, float(survey.crs.to_metres[2])
    if unit == 1:
        return 1.0
    points = cloud.read(0, min(cloud.count, _POINTS_TO_JUDGE))
    height = cloud.measured(points, HEIGHT)
    xyz, height = cloud.xyz(points)[np.isfinite(height)], height[np.isfinite(height)]
    if not len(height) or is_height_above_ground(xyz, height) or not is_height_above_ground(xyz, unit * height):
        return 1.0
    notes.say(f"{HEIGHT} of {survey.path.name} is in the file's own unit, and is converted to metres.")
    return unit
