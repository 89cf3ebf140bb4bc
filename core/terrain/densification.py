"""Progressive densification of the ground, with planes through the nearest ground points in place of triangles.

Unlike a triangulation, such planes reach beyond the outermost points, and so need no made-up corners at an edge.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

_NEIGHBOURS = 8
_MOST_ROUNDS, _MOST_SPIKE_ROUNDS = 12, 6
_LONGEST_STEP = 8.0
# Metres that a point may lie from the plane: at least, for each metre to the nearest ground point, and at most.
_NEW_GROUND = (0.07, 0.22, 1.0)
_SPIKE = (0.3, 0.27, 0.8)
_PIT = (0.5, 0.2, np.inf)
# In square metres. The added variance keeps a plane level across a line of points.
_ADDED_VARIANCE = 0.3


def densify(points: np.ndarray, ground: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The `ground` rows with those `candidates` that continue it, round by round."""
    candidates = np.setdiff1d(candidates, ground)
    for _ in range(_MOST_ROUNDS):
        if not len(candidates):
            break
        distance, nearest = _nearest(points[ground], points[candidates], first=1)
        height = _height_over_planes(points[candidates], points[ground[nearest]], distance)
        is_ground = (height < _tolerance(distance, *_NEW_GROUND)) & (distance[:, 0] < _LONGEST_STEP)
        if not is_ground.any():
            break
        ground = np.r_[ground, candidates[is_ground]]
        candidates = candidates[~is_ground]
    return ground


def without_spikes(points: np.ndarray, ground: np.ndarray, downwards_too: bool = False) -> np.ndarray:
    """The `ground` rows that fit the plane of their neighbours.

    A point is left out of its own plane, since at an edge it would otherwise tilt that plane towards itself.
    """
    for _ in range(_MOST_SPIKE_ROUNDS):
        if len(ground) <= _NEIGHBOURS // 2:
            break
        distance, nearest = _nearest(points[ground], points[ground], first=2)
        height = _height_over_planes(points[ground], points[ground[nearest]], distance)
        misfit = height / _tolerance(distance, *_SPIKE)
        if downwards_too:
            misfit = np.maximum(misfit, -height / _tolerance(distance, *_PIT))
        # A spike makes its neighbours look wrong too, so only the worst of them goes in each round.
        is_worst = misfit >= misfit[nearest[:, : _NEIGHBOURS // 2]].max(axis=1)
        is_spike = (misfit > 1) & is_worst
        if not is_spike.any() or is_spike.all():
            break
        ground = ground[~is_spike]
    return ground


def _nearest(ground: np.ndarray, points: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The horizontal distances and rows of each point's nearest ground points, from the `first` nearest on."""
    last = min(first + _NEIGHBOURS - 1, len(ground))
    tree = cKDTree(ground[:, :2], balanced_tree=False)
    return tree.query(points[:, :2], list(range(first, last + 1)))


def _tolerance(distance: np.ndarray, least: float, per_metre: float, most: float) -> np.ndarray:
    return np.minimum(least + per_metre * distance[:, 0], most)


def _height_over_planes(points: np.ndarray, neighbours: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Of each point over the plane of its `neighbours`, by least squares with inverse distance weights."""
    weight = 1 / (distance**2 + 1)
    weight /= weight.sum(axis=1, keepdims=True)

    def mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nk,nk->n", weight, first, second)

    centre = np.einsum("nk,nki->ni", weight, neighbours)
    x, y, z = np.moveaxis(neighbours - centre[:, None], 2, 0)
    xx = mean(x, x) + _ADDED_VARIANCE
    yy = mean(y, y) + _ADDED_VARIANCE
    xy = mean(x, y)
    xz = mean(x, z)
    yz = mean(y, z)
    determinant = xx * yy - xy**2
    slope_east = (xz * yy - yz * xy) / determinant
    slope_north = (yz * xx - xz * xy) / determinant
    east, north, up = (points - centre).T
    return up - slope_east * east - slope_north * north
