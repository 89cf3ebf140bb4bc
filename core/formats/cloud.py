"""Reads LAS and LAZ point clouds in chunks."""

from __future__ import annotations

import io
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from laspy import ScaleAwarePointRecord as Points
from laspy.vlrs.known import ExtraBytesVlr

from ..crs import Crs, require_planar, require_scaling
from ..errors import DamagedFileError, FileError
from ..findings import Finding
from ..stored_findings import from_codes
from .attributes import plain_name
from .extra_bytes import declared_no_data
from .las_layout import header_for_laspy, read_las_layout
from .laz_chunks import LazChunks

CROWN_RULE_RECORD, FINDINGS_RECORD = ("FW Species", 1), ("FW Species", 2)
_FIRST_MINOR_VERSION = {0: 0, 1: 0, 2: 2, 3: 2, 4: 3, 5: 3}
_POINTS_CHECKED = 20_000
# So many points outside the header's bounds, nearly all alone in their square kilometre, are no survey and no noise.
_MOST_SCATTERED = 50
_MOST_BLANK = 3
# A quarter of all that a coordinate can hold.
_WIDEST_IN_STEPS = 2**30


class Cloud:
    """A checked point cloud file. `crs` replaces the one that the file states.

    LAS 1.5 looks like 1.4 from here on: its `header` says so, and its points come with adjusted standard GPS time.
    """

    def __init__(self, path: Path, crs: Crs | None = None) -> None:
        self.path = path
        self.layout = read_las_layout(path)
        self.crs = crs or self.layout.crs
        if not self.layout.point_count:
            raise FileError(path, "holds no points", "choose another file")
        with self._reading():
            self._compressed = LazChunks(path, self.layout) if self.layout.compressed else None
            self.header = laspy.LasHeader.read_from(io.BytesIO(header_for_laspy(path, self.layout)))
            self._name_all_extra_bytes()
            self._record = self.header.point_format.dtype()
            self.stored_no_data = declared_no_data(b"".join(self.layout.extra_bytes), self._record)
        self.count = self.header.point_count = self._compressed.count if self._compressed else self.layout.point_count
        self.is_seekable = not self._compressed or self._compressed.is_seekable
        self.names = frozenset(self.header.point_format.dimension_names)
        require_scaling(path, self.header.scales, self.header.offsets)
        if self._record.itemsize != self.layout.point_size:
            raise DamagedFileError(path, "is damaged: its attributes do not fit the size of its points")
        # Some writers use a point format that is newer than the version they state, which laspy will not copy.
        if self.header.version.minor < (minor := _FIRST_MINOR_VERSION.get(self.layout.point_format, 4)):
            self.header.version = laspy.header.Version(1, minor)

    @property
    def crown_rule(self) -> str:
        """How our segmentation made the cloud's trees; empty if the file does not say."""
        return self._text_of(CROWN_RULE_RECORD)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The grave ones of the run that gave it its heights and trees."""
        return from_codes([self._text_of(FINDINGS_RECORD)], self.path.name)

    def _text_of(self, key: tuple[str, int]) -> str:
        records = [record for record in self.header.vlrs if (record.user_id, record.record_id) == key]
        return bytes(records[0].record_data).decode("ascii", "replace") if records else ""

    def require_planar(self) -> None:
        require_planar(self.path, self.crs, self.xyz(self.read(0, 20_000)) / self.crs.to_metres)

    def read(self, start: int, count: int) -> Points:
        # Windows cannot replace or delete a file that is still open.
        with closing(self.chunks(count, start)) as chunks:
            return next(chunks)

    def chunks(self, size: int, start: int = 0) -> Generator[Points, None, None]:
        header = self.header
        with self._reading(), self.path.open("rb") as file:
            for data in self._stored(file, size, start):
                points = Points(np.frombuffer(data, self._record), header.point_format, header.scales, header.offsets)
                self._refuse_scattered(points.array[:: len(points) // _POINTS_CHECKED + 1])
                self._refuse_blank(points.array)
                if self.layout.time_shift and "gps_time" in self.names:
                    # A time of 0 stands for none.
                    time = points.array["gps_time"]
                    time[time != 0] += self.layout.time_shift
                yield points

    def xyz(self, points: Points) -> np.ndarray:
        """Coordinates in metres, one row per point."""
        xyz = np.empty((len(points), 3), order="F")
        for axis, name in enumerate("XYZ"):
            scaled = points.array[name] * self.header.scales[axis] + self.header.offsets[axis]
            xyz[:, axis] = scaled * self.crs.to_metres[axis]
        return xyz

    def scan_angles(self, points: Points) -> np.ndarray:
        """In degrees."""
        if "scan_angle" in self.names:
            return points.array["scan_angle"] * np.float32(0.006)
        return points.array["scan_angle_rank"].astype(np.float32)

    def column(self, points: Points, name: str, dtype: type) -> np.ndarray:
        """An attribute, or zeros if the point format lacks it."""
        return np.asarray(points[name], dtype) if name in self.names else np.zeros(len(points), dtype)

    def measured(self, points: Points, name: str, dtype: type = np.float32) -> np.ndarray:
        """An attribute in any spelling, scaled, and NaN where it holds its declared no-data value."""
        name = self.find_name(name) or name
        values: np.ndarray = np.asarray(points[name])
        if name in self.stored_no_data:
            values = np.where(points.array[name] == self.stored_no_data[name], np.nan, values)
        return values.astype(dtype)

    def find_name(self, wanted: str) -> str | None:
        """This file's spelling of an attribute, whatever its letter case, spaces and underscores."""
        if wanted in self.names:
            return wanted
        return next((name for name in sorted(self.names) if plain_name(name) == plain_name(wanted)), None)

    def no_data(self, name: str) -> list[float]:
        """The value that stands for none in an extra attribute, scaled like the others, if the file declares one."""
        if name not in self.stored_no_data:
            return []
        blank = Points.zeros(1, header=self.header)
        blank.array[name] = self.stored_no_data[name]
        return [float(np.asarray(blank[name]).flat[0])]

    def _name_all_extra_bytes(self) -> None:
        """laspy reads one record before the points, but some writers use several, or put theirs after the points."""
        point_format = self.header.point_format
        if "ExtraBytes" not in point_format.extra_dimension_names:
            return
        further = ExtraBytesVlr()
        try:
            further.parse_record_data(b"".join(self.layout.extra_bytes))
            described = further.type_of_extra_dims()
        except (ValueError, laspy.LaspyException):
            return
        named = set(point_format.dimension_names)
        unnamed = list({item.name: item for item in described if item.name not in named}.values())
        if 8 * sum(item.type.itemsize for item in unnamed) == point_format.dimension_by_name("ExtraBytes").num_bits:
            self.header.remove_extra_dims(["ExtraBytes"])
            self.header.add_extra_dims(unnamed)

    def _stored(self, file: io.BufferedReader, size: int, start: int) -> Iterator[bytearray | memoryview]:
        packed, width = self._compressed, self._record.itemsize
        decompressor: Any = packed.decompressor(file) if packed and not packed.is_seekable else None
        for skipped in range(0, start, _POINTS_CHECKED) if decompressor else ():
            decompressor.decompress_many(bytearray(min(_POINTS_CHECKED, start - skipped) * width))
        for first in range(start, self.count, size):
            count = min(size, self.count - first)
            if packed and packed.is_seekable:
                yield packed.read(file, first, count)
                continue
            data = bytearray(count * width)
            if decompressor:
                decompressor.decompress_many(data)
            else:
                file.seek(self.layout.points_start + first * width)
                read = file.readinto(data)
                if read < len(data):
                    raise DamagedFileError(self.path, f"is cut off after {first + read // width:,} points")
            yield data

    def _refuse_scattered(self, stored: np.ndarray) -> None:
        """LAS has no checksum, but bytes that are damaged or out of step give points all over the globe."""
        header = self.header
        x, y = (stored[name] * header.scales[axis] + header.offsets[axis] for axis, name in enumerate("XY"))
        outside = ~((x >= header.x_min) & (x <= header.x_max) & (y >= header.y_min) & (y <= header.y_max))
        if np.count_nonzero(outside) > _MOST_SCATTERED:
            squares = np.unique(x[outside] // 1000 + 1j * (y[outside] // 1000))
            spread = max(np.ptp(stored[name].astype(float)) for name in "XY")
            alone = len(squares) > max(_MOST_SCATTERED, 0.8 * np.count_nonzero(outside))
            if alone or (spread > _WIDEST_IN_STEPS and len(squares) > 1 and not outside.all()):
                raise DamagedFileError(self.path, "is damaged: its points are scattered far beyond its bounds")

    def _refuse_blank(self, stored: np.ndarray) -> None:
        """A copy that was interrupted can leave a stretch of zeros."""
        header, rows = self.header, np.flatnonzero(stored["X"] == 0)
        within = ((header.mins <= header.offsets) & (header.offsets <= header.maxs)).all()
        if len(rows) > _MOST_BLANK and not within:
            blank = ~stored[rows].view(np.uint8).reshape(len(rows), -1).any(axis=1)
            if np.count_nonzero(blank) > _MOST_BLANK:
                raise DamagedFileError(self.path, "is damaged: a stretch of its points is nothing but zeros")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (FileError, GeneratorExit, KeyboardInterrupt, MemoryError, SystemExit):
            raise
        # laspy and lazrs raise many types on damaged data, and a Rust panic is not even an Exception.
        except BaseException as error:
            raise DamagedFileError(self.path, f"is cut off or damaged ({error})") from None
