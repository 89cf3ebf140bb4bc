"""From the evidence of one or more predictors to calibrated probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Union

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from .neighbourhoods import NeighbourhoodPredictor, StandEffects
from .predictors import Predictor, Spectral

Member = Union[Predictor, NeighbourhoodPredictor]

_INVERSE_TEMPERATURES = np.geomspace(0.03, 60, 28)
_LABEL_NOISE = np.array([0, 0.01, 0.03, 0.1, 0.2])
_MOST_TREES = 3000
# A source stays only if it lowers the summed loss by this much, so one that knows nothing does no harm.
_WORTH_KEEPING = 2.0
_USUAL_LABEL_NOISE, _LEAST_LOG = 0.02, -200.0


@dataclass(frozen=True)
class Blend:
    """Bayes' rule on the weighted log-likelihoods.

    A share of `label_noise`, such as a stem matched to the wrong crown, is of any class whatever its features.
    The `lidar_weights` are for trees that no image shows. A model of LiDAR alone has none.
    """

    members: tuple[Member, ...]
    weights: np.ndarray
    priors: np.ndarray
    label_noise: float
    lidar_weights: np.ndarray | None = None

    @property
    def neighbourhoods(self) -> dict[int, NeighbourhoodPredictor]:
        """The members that look at a tree's neighbours, by their places."""
        return {place: one for place, one in enumerate(self.members) if isinstance(one, NeighbourhoodPredictor)}

    def probabilities(self, scaled: np.ndarray, effects: Mapping[int, StandEffects] | None = None) -> np.ndarray:
        """`effects` are those of its `neighbourhoods`."""
        log_likelihood = []
        for place, member in enumerate(self.members):
            if effects and isinstance(member, NeighbourhoodPredictor):
                log_likelihood.append(member.log_likelihood(scaled, effects[place]))
            else:
                log_likelihood.append(member.log_likelihood(scaled))
        probabilities = self.weigh(log_likelihood)
        if self.lidar_weights is None:
            return probabilities
        by_lidar = replace(self, weights=self.lidar_weights).weigh(log_likelihood)
        return np.where(scaled[:, self.image_columns].any(axis=1, keepdims=True), probabilities, by_lidar)

    @property
    def image_columns(self) -> np.ndarray:
        of_images = [member.columns for member in self.members if isinstance(member, Spectral)]
        return np.concatenate([np.empty(0, np.int64), *of_images])

    def weigh(self, log_likelihood: list[np.ndarray]) -> np.ndarray:
        total = sum(weight * part for weight, part in zip(self.weights, log_likelihood))
        return (1 - self.label_noise) * softmax(total + np.log(self.priors), axis=1) + self.label_noise * self.priors

    def without_idle_members(self) -> Blend:
        is_used = self.weights > 0
        has_images = any(isinstance(member, Spectral) for member in compress(self.members, is_used))
        lidar_weights = None
        if has_images and self.lidar_weights is not None:
            is_used = is_used | (self.lidar_weights > 0)
            lidar_weights = self.lidar_weights[is_used]
        members = tuple(compress(self.members, is_used))
        return replace(self, members=members, weights=self.weights[is_used], lidar_weights=lidar_weights)


@dataclass(frozen=True)
class Calibration:
    """The factor on some evidence that suits held-out trees best, and their summed logarithmic loss with it."""

    inverse_temperature: float
    label_noise: float
    loss: float


def calibrate(log_likelihood: np.ndarray, label: np.ndarray, weight: np.ndarray, priors: np.ndarray) -> Calibration:
    step = len(label) // _MOST_TREES + 1
    log_likelihood, label, weight = log_likelihood[::step], label[::step], weight[::step]
    behind = log_likelihood.max(axis=1, keepdims=True) - log_likelihood
    gaps = behind[(behind > 0) & (behind < 1e5)]
    factors = _INVERSE_TEMPERATURES / (np.median(gaps) if len(gaps) else 1)
    odds = np.exp(-np.minimum(factors[:, None, None] * behind, 50)) * priors
    probability = odds[:, np.arange(len(label)), label] / odds.sum(axis=2)
    # No sample shows that errors are rarer than one in its size.
    label_noise = np.maximum(_LABEL_NOISE, 1 / (len(label) + 2))[:, None, None]
    loss = -(weight * np.log((1 - label_noise) * probability + label_noise * priors[label])).sum(axis=2)
    # Where the classes do not overlap, every large factor fits; the smallest of them is meant.
    share, inverse_temperature = np.unravel_index((loss + 0.05 * _INVERSE_TEMPERATURES).argmin(), loss.shape)
    return Calibration(
        float(factors[inverse_temperature]), float(label_noise[share, 0, 0]), float(loss[share, inverse_temperature])
    )


def weigh_sources(
    log_likelihood: np.ndarray, label_likelihood: np.ndarray, weight: np.ndarray, priors: np.ndarray
) -> np.ndarray:
    """The factors on the sources' cross-validated `log_likelihood` that suit the trees best; 0 for a useless one.

    `label_likelihood` is how likely what is known of a tree is under each class. For a field label it is 1 in that
    column, and else 0.
    """
    step = len(label_likelihood) // _MOST_TREES + 1
    log_likelihood = np.maximum(log_likelihood - log_likelihood.max(axis=2, keepdims=True), _LEAST_LOG)[:, ::step]
    label_likelihood, weight = label_likelihood[::step], weight[::step]
    by_label_noise = _USUAL_LABEL_NOISE * (label_likelihood * priors).sum(axis=1)

    def fitted(kept: list[int]) -> tuple[float, list[int], np.ndarray]:
        own, even = log_likelihood[kept], np.full(len(kept), 1 / len(kept))

        def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
            probability = softmax(np.einsum("s,stc->tc", factors, own) + np.log(priors), axis=1)
            fit = (probability * label_likelihood).sum(axis=1)
            likelihood = (1 - _USUAL_LABEL_NOISE) * fit + by_label_noise
            gradient = (
                probability
                * (label_likelihood - fit[:, None])
                * ((1 - _USUAL_LABEL_NOISE) * weight / likelihood)[:, None]
            )
            # A few trees move the factors only a little from even ones.
            total = ((factors - even) ** 2).sum() - (weight * np.log(likelihood)).sum()
            return total, 2 * (factors - even) - np.einsum("tc,stc->s", gradient, own)

        found = minimize(loss, even, jac=True, method="L-BFGS-B", bounds=Bounds(1e-3, np.inf))
        return float(found.fun), kept, found.x

    least, kept, factors = fitted(list(range(len(log_likelihood))))
    while len(kept) > 1:
        fewer = min((fitted([one for one in kept if one != left]) for left in kept), key=lambda found: found[0])
        if fewer[0] > least + _WORTH_KEEPING:
            break
        least, kept, factors = fewer
    return np.bincount(kept, factors, len(log_likelihood))
