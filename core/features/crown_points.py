"""The points of a block of trees, in a form that depends neither on the trees' place nor on the points' order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import group_mean, group_quantiles, ranks_within, ratio, run_starts, take_rows

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Returns:
    """One row per point, with NaN for what is unknown.

    `source` numbers the scanner channels of all sensors, `joined` marks the points of a further sensor, and `flagged`
    those that are only partly calibrated.
    """

    xyz: np.ndarray
    height: np.ndarray
    source: np.ndarray
    joined: np.ndarray
    return_number: np.ndarray
    return_count: np.ndarray
    flagged: np.ndarray
    intensity: np.ndarray
    width: np.ndarray
    cross_section: np.ndarray
    reflectance: np.ndarray


class CrownPoints:
    """Points tree by tree and from the top down, with `xyz` measured from their tree's top.

    Trees count from 0, and one may have no points. Statistics leave out NaN, and are NaN where nothing is left.
    """

    def __init__(self, tree: np.ndarray, points: Returns, tree_height: np.ndarray) -> None:
        self.tree, self.points, self.tree_height, self.size = tree, points, tree_height, len(tree_height)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.tree, minlength=self.size)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def depth(self) -> np.ndarray:
        return -self.points.xyz[:, 2]

    @cached_property
    def radius(self) -> np.ndarray:
        """From the vertical through the top."""
        return np.sqrt(self.points.xyz[:, 0] ** 2 + self.points.xyz[:, 1] ** 2)

    @cached_property
    def relative_height(self) -> np.ndarray:
        return ratio(self.points.height, np.maximum(self.tree_height, 0)[self.tree])

    def layer(self, layers: int) -> np.ndarray:
        """From 0 at the ground; NaN in a tree without height."""
        return np.clip(np.floor(layers * self.relative_height), 0, layers - 1)

    def only(self, rows: np.ndarray) -> CrownPoints:
        if rows.dtype == bool and rows.all():
            return self
        return CrownPoints(self.tree[rows], take_rows(self.points, rows), self.tree_height)

    def sample(self, most: int) -> np.ndarray:
        """The rows of up to this many points of each tree, taken evenly from the top down."""
        taken = np.minimum(self.counts, most)
        tree = np.repeat(np.arange(self.size, dtype=np.int64), taken)
        return self.starts[tree] + (2 * ranks_within(taken) + 1) * self.counts[tree] // (2 * taken[tree])

    def mean(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        return group_mean(*self._known(values, where), self.size)

    def deviation(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        return np.sqrt(self.covariance(values, values, where))

    def covariance(self, first: np.ndarray, second: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        both = np.isfinite(first) & np.isfinite(second) & where
        tree, product = self.tree[both], np.ones(np.count_nonzero(both))
        for values in (first[both], second[both]):
            product *= values - group_mean(tree, values, self.size)[tree]
        return ratio(np.bincount(tree, product, self.size), np.maximum(np.bincount(tree, minlength=self.size) - 1, 0))

    def quantiles(self, values: np.ndarray, shares: Sequence[float], where: np.ndarray | bool = True) -> np.ndarray:
        """One row per share."""
        return group_quantiles(*self._known(values, where), self.size, shares).T

    def histogram(self, bin_of: np.ndarray, bins: int) -> np.ndarray:
        """The share of each tree's points in each bin, one row per bin. The outer bins are open."""
        return group_histogram(self.tree, bin_of, self.size, bins)

    def bin_means(self, values: np.ndarray, bin_of: np.ndarray, bins: int) -> np.ndarray:
        """One row per bin."""
        known = np.isfinite(values) & np.isfinite(bin_of)
        slot = bin_of[known].astype(np.int64) * self.size + self.tree[known]
        return group_mean(slot, values[known], bins * self.size).reshape(bins, self.size)

    def _known(self, values: np.ndarray, where: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(values) & where
        return (self.tree, values) if known.all() else (self.tree[known], values[known])


def arrange(tree: np.ndarray, points: Returns, size: int) -> tuple[CrownPoints, np.ndarray]:
    """The points, and each tree's top: its highest point of the first sensor, of which it must have one."""
    x, y, z = points.xyz.T
    order = np.lexsort((points.intensity, y, x, -z, tree.astype(np.min_scalar_type(size))))
    tree, points = tree[order], take_rows(points, order)
    own = np.flatnonzero(~points.joined)
    top = own[run_starts(tree[own])]
    # Rounding removes the last digits, which depend on where the tree stands.
    from_top = np.round(points.xyz - points.xyz[top][tree], 5)
    # Partly calibrated points count only in a tree that has no others.
    slot = points.source.astype(np.int64) * size + tree
    usable = ~points.flagged | (np.bincount(slot, ~points.flagged) == 0)[slot]
    height, intensity = points.height.astype(float), np.where(usable, points.intensity.astype(float), np.nan)
    arranged = replace(points, xyz=from_top, height=height, intensity=intensity)
    return CrownPoints(tree, arranged, height[top]), points.xyz[top]


def group_histogram(group: np.ndarray, bin_of: np.ndarray, size: int, bins: int) -> np.ndarray:
    known = np.isfinite(bin_of)
    slot = np.clip(bin_of[known], 0, bins - 1).astype(np.int64) * size + group[known]
    counts = np.bincount(slot, minlength=bins * size).reshape(bins, size)
    return ratio(counts, counts.sum(axis=0))


def numbered(pattern: str, rows: np.ndarray) -> Columns:
    """A column for each row, with its number from 1 in the name."""
    return {pattern.format(number): row for number, row in enumerate(rows, 1)}
