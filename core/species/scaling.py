"""Puts features on one scale, and fills their gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import column_quantiles

_LIMIT = 3.0
_LARGEST = np.finfo(float).max


@dataclass(frozen=True)
class Scaling:
    centre: np.ndarray
    spread: np.ndarray

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """NaN stays NaN."""
        deviations = np.clip(values, -1e100, 1e100) - self.centre
        deviations /= self.spread
        return deviations

    def apply(self, values: np.ndarray) -> np.ndarray:
        """A gap gets the usual value. Outliers are drawn in, but keep their order."""
        return drawn_in(self.deviations(values))


def drawn_in(deviations: np.ndarray) -> np.ndarray:
    """The second step of `Scaling.apply`."""
    scaled = np.clip(deviations, -_LARGEST, _LARGEST)
    scaled[np.isnan(scaled)] = 0
    scaled /= _LIMIT
    np.arcsinh(scaled, out=scaled)
    scaled *= _LIMIT
    return scaled


def fit_scaling(values: np.ndarray) -> Scaling:
    """The mean and deviation of all but the most extreme values, since a few fitted shapes are wildly off."""
    low, high = column_quantiles(values, [0.02, 0.98])
    usual = np.where(high > low, np.clip(values, low, high), values)
    known = np.isfinite(usual)
    count = np.maximum(known.sum(axis=0), 1)
    centre = np.where(known, usual, 0).sum(axis=0) / count
    spread = np.sqrt((np.where(known, usual - centre, 0) ** 2).sum(axis=0) / count)
    return Scaling(centre, np.where(spread > 1e-9 * np.abs(centre), spread, np.maximum(np.abs(centre), 1)))
