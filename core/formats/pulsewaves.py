"""Reads the pulses and samples of a PulseWaves pair (.pls and .wvs)."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import groups_of, join_rows, take_rows
from ..crs import Crs
from ..errors import DamagedFileError, FileError
from ..files import find_side_file, read_start
from ..globe import Conversion
from .byte_ranges import gather_values, read_ranges
from .gps_time import ADJUSTMENT, SECONDS_PER_WEEK, is_full_time
from .padding import without_padding
from .pulsewaves_header import (
    MOST_SEGMENTS,
    OUTGOING,
    RETURNING,
    PulseDescriptor,
    Sampling,
    read_pulse_header,
    refuse_compressed,
)
from .rejected_points import none_rejected
from .waveform_file import WaveformFile
from .waveforms import MOST_SAMPLES, Pulses, Segments, WaveformBatch

_WAVES_HEADER_SIZE = 60
# An airborne scanner is never nearer than this, in metres; converters put the anchor at the first sample.
_SHORTEST_RANGE = 5.0
# Sampling units by which writers misstate a pulse's first and last sample.
_STATED_END_SLACK = 4
_LOST_TABLE = (
    "pulses refer to a lookup table that is missing or cannot be read, so their strong echoes may come out too weak; "
    "export the file again with its tables"
)


class PulseWaves(WaveformFile):
    records_are_pulses = True

    def __init__(self, path: Path, crs: Crs | None = None) -> None:
        self._header = header = read_pulse_header(path)
        self.path, self.crs, self.count = path, crs or header.crs, header.pulse_count
        waves = find_side_file(path, ".wvs")
        if not waves:
            problem = f"keeps its waveforms in {path.with_suffix('.wvs').name}, which is missing"
            raise FileError(path, problem, "put that file in the same folder")
        self.samples_path, self._waves_size = waves, waves.stat().st_size
        start = read_start(waves, _WAVES_HEADER_SIZE)
        if len(start) < _WAVES_HEADER_SIZE or not start.startswith(b"PulseWavesWaves"):
            raise DamagedFileError(waves, "is cut off or is not a PulseWaves waves file")
        if any(start[16:20]):
            raise refuse_compressed(waves)
        fields = {
            "ticks": ("<i8", 0),
            "offset": ("<i8", 8),
            "anchor": ("(3,)<i4", 16),
            "target": ("(3,)<i4", 28),
            "first": ("<i2", 40),
            "last": ("<i2", 42),
            "descriptor": ("u1", 44),
        }
        if header.source_id_bytes:
            fields["source"] = (f"<u{header.source_id_bytes}", 48)
        formats, offsets = zip(*fields.values())
        self._record = np.dtype(
            {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": header.pulse_size}
        )
        self._with_more = np.dtype([*zip(fields, formats), ("time", "f8"), ("xyz", "f8", 3), ("limit", "i8")])
        # No field says how time is counted. LAS cannot state full GPS time, so that is adjusted here.
        self._time_offset = header.time_offset
        latest = max(abs(self.records(row, 1)["time"][0]) for row in (self.count - 1, 0))
        self.standard_gps_time = bool(latest > SECONDS_PER_WEEK)
        if is_full_time(latest):
            self._time_offset -= ADJUSTMENT

    def records(self, first: int, count: int) -> np.ndarray:
        """`xyz` is the place of the first sample, and `limit` the position that a pulse's data cannot pass."""
        header = self._header
        records: np.ndarray = np.empty(count, self._with_more)
        with_next = min(count + 1, self.count - first)
        stored = np.fromfile(self.path, self._record, with_next, offset=header.pulses_start + first * header.pulse_size)
        if len(stored) < count:
            raise DamagedFileError(self.path, f"is cut off after {first + len(stored):,} pulses")
        for name in self._record.names or ():
            records[name] = stored[name][:count]
        if records["offset"].max() > self._waves_size or records["offset"].min() < 0:
            raise self._cut_off()
        positions = np.unique(np.r_[stored["offset"], self._waves_size])
        following = np.searchsorted(positions, records["offset"], side="right")
        records["limit"] = positions[np.minimum(following, len(positions) - 1)]
        records["time"] = records["ticks"] * header.time_scale + self._time_offset
        anchor, per_unit = self._beams(records)
        records["xyz"] = anchor + records["first"][:, None] * per_unit
        return records

    def samples_per_record(self) -> float:
        return min(self._waves_size / self.count, 4096)

    def _cut_off(self) -> FileError:
        return DamagedFileError(self.samples_path, "is cut off: pulses refer to waveforms beyond its end")

    def _beams(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pulse's anchor, and its step in one sampling unit."""
        header, to_metres = self._header, self.crs.to_metres
        if self.crs.conversion:
            return self._projected_beams(records, self.crs.conversion)
        per_unit = (records["target"].astype(float) - records["anchor"]) * header.scales * to_metres / 1000
        return (records["anchor"] * header.scales + header.offsets) * to_metres, per_unit

    def _projected_beams(self, records: np.ndarray, conversion: Conversion) -> tuple[np.ndarray, np.ndarray]:
        """A beam bends a little on a map, so it is made to fit where its samples are."""
        header, to_metres = self._header, self.crs.to_metres * [1, 1, 0] + [0, 0, 1]
        anchor = records["anchor"] * header.scales + header.offsets
        per_unit = (records["target"].astype(float) - records["anchor"]) * header.scales / 1000
        first = records["first"][:, None].astype(float)
        near, far = (conversion.on_map(anchor + units * per_unit) * to_metres for units in (first, first + 100))
        step = (far - near) / 100
        return near - first * step, step

    def batch(self, records: np.ndarray) -> WaveformBatch:
        header, count, (anchor, per_unit) = self._header, len(records), self._beams(records)
        unit, to_anchor = np.empty(count), np.empty(count)
        found: dict[tuple[int, tuple[Any, ...]], list[Segments]] = defaultdict(list)
        skipped, remarks = Counter[str](), Counter[str]()
        for index, rows in groups_of(records["descriptor"]):
            if index not in header.descriptors:
                problem = f"has no valid description of its pulse type {index} (missing, or with impossible sizes)"
                raise DamagedFileError(self.path, problem)
            descriptor = header.descriptors[index]
            unit[rows], to_anchor[rows] = descriptor.unit, descriptor.scanner_to_anchor
            for kind, segments in self._walk(descriptor, records.take(rows), rows, skipped):
                found[kind, segments.kind].append(segments)
            if any(self._lookup_table(sampling) is None for sampling in descriptor.samplings):
                remarks[_LOST_TABLE] += len(rows)
        step = np.linalg.norm(per_unit, axis=1)
        origin_range = to_anchor * step
        origin_range[(to_anchor + records["first"]) * step < _SHORTEST_RANGE] = np.nan
        source = records["source"] if header.source_id_bytes else np.full(count, header.source_id)
        pulses = Pulses(
            gps_time=records["time"].copy(),
            origin=anchor,
            direction=per_unit / unit[:, None],
            origin_range=origin_range,
            source_id=source.astype(np.uint16),
            scanner_channel=np.zeros(count, np.uint8),
            scan_angle=np.degrees(np.arctan2(np.hypot(per_unit[:, 0], per_unit[:, 1]), -per_unit[:, 2])),
            user_data=np.zeros(count, np.uint8),
            scanner_returns=np.zeros(count, np.int64),
            rejected=none_rejected(count),
        )
        returning, outgoing = (
            tuple(without_padding(join_rows(parts)) for key, parts in found.items() if key[0] == kind)
            for kind in (RETURNING, OUTGOING)
        )
        scrambled = _scrambled_pulses(outgoing, count)
        if scrambled.any():
            skipped["pulses whose 8-bit samples are declared as 16-bit"] = int(scrambled.sum())
            returning, outgoing = (_without(scrambled, groups) for groups in (returning, outgoing))
        return WaveformBatch(pulses, returning, outgoing, +skipped, remarks)

    def _lookup_table(self, sampling: Sampling) -> tuple[float, ...] | None:
        return self._header.lookup_tables.get(sampling.table_number) if sampling.table_number else ()

    def _walk(
        self,
        descriptor: PulseDescriptor,
        records: np.ndarray,
        pulse: np.ndarray,
        skipped: Counter[str],
    ) -> Iterator[tuple[int, Segments]]:
        """Steps through the data of all these pulses together, one segment at a time."""
        size = np.minimum(records["limit"] - records["offset"], _largest_size(descriptor))
        buffer, place = read_ranges(self.samples_path, records["offset"], size)
        cursor, end = place + descriptor.extra_bytes, place + size
        at_file_end = records["offset"] + size == self._waves_size
        buffer = np.concatenate([buffer, np.zeros(8, np.uint8)])

        def read_number(rows: np.ndarray, code: str, bits: int, fixed: int) -> np.ndarray:
            if not bits:
                return np.full(len(rows), fixed, np.int64)
            values = gather_values(buffer, np.minimum(cursor[rows], end[rows]), 1, f"<{code}{bits // 8}")[:, 0]
            cursor[rows] += bits // 8
            return values.astype(np.int64)

        for sampling in descriptor.samplings:
            rows = np.arange(len(records))
            counts = read_number(rows, "u", sampling.segment_count_bits, sampling.segment_count)
            if counts.max() > MOST_SEGMENTS:
                raise DamagedFileError(self.samples_path, f"is damaged: it gives a pulse {counts.max():,} segments")
            segment = 0
            while len(rows := rows[counts[rows] > segment]):
                exhausted = cursor[rows] >= end[rows]
                start = read_number(rows, "i", sampling.start_bits, 0) * sampling.start_scale + sampling.start_offset
                length = read_number(rows, "u", sampling.sample_count_bits, sampling.sample_count)
                first_sample = cursor[rows]
                cursor[rows] += length * (sampling.sample_bits // 8)
                whole = (cursor[rows] <= end[rows]) & (length <= MOST_SAMPLES)
                # One common writer declares three segments and stores two, so ending there is no damage.
                if (~whole & at_file_end[rows] & ~(exhausted & (segment >= 2))).any():
                    raise self._cut_off()
                if sampling.kind == RETURNING and segment >= 2:
                    whole &= _within_stated_ends(start, records.take(rows))
                skipped["segments that are declared but not stored"] += int((~whole).sum())
                kept = whole & (length > 0)
                for segments in _cut_segments(
                    buffer, sampling, first_sample[kept], length[kept], pulse[rows[kept]], start[kept] * descriptor.unit
                ):
                    yield sampling.kind, replace(segments, lookup_table=self._lookup_table(sampling) or ())
                rows, segment = rows[whole], segment + 1


def _scrambled_pulses(outgoing: tuple[Segments, ...], count: int) -> np.ndarray:
    """Pulses with a 16-bit outgoing wave whose low and high bytes each trace the same pulse."""
    scrambled = np.zeros(count, bool)
    for segments in outgoing:
        if segments.full_scale > 255:
            low, high = (segments.samples & 255).astype(float), (segments.samples >> 8).astype(float)
            # Read as bytes, each low one then lies midway between the high ones on either side.
            on_pulse = high[:, 1:] > 0.1 * high.max(axis=1, keepdims=True)
            off_middle = np.abs(low[:, 1:] - (high[:, 1:] + high[:, :-1]) / 2)[on_pulse].sum()
            scrambled[segments.pulse] = off_middle < 0.5 * np.abs(low - high)[:, 1:][on_pulse].sum()
    return scrambled


def _without(unwanted: np.ndarray, groups: tuple[Segments, ...]) -> tuple[Segments, ...]:
    kept = (take_rows(segments, ~unwanted[segments.pulse]) for segments in groups)
    return tuple(segments for segments in kept if len(segments.pulse))


def _within_stated_ends(start: np.ndarray, records: np.ndarray) -> np.ndarray:
    # The stated ends are 16-bit and wrap at long ranges, so only differences are compared.
    after_first = (start - records["first"] + _STATED_END_SLACK) % 2**16
    return after_first <= (records["last"].astype(np.int64) - records["first"]) % 2**16 + 2 * _STATED_END_SLACK


def _largest_size(descriptor: PulseDescriptor) -> int:
    """A bound on one pulse's bytes, for files whose pulses are not in the order of their waves."""
    size = descriptor.extra_bytes
    for sampling in descriptor.samplings:
        segments = 16 if sampling.segment_count_bits else sampling.segment_count
        samples = min(2**sampling.sample_count_bits, 4096) if sampling.sample_count_bits else sampling.sample_count
        size += 2 + segments * (6 + samples * sampling.sample_bits // 8)
    return size


def _cut_segments(
    buffer: np.ndarray, sampling: Sampling, place: np.ndarray, length: np.ndarray, pulse: np.ndarray, start: np.ndarray
) -> Iterator[Segments]:
    # Lengths are rounded up so that a file with hundreds of them still makes few, large arrays.
    for width, rows in groups_of(-(-length // 20) * 20):
        samples = gather_values(buffer, place[rows], width, f"<u{sampling.sample_bits // 8}")
        samples[np.arange(width) >= length[rows, None]] = 0
        yield Segments(
            samples,
            length[rows],
            pulse[rows],
            start[rows],
            sampling.spacing,
            sampling.channel,
            2**sampling.sample_bits - 1,
        )
