"""False echoes under the ground, which a filter that starts from the lowest points must pass over."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .grid import grid_around
from .noise import stray_count

# In metres: how far a pit lies under the floor, half the thickness of that floor, and where undergrowth ends.
_PIT_DEPTH, _FLOOR_LAYER, _UNDERGROWTH = 0.8, 0.3, 2.0
_POINTS_IN_A_PIT = 3
# Of the 5 by 5 cells around: the quantile that is taken for the floor, and how many must lie in it.
_FLOOR_QUANTILE, _FEWEST_CELLS, _SMOOTH_SHARE = 0.35, 7, 0.65


def in_crowded_layers(xyz: np.ndarray) -> np.ndarray:
    """In a dense cloud every cell's lowest point may be noise, so rows count only where a thin layer has several."""
    rows = np.arange(len(xyz))
    fewest = stray_count(xyz)
    if fewest == 1:
        return rows
    layer = np.floor(xyz[:, 2] / 0.4).astype(np.int64)
    key = grid_around(xyz[:, 0], xyz[:, 1], 2.0).index(xyz[:, 0], xyz[:, 1]) * 2**16 + layer % 2**16
    _, voxel, counts = np.unique(key, return_inverse=True, return_counts=True)
    return rows[counts[voxel] >= min(fewest, counts.max())]


def find_pits(points: np.ndarray, cell: float) -> np.ndarray:
    """True for a few points well under a smooth floor. Where the floor is rough, they may be the only ground.

    Their z must be a height over the trend of the land.
    """
    x, y, z = points.T
    grid = grid_around(x, y, cell)
    index = grid.index(x, y)
    lowest = grid.highest(index, -z)
    bottom = np.where(lowest >= 0, z[lowest], np.inf).astype(np.float32)
    windows = sliding_window_view(np.pad(bottom, 2, constant_values=np.inf), (5, 5))
    around = np.sort(windows[lowest >= 0].reshape(-1, 25), axis=1)
    rank = _FLOOR_QUANTILE * np.isfinite(around).sum(axis=1, keepdims=True)
    floor = np.take_along_axis(around, rank.astype(np.int64), axis=1)
    in_floor = np.count_nonzero(np.abs(around - floor) < _FLOOR_LAYER, axis=1)
    # Cells with nothing but crowns say nothing about the floor.
    near_floor = np.count_nonzero(around < floor + _UNDERGROWTH, axis=1)
    is_smooth = (in_floor >= _FEWEST_CELLS) & (in_floor >= _SMOOTH_SHARE * near_floor)
    limit = np.full(grid.shape, -np.inf)
    limit[lowest >= 0] = np.where(is_smooth, floor[:, 0] - _PIT_DEPTH, -np.inf)
    is_low = z < limit.ravel()[index]
    return is_low & (grid.sums(index[is_low]).ravel()[index] <= _POINTS_IN_A_PIT)
