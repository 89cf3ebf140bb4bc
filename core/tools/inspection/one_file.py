"""Reads one LiDAR file through, and counts what it holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from ...crs import Crs
from ...errors import FileError
from ...files import read_start
from ...formats.chunks import read_chunks
from ...formats.cloud import Cloud
from ...formats.pulsewaves_header import SIGNATURE
from ...formats.sources import has_waveforms, is_simulated, open_waveforms, stated_wavelength
from ...monitor import Monitor
from .contents import Contents
from .points import count_points
from .problems import Problem, problem_from
from .pulses import count_pulses

_SAMPLES_AT_ONCE = 4_000_000


@dataclass
class InspectedFile:
    path: Path
    crs: Crs
    contents: Contents = field(default_factory=lambda: Contents(files=1))
    problems: list[Problem] = field(default_factory=list)
    on_map: bool = True

    def note_off_map(self, error: FileError) -> None:
        self.on_map = False
        problem = problem_from(error, self.path)
        if has_waveforms(self.path):
            problem = replace(problem, outcome="Decompose waveforms and Map species project it to TARGET_CRS")
        self.problems.append(problem)


def inspect_file(path: Path, crs: Crs, monitor: Monitor) -> InspectedFile:
    """Raises a FileError if neither points nor pulses can be read."""
    inspected = InspectedFile(path, crs)
    if read_start(path, len(SIGNATURE)) == SIGNATURE:
        _count_pulse_file(inspected, monitor)
    elif has_waveforms(path):
        _count_cloud(inspected, monitor.part(0, 0.3))
        _count_packets(inspected, monitor.part(0.3, 1))
    else:
        _count_cloud(inspected, monitor)
    inspected.contents.settle_sources()
    wavelength = stated_wavelength(path)
    if wavelength:
        inspected.contents.wavelengths[wavelength] = 1
    inspected.contents.simulated_files = int(is_simulated([path]))
    return inspected


def _count_cloud(inspected: InspectedFile, monitor: Monitor) -> None:
    cloud = Cloud(inspected.path, inspected.crs)
    try:
        cloud.require_planar()
    except FileError as error:
        inspected.note_off_map(error)
    inspected.problems += count_points(cloud, read_chunks(cloud, monitor), inspected.contents, inspected.on_map)
    kind = "LAZ" if cloud.header.are_points_compressed else "LAS"
    version = ".".join(map(str, cloud.layout.version))
    inspected.contents.formats[f"{kind} {version} with point format {cloud.layout.point_format}"] = 1


def _count_packets(inspected: InspectedFile, monitor: Monitor) -> None:
    """Counted apart, so that damaged waveforms leave the points' figures whole."""
    pulses = Contents()
    try:
        file = open_waveforms(inspected.path, inspected.crs)
        inspected.problems += count_pulses(file, file.batches(_SAMPLES_AT_ONCE, monitor), pulses, with_places=False)[0]
    except FileError as error:
        inspected.contents.files_with_lost_waveforms = 1
        inspected.problems.append(problem_from(error, inspected.path))
    else:
        inspected.contents.shots = 0
        inspected.contents.add(pulses)


def _count_pulse_file(inspected: InspectedFile, monitor: Monitor) -> None:
    file = open_waveforms(inspected.path, inspected.crs)
    problems, refusal = count_pulses(
        file, file.batches(_SAMPLES_AT_ONCE, monitor), inspected.contents, with_places=True
    )
    if refusal:
        inspected.note_off_map(refusal)
    inspected.problems += problems
    inspected.contents.formats["PulseWaves 0.3"] = 1
