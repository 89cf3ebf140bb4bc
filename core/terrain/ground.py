"""Finds the ground in an unclassified cloud: seeds that pass a slope filter, and progressive densification from them.

A surface that is fitted to all the lowest points follows them into the crowns wherever no ground lies beneath, as at
the edge of a swath. So the ground starts from few, safe points, and grows only by points that continue it.
"""

from __future__ import annotations

import numpy as np

from .densification import densify, without_spikes
from .grid import lowest_in_cells
from .low_points import find_pits, in_crowded_layers
from .seeds import above_trend, find_seeds, under_slope
from .surface import SCALES, Surface, local_planes

# All in metres.
_FINEST_CELL = 0.5
_PIT_CELLS = (1.0, 2.0)
_DENSIFIED_CELLS = (4.0, 2.0)
# Around the densified ground, and then around the finest surface.
_MICRORELIEF, _ROUGHNESS = 0.28, 0.2
_ROUNDS = 3

_STEEPEST_SLOPE = 1.6
"""As rise over run, or 58°. Beams that slant by 30° leave an overhang whose underside rises by 1.7."""


def find_ground(xyz: np.ndarray) -> np.ndarray:
    """Rows of points that lie on the ground, at most one for each half-metre cell."""
    rows = in_crowded_layers(xyz)
    rows = rows[lowest_in_cells(xyz[rows], _FINEST_CELL)]

    # From here on z is the height over the latest surface, so that slopes are treated like level land.
    points = xyz[rows]
    points = above_trend(points, under_slope(points, _STEEPEST_SLOPE))
    for cell in _PIT_CELLS:
        is_pit = find_pits(points, cell)
        rows = rows[~is_pit]
        points = points[~is_pit]

    ground = find_seeds(points)
    points = above_trend(points, ground)
    ground = without_spikes(points, ground)
    for cell in _DENSIFIED_CELLS:
        ground = densify(points, ground, lowest_in_cells(points, cell))
        # Among few points a hollow looks like a false echo.
        ground = without_spikes(points, ground, downwards_too=cell == _DENSIFIED_CELLS[-1])
        points = _above_ground(points, ground, cell)
    return rows[_on_finest_surface(points, ground)]


def _above_ground(points: np.ndarray, ground: np.ndarray, cell: float) -> np.ndarray:
    """The points with their height over a surface through the `ground` rows, which lie about a `cell` apart."""
    x, y, z = points.T
    height = z - Surface(points[ground]).at(x, y)
    for scale in SCALES:
        if scale >= cell:
            height -= local_planes(x[ground], y[ground], height[ground], scale).at(x, y)
    return np.c_[x, y, height]


def _on_finest_surface(points: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Adds the relief between the `ground` rows, by robust fitting to the points near their surface."""
    near = np.union1d(np.flatnonzero(np.abs(points[:, 2]) < _MICRORELIEF + _ROUGHNESS), ground)
    x, y, z = points[near].T
    is_kept = np.abs(z) < _MICRORELIEF
    for _ in range(_ROUNDS):
        if not is_kept.any():
            return ground
        residual = z - local_planes(x[is_kept], y[is_kept], z[is_kept], SCALES[-1]).at(x, y)
        is_kept = (np.abs(z) < _MICRORELIEF) & (residual < _ROUGHNESS)
    is_ground = np.abs(residual) < _ROUGHNESS
    return near[is_ground] if is_ground.any() else ground
