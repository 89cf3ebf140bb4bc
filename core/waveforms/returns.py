"""Echoes within their segments, as both decomposition methods give them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import take_rows
from ..formats.waveforms import METRES_PER_NS, Segments
from .settings import DecompositionSettings
from .windows import FittedPeaks, Windows


@dataclass(frozen=True)
class Returns:
    """`time` counts from the pulse's origin. It, `sigma` and `time_error` are in ns.

    `linearity` is the factor that a lookup table gives the amplitude, and 1 without one.
    """

    pulse: np.ndarray
    time: np.ndarray
    amplitude: np.ndarray
    sigma: np.ndarray
    time_error: np.ndarray
    saturated: np.ndarray
    linearity: np.ndarray


def no_returns() -> Returns:
    single = np.empty(0, np.float32)
    return Returns(np.empty(0, np.int64), np.empty(0), single, single, single, np.empty(0, bool), single)


def returns_of(
    segments: Segments, windows: Windows, peaks: FittedPeaks, noise: float | np.ndarray, clipped: np.ndarray | None
) -> Returns:
    """`noise` is the least that the standard error of unit weight can be: one value, or one per peak."""
    first, length = windows.first[peaks.window], windows.length[peaks.window]
    row, column = np.divmod(first, segments.samples.shape[1])
    freedom = np.maximum(length - 3 * np.bincount(peaks.window)[peaks.window], 1).astype(np.float32)
    unit_variance = np.maximum(peaks.squared_error / freedom, np.square(noise, dtype=np.float32))
    saturated = np.zeros(len(row), bool)
    if clipped is not None:
        for nearest in (np.floor(peaks.position), np.ceil(peaks.position)):
            saturated |= clipped.ravel()[first + np.clip(nearest.astype(np.int64), 0, length - 1)]
    spacing = np.float32(segments.spacing)
    return Returns(
        pulse=segments.pulse[row],
        time=segments.start[row] + (column + peaks.position) * segments.spacing,
        amplitude=peaks.amplitude,
        sigma=peaks.sigma * spacing,
        time_error=np.sqrt(unit_variance * peaks.position_variance) * spacing,
        saturated=saturated,
        linearity=np.ones(len(row), np.float32),
    )


def in_beam_order(returns: Returns) -> Returns:
    if not len(returns.pulse):
        return returns
    # One key sorts several times faster than two.
    after_earliest = returns.time - returns.time.min()
    return take_rows(returns, np.argsort(returns.pulse + after_earliest / (after_earliest.max() + 1), kind="stable"))


def is_ringing(
    amplitude: np.ndarray, time: np.ndarray, wave: np.ndarray, settings: DecompositionSettings
) -> np.ndarray:
    """Reitberger's rule, for peaks in order along each `wave`. One peak can ring twice, so two are looked back to."""
    ringing = np.zeros(len(time), bool)
    for back in (1, 2):
        near = (wave[back:] == wave[:-back]) & (
            (time[back:] - time[:-back]) * METRES_PER_NS < settings.ringing_distance
        )
        ringing[back:] |= near & (amplitude[back:] < settings.ringing_ratio * amplitude[:-back])
    return ringing
