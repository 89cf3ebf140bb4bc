"""Whether trees, and whole surveys, are like those that a model learned from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from ..arrays import column_quantiles
from ..matrices import matrix_product
from .learners.gaussians import fit_gaussians
from .learners.sample import Sample, best_first
from .predictors import Gaussians, squared_distances
from .scaling import Scaling

_MOST_EXAMPLES, _MOST_FEATURES, _NEAREST, _AXES = 1000, 60, 5, 4
_USUAL_SHARE = 0.99
_LEAST_LIMITS = (1.3, 3.5, 1.0, 0.25)
_FEWEST_IN_A_SURVEY = 15
# Of a feature's deviation within the classes, and in standard errors of its mean; many, since neighbours are alike.
_LEAST_SHIFT, _CHANCE = 0.35, 5.0


@dataclass(frozen=True)
class KnownTrees:
    """`examples` are training trees in the most telling `columns`, and `spacing` their distances from their nearest.

    `axes` are the main directions in which they vary, and `classes` each class's Gaussian along those.
    `span` is each feature's lowest and highest value, in deviations of the model's scaling.
    """

    columns: np.ndarray
    stretch: np.ndarray
    examples: np.ndarray
    spacing: np.ndarray
    axes: np.ndarray
    classes: Gaussians
    span: np.ndarray
    limits: np.ndarray

    def novelty(self, deviations: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        """Over 1 for a tree that is stranger than nearly all trees of held-out plots were."""
        return (self.measures(deviations, scaled) / self.limits).max(axis=1)

    def measures(self, deviations: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        """The distance to the nearest training trees over their own, that to the nearest class, the farthest that a
        feature lies out of its range, and the share of NULLs."""
        telling = scaled[:, self.columns]
        nearest, apart = _nearest(telling * self.stretch, self.examples, _NEAREST)
        to_class = np.sqrt(self.classes.distances(matrix_product(telling, self.axes)).min(axis=(1, 2)))
        low, high = self.span
        outside = np.maximum(low - deviations, deviations - high)
        outside /= np.maximum(high - low, 4)
        outside[np.isnan(outside)] = 0
        beyond = np.nan_to_num(outside.max(axis=1))
        gaps = (np.isnan(deviations[:, self.columns]) * self.stretch**2).sum(axis=1)
        return np.c_[apart.mean(axis=1) / self.spacing[nearest].mean(axis=1), to_class, beyond, gaps]

    def limited_by(self, held_out_measures: np.ndarray) -> KnownTrees:
        """A few wild trees among the training's must not make every tree look usual."""
        high, median, upper = np.quantile(held_out_measures, [_USUAL_SHARE, 0.5, 0.9], axis=0)
        limits = np.minimum(high, median + np.array([3, 1, 20, 20]) * (upper - median))
        return replace(self, limits=np.maximum(limits, _LEAST_LIMITS))


@dataclass(frozen=True)
class KnownSurvey:
    """Each class's mean of the scaled features, their `spread` within a class, and the `slack` that plots need.

    Field data are mostly of the larger trees, so only trees between the two `heights` are compared, if there are any.
    """

    means: np.ndarray
    spread: np.ndarray
    slack: np.ndarray
    heights: np.ndarray

    def shifts(self, scaling: Scaling, values: np.ndarray, height: np.ndarray | None) -> np.ndarray:
        """By how many spreads each feature's mean is further off than plots and chance explain; else 0."""
        offset, count = self.offsets(scaling, values, height)
        beyond = np.abs(offset) - np.hypot(self.slack, _CHANCE / np.sqrt(np.maximum(count, 1))) - _LEAST_SHIFT
        return np.where((count >= _FEWEST_IN_A_SURVEY) & (beyond > 0), beyond, 0)

    def offsets(self, scaling: Scaling, values: np.ndarray, height: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """From the mix of classes that explains the means best, so that another mix is no shift; and the counts."""
        values = values[of_like_height(height, self.heights, len(values))]
        known = np.isfinite(values)
        count = known.sum(axis=0)
        mean = (scaling.apply(values) * known).sum(axis=0) / np.maximum(count, 1)
        apart = (self.means - mean).T / self.spread[:, None] * (count > 0)[:, None]
        # The last row asks for shares that add up to 1, and scaling them makes it so.
        design = np.r_[apart, np.ones((1, len(self.means))), 1e-3 * np.eye(len(self.means))]
        mix = nnls(design, np.eye(len(design))[len(apart)], maxiter=100 * len(self.means))[0]
        return -matrix_product(apart, (mix / max(mix.sum(), 1e-300))[:, None])[:, 0], count

    def limited_by(self, held_out_offsets: np.ndarray) -> KnownSurvey:
        return replace(self, slack=np.minimum(np.sqrt((held_out_offsets**2).mean(axis=0)), 1))


def know_trees(scaling: Scaling, sample: Sample, values: np.ndarray) -> KnownTrees:
    columns = best_first(sample.f_values)[:_MOST_FEATURES]
    weight = np.sqrt(np.minimum(sample.f_values[columns], len(values)) + 1)
    stretch = np.sqrt(weight / weight.sum())
    examples = sample.values[np.argsort(sample.label, kind="stable")[:: len(values) // _MOST_EXAMPLES + 1]]
    examples = examples[:, columns] * stretch
    spacing = _nearest(examples, examples, _NEAREST + 1)[1].sum(axis=1) / max(min(_NEAREST, len(examples) - 1), 1)
    # Neither twins nor strays among the examples say how far apart trees usually are.
    spacing = np.clip(spacing, *np.maximum(np.quantile(spacing, [0.25, 0.9]), 0.2))
    span = np.nan_to_num(column_quantiles(scaling.deviations(values), [0, 1]))
    telling = sample.values[:, columns]
    axes = linalg.eigh(matrix_product(telling.T, telling))[1][:, ::-1][:, :_AXES]
    present, label = np.unique(sample.label, return_inverse=True)
    along = replace(sample, values=matrix_product(telling, axes), label=label, classes=len(present))
    classes = fit_gaussians(along, along.all_columns, 1)
    return KnownTrees(columns, stretch, examples, spacing, axes, classes, span, np.array(_LEAST_LIMITS))


def know_survey(scaling: Scaling, values: np.ndarray, label: np.ndarray, height: np.ndarray | None) -> KnownSurvey:
    heights = np.full(2, np.nan) if height is None else column_quantiles(height[:, None], [0.2, 0.95])[:, 0]
    rows = of_like_height(height, heights, len(values))
    scaled, known, label = scaling.apply(values[rows]), np.isfinite(values[rows]), label[rows]
    present, label = np.unique(label, return_inverse=True)
    member = np.eye(len(present))[label].T
    means = matrix_product(member, scaled * known) / np.maximum(matrix_product(member, known.astype(float)), 1)
    spread = np.sqrt(((scaled - means[label]) ** 2 * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    return KnownSurvey(means, np.maximum(spread, 0.3), np.zeros(len(spread)), heights)


def of_like_height(height: np.ndarray | None, limits: np.ndarray, size: int) -> np.ndarray:
    alike = np.zeros(size, bool) if height is None else (height >= limits[0]) & (height <= limits[1])
    return alike if alike.sum() >= _FEWEST_IN_A_SURVEY else np.ones(size, bool)


def _nearest(values: np.ndarray, examples: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    distance, count = squared_distances(values, examples), min(count, len(examples))
    nearest = np.argpartition(distance, count - 1, axis=1)[:, :count]
    return nearest, np.sqrt(np.take_along_axis(distance, nearest, 1))
