"""Learns a receiver's floor, noise and clipping level from waveforms that are full of echoes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import robust_sigma
from .filters import smoothing
from .receiver import FLOOR_BLOCK, QUANTISATION_NOISE

_FEWEST_LEADING = 100


@dataclass(frozen=True)
class Noise:
    """`own_floors` is each waveform's floor less the common one."""

    floor: float
    drift: float
    autocovariance: np.ndarray
    own_floors: np.ndarray

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.autocovariance[0]))


def learn_noise(waves: np.ndarray, real: np.ndarray, pulse_sigma: float) -> Noise:
    """From the stretches that hold no echo. `real` is False for padding."""
    lows = np.sort(np.where(real, waves, np.inf), axis=1)[np.arange(len(waves)), real.sum(axis=1) // 6]
    smooth = smoothing(pulse_sigma).apply(np.where(real, waves - lows[:, None], 0).astype(np.float32))
    rough = _rough_noise(waves, real)
    ceiling, margin, quiet = 4 * rough, 2 * int(np.ceil(2 * pulse_sigma)) + 1, None
    for _ in range(4):
        away = real & ~ndimage.maximum_filter1d(smooth > ceiling, margin, axis=1)
        if away.sum() < FLOOR_BLOCK:
            break
        quiet = away
        ceiling = smooth[quiet].mean() + 4 * max(smooth[quiet].std(), QUANTISATION_NOISE)
    lags = int(4 * pulse_sigma) + 2
    at_start = _noise_at_start(waves, lags)
    if quiet is None:
        return at_start
    floor, drift, covariance = _measure(waves, quiet, lags)
    # Where recordings are cut close around wide echoes, what passed for quiet is their flanks.
    if np.sqrt(covariance[0]) > 2 * max(at_start.sigma, 1):
        return at_start
    # Tails lift or lower all that follows an echo, so the samples before the first one show the floor best.
    leading = np.logical_and.accumulate(quiet, axis=1)
    shown = leading if np.count_nonzero(leading) >= _FEWEST_LEADING else quiet
    counts = shown.sum(axis=1)
    levels = (waves * shown).sum(axis=1) / np.maximum(counts, 1)
    if shown is leading:
        ordered = np.sort(levels[counts > 0])
        floor = float(ordered[len(ordered) // 10 : len(ordered) - len(ordered) // 10].mean())
    trust = counts * drift**2 / (counts * drift**2 + 2 * np.abs(covariance).sum())
    return Noise(floor, drift, covariance, trust * (levels - floor))


def learn_clip_level(samples: np.ndarray, full_scale: int) -> float:
    """The digitiser's top, which may be below what its bits allow: a highest value that far too many samples share."""
    top = int(samples.max())
    at_top = np.count_nonzero(samples == top)
    flat_topped = np.count_nonzero((samples[:, 1:] == top) & (samples[:, :-1] == top))
    band = max(top // 16, 4)
    per_value_below = np.count_nonzero((samples >= top - band) & (samples < top)) / band
    piled_up = top >= 63 and flat_topped >= 3 and at_top > 5 * per_value_below
    return float(top if piled_up else max(full_scale, top))


def _rough_noise(waves: np.ndarray, real: np.ndarray) -> float:
    """From the calmest short blocks, which show the noise even where most samples are signal."""
    size = min(FLOOR_BLOCK, waves.shape[1])
    end = waves.shape[1] // size * size
    deviations = waves[:, :end].reshape(-1, size).std(axis=1)[real[:, size - 1 : end : size].ravel()]
    return max(1.5 * float(np.quantile(deviations, 0.15)) if len(deviations) else 0, QUANTISATION_NOISE)


def _noise_at_start(waves: np.ndarray, lags: int) -> Noise:
    """From the first samples alone, since a recording starts before the echo that triggers it."""
    starts = waves[:, :3]
    sigma = max(robust_sigma(starts.ravel()), 2 * QUANTISATION_NOISE)
    steps = np.diff(starts, axis=1).ravel()
    likeness = np.clip(1 - np.mean(np.minimum(steps**2, 18 * sigma**2)) / (2 * sigma**2), 0, 0.99) if len(steps) else 0
    return Noise(float(np.median(starts)), 0.0, sigma**2 * likeness ** (np.arange(lags) ** 2), np.zeros(len(waves)))


def _measure(waves: np.ndarray, quiet: np.ndarray, lags: int) -> tuple[float, float, np.ndarray]:
    """The floor, its drift between waveforms, and the autocovariance of the noise."""
    counts = quiet.sum(axis=1)
    rows = counts >= min(12, counts.max())
    waves, quiet, counts = waves[rows].astype(float), quiet[rows], counts[rows]
    means = (waves * quiet).sum(axis=1) / counts
    floor = float(np.median(means))
    # Waveforms that never come down to the floor would pass their signal off as drift.
    usual = np.abs(means - floor) <= 4 * robust_sigma(means) + 1e-6
    deviation, quiet = ((waves - floor) * quiet)[usual], quiet[usual]
    covariance = np.zeros(min(2 * lags, waves.shape[1]))
    pairs = covariance.copy()
    for lag in range(len(covariance)):
        later, earlier = np.s_[:, lag:], np.s_[:, : quiet.shape[1] - lag]
        pairs[lag] = np.count_nonzero(quiet[later] & quiet[earlier])
        covariance[lag] = np.einsum("ij,ij->", deviation[later], deviation[earlier]) / max(pairs[lag], 1)
    # What is still correlated several pulse widths apart is the waveform's own floor.
    drift_variance = max(covariance[lags:] @ pairs[lags:] / max(pairs[lags:].sum(), 1), 0.0)
    covariance = covariance[:lags] - drift_variance
    covariance[0] = max(covariance[0], QUANTISATION_NOISE**2)
    return floor, float(np.sqrt(drift_variance)), covariance
