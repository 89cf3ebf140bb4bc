"""The decomposition of Reitberger et al. (2006), section 2.2: every waveform on its own, with nothing learned."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import MAD_TO_SIGMA, take_rows
from ..formats.waveforms import METRES_PER_NS, Segments
from .filters import kernel_of
from .receiver import QUANTISATION_NOISE, above_floor
from .returns import Returns, is_ringing, returns_of
from .settings import DecompositionSettings
from .windows import Peaks, Signal, fit_peaks, windows_around

_THRESHOLD_SIGMAS = 3
_FIRST_SIGMA_METRES = 0.25
_SMOOTHING = kernel_of(np.array([0.25, 0.5, 0.25]))
# Whole counts often have a MAD of 0, which would make every flicker an echo.
_LEAST_MAD = 0.5


def decompose_reitberger(
    segments: Segments, clip_level: float, settings: DecompositionSettings, check: Callable[[], None]
) -> Returns:
    width = segments.samples.shape[1]
    real = np.arange(width) < segments.length[:, None]
    waves = above_floor(segments, _row_medians(segments.samples, real)[:, None])
    noise = MAD_TO_SIGMA * np.maximum(_row_medians(np.abs(waves), real), _LEAST_MAD)
    smooth = _SMOOTHING.apply(waves)
    is_peak = smooth > _THRESHOLD_SIGMAS * noise[:, None]
    is_peak[:, 1:-1] &= (smooth[:, 1:-1] > smooth[:, :-2]) & (smooth[:, 1:-1] >= smooth[:, 2:]) & real[:, 2:]
    is_peak[:, [0, -1]] = False
    seeds = np.flatnonzero(is_peak)
    seeds = seeds[~is_ringing(smooth.ravel()[seeds], seeds * segments.spacing, seeds // width, settings)]

    sigma = _FIRST_SIGMA_METRES / METRES_PER_NS / segments.spacing
    above = smooth > noise[:, None]
    windows, window = windows_around(seeds, above, smooth.ravel(), segments.length, int(np.ceil(sigma)))
    # The bias of equation 1: its least-squares value is the mean of the samples that no echo reaches.
    quiet = real & ~above
    waves -= ((waves * quiet).sum(axis=1) / np.maximum(quiet.sum(axis=1), 1))[:, None].astype(np.float32)
    clipped = segments.samples >= clip_level
    start = Peaks(window, smooth.ravel()[seeds], np.full(len(seeds), sigma), seeds - windows.first[window])
    signal = Signal(waves.ravel(), clipped.ravel())
    peaks = fit_peaks(signal, windows, start, (0.5, max(15 * sigma, 1)), 0.1 * _LEAST_MAD, check)
    peaks = take_rows(peaks, peaks.amplitude > _THRESHOLD_SIGMAS * noise[seeds // width])
    return returns_of(segments, windows, peaks, QUANTISATION_NOISE, clipped)


def _row_medians(values: np.ndarray, real: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(np.where(real, values.astype(np.float32), np.inf), axis=1), real.sum(axis=1)
    rows = np.arange(len(values))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
