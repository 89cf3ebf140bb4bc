"""The stage that takes trees as they are given, by any program: as numbers on the points, or as crown polygons."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import take_rows
from ...crowns.settings import SegmentationSettings
from ...errors import FileError
from ...features.settings import FeatureSettings
from ...formats.classes import BUILDING, GROUND, is_in, is_marked_noise
from ...formats.cloud_writer import SOFTWARE
from ...geometry import Rings, points_in_polygons
from ...monitor import Monitor
from ...notes import Notes
from ...stored_findings import ABOUT_HEIGHTS
from ...terrain.heights import TerrainModel, is_height_above_ground
from ..engine.stored import Stored
from ..measuring.groups import group_trees
from ..measuring.tree_list import TreeList, id_attribute, list_trees, note_trees
from ..measuring.tree_numbers import Numbered, read_numbers, tree_extents
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tile, Tiling
from ..tree_clouds import CrownPolygons
from .canopy_sample import CanopySample, drawn_squares, locate_classes, raised_classes, tiles_around
from .heights import HeightStage
from .run import map_tiles
from .stage import LoadedTile, Stage, TileTrees
from .tile_heights import HEIGHT

# Heights in metres.
_DEEPEST, _ON_GROUND, _TALLEST_TREE = -5.0, 0.5, 120.0
_POINTS_TO_JUDGE = 100_000

Wanted = tuple[np.ndarray, "tuple[Rings, ...] | None"]
"""A tile's trees: their ascending numbers, and their polygons if those define them."""


@dataclass(frozen=True)
class _Rule:
    """Which points may belong to a tree. Without a stage of heights, those are in the `height_unit`, or else z."""

    numbered: Numbered
    lowest: float
    height_unit: float
    left_out: tuple[int, ...] = (BUILDING,)


class GivenTreeStage(Stage):
    """It brings the stage of `heights` that must come before it, unless the clouds have their own."""

    trees: TreeList

    def __init__(
        self,
        survey: CloudSurvey,
        settings: FeatureSettings,
        crowns: CrownPolygons | None,
        model: TerrainModel | None,
        notes: Notes,
    ) -> None:
        self._survey, self._settings, self._crowns, self._notes = survey, settings, crowns, notes
        self._attribute = id_attribute(survey, settings, crowns)
        unit = _height_unit(survey, notes) if not model and survey.has(HEIGHT) else 0.0
        self.heights = None if unit else HeightStage(survey, model, notes)
        self.attributes = [HEIGHT] * bool(unit)
        numbered = _numbered(survey, self._attribute, settings)
        lowest = SegmentationSettings.min_height if settings.min_height is None else settings.min_height
        self._rule = _Rule(numbered, lowest, unit)
        for finding in survey.findings:
            is_used = not self.heights if finding.code in ABOUT_HEIGHTS else numbered == Numbered.BY_US
            notes.inherit([finding] if is_used else [])
        notes.inherit(crowns.findings if crowns else ())
        self.reader = partial(read_numbers, self._attribute, numbered) if self._attribute else locate_classes
        self._sample: CanopySample | None = None
        self._wanted: dict[Tile, np.ndarray] = {}

    @property
    def crown_rule(self) -> str:
        """Empty unless the trees are just those that one rule of ours made."""
        rules = {cloud.crown_rule for cloud in self._survey.clouds}
        return rules.pop() if len(rules) == 1 and self._rule.numbered == Numbered.BY_US else ""

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        # Whoever numbered the points has said which of them are trees.
        if self.heights and not self._attribute:
            self._sample = CanopySample(tiling, self.heights, monitor)
            self._rule = replace(self._rule, left_out=self._sample.left_out)
        self.work = partial(_take_trees, self._rule)
        if self.heights and self._attribute and not self.heights.model and not tiling.class_counts[GROUND]:
            self._check_for_ground(tiling, self.heights, monitor)
        extents = tree_extents(tiling, self._attribute) if self._attribute else None
        self.trees = list_trees(tiling, extents, self._attribute, self._settings, self._crowns, self._notes)
        self._wanted = group_trees(self.trees, tiling, self._notes)
        self.extra_tiles = list(self._wanted)[len(tiling.tiles) :]

    def data_for(self, tile: Tile) -> Wanted:
        if tile not in self._wanted:
            return np.empty(0), None
        rows, crowns = self._wanted[tile], self._crowns
        polygons = tuple(crowns.rings[row] for row in rows.tolist()) if crowns and self.trees.by_polygons else None
        return self.trees.key[rows], polygons

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        notes, tally = self._notes, _tally_of(results)
        if self._sample:
            self._sample.note(results, notes)
        if tally["ruled out"]:
            skipped = f"{tally['ruled out']:,} points with a {self._attribute}"
            notes.say(f"Skipped {skipped} that are ground, building, noise or too low.")
        if self._survey.count > tally["points"]:
            notes.say(f"Skipped {self._survey.count - tally['points']:,} points that an overlapping file also holds.")
        # A number whose points are all ruled out is no tree.
        is_tree, wanted = np.ones(len(self.trees.key), bool), list(self._wanted.values())
        for rows, result in zip(wanted, results):
            is_tree[rows] = result["has_points"] | self.trees.by_polygons
        if self._crowns and self.trees.by_polygons:
            filled = sum(np.count_nonzero(result["has_points"]) for result in results)
            self._note_empty_crowns(self._crowns, len(is_tree) - filled, tally["plausible"])
        new_row = np.cumsum(is_tree, dtype=np.int64) - 1
        self.tree_rows = [new_row[rows[is_tree[rows]]] for rows in wanted]
        self.trees = take_rows(self.trees, is_tree)
        without_tree = tally["points"] - tally["in a tree"]
        self.tree_id = note_trees(self.trees, self._attribute, without_tree, self._crowns, notes)

    def _check_for_ground(self, tiling: Tiling, heights: HeightStage, monitor: Monitor) -> None:
        """Some programs publish only the trees' own points, with heights for z."""
        tiles = tiles_around(tiling, drawn_squares(tiling))
        tally = _tally_of(map_tiles("Sampling", tiling, tiles, [heights, self], monitor))
        if 2 * tally["low in a tree"] <= tally["low"]:
            return
        found = f"The lowest points of {self._survey.path.name} belong to trees"
        if tally["unlike heights"]:
            self._notes.warn(f"{found}. If it lacks the ground, give a DTM.", code="ground_uncertain")
        else:
            self._notes.warn(f"{found}, so z itself is taken as the height.", code="ground_uncertain")
            heights.work = None

    def _note_empty_crowns(self, crowns: CrownPolygons, empty: int, plausible: int) -> None:
        if plausible and 0 < empty == len(crowns.rings):
            problem = f"has its crowns elsewhere than the trees of {self._survey.path.name}"
            raise FileError(crowns.name, problem, "check the CRS of both")
        if empty:
            self._notes.warn(f"{empty:,} crowns hold no tree points, so their features are empty.", code="empty_crowns")


