"""Finds roofs by their echo ratio (Hollaus et al. 2009, section 3.1), so that they are not taken for trees."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..terrain.grid import Grid, grid_around, spread
from .canopy import TreePoints
from .echo_ratio import echo_ratios

_CELL = 1.0
# In square metres. The flat top of a dense crown is smaller.
_SMALLEST_PLANE = 12
# Along a roof's edge the cylinder takes in wall and ground, so the ratio is low there. In cells.
_EDGE = 2
_FACADE_DEPTH, _SHORTEST_FACADE = 6, 10
# Ridges and chimneys rise this far above the roof nearby, in metres. Anything higher is a branch.
_ABOVE_ROOF = 1.5
_STEEPEST = np.tan(np.radians(62))
_POINTS_PER_CELL = 16
_CELLS_AT_ONCE = 20_000


def find_buildings(points: TreePoints, min_height: float, least_ratio: float, check: Callable[[], None]) -> np.ndarray:
    """The points on and under roofs: surfaces with an echo ratio of at least `least_ratio` that are partly planes."""
    grid = grid_around(points.x, points.y, _CELL)
    cell = grid.index(points.x, points.y)
    highest = grid.highest(cell, points.z).ravel()
    cells = np.flatnonzero((highest >= 0) & (points.height[highest] >= min_height))
    xyz = np.c_[points.x, points.y, points.z]
    step = max(len(xyz) // (_POINTS_PER_CELL * np.count_nonzero(highest >= 0)), 1)
    thinned, thinned_cell = xyz[::step], cell[::step]
    (is_surface, is_plane), margin = np.zeros((2, grid.size), bool), 2 * grid.shape[1]
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        check()
        some = cells[first : first + _CELLS_AT_ONCE]
        near = (thinned_cell >= some[0] - margin) & (thinned_cell <= some[-1] + margin)
        ratios, gradient = echo_ratios(np.r_[xyz[highest[some]], thinned[near]], np.arange(len(some)))
        is_surface[some], is_plane[some] = ratios >= least_ratio, (ratios >= least_ratio) & (gradient < _STEEPEST)
    plane, surface = (
        ndimage.label(mask.reshape(grid.shape), np.ones((3, 3)))[0].ravel() for mask in (is_plane, is_surface)
    )
    is_plane &= (np.bincount(plane) * _CELL**2 >= _SMALLEST_PLANE)[plane]
    is_roof = (np.bincount(surface, is_plane) > 0)[surface]
    level = np.where(is_roof, points.z[highest], -np.inf).reshape(grid.shape)
    elevated = points.height >= min_height
    building, beside = (
        elevated & (points.z <= spread(level, np.ones((2 * reach + 1,) * 2, bool)).ravel()[cell] + _ABOVE_ROOF)
        for reach in (_EDGE, _FACADE_DEPTH)
    )
    return building | (elevated & _facades(grid, cell[elevated & ~building], cell[elevated & ~beside])[cell])


def _facades(grid: Grid, left_over: np.ndarray, clear_of_roofs: np.ndarray) -> np.ndarray:
    """The cells of balconies and sunshades: long strips that nowhere leave a roof's side, as a tree would."""
    strip, count = ndimage.label(grid.sums(left_over) > 0, np.ones((3, 3)))
    lengths = [0] + [max(side.stop - side.start for side in box) for box in ndimage.find_objects(strip)]
    leaves = np.bincount(strip.ravel()[clear_of_roofs], minlength=count + 1) > 0
    return (~leaves & (np.array(lengths) >= _SHORTEST_FACADE))[strip.ravel()]
