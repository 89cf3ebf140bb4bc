"""The first ground points: far apart, and chosen so that none lies in a crown that has no ground beneath it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import grid_around, lowest_in_cells
from .surface import SCALES, Surface, local_planes

# In metres.
_SLOPE_CELL, _SLOPE_REACH, _SLOPE_TOLERANCE = 2.0, 20.0, 0.5
_SEED_CELL, _SEED_LAYER = 8.0, 0.5
_FEWEST_IN_LAYER = 4

_SLOPES = (0.7, 0.5, 0.5)
"""As rise over run, against the trend. Each pass rids the trend of more crowns, and so sharpens the next."""


def find_seeds(points: np.ndarray) -> np.ndarray:
    """Rows of at most one point for each 8 m cell. Their z must be a height over a rough trend of the land."""
    for slope in _SLOPES:
        passed = under_slope(points, slope)
        seeds = passed[lowest_in_cells(points[passed], _SEED_CELL)]
        seeds = _with_company(points, seeds)
        points = above_trend(points, seeds)
    return seeds


def under_slope(points: np.ndarray, slope: float) -> np.ndarray:
    """A slope filter: the rows of the cells' lowest points that rise over no other by more than this `slope`."""
    lowest = lowest_in_cells(points, _SLOPE_CELL)
    x, y, z = points[lowest].T
    grid = grid_around(x, y, _SLOPE_CELL)
    cell = grid.index(x, y)
    limit = np.full(grid.shape, np.inf)
    limit.flat[cell] = z
    cone = -slope * _SLOPE_CELL * np.hypot(*np.mgrid[-1:2, -1:2])
    for _ in range(round(_SLOPE_REACH / _SLOPE_CELL)):
        limit = ndimage.grey_erosion(limit, structure=cone, mode="nearest")
    return lowest[z < limit.flat[cell] + _SLOPE_TOLERANCE]


def above_trend(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The points with their height over the widest local planes through these `rows`."""
    x, y, z = points.T
    height = z - Surface(points[rows]).at(x, y)
    height -= local_planes(x[rows], y[rows], height[rows], SCALES[0]).at(x, y)
    return np.c_[x, y, height]


def _with_company(points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The seeds that have other points at their level. Where no pulse reaches the ground, the lowest is a lone twig."""
    grid = grid_around(points[:, 0], points[:, 1], _SEED_CELL)
    cell = grid.index(points[:, 0], points[:, 1])
    level = np.full(grid.size, np.inf)
    level[cell[seeds]] = points[seeds, 2]
    is_in_layer = np.abs(points[:, 2] - level[cell]) < _SEED_LAYER
    company = grid.sums(cell[is_in_layer]).flat[cell[seeds]]
    # In a sparse cloud most ground points are alone.
    return seeds[company >= min(_FEWEST_IN_LAYER, np.median(company))]
