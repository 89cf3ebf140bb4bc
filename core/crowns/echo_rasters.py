"""The 1 m rasters of Hollaus et al. 2009 (section 3.1): echo width, cross-section, echo ratio and d50."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import group_mean, hash_to_unit
from ..terrain.grid import Grid, Raster, grid_around
from .canopy import TreePoints
from .echo_ratio import echo_ratios

RASTER_CELL = 1.0
# In metres. Where the canopy is lower there is no crown to tell from the ground, so all echoes count.
_LOWEST_CROWN = 2.0
# Denser clouds are thinned to about this many echoes for each square metre that a beam hit.
_DENSEST = 30
_ECHOES_AT_ONCE = 40_000


def upper_mean(points: TreePoints, values: np.ndarray) -> Raster:
    """Of the echoes above half the height of their cell's highest, which leaves out the ground and the undergrowth."""
    grid = grid_around(points.x, points.y, RASTER_CELL)
    cell = grid.index(points.x, points.y)
    top = points.height[grid.highest(cell, points.height).ravel()][cell]
    counts = ((points.height > top / 2) | (top < _LOWEST_CROWN)) & np.isfinite(values)
    return _cell_means(grid, cell[counts], values[counts])


def upper_share(points: TreePoints) -> Raster:
    """d50: the share of a cell's echoes that lie above half the height of its highest. NaN where no crown is."""
    grid = grid_around(points.x, points.y, RASTER_CELL)
    cell = grid.index(points.x, points.y)
    top = points.height[grid.highest(cell, points.height).ravel()][cell]
    is_under_crown = top >= _LOWEST_CROWN
    return _cell_means(grid, cell[is_under_crown], (points.height > top / 2)[is_under_crown])


def mean_echo_ratio(points: TreePoints, spacing: float, check: Callable[[], None]) -> Raster:
    """From near 0 in deep foliage to 1 on a surface."""
    grid = grid_around(points.x, points.y, RASTER_CELL)
    xyz = np.c_[points.x, points.y, points.z]
    # A draw by position is the same in every tile.
    draw = hash_to_unit(np.rint(xyz * 1000).astype(np.int64) @ np.array([1_000_003, 1009, 1], np.int64))
    xyz = xyz[draw < _DENSEST * spacing**2]
    xyz = xyz[np.argsort(xyz[:, 1], kind="stable")]
    ratio = np.empty(len(xyz))
    for first in range(0, len(xyz), _ECHOES_AT_ONCE):
        check()
        end = min(first + _ECHOES_AT_ONCE, len(xyz))
        south, north = np.searchsorted(xyz[:, 1], [xyz[first, 1] - 2, xyz[end - 1, 1] + 2])
        ratio[first:end] = echo_ratios(xyz[south:north], np.arange(first - south, end - south))[0]
    xyz, ratio = xyz[np.isfinite(ratio)], ratio[np.isfinite(ratio)]
    return _cell_means(grid, grid.index(xyz[:, 0], xyz[:, 1]), ratio)


def _cell_means(grid: Grid, cell: np.ndarray, values: np.ndarray) -> Raster:
    return Raster(grid, group_mean(cell, values, grid.size).reshape(grid.shape).astype(np.float32))
