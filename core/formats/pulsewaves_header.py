"""The header and pulse descriptors of a PulseWaves 0.3 file."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..crs import Crs, crs_from_records, require_scaling
from ..errors import DamagedFileError, FileError
from ..files import read_start
from .las_layout import MOST_RECORD_BYTES, text_of
from .lookup_tables import parse_lookup_table
from .waveforms import MOST_SAMPLES

SIGNATURE = b"PulseWavesPulse"
OUTGOING, RETURNING = 1, 2
MOST_SEGMENTS = 255

_HEADER_SIZE = 352
_RECORD = struct.Struct("<16sI4xq64x")
_SPECIFICATION_USER, _PROJECTION_USER = "PulseWaves_Spec", "PulseWaves_Proj"
_COMPRESSION_RECORD, _FIRST_SCANNER, _FIRST_DESCRIPTOR, _END_OF_RECORDS = 5, 100_000, 200_000, 0xFFFFFFFF
_FIRST_TABLE = 300_000
_NO_FIXED_SCANNER = 0x8FFFFFFF - 2**32


@dataclass(frozen=True)
class Sampling:
    kind: int
    channel: int
    start_bits: int
    start_scale: float
    start_offset: float
    segment_count_bits: int
    sample_count_bits: int
    segment_count: int
    sample_count: int
    sample_bits: int
    table_number: int
    spacing: float

    @property
    def is_readable(self) -> bool:
        return (
            self.start_bits in (0, 8, 16, 32)
            and {self.segment_count_bits, self.sample_count_bits} <= {0, 8, 16}
            and (self.sample_count_bits > 0 or self.sample_count <= MOST_SAMPLES)
            and (self.segment_count_bits > 0 or self.segment_count <= MOST_SEGMENTS)
            and self.sample_bits in (8, 16)
            and 0.05 <= self.spacing <= 20
            and abs(self.start_scale) + abs(self.start_offset) < 1e9
        )


@dataclass(frozen=True)
class PulseDescriptor:
    """`scanner_to_anchor` is in sampling units of `unit` ns, and NaN if the scanner's place is unknown."""

    scanner_to_anchor: float
    extra_bytes: int
    unit: float
    samplings: tuple[Sampling, ...]


@dataclass(frozen=True)
class PulseHeader:
    source_id: int
    pulses_start: int
    pulse_count: int
    pulse_size: int
    source_id_bytes: int
    time_scale: float
    time_offset: float
    scales: np.ndarray
    offsets: np.ndarray
    descriptors: dict[int, PulseDescriptor]
    crs: Crs
    wavelength: int
    """In nm; 0 unless all scanners state the same."""
    lookup_tables: dict[int, tuple[float, ...] | None]
    """By their number; None for one that cannot be read."""


def refuse_compressed(path: Path) -> FileError:
    return FileError(path, "is compressed PulseWaves, which cannot be read", "unpack it to .pls and .wvs with pulsezip")


