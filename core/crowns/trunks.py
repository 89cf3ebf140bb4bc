"""Each tree's trunk from the pulses that hit its foliage and then the trunk (Litkey et al. 2007, 3.2.2)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import run_starts
from .canopy import TreePoints

# A trunk echo has this share of its pulse's energy, and lies so many metres behind the first echo.
_LEAST_ENERGY, _BEHIND_FOLIAGE = 0.05, 2.0
# As shares of the tree's height: the pulse must enter the upper crown, and the leader is too thin to be hit.
_UPPER_CROWN, _LEADER = 0.5, 0.75
# In metres: how near echoes on one trunk lie, and how far from the middle of the top a trunk usually stands.
_AGREEMENT, _ON_THE_TRUNK, _USUAL_LEAN, _FARTHEST = 0.12, 0.25, 0.7, 1.8
_AMONG_FOLIAGE = (0.35, 1.0)
_FEWEST_HEIGHTS, _MOST_ECHOES = 3, 800


def entry_heights(points: TreePoints) -> np.ndarray:
    """For an echo that may be of a trunk, the height of its pulse's first; else NaN, as in all ordinary clouds."""
    entry = np.full(len(points.x), np.nan)
    if points.width is None or points.intensity is None or points.pulse is None:
        return entry
    order = np.lexsort((-points.z, points.pulse))
    is_first = run_starts(points.pulse[order])
    pulse = np.cumsum(is_first) - 1
    first = order[is_first][pulse]
    energy = np.nan_to_num(points.intensity[order])
    is_strong = energy > _LEAST_ENERGY * np.bincount(pulse, energy)[pulse]
    is_behind = (points.z[first] - points.z[order] > _BEHIND_FOLIAGE) & (points.height[order] > 1)
    entry[order] = np.where(is_strong & is_behind, points.height[first], np.nan)
    return entry


def trunk_echoes(points: TreePoints, entry: np.ndarray, tops: np.ndarray, heights: np.ndarray) -> list[np.ndarray]:
    """The rows of the echoes that agree on a trunk, for each tree that has one. `tops` are the middles of theirs."""
    candidates = np.flatnonzero(np.isfinite(entry))
    xy = np.c_[points.x, points.y]
    near_tops = cKDTree(xy[candidates]).query_ball_point(tops, _FARTHEST + _AMONG_FOLIAGE[1], return_sorted=True)
    found = []
    for top, height, near in zip(tops, heights, near_tops):
        rows = candidates[near]
        rows = rows[(entry[rows] > _UPPER_CROWN * height) & (points.height[rows] < _LEADER * height)]
        rows = rows[:: len(rows) // _MOST_ECHOES + 1]
        if len(rows) >= _FEWEST_HEIGHTS:
            rows = rows[_agreeing(xy[rows] - top, points.height[rows])]
        if len(np.unique(np.floor(points.height[rows]))) >= _FEWEST_HEIGHTS:
            found.append(rows)
    return found


def _agreeing(xy: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Those on the vertical that has echoes at the most heights. None if they are no denser there than around it."""
    apart = np.linalg.norm(xy[:, None] - xy, axis=2)
    inner, outer = _AMONG_FOLIAGE
    # Foliage gives such echoes too, but in crowds.
    crowd = np.sum((np.abs(height[:, None] - height) < 1) & (apart > inner) & (apart < outer), axis=1)
    weight = 1 / (1 + crowd / 5)
    votes = weight * np.exp(-0.5 * (apart / _AGREEMENT) ** 2)
    metre = np.floor(height)
    support = np.sum([votes[:, metre == level].max(axis=1) for level in np.unique(metre)], axis=0)
    from_top = np.linalg.norm(xy, axis=1)
    support *= (from_top < _FARTHEST) * np.exp(-0.5 * (from_top / _USUAL_LEAN) ** 2)
    place = xy[support.argmax()]
    for _ in range(3):
        nearness = weight * np.exp(-0.5 * np.sum((xy - place) ** 2, axis=1) / _AGREEMENT**2)
        place = np.average(xy, axis=0, weights=nearness)
    distance = np.linalg.norm(xy - place, axis=1)
    by_chance = np.sum((distance > inner) & (distance < outer)) * _ON_THE_TRUNK**2 / (outer**2 - inner**2)
    is_on_trunk = distance < _ON_THE_TRUNK
    return is_on_trunk & (is_on_trunk.sum() > by_chance) & (support.max() > 0)
