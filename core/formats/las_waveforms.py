"""Reads waveform packets of LAS 1.3 and 1.4: inside the file, in a .wdp or in a .wdz."""

from __future__ import annotations

import struct
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import groups_of, run_starts
from ..errors import DamagedFileError, FileError
from .byte_ranges import gather_values, read_ranges
from .cloud import Cloud, Points
from .crs import Crs
from .files import find_side_file
from .padding import without_padding
from .waveform_file import WaveformFile
from .waveforms import METRES_PER_NS, MOST_SAMPLES, Pulses, Segments, WaveformBatch
from .wdz import WdzError, decode_wdz

PACKET_FORMATS = (4, 5, 9, 10)

_USUAL_SAMPLES = 256
# Packets of one pulse lie on one line, to within this many metres.
_SAME_BEAM = 0.15
_POINT = np.dtype(
    [
        ("time", "f8"),
        ("offset", "i8"),
        ("size", "u4"),
        ("descriptor", "u1"),
        ("channel", "u1"),
        ("user_data", "u1"),
        ("source", "u2"),
        ("xyz", "f8", 3),
        ("location", "f4"),
        ("backwards", "f4", 3),
        ("scan_angle", "f4"),
    ]
)


@dataclass(frozen=True)
class _Descriptor:
    bits: int
    compression: int
    samples: int
    picoseconds: int

    @property
    def sample_bytes(self) -> int:
        return 1 if self.bits <= 8 else 2 if self.bits <= 16 else 4


