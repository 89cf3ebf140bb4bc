"""Tells how many of a step's jobs are done, and how long the rest will take."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from ...monitor import Monitor

# In seconds. QGIS also logs each status, so a long step gives them more rarely.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0


@dataclass(frozen=True)
class Step:
    """Such as "Segmenting" and "tiles". A job's size is in proportion to its time."""

    title: str
    unit: str
    sizes: Sequence[float]
    memory: float = 2e8
    """The bytes that its largest job takes."""


class Progress:
    def __init__(self, step: Step, monitor: Monitor) -> None:
        self._step, self._monitor, self._total = step, monitor, max(sum(step.sizes), 1e-9)
        self._start, self._next_status = time.monotonic(), 0.0
        self._jobs, self._size, self._reused_size, self._from_earlier_run = 0, 0.0, 0.0, 0

    def count(self, job: int, reused: bool = False, earlier_run: bool = False) -> None:
        self._jobs, self._size = self._jobs + 1, self._size + self._step.sizes[job]
        self._reused_size += reused * self._step.sizes[job]
        self._from_earlier_run += earlier_run

    def show(self, size_under_way: float = 0.0) -> None:
        step, done, spent = self._step, self._size + size_under_way, time.monotonic() - self._start
        if self._jobs < len(step.sizes) > 1 and spent >= self._next_status and self._size > self._reused_size:
            self._next_status = spent + min(max(spent / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            left = spent * (self._total - done) / (done - self._reused_size)
            self._monitor.show_status(f"{self._count()}, about {_duration(left)} left in this step")
        self._monitor.advance(done / self._total)

    def end(self) -> None:
        step = self._step
        reused = self._from_earlier_run
        if reused:
            self._monitor.info(
                f"{step.title}: {reused:,} of {len(step.sizes):,} {step.unit} are reused from an earlier run."
            )
        if len(step.sizes) > 1:
            self._monitor.show_status(self._count())
        self._monitor.advance(1)

    def _count(self) -> str:
        return f"{self._step.title}: {self._jobs:,} of {len(self._step.sizes):,} {self._step.unit} done"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
