"""Classifies neighbouring trees together.

The trees of a stand share an offset in their features, from site, age and strip, and they share a mix of species.
Either looks like the other, so both are estimated at once, by EM with discriminant analysis and without labels. A
classifier then reads the features less the offset, and the mix adjusts its priors. Each tree has a neighbourhood of
its own, so neither plots nor tiles play a part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.special import softmax

from ..matrices import matrix_product
from .predictors import Linear, Predictor

# These are part of the model file's format. Neighbours are weighted by a Gaussian of their distance, in metres.
_NEIGHBOURS, _BANDWIDTH, _FARTHEST = 60, 20.0, 60.0
# Discriminant analysis is surer than it is right. The survey's priors count for so many neighbours.
_INVERSE_TEMPERATURE, _PRIOR_TREES, _ROUNDS = 0.7, 2.0, 15
_TRUST_IN_MIX = 0.7
_TREES_AT_ONCE = 50_000


@dataclass(frozen=True)
class StandEffects:
    """A row for each tree: its neighbourhood's `offset` along the axes, and its `mix` of species."""

    offset: np.ndarray
    mix: np.ndarray


@dataclass(frozen=True)
class NeighbourhoodPredictor:
    """A `predictor` of features from which the neighbourhood's offset is removed.

    Attributes:
        columns: The features that it reads. Its parts number them from 0.
        axes: The directions in which stands differ most, scaled to a variance of 1 within a stand and class.
        loadings: What a step along each axis adds to each feature.
        variances: Those of the stands' offsets along the axes.
        class_means: Along the axes.
        discriminant: The linear discriminant analysis that EM uses.
        priors: The classes' shares in the training.
    """

    columns: np.ndarray
    axes: np.ndarray
    loadings: np.ndarray
    variances: np.ndarray
    class_means: np.ndarray
    discriminant: Linear
    priors: np.ndarray
    predictor: Predictor

    def scores(self, scaled: np.ndarray) -> np.ndarray:
        """All that EM needs of a tree: its place along the axes, and then the discriminants' log-likelihood."""
        values = scaled[:, self.columns]
        return np.c_[matrix_product(values, self.axes), self.discriminant.log_likelihood(values)]

    def stand_effects(self, scores: np.ndarray, weights: sparse.csr_matrix, check: Callable[[], None]) -> StandEffects:
        """From the `scores` of all trees, and their `neighbour_weights`."""
        along_axes, log_likelihood = np.hsplit(scores, [len(self.variances)])
        neighbours = np.asarray(weights.sum(axis=1))
        summed = weights @ along_axes
        # The best linear unbiased predictor of a random effect: few neighbours give an offset near 0.
        shrinkage = self.variances / (1 + self.variances * neighbours)
        effects = self._alone(len(scores))
        for _ in range(_ROUNDS):
            check()
            corrected = log_likelihood - matrix_product(effects.offset, self.class_means.T)
            probabilities = softmax(_INVERSE_TEMPERATURE * corrected + np.log(effects.mix), axis=1)
            counts = weights @ probabilities
            offset = shrinkage * (summed - matrix_product(counts, self.class_means))
            mix = (counts + _PRIOR_TREES * self.priors) / (neighbours + _PRIOR_TREES)
            effects = StandEffects(offset, mix)
        return effects

    def without_offset(self, scaled: np.ndarray, effects: StandEffects) -> np.ndarray:
        return scaled[:, self.columns] - matrix_product(effects.offset, self.loadings)

    def log_likelihood(self, scaled: np.ndarray, effects: StandEffects | None = None) -> np.ndarray:
        """Without `effects`, each tree is taken to stand alone."""
        effects = effects or self._alone(len(scaled))
        by_features = self.predictor.log_likelihood(self.without_offset(scaled, effects))
        return by_features + _TRUST_IN_MIX * np.log(effects.mix / self.priors)

    def _alone(self, count: int) -> StandEffects:
        return StandEffects(np.zeros((count, len(self.variances))), np.tile(self.priors, (count, 1)))


def neighbour_weights(xy: np.ndarray) -> sparse.csr_matrix:
    """Trees by trees. No tree is its own neighbour, and one without a position has none."""
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    search = cKDTree(xy[placed])
    counts = np.zeros(len(xy) + 1, np.int64)
    neighbours, weights = [np.empty(0, np.int32)], [np.empty(0, np.float32)]
    for first in range(0, len(placed), _TREES_AT_ONCE):
        rows = placed[first : first + _TREES_AT_ONCE]
        distance, nearest = search.query(xy[rows], _NEIGHBOURS + 1, distance_upper_bound=_FARTHEST)
        # Tables that give all trees their plot's centre must not get neighbours by the order of their rows.
        is_neighbour = (distance > 0) & (distance < distance[:, -1:])
        counts[rows + 1] = is_neighbour.sum(axis=1)
        neighbours.append(placed[nearest[is_neighbour]].astype(np.int32))
        weights.append(np.exp(-0.5 * (distance[is_neighbour] / _BANDWIDTH) ** 2).astype(np.float32))
    parts = np.concatenate(weights), np.concatenate(neighbours), np.cumsum(counts)
    return sparse.csr_matrix(parts, shape=(len(xy), len(xy)))
