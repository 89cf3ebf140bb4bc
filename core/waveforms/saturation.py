"""Restores the tops of echoes that the digitiser clipped, so that filters see their true height."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .receiver import Receiver
from .windows import Peaks, Signal, fit_peaks, windows_around


def restore_clipped(
    waves: np.ndarray, clipped: np.ndarray, length: np.ndarray, receiver: Receiver, check: Callable[[], None]
) -> None:
    """Replaces each run of clipped samples, in place, with the Gaussian through its flanks."""
    run_start = clipped.copy()
    run_start[:, 1:] &= ~clipped[:, :-1]
    seeds, flat = np.flatnonzero(run_start), waves.ravel()
    windows, window = windows_around(seeds, clipped, flat, length, int(np.ceil(1.5 * receiver.sigma)))
    samples = np.flatnonzero(clipped)
    run = np.searchsorted(seeds, samples, side="right") - 1
    half_run = np.bincount(run) / 2
    sigma = np.maximum(receiver.sigma, half_run / 2)
    height = flat[seeds] * np.exp(0.5 * (half_run / sigma) ** 2)
    start = Peaks(window, height, sigma, seeds + half_run - 0.5 - windows.first[window])
    peaks = fit_peaks(
        Signal(flat, clipped.ravel()), windows, start, (receiver.sigma, 3 * sigma), receiver.noise**2, check
    )
    z = (samples - windows.first[run] - peaks.position[run]) / peaks.sigma[run]
    flat[samples] = np.clip(peaks.amplitude[run] * np.exp(-0.5 * z**2), flat[samples], 30 * np.abs(flat[samples]))
