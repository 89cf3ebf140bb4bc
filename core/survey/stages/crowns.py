"""The stage that segments crowns. A tree belongs to the tile that holds its top."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import release, take_rows
from ...crowns.canopy import SPARSE, cell_for
from ...crowns.crown_rule import rule_of
from ...crowns.field_names import SPACE_FIELDS
from ...crowns.flat_faces import trees_with_flat_faces
from ...crowns.growing_space import measure_growing_space
from ...crowns.network_inputs import NETWORK_CELL
from ...crowns.outlines import Outlines, ring_areas
from ...crowns.plausibility import cut_out_trees
from ...crowns.segment import segment_tile
from ...crowns.settings import EchoRaster, SegmentationMethod, SegmentationSettings
from ...crowns.survey_cover import SurveyCover, cover_of
from ...crowns.trees import CANOPY_LAYERS, Trees, canopy_layers
from ...crs import Crs
from ...formats.cloud import CROWN_RULE_RECORD, Cloud, Points
from ...large_arrays import large_array
from ...monitor import Monitor
from ...notes import NotedResult, Notes
from ...terrain.extrapolation import BEYOND_GROUND
from ...terrain.grid import Raster, grid_around
from ...terrain.heights import TerrainModel
from ..engine.spill import StoredRasters, raster_values
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from ..tiling.copies import Additions, Stretch, for_pieces, read_stretch, stretches_by_piece
from ..tiling.first_read import Columns
from ..tiling.tiles import Tiling
from .canopy import ECHO_ATTRIBUTES, CanopyStage
from .canopy_sample import raised_classes
from .crown_trials import ScaleChooser, try_scales
from .height_notes import check_class_choice
from .heights import HeightStage
from .stage import LoadedTile, TileTrees
from .tree_checks import note_findings
from .tree_plan import TreePlan, points_of_trees

# As a share of the points' spacing.
_FINEST_CELL = 0.7
# In metres.
_NEARLY_THE_SAME = 0.06


@dataclass(frozen=True)
class Segmentation(NotedResult):
    """Everything in metres. `layer` names each tree's canopy layer, and the rasters are in tiles.

    `crown_rule` says in a line how the trees were made.
    """

    trees: Trees
    layer: np.ndarray
    outlines: Outlines
    canopy_height: Sequence[Raster]
    crs: Crs
    notes: Notes
    crown_rule: str = ""
    echo_rasters: Mapping[EchoRaster, Sequence[Raster]] = field(default_factory=dict)
    cover: SurveyCover | None = None

    def in_memory(self) -> Segmentation:
        """For use after the work folder is gone."""
        echo_rasters = {kind: tuple(tiles) for kind, tiles in self.echo_rasters.items()}
        return replace(self, canopy_height=tuple(self.canopy_height), echo_rasters=echo_rasters)


class CrownStage(CanopyStage):
    """It brings the stage of `heights` that must come before it. `tree_rows` are each tile's among all trees.

    `choose_scale` may replace the settings' crown scale, once the files are read.
    """

    title = "Segmenting"
    result: Segmentation

    def __init__(
        self,
        survey: CloudSurvey,
        settings: SegmentationSettings,
        model: TerrainModel | None,
        notes: Notes,
        choose_scale: ScaleChooser | None = None,
    ) -> None:
        kept, dropped = settings.keep_classes, settings.drop_classes
        check_class_choice(kept, dropped)
        heights = HeightStage(survey, model, notes, kept=kept, dropped=dropped, may_be_reused=True)
        super().__init__(survey, heights, notes)
        self._settings, self._choose_scale = settings, choose_scale
        if settings.method == SegmentationMethod.NORMALIZED_CUT:
            self.attributes = tuple(filter(survey.has, ECHO_ATTRIBUTES))
        elif settings.method == SegmentationMethod.EDGES:
            # The paper's method looks for crowns only where the echo ratio is that of foliage.
            self._settings = replace(settings, exclude_buildings=True)

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        super().prepare(tiling, monitor.part(0, 0.3 if self._choose_scale else 1))
        sample = self.sample
        cell = _cell_size(self._settings, sample.spacing, self.notes)
        plan = TreePlan(self._settings, tuple(self.attributes), sample.left_out, cell, sample.spacing, self.survey.area)
        if self._choose_scale:
            scale = self._choose_scale(partial(try_scales, tiling, self.heights, plan, monitor.part(0.3, 1)))
            self._settings = replace(self._settings, crown_scale=scale)
        self.work = partial(_find_trees, replace(plan, settings=self._settings))

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        super().finish(results, monitor)
        survey, notes, settings = self.survey, self.notes, self._settings
        facts = [result.plain() for result in results]
        if settings.exclude_buildings:
            on_roofs = sum(one["on_roofs"] for one in facts)
            notes.say(f"{on_roofs:,} points lie on or under roofs by their echo ratio, and belong to no tree.")
        self._before = [0, *accumulate(one["trees"] for one in facts)]
        self.tree_rows = [np.arange(first, end) for first, end in zip(self._before, self._before[1:])]
        filled = [result for result, one in zip(results, facts) if "covered" in one]
        trees = _trees(filled, self._before[-1])
        self.tree_id, layer = trees.tree_id, canopy_layers(trees)
        if len(layer):
            counts = ", ".join(f"{np.count_nonzero(layer == name):,} {name}" for name in CANOPY_LAYERS[::-1])
            notes.say(f"Found {len(layer):,} trees{f' in {survey.area.name}' if survey.area else ''}: {counts}.")
            note_findings(trees, filled, survey, self.sample.spacing, settings, notes)
        else:
            notes.warn(
                f"No trees of {settings.min_height:g} m or more were found, so the tree layers are empty.",
                code="no_trees",
            )
        outlines = _outlines(results, self._before, survey.engine.folder.parent)
        canopy = StoredRasters("canopy", results)
        cover = cover_of(canopy, trees.top[:, :2].round(3), survey.area.holds if survey.area else None)
        self.result = Segmentation(trees, layer, outlines, canopy, survey.crs, notes, rule_of(settings), cover=cover)

    def additions(self, tiling: Tiling, results: Sequence[Stored]) -> Additions:
        before = dict(zip(results, self._before))
        stretches = stretches_by_piece("trees", tiling, results)
        claims = {piece: [(stretch, before[stretch[0]]) for stretch in own] for piece, own in stretches.items()}
        return Additions(("tree_id",), _ids_of_piece, claims, records={CROWN_RULE_RECORD: rule_of(self._settings)})


def _cell_size(settings: SegmentationSettings, spacing: float, notes: Notes) -> float:
    usual = cell_for(spacing)
    if settings.method == SegmentationMethod.BEST and abs(usual - NETWORK_CELL) < _NEARLY_THE_SAME:
        # The network's own canopy model then serves, which saves making a second.
        usual = NETWORK_CELL
    cell = settings.cell_size or usual
    notes.say(f"Points lie about {spacing:.2f} m apart; the canopy model has {cell:g} m cells.")
    if spacing > SPARSE:
        notes.warn(
            "The cloud is too sparse to show small crowns; expect only the largest trees to be found.",
            code="sparse_cloud",
        )
    if cell < _FINEST_CELL * min(spacing, cell_for(spacing)):
        # The network has cells of its own, so only the raster suffers.
        is_harmless = settings.method == SegmentationMethod.BEST
        harm = "" if is_harmless else " and crowns break up"
        notes.doubt_if(
            not is_harmless,
            f"Cells of {cell:g} m are much finer than the points' spacing, so most are empty{harm}.",
            f"Leave CELL_SIZE empty, which gives {usual:g} m.",
            code="fine_cells",
        )
    return cell


def _find_trees(plan: TreePlan, tile: LoadedTile, data: None) -> dict[str, Any]:
    rows, points, on_roofs = points_of_trees(plan, tile)
    result = {**raised_classes(tile), "trees": 0, "corners": 0, "on_roofs": on_roofs}
    if not len(rows):
        tile.trees = TileTrees(0, rows, rows, rows)
        # One blank cell, so that even a survey without any canopy has a raster.
        x, y, _ = tile.points.xyz[tile.is_own & ~tile.found_heights().noise][:1].T
        if tile.is_scattered and len(x):
            place = grid_around(x, y, plan.cell)
            result |= raster_values("canopy", Raster(place, np.full(place.shape, np.nan, np.float32)))
        return result

    segments = segment_tile(points, plan.cell, plan.spacing, plan.settings, tile.task.check)
    x, y = points.x[segments.top], points.y[segments.top]
    is_own = tile.own.holds(x, y) & (plan.area.holds(x, y) if plan.area else True)
    # Number 0 is for the points of no tree.
    is_own[0] = False
    number, top = np.cumsum(is_own) * is_own, segments.top[is_own]
    label = np.zeros(len(tile.is_own), np.int16 if len(top) < 2**15 else np.int32)
    label[rows] = number[segments.tree]
    members = np.flatnonzero(label)
    members = members[np.argsort(label[members], kind="stable")]
    tile.trees = TileTrees(len(top), label[members].astype(np.int64) - 1, members, rows[segments.tree > 0])
    # A negative label marks a top.
    label[rows[top]] *= -1

    outlines, heights = segments.outlines, tile.found_heights()
    rings = take_rows(replace(outlines, tree=number[outlines.tree]), is_own[outlines.tree])
    canopy = tile.own.cells_of(segments.canopy_height)
    return result | {
        **for_pieces("trees", tile.points, label != 0, label=label),
        **raster_values("canopy", canopy),
        "covered": np.count_nonzero(np.isfinite(canopy.values)) * plan.cell**2,
        "trees": len(top),
        "tree_top": np.c_[points.x[top], points.y[top], points.z[top]],
        "tree_height": points.height[top],
        "point_count": np.bincount(tile.trees.tree, minlength=len(top)),
        "crown_area": ring_areas(rings, len(top) + 1)[1:],
        "growing_space": measure_growing_space(points, segments.canopy_height, segments.top[1:])[is_own[1:]],
        "is_blind": heights.blind[rows[top]],
        "beyond_ground": heights.beyond_ground[rows[top]],
        "at_cliff": heights.at_cliff[rows[top]],
        "is_cut_out": cut_out_trees(segments.canopy_height, points.x[top], points.y[top]),
        "is_roof": trees_with_flat_faces(points, segments.tree, plan.spacing)[is_own],
        "corners": len(rings.tree),
        "corner_tree": rings.tree.astype(np.uint32),
        "corner_xy": rings.xy,
    }


def _ids_of_piece(claims: Sequence[tuple[Stretch, int]], cloud: Cloud, points: Points) -> Columns:
    """Each tile's claim comes with the number of the trees that precede its own."""
    tree_id = np.zeros(len(points), np.uint32)
    for stretch, before in claims:
        rows, label = read_stretch("trees", stretch, "label")
        # Should two tiles disagree about a point, the first keeps it, unless it is the second's top.
        taken = (label < 0) | (tree_id[rows] == 0)
        tree_id[rows[taken]] = np.abs(label[taken]).astype(np.uint32) + np.uint32(before)
    return {"tree_id": tree_id}


def _trees(filled: Sequence[Stored], count: int) -> Trees:
    def joined(name: str, *width: int) -> np.ndarray:
        return np.concatenate([result[name] for result in filled] or [np.empty((0, *width))])

    ids = np.arange(1, count + 1)
    measures = joined("tree_top", 3), joined("tree_height"), joined("point_count"), joined("crown_area")
    is_extrapolated = joined("beyond_ground") >= BEYOND_GROUND
    return Trees(ids, *measures, is_extrapolated, growing_space=joined("growing_space", len(SPACE_FIELDS)))


def _outlines(results: Sequence[Stored], trees_before: Sequence[int], folder: Path) -> Outlines:
    ends = [0, *accumulate(result["corners"] for result in results)]
    outlines = Outlines(large_array((ends[-1],), np.uint32, folder), large_array((ends[-1], 2), float, folder))
    for result, before, first, end in zip(results, trees_before, ends, ends[1:]):
        if first < end:
            outlines.tree[first:end] = result["corner_tree"] + before
            outlines.xy[first:end] = result["corner_xy"]
            release(outlines.tree, outlines.xy)
    return outlines