def read_pulse_header(path: Path) -> PulseHeader:
    header = read_start(path, _HEADER_SIZE)
    if len(header) < _HEADER_SIZE:
        raise DamagedFileError(path, "is cut off inside its header")
    if tuple(header[172:174]) != (0, 3):
        raise FileError(
            path, f"is PulseWaves {header[172]}.{header[173]}, which cannot be read", "export it as version 0.3"
        )
    header_size, start, count, optional, size, record_count = struct.unpack_from("<Hqq4xII12xI", header, 174)
    file_size = path.stat().st_size
    has_room = _HEADER_SIZE <= start <= min(file_size, MOST_RECORD_BYTES)
    if not has_room or not 48 + 2 * (optional & 3) <= size < 2**16 or count < 0:
        raise DamagedFileError(path, "is cut off or damaged before its first pulse")
    with path.open("rb") as file:
        records = dict(_leading_records(path, file, header_size, record_count, start))
        if (_SPECIFICATION_USER, _COMPRESSION_RECORD) in records:
            raise refuse_compressed(path)
        if start + count * size > file_size:
            raise DamagedFileError(path, f"is cut off: it is too short for the {count:,} pulses in its header")
        records.update(_trailing_records(file, max(start + count * size, file_size - MOST_RECORD_BYTES), file_size))
    if not count:
        raise FileError(path, "holds no pulses", "choose another file")
    time_scale, time_offset, *scaling = struct.unpack_from("<2d16x6d", header, 224)
    if not all(abs(value) < 1e12 for value in (time_scale, time_offset)):
        raise DamagedFileError(path, "has an invalid time scale in its header")
    require_scaling(path, np.array(scaling[:3]), np.array(scaling[3:]))
    descriptors = {
        record_id - _FIRST_DESCRIPTOR: descriptor
        for (user, record_id), payload in records.items()
        if user == _SPECIFICATION_USER
        and 0 <= record_id - _FIRST_DESCRIPTOR < 256
        and (descriptor := _parse_descriptor(payload))
    }
    return PulseHeader(
        source_id=struct.unpack_from("<I", header, 20)[0],
        pulses_start=start,
        pulse_count=count,
        pulse_size=size,
        source_id_bytes=2 if optional & 1 else 4 if optional & 2 else 0,
        time_scale=time_scale,
        time_offset=time_offset,
        scales=np.array(scaling[:3]),
        offsets=np.array(scaling[3:]),
        descriptors=descriptors,
        crs=crs_from_records({key: payload for (user, key), payload in records.items() if user == _PROJECTION_USER}),
        wavelength=_wavelength(records),
        lookup_tables={
            record_id - _FIRST_TABLE: parse_lookup_table(payload)
            for (user, record_id), payload in records.items()
            if user == _SPECIFICATION_USER and 0 < record_id - _FIRST_TABLE < 256
        },
    )


def _wavelength(records: dict[tuple[str, int], bytes]) -> int:
    stated = {
        struct.unpack_from("<f", payload, 136)[0]
        for (user, record_id), payload in records.items()
        if user == _SPECIFICATION_USER and 0 <= record_id - _FIRST_SCANNER < 256 and len(payload) >= 140
    }
    return round(min(stated)) if len(stated) == 1 and 200 <= min(stated) < 9999 else 0


def _leading_records(
    path: Path, file: BinaryIO, position: int, count: int, end: int
) -> Iterator[tuple[tuple[str, int], bytes]]:
    for _ in range(count):
        file.seek(position)
        user, record_id, length = _RECORD.unpack(file.read(_RECORD.size).ljust(_RECORD.size, b"\0"))
        position += _RECORD.size + length
        if length < 0 or position > end:
            raise DamagedFileError(path, "is damaged inside a header record")
        yield (text_of(user), record_id), file.read(length)


def _trailing_records(file: BinaryIO, start: int, position: int) -> Iterator[tuple[tuple[str, int], bytes]]:
    # Their stated count is unreliable, so they are walked backwards until one does not fit.
    while position - _RECORD.size >= start:
        file.seek(position - _RECORD.size)
        user, record_id, length = _RECORD.unpack(file.read(_RECORD.size))
        position -= _RECORD.size + length
        if record_id == _END_OF_RECORDS or length <= 0 or position < start:
            return
        file.seek(position)
        yield (text_of(user), record_id), file.read(length)


def _parse_descriptor(payload: bytes) -> PulseDescriptor | None:
    """None for one that cannot be read, which matters only if a pulse uses it."""
    try:
        position, to_anchor, extra_bytes, count, unit = struct.unpack_from("<I4xiHHf", payload)
        samplings = []
        for _ in range(count):
            size, *values, compression = struct.unpack_from("<I4xBBxBffBBHIHHfI", payload, position)
            samplings.append(Sampling(*values))
            position += size
            if compression or size < 40 or not samplings[-1].is_readable:
                return None
    except struct.error:
        return None
    if not 0.001 <= unit <= 1000:
        return None
    return PulseDescriptor(np.nan if to_anchor == _NO_FIXED_SCANNER else to_anchor, extra_bytes, unit, tuple(samplings))
