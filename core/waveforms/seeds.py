"""Finds where echoes stand above the noise, and first guesses of their shape."""

from __future__ import annotations

import numpy as np

from ..arrays import run_starts, take_rows
from .doubt import Doubt
from .filters import curvature, smooth_and_bend, smoothing
from .receiver import Receiver
from .windows import Peaks, Windows, runs_around, windows_of_runs

_SMOOTHING = 0.55
"""In widths of the system's pulse: less shows closer shoulders, more shows weaker echoes."""


def find_seeds(
    waves: np.ndarray, length: np.ndarray, doubt: Doubt, receiver: Receiver, sigmas: float
) -> tuple[Windows, Peaks]:
    """Seeds are peaks of curvature."""
    blur = _SMOOTHING * receiver.sigma
    smooth, bend = smoothing(blur), curvature(blur)
    level_noise, bend_noise = smooth.noise(receiver.autocovariance), bend.noise(receiver.autocovariance)
    level, bent = smooth_and_bend(waves, blur)
    width = waves.shape[1]

    inner = bent[1:-1]
    is_peak = (inner > 0) & (inner > bent[:-2]) & (inner >= bent[2:])
    seeds = np.flatnonzero(is_peak & (level[1:-1] > 0.85 * sigmas * level_noise)) + 1
    row = seeds // width
    column = seeds - row * width
    seeds = seeds[(column > 0) & (column < length[row] - 1)]
    seeds = seeds[~doubt.exceeds(seeds, (level[seeds] / (0.85 * sigmas)) ** 2 - level_noise**2)]

    threshold = min(2.0, 0.8 * sigmas) * level_noise
    runs = runs_around(seeds, level.reshape(waves.shape) > threshold)
    distinct = _is_distinct(seeds, runs.first, bent, 3.5 * bend_noise, receiver.shape_scatter)
    seeds, runs = seeds.compress(distinct), take_rows(runs, distinct)
    margin = int(np.ceil(0.5 * receiver.sigma))
    windows, window = windows_of_runs(seeds, runs, level.reshape(waves.shape), length, margin)

    before, here, after = bent[seeds - 1], bent[seeds], bent[seeds + 1]
    shift = 0.5 * (before - after) / (before - 2 * here + after)
    height = level[seeds]
    # For a Gaussian, height over second difference is its variance plus a quarter.
    blurred = np.minimum(np.maximum(height / here - 0.25, receiver.sigma**2 + blur**2), (2 * receiver.sigma) ** 2)
    first = run_starts(window)
    crowded = np.flatnonzero(~(first & np.roll(first, -1)))
    blurred[crowded] = np.minimum(blurred[crowded], (1.3 * receiver.sigma) ** 2 + blur**2)
    sigma = np.sqrt(blurred - blur**2)
    amplitude = np.minimum(height, 1.5 * here * blurred) * np.sqrt(blurred) / sigma
    return windows, Peaks(window, amplitude, sigma, (seeds - windows.first[window]) + shift)


def _is_distinct(seeds: np.ndarray, run: np.ndarray, bent: np.ndarray, least_dip: float, scatter: float) -> np.ndarray:
    """Of two seeds in one run of signal with no real dip of curvature between them, only the sharper."""
    # From the last pair to the first, since `reduceat` then skips what lies between the pairs.
    pairs = np.flatnonzero(run[1:] == run[:-1])[::-1]
    ends = np.column_stack([seeds[pairs], seeds[pairs + 1]])
    lowest = np.minimum.reduceat(bent, ends.ravel())[::2]
    left, right = bent[ends[:, 0]], bent[ends[:, 1]]
    weaker = np.minimum(left, right)
    faint = weaker - np.maximum(lowest, -weaker) < np.hypot(least_dip, scatter * np.maximum(left, right))
    distinct = np.ones(len(seeds), bool)
    distinct[(pairs + (right < left))[faint]] = False
    return distinct
