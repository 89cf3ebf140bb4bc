"""Turns returning light into 8-bit samples, and finds the points that a scanner's own detector would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..calibration.radar import range_factor
from ..calibration.settings import CalibrationSettings
from ..waveforms.filters import kernel_of, smoothing
from ..waveforms.gaussians import FWHM_PER_SIGMA
from .beam import BIN, BINS_PER_NS, Backscatter
from .settings import FlightSettings

_WHITE_AMPLITUDE, _WHITE_RANGE = 420.0, 600.0
"""The peak, in counts, from a white surface at this range."""
_FLOOR = 3.0
_PULSE_ENERGY_JITTER = 0.02
_RINGING_DELAY = 2.4
"""In pulse widths."""
_TRIGGER_SIGMAS, _LEAST_TRIGGER = 7, 6.0
_DEAD_TIME = 10
_MOST_RETURNS = 7


@dataclass(frozen=True)
class Recording:
    """Samples 1 ns apart from `first_range`, and for each detected point its pulse and fractional sample."""

    samples: np.ndarray
    first_range: np.ndarray
    pulse: np.ndarray
    sample: np.ndarray
    amplitude: np.ndarray


def digitise(light: Backscatter, settings: FlightSettings, rng: np.random.Generator) -> Recording:
    count, bins = light.profile.shape
    # On a low flight the laser is turned down, or every echo would be clipped.
    white_range = min(_WHITE_RANGE, 1.2 * min(settings.flying_height, settings.second_height or np.inf))
    distance = (light.first_range[:, None] + BIN * np.arange(bins)).astype(np.float32)
    power = light.profile / range_factor(np.maximum(distance, 1), CalibrationSettings(reference_range=white_range))
    power *= _WHITE_AMPLITUDE * rng.lognormal(0, _PULSE_ENERGY_JITTER, (count, 1))
    signal = kernel_of(*_response(settings)).apply(power)
    # The digitiser's clock is not tied to the ground.
    phase = rng.integers(BINS_PER_NS, size=count)
    signal = signal.reshape(count, -1, BINS_PER_NS)[np.arange(count), :, phase]
    band_limit = smoothing(0.7)
    noise = band_limit.apply(rng.standard_normal(signal.shape, np.float32)) / np.linalg.norm(band_limit.taps)
    samples = np.clip(np.rint(_FLOOR + signal + settings.noise * noise), 0, 255).astype(np.uint8)
    return Recording(samples, light.first_range + phase * BIN, *_detect(samples, settings))


def _response(settings: FlightSettings) -> tuple[np.ndarray, int]:
    """A Gaussian pulse with a slow tail and a bump, sampled by range bin, and the index of its peak."""
    lead = int(2 * settings.pulse_width * BINS_PER_NS)
    widths = np.arange(-lead, 4 * lead) / BINS_PER_NS / settings.pulse_width

    def pulse(delay: float) -> np.ndarray:
        return np.exp(-0.5 * ((widths - delay) * FWHM_PER_SIGMA) ** 2)

    tail = 0.5 * np.exp(-widths / 3) / (1 + np.exp(-8 * (widths - 0.5)))
    return pulse(0) + settings.ringing * (0.7 * pulse(_RINGING_DELAY) + tail), lead


def _detect(samples: np.ndarray, settings: FlightSettings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    level = smoothing(1.0).apply(samples.astype(np.float32)) - _FLOOR
    trigger = np.maximum(
        max(_TRIGGER_SIGMAS * settings.noise, _LEAST_TRIGGER), 2 * settings.ringing * level.max(axis=1, keepdims=True)
    )
    is_point = (level > trigger) & (level == ndimage.maximum_filter1d(level, 2 * _DEAD_TIME + 1, axis=1))
    is_point[:, 1:] &= level[:, 1:] > level[:, :-1]
    is_point[:, [0, -1]] = False
    pulse, sample = np.nonzero(is_point & (np.cumsum(is_point, axis=1) <= _MOST_RETURNS))
    before, here, after = (level[pulse, sample + step] for step in (-1, 0, 1))
    return pulse, sample + 0.5 * (before - after) / (before - 2 * here + after), samples[pulse, sample] - _FLOOR
