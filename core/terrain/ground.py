"""Finds the ground in an unclassified cloud, by robust fitting from coarse to fine."""

from __future__ import annotations

import numpy as np

from .grid import grid_around
from .noise import stray_count
from .surface import SCALES, Surface, local_planes

_FINEST_CELL = 0.5
_ROUNDS = 4
_ROUGHNESS = 0.12
"""Ground lies this far above a smooth surface at most, in metres, plus a share of that surface's cell size."""
_BEND = 0.06
_STEP = 0.35
"""From one scale to the next, the ground rises at most this share of the cell size."""


def find_ground(xyz: np.ndarray) -> np.ndarray:
    """Rows of points that lie on the ground, at most one for each half-metre cell."""
    rows = _supported(xyz)
    rows = rows[_lowest(xyz[rows, 0], xyz[rows, 1], xyz[rows, 2], _FINEST_CELL)]
    x, y, z = xyz[rows].T
    surface = Surface(xyz[rows[_lowest(x, y, z, SCALES[0] / 2)]])
    residual = z - surface.at(x, y)
    for scale in SCALES:
        candidates = _lowest(x, y, residual, scale / 2)
        if scale < SCALES[0]:
            candidates = candidates[residual[candidates] < _ROUGHNESS + _STEP * scale]
        kept = candidates
        for _ in range(_ROUNDS):
            if not len(kept):
                return rows[np.argsort(residual)[:1]]
            correction = local_planes(x[kept], y[kept], residual[kept], scale)
            above = residual[candidates] - correction.at(x[candidates], y[candidates])
            kept = candidates[(above < _ROUGHNESS + _BEND * scale) & (above > -_deepest(above, scale))]
        residual -= correction.at(x, y)
    return rows[np.abs(residual) < 2 * _ROUGHNESS]


def _supported(xyz: np.ndarray) -> np.ndarray:
    """In a dense cloud every cell's lowest point may be noise, so points count only where a thin layer has several."""
    rows, fewest = np.arange(len(xyz)), stray_count(xyz)
    if fewest == 1:
        return rows
    layer = np.floor(xyz[:, 2] / 0.4).astype(np.int64)
    key = grid_around(xyz[:, 0], xyz[:, 1], 2.0).index(xyz[:, 0], xyz[:, 1]) * 2**16 + layer % 2**16
    _, voxel, counts = np.unique(key, return_inverse=True, return_counts=True)
    return rows[counts[voxel] >= min(fewest, counts.max())]


def _deepest(above: np.ndarray, scale: float) -> float:
    """How far below the surface a point is taken for noise. While vegetation still lifts the surface, that is far."""
    return max(1 + 0.5 * scale, -3 * float(np.quantile(above, 0.1)))


def _lowest(x: np.ndarray, y: np.ndarray, z: np.ndarray, cell: float) -> np.ndarray:
    grid = grid_around(x, y, cell)
    lowest = grid.highest(grid.index(x, y), -z)
    return lowest[lowest >= 0]
