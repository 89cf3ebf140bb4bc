"""Reads the first sensor's clouds with heights and tree numbers, whichever program made them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import join_rows, run_starts, take_rows
from ..crowns.settings import SegmentationSettings
from ..errors import FileError
from ..features.crown_points import Returns
from ..formats.cloud import Cloud
from ..formats.cloud_writer import SOFTWARE
from ..monitor import Monitor
from ..notes import Notes
from ..terrain.heights import TerrainModel, is_height_above_ground
from .chunks import read_columns
from .heights import BUILDING, GROUND, is_marked_noise, load_with_heights
from .sensors import OpenSensor

# lidR writes the largest signed integer, or the smallest positive double, for a point without a tree.
_NO_TREE, _LEAST_ID = (2**31 - 1, 2**32 - 1), 1e-300
_TALLEST_TREE, _DEEPEST = 120.0, -5.0
_POINTS_TO_JUDGE = 100_000


@dataclass(frozen=True)
class Marks:
    """`id` is 0 for no tree. `plausible` is False for what the classes or the height rule out as part of one."""

    id: np.ndarray
    file: np.ndarray
    plausible: np.ndarray


def read_tree_points(
    sensor: OpenSensor,
    attribute: str,
    min_height: float | None,
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
) -> tuple[Returns, Marks]:
    parts, ruled_out = [], 0
    lowest = SegmentationSettings.min_height if min_height is None else min_height
    for file, (cloud, part) in enumerate(sensor.each_cloud(monitor)):
        name = cloud.find_name(attribute) or ""
        xyz, columns, ids, height, noise = _read(cloud, sensor.attributes(cloud), name, model, notes, part)
        classes, placed = columns["classification"], np.isfinite(height)
        may_be_tree = ~noise & (classes != GROUND) & (classes != BUILDING) & placed
        kept = plausible = may_be_tree & (height >= lowest)
        if name == "tree_id" and min_height is None:
            # Whoever wrote our own attribute has chosen the lowest height, and our segmentation the classes too.
            kept = placed if cloud.header.generating_software == SOFTWARE else may_be_tree & (height > _DEEPEST)
        ruled_out += np.count_nonzero(ids[~kept])
        marks = Marks(ids * kept, np.full(len(xyz), file, np.min_scalar_type(len(sensor.clouds))), plausible)
        parts.append((replace(sensor.returns_of(cloud, xyz, columns), height=height), marks))
    if ruled_out:
        notes.say(f"Skipped {ruled_out:,} points with a {attribute} that are ground, building, noise or too low.")
    if len(parts) == 1:
        return parts[0]
    points, marks = (join_rows(part) for part in zip(*parts))
    del parts
    if len(repeats := _repeats(points.xyz, marks)):
        notes.say(f"Skipped {len(repeats):,} points that an overlapping file also holds.")
        once = np.delete(np.arange(len(marks.id)), repeats)
        return take_rows(points, once), take_rows(marks, once)
    return points, marks


def _read(
    cloud: Cloud, wanted: tuple[str, ...], id_name: str, model: TerrainModel | None, notes: Notes, monitor: Monitor
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Coordinates, attributes, tree numbers, heights, and which points are noise."""
    if not model and (height_name := cloud.find_name("HeightAboveGround")):
        xyz, columns = read_columns(cloud, (*wanted, id_name, height_name), monitor)
        height = _in_metres(cloud, xyz, columns[height_name].astype(np.float32), notes)
        return xyz, columns, _tree_numbers(cloud, id_name, columns), height, is_marked_noise(columns)
    loaded = load_with_heights(cloud, (*wanted, id_name), model, notes, monitor)
    xyz, columns, height, noise = loaded.xyz, dict(loaded.columns), loaded.height, loaded.noise
    ids, marked = _tree_numbers(cloud, id_name, columns), is_marked_noise(columns)
    on_ground = ~noise & (height < 0.5)
    if (
        not model
        and not np.any(columns["classification"] == GROUND)
        and 2 * (ids[on_ground] > 0).sum() > on_ground.sum()
    ):
        z = xyz[:, 2]
        if z[~marked].min() > _DEEPEST and z[~marked].max() < _TALLEST_TREE:
            notes.warn(f"The lowest points of {cloud.path.name} belong to trees, so z itself is taken as the height.")
            height, noise = z.astype(np.float32), marked
        else:
            notes.warn(f"The lowest points of {cloud.path.name} belong to trees. If it lacks the ground, give a DTM.")
    return xyz, columns, ids, height, noise


def _in_metres(cloud: Cloud, xyz: np.ndarray, height: np.ndarray, notes: Notes) -> np.ndarray:
    """We write metres, and other programs the file's unit. Only the right one leaves a smooth ground."""
    unit, rows = np.float32(cloud.crs.to_metres[2]), np.flatnonzero(np.isfinite(height[:_POINTS_TO_JUDGE]))
    if unit == 1 or not len(rows) or is_height_above_ground(xyz[rows], height[rows]):
        return height
    if not is_height_above_ground(xyz[rows], unit * height[rows]):
        return height
    notes.say(f"HeightAboveGround of {cloud.path.name} is in the file's own unit, and is converted to metres.")
    return unit * height


def _tree_numbers(cloud: Cloud, name: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    if not name:
        return np.zeros(len(columns["classification"]))
    if columns[name].ndim > 1:
        raise FileError(cloud.path, f"has several values in {name}", "name the attribute that numbers its trees")
    ids = columns[name].astype(float)
    return np.where((ids > _LEAST_ID) & (ids < 1e300) & ~np.isin(ids, (*_NO_TREE, *cloud.no_data(name))), ids, 0)


def _repeats(xyz: np.ndarray, marks: Marks) -> np.ndarray:
    """The rows of points that an earlier file holds as well, in the same tree."""
    starts = np.flatnonzero(run_starts(marks.file))
    low, high, ends = np.minimum.reduceat(xyz, starts), np.maximum.reduceat(xyz, starts), np.r_[starts[1:], len(xyz)]
    shared = np.zeros(len(xyz), bool)
    for file, rows in enumerate(map(slice, starts, ends)):
        for other in np.flatnonzero(((low <= high[file]) & (high >= low[file])).all(axis=1)):
            if other != file:
                shared[rows] |= ((xyz[rows] >= low[other] - 1e-4) & (xyz[rows] <= high[other] + 1e-4)).all(axis=1)
    candidates = np.flatnonzero(shared)
    keys = np.c_[np.round(xyz[candidates], 4), marks.id[candidates]].T
    order = np.lexsort(keys)
    new, file_of = run_starts(*keys[:, order]), marks.file[candidates[order]]
    return candidates[order][file_of != file_of[new][np.cumsum(new) - 1]]
