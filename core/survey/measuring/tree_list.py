"""Decides what makes up each tree: an attribute of the first sensor's points, or crown polygons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import group_argmax
from ...errors import FileError
from ...features.settings import FeatureSettings, TreeSource
from ...formats.attributes import TREE_ID_NAMES
from ...notes import Notes
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from ..tree_clouds import CrownPolygons
from .tree_numbers import Extents

_WIDEST_TREE = 80.0


@dataclass(frozen=True)
class TreeList:
    """`key` is each tree's value of the attribute. `anchor` is a place in it, and `low` and `high` bound it.

    `polygon` is each tree's place among the crown polygons, or -1. They define the trees if `by_polygons`.
    """

    tree_id: np.ndarray
    key: np.ndarray
    anchor: np.ndarray
    low: np.ndarray
    high: np.ndarray
    polygon: np.ndarray
    by_polygons: bool


def id_attribute(survey: CloudSurvey, settings: FeatureSettings, crowns: CrownPolygons | None) -> str:
    """The attribute that numbers the trees in all the clouds; empty if the polygons must do that."""
    if settings.tree_source == TreeSource.POLYGONS:
        if not crowns:
            raise FileError(survey.path, "is to be cut by crown polygons, but none are given", "choose the crowns")
        return ""
    names = [settings.tree_attribute] if settings.tree_attribute else TREE_ID_NAMES
    name = next((name for name in names if any(cloud.find_name(name) for cloud in survey.clouds)), names[0])
    lacking = [cloud for cloud in survey.clouds if not cloud.find_name(name)]
    if not lacking:
        if survey.largest.header.point_format.dimension_by_name(survey.largest.find_name(name)).num_elements > 1:
            raise FileError(survey.path, f"has several values in {name}", "name the attribute that numbers its trees")
        return name
    if crowns and settings.tree_source == TreeSource.AUTOMATIC and not settings.tree_attribute:
        return ""
    others = ", ".join(lacking[0].header.point_format.extra_dimension_names) or "none"
    raise FileError(
        lacking[0].path,
        f"has no {name} (its extra attributes: {others})",
        "run Segment crowns on it first, give crown polygons, or name the attribute that numbers its trees",
    )


def list_trees(
    tiling: Tiling,
    extents: Extents | None,
    attribute: str,
    settings: FeatureSettings,
    crowns: CrownPolygons | None,
    notes: Notes,
) -> TreeList:
    path = tiling.survey.path
    if extents and not crowns:
        return _by_attribute(extents)
    if not crowns:
        raise FileError(path, "has no trees", "give crown polygons")
    boxes = np.empty((2, len(crowns.rings), 2))
    for place, rings in enumerate(crowns.rings):
        notes.check()
        corners = np.concatenate(rings) if rings else np.full((1, 2), np.nan)
        boxes[:, place] = corners.min(axis=0), corners.max(axis=0)
    if extents:
        trees = _by_attribute(extents)
        polygon = _polygons_by_id(trees, crowns, boxes, tiling)
        if polygon is not None:
            return replace(trees, polygon=polygon)
        if settings.tree_source == TreeSource.ATTRIBUTE:
            problem = f"has no crowns whose ids match the trees of {path.name}"
            raise FileError(crowns.name, problem, "choose the crowns that were written with this cloud")
        notes.warn(
            f"The crowns in {crowns.name} are not those of the cloud's {attribute}, which is not used.",
            code="crowns_unlike_cloud",
        )
    return _by_polygons(crowns, boxes, tiling, notes)


def note_trees(
    trees: TreeList, attribute: str, without_tree: int, crowns: CrownPolygons | None, notes: Notes
) -> np.ndarray:
    """Once it is known which numbers are trees. Gives their ids."""
    if trees.by_polygons:
        return trees.tree_id
    wide = np.count_nonzero((trees.high - trees.low).max(axis=1) > _WIDEST_TREE)
    if wide:
        notes.warn(
            f"{wide:,} trees are over {_WIDEST_TREE:g} m wide. Check that {attribute} is used for one tree each.",
            code="trees_too_wide",
        )
    count, shaped = len(trees.key), np.count_nonzero(trees.polygon >= 0)
    if not _are_whole(trees.key):
        notes.warn(
            f"{attribute} does not hold whole numbers, so tree_id numbers its values from the lowest up.",
            code="tree_ids_renumbered",
        )
    notes.say(f"{attribute} numbers {count:,} trees; {without_tree:,} points belong to none.")
    if crowns and shaped < count:
        notes.warn(
            f"{count - shaped:,} trees have no crown in {crowns.name} and are written without a shape.",
            code="trees_without_crown",
        )
    if crowns and shaped < len(crowns.rings):
        unused = len(crowns.rings) - shaped
        notes.warn(
            f"Skipped {unused:,} crowns that repeat an id, or do not lie over the tree with their id.",
            code="crowns_skipped",
        )
    return _ids_for(trees.key)


def _are_whole(keys: np.ndarray) -> bool:
    return not (np.any(keys % 1) or np.any(keys > 2**53))


def _ids_for(keys: np.ndarray) -> np.ndarray:
    return keys.astype(np.int64) if _are_whole(keys) else np.arange(1, len(keys) + 1, dtype=np.int64)


def _by_attribute(trees: Extents) -> TreeList:
    none = np.full(len(trees.id), -1)
    return TreeList(_ids_for(trees.id), trees.id, trees.top[:, :2], trees.low, trees.high, none, by_polygons=False)


def _polygons_by_id(trees: TreeList, crowns: CrownPolygons, boxes: np.ndarray, tiling: Tiling) -> np.ndarray | None:
    """Each tree's polygon; None unless the polygons with the trees' ids lie over those trees."""
    size, tops, (low, high) = len(trees.tree_id), trees.anchor, boxes
    if not size:
        return None if len(crowns.rings) else np.empty(0, np.int64)
    tree = np.minimum(np.searchsorted(trees.tree_id, crowns.ids), size - 1)
    over = (trees.tree_id[tree] == crowns.ids) & ((low <= tops[tree] + 0.5) & (tops[tree] <= high + 0.5)).all(axis=1)
    centres = (low + high) / 2
    within = ((centres >= tiling.low[:2]) & (centres <= tiling.high[:2])).all(axis=1) & tiling.covers(centres)
    if over.sum() < max(0.8 * within.sum(), 1):
        return None
    rows, polygon = np.flatnonzero(over), np.full(size, -1)
    largest = rows[group_argmax(tree[rows], (high - low)[rows].prod(axis=1))]
    polygon[tree[largest]] = largest
    return polygon


def _by_polygons(crowns: CrownPolygons, boxes: np.ndarray, tiling: Tiling, notes: Notes) -> TreeList:
    count, (low, high) = len(crowns.rings), boxes
    ids = np.where(np.abs(crowns.ids) < 2**53, crowns.ids, 0)
    numbered = len(np.unique(ids[(ids > 0) & (ids % 1 == 0)])) == count
    notes.say(
        f"Each of the {count:,} polygons in {crowns.name} is a tree"
        + ("." if numbered else "; having no distinct whole ids, they are numbered in their order.")
    )
    # Only what lies over the survey needs a job.
    low, high = np.maximum(low, tiling.low[:2] - 1), np.minimum(high, tiling.high[:2] + 1)
    anchor = np.where((low <= high).all(axis=1, keepdims=True), (low + high) / 2, np.nan)
    places = np.arange(count)
    return TreeList(ids.astype(np.int64) if numbered else places + 1, places, anchor, low, high, places, True)