def _numbered(survey: CloudSurvey, attribute: str, settings: FeatureSettings) -> Numbered:
    if not attribute:
        return Numbered.NOT
    if settings.min_height is not None or survey.largest.find_name(attribute) != "tree_id":
        return Numbered.BY_OTHERS
    is_ours = all(cloud.header.generating_software == SOFTWARE for cloud in survey.clouds)
    return Numbered.BY_US if is_ours else Numbered.LIKE_OURS


def _height_unit(survey: CloudSurvey, notes: Notes) -> float:
    """We write metres, and other programs the file's unit. Only the right one leaves a smooth ground."""
    cloud, unit = survey.largest, float(survey.crs.to_metres[2])
    if unit == 1:
        return 1.0
    points = cloud.read(0, min(cloud.count, _POINTS_TO_JUDGE))
    height = cloud.measured(points, HEIGHT)
    xyz, height = cloud.xyz(points)[np.isfinite(height)], height[np.isfinite(height)]
    if not len(height) or is_height_above_ground(xyz, height) or not is_height_above_ground(xyz, unit * height):
        return 1.0
    notes.say(f"{HEIGHT} of {survey.path.name} is in the file's own unit, and is converted to metres.")
    return unit


def _tally_of(results: Sequence[Stored]) -> Counter[str]:
    return sum((Counter(result["given"]) for result in results), Counter[str]())


def _take_trees(rule: _Rule, tile: LoadedTile, wanted: Wanted) -> dict[str, Any]:
    xyz, columns = tile.points.xyz, tile.points.columns
    classes, z = columns["classification"], xyz[:, 2]
    if tile.heights:
        noise, is_ground = tile.heights.noise, tile.heights.ground
    else:
        noise, is_ground = is_marked_noise(classes), classes == GROUND
        columns[HEIGHT] = (columns[HEIGHT] * np.float32(rule.height_unit) if rule.height_unit else z).astype(np.float32)
    height = columns[HEIGHT]
    may_be_tree = ~noise & ~is_ground & ~is_in(classes, rule.left_out) & np.isfinite(height)
    kept = plausible = may_be_tree & (height >= rule.lowest)
    if rule.numbered == Numbered.BY_US:
        kept = np.isfinite(height)
    elif rule.numbered == Numbered.LIKE_OURS:
        kept = may_be_tree & (height > _DEEPEST)
    given = columns.pop("id", np.zeros(len(z)))
    ids, (keys, polygons) = given * kept, wanted
    if polygons is None:
        tile.trees, has_points = _by_numbers(keys, ids)
    else:
        rows = np.flatnonzero(plausible)
        tree, inside = points_in_polygons(polygons, xyz[rows, 0], xyz[rows, 1], tile.task.check)
        tile.trees = TileTrees(len(polygons), tree, rows[inside], rows[inside])
        has_points = np.bincount(tree, minlength=len(polygons)) > 0
    low = ~noise & (height < _ON_GROUND)
    kinds = {
        "points": tile.is_own,
        "in a tree": ids > 0,
        "ruled out": (given > 0) & ~kept,
        "plausible": plausible,
        "low": low,
        "low in a tree": low & (given > 0),
        "unlike heights": ~is_marked_noise(classes) & ((z <= _DEEPEST) | (z >= _TALLEST_TREE)),
    }
    tally = {name: np.count_nonzero(mask & tile.is_own) for name, mask in kinds.items()}
    return {"has_points": has_points, "given": tally, **(raised_classes(tile) if tile.heights else {})}


def _by_numbers(keys: np.ndarray, ids: np.ndarray) -> tuple[TileTrees, np.ndarray]:
    """The trees of those `keys` that have points, and which do."""
    tree = np.searchsorted(keys, ids).astype(np.min_scalar_type(len(keys)))
    rows = np.flatnonzero(np.append(keys, np.nan)[tree] == ids)
    rows = rows[np.argsort(tree[rows], kind="stable")]
    has_points = np.bincount(tree[rows], minlength=len(keys)) > 0
    number = np.cumsum(has_points, dtype=np.int64) - 1
    return TileTrees(int(has_points.sum()), number[tree[rows]], rows, np.flatnonzero(ids)), has_points
