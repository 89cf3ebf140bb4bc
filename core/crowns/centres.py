"""Crowns around the centres that the network finds, each of its own size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..terrain.grid import Grid, spread
from .canopy import Canopy, add_blurred, disc
from .network import CrownEstimates
from .watershed import lowest_between

_LEAST_CENTRALITY = 0.3
# Centrality is smoothed by this many cells where crowns have the usual radius, and by more where they are wider.
_USUAL_BLUR, _USUAL_RADIUS, _BLUR_POWER = 0.35, 2.0, 1.5
_BLURS = (0.0, 0.7, 1.4, 2.8, 5.6, 11.2)
# In radii: centres that lie closer are one, and a peak farther than this from all is a tree that the network missed.
_SAME_CENTRE, _MISSED_PEAK, _MISSED_TIP = 0.7, 3.0, 1.1
_DEEP_GAP = 2.0
"""In metres."""
# A cell's cost rises with each metre that it lies above a crown's top, and where it lies under this share of that.
_COST_OF_RISING, _COST_OF_FALLING, _FALLING_FROM = 0.6, 5.0, 0.7
_CANDIDATES, _CELLS_PER_SEARCH = 6, 3
_CELLS_AT_ONCE = 30_000
_RIM = 1.1
"""In radii."""


@dataclass(frozen=True)
class CentredCrowns:
    """Rasters: each cell's crown from 1, or 0; and whether the cell lies beyond that crown's rim."""

    crown: np.ndarray
    is_beyond: np.ndarray


def crowns_around_centres(
    canopy: Canopy, estimates: CrownEstimates, min_height: float, crown_scale: float
) -> CentredCrowns:
    grid, is_crown = canopy.grid, canopy.height >= min_height
    crown, is_beyond = np.zeros(grid.shape, np.int32), np.zeros(grid.shape, bool)
    radius = estimates.radius * np.float32(crown_scale)
    centres = _find_centres(canopy, is_crown, estimates.centrality, radius, crown_scale)
    if len(centres):
        cells, radius = np.flatnonzero(is_crown), radius.ravel()[centres]
        owner, distance, is_upper = _share_out(canopy, cells, centres, radius)
        # The network underrates the widest crowns, so a rim holds at least the area that the crown got.
        radius_by_area = grid.cell * np.sqrt(np.bincount(owner, is_upper, len(centres)) / np.pi)
        crown.ravel()[cells] = owner + 1
        is_beyond.ravel()[cells] = distance > _RIM * np.maximum(radius, radius_by_area)[owner]
    return CentredCrowns(crown, is_beyond)


def _find_centres(
    canopy: Canopy, is_crown: np.ndarray, centrality: np.ndarray, radius: np.ndarray, crown_scale: float
) -> np.ndarray:
    """As flat cells."""
    grid = canopy.grid
    centrality = _smoothed_by_size(centrality, radius)
    is_centre = _is_peak(centrality) & (centrality > _LEAST_CENTRALITY) & is_crown
    centres = _strongest(grid, np.flatnonzero(is_centre), centrality, radius)
    # No canopy may go without a tree, however unlike all that the network has seen.
    surface = ndimage.gaussian_filter(canopy.height * is_crown, 1) + canopy.ground
    peaks = np.flatnonzero(_is_peak(np.where(is_crown, surface, -np.inf)) & is_crown)
    if len(centres) and len(peaks):
        distance, near = _nearest(_places(grid, centres), _places(grid, peaks))
        in_radii = distance / radius.ravel()[centres][near]
        nearest = centres[near[np.arange(len(peaks)), in_radii.argmin(axis=1)]]
        # A tip that a deep gap parts from the nearest centre needs less distance to be a tree.
        gap = canopy.height.ravel()[peaks] - lowest_between(canopy.height, peaks, nearest)
        least = np.where(gap > _DEEP_GAP, _MISSED_TIP, _MISSED_PEAK) * min(crown_scale, 1) ** 2
        peaks = peaks[in_radii.min(axis=1) > least]
    return np.r_[centres, _strongest(grid, np.setdiff1d(peaks, centres), surface, radius)]


def _smoothed_by_size(centrality: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The lobes of a wide crown melt into one peak, while narrow crowns stay apart."""
    weight = centrality + np.float32(1e-3)
    usual = np.exp(ndimage.gaussian_filter(np.log(radius) * weight, 2) / ndimage.gaussian_filter(weight, 2))
    level = np.interp(_USUAL_BLUR * (usual / _USUAL_RADIUS) ** _BLUR_POWER, _BLURS, range(len(_BLURS)))
    smoothed = np.zeros_like(centrality)
    add_blurred(smoothed, centrality, level, lambda step: _BLURS[step], 3)
    return smoothed


