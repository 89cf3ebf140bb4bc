"""Reads LAS and LAZ point clouds in chunks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np
from laspy import ScaleAwarePointRecord as Points

from ..errors import DamagedFileError, FileError
from .attributes import plain_name
from .crs import Crs, require_planar
from .las_layout import read_las_layout


class Cloud:
    """A checked point cloud file. `crs` replaces the one that the file states."""

    def __init__(self, path: Path, crs: Crs | None = None) -> None:
        self.path = path
        self.layout = read_las_layout(path)
        self.crs = crs or self.layout.crs
        self.count = self.layout.point_count
        with self._reader() as reader:
            self.header = reader.header
        self.names = frozenset(self.header.point_format.dimension_names)
        scaling = np.r_[self.header.scales, self.header.offsets]
        if not (np.abs(scaling) < 1e12).all() or not self.header.scales.all():
            raise DamagedFileError(path, "has invalid coordinate scales in its header")
        if not self.count:
            raise FileError(path, "holds no points", "choose another file")

    def require_planar(self) -> None:
        require_planar(self.path, self.crs, self.xyz(next(self.chunks(20_000))) / self.crs.to_metres)

    def chunks(self, size: int) -> Iterator[Points]:
        with self._reader() as reader:
            for start in range(0, self.count, size):
                points = reader.read_points(size)
                if len(points) < min(size, self.count - start):
                    raise DamagedFileError(self.path, f"is cut off after {start + len(points):,} points")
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

    def find_name(self, wanted: str) -> str | None:
        """This file's spelling of an attribute, whatever its letter case, spaces and underscores."""
        if wanted in self.names:
            return wanted
        return next((name for name in sorted(self.names) if plain_name(name) == plain_name(wanted)), None)

    def no_data(self, name: str) -> list[float]:
        """The value that stands for none in an extra attribute, if the file declares one."""
        described = (item for record in self.header.vlrs.get("ExtraBytesVlr") for item in record.extra_bytes_structs)
        declared = (item.no_data for item in described if item.format_name() == name and item.data_type)
        return [float(values[0]) for values in declared if values is not None]

    @contextmanager
    def _reader(self) -> Iterator[laspy.LasReader]:
        try:
            with laspy.open(self.path, read_evlrs=False) as reader:
                yield reader
        except (FileError, GeneratorExit, KeyboardInterrupt, SystemExit):
            raise
        # laspy and lazrs raise many types on damaged data, and a Rust panic is not even an Exception.
        except BaseException as error:
            if self.path.suffix.lower() == ".laz" and not laspy.LazBackend.detect_available():
                raise FileError(self.path, "is compressed", "install the Python package lazrs") from None
            raise DamagedFileError(self.path, f"is cut off or damaged ({error})") from None
