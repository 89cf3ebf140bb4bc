"""Learns a receiver's floor, noise and clipping level from waveforms that are full of echoes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..arrays import MAD_TO_SIGMA
from .filters import smoothing
from .receiver import QUANTISATION_NOISE

_FEWEST_LEADING = 100


@dataclass(frozen=True)
class Noise:
    floor: float
    drift: float
    autocovariance: np.ndarray

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.autocovariance[0]))


def learn_noise(waves: np.ndarray, real: np.ndarray, pulse_sigma: float) -> Noise:
    """From the stretches that hold no echo. `real` is False for padding."""
    floors = _low_levels(waves, real)
    smooth = smoothing(pulse_sigma).apply(np.where(real, waves - floors[:, None], 0).astype(np.float32))
    steps = np.abs(np.diff(waves, axis=1))[real[:, 1:]]
    spread = max(float(np.quantile(steps, 0.4)) * MAD_TO_SIGMA if len(steps) else 0, QUANTISATION_NOISE)
    ceiling, margin = 3 * spread, 2 * int(np.ceil(2 * pulse_sigma)) + 1
    quiet = real
    for _ in range(4):
        away = real & ~ndimage.maximum_filter1d(smooth > ceiling, margin, axis=1)
        if away.sum() < 8:
            break
        quiet = away
        ceiling = smooth[quiet].mean() + 4 * max(smooth[quiet].std(), QUANTISATION_NOISE)
    if quiet is real:
        return Noise(float(np.median(floors)), 0.0, np.array([spread**2]))
    noise = _measure(waves, quiet, lags=int(4 * pulse_sigma) + 2)
    # Tails lift or lower all that follows an echo, so the samples before the first one show the floor best.
    leading = np.logical_and.accumulate(quiet, axis=1)
    if np.count_nonzero(leading) < _FEWEST_LEADING:
        return noise
    counts = leading.sum(axis=1)
    levels = np.sort((waves * leading).sum(axis=1)[counts > 0] / counts[counts > 0])
    trimmed = len(levels) // 10
    return replace(noise, floor=float(levels[trimmed : len(levels) - trimmed].mean()))


def learn_clip_level(samples: np.ndarray, full_scale: int) -> float:
    """The digitiser's top, which may be below what its bits allow: a highest value that far too many samples share."""
    top = int(samples.max())
    at_top = np.count_nonzero(samples == top)
    flat_topped = np.count_nonzero((samples[:, 1:] == top) & (samples[:, :-1] == top))
    band = max(top // 16, 4)
    per_value_below = np.count_nonzero((samples >= top - band) & (samples < top)) / band
    piled_up = top >= 63 and flat_topped >= 3 and at_top > 5 * per_value_below
    return float(top if piled_up else max(full_scale, top))


def _low_levels(waves: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Each waveform's lower quartile."""
    ordered = np.sort(np.where(real, waves, np.inf), axis=1)
    return ordered[np.arange(len(waves)), real.sum(axis=1) // 4]


def _measure(waves: np.ndarray, quiet: np.ndarray, lags: int) -> Noise:
    counts = quiet.sum(axis=1)
    rows = counts >= min(12, counts.max())
    waves, quiet, counts = waves[rows].astype(float), quiet[rows], counts[rows]
    means = (waves * quiet).sum(axis=1) / counts
    floor, drift_variance = float(np.median(means)), 0.0
    # Waveforms that never come down to the floor would pass their signal off as drift.
    usual = np.abs(means - floor) <= 4 * MAD_TO_SIGMA * np.median(np.abs(means - floor)) + 1e-6
    deviation, quiet = ((waves - floor) * quiet)[usual], quiet[usual]
    covariance = np.zeros(min(2 * lags, waves.shape[1]))
    for lag in range(len(covariance)):
        pairs = np.count_nonzero(quiet[:, lag:] & quiet[:, : quiet.shape[1] - lag])
        covariance[lag] = np.einsum("ij,ij->", deviation[:, lag:], deviation[:, : quiet.shape[1] - lag]) / max(pairs, 1)
    # What is still correlated several pulse widths apart is the waveform's own floor.
    if len(covariance) > lags:
        drift_variance = max(float(covariance[lags:].mean()), 0.0)
    covariance = covariance[:lags] - drift_variance
    covariance[0] = max(covariance[0], QUANTISATION_NOISE**2)
    return Noise(floor, float(np.sqrt(drift_variance)), covariance)
