"""Writes LAS and LAZ: new clouds, and copies of a cloud with attributes added."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import laspy
import numpy as np
from laspy.vlrs.vlrlist import VLRList

from ..arrays import cached_slices
from ..crs import WKT_RECORD, Crs
from ..errors import FileError
from ..files import check_output, staged
from .attributes import ATTRIBUTES
from .cloud import CROWN_RULE_RECORD, FINDINGS_RECORD, Cloud, Points
from .extra_bytes import EXTRA_BYTES_RECORD, AttributeRanges
from .las_layout import CRS_AS_WKT, PACKETS_INSIDE, PROJECTION_USER, Record

SIMULATED = "Simulated scanner"
SOFTWARE = "FW Species"
# Records that describe where points lie in the source file would mislead in a copy.
_INDEX_USERS = ("copc", "LAStools")
_RESOLUTION = 0.001
SCAN_ANGLE_STEP = 0.006
_RECORD_TITLES = {CROWN_RULE_RECORD: "How the trees were made", FINDINGS_RECORD: "Grave findings"}


def check_cloud_output(path: Path) -> None:
    if path.suffix.lower() not in (".las", ".laz"):
        raise FileError(path, "is not a name for a point cloud", "end it in .las or .laz")
    check_output(path)


def new_header(
    point_format: int, crs: Crs, centre: np.ndarray, wavelength: int, attributes: Sequence[str] = ()
) -> laspy.LasHeader:
    """A LAS 1.4 header for points around `centre`, in metres. `wavelength` is in nm, and 0 if it is unknown."""
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.generating_software = SOFTWARE
    if wavelength:
        header.system_identifier = f"Scanner at {wavelength} nm"
    header.scales = np.full(3, _RESOLUTION)
    header.offsets = np.round(centre / crs.to_metres, -3)
    _add_attributes(header, attributes)
    _set_crs(header, crs)
    return header


def set_flag(header: laspy.LasHeader, bit: int, is_set: bool) -> None:
    """Of the global encoding. laspy 2.5 flips a bit that it is told to clear."""
    others = header.global_encoding.value & ~bit
    header.global_encoding.value = others | bit if is_set else others


def new_points(header: laspy.LasHeader, crs: Crs, xyz: np.ndarray) -> laspy.PackedPointRecord:
    """Points at `xyz`, in metres, with every other attribute 0."""
    points = laspy.PackedPointRecord.zeros(len(xyz), header.point_format)
    for axis, name in enumerate("XYZ"):
        steps = np.rint((xyz[:, axis] / crs.to_metres[axis] - header.offsets[axis]) / header.scales[axis])
        if not (np.abs(steps) < 2**31).all():
            raise OverflowError("points lie too far apart for one LAS file")
        points.array[name] = steps
    return points


class CloudWriter:
    """Keeps the record of extra attributes from laspy, which drops no-data values and states wrong ranges."""

    def __init__(
        self, file: BinaryIO, header: laspy.LasHeader, compress: bool, no_data: Mapping[str, np.ndarray]
    ) -> None:
        self._compress = compress
        header = copy.deepcopy(header)
        descriptors = b"".join(record.record_data_bytes() for record in header.vlrs.extract("ExtraBytesVlr"))
        self._ranges = AttributeRanges(descriptors, no_data)
        if descriptors:
            header.vlrs.append(laspy.VLR(*EXTRA_BYTES_RECORD, "Extra Bytes Record", descriptors))
        self._writer = laspy.LasWriter(file, header, do_compress=compress, closefd=False)

    def write_points(self, points: laspy.PackedPointRecord) -> None:
        # Only large parts keep all cores busy with compressing.
        for rows in [slice(None)] if self._compress else cached_slices(len(points)):
            self._ranges.add(points.array[rows])
            self._writer.write_points(points[rows])

    def finish(self, trailing: Sequence[Record]) -> None:
        if trailing:
            records = (laspy.VLR(one.user, one.record_id, one.description, one.payload) for one in trailing)
            self._writer.write_evlrs(VLRList(records))
        for record in self._writer.header.vlrs:
            if (record.user_id, record.record_id) == EXTRA_BYTES_RECORD:
                record.record_data = self._ranges.descriptors()
        self._writer.close()


@contextmanager
def write_cloud(
    path: Path,
    header: laspy.LasHeader,
    no_data: Mapping[str, np.ndarray] | None = None,
    trailing: Sequence[Record] = (),
) -> Iterator[CloudWriter]:
    """`no_data` holds the stored value that stands for none, by attribute. The `trailing` records follow the points."""
    # laspy leaves its file open if the disk fills up, and Windows then cannot delete the draft.
    with staged(path) as draft, draft.open("wb+") as file:
        try:
            writer = CloudWriter(file, header, path.suffix.lower() == ".laz", no_data or {})
            yield writer
            writer.finish(trailing)
        except RuntimeError as error:
            # lazrs reports a full disk in a class of its own.
            if type(error).__name__ != "LazrsError":
                raise
            raise OSError(str(error)) from None


@contextmanager
def extend_cloud(
    cloud: Cloud,
    path: Path,
    added: Sequence[str],
    outdated: Sequence[str] = (),
    records: Mapping[tuple[str, int], str] | None = None,
) -> Iterator[Callable[[Points, Mapping[str, np.ndarray]], None]]:
    """Gives a function that writes a chunk of `cloud` with values for the `added` attributes.

    Attributes of those names in the source are replaced, and the `outdated` ones are left out. The `records` are
    lines of text for the header. They replace the source's, and an empty one is left out.
    """
    header = _copy_header(cloud)
    dropped = [name for name in header.point_format.extra_dimension_names if name in (*added, *outdated)]
    if dropped:
        header.remove_extra_dims(dropped)
    _add_attributes(header, added)
    if records:
        others = [record for record in header.vlrs if (record.user_id, record.record_id) not in records]
        ours = [laspy.VLR(*key, _RECORD_TITLES[key], text.encode()) for key, text in records.items() if text]
        header.vlrs = [*others, *ours]

    def write(points: Points, values: Mapping[str, np.ndarray]) -> None:
        source, result = points.array, laspy.PackedPointRecord.zeros(len(points), header.point_format)
        if dropped:
            for name in set(source.dtype.names) - set(dropped):
                result.array[name] = source[name]
        else:
            _bytes_of(result.array)[:, : source.itemsize] = _bytes_of(source)
        for name in added:
            result.array[name] = values[name]
        writer.write_points(result)

    no_data = {name: value for name, value in cloud.stored_no_data.items() if name not in dropped}
    trailing = [
        record
        for record in cloud.layout.extended_records
        if record.user not in (*_INDEX_USERS, PROJECTION_USER) and (record.user, record.record_id) != EXTRA_BYTES_RECORD
    ]
    with write_cloud(path, header, no_data, trailing) as writer:
        yield write


def _copy_header(cloud: Cloud) -> laspy.LasHeader:
    header = copy.deepcopy(cloud.header)
    header.generating_software = SOFTWARE
    # laspy describes the extra attributes anew.
    header.vlrs = [
        record
        for record in header.vlrs
        if record.user_id not in _INDEX_USERS and (record.user_id, record.record_id) != EXTRA_BYTES_RECORD
    ]
    # Packets stay with the source; the points keep their offsets into it.
    set_flag(header, PACKETS_INSIDE, False)
    header.start_of_waveform_data_packet_record = 0
    replaced = cloud.crs.wkt != cloud.layout.crs.wkt and cloud.crs.wkt and not cloud.crs.geotiff
    if replaced or (header.version.minor == 4 and cloud.crs.is_known):
        header.version = laspy.header.Version(1, 4)
        _set_crs(header, cloud.crs)
    elif cloud.crs.geotiff and not cloud.crs.wkt and not cloud.crs.is_same_as(cloud.layout.crs):
        # A CRS that was given by its EPSG code alone.
        _set_crs(header, cloud.crs)
        header.version = max(header.version, laspy.header.Version(1, 1))
    elif header.version.minor == 4:
        set_flag(header, CRS_AS_WKT, True)
    elif header.version.minor == 0:
        header.version = laspy.header.Version(1, 1)
    return header


def _set_crs(header: laspy.LasHeader, crs: Crs) -> None:
    header.vlrs = [record for record in header.vlrs if record.user_id not in (PROJECTION_USER, "liblas")]
    records = {WKT_RECORD: crs.full_wkt.encode() + b"\0"} if crs.wkt else crs.geotiff
    header.vlrs.extend(laspy.VLR(PROJECTION_USER, record, "", payload) for record, payload in records.items())
    # QGIS refuses point formats 6 to 10 without this flag, even if they have no CRS.
    set_flag(header, CRS_AS_WKT, bool(crs.wkt) or not crs.geotiff or header.point_format.id >= 6)


def _add_attributes(header: laspy.LasHeader, names: Sequence[str]) -> None:
    if names:
        header.add_extra_dims([laspy.ExtraBytesParams(name, *ATTRIBUTES[name]) for name in names])


def _bytes_of(records: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(records).view(np.uint8).reshape(len(records), records.itemsize)
