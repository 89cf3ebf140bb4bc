"""Counts the points of one cloud, and finds what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ...arrays import group_argmax
from ...formats.classes import BUILDING, GROUND, NOISE, OF_CERTAIN_MEANING, is_in
from ...formats.cloud import Cloud, Points
from ...terrain.heights import is_normalised
from .contents import Contents, tally
from .problems import Problem

_SAMPLED_POINTS = 100_000
_STANDARD_ATTRIBUTES = ("intensity", "gps_time", "user_data", "red", "green", "blue", "nir")
# Below this share of the points, a fault changes no result.
_NOTICEABLE = 0.02
_SQUARE = 20.0


def count_points(cloud: Cloud, chunks: Iterable[Points], contents: Contents, is_planar: bool) -> list[Problem]:
    """Fills the `contents` of this file."""
    extras = list(cloud.header.point_format.extra_dimension_names)
    blank = {*extras, *cloud.names.intersection(_STANDARD_ATTRIBUTES)}
    named, samples, overcounted = sorted(blank), [], 0
    places: dict[int, list[float]] = {}
    for points in chunks:
        xyz, classes = cloud.xyz(points), cloud.column(points, "classification", np.int32)
        number, count = (cloud.column(points, name, np.int32) for name in ("return_number", "number_of_returns"))
        for axis, values, unit in zip("xyz", xyz.T, cloud.crs.to_metres):
            contents.widen(axis, np.array([values.min(), values.max()]) / unit)
        if is_planar:
            contents.coverage = contents.coverage.with_points(xyz[:, :2])
        tally(contents.classes, classes)
        unusual = np.flatnonzero(~is_in(classes, OF_CERTAIN_MEANING))
        codes, first = np.unique(classes[unusual], return_index=True)
        places |= dict(zip(codes.tolist(), xyz[unusual[first], :2].tolist()))
        tally(contents.returns, number)
        tally(contents.channels, cloud.column(points, "scanner_channel", np.int32))
        time, source = cloud.column(points, "gps_time", np.float64), cloud.column(points, "point_source_id", np.int32)
        contents.count_flight(source, time, cloud.scan_angles(points))
        contents.widen("intensity", points.array["intensity"])
        overcounted += np.count_nonzero(number > count)
        blank = {name for name in blank if not np.any(points.array[name])}
        chosen = _drawn(points, cloud.count // _SAMPLED_POINTS + 1)
        samples.append(np.c_[xyz[chosen], classes[chosen] == GROUND])
    sample = np.concatenate(samples)
    contents.clouds, contents.points, contents.shots = 1, cloud.count, contents.returns[1]
    contents.attributes.update(name for name in named if name not in blank)
    contents.blank_attributes.update(name for name in extras if name in blank)
    contents.landmarks = {f"class {code}": (contents.classes[code], x, y) for code, (x, y) in places.items()}
    if is_planar and len(sample):
        contents.landmarks["tallest"] = _tallest(sample[:, :3])
    contents.files_with_ground = int(contents.classes[GROUND] > 0)
    contents.normalised_files = int(len(sample) > 0 and is_normalised(sample[:, 2], sample[:, 3] > 0))
    return list(_problems(cloud, contents, sample[:, :3], overcounted))


def has_only_noise_and_buildings(contents: Contents) -> bool:
    return 0 < contents.points == sum(contents.classes[code] for code in (BUILDING, *NOISE))


def _tallest(xyz: np.ndarray) -> tuple[float, float, float]:
    """The largest span of heights within a square, and where it is. Fog, pylons and cliffs show there."""
    square = np.unique(np.floor(xyz[:, :2] / _SQUARE) @ [1, 1j], return_inverse=True)[1]
    highest, lowest = group_argmax(square, xyz[:, 2]), group_argmax(square, -xyz[:, 2])
    spans = xyz[highest, 2] - xyz[lowest, 2]
    x, y = xyz[highest[spans.argmax()], :2].tolist()
    return float(spans.max()), x, y


def _drawn(points: Points, one_in: int) -> np.ndarray:
    """Rows chosen by their position, so that a point and its copy are drawn together from anywhere in the file."""
    x, y, z = (points.array[name].astype(np.int64) for name in "XYZ")
    rows = np.flatnonzero((x * 73_856_093 ^ y * 19_349_663 ^ z * 83_492_791) // 1024 % one_in == 0)
    # A damaged file can have all its points in one place.
    return rows[: 4 * len(x) // one_in + 16]


def _problems(cloud: Cloud, contents: Contents, sample: np.ndarray, overcounted: int) -> Iterator[Problem]:
    found, stated = np.array([contents.spans[axis] for axis in "xyz"]), np.c_[cloud.header.mins, cloud.header.maxs]
    if not (np.abs(found - stated) <= 0.1 * np.ptp(found, axis=1, keepdims=True) + 1).all():
        yield Problem("states bounds in its header that are not those of its points", "other programs may misplace it")
    if len(sample) - len(np.unique(sample, axis=0)) > _NOTICEABLE * len(sample):
        yield Problem("holds points more than once", "its density is overstated, so export it without duplicates")
    if contents.returns[0] > _NOTICEABLE * cloud.count:
        yield Problem("lacks return numbers", "features of single, first and later returns will mean little")
    elif overcounted > _NOTICEABLE * cloud.count:
        yield Problem("has return numbers above its numbers of returns", "features of the kinds of return will be off")
