"""Finds fog and flocks of any size, which hang clear of all that stands on the ground.

A crown also hangs in the air where no pulse has hit its stem. But it is deep for its height, and it casts a shadow:
fewer points lie beneath it than beside it.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import group_quantiles
from .grid import Grid, grid_around, highest_in_groups

_LEAST_VOXEL, _POINTS_IN_A_COLUMN = 2.0, 8
# In metres: the air under what may be noise, and how far around that air must reach.
_CLEAR, _REACH = 6.0, 8.0
_WELL_CLEAR, _FAR_CLEAR = 10.0, 20.0
# In metres above the ground: shrubs end at the first, and crowns hardly begin above the others.
_SHRUBS, _LOWEST_FLOCK, _HIGH_BASE, _HIGHEST_BASE = 5.0, 30.0, 45.0, 60.0
# The depth of four fifths of a cluster's points, as a share of its height.
_SHALLOW = 0.25
# The points beneath a cluster as a share of those in the open, and how many it takes to tell.
_UNSHADED, _HALF_SHADED, _FEWEST_TO_TELL = 0.75, 0.45, 20
_LARGEST_CROWN, _FEWEST_TO_BEAR = 400.0, 8
_LEAST_OPEN_SHARE = 0.1
_ROUNDS = 3


def find_hanging(x: np.ndarray, y: np.ndarray, height: np.ndarray) -> np.ndarray:
    """`height` is above the ground, and within the range of trees."""
    grid = _grid_for(x, y)
    layer = (np.maximum(height, 0) / grid.cell).astype(np.int64)
    depth = int(layer.max()) + 1
    voxel_of = grid.index(x, y) * depth + layer
    counts = np.bincount(voxel_of, minlength=grid.size * depth)
    voxels = np.flatnonzero(counts)
    labels, size = ndimage.label(counts.reshape(*grid.shape, depth) > 0, np.ones((3, 3, 3)))
    clusters = _Clusters(grid, labels.ravel()[voxels] - 1, *np.divmod(voxels, depth), counts[voxels], size)
    hangs = clusters.base > _CLEAR
    for _ in range(_ROUNDS):
        # What stays is something that the others can stand on.
        stays = hangs & ~clusters.look_like_noise(hangs) if hangs.any() else hangs
        hangs &= ~stays
        if not stays.any():
            break
    if not hangs.any():
        return np.zeros(len(x), bool)
    return (hangs | clusters.wisps_of(hangs))[labels.ravel()[voxel_of] - 1]


def _grid_for(x: np.ndarray, y: np.ndarray) -> Grid:
    """In a sparse cloud a crown holds together only in larger voxels."""
    step, coarse = len(x) // 200_000 + 1, grid_around(x, y, 8.0)
    counts = coarse.sums(coarse.index(x[::step], y[::step]))
    density = step * np.median(counts[counts > 0]) / coarse.cell**2
    return grid_around(x, y, float(np.clip(np.ceil(np.sqrt(_POINTS_IN_A_COLUMN / density)), _LEAST_VOXEL, 8)))


class _Clusters:
    """Of voxels that touch. Each voxel has its `cluster`, `column`, `layer` and number of `points`."""

    def __init__(
        self, grid: Grid, cluster: np.ndarray, column: np.ndarray, layer: np.ndarray, points: np.ndarray, size: int
    ) -> None:
        self._grid, self._cluster, self._column, self._points, self._size = grid, cluster, column, points, size
        self._level = (layer + 0.5) * grid.cell
        self.base = self._level[highest_in_groups(cluster, -self._level, size)]
        self._bears = (np.bincount(cluster, points, size) >= _FEWEST_TO_BEAR) | (self.base <= _CLEAR)

    def look_like_noise(self, hangs: np.ndarray) -> np.ndarray:
        """Of those that hang, judged against all the others."""
        grid, column, stands = self._grid, self._column, ~hangs[self._cluster]
        around = self._highest_around(stands & self._bears[self._cluster], round(_REACH / grid.cell))
        # Fog thins out downwards, so its lowest wisps do not count.
        clearance = self._quantiles(hangs, self._level - around[column], [0.1])[0] - grid.cell
        is_over_forest = self._mean(around[column] > _SHRUBS) > 0.5
        low, high = self._quantiles(hangs, self._level, [0.1, 0.9])
        is_shallow = high - low < _SHALLOW * high

        light, can_tell, area = self._light(stands)
        over_trees = is_over_forest & (clearance > _WELL_CLEAR)
        by_place = over_trees | (is_shallow & (low > _HIGH_BASE))
        # A few points on their own may be the branch of a dead tree.
        is_flock = is_shallow & ((is_over_forest & self._bears) | (low > _LOWEST_FLOCK))
        by_shadow = (light > _UNSHADED) & (over_trees | is_flock)
        by_shadow |= (light > _HALF_SHADED) & by_place & (area > _LARGEST_CROWN)
        too_high = is_shallow & (low > _HIGHEST_BASE) & (clearance > _FAR_CLEAR)
        return (clearance >= _CLEAR) & (np.where(can_tell, by_shadow, by_place) | too_high)

    def wisps_of(self, fog: np.ndarray) -> np.ndarray:
        """The clusters of a few points that lie nearer to the fog above them than to anything beneath."""
        grid, column, is_fog = self._grid, self._column, fog[self._cluster]
        ceiling, bears = np.full(grid.size, np.inf), ~is_fog & self._bears[self._cluster]
        ceiling[column[is_fog][::-1]] = self._level[is_fog][::-1]
        ceiling = ndimage.minimum_filter(ceiling.reshape(grid.shape), 5).ravel()[column]
        is_nearer = ceiling - self._level < self._level - self._highest_around(bears, 2)[column]
        return ~self._bears & (self._mean(is_nearer) > 0.5)

    def _highest_around(self, voxels: np.ndarray, reach: int) -> np.ndarray:
        """For each column, of these voxels within so many columns."""
        top = np.zeros(self._grid.size)
        # Voxels ascend within their column, so the last one stays.
        top[self._column[voxels]] = self._level[voxels]
        return ndimage.maximum_filter(top.reshape(self._grid.shape), 2 * reach + 1).ravel()

    def _light(self, stands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points beneath each cluster as a share of those beside it; whether they suffice to tell; and its area."""
        grid, column = self._grid, self._column
        beneath = np.bincount(column[stands], self._points[stands], grid.size)
        is_open = (beneath > 0) & (np.bincount(column[~stands], minlength=grid.size) == 0)
        has_open = np.count_nonzero(is_open) > _LEAST_OPEN_SHARE * np.count_nonzero(beneath)
        # Density doubles where strips overlap, so the open columns nearby count most.
        side = 2 * round(_REACH / grid.cell) + 1
        points, share = (
            ndimage.uniform_filter(values.reshape(grid.shape), side).ravel()
            for values in (beneath * is_open, 1.0 * is_open)
        )
        usual = np.median(beneath[is_open]) if has_open else 0
        beside = (points + 0.02 * usual) / (share + 0.02) * has_open

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(self._cluster, values, self._size)

        # The full columns in the middle of a crown show its shadow best.
        light = total(self._points * beneath[column]) / np.maximum(total(self._points * beside[column]), 1)
        is_new = np.r_[True, (np.diff(column) != 0) | (np.diff(self._cluster) != 0)]
        return light, total(is_new * beside[column]) >= _FEWEST_TO_TELL, total(is_new) * grid.cell**2

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._cluster, values, self._size) / np.bincount(self._cluster, minlength=self._size)

    def _quantiles(self, hangs: np.ndarray, values: np.ndarray, shares: list[float]) -> np.ndarray:
        """Of the voxels of each cluster that hangs; 0 for the others."""
        own = hangs[self._cluster]
        return np.nan_to_num(group_quantiles(self._cluster[own], values[own], self._size, shares).T)
