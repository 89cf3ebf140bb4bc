"""What the area-based method works with: the height and density of the canopy, here around each tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import sums_by_group
from ..crowns.tree_table import TreeTable
from .covariates import COVARIATES

# Stored models rest on these covariates, their order and the constants below. A change needs a new model format.
_NEIGHBOURS, _REACH, _SMOOTHING = 24, 15.0, 5.0
_LEAST_VEGETATION, _LEAST_AREA = 0.02, 0.5
_TREES_AT_ONCE = 50_000


@dataclass(frozen=True)
class CanopyCovariates:
    """A row for each tree, with NaN where its growing space is unknown.

    `own` describes its growing space, and begins with the logarithm of the vegetated area. `around` has the area-based
    metrics of its neighbourhood. `sums` add up to those of any plot, and begin with the growing space in m².
    """

    own: np.ndarray
    around: np.ndarray
    sums: np.ndarray

    @property
    def area(self) -> np.ndarray:
        return self.sums[:, 0]

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(self.own).all(axis=1)

    def of_plots(self, plot: np.ndarray, count: int) -> np.ndarray:
        """The area-based metrics of the plots that the trees stand in."""
        return _metrics(sums_by_group(plot, self.sums, count))


def canopy_covariates(trees: TreeTable, covariates: np.ndarray, check: Callable[[], None]) -> CanopyCovariates | None:
    """`covariates` are those of the crowns. None for trees that have no growing space, as in earlier releases."""
    if trees.growing_space is None:
        return None
    is_known = trees.is_whole & (trees.growing_space >= 0).all(axis=1)
    space = np.where(is_known[:, None], trees.growing_space, np.nan)
    area, mean, deviation, cover, vegetation, echo_height, upper = space.T
    own = np.c_[
        np.log(area * (vegetation + _LEAST_VEGETATION) + _LEAST_AREA),
        np.log1p(mean),
        np.log1p(deviation),
        cover,
        vegetation,
        np.log1p(echo_height),
        upper,
        covariates[:, COVARIATES.index("height")],
        covariates[:, COVARIATES.index("the rise over the next trees")],
    ]
    mean_square = mean**2 + deviation**2
    per_square_metre = np.c_[np.ones(len(area)), mean, mean_square, cover, vegetation, vegetation * echo_height, upper]
    sums = area[:, None] * per_square_metre
    return CanopyCovariates(own, _metrics(_sums_around(trees.top, sums, is_known, check)), sums)


def _sums_around(xy: np.ndarray, sums: np.ndarray, is_known: np.ndarray, check: Callable[[], None]) -> np.ndarray:
    around = np.full(sums.shape, np.nan)
    rows = np.flatnonzero(is_known)
    index = cKDTree(xy[rows])
    # A missing neighbour has the number after the last one.
    padded = np.r_[sums[rows], np.zeros((1, sums.shape[1]))]
    for first in range(0, len(rows), _TREES_AT_ONCE):
        check()
        part = rows[first : first + _TREES_AT_ONCE]
        distance, near = index.query(xy[part], _NEIGHBOURS, distance_upper_bound=_REACH)
        weight = np.exp(-((distance / _SMOOTHING) ** 2) / 2)
        around[part] = np.einsum("tn,tnc->tc", weight, padded[near])
    return around


def _metrics(sums: np.ndarray) -> np.ndarray:
    """The mean, quadratic mean and deviation of the canopy's height, its cover, and three of the echoes' profile."""
    mean, mean_square, cover, vegetation, weighted_height, upper = (sums[:, 1:] / (sums[:, :1] + 1e-9)).T
    deviation = np.sqrt(np.maximum(mean_square - mean**2, 0))
    echo_height = weighted_height / (vegetation + 1e-9)
    return np.c_[np.log1p(np.c_[mean, np.sqrt(mean_square), deviation, echo_height]), cover, vegetation, upper]
