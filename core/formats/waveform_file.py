"""What the waveform readers share: passes over their records, and samples of their pulses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import hash_to_unit, power_of_two
from ..crs import Crs
from ..errors import FileError
from ..monitor import Monitor
from ..threads import map_in_order
from .record_order import cut_between_keys, sort_on_disk
from .shared_pulses import join_batches
from .waveforms import WaveformBatch

_FIRST_RECORDS, _RECORDS_AT_ONCE, _RECORDS_SORTED_AT_ONCE, _KEYS_KEPT = 50_000, 200_000, 500_000, 100_000
_MOST_AT_A_TIME = 32


@dataclass(frozen=True)
class Overview:
    """What one pass over a file's records tells.

    If they are `in_order`, whole pulses lie between the `cuts`, within the `extents`: the least and the greatest time,
    x and y. If not, `edges` divide their keys into shares that fit in memory.
    """

    sample: np.ndarray
    in_order: bool
    cuts: np.ndarray
    extents: np.ndarray
    edges: np.ndarray


class WaveformFile(ABC):
    """Its `count` records are points or pulses, each with a `time`, an `xyz` and the `offset` of its samples."""

    path: Path
    samples_path: Path
    crs: Crs
    standard_gps_time: bool
    count: int
    records_are_pulses: bool

    @abstractmethod
    def records(self, first: int, count: int) -> np.ndarray:
        """Their samples are known to lie within the file."""

    @abstractmethod
    def batch(self, records: np.ndarray) -> WaveformBatch: ...

    @abstractmethod
    def samples_per_record(self) -> float: ...

    def has_samples(self, records: np.ndarray) -> np.ndarray:
        return np.ones(len(records), bool)

    @cached_property
    def first_records(self) -> np.ndarray:
        records = self.records(0, min(self.count, _FIRST_RECORDS))
        return records[self.has_samples(records)]

    @cached_property
    def key(self) -> str:
        """What a pulse's records share. Time also joins its several packets, but some writers leave that blank."""
        times, repeats = np.unique(self.first_records["time"], return_counts=True)
        return "time" if repeats.max(initial=0) <= _MOST_AT_A_TIME and np.isfinite(times).all() else "offset"

    def records_holding(self, samples: int) -> int:
        return max(int(samples / max(self.samples_per_record(), 32)), 16)

    def draws(self, records: np.ndarray) -> np.ndarray:
        """From 0 to 1, and the same for a pulse in any file. The lowest make a sample."""
        return np.where(self.has_samples(records), hash_to_unit(records[self.key].view(np.int64)), 1)

    def sample(self, samples: int, monitor: Monitor) -> WaveformBatch:
        """Pulses from all over the file, with up to this many samples in all."""
        wanted = int(power_of_two(self.records_holding(samples)))
        records = self.overview(_RECORDS_AT_ONCE, share_to_draw(wanted, self.count), monitor).sample
        draws = self.draws(records)
        return join_batches([self.batch(records[draws <= highest_draw(draws, wanted)])])

    def batches(self, samples: int, monitor: Monitor) -> Iterator[WaveformBatch]:
        """Every pulse once, in batches of about this many samples."""
        size, done = self.records_holding(samples), 0
        overview = None if self.records_are_pulses else self.overview(size, 0, monitor.part(0, 0))
        for records in self.in_parts(size, None if not overview or overview.in_order else overview.edges):
            yield self.batch(records)
            done += len(records)
            monitor.advance(done / self.count)

    def overview(self, size: int, share: float, monitor: Monitor, threads: int = 1) -> Overview:
        """Checks every record. Parts have up to `size` of them, and the sample is this `share` of the pulses."""
        sample, keys, cuts, extents, in_order, any_samples, last = [], [], [0], [], True, False, -np.inf
        for records in self.in_parts(size, threads=threads):
            key, draws = records[self.key], self.draws(records)
            in_order &= self.records_are_pulses or bool(key[0] >= last and (key[1:] >= key[:-1]).all())
            any_samples, last = any_samples or bool(draws.min() < 1), key[-1]
            sample.append(records[draws < share])
            keys.append(key[:: self.count // _KEYS_KEPT + 1].copy())
            cuts.append(cuts[-1] + len(records))
            extents.append(extent_of(records))
            monitor.advance(cuts[-1] / self.count)
        if not any_samples:
            problem = "has no waveforms: its points refer to no packets"
            raise FileError(self.path, problem, "use it as it is in Calibrate intensity")
        ordered = np.sort(np.concatenate(keys))
        edges = ordered[:: max(len(ordered) * _RECORDS_SORTED_AT_ONCE // self.count, 1)][1:]
        return Overview(np.concatenate(sample), in_order, np.array(cuts, np.int64), np.array(extents), edges)

    def in_parts(
        self, size: int, edges: np.ndarray | None = None, scratch: Path | None = None, threads: int = 1
    ) -> Iterator[np.ndarray]:
        """All records, cut between pulses. With an overview's `edges` they are sorted first."""

        def chunk_from(first: int) -> np.ndarray:
            return self.records(first, min(_RECORDS_AT_ONCE, self.count - first))

        chunks = map_in_order(chunk_from, range(0, self.count, _RECORDS_AT_ONCE), threads)
        ordered = chunks if edges is None else sort_on_disk(chunks, self.key, edges, scratch)
        return cut_between_keys(ordered, "" if self.records_are_pulses else self.key, size)


def extent_of(records: np.ndarray) -> np.ndarray:
    axes = (records["time"], records["xyz"][:, 0], records["xyz"][:, 1])
    return np.array([[end.reduce(axis) for axis in axes] for end in (np.fmin, np.fmax)])


def share_to_draw(pulses: int, records: int) -> float:
    """Enough even if each pulse has several records."""
    return power_of_two(min(12 * pulses / records, 1))


def highest_draw(draws: np.ndarray, pulses: int) -> float:
    """The limit that lets this many pulses in."""
    return float(np.unique(draws)[:pulses].max(initial=0))
