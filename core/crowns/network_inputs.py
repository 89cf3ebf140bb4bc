"""The rasters from which the crown network judges a canopy. A change here needs a new fit of the network."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..terrain.grid import spread
from .canopy import Canopy, TreePoints, closed, disc

NETWORK_CELL = 0.4
"""In metres."""

# In metres.
_LOWEST_CROWN = 2.0
_RELIEF_BLUR, _TOP_RADIUS = 1.0, 1.2
_DEEPEST_POINT, _WIDEST_CROWN = 4.0, 8.0
_DENSEST, _USUAL_SPACING = 0.12, 0.35
# The upper canopy reaches this share of the greatest height in a window of this many cells.
_UPPER_SHARE, _UPPER_WINDOW = 0.6, 21


def network_inputs(points: TreePoints, canopy: Canopy, spacing: float) -> np.ndarray:
    """Rows, columns and 11 layers, all 0 where there are no points. Only shape counts, so any sensor will do."""
    height, grid = canopy.height, canopy.grid
    covered = canopy.covered.astype(np.float32)
    count = grid.sums(canopy.cell_of)
    is_hit = count > 0
    depth = np.clip(height.ravel()[canopy.cell_of] - points.height, 0, _DEEPEST_POINT)
    mean_depth = grid.sums(canopy.cell_of, depth) / np.maximum(count, 1)
    share_covered = ndimage.gaussian_filter(covered, _RELIEF_BLUR / grid.cell, truncate=3)
    blurred = ndimage.gaussian_filter(height * covered, _RELIEF_BLUR / grid.cell, truncate=3)
    relief = height - blurred / np.maximum(share_covered, 0.05)
    below_top = spread(height, disc(_TOP_RADIUS / grid.cell + 0.01)) - height
    solid = closed(height, disc(1.5))
    is_upper = solid > np.maximum(_UPPER_SHARE * ndimage.maximum_filter(height, _UPPER_WINDOW), _LOWEST_CROWN)
    # The inverse hyperbolic sine keeps small differences, and damps a crown's edge.
    layers = (
        np.log1p(height) / 2,
        np.arcsinh(relief),
        np.arcsinh(below_top) / 2,
        np.arcsinh(height - canopy.raw) * is_hit,
        is_hit,
        mean_depth / 2,
        covered,
        _distance_inside(solid >= _LOWEST_CROWN),
        _distance_inside(is_upper),
        height >= _LOWEST_CROWN,
        np.log(max(spacing, _DENSEST) / _USUAL_SPACING),
    )
    inputs = np.empty((*grid.shape, len(layers)), np.float32)
    for number, layer in enumerate(layers):
        inputs[..., number] = layer * covered
    return inputs


def _distance_inside(mask: np.ndarray) -> np.ndarray:
    """It peaks in the middle of a crown that stands free, however many tops that has."""
    return np.log1p(np.minimum(ndimage.distance_transform_edt(mask) * NETWORK_CELL, _WIDEST_CROWN))
