"""Where the terrain lies beyond the last ground echo, so that it is only the slope nearby, continued."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import Grid

_WIDEST_BRIDGED = 24.0
"""Across a gap of up to this many metres, the ground is interpolated between its sides."""

BEYOND_GROUND = 2.0
"""From this many metres beyond the ground on, the terrain counts as extrapolated."""
FAR_BEYOND_GROUND = 6.0


def distance_beyond(ground: np.ndarray, grid: Grid) -> np.ndarray:
    """For each cell, the metres to the area that the `ground` points enclose; 0 within it, or if there are none.

    That area is their morphological closing. Unlike a convex hull it is local, so all tiles agree on it, and it leaves
    out the gaps between swaths.
    """
    if not len(ground):
        return np.zeros(grid.shape, np.float32)
    radius = _WIDEST_BRIDGED / 2 / grid.cell
    margin = int(radius) + 2
    has_ground = np.pad(grid.sums(grid.index(ground[:, 0], ground[:, 1])) > 0, margin)
    dilated = ndimage.distance_transform_edt(~has_ground) <= radius
    enclosed = ndimage.distance_transform_edt(dilated) > radius
    distance = ndimage.distance_transform_edt(~enclosed)[margin:-margin, margin:-margin]
    return (distance * grid.cell).astype(np.float32)
