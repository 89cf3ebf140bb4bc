"""Segments one tile of points into trees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import take_rows
from ..terrain.grid import Raster, highest_in_groups, spread
from .canopy import Canopy, TreePoints, model_canopy
from .normalized_cut import cut_trees
from .outlines import Outlines, outline_crowns
from .repeats import find_repeats
from .rounding import round_crowns
from .settings import SegmentationMethod, SegmentationSettings
from .stems import find_stems
from .understorey import find_understorey
from .watershed import crown_cells

# Fewer points, or the points of less ground than this in square metres, show a branch tip or a wire.
_FEWEST_POINTS, _LEAST_AREA = 3, 0.4


@dataclass(frozen=True)
class Segments:
    """`tree` numbers each point's tree from 1, and `top[tree]` is that tree's highest point."""

    tree: np.ndarray
    top: np.ndarray
    outlines: Outlines
    canopy_height: Raster


def label_points(
    points: TreePoints,
    cell: float,
    spacing: float,
    settings: SegmentationSettings,
    check: Callable[[], None] = lambda: None,
) -> tuple[np.ndarray, Canopy]:
    """Each point's tree, from 1 without gaps, or 0; and the canopy model."""
    canopy = model_canopy(points, cell, spacing, settings.min_height, settings.crown_scale)
    check()
    crowns = crown_cells(canopy, settings.min_height)
    tree = crowns.ravel()[canopy.cell_of] * (points.height >= settings.min_height)
    check()
    if settings.method == SegmentationMethod.BEST and tree.any():
        beneath = find_understorey(points, tree, spacing, settings.min_height, settings.crown_scale)
        check()
        tree = np.where(beneath, beneath + crowns.max(), round_crowns(points, canopy, crowns, tree * (beneath == 0)))
    elif settings.method == SegmentationMethod.NORMALIZED_CUT and tree.any():
        stems = find_stems(points, tree)
        tree = cut_trees(points, canopy, tree, np.c_[stems.x, stems.y], settings, check)
    is_tree = np.bincount(tree) >= max(_FEWEST_POINTS, _LEAST_AREA / spacing**2)
    is_tree[0] = False
    return (np.cumsum(is_tree) * is_tree).astype(np.int32)[tree], canopy


def segment_tile(
    points: TreePoints,
    cell: float,
    spacing: float,
    settings: SegmentationSettings,
    check: Callable[[], None] = lambda: None,
) -> Segments:
    repeats = find_repeats(points.x, points.y, points.z)
    if repeats:
        first, place = repeats
        segments = _segment(take_rows(points, first), cell, spacing, settings, check)
        return replace(segments, tree=segments.tree[place], top=first[segments.top])
    return _segment(points, cell, spacing, settings, check)


def _segment(
    points: TreePoints, cell: float, spacing: float, settings: SegmentationSettings, check: Callable[[], None]
) -> Segments:
    tree, canopy = label_points(points, cell, spacing, settings, check)
    check()
    top = highest_in_groups(tree, points.z, int(tree.max()) + 1)
    outlines = outline_crowns(
        canopy.grid, _seen_from_above(canopy, tree, settings.min_height), tree, canopy.cell_of, canopy.cell_of[top]
    )
    return Segments(
        tree, top, outlines, Raster(canopy.grid, np.where(canopy.covered, canopy.height, np.float32(np.nan)))
    )


def _seen_from_above(canopy: Canopy, tree: np.ndarray, min_height: float) -> np.ndarray:
    seen = tree[canopy.nearest]
    # A filled pit holds only points of the ground or of a lower tree, and belongs to the crown around it.
    known = (seen > 0) & ~canopy.filled
    for _ in range(2):
        seen = np.where(known, seen, spread(seen * known, np.ones((3, 3), bool)))
        known = seen > 0
    seen[canopy.height < min_height] = 0
    seen[[0, -1]] = seen[:, [0, -1]] = 0
    return seen
