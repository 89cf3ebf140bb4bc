"""Writes LAS 1.4 with 8-bit waveform packets, 1 ns apart, in a .wdp beside it."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np

from ..arrays import ranks_within
from ..crs import Crs
from ..files import staged
from .cloud_writer import SCAN_ANGLE_STEP, SIMULATED, new_header, new_points, write_cloud
from .las_layout import WAVEFORM_RECORD
from .waveforms import Pulses

_RECORD_HEADER = struct.Struct("<H16sHQ32s")


@contextmanager
def write_waveforms(
    path: Path, crs: Crs, centre: np.ndarray, wavelength: int, length: int
) -> Iterator[Callable[[Pulses, np.ndarray, np.ndarray, np.ndarray], None]]:
    """Gives `write(pulses, samples, time, intensity)`.

    Each pulse has one row of `length` samples from its origin, and `scanner_returns` points at `time` ns after it.
    """
    header = new_header(9, crs, centre, wavelength)
    header.system_identifier = f"{SIMULATED} at {wavelength} nm"
    header.global_encoding.waveform_data_packets_external = True
    header.vlrs.append(
        laspy.VLR("LASF_Spec", 100, "Waveform packet descriptor", struct.pack("<BBIIdd", 8, 0, length, 1000, 1, 0))
    )

    def write(pulses: Pulses, samples: np.ndarray, time: np.ndarray, intensity: np.ndarray) -> None:
        pulse = np.repeat(np.arange(len(pulses), dtype=np.int64), pulses.scanner_returns)
        points = new_points(header, crs, pulses.origin[pulse] + time[:, None] * pulses.direction[pulse])
        stored = points.array
        stored["bit_fields"] = ranks_within(pulses.scanner_returns) + 1 | pulses.scanner_returns[pulse] << 4
        stored["intensity"], stored["return_point_wave_location"] = intensity, time * 1000
        stored["gps_time"], stored["point_source_id"] = pulses.gps_time[pulse], pulses.source_id[pulse]
        stored["scan_angle"] = np.rint(pulses.scan_angle[pulse] / SCAN_ANGLE_STEP)
        stored["wavepacket_index"], stored["wavepacket_size"] = 1, length
        stored["wavepacket_offset"] = packets.tell() + pulse * length
        stored["x_t"], stored["y_t"], stored["z_t"] = (-pulses.direction[pulse] / 1000 / crs.to_metres).T
        writer.write_points(points)
        packets.write(samples.tobytes())

    with write_cloud(path, header) as writer, staged(path.with_suffix(".wdp")) as draft, draft.open("wb") as packets:
        packets.write(bytes(_RECORD_HEADER.size))
        yield write
        size = packets.tell() - _RECORD_HEADER.size
        packets.seek(0)
        packets.write(_RECORD_HEADER.pack(0, b"LASF_Spec", WAVEFORM_RECORD, size, b"Simulated waveforms"))
