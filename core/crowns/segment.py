"""Segments one tile of points into trees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import take_rows
from ..terrain.grid import Raster, highest_in_groups
from .canopy import Canopy, TreePoints, crown_blur, model_canopy
from .centres import crowns_around_centres
from .edges import crowns_between_edges
from .network import estimate_crowns
from .network_inputs import NETWORK_CELL, network_inputs
from .normalized_cut import cut_trees
from .outlines import Outlines, outline_crowns
from .repeats import find_repeats
from .rounding import round_crowns
from .settings import SegmentationMethod, SegmentationSettings
from .stems import find_stems
from .understorey import find_understorey
from .visible import visible_crowns
from .watershed import crown_cells

# Fewer points, or the points of less ground than this in square metres, show a branch tip or a wire.
_FEWEST_POINTS, _LEAST_AREA, _LEAST_CENTRED_AREA = 3, 0.4, 0.8


@dataclass(frozen=True)
class Segments:
    """`tree` numbers each point's tree from 1, and `top[tree]` is that tree's highest point."""

    tree: np.ndarray
    top: np.ndarray
    outlines: Outlines
    canopy_height: Raster


@dataclass(frozen=True)
class Labels:
    """Each point's `tree`, from 1 without gaps, or 0; the canopy model used, and its cells beyond their crown's rim."""

    tree: np.ndarray
    canopy: Canopy
    is_beyond: np.ndarray


def label_points(
    points: TreePoints,
    cell: float,
    spacing: float,
    settings: SegmentationSettings,
    check: Callable[[], None] = lambda: None,
) -> Labels:
    method, min_height, scale = settings.method, settings.min_height, settings.crown_scale
    canopy = model_canopy(points, NETWORK_CELL if method == SegmentationMethod.BEST else cell, spacing)
    check()
    if method == SegmentationMethod.BEST:
        estimates = estimate_crowns(network_inputs(points, canopy, spacing), canopy.grid, check)
        centred = crowns_around_centres(canopy, estimates, min_height, scale)
        crowns, is_beyond = centred.crown, centred.is_beyond
    else:
        blur = crown_blur(points, canopy, spacing, min_height, scale)
        find_crowns = crowns_between_edges if method == SegmentationMethod.EDGES else crown_cells
        crowns, is_beyond = find_crowns(canopy, blur, min_height), np.zeros(canopy.grid.shape, bool)
    tree = crowns.ravel()[canopy.cell_of] * (points.height >= min_height)
    check()
    if method in (SegmentationMethod.BEST, SegmentationMethod.REFINED_CANOPY_MODEL) and tree.any():
        beneath = find_understorey(points, tree, spacing, min_height, scale)
        check()
        tree = np.where(beneath, beneath + crowns.max(), round_crowns(points, canopy, crowns, tree * (beneath == 0)))
    elif method == SegmentationMethod.NORMALIZED_CUT and tree.any():
        stems = find_stems(points, tree)
        # Trunk echoes are sought under the tops, so they show no further tree. Only a bare stem has a lean.
        bare_stems = np.c_[stems.x, stems.y][np.isfinite(stems.lean)]
        tree = cut_trees(points, blur.ravel()[canopy.cell_of], tree, bare_stems, settings, check)
    least_area = _LEAST_CENTRED_AREA if method == SegmentationMethod.BEST else _LEAST_AREA
    is_tree = np.bincount(tree) >= max(_FEWEST_POINTS, least_area / spacing**2)
    is_tree[0] = False
    return Labels((np.cumsum(is_tree) * is_tree).astype(np.int32)[tree], canopy, is_beyond)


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
    labels = label_points(points, cell, spacing, settings, check)
    tree, canopy = labels.tree, labels.canopy
    check()
    top = highest_in_groups(tree, points.z, int(tree.max()) + 1)
    xy, height = np.c_[points.x, points.y], points.height[top]
    visible = visible_crowns(canopy, tree, top, height, labels.is_beyond, settings.min_height)
    outlines = outline_crowns(canopy.grid, visible, tree, xy, np.c_[xy[top], height])
    if canopy.grid.cell != cell:
        canopy = model_canopy(points, cell, spacing)
    canopy_height = np.where(canopy.covered, canopy.height, np.float32(np.nan))
    return Segments(tree, top, outlines, Raster(canopy.grid, canopy_height))
