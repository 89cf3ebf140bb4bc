"""Finds where echoes stand above the noise, and first guesses of their shape."""

from __future__ import annotations

import numpy as np

from ..arrays import run_starts
from .filters import curvature, smoothing
from .receiver import Receiver
from .windows import Peaks, Windows, windows_around

_SMOOTHING = 0.55
"""In widths of the system's pulse: less shows closer shoulders, more shows weaker echoes."""


def find_seeds(
    waves: np.ndarray, length: np.ndarray, doubt: np.ndarray | None, receiver: Receiver, sigmas: float
) -> tuple[Windows, Peaks]:
    """Seeds are peaks of curvature. `doubt` is the standard error that strong echoes leave in `waves`."""
    blur = _SMOOTHING * receiver.sigma
    smooth, bend = smoothing(blur), curvature(blur)
    level_noise, bend_noise = smooth.noise(receiver.autocovariance), bend.noise(receiver.autocovariance)
    level, bent = smooth.apply(waves).ravel(), bend.apply(waves).ravel()
    width = waves.shape[1]

    strong = np.flatnonzero(level[1:-1] > 0.85 * sigmas * level_noise) + 1
    here = bent[strong]
    seeds = strong[(here > 0) & (here > bent[strong - 1]) & (here >= bent[strong + 1])]
    column = seeds % width
    seeds = seeds[(column > 0) & (column < length[seeds // width] - 1)]
    if doubt is not None:
        seeds = seeds[level[seeds] > 0.85 * sigmas * np.hypot(level_noise, doubt.ravel()[seeds])]
    threshold = min(2.0, 0.8 * sigmas) * level_noise
    seeds = _distinct(seeds, level, bent, threshold, 3.5 * bend_noise, receiver.shape_scatter, width)

    windows, window = windows_around(
        seeds, level.reshape(waves.shape) > threshold, level, length, int(np.ceil(0.5 * receiver.sigma))
    )
    before, here, after = bent[seeds - 1], bent[seeds], bent[seeds + 1]
    shift = 0.5 * (before - after) / (before - 2 * here + after)
    height = level[seeds]
    # For a Gaussian, height over second difference is its variance plus a quarter.
    blurred = np.clip(height / here - 0.25, receiver.sigma**2 + blur**2, (2 * receiver.sigma) ** 2)
    crowded = ~(run_starts(window) & np.roll(run_starts(window), -1))
    blurred[crowded] = np.minimum(blurred[crowded], (1.3 * receiver.sigma) ** 2 + blur**2)
    sigma = np.sqrt(blurred - blur**2)
    amplitude = np.minimum(height, 1.5 * here * blurred) * np.sqrt(blurred) / sigma
    return windows, Peaks(window, amplitude, sigma, (seeds - windows.first[window]) + shift)


def _distinct(
    seeds: np.ndarray,
    level: np.ndarray,
    bent: np.ndarray,
    threshold: float,
    least_dip: float,
    scatter: float,
    width: int,
) -> np.ndarray:
    """Of two seeds in one stretch of signal with no real dip of curvature between them, only the sharper."""
    if len(seeds) < 2:
        return seeds
    lowest_level, lowest_bend = np.minimum.reduceat(level, seeds)[:-1], np.minimum.reduceat(bent, seeds)[:-1]
    left, right = bent[seeds[:-1]], bent[seeds[1:]]
    together = (lowest_level > threshold) & (seeds[1:] // width == seeds[:-1] // width)
    weaker = np.minimum(left, right)
    faint = weaker - np.maximum(lowest_bend, -weaker) < np.hypot(least_dip, scatter * np.maximum(left, right))
    pairs = np.flatnonzero(together & faint)
    kept = np.ones(len(seeds), bool)
    kept[pairs + (right[pairs] < left[pairs])] = False
    return seeds[kept]
