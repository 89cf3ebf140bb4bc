"""Writes LAS and LAZ: new clouds, and copies of a cloud with attributes added."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np
from laspy.vlrs.known import ExtraBytesVlr
from laspy.vlrs.vlrlist import VLRList

from ..errors import FileError
from .attributes import ATTRIBUTES
from .cloud import Cloud, Points
from .crs import WKT_RECORD, Crs
from .files import check_output, staged
from .las_layout import PROJECTION_USER

SIMULATED = "Simulated scanner"
SOFTWARE = "FW Species"
# Records that describe where points lie in the source file would mislead in a copy.
_INDEX_USERS = ("copc", "LAStools")
_RESOLUTION = 0.001
SCAN_ANGLE_STEP = 0.006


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


def new_points(header: laspy.LasHeader, crs: Crs, xyz: np.ndarray) -> laspy.PackedPointRecord:
    """Points at `xyz`, in metres, with every other attribute 0."""
    points = laspy.PackedPointRecord.zeros(len(xyz), header.point_format)
    for axis, name in enumerate("XYZ"):
        steps = np.rint((xyz[:, axis] / crs.to_metres[axis] - header.offsets[axis]) / header.scales[axis])
        if not (np.abs(steps) < 2**31).all():
            raise OverflowError("points lie too far apart for one LAS file")
        points.array[name] = steps
    return points


@contextmanager
def write_cloud(path: Path, header: laspy.LasHeader) -> Iterator[laspy.LasWriter]:
    # laspy leaves its file open if the disk fills up, and Windows then cannot delete the draft.
    with staged(path) as draft, draft.open("wb+") as file:
        try:
            with laspy.LasWriter(file, header, do_compress=path.suffix.lower() == ".laz", closefd=False) as writer:
                yield writer
        except RuntimeError as error:
            # lazrs reports a full disk in a class of its own.
            if type(error).__name__ != "LazrsError":
                raise
            raise OSError(str(error)) from None


@contextmanager
def extend_cloud(
    cloud: Cloud, path: Path, added: Sequence[str], outdated: Sequence[str] = ()
) -> Iterator[Callable[[Points, Mapping[str, np.ndarray]], None]]:
    """Gives a function that writes a chunk of `cloud` with values for the `added` attributes.

    Attributes of those names in the source are replaced, and the `outdated` ones are left out.
    """
    header = _copy_header(cloud)
    dropped = [name for name in header.point_format.extra_dimension_names if name in (*added, *outdated)]
    if dropped:
        header.remove_extra_dims(dropped)
    _add_attributes(header, added)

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

    with write_cloud(path, header) as writer:
        yield write
        trailing = [
            laspy.VLR(record.user, record.record_id, record.description, record.payload)
            for record in cloud.layout.extended_records
            if record.user not in (*_INDEX_USERS, PROJECTION_USER)
        ]
        if trailing:
            writer.write_evlrs(VLRList(trailing))


def _copy_header(cloud: Cloud) -> laspy.LasHeader:
    header = copy.deepcopy(cloud.header)
    header.generating_software = SOFTWARE
    header.vlrs = [record for record in header.vlrs if record.user_id not in _INDEX_USERS]
    # Packets stay with the source; the points keep their offsets into it.
    header.global_encoding.waveform_data_packets_internal = False
    header.start_of_waveform_data_packet_record = 0
    replaced = cloud.crs.wkt != cloud.layout.crs.wkt and cloud.crs.wkt and not cloud.crs.geotiff
    if replaced or (header.version.minor == 4 and cloud.crs.is_known):
        header.version = laspy.header.Version(1, 4)
        _set_crs(header, cloud.crs)
    elif header.version.minor == 4:
        header.global_encoding.wkt = True
    elif header.version.minor == 0:
        header.version = laspy.header.Version(1, 1)
    _name_all_extra_bytes(header, cloud)
    return header


def _name_all_extra_bytes(header: laspy.LasHeader, cloud: Cloud) -> None:
    """Some writers spread the attributes over several records, of which laspy reads the first."""
    payloads = [
        record.payload for record in cloud.layout.records if (record.user, record.record_id) == ("LASF_Spec", 4)
    ]
    if len(payloads) > 1 and "ExtraBytes" in cloud.names:
        later = ExtraBytesVlr()
        later.parse_record_data(b"".join(payloads[1:]))
        described = later.type_of_extra_dims()
        if (
            sum(item.type.itemsize for item in described) * 8
            == header.point_format.dimension_by_name("ExtraBytes").num_bits
        ):
            header.remove_extra_dims(["ExtraBytes"])
            header.add_extra_dims(described)


def _set_crs(header: laspy.LasHeader, crs: Crs) -> None:
    header.vlrs = [record for record in header.vlrs if record.user_id not in (PROJECTION_USER, "liblas")]
    records = {WKT_RECORD: crs.full_wkt.encode() + b"\0"} if crs.wkt else crs.geotiff
    header.vlrs.extend(laspy.VLR(PROJECTION_USER, record, "", payload) for record, payload in records.items())
    # QGIS refuses point formats 6 to 10 without this flag, even if they have no CRS.
    header.global_encoding.wkt = bool(crs.wkt) or not crs.geotiff or header.point_format.id >= 6


def _add_attributes(header: laspy.LasHeader, names: Sequence[str]) -> None:
    if names:
        header.add_extra_dims([laspy.ExtraBytesParams(name, *ATTRIBUTES[name]) for name in names])


def _bytes_of(records: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(records).view(np.uint8).reshape(len(records), records.itemsize)
