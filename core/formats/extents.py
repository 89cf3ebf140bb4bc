"""Where on the map a LiDAR file lies, without reading it through."""

from __future__ import annotations

import struct
from pathlib import Path

import numpy as np

from ..crs import Crs
from ..errors import FileError
from ..files import read_start
from .cloud import Cloud
from .pulsewaves import PulseWaves
from .pulsewaves_header import SIGNATURE
from .shared_pulses import recordings_of

_PULSEWAVES_BOUNDS, _LAS_BOUNDS = 304, 179
_RUNS, _POINTS_IN_A_RUN = 8, 100
# A LAZ file can be entered cheaply only where one of its chunks begins.
_LAZ_CHUNK = 50_000
# In metres. Writers differ in which end of a waveform they count.
_SLACK = 10.0


def stated_extent(path: Path, crs: Crs) -> np.ndarray:
    """The header's south-west and north-east corners, in metres. Some writers leave them blank or stale."""
    header = read_start(path, 352).ljust(352, b"\0")
    if header.startswith(SIGNATURE):
        west, east, south, north = struct.unpack_from("<4d", header, _PULSEWAVES_BOUNDS)
    else:
        east, west, north, south = struct.unpack_from("<4d", header, _LAS_BOUNDS)
    return np.array([[west, south], [east, north]]) * crs.horizontal_unit


def holds_its_data(extent: np.ndarray, path: Path, crs: Crs) -> bool:
    """Whether an extent holds places that are read from all over the file."""
    xy = probe_places(path, crs)
    return bool(len(xy) and ((xy >= extent[0] - _SLACK) & (xy <= extent[1] + _SLACK)).all())


def probe_places(path: Path, crs: Crs) -> np.ndarray:
    """Rows of x and y from all over the file, in metres."""
    return _probe_pulses(path, crs) if read_start(path, 16).startswith(SIGNATURE) else _probe_points(path, crs)


def _probe_pulses(path: Path, crs: Crs) -> np.ndarray:
    file = PulseWaves(path, crs)
    run = min(_POINTS_IN_A_RUN, file.count)
    starts = np.unique(np.linspace(0, file.count - run, _RUNS).astype(np.int64)).tolist()
    batch = file.batch(np.concatenate([file.records(start, run) for start in starts]))
    return recordings_of(batch)[:, 1:3]


def _probe_points(path: Path, crs: Crs) -> np.ndarray:
    cloud = Cloud(path, crs)
    # A file without chunks is unpacked from its start for each run.
    run_count = _RUNS if cloud.is_seekable else 2
    starts = np.linspace(0, max(cloud.count - _POINTS_IN_A_RUN, 0), run_count).astype(np.int64)
    if cloud.layout.compressed:
        starts[:-1] -= starts[:-1] % _LAZ_CHUNK
    try:
        runs = [cloud.read(start, _POINTS_IN_A_RUN) for start in np.unique(starts).tolist()]
    # Whoever then reads the file in full says what is wrong with it.
    except FileError:
        return np.empty((0, 2))
    return np.concatenate([cloud.xyz(points)[:, :2] for points in runs])
