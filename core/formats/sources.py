"""Tells what kind of LiDAR file a path is, and opens it with the right reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..crs import Crs
from ..errors import FileError
from ..files import read_start
from .cloud import Cloud
from .cloud_writer import SIMULATED, SOFTWARE
from .gps_time import adjusted, year_of
from .las_layout import read_las_layout
from .las_waveforms import PACKET_FORMATS, LasWaveforms
from .pulsewaves import PulseWaves
from .pulsewaves_header import SIGNATURE, read_pulse_header
from .waveform_file import WaveformFile

_LEICA_WAVELENGTH = 1064


def has_waveforms(path: Path) -> bool:
    """Whether the file says that it has waveforms; they can still turn out to be missing."""
    if _is_pulsewaves(path):
        return True
    if read_las_layout(path).point_format not in PACKET_FORMATS:
        return False
    cloud = Cloud(path)
    # Our own copies of such points keep the packet fields, but not the packets.
    if cloud.names & {"cal_flags", "HeightAboveGround"} and cloud.header.generating_software == SOFTWARE:
        return False
    # Ordinary clouds are also delivered in these point formats, with the packet fields blank.
    return any(points.array["wavepacket_index"].any() for points in cloud.chunks(200_000))


def survey_has_waveforms(files: Sequence[Path]) -> bool:
    """By the largest file that can be read."""
    *others, smallest = sorted(files, key=lambda file: file.stat().st_size if file.is_file() else 0, reverse=True)
    for file in others:
        with suppress(FileError):
            return has_waveforms(file)
    return has_waveforms(smallest)


def stated_crs(path: Path) -> Crs:
    return read_pulse_header(path).crs if _is_pulsewaves(path) else read_las_layout(path).crs


def stated_wavelength(path: Path) -> int:
    """In nm, or 0. LAS has no field for it, so it is read from the name of the system."""
    if _is_pulsewaves(path):
        return read_pulse_header(path).wavelength
    system = read_start(path, 58)[26:].split(b"\0")[0].decode("latin-1")
    stated = re.search(r"\b(\d{3,4}) ?nm\b", system)
    if stated:
        return int(stated[1])
    return _LEICA_WAVELENGTH if re.match(r"ALS(XX|\d0)", system) else 0


def shared_wavelength(files: Sequence[Path]) -> int:
    stated = {wavelength: file for file in files if (wavelength := stated_wavelength(file))}
    if len(stated) > 1:
        (one, first), (other, second), *_ = stated.items()
        problem = f"is of {other} nm, but {first.name} of {one} nm"
        raise FileError(second, problem, "give each sensor its own cloud and waveforms")
    return next(iter(stated), 0)


def open_waveforms(path: Path, crs: Crs | None = None) -> WaveformFile:
    return PulseWaves(path, crs) if _is_pulsewaves(path) else LasWaveforms(path, crs)


def open_cloud(path: Path, crs: Crs | None = None) -> Cloud:
    if _is_pulsewaves(path):
        raise FileError(path, "holds waveforms, not points", "run Decompose waveforms on it first")
    return Cloud(path, crs)


def _is_pulsewaves(path: Path) -> bool:
    start = read_start(path, 16)
    if start.startswith(b"PulseWavesWaves") or path.suffix.lower() in (".wdp", ".wdz"):
        raise FileError(path, "holds only samples", "choose the .pls, .las or .laz file of the same name")
    if not start.startswith((SIGNATURE, b"LASF")):
        raise FileError(path, "is not a LAS, LAZ or PulseWaves file", "choose a .las, .laz or .pls file")
    return start.startswith(SIGNATURE)


def is_simulated(files: Sequence[Path]) -> bool:
    """By the system identifier of the first LAS header that can be read."""
    for file in files:
        with suppress(FileError):
            return read_start(file, 58)[26:].startswith(SIMULATED.encode())
    return False


def flight_year(paths: Sequence[Path]) -> int | None:
    """By the GPS time of the first cloud that has a date in it. A header's own date is that of an export."""
    for path in paths[:3]:
        with suppress(FileError):
            cloud = Cloud(path) if path.suffix.lower() != ".pls" else None
            if cloud and cloud.count and "gps_time" in cloud.names:
                times = np.asarray(cloud.read(0, min(cloud.count, 100))["gps_time"])
                return year_of(float(np.median(adjusted(times))))
    return None
