"""Passes over a cloud, with progress."""

from __future__ import annotations

from collections.abc import Iterator

from ..monitor import Monitor
from .cloud import Cloud, Points

# A multiple of the 50,000 points in a LAZ chunk, so that all cores decompress.
_POINTS_AT_ONCE = 400_000


def read_chunks(cloud: Cloud, monitor: Monitor) -> Iterator[Points]:
    done = 0
    for points in cloud.chunks(_POINTS_AT_ONCE):
        monitor.advance(done / cloud.count)
        yield points
        done += len(points)
    monitor.advance(1)
