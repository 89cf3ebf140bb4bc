"""The parts of raw waveforms that exceed the noise: their sequences, peaks and energy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import ranks_within
from ..formats.waveforms import Segments
from ..waveforms.receiver import Receiver, above_floor, recorded, to_common_counts

_NOISE_SIGMAS = 4
# Pulse and time make one ascending key, in which pulses lie this many nanoseconds apart.
_PULSE_APART = 1e6


def noise_threshold(receiver: Receiver) -> float:
    # Under half a count, noise is mostly the digitiser's rounding, whose steps are not rare.
    return _NOISE_SIGMAS * max(float(np.hypot(receiver.noise, receiver.floor_drift)), 0.5)


class RawSignal:
    """A sequence is a run of samples above the noise once smoothed by 1-2-1, and a peak a local maximum in it.

    Sequences and peaks are numbered along each pulse. Amplitudes are the raw ones less the floor, and times are in ns.
    """

    def __init__(self, groups: Sequence[tuple[Segments, Receiver]]) -> None:
        parts = [_find_sequences(*group) for group in groups]
        offsets = np.cumsum([0] + [len(part[0]) for part in parts])
        self._samples, is_peak, first, count, pulse, start, spacing = map(np.concatenate, zip(*parts))
        first += np.repeat(offsets[:-1], [len(part[2]) for part in parts])
        order = np.lexsort((start, pulse))
        self._first, self._count, self.pulse = first[order], count[order], pulse[order]
        self.start, self.spacing = start[order], spacing[order]
        self._sequence_keys = self.pulse * _PULSE_APART + self.start

        sequence, step = np.repeat(np.arange(len(order)), self._count), ranks_within(self._count)
        index = self._first[sequence] + step
        self._values = np.maximum(self._samples[index], 0)
        self._heads = np.cumsum(self._count) - self._count
        self._energy_so_far = np.r_[0, np.cumsum(self._values * self.spacing[sequence], dtype=float)]
        peak = np.flatnonzero(is_peak[index])
        self.peak_sequence, self.peak_amplitude = sequence[peak], self._values[peak]
        self.peak_pulse = self.pulse[self.peak_sequence]
        self.peak_time = self.start[self.peak_sequence] + step[peak] * self.spacing[self.peak_sequence]
        self._peak_keys = self.peak_pulse * _PULSE_APART + self.peak_time

    def energy_before(self, pulse: np.ndarray, time: np.ndarray) -> np.ndarray:
        """A running total, in counts times ns: only differences within one pulse mean anything."""
        sequence = np.maximum(np.searchsorted(self._sequence_keys, pulse * _PULSE_APART + time) - 1, 0)
        passed = (pulse - self.pulse[sequence]) * _PULSE_APART + time - self.start[sequence]
        taken = np.clip(np.ceil(passed / self.spacing[sequence]), 0, self._count[sequence]).astype(np.int64)
        return self._energy_so_far[self._heads[sequence] + taken]

    def peaks_before(self, pulse: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The number of the first peak from this time on."""
        return np.searchsorted(self._peak_keys, pulse * _PULSE_APART + time)

    def describe(self, sequence: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The attributes of these sequences under Korpela's names, and the time of each one's highest sample."""
        head, count, spacing = self._heads[sequence], self._count[sequence], self.spacing[sequence]
        before, after = self._energy_so_far[head], self._energy_so_far[head + count]
        median = (before + after) / 2
        sample = np.clip(np.searchsorted(self._energy_so_far, median) - 1, head, head + count - 1)
        passed = self._energy_so_far[sample]
        within = (median - passed) / np.maximum(self._energy_so_far[sample + 1] - passed, 1e-9)
        highest = np.maximum.reduceat(self._values, self._heads)
        tops = np.flatnonzero(self._values == np.repeat(highest, self._count))
        step = tops[np.searchsorted(tops, head)] - head
        top, half = self._first[sequence] + step, highest[sequence] / 2
        attributes = {
            "eNEAS": after - before,
            "nNEAS": np.bincount(self.peak_sequence, minlength=len(self.pulse))[sequence],
            "pA": highest[sequence],
            "FWHM": (self._steps_to(half, top, -1) + self._steps_to(half, top, 1)) * spacing,
            "lNEAS": count * spacing,
            "EQ50": (sample - head + within) / count,
        }
        return attributes, self.start[sequence] + step * spacing

    def _steps_to(self, level: np.ndarray, top: np.ndarray, direction: int) -> np.ndarray:
        """How far the samples stay above a level, interpolated. The zeros around each waveform stop the walk."""
        end, walking = top + direction, np.arange(len(top))
        while len(walking := walking[self._samples[end[walking]] > level[walking]]):
            end[walking] += direction
        inner, outer = self._samples[end - direction], self._samples[end]
        return np.abs(end - top) - (level - outer) / np.maximum(inner - outer, 1e-6)


def _find_sequences(segments: Segments, receiver: Receiver) -> tuple[np.ndarray, ...]:
    """The flattened samples and which are peaks; each sequence's first sample, length, pulse, time and spacing."""
    waves = np.pad(above_floor(segments, receiver.floor), ((0, 0), (1, 1)))
    waves *= to_common_counts(segments, receiver)
    # Smoothing the whole counts keeps equal values exactly equal.
    counts, real = segments.samples.astype(np.float32), recorded(segments)
    if real is not None:
        counts[~real] = receiver.floor
    counts = np.pad(counts, ((0, 0), (1, 1)), constant_values=receiver.floor)
    smooth = np.full_like(counts, -np.inf)
    smooth[:, 1:-1] = counts[:, :-2] + counts[:, 2:] + 2 * counts[:, 1:-1]
    if real is not None:
        smooth[:, 1:-1][~real] = -np.inf
    smooth, width = smooth.ravel(), smooth.shape[1]
    above = smooth > np.float32(4 * (receiver.floor + noise_threshold(receiver)))
    is_peak = above.copy()
    is_peak[1:-1] &= (smooth[1:-1] > smooth[:-2]) & (smooth[1:-1] >= smooth[2:])
    first, end = (np.flatnonzero(above[1:] != above[:-1]) + 1).reshape(-1, 2).T
    row, column = np.divmod(first, width)
    start, spacing = segments.start[row] + (column - 1) * segments.spacing, np.full(len(row), segments.spacing)
    return waves.ravel(), is_peak, first, end - first, segments.pulse[row].astype(np.int64), start, spacing
