"""The canopy height model, and the local crown size that its steepness implies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from ..terrain.grid import Grid, fill_from_nearest, grid_around, spread

SPARSE = 0.9
"""Beyond this spacing, in metres, a crown gets only a handful of points."""

_BLUR_PER_CROWN = 0.047
"""Fitted: metres of smoothing per metre of height over steepness."""
_STEEPNESS_RADIUS = 1.0
_STAND = 25.0
"""Steepness is averaged over about this distance, in metres."""
_LEAST_BLUR, _MOST_BLUR = 0.25, 1.0
_BLUR_PER_SPACING = 0.3
_BLUR_STEP = 1.45
_CELL_PER_ROOT_SPACING = 0.68
_WIDEST_SPACING = 3.0
_PIT_DEPTH = 2.0
_LARGEST_HOLE = 6
"""In cells."""


@dataclass(frozen=True)
class TreePoints:
    """Points without noise; `height` is above the ground.

    Echo width, intensity and `pulse` (any value that a pulse's echoes share) are None if the cloud lacks them.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    height: np.ndarray
    width: np.ndarray | None = None
    intensity: np.ndarray | None = None
    pulse: np.ndarray | None = None


@dataclass(frozen=True)
class Canopy:
    """`cell_of` is each point's flat cell, and `nearest` each cell's highest or else nearest point.

    `raw` is the highest point's height, or 0. In `height` the pits are filled, and the deep ones are marked `filled`.
    """

    grid: Grid
    cell_of: np.ndarray
    nearest: np.ndarray
    raw: np.ndarray
    height: np.ndarray
    ground: np.ndarray
    covered: np.ndarray
    filled: np.ndarray


def point_spacing(x: np.ndarray, y: np.ndarray) -> float:
    """The mean distance between points seen from above, from the share of small cells that they hit.

    Unlike a count per area, it is not fooled by duplicates or by many returns along one beam.
    """
    spacing = 0.5
    for _ in range(3):
        cell = max(spacing, 0.1)
        grid = grid_around(x, y, cell, margin=4)
        hit = grid.sums(grid.index(x, y)) > 0
        share = hit.sum() / closed(hit, np.ones((7, 7), bool)).sum()
        spacing = min(cell / np.sqrt(-np.log(1 - min(share, 0.98))), _WIDEST_SPACING)
    return float(spacing)


def cell_for(spacing: float) -> float:
    """Coarse enough that most cells are hit, but lagging behind in sparse clouds, where every point is needed."""
    return float(np.clip(round(_CELL_PER_ROOT_SPACING * np.sqrt(spacing) * 20) / 20, 0.25, 1))


def model_canopy(points: TreePoints, cell: float, spacing: float) -> Canopy:
    grid = grid_around(points.x, points.y, cell, margin=2)
    cell_of = grid.index(points.x, points.y)
    highest = grid.highest(cell_of, points.height)
    hit = highest >= 0
    raw = np.where(hit, np.maximum(points.height[highest], 0), 0).astype(np.float32)
    nearest, distance = fill_from_nearest(highest, hit)
    # Closing fills the pits where a beam slipped into a crown, and leaves tops and real gaps as they are.
    height = closed(raw, disc(np.clip(spacing / cell, 1, 8) + 0.3))
    unseen = np.flatnonzero(~hit & (height == 0) & (distance < 1.5))
    height.ravel()[unseen] = raw.ravel()[cell_of[nearest.ravel()[unseen]]]
    _fill_holes(height)
    reach = 2 * min(int(max(3 * spacing, 1.0) / cell), 10) + 1
    covered = closed(np.pad(hit, reach), np.ones((reach, reach), bool))[reach:-reach, reach:-reach]
    ground = (points.z - points.height)[nearest].astype(np.float32)
    filled = height > points.height[nearest] + _PIT_DEPTH
    return Canopy(grid, cell_of, nearest, raw, height, ground, covered, filled)


def crown_blur(points: TreePoints, canopy: Canopy, spacing: float, min_height: float, crown_scale: float) -> np.ndarray:
    """For each cell, the smoothing in metres that leaves one peak per crown."""
    radius = _height_over_steepness(canopy.grid, canopy.cell_of, points.height, canopy.raw, min_height)
    blur = np.hypot(crown_scale * _BLUR_PER_CROWN * radius, _BLUR_PER_SPACING * spacing)
    return np.clip(blur, _LEAST_BLUR, max(_MOST_BLUR * crown_scale, spacing)).astype(np.float32)


def smooth_surface(canopy: Canopy, blur: np.ndarray) -> np.ndarray:
    """The canopy as an elevation, since heights above sloping ground shift every top downhill."""
    level = np.log(blur / np.float32(_LEAST_BLUR)) / np.float32(np.log(_BLUR_STEP))
    surface = ndimage.uniform_filter(canopy.ground - canopy.ground.mean(), 5)
    add_blurred(surface, canopy.height, level, lambda step: _LEAST_BLUR * _BLUR_STEP**step / canopy.grid.cell, 3.5)
    return surface


def add_blurred(
    total: np.ndarray, values: np.ndarray, level: np.ndarray, blur_at: Callable[[int], float], truncate: float
) -> None:
    """Blurs each cell by its own `level`, as a mix of the two whole steps around it. `blur_at` a step is in cells."""
    for step in range(int(level.min()), int(np.ceil(level.max())) + 1):
        share = np.maximum(1 - np.abs(level - step), 0).astype(np.float32)
        total += share * ndimage.gaussian_filter(values, blur_at(step), truncate=truncate)


def disc(radius: float) -> np.ndarray:
    reach = int(radius)
    return np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) <= radius


def closed(values: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    return spread(spread(values, footprint), footprint, np.minimum)


def _fill_holes(height: np.ndarray) -> None:
    """Fills the deep holes of a few cells that the first closing is too narrow for."""
    level = closed(height, np.ones((5, 5), bool))
    hole = ndimage.label(level - height > _PIT_DEPTH, np.ones((3, 3)))[0]
    small = np.bincount(hole.ravel()) <= _LARGEST_HOLE
    small[0] = False
    np.copyto(height, level, where=small[hole])


def _height_over_steepness(
    grid: Grid, cell_of: np.ndarray, height: np.ndarray, raw: np.ndarray, min_height: float
) -> np.ndarray:
    """A cone's radius is its length over its slope. Slope is how far points lie below the highest one near them."""
    top = spread(raw, disc(max(_STEEPNESS_RADIUS / grid.cell, 1))).ravel()[cell_of]
    upper = np.flatnonzero((height > 0.5 * top) & (height > min_height))
    top, window = top[upper], int(_STAND / grid.cell) | 1
    box = partial(ndimage.uniform_filter, size=window, mode="constant")

    def stand_sum(values: np.ndarray) -> np.ndarray:
        # Square roots keep the deep points of an open crown from outweighing its surface.
        sums = grid.sums(cell_of[upper], np.sqrt(np.maximum(values, 0))).astype(np.float32)
        return np.maximum(box(box(sums)), 0) + np.float32(1e-4)

    return _STEEPNESS_RADIUS * (stand_sum(top) / stand_sum(top - height[upper])) ** 2
