"""Passes over a cloud, with progress."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..formats.cloud import Cloud, Points
from ..monitor import Monitor

# A multiple of the 50,000 points in a LAZ chunk, so that all cores decompress.
_POINTS_AT_ONCE = 400_000


def read_chunks(cloud: Cloud, monitor: Monitor) -> Iterator[Points]:
    done = 0
    for points in cloud.chunks(_POINTS_AT_ONCE):
        monitor.advance(done / cloud.count)
        yield points
        done += len(points)
    monitor.advance(1)


def read_columns(cloud: Cloud, names: Iterable[str], monitor: Monitor) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """All coordinates in metres, and those of the named attributes that the cloud has."""
    present = [name for name in dict.fromkeys(names) if name in cloud.names]
    # Arrays grow with what is really read, since a damaged header can claim any count.
    coordinates, parts = [], []
    for points in read_chunks(cloud, monitor):
        coordinates.append(cloud.xyz(points).T)
        parts.append([np.array(points[name]) for name in present])
    return np.concatenate(coordinates, axis=1).T, {
        name: np.concatenate(column) for name, column in zip(present, zip(*parts))
    }
