"""From the evidence of one or more predictors to calibrated probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .predictors import Predictor

_SHARPNESS = np.geomspace(0.03, 60, 28)
_BLUNDERS = np.array([0, 0.01, 0.03, 0.1, 0.2])
_MOST_TREES = 3000


@dataclass(frozen=True)
class Blend:
    """Bayes' rule on the weighted evidence. A share of `blunders`, such as a stem matched to the wrong crown, is of any
    class whatever its features."""

    members: tuple[Predictor, ...]
    weights: np.ndarray
    shares: np.ndarray
    blunders: float

    def probabilities(self, scaled: np.ndarray) -> np.ndarray:
        return self.weigh([member.evidence(scaled) for member in self.members])

    def weigh(self, evidence: list[np.ndarray]) -> np.ndarray:
        total = sum(weight * part for weight, part in zip(self.weights, evidence))
        return (1 - self.blunders) * softmax(total + np.log(self.shares), axis=1) + self.blunders * self.shares


@dataclass(frozen=True)
class Calibration:
    """The factor on some evidence that suits held-out trees best, and their summed logarithmic loss with it."""

    factor: float
    blunders: float
    loss: float


def calibrate(evidence: np.ndarray, label: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> Calibration:
    step = len(label) // _MOST_TREES + 1
    evidence, label, weight = evidence[::step], label[::step], weight[::step]
    behind = evidence.max(axis=1, keepdims=True) - evidence
    gaps = behind[(behind > 0) & (behind < 1e5)]
    factors = _SHARPNESS / (np.median(gaps) if len(gaps) else 1)
    odds = np.exp(-np.minimum(factors[:, None, None] * behind, 50)) * shares
    chance = odds[:, np.arange(len(label)), label] / odds.sum(axis=2)
    # No sample shows that errors are rarer than one in its size.
    blunders = np.maximum(_BLUNDERS, 1 / (len(label) + 2))[:, None, None]
    loss = -(weight * np.log((1 - blunders) * chance + blunders * shares[label])).sum(axis=2)
    # Where the classes do not overlap, every large factor fits; the smallest of them is meant.
    share, factor = np.unravel_index((loss + 0.05 * _SHARPNESS).argmin(), loss.shape)
    return Calibration(float(factors[factor]), float(blunders[share, 0, 0]), float(loss[share, factor]))
