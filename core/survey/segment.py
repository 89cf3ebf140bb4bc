"""A survey to trees and stems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from ..arrays import release
from ..crowns.canopy import SPARSE, cell_for
from ..crowns.outlines import Outlines
from ..crowns.settings import SegmentationMethod, SegmentationSettings
from ..crowns.stems import Stems
from ..crowns.trees import CANOPY_LAYERS, Trees, canopy_layers
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..terrain.grid import Raster
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .engine.spill import StoredRasters, large_array
from .engine.stored import Stored
from .height_jobs import HEIGHT
from .prepare import PreparedSurvey, prepare_survey
from .segment_jobs import STRENGTHS, WIDTHS, find_roofs, find_tile_stems, find_trees, number_points
from .settings import EngineSettings
from .tiling.clouds import CloudSurvey, Draft
from .tiling.copies import Additions, check_joinable, from_tiles, tiles_by_piece, write_copies
from .tiling.delivery import Packing, deliver_at_end, packing_for
from .tree_checks import note_findings

_ECHO_COLUMNS = (*WIDTHS, *STRENGTHS, "gps_time")
# As a share of the points' spacing.
_FINEST_CELL = 0.7


@dataclass(frozen=True)
class Segmentation:
    """Everything in metres. `layer` names each tree's canopy layer, and `canopy_height` is in tiles."""

    trees: Trees
    layer: np.ndarray
    outlines: Outlines
    canopy_height: Sequence[Raster]
    crs: Crs
    notes: Notes

    def in_memory(self) -> Segmentation:
        """For use after the work folder is gone."""
        return replace(self, canopy_height=tuple(self.canopy_height))


@dataclass(frozen=True)
class FoundTrees:
    """`numbered` has each tile's heights and tree ids, for the copies of the clouds."""

    segmentation: Segmentation
    prepared: PreparedSurvey
    numbered: list[Stored]


@dataclass(frozen=True)
class StemMap:
    """`tree_id` is that of the input cloud, or 0 if it has none. A stem's `row` counts through the files in turn."""

    stems: Stems
    tree_id: np.ndarray
    crs: Crs
    notes: Notes


def segment_crowns(
    source: Path | str,
    output: Path | str,
    settings: SegmentationSettings = SegmentationSettings(),
    *,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> Segmentation:
    """Writes the cloud with `HeightAboveGround` and `tree_id`, and returns its trees."""
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, crs, running, notes)
        packing = packing_for(output, [source, *survey.files])
        result, drafts = segment_survey(survey, packing, settings, terrain_model, notes, monitor)
        running.conclude(notes)
        deliver_at_end(running, drafts, output, survey.crs)
        return result if running is engine else result.in_memory()


def segment_survey(
    survey: CloudSurvey,
    packing: Packing,
    settings: SegmentationSettings,
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
) -> tuple[Segmentation, list[Draft]]:
    check_joinable(survey, packing)
    found = find_survey_trees(survey, settings, model, notes, monitor.part(0, 0.85))
    additions = Additions((HEIGHT, "tree_id"), partial(from_tiles, (HEIGHT, "tree_id")))
    places = tiles_by_piece(found.prepared.tiling, found.numbered)
    return found.segmentation, write_copies(survey, additions, places, packing, monitor.part(0.85, 1))[0]


def find_survey_trees(
    survey: CloudSurvey, settings: SegmentationSettings, model: TerrainModel | None, notes: Notes, monitor: Monitor
) -> FoundTrees:
    """All of the segmentation, but for writing the cloud."""
    names = tuple(filter(survey.has, _ECHO_COLUMNS)) if settings.method == SegmentationMethod.NORMALIZED_CUT else ()
    prepared = prepare_survey(survey, names, settings, model, notes, monitor.part(0, 0.35))
    engine, tiling, spacing = survey.engine, prepared.tiling, prepared.spacing
    jobs = [prepared.surroundings(tile.buffered) for tile in tiling.tiles]
    if settings.exclude_buildings:
        work = partial(find_roofs, settings.min_height, settings.building_echo_ratio)
        roofs = engine.map(tiling.step("Finding roofs"), work, jobs, monitor.part(0.35, 0.45))
        jobs = [replace(job, roofs=tiling.touching(job.window, roofs)) for job in jobs]
        on_roofs = sum(result["found"] for result in roofs)
        notes.say(f"{on_roofs:,} points lie on or under roofs by their echo ratio, and belong to no tree.")
    cell = _cell_size(settings, spacing, notes)
    work = partial(find_trees, names, cell, spacing, settings)
    found = engine.map(tiling.step("Segmenting"), work, jobs, monitor.part(0.45, 0.95))

    before = [0, *accumulate(result["trees"] for result in found)]
    claims = list(zip(found, before))
    numbering = [
        (tile, own, tiling.touching(tile.buffered, claims)) for tile, own in zip(tiling.tiles, prepared.heights.results)
    ]
    numbered = engine.map(tiling.step("Numbering"), number_points, numbering, monitor.part(0.95, 1))
    filled = [result for result in found if "grid" in result.plain()]
    trees = _trees(filled, numbered, before[-1])
    layer = canopy_layers(trees)
    if len(layer):
        notes.say(
            f"Found {len(layer):,} trees: "
            f"{', '.join(f'{np.count_nonzero(layer == name):,} {name}' for name in CANOPY_LAYERS[::-1])}."
        )
    else:
        notes.warn(f"No trees of {settings.min_height:g} m or more were found, so the tree layers are empty.")
    note_findings(trees, filled, survey, spacing, settings, notes)
    outlines = _outlines(claims, engine.folder.parent)
    return FoundTrees(Segmentation(trees, layer, outlines, StoredRasters(found), survey.crs, notes), prepared, numbered)


