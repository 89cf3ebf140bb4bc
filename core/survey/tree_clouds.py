"""Finds which points of the first sensor make up each tree: by an attribute, or by crown polygons."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import group_argmax, run_starts
from ..errors import FileError
from ..features.crown_points import Returns
from ..features.settings import FeatureSettings, TreeSource
from ..formats.attributes import TREE_ID_NAMES
from ..monitor import Monitor
from ..notes import Notes
from ..polygons import Rings, points_in_polygons
from ..terrain.grid import highest_in_groups
from ..terrain.heights import TerrainModel
from .sensors import OpenSensor
from .tree_points import Marks, read_tree_points

_WIDEST_TREE = 80.0
_GAP_IN_A_TREE = 5.0


@dataclass(frozen=True)
class CrownPolygons:
    """In the cloud's CRS, in metres. `ids` are NaN where a crown has none."""

    name: str
    rings: tuple[Rings, ...]
    ids: np.ndarray


@dataclass(frozen=True)
class TreeCloud:
    """`points[row]` are the trees' points, tree by tree; `tree` is a place in `tree_id`.

    `polygon` is each tree's place among the crown polygons, or -1. They define the trees if `by_polygons`.
    """

    points: Returns
    row: np.ndarray
    tree: np.ndarray
    tree_id: np.ndarray
    polygon: np.ndarray
    by_polygons: bool


def id_attribute(sensor: OpenSensor, settings: FeatureSettings, crowns: CrownPolygons | None) -> str:
    """The attribute that numbers the trees in all the clouds; empty if the polygons must do that."""
    if settings.tree_source == TreeSource.POLYGONS:
        if not crowns:
            raise FileError(sensor.path, "is to be cut by crown polygons, but none are given", "choose the crowns")
        return ""
    names = [settings.tree_attribute] if settings.tree_attribute else TREE_ID_NAMES
    name = next((name for name in names if any(cloud.find_name(name) for cloud in sensor.clouds)), names[0])
    lacking = [cloud for cloud in sensor.clouds if not cloud.find_name(name)]
    if not lacking:
        return name
    if crowns and settings.tree_source == TreeSource.AUTOMATIC and not settings.tree_attribute:
        return ""
    others = ", ".join(lacking[0].header.point_format.extra_dimension_names) or "none"
    raise FileError(
        lacking[0].path,
        f"has no {name} (its extra attributes: {others})",
        "run Segment crowns on it first, give crown polygons, or name the attribute that numbers its trees",
    )


def load_trees(
    sensor: OpenSensor,
    attribute: str,
    settings: FeatureSettings,
    crowns: CrownPolygons | None,
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
) -> TreeCloud:
    points, marks = read_tree_points(sensor, attribute, settings.min_height, model, notes, monitor)
    if attribute:
        trees = _by_attribute(sensor, attribute, points, marks, notes)
        if not crowns:
            return trees
        if (polygon := _polygons_by_id(trees, crowns, notes)) is not None:
            return replace(trees, polygon=polygon)
        if settings.tree_source == TreeSource.ATTRIBUTE:
            problem = f"has no crowns whose ids match the trees of {sensor.path.name}"
            raise FileError(crowns.name, problem, "choose the crowns that were written with this cloud")
        notes.warn(f"The crowns in {crowns.name} are not those of the cloud's {attribute}, which is not used.")
    if not crowns:
        raise FileError(sensor.path, "has no trees", "give crown polygons")
    return _by_polygons(sensor.path, points, marks, crowns, notes, monitor)


def _by_attribute(sensor: OpenSensor, attribute: str, points: Returns, marks: Marks, notes: Notes) -> TreeCloud:
    row = np.flatnonzero(marks.id)
    row = row[np.argsort(marks.id[row], kind="stable")]
    first = run_starts(marks.id[row])
    tree, ids = np.cumsum(first) - 1, marks.id[row[first]]
    if np.any(ids % 1) or np.any(ids > 2**53):
        notes.warn(f"{attribute} does not hold whole numbers, so tree_id numbers its values from the lowest up.")
        ids = np.arange(len(ids)) + 1
    notes.say(f"{attribute} numbers {len(ids):,} trees; {len(marks.id) - len(row):,} points belong to none.")
    if len(row):
        _check_extents(sensor, attribute, points.xyz[row, :2], first, marks.file[row], notes)
    return TreeCloud(points, row, tree, ids.astype(np.int64), np.full(len(ids), -1), by_polygons=False)


