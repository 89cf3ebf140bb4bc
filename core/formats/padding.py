"""Some exporters fill unrecorded samples with zeros, which would pass for the floor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .waveforms import Segments

_SHORTEST_PADDING = 3
# Noise never reaches 0 from a floor this high.
_CLEAR_FLOOR = 8


def without_padding(segments: Segments) -> Segments:
    """Ends each waveform before its trailing zeros, and bridges gaps of zeros at the level that it starts from."""
    samples, length = segments.samples, segments.length
    if samples.shape[1] <= _SHORTEST_PADDING or not len(samples):
        return segments
    floor = np.median(samples[:: len(samples) // 1000 + 1, 0])
    if floor < 1:
        return segments
    rows = np.flatnonzero(samples[np.arange(len(samples)), length - 1] == 0)
    recorded = samples.shape[1] - (samples[rows, ::-1] > 0).argmax(axis=1)
    padded = length[rows] - recorded >= _SHORTEST_PADDING
    length = length.copy()
    length[rows[padded]] = recorded[padded]
    if floor >= _CLEAR_FLOOR and not samples.all():
        gap = (samples == 0) & (np.arange(samples.shape[1]) < length[:, None])
        samples = np.where(gap, np.where(samples[:, :1], samples[:, :1], samples.dtype.type(floor)), samples)
    return replace(segments, samples=samples, length=length)
