"""Finds birds, haze and low points: what hangs apart from the ground and the trees."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import grid_around

_VOXEL = 2.0
_MOST_LAYERS = 400
_LONE_POINTS = 2
_CLEAR_OF_CANOPY, _CLEAR_OF_GROUND = 2.0, 4.0
# A crown can float this high over the ground without one hit on its stem; a flock flies higher.
_HIGHEST_FLOATING_CROWN = 40.0
_REACH = 5
"""The surroundings that a cluster is compared with, in voxels each way."""


def find_noise(xyz: np.ndarray) -> np.ndarray:
    """True for clusters of touching voxels that lie wholly above or below all that surrounds them."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], _VOXEL)
    column = grid.index(xyz[:, 0], xyz[:, 1])
    layer = np.floor(xyz[:, 2] / _VOXEL)
    middle = np.median(layer[:: len(layer) // 10_000 + 1])
    layer = np.clip(layer, middle - _MOST_LAYERS // 2, middle + _MOST_LAYERS // 2).astype(np.int64)
    layer -= layer.min()
    depth = int(layer.max()) + 1
    counts = np.bincount(column * depth + layer, minlength=grid.size * depth)
    voxels = np.flatnonzero(counts)
    cluster = ndimage.label(counts.reshape(*grid.shape, depth) > 0, np.ones((3, 3, 3)))[0].ravel()[voxels]
    size = np.bincount(cluster, counts[voxels])
    footprint = np.bincount(cluster)
    # Anything this wide is a stand or the ground; so is the largest cluster, in a small plot.
    solid = ((footprint > 60) | (footprint == footprint.max()))[cluster]
    place, level = np.divmod(voxels, depth)
    lone = size[cluster] <= _LONE_POINTS
    over_any = level - _surrounding(grid.shape, place[~lone], level[~lone], 1)[place]
    over_solid = level - _surrounding(grid.shape, place[solid], level[solid], _REACH)[place]
    under_solid = -level - _surrounding(grid.shape, place[solid], -level[solid], _REACH)[place]
    stray = (lone & (over_any * _VOXEL >= _CLEAR_OF_CANOPY) & np.isfinite(over_any)) | (
        over_solid * _VOXEL > _HIGHEST_FLOATING_CROWN
    )
    stray |= (under_solid * _VOXEL > _CLEAR_OF_GROUND) & (
        (footprint[cluster] <= 3) | (under_solid * _VOXEL > _HIGHEST_FLOATING_CROWN)
    )
    noisy = np.zeros(len(counts), bool)
    noisy[voxels[(np.bincount(cluster, stray) == footprint)[cluster]]] = True
    return noisy[column * depth + layer]


def _surrounding(shape: tuple[int, int], place: np.ndarray, level: np.ndarray, reach: int) -> np.ndarray:
    """The highest level within `reach` of each column; NaN if there is none."""
    top = np.full(shape[0] * shape[1], -np.inf)
    order = np.argsort(level, kind="stable")
    top[place[order]] = level[order]
    top = ndimage.maximum_filter(top.reshape(shape), 2 * reach + 1).ravel()
    return np.where(np.isfinite(top), top, np.nan)
