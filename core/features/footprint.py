"""Crowns seen from above: the area of their convex hull, and their smallest enclosing circle."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..arrays import ratio
from ..terrain.grid import highest_in_groups
from .crown_points import Columns, CrownPoints
from .runs import run_argmax

_MOST_ROUNDS = 100


def footprint_features(crowns: CrownPoints) -> Columns:
    place = crowns.points.xyz[:, 0] + 1j * crowns.points.xyz[:, 1]
    area, rows = _hulls(crowns.tree, place, crowns.counts)
    radius = _enclosing_radii(crowns.tree[rows], place[rows], crowns.size)
    return {"hull_area": np.where(area > 1e-6, area, np.nan), "circle_radius": np.where(radius > 0, radius, np.nan)}


def _hulls(tree: np.ndarray, place: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each hull's area and the rows of all corners, by quickhull on all trees at once. Places are complex.

    SciPy's hull opens a scratch file for each tree, and keeps the other threads waiting.
    """
    # Along a skew direction, the ends of a line of points are its extremes even if it runs north.
    along = (place * np.exp(1j)).real
    first, last = run_argmax(-along, counts), run_argmax(along, counts)
    size = len(counts)
    area, corners, rows = np.zeros(size), [first, last], np.arange(len(place))
    start, middle, end, edge = place[first], place[last], place[first], tree
    while len(rows):
        # Each edge is bent at its middle, and a point goes to the half that it lies outside of.
        here = place[rows]
        before, after = (
            ((here - one[edge]) * (two - one).conj()[edge]).imag for one, two in ((start, middle), (middle, end))
        )
        outside = np.maximum(before, after)
        kept = np.flatnonzero(outside > 1e-11)
        half = edge[kept] + len(start) * (after[kept] > before[kept])
        has_points = np.bincount(half) > 0
        halves, edge = np.flatnonzero(has_points), (np.cumsum(has_points) - 1)[half]
        rows, outside = rows[kept], outside[kept]
        farthest = highest_in_groups(edge, outside, len(halves))
        corners.append(rows[farthest])
        area += np.bincount(tree[rows[farthest]], outside[farthest] / 2, size)
        start, middle, end = np.r_[start, middle][halves], place[rows[farthest]], np.r_[middle, end][halves]
    return area, np.unique(np.concatenate(corners))


def _enclosing_radii(tree: np.ndarray, place: np.ndarray, size: int) -> np.ndarray:
    """Each circle grows to take in its farthest point until none is outside. Places are complex, and 0 is inside."""
    support, centre, radius = np.zeros((3, size), complex), np.zeros(size, complex), np.zeros(size)
    counts = np.bincount(tree, minlength=size)
    for _ in range(_MOST_ROUNDS):
        farthest = place[run_argmax(np.abs(place - centre[tree]), counts)]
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
