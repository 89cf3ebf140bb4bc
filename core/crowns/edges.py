"""The edge-based segmentation (Hollaus et al. 2009, section 3.1): a crown is a convex patch amid concave ones."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..terrain.grid import fill_from_nearest, highest_in_groups
from .canopy import Canopy, smooth_surface

# Curvature is noisier than height, so it needs more smoothing than the peaks do.
_BLUR_FOR_CURVATURE = 1.4
_LEAST_CONCAVE = 0.1
"""Per metre."""
_SMALLEST_PATCH = 0.5
"""In square metres."""


def crowns_between_edges(canopy: Canopy, blur: np.ndarray, min_height: float) -> np.ndarray:
    """Each cell's crown, counted from 1 with gaps; 0 where the canopy is lower than `min_height`."""
    is_crown, cell = canopy.height >= min_height, canopy.grid.cell
    surface = smooth_surface(canopy, blur * np.float32(_BLUR_FOR_CURVATURE))
    is_edge = _greatest_concavity(surface, cell) > _LEAST_CONCAVE
    patch, count = ndimage.label(is_crown & ~is_edge)
    is_kept = np.bincount(patch.ravel()) * cell**2 >= _SMALLEST_PATCH
    # The foot of a crown's flank is convex in places too, but the canopy goes on rising from there.
    is_kept &= _holds_a_top(patch, count, surface)
    patch *= is_kept[patch]
    # A tree that stands alone is a crown even without such a patch.
    clump, clumps = ndimage.label(is_crown, np.ones((3, 3)))
    is_bare = np.bincount(clump.ravel(), patch.ravel(), clumps + 1) == 0
    patch = np.where(is_bare[clump] & is_crown, clump + count, patch)
    # Growing the patches thins each band of edge cells to its middle line.
    return (fill_from_nearest(patch, patch > 0)[0] * is_crown).astype(np.int32)


def _greatest_concavity(surface: np.ndarray, cell: float) -> np.ndarray:
    """The curvature in the direction in which the surface bends upwards most, from its second derivatives."""
    north, east = np.gradient(surface, cell)
    north_north, north_east = np.gradient(north, cell)
    east_east = np.gradient(east, cell, axis=1)
    bend = (north_north + east_east) / 2 + np.hypot((north_north - east_east) / 2, north_east)
    return bend / np.sqrt(1 + north**2 + east**2)


def _holds_a_top(patch: np.ndarray, count: int, surface: np.ndarray) -> np.ndarray:
    highest = highest_in_groups(patch.ravel(), surface.ravel(), count + 1)
    rise = ndimage.maximum_filter(surface, 3).ravel()[highest] - surface.ravel()[highest]
    return rise < 0.25