def _is_peak(values: np.ndarray) -> np.ndarray:
    return values == spread(values, np.ones((3, 3), bool))


def _strongest(grid: Grid, cells: np.ndarray, strength: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Those of the ascending `cells` that have no stronger one too near. Of equals, the first stays."""
    if len(cells) < 2:
        return cells
    xy, reach, strength = _places(grid, cells), _SAME_CENTRE * radius.ravel()[cells], strength.ravel()[cells]
    first, second = cKDTree(xy).query_pairs(reach.max(), output_type="ndarray").T
    is_near = np.linalg.norm(xy[first] - xy[second], axis=1) < np.maximum(reach[first], reach[second])
    weaker = np.where(strength[first] < strength[second], first, second)
    return np.delete(cells, weaker[is_near])


def _share_out(canopy: Canopy, cells: np.ndarray, centres: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's centre, its distance from that, and whether it lies in the upper half of that tree."""
    grid, surface = canopy.grid, canopy.height + canopy.ground
    top_level, top_height = (spread(raster, disc(2)).ravel()[centres] for raster in (surface, canopy.height))
    centre_xy = _places(grid, centres)
    candidates, square = _candidates(grid, cells, centre_xy)
    centre_x, centre_y = centre_xy.T.astype(np.float32)
    per_metre = 1 / np.sqrt(radius)
    owner, distance = np.empty(len(cells), np.int32), np.empty(len(cells), np.float32)
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        own, near = cells[part], candidates[square[part]]
        x, y = _places(grid, own).T.astype(np.float32)[..., None]
        apart = np.sqrt((x - centre_x[near]) ** 2 + (y - centre_y[near]) ** 2)
        rise = np.maximum(surface.ravel()[own, None] - top_level[near], 0)
        # What lies far below a tall tree's top is rather a lower neighbour's.
        fall = np.maximum(_FALLING_FROM - canopy.height.ravel()[own, None] / top_height[near], 0)
        best = (apart * per_metre[near] + _COST_OF_RISING * rise + _COST_OF_FALLING * fall).argmin(axis=1)
        rows = np.arange(len(own))
        owner[part], distance[part] = near[rows, best], apart[rows, best]
    return owner, distance, canopy.height.ravel()[cells] > top_height[owner] / 2


def _candidates(grid: Grid, cells: np.ndarray, centre_xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres near each small square of cells, and each cell's square. One search for each cell would be slow."""
    side = _CELLS_PER_SEARCH
    south, west = grid.first_row % side, grid.first_column % side
    row, column = np.divmod(cells, grid.shape[1])
    width = grid.shape[1] // side + 2
    square = (row + south) // side * width + (column + west) // side
    is_used = np.bincount(square) > 0
    row, column = np.divmod(np.flatnonzero(is_used), width)
    middle = (np.c_[column * side - west, row * side - south] + side // 2) * grid.cell
    return _nearest(centre_xy, middle)[1], (np.cumsum(is_used, dtype=np.int64) - 1)[square]


def _nearest(centre_xy: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return cKDTree(centre_xy).query(xy, list(range(1, min(_CANDIDATES, len(centre_xy)) + 1)))


def _places(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """In metres from the grid's first cell."""
    row, column = np.divmod(cells, grid.shape[1])
    return np.c_[column, row] * grid.cell
