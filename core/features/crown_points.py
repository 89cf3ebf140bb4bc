"""The points of a block of trees, in a form that depends neither on the trees' place nor on the points' order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import group_mean, quantiles_of_sorted, ranks_within, ratio, run_starts, take_rows
from .runs import run_covariances, run_sums, sorted_runs

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Returns:
    """One row per point, with NaN for what is unknown.

    `source` numbers the scanner channels of all sensors, `joined` marks the points of a further sensor, and `flagged`
    those that are only partly calibrated. `row` is a point's place among those that were loaded with it.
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
    row: np.ndarray
    range_sigma: np.ndarray


class CrownPoints:
    """Points tree by tree and from the top down, with `xyz` measured from their tree's top.

    Trees count from 0, and one may have no points. Statistics leave out NaN, and are NaN where nothing is left.
    """

    def __init__(self, tree: np.ndarray, points: Returns, tree_height: np.ndarray) -> None:
        self.tree, self.points, self.tree_height, self.size = tree, points, tree_height, len(tree_height)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(np.searchsorted(self.tree, np.arange(self.size + 1)))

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
        return ratio(self.points.height, self.at_points(np.maximum(self.tree_height, 0)))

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

    def at_points(self, per_tree: np.ndarray) -> np.ndarray:
        return np.repeat(per_tree, self.counts)

    def total(self, values: np.ndarray) -> np.ndarray:
        return run_sums(values, self.counts)

    def mean(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        counts, (known,) = self._known(where, values)
        return ratio(run_sums(known, counts), counts)

    def deviation(self, values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        counts, (known,) = self._known(where, values)
        return np.sqrt(run_covariances(known, known, counts))

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        counts, (one, other) = self._known(True, first, second)
        return run_covariances(one, other, counts)

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        known = np.isfinite(first)
        own, other = self.deviation(first), self.deviation(second, known)
        # Rounding leaves equal values a deviation that is not quite 0.
        varied = (own > 1e-9 * np.abs(self.mean(first))) & (other > 1e-9) & (self.counts >= 4)
        return ratio(self.covariance(first, second), np.where(varied, own * other, 0))

    def quantiles(self, values: np.ndarray, shares: Sequence[float], where: np.ndarray | bool = True) -> np.ndarray:
        """One row per share."""
        counts, (known,) = self._known(where, values)
        return quantiles_of_sorted(sorted_runs(known, counts), counts, shares).T

    def histogram(self, bin_of: np.ndarray, bins: int) -> np.ndarray:
        """The share of each tree's points in each bin, one row per bin. The outer bins are open."""
        return group_histogram(self.tree, bin_of, self.size, bins)

    def bin_means(self, values: np.ndarray, bin_of: np.ndarray, bins: int) -> np.ndarray:
        """One row per bin."""
        known = np.isfinite(values) & np.isfinite(bin_of)
        slot = bin_of[known].astype(np.int64) * self.size + self.tree[known]
        return group_mean(slot, values[known], bins * self.size).reshape(bins, self.size)

    def _known(self, where: np.ndarray | bool, *columns: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        """The number of each tree's points that are chosen and have a value in all columns, and these values."""
        known = np.isfinite(columns[0])
        for column in columns[1:]:
            known &= np.isfinite(column)
        if where is not True:
            known &= where
        if known.all():
            return self.counts, columns
        rows = np.flatnonzero(known)
        return np.diff(np.searchsorted(rows, self.starts), append=len(rows)), [column[rows] for column in columns]


def arrange(tree: np.ndarray, points: Returns, size: int) -> tuple[CrownPoints, np.ndarray]:
    """The points, and each tree's top: its highest point of the first sensor, of which it must have one."""
    order = _from_the_top_down(tree, points)
    tree, points = tree[order], take_rows(points, order)
    own = np.flatnonzero(~points.joined)
    top = own[run_starts(tree[own])]
    # Rounding removes the last digits, which depend on where the tree stands.
    from_top = np.round(points.xyz - points.xyz[top].take(tree, 0), 5)
    # Partly calibrated points count only in a tree that has no others.
    usable = ~points.flagged
    if not usable.all():
        slot = points.source.astype(np.int64) * size + tree
        usable |= (np.bincount(slot, usable) == 0)[slot]
    height, intensity = points.height.astype(float), np.where(usable, points.intensity.astype(float), np.nan)
    arranged = replace(points, xyz=from_top, height=height, intensity=intensity)
    return CrownPoints(tree, arranged, height[top]), points.xyz[top]


def group_histogram(group: np.ndarray, bin_of: np.ndarray, size: int, bins: int) -> np.ndarray:
    known = np.isfinite(bin_of)
    if not known.all():
        group, bin_of = group[known], bin_of[known]
    slot = np.minimum(np.maximum(bin_of, 0), bins - 1).astype(np.int64)
    slot *= size
    slot += group
    counts = np.bincount(slot, minlength=bins * size).reshape(bins, size)
    return ratio(counts, counts.sum(axis=0))


def numbered(pattern: str, rows: np.ndarray) -> Columns:
    """A column for each row, with its number from 1 in the name."""
    return {pattern.format(number): row for number, row in enumerate(rows, 1)}


def _from_the_top_down(tree: np.ndarray, points: Returns) -> np.ndarray:
    """The rows by tree, falling z, x, y and intensity."""
    x, y, z = points.xyz.T
    # Two keys in a complex number sort several times faster than five, and leave few ties.
    place = tree * (z.max() - z.min() + 1) - z + 1j * x
    order = np.argsort(place)
    alone = run_starts(place[order])
    tied = np.flatnonzero(~(alone & np.roll(alone, -1)))
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort((points.intensity[rows], y[rows], place[rows]))]
    return order
