"""Pulses with their samples and echoes as flat arrays, whatever file and channel they came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import join_rows, take_rows
from ...formats.waveforms import Segments, WaveformBatch
from ...waveforms.decompose import Echoes, receiver_of, without_copies
from ...waveforms.learning import Scanner
from ...waveforms.receiver import Receiver, above_floor, floor_offsets, to_common_counts


@dataclass(frozen=True)
class Beams:
    """One row per pulse. At time t the beam is at origin + t * direction. `file` numbers the files that were read."""

    origin: np.ndarray
    direction: np.ndarray
    gps_time: np.ndarray
    file: np.ndarray

    def at(self, pulse: np.ndarray | int, time: np.ndarray) -> np.ndarray:
        return self.origin[pulse] + time[:, None] * self.direction[pulse]


@dataclass(frozen=True)
class Samples:
    """One row per sample, each recorded stretch in order. `amplitude` counts from the floor."""

    pulse: np.ndarray
    time: np.ndarray
    amplitude: np.ndarray
    is_signal: np.ndarray
    starts_stretch: np.ndarray


@dataclass(frozen=True)
class FittedEchoes:
    """One row per echo, in order along each pulse. `width` is the full width at half maximum, in ns."""

    pulse: np.ndarray
    time: np.ndarray
    xyz: np.ndarray
    amplitude: np.ndarray
    width: np.ndarray


@dataclass(frozen=True)
class Traces:
    beams: Beams
    samples: Samples
    echoes: FittedEchoes

    def __len__(self) -> int:
        return len(self.beams.origin)

    def only(self, kept: np.ndarray) -> Traces:
        """Of the pulses that a mask keeps."""
        row = np.cumsum(kept) - 1
        samples, echoes = take_rows(self.samples, kept[self.samples.pulse]), self.echoes
        echoes = take_rows(echoes, kept[echoes.pulse])
        return Traces(
            take_rows(self.beams, kept),
            replace(samples, pulse=row[samples.pulse]),
            replace(echoes, pulse=row[echoes.pulse]),
        )


def traces_of(batch: WaveformBatch, scanner: Scanner, echoes: Echoes, noise_sigmas: float, file: int) -> Traces:
    pulses = batch.pulses
    beams = Beams(pulses.origin, pulses.direction, pulses.gps_time, np.full(len(pulses), file))
    direction = pulses.direction[echoes.pulse]
    time = ((echoes.xyz - pulses.origin[echoes.pulse]) * direction).sum(axis=1) / (direction**2).sum(axis=1)
    fitted = FittedEchoes(echoes.pulse, time, echoes.xyz, echoes.amplitude, echoes.width)
    return Traces(beams, samples_of(batch, scanner, noise_sigmas), fitted)


def join_traces(parts: Sequence[Traces]) -> Traces:
    firsts = np.cumsum([0, *map(len, parts)])
    return Traces(
        join_rows([part.beams for part in parts]),
        join_rows([replace(part.samples, pulse=part.samples.pulse + first) for part, first in zip(parts, firsts)]),
        join_rows([replace(part.echoes, pulse=part.echoes.pulse + first) for part, first in zip(parts, firsts)]),
    )


def samples_of(batch: WaveformBatch, scanner: Scanner, noise_sigmas: float, only_signal: bool = False) -> Samples:
    """The batch must hold a returning waveform."""
    return join_rows(
        [
            _flattened(segments, receiver_of(segments, scanner.returning), noise_sigmas, only_signal)
            for segments in without_copies(batch.returning)
        ]
    )


def _flattened(segments: Segments, receiver: Receiver, noise_sigmas: float, only_signal: bool) -> Samples:
    waves = above_floor(segments, receiver.floor)
    if receiver.floor_drift > 0.1 * receiver.noise:
        waves -= floor_offsets(waves, segments.length, receiver)[:, None]
    is_signal = waves > noise_sigmas * receiver.noise
    kept = np.arange(waves.shape[1]) < segments.length[:, None]
    row, column = np.nonzero(kept & is_signal if only_signal else kept)
    time = segments.start[row] + column * segments.spacing
    amplitude = waves[row, column] * to_common_counts(segments, receiver)
    return Samples(segments.pulse[row], time, amplitude, is_signal[row, column], column == 0)
