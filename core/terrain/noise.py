"""Finds birds, haze and low points: what hangs apart from the ground and the trees."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import grid_around

_VOXEL = 2.0
_MOST_LAYERS = 400
_LONE_POINTS = 2
_CLEAR_OF_GROUND = 4.0
_STRAY_SHARE, _RARE = 0.002, 0.05
_SPIKE_CELL, _SPIKE_HEIGHT = 0.25, 0.75
# A crown can float over the ground without one hit on its stem: a small one this far, in metres, and a large one twice.
_FAR = 40.0
_CROWN_POINTS, _CROWN_VOXELS = 100, 15
_REACH = 5
"""The surroundings that a cluster is compared with, in voxels each way."""


def find_noise(xyz: np.ndarray) -> np.ndarray:
    """True for clusters of touching voxels that lie wholly above or below all that surrounds them."""
    # In a dense cloud stray points are so many that they touch, so voxels are smaller and need several points.
    fewest = stray_count(xyz)
    voxel = _VOXEL if fewest == 1 else _VOXEL / 2
    grid = grid_around(xyz[:, 0], xyz[:, 1], voxel)
    column = grid.index(xyz[:, 0], xyz[:, 1])
    layer = np.floor(xyz[:, 2] / voxel)
    middle = np.median(layer[:: len(layer) // 10_000 + 1])
    layer = np.clip(layer, middle - _MOST_LAYERS // 2, middle + _MOST_LAYERS // 2).astype(np.int64)
    layer -= layer.min()
    depth = int(layer.max()) + 1
    counts = np.bincount(column * depth + layer, minlength=grid.size * depth)
    voxels = np.flatnonzero(counts)
    labels, known = ndimage.label(counts.reshape(*grid.shape, depth) >= min(fewest, 3), np.ones((3, 3, 3)))
    cluster = labels.ravel()[voxels]
    cluster = np.where(cluster, cluster, known + np.cumsum(cluster == 0))
    size = np.bincount(cluster, counts[voxels])
    footprint = np.bincount(cluster)
    # Anything this wide is a stand or the ground; so is the largest cluster, in a small plot.
    solid = ((footprint > 60) | (footprint == footprint.max()))[cluster]
    place, level = np.divmod(voxels, depth)
    lone = size[cluster] <= _LONE_POINTS
    over_any = level - _surrounding(grid.shape, place[~lone], level[~lone], 1)[place]
    over_solid = level - _surrounding(grid.shape, place[solid], level[solid], _REACH)[place]
    under_solid = -level - _surrounding(grid.shape, place[solid], -level[solid], _REACH)[place]
    stray = lone & (over_any >= 1)
    crown_like = ((size >= _CROWN_POINTS) & (footprint >= _CROWN_VOXELS))[cluster]
    stray |= over_solid * voxel > np.where(crown_like, 2 * _FAR, _FAR)
    stray |= under_solid * voxel > np.where(footprint[cluster] <= 3, _CLEAR_OF_GROUND, _FAR)
    if np.count_nonzero(lone) < _RARE * len(lone):
        # A slanting beam puts a false echo beside the cloud, where nothing surrounds it.
        beyond = np.maximum(level - level[solid].max(), level[solid].min() - level)
        stray |= lone & (beyond * voxel > _FAR)
    noisy = np.zeros(len(counts), bool)
    noisy[voxels[(np.bincount(cluster, stray) == footprint)[cluster]]] = True
    noise = noisy[column * depth + layer]
    if fewest > 1 and not noise.all():
        rows = np.flatnonzero(~noise)
        noise[rows[_spikes(xyz[rows])]] = True
    return noise


def _spikes(xyz: np.ndarray) -> np.ndarray:
    """Single points that stand well over the unbroken surface of a dense cloud, and would pass for tree tops."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], _SPIKE_CELL, margin=1)
    highest = grid.highest(grid.index(xyz[:, 0], xyz[:, 1]), xyz[:, 2])
    top = np.where(highest >= 0, xyz[highest, 2], -np.inf)
    around = ndimage.maximum_filter(top, footprint=[[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    return highest[np.isfinite(around) & (top > around + _SPIKE_HEIGHT)]


def stray_count(xyz: np.ndarray) -> int:
    """Fewer points than this in a layer of 2 by 2 m show no surface. It is 1 except in dense clouds."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], _VOXEL)
    step = len(xyz) // 500_000 + 1
    counts = grid.sums(grid.index(xyz[::step, 0], xyz[::step, 1]))
    return int(np.ceil(_STRAY_SHARE * step * np.median(counts[counts > 0])))


def _surrounding(shape: tuple[int, int], place: np.ndarray, level: np.ndarray, reach: int) -> np.ndarray:
    """The highest level within `reach` of each column; NaN if there is none."""
    top = np.full(shape[0] * shape[1], -np.inf)
    order = np.argsort(level, kind="stable")
    top[place[order]] = level[order]
    top = ndimage.maximum_filter(top.reshape(shape), 2 * reach + 1).ravel()
    return np.where(np.isfinite(top), top, np.nan)
