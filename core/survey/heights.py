"""Heights above the ground for a whole survey, tile by tile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..formats.classes import BUILDING, GROUND, HIGH_NOISE, LOW_NOISE, is_marked_noise
from ..formats.cloud import Cloud, Points
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_missing_crs
from ..terrain.grid import Grid, Raster
from ..terrain.heights import GroundSource, TerrainModel, is_height_above_ground, is_normalised, tile_heights
from ..terrain.surface import TERRAIN_CELL
from .engine.engine import Engine, engine_for
from .engine.spill import StoredRasters, raster_values
from .engine.stored import Stored
from .engine.tasks import Task
from .settings import EngineSettings
from .tiling.blocks import BLOCK, read_points
from .tiling.clouds import CloudSurvey
from .tiling.copies import Additions, check_joinable, for_pieces, from_tiles, tiles_by_piece, write_copies
from .tiling.delivery import deliver_at_end, packing_for
from .tiling.tiles import Tile, Tiling

HEIGHT = "HeightAboveGround"

_FEWEST_POINTS = 10
_POINTS_TO_JUDGE = 100_000
_ON_GROUND, _CLEAR_OF_ZERO = 0.2, 10.0
_SUSPECT_OFFSET = 2.0
# Normalised clouds are often cut off at a height between these, in metres.
_CUT_HEIGHTS = (0.45, 5.05)


@dataclass(frozen=True)
class SurveyHeights:
    """Each tile's result has the layers `height` and `noise`. The counts are of distinct points."""

    results: list[Stored]
    points: int
    noise: int
    building: int
    usable: int


@dataclass(frozen=True)
class HeightSummary:
    """`terrain` is in tiles, in metres."""

    points: int
    noise: int
    terrain: Sequence[Raster]
    crs: Crs
    notes: Notes


def normalize_heights(
    source: Path | str,
    output: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    mark_classes: bool = False,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> HeightSummary:
    """Writes the cloud with `HeightAboveGround`. `mark_classes` classifies unclassified ground and noise."""
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, crs, running, notes)
        check_joinable(survey, packing := packing_for(output, [source, *survey.files]))
        tiling = Tiling(survey, partial(attributes, ()), monitor.part(0, 0.25))
        heights = find_heights(tiling, terrain_model, notes, monitor.part(0.25, 0.75))
        jobs = list(zip(tiling.tiles, heights.results))
        sorted_back = running.map(tiling.step("Collecting"), _heights_by_piece, jobs, monitor.part(0.75, 0.8))
        additions = Additions((HEIGHT,), partial(_heights_of_piece, mark_classes))
        drafts = write_copies(survey, additions, tiles_by_piece(tiling, sorted_back), packing, monitor.part(0.8, 1))[0]
        running.conclude(notes)
        deliver_at_end(running, drafts, output, survey.crs)
        terrain = StoredRasters(heights.results)
        return HeightSummary(
            survey.count, heights.noise, terrain if running is engine else tuple(terrain), survey.crs, notes
        )


def attributes(names: Sequence[str], cloud: Cloud, points: Points) -> dict[str, np.ndarray]:
    return {name: np.array(points[cloud.find_name(name)]) for name in names}


def has_own_heights(survey: CloudSurvey) -> bool:
    """Whether the clouds have heights that can be used as they are."""
    if not survey.has(HEIGHT):
        return False
    points = (cloud := survey.largest).read(0, min(cloud.count, _POINTS_TO_JUDGE))
    return is_height_above_ground(cloud.xyz(points), attributes([HEIGHT], cloud, points)[HEIGHT])


def find_heights(
    tiling: Tiling, model: TerrainModel | None, notes: Notes, monitor: Monitor, own_heights: bool = False
) -> SurveyHeights:
    """With `own_heights`, the tiling has the clouds' attribute of heights."""
    survey, known = tiling.survey, GroundSource.ATTRIBUTE if own_heights else None
    note_missing_crs(notes, survey.crs)
    if _is_normalised(tiling, notes):
        if model:
            notes.warn(f"{model.path.name} is not used, since the cloud is already normalised.")
        known, model = GroundSource.NORMALISED, None
    work = partial(_tile_heights, known, min(_FEWEST_POINTS, survey.count / 100))
    results = tiling.engine.map(tiling.step("Finding heights"), work, tiling.tiles, monitor, partial(_under, model))
    facts = [result.plain() for result in results]
    solid = [one for one in facts if "sources" in one]
    if not solid:
        raise FileError(survey.path, "has only scattered points", "check its unit and the scales in its header")
    sources = [source for source in GroundSource if any(source.name in one["sources"] for one in solid)]
    if GroundSource.FILTER in sources and _CUT_HEIGHTS[0] < tiling.low[2] < _CUT_HEIGHTS[1] < tiling.high[2] < 100:
        notes.warn(
            "If this cloud is normalised and its ground was removed, the heights come out too low; use it whole."
        )
    if model:
        offsets = np.array([one["model_offset"] for one in solid])
        _note_model(model, survey.path, offsets, sum(one["uncovered"] for one in solid), notes)
    notes.say(f"Heights come from {' and '.join(source.value for source in sources)}.")
    points, noise, marked, building, usable = np.sum([one["tally"] for one in facts], axis=0, dtype=np.int64).tolist()
    if points < survey.count:
        notes.say(f"{survey.count - points:,} points are also in another file; they count once, and get its values.")
    if noise:
        notes.say(f"{noise:,} points are set aside as noise ({marked:,} were marked so); they stay in the cloud.")
    return SurveyHeights(results, points, noise, building, usable)


