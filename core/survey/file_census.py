"""Reads one LiDAR file through, and counts what it holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from ..errors import FileError
from ..formats.cloud import Cloud
from ..formats.crs import Crs
from ..formats.files import read_start
from ..formats.pulsewaves_header import SIGNATURE
from ..formats.sources import has_waveforms, is_simulated, open_waveforms, stated_wavelength
from ..inspection.contents import Contents
from ..inspection.points import count_points
from ..inspection.problems import Problem, problem_from
from ..inspection.pulses import count_pulses
from ..monitor import Monitor
from .tiling.chunks import read_chunks

_SAMPLES_AT_ONCE = 4_000_000


@dataclass
class FileCensus:
    path: Path
    crs: Crs
    contents: Contents = field(default_factory=lambda: Contents(files=1))
    problems: list[Problem] = field(default_factory=list)
    on_map: bool = True

    def note_off_map(self, error: FileError) -> None:
        self.on_map = False
        self.problems.append(problem_from(error, self.path))


def take_census(path: Path, crs: Crs, monitor: Monitor) -> FileCensus:
    """Raises a FileError if neither points nor pulses can be read."""
    census = FileCensus(path, crs)
    if read_start(path, len(SIGNATURE)) == SIGNATURE:
        _count_pulse_file(census, monitor)
    elif has_waveforms(path):
        _count_cloud(census, monitor.part(0, 0.3))
        _count_packets(census, monitor.part(0.3, 1))
    else:
        _count_cloud(census, monitor)
    census.contents.settle_sources()
    if wavelength := stated_wavelength(path):
        census.contents.wavelengths[wavelength] = 1
    census.contents.simulated_files = int(is_simulated([path]))
    return census


def _count_cloud(census: FileCensus, monitor: Monitor) -> None:
    cloud = Cloud(census.path, census.crs)
    try:
        cloud.require_planar()
    except FileError as error:
        census.note_off_map(error)
    census.problems += count_points(cloud, read_chunks(cloud, monitor), census.contents, census.on_map)
    kind = "LAZ" if cloud.header.are_points_compressed else "LAS"
    version = ".".join(map(str, cloud.layout.version))
    census.contents.formats[f"{kind} {version} with point format {cloud.layout.point_format}"] = 1


def _count_packets(census: FileCensus, monitor: Monitor) -> None:
    """Counted apart, so that damaged waveforms leave the points' figures whole."""
    pulses = Contents()
    try:
        file = open_waveforms(census.path, census.crs)
        census.problems += count_pulses(file, file.batches(_SAMPLES_AT_ONCE, monitor), pulses, with_places=False)[0]
    except FileError as error:
        census.contents.files_with_lost_waveforms = 1
        census.problems.append(problem_from(error, census.path))
    else:
        census.contents.shots = 0
        census.contents.add(pulses)


def _count_pulse_file(census: FileCensus, monitor: Monitor) -> None:
    file = open_waveforms(census.path, census.crs)
    problems, refusal = count_pulses(file, file.batches(_SAMPLES_AT_ONCE, monitor), census.contents, with_places=True)
    if refusal:
        census.note_off_map(refusal)
    census.problems += problems
    census.contents.formats["PulseWaves 0.3"] = 1
