"""The slope-adaptive echo ratio (Hollaus et al. 2009, section 3.1): near 1 on a surface, and low in foliage."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

SEARCH_RADIUS = 1.0
_FEWEST_NEIGHBOURS = 4
# Neighbours that scatter less than this around a plane, in metres, have a slope to adapt to.
_SMOOTH = 0.15


def echo_ratios(xyz: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `rows`, the points in a sphere over those in a vertical cylinder, and their gradient.

    The ratio is NaN where the cylinder is almost empty, and the gradient where its points lie on no plane.
    """
    centres, points = (cKDTree(part[:, :2], balanced_tree=False) for part in (xyz[rows], xyz))
    pairs = centres.sparse_distance_matrix(points, SEARCH_RADIUS + 1e-7, output_type="ndarray")
    by_centre = np.argsort(pairs["i"].astype(np.min_scalar_type(len(rows))), kind="stable")
    return ratios_in_cylinders(xyz, rows, np.bincount(pairs["i"], minlength=len(rows)), pairs["j"][by_centre])


def ratios_in_cylinders(
    xyz: np.ndarray, rows: np.ndarray, count: np.ndarray, neighbour: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same, given the `count` of points in each cylinder, and their rows cylinder by cylinder."""
    x, y, z = (axis[neighbour] - np.repeat(axis[rows], count) for axis in np.ascontiguousarray(xyz.T))
    starts = np.cumsum(count) - count

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=float) / count

    mx, my, mz = mean(x), mean(y), mean(z)
    xx, yy, zz = mean(x * x) - mx * mx + 1e-4, mean(y * y) - my * my + 1e-4, mean(z * z) - mz * mz
    xy, xz, yz = mean(x * y) - mx * my, mean(x * z) - mx * mz, mean(y * z) - my * mz
    east, north = np.array([xz * yy - yz * xy, yz * xx - xz * xy]) / (xx * yy - xy**2)
    # A plane passes through any three points.
    planar = (zz - east * xz - north * yz) * count < _SMOOTH**2 * (count - 3)
    enough = count >= _FEWEST_NEIGHBOURS
    gradient = np.where(planar & enough, np.hypot(east, north), np.nan)
    squared_reach = SEARCH_RADIUS**2 * (1 + np.nan_to_num(gradient) ** 2) + 1e-6
    in_sphere = x * x + y * y + z * z <= np.repeat(squared_reach, count)
    return np.where(enough, mean(in_sphere), np.nan), gradient
