"""Reads waveform packets of LAS 1.3 to 1.5: inside the file, in a .wdp or in a .wdz."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import cached_slices, groups_of, run_starts
from ..crs import Crs
from ..errors import DamagedFileError, FileError
from ..files import find_side_file
from ..globe import Conversion
from .classes import is_marked_noise
from .cloud import Cloud, Points
from .las_samples import parse_descriptor, read_samples, require_readable, sample_strides
from .padding import without_padding
from .rejected_points import none_rejected, rejected_stretches
from .waveform_file import WaveformFile
from .waveforms import METRES_PER_NS, Pulses, Segments, WaveformBatch

PACKET_FORMATS = (4, 5, 9, 10)

_USUAL_SAMPLES = 256
_METRES_PER_DEGREE, _MOST_DEGREES_PER_PS, _PS_ALONG_A_BEAM = 111_200.0, 1e-7, 100_000.0
# Packets of one pulse lie on one line, to within this many metres.
_SAME_BEAM = 0.15
_TURNED = (
    "pulses have an x(t), y(t), z(t) that points down, away from an airborne scanner. It was turned round, since "
    "their echoes would else be mirrored; check them against the file's own points"
)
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
        ("rejected", "?"),
    ]
)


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
            record.record_id - 99: parse_descriptor(record.payload)
            for record in layout.records + layout.extended_records
            if record.user in ("LASF_Spec", "LAS_Spec") and 100 <= record.record_id <= 354 and len(record.payload) >= 10
        }
        self.samples_path, self._base = self._find_samples()

    def records(self, first: int, count: int) -> np.ndarray:
        chunk = self._cloud.read(first, count)
        self._check_packets(chunk.array)
        points = np.empty(len(chunk), _POINT)
        for rows in cached_slices(len(chunk)):
            self._copy_essentials(chunk[rows], points[rows])
        return points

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

    def _copy_essentials(self, chunk: Points, points: np.ndarray) -> None:
        stored = chunk.array
        points["time"], points["source"] = stored["gps_time"], stored["point_source_id"]
        points["offset"], points["size"] = stored["wavepacket_offset"], stored["wavepacket_size"]
        points["descriptor"], points["location"] = stored["wavepacket_index"], stored["return_point_wave_location"]
        points["user_data"] = stored["user_data"]
        points["channel"] = self._cloud.column(chunk, "scanner_channel", np.uint8)
        points["xyz"], points["scan_angle"] = self._cloud.xyz(chunk), self._cloud.scan_angles(chunk)
        points["rejected"] = np.asarray(chunk["withheld"], bool) | is_marked_noise(np.asarray(chunk["classification"]))
        for axis, name in enumerate(("x_t", "y_t", "z_t")):
            points["backwards"][:, axis] = stored[name]
        if self.crs.conversion:
            self._project(points, self.crs.conversion)

    def _project(self, points: np.ndarray, conversion: Conversion) -> None:
        stored = points["xyz"] / self._cloud.crs.to_metres
        backwards = points["backwards"].astype(float)
        # Some writers keep the vector in metres east and north, which no vector in degrees could be as long as.
        is_in_metres = np.abs(backwards[:, :2]).max(axis=1) > _MOST_DEGREES_PER_PS
        if not conversion.is_earth_centred:
            metres_per_degree = _METRES_PER_DEGREE * np.c_[np.cos(np.radians(stored[:, 1])), np.ones(len(stored))]
            backwards[is_in_metres, :2] /= metres_per_degree[is_in_metres]
        place, behind = (conversion.on_map(stored + time * backwards) for time in (0, _PS_ALONG_A_BEAM))
        to_metres = self.crs.to_metres * [1, 1, 0] + [0, 0, 1]
        points["xyz"] = place * to_metres
        points["backwards"] = (behind - place) / _PS_ALONG_A_BEAM * to_metres / self.crs.to_metres

    def _check_packets(self, stored: np.ndarray) -> None:
        room = self.samples_path.stat().st_size - self._base
        for index, rows in groups_of(stored["wavepacket_index"]):
            if index == 0:
                continue
            descriptor = require_readable(self.path, self._descriptors.get(index), index)
            size = stored["wavepacket_size"][rows].astype(np.int64)
            if not descriptor.compression:
                size = (sample_strides(self.path, descriptor, size) * descriptor.samples + 7) // 8
            if (stored["wavepacket_offset"][rows] + size.astype(float)).max() > room:
                raise DamagedFileError(self.samples_path, "is cut off: points refer to waveforms beyond its end")

    @cached_property
    def _looks_up(self) -> bool:
        """Whether the points that share a packet show that the scanner really stood below them."""
        points = self.first_records[self.first_records["backwards"][:, 2] < 0]
        points = points[np.argsort(points["offset"], kind="stable")]
        later = np.flatnonzero(~run_starts(points["offset"]) & (points["location"] > 0))
        with np.errstate(invalid="ignore", over="ignore"):
            climb = np.diff(points["xyz"][:, 2])[later - 1] * np.diff(points["location"])[later - 1]
        return bool(np.count_nonzero(climb > 0) > np.count_nonzero(climb < 0))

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
        packet = np.cumsum(run_starts(points["offset"][rows])) - 1
        is_wanted = np.bincount(packet, ~points["rejected"][rows]) > 0
        skipped["waveforms whose points are all withheld or classed as noise"] = int((~is_wanted).sum())
        point_rows = rows[is_wanted[packet]]
        new_packet = run_starts(points["offset"][point_rows])
        rows = point_rows[new_packet]
        packets = points.take(rows)
        # Some writers store a vector that is a few percent short; light's speed is known better than that.
        direction = backwards[rows] * (-METRES_PER_NS / speed[rows, None])
        # Others follow the standard's text and let it point away from the scanner, with either sign of the location.
        is_turned = direction[:, 2] > 0
        if is_turned.any() and self._looks_up:
            is_turned[:] = False
        direction[is_turned] *= -1
        location = np.where(is_turned, np.abs(packets["location"]), packets["location"])
        origin = packets["xyz"] - direction * (location[:, None] / 1000)
        new_pulse = _pulse_starts(packets, origin, direction)
        pulse, first = np.cumsum(new_pulse) - 1, np.flatnonzero(new_pulse)
        start = _time_along(origin, origin[first][pulse], direction)
        owner, is_rejected = pulse[np.cumsum(new_packet) - 1], points["rejected"][point_rows]
        rejected = none_rejected(len(first))
        if is_rejected.any():
            time = _time_along(points["xyz"][point_rows], origin[first][owner], direction[first][owner])
            rejected = rejected_stretches(len(first), owner, time, is_rejected)
        pulses = Pulses(
            gps_time=packets["time"][first],
            origin=origin[first],
            direction=direction[first],
            origin_range=np.full(len(first), np.nan),
            source_id=packets["source"][first],
            scanner_channel=packets["channel"][first],
            scan_angle=packets["scan_angle"][first],
            user_data=packets["user_data"][first],
            scanner_returns=np.bincount(owner[~is_rejected], minlength=len(first)),
            rejected=rejected,
        )
        segments = tuple(map(without_padding, self._segments(packets, pulse, start)))
        return WaveformBatch(pulses, segments, (), +skipped, +Counter({_TURNED: int(is_turned[first].sum())}))

    def _segments(self, packets: np.ndarray, pulse: np.ndarray, start: np.ndarray) -> Iterator[Segments]:
        for kind, of_kind in groups_of(packets["descriptor"].astype(np.int16) * 4 + packets["channel"]):
            descriptor = self._descriptors[kind // 4]
            for stride, of_stride in groups_of(sample_strides(self.path, descriptor, packets["size"][of_kind])):
                rows = of_kind[of_stride]
                place = self._base + packets["offset"][rows]
                yield Segments(
                    samples=read_samples(self.samples_path, descriptor, stride, place, packets["size"][rows]),
                    length=np.full(len(rows), descriptor.samples, np.int64),
                    pulse=pulse[rows],
                    start=start[rows],
                    spacing=descriptor.picoseconds / 1000,
                    channel=kind % 4,
                    full_scale=descriptor.full_scale,
                    gain=abs(descriptor.gain),
                    offset=descriptor.offset,
                )


def _time_along(xyz: np.ndarray, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", xyz - origin, direction) / METRES_PER_NS**2


def _pulse_starts(packets: np.ndarray, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Packets belong to one pulse if they share its time, source and channel, and lie along one beam."""
    starts = run_starts(packets["time"], packets["source"], packets["channel"])
    joined = np.flatnonzero(~starts)
    apart = origin[joined] - origin[joined - 1]
    aside = np.linalg.norm(np.cross(apart, direction[joined]), axis=1) / METRES_PER_NS
    starts[joined] = aside > _SAME_BEAM + 0.002 * np.linalg.norm(apart, axis=1)
    return starts
