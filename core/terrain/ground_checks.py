"""Whether what passes for the ground is ground."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import Grid, grid_around, spread

_FLOOR_CELL = 2.0
# Class 2 is no surface if so many of its points, and such a share, lie this many metres over the floor around them.
_FEWEST_ALOFT, _MOST_ALOFT, _ALOFT = 20, 0.01, 2.0
_EDGE_SLACK = 6.0

# Ground is a thin layer that is far fuller than the one above it. In metres.
_ON_GROUND, _ABOVE = 0.2, (0.3, 1.3)
_LEAST_CELL, _POINTS_IN_A_CELL, _STAND = 3.0, 30, 33.0
# The less that layer stands out, the more of the cells must have points in it.
_CONTRASTS, _COVERS = np.log([1, 3, 10]), (0.8, 0.65, 0.3)
_FARTHEST = 8.0
_FEWEST_PULSES, _LEAST_LAST_ECHOES = 100, 0.8

MANY_BLIND = 0.3
"""From this share of a survey on, it is said to lack its ground."""
WITHOUT_GROUND = (
    "where little or no ground is visible, as in a cloud from photogrammetry or one whose ground points were removed, "
    "so their heights are probably wrong, and most often too low"
)
GIVE_DTM = "Give a terrain model (DTM), for example from a national laser survey"


def true_ground(xyz: np.ndarray, is_ground: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Class 2 without the few points that hang over the floor of the cloud; none of it if those are many.

    Those of a cliff do not hang, since the floor steps up with them.
    """
    grid = grid_around(xyz[:, 0], xyz[:, 1], _FLOOR_CELL)
    cell, z = grid.index(xyz[:, 0], xyz[:, 1]), xyz[:, 2]
    lowest = grid.highest(cell, np.where(usable, -z, -np.inf))
    floor = np.where(lowest >= 0, z[lowest], -np.inf)
    ceiling = spread(floor, np.ones((3, 3), bool)) + _ALOFT
    # At the cloud's edge a steep slope has no higher neighbour.
    at_edge = ~ndimage.minimum_filter(lowest >= 0, 3, mode="constant")
    aloft = is_ground & (z > (ceiling + _EDGE_SLACK * at_edge).ravel()[cell])
    is_surface = np.count_nonzero(aloft) < max(_FEWEST_ALOFT, _MOST_ALOFT * np.count_nonzero(is_ground))
    return is_ground & ~aloft & is_surface


def count_echoes(number: np.ndarray, of: np.ndarray) -> np.ndarray:
    """How many are the only echo of their pulse, the first of several, and the last of several."""
    kinds = (of == 1, (of > 1) & (number == 1), (of > 1) & (number == of))
    return np.array([np.count_nonzero(kind) for kind in kinds], np.int64)


def lost_last_echoes(single: int, first: int, last: int) -> float:
    """The share of the pulses with several echoes whose last one has been removed; 0 if that is usual or unclear.

    Undergrowth looks like ground to the filter, so only this shows that the ground under it was taken out.
    """
    # A cloud of first echoes alone still has the ground of its gaps.
    can_tell = single > 0 and last > 0 and first > _FEWEST_PULSES
    return 1 - last / first if can_tell and last < _LEAST_LAST_ECHOES * first else 0.0


def blind_cells(x: np.ndarray, y: np.ndarray, height: np.ndarray, grid: Grid) -> np.ndarray:
    """The cells of `grid` around which the ground filter has found too little that looks like ground.

    It always finds something: in a photogrammetric cloud the dips between crowns, and else the lowest branches.
    """
    coarse = grid_around(x, y, _LEAST_CELL)
    counts = coarse.sums(coarse.index(x, y))
    size = _LEAST_CELL * max(np.ceil(np.sqrt(_POINTS_IN_A_CELL / np.median(counts[counts > 0]))), 1)
    centres = grid.centres()
    coarse = grid_around(np.r_[x.min(), x.max(), centres[0]], np.r_[y.min(), y.max(), centres[1]], size)
    cell = coarse.index(x, y)
    on_ground = coarse.sums(cell[np.abs(height) < _ON_GROUND])
    above = coarse.sums(cell[(height > _ABOVE[0]) & (height < _ABOVE[1])]) * 2 * _ON_GROUND / (_ABOVE[1] - _ABOVE[0])

    def in_stand(values: np.ndarray) -> np.ndarray:
        side = max(int(_STAND / size) | 1, 3)
        return np.maximum(ndimage.uniform_filter(values.astype(float), side, mode="constant") * side**2, 0) + 1e-3

    contrast = in_stand(on_ground) / (in_stand(above) + 1)
    cover = in_stand(on_ground > 0) / in_stand(coarse.sums(cell) > 0)
    is_blind = cover < np.interp(np.log(contrast), _CONTRASTS, _COVERS)
    is_blind |= ndimage.distance_transform_edt(on_ground == 0) * size > max(_FARTHEST, 2 * size)
    return is_blind.ravel()[coarse.index(*centres)].reshape(grid.shape)
