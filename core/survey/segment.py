"""A survey to trees and stems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from ..arrays import hash_to_unit, release
from ..crowns.canopy import SPARSE, cell_for, point_spacing
from ..crowns.outlines import Outlines
from ..crowns.settings import SegmentationMethod, SegmentationSettings
from ..crowns.stems import Stems
from ..crowns.trees import CANOPY_LAYERS, Trees, canopy_layers
from ..errors import FileError
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..terrain.grid import Raster
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .engine.spill import StoredRasters, large_array
from .engine.stored import Stored
from .heights import HEIGHT, SurveyHeights, attributes, find_heights, has_own_heights
from .segment_jobs import STRENGTHS, WIDTHS, Surroundings, find_roofs, find_tile_stems, find_trees, number_points
from .settings import EngineSettings
from .tiling.blocks import Window, places_of
from .tiling.clouds import CloudSurvey, Draft
from .tiling.copies import Additions, check_joinable, from_tiles, tiles_by_piece, write_copies
from .tiling.delivery import Packing, deliver_at_end, packing_for
from .tiling.tiles import Tiling

_ECHO_COLUMNS = (*WIDTHS, *STRENGTHS, "gps_time")
_SPACING_PATCHES = 9
# Rounding to this ratio lets finished tiles stand when a file is added or repaired.
_SPACING_STEP = 1.03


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
    names = tuple(filter(survey.has, _ECHO_COLUMNS)) if settings.method == SegmentationMethod.NORMALIZED_CUT else ()
    tiling, heights, spacing = _prepare(survey, names, model, notes, monitor.part(0, 0.3))
    engine, jobs = survey.engine, [_surroundings(tiling, heights, tile.buffered) for tile in tiling.tiles]
    if settings.exclude_buildings:
        work = partial(find_roofs, settings.min_height, settings.building_echo_ratio)
        roofs = engine.map(tiling.step("Finding roofs"), work, jobs, monitor.part(0.3, 0.4))
        jobs = [replace(job, roofs=tiling.touching(job.window, roofs)) for job in jobs]
        on_roofs = sum(result["found"] for result in roofs)
        notes.say(f"{on_roofs:,} points lie on or under roofs by their echo ratio, and belong to no tree.")
    cell = settings.cell_size or cell_for(spacing)
    notes.say(f"Points lie about {spacing:.2f} m apart; the canopy model has {cell:g} m cells.")
    if spacing > SPARSE:
        notes.warn("The cloud is too sparse to show small crowns; expect only the largest trees to be found.")
    work = partial(find_trees, names, cell, spacing, settings)
    found = engine.map(tiling.step("Segmenting"), work, jobs, monitor.part(0.4, 0.8))

    before = [0, *accumulate(result["trees"] for result in found)]
    claims = list(zip(found, before))
    numbering = [
        (tile, own, tiling.touching(tile.buffered, claims)) for tile, own in zip(tiling.tiles, heights.results)
    ]
    numbered = engine.map(tiling.step("Numbering"), number_points, numbering, monitor.part(0.8, 0.85))
    additions = Additions((HEIGHT, "tree_id"), partial(from_tiles, (HEIGHT, "tree_id")))
    drafts = write_copies(survey, additions, tiles_by_piece(tiling, numbered), packing, monitor.part(0.85, 1))[0]
    trees = _trees(found, numbered, before[-1])
    layer = canopy_layers(trees)
    if len(layer):
        notes.say(
            f"Found {len(layer):,} trees: "
            f"{', '.join(f'{np.count_nonzero(layer == name):,} {name}' for name in CANOPY_LAYERS[::-1])}."
        )
    else:
        notes.warn(f"No trees of {settings.min_height:g} m or more were found, so the tree layers are empty.")
    outlines = _outlines(claims, engine.folder.parent)
    return Segmentation(trees, layer, outlines, StoredRasters(found), survey.crs, notes), drafts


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
        tiling, heights, spacing = _prepare(survey, names, terrain_model, notes, monitor.part(0, 0.4))
        jobs = [_surroundings(tiling, heights, tile.buffered) for tile in tiling.tiles]
        work = partial(find_tile_stems, (*names, "row"), spacing)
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


def _prepare(
    survey: CloudSurvey, names: tuple[str, ...], model: TerrainModel | None, notes: Notes, monitor: Monitor
) -> tuple[Tiling, SurveyHeights, float]:
    """The tiles with these attributes, their heights, and the spacing of the points."""
    own_heights = not model and has_own_heights(survey)
    tiling = Tiling(survey, partial(attributes, (*names, *[HEIGHT] * own_heights)), monitor.part(0, 0.35))
    heights = find_heights(tiling, model, notes, monitor.part(0.35, 1), own_heights)
    if heights.building:
        notes.say(f"{heights.building:,} points of class 6 (building) belong to no tree.")
    if not heights.usable:
        raise FileError(survey.path, "has only noise and building points", "check its classes and the terrain model")
    return tiling, heights, _spacing(tiling, heights)


def _surroundings(tiling: Tiling, heights: SurveyHeights, window: Window) -> Surroundings:
    return Surroundings(window, tiling.parts_in(window), tiling.touching(window, heights.results))


def _spacing(tiling: Tiling, heights: SurveyHeights) -> float:
    """One for the whole survey, so that all tiles share a lattice; from small squares drawn among its points."""

    @cache
    def spacing_at(west: int, south: int) -> float:
        usable = _surroundings(tiling, heights, Window(west, south, west + 2, south + 2)).read()[2]
        return point_spacing(usable.x, usable.y) if len(usable.x) else np.nan

    blocks, counts = (np.concatenate([result[name] for result in heights.results]) for name in ("blocks", "counts"))
    # Draws by block, weighted by its points, stay the same when another part of the survey changes.
    draws = (-np.log(hash_to_unit(blocks * _SPACING_PATCHES + patch)) / counts for patch in range(_SPACING_PATCHES))
    chosen = blocks[[draw.argmin() for draw in draws]]
    spacings = np.array([spacing_at(*corner) for corner in (np.column_stack(places_of(chosen)) // 2 * 2).tolist()])
    if not np.isfinite(spacings).any():
        return SPARSE
    return float(_SPACING_STEP ** np.rint(np.log(np.nanmedian(spacings)) / np.log(_SPACING_STEP)))


def _trees(found: Sequence[Stored], numbered: Sequence[Stored], count: int) -> Trees:
    filled, points = [result for result in found if "grid" in result.plain()], np.zeros(count + 1, np.int64)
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
