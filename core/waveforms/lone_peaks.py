"""Fits one Gaussian to a waveform's highest peak: for outgoing pulses, and to learn the response."""

from __future__ import annotations

import numpy as np

from .gaussians import FWHM_PER_SIGMA
from .windows import FittedPeaks, Peaks, Signal, Windows, fit_peaks


def half_maximum_widths(waves: np.ndarray) -> np.ndarray:
    """The number of adjoining samples above half of each waveform's maximum."""
    top, steps = waves.argmax(axis=1)[:, None], np.arange(waves.shape[1], dtype=np.int32)
    low = waves < np.take_along_axis(waves, top, 1) / 2
    after = np.where(low & (steps > top), steps, len(steps)).min(axis=1)
    return after - np.where(low & (steps < top), steps, -1).max(axis=1) - 1


def typical_sigma(waves: np.ndarray) -> float:
    return max(float(np.median(half_maximum_widths(waves))) / FWHM_PER_SIGMA, 0.6)


def fit_highest_peaks(waves: np.ndarray, length: np.ndarray, sigma: float, noise: float) -> FittedPeaks:
    """One peak per waveform, of about the width `sigma`. Positions count from the waveform's first sample."""
    rows, top, reach = np.arange(len(waves)), waves.argmax(axis=1), int(np.ceil(2.5 * sigma))
    first = np.maximum(top - reach, 0)
    windows = Windows(rows * waves.shape[1] + first, np.minimum(top + reach + 1, length) - first)
    start = Peaks(rows, waves[rows, top], np.full(len(rows), sigma), top - first)
    peaks = fit_peaks(Signal(waves.ravel()), windows, start, (0.4, 5 * sigma), 0.05 * noise**2, lambda: None)
    peaks.position[:] += first
    return peaks
