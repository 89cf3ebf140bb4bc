"""Finds the ground in an unclassified cloud, by robust fitting from coarse to fine."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
_PIT_CELL, _PIT_DEPTH, _POINTS_IN_A_PIT = 2.0, 1.0, 2
_SMOOTH_SHARE, _FEWEST_CELLS = 0.65, 6


def find_ground(xyz: np.ndarray) -> np.ndarray:
    """Rows of points that lie on the ground, at most one for each half-metre cell."""
    rows = _supported(xyz)
    rows = np.delete(rows, _pits(xyz[rows]))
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


def _pits(xyz: np.ndarray) -> np.ndarray:
    """Rows of one or two points well under a smooth floor. Where the floor is rough, they may be the only ground."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], _PIT_CELL)
    index = grid.index(xyz[:, 0], xyz[:, 1])
    lowest = grid.highest(index, -xyz[:, 2])
    # At the cloud's edge a slope would bias the median.
    trend = Surface(floor := xyz[lowest[lowest >= 0]])
    trend.add(local_planes(floor[:, 0], floor[:, 1], floor[:, 2] - trend.at(floor[:, 0], floor[:, 1]), SCALES[0]))
    z = xyz[:, 2] - trend.at(xyz[:, 0], xyz[:, 1])
    lowest = grid.highest(index, -z)
    floor = np.where(lowest >= 0, z[lowest], np.nan)
    usual = _quantile_around(floor, 0.5)
    is_smooth = _quantile_around(np.abs(floor - usual), _SMOOTH_SHARE) < _PIT_DEPTH / 2
    rows = np.flatnonzero(z < np.where(is_smooth, usual - _PIT_DEPTH, -np.inf).ravel()[index])
    return rows[np.bincount(index[rows])[index[rows]] <= _POINTS_IN_A_PIT]


def _quantile_around(values: np.ndarray, share: float) -> np.ndarray:
    """Of the known cells among 5 by 5; NaN where those are too few to tell."""
    windows = sliding_window_view(np.pad(values, 2, constant_values=np.nan), (5, 5)).reshape(*values.shape, -1)
    known = np.isfinite(windows).sum(axis=2, keepdims=True)
    found = np.take_along_axis(np.sort(windows, axis=2), (share * known).astype(np.int64), 2)
    return np.where(known >= _FEWEST_CELLS, found, np.nan)[..., 0]


def _deepest(above: np.ndarray, scale: float) -> float:
    """How far below the surface a point is taken for noise. While vegetation still lifts the surface, that is far."""
    return max(1 + 0.5 * scale, -3 * float(np.quantile(above, 0.1)))


def _lowest(x: np.ndarray, y: np.ndarray, z: np.ndarray, cell: float) -> np.ndarray:
    grid = grid_around(x, y, cell)
    lowest = grid.highest(grid.index(x, y), -z)
    return lowest[lowest >= 0]