def _check_extents(
    sensor: OpenSensor, attribute: str, xy: np.ndarray, first: np.ndarray, file: np.ndarray, notes: Notes
) -> None:
    """A tree may lie in several files, but an id that returns elsewhere is another tree's."""
    pieces = np.flatnonzero(first | run_starts(file))
    low, high, continued = np.minimum.reduceat(xy, pieces), np.maximum.reduceat(xy, pieces), ~first[pieces][1:]
    gaps = np.maximum(low[1:] - high[:-1], low[:-1] - high[1:]).max(axis=1)[continued]
    if len(gaps) and np.mean(gaps > _GAP_IN_A_TREE) > 0.2:
        problem = f"has files that use the same {attribute} for different trees"
        raise FileError(sensor.path, problem, "number the trees across all files, or run each file alone")
    if wide := np.count_nonzero((high - low).max(axis=1) > _WIDEST_TREE):
        notes.warn(
            f"{wide:,} trees are over {_WIDEST_TREE:g} m wide. Check that {attribute} is used for one tree each."
        )


def _polygons_by_id(trees: TreeCloud, crowns: CrownPolygons, notes: Notes) -> np.ndarray | None:
    """Each tree's polygon; None unless the polygons with the trees' ids lie over those trees."""
    size, xyz = len(trees.tree_id), trees.points.xyz
    if not size:
        return None if crowns.rings else np.empty(0, int)
    tops = xyz[trees.row[highest_in_groups(trees.tree, xyz[trees.row, 2], size)], :2]
    low, high = np.array([_box(rings) for rings in crowns.rings]).reshape(-1, 2, 2).transpose(1, 0, 2)
    tree = np.minimum(np.searchsorted(trees.tree_id, crowns.ids), size - 1)
    over = (trees.tree_id[tree] == crowns.ids) & ((low <= tops[tree] + 0.5) & (tops[tree] <= high + 0.5)).all(axis=1)
    centres = (low + high) / 2
    within = ((centres >= xyz[:, :2].min(axis=0)) & (centres <= xyz[:, :2].max(axis=0))).all(axis=1)
    if over.sum() < max(0.8 * within.sum(), 1):
        return None
    rows, polygon = np.flatnonzero(over), np.full(size, -1)
    largest = rows[group_argmax(tree[rows], (high - low)[rows].prod(axis=1))]
    polygon[tree[largest]] = largest
    if missing := size - len(largest):
        notes.warn(f"{missing:,} trees have no crown in {crowns.name} and are written without a shape.")
    if unused := len(crowns.rings) - len(largest):
        notes.warn(f"Skipped {unused:,} crowns that repeat an id, or do not lie over the tree with their id.")
    return polygon


def _box(rings: Rings) -> np.ndarray:
    corners = np.concatenate(rings) if rings else np.full((1, 2), np.nan)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _by_polygons(
    path: Path, points: Returns, marks: Marks, crowns: CrownPolygons, notes: Notes, monitor: Monitor
) -> TreeCloud:
    rows, count = np.flatnonzero(marks.plausible), len(crowns.rings)
    tree, inside = points_in_polygons(crowns.rings, points.xyz[rows, 0], points.xyz[rows, 1], monitor.check)
    if len(rows) and count and not len(tree):
        raise FileError(crowns.name, f"has its crowns elsewhere than the trees of {path.name}", "check the CRS of both")
    ids = np.where(np.abs(crowns.ids) < 2**53, crowns.ids, 0)
    numbered = len(np.unique(ids[(ids > 0) & (ids % 1 == 0)])) == count
    notes.say(
        f"Each of the {count:,} polygons in {crowns.name} is a tree"
        + ("." if numbered else "; having no distinct whole ids, they are numbered in their order.")
    )
    if empty := count - np.count_nonzero(run_starts(tree)):
        notes.warn(f"{empty:,} crowns hold no tree points, so their features are empty.")
    tree_id = ids.astype(np.int64) if numbered else np.arange(count) + 1
    return TreeCloud(points, rows[inside], tree, tree_id, np.arange(count), by_polygons=True)
