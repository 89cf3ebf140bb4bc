"""Crowns on the canopy model: every cell climbs to its peak, and peaks too close to be two trees are joined."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..clusters import linked_groups
from ..terrain.grid import highest_in_groups
from .canopy import Canopy, smooth_surface

# Two peaks are one tree if they lie within this many blurs plus this share of the height, with no deeper dip between.
_REACH_PER_BLUR, _REACH_PER_HEIGHT = 4.0, 0.02
_DEEPEST_DIP = 1.0
# A top is flat where the canopy rises less than this relief within this radius, in metres.
_FLAT_RELIEF, _FLAT_RADIUS = 0.2, 0.7


def crown_cells(canopy: Canopy, blur: np.ndarray, min_height: float) -> np.ndarray:
    """Each cell's crown, counted from 1; 0 where the canopy is lower than `min_height`."""
    surface = smooth_surface(canopy, blur)
    cells = np.flatnonzero(canopy.height >= min_height)
    crowns = np.zeros(canopy.grid.size, np.int32)
    if len(cells):
        peak_of = climb(surface)[cells]
        crowns[peak_of] = 1
        peaks = np.flatnonzero(crowns)
        crowns[peaks] = _join_close_peaks(canopy, blur, surface, peaks) + 1
        joined = crowns[peak_of]
        crowns[peaks] = 0
        crowns[cells] = joined
    return crowns.reshape(canopy.grid.shape)


def _roots_of(parent: np.ndarray) -> np.ndarray:
    while True:
        grandparent = parent[parent]
        if np.array_equal(grandparent, parent):
            return parent
        parent = grandparent


def climb(surface: np.ndarray) -> np.ndarray:
    """The flat index of the peak that the steepest way up from each cell leads to."""
    rows, columns = surface.shape
    padded = np.pad(surface, 1, constant_values=-np.inf)
    steepest, step = np.zeros_like(surface), np.zeros(surface.shape, np.int32)
    for down, right in np.ndindex(3, 3):
        if (down, right) != (1, 1):
            slope = padded[down : down + rows, right : right + columns] - surface
            slope /= np.float32(np.hypot(down - 1, right - 1))
            np.putmask(step, slope > steepest, (down - 1) * columns + right - 1)
            np.maximum(steepest, slope, out=steepest)
    return _roots_of(np.arange(surface.size) + step.ravel())


def _join_close_peaks(canopy: Canopy, blur: np.ndarray, surface: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Each peak's tree, from 0."""
    xy, level = np.column_stack(canopy.grid.centres(peaks)), surface.ravel()[peaks]
    reach = _REACH_PER_BLUR * blur.ravel()[peaks] + _REACH_PER_HEIGHT * canopy.height.ravel()[peaks]
    first, second = cKDTree(xy).query_pairs(reach.max(), output_type="ndarray").T
    lower = np.where(level[first] < level[second], first, second)
    higher, distance = first + second - lower, np.linalg.norm(xy[first] - xy[second], axis=1)
    saddle = lowest_between(surface, peaks[lower], peaks[higher])
    close = np.flatnonzero((distance < reach[lower]) & (level[lower] - saddle < _DEEPEST_DIP))
    nearest = highest_in_groups(lower[close], -distance[close], len(peaks))
    joined = np.flatnonzero(nearest >= 0)
    start = np.r_[joined, np.arange(len(peaks))]
    end = np.r_[higher[close[nearest[joined]]], _flat_tops(canopy, surface, peaks)]
    return linked_groups(start, end, len(peaks))


def _flat_tops(canopy: Canopy, surface: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """For each peak, the highest one on the same level stretch of canopy, if that is hardly higher; else itself."""
    around = ndimage.maximum_filter(surface, 2 * round(_FLAT_RADIUS / canopy.grid.cell) + 1)
    stretch, count = ndimage.label(around - surface < _FLAT_RELIEF)
    stretch, level = stretch.ravel()[peaks], surface.ravel()[peaks]
    highest = highest_in_groups(stretch, level, count + 1)[stretch]
    return np.where((stretch > 0) & (level[highest] - level < _FLAT_RELIEF), highest, np.arange(len(peaks)))


def lowest_between(surface: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    share = np.linspace(0, 1, 9)[:, None]
    row, column = (
        np.rint(a + share * (b - a)).astype(np.int64)
        for a, b in zip(np.divmod(start, surface.shape[1]), np.divmod(end, surface.shape[1]))
    )
    return surface[row, column].min(axis=0)
