"""Counts and ranges of one file, which add up to those of a survey."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, fields

import numpy as np

from .coverage import Coverage

# As in calibration, a pause of more than two such steps, in seconds, parts two strips.
_TIME_STEP, _LONGEST_PAUSE_STEPS = 5.0, 2
_SOURCE_BITS, _MOST_SOURCES_AT_ONCE = 16, 1.5


@dataclass
class Contents:
    """`shots` are the usable pulses of waveform files, and the first returns of other clouds.

    `spans` are lowest and highest values by name; those of x, y and z are in the files' own units. The `landmarks` of
    one file are places worth a trial, each with a weight before its x and y in metres.
    """

    files: int = 0
    clouds: int = 0
    waveform_files: int = 0
    simulated_files: int = 0
    normalised_files: int = 0
    files_with_ground: int = 0
    files_with_lost_waveforms: int = 0
    files_with_mixed_sources: int = 0
    points: int = 0
    shots: int = 0
    pulses: int = 0
    pulses_with_outgoing: int = 0
    clipped_pulses: int = 0

    # Files by what they state or hold.
    formats: Counter[str] = field(default_factory=Counter)
    systems: Counter[str] = field(default_factory=Counter)
    units: Counter[str] = field(default_factory=Counter)
    wavelengths: Counter[int] = field(default_factory=Counter)
    attributes: Counter[str] = field(default_factory=Counter)
    blank_attributes: Counter[str] = field(default_factory=Counter)

    # Points, or pulses where a file has no points.
    classes: Counter[int] = field(default_factory=Counter)
    returns: Counter[int] = field(default_factory=Counter)
    channels: Counter[int] = field(default_factory=Counter)
    sources: Counter[int] = field(default_factory=Counter)
    time_steps: Counter[int] = field(default_factory=Counter)

    receivers: set[int] = field(default_factory=set)
    _sources_in_time: set[int] = field(default_factory=set)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    landmarks: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    coverage: Coverage = field(default_factory=Coverage)

    @property
    def has_times(self) -> bool:
        """Some writers give every pulse the same."""
        first, last = self.spans.get("time", (0, 0))
        return last > first

    @property
    def strips(self) -> dict[str, int]:
        """Their sizes by name. A strip is a point source or, where there is only one, a stretch of time."""
        if len(self.sources) > 1 or not self.has_times:
            return {str(source): count for source, count in sorted(self.sources.items())}
        steps, counts = np.array(sorted(self.time_steps.items()), np.int64).T
        first = np.flatnonzero(np.r_[True, np.diff(steps) > _LONGEST_PAUSE_STEPS])
        names = (f"from {step * _TIME_STEP:.0f} s" for step in steps[first])
        return dict(zip(names, np.add.reduceat(counts, first).tolist()))

    def density(self, count: int) -> float:
        """Per square metre that holds data; NaN if either is unknown."""
        return count / self.coverage.area if count and len(self.coverage.counts) else np.nan

    def widen(self, name: str, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            low, high = self.spans.get(name, (np.inf, -np.inf))
            self.spans[name] = min(low, float(values.min())), max(high, float(values.max()))

    def count_flight(self, source: np.ndarray, time: np.ndarray, scan_angle: np.ndarray) -> None:
        timed = (time != 0) & (time != -1) & (np.abs(time) < 1e10)
        steps = np.floor(time[timed] / _TIME_STEP).astype(np.int64)
        tally(self.sources, source)
        tally(self.time_steps, steps)
        self._sources_in_time.update(np.unique(steps << _SOURCE_BITS | source[timed]).tolist())
        self.widen("time", time[timed])
        self.widen("scan angle", np.abs(scan_angle))

    def settle_sources(self) -> None:
        """At the end of a file. Ids that are recorded at the same time number something else than strips."""
        if self.has_times and len(self._sources_in_time) > _MOST_SOURCES_AT_ONCE * len(self.time_steps):
            self.sources, self.files_with_mixed_sources = Counter({0: sum(self.sources.values())}), 1
        self._sources_in_time.clear()

    def add(self, other: Contents) -> None:
        for name in (item.name for item in fields(self)):
            own, more = getattr(self, name), getattr(other, name)
            if isinstance(own, int):
                setattr(self, name, own + more)
            elif isinstance(own, (Counter, set)):
                own.update(more)
        for name, span in other.spans.items():
            self.widen(name, np.array(span))
        self.coverage = self.coverage.joined(other.coverage)


def tally(counter: Counter[int], values: np.ndarray) -> None:
    distinct, counts = np.unique(values, return_counts=True)
    counter.update(dict(zip(distinct.tolist(), counts.tolist())))
