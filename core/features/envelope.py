"""The crown envelope of Korpela et al. (2023), equation 1, fitted to each tree's outer points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from .crown_points import CrownPoints
from .runs import run_argmax

PAPER_CROWN_RATIO = 0.4

_SLICES, _FEWEST_SLICES = 10, 3
# The outermost points of a slice are single branches, or a neighbour's.
_OUTER_SHARE = 0.95
_EXPONENTS = np.arange(20, 151) / 100
_EXPONENT_STEP = 0.01
_WIDEST = 30.0


@dataclass(frozen=True)
class Envelopes:
    """One row per tree. The crown reaches `length` down from the top; a, b and c are NaN where none could be fitted."""

    height: np.ndarray
    length: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    def radius(self, depth: np.ndarray, tree: np.ndarray | slice = slice(None)) -> np.ndarray:
        """r = c h x^b + a, where x is the depth below the top over the tree's height h."""
        height = self.height[tree]
        return self.c[tree] * height * (np.maximum(depth, 0) / height) ** self.b[tree] + self.a[tree]


def fit_envelopes(crowns: CrownPoints, length: np.ndarray) -> Envelopes:
    """Weighted least squares for a and c, at each of a fine series of exponents b."""
    height = np.where(crowns.tree_height > 0, crowns.tree_height, np.nan)
    depth, radius, weight = _outline(crowns, np.where(length > 0, length, np.nan))
    # The exponents are evenly spaced, so each power is a multiple of the one before.
    share = depth / height[:, None]
    factor = share**_EXPONENT_STEP
    shape = np.empty((len(_EXPONENTS), *share.shape))
    shape[0] = share ** _EXPONENTS[0]
    for lower, higher in zip(shape, shape[1:]):
        np.multiply(lower, factor, out=higher)

    def mean(values: np.ndarray) -> np.ndarray:
        return ratio(np.einsum("ts,...ts->...t", weight, values), weight.sum(axis=-1))

    mean_shape, mean_square, mean_radius, product = mean(shape), mean(shape**2), mean(radius), mean(shape * radius)
    scale = np.maximum(ratio(product - mean_shape * mean_radius, mean_square - mean_shape**2), 0)
    scale = np.where(scale * mean_shape > mean_radius, ratio(product, mean_square), scale)
    offset = np.maximum(mean_radius - scale * mean_shape, 0)
    misfit = mean((scale[..., None] * shape + offset[..., None] - radius) ** 2)
    best, tree = np.nan_to_num(misfit, nan=np.inf).round(12).argmin(axis=0), np.arange(crowns.size)
    fits = (np.count_nonzero(weight, axis=1) >= _FEWEST_SLICES) & (radius[:, -1] > 0) & (radius[:, -1] < _WIDEST)
    a, b, c = np.where(fits, [offset[best, tree], _EXPONENTS[best], scale[best, tree] / height], np.nan)
    return Envelopes(height, length, a, np.where(np.isnan(c), np.nan, b), c)


def _outline(crowns: CrownPoints, length: np.ndarray) -> np.ndarray:
    """The depth, radius and weight of one outer point in each slice, as (3, trees, slices)."""
    rows = np.flatnonzero(crowns.depth <= length[crowns.tree])
    tree = crowns.tree[rows]
    slot = tree * _SLICES + np.minimum(_SLICES * crowns.depth[rows] / length[tree], _SLICES - 1).astype(np.int64)
    # Depth grows along a tree's points, so those of a slice follow each other.
    counts = np.bincount(slot, minlength=crowns.size * _SLICES)
    filled = counts > 0
    outer = rows[_outer_points(crowns.radius[rows], counts[filled])]
    outline = np.zeros((3, crowns.size * _SLICES))
    outline[:, filled] = crowns.depth[outer], crowns.radius[outer], np.sqrt(counts[filled])
    outline = outline.reshape(3, crowns.size, _SLICES)
    # Low in a closed canopy the scanner sees only the middle of a crown, which is no narrower for that.
    outline[1] = np.maximum.accumulate(outline[1], axis=1)
    return outline


def _outer_points(radius: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The row in each slice that `_OUTER_SHARE` of its points come before, by radius and then by row."""
    passed_over = counts - 1 - np.floor(_OUTER_SHARE * counts).astype(np.int64)
    # In a slice of few points it is the outermost, which needs no sorting.
    outer = len(radius) - 1 - run_argmax(radius[::-1], counts[::-1])[::-1]
    starts = np.cumsum(counts) - counts
    for each in np.flatnonzero(passed_over):
        order = radius[starts[each] : starts[each] + counts[each]].argsort(kind="stable")
        outer[each] = starts[each] + order[-1 - passed_over[each]]
    return outer
