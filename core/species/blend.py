"""From the evidence of one or more predictors to calibrated probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from .predictors import Predictor

_SHARPNESS = np.geomspace(0.03, 60, 28)
_BLUNDERS = np.array([0, 0.01, 0.03, 0.1, 0.2])
_MOST_TREES = 3000
# A source stays only if it lowers the summed loss by this much, so one that knows nothing does no harm.
_WORTH_KEEPING = 2.0
_USUAL_BLUNDERS, _LEAST_LOG = 0.02, -200.0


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

    def without_idle_members(self) -> Blend:
        kept = np.flatnonzero(self.weights > 0)
        return replace(self, members=tuple(self.members[place] for place in kept), weights=self.weights[kept])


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


def weigh_sources(evidence: np.ndarray, hint: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The factors on the sources' held-out `evidence` that together suit the trees best; 0 for one that adds nothing.

    `hint` is how likely what is known of a tree is under each class: for a field label, 1 in its column and else 0.
    """
    step = len(hint) // _MOST_TREES + 1
    evidence = np.maximum(evidence - evidence.max(axis=2, keepdims=True), _LEAST_LOG)[:, ::step]
    hint, weight = hint[::step], weight[::step]
    by_blunder = _USUAL_BLUNDERS * (hint * shares).sum(axis=1)

    def fitted(kept: list[int]) -> tuple[float, list[int], np.ndarray]:
        own, even = evidence[kept], np.full(len(kept), 1 / len(kept))

        def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
            chance = softmax(np.einsum("s,stc->tc", factors, own) + np.log(shares), axis=1)
            fit = (chance * hint).sum(axis=1)
            likelihood = (1 - _USUAL_BLUNDERS) * fit + by_blunder
            pull = chance * (hint - fit[:, None]) * ((1 - _USUAL_BLUNDERS) * weight / likelihood)[:, None]
            # A few trees move the factors only a little from even ones.
            total = ((factors - even) ** 2).sum() - (weight * np.log(likelihood)).sum()
            return total, 2 * (factors - even) - np.einsum("tc,stc->s", pull, own)

        found = minimize(loss, even, jac=True, method="L-BFGS-B", bounds=Bounds(1e-3, np.inf))
        return float(found.fun), kept, found.x

    least, kept, factors = fitted(list(range(len(evidence))))
    while len(kept) > 1:
        fewer = min((fitted([one for one in kept if one != left]) for left in kept), key=lambda found: found[0])
        if fewer[0] > least + _WORTH_KEEPING:
            break
        least, kept, factors = fewer
    return np.bincount(kept, factors, len(evidence))
