"""What the mapped trees say of each field plot, and the stock that forests with such a canopy have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from ..crowns.tree_table import TreeTable
from ..geometry import Rings, points_in_polygons, polygon_area
from .coverage import covered_shares

_LEAST_COVERED = 0.9
_LEAST_CROWN_AREA = 0.25


@dataclass(frozen=True)
class Canopy:
    """One row for each plot, with NaN for one that the survey does not cover.

    `mean_height` is over all its ground, gaps too. `height` and `crown_area` are means weighted by the crowns' volume,
    so the large trees set them. All are in metres.
    """

    mean_height: np.ndarray
    height: np.ndarray
    crown_area: np.ndarray
    tallest: np.ndarray


@dataclass(frozen=True)
class UsualForest:
    """Regressions in logarithms across forests, intercept first. `benchmarks/field_checks.py` fits them."""

    dbh_by_height_and_area: tuple[float, ...] = (1.62, 0.52, 0.15)
    basal_area_by_mean_height: tuple[float, ...] = (1.89, 0.50)

    def weighted_dbh(self, canopy: Canopy) -> np.ndarray:
        """In centimetres."""
        intercept, of_height, of_area = self.dbh_by_height_and_area
        return np.exp(intercept) * canopy.height**of_height * canopy.crown_area**of_area

    def basal_area(self, canopy: Canopy) -> np.ndarray:
        """In m² per hectare."""
        intercept, of_height = self.basal_area_by_mean_height
        return np.exp(intercept) * canopy.mean_height**of_height


def canopy_of(outlines: Sequence[Rings], trees: TreeTable, check: Callable[[], None]) -> Canopy:
    """Each plot has all crowns over it, also where plots overlap, since nothing is learned from them here."""
    whole = trees.crowns_only(trees.is_whole)
    plot, tree = points_in_polygons(outlines, whole.top[:, 0], whole.top[:, 1], check)
    height = whole.height[tree]
    area = np.maximum(whole.crown_area[tree], _LEAST_CROWN_AREA)
    volume = np.bincount(plot, height * area, len(outlines))
    tallest = np.zeros(len(outlines))
    np.maximum.at(tallest, plot, height)
    is_covered = covered_shares(outlines, whole, check) >= _LEAST_COVERED
    known = np.where(is_covered & (volume > 0), 1, np.nan)
    return Canopy(
        mean_height=known * ratio(volume, np.array([polygon_area(rings) for rings in outlines])),
        height=known * ratio(np.bincount(plot, height**2 * area, len(outlines)), volume),
        crown_area=known * ratio(np.bincount(plot, height * area**2, len(outlines)), volume),
        tallest=known * tallest,
    )