def _is_normalised(tiling: Tiling, notes: Notes) -> bool:
    heights, classes, level, raised = [], [], set(), set()
    for piece, part in tiling.parts.items():
        z, kinds = part.stored.read(("sample_z", "sample_classes")).values()
        if z.min() > _CLEAR_OF_ZERO:
            raised.add(piece.source.path)
        elif z.max() > _CLEAR_OF_ZERO and is_normalised(z, kinds == GROUND):
            level.add(piece.source.path)
        step = max(round(len(z) / (_POINTS_TO_JUDGE * piece.count / tiling.survey.count)), 1)
        heights.append(z[::step].copy())
        classes.append(kinds[::step].copy())
    if (level := level - raised) and raised:
        one, other = (tiling.survey.stems[min(paths)] for paths in (level, raised))
        notes.warn(f"{one} seems to be normalised, and {other} does not. Unless it lies at sea level, do not mix them.")
    return is_normalised(np.concatenate(heights), np.concatenate(classes) == GROUND)


def _under(model: TerrainModel | None, tile: Tile) -> tuple[Tile, Raster | None]:
    """The model is sampled here, since that needs GDAL, which a cluster's workers lack."""
    if not model:
        return tile, None
    window, cells = tile.buffered, round(BLOCK / TERRAIN_CELL)
    side = (window.east - window.west) * cells
    grid = Grid(TERRAIN_CELL, window.west * cells, window.south * cells, (side, side))
    return tile, Raster(grid, model.sample(grid))


def _cut_out(raster: Raster, grid: Grid) -> np.ndarray:
    row, column = grid.first_row - raster.grid.first_row, grid.first_column - raster.grid.first_column
    return raster.values[row : row + grid.shape[0], column : column + grid.shape[1]]


def _tile_heights(
    known: GroundSource | None, fewest: float, job: tuple[Tile, Raster | None], task: Task
) -> dict[str, Any]:
    tile, sampled = job
    points = tile.read("classification", *[HEIGHT] * (known == GroundSource.ATTRIBUTE))
    xyz, classes = points.xyz, points.columns["classification"]
    given = xyz[:, 2] if known == GroundSource.NORMALISED else points.columns.get(HEIGHT)
    if given is not None and not np.isfinite(given).all():
        known = given = None
    model = TerrainModel(Path(), partial(_cut_out, sampled)) if sampled else None
    task.check()
    result = tile_heights(xyz, classes == GROUND, is_marked_noise(classes), classes == BUILDING, given, model)
    # A few points far from all others would stretch every raster to reach them.
    stray, own = len(xyz) < fewest, np.repeat(tile.own.has(points.blocks), points.counts)
    noise, building = result.noise | stray, classes == BUILDING
    masks = (own, noise, is_marked_noise(classes), building, ~(noise | building))
    values = points.layer(tile.own, height=result.height, noise=noise)
    tally = {"tally": [np.count_nonzero(mask & own) for mask in masks]}
    if stray:
        return values | tally
    return {
        **values,
        **tally,
        **raster_values(tile.own.cells_of(result.terrain)),
        "sources": [source.name for source in ({known} if known else result.sources)],
        "model_offset": result.model_offset,
        "uncovered": np.count_nonzero(result.own_ground & own),
    }


def _heights_by_piece(job: tuple[Tile, Stored], task: Task) -> dict[str, Any]:
    tile, heights = job
    return for_pieces(tile, read_points(tile.parts, tile.own), **heights.read(("height", "noise")))


def _heights_of_piece(mark_classes: bool, places: Any, cloud: Cloud, points: Points) -> dict[str, np.ndarray]:
    height, noise = from_tiles(("height", "noise"), places, cloud, points).values()
    if mark_classes:
        classes = np.asarray(points["classification"], np.uint8)
        # Point formats before 6 have no class for high noise.
        high = HIGH_NOISE if cloud.layout.point_format >= 6 else LOW_NOISE
        found = np.select(
            [noise & (height > 0), noise, np.abs(height) < _ON_GROUND],
            [np.uint8(value) for value in (high, LOW_NOISE, GROUND)],
            classes,
        )
        points["classification"] = np.where(classes <= 1, found, classes)
    return {HEIGHT: height}


def _note_model(model: TerrainModel, survey: Path, offsets: np.ndarray, uncovered: int, notes: Notes) -> None:
    if np.isnan(offsets).all():
        raise FileError(
            model.path, f"does not cover {survey.name}", "check the CRS of both, or run without a terrain model"
        )
    if uncovered:
        notes.warn(f"{model.path.name} has no value under {uncovered:,} points; the cloud's own ground is used there.")
    if abs(offset := np.nanmedian(offsets)) > _SUSPECT_OFFSET:
        notes.warn(
            f"{model.path.name} lies {offset:+.1f} m from the ground in the cloud. Check its height datum and unit."
        )
