"""The corners on the upper side of each crown's convex hull.

SciPy's hull opens a scratch file for each tree, so all but the densest trees are wrapped together instead
(Chand and Kapur 1970): a plane is turned about each known edge until it meets a point, which gives two more edges.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..arrays import group_mean, run_starts

# Wrapping costs the square of a tree's points, so trees are wrapped with those of like size, and up to a limit.
_SIZES = (3, 32, 48, 64, 96, 128, 160, 192)
_DIRECTIONS = np.exp(1j * (0.1 + np.arange(6) * np.pi / 3))
# A face whose unit normal rises less than this is a wall.
_UPWARDS = 1e-6
# Raising the points to a faint bowl sinks those that lie within a face or an edge, and are no corners. Per metre.
_BOWL = 1e-10
# Three points that span less than this are in line, in m².
_IN_LINE = 1e-11
_PAIRS_AT_ONCE = 30_000


def upper_corners(tree: np.ndarray, xyz: np.ndarray, check: Callable[[], None]) -> np.ndarray:
    """Their rows, ascending. Points come tree by tree and from the top down. A tree that is one plane has none."""
    if not len(tree):
        return np.empty(0, np.int64)
    x, y, z = np.ascontiguousarray(xyz.T)
    bounds = np.r_[np.flatnonzero(run_starts(tree)), len(tree)]
    rows = np.flatnonzero(~_under_higher_points(x, y, bounds))
    starts = np.searchsorted(rows, bounds)
    counts = np.diff(starts)
    corner = np.zeros(len(tree), bool)
    for fewest, most in zip(_SIZES, _SIZES[1:]):
        check()
        alike = np.flatnonzero((counts >= fewest) & (counts < most))
        # A short row is filled up with its last point.
        table = rows[starts[alike, None] + np.minimum(np.arange(most), counts[alike, None] - 1)]
        corner[table[_wrap(x[table], y[table], z[table])]] = True
    for each in np.flatnonzero(counts >= _SIZES[-1]):
        check()
        outer = rows[starts[each] : starts[each + 1]]
        corner[outer] = _by_qhull(xyz.take(outer, 0))
    # One face alone may be the lid of a crown or all there is of it, which only the points under it can tell.
    for each in np.flatnonzero(_is_one_plane(xyz, np.flatnonzero(corner), bounds)):
        check()
        own = slice(bounds[each], bounds[each + 1])
        corner[own] = _by_qhull(xyz[own])
    return np.flatnonzero(corner)


def _under_higher_points(x: np.ndarray, y: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Seen from above, inside the polygon of its tree's higher points that reach farthest in a few directions."""
    rows = np.arange(len(x))
    # Each tree is set beyond the one before, so that one running maximum serves all.
    beyond = np.repeat(np.arange(len(bounds) - 1) * 3 * (np.abs(x).max() + np.abs(y).max() + 1), np.diff(bounds))
    polygon = []
    for direction in _DIRECTIONS:
        reach = x * direction.real + y * direction.imag + beyond
        records = rows[reach == np.maximum.accumulate(reach)]
        lasting = np.diff(np.r_[records, len(x)])
        polygon.append((np.repeat(x[records], lasting) - x, np.repeat(y[records], lasting) - y))
    under = np.ones(len(x), bool)
    for (east, north), (next_east, next_north) in zip(polygon, polygon[1:] + polygon[:1]):
        # One point may be the farthest in two directions.
        no_side = (east == next_east) & (north == next_north) & ((east != 0) | (north != 0))
        under &= (east * next_north - north * next_east > _IN_LINE) | no_side
    return under


def _wrap(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Which points are corners. Each array has a row for each tree."""
    z = z + _BOWL * (x * x + y * y)
    tree, width = np.arange(len(x), dtype=np.int64), x.shape[1]
    top = z.argmax(axis=1)
    east, north, up = (axis - axis[tree, top, None] for axis in (x, y, z))
    distance = np.sqrt(east * east + north * north)
    # The gentlest way down from the top is an edge.
    gentlest = np.divide(up, distance, out=np.full_like(up, -np.inf), where=distance > 0).argmax(axis=1)
    tree, start, end = np.r_[tree, tree], np.r_[top, gentlest], np.r_[gentlest, top]
    corner = np.zeros(x.shape, bool)
    known = np.zeros(x.size * width, bool)
    while len(tree):
        third = _third_corners(x, y, z, tree, start, end)
        has_face = third >= 0
        known[(tree * width + start) * width + end] = True
        tree, start, end, third = tree[has_face], start[has_face], end[has_face], third[has_face]
        corner[tree, start] = corner[tree, end] = corner[tree, third] = True
        tree, start, end = np.r_[tree, tree], np.r_[end, third], np.r_[third, start]
        known[(tree * width + start) * width + end] = True
        # The next faces lie across the two new edges.
        across = (tree * width + end) * width + start
        tree, edge = np.divmod(np.unique(across[~known[across]]), width * width)
        start, end = np.divmod(edge, width)
    return corner


def _third_corners(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, tree: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Of the face to the left of each edge; -1 where the edge is the crown's rim."""
    third = np.empty(len(tree), np.int64)
    step = _PAIRS_AT_ONCE // x.shape[1]
    for first in range(0, len(tree), step):
        some = slice(first, first + step)
        edge = np.arange(len(tree[some]))
        east, north, up = offsets = [axis.take(tree[some], 0) for axis in (x, y, z)]
        for axis in offsets:
            axis -= axis[edge, start[some], None]
        to_east, to_north, to_up = (axis[edge, end[some], None] for axis in offsets)
        gradient = to_up / np.maximum(to_east * to_east + to_north * to_north, _IN_LINE)
        left = north * to_east - east * to_north
        # The height above the plane that holds the edge and is level across it.
        up -= east * (gradient * to_east)
        up -= north * (gradient * to_north)
        up /= np.maximum(left, _IN_LINE)
        np.putmask(up, left <= _IN_LINE, -np.inf)
        steepest = up.argmax(axis=1)
        third[some] = np.where(left[edge, steepest] > _IN_LINE, steepest, -1)
    return third


def _is_one_plane(xyz: np.ndarray, corners: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each tree's corners lie in a plane, as they do if it has none."""
    size = len(bounds) - 1
    tree = np.searchsorted(bounds, corners, side="right") - 1
    offsets = [axis - group_mean(tree, axis, size)[tree] for axis in xyz[corners].T]
    scatter = np.array([[np.bincount(tree, one * other, size) for one in offsets] for other in offsets], float)
    smallest, _, largest = np.linalg.eigvalsh(scatter.T).T
    return smallest <= 1e-12 * largest


def _by_qhull(xyz: np.ndarray) -> np.ndarray:
    corner = np.zeros(len(xyz), bool)
    if len(xyz) > 3:
        with suppress(QhullError):
            hull = ConvexHull(xyz)
            corner[hull.simplices[hull.equations[:, 2] > _UPWARDS]] = True
    return corner
