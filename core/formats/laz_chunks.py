"""Unpacks any stretch of a LAZ file. Its sizes are checked first: if lazrs cannot allocate, the process ends."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import DamagedFileError, FileError
from .las_layout import LasLayout

_CODING_USER, _CODING_RECORD = "laszip encoded", 22204
_UNCHUNKED, _CHUNKED, _LAYERED = 1, 2, 3
_FIRST_LAYERED_FORMAT = 6
_ITEMS_START = 34
# By item: the point, its colour, colour with infrared, and waveform packet. Each extra byte is a layer too.
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
_SHORTEST_CHUNK = 20
_MOST_CHUNKS = 5_000_000
# In parallel, whole chunks are unpacked at once, however few points they really hold.
_LARGEST_PARALLEL_CHUNK = 100_000_000


class LazChunks:
    """The compressed points of a file whose chunk table and chunks agree with its header and its size."""

    def __init__(self, path: Path, layout: LasLayout) -> None:
        self._path, self._layout = path, layout
        codings = (item for item in layout.records if (item.user, item.record_id) == (_CODING_USER, _CODING_RECORD))
        self._coding = next((record.payload for record in codings), b"")
        kind, items = self._checked_coding()
        self.count, self.is_seekable = layout.point_count, False
        if kind == _UNCHUNKED:
            return
        with path.open("rb") as file:
            chunks = self._checked_table(file)
            held = self._points_in_layers(file, chunks, items) if kind == _LAYERED else sum(n for n, _ in chunks)
        if held < min(layout.point_counts):
            problem = f"is damaged: its chunks hold fewer than the {layout.point_count:,} points in its header"
            raise DamagedFileError(path, problem)
        self.count = next(count for count in layout.point_counts if count <= held)
        self.is_seekable = max(count for count, _ in chunks) * layout.point_size <= _LARGEST_PARALLEL_CHUNK
        if self.is_seekable:
            points, self._bytes_before = np.cumsum([(0, 0), *chunks], axis=0, dtype=np.int64).T
            self._points_before = np.minimum(points, self.count)

    def read(self, file: BinaryIO, start: int, count: int) -> memoryview:
        """Only if it `is_seekable`. The chunks are unpacked in parallel."""
        first = int(np.searchsorted(self._points_before, start, side="right")) - 1
        chunks = slice(first, int(np.searchsorted(self._points_before, start + count)) + 1)
        # The last chunk is unpacked only as far as it is wanted.
        points = np.minimum(self._points_before[chunks], start + count)
        lengths, size = self._bytes_before[chunks], self._layout.point_size
        file.seek(self._layout.points_start + 8 + int(lengths[0]))
        packed, data = file.read(int(lengths[-1] - lengths[0])), bytearray(int(points[-1] - points[0]) * size)
        table = list(zip(np.diff(points).tolist(), np.diff(lengths).tolist()))
        self._lazrs().decompress_points_with_chunk_table(packed, self._coding, data, table)
        return memoryview(data)[(start - int(points[0])) * size :][: count * size]

    def decompressor(self, file: BinaryIO) -> Any:
        """For any file, from its first point on."""
        file.seek(self._layout.points_start)
        return self._lazrs().LasZipDecompressor(file, self._coding)

    def _lazrs(self) -> Any:
        try:
            import lazrs
        except ImportError:
            raise FileError(self._path, "is compressed", "install the Python package lazrs") from None
        return lazrs

    def _checked_coding(self) -> tuple[int, list[tuple[int, int]]]:
        """The kind of compression and each item's type and size, which must be those of the point format."""
        new_coding, point_format = self._lazrs().LazVlr.new_for_compression, self._layout.point_format
        extra_bytes = self._layout.point_size - new_coding(point_format, 0).item_size()
        kind, items = int.from_bytes(self._coding[:2], "little"), _items(self._coding)
        if (
            kind not in ((_LAYERED,) if point_format >= _FIRST_LAYERED_FORMAT else (_UNCHUNKED, _CHUNKED))
            or extra_bytes < 0
            or items != _items(bytes(new_coding(point_format, extra_bytes).record_data()))
        ):
            raise DamagedFileError(self._path, "is damaged: its compression record does not fit its points")
        return kind, items

    def _checked_table(self, file: BinaryIO) -> list[tuple[int, int]]:
        """The points and bytes of each chunk. Chunks of one size all state that size, the last one too."""
        start, size = self._layout.points_start, self._path.stat().st_size
        (table_start,) = _read(file, start, "<q")
        if table_start == -1:
            # A writer that cannot seek back puts the table's place at the end.
            (table_start,) = _read(file, size - 8, "<q")
        if not start + 8 < table_start <= size - 8:
            raise DamagedFileError(self._path, "is cut off or damaged: its table of chunks is missing")
        room = table_start - start - 8
        version, count = _read(file, table_start, "<II")
        damaged = DamagedFileError(self._path, "is cut off or damaged in its table of chunks")
        if version or not 0 < count <= min(room // _SHORTEST_CHUNK + 1, _MOST_CHUNKS):
            raise damaged
        # No arithmetic code begins with these bytes, and lazrs panics on them.
        if file.read(4) == b"\xff" * 4:
            raise damaged
        file.seek(start)
        lazrs = self._lazrs()
        chunks: list[tuple[int, int]] = lazrs.read_chunk_table(file, lazrs.LazVlr(self._coding))
        if sum(length for _, length in chunks) > room:
            raise damaged
        return chunks

    def _points_in_layers(self, file: BinaryIO, chunks: list[tuple[int, int]], items: list[tuple[int, int]]) -> int:
        """A layered chunk begins with one plain point, its number of points and the size of each layer."""
        head = f"<{self._layout.point_size}xI{sum(_LAYERS.get(kind, size) for kind, size in items)}I"
        position, held = self._layout.points_start + 8, 0
        for most, length in chunks:
            if most and length:
                count, *layers = _read(file, position, head)
                if struct.calcsize(head) + sum(layers) != length:
                    raise DamagedFileError(self._path, f"is damaged after {held:,} points")
                held += min(count, most)
            position += length
        return held


def _items(coding: bytes) -> list[tuple[int, int]]:
    count = int.from_bytes(coding[_ITEMS_START - 2 : _ITEMS_START], "little")
    listed = coding[_ITEMS_START : _ITEMS_START + 6 * count]
    return list(struct.iter_unpack("<HH2x", listed)) if len(listed) == 6 * count else []


def _read(file: BinaryIO, position: int, layout: str) -> tuple[int, ...]:
    size = struct.calcsize(layout)
    file.seek(position)
    return struct.unpack(layout, file.read(size).ljust(size, b"\0"))
