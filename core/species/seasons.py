"""Finds a block of a survey that was flown in another season.

Its mean features pass for those of another mix of species. But brightness and shape tell the same story of each tree
in the season that a model knows, and in another they no longer do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ..features.catalogue import Need, describe
from .learners.sample import Sample
from .learners.spectral import shrunken_discriminants
from .learners.weighted import weighted_linear
from .predictors import Predictor
from .sources import on_columns

_FEWEST_FEATURES, _FEWEST_TREES = 5, 60
# Below this correlation in the training, the two say too little of each other to show a change.
_LEAST_AGREEMENT, _STANDARD_ERRORS = 0.25, 3.5
# The brightness of a pure stand varies less than this share of the usual, and gives nothing to agree on.
_LEAST_VARIATION = 0.75
_RIDGE, _SHRINKAGE, _TRUST_IN_BRIGHTNESS = 0.3, 0.3, 0.7


@dataclass(frozen=True)
class Agreement:
    """Within a block: the correlation of the log-likelihoods by shape and by brightness, and the second's variance."""

    correlation: float
    variance: float
    trees: int


@dataclass(frozen=True)
class KnownSeason:
    """Two classifiers, and their `Agreement` in the blocks of the cross-validation."""

    by_shape: Predictor
    by_brightness: Predictor
    priors: np.ndarray
    correlation: float = 0.0
    variance: float = 0.0

    def agreement(self, scaled: np.ndarray) -> Agreement:
        shape, brightness = (self._contrasts(one.log_likelihood(scaled)) for one in (self.by_shape, self.by_brightness))
        scale = np.sqrt((shape**2).sum() * (brightness**2).sum())
        correlation = (shape * brightness).sum() / max(scale, 1e-12)
        return Agreement(float(correlation), float((brightness**2).sum() / len(scaled)), len(scaled))

    def limited_by(self, held_out: Sequence[Agreement]) -> KnownSeason | None:
        trees = [block.trees for block in held_out]
        if sum(trees) < _FEWEST_TREES:
            return None
        correlation, variance = np.average([(one.correlation, one.variance) for one in held_out], axis=0, weights=trees)
        if correlation < _LEAST_AGREEMENT:
            return None
        return replace(self, correlation=float(correlation), variance=float(variance))

    def other_season(self, blocks: Sequence[Agreement]) -> np.ndarray:
        """Whether each block is of one. Once one clearly is, those that look like it are too."""
        correlation, variance, trees = np.reshape(
            [(one.correlation, one.variance, one.trees) for one in blocks], (-1, 3)
        ).T
        is_mixed = (variance > _LEAST_VARIATION * self.variance) & (trees >= _FEWEST_TREES)
        disagrees = is_mixed & (correlation < self.correlation / 2)
        is_clear = disagrees & (self.correlation - correlation > _STANDARD_ERRORS / np.sqrt(trees))
        # Of thousands of blocks, one or two are odd by chance.
        return disagrees & (is_clear.sum() > len(blocks) / 100)

    def adapted_probabilities(self, scaled: np.ndarray) -> np.ndarray:
        """By shape, and by the brightness that each species has in this block, as far as the shapes tell."""
        by_shape = self.by_shape.log_likelihood(scaled) + np.log(self.priors)
        labels = softmax(by_shape, axis=1)
        brightness = scaled[:, self.by_brightness.columns]
        brightness = brightness - brightness.mean(axis=0)
        sample = Sample(brightness, labels.argmax(axis=1), len(self.priors), False, lambda: None, labels)
        by_brightness = shrunken_discriminants(sample, [_SHRINKAGE])[0].log_likelihood(brightness)
        return softmax(by_shape + _TRUST_IN_BRIGHTNESS * by_brightness, axis=1)

    def _contrasts(self, log_likelihood: np.ndarray) -> np.ndarray:
        """Between the classes, of which the common ones count most, and less the block's mean."""
        contrasts = log_likelihood - (log_likelihood * self.priors).sum(axis=1, keepdims=True)
        return (contrasts - contrasts.mean(axis=0)) * np.sqrt(self.priors)


def know_season(names: Sequence[str], sample: Sample) -> KnownSeason | None:
    """None unless the features tell of both shape and brightness."""
    needs = [feature.needs if feature else None for feature in map(describe, names)]
    shape = np.flatnonzero([need == Need.POINTS for need in needs])
    brightness = np.flatnonzero([need == Need.INTENSITY for need in needs])
    if min(len(shape), len(brightness)) < _FEWEST_FEATURES:
        return None
    learn = partial(weighted_linear, ridges=[_RIDGE])
    return KnownSeason(on_columns(learn, shape, sample)[0], on_columns(learn, brightness, sample)[0], sample.shares)