class LasWaveforms(WaveformFile):
    records_are_pulses = False

    def __init__(self, path: Path, crs: Crs | None = None) -> None:
        self._cloud = Cloud(path, crs)
        self.path, self.crs, self.count = path, self._cloud.crs, self._cloud.count
        layout = self._cloud.layout
        if layout.point_format not in PACKET_FORMATS:
            problem = f"has no waveforms (point format {layout.point_format})"
            raise FileError(path, problem, "use it as it is in Calibrate intensity or Map species")
        self.standard_gps_time = bool(self._cloud.header.global_encoding.gps_time_type)
        self._descriptors = {
            record.record_id - 99: _Descriptor(*struct.unpack_from("<BBII", record.payload))
            for record in layout.records + layout.extended_records
            if record.user in ("LASF_Spec", "LAS_Spec") and 100 <= record.record_id <= 354 and len(record.payload) >= 10
        }
        self.samples_path, self._base = self._find_samples()

    def records(self, first: int, count: int) -> np.ndarray:
        chunk = self._cloud.read(first, count)
        self._check_packets(chunk.array)
        return self._essentials(chunk)

    def has_samples(self, records: np.ndarray) -> np.ndarray:
        return records["descriptor"] > 0

    def samples_per_record(self) -> float:
        used = groups_of(self.first_records["descriptor"])
        total = sum(self._descriptors[index].samples * len(rows) for index, rows in used)
        return total / len(self.first_records) if total else _USUAL_SAMPLES

    def _find_samples(self) -> tuple[Path, int]:
        layout = self._cloud.layout
        suffix = ".wdz" if any(descriptor.compression for descriptor in self._descriptors.values()) else ".wdp"
        side_file = find_side_file(self.path, suffix)
        if layout.packets_start and (layout.packets_inside or not side_file):
            return self.path, layout.packets_start
        if not side_file:
            problem = f"keeps its waveforms in {self.path.with_suffix(suffix).name}, which is missing"
            raise FileError(
                self.path,
                problem,
                "put that file in the same folder, or use the points alone by starting at Calibrate intensity",
            )
        return side_file, 0

    def _essentials(self, chunk: Points) -> np.ndarray:
        points, stored = np.empty(len(chunk), _POINT), chunk.array
        points["time"], points["source"] = stored["gps_time"], stored["point_source_id"]
        points["offset"], points["size"] = stored["wavepacket_offset"], stored["wavepacket_size"]
        points["descriptor"], points["location"] = stored["wavepacket_index"], stored["return_point_wave_location"]
        points["user_data"] = stored["user_data"]
        points["channel"] = self._cloud.column(chunk, "scanner_channel", np.uint8)
        points["xyz"], points["scan_angle"] = self._cloud.xyz(chunk), self._cloud.scan_angles(chunk)
        for axis, name in enumerate(("x_t", "y_t", "z_t")):
            points["backwards"][:, axis] = stored[name]
        return points

    def _check_packets(self, stored: np.ndarray) -> None:
        room = self.samples_path.stat().st_size - self._base
        for index, rows in groups_of(stored["wavepacket_index"]):
            if index == 0:
                continue
            descriptor = self._checked_descriptor(index)
            size = stored["wavepacket_size"][rows].astype(float)
            if not descriptor.compression:
                size = np.full(len(rows), descriptor.samples * descriptor.sample_bytes)
            if (stored["wavepacket_offset"][rows] + size).max() > room:
                raise DamagedFileError(self.samples_path, "is cut off: points refer to waveforms beyond its end")

    def _checked_descriptor(self, index: int) -> _Descriptor:
        descriptor = self._descriptors.get(index)
        if descriptor is None or not descriptor.samples or not 50 <= descriptor.picoseconds <= 20_000:
            raise DamagedFileError(self.path, f"has no valid description of its waveform type {index}")
        if descriptor.samples > MOST_SAMPLES:
            problem = f"claims {descriptor.samples:,} samples in a waveform, and at most {MOST_SAMPLES:,} can be read"
            raise DamagedFileError(self.path, problem)
        if not 8 <= descriptor.bits <= 32 or descriptor.compression > (descriptor.bits == 8):
            coding = "compressed " if descriptor.compression else ""
            problem = f"has {coding}{descriptor.bits}-bit samples, which cannot be read"
            raise FileError(self.path, problem, "export it with uncompressed 8-bit or 16-bit samples")
        return descriptor

    def batch(self, points: np.ndarray) -> WaveformBatch:
        with np.errstate(invalid="ignore", over="ignore"):
            backwards = points["backwards"] * self.crs.to_metres
            speed = np.sqrt(np.einsum("ij,ij->i", backwards, backwards))
            placed = (speed > 0) & np.isfinite(speed) & (np.abs(points["location"]) < 1e9)
        has_packet = points["descriptor"] > 0
        skipped = Counter(
            {
                "points without a waveform": int((~has_packet).sum()),
                "points without a beam direction": int((has_packet & ~placed).sum()),
            }
        )
        rows = np.flatnonzero(has_packet & placed)
        rows = rows[np.lexsort([points[name][rows] for name in ("offset", "channel", "source", "time")])]
        new_packet = run_starts(points["offset"][rows])
        rows = rows[new_packet]
        packets = points.take(rows)
        # Some writers store a vector that is a few percent short; light's speed is known better than that.
        direction = backwards[rows] * (-METRES_PER_NS / speed[rows, None])
        origin = packets["xyz"] - direction * (packets["location"][:, None] / 1000)
        new_pulse = _pulse_starts(packets, origin, direction)
        pulse, first = np.cumsum(new_pulse) - 1, np.flatnonzero(new_pulse)
        start = np.einsum("ij,ij->i", origin - origin[first][pulse], direction) / METRES_PER_NS**2
        returns = np.bincount(pulse[np.cumsum(new_packet) - 1], minlength=len(first))
        pulses = Pulses(
            gps_time=packets["time"][first],
            origin=origin[first],
            direction=direction[first],
            origin_range=np.full(len(first), np.nan),
            source_id=packets["source"][first],
            scanner_channel=packets["channel"][first],
            scan_angle=packets["scan_angle"][first],
            user_data=packets["user_data"][first],
            scanner_returns=returns,
        )
        segments = tuple(
            self._segments(self._descriptors[kind // 4], kind % 4, packets.take(rows), pulse[rows], start[rows])
            for kind, rows in groups_of(packets["descriptor"].astype(np.int16) * 4 + packets["channel"])
        )
        return WaveformBatch(pulses, tuple(map(without_padding, segments)), (), +skipped)

    def _segments(
        self, descriptor: _Descriptor, channel: int, packets: np.ndarray, pulse: np.ndarray, start: np.ndarray
    ) -> Segments:
        plain_size = descriptor.samples * descriptor.sample_bytes
        size = np.full(len(packets), plain_size, np.int64)
        if descriptor.compression:
            size = np.clip(packets["size"].astype(np.int64), 1, 4 * plain_size + 16)
        buffer, place = read_ranges(self.samples_path, self._base + packets["offset"], size)
        if descriptor.compression:
            try:
                samples = decode_wdz(buffer, place, size, descriptor.samples)
            except WdzError:
                raise DamagedFileError(self.samples_path, "is damaged: its packets do not decompress") from None
        else:
            samples = gather_values(buffer, place, descriptor.samples, f"<u{descriptor.sample_bytes}")
        length = np.full(len(packets), descriptor.samples, np.int64)
        return Segments(samples, length, pulse, start, descriptor.picoseconds / 1000, channel, 2**descriptor.bits - 1)


def _pulse_starts(packets: np.ndarray, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Packets belong to one pulse if they share its time, source and channel, and lie along one beam."""
    starts = run_starts(packets["time"], packets["source"], packets["channel"])
    joined = np.flatnonzero(~starts)
    apart = origin[joined] - origin[joined - 1]
    aside = np.linalg.norm(np.cross(apart, direction[joined]), axis=1) / METRES_PER_NS
    starts[joined] = aside > _SAME_BEAM + 0.002 * np.linalg.norm(apart, axis=1)
    return starts
