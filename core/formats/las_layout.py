"""Checks a LAS file's header against its size before laspy trusts it, and finds its records."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ..crs import Crs, crs_from_records
from ..errors import DamagedFileError, FileError
from ..files import read_start
from .extra_bytes import DESCRIPTOR_SIZE, EXTRA_BYTES_RECORD
from .gps_time import ADJUSTMENT

PROJECTION_USER = "LASF_Projection"
WAVEFORM_RECORD = 65535
# In a file of gigabytes, a damaged count or length can fit the file and still fill the memory.
MOST_RECORDS, MOST_RECORD_BYTES = 100_000, 100_000_000
# Bits of the global encoding.
STANDARD_TIME, PACKETS_INSIDE, CRS_AS_WKT, _OFFSET_TIME = 1, 2, 16, 64

_SHORTEST_HEADER, _LAS_14_HEADER, _LAS_15_HEADER = 227, 375, 393
# No real LAZ file packs this many points into a byte.
_MOST_POINTS_PER_BYTE = 200
# More zero bytes than any real points end in; an interrupted download leaves them.
_BLANK_END = 4096
_RECORD_HEAD = 54
_TO_ASCII = bytes(range(128)) + b"?" * 128


@dataclass(frozen=True)
class Record:
    user: str
    record_id: int
    description: str
    payload: bytes


@dataclass(frozen=True)
class LasLayout:
    """`point_counts` are those of the header's two counts that the file has room for, the likelier first.

    `time_shift` turns the stored times of LAS 1.5 into adjusted standard GPS time, in seconds.
    """

    version: tuple[int, int]
    point_format: int
    point_counts: tuple[int, ...]
    time_shift: float
    packets_inside: bool
    packets_start: int
    records: tuple[Record, ...]
    extended_records: tuple[Record, ...]
    points_start: int
    point_size: int
    compressed: bool

    @property
    def point_count(self) -> int:
        return self.point_counts[0]

    @property
    def extra_bytes(self) -> list[bytes]:
        """Each record that describes extra attributes, in the order of the attributes."""
        every = self.records + self.extended_records
        return [record.payload for record in every if (record.user, record.record_id) == EXTRA_BYTES_RECORD]

    @property
    def crs(self) -> Crs:
        every = self.records + self.extended_records
        return crs_from_records(
            {record.record_id: record.payload for record in every if record.user == PROJECTION_USER}
        )


def read_las_layout(path: Path) -> LasLayout:
    header = read_start(path, _LAS_15_HEADER)
    if header[:4] != b"LASF":
        raise FileError(path, "is not a LAS or LAZ point cloud", "choose a .las or .laz file")
    size = path.stat().st_size
    if size < _SHORTEST_HEADER:
        raise DamagedFileError(path, "is cut off inside its header")
    header = header.ljust(_LAS_15_HEADER, b"\0")
    version = header[24], header[25]
    header_size, points_start, record_count, format_byte, point_size, count = struct.unpack_from("<HIIBHI", header, 94)
    packets_start, extended_start, extended_count, long_count = struct.unpack_from("<QQIQ", header, 227)
    if not (1, 0) <= version <= (1, 5) or format_byte & 63 > 10:
        problem = f"is LAS {version[0]}.{version[1]} with point format {format_byte & 63}, which cannot be read"
        raise FileError(path, problem, "export it as LAS 1.4")
    if version < (1, 4):
        extended_count, long_count = 0, 0
    if points_start > size:
        raise DamagedFileError(path, "is cut off before its first point")
    shortest = _LAS_15_HEADER if version == (1, 5) else _SHORTEST_HEADER
    if not shortest <= header_size <= points_start <= MOST_RECORD_BYTES or not point_size:
        raise DamagedFileError(path, "has invalid sizes in its header")
    compressed = bool(format_byte & 192)
    room = (extended_start if extended_count and points_start <= extended_start < size else size) - points_start
    most = room * _MOST_POINTS_PER_BYTE if compressed else room // point_size
    # Only the chunks of the newer point formats say how many points they hold.
    counts = _point_counts(path, count, long_count, most, can_be_checked=not compressed or format_byte & 63 >= 6)
    with path.open("rb") as file:
        if not compressed and counts[0] * point_size >= _BLANK_END:
            file.seek(points_start + counts[0] * point_size - _BLANK_END)
            if file.read(_BLANK_END) == bytes(_BLANK_END):
                raise DamagedFileError(path, "is cut off: its last points are nothing but zeros")
        return LasLayout(
            version=version,
            point_format=format_byte & 63,
            point_counts=counts,
            time_shift=_time_shift(header) if version == (1, 5) else 0.0,
            packets_inside=bool(header[6] & PACKETS_INSIDE),
            packets_start=packets_start if version >= (1, 3) else 0,
            records=_read_records(path, file, "<2x16sHH32s", header_size, record_count, points_start),
            extended_records=_read_records(path, file, "<2x16sHQ32s", extended_start, extended_count, size),
            points_start=points_start,
            point_size=point_size,
            compressed=compressed,
        )


def header_for_laspy(path: Path, layout: LasLayout) -> bytes:
    """All before the points, as LAS 1.4 at most, and with "?" for each accented letter that laspy would fail on."""
    header = bytearray(read_start(path, layout.points_start))
    if layout.version == (1, 5):
        _reduce_to_las_14(header)
    position, _, count = struct.unpack_from("<HII", header, 94)
    texts = [(26, 64)]
    for _ in range(count):
        user, record_id, length = struct.unpack_from("<2x16sHH", header, position)
        texts += [(position + 2, 16), (position + 22, 32)]
        position += _RECORD_HEAD
        if (text_of(user), record_id) == EXTRA_BYTES_RECORD:
            for attribute in range(position, position + length - DESCRIPTOR_SIZE + 1, DESCRIPTOR_SIZE):
                name = header[attribute + 4 : attribute + 36]
                is_utf8 = name.decode("utf-8", "ignore").encode() == name
                texts += [(attribute + 160, 32), (attribute + 4, 0 if is_utf8 else 32)]
        position += length
    for start, size in texts:
        header[start : start + size] = header[start : start + size].translate(_TO_ASCII)
    return bytes(header)


def is_empty_tile(path: Path) -> bool:
    """Tilings often hold some, and the steps pass over them."""
    try:
        return not read_las_layout(path).point_count
    except FileError:
        return False


def text_of(field: bytes) -> str:
    return field.split(b"\0")[0].decode("ascii", "ignore").strip()


def _point_counts(path: Path, legacy: int, long: int, most: int, can_be_checked: bool) -> tuple[int, ...]:
    """Writers leave either count blank or stale. The standard prefers the legacy one, but no point is to be lost."""
    stated = [count for count in (legacy, long) if count] or [0]
    if can_be_checked or long >= 2**32:
        stated.sort(reverse=True)
    if min(stated) > most:
        raise DamagedFileError(path, f"is cut off: it is too short for the {stated[0]:,} points in its header")
    return tuple(count for count in stated if count <= most)


def _time_shift(header: bytes) -> float:
    (millions,) = struct.unpack_from("<H", header, 391)
    return millions * 1e6 - ADJUSTMENT if _has_offset_time(header) else 0.0


def _has_offset_time(header: bytes | bytearray) -> bool:
    """The flag is valid only with that of standard time, but an offset beside it shows what was meant."""
    return bool(header[6] & _OFFSET_TIME and (header[6] & STANDARD_TIME or any(header[391:393])))


def _reduce_to_las_14(header: bytearray) -> None:
    """Neither older laspy nor older QGIS knows LAS 1.5, which adds only a range and an offset of time."""
    size, points_start = struct.unpack_from("<HI", header, 94)
    if _has_offset_time(header):
        header[6] |= STANDARD_TIME
    header[6] &= ~_OFFSET_TIME
    header[25] = 4
    del header[_LAS_14_HEADER:size]
    struct.pack_into("<HI", header, 94, _LAS_14_HEADER, points_start - (size - _LAS_14_HEADER))


def _read_records(path: Path, file: BinaryIO, layout: str, position: int, count: int, end: int) -> tuple[Record, ...]:
    records = []
    head, held = struct.calcsize(layout), 0
    if count > MOST_RECORDS or (count and position + count * head > end):
        raise DamagedFileError(path, "is cut off or damaged: its header lists more records than it holds")
    for _ in range(count):
        file.seek(min(position, end))
        user, record_id, length, description = struct.unpack(layout, file.read(head).ljust(head, b"\0"))
        position += head + length
        # The samples can be gigabytes, and their stated length is often wrong.
        if record_id == WAVEFORM_RECORD:
            continue
        held += length
        if position > end or held > MOST_RECORD_BYTES:
            raise DamagedFileError(path, "is cut off or damaged inside a header record")
        records.append(Record(text_of(user), record_id, text_of(description), file.read(length)))
    return tuple(records)
