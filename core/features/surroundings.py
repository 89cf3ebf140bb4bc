"""What the points around a tree add: the brightness that is usual there, and how deep pulses get under its top."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import order_within, quantiles_of_sorted, ratio
from .catalogue import COLUMN_RADII, QUARTILES, as_shares
from .crown_points import Columns, CrownPoints, Returns

# No farther than a tile's buffer reaches beyond any of its trees.
_LOCAL_RADIUS, _CELL = 15.0, 3.0
# A strip with fewer single returns near a tree mostly takes the level of all strips.
_FEW_RETURNS = 10
_STRIP_BITS, _CELL_BITS = 20, 21
_UNDERGROWTH, _OVER_THE_TOP = 2.0, 0.5


class LocalBrightness:
    """The mean intensity of the trees' single returns near a place, strip by strip.

    Over it, intensity is free of the gain, and of what calibration leaves between distant plots.
    """

    def __init__(self, points: Returns, strip: np.ndarray, tree_rows: np.ndarray) -> None:
        self._strip = (strip.astype(np.int64) << 4) | points.source
        rows = tree_rows[(points.return_count[tree_rows] <= 1) & np.isfinite(points.intensity[tree_rows])]
        cell = np.floor(points.xyz[rows, :2] / _CELL).astype(np.int64)
        corner = cell.min(axis=0) if len(rows) else np.zeros(2, np.int64)
        east, north = (cell - corner).T
        keys, slot = np.unique((east << _CELL_BITS | north) << _STRIP_BITS | self._strip[rows], return_inverse=True)
        place, self._cell_strip = np.divmod(keys, 2**_STRIP_BITS)
        self._sums, self._counts = np.bincount(slot, points.intensity[rows]), np.bincount(slot)
        self._index = cKDTree((np.column_stack(np.divmod(place, 2**_CELL_BITS)) + corner + 0.5) * _CELL)

    def relative_intensity(self, crowns: CrownPoints, top: np.ndarray) -> np.ndarray:
        near = cKDTree(top[:, :2]).sparse_distance_matrix(self._index, _LOCAL_RADIUS, output_type="ndarray")
        tree, cell = near["i"].astype(np.int64), near["j"]
        sums, counts = self._sums[cell], self._counts[cell]
        of_all_strips = ratio(np.bincount(tree, sums, crowns.size), np.bincount(tree, counts, crowns.size))
        strips, strip = np.unique(self._strip[crowns.points.row], return_inverse=True)
        known = np.isin(self._cell_strip[cell], strips)
        slot = (tree * len(strips) + np.searchsorted(strips, self._cell_strip[cell]))[known]
        total, count = (np.bincount(slot, part[known], crowns.size * len(strips)) for part in (sums, counts))
        usual = (total + _FEW_RETURNS * np.repeat(of_all_strips, len(strips))) / (count + _FEW_RETURNS)
        return ratio(crowns.points.intensity, usual[crowns.tree * len(strips) + strip])


class TopColumns:
    """All echoes in narrow columns under the tops, whichever tree the segmentation gave them to."""

    def __init__(self, points: Returns, usable: np.ndarray) -> None:
        self._points, self._rows = points, np.flatnonzero(usable)
        self._index = cKDTree(points.xyz[self._rows, :2], 64, balanced_tree=False, compact_nodes=False)

    def features(self, top: np.ndarray, tree_height: np.ndarray) -> Columns:
        # Half a millimetre keeps a point at the very radius inside, wherever the tree stands.
        reach = max(COLUMN_RADII) + 0.0005
        near = cKDTree(top[:, :2]).sparse_distance_matrix(self._index, reach, output_type="ndarray")
        tree, rows = near["i"], self._rows[near["j"]]
        depth = np.round(top[tree, 2] - self._points.xyz[rows, 2], 5)
        order = order_within(tree, depth)
        order = order[depth[order] >= -_OVER_THE_TOP]
        columns: Columns = {}
        for radius in COLUMN_RADII:
            inside = order[near["v"][order] <= radius + 0.0005]
            found = self._penetration(tree[inside], rows[inside], depth[inside], tree_height)
            columns |= {f"column_{name}_r{radius}": values for name, values in found.items()}
        return columns

    def _penetration(self, tree: np.ndarray, rows: np.ndarray, depth: np.ndarray, tree_height: np.ndarray) -> Columns:
        """The echoes come tree by tree, and from the top down."""
        points, size = self._points, len(tree_height)
        number, count, height, intensity = (
            values[rows] for values in (points.return_number, points.return_count, points.height, points.intensity)
        )
        first, last, everything = number <= 1, number >= count, np.ones(len(rows), bool)

        def mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
            return ratio(np.bincount(tree[where], values[where], size), np.bincount(tree[where], minlength=size))

        lit = np.isfinite(intensity)
        columns = {
            "floor": mean(height < _UNDERGROWTH, last),
            "lower": mean(height < tree_height[tree] / 2, everything),
            "single": mean(count == 1, first & (count > 0)),
            "later": ratio(mean(intensity, lit & ~first & (height > _UNDERGROWTH)), mean(intensity, lit & first)),
        }
        # On a logarithmic scale, since a few pulses reach the ground.
        level = np.log1p(np.maximum(depth, 0))
        for kind, where in (("all", everything), ("first", first), ("last", last)):
            counts = np.bincount(tree[where], minlength=size)
            quartiles = quantiles_of_sorted(level[where], counts, as_shares(QUARTILES)).T
            columns |= {f"{kind}_p{percent}": values for percent, values in zip(QUARTILES, quartiles)}
        return columns
