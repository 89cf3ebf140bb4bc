"""What every waveform reader gives: batches of pulses with their sampled segments."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

METRES_PER_NS = 0.14986
"""Range per nanosecond of two-way travel in air."""

MOST_SAMPLES = 65_535


@dataclass(frozen=True)
class Segments:
    """Stretches of samples from one receiver channel, one per row.

    A row holds `length` samples and is padded beyond them. `start` is the time of its first sample, in ns
    after the pulse passed its origin. Volts are `offset` + `gain` * counts, unless the gain is 0 for unknown. A
    `lookup_table` gives the strength of light for each count, on a linear scale.
    """

    samples: np.ndarray
    length: np.ndarray
    pulse: np.ndarray
    start: np.ndarray
    spacing: float
    channel: int
    full_scale: int
    gain: float = 0.0
    offset: float = 0.0
    lookup_table: tuple[float, ...] = ()

    @property
    def kind(self) -> tuple[Any, ...]:
        """Segments of one kind can be joined."""
        return (
            self.channel,
            self.spacing,
            self.full_scale,
            self.samples.shape[1],
            self.gain,
            self.offset,
            self.lookup_table,
        )


@dataclass(frozen=True)
class Pulses:
    """One row per laser shot. At time t the beam is at origin + t * direction.

    `origin_range` is the distance from the scanner to the origin, or NaN. `scanner_returns` counts the points
    that the scanner's own software found, and is 0 if the file holds none. `rejected` holds the first and last
    times of the stretches in which the file has a withheld or noise point, and NaN for none.
    """

    gps_time: np.ndarray
    origin: np.ndarray
    direction: np.ndarray
    origin_range: np.ndarray
    source_id: np.ndarray
    scanner_channel: np.ndarray
    scan_angle: np.ndarray
    user_data: np.ndarray
    scanner_returns: np.ndarray
    rejected: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.gps_time)


@dataclass(frozen=True)
class WaveformBatch:
    """Whole pulses. `skipped` counts, by description, what the reader left out, and `remarks` its other finds."""

    pulses: Pulses
    returning: tuple[Segments, ...]
    outgoing: tuple[Segments, ...]
    skipped: Counter[str]
    remarks: Counter[str] = field(default_factory=Counter)
