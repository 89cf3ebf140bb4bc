"""The pulses of a waveform file with their samples, for those who study them in Python."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..blas import one_blas_thread
from ..crs import Crs, CrsSource, given_crs
from ..formats.cloud_sets import waveform_files
from ..formats.global_pulses import crs_of_waveforms, note_conversion
from ..formats.sources import open_waveforms
from ..formats.waveforms import Segments, WaveformBatch
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..waveforms.decompose import Echoes, decompose_batch, receiver_of
from ..waveforms.gaussians import FWHM_PER_SIGMA
from ..waveforms.learning import Scanner, learn_scanner
from ..waveforms.receiver import to_common_counts
from ..waveforms.settings import DecompositionSettings
from .tiling.waveforms import SAMPLES_TO_LEARN_FROM, check_usable


@dataclass(frozen=True)
class Samples:
    """One row for each recorded stretch of a pulse, which is padded with NaN. A pulse may have several, or none.

    Attributes:
        pulse: Its row among the pulses.
        channel: Of the receiver.
        counts: As the digitiser gave them.
        times: In nanoseconds after the pulse passed its origin.
    """

    pulse: np.ndarray
    channel: np.ndarray
    counts: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Waveforms:
    """A piece of a file. At time t, a pulse is at `origin` + t * `direction`, in metres of the `crs`."""

    gps_time: np.ndarray
    origin: np.ndarray
    direction: np.ndarray
    returning: Samples
    outgoing: Samples
    crs: Crs
    _batch: WaveformBatch = field(repr=False)
    _scanner: Scanner = field(repr=False)

    def __len__(self) -> int:
        return len(self.gps_time)

    def positions(self, row: int | np.ndarray | slice = slice(None)) -> np.ndarray:
        """The x, y and z of each sample in these rows of `returning`, along the last axis."""
        pulse = self.returning.pulse[row]
        return (
            self.origin[pulse][..., None, :]
            + self.returning.times[row][..., None] * self.direction[pulse][..., None, :]
        )

    @cached_property
    def echoes(self) -> Echoes:
        """As Decompose waveforms finds them by default."""
        with one_blas_thread():
            return decompose_batch(self._batch, self._scanner, DecompositionSettings())

    def fitted(self, row: int) -> np.ndarray:
        """The floor and the Gaussians of the echoes, in counts at the times of this row of `returning`.

        The scanner's own tail and ringing are not in it.
        """
        groups = self._batch.returning
        segments = groups[np.searchsorted(np.cumsum([len(one.pulse) for one in groups]), row, side="right")]
        receiver = receiver_of(segments, self._scanner.returning)
        pulse, echoes = self.returning.pulse[row], self.echoes
        own = echoes.pulse == pulse
        direction = self.direction[pulse]
        time = (echoes.xyz[own] - self.origin[pulse]) @ direction / (direction @ direction)
        in_sigmas = (self.returning.times[row][:, None] - time) * FWHM_PER_SIGMA / echoes.width[own]
        amplitude = echoes.amplitude[own] / to_common_counts(segments, receiver)
        return receiver.floor + (amplitude * np.exp(-(in_sigmas**2) / 2)).sum(axis=1) + 0 * self.returning.times[row]


def read_waveforms(
    source: Path | str,
    *,
    samples_at_once: int = 2_000_000,
    crs: CrsSource | None = None,
    target_crs: CrsSource | None = None,
    monitor: Monitor = LOG_ONLY,
) -> Iterator[Waveforms]:
    """Every pulse of each file once, in pieces, so that a file of any size fits in memory.

    Args:
        source: LAS or LAZ with waveform packets, or PulseWaves: a file, a folder or a .vpc.
        samples_at_once: About how many a piece has.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        target_crs: A UTM zone for pulses in degrees or earth-centred coordinates; by default their own.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> piece = next(read_waveforms("waves.las"))
        >>> heights = piece.positions(0)[:, 2]
        >>> misfit = piece.returning.counts[0] - piece.fitted(0)
    """
    paths, notes = waveform_files(Path(source)), Notes(monitor)
    crs = crs_of_waveforms(paths, given_crs(crs), given_crs(target_crs))
    note_conversion(crs or Crs(), notes)
    for done, path in enumerate(paths):
        file, part = open_waveforms(path, crs), monitor.step(done, len(paths))
        sample = file.sample(SAMPLES_TO_LEARN_FROM, part.part(0, 0))
        check_usable(path, file.crs, sample)
        with one_blas_thread():
            scanner = learn_scanner(sample)
        for batch in file.batches(samples_at_once, part):
            for what, count in batch.skipped.items():
                notes.warn(f"Skipped {count:,} {what}.", code="pulses_skipped")
            pulses = batch.pulses
            returning, outgoing = _padded(batch.returning), _padded(batch.outgoing)
            yield Waveforms(
                pulses.gps_time, pulses.origin, pulses.direction, returning, outgoing, file.crs, batch, scanner
            )


def _padded(groups: Sequence[Segments]) -> Samples:
    size = sum(len(segments.pulse) for segments in groups)
    width = max((int(segments.length.max(initial=0)) for segments in groups), default=0)
    padded = Samples(np.empty(size, np.int64), np.empty(size, np.int64), *np.full((2, size, width), np.nan))
    first = 0
    for segments in groups:
        rows = slice(first, first + len(segments.pulse))
        sample = np.arange(min(width, segments.samples.shape[1]))
        is_recorded = sample < segments.length[:, None]
        times = segments.start[:, None] + segments.spacing * sample
        padded.pulse[rows], padded.channel[rows] = segments.pulse, segments.channel
        padded.counts[rows, : len(sample)] = np.where(is_recorded, segments.samples[:, : len(sample)], np.nan)
        padded.times[rows, : len(sample)] = np.where(is_recorded, times, np.nan)
        first = rows.stop
    return padded