def _cell_size(settings: SegmentationSettings, spacing: float, notes: Notes) -> float:
    cell = settings.cell_size or cell_for(spacing)
    notes.say(f"Points lie about {spacing:.2f} m apart; the canopy model has {cell:g} m cells.")
    if spacing > SPARSE:
        notes.warn("The cloud is too sparse to show small crowns; expect only the largest trees to be found.")
    if cell < _FINEST_CELL * min(spacing, cell_for(spacing)):
        notes.doubt(
            f"Cells of {cell:g} m are much finer than the points' spacing, so most are empty and crowns break up. "
            f"Leave CELL_SIZE empty, which gives {cell_for(spacing):g} m."
        )
    return cell


def detect_stems(
    source: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> StemMap:
    """The stems that show in a cloud, segmented or not."""
    source, notes = Path(source), Notes(monitor)
    with engine_for(engine, source, None, monitor) as running:
        survey = CloudSurvey(source, crs, running, notes)
        names = tuple(filter(survey.has, (*_ECHO_COLUMNS, "tree_id")))
        prepared = prepare_survey(survey, names, SegmentationSettings(), terrain_model, notes, monitor.part(0, 0.4))
        tiling = prepared.tiling
        jobs = [prepared.surroundings(tile.buffered) for tile in tiling.tiles]
        work = partial(find_tile_stems, (*names, "row"), prepared.spacing)
        results = running.map(tiling.step("Finding stems"), work, jobs, monitor.part(0.4, 1))
        running.conclude(notes)
        first_row = dict(zip(tiling.parts.values(), accumulate((piece.count for piece in tiling.parts), initial=0)))
        found = []
        for job, result in zip(jobs, results):
            if "stems" in result.plain():
                found.append(result.read(("tree_id", "part", *(field.name for field in fields(Stems)))))
                first_rows = np.array([first_row[part] for part in job.parts], np.int64)
                found[-1]["row"] = found[-1]["row"] + first_rows[found[-1].pop("part")]
    columns = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
    tree_id, stems = columns.pop("tree_id"), Stems(**columns)
    notes.say(f"Found {len(stems.x):,} stems, {np.count_nonzero(stems.trunk_echoes):,} of them with trunk echoes.")
    notes.say("A stem shows only where at least three pulses hit it, so this is no count of the trees.")
    return StemMap(stems, tree_id, survey.crs, notes)


def _trees(filled: Sequence[Stored], numbered: Sequence[Stored], count: int) -> Trees:
    points = np.zeros(count + 1, np.int64)
    for result in numbered:
        points[result["ids"]] += result["point_counts"]
    top, height, area = (
        np.concatenate([result[name] for result in filled]) for name in ("top", "height", "crown_area")
    )
    return Trees(np.arange(1, count + 1), top, height, points[1:], area)


def _outlines(claims: Sequence[tuple[Stored, int]], folder: Path) -> Outlines:
    ends = [0, *accumulate(result["corners"] for result, _ in claims)]
    outlines = Outlines(large_array((ends[-1],), np.uint32, folder), large_array((ends[-1], 2), float, folder))
    for (result, before), first, end in zip(claims, ends, ends[1:]):
        if first < end:
            outlines.tree[first:end], outlines.xy[first:end] = result["corner_tree"] + before, result["corner_xy"]
            release(outlines.tree, outlines.xy)
    return outlines
