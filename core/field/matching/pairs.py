"""Which trees a stem or polygon could be, and how badly each fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import take_rows
from ...crowns.tree_table import TreeTable
from ...geometry import Rings, points_in_polygons, polygon_area
from ...monitor import Monitor
from .settings import MatchSettings

_SHARE_OF_SPACING, _SHARE_OF_TOP_HEIGHT = 0.6, 0.2


@dataclass(frozen=True)
class Pairs:
    stem: np.ndarray
    tree: np.ndarray
    misfit: np.ndarray

    def one_to_one(self) -> Pairs:
        """The best pairs first. Making the most pairs instead would trade sure labels for doubtful ones."""
        stems, trees, kept = set(), set(), []
        for row in np.argsort(self.misfit, kind="stable").tolist():
            if self.stem[row] not in stems and self.tree[row] not in trees:
                stems.add(self.stem[row])
                trees.add(self.tree[row])
                kept.append(row)
        return take_rows(self, np.array(kept, np.intp))


def pairs_in_3d(
    xy: np.ndarray, height: np.ndarray, trust: np.ndarray, trees: TreeTable, settings: MatchSettings
) -> Pairs:
    """`trust` weighs each stem's difference in height. Where either height is unknown, the other one sets the limit."""

    def limit(tall: np.ndarray) -> np.ndarray:
        return settings.base_distance + settings.distance_per_height * np.nan_to_num(tall)

    tallest = np.nan_to_num(trees.height).max()
    stem, tree, apart = _near(xy, trees, limit(np.where(np.isnan(height), tallest, height)))
    taller = np.nan_to_num(trees.height[tree] - height[stem]) * trust[stem]
    unknown = np.isnan(height[stem])
    # Without a height to confirm it, a pair must be closer.
    allowed = np.where(unknown, 0.6 * limit(trees.height[tree]), limit(height[stem]))
    pairs = Pairs(stem, tree, np.hypot(apart, taller) / np.maximum(allowed, 1e-9))
    return take_rows(pairs, pairs.misfit < 1)


def pairs_by_amiri(
    xy: np.ndarray, height: np.ndarray, spacing: np.ndarray, top_height: np.ndarray, trees: TreeTable
) -> Pairs:
    """Amiri et al. (2019), section 3.2."""
    stem, tree, apart = _near(xy, trees, _SHARE_OF_SPACING * spacing)
    too_different = np.abs(trees.height[tree] - height[stem]) >= _SHARE_OF_TOP_HEIGHT * top_height[stem]
    return take_rows(Pairs(stem, tree, apart), ~too_different)


def pairs_in_polygons(
    polygons: list[Rings], centre: np.ndarray, height: np.ndarray, trees: TreeTable, monitor: Monitor
) -> Pairs:
    """Trees whose top or centre is inside. A polygon is drawn from above, so without a height the tallest fits best."""
    x, y = np.r_[trees.top, trees.centre].T
    stem, point = points_in_polygons(polygons, x, y, monitor.check)
    tree, area = point % len(trees.top), np.maximum([polygon_area(rings) for rings in polygons], 1e-6)[stem]
    off_centre = np.linalg.norm(trees.centre[tree] - centre[stem], axis=1) / np.sqrt(area / np.pi)
    other_size = np.nan_to_num(np.abs(np.log(np.maximum(trees.crown_area[tree], 1e-6) / area)) / 2, nan=0.5)
    tallest = np.ones(len(polygons))
    np.fmax.at(tallest, stem, trees.height[tree])
    expected = np.where(np.isnan(height), tallest, height)[stem]
    other_height = np.nan_to_num(np.abs(trees.height[tree] / expected - 1))
    return Pairs(stem, tree, (off_centre + other_size) * (1 + 6 * other_height))


def _near(xy: np.ndarray, trees: TreeTable, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = cKDTree(trees.top).query_ball_point(xy, reach)
    stem = np.repeat(np.arange(len(xy)), [len(near) for near in found])
    tree = np.concatenate(found).astype(np.intp)
    return stem, tree, np.linalg.norm(trees.top[tree] - xy[stem], axis=1)
