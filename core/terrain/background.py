"""Background noise: false echoes that fill the air evenly, as sunlight gives them to a single-photon scanner.

Near a crown such an echo looks like a twig. But the air far above the trees shows how dense the noise is, and so how
many neighbours a false echo has by chance. Where that air is clear, no point is touched.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special
from scipy.spatial import cKDTree

from .grid import Grid, grid_around

# In metres: the side of a column, and the depth of the layers at its top and bottom.
_COLUMN, _LAYER = 8.0, 8.0
_FINE_CELL = 2.0
_FEWEST_POINTS, _FEWEST_COLUMNS = 30, 6
# The top layer of a column is thin with such a share of its points, or the second if the bottom layer is like it.
_THIN, _THIN_AT_BOTH_ENDS = 0.04, 0.1
_STRAY_POINTS = 2
# An emergent tree gives a thin top to one column; noise gives it to most of those in this many by this many.
_WINDOW, _MOST_COLUMNS = 5, 0.7

# The radius in which neighbours are counted: in spacings of the points, and its limits in metres.
_SPACINGS, _RADII = 5.0, (1.0, 3.0)
# A false echo has enough neighbours by chance with this probability.
_SIGNIFICANCE = 0.0005
_FEWEST_NEIGHBOURS = 2
_POINTS_AT_ONCE = 200_000

_MOST_NOISE = 0.001
"""False echoes in a cubic metre, for each true one on a square metre. Beyond that, too many hide in the crowns."""


@dataclass(frozen=True)
class Background:
    """Masks of the points. Where the noise `is_heavy`, enough of it stays to make the trees wrong."""

    is_noise: np.ndarray
    is_heavy: np.ndarray


def find_background(xyz: np.ndarray, is_marked: np.ndarray, in_own_class: np.ndarray) -> Background:
    """Noise that `is_marked` as such does not count, or a supplier's clean-up would be done again on the trees.

    Points `in_own_class`, such as one for artefacts, are no sign of noise either; their class is judged as a whole.
    """
    if is_marked.all() or not is_marked.any():
        return _background_of(xyz, in_own_class)
    found = _background_of(xyz[~is_marked], in_own_class[~is_marked])
    background = Background(np.zeros(len(xyz), bool), np.zeros(len(xyz), bool))
    background.is_noise[~is_marked] = found.is_noise
    background.is_heavy[~is_marked] = found.is_heavy
    return background


def _background_of(xyz: np.ndarray, in_own_class: np.ndarray) -> Background:
    grid = grid_around(xyz[:, 0], xyz[:, 1], _COLUMN)
    column = grid.index(xyz[:, 0], xyz[:, 1])
    per_m3, per_m2 = _densities(xyz, in_own_class, grid, column)
    is_noise = np.zeros(len(xyz), bool)
    if not per_m3.any():
        return Background(is_noise, is_noise)
    radius = np.clip(_SPACINGS / np.sqrt(per_m2), *_RADII)
    needed = _neighbours_beyond_chance(per_m3 * 4 / 3 * np.pi * radius**3)
    tree = cKDTree(xyz, balanced_tree=False)
    for count in np.unique(needed[per_m3 > 0]):
        rows = np.flatnonzero(((needed == count) & (per_m3 > 0))[column])
        for first in range(0, len(rows), _POINTS_AT_ONCE):
            part = rows[first : first + _POINTS_AT_ONCE]
            # Each point is its own nearest neighbour.
            distance = tree.query(xyz[part], [int(count) + 1], distance_upper_bound=_RADII[1])[0]
            is_noise[part] = distance[:, 0] > radius[column[part]]
    return Background(is_noise, (per_m3 > _MOST_NOISE * per_m2)[column])


def _densities(
    xyz: np.ndarray, in_own_class: np.ndarray, grid: Grid, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Around each column: the false echoes in a cubic metre, or 0 if none show; and the true ones on a square metre."""
    z = xyz[:, 2]
    highest = grid.highest(column, z).ravel()
    top = z[highest]
    bottom = z[grid.highest(column, -z).ravel()]
    points = grid.sums(column).ravel()
    at_top = grid.sums(column[z > top[column] - _LAYER]).ravel()
    at_bottom = grid.sums(column[z < bottom[column] + _LAYER]).ravel()

    def around(values: np.ndarray) -> np.ndarray:
        window = np.ones((_WINDOW, _WINDOW))
        return ndimage.correlate(values.reshape(grid.shape).astype(float), window, mode="constant").ravel()

    can_tell = points >= _FEWEST_POINTS
    is_thin = at_top <= np.maximum(_THIN * points, _STRAY_POINTS)
    are_ends_alike = np.maximum(at_top, at_bottom) < 2 * np.minimum(at_top, at_bottom)
    is_thin |= are_ends_alike & (at_top < _THIN_AT_BOTH_ENDS * points)
    is_thin &= can_tell & ~in_own_class[highest]
    is_noisy = (around(can_tell) >= _FEWEST_COLUMNS) & (around(is_thin) >= _MOST_COLUMNS * around(can_tell))
    if not is_noisy.any():
        return np.zeros(grid.size), np.ones(grid.size)

    area = _covered_area(xyz, grid)
    # The highest point only marks where the layer begins, so it does not count; but noise that shows is never 0.
    in_top_layers = np.maximum(around((at_top - 1) * is_thin), 1)
    per_m3 = in_top_layers / (_LAYER * np.maximum(around(area * is_thin), 1))
    false_points = per_m3 * around(area * (top - bottom))
    true_points = np.maximum(around(points) - false_points, 1)
    return per_m3 * is_noisy, true_points / np.maximum(around(area), 1)


def _covered_area(xyz: np.ndarray, grid: Grid) -> np.ndarray:
    """The square metres of each column that have points."""
    fine = grid_around(xyz[:, 0], xyz[:, 1], _FINE_CELL)
    filled = np.flatnonzero(fine.sums(fine.index(xyz[:, 0], xyz[:, 1])))
    return grid.sums(grid.index(*fine.centres(filled))).ravel() * _FINE_CELL**2


def _neighbours_beyond_chance(expected: np.ndarray) -> np.ndarray:
    """The fewest neighbours that are significant, where a Poisson process gives so many on average."""
    quantile = special.pdtrik(1 - _SIGNIFICANCE, np.maximum(expected, 1e-6))
    return np.maximum(np.ceil(quantile) + 1, _FEWEST_NEIGHBOURS).astype(np.int64)
