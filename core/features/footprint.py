"""Crowns seen from above: the area of their convex hull, and their smallest enclosing circle."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..arrays import group_argmax, ratio
from .crown_points import Columns, CrownPoints

_MOST_ROUNDS = 100


def footprint_features(crowns: CrownPoints, check: Callable[[], None]) -> Columns:
    xy, area, corners = np.ascontiguousarray(crowns.points.xyz[:, :2]), np.full(crowns.size, np.nan), []
    for tree, (first, count) in enumerate(zip(crowns.starts.tolist(), crowns.counts.tolist())):
        check()
        try:
            hull = ConvexHull(xy[first : first + count])
        except QhullError:
            corners.append(first + np.arange(count))
        else:
            area[tree] = hull.volume
            corners.append(first + hull.vertices)
    rows = np.concatenate(corners)
    radius = _enclosing_radii(crowns.tree[rows], xy[rows] @ [1, 1j], crowns.size)
    return {"hull_area": np.where(area > 1e-6, area, np.nan), "circle_radius": np.where(radius > 0, radius, np.nan)}


def _enclosing_radii(tree: np.ndarray, place: np.ndarray, size: int) -> np.ndarray:
    """Each circle grows to take in its farthest point until none is outside. Places are complex, and 0 is inside."""
    support, centre, radius = np.zeros((3, size), complex), np.zeros(size, complex), np.zeros(size)
    for _ in range(_MOST_ROUNDS):
        farthest = place[group_argmax(tree, np.abs(place - centre[tree]))]
        growing = np.flatnonzero(np.abs(farthest - centre) > radius + 1e-7)
        if not len(growing):
            break
        old, new = support[:, growing], farthest[growing]
        # The new point lies on the new circle, with one or two of the points that held the old one.
        supports = np.array([[one, one, new] for one in old] + [[*two, new] for two in combinations(old, 2)])
        centres = np.array([(one + new) / 2 for one in old] + [_circumcentre(*three) for three in supports[3:]])
        radii = np.abs(np.r_[old, [new]][:, None] - centres).max(axis=0)
        # Of circles that are equally small, only one that touches its own points is held by them.
        slack = radii - np.abs(supports - centres[:, None]).min(axis=1)
        best, each = np.nan_to_num(radii + 1e-3 * slack, nan=np.inf).argmin(axis=0), np.arange(len(growing))
        support[:, growing] = supports[best, :, each].T
        centre[growing], radius[growing] = centres[best, each], radii[best, each]
    return radius


def _circumcentre(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """NaN for points on a line."""
    u, v = first - third, second - third
    return third + 1j * (np.abs(v) ** 2 * u - np.abs(u) ** 2 * v) * ratio(np.ones(len(u)), 2 * (u.conj() * v).imag)
