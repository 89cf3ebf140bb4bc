"""Fits a model to the next flight, whose receiver has another gain and whose points have another density.

A gain looks like another mix of species, so both are estimated together. The features that no gain changes say which
species a tree probably is, and with that, how bright it should have been.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..arrays import ratio
from ..features.subsets import gains_of, image_bands
from .learners.sample import Sample
from .learners.weighted import weighted_linear
from .predictors import Linear
from .scaling import Scaling
from .sources import on_columns

DENSITY_COLUMNS = ("points", "rel_width", "height")

_FEWEST_TREES, _MOST_TREES, _MOST_NULL = 10, 1000, 0.2
# Student's t keeps a few odd crowns from deciding. No tree is taken to be surely of one species.
_DEGREES, _DOUBT, _ROUNDS = 4, 0.02, 40
# A gain must explain the trees this much better than a mix of species does. Neighbours are alike, so few count.
_CLEARLY_BETTER, _INDEPENDENT_TREES = 2.0, 100
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.01, 0.08


@dataclass(frozen=True)
class KnownBrightness:
    """Of one sensor's `scale`. A tree's level is the mean logarithm of these `columns` over their usual values.

    `means` are the classes' levels, and `spread` is within them. Held-out plots were off by up to `tolerance`.
    """

    scale: str
    columns: np.ndarray
    means: np.ndarray
    spread: float
    tolerance: float = 0.0

    def log_gain(self, levels: np.ndarray, log_likelihood: np.ndarray, shares: np.ndarray) -> tuple[float, bool]:
        """The best estimate, and whether it is clearly not 0."""
        rows = np.flatnonzero(np.isfinite(levels))
        if len(rows) < _FEWEST_TREES:
            return 0.0, False
        rows = rows[:: len(rows) // _MOST_TREES + 1]
        apart, odds = levels[rows, None] - self.means, softmax(log_likelihood[rows], axis=1) + _DOUBT / len(shares)
        # From each common class's side, since a pure stand fits more than one gain.
        starts = np.median(apart, axis=0)[np.argsort(-shares)[:5]]
        fit, gain = max(self._fitted(apart, odds, shares, start, True) for start in starts)
        better = (fit - self._fitted(apart, odds, shares, 0, False)[0]) * min(len(rows), _INDEPENDENT_TREES)
        return gain, abs(gain) > self.tolerance and better > _CLEARLY_BETTER

    def _fitted(
        self, apart: np.ndarray, odds: np.ndarray, shares: np.ndarray, gain: float, is_free: bool
    ) -> tuple[float, float]:
        """By EM over the mix of species: the mean log-likelihood, and the gain."""
        mix = shares
        for _ in range(_ROUNDS):
            trust = 1 / (1 + ((apart - gain) / self.spread) ** 2 / _DEGREES)
            joint = odds * mix * trust ** ((_DEGREES + 1) / 2)
            total = joint.sum(axis=1, keepdims=True)
            member = joint / total
            mix = (member.sum(axis=0) + shares) / (len(apart) + 1)
            if is_free:
                gain = float((member * trust * apart).sum() / (member * trust).sum())
        return float(np.log(total).mean()), gain


@dataclass(frozen=True)
class KnownFlight:
    """`without_gain` tells the species by what no gain changes. `density` is in points per m² of crown, or 0."""

    brightness: tuple[KnownBrightness, ...]
    without_gain: Linear
    density: float = 0.0

    def log_gains(self, scaling: Scaling, values: np.ndarray, shares: np.ndarray) -> dict[str, tuple[float, bool]]:
        log_likelihood = self.without_gain.log_likelihood(scaling.apply(values))
        return {
            known.scale: known.log_gain(_levels(scaling, values, known.columns), log_likelihood, shares)
            for known in self.brightness
        }

    def limited_by(self, held_out: Sequence[Mapping[str, tuple[float, bool]]]) -> KnownFlight:
        def limited(known: KnownBrightness) -> KnownBrightness:
            errors = np.array([found[known.scale][0] for found in held_out if known.scale in found] or [0.0])
            usual = 1.5 * np.sqrt(np.mean(errors**2))
            return replace(known, tolerance=float(np.clip(usual, _LEAST_TOLERANCE, _MOST_TOLERANCE)))

        return replace(self, brightness=tuple(map(limited, self.brightness)))


def know_flight(names: Sequence[str], scaling: Scaling, sample: Sample, values: np.ndarray) -> KnownFlight:
    gains, brightness = [gains_of(name) for name in names], []
    usable = (np.isnan(values).mean(axis=0) < _MOST_NULL) & (scaling.centre > 0)
    for scale in sorted({own[0] for own in gains if len(own) == 1}):
        columns = np.flatnonzero(np.array([own == (scale,) for own in gains]) & usable)
        levels = _levels(scaling, values, columns)
        level, member = levels[np.isfinite(levels)], sample.membership[np.isfinite(levels)]
        if len(level) >= _FEWEST_TREES:
            means = ((member * level[:, None]).sum(axis=0) + 0.1 * level.mean()) / (member.sum(axis=0) + 0.1)
            spread = np.sqrt((member * (level[:, None] - means) ** 2).sum() / len(level))
            brightness.append(KnownBrightness(scale, columns, means, float(max(spread, 1e-3))))
    free = np.flatnonzero([not own and not image_bands(name) for own, name in zip(gains, names)])
    without_gain = Linear(np.zeros(1, np.int64), np.zeros((1, sample.classes)), np.zeros(sample.classes))
    if brightness and len(free):
        (found,) = on_columns(lambda part: weighted_linear(part, [1]), free, sample)
        without_gain = found if isinstance(found, Linear) else without_gain
    return KnownFlight(tuple(brightness), without_gain)


def for_gains(scaling: Scaling, names: Sequence[str], gains: Mapping[str, float], known: Sequence[str]) -> Scaling:
    """The scaling under which features with these `gains` look as the model's own did."""

    def gain(scale: str, is_product: bool) -> float:
        # A covariance names the first sensor's wavelength, and its other features do not.
        return gains.get("" if is_product and scale not in known else scale, 1.0)

    factors = np.array([np.prod([gain(scale, len(own) > 1) for scale in own]) for own in map(gains_of, names)])
    return Scaling(scaling.centre * factors, scaling.spread * factors)


def point_density(features: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Each crown's points per m², or None if the table does not tell.

    Args:
        features: Columns by name, among them points, rel_width, and height in metres.

    Example:
        >>> point_density({"points": np.array([314]), "rel_width": np.array([0.1]), "height": np.array([20])}).round()
        array([25.])
    """
    if not all(name in features for name in DENSITY_COLUMNS):
        return None
    points, width, height = (np.asarray(features[name], float) for name in DENSITY_COLUMNS)
    return ratio(points, np.pi * (width * height) ** 2)


def usual_density(density: np.ndarray | None) -> float:
    known = np.empty(0) if density is None else density[np.isfinite(density)]
    return float(np.median(known)) if len(known) >= _FEWEST_TREES else 0.0


def _levels(scaling: Scaling, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    relative = values[:, columns] / scaling.centre[columns]
    known = relative > 0
    return ratio(np.log(np.where(known, relative, 1)).sum(axis=1), known.sum(axis=1))
