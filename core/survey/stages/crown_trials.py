"""Segments the surroundings of the field plots at several crown scales, before the whole survey is segmented at one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import groups_of, hash_to_unit, take_rows
from ...clusters import find_plots
from ...crowns.outlines import ring_areas
from ...crowns.segment import segment_tile
from ...crowns.tree_table import TreeTable
from ...monitor import Monitor
from ...training.crown_size import TRIAL_SCALES
from ..tiling.blocks import BLOCK, Window, blocks_at
from ..tiling.tiles import Tile, Tiling
from .heights import HeightStage
from .run import map_tiles
from .stage import LoadedTile, Stage
from .tree_plan import TreePlan, points_of_trees

Trials = dict[float, TreeTable]
ScaleChooser = Callable[[Callable[[np.ndarray], Trials]], float]
"""Is given a function from the stems' places to the trials around them."""

# In metres: how far a plot may be misplaced, and how much more canopy its trees need to be found as usual.
_AROUND_STEMS, _CONTEXT = 10.0, 12.0
# In blocks.
_LARGEST_SIDE = 4
# More than this would take long, and hardly change the choice.
_MOST_STEMS, _MOST_AREA = 1000, 100_000.0

Box = tuple[float, ...]
"""West, south, east and north."""


def try_scales(tiling: Tiling, heights: HeightStage, plan: TreePlan, monitor: Monitor, stems: np.ndarray) -> Trials:
    """The trees around a draw of the plots, in which `stems` are rows of x and y."""
    boxes = _boxes_around(stems[(np.abs(stems) < 1e9).all(axis=1)], tiling)
    windows: dict[Window, Box] = {}
    for box in boxes:
        # Plots in the same blocks share a job.
        both = np.array([box, windows.get(_window_of(box), box)])
        windows[_window_of(box)] = (*both[:, :2].min(axis=0).tolist(), *both[:, 2:].max(axis=0).tolist())
    if not windows:
        return dict.fromkeys(TRIAL_SCALES, _mapped(np.empty((0, 4))))
    tiles = [tiling.tile(window) for window in windows]
    results = map_tiles("Checking the crown size", tiling, tiles, [heights, _Trying(plan, windows)], monitor)
    trials = {}
    for scale in TRIAL_SCALES:
        trees = np.concatenate([result[f"trial {scale:g}"] for result in results])
        # The boxes of neighbouring plots can overlap.
        trials[scale] = _mapped(trees[np.unique(trees[:, :2].round(2), axis=0, return_index=True)[1]])
    return trials


def _mapped(trees: np.ndarray) -> TreeTable:
    return TreeTable(top=trees[:, :2], height=trees[:, 2], crown_area=trees[:, 3])


def _boxes_around(stems: np.ndarray, tiling: Tiling) -> list[Box]:
    stems = stems[tiling.covers(stems)]
    if not len(stems):
        return []
    plots = [stems[rows] for _, rows in groups_of(find_plots(stems))]
    boxes, count, area = [], 0, 0.0
    for number in np.argsort(hash_to_unit(np.arange(len(plots), dtype=np.int64))):
        # A plot as large as a stand would not fit into memory, so it is cut into squares.
        side = min(_LARGEST_SIDE, tiling.side) * BLOCK
        square = np.unique((plots[number] - plots[number].min(axis=0)) // side, axis=0, return_inverse=True)[1]
        for _, rows in groups_of(square.ravel()):
            own = plots[number][rows]
            low, high = own.min(axis=0) - _AROUND_STEMS, own.max(axis=0) + _AROUND_STEMS
            boxes.append((*low.tolist(), *high.tolist()))
            count, area = count + len(own), area + float(np.prod(high - low))
            if count >= _MOST_STEMS or area >= _MOST_AREA:
                return boxes
    return boxes


def _window_of(box: Box) -> Window:
    (west, south), (east, north) = blocks_at(np.reshape(box, (2, 2))).tolist()
    return Window(west, south, east + 1, north + 1)


class _Trying(Stage):
    def __init__(self, plan: TreePlan, boxes: dict[Window, Box]) -> None:
        self._boxes, self.work = boxes, partial(_try_in_box, plan)

    def data_for(self, tile: Tile) -> Box:
        return self._boxes[tile.own]


def _try_in_box(plan: TreePlan, tile: LoadedTile, box: Box) -> dict[str, Any]:
    """For each scale, rows of a tree's x, y, height and crown area."""
    points = points_of_trees(plan, tile)[1]
    points = take_rows(points, _is_within(box, points.x, points.y, _CONTEXT))
    result = {f"trial {scale:g}": np.empty((0, 4)) for scale in TRIAL_SCALES}
    for scale in TRIAL_SCALES if len(points.x) else ():
        settings = replace(plan.settings, crown_scale=scale)
        segments = segment_tile(points, plan.cell, plan.spacing, settings, tile.task.check)
        top = segments.top
        trees = np.c_[points.x[top], points.y[top], points.height[top], ring_areas(segments.outlines, len(top))][1:]
        result[f"trial {scale:g}"] = trees[_is_within(box, trees[:, 0], trees[:, 1], 0)]
    return result


def _is_within(box: Box, x: np.ndarray, y: np.ndarray, margin: float) -> np.ndarray:
    west, south, east, north = box
    return (x >= west - margin) & (x <= east + margin) & (y >= south - margin) & (y <= north + margin)
