"""Finds trees beneath the canopy: points that hang on no crown above them, segmented as a canopy of their own."""

from __future__ import annotations

import numpy as np

from ..arrays import group_mean, groups_of, take_rows
from ..terrain.grid import grid_around, highest_in_groups, spread
from .canopy import TreePoints, cell_for, crown_blur, model_canopy
from .watershed import crown_cells

_VOXEL_WIDTH, _VOXEL_HEIGHT = 0.7, 1.0
_WIDEST_GAP = 2
"""In voxels: a point belongs to the crown if crown is this near above it or its neighbours."""
_SURELY_CROWN = 0.7
_LOWER_LAYER = 0.5
"""Shares of the canopy tree's height."""
_SPARSEST_VIEW = 0.6
"""The canopy lets few beams through, so points beneath it are taken to be at least this far apart, in metres."""
_FEWEST_POINTS = 8
# A stem's points spread less than this around their axis, in metres.
_LEAST_RADIUS = 0.5


def find_understorey(
    points: TreePoints, tree: np.ndarray, spacing: float, min_height: float, crown_scale: float
) -> np.ndarray:
    """Each point's understorey tree, counted from 1 with gaps; 0 for all other points."""
    canopy_height = points.height[highest_in_groups(tree, points.height, int(tree.max()) + 1)][tree]
    rows = _detached(points, tree, canopy_height)
    result = np.zeros(len(tree), np.int32)
    if len(rows) < _FEWEST_POINTS:
        return result
    below, sparse_spacing = take_rows(points, rows), max(spacing, _SPARSEST_VIEW)
    layer = model_canopy(below, cell_for(sparse_spacing), sparse_spacing)
    blur = crown_blur(below, layer, sparse_spacing, min_height, crown_scale)
    label = crown_cells(layer, blur, min_height).ravel()[layer.cell_of]
    size = int(label.max()) + 1
    offsets = [values - group_mean(label, values, size)[label] for values in (below.x, below.y)]
    top = highest_in_groups(label, below.height, size)
    is_tree = (
        (np.bincount(label) >= max(_FEWEST_POINTS, 1 / spacing**2))
        & (group_mean(label, offsets[0] ** 2 + offsets[1] ** 2, size) > _LEAST_RADIUS**2)
        & (below.height[top] < _LOWER_LAYER * canopy_height[rows[top]])
    )
    result[rows] = label * is_tree[label]
    return result


def _detached(points: TreePoints, tree: np.ndarray, canopy_height: np.ndarray) -> np.ndarray:
    """Sweeps down layer by layer, following the crowns for as long as they go on."""
    members = np.flatnonzero(tree)
    grid = grid_around(points.x, points.y, _VOXEL_WIDTH)
    column = grid.index(points.x[members], points.y[members])
    attached = points.height[members] > _SURELY_CROWN * canopy_height[members]
    depth = np.minimum((points.height.max() // _VOXEL_HEIGHT - points.height[members] // _VOXEL_HEIGHT), 1000).astype(
        np.int16
    )
    last_seen = np.full(grid.shape, -1000, np.int16)
    for layer, rows in groups_of(depth):
        attached[rows] |= spread(last_seen, np.ones((3, 3), bool)).ravel()[column[rows]] >= layer - _WIDEST_GAP
        last_seen.ravel()[column[rows[attached[rows]]]] = layer
    return members[~attached]
