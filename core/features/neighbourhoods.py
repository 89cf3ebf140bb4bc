"""The covariance of the points within a sphere around a point, and its eigenvalues."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..matrices import matrix_product
from .crown_points import CrownPoints

FEWEST_POINTS = 4
_CENTRES_AT_ONCE = 64
_PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def local_covariances(
    crowns: CrownPoints, centres: np.ndarray, radii: Sequence[float], check: Callable[[], None]
) -> np.ndarray:
    """xx, yy, zz, xy, xz and yz of the same tree's points around the rows `centres`, as (radii, 6, centres).

    NaN where a sphere holds too few points. Within one tree, matrix products beat any search tree.
    """
    xyz = crowns.points.xyz
    terms = np.column_stack([np.ones(len(xyz)), *xyz.T, *(xyz[:, i] * xyz[:, j] for i, j in _PRODUCTS)])
    # A point's terms times these give its squared distance from a centre.
    factors = np.c_[terms[centres, 4:7].sum(axis=1), -2 * xyz[centres], np.tile([1, 1, 1, 0, 0, 0], (len(centres), 1))]
    limits, sums = np.square(radii)[:, None, None] + 1e-7, np.empty((len(radii), len(centres), 10))
    for batch, near in _batches(crowns, centres, max(radii)):
        check()
        within = (matrix_product(factors[batch], terms[near].T) <= limits).astype(float)
        sums[:, batch] = matrix_product(within.reshape(-1, within.shape[2]), terms[near]).reshape(len(radii), -1, 10)
    sums = sums.transpose(0, 2, 1)
    means = sums[:, 1:] / np.where(sums[:, :1] >= FEWEST_POINTS, sums[:, :1], np.nan)
    return np.stack([means[:, 3 + term] - means[:, i] * means[:, j] for term, (i, j) in enumerate(_PRODUCTS)], axis=1)


def eigenvalues(covariance: np.ndarray) -> np.ndarray:
    """Descending, as (3, centres), by the roots of the cubic. NaN where all points of a sphere are one."""
    xx, yy, zz, xy, xz, yz = covariance
    mean = (xx + yy + zz) / 3
    mean = np.where(mean > 1e-9, mean, np.nan)
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / (2 * spread * spread * spread), -1, 1)) / 3
    largest, smallest = (mean + 2 * spread * np.cos(angle + turn) for turn in (0, 2 * np.pi / 3))
    return np.maximum([largest, 3 * mean - largest - smallest, smallest], 0)


def _batches(crowns: CrownPoints, centres: np.ndarray, reach: float) -> list[tuple[slice, slice]]:
    """Runs of centres in one tree, each with the rows of that tree at a like height."""
    tree = crowns.tree[centres]
    first = np.flatnonzero((np.arange(len(tree)) - np.searchsorted(tree, tree)) % _CENTRES_AT_ONCE == 0)
    end = np.r_[first[1:], len(tree)]
    level = crowns.depth + crowns.tree * (crowns.depth.max() + 2 * reach + 1)
    low = np.searchsorted(level, level[centres[first]] - reach - 1e-4)
    high = np.searchsorted(level, level[centres[end - 1]] + reach + 1e-4)
    return [(slice(a, b), slice(c, d)) for a, b, c, d in np.c_[first, end, low, high].tolist()]
