"""The default decomposition: Gaussians judged against the scanner's own response and noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import join_rows, take_rows
from ..formats.waveforms import Segments
from .doubt import Doubt
from .receiver import Receiver, above_floor, clear_padding, floor_offsets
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
    most_doubt = np.zeros(count, np.float32)
    clipped = segments.samples >= receiver.clip_level if segments.samples.max() >= receiver.clip_level else None
    all_windows, all_seeds, known = [], [], 0
    step = max(_SAMPLES_AT_ONCE // width, 1)
    for first in range(0, count, step):
        rows = slice(first, first + step)
        part = take_rows(segments, rows)
        _prepare(part, None if clipped is None else clipped[rows], receiver, check, waves[rows])
        if receiver.after_effects:
            most_doubt[rows] = receiver.after_effects.bounds(waves[rows])
        doubt = Doubt(waves[rows], receiver.after_effects, most_doubt[rows])
        windows, seeds = find_seeds(waves[rows], part.length, doubt, receiver, settings.detection_sigmas)
        all_windows.append(Windows(windows.first + first * width, windows.length))
        all_seeds.append(Peaks(seeds.window + known, seeds.amplitude, seeds.sigma, seeds.position))
        known += len(windows.first)
    windows = join_rows(all_windows)
    signal = Signal(waves.ravel(), None if clipped is None else clipped.ravel())
    doubt = Doubt(waves, receiver.after_effects, most_doubt)
    refinement = Refinement(signal, windows, doubt, receiver, settings.detection_sigmas, check)
    returns = returns_of(segments, windows, refinement.run(join_rows(all_seeds)), receiver.position_noise, clipped)
    if receiver.response_source:
        return returns
    returns = in_beam_order(returns)
    return take_rows(returns, ~is_ringing(returns.amplitude, returns.time, returns.pulse, settings))


def _prepare(
    segments: Segments, clipped: np.ndarray | None, receiver: Receiver, check: Callable[[], None], out: np.ndarray
) -> None:
    """Fills `out` with what a scanner with a Gaussian pulse, no floor and no limit would have recorded."""
    waves = above_floor(segments, receiver.floor)
    if clipped is not None and clipped.any():
        restore_clipped(waves, clipped, segments.length, receiver, check)
    if receiver.shaping:
        waves = receiver.shaping.apply(waves)
    if receiver.floor_drift > 0.1 * receiver.noise:
        np.subtract(waves, floor_offsets(waves, segments.length, receiver)[:, None], out=out)
    else:
        out[:] = waves
    clear_padding(out, segments.length)
