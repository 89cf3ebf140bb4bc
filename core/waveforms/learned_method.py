"""The default decomposition: Gaussians judged against the scanner's own response and noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import join_rows, take_rows
from ..formats.waveforms import Segments
from .receiver import Receiver, above_floor, floor_offsets, recorded
from .refinement import Refinement
from .returns import Returns, in_beam_order, is_ringing, returns_of
from .saturation import restore_clipped
from .seeds import find_seeds
from .settings import DecompositionSettings
from .windows import Peaks, Signal, Windows

# Filtering this many samples at a time keeps them in the processor's cache.
_SAMPLES_AT_ONCE = 400_000


def decompose_learned(
    segments: Segments, receiver: Receiver, settings: DecompositionSettings, check: Callable[[], None]
) -> Returns:
    count, width = segments.samples.shape
    waves = np.empty((count, width), np.float32)
    doubt = np.empty_like(waves) if receiver.after_effects else None
    clipped = segments.samples >= receiver.clip_level if segments.samples.max() >= receiver.clip_level else None
    all_windows, all_seeds, known = [], [], 0
    step = max(_SAMPLES_AT_ONCE // width, 1)
    for first in range(0, count, step):
        rows = slice(first, first + step)
        part = take_rows(segments, rows)
        waves[rows] = _prepare(part, None if clipped is None else clipped[rows], receiver, check)
        if doubt is not None and receiver.after_effects:
            doubt[rows] = receiver.after_effects.apply(waves[rows])
        windows, seeds = find_seeds(
            waves[rows], part.length, None if doubt is None else doubt[rows], receiver, settings.detection_sigmas
        )
        all_windows.append(Windows(windows.first + first * width, windows.length))
        all_seeds.append(Peaks(seeds.window + known, seeds.amplitude, seeds.sigma, seeds.position))
        known += len(windows.first)
    windows = join_rows(all_windows)
    signal = Signal(waves.ravel(), None if clipped is None else clipped.ravel())
    refinement = Refinement(
        signal, windows, None if doubt is None else doubt.ravel(), receiver, settings.detection_sigmas, check
    )
    returns = returns_of(segments, windows, refinement.run(join_rows(all_seeds)), receiver.position_noise, clipped)
    if receiver.response_source:
        return returns
    returns = in_beam_order(returns)
    return take_rows(returns, ~is_ringing(returns.amplitude, returns.time, returns.pulse, settings))


def _prepare(
    segments: Segments, clipped: np.ndarray | None, receiver: Receiver, check: Callable[[], None]
) -> np.ndarray:
    """The waveforms as a scanner with a Gaussian pulse, no floor and no limit would have recorded them."""
    waves = above_floor(segments, receiver.floor)
    if clipped is not None and clipped.any():
        restore_clipped(waves, clipped, segments.length, receiver, check)
    if receiver.shaping:
        waves = receiver.shaping.apply(waves)
    if receiver.floor_drift > 0.1 * receiver.noise:
        waves -= floor_offsets(waves, segments.length, receiver)[:, None]
    if (real := recorded(segments)) is not None:
        waves *= real
    return waves
