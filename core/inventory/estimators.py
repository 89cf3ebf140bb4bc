"""The 95 % limits of an area's stock, by one of two estimators.

Where the field plots are a sample of the area, their residuals tell the map's error there: that is the model-assisted
estimator of survey sampling. Elsewhere the errors of cross-validation must be taken to hold, which is model-based.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist
from scipy.stats import t as student

from ..arrays import groups_of, ratio, sums_by_group
from .areas import Areas
from .quantities import BASAL_AREA, LearnedTotal
from .tree_stock import TreeStock

MODEL_BASED, MODEL_ASSISTED = "model-based", "model-assisted"

# In metres. Trees this near share their stand's error wholly, and it fades over so much more.
_ONE_STAND, _FADING, _TREES_TO_JUDGE = 150.0, 200.0, 200
_FEWEST_GROUPS, _DRAWS = 6, 10
# Plots are no sample if they leave much of the area far away, or if the map on them is unlike that of the area.
_MOST_DISTANCE, _MOST_DEVIATIONS = 2.0, 3.0


@dataclass(frozen=True)
class Assisted:
    """For each `LearnedTotal`, as shares of the map's mean: the plots' mean residual, and its 95 % `margin`."""

    correction: np.ndarray
    margin: np.ndarray


def mean_correlations(areas: Areas, xy: np.ndarray) -> np.ndarray:
    """For each area, that of the between-stand errors of any two of its trees."""
    correlation = np.ones(areas.count)
    for area, pairs in groups_of(areas.area):
        places = xy[areas.tree[_some_of(pairs)]]
        if np.linalg.norm(np.ptp(places, axis=0)) > _ONE_STAND:
            beyond = np.maximum(pdist(places) - _ONE_STAND, 0)
            correlation[area] = np.exp(-((beyond / _FADING) ** 2)).mean()
    return correlation


def assisted_estimates(areas: Areas, stock: TreeStock) -> dict[int, Assisted]:
    """For those areas of which their plots are a sample."""
    basal_area = ratio(areas.sums(stock.values[BASAL_AREA]), areas.covered_hectares)
    estimates = {}
    for area, pairs in groups_of(areas.area_of_plot):
        plots = [stock.plots[plot] for plot in areas.plot[pairs]]
        group = np.unique([plot.group for plot in plots], return_inverse=True)[1]
        if group.max() + 1 < _FEWEST_GROUPS:
            continue
        hectares = np.array([plot.hectares for plot in plots])
        measured, mapped, held_out = np.array([(plot.measured, plot.mapped, plot.held_out) for plot in plots]).swapaxes(
            0, 1
        )
        mean_mapped, error_of_mapped = _mean_of_clusters(mapped, hectares, group)
        total = LearnedTotal.BASAL_AREA
        is_typical = abs(mean_mapped[total] - basal_area[area]) <= _MOST_DEVIATIONS * error_of_mapped[total]
        tops = stock.trees.top[areas.tree[_some_of(np.flatnonzero(areas.area == area))]]
        centres = stock.plot_centres[areas.plot[pairs]]
        if not (len(tops) and is_typical and _are_spread(centres, group.max() + 1, tops)):
            continue
        # The map has learned from these plots, so only their residuals in cross-validation show its error.
        error = _mean_of_clusters(measured - held_out, hectares, group)[1]
        correction = _mean_of_clusters(measured - mapped, hectares, group)[0]
        margin = student.ppf(0.975, group.max()) * error
        estimates[area] = Assisted(correction / mean_mapped, margin / mean_mapped)
    return estimates


def _mean_of_clusters(values: np.ndarray, hectares: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean per hectare of each column, and its standard error with clusters as the units of the sample."""
    mean = np.average(values, axis=0, weights=hectares)
    count = group.max() + 1
    of_clusters = sums_by_group(group, (values - mean) * hectares[:, None], count)
    return mean, np.sqrt(count / (count - 1) * (of_clusters**2).sum(axis=0)) / hectares.sum()


def _are_spread(centres: np.ndarray, clusters: int, tops: np.ndarray) -> bool:
    """By the mean distance from a tree to the nearest plot, against that for clusters at random trees."""
    random = np.random.default_rng(0)
    draws = [tops[random.integers(len(tops), size=clusters)] for _ in range(_DRAWS)]
    at_random = np.mean([cKDTree(places).query(tops)[0].mean() for places in draws])
    return bool(cKDTree(centres).query(tops)[0].mean() <= _MOST_DISTANCE * at_random)


def _some_of(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _TREES_TO_JUDGE + 1]
